"""Direct, indirect and total impacts, with standard errors by the delta method.

A variable with slopes b_i, and c_i on its spatial lag, moves the outcomes by M inv(A) (diag(b) + diag(c) W).
M is the identity for a continuous response, and turns the latent scale into probabilities for a binary one.
The direct impact is the mean of that matrix's diagonal, and the total impact its mean row sum.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array
from ..terms.links import density
from .covariance import covariance_root
from .result import Result

KINDS = ("direct", "indirect", "total")


@dataclass(frozen=True)
class _Filter:
    """What the impacts need of inv(A) at one rho. ``feedback`` is diag(W inv(A)), or just its mean."""

    inverse: Any
    feedback: Array
    scales: Array | float
    column_sums: Array


def _filter(result: Result, rho: float, by_unit: bool) -> _Filter:
    space = result.space
    assert space is not None
    inverse = space.inverse(rho)
    feedback = space.feedback(inverse) if by_unit else np.full(space.n, -space.logdet(rho, 2)[1] / space.n)
    if result.filtered is not None:
        return _Filter(inverse, feedback, space.variances(inverse) ** result.filtered.power, feedback[:0])
    return _Filter(inverse, feedback, 1.0, inverse.solve(np.ones(space.n), transpose=True))


def _average(weights: Array, slopes: Array) -> Array:
    return weights.mean() * slopes[0] if len(slopes) == 1 else weights @ slopes / len(weights)


def _effects(result: Result, x: Array, spatial: _Filter | None) -> Array:
    own, lag = result.slopes(x)
    objective, space = result.objective, result.space
    gain = density(objective.loss, objective.surface.argument(x)) if result.binary else np.ones(objective.n)
    if space is None or spatial is None:
        return np.outer([1, 0, 1], _average(gain, own))
    gain = gain / spatial.scales
    reach = spatial.inverse.solve(gain, transpose=True) if result.binary else spatial.column_sums
    direct = _average(gain * (1 + x[-1] * spatial.feedback), own) + space.radius * _average(
        gain * spatial.feedback, lag
    )
    total = _average(reach, own) + space.radius * _average(reach * space.W.sum(axis=1), lag)
    return np.stack([direct, total - direct, total])


def impact_table(result: Result, robust: bool) -> pd.DataFrame:
    if ("impacts", robust) not in result.cache:
        result.cache["impacts", robust] = _impact_table(result, robust)
    return result.cache["impacts", robust].copy()


def _impact_table(result: Result, robust: bool) -> pd.DataFrame:
    x, root = result.x, covariance_root(result, robust)
    by_unit = result.binary or len(result.slopes(x)[0]) > 1

    def spatial(rho: float) -> _Filter | None:
        return None if result.space is None else _filter(result, rho, by_unit)

    here = spatial(x[-1])
    effects = _effects(result, x, here)
    moving = np.flatnonzero(root.any(axis=1))
    slopes = np.zeros((*effects.shape, len(moving)))
    for place, entry in enumerate(moving):
        is_rho, move = entry == len(x) - 1, np.zeros(len(x))
        move[entry] = 1e-4 * (1 - abs(x[-1])) if is_rho else 1e-6
        ends = [_effects(result, end, spatial(end[-1]) if is_rho else here) for end in (x + move, x - move)]
        slopes[..., place] = (ends[0] - ends[1]) / (2 * move[entry])
    errors = np.linalg.norm(slopes @ root[moving], axis=2)
    effects[1, np.abs(effects[1]) <= 1e-11 * np.abs(effects[2])] = 0
    errors[(effects == 0) | (errors <= 1e-8 * np.abs(effects))] = np.nan
    columns = dict(zip(KINDS, effects + 0.0, strict=True))
    columns |= {f"{kind}_se": values for kind, values in zip(KINDS, errors, strict=True)}
    return pd.DataFrame(columns, result.variables.names)

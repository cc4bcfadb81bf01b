"""Direct, indirect and total impacts, with standard errors by the delta method."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..arrays import Array
from ..objective.multiplier import Multiplier
from .covariance import covariance_root
from .result import Result

KINDS = ("direct", "indirect", "total")

COEFFICIENT_STEP = 1e-6
THETA_STEP = 1e-4
"""The steps of the central differences. theta's is longer, as log|A| is good to fewer digits."""

CANCELLED = 1e-11
"""An indirect impact below this share of the total is what rounding leaves of total - direct."""

PINNED = 1e-8
"""A standard error below this share of its impact is the differences' rounding."""


def impacts_at(result: Result, x: Array, multiplier: Multiplier) -> Array:
    """A row for each of ``KINDS``, and a column for each variable."""
    own, lag = result.marginal_effects(x)
    gains = result.family.gains(result.objective, x, multiplier)
    direct = multiplier.direct(own, lag, gains)
    total = multiplier.total(own, lag, gains)
    return np.stack([direct, total - direct, total])


def impact_slopes(result: Result, x: Array, multiplier: Multiplier, entries: Array) -> Array:
    """The impacts' derivatives in some entries of x, along a last axis."""
    layout = result.objective.layout
    steps = layout.join(COEFFICIENT_STEP, THETA_STEP * (1 - np.abs(layout.theta(x))))

    def moved(entry: int, step: float) -> Array:
        end = x.copy()
        end[entry] += step
        if entry in layout.spatial_entries:
            return impacts_at(result, end, result.process.multiplier(layout.theta(end)))
        return impacts_at(result, end, multiplier)

    slopes = np.zeros((len(KINDS), len(result.variables.names), len(entries)))
    for place, entry in enumerate(entries):
        slopes[..., place] = (moved(entry, steps[entry]) - moved(entry, -steps[entry])) / (2 * steps[entry])
    return slopes


def impact_table(result: Result, robust: bool) -> pd.DataFrame:
    if ("impacts", robust) not in result.cache:
        result.cache["impacts", robust] = _impact_table(result, robust)
    return result.cache["impacts", robust].copy()


def _impact_table(result: Result, robust: bool) -> pd.DataFrame:
    root = covariance_root(result, robust)
    multiplier = result.process.multiplier(result.theta)
    effects = impacts_at(result, result.x, multiplier)
    moving = np.flatnonzero(root.any(axis=1))
    errors = np.linalg.norm(impact_slopes(result, result.x, multiplier, moving) @ root[moving], axis=2)

    _, indirect, total = effects
    indirect[np.abs(indirect) <= CANCELLED * np.abs(total)] = 0
    errors[(effects == 0) | (errors <= PINNED * np.abs(effects))] = np.nan
    columns = dict(zip(KINDS, effects + 0.0, strict=True))
    columns |= {f"{kind}_se": values for kind, values in zip(KINDS, errors, strict=True)}
    return pd.DataFrame(columns, result.variables.names)

"""Direct, indirect and total impacts, with standard errors by the delta method."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..arrays import Array, product
from ..objective.changes import Changes
from ..objective.multiplier import Multiplier
from .covariance import covariance_root
from .result import Result

KINDS = ("direct", "indirect", "total")

THETA_STEP = 1e-4
"""The step of the central difference in theta. It is long, as log|A| is good to few digits."""

CANCELLED = 1e-11
"""An indirect impact below this share of the total is what rounding leaves of total - direct."""

PINNED = 1e-8
"""A standard error below this share of its impact is the differences' rounding."""


def _with_indirect(pair: Array) -> Array:
    direct, total = pair
    return np.stack([direct, total - direct, total])


def impacts_at(result: Result, x: Array, multiplier: Multiplier, changes: Changes | None = None) -> Array:
    """A row for each of ``KINDS``, and a column for each variable of ``changes``; by default, for each column."""
    return _with_indirect(result.impacts(x, multiplier, changes or result.by_column, np.zeros(0, int))[0])


def impact_slopes(
    result: Result, x: Array, multiplier: Multiplier, entries: Array, changes: Changes | None = None
) -> Array:
    """The impacts' derivatives in some entries of x, along a last axis."""
    layout, changes = result.objective.layout, changes or result.by_column
    spatial = np.isin(entries, layout.spatial_entries)
    slopes = np.zeros((len(KINDS), len(changes.names), len(entries)))
    slopes[..., ~spatial] = _with_indirect(result.impacts(x, multiplier, changes, entries[~spatial])[1])
    for place in np.flatnonzero(spatial):
        step = THETA_STEP * (1 - abs(x[entries[place]]))
        move = step * (np.arange(len(x)) == entries[place])
        above, below = (
            impacts_at(result, end, result.process.multiplier(layout.theta(end)), changes)
            for end in (x + move, x - move)
        )
        slopes[..., place] = (above - below) / (2 * step)
    return slopes


def impact_table(result: Result, robust: bool, changes: Changes | None = None) -> pd.DataFrame:
    """By column, unless ``changes`` has the user's variables."""
    key = "impacts", robust, changes is None
    if key not in result.cache:
        result.cache[key] = _impact_table(result, robust, changes or result.by_column)
    return result.cache[key].copy()


def _impact_table(result: Result, robust: bool, changes: Changes) -> pd.DataFrame:
    root = covariance_root(result, robust)
    multiplier = result.process.multiplier(result.theta)
    effects = impacts_at(result, result.x, multiplier, changes)
    moving = np.flatnonzero(root.any(axis=1))
    slopes = impact_slopes(result, result.x, multiplier, moving, changes)
    errors = np.array([np.linalg.norm(product(kind, root[moving]), axis=1) for kind in slopes])

    _, indirect, total = effects
    indirect[np.abs(indirect) <= CANCELLED * np.abs(total)] = 0
    errors[(effects == 0) | (errors <= PINNED * np.abs(effects))] = np.nan
    columns = dict(zip(KINDS, effects + 0.0, strict=True))
    columns |= {f"{kind}_se": values for kind, values in zip(KINDS, errors, strict=True)}
    return pd.DataFrame(columns, changes.names)

"""A variable's effect over its range, with pointwise intervals: on Z beta, or on the mean of y."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.special import expit, logit

from ..arrays import Array
from ..process.multiplier import Changes
from .coefficients import FREE
from .correlated import ErrorKind
from .covariance import critical_value
from .impacts import KINDS, linearized, own_impacts
from .limits import cutter, intervals
from .reference import reference
from .result import Result

FLAT = 1e-6
"""A step of a curve below this share of its band's size is a solver's rounding."""

CERTAIN = 1e-12
"""A probability is kept this far from 0 and 1, where it has no logit."""


def effect_table(
    result: Result, columns: sp.csr_array, at: pd.Index, level: float, robust: ErrorKind, conditional: bool
) -> pd.DataFrame:
    """``columns`` has a row of Z for each of the values ``at``, with zeros where the variable has no part."""
    estimate, slopes = _contribution(result, columns)
    normal = reference(result, robust, conditional)
    centre = estimate + slopes @ (normal.result.x + normal.step - result.x)
    errors = np.linalg.norm(slopes @ normal.root, axis=1)
    found = intervals(estimate, centre, errors, critical_value(level), cutter(result, normal, slopes, estimate))
    return _table(at, estimate, found.lower, found.upper, None if conditional else found.free_estimate)


def _contribution(result: Result, columns: sp.csr_array) -> tuple[Array, sp.csr_array]:
    """Rows of Z times beta, and their slopes in x."""
    scaling, count = result.objective.scaling, columns.shape[1]
    return columns @ scaling(result.x)[:count], sp.csr_array(columns @ scaling.matrix[:count])


def _table(at: pd.Index, estimate: Array, lower: Array, upper: Array, free: Array | None) -> pd.DataFrame:
    return pd.DataFrame(
        {"estimate": estimate, "lower": lower, "upper": upper} | ({} if free is None else {FREE: free}), at
    )


def response_table(
    result: Result, changes: Changes, at: pd.Index, level: float, robust: ErrorKind, conditional: bool
) -> pd.DataFrame:
    """The mean over the units of E[y], after each of the ``changes``. A probability's interval is made on its logit."""
    total, critical = KINDS.index("total"), critical_value(level)
    found, estimate = linearized(reference(result, robust, conditional), changes), own_impacts(result, changes)[total]
    centre, reach = found.centres[total], critical * np.linalg.norm(found.loadings[total], axis=1)
    low, high = result.family.range_of_mean
    if (low, high) == (0, 1):
        centre = np.clip(centre, CERTAIN, 1 - CERTAIN)
        lower, upper = (expit(logit(centre) + side * reach / (centre * (1 - centre))) for side in (-1, 1))
    else:
        lower, upper = np.clip([centre - reach, centre + reach], low, high)
    return _table(
        at, estimate, np.minimum(lower, estimate), np.maximum(upper, estimate), None if conditional else centre
    )


def ruled_direction(result: Result, columns: sp.csr_array, robust: ErrorKind) -> int:
    """1 if the hard rules let a curve only rise from each row of ``columns`` to the next, -1 if only fall; else 0."""
    if not result.users_rules or columns.shape[0] < 2:
        return 0
    steps, slopes = _contribution(result, columns[1:] - columns[:-1])
    sizes = np.asarray(abs(slopes).sum(axis=1))  # a move of about one standard deviation of y in each coefficient
    for side in (1, -1):
        if np.all(side * steps >= -FLAT * sizes):
            furthest = cutter(result, reference(result, robust, True), slopes, steps)(-side * sizes)
            if np.all(side * furthest >= -FLAT * sizes):
                return side
    return 0


def made_monotone(table: pd.DataFrame, side: int, on_grid: Callable[[], pd.DataFrame] | None) -> pd.DataFrame:
    """The table with the ends of its band sorted (Chernozhukov, Fernández-Val and Galichon, 2009), which keeps the
    band's mean width, and keeps the estimate inside it.

    Unless the table is the variable's own grid, it is read off the one ``on_grid``, so as not to depend on the values
    that were asked for.
    """
    grid, table = table if on_grid is None else on_grid(), table.copy()
    if np.any(side * np.diff(grid["estimate"]) < -FLAT * np.ptp(grid["estimate"])):  # the spillovers have turned it
        return table
    for name, holding in (("lower", np.minimum), ("upper", np.maximum)):
        ends = side * np.sort(side * grid[name].to_numpy())
        if np.array_equal(ends, grid[name], equal_nan=True):
            continue
        places = grid.index.get_indexer(table.index)
        if (places >= 0).all():
            table[name] = holding(ends[places], table["estimate"])
        else:  # outside the observed range no shape holds
            between = np.interp(table.index, grid.index, ends, np.nan, np.nan)
            table[name] = holding(np.where(np.isnan(between), table[name], between), table["estimate"])
    return table

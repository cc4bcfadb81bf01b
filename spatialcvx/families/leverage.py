"""Outliers in X, which LAD follows and a bounded loss only resists from a start that leaves them out.

The start is LAD on the units that lie in the bulk of the columns (after Hubert and Rousseeuw, 1997). Nothing
in it is random, so it depends neither on the order of the rows nor on the units of the columns.
"""

import numpy as np
from scipy.special import chdtri, ndtri

from ..arrays import Array

FAR = 0.025
"""The share of normal rows that each of the two distances leaves out."""
GROSS = 0.01
"""The chance that a normal sample has any row at all beyond the second, wider limit."""
MOST_LEFT_OUT = 0.4
"""Skewed columns have many far rows, but the start keeps the majority."""
FEWEST_VALUES = 10
"""A column with fewer distinct values is discrete, and would make the bulk's covariance singular."""
UNITS_PER_COLUMN = 5
"""With fewer units for each column, a covariance says too little."""
CORE = 0.75
"""The covariance is that of this share of the rows."""
CONCENTRATIONS = 5
"""Rousseeuw's C-steps: each takes the covariance of the rows that were closest under the last."""
CHANCE = 0.25
"""Two efficient fits to the same sound data differ by far less summed loss than this for each coefficient."""
LEAST_GAIN = 0.01
"""In a large sample any skew is significant, but outliers in X cost ten times this much mean loss."""
REJECTED = 4.0
"""A bounded loss gives next to no weight to a residual of this many scales."""
DOMINANT = 1 / 3
"""Units with this share of a column's sum of squares can decide its slope."""
SIGNIFICANT = 4.0
"""Far units sway a slope if they move it by this many standard errors,"""
MATERIAL = 0.2
"""and move the fitted values by this share of the noise."""
DIGITS = 9
"""Values that agree to this many decimals, in units of their column's range, are equal."""


def bulk(design: Array) -> Array | None:
    """Which rows are far neither in any one column nor in all together; None if no row is grossly far."""
    sizes = _robust_z(design)
    n, count = sizes.shape
    if count == 0:
        return None
    largest = np.abs(sizes).max(axis=1)
    distance = largest / -ndtri(FAR / (2 * count))
    gross = largest.max() > -ndtri(GROSS / (2 * count * n))

    continuous = sizes[:, [_is_continuous(column) for column in sizes.T]]
    if 1 < continuous.shape[1] <= n / UNITS_PER_COLUMN:
        squares, rank = _mahalanobis(continuous, largest)
        distance = np.maximum(distance, np.sqrt(squares / chdtri(rank, FAR)))
        gross |= squares.max() > chdtri(rank, GROSS / n)
    return distance <= max(1.0, np.quantile(distance, 1 - MOST_LEFT_OUT)) if gross else None


def _robust_z(design: Array) -> Array:
    """The columns that vary, less their medians, over the MAD of their other values. A dummy is thus never far."""
    ranges = np.ptp(design, axis=0)
    varies = ranges > 10.0**-DIGITS * np.abs(design).max(axis=0)
    centred = design[:, varies] - np.median(design[:, varies], axis=0)
    centred[np.abs(centred) <= 10.0**-DIGITS * ranges[varies]] = 0
    spreads = [np.median(np.abs(column[column != 0])) / ndtri(0.75) for column in centred.T]
    return centred / np.array(spreads)


def _is_continuous(sizes: Array) -> bool:
    return len(np.unique(sizes)) >= FEWEST_VALUES and bool(np.median(np.abs(sizes)) > 0)


def _mahalanobis(columns: Array, squares: Array) -> tuple[Array, int]:
    """Squared distances under the covariance of the closest rows, and their degrees of freedom."""
    for _ in range(CONCENTRATIONS):
        core = columns[squares <= np.quantile(squares, CORE)]
        variances, axes = np.linalg.eigh(np.cov(core.T))
        real = variances > 10.0**-DIGITS * variances[-1]
        squares = np.sum(((columns - core.mean(axis=0)) @ axes[:, real]) ** 2 / variances[real], axis=1)
    rank = int(real.sum())
    return squares * chdtri(rank, 0.5) / np.median(squares), rank


def is_misled(design: Array, rows: Array, u: Array, gain: float) -> bool:
    """Whether to prefer the fit that started from the bulk ``rows``, and has residuals u, to the usual one.

    ``gain`` is how much lower its mean loss over the bulk is, in squared scales. The far units cannot judge,
    as each pays a bounded price for being ignored. Without a gain, the usual fit escaped by luck if the units
    that both reject dominate a column: a path could still fall under their pull.
    """
    by_chance = CHANCE * (min(design.shape[1], len(u) / UNITS_PER_COLUMN) + 5) / rows.sum()
    return gain > max(by_chance, LEAST_GAIN) or bool(spoiled_columns(design, ~rows & (np.abs(u) > REJECTED)).any())


def spoiled_columns(design: Array, rejected: Array) -> Array:
    """The columns whose spread comes largely from the rejected units."""
    squares = (design - np.median(design, axis=0)) ** 2
    return squares[rejected].sum(axis=0) > DOMINANT * squares.sum(axis=0)


def swayed_columns(design: Array, psi: Array) -> Array:
    """The columns whose slope a few far units decide, against the rest. ``psi`` is the loss's slope at each unit.

    It compares one Newton step on the bulk with one on all the units, so the pull of a penalty or a rule cancels.
    """
    rows = bulk(design)
    if rows is None or rows.sum() < UNITS_PER_COLUMN * design.shape[1]:
        return np.zeros(design.shape[1], bool)
    inner = design[rows]
    inverse = np.linalg.pinv(inner.T @ inner, hermitian=True)
    change = inverse @ (inner.T @ psi[rows]) - np.linalg.lstsq(design, psi)[0]
    errors = np.std(psi[rows]) * np.sqrt(np.abs(inverse.diagonal()))
    least = max(SIGNIFICANT, MATERIAL * np.sqrt(rows.sum()))
    return spoiled_columns(design, ~rows) & (np.abs(change) > least * errors) & (errors > 0)

"""Centre and scale the data, and keep the way back to the user's units."""

from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from ..arrays import SINGLE, Array, fits_single, is_single, may_be_rounded
from ..span import r_factor, repeats_earlier

SINGLE_NOISE = 7e-8
"""Twice the root mean square of one rounding in single floats, as a share of the value."""

_CLEARLY_APART = 1e-4
"""A Cholesky pivot above this is far from both zero and the rounding in a Gram matrix."""


def is_constant(values: Array) -> Array:
    """Which columns vary by no more than rounding, as a sum of shares does."""
    high, low = values.max(axis=0), values.min(axis=0)
    size = np.maximum(np.abs(high), np.abs(low))
    constant = high - low <= 1e-14 * size
    nearly = high - low <= 2 * SINGLE * size
    return constant | (nearly & is_single(values)) if (nearly & ~constant).any() else constant


class DesignMatrix:
    """The columns that vary, at unit scale, then a column of ones if the model has a level.

    The level belongs to the intercept or, without one, to the user's first constant column. Other constant
    columns are ``idle``: their coefficient is 0. The user's coefficients, with the intercept last, are
    ``to_user`` times ours; adding c to every fitted value adds c times ``level`` to them. Columns of
    ``contrasts`` are centred already, whatever their own mean. Means and scales are weighted by any ``weights``.
    ``rounding`` is the noise in each of our columns from being stored in single floats; NaN if it cannot have been.
    """

    def __init__(self, values: Array, intercept: bool, contrasts: bool = False, weights: Array | None = None) -> None:
        counted = values if weights is None else values[weights > 0]
        count = values.shape[1]
        constant = is_constant(counted) & (not contrasts)
        self.level = np.zeros(count + intercept)
        carriers = np.flatnonzero(constant & (counted[0] != 0))
        if intercept:
            self.level[-1] = 1
        elif carriers.size:
            self.level[carriers[0]] = 1 / counted[0, carriers[0]]
        self.centred = bool(self.level.any())
        self.active = np.flatnonzero(~constant)
        self.idle = np.flatnonzero(constant & (self.level[:count] == 0))

        self.shares = np.full(len(values), 1 / len(values)) if weights is None else weights / weights.sum()
        self.matrix = np.empty((len(values), len(self.active) + self.centred), order="F")
        self.matrix[:, len(self.active) :] = 1
        mean, self.sd, self.scale = np.zeros((3, len(self.active)))
        for j, source in enumerate(self.active):  # a column at a time, which stays in the cache
            column = self.matrix[:, j]
            column[:] = values[:, source]
            if not contrasts:
                mean[j] = np.average(column, weights=weights)
            column -= mean[j]
            self.sd[j] = np.sqrt(self.shares @ np.square(column))
            self.scale[j] = self.sd[j] if self.centred else np.hypot(self.sd[j], mean[j])
            if not self.centred:
                column += mean[j]
            column /= self.scale[j]
        self.rounding = np.zeros(self.matrix.shape[1])
        if np.any(np.abs(mean) > self.scale):  # only then can the rounding pass for variation
            for j, source in enumerate(self.active):
                column = values[:, source]
                noise = SINGLE_NOISE * abs(mean[j]) / self.scale[j]
                self.rounding[j] = noise * may_be_rounded(column) if fits_single(column) else np.nan
        places = self.active, np.arange(len(self.active))
        self.to_user = sp.csr_array((1 / self.scale, places), shape=(len(self.level), self.matrix.shape[1]))
        if self.centred:
            self.to_user += sp.csr_array(self.level[:, None]) @ sp.csr_array(np.append(-mean / self.scale, 1)[None])

    def sizes(self, standardize: bool) -> Array:
        """For each active column, the size that the penalty sees in a unit of our coefficient."""
        return (self.sd if standardize else 1.0) / self.scale


def aliased(columns: Array, intercept: bool) -> Array:
    """Which columns are combinations of the intercept and the columns before them. None are, if p >= n."""
    count = columns.shape[1]
    found = np.zeros(count, bool)
    if count == 0 or count + intercept >= len(columns):
        return found
    if intercept:
        columns = np.where(is_constant(columns), 0.0, columns - columns.mean(axis=0))
    lengths = np.linalg.norm(columns, axis=0)
    columns = columns / np.where(lengths > 0, lengths, 1)
    with suppress(np.linalg.LinAlgError):
        if np.all(np.linalg.cholesky(columns.T @ columns).diagonal() > _CLEARLY_APART):
            return found
    return repeats_earlier(r_factor(columns))

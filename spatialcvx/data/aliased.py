"""Find the Durbin lags that repeat other columns, as that of a region's dummy does if no link leaves the region."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from ..arrays import Array
from .standardize import is_constant

COLLINEAR = 3e-7
"""A combination of standardised columns this small is zero, to the precision of single floats."""

_CLEARLY_APART = 1e-4
"""A Cholesky pivot above this is far from both zero and the rounding in a Gram matrix."""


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

    # Gram-Schmidt in the columns' own order, on a triangular factor that has the same angles.
    basis = np.empty((count, count))
    rank = 0
    for j, column in enumerate(np.transpose(np.linalg.qr(columns, mode="r"))):
        for _ in range(2):  # the second pass removes the first one's rounding
            column = column - (basis[:rank] @ column) @ basis[:rank]
        length = np.linalg.norm(column)
        found[j] = length < COLLINEAR
        if not found[j]:
            basis[rank] = column / length
            rank += 1
    return found

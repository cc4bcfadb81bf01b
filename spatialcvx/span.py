"""The space that some columns span, by their Gram matrix."""

from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dtrtri

from .arrays import Array, Columns, quick_factor

REDUNDANT = 1e-12
"""A direction with less than this share of the largest sum of squares is rounding error in a Gram matrix."""

COLLINEAR = 3e-7
"""A combination of standardised columns this small is zero, to the precision of single floats."""


class Span:
    """The space that some columns span. They may be collinear.

    A Gram matrix cannot tell that from nearly collinear, as the powers of a year are. If a fit has found the columns
    ``independent``, and it misses a direction, the span is ``faint`` and is found from the columns themselves.
    """

    def __init__(self, columns: Array, independent: bool = False) -> None:
        self.columns = columns
        self._held = Columns(columns)
        gram = self._held.gram()
        self.lengths = np.sqrt(gram.diagonal())
        self.whitener = whitener(gram)
        self.faint = independent and self.whitener.shape[1] < np.count_nonzero(self.lengths)
        if self.faint:
            self.whitener = careful_whitener(columns)
        self.rank = self.whitener.shape[1]

    @property
    def condition(self) -> float:
        """Roughly the condition number of the columns at unit length, over the directions that are kept."""
        return float(np.abs(self.whitener * self.lengths[:, None]).max(initial=0))

    @cached_property
    def basis(self) -> Array:
        """Orthonormal columns."""
        return self._held.times(self.whitener)

    def coordinates(self, values: Array) -> Array:
        """basis' @ values."""
        return self.whitener.T @ self._held.products(values)

    def combined(self, coordinates: Array) -> Array:
        """basis @ coordinates."""
        return self._held.times(self.whitener @ coordinates)

    def residual(self, values: Array) -> Array:
        """What least squares leaves of ``values``. The second pass wins back the digits that a Gram matrix loses."""
        for _ in range(2):
            values = values - self.combined(self.coordinates(values))
        return values


def whitener(gram: Array) -> Array:
    """T with T' gram T = I, with a column for each direction that is not redundant."""
    if (factor := quick_factor(gram)) is not None:
        return dtrtri(factor)[0]
    lengths = np.sqrt(gram.diagonal())
    lengths[lengths == 0] = 1
    values, vectors = np.linalg.eigh(gram / np.outer(lengths, lengths))
    kept = values > REDUNDANT * values.max(initial=0)
    return vectors[:, kept] / np.sqrt(values[kept]) / lengths[:, None]


def careful_whitener(columns: Array) -> Array:
    """The same from the columns themselves, which is slower and has twice the digits."""
    lengths = np.linalg.norm(columns, axis=0)
    factor = r_factor(columns / np.where(lengths > 0, lengths, 1))
    kept = ~repeats_earlier(factor)
    found = np.zeros((len(lengths), kept.sum()))
    found[kept] = dtrtri(r_factor(factor[:, kept]))[0] / lengths[kept, None]
    return found


def r_factor(columns: Array) -> Array:
    """R of the QR decomposition. Its columns have the same lengths and angles."""
    return np.asarray(np.linalg.qr(columns, mode="r"))


def repeats_earlier(columns: Array) -> Array:
    """Which columns, each of length 1 or 0, are combinations of those before them: by Gram-Schmidt."""
    found, basis, rank = np.zeros(columns.shape[1], bool), np.empty(columns.T.shape), 0
    for j, column in enumerate(columns.T):
        for _ in range(2):  # the second pass removes the first one's rounding
            column = column - (basis[:rank] @ column) @ basis[:rank]
        length = np.linalg.norm(column)
        found[j] = length < COLLINEAR
        if not found[j]:
            basis[rank] = column / length
            rank += 1
    return found

"""The space that some columns span, by their Gram matrix."""

from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dtrtri

from .arrays import Array, Columns, quick_factor

REDUNDANT = 1e-12
"""A direction with less than this share of the largest sum of squares is rounding error in a Gram matrix."""


class Span:
    """The space that some columns span. They may be collinear."""

    def __init__(self, columns: Array) -> None:
        self.columns = columns
        self._held = Columns(columns)
        gram = self._held.gram()
        self.lengths = np.sqrt(gram.diagonal())
        self.whitener = whitener(gram)
        self.rank = self.whitener.shape[1]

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

"""Array aliases, and the small pieces of linear algebra and caching that several layers share."""

from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.linalg.lapack import dpocon, dpotrf

Array = NDArray[Any]

TINY = 1e-300
"""Stands in for a zero that would be divided by, or have its log taken."""

RANK_CUTOFF = 1e-9
"""Rows of unit length whose combination is shorter than this are linearly dependent."""

SINGLE = 2e-7
"""A few roundings in single floats, as Stata and NetCDF store numbers, add up to this share of a value at most."""

WIDE = 64
"""With fewer columns than this, the plain and most careful decomposition costs too little to improve on."""

WELL_CONDITIONED = 1e6
"""Working from a Gram matrix loses about its condition number times the rounding: here 1e-10 at worst."""

RARE = 0.05
"""With at most this share of its cells filled, a matrix multiplies faster in sparse form."""

T = TypeVar("T")


class Recent(Generic[T]):
    """The last few values of a costly function. Threads may share it, and a pickle of it is empty."""

    def __init__(self, size: int = 1) -> None:
        self.size = size
        self._values: dict[Hashable, T] = {}

    def get(self, key: Hashable, compute: Callable[[], T]) -> T:
        value = self._values.get(key)
        if value is None or self.size > 1:
            others = [item for item in self._values.items() if item[0] != key]
            others = others[max(len(others) + 1 - self.size, 0) :]
            if value is None:
                self._values = dict(others)  # free the oldest first: it may be a large factorisation
                value = compute()
            self._values = dict([*others, (key, value)])
        return value

    def __reduce__(self) -> tuple[Any, ...]:
        return Recent, (self.size,)


class Columns:
    """A matrix, for products. A factor's dummies cost only their ones, even after centring and scaling.

    If it has many such columns, it is held as a row of ``usual`` values plus a ``sparse`` matrix.
    """

    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix
        self.sparse: sp.csc_array | None = None
        n, p = matrix.shape
        if min(n, p) < WIDE:
            return
        self.usual = np.median(matrix[:: n // 9][:9], axis=0)  # of an odd number of rows, so one of the values
        unusual = matrix != self.usual
        if np.count_nonzero(unusual) <= RARE * n * p:
            columns, rows = np.divmod(np.flatnonzero(unusual.T), n)
            self.sparse = sp.csc_array((matrix[rows, columns] - self.usual[columns], (rows, columns)), shape=(n, p))

    def times(self, values: Array) -> Array:
        """matrix @ values."""
        if self.sparse is None:
            return self.matrix @ values
        return self.sparse @ values + self.usual @ values

    def products(self, values: Array) -> Array:
        """matrix.T @ values."""
        if self.sparse is None:
            return self.matrix.T @ values
        return self.sparse.T @ values + np.multiply.outer(self.usual, values.sum(axis=0))

    def gram(self) -> Array:
        """matrix.T @ matrix."""
        if self.sparse is None:
            return self.matrix.T @ self.matrix
        cross = np.outer(self.usual, self.sparse.sum(axis=0) + len(self.matrix) / 2 * self.usual)
        return (self.sparse.T @ self.sparse).toarray() + cross + cross.T


def product(left: Array, right: Array) -> Array:
    """left @ right, which is quick if either is wide and mostly zeros, as a choice of directions is."""
    if min(*left.shape, *right.shape) >= WIDE:
        if np.count_nonzero(left) <= RARE * left.size:
            return sp.csr_array(left) @ right
        if np.count_nonzero(right) <= RARE * right.size:
            return left @ sp.csc_array(right)
    return left @ right


def quick_factor(gram: Array, fewest: int = WIDE) -> Array | None:
    """Upper triangular R with R'R = gram, by Cholesky; None if it is ill conditioned, or too narrow to gain."""
    if len(gram) < fewest or not np.all(gram.diagonal() > 0):
        return None
    lengths = np.sqrt(gram.diagonal())
    scaled = gram / lengths
    scaled /= lengths[:, None]
    size = np.linalg.norm(scaled, 1)
    factor, failed = dpotrf(scaled.T, overwrite_a=True)  # LAPACK takes the transpose, the same matrix, uncopied
    if failed or not dpocon(factor, size)[0] * WELL_CONDITIONED >= 1:
        return None
    factor *= lengths
    return factor


def row_space(rows: Array) -> tuple[Array, Array]:
    """Orthonormal bases, as columns, of the span of ``rows`` and of its complement."""
    lengths = np.linalg.norm(rows, axis=1)
    rows = rows[lengths > 0] / lengths[lengths > 0, None]
    if not rows.size:
        return np.zeros((rows.shape[1], 0)), np.eye(rows.shape[1])
    _, values, vectors = np.linalg.svd(rows, full_matrices=len(rows) < rows.shape[1])
    rank = int(np.sum(values > RANK_CUTOFF))
    return vectors[:rank].T, vectors[rank:].T


def mad(values: Array) -> float:
    """The median absolute deviation, normalised to estimate a normal standard deviation."""
    return float(np.median(np.abs(values - np.median(values))) / 0.6744897501960817)


def rms(values: Array) -> float:
    """The root mean square."""
    return float(np.sqrt(np.mean(np.square(values))))


def as_floats(values: Any) -> Array:
    """An array of doubles. A masked entry becomes NaN: NumPy's own conversion would expose what lies under it."""
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(float), np.nan)
    return np.asarray(values, float)


def fits_single(values: Array) -> Array:
    """Which columns single floats hold exactly."""

    def fit(part: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.all((part.astype(np.float32) == part) | np.isnan(part), axis=0)

    first = fit(values[:WIDE])  # a few rows settle most columns
    return fit(values) if first.any() else first


def is_single(values: Array) -> Array:
    """Which columns were rounded to single floats, whatever type they have now. Small whole numbers are exact."""
    fits = fits_single(values)
    return fits & may_be_rounded(values) if fits.any() else fits


def may_be_rounded(values: Array) -> Array:
    """Which columns have a fraction, or a whole number that single floats would round."""
    return np.any((np.abs(values - np.round(values)) > 0) | (np.abs(values) > 2**24), axis=0)

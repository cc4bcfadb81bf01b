"""log|I - rho W| with two derivatives, from the eigenvalues of W."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ..arrays import Array
from ..errors import check_dense
from .graph import ranks


class Spectrum:
    """log|A| = sum log(1 - rho * eigenvalue), which is exact."""

    def __init__(self, values: Array) -> None:
        self.values = values

    def __call__(self, rho: float, derivatives: int = 0) -> Array:
        gap = 1 - rho * self.values
        ratio = self.values / gap
        return np.array([np.log(np.abs(gap)).sum(), -ratio.sum().real, -(ratio @ ratio).real])


def eigenvalues(matrix: sp.csr_array, component: Array, symmetric: bool) -> Array:
    """The eigenvalues, a batch of equally sized components at a time. An island's, which is zero, is left out."""
    solver = np.linalg.eigvalsh if symmetric else np.linalg.eigvals
    sizes = np.bincount(component)
    rank = ranks(component)
    found = []
    for size in np.unique(sizes[sizes > 1]):
        members = np.flatnonzero(sizes == size)
        check_dense(size * len(members), size, "method='eigen'", "Use method='lu' or method='auto'.")
        found.append(solver(_stack(matrix, component, rank, members, size)).ravel())
    return np.concatenate(found)


def _stack(matrix: sp.csr_array, component: Array, rank: Array, members: Array, size: int) -> Array:
    """A dense block for each of the components ``members``, which all have ``size`` units."""
    if size == len(component):
        return matrix.toarray()
    units = np.flatnonzero(np.isin(component, members))
    rows = matrix[units[np.argsort(component[units], kind="stable")]]
    blocks = sp.csr_array((rows.data, rank[rows.indices], rows.indptr), shape=(len(units), size))
    return blocks.toarray().reshape(len(members), size, size)

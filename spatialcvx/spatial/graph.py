"""Operations on a sparse link matrix: restriction, normalisation, spectrum and blocks."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee, shortest_path
from scipy.sparse.linalg import ArpackError, eigs

from ..arrays import Array


def degrees(matrix: sp.csr_array) -> Array:
    """The number of neighbours of each unit."""
    return np.diff(matrix.indptr)


def restrict(matrix: sp.csr_array, units: Array) -> sp.csr_array:
    """The links among ``units``, in that order."""
    if np.array_equal(units, np.arange(matrix.shape[0])):
        return matrix
    return matrix[units][:, units].sorted_indices()


def row_normalize(matrix: sp.csr_array) -> sp.csr_array:
    """Scale each row to sum to one; an island's row stays zero."""
    scaled = matrix.data / np.repeat(matrix.sum(axis=1), degrees(matrix))
    return sp.csr_array((scaled, matrix.indices, matrix.indptr), shape=matrix.shape)


def keeps_a_neighbour(matrix: sp.csr_array, exempt: Array) -> Array:
    """The largest set of units in which each, unless ``exempt``, has a neighbour in the set."""
    kept = np.ones(matrix.shape[0], bool)
    while (lost := kept & ~exempt & (matrix @ kept == 0)).any():
        kept &= ~lost
    return kept


def spectral_radius(matrix: sp.csr_array) -> float:
    """The largest eigenvalue in modulus; the largest row sum if that is zero or cannot be found."""
    sums = matrix.sum(axis=1)
    bound = float(sums.max())
    if np.ptp(sums[sums > 0]) <= 1e-12 * bound:
        return bound
    if matrix.shape[0] <= 200:
        radius = np.abs(np.linalg.eigvals(matrix.toarray())).max()
    else:
        try:
            radius = eigs(matrix, 1, which="LR", v0=np.ones(len(sums)), tol=1e-6, maxiter=300)[0][0].real
        except ArpackError:
            return bound
    return float(radius) if radius > 1e-6 * bound else bound


def symmetric_twin(matrix: sp.csr_array) -> sp.csr_array | None:
    """A symmetric matrix with the same eigenvalues, if ``matrix`` is a row scaling of a symmetric one."""
    mirror = matrix.T.tocsr().sorted_indices()
    matrix = matrix.sorted_indices()
    if not (np.array_equal(matrix.indptr, mirror.indptr) and np.array_equal(matrix.indices, mirror.indices)):
        return None
    # W = inv(D) S exactly when log(W_ij / W_ji) is a difference of potentials: integrate along a forest.
    n = matrix.shape[0]
    gap = sp.csr_array((np.log(matrix.data / mirror.data), matrix.indices, matrix.indptr), shape=(n, n))
    parent = _forest(matrix)
    potential = np.asarray(gap[parent, np.arange(n)]).ravel()
    while (parent != parent[parent]).any():
        potential, parent = potential + potential[parent], parent[parent]
    if np.abs(potential[matrix.indices] - np.repeat(potential, degrees(matrix)) - gap.data).max() > 1e-9:
        return None
    return sp.csr_array((np.sqrt(matrix.data * mirror.data), matrix.indices, matrix.indptr), shape=(n, n))


def _forest(matrix: sp.csr_array) -> Array:
    """Each unit's parent in a spanning forest; a root is its own parent."""
    roots = np.unique(connected_components(matrix, directed=False)[1], return_index=True)[1]
    parent = sp.csgraph.dijkstra(matrix, indices=roots, unweighted=True, min_only=True, return_predecessors=True)[1]
    parent[roots] = roots
    return parent


def bandwidth(matrix: sp.csr_array) -> int:
    """How far from the diagonal links reach after reordering: a guide to the cost of factorising."""
    rank = np.argsort(reverse_cuthill_mckee(matrix, symmetric_mode=False))
    return int(np.abs(rank[matrix.indices] - np.repeat(rank, degrees(matrix))).max())


def spatial_blocks(matrix: sp.csr_array, count: int) -> Array:
    """Label the units with ``count`` compact blocks of near equal size, by repeated bisection."""
    labels = np.zeros(matrix.shape[0], int)
    pending = [(np.arange(matrix.shape[0]), 0, count)]
    while pending:
        units, first, parts = pending.pop()
        if parts == 1:
            labels[units] = first
            continue
        units = units[_sweep(restrict(matrix, units))]
        half = parts // 2
        cut = len(units) * half // parts
        pending += [(units[:cut], first, half), (units[cut:], first + half, parts - half)]
    return labels


def _sweep(matrix: sp.csr_array) -> Array:
    """An order that crosses the graph from one end to the other, a component at a time."""
    component = connected_components(matrix, directed=False)[1]
    start = int(np.argmax(component == np.bincount(component).argmax()))
    reach = []
    for _ in range(3):
        steps = shortest_path(matrix, directed=False, unweighted=True, indices=start)
        reach.append(np.where(np.isfinite(steps), steps, 0))
        start = int(np.argmax(np.where(np.isfinite(steps), steps, -1)))
    return np.lexsort((reach[1] - reach[2], component))

"""Operations on a sparse link matrix: restriction, normalisation, spectrum and blocks."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components, shortest_path
from scipy.sparse.linalg import ArpackError, eigs

from ..arrays import Array

EQUAL_SUMS = 1e-12
"""Row sums that differ by less than this share are equal but for rounding, and are then the spectral radius."""
DENSE_SPECTRUM = 200
"""Up to so many units, all the eigenvalues cost less than ARPACK's search for one."""
RADIUS_PRECISION = 1e-6
"""The radius only scales rho's range, which stops further than this from its end."""
MOST_RESTARTS = 300
ASYMMETRY = 1e-9
"""The largest relative difference between a link and its reverse that is put down to rounding."""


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


def are_identical(one: sp.csr_array, other: sp.csr_array) -> bool:
    """Whether two matrices hold the same links, stored in the same order."""
    return all(np.array_equal(getattr(one, part), getattr(other, part)) for part in ("indptr", "indices", "data"))


def ranks(component: Array) -> Array:
    """Number the units 0, 1, ... within each component."""
    order = np.argsort(component, kind="stable")
    rank = np.empty(len(component), int)
    rank[order] = np.arange(len(component)) - np.searchsorted(component[order], component[order])
    return rank


def spectral_radius(matrix: sp.csr_array) -> float:
    """The largest eigenvalue in modulus; the largest row sum if that is zero or cannot be found."""
    sums = matrix.sum(axis=1)
    bound = float(sums.max())
    if np.ptp(sums[sums > 0]) <= EQUAL_SUMS * bound:
        return bound
    if matrix.shape[0] <= DENSE_SPECTRUM:
        radius = np.abs(np.linalg.eigvals(matrix.toarray())).max()
    else:
        try:
            # The largest eigenvalue of a non-negative matrix is real, and its vector is not orthogonal to ones.
            values, _ = eigs(matrix, 1, which="LR", v0=np.ones(len(sums)), tol=RADIUS_PRECISION, maxiter=MOST_RESTARTS)
        except ArpackError:
            return bound
        radius = values[0].real
    return float(radius) if radius > RADIUS_PRECISION * bound else bound


def least_eigenvalue(matrix: sp.csr_array) -> float:
    """The least real part, for a spectral radius of 1; or its bound, -1, if it cannot be found."""
    start = np.cos(np.arange(matrix.shape[0]) ** 2.0)  # any vector that is far from smooth
    try:
        return float(eigs(matrix, 1, which="SR", v0=start, tol=RADIUS_PRECISION, maxiter=MOST_RESTARTS)[0][0].real)
    except ArpackError:
        return -1.0


def symmetric_twin(matrix: sp.csr_array, component: Array) -> sp.csr_array | None:
    """The symmetric diag(s) W inv(diag(s)), which has W's eigenvalues, if W is a symmetric matrix with scaled rows."""
    if not matrix.has_sorted_indices:
        matrix = matrix.sorted_indices()
    mirror = matrix.T.tocsr()
    if not (np.array_equal(matrix.indptr, mirror.indptr) and np.array_equal(matrix.indices, mirror.indices)):
        return None
    # W = inv(D) S exactly when log(W_ij / W_ji) = log D_j - log D_i on every link. Sum those gaps along a
    # spanning forest, doubling the stride each round, and then check the other links.
    twin = matrix.data * mirror.data
    np.sqrt(twin, out=twin)
    gaps = np.divide(matrix.data, mirror.data, out=mirror.data)  # in place, for dense weights are large
    np.log(gaps, out=gaps)
    parent = _forest(matrix, component)
    by_link = sp.csr_array((gaps, matrix.indices, matrix.indptr), shape=matrix.shape)
    potential = np.asarray(by_link[parent, np.arange(len(parent))]).ravel()
    while (parent != parent[parent]).any():
        potential = potential + potential[parent]
        parent = parent[parent]
    gaps -= potential[matrix.indices]
    gaps += np.repeat(potential, degrees(matrix))
    if max(gaps.max(), -gaps.min()) > ASYMMETRY:
        return None
    return sp.csr_array((twin, matrix.indices, matrix.indptr), shape=matrix.shape)


def _forest(matrix: sp.csr_array, component: Array) -> Array:
    """Each unit's parent in a spanning forest of a graph whose links go both ways; a root is its own parent."""
    n = matrix.shape[0]
    if degrees(matrix)[0] == n - 1:  # as with distances between all pairs
        return np.zeros(n, int)
    roots = np.unique(component, return_index=True)[1].astype(matrix.indices.dtype)
    # An extra unit, linked to a root in each component, lets one search cover them all.
    indices = np.append(matrix.indices, roots)
    indptr = np.append(matrix.indptr, len(indices)).astype(indices.dtype)
    joined = sp.csr_array((np.ones(len(indices)), indices, indptr), shape=(n + 1, n + 1))
    parent = breadth_first_order(joined, n)[1][:n]
    parent[roots] = roots
    return parent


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
    # Each search starts from the unit farthest from the last one's start: the last two are the graph's ends.
    for _ in range(3):
        steps = shortest_path(matrix, directed=False, unweighted=True, indices=start)
        reach.append(np.where(np.isfinite(steps), steps, 0))
        start = int(np.argmax(np.where(np.isfinite(steps), steps, -1)))
    return np.lexsort((reach[1] - reach[2], component))

"""Solving with A = I - rho W, and finding log|A|: by sparse LU, by dense LU, by iteration, or from W's eigenvalues."""

from functools import cached_property
from typing import Any, Protocol

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, bicgstab, gmres, spilu, splu

from ..arrays import Array
from ..errors import check_dense
from .graph import ranks, restrict

RESIDUAL = 1e-11
"""The relative residual at which iteration stops: small enough to take differences in rho of the solutions."""
MOST_STEPS = 3000
CACHED_CELLS = 200_000
"""SuperLU strides across its right sides, so it gets only as many at a time as stay in the cache..."""
SOLVED_TOGETHER = 8
"""...but at least this many, which share one pass over the factor."""
IMAGINARY_STEP = 1e-20
"""f(x + ih) = f(x) + ih f'(x) to full precision for so small an h: one complex factorisation gives both."""
_NO_PIVOTING: dict[str, Any] = {"diag_pivot_thresh": 0, "panel_size": 1, "relax": 1, "options": {"SymmetricMode": True}}


class Inverse(Protocol):
    """inv(A) at one rho."""

    rho: float

    def solve(self, right: Array, transpose: bool = False) -> Array: ...


def factorize(matrix: sp.csc_array, ordering: str = "MMD_AT_PLUS_A") -> Any:
    """SuperLU without pivoting, which is stable for A, an H-matrix, and for a positive definite matrix."""
    return splu(matrix, ordering, **_NO_PIVOTING)


def logdet_of(factor: Any) -> float:
    """log|M|, from ``factorize(M)``."""
    return float(np.log(np.abs(factor.U.diagonal())).sum())


def logdet_and_slope(matrix: sp.csc_array, ordering: str = "MMD_AT_PLUS_A") -> tuple[float, float]:
    """log|M| and its derivative, from the complex matrix M + i IMAGINARY_STEP M'. The pivots must be positive."""
    pivots = factorize(matrix, ordering).U.diagonal()
    return float(np.log(pivots.real).sum()), float(np.sum(pivots.imag / pivots.real) / IMAGINARY_STEP)


def fill_reducing_order(matrix: sp.sparray) -> Array:
    """SciPy gives the order only as part of a factorisation, so this asks for an incomplete one that keeps nothing."""
    factor = spilu(matrix.tocsc(), drop_tol=1, fill_factor=1, permc_spec="MMD_AT_PLUS_A", **_NO_PIVOTING)
    return np.argsort(factor.perm_c)


class Pencil:
    """I - rho W for many rho, with the fill-reducing order found once.

    ``local`` is W with its units in the order ``start``. The search is faster if neighbours lie close in it.
    """

    def __init__(self, local: sp.csr_array, start: Array) -> None:
        n = local.shape[0]
        identity = sp.eye_array(n, format="csr")
        within = fill_reducing_order(identity - 0.5 * local)
        self.order = start[within]
        self.position = np.argsort(self.order)
        self.pattern = (identity + restrict(local, within)).tocsc()
        self.diagonal = self.pattern.indices == np.repeat(np.arange(n), np.diff(self.pattern.indptr))

    def at(self, rho: complex) -> sp.csc_array:
        """A, in the fill-reducing order."""
        data = np.where(self.diagonal, 1.0, -rho * self.pattern.data)
        return sp.csc_array((data, self.pattern.indices, self.pattern.indptr), self.pattern.shape)


class SparseInverse:
    """A sparse LU factorisation."""

    def __init__(self, pencil: Pencil, rho: float) -> None:
        self.pencil = pencil
        self.rho = rho
        self.lu = factorize(pencil.at(rho), "NATURAL")

    def solve(self, right: Array, transpose: bool = False) -> Array:
        columns = right.reshape(len(right), -1).T
        solutions = np.empty(columns.shape)
        width = max(SOLVED_TOGETHER, CACHED_CELLS // len(right))
        for first in range(0, len(columns), width):
            part = columns[first : first + width].take(self.pencil.order, axis=1)
            solved = self.lu.solve(part.T, "T" if transpose else "N").T
            solved.take(self.pencil.position, axis=1, out=solutions[first : first + width], mode="clip")  # no buffer
        return solutions.T.reshape(right.shape)

    def logdet(self) -> float:
        return logdet_of(self.lu)


class DenseInverse:
    """A dense LU factorisation, for weights with few zeros."""

    def __init__(self, weights: Array, rho: float) -> None:
        self.rho = rho
        system = -rho * weights
        np.fill_diagonal(system, 1.0)
        self.factor = la.lu_factor(system.T, overwrite_a=True, check_finite=False)  # LAPACK reads by column

    def solve(self, right: Array, transpose: bool = False) -> Array:
        return la.lu_solve(self.factor, right, trans=int(not transpose), check_finite=False)

    def logdet(self) -> float:
        return float(np.log(np.abs(self.factor[0].diagonal())).sum())

    @cached_property
    def matrix(self) -> Array:
        """inv(A) itself."""
        return self.solve(np.eye(len(self.factor[0])), transpose=True).T


def iterate(weights: sp.csr_array | Array, rho: float, right: Array, residual: float = RESIDUAL) -> Array | None:
    """Solve (I - rho weights) x = right by Krylov steps, for one right side. None if they do not converge."""

    def apply(vector: Array) -> Array:
        product = weights @ vector
        product *= -rho
        product += vector
        return product

    size = float(np.linalg.norm(right)) or 1.0  # SciPy's tests for a breakdown assume a right side of length 1
    system = LinearOperator(weights.shape, apply, dtype=float)
    for method in (bicgstab, gmres):
        solution, failed = method(system, right / size, rtol=residual, maxiter=MOST_STEPS)
        if not failed:
            return size * solution
    return None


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
        check_dense(size * len(members), size, "Finding all the eigenvalues", "Use method='auto'.")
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

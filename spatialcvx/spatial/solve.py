"""Solving with A = I - rho W: by sparse LU, by dense LU, or by iteration."""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import bicgstab, gmres, splu

from ..arrays import Array
from .graph import restrict


class Inverse(Protocol):
    """inv(A) at one rho."""

    def solve(self, right: Array, transpose: bool = False) -> Array: ...


def factorize(matrix: sp.csc_array, ordering: str = "MMD_AT_PLUS_A") -> Any:
    """SuperLU without pivoting, which is stable here: A is an H-matrix for every admissible rho."""
    options = {"SymmetricMode": True}
    return splu(matrix, ordering, diag_pivot_thresh=0.0, panel_size=1, relax=1, options=options)


class Pencil:
    """I - rho W for many rho, with the fill-reducing order found once."""

    def __init__(self, matrix: sp.csr_array) -> None:
        identity = sp.eye_array(matrix.shape[0], format="csr")
        self.position = factorize((identity - 0.5 * matrix).tocsc()).perm_c.copy()
        self.order = np.argsort(self.position)
        self.pattern = (identity + restrict(matrix, self.order)).tocsc()
        columns = np.repeat(np.arange(matrix.shape[0]), np.diff(self.pattern.indptr))
        self.diagonal = self.pattern.indices == columns


class SparseInverse:
    """A sparse LU factorisation."""

    def __init__(self, pencil: Pencil, rho: float) -> None:
        pattern = pencil.pattern
        data = np.where(pencil.diagonal, 1.0, -rho * pattern.data)
        self.pencil = pencil
        self.lu = factorize(sp.csc_array((data, pattern.indices, pattern.indptr), pattern.shape), "NATURAL")

    def solve(self, right: Array, transpose: bool = False) -> Array:
        return self.lu.solve(right[self.pencil.order], "T" if transpose else "N")[self.pencil.position]

    def logdet(self) -> float:
        return float(np.log(np.abs(self.lu.U.diagonal())).sum())


class DenseInverse:
    """A dense LU factorisation, for small weights with few zeros."""

    def __init__(self, matrix: sp.csr_array, rho: float) -> None:
        self.lu = la.lu_factor(np.eye(matrix.shape[0]) - rho * matrix.toarray())

    def solve(self, right: Array, transpose: bool = False) -> Array:
        return la.lu_solve(self.lu, right, trans=int(transpose))


class IterativeInverse:
    """Krylov iterations, for graphs too large or too tangled to factorise."""

    def __init__(self, matrix: sp.csr_array, rho: float) -> None:
        self.system = sp.eye_array(matrix.shape[0], format="csr") - rho * matrix

    def solve(self, right: Array, transpose: bool = False) -> Array:
        if right.ndim == 2:
            return np.column_stack([self.solve(column, transpose) for column in right.T])
        system = self.system.T if transpose else self.system
        for method in (bicgstab, gmres):
            solution, failed = method(system, right, rtol=1e-11, maxiter=3000)
            if not failed:
                return solution
        raise ValueError("Solving with I - rho W by iteration did not converge. Pass method='lu'.")

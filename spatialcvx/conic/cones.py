"""The cones of CVXPY's standard form: how each is declared, rescaled, and touched by a point."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import clarabel
import cvxpy as cp
import numpy as np

from ..arrays import Array


@dataclass(frozen=True)
class Contact:
    """Where a point s touches a cone. A move d stays in touch if ``gaps + normals @ d == 0``, to first order.

    The multipliers of the normals lie in the dual of ``cone``, if that is known. ``hessian`` turns them into the
    Hessian of the Lagrangian in s.
    """

    normals: Array
    gaps: Array
    cone: Cone | None
    hessian: Callable[[Array], Array] | None = None


@dataclass(frozen=True)
class Cone(ABC):
    """A convex cone of vectors with ``size`` entries."""

    size: int

    @abstractmethod
    def to_cvxpy(self, s: cp.Expression) -> cp.Constraint:
        """The constraint that s lies in the cone."""

    @abstractmethod
    def to_clarabel(self) -> Any: ...

    @abstractmethod
    def inward(self) -> Array:
        """A direction into the cone's interior."""

    @abstractmethod
    def contact(self, s: Array, tol: Any) -> Contact | None:
        """The smooth part of the boundary that is within ``tol`` of s, if any."""

    @abstractmethod
    def scalings(self) -> Array:
        """A basis, as columns, of the logs of the factors by which the entries may be rescaled."""

    def dual_size(self, duals: Array) -> Any:
        """The size of a solver's multipliers, for the cone as a whole or for each row that can touch alone."""
        return np.linalg.norm(duals)

    def dual_breach(self, multipliers: Array) -> float:
        """How far multipliers lie outside the dual cone; infinite where that is not worked out."""
        return math.inf

    def rescaled(self, rows: Array, logs: Array) -> Array:
        """Rows that lie in the cone exactly when ``rows`` do, with sizes changed by these factors."""
        return np.exp(logs)[:, None] * rows

    def unmixed(self, rows: Array) -> Array:
        """The rows in the coordinates that ``scalings`` speaks of."""
        return rows

    def _holding(self, s: Array, entries: Any, cone: Cone | None) -> Contact:
        """The contact that keeps some entries at zero."""
        return Contact(np.eye(self.size)[entries], s[entries], cone)


class Zero(Cone):
    """s == 0."""

    def to_cvxpy(self, s: cp.Expression) -> cp.Constraint:
        return s == 0

    def to_clarabel(self) -> Any:
        return clarabel.ZeroConeT(self.size)

    def inward(self) -> Array:
        return np.zeros(self.size)

    def contact(self, s: Array, tol: Any) -> Contact:
        return self._holding(s, slice(None), self)

    def dual_breach(self, multipliers: Array) -> float:
        return 0.0

    def scalings(self) -> Array:
        return np.eye(self.size)


class Nonnegative(Cone):
    """s >= 0."""

    def to_cvxpy(self, s: cp.Expression) -> cp.Constraint:
        return s >= 0

    def to_clarabel(self) -> Any:
        return clarabel.NonnegativeConeT(self.size)

    def inward(self) -> Array:
        return np.ones(self.size)

    def contact(self, s: Array, tol: Any) -> Contact | None:
        tight = np.flatnonzero(s <= tol)
        return self._holding(s, tight, Nonnegative(len(tight))) if tight.size else None

    def dual_breach(self, multipliers: Array) -> float:
        return float(-multipliers.min())

    def dual_size(self, duals: Array) -> Any:
        return duals

    def scalings(self) -> Array:
        return np.eye(self.size)


class SecondOrder(Cone):
    """s[0] >= ||s[1:]||."""

    def to_cvxpy(self, s: cp.Expression) -> cp.Constraint:
        return cp.SOC(s[0], s[1:])

    def to_clarabel(self) -> Any:
        return clarabel.SecondOrderConeT(self.size)

    def inward(self) -> Array:
        return np.eye(1, self.size)[0]

    def contact(self, s: Array, tol: Any) -> Contact | None:
        length = float(np.linalg.norm(s[1:]))
        if s[0] - length > tol:
            return None
        if length <= tol:
            return self._holding(s, slice(None), self)
        direction = s[1:] / length
        curvature = np.zeros((self.size, self.size))
        curvature[1:, 1:] = (np.eye(self.size - 1) - np.outer(direction, direction)) / length
        return _smooth(s[0] - length, np.append(1, -direction), curvature)

    def dual_breach(self, multipliers: Array) -> float:
        return float(np.linalg.norm(multipliers[1:]) - multipliers[0])

    def scalings(self) -> Array:
        return np.ones((self.size, 1))


class Rotated(SecondOrder):
    """The same cone, read as u v >= ||s[2:]||² with u and v the sum and the difference of s[0] and s[1].

    CVXPY writes ||w||² <= t as 1 + t >= ||(1 - t, 2 w)||, which loses a small t unless u and v are scaled apart.
    """

    def scalings(self) -> Array:
        return np.vstack([np.eye(2), np.full((self.size - 2, 2), 0.5)])

    def unmixed(self, rows: Array) -> Array:
        return np.vstack([rows[0] + rows[1], rows[0] - rows[1], rows[2:]])

    def rescaled(self, rows: Array, logs: Array) -> Array:
        scaled = np.exp(logs)[:, None] * self.unmixed(rows)
        scaled[:2] /= 2
        return self.unmixed(scaled)


class Exponential(Cone):
    """y exp(x / y) <= z for s = (x, y, z)."""

    def to_cvxpy(self, s: cp.Expression) -> cp.Constraint:
        return cp.ExpCone(s[0], s[1], s[2])

    def to_clarabel(self) -> Any:
        return clarabel.ExponentialConeT()

    def inward(self) -> Array:
        return np.array([-1.0, 1.0, 1.0])

    def contact(self, s: Array, tol: Any) -> Contact | None:
        x, y, z = s
        if min(y, z) <= tol:  # the cone's flat edge
            return self._holding(s, np.flatnonzero(np.abs(s) <= tol), None)
        ratio = math.log(z / y)
        gradient, turn = np.array([-1, ratio - 1, y / z]), np.array([0, 1, -y / z])
        contact = _smooth(y * ratio - x, gradient, np.outer(turn, turn) / y)
        return contact if contact.gaps[0] <= tol else None

    def scalings(self) -> Array:
        return np.array([[1.0, 0], [1, 0], [0, 1]])

    def rescaled(self, rows: Array, logs: Array) -> Array:
        scaled = super().rescaled(rows, logs)
        scaled[0] += (logs[2] - logs[1]) * scaled[1]  # a factor on z is a shift in the exponent
        return scaled


@dataclass(frozen=True)
class Power(Cone):
    """prod(s[:-1] ** powers) >= |s[-1]|."""

    powers: tuple[float, ...]

    def to_cvxpy(self, s: cp.Expression) -> cp.Constraint:
        if self.size == 3:
            return cp.PowCone3D(s[0], s[1], s[2], self.powers[0])
        return cp.PowConeND(s[:-1], s[-1], np.array(self.powers))

    def to_clarabel(self) -> Any:
        return clarabel.PowerConeT(self.powers[0]) if self.size == 3 else clarabel.GenPowerConeT(self.powers, 1)

    def inward(self) -> Array:
        return np.append(np.ones(self.size - 1), 0)

    def contact(self, s: Array, tol: Any) -> Contact | None:
        bases, powers = s[:-1], np.array(self.powers)
        if bases.min() <= tol:  # an edge, along which the boundary is upright
            edge = np.flatnonzero(bases <= tol)
            return self._holding(s, edge, Nonnegative(1)) if len(edge) == 1 else self._holding(s, [*edge, -1], None)
        mean, rates = np.prod(bases**powers), powers / bases
        curvature = np.zeros((self.size, self.size))
        curvature[:-1, :-1] = mean * (np.diag(rates / bases) - np.outer(rates, rates))
        contact = _smooth(mean - abs(s[-1]), np.append(mean * rates, -np.sign(s[-1])), curvature)
        return contact if contact.gaps[0] <= tol else None

    def scalings(self) -> Array:
        return np.vstack([np.eye(self.size - 1), self.powers])


class Semidefinite(Cone):
    """s is a positive semidefinite matrix's lower triangle, by rows, with the off-diagonal times sqrt(2)."""

    @property
    def order(self) -> int:
        return math.isqrt(2 * self.size)

    def _basis(self) -> Array:
        """The symmetric matrix that each entry of s multiplies."""
        row, column = np.tril_indices(self.order)
        basis = np.zeros((self.size, self.order, self.order))
        entries = np.arange(self.size)
        basis[entries, row, column] = basis[entries, column, row] = np.where(row == column, 1, math.sqrt(0.5))
        return basis

    def to_cvxpy(self, s: cp.Expression) -> cp.Constraint:
        flat = self._basis().reshape(self.size, -1).T @ s
        return cp.PSD(cp.reshape(flat, (self.order, self.order), order="C"))

    def to_clarabel(self) -> Any:
        return clarabel.PSDTriangleConeT(self.order)

    def inward(self) -> Array:
        return np.trace(self._basis(), axis1=1, axis2=2)

    def contact(self, s: Array, tol: Any) -> Contact | None:
        basis = self._basis()
        values, vectors = np.linalg.eigh(np.tensordot(s, basis, 1))
        null, rest = vectors[:, values <= tol], vectors[:, values > tol]
        count = null.shape[1]
        if count == 0:
            return None
        dual = Semidefinite(count * (count + 1) // 2)
        normals = np.einsum("kab,sab->ks", dual._basis(), null.T @ basis @ null)
        across = null.T @ basis @ rest / np.sqrt(values[values > tol])

        def hessian(multipliers: Array) -> Array:
            return 2 * np.einsum("sac,tac->st", across, np.tensordot(multipliers, dual._basis(), 1) @ across)

        return Contact(normals, normals @ s, dual if count > 1 else Nonnegative(1), hessian)

    def dual_breach(self, multipliers: Array) -> float:
        return float(-np.linalg.eigvalsh(np.tensordot(multipliers, self._basis(), 1))[0])

    def scalings(self) -> Array:
        row, column = np.tril_indices(self.order)
        return (np.eye(self.order)[row] + np.eye(self.order)[column]) / 2


def _smooth(value: float, gradient: Array, curvature: Array) -> Contact:
    """The contact with the boundary of ``concave function >= 0``. ``curvature`` is minus its Hessian."""
    length = np.linalg.norm(gradient)

    def hessian(multipliers: Array) -> Array:
        return max(multipliers[0], 0.0) * curvature / length

    return Contact(gradient[None] / length, np.array([value / length]), Nonnegative(1), hessian)

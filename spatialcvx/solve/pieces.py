"""The convex pieces that a step is the sum of. Each declares itself in CVXPY.

``Quadratic``, ``WeightedL1``, ``GroupNorms`` and ``Rows`` are plain arrays, which the active set can finish.
``Atoms`` holds anything else, and needs CVXPY unless it is piecewise linear or its face is certified. At a solution
the pieces also say what holds x in place, from which follow the degrees of freedom, the covariance and the rules'
multipliers.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol, Self

import cvxpy as cp
import numpy as np

from ..arrays import Array, row_space
from .tolerances import TIGHT

Declaration = tuple[Any, list[cp.Constraint]]
"""A cost and constraints."""


class Kinks(NamedTuple):
    """A piece's subgradients are its slope plus any sum of these rows, each times a number in [low, high].

    With ``ties``, a matrix and a vector, those numbers times the matrix must also equal the vector.
    """

    directions: Array
    low: Array
    high: Array
    ties: tuple[Array, Array] | None = None


class Piece(ABC):
    """A convex function of x, which may be infinite outside some constraints."""

    @abstractmethod
    def value(self, x: Array) -> float:
        """The cost at x, whether or not x keeps the constraints."""

    @abstractmethod
    def slope(self, x: Array) -> Array:
        """The gradient of the parts that have no kink at x."""

    @abstractmethod
    def on(self, columns: Array, x: Array) -> Self:
        """The piece as a function of some entries, with the others held as in x; up to a constant."""

    @abstractmethod
    def parameters(self) -> dict[str, Array]:
        """The numbers that change from one step to the next. Those called "weights" are never negative."""

    @abstractmethod
    def to_cvxpy(self, x: cp.Expression, parameters: dict[str, Any]) -> Declaration:
        """The piece in CVXPY, given its ``parameters`` as Parameters or as plain arrays."""

    def structure(self) -> Hashable:
        """All else that ``to_cvxpy`` reads. Pieces of the same structure share a compiled problem."""
        return None

    def kinks(self, x: Array) -> Kinks:
        return Kinks(np.zeros((0, len(x))), np.zeros(0), np.zeros(0))

    def zeros(self, x: Array) -> Array:
        """The entries that the piece holds at zero."""
        return np.zeros(0, int)

    def binding(self, x: Array) -> Array:
        """Rows along which the piece does not let x move."""
        return np.zeros((0, len(x)))

    def ridge(self, x: Array) -> Quadratic | None:
        """Any curvature of its cost at x that shrinks a fit as a ridge does, and that no ``Quadratic`` states."""
        return None

    def resisted(self, x: Array) -> Array:
        """Rows R such that a move d from x, with R d >= 0, breaks none of its rules and adds nothing to its cost."""
        return np.zeros((0, len(x)))

    def lost_df(self, x: Array, freedom: Array, curvature: float) -> float:
        """The df that its shrinkage takes from free entries, against a loss of this ``curvature``.

        ``freedom`` is what the rules leave each entry, from 0 to 1.
        """
        return 0.0


class HessianRows(NamedTuple):
    """The rows ``entries`` of a symmetric matrix, zero elsewhere, that Newton's method would add to a Hessian."""

    entries: Array
    rows: Array


@dataclass(eq=False)
class Quadratic(Piece):
    """gradient @ d + d @ hessian @ d / 2, with d = x - centre.

    ``curvature(columns, damping)`` gives a block of the Hessian, so a wide problem never forms all of it. A
    model that is only an approximation gains a diagonal with ``damping``. A ``second_order`` term need not be convex,
    so a step uses it only where the sum stays so. A regularizer's quadratic ``costs_df``, by a trace.
    """

    centre: Array
    gradient: Array
    curvature: Callable[[Array, float], Array]
    second_order: HessianRows | None = None
    costs_df: bool = True

    @classmethod
    def dense(cls, centre: Array, gradient: Array, hessian: Array) -> Self:
        made = cls(centre, gradient, partial(_block, hessian))
        made.hessian = hessian
        return made

    @classmethod
    def diagonal(cls, centre: Array, gradient: Array, curvatures: Array) -> Self:
        return cls(centre, gradient, lambda columns, damping: np.diag(curvatures[columns]))

    @cached_property
    def hessian(self) -> Array:
        return self.curvature(np.arange(len(self.centre)), 0.0)

    def value(self, x: Array) -> float:
        return float((self.gradient + self.slope(x)) @ (x - self.centre) / 2)

    def slope(self, x: Array) -> Array:
        if x is self.centre:
            return self.gradient
        return self.gradient + self.hessian @ (x - self.centre)

    def resisted(self, x: Array) -> Array:
        held = row_space(self.hessian)[0].T
        return np.vstack([held, -held])

    def on(self, columns: Array, x: Array) -> Self:
        return self.dense(x[columns], self.slope(x)[columns], self.curvature(columns, 0.0))

    def parameters(self) -> dict[str, Array]:
        # A sum of squares, as ECOS does not take a quadratic form whose matrix is a Parameter.
        try:
            root = np.linalg.cholesky(self.hessian).T
        except np.linalg.LinAlgError:
            values, vectors = np.linalg.eigh(self.hessian)
            root = (vectors * np.sqrt(np.maximum(values, 0))).T
        return {"root": root, "target": root @ self.centre, "gradient": self.gradient}

    def to_cvxpy(self, x: cp.Expression, parameters: dict[str, Any]) -> Declaration:
        return cp.sum_squares(parameters["root"] @ x - parameters["target"]) / 2 + parameters["gradient"] @ x, []


def _block(hessian: Array, columns: Array, damping: float) -> Array:
    return hessian.take(columns, 0).take(columns, 1)


@dataclass(eq=False)
class WeightedL1(Piece):
    """weights @ |x|. A ``penalized`` entry that has a weight counts as dropped when it is zero."""

    weights: Array
    penalized: Array

    def __add__(self, other: WeightedL1) -> WeightedL1:
        return WeightedL1(self.weights + other.weights, self.penalized | other.penalized)

    def value(self, x: Array) -> float:
        return float(self.weights @ np.abs(x))

    def slope(self, x: Array) -> Array:
        return self.weights * np.sign(x)

    def on(self, columns: Array, x: Array) -> WeightedL1:
        return WeightedL1(self.weights[columns], self.penalized[columns])

    def parameters(self) -> dict[str, Array]:
        return {"weights": self.weights}

    def to_cvxpy(self, x: cp.Expression, parameters: dict[str, Any]) -> Declaration:
        return parameters["weights"] @ cp.abs(x), []

    def zeros(self, x: Array) -> Array:
        return np.flatnonzero(self.penalized & (self.weights > 0) & (x == 0))

    def kinks(self, x: Array) -> Kinks:
        entries = self.zeros(x)
        return Kinks(unit_rows(entries, len(x)), -self.weights[entries], self.weights[entries])


def unit_rows(entries: Array, size: int) -> Array:
    """Those rows of the identity matrix."""
    return 1.0 * (entries[:, None] == np.arange(size))


class Curve(Protocol):
    """Rules that are linear but for one ``entry`` of x."""

    @property
    def entry(self) -> int | None: ...

    def again(self, x: Array, slopes: Array) -> tuple[Rows, HessianRows]:
        """The tangents at x, and the rules' second-order term under the multipliers ``slopes`` of the last tangents."""


@dataclass(eq=False)
class Rows(Piece):
    """Costs on v = matrix @ x - bound, with slope ``low`` where v < 0 and ``high`` where v > 0.

    One form holds every linear rule: v >= 0 has slopes (-inf, 0), v == 0 has (-inf, inf), and a soft rule
    has its weight in place of infinity. An absolute residual or difference is a row too. Rows should have
    about unit length. ``turning`` says that the matrix changes from step to step, as a tangent does;
    ``curve`` is what the rows are tangents of, if a step should follow it.
    """

    matrix: Array
    bound: Array
    low: Array
    high: Array
    turning: bool = False
    curve: Curve | None = None

    def __post_init__(self) -> None:
        self.hard = np.isinf(self.low)
        self.equality = np.isinf(self.high)

    @classmethod
    def none(cls, size: int) -> Rows:
        return cls(np.zeros((0, size)), np.zeros(0), np.zeros(0), np.zeros(0))

    def __len__(self) -> int:
        return len(self.bound)

    def __add__(self, other: Rows) -> Rows:
        return Rows(
            np.concatenate([self.matrix, other.matrix]),
            np.concatenate([self.bound, other.bound]),
            np.concatenate([self.low, other.low]),
            np.concatenate([self.high, other.high]),
            self.turning or other.turning,
        )

    def take(self, chosen: Array) -> Rows:
        return Rows(self.matrix[chosen], self.bound[chosen], self.low[chosen], self.high[chosen], self.turning)

    def values(self, x: Array) -> Array:
        return self.matrix @ x - self.bound

    def value(self, x: Array) -> float:
        if self.hard.all():
            return 0.0
        soft = ~self.hard
        v = self.values(x)[soft]
        return float(np.maximum(self.low[soft] * v, self.high[soft] * v).sum())

    def violation(self, x: Array) -> float:
        """How far the worst hard row is broken, relative to the size of x."""
        v = self.values(x)
        worst = np.where(self.equality, np.abs(v), -v).max(where=self.hard, initial=0.0)
        if worst == 0:
            return 0.0
        return float(worst / max(1.0, np.abs(x).max(initial=0.0)))

    def tight(self, x: Array) -> Array:
        return np.abs(self.values(x)) <= TIGHT

    def slope(self, x: Array) -> Array:
        slopes = np.where(self.values(x) > 0, self.high, self.low)
        return np.where(self.hard | self.tight(x), 0.0, slopes) @ self.matrix

    def binding(self, x: Array) -> Array:
        return self.matrix[self.tight(x) & (self.low < self.high)]  # a row without a kink does not bind

    def kinks(self, x: Array) -> Kinks:
        tight = self.take(self.tight(x))
        return Kinks(tight.matrix, tight.low, tight.high)

    def resisted(self, x: Array) -> Array:
        active = self.take((self.values(x) <= TIGHT) | (self.high > 0))
        return np.vstack([active.matrix[active.low < 0], -active.matrix[active.high > 0]])

    def on(self, columns: Array, x: Array) -> Rows:
        if len(columns) == len(x):
            return self
        rest = x.copy()
        rest[columns] = 0
        return Rows(self.matrix[:, columns], self.bound - self.matrix @ rest, self.low, self.high, self.turning)

    @cached_property
    def _live(self) -> Rows:
        """Without the rows on held entries alone: their rounding could make a solver call the step infeasible."""
        return self.take(np.count_nonzero(self.matrix, axis=1) > 0)

    def structure(self) -> Hashable:
        rows = self._live
        return rows.hard.tobytes(), rows.equality.tobytes(), self.turning or rows.matrix.tobytes()

    def parameters(self) -> dict[str, Array]:
        rows, soft = self._live, ~self._live.hard
        found = {"bound": rows.bound, "weights": np.stack([-rows.low[soft], rows.high[soft]])}
        if self.turning:
            found["matrix"] = rows.matrix
        return {name: values for name, values in found.items() if values.size}

    def to_cvxpy(self, x: cp.Expression, parameters: dict[str, Any]) -> Declaration:
        rows = self._live
        cost: Any = 0.0
        constraints = []

        def values(chosen: Array) -> cp.Expression:
            at = np.flatnonzero(chosen)
            return parameters.get("matrix", rows.matrix)[at] @ x - parameters["bound"][at]

        if rows.equality.any():
            constraints.append(values(rows.equality) == 0)
        if (rows.hard & ~rows.equality).any():
            constraints.append(values(rows.hard & ~rows.equality) >= 0)
        if not rows.hard.all():
            # A variable of its own, as DPP allows no product of two expressions that both hold Parameters.
            v = cp.Variable(int(np.sum(~rows.hard)))
            constraints.append(v == values(~rows.hard))
            cost = parameters["weights"][0] @ cp.neg(v) + parameters["weights"][1] @ cp.pos(v)
        return cost, constraints


class Atoms(Piece):
    """A piece that is written in CVXPY's own atoms."""

    def as_rows(self) -> Rows | None:
        """The piece as rows, if it is piecewise linear: the active set can then finish it after all."""
        return None

    def broken(self, x: Array) -> Rows:
        """The tangents, of unit length, of the piece's hard constraints that x breaks."""
        return Rows.none(len(x))

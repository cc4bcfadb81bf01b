"""The rules in the coordinates of x."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..arrays import Array
from ..rules.convex import CVXPY_LOCK, ConvexRule, gap
from ..rules.ruleset import RuleSet
from ..spatial.operator import RHO_LIMIT

TIGHT = 1e-9
"""A row, which has unit length, binds if it is this close to its bound."""


@dataclass(frozen=True)
class Rows:
    """Costs on v = matrix @ x - bound, with slope ``low`` where v < 0 and ``high`` where v > 0.

    One form holds every linear rule: v >= 0 has slopes (-inf, 0), v == 0 has (-inf, inf), and a soft rule
    has its weight in place of infinity. An absolute residual is a row too.
    """

    matrix: Array
    bound: Array
    low: Array
    high: Array

    def __add__(self, other: Rows) -> Rows:
        return Rows(*map(np.concatenate, zip(self.fields, other.fields, strict=True)))

    @property
    def fields(self) -> tuple[Array, ...]:
        return self.matrix, self.bound, self.low, self.high

    @cached_property
    def hard(self) -> Array:
        return np.isinf(self.low)

    @cached_property
    def equality(self) -> Array:
        return np.isinf(self.high)

    def values(self, x: Array) -> Array:
        return self.matrix @ x - self.bound

    def cost(self, x: Array) -> float:
        """The cost of the soft rows."""
        if self.hard.all():
            return 0.0
        soft = ~self.hard
        v = self.values(x)[soft]
        return float(np.maximum(self.low[soft] * v, self.high[soft] * v).sum())

    def violation(self, x: Array) -> float:
        """How far the worst hard row is broken, relative to the size of x."""
        v = self.values(x)
        worst = np.where(self.equality, np.abs(v), -v).max(where=self.hard, initial=0.0)
        return float(worst / max(1.0, np.abs(x).max(initial=0.0)))

    def on(self, columns: Array, x: Array) -> Rows:
        """The rows as functions of some entries, with the others held as in ``x``."""
        if len(columns) == len(x):
            return self
        rest = x.copy()
        rest[columns] = 0
        return Rows(self.matrix[:, columns], self.bound - self.matrix @ rest, self.low, self.high)


@dataclass(frozen=True)
class Scaling:
    """The user's coefficients are matrix @ x + shift, and the user's objective is ``unit`` times ours."""

    matrix: sp.csr_array
    shift: Array
    unit: float

    def __call__(self, x: Any) -> Any:
        return self.matrix @ x + self.shift


class Constraints:
    """Where x may go, and what the soft rules charge.

    The rows follow those of the rule set, each divided by its entry of ``lengths``. Two more rows at the
    end keep rho within ``rho_range``.
    """

    def __init__(self, rules: RuleSet, scaling: Scaling, rho_range: tuple[float, float]) -> None:
        self.scaling, self.rho_range = scaling, rho_range
        self.convex: dict[int, ConvexRule] = rules.convex
        matrix = rules.matrix @ scaling.matrix
        self.lengths = np.linalg.norm(matrix, axis=1)
        self.lengths[self.lengths == 0] = 1
        cost = rules.weight * self.lengths / scaling.unit
        bound = (rules.bound - rules.matrix @ scaling.shift) / self.lengths
        ends = np.zeros((2, matrix.shape[1]))
        ends[:, -1] = 1, -1
        self.rows = Rows(matrix / self.lengths[:, None], bound, -cost, np.where(rules.equality, cost, 0.0))
        self.rows += Rows(ends, ends[:, -1] * rho_range, np.full(2, -np.inf), np.zeros(2))
        self.involved: Array = np.logical_or(self.rows.matrix.any(axis=0), bool(self.convex))

    def keeping(self, rows: Array, convex: Sequence[int]) -> Constraints:
        """The region of some of the linear rows and convex rules."""
        part, chosen = copy.copy(self), np.append(rows, [True, True])
        part.rows = Rows(*(values[chosen] for values in self.rows.fields))
        part.lengths, part.convex = self.lengths[rows], {number: self.convex[number] for number in convex}
        part.involved = np.logical_or(part.rows.matrix.any(axis=0), bool(convex))
        if not part.rows.matrix[:-2, -1].any():
            part.rho_range = -RHO_LIMIT, RHO_LIMIT
            part.rows.bound[-2:] = -RHO_LIMIT
        return part

    def near(self, rho: float) -> Rows:
        """The rows, with rho kept near its present value, where a parabola describes its profile."""
        rows, centre = self.rows, math.atanh(rho)
        bound = rows.bound.copy()
        bound[-2] = max(bound[-2], math.tanh(centre - 0.5))
        bound[-1] = max(bound[-1], -math.tanh(centre + 0.5))
        return Rows(rows.matrix, bound, rows.low, rows.high)

    def declare(self, x: cp.Expression) -> tuple[list[cp.Constraint], Any]:
        """The convex rules on an expression for x: the hard constraints, and the cost of the soft ones."""
        constraints, cost = [], 0.0
        for rule in self.convex.values():
            made = rule.constraints(self.scaling(x))
            if rule.weight is None:
                constraints += made
            else:
                cost += rule.weight / self.scaling.unit * sum(cp.sum(cp.pos(gap(item))) for item in made)
        return constraints, cost

    @cached_property
    def _gauge(self) -> tuple[cp.Variable, dict[int, list[cp.Constraint]]]:
        b = cp.Variable(len(self.scaling.shift))
        return b, {number: rule.constraints(b) for number, rule in self.convex.items()}

    def excess(self, x: Array, number: int) -> tuple[Array, Array]:
        """Each entry of a convex rule's left side less its right, and whether that entry is an equality."""
        with CVXPY_LOCK, np.errstate(all="ignore"):
            b, constraints = self._gauge
            b.value = self.scaling(x)
            values = [c.violation() if gap(c) is None else c.expr.value for c in constraints[number]]
        equal = [isinstance(c, cp.constraints.Equality) for c in constraints[number]]
        flat = np.concatenate([np.ravel(value) for value in values])
        return np.nan_to_num(flat, nan=np.inf), np.repeat(equal, [np.size(value) for value in values])

    def linearized(self, x: Array, number: int) -> Rows:
        """A convex rule's tangent rows at x, in the user's units."""
        excess, equal = self.excess(x, number)
        moves = 1e-6 * np.eye(len(x))
        with np.errstate(invalid="ignore"):
            slopes = [(self.excess(x - move, number)[0] - self.excess(x + move, number)[0]) for move in moves]
        matrix = np.nan_to_num(np.column_stack(slopes) / 2e-6, posinf=0.0, neginf=0.0)
        weight = self.convex[number].weight
        cost = np.full(len(excess), np.inf if weight is None else weight / self.scaling.unit)
        return Rows(matrix, matrix @ x + excess, -cost, np.where(equal, cost, 0.0))

    def _broken(self, x: Array, number: int) -> Array:
        excess, equal = self.excess(x, number)
        return np.where(equal, np.abs(excess), np.maximum(excess, 0))

    def convex_cost(self, x: Array) -> float:
        costs = (r.weight * self._broken(x, k).sum() for k, r in self.convex.items() if r.weight is not None)
        return float(sum(costs)) / self.scaling.unit

    def broken_convex(self, x: Array) -> list[int]:
        """The hard convex rules that x breaks by more than rounding."""
        hard = [number for number, rule in self.convex.items() if rule.weight is None]
        slack = 2e-9 + 1e-14 * np.abs(self.scaling(x)).max() if hard else 0.0
        return [number for number in hard if self._broken(x, number).max() > slack]

    def contains(self, x: Array) -> bool:
        return self.rows.violation(x) <= 1e-11 and not self.broken_convex(x)

    def binding(self, x: Array) -> Array:
        """The rows, and the tangents of convex rules, that hold x in place."""
        found = [self.rows.matrix[np.abs(self.rows.values(x)) <= TIGHT]]
        for number in self.convex:
            tangents = self.linearized(x, number)
            found.append(tangents.matrix[touches(tangents, x)])
        return np.concatenate(found)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_gauge"}


def touches(tangents: Rows, x: Array) -> Array:
    """Which tangents of a convex rule bind, to the precision of an interior-point solver."""
    return np.abs(tangents.values(x)) <= 1e-6 * np.linalg.norm(tangents.matrix, axis=1)

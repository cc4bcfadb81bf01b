"""Rules given as functions, in the coordinates of x."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..arrays import TINY, Array
from ..rules.convex import CVXPY_LOCK, ConvexRule, gap
from .layout import Scaling
from .pieces import Atoms, Declaration, Rows

DIFFERENCE_STEP = 1e-6
TOUCHING = 1e-6
"""A tangent binds if it is this close to its bound: the precision of an interior-point solver."""

BROKEN = 2e-9
ROUNDING = 1e-14


class FunctionRules:
    """The rules by their number in the rule set."""

    def __init__(self, rules: dict[int, ConvexRule], scaling: Scaling) -> None:
        self.rules = rules
        self.scaling = scaling

    def __len__(self) -> int:
        return len(self.rules)

    def keeping(self, numbers: Sequence[int]) -> FunctionRules:
        return FunctionRules({number: self.rules[number] for number in numbers}, self.scaling)

    def piece(self, x: Array) -> FunctionAtoms:
        return FunctionAtoms(self, x, np.arange(len(x)))

    def declare(self, x: cp.Expression) -> Declaration:
        """The cost of the soft rules, and the hard ones, on an expression for x."""
        constraints, cost = [], 0.0
        for rule in self.rules.values():
            made = rule.constraints(self.scaling(x))
            if rule.weight is None:
                constraints += made
            else:
                cost += rule.weight / self.scaling.unit * sum(cp.sum(cp.pos(gap(item))) for item in made)
        return cost, constraints

    @cached_property
    def _gauge(self) -> tuple[cp.Variable, dict[int, list[cp.Constraint]]]:
        b = cp.Variable(len(self.scaling.shift))
        return b, {number: rule.constraints(b) for number, rule in self.rules.items()}

    def _excess(self, x: Array, number: int) -> tuple[Array, Array]:
        """Each entry of a rule's left side less its right, and whether that entry is an equality."""
        with CVXPY_LOCK, np.errstate(all="ignore"):
            b, constraints = self._gauge
            b.value = self.scaling(x)
            values = [c.violation() if gap(c) is None else c.expr.value for c in constraints[number]]
        equal = [isinstance(c, cp.constraints.Equality) for c in constraints[number]]
        flat = np.concatenate([np.ravel(value) for value in values])
        return np.nan_to_num(flat, nan=np.inf), np.repeat(equal, [np.size(value) for value in values])

    def tangents(self, x: Array, number: int) -> Rows:
        """A rule's tangent rows at x, in the user's units."""
        excess, equal = self._excess(x, number)
        moves = DIFFERENCE_STEP * np.eye(len(x))
        with np.errstate(invalid="ignore"):
            slopes = [(self._excess(x - move, number)[0] - self._excess(x + move, number)[0]) for move in moves]
        matrix = np.nan_to_num(np.column_stack(slopes) / (2 * DIFFERENCE_STEP), posinf=0.0, neginf=0.0)
        weight = self.rules[number].weight
        cost = np.full(len(excess), np.inf if weight is None else weight / self.scaling.unit)
        return Rows(matrix, matrix @ x + excess, -cost, np.where(equal, cost, 0.0))

    def _breach(self, x: Array, number: int) -> Array:
        excess, equal = self._excess(x, number)
        return np.where(equal, np.abs(excess), np.maximum(excess, 0))

    def cost(self, x: Array) -> float:
        costs = (r.weight * self._breach(x, k).sum() for k, r in self.rules.items() if r.weight is not None)
        return float(sum(costs)) / self.scaling.unit

    def broken(self, x: Array) -> list[int]:
        """The hard rules that x breaks by more than rounding."""
        hard = [number for number, rule in self.rules.items() if rule.weight is None]
        if not hard:
            return []
        slack = BROKEN + ROUNDING * np.abs(self.scaling(x)).max()
        return [number for number in hard if self._breach(x, number).max() > slack]

    def binding(self, x: Array) -> Array:
        found = [np.zeros((0, len(x)))]
        for number in self.rules:
            tangents = self.tangents(x, number)
            found.append(tangents.matrix[touches(tangents, x)])
        return np.concatenate(found)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_gauge"}


def touches(tangents: Rows, x: Array) -> Array:
    """Which tangents of a rule bind."""
    return np.abs(tangents.values(x)) <= TOUCHING * np.linalg.norm(tangents.matrix, axis=1)


@dataclass(eq=False)
class FunctionAtoms(Atoms):
    """The rules as a function of the entries ``columns``, with the others as in ``origin``."""

    functions: FunctionRules
    origin: Array
    columns: Array

    def _embed(self, x: Array) -> Array:
        full = self.origin.copy()
        full[self.columns] = x
        return full

    def value(self, x: Array) -> float:
        return self.functions.cost(self._embed(x))

    def slope(self, x: Array) -> Array:
        full, slope = self._embed(x), np.zeros(len(self.origin))
        for number, rule in self.functions.rules.items():
            if rule.weight is not None:
                tangents = self.functions.tangents(full, number)
                slope += tangents.take(~touches(tangents, full)).slope(full)
        return slope[self.columns]

    def on(self, columns: Array, x: Array) -> FunctionAtoms:
        return FunctionAtoms(self.functions, self._embed(x), self.columns[columns])

    def structure(self) -> Hashable:
        return self.functions, self.columns.tobytes()

    def parameters(self) -> dict[str, Array]:
        return {"rest": self._embed(np.zeros(len(self.columns)))}

    def to_cvxpy(self, x: cp.Expression, parameters: dict[str, Any]) -> Declaration:
        spread = sp.eye_array(len(self.origin), format="csc")[:, self.columns]
        return self.functions.declare(spread @ x + parameters["rest"])

    def binding(self, x: Array) -> Array:
        return self.functions.binding(self._embed(x))[:, self.columns]

    def broken(self, x: Array) -> Rows:
        full = self._embed(x)
        found = Rows.none(len(full))
        for number in self.functions.broken(full):
            rows = self.functions.tangents(full, number)
            rows = rows.take(rows.equality | (rows.values(full) < 0))
            lengths = np.maximum(np.linalg.norm(rows.matrix, axis=1), TINY)
            found += Rows(rows.matrix / lengths[:, None], rows.bound / lengths, rows.low, rows.high)
        return found.on(self.columns, full)

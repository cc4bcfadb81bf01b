"""The rules in the coordinates of x, and the range of theta."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..conic.balance import solution_sizes
from ..conic.function import ConicFunction
from ..operator.operator import RHO_LIMIT
from ..process.layout import Layout, Scaling
from ..rules.functions import ConicRule
from ..rules.ruleset import RuleSet
from ..solve.faces import ConicPiece
from ..solve.pieces import FEASIBLE, Piece, Rows, unit_rows
from .term import ObjectiveTerm, Point

TRUST_RADIUS = 0.5
"""How far atanh(theta) may move in one step: about as far as a parabola describes its profile."""


@dataclass(frozen=True)
class FunctionRule:
    """The function is 0 or infinite for a hard rule, and the cost of the breach for a soft one."""

    rule: ConicRule
    scaling: Scaling

    @property
    def is_hard(self) -> bool:
        return self.rule.weight is None

    @cached_property
    def function(self) -> ConicFunction:
        form = self.rule.form.after(self.scaling.matrix, self.scaling.shift)
        if self.rule.weight is None:
            return ConicFunction(form, solution_sizes(form))
        return ConicFunction(form.softened(self.rule.weight / self.scaling.unit), np.ones(len(form.x_cost)))

    def slack(self, x: Array) -> Array:
        """The room in each comparison, in the rule's own units. With variables of its own, the rule has one."""
        form = self.rule.form.after(self.scaling.matrix, self.scaling.shift)
        room = ConicFunction(form, self.function.sizes).room(x, together=self.rule.has_variables)
        if self.rule.has_variables:
            return room
        return np.where(form.equalities, -np.abs(room), room)

    def multipliers(self, x: Array, slopes: Array) -> Array:
        """The multiplier that goes with each slack, from the multiples of the piece's kinks."""
        give = self.function.face(x).touched(self.function.form.give)
        each = -slopes @ give * self.scaling.unit
        each[self.function.form.equalities] *= -1  # an equality's is for raising its right side, which is its give
        return each.sum(keepdims=True) if self.rule.has_variables else each


@dataclass(frozen=True)
class Constraints(ObjectiveTerm):
    """Where x may go, and what the soft rules charge.

    ``rules`` follows the rows of the rule set, each divided by its entry of ``lengths``. ``limits`` has the
    least and the greatest value of each entry of theta. ``functions`` has the other convex rules, by number.
    """

    layout: Layout
    scaling: Scaling
    rules: Rows
    lengths: Array
    functions: dict[int, FunctionRule]
    limits: Array

    @classmethod
    def of(cls, rules: RuleSet, layout: Layout, scaling: Scaling, limits: Array) -> Constraints:
        matrix = rules.matrix @ scaling.matrix
        lengths = np.linalg.norm(matrix, axis=1)
        lengths[lengths == 0] = 1
        bound = (rules.bound - rules.matrix @ scaling.shift) / lengths
        cost = rules.weight * lengths / scaling.unit
        rows = Rows(matrix / lengths[:, None], bound, -cost, np.where(rules.equality, cost, 0.0))
        functions = {number: FunctionRule(rule, scaling) for number, rule in rules.convex.items()}
        return cls(layout, scaling, rows, lengths, functions, limits)

    @cached_property
    def rows(self) -> Rows:
        """The linear rules, then theta >= low and -theta >= -high."""
        axes = unit_rows(self.layout.spatial_entries, self.layout.size)
        low, high = self.limits.T
        count = 2 * len(axes)
        ends = Rows(np.vstack([axes, -axes]), np.append(low, -high), np.full(count, -np.inf), np.zeros(count))
        return self.rules + ends

    @cached_property
    def involved(self) -> Array:
        """Which entries of x some rule names."""
        return np.logical_or(self.rows.matrix.any(axis=0), bool(self.functions))

    def keeping(self, rows: Array, functions: Sequence[int]) -> Constraints:
        """The constraints of some of the linear rules, and of some of the rules given as functions."""
        rules = self.rules.take(rows)
        still_ruled = np.count_nonzero(rules.matrix[:, self.layout.spatial], axis=0) > 0
        limits = np.where(still_ruled[:, None], self.limits, [-RHO_LIMIT, RHO_LIMIT])
        kept = {number: self.functions[number] for number in functions}
        return replace(self, rules=rules, lengths=self.lengths[rows], functions=kept, limits=limits)

    def relaxed(self) -> Constraints:
        return self.keeping(self.rules.equality, [])

    def value(self, point: Point, dispersion: float) -> float:
        return self.rules.value(point.x) + sum(piece.value(point.x) for piece in self.conic_pieces(point.x))

    def conic_pieces(self, x: Array) -> list[ConicPiece]:
        return [ConicPiece.at(rule.function, x) for rule in self.functions.values()]

    def convexify(self, point: Point, dispersion: float) -> list[Piece]:
        """The rules are convex already. theta is also kept near its present value."""
        rows, count = self.rows, self.layout.n_spatial
        bound = rows.bound.copy()
        for k, value in enumerate(self.layout.theta(point.x)):
            centre, lower = math.atanh(value), len(self.rules) + k
            bound[lower] = max(bound[lower], math.tanh(centre - TRUST_RADIUS))
            bound[lower + count] = max(bound[lower + count], -math.tanh(centre + TRUST_RADIUS))
        return [Rows(rows.matrix, bound, rows.low, rows.high), *self.conic_pieces(point.x)]

    def contains(self, x: Array) -> bool:
        return self.rows.violation(x) <= FEASIBLE and all(piece.contains(x) for piece in self.conic_pieces(x))

    def binding(self, x: Array) -> Array:
        """The rows, and the tangents of the rules given as functions, that hold x in place."""
        return np.concatenate([piece.binding(x) for piece in (self.rows, *self.conic_pieces(x))])

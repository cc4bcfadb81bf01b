"""The rules in the coordinates of x, and the range of theta."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..rules.ruleset import RuleSet
from ..spatial.operator import RHO_LIMIT
from .conic_piece import ConicPiece
from .function_rules import FunctionRule
from .layout import Layout, Scaling
from .pieces import FEASIBLE, Piece, Rows, unit_rows
from .term import ObjectiveTerm, Point

TRUST_RADIUS = 0.5
"""How far atanh(theta) may move in one step: about as far as a parabola describes its profile."""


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

"""The rules in the coordinates of x. Whatever its kind, a rule is a ``Constraint``.

A constraint is linearised at x by ``convexify``, and reports the owner, the slack and the multiplier of each of its
comparisons. A linear rule is the case whose linearisation is the same everywhere.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ..arrays import Array
from ..conic.balance import solution_sizes
from ..conic.form import ConicForm
from ..conic.function import ConicFunction
from ..process.layout import Layout, Parameter, Scaling
from ..rules.functions import ConicRule
from ..rules.ruleset import RuleSet
from ..solve.faces import ConicPiece
from ..solve.pieces import Piece, Rows, unit_rows
from ..solve.tolerances import FEASIBLE
from .term import ObjectiveTerm, Point

TRUST_RADIUS = 0.5
"""How far atanh(theta) may move in one step: about as far as a parabola describes its profile."""


class Report(NamedTuple):
    """For each comparison: the number of its rule, its text, and its slack and multiplier in the user's units."""

    owner: Array
    words: list[str]
    slack: Array
    multiplier: Array


@dataclass(frozen=True)
class Region:
    """The convex set where some hard ``rows`` hold, and some ``functions`` are finite. A sum is an intersection."""

    rows: Rows
    functions: tuple[ConicFunction, ...] = ()

    def __add__(self, other: Region) -> Region:
        return Region(self.rows + other.rows, self.functions + other.functions)

    def contains(self, x: Array) -> bool:
        return self.rows.violation(x) <= FEASIBLE and all(function.contains(x) for function in self.functions)

    @property
    def is_polyhedral(self) -> bool:
        return not self.functions

    def form(self) -> ConicForm:
        rows = ConicForm.of_rows(self.rows.matrix, self.rows.bound, self.rows.equality)
        return sum((function.form for function in self.functions), rows)


class Constraint(ObjectiveTerm):
    """Some of the user's comparisons. ``convexify`` gives them as one piece, and ``value`` what they charge."""

    @property
    @abstractmethod
    def involved(self) -> Array:
        """Which entries of x they name."""

    @abstractmethod
    def hard_part(self, first: float = math.inf, equalities_only: bool = False) -> Self | None:
        """The hard comparisons of the ``first`` rules; None if there are none."""

    @abstractmethod
    def report(self, point: Point, dispersion: float, multiples: Array) -> Report:
        """``multiples`` are those of the piece's kinks that balance the objective's gradient at the point."""

    def region(self, x: Array, hold_theta: bool) -> Region:
        """Where a hard part holds: by its tangent at x or, with theta held at that of x, exactly."""
        raise NotImplementedError

    def relaxed(self) -> Self | None:
        return self.hard_part(equalities_only=True)

    @property
    def entry(self) -> int | None:
        """The entry of theta, in x, with which its region moves."""
        return None

    def noise(self, x: Array, dispersion: float) -> Array:
        """Its share of a sandwich's meat, as rows like those of the units' scores. Exact knowledge has none."""
        return np.zeros((0, len(x)))


def slack_and_multiplier(rows: Rows, x: Array, multiples: Array, lengths: Array, unit: float) -> tuple[Array, Array]:
    """Those of rows that were divided by their ``lengths``. The user's objective is ``unit`` times ours."""
    tight = rows.tight(x)
    values = np.where(tight, 0.0, rows.values(x))
    slopes = np.where(values > 0, rows.high, rows.low)
    slopes[np.isinf(slopes)] = 0
    slopes[tight] = multiples
    count = len(lengths)
    return np.where(rows.high > 0, -np.abs(values), values)[:count] * lengths, -slopes[:count] * unit / lengths


@dataclass(frozen=True)
class LinearRules(Constraint):
    """C b >= d and E b = f, hard or soft, on the user's parameters b; and the range of theta.

    ``limits``, (len(theta), 2), has the least and the greatest value of each parameter under the hard rules.
    """

    table: RuleSet
    layout: Layout
    scaling: Scaling
    parameters: tuple[Parameter, ...]
    limits: Array

    @cached_property
    def _lengths(self) -> Array:
        lengths = np.linalg.norm(self.table.matrix @ self.scaling.matrix, axis=1)
        return np.where(lengths > 0, lengths, 1.0)

    @cached_property
    def rules(self) -> Rows:
        """The table's rows on x, at unit length."""
        table, scaling, lengths = self.table, self.scaling, self._lengths
        bound = (table.bound - table.matrix @ scaling.shift) / lengths
        cost = table.weight * lengths / scaling.unit
        return Rows(table.matrix @ scaling.matrix / lengths[:, None], bound, -cost, np.where(table.equality, cost, 0.0))

    @cached_property
    def range(self) -> Rows:
        """theta >= low, then -theta >= -high."""
        axes = unit_rows(self.layout.theta_entries, self.layout.size)
        low, high = self.limits.T
        count = 2 * len(axes)
        return Rows(np.vstack([axes, -axes]), np.append(low, -high), np.full(count, -np.inf), np.zeros(count))

    @cached_property
    def rows(self) -> Rows:
        return self.rules + self.range

    @property
    def involved(self) -> Array:
        return np.asarray(self.rows.matrix.any(axis=0))

    def hard_part(self, first: float = math.inf, equalities_only: bool = False) -> Self:
        """It is never None, as theta keeps its range."""
        chosen = self.table.hard_rows(first, equalities_only)
        is_ruled = np.count_nonzero(self.rules.matrix[chosen][:, self.layout.theta_part], axis=0) > 0
        own = np.reshape([parameter.limits for parameter in self.parameters], (-1, 2))
        return replace(self, table=self.table.take(chosen), limits=np.where(is_ruled[:, None], self.limits, own))

    def separable(self) -> Self:
        """Without the rules that join an entry of theta to anything else. The rest can hold at any theta in range."""
        names = self.table.matrix != 0
        joint = names[:, names.shape[1] - self.layout.n_theta :].any(axis=1) & (names.sum(axis=1) > 1)
        return replace(self, table=self.table.take(~joint)) if joint.any() else self

    def value(self, point: Point, dispersion: float) -> float:
        return self.rules.value(point.x)

    def convexify(self, point: Point, dispersion: float) -> list[Piece]:
        """The rules are convex already. theta is also kept within a trust region."""
        rows, count = self.rows, self.layout.n_theta
        bound = rows.bound.copy()
        for k, (parameter, value) in enumerate(zip(self.parameters, self.layout.theta(point.x), strict=True)):
            if parameter.closed:  # it has no singularity to overshoot into
                continue
            (low, high), lower = parameter.around(value, TRUST_RADIUS), len(self.rules) + k
            bound[lower], bound[lower + count] = max(bound[lower], low), max(bound[lower + count], -high)
        return [Rows(rows.matrix, bound, rows.low, rows.high)]

    def contains(self, x: Array) -> bool:
        return self.rows.violation(x) <= FEASIBLE

    def region(self, x: Array, hold_theta: bool) -> Region:
        return Region(self.rules)

    def report(self, point: Point, dispersion: float, multiples: Array) -> Report:
        found = slack_and_multiplier(self.rows, point.x, multiples, self._lengths, self.scaling.unit)
        return Report(self.table.owner, list(map(str, self.table.parts)), *found)


@dataclass(frozen=True)
class FunctionRule(Constraint):
    """A rule given as a convex function: 0 or infinite if it is hard, and the cost of the breach if it is soft."""

    number: int
    rule: ConicRule
    scaling: Scaling

    @cached_property
    def function(self) -> ConicFunction:
        form = self.rule.form.after(self.scaling.matrix, self.scaling.shift)
        if self.rule.weight is None:
            return ConicFunction(form, solution_sizes(form))
        return ConicFunction(form.softened(self.rule.weight / self.scaling.unit), np.ones(len(form.x_cost)))

    @property
    def involved(self) -> Array:
        return np.ones(self.scaling.matrix.shape[1], bool)

    def hard_part(self, first: float = math.inf, equalities_only: bool = False) -> Self | None:
        return self if self.rule.weight is None and self.number < first and not equalities_only else None

    def value(self, point: Point, dispersion: float) -> float:
        return self.function.value(point.x)

    def convexify(self, point: Point, dispersion: float) -> list[Piece]:
        return [ConicPiece.at(self.function, point.x)]

    def contains(self, x: Array) -> bool:
        return self.function.contains(x)

    def region(self, x: Array, hold_theta: bool) -> Region:
        return Region(Rows.none(len(x)), (self.function,))

    def report(self, point: Point, dispersion: float, multiples: Array) -> Report:
        """A rule with variables of its own counts as one comparison."""
        form, together = self.rule.form.after(self.scaling.matrix, self.scaling.shift), self.rule.has_variables
        slack = ConicFunction(form, self.function.sizes).slack(point.x, together)
        pulls = -multiples @ self.function.face(point.x).touched(self.function.form.give) * self.scaling.unit
        pulls[self.function.form.equalities] *= -1  # an equality's multiplier is for raising its right side
        if together:
            pulls = pulls.sum(keepdims=True)
        else:
            slack = np.where(form.equalities, -np.abs(slack), slack)
        return Report(np.full(len(slack), self.number), [f"entry {k}" for k in range(len(slack))], slack, pulls)

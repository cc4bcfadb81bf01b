"""The constraints that may name impacts: rules on them, and priors.

With R(rho), (m, p), the rows of ``ImpactRows``, a comparison is c(x) = R(rho) b - d. A step sees its tangent.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ..arrays import Array, Recent
from ..process.layout import Layout, Scaling
from ..solve.pieces import HessianRows, Piece, Quadratic, Rows
from ..solve.tolerances import FEASIBLE
from .constraints import Constraint, Region, Report, slack_and_multiplier
from .impact_rows import ImpactRows
from .term import Point

BREACH_COST = 1e6
"""What a hard rule on an impact charges for a breach of typical size. It is far above any multiplier, and above the
slope that keeps a coefficient out of a null model, so the rule holds exactly wherever it can."""

SHORTEST = 1e-6
"""A spillover's row vanishes where rho and the coefficient are both 0. It is taken as this share of its usual size."""


class Tangent(NamedTuple):
    """Left side less right side of each comparison at x, in the user's units, and the derivatives in x.

    ``second`` has the derivative of ``first`` in rho.
    """

    values: Array
    first: Array
    second: Array


@dataclass(frozen=True)
class OnImpacts(Constraint):
    """Comparisons that may name impacts."""

    rows: ImpactRows
    layout: Layout
    scaling: Scaling
    _recent: Recent[Tangent] = field(default_factory=Recent, init=False, repr=False)

    @cached_property
    def entry(self) -> int | None:
        """That of rho in x, if the rows move with it."""
        return None if self.rows.place is None else int(self.layout.theta_entries[self.rows.place])

    @cached_property
    def involved(self) -> Array:
        """Which entries of x the comparisons name."""
        return (self.rows.typical @ abs(self.scaling.matrix)).any(axis=0)

    @cached_property
    def _named(self) -> tuple[Array, Array, Array]:
        """The user's parameters that the comparisons name, and their part of the scaling. Dense products are faster."""
        named = np.flatnonzero(self.rows.typical.any(axis=0))
        return named, self.scaling.matrix[named].toarray(), self.scaling.shift[named]

    def values(self, x: Array) -> Array:
        """Each left side less its right side, in the user's units."""
        return self.tangent(x).values

    def tangent(self, x: Array) -> Tangent:
        return self._recent.get(x.tobytes(), lambda: self._tangent(x))

    def _tangent(self, x: Array) -> Tangent:
        named, matrix, shift = self._named
        rows = self.rows.at(self.rows.rho_of(self.layout.theta(x)))[:, :, named]
        level, slope, curvature = rows @ (matrix @ x + shift)
        first, second = rows[:2] @ matrix
        if self.entry is not None:
            first[:, self.entry] += slope
            second[:, self.entry] += second[:, self.entry] + curvature
        return Tangent(level - self.rows.table.bound, first, second)

    def refined(self, point: Point) -> Self:
        rows = self.rows.exact_at(self.rows.rho_of(self.layout.theta(point.x)))
        return self if rows is self.rows else replace(self, rows=rows)


@dataclass(frozen=True)
class ImpactRules(OnImpacts):
    """Each rule is a curved surface in the coefficients and rho, and a step sees its tangent.

    A tangent may be out of reach where the rule itself is not. So a hard rule is an exact penalty: it may be broken
    on the way, at a prohibitive cost.
    """

    def hard_part(self, first: float = math.inf, equalities_only: bool = False) -> Self | None:
        chosen = self.rows.table.hard_rows(first, equalities_only)
        if chosen.all():
            return self
        return replace(self, rows=self.rows.take(chosen)) if chosen.any() else None

    @cached_property
    def _sizes(self) -> Array:
        """The typical length of each row over x."""
        sizes = np.linalg.norm(self.rows.typical @ abs(self.scaling.matrix), axis=1)
        return np.where(sizes > 0, sizes, 1.0)

    @cached_property
    def _costs(self) -> Array:
        """Of a breach of one of the user's units."""
        table = self.rows.table
        return np.where(table.hard, BREACH_COST / self._sizes, table.weight / self.scaling.unit)

    def _breaches(self, values: Array, x: Array) -> Array:
        """Beyond rounding, which the cost of a hard rule would magnify."""
        rounding = FEASIBLE * self._sizes * max(1.0, np.abs(x).max())
        return np.maximum(np.where(self.rows.table.equality, np.abs(values), -values) - rounding, 0.0)

    def broken(self, x: Array) -> Array:
        """Which hard rows x breaks."""
        return self.rows.table.hard & (self._breaches(self.values(x), x) > 0)

    def value(self, point: Point, dispersion: float) -> float:
        return float(self._costs @ self._breaches(self.values(point.x), point.x))

    def convexify(self, point: Point, dispersion: float) -> list[Piece]:
        return [self.linearized(point.x)[0]]

    def linearized(self, x: Array, penalized: bool = False) -> tuple[Rows, Array]:
        """The tangents at x, and the lengths by which they were divided.

        A hard rule that holds at x has a hard tangent, unless all are to be ``penalized``.
        """
        table, tangent = self.rows.table, self.tangent(x)
        lengths = np.maximum(np.linalg.norm(tangent.first, axis=1), SHORTEST * self._sizes)
        matrix, values, cost = tangent.first / lengths[:, None], tangent.values, self._costs * lengths
        if not penalized:
            holds = self._breaches(values, x) == 0
            cost = np.where(holds & table.hard, np.inf, cost)
            values = np.where(holds, np.where(table.equality, 0.0, np.maximum(values, 0.0)), values)
        curve = None if self.entry is None else self
        return Rows(
            matrix, matrix @ x - values / lengths, -cost, np.where(table.equality, cost, 0.0), True, curve
        ), lengths

    def region(self, x: Array, hold_theta: bool) -> Region:
        if not hold_theta:
            return Region(self.linearized(x)[0])
        values, first, _ = replace(self, rows=self.rows.exact_at(self.rows.rho_of(self.layout.theta(x)))).tangent(x)
        first[:, self.layout.theta_part] = 0
        lengths = np.maximum(np.linalg.norm(first, axis=1), SHORTEST * self._sizes)
        high = np.where(self.rows.table.equality, np.inf, 0.0)
        return Region(Rows(first / lengths[:, None], (first @ x - values) / lengths, np.full(len(high), -np.inf), high))

    def report(self, point: Point, dispersion: float, multiples: Array) -> Report:
        (rows, lengths), table = self.linearized(point.x), self.rows.table
        found = slack_and_multiplier(rows, point.x, multiples, lengths, self.scaling.unit)
        return Report(table.owner, list(map(str, table.parts)), *found)

    def again(self, x: Array, slopes: Array) -> tuple[Rows, HessianRows]:
        """The tangents at x, and the rules' second-order term under the multipliers ``slopes`` of the last tangents."""
        assert self.entry is not None
        rows, lengths = self.linearized(x, penalized=True)
        second = self.tangent(x).second / lengths[:, None]
        # Along a binding rule, any multiple of its normal may be taken from that term, which removes most of it.
        at_kink = (rows.low < slopes) & (slopes < rows.high)
        overlap = at_kink * np.einsum("ij,ij->i", second, rows.matrix)
        second = second - overlap[:, None] * rows.matrix
        second[:, self.entry] -= overlap * rows.matrix[:, self.entry]
        prices = np.where(self.rows.table.hard & ~at_kink, 0.0, slopes)  # a prohibitive cost is no multiplier
        return rows, HessianRows(np.array([self.entry]), (prices @ second)[None])


class Priors(OnImpacts):
    """(kappa / n) (a'b - m)² / (2 sd²) for each prior: an observation of known variance (Theil and Goldberger,
    1961)."""

    def value(self, point: Point, dispersion: float) -> float:
        errors = self.values(point.x) * self.rows.table.weight
        return dispersion / point.n * float(errors @ errors) / 2

    def convexify(self, point: Point, dispersion: float) -> list[Piece]:
        tangent, precision = self.tangent(point.x), self.rows.table.weight
        root = tangent.first * precision[:, None]
        weight = dispersion / point.n
        pulls = weight * tangent.values * precision**2
        second_order = (
            None if self.entry is None else HessianRows(np.array([self.entry]), (pulls @ tangent.second)[None])
        )

        def curvature(columns: Array, damping: float) -> Array:
            return weight * root[:, columns].T @ root[:, columns]

        return [Quadratic(point.x, pulls @ tangent.first, curvature, second_order, costs_df=True)]

    def noise(self, x: Array, dispersion: float) -> Array:
        return dispersion * self.tangent(x).first * self.rows.table.weight[:, None]

    def hard_part(self, first: float = math.inf, equalities_only: bool = False) -> None:
        return None

    def relaxed(self) -> Self:
        return self

    def report(self, point: Point, dispersion: float, multiples: Array) -> Report:
        """A multiplier is the rise in the user's objective for each unit by which the prior's mean is raised."""
        table, values = self.rows.table, self.values(point.x)
        pulls = -dispersion * self.scaling.unit / point.n * values * table.weight**2
        return Report(table.owner, list(map(str, table.parts)), -np.abs(values), pulls)

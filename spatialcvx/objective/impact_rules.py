"""The constraints that may name impacts: rules on them, and priors.

At a given rho an impact is linear in the user's p parameters b. So m comparisons are c(x) = R(rho) b - d, with rows
R, (m, p), that move with rho. A step sees their tangent.
"""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import minimize_scalar

from ..arrays import Array, Recent
from ..errors import shorten, suggest
from ..operator.interpolation import Grid, Interpolant
from ..operator.operator import RHO_LIMIT
from ..process.layout import Layout, Scaling
from ..process.multiplier import Changes
from ..process.process import SpatialProcess
from ..rules.conflicts import CONFLICT, check_together, joint_form, shortfall
from ..rules.rule import RHO, Names, rule_error, split_impact
from ..rules.ruleset import RuleSet
from ..solve.pieces import HessianRows, Piece, Quadratic, Rows
from ..solve.tolerances import FEASIBLE
from .constraints import Constraint, Region, Report, slack_and_multiplier
from .term import Point

BREACH_COST = 1e6
"""What a hard rule on an impact charges for a breach of typical size. It is far above any multiplier, and above the
slope that keeps a coefficient out of a null model, so the rule holds exactly wherever it can."""

SHORTEST = 1e-6
"""A spillover's row vanishes where rho and the coefficient are both 0. It is taken as this share of its usual size."""

NODE_STEP = 0.125
"""The spacing, in atanh(rho), of the exact multipliers. Between them the error is about 1e-8."""

EXACT = 1e-11
"""A row that is off by less than this share of its size needs no correction, and a smaller entry is rounding."""

TRIAL_RHOS = np.clip(np.tanh(np.arange(-20, 21) / 4), -RHO_LIMIT, RHO_LIMIT)
"""Where searches over rho look. They include 0, where a spillover changes sign."""

NEAR_MISS = 1e-6
"""Rules that pin rho hold at one value only, which a search finds to about this shortfall."""


class ImpactRows:
    """A table of comparisons as rows over the user's parameters, at any rho. It does not depend on y.

    ``place`` is that of rho in theta, or None if the rows do not move: the process has no lag, or rho is ``held``.
    """

    def __init__(self, table: RuleSet, size: int, process: SpatialProcess, changes: Changes, held: Array) -> None:
        self.table = table
        self.process = process
        self.changes = changes
        self.plain = table.matrix[:, :size]
        self.factors = table.matrix[:, size:]
        self.kinds, self.variables = read_impacts(table, size, changes)
        self.place: int | None = None
        self.held = held
        if self.kinds and RHO in process.names and np.isnan(held[process.names.index(RHO)]):
            self.place = process.names.index(RHO)
        # A typical size of each entry: what it would be if own and lagged columns passed straight through.
        passed = abs(changes.loadings(np.ones(1), np.ones(1), size)[self.variables]).toarray()
        self.typical = np.abs(self.plain) + np.abs(self.factors) @ passed
        self._interpolant = Interpolant(self.exact, Grid(NODE_STEP))
        self._shift = self.exact(0.0) if self.place is None else np.zeros(self.plain.shape)

    def take(self, chosen: Array) -> ImpactRows:
        return ImpactRows(self.table.take(chosen), self.plain.shape[1], self.process, self.changes, self.held)

    def exact(self, rho: float) -> Array:
        if not self.kinds:
            return self.plain
        theta = np.nan_to_num(self.held)
        if self.place is not None:
            theta[self.place] = rho
        multiplier, changes = self.process.multiplier(theta), self.changes
        rows = self.plain
        for alone, signs in ((True, {"direct": 1, "indirect": -1}), (False, {"indirect": 1, "total": 1})):
            factors = self.factors * [signs.get(kind, 0) for kind in self.kinds]
            if factors.any():  # a total needs no diagonal, and a direct impact no sums
                own, lag = multiplier.weights(np.ones((1, 1)), alone, changes.varies)
                rows = rows + factors @ changes.loadings(own.ravel(), lag.ravel(), rows.shape[1])[self.variables]
        return self._cleaned(rows)

    def _cleaned(self, rows: Array) -> Array:
        return np.where(np.abs(rows) <= EXACT * self.typical, 0.0, rows)

    def at(self, rho: float) -> Array:
        """The rows and their first two derivatives in rho."""
        found = np.zeros((3, *self.plain.shape)) if self.place is None else self._interpolant(rho, 2)
        found[0] += self._shift
        return found

    def rho_of(self, theta: Array) -> float:
        return 0.0 if self.place is None else float(theta[self.place])

    def exact_at(self, rho: float) -> ImpactRows:
        """The rows without any error of interpolation at this rho; themselves if they have none."""
        if self.place is None:
            return self
        error = self.exact(rho) - self.at(rho)[0]
        if np.all(np.abs(error) <= EXACT * (self.typical + np.abs(self.at(rho)[0]))):
            return self
        made = copy.copy(self)
        made._shift = self._shift + error
        return made

    def check_feasible(self, rules: RuleSet) -> None:
        """Raise InfeasibleRulesError unless these and the other hard ``rules`` all hold at some rho."""
        hard = self.table.owner[self.table.hard].tolist()
        if hard:
            check_together(rules, lambda numbers: self._hold(rules, numbers), hard)

    def _hold(self, rules: RuleSet, numbers: list[int]) -> bool:
        fixed, moving = (np.isin(table.owner, numbers) & table.hard for table in (rules, self.table))
        bound = np.append(rules.bound[fixed], self.table.bound[moving])
        equality = np.append(rules.equality[fixed], self.table.equality[moving])

        def missed(rho: float) -> float:
            matrix = np.vstack([rules.matrix[fixed], self._cleaned(self.at(rho)[0])[moving]])
            return float(np.nan_to_num(shortfall(joint_form(rules, numbers, matrix, bound, equality))))

        if np.all(np.where(equality, bound == 0, bound <= 0)) and not set(numbers).intersection(rules.convex):
            return True
        if self.place is None or not moving.any():
            return missed(0.0) <= CONFLICT
        trials = self._trial_rhos(rules, fixed)
        misses = {}
        for rho in sorted(trials, key=lambda rho: abs(math.atanh(rho) - 0.5)):  # from the usual values outwards
            misses[rho] = missed(rho)
            if misses[rho] <= CONFLICT:
                return True
        best = int(np.argmin([misses[rho] for rho in trials]))
        around = trials[max(best - 1, 0)], trials[min(best + 1, len(trials) - 1)]
        return bool(minimize_scalar(missed, bounds=around, method="bounded", options={"xatol": EXACT}).fun <= NEAR_MISS)

    def _trial_rhos(self, rules: RuleSet, chosen: Array) -> Array:
        """Those within the chosen rules' bounds on rho, so that a conflict names a bound only if it takes part."""
        assert self.place is not None
        ends = np.multiply(rules.take(chosen).own_bounds().get(RHO, (-np.inf, np.inf)), self.process.scales[self.place])
        return np.unique(np.clip(TRIAL_RHOS, *np.clip(ends, -RHO_LIMIT, RHO_LIMIT)))


def read_impacts(table: RuleSet, size: int, changes: Changes) -> tuple[list[str], Array]:
    """The kind and the variable of each impact that a table names."""
    known = Names(changes.names)
    kinds, variables = [], []
    for impact in table.names.all[size:]:
        kind, name = split_impact(impact) or ("", impact)
        found = known.find(name)
        if found is None:
            owner = next(owner for owner, part in zip(table.owner, table.parts, strict=True) if impact in part.terms)
            advice = suggest(name, changes.names)
            raise rule_error(
                table.labels[owner],
                f"{shorten(name, 60)!r} has no impacts. They belong to the rows of impacts(by='variable'): a column "
                f"of your table with all the terms made from it, or one level of a factor. {advice}",
            )
        kinds.append(kind)
        variables.append(changes.names.index(found))
    return kinds, np.array(variables, int)


def check_signs_only(rows: ImpactRows | None, is_prior: bool) -> None:
    """Refuse all but the rules that say the same of a mean that is not linear, such as a probability, as of the latent
    scale, where the rows are.

    Each unit's latent impact is scaled by a positive gain of its own. That keeps the sign of the mean if the
    latent impacts have one sign in all the units.
    """
    if rows is None:
        return
    table, changes, graph = rows.table, rows.changes, rows.process.graph
    even_lags = graph is None or np.ptp(graph.W.sum(axis=1)) <= EXACT
    for k in np.flatnonzero(rows.factors.any(axis=1)):
        label, used = table.labels[table.owner[k]], np.flatnonzero(rows.factors[k])
        entries = np.isin(changes.owner, rows.variables[used])
        kinds = {rows.kinds[j] for j in used}
        is_ranking = len(kinds) == 1 and (len(used) == 1 or np.all(changes.origin[rows.variables[used]] < 0))
        if is_prior or not table.hard[k] or table.bound[k] != 0 or rows.plain[k].any() or not is_ranking:
            raise rule_error(
                label,
                "with this response, a rule can only fix an impact's sign, as in 'total(x1) >= 0', or rank "
                "impacts of one kind, and it must be hard. Put other rules on the coefficients.",
            )
        if changes.by_unit[:, np.flatnonzero(entries)].nnz:
            raise rule_error(
                label,
                "with this response, the variable must enter linearly, as its slope otherwise differs in "
                "sign between units. Use sx.increasing or sx.decreasing.",
            )
        if np.any(changes.lag[entries] >= 0) and not (kinds == {"total"} and even_lags):
            raise rule_error(
                label,
                "with this response and a Durbin term, only the total impact takes a rule, and only on "
                "row-normalised weights without islands. Give signs to the coefficient and its lag instead.",
            )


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

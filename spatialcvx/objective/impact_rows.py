"""Comparisons that name impacts. At a given rho an impact is linear in the coefficients, so each is a moving row."""

from __future__ import annotations

import copy
import math

import numpy as np
from scipy.optimize import minimize_scalar

from ..arrays import Array
from ..errors import shorten, suggest
from ..operator.interpolation import Grid, Interpolant
from ..operator.operator import RHO_LIMIT
from ..process.changes import Changes
from ..process.process import SpatialProcess
from ..rules.conflicts import CONFLICT, check_together, joint_form, shortfall
from ..rules.rule import RHO, Names, rule_error, split_impact
from ..rules.ruleset import RuleSet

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
        self.kinds, self.variables = _read_impacts(table, size, changes)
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
        slopes = rules.matrix[:, rules.names.all.index(RHO)]
        low, high = TRIAL_RHOS[[0, -1]]
        for row in np.flatnonzero(chosen & (slopes != 0)):
            end = float(
                np.clip(rules.bound[row] / slopes[row] * self.process.scales[self.place], -RHO_LIMIT, RHO_LIMIT)
            )
            if slopes[row] > 0 or rules.equality[row]:
                low, high = max(low, end), max(high, end)
            if slopes[row] < 0 or rules.equality[row]:
                low, high = min(low, end), min(high, end)
        return np.unique(np.clip(TRIAL_RHOS, low, high))


def _read_impacts(table: RuleSet, size: int, changes: Changes) -> tuple[list[str], Array]:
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
    """Refuse all but the rules that say the same of probabilities as of the latent scale, where the rows are.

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
                "with a binary response, a rule can only fix an impact's sign, as in 'total(x1) >= 0', or rank "
                "impacts of one kind, and it must be hard. Put other rules on the coefficients.",
            )
        if changes.by_unit[:, np.flatnonzero(entries)].nnz:
            raise rule_error(
                label,
                "with a binary response, the variable must enter linearly, as its slope otherwise differs in "
                "sign between units. Use sx.increasing or sx.decreasing.",
            )
        if np.any(changes.lag[entries] >= 0) and not (kinds == {"total"} and even_lags):
            raise rule_error(
                label,
                "with a binary response and a Durbin term, only the total impact takes a rule, and only on "
                "row-normalised weights without islands. Give signs to the coefficient and its lag instead.",
            )

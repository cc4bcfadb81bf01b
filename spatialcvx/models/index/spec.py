"""Assemble the terms of the single-index model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...arrays import Array, mad, rms
from ...data.standardize import Outcome, standardize_outcome
from ...errors import InfeasibleRulesError, warn
from ...families.continuous import Continuous
from ...families.robust import Robust
from ...fitting.driver import Solution
from ...fitting.fit import fit
from ...fitting.path import no_tick
from ...inference.diagnostics import Regressors
from ...inference.index_result import IndexColumns, IndexResult
from ...inference.result import Result
from ...objective.index import IndexPredictor, UnitLength
from ...objective.objective import Objective
from ...objective.penalty import PenaltyGroups
from ...rules.expression import coef
from ...rules.ruleset import RuleSet
from ...terms.bases import Basis
from ...terms.losses import Huber
from .. import checks
from ..spec import ModelSpec, Tick
from .initial import IndexData, InitialIndexFit
from .rules import check_index_rules, index_rules, is_oriented, leading_entries, on_alpha, project
from .search import Search


@dataclass(frozen=True)
class Stage:
    """The model for one placing of the knots, and the point that its fit starts from."""

    sketch: InitialIndexFit
    rules: RuleSet
    objective: Objective
    predictor: IndexPredictor
    start: Array


@dataclass(frozen=True)
class IndexSpec(ModelSpec):
    """``design`` holds the columns z. ``u`` has the index columns, standardised."""

    family: Continuous
    layout: IndexColumns
    u: Array
    constraints: Any
    kind: str
    n_knots: int | None
    jacobian: bool

    def rules(self, basis: Basis, convention: Any = None) -> RuleSet:
        layout = self.layout
        return index_rules([self.constraints, convention], layout.index, layout.functions, basis, self.process.names)

    def check(self) -> RuleSet:
        """Check the rules and the columns, before any fitting."""
        basis = Basis(self.kind, np.linspace(0, 1, 9), 0)
        rules, count = self.rules(basis), len(self.layout.index)
        check_index_rules(rules, self.kind)
        idle = count + (self.design.idle[:, None] * basis.size + np.arange(basis.size)).ravel()
        checks.check_idle(rules, idle, idle[:0])
        checks.theta_limits(rules, self.process, self.held)
        if not self.settings.shrinks:
            n, functions = self.design.matrix.shape
            checks.check_size(functions * (4 + (self.n_knots or 0)) + count, n)
            checks.check_collinear(self.design.matrix / np.sqrt(n), self.names)
            checks.check_collinear(self.u / np.sqrt(n), self.layout.index)
        return rules

    def regressors(self, result: Result) -> Regressors:
        """The mean's slopes in the coefficients that are not zero: the model, linearised at the fit."""
        layout = result.objective.layout
        in_use = layout.join(result.x[layout.coefficients] != 0, False)
        return Regressors(result.objective.predictor.jacobian(result.x)[:, in_use])

    def __call__(self, y: Array, tick: Tick = no_tick) -> IndexResult:
        outcome = standardize_outcome(y, self.process.lags(y), self.design.centred, self.family)
        own = self.check()
        target = outcome.y - outcome.lags @ np.nan_to_num(self.held)
        lag = outcome.lags @ np.isnan(self.held)
        data = IndexData(target, lag, self.u, self.design.matrix, self.kind, not self.family.least_squares)
        sketch = self._sketch(data)
        if not is_oriented(own):
            return self._fit(data, outcome, sketch, None, own, y, tick)
        # The sign convention is then a rule too. If it binds, the entry is zero and the next one leads.
        index, scale, leads = self.layout.index, self.layout.scale, leading_entries(own, own.owner)
        for lead in leads:
            zeros = [coef(name) == 0 for name in index[:lead]]
            result = self._fit(data, outcome, sketch, [*zeros, coef(index[lead]) >= 0], own, y, tick)
            if result.sign > 0:
                return result
        # No later entry may lead, so this one stays a hair above zero.
        after = np.flatnonzero(result.x[result.predictor.direction])[0]
        warn(
            f"The rules make alpha start with a negative entry, {index[after]!r}, but its first non-zero entry must "
            f"be positive. So {index[lead]!r} is held just above zero. Reverse the rules, or reorder index=."
        )
        hair = coef(index[lead]) >= -1e-6 * scale[after] / scale[lead] * coef(index[after])
        return self._fit(data, outcome, sketch, [*zeros, coef(index[lead]) >= 0, hair], own, y, tick)

    def _sketch(self, data: IndexData) -> InitialIndexFit:
        """The search's sparse sketch, with the other columns put back if there are units enough."""
        (n, functions), columns = data.z.shape, data.u.shape[1]
        most = min(round(2 * n ** (1 / 3)), 30, len(np.unique(data.u, axis=0)) - 4)
        if not self.settings.shrinks:
            most = max(min(most, (n // 2 - columns) // functions - 4), 0)
        knots = list(range(most + 1)) if self.n_knots is None else [self.n_knots]
        sketch = Search(data, np.setdiff1d(np.arange(functions), self.penalized), knots, self.settings.seed).run()
        if rms(sketch.residuals) < 1e-7 and sketch.design.shape[1] < n:
            checks.perfect_fit([self.names[j] for j in sketch.functions], bool(self.process.names))
        if self.settings.shrinks and functions * sketch.basis.size + columns > n / 2:
            return sketch
        weights = data.weights(sketch.residuals)
        return data.refine(
            data.solve(sketch.direction, np.arange(functions), sketch.n_knots, weights), np.arange(columns), 3
        )

    def _fit(
        self,
        data: IndexData,
        outcome: Outcome,
        sketch: InitialIndexFit,
        convention: Any,
        own: RuleSet,
        y: Array,
        tick: Tick,
    ) -> IndexResult:
        settings = self.settings
        stage = self._stage(data, outcome, sketch, sketch.direction, convention)
        if convention or on_alpha(own).any():
            stage = self._obeying(data, outcome, stage, convention)
        for _ in range(4):
            predictor, driver = stage.predictor, settings.driver()
            done = fit(self.task(stage.objective, np.arange(predictor.functions.stop), stage.start), driver, tick)
            t = predictor.index(done.solution.x)
            if predictor.basis.low <= t.min() and t.max() <= predictor.basis.high:
                break
            stage = self._stage(data, outcome, stage.sketch, done.solution.x[predictor.direction], convention)
        return IndexResult(
            done,
            driver,
            stage.rules,
            y,
            self.variables,
            settings.seed,
            conventions=len(convention or ()),
            columns=self.layout,
        )

    def _obeying(self, data: IndexData, outcome: Outcome, stage: Stage, convention: Any) -> Stage:
        """The best start that keeps the rules on alpha, with the index running either way."""
        count = self.u.shape[1]
        rows = on_alpha(stage.rules)
        cone = stage.objective.constraints.rules.matrix[rows, stage.predictor.direction]
        guesses = [stage.sketch.direction, -stage.sketch.direction, *np.eye(count), *-np.eye(count)]
        nearest = [project(guess, cone, stage.rules.equality[rows]) for guess in guesses]
        nearest = [each for each in nearest if np.linalg.norm(each) > 1e-6][:3]
        if not nearest:
            labels = [stage.rules.labels[number] for number in np.unique(stage.rules.owner[rows])]
            raise InfeasibleRulesError(labels)
        scale, tried = mad(stage.sketch.residuals) + 1e-10, []
        for direction in nearest:
            for _ in range(2):  # the knots follow the index
                trial = self._stage(data, outcome, stage.sketch, direction, convention)
                objective = trial.objective.allowing(trial.objective.targets.lengths(stage.start) > 0)
                if data.robust:
                    objective = objective.with_family(Robust(Huber(), scale))
                point = self.settings.driver().minimize(objective, Solution(trial.start), 1e-3, rounds=20).at
                direction = point.x[trial.predictor.direction]
            tried.append((point.loss, direction))
        return self._stage(data, outcome, stage.sketch, min(tried, key=lambda each: each[0])[1], convention)

    def _stage(
        self, data: IndexData, outcome: Outcome, like: InitialIndexFit, direction: Array, convention: Any
    ) -> Stage:
        sketch = data.solve(direction, like.functions, like.n_knots, data.weights(like.residuals))
        basis, design, layout = sketch.basis, self.design, self.layout
        predictor = IndexPredictor(outcome.y, outcome.lags, self.u, design.matrix, basis)
        rules = self.rules(basis, convention)
        functions = outcome.spread * sp.kron(design.to_user, basis.to_raw)
        matrix = sp.block_array([[None, sp.diags_array(1 / layout.scale)], [functions, None]], format="csr")
        level = np.append(np.zeros(len(layout.index)), np.kron(design.level, basis.one))
        constraints = self.constraints_on_x(rules, matrix, level, outcome)

        entries = np.arange(predictor.functions.stop).reshape(-1, basis.size)
        start = np.zeros(predictor.layout.size)
        start[entries[sketch.functions]], start[predictor.direction] = sketch.blocks, sketch.direction
        guess = np.clip(np.clip(sketch.coefficients[-1], -0.9, 0.9), *constraints.limits.T)
        start = predictor.layout.with_theta(start, np.where(np.isnan(self.held), guess, self.held))
        # An entry of alpha is penalised by how far it moves the fitted values, like any other coefficient.
        shrunk = np.flatnonzero([name not in self.unpenalized and len(layout.index) > 1 for name in layout.index])
        reach = np.full(len(shrunk), max(rms(predictor.sensitivity(start)), 1e-3))
        sizes = np.append(reach, design.sizes(self.settings.standardize)[self.penalized])
        targets = PenaltyGroups(predictor.direction.start + shrunk, outcome.spread * sizes, entries[self.penalized])
        objective = self.objective(self.family, predictor, constraints, targets, self.jacobian)
        return Stage(sketch, rules, objective.with_term(UnitLength(predictor.direction)), predictor, start)

"""Assemble the terms of the single-index model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..arrays import Array, mad, rms
from ..data.options import refuse_conflicts, rule_options
from ..diagnostics.diagnosis import Regressors
from ..errors import InfeasibleRulesError, collecting, warn
from ..families.continuous import Continuous
from ..families.family import Outcome
from ..fitting.criteria import CRITERIA
from ..fitting.driver import Driver, Solution
from ..fitting.fit import Fit, fit
from ..inference.result import Result
from ..models import checks
from ..models.spec import ModelSpec
from ..objective.constraints import LinearRules
from ..objective.datafit import residual_fit
from ..objective.objective import Objective
from ..objective.penalty import PenaltyTerm, Targets
from ..progress import Tick, no_tick
from ..rules.expression import coef
from ..rules.rule import Names
from ..rules.ruleset import RuleSet
from ..solve.group_norms import Groups
from ..terms.losses import Huber, is_squared
from ..terms.penalty_algebra import Penalty
from .initial import FLOOR, IndexData, InitialIndexFit
from .parameters import IndexColumns, IndexMap, index_map
from .predictor import ORDER, Basis, IndexPredictor, UnitLength
from .rules import check_index_rules, index_rules, is_oriented, leading_entries, on_alpha, project
from .search import DIFFERENT_INDEX, Search

# BIC chooses among up to 2 n^(1/3) knots, which is ample for a smooth function, and never more than this.
_MOST_KNOTS = 30
# y is standardised, so residuals this small are rounding.
_PERFECT_FIT = 1e-7
# Gauss-Newton rounds once the columns that the search dropped are back: the driver does the rest.
_RESTORING_ROUNDS = 3
# If the fit moves the index off its splines' range, they are placed again, at most this often in all.
_MOST_PLACINGS = 4
# Under rules on alpha: how many directions are tried, and the tolerance and rounds of their rough fits.
_OBEYING_STARTS = 3
_ROUGH_TOL = 1e-3
_ROUGH_ROUNDS = 20
# A direction's projection on the rules that is shorter than this is zero.
_LEAST_PROJECTION = 1e-6
# The share of the next entry of alpha that counts as just above zero.
_HAIR = 1e-6
# Least squares overstates rho, so its guess is kept well inside the range.
_LARGEST_START = 0.9
# Flat functions must not make the entries of alpha free of their penalty.
_LEAST_SENSITIVITY = 1e-3


@dataclass(frozen=True)
class Stage:
    """The model for one placing of the knots, and the point that its fit starts from."""

    initial: InitialIndexFit
    rules: RuleSet
    objective: Objective
    predictor: IndexPredictor
    start: Array


@dataclass(frozen=True)
class IndexSpec(ModelSpec):
    """``design`` holds the columns z. ``u`` has the index columns, standardised, and ``blocks`` their factors."""

    family: Continuous
    index_columns: IndexColumns
    u: Array
    constraints: Any
    kind: str
    n_knots: int | None
    blocks: dict[str, list[str]]
    unordered: list[str]

    @property
    def penalized(self) -> Array:
        return np.flatnonzero([self.columns[j] not in self.unpenalized for j in self.design.active])

    def rules(self, basis: Basis, convention: Any = None) -> RuleSet:
        """The user's rules, then those of the sign convention."""
        columns = self.index_columns
        names = Names(columns.index, self.process.names, blocks=self.blocks, unordered=self.unordered)
        return index_rules([self.constraints, convention], names, columns.functions, basis)

    def penalty(self, objective: Objective) -> PenaltyTerm:
        assert self.settings.penalty is not None
        (part,) = self.settings.penalty.parts
        assert isinstance(part.penalty, Penalty)
        term = PenaltyTerm.uniform(objective.targets, part.penalty, objective.scaling.unit)
        return replace(term, relative=part.multiple * term.relative)

    def check(self) -> RuleSet:
        """Check the rules and the columns, before any fitting."""
        basis = Basis(self.kind, np.linspace(0, 1, 9), 0)  # any basis serves
        rules = self.rules(basis)
        refuse_conflicts({**self.settings.options, **rule_options(rules)})
        check_index_rules(rules, self.kind)
        n_columns = self.u.shape[1]
        idle = n_columns + (self.design.idle[:, None] * basis.size + np.arange(basis.size)).ravel()
        checks.check_idle(rules, idle, idle[:0])
        checks.theta_limits(rules, self.process, self.held)
        if not self.settings.shrinks:
            n, n_functions = self.design.matrix.shape
            checks.check_size(n_functions * (ORDER + (self.n_knots or 0)) + n_columns, n)
            checks.check_collinear(self.design.matrix / np.sqrt(n), self.names)
            checks.check_collinear(self.u / np.sqrt(n), self.index_columns.index)
        return rules

    def regressors(self, result: Result) -> Regressors:
        """The mean's slopes in the coefficients that are not zero: the model, linearised at the fit."""
        layout = result.objective.layout
        in_use = layout.join(result.x[layout.coefficients] != 0, False)
        return Regressors(result.objective.predictor.jacobian(result.x)[:, in_use])

    def __call__(self, y: Array, tick: Tick = no_tick) -> Result:
        outcome = self.family.standardized(y, self.process.lags(y), self.design.centred)
        rules = self.check()
        target = outcome.y - outcome.lags @ np.nan_to_num(self.held)
        lag = outcome.lags @ np.isnan(self.held)
        data = IndexData(target, lag, self.u, self.design.matrix, self.kind, not is_squared(self.family.loss))
        initial, doubt = self._search(data)
        fitting = _Fitting(self, y, outcome, data, initial, doubt, tick)
        if is_oriented(rules):
            return fitting.with_convention(leading_entries(rules, rules.owner))
        return fitting.run(convention=[])

    def _search(self, data: IndexData) -> tuple[InitialIndexFit, str | None]:
        """The search's sparse fit, with the other columns put back if there are units enough; and any doubt of it."""
        n, n_functions = data.z.shape
        n_columns = data.u.shape[1]
        kept = np.setdiff1d(np.arange(n_functions), self.penalized)
        search = Search(data, kept, self._knot_counts(), self.settings.seed)
        minima = search.minima()
        best = minima[0]
        if rms(best.residuals) < _PERFECT_FIT and best.design.shape[1] < n:
            checks.perfect_fit([self.names[j] for j in best.functions], bool(self.process.names))
        if not self.settings.shrinks or n_functions * best.basis.size + n_columns <= n / 2:
            full = data.solve(best.direction, np.arange(n_functions), best.n_knots, data.weights(best.residuals))
            best = data.refine(full, np.arange(n_columns), _RESTORING_ROUNDS)
        return best, search.doubt(minima)

    def _knot_counts(self) -> list[int]:
        """The numbers of knots to choose from."""
        if self.n_knots is not None:
            return [self.n_knots]
        n, n_functions = self.design.matrix.shape
        most = min(round(2 * n ** (1 / 3)), _MOST_KNOTS, len(np.unique(self.u, axis=0)) - ORDER)
        if not self.settings.shrinks:  # every function stays, and each coefficient needs two units
            affordable = (n // 2 - self.u.shape[1]) // n_functions - ORDER
            most = max(min(most, affordable), 0)
        return list(range(most + 1))

    def _on_basis(
        self, outcome: Outcome, basis: Basis, convention: list[Any]
    ) -> tuple[IndexPredictor, RuleSet, LinearRules]:
        design = self.design
        columns = self.index_columns
        predictor = IndexPredictor(outcome.y, outcome.lags, self.u, design.matrix, basis)
        with collecting():  # ``check`` has given the rules' warnings
            rules = self.rules(basis, convention)
        # The rules have alpha first and the functions after it, and x has them the other way round.
        to_functions = outcome.spread * sp.kron(design.to_user, basis.to_raw)
        to_user = sp.block_array([[None, sp.diags_array(1 / columns.scale)], [to_functions, None]], format="csr")
        level = np.append(np.zeros(len(columns.index)), np.kron(design.level, basis.one))
        constraints = self.linear_rules(rules, to_user, level, outcome)
        return predictor, rules, constraints

    def _objective(self, predictor: IndexPredictor, constraints: LinearRules, sensitivity: float) -> Objective:
        """An entry of alpha is penalised by how far it moves the fitted values, which is ``sensitivity``."""
        names = self.index_columns.index
        shrunk = np.flatnonzero([name not in self.unpenalized and len(names) > 1 for name in names])
        sizes = np.append(
            np.full(len(shrunk), sensitivity), self.design.sizes(self.settings.standardize)[self.penalized]
        )
        groups = Groups.of(predictor.function_entries[self.penalized])
        targets = Targets(predictor.direction.start + shrunk, constraints.scaling.unit**0.5 * sizes, groups)
        sample = self.sample.given(predictor.y, self.held, is_squared(self.family.loss))
        datafit = residual_fit(predictor, self.family.loss, conic=self.settings.conic)
        objective = self.objective(sample, datafit, constraints, targets)
        return objective.with_term(UnitLength(predictor.direction))

    def stage(self, outcome: Outcome, initial: InitialIndexFit, convention: list[Any]) -> Stage:
        """The objective on the knots of ``initial``, and that fit as its start."""
        predictor, rules, constraints = self._on_basis(outcome, initial.basis, convention)
        start = np.zeros(predictor.layout.size)
        start[predictor.function_entries[initial.functions]] = initial.blocks
        start[predictor.direction] = initial.direction
        guess = np.clip(initial.coefficients[-1], -_LARGEST_START, _LARGEST_START)
        guess = np.clip(guess, *constraints.limits.T)
        start = predictor.layout.with_theta(start, np.where(np.isnan(self.held), guess, self.held))

        sensitivity = max(rms(predictor.sensitivity(start)), _LEAST_SENSITIVITY)
        return Stage(initial, rules, self._objective(predictor, constraints, sensitivity), predictor, start)

    def own_record(self, result: Result) -> dict[str, Any]:
        targets, labels = result.objective.targets, result.rules.labels
        return {
            "basis": index_map(result).predictor.basis.record(),
            "convention": labels[len(labels) - result.conventions :],
            "sensitivity": targets.factor[0] / result.spread if len(targets.singles) else 1.0,
            "doubt": index_map(result).doubt,
        }

    def restored(self, y: Array, own: dict[str, Any], driver: Driver, fit_of: Callable[[Objective], Fit]) -> Result:
        outcome = self.family.standardized(y, self.process.lags(y), self.design.centred)
        predictor, rules, constraints = self._on_basis(outcome, Basis.from_record(own["basis"]), own["convention"])
        done = fit_of(self._objective(predictor, constraints, own["sensitivity"]))
        return self.result(done, driver, rules, y, len(own["convention"]), own["doubt"])

    def result(
        self, done: Fit, driver: Driver, rules: RuleSet, y: Array, conventions: int, doubt: str | None
    ) -> Result:
        reporting = partial(IndexMap, columns=self.index_columns, doubt=doubt)
        return Result(done, driver, self.family, rules, y, self.variables, self.settings.seed, conventions, reporting)


@dataclass(frozen=True)
class _Fitting:
    """The way from the search's fit to the result, for one y. A ``convention`` is rules that fix alpha's sign."""

    spec: IndexSpec
    y: Array
    outcome: Outcome
    data: IndexData
    initial: InitialIndexFit
    doubt: str | None
    tick: Tick

    def run(self, convention: list[Any]) -> Result:
        stage = self._stage(self.initial, self.initial.direction, convention)
        if on_alpha(stage.rules).any():
            stage = self._obeying(stage, convention)
        for placing in range(1, _MOST_PLACINGS + 1):
            driver = self.spec.settings.driver()
            done = self._fit(stage, driver)
            predictor = stage.predictor
            t = predictor.index(done.solution.x)
            if placing == _MOST_PLACINGS or (predictor.basis.low <= t.min() and t.max() <= predictor.basis.high):
                break
            stage = self._stage(stage.initial, done.solution.x[predictor.direction], convention)
        return self.spec.result(done, driver, stage.rules, self.y, len(convention), self.doubt)

    def with_convention(self, leads: list[int]) -> Result:
        """The fit under rules that depend on the sign of alpha, whose first non-zero entry is one of ``leads``."""
        names = self.spec.index_columns.index
        scale = self.spec.index_columns.scale
        for lead in leads:
            convention = [*(coef(name) == 0 for name in names[:lead]), coef(names[lead]) >= 0]
            result = self.run(convention)
            if (
                index_map(result).sign > 0
            ):  # otherwise the convention binds: this entry is zero, and a later one must lead
                return result
        # No later entry may lead, so this one stays a hair above zero.
        after = np.flatnonzero(result.x[index_map(result).predictor.direction])[0]
        warn(
            f"The rules make alpha start with a negative entry, {names[after]!r}, but its first non-zero entry must "
            f"be positive. So {names[lead]!r} is held just above zero. Reverse the rules, or reorder index=."
        )
        hair = coef(names[lead]) >= -_HAIR * scale[after] / scale[lead] * coef(names[after])
        return self.run([*convention, hair])

    def _stage(self, like: InitialIndexFit, direction: Array, convention: list[Any]) -> Stage:
        """The stage with the functions and the number of knots of ``like``, along another direction."""
        initial = self.data.solve(direction, like.functions, like.n_knots, self.data.weights(like.residuals))
        return self.spec.stage(self.outcome, initial, convention)

    def _fit(self, stage: Stage, driver: Driver) -> Fit:
        """Fit one stage. A criterion may not choose a lam that loses an index of which the search is sure.

        It could: every function is charged for the knots that one wavy function needs, and a bounded loss
        understates the gain.
        """
        task = self.spec.task(stage.objective, np.arange(stage.predictor.functions.stop), stage.start)
        done = fit(task, driver, self.tick)

        def keeps_index(solution: Solution) -> bool:
            direction = solution.x[stage.predictor.direction]
            return self.data.correlation(direction, self.initial.direction) >= DIFFERENT_INDEX

        by_criterion = isinstance(task.lam, str) and task.lam in CRITERIA
        if self.doubt or not by_criterion or keeps_index(done.solution):
            return done
        keeping = [point for point in done.path if keeps_index(point.solution)]
        if not keeping:  # the rules forbid it
            return done
        best = min(keeping, key=lambda point: point.score[str(task.lam)])
        return fit(replace(task, lam=best.lam), driver, self.tick)

    def _obeying(self, stage: Stage, convention: list[Any]) -> Stage:
        """The best start that keeps the rules on alpha, with the index running either way."""
        rows = on_alpha(stage.rules)
        cone = stage.objective.linear.rules.matrix[rows, stage.predictor.direction]
        axes = np.eye(self.data.u.shape[1])
        guesses = [stage.initial.direction, -stage.initial.direction, *axes, *-axes]
        projections = [project(guess, cone, stage.rules.equality[rows]) for guess in guesses]
        directions = [each for each in projections if np.linalg.norm(each) > _LEAST_PROJECTION]
        if not directions:
            raise InfeasibleRulesError([stage.rules.labels[number] for number in np.unique(stage.rules.owner[rows])])

        scale = mad(stage.initial.residuals) + FLOOR  # one scale for all, or their losses would not compare
        tried = []
        for direction in directions[:_OBEYING_STARTS]:
            for _ in range(2):  # the second time the knots follow the index
                trial = self._stage(stage.initial, direction, convention)
                objective = trial.objective.with_support(trial.objective.targets.lengths(stage.start) > 0)
                if self.data.robust:
                    objective = objective.with_loss(Huber(), scale)
                driver = self.spec.settings.driver()
                point = driver.minimize(objective, Solution(trial.start), _ROUGH_TOL, rounds=_ROUGH_ROUNDS).at
                direction = point.x[trial.predictor.direction]
            tried.append((point.loss, direction))
        _, best = min(tried, key=lambda each: each[0])
        return self._stage(stage.initial, best, convention)

"""The spec of the models that have one coefficient for each column, whatever their family and their sample."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np

from ..arrays import Array, row_space
from ..data.dataset import Dataset
from ..diagnostics.diagnosis import Regressors
from ..families.continuous import Continuous, filled
from ..families.family import LinearFamily
from ..families.screening import screened_fit
from ..families.separation import with_weak_ridge
from ..fitting.driver import Driver
from ..fitting.fit import Fit, fit
from ..fitting.search import check_kept
from ..inference.result import Result
from ..objective.constraints import Constraint, FunctionRule
from ..objective.datafit import ResidualFit
from ..objective.impact_rules import ImpactRows, ImpactRules, Priors
from ..objective.objective import Objective, Support
from ..objective.penalty import PenaltyTerm
from ..objective.term import WeakRidge
from ..process.multiplier import Changes
from ..process.process import SpatialProcess
from ..progress import Tick, no_tick
from ..rules.ruleset import RuleSet
from ..terms.penalties import Lasso
from ..terms.penalty_algebra import Part
from . import checks
from .penalty_builder import PenaltyBuilder
from .spec import ModelSpec

STALE = 0.5
"""A correction to the score below this over the root of n moves rho by less than a standard error: too little to
change the choice of lam, or a robust loss's scale."""

TYPICAL_THETA = 0.5
"""Columns are checked at theta = 0, but here if some may be seen only through the neighbours of a missing y."""


@dataclass(frozen=True)
class LinearSpec(ModelSpec):
    """y is NaN where it is missing."""

    rules: RuleSet
    on_impacts: ImpactRows | None
    priors: ImpactRows | None

    @property
    def covariates(self) -> Array:
        return np.arange(len(self.design.active))

    @property
    def names_an_impact(self) -> bool:
        return any(rows is not None and rows.kinds for rows in (self.on_impacts, self.priors))

    @cached_property
    def builder(self) -> PenaltyBuilder:
        settings = self.settings
        parts = (Part(Lasso()),) if settings.penalty is None else settings.penalty.parts
        return PenaltyBuilder(parts, self.rules.names, self.design, frozenset(self.unpenalized), settings.standardize)

    def penalty(self, objective: Objective) -> PenaltyTerm:
        return self.builder.term(objective.targets, objective.scaling)

    def __call__(self, y: Array, tick: Tick = no_tick) -> Result:
        if self.settings.screen:
            return screened_fit(y, partial(self._fit, tick=tick), self.errors, self.sample.given(y, self.held, True))
        return self._fit(y, tick)

    def _fit(self, y: Array, tick: Tick) -> Result:
        driver, objective = self.settings.driver(), self.unpenalized_objective(y)
        done = fit(self.task(objective, self.covariates), driver, tick)
        jacobian, has_choices = done.objective.jacobian, self.settings.shrinks or not objective.datafit.least_squares
        if has_choices and jacobian is not None and np.abs(jacobian.correction).max() * objective.n**0.5 > STALE:
            # The correction was found last. What was chosen before must be chosen again with it.
            objective = replace(objective, jacobian=replace(jacobian, trials=()))
            done = fit(self.task(objective, self.covariates), driver, tick)
        check_kept(done.objective, done.solution.x)
        self._check_unshrunk(done)
        return self._result(done, driver, y)

    def restored(self, y: Array, own: dict[str, Any], driver: Driver, fit_of: Callable[[Objective], Fit]) -> Result:
        return self._result(fit_of(self.unpenalized_objective(y)), driver, y)

    def _result(self, done: Fit, driver: Driver, y: Array) -> Result:
        return Result(done, driver, self.family, self.rules, y, self.variables, self.settings.seed)

    def unpenalized_objective(self, y: Array) -> Objective:
        design, family = self.design, cast(LinearFamily, self.family)
        sample, datafit, outcome = family.datafit(
            y, design.matrix, design.centred, self.sample, self.held, self.settings.conic
        )
        linear = self.linear_rules(self.rules, outcome.spread * design.to_user, design.level, outcome)
        layout, scaling = linear.layout, linear.scaling
        stated = (ImpactRules, self.on_impacts), (Priors, self.priors)
        curved: list[Constraint] = [FunctionRule(number, rule, scaling) for number, rule in self.rules.convex.items()]
        curved += [kind(rows, layout, scaling) for kind, rows in stated if rows is not None]
        objective = self.objective(sample, datafit, linear, self.builder.targets(outcome.spread, layout.size), *curved)

        is_plain = not (self.process.names or self.settings.shrinks or self.rules.labels or family.ridge)
        if is_plain and layout.size >= objective.n and (wide := family.with_wide_ridge(objective, self.covariates)):
            return wide  # scikit-learn expects an estimator to fit p >= n
        if family.ridge:
            return objective.with_ridge(self.covariates, family.ridge)
        origin = layout.join(0.0, np.nan_to_num(self.held, nan=TYPICAL_THETA if sample.missing else 0.0))
        try:
            self.check_identified(datafit.design_factor(origin), objective)
        except ValueError as error:
            rows = len(sample.weights)
            if objective.n == rows:
                raise
            lost = "That is after gaps, zero weights, effects or the screen have taken"
            raise ValueError(f"{error} {lost} {rows - objective.n:,} of the {rows:,} equations.") from None
        if isinstance(datafit, ResidualFit):
            checks.check_noise(objective, origin, self.names)
        if family.ridge is None and self.builder.goes_flat:  # SCAD and MCP do not bound a large coefficient
            return with_weak_ridge(objective, self.covariates)
        return objective

    def check_identified(self, factor: Array, objective: Objective) -> None:
        """The data, the priors and the equality rules must determine every move that the penalty does not see.

        ``factor`` is the design, or any matrix with the same sums of squares and products.
        """
        if self.settings.restored:
            return
        free, rules, n = np.arange(objective.layout.n_coefficients), objective.linear.rules, objective.n
        settled = [rules.matrix[rules.equality]]
        if self.settings.shrinks:
            bounded, rows = self.builder.seen(objective.targets, objective.scaling)
            free = np.setdiff1d(free, bounded)
            settled.append(row_space(rows)[0].T)
        if self.priors is not None:
            settled.append(row_space(self.priors.at(0.0)[0] @ objective.scaling.matrix)[0].T)
        equalities = np.vstack(settled)[:, free]
        checks.check_size(len(free) - row_space(equalities)[0].shape[1], n)
        names, matrix = self.names, np.vstack([factor[:, free] / np.sqrt(n), equalities])
        checks.check_collinear(matrix, [names[j] for j in free], self.design.rounding[free])

    def _check_unshrunk(self, done: Fit) -> None:
        """A penalty settles collinear columns only while it acts: not in a refit, nor at a lam of 0."""
        objective, x = done.objective, done.solution.x
        if not self.settings.shrinks or (done.lam and not self.settings.refit) or objective.find(WeakRidge):
            return
        coefficients = objective.layout.join(True, False)
        support = Support.of(objective.regularizing(done.solution.at), x, coefficients)
        factor = self.design.matrix[:, support.free[coefficients]] * np.sqrt(self.design.shares)[:, None]
        stated = [] if self.priors is None else [(self.priors.at(0.0)[0] @ objective.scaling.matrix)[:, support.free]]
        rows = row_space(np.vstack([support.rows, *stated]))[0].T
        names, free = self.names, np.flatnonzero(support.free)
        remedy = "Without the penalty nothing settles them: drop one, or leave out refit=True and any lam of 0."
        checks.check_collinear(np.vstack([factor, rows]), [names[j] for j in free], self.design.rounding[free], remedy)

    def errors(self, y: Array, result: Result) -> Array:
        """The residuals of any y at the estimates of a fit, in the units of y."""
        layout, level = result.objective.layout, self.design.level
        mean = result.spread * self.design.matrix @ result.x[layout.coefficients]
        if self.design.centred:
            shift = result.objective.scaling(layout.join(0.0, result.theta))[: len(level)]
            mean += shift @ level / (level @ level)
        y = filled(y)
        return self.process.predictor(y, self.process.lags(y), mean[:, None]).argument(np.append(1.0, result.theta))

    def regressors(self, result: Result) -> Regressors | None:
        """The columns that the penalty did not drop."""
        if not isinstance(self.family, Continuous):
            return None
        design, variables = self.design, self.variables
        kept = np.ones(design.matrix.shape[1], bool)
        if result.fit.lam:
            kept = result.objective.support(result.fit.solution.at).free[result.objective.layout.coefficients]
        columns = design.matrix if kept.all() else design.matrix[:, kept]
        has_lag = np.isin(variables.lag, design.active[kept[self.covariates]])
        if not has_lag.any():
            return Regressors(columns, columns)
        kept[self.covariates] &= ~np.isin(design.active, variables.lag)
        kept[self.covariates] |= np.isin(design.active, variables.own[has_lag])
        return Regressors(columns, design.matrix[:, kept])


def impact_rows(rules: RuleSet, process: SpatialProcess, data: Dataset) -> tuple[ImpactRows | None, ImpactRows | None]:
    """The rows of the rules on impacts, checked for conflicts, and those of the priors."""
    size = len(rules.names.all)
    held = data.settings.held(process)

    def rows_of(table: RuleSet | None) -> ImpactRows | None:
        if table is None:
            return None
        if len(table.names.all) > size:
            return ImpactRows(table, size, process, data.user_variables.changes, held)
        none = np.zeros(0, int)  # following the variables through a formula takes time, and is not needed
        return ImpactRows(table, size, process, Changes.of_columns([], none, none, 1), held)

    on_impacts = rows_of(rules.on_impacts)
    if on_impacts is not None:
        on_impacts.check_feasible(rules)
    return on_impacts, rows_of(rules.priors)

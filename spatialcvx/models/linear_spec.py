"""The specs of the models that have one coefficient for each column: continuous and binary."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..arrays import Array, row_space
from ..data.dataset import Dataset
from ..design.standardize import Outcome, standardize_outcome
from ..diagnostics.diagnosis import Regressors
from ..errors import warn
from ..families.binary import Binary
from ..families.continuous import Continuous
from ..families.screening import Suspects, screened_fit, wrong_values
from ..families.separation import with_ridge
from ..fitting.driver import Driver
from ..fitting.fit import Fit, fit
from ..fitting.path import no_tick
from ..fitting.search import check_kept
from ..inference.result import Result
from ..objective.constraints import Constraints
from ..objective.impact_rows import ImpactRows
from ..objective.impact_rules import ImpactRules, Priors
from ..objective.jacobian import CaseJacobian
from ..objective.objective import Face, Objective
from ..objective.penalty import FunctionShare, PenaltyPlan
from ..objective.targets import PenaltyGroups
from ..objective.term import WeakRidge
from ..process.changes import Changes
from ..process.layout import Scaling
from ..process.process import SpatialProcess
from ..process.reduced_form import FilteredDesign, MarginPredictor
from ..rules.rule import RHO, RHO_ERROR
from ..rules.ruleset import RuleSet
from ..sampling.sample import Cases, cases_of
from ..terms.losses import Loss
from ..terms.penalties import Lasso
from ..terms.penalty_algebra import Part
from . import checks
from .penalty_builder import PenaltyTargets
from .spec import ModelSpec, Tick

STALE_TILT = 0.5
"""A tilt below this over the root of n moves rho by less than a standard error: too little to change the choice of
lam, or a robust loss's scale."""

TYPICAL_THETA = 0.5

SHORTEST = 1e-6
"""The ridge that picks the shortest of many perfect fits: any weaker, and rounding would move it."""


@dataclass(frozen=True)
class LinearSpec(ModelSpec):
    """A model with one coefficient for each column."""

    rules: RuleSet
    on_impacts: ImpactRows | None
    priors: ImpactRows | None

    def unpenalized_objective(self, y: Array) -> Objective:
        raise NotImplementedError

    def __call__(self, y: Array, tick: Tick = no_tick) -> Result:
        driver = self.settings.driver()
        objective = self._with_knowledge(self.unpenalized_objective(y))
        done = fit(self.task(objective, self.covariates), driver, tick)
        tilted = done.objective.jacobian
        has_choices = self.settings.shrinks or not objective.family.least_squares
        if (
            has_choices
            and isinstance(tilted, CaseJacobian)
            and np.abs(tilted.tilt).max() * objective.n**0.5 > STALE_TILT
        ):
            # The tilt was found last. What was chosen before must be chosen again with it.
            objective = replace(objective, jacobian=replace(tilted, trials=()))
            done = fit(self.task(objective, self.covariates), driver, tick)
        check_kept(done.objective, done.solution.x)
        self._check_unshrunk(done)
        return Result(done, driver, self.rules, y, self.variables, self.settings.seed)

    def restored(self, y: Array, own: dict[str, Any], driver: Driver, fit_of: Callable[[Objective], Fit]) -> Result:
        done = fit_of(self._with_knowledge(self.unpenalized_objective(y)))
        return Result(done, driver, self.rules, y, self.variables, self.settings.seed)

    def _with_knowledge(self, objective: Objective) -> Objective:
        """The objective with the rules on impacts and the priors."""
        for term, rows in ((ImpactRules, self.on_impacts), (Priors, self.priors)):
            if rows is not None:
                objective = objective.with_term(term(rows, objective.layout, objective.scaling))
        return objective

    @property
    def covariates(self) -> Array:
        return np.arange(len(self.design.active))

    @cached_property
    def penalty(self) -> PenaltyTargets:
        settings = self.settings
        parts = (Part(Lasso()),) if settings.penalty is None else settings.penalty.parts
        return PenaltyTargets(parts, self.rules.names, self.design, frozenset(self.unpenalized), settings.standardize)

    def targets(self, constraints: Constraints) -> PenaltyGroups:
        return self.penalty.targets(constraints.scaling.unit**0.5, constraints.layout.size)

    def plan(self, targets: PenaltyGroups) -> PenaltyPlan:
        return self.penalty.plan(targets)

    def functions(self, scaling: Scaling) -> tuple[FunctionShare, ...]:
        return self.penalty.functions(scaling)

    def check_identified(self, factor: Array, constraints: Constraints, n: int) -> None:
        """The data, the priors and the equality rules must determine every move that the penalty does not see.

        ``factor`` is the design, or any matrix with the same sums of squares and products, over ``n`` units.
        """
        if self.settings.restored:
            return
        free = np.arange(constraints.layout.n_coefficients)
        settled = [constraints.rules.matrix[constraints.rules.equality]]
        if self.settings.shrinks:
            bounded, rows = self.penalty.seen(self.targets(constraints), constraints.scaling)
            free = np.setdiff1d(free, bounded)
            settled.append(row_space(rows)[0].T)
        if self.priors is not None:
            settled.append(row_space(self.priors.at(0.0)[0] @ constraints.scaling.matrix)[0].T)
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
        face = Face.of(objective.regularizing(done.solution.at), x, coefficients)
        factor = self.design.matrix[:, face.free[coefficients]] * np.sqrt(self.design.shares)[:, None]
        stated = [] if self.priors is None else [(self.priors.at(0.0)[0] @ objective.scaling.matrix)[:, face.free]]
        rows = row_space(np.vstack([face.rows, *stated]))[0].T
        names, free = self.names, np.flatnonzero(face.free)
        remedy = "Without the penalty nothing settles them: drop one, or leave out refit=True and any lam of 0."
        checks.check_collinear(np.vstack([factor, rows]), [names[j] for j in free], self.design.rounding[free], remedy)


@dataclass(frozen=True)
class ContinuousSpec(LinearSpec):
    """``lacking`` marks the units whose mean is unknown, for a gap in their columns. y is NaN where it is unknown."""

    family: Continuous
    jacobian: bool
    case_weights: Array
    lacking: Array

    def __call__(self, y: Array, tick: Tick = no_tick) -> Result:
        plain = partial(super().__call__, tick=tick)
        if not self.settings.screen:
            return plain(y)
        cases = self.cases(y) or Cases(self.case_weights, 1.0, False, True)
        only_lagged = (self.lacking | (self.case_weights == 0)) & ~np.isnan(y) & (RHO in self.process.names)
        if only_lagged.any() and RHO_ERROR in self.process.names:
            warn(
                f"With dependent errors the screen can miss a wrong y in the {only_lagged.sum():,} units that have no "
                "equation of their own, and rho then falls towards 0. Compare with a fit in which their y is NaN."
            )

        def suspects(at: Result) -> Suspects:
            return wrong_values(self.errors(y, at), cases, self.process, at.theta, self.lacking)

        return screened_fit(y, plain, suspects, only_lagged)

    def cases(self, y: Array) -> Cases | None:
        unequal, squares = self.settings.heteroskedastic, self.family.least_squares
        return cases_of(self.case_weights, np.isnan(y), self.lacking, self.process, self.held, unequal, squares)

    def errors(self, y: Array, result: Result) -> Array:
        """The residuals of any y at the estimates of a fit, in the units of y."""
        layout, level = result.objective.layout, self.design.level
        mean = result.spread * self.design.matrix @ result.x[layout.coefficients]
        if self.design.centred:
            shift = result.objective.scaling(layout.join(0.0, result.theta))[: len(level)]
            mean += shift @ level / (level @ level)
        y = _filled(y)
        return self.process.predictor(y, self.process.lags(y), mean[:, None]).argument(np.append(1.0, result.theta))

    def unpenalized_objective(self, y: Array) -> Objective:
        design, cases = self.design, self.cases(y)
        y = _filled(y)
        outcome = standardize_outcome(y, self.process.lags(y), design.centred, self.family)
        constraints = self.constraints_on_x(self.rules, outcome.spread * design.to_user, design.level, outcome)
        predictor = self.process.predictor(outcome.y, outcome.lags, design.matrix)
        if cases is not None:
            predictor = cases.predictor(predictor)
        # Columns are checked at theta = 0, unless some may be seen only through the neighbours of an unknown y.
        guess = TYPICAL_THETA if cases and cases.holes else 0.0
        origin = predictor.layout.join(0.0, np.nan_to_num(self.held, nan=guess))
        objective = self.objective(self.family, predictor, constraints, self.targets(constraints), self.jacobian, cases)
        if self._is_wide_regression(objective):
            return objective.with_term(WeakRidge(SHORTEST * np.isin(np.arange(origin.size), self.covariates)))
        try:
            self.check_identified(predictor.compressed.jacobian(origin), constraints, predictor.n)
        except ValueError as error:
            if predictor.n == len(y):
                raise
            lost = "That is after gaps, zero weights or the screen have taken"
            raise ValueError(f"{error} {lost} {len(y) - predictor.n:,} of the {len(y):,} equations.") from None
        checks.check_noise(objective, origin, self.names)
        return objective

    def _is_wide_regression(self, objective: Objective) -> bool:
        """Whether it is plain least squares with p >= n, which scikit-learn expects a regressor to fit."""
        is_plain = not (self.process.names or self.settings.shrinks or self.rules.labels)
        return is_plain and self.family.least_squares and objective.layout.size >= objective.n

    def regressors(self, result: Result) -> Regressors:
        """The columns that the penalty did not drop."""
        design, variables = self.design, self.variables
        kept = np.ones(design.matrix.shape[1], bool)
        if result.fit.lam:
            kept = result.objective.face(result.fit.solution.at).free[result.objective.layout.coefficients]
        columns = design.matrix if kept.all() else design.matrix[:, kept]
        has_lag = np.isin(variables.lag, design.active[kept[self.covariates]])
        if not has_lag.any():
            return Regressors(columns, columns)
        kept[self.covariates] &= ~np.isin(design.active, variables.lag)
        kept[self.covariates] |= np.isin(design.active, variables.own[has_lag])
        return Regressors(columns, design.matrix[:, kept], has_lags=True)


def _filled(y: Array) -> Array:
    """y with a typical value where it is unknown. No result depends on which."""
    unknown = np.isnan(y)
    return np.where(unknown, np.median(y[~unknown]), y) if unknown.any() else y


@dataclass(frozen=True)
class LogitSpec(LinearSpec):
    """``ridge`` is None for the automatic choice."""

    link: Loss
    filtered: FilteredDesign
    ridge: float | None

    def unpenalized_objective(self, y: Array) -> Objective:
        if np.ptp(y) == 0:
            raise ValueError("y has only one class among the units used. A binary model needs both: check y.")
        design, covariates = self.design, self.covariates
        lags = np.zeros((0, len(self.process.names)))
        outcome = Outcome(y, lags, 0.0, lags.sum(axis=0), 1.0)  # a latent variable is neither centred nor scaled
        constraints = self.constraints_on_x(self.rules, design.to_user, design.level, outcome)
        if not self.ridge:
            self.check_identified(design.matrix, constraints, len(y))
        family = Binary(self.link, y=y, filtered=self.filtered, covariates=covariates, seed=self.settings.seed)
        predictor = MarginPredictor(constraints.layout, self.filtered, 2 * y - 1, covariates)
        objective = self.objective(family, predictor, constraints, self.targets(constraints), jacobian=False)
        # SCAD and MCP do not bound a large coefficient, and small samples are often separated.
        if self.ridge or (self.ridge is None and self.penalty.goes_flat):
            return with_ridge(objective, covariates, self.ridge)
        return objective


def impact_rows(rules: RuleSet, process: SpatialProcess, data: Dataset) -> tuple[ImpactRows | None, ImpactRows | None]:
    """The rows of the rules on impacts, checked for conflicts, and those of the priors."""
    size = len(rules.names.all)
    held = np.array([getattr(data.settings, name) for name in process.names], float) * process.radii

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

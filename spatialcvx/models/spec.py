"""Assemble the terms of a model. A spec has everything but y, so it can fit again to another."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..arrays import Array
from ..data.settings import Settings
from ..design.standardize import Design, Outcome
from ..diagnostics.diagnosis import Regressors
from ..fitting.driver import Driver
from ..fitting.fit import Fit
from ..fitting.path import no_tick
from ..fitting.task import Task
from ..inference.result import Result, Variables
from ..objective.constraints import Constraints
from ..objective.datafit import LossTerm
from ..objective.family import Family
from ..objective.jacobian import CaseJacobian, JacobianTerm
from ..objective.objective import Objective
from ..objective.penalty import FunctionShare, PenaltyPlan, PenaltyTerm
from ..objective.targets import PenaltyGroups
from ..operator.graph import spatial_blocks
from ..process.layout import Scaling
from ..process.predictors import Predictor
from ..process.process import SpatialProcess
from ..rules.rule import INTERCEPT
from ..rules.ruleset import RuleSet
from ..sampling.panel_operator import cross_section_of
from ..sampling.sample import Cases
from . import checks

FOLDS = 5

Tick = Callable[[], object]


@dataclass(frozen=True)
class ModelSpec:
    """What all the models are made of. ``columns`` name the columns of ``design``."""

    settings: Settings
    process: SpatialProcess
    design: Design
    columns: list[str]
    unpenalized: list[str]
    variables: Variables

    def __call__(self, y: Array, tick: Tick = no_tick) -> Result:
        """Fit to y."""
        raise NotImplementedError

    def own_record(self, result: Result) -> dict[str, Any]:
        """What the fit chose besides x and the constants of its terms, as plain values for a saved model."""
        return {}

    def restored(self, y: Array, own: dict[str, Any], driver: Driver, fit_of: Callable[[Objective], Fit]) -> Result:
        """The result of a saved model. ``fit_of`` puts the saved fit on the objective."""
        raise NotImplementedError

    def regressors(self, result: Result) -> Regressors | None:
        """The columns that the specification tests take; None if they do not apply."""
        return None

    @property
    def names(self) -> list[str]:
        """The names of the standardised columns."""
        carrier = [[*self.columns, INTERCEPT][j] for j in np.flatnonzero(self.design.level)]
        return [self.columns[j] for j in self.design.active] + carrier

    @property
    def penalized(self) -> Array:
        spared = set(self.unpenalized)
        return np.flatnonzero([self.columns[j] not in spared for j in self.design.active])

    @property
    def held(self) -> Array:
        """theta where the user fixed it, and NaN elsewhere."""
        fixed = [getattr(self.settings, name) for name in self.process.names]
        return np.array(fixed, float) * self.process.radii

    @cached_property
    def folds(self) -> Array | None:
        if self.settings.lam != "cv" or self.settings.penalty is None:
            return None
        graph, panel = self.process.graph, self.process.panel
        n = len(self.design.matrix) if panel is None else panel.n_units
        if n < 2 * FOLDS:
            raise ValueError(f"lam='cv' needs at least {2 * FOLDS} units; there are {n}. Use lam='bic'.")
        if graph is None:
            folds = np.random.default_rng(self.settings.seed).permutation(n) % FOLDS
        else:
            folds = spatial_blocks(cross_section_of(graph).W, FOLDS)
        return folds if panel is None else panel.repeat(folds)  # a unit is held out in all its periods

    def constraints_on_x(self, rules: RuleSet, to_user: sp.csr_array, level: Array, outcome: Outcome) -> Constraints:
        """The rules on x. The user's coefficients are ``to_user`` times ours plus a multiple of ``level``."""
        layout = self.process.layout(to_user.shape[1])
        # Centring y and its lag moved the level by centre - rho * (the lag's centre).
        from_theta = -np.outer(level, outcome.lag_centres)
        scaling = layout.scaling(to_user, outcome.centre * level, from_theta, self.process.radii, outcome.spread**2)
        return Constraints.of(rules, layout, scaling, checks.theta_limits(rules, self.process, self.held))

    def objective(
        self,
        family: Family,
        predictor: Predictor,
        constraints: Constraints,
        targets: PenaltyGroups,
        jacobian: bool,
        cases: Cases | None = None,
    ) -> Objective:
        """The objective before any penalty."""
        conic, held = self.settings.conic, self.held
        if cases is None and self.settings.heteroskedastic:
            cases = Cases(np.ones(predictor.n), 1.0, True, family.least_squares)
        term = JacobianTerm(self.process, predictor.layout)
        if cases is not None:
            term = CaseJacobian(self.process, predictor.layout, cases=cases)
        objective = Objective(
            self.process,
            LossTerm(family, predictor, prefer_atoms=conic, compress=not conic),
            term if jacobian else None,
            PenaltyTerm.allowing(targets, True),
            constraints,
            held,
            cases=cases,
        )
        return objective.holding(held)

    def plan(self, targets: PenaltyGroups) -> PenaltyPlan:
        """The penalty on the objective's targets."""
        raise NotImplementedError

    def functions(self, scaling: Scaling) -> tuple[FunctionShare, ...]:
        """The parts of the penalty that are given as functions."""
        return ()

    def task(self, objective: Objective, covariates: Array, start: Array | None = None) -> Task:
        settings = self.settings
        folds, cases = self.folds, objective.cases
        if folds is not None and cases is not None:
            folds = folds[cases.equations[cases.scored]]
        plan = None
        if settings.penalty is not None:
            plan = replace(self.plan(objective.targets), functions=self.functions(objective.scaling))
        return Task(objective, covariates, plan, settings.lam, settings.n_lams, start, folds, settings.refit)

"""Assemble the terms of a model. A spec has everything but y, so it can fit again to another."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..arrays import Array
from ..data.settings import Settings
from ..design.standardize import DesignMatrix
from ..diagnostics.diagnosis import Regressors
from ..families.family import Outcome
from ..fitting.driver import Driver
from ..fitting.fit import Fit
from ..fitting.task import Task
from ..inference.parameters import Variables
from ..inference.result import Family, Result
from ..objective.constraints import Constraint, LinearRules
from ..objective.datafit import Datafit
from ..objective.jacobian import JacobianTerm
from ..objective.objective import Objective
from ..objective.penalty import PenaltyTerm, Targets
from ..process.process import SpatialProcess
from ..progress import Tick, no_tick
from ..rules.rule import INTERCEPT
from ..rules.ruleset import RuleSet
from ..sampling.sample import EstimationSample
from . import checks


@dataclass(frozen=True)
class ModelSpec:
    """What all the models are made of. ``columns`` name the columns of ``design``."""

    settings: Settings
    family: Family
    sample: EstimationSample
    design: DesignMatrix
    columns: list[str]
    unpenalized: list[str]
    variables: Variables
    jacobian: bool

    def __call__(self, y: Array, tick: Tick = no_tick) -> Result:
        """Fit to y."""
        raise NotImplementedError

    def penalty(self, objective: Objective) -> PenaltyTerm:
        """The user's penalty on the objective's targets, at any lam."""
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
    def process(self) -> SpatialProcess:
        return self.sample.process

    @property
    def names(self) -> list[str]:
        """The names of the standardised columns."""
        carrier = [[*self.columns, INTERCEPT][j] for j in np.flatnonzero(self.design.level)]
        return [self.columns[j] for j in self.design.active] + carrier

    @property
    def held(self) -> Array:
        return self.settings.held(self.process)

    @cached_property
    def folds(self) -> Array | None:
        wanted = self.settings.lam == "cv" and self.settings.penalty is not None
        return self.sample.folds(self.settings.seed) if wanted else None

    def linear_rules(self, rules: RuleSet, to_user: sp.csr_array, level: Array, outcome: Outcome) -> LinearRules:
        """The rules on x. The user's coefficients are ``to_user`` times ours plus a multiple of ``level``."""
        process, layout = self.process, self.process.layout(to_user.shape[1])
        # Centring y and its lag moved the level by centre - rho * (the lag's centre).
        from_theta = -np.outer(level, outcome.lag_centres)
        scaling = layout.scaling(to_user, outcome.centre * level, from_theta, process.scales, outcome.spread**2)
        return LinearRules(rules, layout, scaling, process.parameters, checks.theta_limits(rules, process, self.held))

    def objective(
        self, sample: EstimationSample, datafit: Datafit, linear: LinearRules, targets: Targets, *curved: Constraint
    ) -> Objective:
        """The objective before any penalty."""
        jacobian = JacobianTerm(sample, linear.layout) if self.jacobian else None
        unpenalized = PenaltyTerm.with_support(targets, True)
        return Objective(sample, datafit, jacobian, unpenalized, linear, self.held, curved).holding(self.held)

    def task(self, objective: Objective, covariates: Array, start: Array | None = None) -> Task:
        settings, sample = self.settings, objective.sample
        folds = None if self.folds is None else self.folds[sample.equations.rows[sample.scored]]
        penalty = None if settings.penalty is None else self.penalty(objective)
        return Task(
            objective, self.family, covariates, penalty, settings.lam, settings.n_lams, start, folds, settings.refit
        )

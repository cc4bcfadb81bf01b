"""A fit with all that is needed to read it in the user's units."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..arrays import Array
from ..fitting.driver import Driver
from ..fitting.fit import Fit
from ..objective.objective import Objective
from ..objective.predictors import FilteredDesign
from ..rules.rule import INTERCEPT
from ..rules.ruleset import RuleSet
from ..spatial.operator import Operator
from ..terms.links import probability


@dataclass(frozen=True)
class Variables:
    """The variables that have impacts: the position of each among the columns, and of its lag; or -1."""

    names: list[str]
    own: Array
    lag: Array


@dataclass(frozen=True)
class Result:
    """A lag or logit fit. The last ``conventions`` rules are the library's own, not the user's."""

    fit: Fit
    driver: Driver
    rules: RuleSet
    space: Operator | None
    y: Array
    variables: Variables
    seed: int
    filtered: FilteredDesign | None = None
    conventions: int = 0
    cache: dict[Any, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    @property
    def x(self) -> Array:
        return self.fit.solution.x

    @property
    def objective(self) -> Objective:
        return self.fit.objective

    @property
    def binary(self) -> bool:
        return self.objective.surface.binary

    @property
    def spread(self) -> float:
        """The units of y in one of ours."""
        return math.sqrt(self.objective.region.scaling.unit)

    @property
    def rho(self) -> float:
        return 0.0 if self.space is None else float(self.x[-1] / self.space.radius)

    @cached_property
    def _order(self) -> Array:
        """The intercept first."""
        return np.argsort([name != INTERCEPT for name in self.rules.names.all], kind="stable")

    @property
    def labels(self) -> list[str]:
        """The names of the reported parameters."""
        names = self.rules.names.all
        return [names[j] for j in self._order]

    def params(self, x: Array) -> Array:
        """The reported parameters at x."""
        return self.objective.region.scaling(x)[self._order] + 0.0

    def params_jacobian(self) -> sp.csr_array:
        return self.objective.region.scaling.matrix[self._order]

    def rule_scale(self) -> Array:
        """For each row of the rules, the factor from its units in the fit to its reported units."""
        return np.ones(len(self.rules.bound))

    def slopes(self, x: Array) -> tuple[Array, Array]:
        """How each variable, and its spatial lag, moves a unit's own predictor: a row a unit, or one for all."""
        coefficients = np.append(self.objective.region.scaling(x), 0.0)
        return coefficients[None, self.variables.own], coefficients[None, self.variables.lag]

    @cached_property
    def residuals(self) -> Array:
        """The errors of a continuous model, in the units of y; y less its probability for a binary one."""
        argument = self.objective.surface.argument(self.x)
        if self.binary:
            return (2 * self.y - 1) * probability(self.objective.loss, -argument)
        return self.spread * argument

    @cached_property
    def loglik(self) -> float:
        """The log-likelihood at the estimates; for a continuous response the Gaussian one, whatever the loss."""
        n, point = self.objective.n, self.fit.solution.at
        if self.binary:
            return -n * point.loss
        logdet = n * point.logdet[0]
        if self.space is not None and self.objective.space is None:
            logdet = self.space.logdet_at(self.x[-1])
        return float(logdet - n / 2 * (math.log(2 * math.pi * max(np.mean(self.residuals**2), 1e-300)) + 1))

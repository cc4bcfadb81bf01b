"""A fit with all that is needed to read it in the user's units."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.linalg import norm as sparse_norm

from ..arrays import Array
from ..fitting.criteria import CRITERIA
from ..fitting.driver import Driver
from ..fitting.fit import Fit
from ..objective.family import Family
from ..objective.function_penalty import with_exact_ties
from ..objective.objective import Objective
from ..process.changes import Changes
from ..process.multiplier import Multiplier
from ..process.process import SpatialProcess
from ..rules.rule import INTERCEPT, RHO
from ..rules.ruleset import RuleSet
from ..terms.losses import OUTLIER


@dataclass(frozen=True)
class Variables:
    """The variables that have impacts: the position of each among the columns, and of its lag; or -1."""

    names: list[str]
    own: Array
    lag: Array


@dataclass(frozen=True)
class Result:
    """The fit of a model with one coefficient for each column. The last ``conventions`` rules are the
    library's own, not the user's."""

    fit: Fit
    driver: Driver
    rules: RuleSet
    y: Array
    variables: Variables
    seed: int
    conventions: int = 0
    screened: Array | None = field(default=None, kw_only=True)
    cache: dict[Any, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    @property
    def x(self) -> Array:
        return self.fit.solution.x

    @property
    def objective(self) -> Objective:
        return self.fit.objective

    @property
    def family(self) -> Family:
        return self.objective.family

    @property
    def process(self) -> SpatialProcess:
        return self.objective.process

    @property
    def theta(self) -> Array:
        return self.objective.layout.theta(self.x)

    def spatial_params(self, x: Array) -> dict[str, float]:
        """theta by name, in the user's units."""
        values = self.objective.layout.theta(x) / self.process.radii
        return dict(zip(self.process.names, values.tolist(), strict=True))

    @property
    def spread(self) -> float:
        """The units of y in one of ours."""
        return math.sqrt(self.objective.scaling.unit)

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
        values = self.objective.scaling(x)
        if len(self.objective.targets.ties):
            values = self.objective.targets.with_exact_ties(values, x)
        if self.objective.penalty.functions:
            values = with_exact_ties(values)
        return values[self._order] + 0.0  # adding 0 turns -0 into 0

    def params_jacobian(self) -> sp.csr_array:
        return self.objective.scaling.matrix[self._order]

    def widened(self, objective: Objective, x: Array, directions: Array, bread: Array, root: Array) -> Array:
        """A root of the covariance, with any allowance for a misfit that the model is known to have."""
        return root

    def ruled_params(self) -> sp.csr_array:
        """The slopes in x of the parameters as the rules see them."""
        return self.params_jacobian()

    def natural_bounds(self) -> tuple[Array, Array]:
        """The least and the greatest value of each parameter, where the model's own form limits it."""
        return np.full(len(self.labels), -np.inf), np.full(len(self.labels), np.inf)

    def fixed_by_design(self) -> tuple[Array, str]:
        """Which parameters no data could move, and why."""
        return sparse_norm(self.params_jacobian(), axis=1) == 0, "constant column"

    def rule_scale(self) -> Array:
        """For each row of the rules, the factor from its units in the fit to its reported units."""
        return np.ones(len(self.rules.bound))

    @cached_property
    def by_column(self) -> Changes:
        """Each column as a variable of its own."""
        return Changes.of_columns(self.variables.names, self.variables.own, self.variables.lag, self.objective.n)

    def impacts(self, x: Array, multiplier: Multiplier, changes: Changes, entries: Array) -> tuple[Array, Array]:
        """Each variable's direct and total impact, a row each, and their derivatives in some coefficients of x."""
        return self.family.impacts(self.objective, x, multiplier, changes, entries)

    @property
    def function_names(self) -> list[str]:
        """The coefficients that are functions."""
        return []

    def function_grid(self) -> Array:
        """Points that span the functions' range."""
        return np.zeros(0)

    def compared(self, refit: Result, grid: Array) -> tuple[Array, Array]:
        """A refit's parameters, and its functions on the grid, in this fit's conventions."""
        return refit.params(refit.x), np.zeros((0, 0))

    @cached_property
    def residuals(self) -> Array:
        return self.family.residuals(self)

    @cached_property
    def observed_residuals(self) -> Array:
        """One for each row of the data. With a panel's effects ``residuals`` are their contrasts, which are fewer."""
        panel = self.process.panel
        return self.residuals if panel is None else panel.restore(self.residuals)

    @cached_property
    def weighted_residuals(self) -> Array:
        """The ``observed_residuals``, each with the variance of a unit of mean weight."""
        cases, panel = self.objective.cases, self.process.panel
        if cases is None:
            return self.observed_residuals
        weighted = self.residuals * np.sqrt(cases.weights)
        return weighted if panel is None else panel.restore(weighted)

    @cached_property
    def outliers(self) -> Array:
        centred = self.weighted_residuals - self.family.residual_centre(self.weighted_residuals)
        return np.abs(centred) >= OUTLIER * self.family.residual_scale(self)

    @cached_property
    def loglik(self) -> float:
        return self.family.loglik(self)


def path_table(result: Result, lam: Any) -> pd.DataFrame:
    """A row for each fit on the path. ``lam`` is the estimator's argument."""
    points = result.fit.path
    spatial = [result.spatial_params(point.solution.x) for point in points]
    columns: dict[str, Any] = {
        "lam": [point.lam for point in points],
        "selected": [point.score.selected for point in points],
        "df": [point.score.df for point in points],
    }
    for name in result.process.names or [RHO]:
        columns[name] = [params.get(name, 0.0) for params in spatial]
    for criterion in CRITERIA:
        columns[criterion] = [point.score.plain(criterion) for point in points]
    if result.family.adjusts_criteria:
        used = lam if isinstance(lam, str) and lam in CRITERIA else "bic"
        columns["adjusted"] = [point.score[used] for point in points]
    if result.fit.cv is not None:
        columns["cv"] = result.fit.cv
    columns["converged"] = [point.solution.converged for point in points]
    return pd.DataFrame(columns)

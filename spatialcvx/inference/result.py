"""A fit with all that is needed to read it; and the family, which is what that reading asks of a kind of response."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from sklearn.metrics import r2_score

from ..arrays import Array
from ..fitting.criteria import CRITERIA
from ..fitting.driver import Driver
from ..fitting.fit import Fit
from ..fitting.task import Strategy
from ..objective.objective import Objective
from ..process.multiplier import Changes, Multiplier
from ..process.prediction import NewUnits
from ..process.process import SpatialProcess
from ..rules.rule import RHO, RHO_ERROR
from ..rules.ruleset import RuleSet
from ..sampling.sample import EstimationSample
from ..solve.engine import Engine
from ..terms.losses import OUTLIER
from .correlated import Correlated, ErrorKind
from .parameters import ParameterMap, Variables

T = TypeVar("T")


@dataclass(frozen=True)
class Result:
    """``y`` is on the observed rows. The last ``conventions`` rules are the library's, not the user's."""

    fit: Fit
    driver: Driver
    family: Family
    rules: RuleSet
    y: Array
    variables: Variables
    seed: int
    conventions: int = 0
    reporting: Callable[..., ParameterMap] = ParameterMap
    screened: Array | None = None
    _kept: dict[Any, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    @property
    def x(self) -> Array:
        return self.fit.solution.x

    @property
    def objective(self) -> Objective:
        return self.fit.objective

    @property
    def sample(self) -> EstimationSample:
        return self.objective.sample

    @property
    def process(self) -> SpatialProcess:
        return self.objective.process

    @property
    def theta(self) -> Array:
        return self.objective.layout.theta(self.x)

    @cached_property
    def own_y(self) -> Array:
        """y on the sample's own rows."""
        return self.sample.reduce(self.y)

    @cached_property
    def parameters(self) -> ParameterMap:
        return self.reporting(self.objective, self.rules, self.variables, self.x)

    @property
    def users_rules(self) -> int:
        """The number of rules that the user gave."""
        return len(self.rules.labels) - self.conventions

    @property
    def is_plain(self) -> bool:
        """Whether it has no penalty and no rule, so that its columns were found independent."""
        return not (self.fit.lam or self.rules.labels)

    def kept(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Something that is worked out once for this result."""
        if key not in self._kept:
            self._kept[key] = compute()
        return self._kept[key]

    def spatial_params(self, x: Array) -> dict[str, float]:
        """theta by name, in the user's units."""
        values = self.objective.layout.theta(x) / self.process.scales
        return {name: float(values[self.process.names.index(name)]) for name in self.process.reported}

    def multiplier(self, x: Array, horizon: float = 0) -> Multiplier:
        """Impacts are of the observed rows, effects and all."""
        process, theta = self.sample.observed, self.objective.layout.theta(x)
        return process.later_multiplier(theta, horizon) if horizon else process.multiplier(theta)

    def covariance_method(self, robust: ErrorKind) -> str:
        """Where the standard errors come from."""
        if not isinstance(robust, Correlated):
            return self.family.covariance_method(self.objective, robust)
        return robust.words + f", and for {RHO_ERROR} the robust one" * (RHO_ERROR in self.process.names)

    def side_driver(self) -> Driver:
        """A driver for further fits, whose steps are not counted as the fit's."""
        return replace(self.driver, engine=Engine(self.driver.engine.solver))

    @property
    def spread(self) -> float:
        """The units of y in one of ours."""
        return math.sqrt(self.objective.scaling.unit)

    @cached_property
    def by_column(self) -> Changes:
        """Each column as a variable of its own."""
        rows = len(self.sample.observation_weights)
        return Changes.of_columns(self.variables.names, self.variables.own, self.variables.lag, rows)

    @cached_property
    def residuals(self) -> Array:
        """One for each of the sample's own rows; NaN without an equation or a response."""
        return self.family.residuals(self)

    @cached_property
    def observed_residuals(self) -> Array:
        return self.sample.restore(self.residuals)

    @cached_property
    def weighted_residuals(self) -> Array:
        """The ``observed_residuals``, each with the variance of a unit of mean weight."""
        if self.sample.are_alike or not self.family.weights_are_precisions:
            return self.observed_residuals
        return self.sample.restore(self.residuals * np.sqrt(self.sample.weights))

    @cached_property
    def outliers(self) -> Array:
        centre, scale = self.family.residual_scale(self)
        return np.abs(self.weighted_residuals - centre) >= OUTLIER * scale

    @cached_property
    def loglik(self) -> float:
        return self.family.loglik(self)


@dataclass(frozen=True)
class Wording:
    """How reports speak of a family's fits. ``noun`` follows the process in the model's name, as "probit" does."""

    impacts: str = "Impacts"
    fitted: str = "fitted value, given the neighbours' y"
    residual: str = "residual"
    noun: str = ""
    mean: str = "mean of y"
    weights: str = "The errors have the variance sigma2 / sample_weight."

    @classmethod
    def of_mean(cls, mean: str, noun: str) -> Wording:
        """For a response whose mean has a name, such as "probability"."""
        return cls(f"Impacts on {mean}", f"fitted {mean}", f"y less its {mean}", noun, mean)


class IndependentFit(NamedTuple):
    """A fit at theta = 0, row by row: the latent ``mean``; the slope of the row's log-likelihood in it, which is its
    *generalised residual* (Gourieroux, Monfort, Renault and Trognon, 1987); and that residual's variance.

    The last two are 0 where y is missing. ``sigma2`` is the variance of the latent errors.
    """

    mean: Array
    residuals: Array
    variances: Array
    sigma2: float
    columns: Array


class Family(Strategy):
    """A kind of response. ``Continuous``, ``Marginal`` and ``LatentFamily`` answer this from a loss or a likelihood."""

    wording: ClassVar[Wording] = Wording()
    weights_are_precisions: ClassVar[bool] = True
    centres_errors: ClassVar[bool] = True
    """Whether the errors are fitted around zero, as a quantile's are not."""
    adjusts_criteria: ClassVar[bool] = False
    skews_theta: ClassVar[bool] = False
    """Whether the estimate of theta is too skewed near the ends of its range for a symmetric interval."""
    skews_impacts: ClassVar[bool] = False
    """Whether the intervals of impacts follow their curves."""
    has_linear_impacts: ClassVar[bool] = True
    """Whether the impacts are linear in the coefficients at a given rho."""
    range_of_mean: ClassVar[tuple[float, float]] = (-math.inf, math.inf)
    units_per_column: ClassVar[int] = 3
    """With fewer units than this for each column, the fit of all the columns is too noisy to use."""

    def can_fit_all(self, objective: Objective) -> bool:
        return objective.p_over_n <= 1 / self.units_per_column

    # Inference

    def is_likelihood(self, objective: Objective) -> bool:
        """Whether differences of the deviance are likelihood ratios."""
        return False

    def maximises_likelihood(self, objective: Objective) -> bool:
        """Whether ``loglik`` is the likelihood of the data, and is what the fit maximises."""
        return self.is_likelihood(objective)

    @abstractmethod
    def bread_and_meat(self, objective: Objective, x: Array, directions: Array, robust: bool) -> tuple[Array, Array]:
        """The slope and the variance of n times the gradient of the datafit and the Jacobian term, along the
        ``directions``, (len(x), df)."""

    def check_correlated(self, objective: Objective) -> None:
        """Raise unless the estimates hold under errors that are correlated across units."""
        raise ValueError(
            "hac=, and cluster= by a column, are for SpatialIV, the error model and linear models at rho=0. This "
            "model's estimates themselves assume that different units' errors are independent."
        )

    def correlated_moments(
        self, objective: Objective, x: Array, directions: Array, errors: Correlated
    ) -> tuple[Array, Array]:
        """The bread and the meat under such errors."""
        raise NotImplementedError

    def variance_shortfall(self, fitted: int, n: int) -> float:
        """The factor by which the meat falls short, as the residuals of so many parameters are too small."""
        return 1.0

    def impacts(
        self, result: Result, x: Array, multiplier: Multiplier, changes: Changes, entries: Array
    ) -> tuple[Array, Array]:
        """As ``ParameterMap.impacts``, on the scale of y."""
        return result.parameters.impacts(x, multiplier, changes, entries)

    def independent_fit(self, objective: Objective, x: Array) -> IndependentFit:
        """A fit whose theta is held at 0. The tests of dependence ask it of a response that is not continuous."""
        raise NotImplementedError

    def check_bootstrap(self, result: Result, wild: bool) -> None:
        """Raise if ``simulate`` cannot stand in for the way that y arose."""

    def impact_noise(self, result: Result, multiplier: Multiplier, changes: Changes) -> Array:
        """What the impacts move by under one standard error of any parameter that is not in x, with x held."""
        return np.zeros((2, len(changes.names)))

    @abstractmethod
    def simulate(self, result: Result, generator: np.random.Generator, wild: bool) -> Array:
        """A new y from the fitted model."""

    @abstractmethod
    def predict(self, result: Result, new: NewUnits, given: bool) -> Array:
        """y at the wanted units; ``given`` the other units' y, if that is set."""

    def accuracy(self, observed: Array, predicted: Array, weight: Array | None) -> float:
        """R²."""
        return float(r2_score(observed, predicted, sample_weight=weight))

    @abstractmethod
    def residuals(self, result: Result) -> Array:
        """In the units of y."""

    @abstractmethod
    def residual_scale(self, result: Result) -> tuple[float, Any]:
        """What a residual is measured from and against, to call it an outlier: one scale, or one for each row."""

    def sigma2(self, result: Result) -> float:
        return 1.0

    @abstractmethod
    def loglik(self, result: Result) -> float: ...

    # Wording

    @abstractmethod
    def covariance_method(self, objective: Objective, robust: bool) -> str:
        """Where the standard errors come from."""

    @abstractmethod
    def describe(self, result: Result) -> tuple[str, list[str], list[str]]:
        """For the summary: how it is estimated, anything unusual about the objective, and its own figures."""

    def fit_warnings(self, result: Result, names: list[str]) -> list[tuple[str, type[Warning]]]:
        """``names`` label the coefficients in x."""
        return []


def path_table(result: Result, lam: Any) -> pd.DataFrame:
    """A row for each fit on the path. ``lam`` is the estimator's argument."""
    points = result.fit.path
    spatial = [result.spatial_params(point.solution.x) for point in points]
    columns: dict[str, Any] = {
        "lam": [point.lam for point in points],
        "selected": [point.score.selected for point in points],
        "df": [point.score.df for point in points],
    }
    for name in result.process.reported or [RHO]:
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

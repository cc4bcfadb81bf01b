"""What a response family must answer. Nothing else asks whether a response is binary or a loss robust."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from ..arrays import Array, mad
from ..terms.losses import Loss, linear_slopes
from .term import Point

if TYPE_CHECKING:  # a family serves every layer, so its signatures name their types
    from ..fitting.criteria import Score
    from ..fitting.driver import Driver, Solution
    from ..fitting.task import Start, Task
    from ..inference.result import Result
    from ..process.changes import Changes
    from ..process.multiplier import Multiplier
    from .objective import Face, Objective

AT_KINK = 1e-7
"""A residual within this many scales of a loss's kink sits on it, to a solver's precision."""

WINDOW = 1.5
"""A kink is spread over this many robust standard deviations, times n ** -1/5, on each side."""

LEAST_SPREAD = 0.1
"""That deviation is at least this share of the residuals' median size, in case they are nearly all equal."""


@dataclass(frozen=True)
class Wording:
    """How reports speak of a family's fits."""

    loss: str = "loss"
    impacts: str = "Impacts"
    fitted: str = "fitted value, given the neighbours' y"
    residual: str = "residual"


@dataclass(frozen=True)
class Family(ABC):
    """A loss, at the ``scale`` in which its argument is measured, and all that follows from the kind of response."""

    loss: Loss
    scale: float = 1.0

    least_squares: ClassVar[bool] = False
    """Whether the loss is a sum of squares, so that its rows can be compressed."""
    centres_errors: ClassVar[bool] = True
    """Whether the errors are fitted around zero, so that least squares can fill in an unknown y."""
    dispersion_df: ClassVar[int] = 1
    adjusts_criteria: ClassVar[bool] = False
    skews_theta: ClassVar[bool] = False
    """Whether the estimate of theta is too skewed near the ends of its range for a symmetric interval."""
    has_linear_impacts: ClassVar[bool] = True
    """Whether the impacts are linear in the coefficients at a given rho."""
    units_per_column: ClassVar[int] = 3
    """With fewer units than this for each column, the fit of all the columns is too wild to use."""
    wide_ridge: ClassVar[float] = 0.1
    """The ridge that stands in for the unpenalised fit of a wide problem, for each column per unit."""
    wording: ClassVar[Wording] = Wording()

    # The objective

    @cached_property
    def kink(self) -> tuple[float, float] | None:
        """The slopes of a piecewise linear loss."""
        return linear_slopes(self.loss)

    def pointwise(self, u: Array) -> tuple[Array, Array]:
        """Each unit's loss, and its slope. At a kink the sign of u is rounding, which must decide nothing."""
        if self.kink is not None:
            return self.loss.value(u), np.where(np.abs(u) <= AT_KINK, np.mean(self.kink), self.loss.derivative(u))
        return self.loss.value(u), self.loss.derivative(u)

    @abstractmethod
    def dispersion(self, point: Point) -> float:
        """sigma², or its analogue kappa, in closed form."""

    @abstractmethod
    def step_weights(self, u: Array) -> Array:
        """Each unit's curvature in the quadratic that stands in for the loss."""

    @abstractmethod
    def deviance(self, loss: float, logdet: float, ratio: float) -> float:
        """-2 loglik or its analogue, for each unit, from the mean loss in the user's units and log|A| / n."""

    # The fit

    @abstractmethod
    def start(self, task: Task, driver: Driver) -> Start:
        """The objective with its constants chosen, and the fit that the path starts from."""

    @abstractmethod
    def refit(self, driver: Driver, objective: Objective, start: Solution) -> Start:
        """The same for a changed objective, with other rules say, from a solution of the old one."""

    def tuned_constants(self) -> dict[str, Any]:
        """The fields that ``start`` chose from the data, for a saved model."""
        return {}

    def full_fit(self, driver: Driver, objective: Objective, start: Solution) -> Solution:
        """The fit of all the columns, without a penalty."""
        return driver.minimize(objective, start, tol=0.0)

    def logdet_ratio(self, point: Point) -> float:
        """The weight of log|A| in the deviance."""
        return 2.0

    def mean_curvature(self, point: Point) -> float:
        """About the loss's curvature in a standardised coefficient: it turns a size into a lam."""
        return 1.0

    def plugin_level(self, point: Point) -> float:
        """The mean loss over this is the one that the plug-in rule for lam is stated against."""
        return self.dispersion(point)

    def adjusted(self, score: Score, objective: Objective, point: Point, face: Face) -> Score:
        """The score with any further charges that choosing lam needs."""
        return score

    def design_effect(self, objective: Objective, x: Array) -> float:
        """How many times larger dependence makes the gain in deviance of a useless column."""
        return 1.0

    # Inference

    def is_likelihood(self, objective: Objective) -> bool:
        """Whether differences of the deviance are likelihood ratios."""
        return False

    def kink_window(self, u: Array) -> float:
        """How far to each side a kink is spread, to estimate the density of the residuals there."""
        away = u[np.abs(u) > AT_KINK]  # over half of the residuals may be exactly zero
        deviation = max(mad(away), LEAST_SPREAD * np.median(np.abs(away))) if away.size else 1.0
        return float(WINDOW * deviation * len(u) ** -0.2)

    @abstractmethod
    def bread_and_meat(self, objective: Objective, x: Array, directions: Array, robust: bool) -> tuple[Array, Array]:
        """The slope and the variance of n times the gradient of the loss and Jacobian terms, along ``directions``."""

    def variance_shortfall(self, fitted: int, n: int) -> float:
        """The factor by which the meat falls short, as the residuals of so many parameters are too small."""
        return 1.0

    @abstractmethod
    def covariance_method(self, objective: Objective, robust: bool) -> str:
        """Where the standard errors come from, in words."""

    @abstractmethod
    def residuals(self, result: Result) -> Array:
        """In the units of y."""

    @abstractmethod
    def residual_scale(self, result: Result) -> Array | float:
        """What a residual is measured against, to call it an outlier."""

    def residual_centre(self, residuals: Array) -> float:
        """What a residual is measured from."""
        return 0.0

    @abstractmethod
    def sigma2(self, result: Result) -> float: ...

    @abstractmethod
    def loglik(self, result: Result) -> float: ...

    def impacts(
        self, objective: Objective, x: Array, multiplier: Multiplier, changes: Changes, entries: Array
    ) -> tuple[Array, Array]:
        """Each variable's direct and total impact, a row each, and their derivatives in some coefficients of x."""
        parameters = objective.scaling(x)
        loadings = multiplier.loadings(changes, len(parameters))
        values = np.stack([part @ parameters for part in loadings])
        return values, np.stack([(part @ objective.scaling.matrix[:, entries]).toarray() for part in loadings])

    @abstractmethod
    def simulate(self, result: Result, generator: np.random.Generator, wild: bool) -> Array:
        """A new y from the fitted model."""

    # Reports

    @abstractmethod
    def statistics(self, result: Result) -> list[str]:
        """The family's own figures, for the summary."""

    def remarks(self, result: Result) -> list[str]:
        """Anything unusual about the objective, for the summary."""
        return []

    def caveats(self, result: Result, names: list[str]) -> list[tuple[str, type[Warning]]]:
        """Warnings about a fit. ``names`` label the coefficients in x."""
        return []

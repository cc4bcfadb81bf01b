"""Two-stage least squares for the lag model (Anselin, 1988, chapter 7; Kelejian and Prucha, 1998)."""

import math
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from ..arrays import Array
from ..diagnostics.instruments import Instruments
from ..errors import SpatialWarning
from ..fitting.driver import Driver
from ..fitting.search import origin
from ..fitting.task import Start, Task
from ..inference.correlated import Correlated
from ..inference.result import Result
from ..objective.datafit import Datafit, ResidualFit
from ..objective.objective import Objective
from ..objective.two_stage import TwoStageFit
from ..process.prediction import NewUnits
from ..sampling.sample import EstimationSample
from ..solve.active_set import ActiveSet
from .continuous import Gaussian
from .family import Outcome
from .sandwich import scores_by_row

NO_SOLUTION = "rho is outside its range, so the model has no solution for y. Bound it by a rule, such as 'rho <= 0.95'."


@dataclass(frozen=True)
class TwoStage(Gaussian):
    """The instruments come once the columns are known."""

    instruments: Instruments | None = None

    has_jacobian = False

    def datafit(
        self, y: Array, design: Array, centred: bool, sample: EstimationSample, held: Array, conic: bool
    ) -> tuple[EstimationSample, Datafit, Outcome]:
        assert self.instruments is not None
        sample, plain, outcome = super().datafit(y, design, centred, sample, held, conic)
        return (
            sample,
            TwoStageFit.of(cast(ResidualFit, plain), self.instruments.span, outcome.spread**2, held),
            outcome,
        )

    def start(self, task: Task, driver: Driver) -> Start:
        """With no penalty and no rule nothing can be active, so one linear system is the whole fit."""
        objective = task.objective
        if task.penalty is not None or objective.curved or len(objective.linear.rules):
            return super().start(task, driver)
        nothing = ActiveSet(np.zeros(len(objective.linear.rows), bool), np.zeros(objective.layout.size))
        return Start(objective, driver.minimize(objective, replace(origin(objective), active=nothing)))

    def is_likelihood(self, objective: Objective) -> bool:
        return False

    def loglik(self, result: Result) -> float:
        return math.nan

    def bread_and_meat(self, objective: Objective, x: Array, directions: Array, robust: bool) -> tuple[Array, Array]:
        """With Z the columns' fit on the instruments, the bread is Z'Z, and row i's score is Z_i e_i."""
        datafit, sample = cast(TwoStageFit, objective.datafit), objective.sample
        if robust:
            units = np.arange(len(sample.observation_weights)) % sample.n_units
            return self.correlated_moments(objective, x, directions, Correlated("", units))
        design = datafit.projected.matrix @ directions
        return design.T @ design, datafit.variance(x) * design.T @ design

    def check_correlated(self, objective: Objective) -> None:
        """It needs only instruments that are unrelated to the errors."""

    def correlated_moments(
        self, objective: Objective, x: Array, directions: Array, errors: Correlated
    ) -> tuple[Array, Array]:
        datafit = cast(TwoStageFit, objective.datafit)
        design = datafit.projected.matrix @ directions
        return design.T @ design, errors.meat(
            scores_by_row(objective, datafit.span.combined(design), datafit.predictor.argument(x))
        )

    def covariance_method(self, objective: Objective, robust: bool) -> str:
        return super().covariance_method(objective, robust) if robust else "the formula for independent, equal errors"

    def check_bootstrap(self, result: Result, wild: bool) -> None:
        if self.instruments is not None and self.instruments.endogenous:
            raise ValueError(
                "The bootstrap simulates y from the model, which does not say how the endogenous columns arise. "
                "Use coef_table(conditional=False), with robust=True, cluster= or hac=."
            )
        if not result.multiplier(result.x).exists:
            raise ValueError(NO_SOLUTION)

    def predict(self, result: Result, new: NewUnits, given: bool) -> Array:
        if np.any(np.abs(new.theta) >= 1):
            raise ValueError(NO_SOLUTION)
        return super().predict(result, new, given)

    def describe(self, result: Result) -> tuple[str, list[str], list[str]]:
        count = cast(TwoStageFit, result.objective.datafit).span.rank
        method = "weighted " * result.sample.has_uneven_weights + "two-stage least squares"
        return method, [f"{count:,} instruments in all"], [f"sigma2 = {self.sigma2(result):.4g}"]

    def fit_warnings(self, result: Result, names: list[str]) -> list[tuple[str, type[Warning]]]:
        if result.multiplier(result.x).exists:
            return []
        rho, end = result.theta.item() / result.process.scales.item(), 1 / result.process.scales.item()
        told = (
            f"rho = {rho:.4g} is outside its range, ({-end:.4g}, {end:.4g}), so there are no impacts or predictions. "
            "The instruments may be weak or invalid: see diagnostics(). A rule can bound rho."
        )
        return [(told, SpatialWarning)]

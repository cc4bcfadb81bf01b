"""What the families of a continuous response share: y = rho W y + mean + errors, under some loss."""

from __future__ import annotations

import math
from abc import abstractmethod

import numpy as np
from sklearn.metrics import r2_score

from ..arrays import TINY, Array
from ..inference.prediction import conditional_shift
from ..inference.result import Result
from ..objective.family import Family
from ..objective.objective import Objective
from ..objective.process import SpatialProcess
from ..objective.term import Point
from ..terms.bounds import cccp
from .sandwich import sandwich


class Continuous(Family):
    """The loss's argument is the residual."""

    @abstractmethod
    def centre(self, values: Array) -> float:
        """A typical value."""

    @abstractmethod
    def spread(self, values: Array, centre: float) -> float:
        """A typical distance from ``centre``."""

    def dispersion(self, point: Point) -> float:
        """kappa = mean(r loss'(r)). For the squared loss that is sigma² = mean(r²)."""
        return self.scale**2 / point.n * float(point.u @ point.psi)

    def step_weights(self, u: Array) -> Array:
        """The loss is concave in r², so its tangent in r² bounds it: the concave-convex procedure (CCCP)."""
        return cccp(self.loss, u)[0]

    def bread_and_meat(self, objective: Objective, x: Array, directions: Array, robust: bool) -> tuple[Array, Array]:
        return sandwich(objective, x, directions, robust)

    def covariance_method(self, objective: Objective, robust: bool) -> str:
        if robust and objective.process.panel is not None:
            return "a sandwich clustered by unit"
        return "a heteroskedasticity-robust sandwich" if robust else "a sandwich"

    def residuals(self, result: Result) -> Array:
        return result.spread * result.objective.predictor.argument(result.x)

    def sigma2(self, result: Result) -> float:
        return float(np.mean(result.residuals**2))

    def loglik(self, result: Result) -> float:
        """The Gaussian log-likelihood at the estimates, whatever the loss."""
        objective = result.objective
        logdet = objective.logdet(result.x)
        if objective.jacobian is None:  # the fit left it out, but the likelihood has it
            logdet = objective.process.logdet_at(result.theta)
        return objective.n * float(logdet - (math.log(2 * math.pi * max(self.sigma2(result), TINY)) + 1) / 2)

    def resampled(self, residuals: Array) -> Array:
        """The values that the bootstrap draws errors from."""
        return residuals

    def flipped(self, residuals: Array, generator: np.random.Generator) -> Array:
        """The wild bootstrap's errors: each unit keeps the size of its own."""
        return residuals * generator.choice([-1, 1], len(residuals))

    def predict(
        self, result: Result, process: SpatialProcess, theta: Array, mean: Array, y: Array, wanted: Array, given: bool
    ) -> Array:
        """y at the ``wanted`` units of a graph, from each unit's own ``mean``; ``given`` the others' y, if set."""
        spread = process.spread_mean(theta, mean)
        if not given or not theta.any():
            return spread[wanted]
        return spread[wanted] + conditional_shift(process.filter(theta), y - spread, wanted)

    def accuracy(self, observed: Array, predicted: Array, weight: Array | None) -> float:
        """R²."""
        return float(r2_score(observed, predicted, sample_weight=weight))

    def simulate(self, result: Result, generator: np.random.Generator, wild: bool) -> Array:
        residuals, n = result.residuals, len(result.residuals)
        panel = result.process.panel
        if not wild:
            errors = generator.choice(self.resampled(residuals), n)
        elif panel is None:
            errors = self.flipped(residuals, generator)
        else:  # one sign for each unit keeps the correlation between its periods
            errors = panel.reduce((panel.by_unit(residuals) * generator.choice([-1, 1], panel.n_units)).ravel())
        # Residuals are smaller than errors, by the degrees of freedom that the fit spent.
        spent = result.fit.score.df - self.dispersion_df
        errors = errors * np.sqrt(n / max(n - spent, 1))
        return result.y + result.process.spread_errors(result.theta, errors - residuals)

    def remarks(self, result: Result) -> list[str]:
        if result.process.names and result.objective.jacobian is None:
            return ["no Jacobian term"]
        return []

"""What the families of a continuous response share: y = rho W y + mean + errors, under some loss."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass
from functools import partial

import numpy as np
from sklearn.metrics import r2_score

from ..arrays import TINY, Array, mad
from ..inference.result import Result
from ..objective.datafit import Datafit, residual_fit
from ..objective.objective import Objective
from ..process.prediction import NewUnits, conditional_shift
from ..sampling.sample import EstimationSample
from ..solve.tolerances import AT_KINK
from ..terms.losses import Loss, is_squared
from .family import LinearFamily, Outcome
from .sandwich import sandwich

WINDOW = 1.5
"""A kink is spread over this many robust standard deviations, times n ** -1/5, on each side."""

LEAST_SPREAD = 0.1
"""That deviation is at least this share of the residuals' median size, in case they are nearly all equal."""


@dataclass(frozen=True)
class Continuous(LinearFamily):
    """The loss's argument is the residual. A fit's own datafit has the loss with its constants tuned."""

    loss: Loss

    @abstractmethod
    def centre(self, values: Array) -> float:
        """A typical value."""

    @abstractmethod
    def spread(self, values: Array, centre: float) -> float:
        """A typical distance from ``centre``."""

    def standardized(self, y: Array, lags: Array, centred: bool) -> Outcome:
        """Only a model with a level may be ``centred``: the level takes up what is subtracted."""
        centre, lag_centres = 0.0, np.zeros(lags.shape[1])
        if centred:
            centre, lag_centres = self.centre(y), np.array([self.centre(lag) for lag in lags.T])
        spread = self.spread(y, centre)
        return Outcome((y - centre) / spread, (lags - lag_centres) / spread, centre, lag_centres, spread)

    def datafit(
        self, y: Array, design: Array, centred: bool, sample: EstimationSample, held: Array, conic: bool
    ) -> tuple[EstimationSample, Datafit, Outcome]:
        sample, y = sample.given(y, held, is_squared(self.loss)), filled(y)
        outcome = self.standardized(y, sample.process.lags(y), centred)
        predictor = sample.predictor(sample.process.predictor(outcome.y, outcome.lags, design))
        return sample, residual_fit(predictor, self.loss, conic=conic), outcome

    def kink_window(self, u: Array) -> float:
        """How far to each side a kink is spread, to estimate the density of the residuals there."""
        away = u[np.abs(u) > AT_KINK]  # over half of the residuals may be exactly zero
        deviation = max(mad(away), LEAST_SPREAD * np.median(np.abs(away))) if away.size else 1.0
        return float(WINDOW * deviation * len(u) ** -0.2)

    def bread_and_meat(self, objective: Objective, x: Array, directions: Array, robust: bool) -> tuple[Array, Array]:
        return sandwich(objective, x, directions, robust, self.kink_window)

    def covariance_method(self, objective: Objective, robust: bool) -> str:
        if robust and objective.sample.is_clustered:
            return "a sandwich clustered by unit"
        return "a heteroskedasticity-robust sandwich" if robust or objective.sample.heteroskedastic else "a sandwich"

    def errors(self, result: Result) -> Array:
        """The weighted residuals of all the equations, in the units of y, with any missing responses filled in."""
        if "errors" not in result.cache:
            result.cache["errors"] = result.spread * result.objective.predictor.every_row(result.x)
        return result.cache["errors"]

    def residuals(self, result: Result) -> Array:
        sample, errors = result.sample, self.errors(result)
        if sample.are_alike:
            return errors
        return sample.equations.unweighted(np.where(sample.has_response, errors, np.nan), np.nan)

    def sigma2(self, result: Result) -> float:
        return result.sample.mean_weight * float(np.sum(self.errors(result) ** 2)) / result.sample.n

    def loglik(self, result: Result) -> float:
        """The Gaussian log-likelihood at the estimates, whatever the loss."""
        objective, sample = result.objective, result.sample
        logdet = objective.logdet(result.x)
        if objective.jacobian is None:  # the fit left it out, but the likelihood has it
            logdet = objective.process.logdet_at(result.theta)
        sigma2 = max(self.sigma2(result), TINY) / sample.mean_weight
        return objective.n * float(logdet - (math.log(2 * math.pi * sigma2) + 1) / 2) + sample.log_weights / 2

    def resampled(self, residuals: Array) -> Array:
        """The values that the bootstrap draws errors from."""
        return residuals

    def flipped(self, residuals: Array, generator: np.random.Generator) -> Array:
        """The wild bootstrap's errors. The last axis runs over the units: one sign for each keeps its correlations."""
        return residuals * generator.choice([-1, 1], residuals.shape[-1])

    def simulate(self, result: Result, generator: np.random.Generator, wild: bool) -> Array:
        flip = partial(self.flipped, generator=generator) if wild or result.sample.heteroskedastic else None
        change = result.sample.redrawn(self.errors(result), result.fit.score.df - 1, generator, self.resampled, flip)
        return result.y + result.process.spread_errors(result.theta, change)

    def describe(self, result: Result) -> tuple[str, list[str], list[str]]:
        unusual = ["unequal variances"] * result.sample.heteroskedastic
        if result.process.names and result.objective.jacobian is None:
            unusual = ["no Jacobian term"]
        return f"loss {type(self.loss).__name__}", unusual, [f"sigma2 = {self.sigma2(result):.4g}"]

    # Prediction

    def predict(self, result: Result, new: NewUnits, given: bool) -> Array:
        """y at the wanted units: E[y] or, ``given`` the others' y, the best linear predictor."""
        spread = new.process.spread_mean(new.theta, new.mean)
        if not given or not new.theta.any():
            return spread[new.wanted]
        return spread[new.wanted] + conditional_shift(new.weighted_filter(), new.y - spread, new.wanted)

    def accuracy(self, observed: Array, predicted: Array, weight: Array | None) -> float:
        """R²."""
        return float(r2_score(observed, predicted, sample_weight=weight))


def filled(y: Array) -> Array:
    """y with a typical value where it is missing. No result depends on which."""
    missing = np.isnan(y)
    return np.where(missing, np.median(y[~missing]), y) if missing.any() else y

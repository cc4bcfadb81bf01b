"""A continuous response, y = rho W y + mean + errors: what all its losses share, and Gaussian maximum likelihood."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import cast

import numpy as np

from ..arrays import TINY, Array, mad, product, rms
from ..fitting.driver import Driver, Solution
from ..fitting.search import cold_start
from ..fitting.task import Start, Task
from ..inference.correlated import Correlated
from ..inference.result import Result
from ..objective.datafit import Datafit, ResidualFit, residual_fit
from ..objective.objective import Objective
from ..process.prediction import NewUnits
from ..rules.rule import RHO, TAU
from ..sampling.coupled import CoupledSample
from ..sampling.sample import EstimationSample
from ..solve.tolerances import AT_KINK
from ..terms.losses import Loss, is_squared
from .coupled_sandwich import coupled_sandwich
from .family import LinearFamily, Outcome
from .sandwich import influence, sandwich, scores_by_row

WINDOW = 1.5
"""A kink is spread over this many robust standard deviations, times n ** -1/5, on each side."""

LEAST_SPREAD = 0.1
"""That deviation is at least this share of the residuals' median size, in case they are nearly all equal."""

SHORTFALL = 0.6
"""Under uneven weights, the expected information holds only if the errors spill over by this share of what it says."""

SHORTEST = 1e-6
"""The ridge that picks the shortest of many perfect fits: any weaker, and rounding would move it."""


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
        outcome = self.standardized(sample.reduce(y), sample.reduce(sample.observed.lags(y)), centred)
        predictor = sample.predictor(sample.process.predictor(outcome.y, outcome.lags, design))
        return sample, residual_fit(predictor, self.loss, conic=conic), outcome

    def kink_window(self, u: Array) -> float:
        """How far to each side a kink is spread, to estimate the density of the residuals there."""
        away = u[np.abs(u) > AT_KINK]  # over half of the residuals may be exactly zero
        deviation = max(mad(away), LEAST_SPREAD * np.median(np.abs(away))) if away.size else 1.0
        return float(WINDOW * deviation * len(u) ** -0.2)

    def bread_and_meat(self, objective: Objective, x: Array, directions: Array, robust: bool) -> tuple[Array, Array]:
        return sandwich(objective, x, directions, robust, self.kink_window)

    def check_correlated(self, objective: Objective) -> None:
        held, sample = dict(zip(objective.process.names, objective.held, strict=True)), objective.sample
        if TAU in held:
            raise ValueError("A dynamic model needs independent errors, so they can be clustered only by the unit.")
        if np.isnan(held.get(RHO, 0.0)):
            raise ValueError(
                "With a lag of y, this estimator is inconsistent if different units' errors are correlated, which no "
                "standard error can mend. So its errors can be clustered only by the unit, with cluster=True if units "
                "are seen repeatedly. For hac= or other clusters use SpatialIV, or hold rho=0."
            )
        if sample.projects_gaps:
            raise ValueError(
                "hac= and cluster= need each row's own residual, and the gaps here tie neighbours' residuals together. "
                "Fit with missing='drop', or pass robust=True."
            )

    def correlated_moments(
        self, objective: Objective, x: Array, directions: Array, errors: Correlated
    ) -> tuple[Array, Array]:
        """Any parameter of the errors keeps its robust variance: its score is unrelated to the coefficients'."""
        layout, datafit, n = objective.layout, cast(ResidualFit, objective.datafit), objective.n
        psi = influence(datafit, objective.predictor.argument(x) / datafit.scale)[0]
        design = objective.predictor.jacobian(x)[:, layout.coefficients] @ directions[layout.coefficients]
        meat = errors.meat(scores_by_row(objective, design, psi))
        if not datafit.least_squares:  # as in the robust sandwich
            meat *= n / max(n - min(directions.shape[1], np.count_nonzero(x)), 1)
        of_theta = directions * layout.join(False, True)[:, None]
        bread = self.bread_and_meat(objective, x, directions - of_theta, True)[0]
        if not of_theta.any():
            return bread, meat
        own_bread, own_meat = self.bread_and_meat(objective, x, of_theta, True)
        return bread + own_bread, meat + own_meat

    def covariance_method(self, objective: Objective, robust: bool) -> str:
        if robust and objective.sample.is_clustered:
            return "a sandwich clustered by unit"
        return "a heteroskedasticity-robust sandwich" if robust or objective.sample.heteroskedastic else "a sandwich"

    def errors(self, result: Result) -> Array:
        """The weighted residuals of all the equations, in the units of y, with any missing responses filled in."""
        return result.kept("errors", lambda: result.spread * result.objective.predictor.every_row(result.x))

    def residuals(self, result: Result) -> Array:
        sample, errors = result.sample, result.process.own_errors(result.theta, self.errors(result))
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
        df = result.fit.score.df - result.objective.datafit.dispersion_df
        change = result.sample.redrawn(self.errors(result), df, generator, self.resampled, flip)
        return result.y + result.sample.observed.spread_errors(result.theta, result.sample.restore(change))

    def describe(self, result: Result) -> tuple[str, list[str], list[str]]:
        unusual = ["unequal variances"] * result.sample.heteroskedastic
        if result.process.names and result.objective.jacobian is None:
            unusual = ["no Jacobian term"]
        return (
            f"M-estimation with the loss {type(self.loss).__name__}",
            unusual,
            [f"sigma2 = {self.sigma2(result):.4g}"],
        )

    # Prediction

    def predict(self, result: Result, new: NewUnits, given: bool) -> Array:
        return new.expected(given)


def filled(y: Array) -> Array:
    """y with a typical value where it is missing. No result depends on which."""
    missing = np.isnan(y)
    return np.where(missing, np.median(y[~missing]), y) if missing.any() else y


@dataclass(frozen=True)
class Gaussian(Continuous):
    def centre(self, values: Array) -> float:
        return float(np.mean(values))

    def spread(self, values: Array, centre: float) -> float:
        return rms(values - centre)

    def with_wide_ridge(self, objective: Objective, covariates: Array) -> Objective:
        return objective.with_ridge(covariates, SHORTEST)

    def start(self, task: Task, driver: Driver) -> Start:
        """The problem is convex, so a path may start from the null model."""
        objective, unpenalized = task.objective, task.penalty is None
        if task.start is None:
            return Start(objective, cold_start(driver, objective.with_support(unpenalized)))
        in_use = unpenalized | (objective.targets.lengths(task.start) > 0)
        return Start(objective, driver.minimize(objective.with_support(in_use), Solution(task.start)))

    def is_likelihood(self, objective: Objective) -> bool:
        sample = objective.sample
        if sample.heteroskedastic or sample.is_adjusted or (sample.needs_correction and objective.estimates_theta):
            return False
        return objective.jacobian is not None or not objective.estimates_theta

    def bread_and_meat(self, objective: Objective, x: Array, directions: Array, robust: bool) -> tuple[Array, Array]:
        if isinstance(objective.sample, CoupledSample) and (robust or not objective.sample.has_information):
            return coupled_sandwich(objective, x, directions, robust, self.is_likelihood(objective))
        if robust or not self.is_likelihood(objective):
            return super().bread_and_meat(objective, x, directions, robust)
        return information(objective, x, directions)

    def variance_shortfall(self, fitted: int, n: int) -> float:
        return n / max(n - fitted, 1)

    def covariance_method(self, objective: Objective, robust: bool) -> str:
        if robust or not self.is_likelihood(objective):
            return super().covariance_method(objective, robust)
        return "the information matrix"

    def residual_scale(self, result: Result) -> tuple[float, float]:
        errors = self.errors(result)
        return 0.0, mad(errors if result.sample.are_alike else errors[result.sample.has_response])

    def describe(self, result: Result) -> tuple[str, list[str], list[str]]:
        _, unusual, figures = super().describe(result)
        objective, method = result.objective, "Gaussian maximum likelihood"
        if not objective.held.any() or (objective.estimates_theta and objective.jacobian is None):
            method = "weighted least squares" if result.sample.has_uneven_weights else "least squares"
        elif result.sample.is_adjusted:
            method = "the adjusted likelihood"
        elif not self.is_likelihood(objective):
            method = "a modified Gaussian score"
        elif result.sample.effects:
            method += ", of what the effects leave"
        if (ratio := result.sample.variance_ratio(result.theta)) is not None:
            figures.append(f"sigma2_unit = {ratio * self.sigma2(result):.4g}")
        return (
            method,
            unusual,
            [*figures, f"{'adjusted ' * result.sample.is_adjusted}log-likelihood = {result.loglik:.6g}"],
        )

    def resampled(self, residuals: Array) -> Array:
        return residuals - residuals.mean()


def information(objective: Objective, x: Array, directions: Array) -> tuple[Array, Array]:
    """Bread and meat from the expected information, with sigma² concentrated out.

    With D the expected slope of the residuals, the information is D'D / sigma² plus, for the entries k and l of
    theta, tr(G_k G_l) + tr(G_k' G_l) - 2 tr(G_k) tr(G_l) / n. Our objective is sigma² times -loglik
    (Anselin, 1988, section 6.1).

    A unit of tiny weight is expected to have a huge error, whose spillover would pin rho down. If the residuals
    show no such errors, the observed slope takes the place of D and of tr(G_k' G_l).
    """
    residuals = objective.predictor.argument(x)
    sigma2 = max(float(np.sum(residuals**2)) / objective.n, TINY)
    design = product(objective.predictor.compressed.jacobian(x), directions)  # fewer rows, and the same products
    bread = design.T @ design
    of_theta = directions[objective.layout.theta_part]
    if of_theta.any():
        G = objective.sample.g_matrices(objective.layout.theta(x))
        traces, gram, noise = G.traces(), G.gram(), G.apply(residuals)
        bread += sigma2 * of_theta.T @ (G.products() - 2 * np.outer(traces, traces) / objective.n) @ of_theta
        falls_short = np.any(np.sum(noise**2, axis=0) < SHORTFALL * sigma2 * gram.diagonal())
        if not (falls_short and any(objective.sample.links(each).is_uneven for each in objective.process.graphs)):
            # Wy gives way to its expectation, which adds ``noise`` to the columns of theta.
            cross = of_theta.T @ (objective.predictor.pull_back(x, noise) @ directions)
            bread += cross + cross.T + of_theta.T @ (noise.T @ noise + sigma2 * gram) @ of_theta
    return bread, sigma2 * bread

"""The squared loss: Gaussian maximum likelihood."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import TINY, Array, mad, product, rms
from ..fitting.driver import Driver, Solution
from ..fitting.search import cold_start
from ..fitting.task import Start, Task
from ..inference.result import Result
from ..objective.objective import Objective
from .continuous import Continuous

SHORTFALL = 0.6
"""Under uneven weights, the expected information holds only if the errors spill over by this share of what it says."""


SHORTEST = 1e-6
"""The ridge that picks the shortest of many perfect fits: any weaker, and rounding would move it."""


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
        if sample.heteroskedastic or (sample.needs_correction and objective.estimates_theta):
            return False
        return objective.jacobian is not None or not objective.estimates_theta

    def bread_and_meat(self, objective: Objective, x: Array, directions: Array, robust: bool) -> tuple[Array, Array]:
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
        name, unusual, figures = super().describe(result)
        return name, unusual, [*figures, f"log-likelihood = {result.loglik:.6g}"]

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

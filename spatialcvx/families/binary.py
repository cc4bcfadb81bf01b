"""A binary response: P(y_i = 1) = F(eta_i), for a distribution function F. Its likelihood may have no maximum."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy.special import ndtri

from ..arrays import TINY, Array
from ..errors import SolverFailedError, SpatialWarning
from ..fitting.driver import Driver, Solution
from ..fitting.task import Start, Task
from ..inference.result import Result, Wording
from ..objective.datafit import LossAtoms, keeps_atoms
from ..objective.objective import Objective
from ..objective.term import WeakRidge
from ..process.layout import EDGE
from ..terms.links import Logistic, Probit, density, probability
from ..terms.losses import Loss
from ..terms.penalties import is_convex
from ..terms.responses import check_both_classes
from .dependence import Latent, tetrachoric_root
from .marginal import Marginal, MarginalFit
from .separation import (
    EXTREME,
    Margins,
    Separable,
    separation_warnings,
)

EDGE_ROUNDS = 30
CLEAR_GAIN = 0.01
"""The fit at an edge of rho's range gets so many rounds, and counts if it gains this much log-likelihood."""


@dataclass(frozen=True)
class BinaryFit(MarginalFit):
    """The same, with the link's own atoms for a solver. Those are a plain sum, so they need equal weights."""

    def atoms(self, u: Array, matrix: Array, x: Array) -> LossAtoms | None:
        link = cast(Binary, self.family).link
        if not keeps_atoms(link, self.conic) or np.ptp(self.weights):
            return None
        sign = 2 * self.y - 1
        return LossAtoms(link, sign * (u - matrix @ x), sign[:, None] * matrix, self.weights[0] / len(u))


class Binary(Marginal, Separable):
    """The ``link`` is the loss -log F of the margin: eta, negated where y is 0."""

    range_of_mean = (0, 1)

    datafit_class = BinaryFit
    mean_fixes_variance = True

    def __init__(self, link: Loss, power: float, ridge: float | None) -> None:
        self.link = link
        self.power = power
        self.ridge = ridge

    @property
    def wording(self) -> Wording:  # type: ignore[override]
        noun = {Logistic: "logit", Probit: "probit"}.get(type(self.link), "binary")
        return replace(Wording.of_mean("probability", noun), weights=Marginal.wording.weights)

    @property
    def name(self) -> str:
        return f"link {type(self.link).__name__}"

    def negloglik(self, y: Array, eta: Array) -> Array:
        return self.link.value((2 * y - 1) * eta)

    def gradient(self, y: Array, eta: Array) -> Array:
        sign = 2 * y - 1
        return sign * self.link.derivative(sign * eta)

    def curvature(self, y: Array, eta: Array) -> Array:
        return self.link.curvature((2 * y - 1) * eta)

    def mean(self, eta: Array) -> Array:
        return probability(self.link, eta)

    def quantile(self, share: Array, eta: Array) -> Array:
        return 1.0 * (share > self.mean(-eta))

    def mean_slope(self, eta: Array) -> Array:
        return density(self.link, eta)

    def variance(self, eta: Array) -> Array:
        return self.mean(eta) * self.mean(-eta)

    # Standard errors, by the tetrachoric series. A unit's score is gain * (y - F), with gain = F' / (F (1 - F)).

    @property
    def latent_variance(self) -> float:
        """That of the normal whose density at 0 is the link's."""
        return 1 / (2 * math.pi * self.mean_slope(np.zeros(1)).item() ** 2)

    def _gain(self, eta: Array) -> Array:
        return -self.link.derivative(eta) - self.link.derivative(-eta)

    def _thresholds(self, eta: Array) -> Array:
        """The normal quantile of each probability, taken from the nearer tail to keep its digits."""
        return -ndtri(np.clip(self.mean(-np.abs(eta)), TINY, 0.5)) * np.copysign(1, eta)

    def information(self, y: Array, eta: Array) -> Array:
        return self._gain(eta) * self.mean_slope(eta)

    def score_variance(self, latent: Latent, eta: Array, loadings: Array, rough: bool) -> Array:
        return latent.binary_covariance(self._thresholds(eta), loadings * self._gain(eta)[:, None], rough)

    def correlation_of_repeats(self, objective: Objective, x: Array) -> Array:
        sample, eta = objective.sample, objective.predictor.argument(x)
        parts = cast(MarginalFit, objective.datafit).y - self.mean(eta), self._thresholds(eta)
        return tetrachoric_root(*(sample.by_unit(sample.equations.placed(part, np.nan)) for part in parts))

    # The fit, guarded against separation

    def start(self, task: Task, driver: Driver) -> Start:
        check_both_classes(cast(MarginalFit, task.objective.datafit).y)
        return Separable.start(self, task, driver)

    def margins(self, objective: Objective, solution: Solution) -> Margins | None:
        y = cast(MarginalFit, objective.datafit).y
        if self.negloglik(y, solution.at.u).min() >= EXTREME:
            return None
        return Margins(objective.predictor.jacobian(solution.x), 2 * y - 1)

    def fit_warnings(self, result: Result, names: list[str]) -> list[tuple[str, type[Warning]]]:
        driver, ridge = result.side_driver(), result.objective.find(WeakRidge)
        separating = self.separating(result, ridge is not None and ridge.automatic)
        told = separation_warnings(result, separating, self.filtered.design, names)
        return told or [(text, SpatialWarning) for text in _about_the_edge(result, driver)]


def _about_the_edge(result: Result, driver: Driver) -> Iterator[str]:
    """The marginal likelihood need not fall towards the ends of rho's range, so its maximum may be only local."""
    objective, graph = result.objective, result.process.graph
    if graph is None or not objective.estimates_theta or not objective.predictor.identifies_theta(result.x):
        return
    rho = result.theta.item()
    ends = [end for end in objective.linear.limits[0] if abs(rho) < EDGE and not math.isclose(end, rho)]
    if not graph.has_exact_probes:  # each end then costs a large factorisation
        ends = [end for end in ends if end * rho > rho**2 and graph.among_units.network.costs.can_factorize]
    here = result.fit.solution
    if ends and not all(is_convex(cover.penalty) for cover in objective.penalty.covers):
        # Its objective has other minima in the coefficients too, so compare the selected model, unshrunk.
        objective = objective.with_support(objective.targets.kept(here.x))
        here = driver.minimize(objective, here, rounds=EDGE_ROUNDS)
    level = objective.value(here.at, 1.0)
    for end in ends:
        theta = np.array([end])
        held = objective.holding(theta)
        try:
            there = driver.minimize(held, Solution(objective.layout.join(0.0, theta)), rounds=EDGE_ROUNDS)
        except SolverFailedError:  # the filtered columns are all but collinear there
            continue
        gain = objective.n * (level - held.value(there.at, 1.0))
        if gain > CLEAR_GAIN and held.contains(there.x):
            yield (
                f"The likelihood is higher at the edge of rho's range (by {gain:.2g}, at {end / graph.radius:.4g}) "
                f"than at rho = {rho / graph.radius:.3g}, which is only a local maximum. The marginal probabilities "
                "say too little of rho here, so the estimates and their intervals are unreliable. Hold rho at "
                "several values with rho=, and see which conclusions stand."
            )

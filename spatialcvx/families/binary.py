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
from ..inference.result import Result
from ..objective.datafit import LossAtoms, keeps_atoms
from ..objective.objective import Objective
from ..objective.penalty import PenaltyTerm
from ..objective.term import WeakRidge
from ..process.layout import EDGE
from ..terms.links import density, probability
from ..terms.losses import Loss
from ..terms.penalties import goes_flat, is_convex
from .dependence import Latent, tetrachoric_root
from .marginal import Marginal, MarginalFit
from .separation import PRIOR_SD, separating_entries, separation_warnings, with_weak_ridge

EXTREME = 1e-7
"""A unit fitted with a probability this close to 1 is a sign of separation."""

DIVERGED = 20 * PRIOR_SD
"""A standardised coefficient this large, in a fit that will not converge, is separation in the limit."""

EDGE_ROUNDS = 30
CLEAR_GAIN = 0.01
"""The fit at an edge of rho's range gets so many rounds, and counts if it gains this much log-likelihood."""

EXACT_TOL = 1e-8
ROUNDS_BETWEEN_CHECKS = (12, 12, 36)
"""The fit without a prior may never end, so it pauses after so many rounds to look for separation."""


@dataclass(frozen=True)
class BinaryFit(MarginalFit):
    """The same, with the link's own atoms for a solver. Those are a plain sum, so they need equal weights."""

    def atoms(self, u: Array, matrix: Array, x: Array) -> LossAtoms | None:
        link = cast(Binary, self.family).link
        if not keeps_atoms(link, self.conic) or np.ptp(self.weights):
            return None
        sign = 2 * self.y - 1
        return LossAtoms(link, sign * (u - matrix @ x), sign[:, None] * matrix, self.weights[0] / len(u))


class Binary(Marginal):
    """The ``link`` is the loss -log F of the margin: eta, negated where y is 0."""

    wording = replace(
        Marginal.wording,
        impacts="Impacts on probability",
        fitted="fitted probability",
        residual="y less its probability",
    )

    datafit_class = BinaryFit
    mean_fixes_variance = True

    def __init__(self, link: Loss, power: float, ridge: float | None) -> None:
        self.link = link
        self.power = power
        self.ridge = ridge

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
        objective, penalty = task.objective, task.penalty
        if np.ptp(cast(MarginalFit, objective.datafit).y) == 0:
            raise ValueError("y has only one class among the units used. A binary model needs both: check y.")
        full = penalty is None or objective.p_over_n <= 1 / self.units_per_column
        solution, separating = self._exact_or_guarded(driver, objective.with_support(full))
        if penalty is not None and separating.size and not penalty.where(goes_flat).any():
            # A lasso bounds what it sees, at any lam: only the rest can diverge.
            separating = self._exact_or_guarded(driver, _without_penalized(objective, penalty))[1]
        return Start(self._guarded(objective, separating), solution)

    def with_wide_ridge(self, objective: Objective, covariates: Array) -> Objective:
        """Such data are separated. The prior is set against the weights as given, so that they equal repeated rows."""
        return objective.with_ridge(
            covariates, 1 / (PRIOR_SD**2 * objective.n * objective.sample.mean_weight), automatic=True
        )

    def refit(self, driver: Driver, objective: Objective, start: Solution) -> Start:
        solution, separating = self._exact_or_guarded(driver, objective)
        return Start(self._guarded(objective, separating), solution)

    def full_fit(self, driver: Driver, objective: Objective, start: Solution) -> Solution:
        return self._exact_or_guarded(driver, objective)[0]

    def _guarded(self, objective: Objective, separating: Array) -> Objective:
        return with_weak_ridge(objective, self.covariates, tuple(separating)) if separating.size else objective

    def _exact_or_guarded(self, driver: Driver, objective: Objective) -> tuple[Solution, Array]:
        """The exact fit if it exists; else the fit with the weak ridge, and the entries that separate."""
        if objective.find(WeakRidge):
            return self.from_nothing(driver, objective), self.covariates[:0]
        return self._unguarded(
            driver, objective, self.from_nothing(driver, with_weak_ridge(objective, self.covariates))
        )

    def _unguarded(self, driver: Driver, objective: Objective, guarded: Solution) -> tuple[Solution, Array]:
        """The same from the ``guarded`` fit, for an objective that has no ridge."""
        exact, y = guarded, cast(MarginalFit, objective.datafit).y
        may_meet_a_bound = bool(len(objective.linear.rules) or objective.curved)
        for count, rounds in enumerate(ROUNDS_BETWEEN_CHECKS, 1):
            exact = driver.minimize(objective, exact, EXACT_TOL, rounds)
            has_gone_far = exact.converged or count == len(ROUNDS_BETWEEN_CHECKS) or np.abs(exact.x).max() > DIVERGED
            if self.negloglik(y, exact.at.u).min() < EXTREME and (has_gone_far or not may_meet_a_bound):
                culprits = separating_entries(objective, exact.x, 2 * y - 1)
                if culprits.size:
                    return guarded, culprits
            if exact.converged:
                return exact, self.covariates[:0]
        diverged = self.covariates[np.abs(exact.x[self.covariates]) > DIVERGED]
        return (guarded if diverged.size else exact), diverged

    def fit_warnings(self, result: Result, names: list[str]) -> list[tuple[str, type[Warning]]]:
        driver, ridge = result.side_driver(), result.objective.find(WeakRidge)
        separating = [] if ridge is None else list(ridge.separating)
        if ridge is not None and ridge.automatic and not separating:
            # Under SCAD or MCP the ridge is always there, so nothing has yet asked whether the fit needs it.
            separating = list(self._unguarded(driver, result.objective.without(WeakRidge), result.fit.solution)[1])
        told = separation_warnings(result, separating, self.filtered.design, names)
        return told or [(text, SpatialWarning) for text in _about_the_edge(result, driver)]


def _without_penalized(objective: Objective, penalty: PenaltyTerm) -> Objective:
    """The objective with all that a penalty sees held at zero, and its functions charged for."""
    if not penalty.shares:
        return objective.with_support(False)
    held = PenaltyTerm.with_support(objective.targets, penalty.at(1.0).lams == 0)  # a function's targets have no lam
    return objective.penalized(replace(held, shares=tuple(each._replace(fixed=1.0) for each in penalty.shares)))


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

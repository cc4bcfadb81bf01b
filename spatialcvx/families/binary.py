"""A binary response: the product of the units' marginal probabilities under a latent spatial model."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from ..arrays import TINY, Array, row_space
from ..errors import SolverFailedError, SpatialWarning
from ..fitting.criteria import Score
from ..fitting.driver import Driver, Solution
from ..fitting.search import cold_start, origin, without
from ..fitting.task import Start, Task
from ..inference.coefficients import EDGE
from ..inference.result import Result
from ..objective.family import Family, Wording
from ..objective.objective import Face, Objective
from ..objective.penalty import PenaltyPlan
from ..objective.term import Point, WeakRidge
from ..process.changes import Changes
from ..process.multiplier import Multiplier
from ..process.reduced_form import FilteredDesign
from ..solve.engine import Engine
from ..terms.links import probability
from ..terms.penalties import goes_flat, is_convex
from .dependence import Dependence
from .impacts import ProbabilityImpacts
from .separation import PRIOR_SD, separating_entries, separation_caveats, with_ridge

EXTREME = 1e-7
"""A unit fitted with a probability this close to 1 is a sign of separation."""

RUNAWAY = 20 * PRIOR_SD
"""A standardised coefficient this large, in a fit that will not converge, is separation in the limit."""

EDGE_ROUNDS = 30
CLEAR_GAIN = 0.01
"""The fit at an edge of rho's range gets so many rounds, and counts if it gains this much log-likelihood."""

EXACT_TOL = 1e-8
ROUNDS_BETWEEN_CHECKS = (12, 12, 36)
"""The fit without a prior may never end, so it pauses after so many rounds to look for separation."""


@dataclass(frozen=True, kw_only=True)
class Binary(Family):
    """The loss is -log F of the margin. ``covariates`` are the entries of x other than the intercept and rho."""

    y: Array
    filtered: FilteredDesign
    covariates: Array
    seed: int

    dispersion_df = 0
    adjusts_criteria = True
    skews_theta = True
    has_linear_impacts = False
    units_per_column = 8
    wide_ridge = 0.01
    wording = Wording("link", "Impacts on probability", "fitted probability", "y less its probability")

    def dispersion(self, point: Point) -> float:
        """Binary data do not identify sigma: the link fixes it."""
        return 1.0

    def step_weights(self, u: Array) -> Array:
        """Newton's."""
        return np.maximum(self.loss.curvature(u), 0)

    def deviance(self, loss: float, logdet: float, ratio: float) -> float:
        return 2 * loss

    def mean_curvature(self, point: Point) -> float:
        return float(np.mean(self.loss.curvature(point.u)))

    def start(self, task: Task, driver: Driver) -> Start:
        """The null model says nothing of rho, so start from the full one if there are units enough."""
        objective, unpenalized = task.objective, task.penalty is None
        full = unpenalized or objective.crowding <= 1 / self.units_per_column
        solution, runaways = self._exact_or_guarded(driver, objective.allowing(full))
        if task.penalty is not None and runaways.size and not task.penalty.where(goes_flat).any():
            # A lasso bounds what it sees, at any lam: only the rest can run away.
            runaways = self._exact_or_guarded(driver, _walled(objective, task.penalty))[1]
        return self._guarded_start(objective, solution, runaways)

    def refit(self, driver: Driver, objective: Objective, start: Solution) -> Start:
        return self._guarded_start(objective, *self._exact_or_guarded(driver, objective))

    def full_fit(self, driver: Driver, objective: Objective, start: Solution) -> Solution:
        return self._exact_or_guarded(driver, objective)[0]

    def _guarded_start(self, objective: Objective, solution: Solution, runaways: Array) -> Start:
        if runaways.size:
            objective = with_ridge(objective, self.covariates)
        return Start(objective, solution, runaways)

    def _exact_or_guarded(self, driver: Driver, objective: Objective) -> tuple[Solution, Array]:
        """The exact fit if it exists; else the fit with the weak ridge, and the entries that separate."""
        if objective.find(WeakRidge):
            return _cold_start(driver, objective), self.covariates[:0]
        return self._unguarded(driver, objective, _cold_start(driver, with_ridge(objective, self.covariates)))

    def _unguarded(self, driver: Driver, objective: Objective, guarded: Solution) -> tuple[Solution, Array]:
        """The same from the ``guarded`` fit, for an objective that has no ridge."""
        exact, none = guarded, self.covariates[:0]
        constraints = objective.constraints
        may_meet_a_bound = bool(len(constraints.rules) or constraints.functions or objective.others)
        for count, rounds in enumerate(ROUNDS_BETWEEN_CHECKS, 1):
            exact = driver.minimize(objective, exact, EXACT_TOL, rounds)
            has_gone_far = exact.converged or count == len(ROUNDS_BETWEEN_CHECKS) or np.abs(exact.x).max() > RUNAWAY
            if self.loss.value(exact.at.u).min() < EXTREME and (has_gone_far or not may_meet_a_bound):
                culprits = separating_entries(objective, exact.x)
                if culprits.size:
                    return guarded, culprits
            if exact.converged:
                return exact, none
        runaways = self.covariates[np.abs(exact.x[self.covariates]) > RUNAWAY]
        return (guarded if runaways.size else exact), runaways

    def adjusted(self, score: Score, objective: Objective, point: Point, face: Face) -> Score:
        """Little data decides between binary models, so charge for binding inequalities and the prior."""
        ridge, rows = objective.find(WeakRidge), objective.constraints.rows
        prior = 0.0 if ridge is None else 2 * point.n * ridge.value(point, 1.0)
        refund = 0.0
        if face.rows.any():
            equalities = rows.matrix[rows.equality][:, face.free]
            refund = row_space(face.rows)[0].shape[1] - row_space(equalities)[0].shape[1]
        return replace(score, refund=refund, prior=prior)

    def _dependence(self, objective: Objective) -> Dependence | None:
        """The latent model, unless the responses are independent."""
        if self.filtered.graph is None or not objective.held.any():
            return None
        return Dependence(self.filtered.graph, self.y, self.seed)

    def design_effect(self, objective: Objective, x: Array) -> float:
        dependence = self._dependence(objective)
        return 1.0 if dependence is None else dependence.design_effect(objective, x)

    def bread_and_meat(self, objective: Objective, x: Array, directions: Array, robust: bool) -> tuple[Array, Array]:
        """The information in the marginal likelihood, and the variance of its score under the latent model."""
        design = objective.predictor.jacobian(x) @ directions
        if dependence := self._dependence(objective):
            return dependence.moments(objective, x, design)
        information = (design.T * self.loss.curvature(objective.predictor.argument(x))) @ design
        return information, information

    def covariance_method(self, objective: Objective, robust: bool) -> str:
        if self._dependence(objective):
            return "a sandwich that counts dependence between responses"
        return "the information matrix"

    def residuals(self, result: Result) -> Array:
        """y less its probability."""
        return (2 * self.y - 1) * probability(self.loss, -result.objective.predictor.argument(result.x))

    def residual_scale(self, result: Result) -> Array:
        fitted = self.y - result.residuals
        return np.sqrt(np.maximum(fitted * (1 - fitted), TINY))

    def sigma2(self, result: Result) -> float:
        return 1.0

    def loglik(self, result: Result) -> float:
        return -result.objective.n * result.fit.solution.at.loss

    def impacts(
        self, objective: Objective, x: Array, multiplier: Multiplier, changes: Changes, entries: Array
    ) -> tuple[Array, Array]:
        sign = 2 * self.y - 1
        index = sign * objective.predictor.argument(x)
        index_slopes = sign[:, None] * objective.predictor.jacobian(x)[:, entries]
        scales = multiplier.variances**self.filtered.power
        impacts = ProbabilityImpacts(self.loss, index, scales, objective.scaling(x), multiplier, changes)
        return impacts(index_slopes, objective.scaling.matrix[:, entries])

    def simulate(self, result: Result, generator: np.random.Generator, wild: bool) -> Array:
        """Latent normals with the model's dependence, cut so that each unit has its fitted probability."""
        if "latent sd" not in result.cache:
            result.cache["latent sd"] = np.sqrt(result.process.multiplier(result.theta).variances)
        thresholds = ndtri(np.clip(self.y - result.residuals, 0, 1)) * result.cache["latent sd"]
        latent = result.process.spread_errors(result.theta, generator.normal(size=len(self.y)))
        return 1.0 * (latent < thresholds)

    def statistics(self, result: Result) -> list[str]:
        return [f"log-likelihood = {result.loglik:.6g}"]

    def remarks(self, result: Result) -> list[str]:
        ridge = result.objective.find(WeakRidge)
        return [] if ridge is None else [f"ridge {ridge.curvatures.max():.3g}"]

    def caveats(self, result: Result, names: list[str]) -> list[tuple[str, type[Warning]]]:
        driver = replace(result.driver, engine=Engine(result.driver.engine.solver))  # not counted as the fit's steps
        objective, runaways = result.objective, result.fit.runaways
        ridge = objective.find(WeakRidge)
        if ridge is not None and ridge.automatic and not runaways.size:
            # Under SCAD or MCP the ridge is always there, so nothing has yet asked whether the fit leans on it.
            runaways = self._unguarded(driver, without(objective, WeakRidge), result.fit.solution)[1]
        told = separation_caveats(result, runaways, self.filtered.design, names)
        return told or [(text, SpatialWarning) for text in _about_the_edge(result, driver)]


def _walled(objective: Objective, plan: PenaltyPlan) -> Objective:
    """The objective with all that a penalty sees held at zero, and its functions charged for."""
    if not plan.functions:
        return objective.allowing(False)
    walled = objective.allowing((plan.relative == 0) & (plan.fixed == 0))  # a function's own targets have no lam
    return walled.penalized(replace(walled.penalty, functions=tuple((each.function, 1.0) for each in plan.functions)))


def _about_the_edge(result: Result, driver: Driver) -> Iterator[str]:
    """The marginal likelihood need not fall towards the ends of rho's range, so its maximum may be only local."""
    objective, graph = result.objective, result.process.graph
    if graph is None or not objective.estimates_theta or not objective.predictor.identifies_theta(result.x):
        return
    rho = result.theta.item()
    ends = [end for end in objective.constraints.limits[0] if abs(rho) < EDGE and not math.isclose(end, rho)]
    if not graph.has_exact_probes:  # each end then costs a large factorisation
        ends = [end for end in ends if end * rho > rho**2 and graph.network.costs.can_factorize]
    here = result.fit.solution
    if ends and not all(is_convex(cover.penalty) for cover in objective.penalty.covers):
        # Its objective has other minima in the coefficients too, so compare the selected model, unshrunk.
        objective = objective.allowing((objective.targets.lengths(here.x) > 0) | ~objective.targets.selectable)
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


def _cold_start(driver: Driver, objective: Objective) -> Solution:
    if objective.penalty.excluded.size:  # a null model has no profile in rho to search
        return driver.minimize(objective, origin(objective))
    return cold_start(driver, objective)

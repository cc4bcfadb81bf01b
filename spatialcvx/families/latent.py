"""A response that is seen of a latent field, fitted by the joint likelihood of all the y."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Self, cast

import numpy as np
from scipy.linalg import eigh

from ..arrays import TINY, Array, row_space
from ..errors import SeparationWarning, SpatialWarning, few
from ..fitting.driver import ROUGH, Driver, Solution
from ..fitting.search import minimize_globally, origin
from ..fitting.task import Start, Task
from ..inference.result import IndependentFit, Result, Wording
from ..objective.datafit import Datafit, damped
from ..objective.expansion import Expansion
from ..objective.latent_fit import LatentFit, LatentPoint
from ..objective.objective import Objective
from ..objective.propagation import LatentField, Posterior, first_state, latent_moments
from ..objective.term import WeakRidge
from ..process.multiplier import Changes, Multiplier
from ..process.precision import Precision
from ..process.prediction import NewUnits
from ..process.process import SpatialProcess
from ..rules.rule import RHO_ERROR
from ..sampling.sample import EstimationSample
from ..terms.penalties import goes_flat
from ..terms.responses import Response
from .family import Outcome
from .impacts import MeanImpacts
from .separation import Margins, Separable, with_weak_ridge

SURE = 1e-4
"""Under separation, the units whose y is less sure than this leave some direction free."""

VARIANCE_STEP = 1e-4
"""Of a central difference in log sigma²."""


def expansion_of(objective: Objective) -> Expansion:
    return cast(LatentFit, objective.datafit).own


class LatentFamily(Separable):
    """The ``response`` sees z plus an ``offset``, which has an entry for each row."""

    has_jacobian = False  # log|F| is inside the datafit
    weights_are_precisions = False
    has_linear_impacts = False
    skews_impacts = True
    units_per_column = 8
    wide_ridge = 0.01

    precision: Precision

    def __init__(self, response: Response, offset: Array) -> None:
        self.response = response
        self.offset = offset

    @property
    def wording(self) -> Wording:  # type: ignore[override]
        return Wording.of_mean(self.response.mean_is, self.response.name)

    @property
    def range_of_mean(self) -> tuple[float, float]:  # type: ignore[override]
        return self.response.lower, self.response.upper

    # The fit

    def for_design(self, design: Array, covariates: Array, process: SpatialProcess, seed: int) -> Self:
        made = copy.copy(self)
        made.covariates, made.precision = covariates, Precision(process, len(design))
        return made

    def datafit(
        self, y: Array, design: Array, centred: bool, sample: EstimationSample, held: Array, conic: bool
    ) -> tuple[EstimationSample, Datafit, Outcome]:
        sample = sample.given(y, np.zeros(len(held)), False)  # a missing y just has no site
        seen = sample.equations.rows
        centre, spread, sigma2, least = self.response.guess(y[seen], self.offset[seen])
        if not centred:
            centre, spread = 0.0, math.hypot(spread, centre * self.response.has_units)
        lags = sample.process.lags(np.full(len(y), centre))
        lag_centres = lags.mean(axis=0)
        field = LatentField(
            self.response, self.precision, design, y, self.offset + centre, spread, (lags - lag_centres) / spread, least
        )
        datafit = LatentFit(field.at_zero, field, first_state(field, np.zeros(field.layout.size), sigma2), conic=conic)
        return sample, datafit, Outcome(y, lags, centre, lag_centres, spread)

    def start(self, task: Task, driver: Driver) -> Start:
        objective, penalty = task.objective, task.penalty
        if penalty is not None and not self.can_fit_all(objective) and penalty.where(goes_flat).any():
            # The path starts from the null model, so nothing tells whether it will meet separation.
            task = replace(task, objective=with_weak_ridge(objective, self.covariates))
        objective, solution = super().start(task, driver)
        if objective.process.sharpen(objective.layout.theta(solution.x)):  # a stochastic log|F| has changed
            state = cast(LatentPoint, solution.at).expansion.state
            objective = replace(objective, datafit=replace(cast(LatentFit, objective.datafit), state=state))
            solution = replace(solution, point=objective.at(solution.x))
        return Start(objective.refined(solution.at), solution)

    def exact_or_guarded(self, driver: Driver, objective: Objective) -> tuple[Solution, Array]:
        """First as if the units were independent. That needs no factorisation, and shows most separation."""
        layout, anchor = objective.layout, expansion_of(objective)
        if not layout.n_theta:
            return super().exact_or_guarded(driver, objective)
        none = np.zeros(layout.n_theta)
        binds_theta = objective.linear.rules.matrix[:, layout.theta_part].any()
        alone = (objective.hard_part(first=0) if binds_theta else objective).holding(none)
        field = anchor.field
        state = first_state(field, layout.join(0.0, none), math.exp(anchor.state.parameters[-1]))
        alone = replace(alone, datafit=LatentFit(field.at_zero, field, state, conic=objective.datafit.conic))
        first, separating = super().exact_or_guarded(driver, alone)
        if not objective.held.any():
            return first, separating

        if layout.theta(anchor.x).any():  # an earlier fit is nearer
            first = Solution(anchor.x)
        theta = np.where(np.isnan(objective.held), layout.theta(first.x), objective.held)
        first = replace(first, x=layout.with_theta(first.x, np.clip(theta, *objective.linear.limits.T)), active=None)
        has_ridge = objective.find(WeakRidge) is not None
        guarded = objective if has_ridge else with_weak_ridge(objective, self.covariates)
        solution = minimize_globally(driver, guarded, first, ROUGH / 2)
        return (solution, separating) if has_ridge or separating.size else self.unguarded(driver, objective, solution)

    def from_nothing(self, driver: Driver, objective: Objective) -> Solution:
        return driver.minimize(objective, origin(objective))

    def margins(self, objective: Objective, solution: Solution) -> Margins | None:
        expansion = cast(LatentPoint, solution.at).expansion
        field = expansion.field
        sides = self.response.sides(field.y[field.seen])
        is_sure = (sides != 0) & (expansion.log_mass[field.seen] > -SURE)
        if not is_sure.any():
            return None
        slopes = field.process.spread_mean(field.layout.theta(solution.x), field.design)[field.seen]
        if not row_space(slopes[~is_sure])[1].size:
            return None
        return Margins(field.layout.join_columns(slopes, np.zeros(1)), sides)

    def fit_warnings(self, result: Result, names: list[str]) -> list[tuple[str, type[Warning]]]:
        told: list[tuple[str, type[Warning]]] = []
        if separating := self.separating(result, bool(result.fit.lam)):
            text = (
                f"Separation: the columns {few([names[j] for j in separating], 12)} predict some or all of y "
                "perfectly, so their estimates are unreliable, and may have no finite maximum. A weak ridge, a "
                "N(0, 5²) prior on standardised coefficients, keeps them finite; drop or merge those columns."
            )
            told.append((text, SeparationWarning))
        if self.response.has_scale and expansion_of(result.objective).at_floor:
            told.append((self._without_noise(result), SpatialWarning))
        return told

    def _without_noise(self, result: Result) -> str:
        """What to say if sigma² is 0. It raises if that leaves a parameter with nothing to go by."""
        if self.response.has_units:
            told = (
                "The fit is perfect: the columns reproduce every y that is not censored, so the error variance is zero "
                "and the likelihood has no maximum. Drop any column that is y itself or is computed from it."
            )
            if result.process.names:
                raise ValueError(told)
            return told
        told = "The counts have no extra variance beyond Poisson's: sigma2 is 0"
        free = [name for name, held in zip(result.process.names, result.objective.held, strict=True) if np.isnan(held)]
        if RHO_ERROR in free or (free and not result.x[self.covariates].any()):
            raise ValueError(
                f"{told}, so {free[-1]} is not identified. Hold it with {free[-1]}=0, for a plain Poisson regression."
            )
        if free:
            return (
                f"{told}, so the neighbours' counts say nothing of rho, which is identified only through the columns' "
                "spillovers. Compare with rho=0, a plain Poisson regression."
            )
        return f"{told}. The fit is a plain Poisson regression."

    # Inference

    def is_likelihood(self, objective: Objective) -> bool:
        return True

    def bread_and_meat(self, objective: Objective, x: Array, directions: Array, robust: bool) -> tuple[Array, Array]:
        if robust and not objective.sample.is_clustered:
            raise ValueError(
                f"A {self.response.name} model does not take robust=True: if the latent variances differ, the "
                "estimates are wrong too, and no standard error mends that. Leave it out."
            )
        expansion, kappa = expansion_of(objective), objective.datafit.dispersion(objective.at(x))
        moves = np.vstack([directions, _following(expansion) @ directions])  # sigma² is profiled out
        information = objective.n * moves.T @ expansion.observed_information @ moves
        meat = _clustered(objective, moves, information) if robust else information
        return kappa * information, kappa**2 * meat

    def covariance_method(self, objective: Objective, robust: bool) -> str:
        return "a sandwich clustered by unit" if robust else "the observed information"

    def sigma2(self, result: Result) -> float:
        expansion = expansion_of(result.objective)
        log_variance = expansion.state.parameters[-1] + expansion.move_to(result.x)[-1]
        is_zero = self.response.has_scale and expansion.at_floor
        return 0.0 if is_zero else result.spread**2 * math.exp(log_variance)

    def loglik(self, result: Result) -> float:
        return -result.objective.n * result.fit.solution.at.loss

    def _marginals(self, result: Result, x: Array) -> tuple[Array, Array]:
        """The mean and the variance of what the response sees in each row, given the columns alone."""
        theta, expansion = result.objective.layout.theta(x), expansion_of(result.objective)
        variances = np.ones(len(result.y))
        if theta.any():
            variances = result.kept(("variances", theta.tobytes()), lambda: result.process.variances(theta))
        if x is not result.x:
            variances = variances * math.exp(_following(expansion) @ (x - result.x))
        return expansion.field.prior_mean(x), self.sigma2(result) * variances

    def _mean_impacts(
        self, result: Result, x: Array, multiplier: Multiplier, changes: Changes, inflation: float = 0.0
    ) -> MeanImpacts:
        """``inflation`` is added to log sigma²."""
        mean, variance = self._marginals(result, x)

        def moment(k: int) -> Callable[[Array], Array]:
            return lambda eta: self.response.moments(eta.T, variance * math.exp(inflation))[k].T

        unit = result.spread  # of eta, so that its finite differences suit any unit of y
        return MeanImpacts(
            lambda eta: moment(0)(unit * eta),
            lambda eta: unit * moment(1)(unit * eta),
            mean / unit,
            np.full(1, unit),
            result.objective.scaling(x),
            multiplier,
            changes,
        )

    def _impacts_in_variance(self, result: Result, multiplier: Multiplier, changes: Changes) -> Array:
        """Their slopes in log sigma²."""
        nothing = np.zeros((len(result.y), 0)), result.objective.scaling.matrix[:, :0]
        steps = VARIANCE_STEP, -VARIANCE_STEP
        above, below = (self._mean_impacts(result, result.x, multiplier, changes, step)(*nothing)[0] for step in steps)
        return (above - below) / (2 * VARIANCE_STEP)

    def impacts(
        self, result: Result, x: Array, multiplier: Multiplier, changes: Changes, entries: Array
    ) -> tuple[Array, Array]:
        """They are means over all the units. sigma² moves with x, as the likelihood has it."""
        expansion, columns = expansion_of(result.objective), expansion_of(result.objective).field.design[:, entries]
        if len(entries):
            columns = result.process.spread_mean(result.objective.layout.theta(x), columns)
        impacts = self._mean_impacts(result, x, multiplier, changes)
        values, slopes = impacts(columns, result.objective.scaling.matrix[:, entries])
        if len(entries) and not expansion.at_floor:
            slopes += self._impacts_in_variance(result, multiplier, changes)[..., None] * _following(expansion)[entries]
        return values, slopes

    def impact_noise(self, result: Result, multiplier: Multiplier, changes: Changes) -> Array:
        expansion = expansion_of(result.objective)
        if expansion.at_floor:
            return super().impact_noise(result, multiplier, changes)
        information = result.objective.n * expansion.observed_information[-1, -1]
        return self._impacts_in_variance(result, multiplier, changes) / math.sqrt(max(information, TINY))

    def independent_fit(self, objective: Objective, x: Array) -> IndependentFit:
        expansion = expansion_of(objective)
        field, tau, variance = expansion.field, expansion.state.tau, expansion.variance
        residuals = np.where(np.isnan(field.y), 0.0, expansion.slope)
        mean = (field.prior_mean(x) - self.offset) / field.spread
        return IndependentFit(mean, residuals, tau / (1 + tau * variance), float(variance[0]), field.design)

    def check_bootstrap(self, result: Result, wild: bool) -> None:
        if wild:
            raise ValueError(
                f"A {self.response.name} model does not take wild=True: it has no residuals of z to flip. "
                "Leave it out; in a panel, coef_table(cluster=True) allows for correlation over time."
            )

    def simulate(self, result: Result, generator: np.random.Generator, wild: bool) -> Array:
        errors = math.sqrt(self.sigma2(result)) * generator.normal(size=len(result.y))
        mean = result.kept("prior mean", lambda: expansion_of(result.objective).field.prior_mean(result.x))
        y = self.response.draw(mean + result.process.spread_errors(result.theta, errors), generator)
        return np.where(np.isnan(result.y), np.nan, y)

    def residuals(self, result: Result) -> Array:
        return result.y - self.response.moments(*self._marginals(result, result.x))[0]

    def residual_scale(self, result: Result) -> tuple[float, Array]:
        return 0.0, np.sqrt(np.maximum(self.response.moments(*self._marginals(result, result.x))[2], TINY))

    def describe(self, result: Result) -> tuple[str, list[str], list[str]]:
        ridge, sides = result.objective.find(WeakRidge), self.response.sides(result.y[~np.isnan(result.y)])
        unusual = [] if ridge is None else [f"ridge {ridge.curvatures.max():.3g}"]
        unusual += [f"{np.count_nonzero(sides):,} censored"] * self.response.has_units
        figures = [f"sigma2 = {self.sigma2(result):.4g}"] * self.response.has_scale
        name = "the full likelihood (expectation propagation)" if result.objective.held.any() else "maximum likelihood"
        return name, unusual, [*figures, f"log-likelihood = {result.loglik:.6g}"]

    # Prediction

    def latent(self, result: Result, new: NewUnits, given: bool) -> tuple[Array, Array]:
        return latent_moments(self.response, self.sigma2(result), new, given)

    def predict(self, result: Result, new: NewUnits, given: bool) -> Array:
        """E[y] without any offset."""
        return self.response.moments(*self.latent(result, new, given))[0]


def _following(expansion: Expansion) -> Array:
    """The slope in x of the best log sigma²."""
    if expansion.at_floor:
        return np.zeros(len(expansion.x))
    return -expansion.observed_information[-1, :-1] / expansion.observed_information[-1, -1]


def _clustered(objective: Objective, moves: Array, information: Array) -> Array:
    """The variance of the score along some ``moves``, if a unit's errors are correlated between its rows.

    Neighbours' scores are correlated too, which sums over units miss, whether the rows are taken apart, in B, or by
    unit, in C. So C is stretched by the M that takes B to the ``information`` H, which has it: M = (H inv(B))^(1/2).
    """
    expansion, sample = expansion_of(objective), objective.sample
    scores = Posterior(expansion.field, expansion.state, 0.0).gradient_by_row() @ moves
    summed = sample.by_unit(scores).sum(axis=0)
    if objective.held.any():
        apart = damped(scores.T @ scores, 0.0)
        ratios, vectors = eigh(information, apart)
        summed = summed @ (vectors * np.sqrt(np.maximum(ratios, 0))) @ vectors.T @ apart
    return summed.T @ summed

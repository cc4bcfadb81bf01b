"""The papers' algorithm in its plain form. ``Alternation.run`` is the whole method.

It has none of the estimators' shortcuts, so each checks the other.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import cvxpy as cp
import numpy as np

from ..arrays import Array
from ..conic.fallback import Fallback, Rejected, Values, restore, values_of
from ..operator.operator import RHO_LIMIT
from ..terms.losses import Loss, cccp, exact_form
from ..terms.penalties import lla, rise, slope_rises
from ..terms.penalty_algebra import AppliedPenalty, Penalty
from .parts import SLACK, AnyLoss, Parts, discrete_variables, substitute

STEPS_A_ROUND = 5
"""A step costs one solve and a search for rho several, so a round takes up to this many steps."""

HALVINGS = 20
"""How often a step is halved before it is given up."""

FIRST_REACH = 0.4
"""The first search for rho begins with trials this far each way."""

LEAST_REACH = 1e-4
"""Closer trials would differ by little more than a solver's noise."""

NUDGE = 1e-6
"""The step of a central difference."""

GOLDEN = (3 - math.sqrt(5)) / 2
"""A golden step goes this share of the way into the larger side of the bracket."""

MOST_TRIALS = 40
"""Golden steps alone shrink the bracket to 1e-8 in this many."""

WORTH_A_TRIAL = 1e-3
"""The search ends when the parabola promises less than this share of what it has gained."""

NARROW = 1e-8
"""A bracket this narrow holds nothing more."""


@dataclass(frozen=True)
class Estimate:
    """The variables' values and rho, with the terms of the objective there. ``logdet`` is log|A| / n."""

    values: Values
    rho: float
    u: Array
    loss: float
    penalty: float
    logdet: float
    converged: bool = True
    gains: list[float] = field(default_factory=list)

    def objective(self, kappa: float) -> float:
        return self.loss + self.penalty - kappa * self.logdet


class WeightedLasso:
    """LLA: the tangent of a penalty in its sizes. One whose slope rises, as a ridge's does, gets a parabola too."""

    def __init__(self, applied: AppliedPenalty) -> None:
        self.applied = applied
        self.rises = slope_rises(applied.penalty)
        self.weights = cp.Parameter(applied.sizes.size, name="lla_weights", nonneg=True)
        self.roots = cp.Parameter(applied.sizes.size, name="lla_roots", nonneg=True)
        self.level = cp.Parameter(name="lla_level")
        self.expression = Penalty.bound(applied.sizes, self.weights) + self.level
        if self.rises:
            self.expression += cp.sum_squares(cp.multiply(self.roots, applied.sizes)) / 2

    def touch(self, at_zero: bool) -> None:
        """Give it the penalty's value and slope at the variables' values, or at zero."""
        penalty, lam = self.applied.penalty, self.applied.lam
        sizes = np.zeros(len(lam)) if at_zero else np.abs(np.asarray(self.applied.sizes.value))
        curvatures = rise(penalty, sizes, lam) if self.rises else np.zeros(len(lam))
        weights = np.maximum(lla(penalty, sizes, lam) - curvatures * sizes, 0)
        self.weights.value = weights
        self.roots.value = np.sqrt(curvatures)
        self.level.value = self.applied.numeric([sizes]) - (weights + curvatures * sizes / 2) @ sizes


class Alternation:
    """Minimise mean loss + penalty - (kappa / n) log|A|, for one loss at one scale.

    The loss acts on u: the residuals over ``scale``, or the margins of a binary response.
    """

    def __init__(
        self, solvers: Fallback, max_iter: int, parts: Parts, loss: AnyLoss, scale: float, penalty: cp.Expression
    ) -> None:
        self.solvers = solvers
        self.max_iter = max_iter
        self.parts = parts
        self.loss = loss
        self.scale = scale
        self.penalty = penalty
        n = len(parts.y)

        self.rho = cp.Parameter(name="rho", value=0.0)
        self.u = cp.Variable(n, name="u")
        if parts.binary:
            # A variable for inv(A) mean keeps the step as sparse as W.
            latent = cp.Variable(n, name="latent")
            self.sign_over_sd = cp.Parameter(n, name="sign_over_sd", value=2 * parts.y - 1)
            spillover = 0 if parts.space is None else self.rho * (parts.space.W @ latent)
            model = [latent - spillover == parts.mean, self.u == cp.multiply(self.sign_over_sd, latent)]
        else:
            model = [self.u == (parts.y - self.rho * parts.lag - parts.mean) / scale]

        # CCCP: a loss without a convex form gives way to weighted least squares.
        self.exact = exact_form(loss, self.u) if isinstance(loss, Loss) else loss(scale * self.u) / scale**2
        self.roots = cp.Parameter(n, name="cccp_roots", value=np.ones(n))
        self.targets = cp.Parameter(n, name="cccp_targets", value=np.zeros(n))
        least_squares = cp.sum_squares(cp.multiply(self.roots, self.u) - self.targets) / 2

        # LLA: each of the library's penalties gives way to a weighted lasso.
        self.lassos: list[WeightedLasso] = []
        convex_penalty = parts.in_units(substitute(penalty, self._weighted_lasso))

        cost = (least_squares if self.exact is None else self.exact) + convex_penalty * (n / scale**2)
        self.step = cp.Problem(cp.Minimize(cost), model + list(map(parts.in_units, parts.constraints)))
        self.is_discrete = bool(discrete_variables(self.step))
        self.convexify(None)

    def _weighted_lasso(self, applied: AppliedPenalty) -> cp.Expression:
        self.lassos.append(WeightedLasso(applied))
        return self.lassos[-1].expression

    def run(self, start: Estimate | None, tol: float, from_zero: bool = False) -> Estimate:
        """Alternate until a round gains nothing. With ``from_zero``, LLA begins with the lasso."""
        estimate = self._first(start, from_zero)
        reach = FIRST_REACH if start is None else FIRST_REACH / 10
        gains: list[float] = []
        for _ in range(self.max_iter):
            kappa = self.update_sigma2(estimate)
            negligible = tol**2 * estimate.loss
            stepped = self.descend(estimate, negligible)
            searched = self.search_rho(stepped, kappa, reach, negligible)
            gains.append(estimate.objective(kappa) - searched.objective(kappa))
            if gains[-1] <= negligible:
                return replace(searched, gains=gains)
            reach = max(abs(searched.rho - estimate.rho) / 2, LEAST_REACH)
            estimate = searched
        return replace(estimate, converged=False, gains=gains)

    def convexify(self, at: Estimate | None, from_zero: bool = False) -> None:
        """Set the step's parameters, so that its objective touches the true one ``at`` an estimate."""
        if at is not None:
            restore(at.values)
        if at is not None and self.exact is None and isinstance(self.loss, Loss):
            curvatures, centres = cccp(self.loss, at.u)
            self.roots.value = np.sqrt(curvatures)
            self.targets.value = np.sqrt(curvatures) * centres
        for lasso in self.lassos:
            lasso.touch(at_zero=at is None or from_zero)

    def descend(self, estimate: Estimate, negligible: float) -> Estimate:
        """A few steps of LLA and CCCP, with rho held."""
        for _ in range(STEPS_A_ROUND):
            self.convexify(estimate)
            reached = self.solve_step(estimate.rho, estimate)
            # A user's own loss or penalty may rise above its stand-in. Part of the way is then still downhill.
            for _ in range(0 if self.is_discrete else HALVINGS):
                if reached.objective(0) <= estimate.objective(0) + negligible:
                    break
                restore({key: (value + estimate.values[key]) / 2 for key, value in reached.values.items()})
                reached = replace(self.evaluate(estimate.rho), converged=reached.converged)
            gain = estimate.objective(0) - reached.objective(0)
            estimate = reached if gain > 0 else replace(estimate, converged=reached.converged)
            if gain <= negligible:
                break
        return estimate

    def search_rho(self, estimate: Estimate, kappa: float, reach: float, negligible: float) -> Estimate:
        """The best rho, by golden section on its profile: each trial solves the step again.

        With the variables held, rho would crawl, as Wy is nearly collinear with the mean.
        """
        if self.parts.rho is not None:
            return estimate
        trials = [estimate]

        def profile(rho: float) -> float:
            trials.append(self.solve_step(rho))
            return trials[-1].objective(kappa)

        golden_section(profile, estimate.rho, estimate.objective(kappa), reach, RHO_LIMIT, negligible)
        return min(trials, key=lambda trial: trial.objective(kappa))

    def update_sigma2(self, estimate: Estimate) -> float:
        """kappa = mean(r loss'(r)), in closed form. For the squared loss it is sigma², the mean of r²."""
        if isinstance(self.loss, Loss):
            return self.scale**2 * float(np.mean(estimate.u * self.loss.derivative(estimate.u)))
        return (self._mean_loss((1 + NUDGE) * estimate.u) - self._mean_loss((1 - NUDGE) * estimate.u)) / (2 * NUDGE)

    def solve_step(self, rho: float, rival: Estimate | None = None) -> Estimate:
        """The CVXPY step at one rho. A solver must do as well as the ``rival``, an estimate at that rho."""
        ceiling = np.inf
        if rival is not None:
            restore({**rival.values, self.u: rival.u})
            ceiling = self.step.objective.value
        self.set_rho(rho)

        def read() -> Estimate:
            solved = np.array(self.u.value)
            if rival is not None and self.step.objective.value > ceiling + SLACK * (1 + abs(ceiling)):
                raise Rejected("returned a point that is not optimal")
            estimate = self.evaluate(rho)
            self.parts.check_point(solved, estimate.u)
            return estimate

        estimate, accurate = self.solvers.solve(self.step, read)
        return replace(estimate, converged=accurate)

    def set_rho(self, rho: float) -> None:
        self.rho.value = rho
        if self.parts.binary:
            self.sign_over_sd.value = self.parts.sign_over_sd(rho)

    def evaluate(self, rho: float) -> Estimate:
        """The true objective's terms, at the variables' values."""
        parts = self.parts
        u = parts.margins(rho) if parts.binary else parts.residuals(rho) / self.scale
        penalty = float(np.asarray(self.penalty.value))
        return Estimate(values_of(self.step.variables()), rho, u, self._mean_loss(u), penalty, parts.logdet(rho))

    def _mean_loss(self, u: Array) -> float:
        if isinstance(self.loss, Loss):
            return self.scale**2 * float(np.mean(self.loss.value(u)))
        return float(np.asarray(self.loss(cp.Constant(self.scale * u)).value).sum()) / len(u)

    def _first(self, start: Estimate | None, from_zero: bool) -> Estimate:
        """One step from another fit's estimate, or from nothing."""
        if start is None:
            return self.solve_step(self.parts.rho or 0.0)
        restore({variable: np.zeros(variable.shape) for variable in self.step.variables()} | start.values)
        with np.errstate(all="ignore"):  # a variable that only the penalty has is still at zero
            self.convexify(self.evaluate(start.rho), from_zero)
        return self.solve_step(start.rho)


def golden_section(
    function: Callable[[float], float], start: float, value: float, reach: float, limit: float, negligible: float
) -> None:
    """Call ``function`` at points in (-limit, limit) that close in on its minimum: golden section with parabolic steps.

    Unlike SciPy's, it starts from a known ``value`` at ``start``, with trials ``reach`` to each side, and stops when
    little is left to gain.
    """
    values = {start: value}
    for trial in (max(start - reach, (start - limit) / 2), min(start + reach, (start + limit) / 2)):
        values[trial] = function(trial)
    for _ in range(MOST_TRIALS):
        lowest = sorted(values, key=values.__getitem__)[:3]
        best = lowest[0]
        left = max((point for point in values if point < best), default=-limit)
        right = min((point for point in values if point > best), default=limit)
        trial, promise = _vertex({point: values[point] for point in lowest})
        if not left < trial < right:
            far = left if best - left > right - best else right
            trial = best + GOLDEN * (far - best)
        elif promise <= max(negligible, WORTH_A_TRIAL * (value - values[best])):
            return
        if right - left <= NARROW:
            return
        values[trial] = function(trial)


def _vertex(values: dict[float, float]) -> tuple[float, float]:
    """The minimum of the parabola through three points, and how far it lies below the first; NaN if it has none."""
    if len(values) < 3:
        return math.nan, math.nan
    a, b, c = values
    to_b = (values[b] - values[a]) / (b - a)
    to_c = (values[c] - values[a]) / (c - a)
    curvature = 2 * (to_c - to_b) / (c - b)
    if curvature <= 0:
        return math.nan, math.nan
    slope = to_b - curvature * (b - a) / 2
    return a - slope / curvature, slope**2 / (2 * curvature)

"""The papers' algorithm in its plain form. ``Alternation.run`` is the whole method.

It has none of the estimators' shortcuts, so each checks the other.
"""

import math
from dataclasses import replace
from enum import Enum
from typing import Any

import cvxpy as cp
import numpy as np

from ..arrays import Array
from ..conic.fallback import Fallback, Rejected, restore, values_of
from ..operator.operator import RHO_LIMIT
from ..terms.penalties import is_convex, lla, rise, slope_rises
from ..terms.penalty_algebra import AppliedPenalty, Penalty
from .data_terms import DataTerm, Estimate, Margins, Residuals
from .golden import golden_section
from .latent import LatentTerm
from .parts import SLACK, AnyLoss, Parts, discrete_variables, substitute

STEPS_A_ROUND = 5
"""A step costs one solve and a search for rho several, so a round takes up to this many steps."""

WORTH_A_STEP = 0.02
"""Those steps end when one gains less than this share of what they have gained."""

HALVINGS = 20
"""How often a step is halved before it is given up."""

FIRST_REACH = 0.4
"""The first search for rho begins with trials this far each way."""

LEAST_REACH = 1e-4
"""Closer trials would differ by little more than a solver's noise."""

ROUGHEST_SEARCH = 1e-3
"""However rough a fit, theta moves if that gains this much, squared. Else it would stick along a path."""

FORCING = 0.1
"""Sites settle to this share of the last round's move, as the next will unsettle them again."""


class Begin(Enum):
    """The first tangent of a concave penalty: at the start's sizes, at zero, which is the lasso, or none."""

    WARM, ZERO, FLAT = range(3)


class WeightedLasso:
    """LLA: the tangent of a penalty in its sizes. One whose slope rises, as a ridge's does, gets a parabola too."""

    def __init__(self, applied: AppliedPenalty) -> None:
        self.applied, zeros = applied, np.zeros(applied.sizes.size)
        self.rises = slope_rises(applied.penalty)
        self.weights = cp.Parameter(len(zeros), name="lla_weights", nonneg=True, value=zeros)
        self.roots = cp.Parameter(len(zeros), name="lla_roots", nonneg=True, value=zeros)
        self.level = cp.Parameter(name="lla_level", value=0.0)
        self.expression = Penalty.bound(applied.sizes, self.weights) + self.level
        if self.rises:
            self.expression += cp.sum_squares(cp.multiply(self.roots, applied.sizes)) / 2

    def touch(self, begin: Begin) -> None:
        """Give it the penalty's value and slope at the variables' values, or at zero."""
        penalty, lam = self.applied.penalty, self.applied.lams
        sizes = np.zeros(len(lam)) if begin is Begin.ZERO else np.abs(np.asarray(self.applied.sizes.value))
        curvatures = rise(penalty, sizes, lam) if self.rises else np.zeros(len(lam))
        weights = np.maximum(lla(penalty, sizes, lam) - curvatures * sizes, 0)
        if begin is Begin.FLAT and not is_convex(penalty):
            weights = 0 * weights
        self.weights.value = weights
        self.roots.value = np.sqrt(curvatures)
        self.level.value = self.applied.numeric([sizes]) - (weights + curvatures * sizes / 2) @ sizes


class Alternation:
    """Minimise mean loss + penalty - (kappa / n) log|F|, for one loss at one scale. theta has rho and rho_error."""

    def __init__(
        self, solvers: Fallback, max_iter: int, parts: Parts, loss: AnyLoss, scale: float, penalty: cp.Expression
    ) -> None:
        self.solvers, self.max_iter = solvers, max_iter
        self.parts, self.loss, self.scale, self.penalty = parts, loss, scale, penalty
        self.data: DataTerm
        if parts.response is not None:
            self.data = LatentTerm(parts, parts.response)
        else:
            self.data = Margins(parts) if parts.binary else Residuals(parts, loss, scale)

        # LLA: each of the library's penalties gives way to a weighted lasso.
        self.lassos: list[WeightedLasso] = []
        convex_penalty = parts.in_units(substitute(penalty, self._weighted_lasso))

        cost = self.data.cost + convex_penalty * (parts.n / self.data.unit)
        self.step = cp.Problem(cp.Minimize(cost), self.data.model + list(map(parts.in_units, parts.constraints)))
        self.is_discrete = bool(discrete_variables(self.step))
        if all(parameter.value is not None for parameter in penalty.parameters()):
            self.convexify(None)

    def _weighted_lasso(self, applied: AppliedPenalty) -> cp.Expression:
        self.lassos.append(WeightedLasso(applied))
        return self.lassos[-1].expression

    def on(self, parts: Parts) -> "Alternation":
        """The same loss and penalty, with other parts."""
        return Alternation(self.solvers, self.max_iter, parts, self.loss, self.scale, self.penalty)

    def run(self, start: Estimate | None, tol: float, begin: Begin = Begin.WARM) -> Estimate:
        """Alternate until a round gains nothing."""
        estimate = self.first(start, tol, begin)
        reach, moved = FIRST_REACH if start is None else FIRST_REACH / 10, 0.0
        gains: list[float] = []
        for _ in range(self.max_iter):
            sites, renewal = self.data.renewed(estimate, FORCING * max(tol, moved))
            if sites is not None:
                estimate = self.evaluate(estimate.theta, sites)
            kappa, size = self.data.kappa(estimate), self.data.size(estimate)
            stepped = self.descend(estimate, kappa, tol**2 * size)
            searched = self.search_theta(stepped, kappa, reach, min(tol, ROUGHEST_SEARCH) ** 2 * size)
            restore(searched.values)
            gains.append(renewal + estimate.objective(kappa) - searched.objective(kappa))
            if gains[-1] <= tol**2 * size:
                return replace(searched, gains=gains)
            reach = max(np.abs(searched.theta - estimate.theta).max(initial=0) / 2, LEAST_REACH)
            estimate, moved = searched, min(math.sqrt(gains[-1] / size), 1.0) if size > 0 else 0.0
        return replace(estimate, converged=False, gains=gains)

    def first(self, start: Estimate | None, tol: float, begin: Begin = Begin.WARM) -> Estimate:
        """One step from another fit's estimate, or from nothing."""
        values = {variable: np.zeros(variable.shape) for variable in self.step.variables()}
        restore(values if start is None else values | start.values)
        theta, sites = (
            np.nan_to_num(self.parts.held) if start is None else start.theta,
            self.data.first_sites(start, tol),
        )
        if start is None and sites is None:
            self.convexify(None)
        else:
            with np.errstate(all="ignore"):  # a variable that only the penalty has is still at zero
                self.convexify(self.evaluate(theta, sites), Begin.ZERO if start is None else begin)
        return self.solve_step(theta, sites)

    def convexify(self, at: Estimate | None, begin: Begin = Begin.WARM) -> None:
        """Set the step's parameters, so that its objective touches the true one ``at`` an estimate."""
        if at is not None:
            restore(at.values)
        self.data.touch(at)
        for lasso in self.lassos:
            lasso.touch(Begin.ZERO if at is None else begin)

    def descend(self, estimate: Estimate, kappa: float, negligible: float) -> Estimate:
        """A few steps of LLA and CCCP, with theta held."""
        level = estimate.objective(kappa)
        for _ in range(STEPS_A_ROUND):
            self.convexify(estimate)
            reached = self.solve_step(estimate.theta, estimate.sites, estimate)
            # A loss or a penalty may rise above its stand-in. Part of the way is then still downhill.
            for _ in range(0 if self.is_discrete else HALVINGS):
                if reached.objective(kappa) <= estimate.objective(kappa) + negligible:
                    break
                restore({key: (value + estimate.values[key]) / 2 for key, value in reached.values.items()})
                reached = replace(self.evaluate(estimate.theta, estimate.sites), converged=reached.converged)
            gain = estimate.objective(kappa) - reached.objective(kappa)
            estimate = reached if gain > 0 else replace(estimate, converged=reached.converged)
            if gain <= max(negligible, WORTH_A_STEP * (level - estimate.objective(kappa))):
                break
        return estimate

    def search_theta(self, estimate: Estimate, kappa: float, reach: float, negligible: float) -> Estimate:
        """The best theta, by golden section on its profile: each trial solves the step again.

        With the variables held, rho would crawl, as Wy is nearly collinear with the mean.
        """

        def along(start: Estimate, direction: Array) -> Estimate:
            trials = [start]

            def profile(distance: float) -> float:
                trials.append(self.solve_step(start.theta + distance * direction, start.sites))
                return trials[-1].objective(kappa)

            moving = direction != 0
            ends = np.sort((np.array([[-RHO_LIMIT], [RHO_LIMIT]]) - start.theta[moving]) / direction[moving], axis=0)
            golden_section(profile, start.objective(kappa), reach, ends[0].max(), ends[1].min(), negligible)
            return min(trials, key=lambda trial: trial.objective(kappa))

        axes = np.eye(len(estimate.theta))[np.isnan(self.parts.held)]
        if len(axes) < 2:
            return along(estimate, axes[0]) if len(axes) else estimate
        # rho and rho_error lie in a narrow valley. The line through two minima in rho_error follows it (Powell, 1964).
        one = along(estimate, axes[1])
        other = along(along(one, axes[0]), axes[1])
        valley = other.theta - one.theta
        return along(other, valley / np.abs(valley).max()) if valley.any() else other

    def solve_step(self, theta: Array, sites: Any, rival: Estimate | None = None) -> Estimate:
        """The CVXPY step at one theta. A solver must do as well as the ``rival``, an estimate at that theta."""
        ceiling = np.inf
        if rival is not None:
            restore(rival.values)
            ceiling = self.step.objective.value
        self.data.set_theta(theta)

        def read() -> Estimate:
            solved = np.array(self.data.u.value)
            if rival is not None and self.step.objective.value > ceiling + SLACK * (1 + abs(ceiling)):
                raise Rejected("returned a point that is not optimal")
            estimate = self.evaluate(theta, sites)
            # Where a site is all but flat a solver's z is loose, and ``evaluate`` has put the exact one in its place.
            self.parts.check_point(solved if sites is None else estimate.u, estimate.u)
            return estimate

        estimate, accurate = self.solvers.solve(self.step, read)
        return replace(estimate, converged=accurate)

    def evaluate(self, theta: Array, sites: Any = None) -> Estimate:
        """The true objective's terms, at the variables' values."""
        u, loss, logdet = self.data.evaluate(theta, sites)
        penalty = float(np.asarray(self.penalty.value))
        return Estimate(values_of(self.step.variables()), theta, sites, u, loss, penalty, logdet)

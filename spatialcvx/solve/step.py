"""One convex subproblem, as arrays, and how it is built around a point."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dpotrf

from ..arrays import Array
from ..errors import check_dense
from ..objective.constraints import Constraints, Rows
from ..objective.objective import Objective, Point
from ..objective.penalty import PenaltyTerm
from ..objective.predictors import LinearPredictor
from ..terms.losses import Loss, linear_slopes

SMALL = 60
"""Up to this many entries, a step moves them all; beyond, only those that may leave zero."""


@dataclass(frozen=True)
class ExactLoss:
    """weight * sum(loss(offset + matrix @ x)): a loss kept whole, on a linearised argument."""

    loss: Loss
    offset: Array
    matrix: Array
    weight: float

    def rows(self) -> Rows | None:
        """The loss as rows, if it is piecewise linear."""
        slopes = linear_slopes(self.loss)
        if slopes is None:
            return None
        lengths = np.linalg.norm(self.matrix, axis=1)
        lengths[lengths == 0] = 1
        low, high = np.outer(slopes, self.weight * lengths)
        return Rows(self.matrix / lengths[:, None], -self.offset / lengths, low, high)


@dataclass(frozen=True)
class Step:
    """Minimise, over the entries ``columns`` of ``origin``, with d = x - centre,

        gradient @ d + d @ hessian @ d / 2 + weights @ |x| + group_weights @ ||x[groups]|| + exact loss

    plus the cost of ``rows``, within the region's convex rules. ``turning`` says that the last row is the
    surface's tangent plane.
    """

    origin: Array
    columns: Array
    gradient: Array
    hessian: Array
    weights: Array
    groups: Array
    group_weights: Array
    rows: Rows
    region: Constraints
    turning: bool = False
    exact: ExactLoss | None = None

    @cached_property
    def centre(self) -> Array:
        return self.origin[self.columns]

    def embed(self, x: Array) -> Array:
        full = self.origin.copy()
        full[self.columns] = x
        return full

    def slope(self, x: Array) -> Array:
        """The gradient of the quadratic."""
        return self.gradient + self.hessian @ (x - self.centre)

    def value(self, x: Array) -> float:
        total = (self.gradient + self.slope(x)) @ (x - self.centre) / 2 + self.weights @ np.abs(x)
        total += self.group_weights @ np.linalg.norm(x[self.groups], axis=1) + self.rows.cost(x)
        if exact := self.exact:
            total += exact.weight * exact.loss.value(exact.offset + exact.matrix @ x).sum()
        return float(total) + self.region.convex_cost(self.embed(x))

    def on(self, kept: Array, x: Array) -> Step:
        """The step over some of its entries and without its groups, centred at x."""
        exact = self.exact
        if exact:
            part = exact.matrix[:, kept]
            exact = replace(exact, matrix=part, offset=exact.offset + exact.matrix @ x - part @ x[kept])
        return replace(
            self,
            origin=self.embed(x),
            columns=self.columns[kept],
            gradient=self.slope(x)[kept],
            hessian=self.hessian[kept][:, kept],
            weights=self.weights[kept],
            groups=self.groups[:0],
            group_weights=self.group_weights[:0],
            rows=self.rows.on(kept, x),
            exact=exact,
        )


def build_step(
    objective: Objective, shrinkage: PenaltyTerm, point: Point, held: Array, atoms: bool, damping: float = 0.0
) -> Step:
    """The convex model of the objective around a point, with the ``held`` entries left as they are.

    The penalty is replaced by its tangent (LLA) and -log|A| by its parabola. The loss stays whole if
    ``atoms`` is set; else it is replaced by its quadratic bound (CCCP) or, for a binary response, by Newton's
    quadratic. Since rho moves with the coefficients, its move is a parabolic step along its profile.
    """
    x, surface, targets = point.x, objective.working, shrinkage.targets
    jacobian = surface.jacobian(x)
    gradient = objective.prior_gradient(point) if atoms else objective.gradient(point, jacobian)
    slopes = shrinkage.slopes(x)
    moving = ~held
    moving[-1] &= objective.rho is None and surface.identifies_rho(x)
    if len(x) > SMALL and objective.reduce and not atoms:
        moving &= ~_asleep(objective, shrinkage, x, gradient, slopes)
    columns = np.flatnonzero(moving)
    check_dense(len(columns), len(columns), "A step in all these coefficients", "Use fewer columns, or penalty='scad'.")
    weights = np.zeros(len(x))
    weights[targets.singles] = slopes[: len(targets.singles)]
    alive = moving[targets.groups[:, 0]]
    rows = objective.region.near(x[-1])
    if (tangent := surface.tangent(x)) is not None:
        rows += Rows(tangent[None], np.ones(1), np.array([-np.inf]), np.array([np.inf]))

    exact = None
    if atoms:
        matrix = jacobian[:, columns] / objective.scale
        exact = ExactLoss(objective.loss, point.u - matrix @ x[columns], matrix, objective.scale**2 / surface.n)
        hessian = np.diag((1e-7 + damping) * (np.mean(matrix**2, axis=0) * objective.scale**2 + 1e-3))
    else:
        hessian = _loss_hessian(objective, point, jacobian, columns)
        hessian.flat[:: len(columns) + 1] += (1e-13 + damping) * hessian.diagonal() + 1e-14
    hessian.flat[:: len(columns) + 1] += objective.ridge[columns]
    if moving[-1]:
        hessian[-1, -1] += max(-point.kappa * point.logdet[2], 0.0)
        if (bend := surface.bend(x, point.slopes / surface.n)) is not None:
            hessian = _bent(hessian, bend[columns])
    return Step(
        x,
        columns,
        gradient[columns],
        hessian,
        weights[columns],
        np.searchsorted(columns, targets.groups[alive]),
        slopes[len(targets.singles) :][alive],
        rows.on(columns, x),
        objective.region,
        tangent is not None,
        exact,
    )


def _asleep(objective: Objective, shrinkage: PenaltyTerm, x: Array, gradient: Array, slopes: Array) -> Array:
    """Entries at zero, in no rule, that are not among the keenest to leave.

    The gradient is checked again at every round, so at convergence the KKT conditions hold for these too.
    """
    targets = shrinkage.targets
    idle = targets.idle(x, objective.region.involved) & (slopes > 0)
    urge = np.where(idle, targets.lengths(gradient) - slopes, -np.inf)
    keenest = np.argsort(-urge)[: 10 + np.count_nonzero(~idle) // 2]
    idle[keenest[urge[keenest] > 0]] = False
    asleep = np.zeros(len(x), bool)
    asleep[targets.entries(idle)] = True
    return asleep


def _loss_hessian(objective: Objective, point: Point, jacobian: Array, columns: Array) -> Array:
    surface, loss = objective.working, objective.loss
    if objective.squared and isinstance(surface, LinearPredictor) and surface.size <= 2000:
        return surface.gram.take(columns, 0).take(columns, 1)
    curvature = np.maximum(loss.curvature(point.u), 0) if surface.binary else loss.weights(point.u)
    part = jacobian if len(columns) == surface.size else jacobian[:, columns]
    rooted = part * np.sqrt(curvature / surface.n)[:, None]
    return rooted.T @ rooted


def _bent(hessian: Array, bend: Array) -> Array:
    """Newton's Hessian where it is safely positive definite; else Gauss-Newton's, made stiffer in rho."""
    full = hessian.copy()
    full[-1] += bend
    full[:-1, -1] += bend[:-1]
    factor, failed = dpotrf(full)
    if not failed and factor[-1, -1] ** 2 > 0.02 * full[-1, -1]:
        return full
    hessian[-1, -1] += max(bend[-1], 0.0)
    return hessian

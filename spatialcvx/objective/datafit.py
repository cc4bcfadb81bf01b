"""The terms that come from the model itself: the mean loss, the Jacobian term -(kappa / n) log|A|, and a prior."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from ..arrays import Array
from ..conic.expressions import CVXPY_LOCK
from ..process.predictors import Predictor
from ..solve.pieces import Atoms, Bend, Declaration, Kinks, Piece, Quadratic, Rows
from ..terms.losses import Loss, exact_form, linear_slopes
from .family import AT_KINK, Family
from .term import ObjectiveTerm, Point

JITTER = 1e-13
"""The share of its diagonal that is added to a Hessian, so that collinear columns leave it invertible."""

PROXIMAL = 1e-7
"""The weight of the pull towards the present point that makes a step on a linear programme unique."""

LEAST_STIFFNESS = 1e-3
"""That pull is in proportion to a column's mean square, but a column of zeros needs some too."""


@dataclass(frozen=True)
class LossTerm(ObjectiveTerm):
    """The mean of a family's loss over a predictor.

    ``prefer_atoms`` keeps the loss whole in a step wherever CVXPY has atoms for it. ``compress`` lets a sum of
    squares work on its triangular factor, so that a round costs nothing in n.
    """

    family: Family
    predictor: Predictor
    prefer_atoms: bool = False
    compress: bool = True

    @cached_property
    def working(self) -> Predictor:
        """The predictor that steps are computed on."""
        if self.compress and self.family.least_squares:
            return self.predictor.compressed
        return self.predictor

    @cached_property
    def whole(self) -> bool:
        """Whether steps keep the loss itself, in place of a quadratic."""
        loss = self.family.loss
        if self.family.kink is not None or not loss.smooth:
            return True
        with CVXPY_LOCK:
            return self.prefer_atoms and exact_form(loss, cp.Variable(1)) is not None

    def at(self, x: Array) -> Point:
        u = self.working.argument(x) / self.family.scale
        losses, psi = self.family.pointwise(u)
        n = self.predictor.n
        return Point(x, u, psi, self.family.scale**2 / n * float(losses.sum()), n)

    def by_unit(self, point: Point) -> Point:
        """The point with a residual for each unit, even if steps work on fewer."""
        return point if self.working is self.predictor else replace(self, compress=False).at(point.x)

    def value(self, point: Point, dispersion: float) -> float:
        return point.loss

    def convexify(self, point: Point, dispersion: float) -> list[Piece]:
        jacobian = self.working.jacobian(point.x)
        if self.whole:
            return self._linearized_argument(point, jacobian)
        return [self._quadratic_bound(point, jacobian)]

    def information(self, point: Point, columns: Array) -> Array:
        """About the loss's Hessian in some entries. For a loss with kinks, that of least squares stands in."""
        jacobian = self.working.jacobian(point.x)
        if self.family.kink is None and self.family.loss.smooth:
            return self._quadratic_bound(point, jacobian).curvature(columns, 0.0)
        part = jacobian[:, columns]
        return part.T @ part / point.n + JITTER * np.eye(len(columns))

    def _quadratic_bound(self, point: Point, jacobian: Array) -> Quadratic:
        """Weighted least squares with the family's weights: CCCP for a robust loss, Newton for a binary one."""
        family, predictor = self.family, self.working

        def curvature(columns: Array, damping: float) -> Array:
            gram = predictor.gram if family.least_squares else None
            if gram is not None:
                hessian = gram.take(columns, 0).take(columns, 1)
            else:
                part = jacobian if len(columns) == len(point.x) else jacobian[:, columns]
                rooted = part * np.sqrt(family.step_weights(point.u) / point.n)[:, None]
                hessian = rooted.T @ rooted
            hessian.flat[:: len(columns) + 1] += (JITTER + damping) * hessian.diagonal() + JITTER / 10
            return hessian

        gradient = point.psi @ jacobian * (family.scale / point.n)
        return Quadratic(point.x, gradient, curvature, self._bend(point))

    def _linearized_argument(self, point: Point, jacobian: Array) -> list[Piece]:
        """The loss itself, on the tangent of its argument (Gauss-Newton), and a slight pull to the point."""
        scale = self.family.scale
        matrix = jacobian / scale
        stiffness = np.mean(jacobian**2, axis=0) + LEAST_STIFFNESS

        def curvature(columns: Array, damping: float) -> Array:
            return np.diag((PROXIMAL + damping) * stiffness[columns])

        return [
            LossAtoms(self.family.loss, point.u - matrix @ point.x, matrix, scale**2 / point.n),
            Quadratic(point.x, np.zeros(len(point.x)), curvature, self._bend(point)),
        ]

    def _bend(self, point: Point) -> Bend | None:
        rows = self.working.second_derivatives(point.x, point.psi)
        if rows is None:
            return None
        return Bend(self.predictor.layout.spatial_entries, rows * (self.family.scale / point.n))

    def refined(self, point: Point) -> LossTerm:
        predictor = self.predictor.refined(point.x)
        return self if predictor is self.predictor else replace(self, predictor=predictor)


@dataclass(eq=False)
class LossAtoms(Atoms):
    """weight * sum(loss(offset + matrix @ x))."""

    loss: Loss
    offset: Array
    matrix: Array
    weight: float

    @cached_property
    def _kink(self) -> tuple[float, float] | None:
        return linear_slopes(self.loss)

    def value(self, x: Array) -> float:
        return self.weight * float(self.loss.value(self.offset + self.matrix @ x).sum())

    def _at_kink(self, x: Array) -> Array:
        return (np.abs(self.offset + self.matrix @ x) <= AT_KINK) & (self._kink is not None)

    def slope(self, x: Array) -> Array:
        psi = self.loss.derivative(self.offset + self.matrix @ x)
        return self.weight * np.where(self._at_kink(x), 0.0, psi) @ self.matrix

    def kinks(self, x: Array) -> Kinks:
        directions = self.weight * self.matrix[self._at_kink(x)]
        low, high = np.outer(self._kink or (0, 0), np.ones(len(directions)))
        return Kinks(directions, low, high)

    def on(self, columns: Array, x: Array) -> LossAtoms:
        if len(columns) == len(x):
            return self
        part = self.matrix[:, columns]
        return replace(self, matrix=part, offset=self.offset + self.matrix @ x - part @ x[columns])

    def as_rows(self) -> Rows | None:
        if self._kink is None:
            return None
        lengths = np.linalg.norm(self.matrix, axis=1)
        lengths[lengths == 0] = 1
        low, high = np.outer(self._kink, self.weight * lengths)
        return Rows(self.matrix / lengths[:, None], -self.offset / lengths, low, high)

    def structure(self) -> Hashable:
        return self.loss, self.weight

    def parameters(self) -> dict[str, Array]:
        return {"offset": self.offset, "design": self.matrix}

    def to_cvxpy(self, x: cp.Expression, parameters: dict[str, Any]) -> Declaration:
        u = parameters["offset"] + parameters["design"] @ x
        return self.weight * exact_form(self.loss, u), []

"""The datafit: the first term of the objective, which holds the data.

Most are a sum over the rows which, as in skglm, gives each row's loss with its slope and curvature, and can take a
subset of the rows. Starts, inference and wording are the family's.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Hashable
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import cvxpy as cp
import numpy as np

from ..arrays import TINY, Array
from ..conic.expressions import CVXPY_LOCK
from ..process.predictors import Predictor
from ..solve.pieces import Atoms, Declaration, HessianRows, Kinks, Piece, Quadratic, Rows
from ..solve.tolerances import AT_KINK, JITTER
from ..terms.losses import ExpSquared, Loss, exact_form, is_squared, linear_slopes
from .term import ObjectiveTerm, Point

PROXIMAL = 1e-7
"""The weight of the pull towards the present point that makes a step on a linear programme unique."""

LEAST_STIFFNESS = 1e-3
"""That pull is in proportion to a column's mean square, but a column of zeros needs some too."""


@dataclass(frozen=True)
class Datafit(ObjectiveTerm):
    """``conic`` keeps the loss whole in a step wherever CVXPY has atoms for it.

    One that ``is_local`` is too costly to evaluate at each step, and gives an approximation that is ``renewed``.
    """

    predictor: Predictor
    _: KW_ONLY
    scale: float = 1.0
    conic: bool = False

    least_squares: ClassVar[bool] = False
    dispersion_df: ClassVar[int] = 0
    is_local: ClassVar[bool] = False

    @property
    def n(self) -> int:
        return self.predictor.n

    @abstractmethod
    def at(self, x: Array, near: Point | None = None) -> Point:
        """The datafit at x; if it is local, on the approximation that ``near`` has."""

    def renewed(self, point: Point, tol: float) -> Point:
        """A minimum on a better approximation; the point itself if its own is good to the tolerance."""
        return point

    @abstractmethod
    def gradient(self, point: Point) -> Array: ...

    @abstractmethod
    def information(self, point: Point, columns: Array) -> Array:
        """About the loss's Hessian in some entries of x."""

    def subset(self, rows: Array) -> Self:
        """The datafit of some rows. Spatial lags still see all the units."""
        return replace(self, predictor=self.predictor.subset(rows))

    def held_out_loss(self, point: Point) -> float:
        """The mean loss of these rows at a fit to the others."""
        return self.at(point.x).loss

    def dispersion(self, point: Point) -> float:
        """kappa, the factor of the Jacobian term and of the priors, in closed form. A plain likelihood has 1."""
        return 1.0

    def deviance(self, loss: float, logdet: float, ratio: float) -> float:
        """-2 loglik / n, from the mean loss in the user's units, log|A| / n, and its ``logdet_ratio``."""
        return 2 * loss

    def logdet_ratio(self, point: Point) -> float:
        return 2.0

    @abstractmethod
    def mean_curvature(self, point: Point) -> float:
        """About the loss's curvature in a standardised coefficient: it turns a size into a lam."""

    def gradient_noise(self, point: Point) -> float:
        """The standard deviation of the gradient in a standardised coefficient."""
        return float(self.scale * np.linalg.norm(point.psi)) / self.n

    def plugin_level(self, point: Point) -> float:
        """The plug-in rule for lam is stated for the mean loss over this."""
        return self.dispersion(point)

    def design_factor(self, x: Array) -> Array:
        """A matrix whose columns are dependent just if the data cannot tell those entries of x apart."""
        return self.predictor.compressed.jacobian(x)

    def tuned_constants(self) -> dict[str, Any]:
        """The fields that the start chose from the data, for a saved model."""
        return {}

    @property
    def kink(self) -> tuple[float, float] | None:
        """The two slopes of a piecewise linear loss."""
        return None


@dataclass(frozen=True)
class SumOfLosses(Datafit):
    """(s² / n) sum_i loss_i(u_i), with u = predictor(x) / s: the residuals over their scale, or linear predictors."""

    @abstractmethod
    def pointwise(self, u: Array) -> tuple[Array, Array]:
        """Each row's loss, and its slope psi."""

    @abstractmethod
    def step_weights(self, u: Array) -> Array:
        """Each row's curvature in the quadratic that stands in for the loss."""

    def mean_curvature(self, point: Point) -> float:
        return float(np.mean(self.step_weights(point.u)))

    @property
    def working(self) -> Predictor:
        """The predictor that steps are computed on."""
        return self.predictor

    def atoms(self, u: Array, matrix: Array, x: Array) -> LossAtoms | None:
        """The loss itself on u + matrix @ (move from x), or None if a quadratic is to stand in for it."""
        return None

    def at(self, x: Array, near: Point | None = None) -> Point:
        return self.on(self.working, x)

    def on(self, predictor: Predictor, x: Array) -> Point:
        u = predictor.argument(x) / self.scale
        losses, psi = self.pointwise(u)
        factor = self.scale**2 / self.n
        return Point(x, u, psi, factor * float(losses.sum()), factor * float(np.abs(losses).sum()), self.n)

    def gradient(self, point: Point) -> Array:
        return point.psi @ self.working.jacobian(point.x) * (self.scale / point.n)

    def value(self, point: Point, dispersion: float) -> float:
        return point.loss

    def convexify(self, point: Point, dispersion: float) -> list[Piece]:
        """A quadratic; or the loss on the tangent of its argument (Gauss-Newton), with a proximal term."""
        jacobian = self.working.jacobian(point.x)
        atoms = self.atoms(point.u, jacobian, point.x)
        if atoms is None:
            return [self._quadratic(point, jacobian)]
        stiffness = np.mean(jacobian**2, axis=0) + LEAST_STIFFNESS

        def curvature(columns: Array, damping: float) -> Array:
            return np.diag((PROXIMAL + damping) * stiffness[columns])

        return [atoms, Quadratic(point.x, np.zeros(len(point.x)), curvature, self._second_order(point))]

    def information(self, point: Point, columns: Array) -> Array:
        return self._quadratic(point, self.working.jacobian(point.x)).curvature(columns, 0.0)

    def _quadratic(self, point: Point, jacobian: Array) -> Quadratic:
        """The gradient is s J' psi / n and the Hessian J' diag(step_weights) J / n, for the Jacobian J, (n, p)."""

        def curvature(columns: Array, damping: float) -> Array:
            gram = self.working.gram if self.least_squares else None
            if gram is not None:
                hessian = gram.take(columns, 0).take(columns, 1)
            else:
                part = jacobian if len(columns) == len(point.x) else jacobian[:, columns]
                rooted = part * np.sqrt(self.step_weights(point.u) / point.n)[:, None]
                hessian = rooted.T @ rooted
            return damped(hessian, damping)

        gradient = point.psi @ jacobian * (self.scale / point.n)
        return Quadratic(point.x, gradient, curvature, self._second_order(point))

    def _second_order(self, point: Point) -> HessianRows | None:
        """What Newton's Hessian has beyond Gauss-Newton's: psi times the argument's second derivatives."""
        rows = self.working.second_derivatives(point.x, point.psi)
        return None if rows is None else HessianRows(self.predictor.layout.theta_entries, rows * (self.scale / point.n))

    def refined(self, point: Point) -> Self:
        predictor = self.predictor.refined(point.x)
        return self if predictor is self.predictor else replace(self, predictor=predictor)


@dataclass(frozen=True)
class ResidualFit(SumOfLosses):
    """An M-estimator's loss of the residuals (Huber, 1981). y and the weights are inside the predictor."""

    loss: Loss

    dispersion_df = 1

    @cached_property
    def kink(self) -> tuple[float, float] | None:
        return linear_slopes(self.loss)

    def pointwise(self, u: Array) -> tuple[Array, Array]:
        slopes = self.loss.derivative(u)
        if self.kink is not None:  # at a kink the sign of u is rounding, which must decide nothing
            slopes = np.where(np.abs(u) <= AT_KINK, np.mean(self.kink), slopes)
        return self.loss.value(u), slopes

    def step_weights(self, u: Array) -> Array:
        """psi(u) / u: a loss that is concave in u² lies below its tangent in u² (CCCP)."""
        return self.loss.weights(u)

    def dispersion(self, point: Point) -> float:
        """kappa = mean(r loss'(r)). For the squared loss that is sigma² = mean(r²)."""
        return self.scale**2 / point.n * float(point.u @ point.psi)

    @staticmethod
    def deviance(loss: float, logdet: float, ratio: float) -> float:
        return math.log(max(loss, TINY)) - ratio * logdet

    def logdet_ratio(self, point: Point) -> float:
        """With it the deviance is stationary in rho where the objective is: a change of rho is no gain in fit."""
        return self.dispersion(point) / max(point.loss, TINY)

    def mean_curvature(self, point: Point) -> float:
        return 1.0

    def plugin_level(self, point: Point) -> float:
        """The published rule is for the loss 1 - exp(-r² / gamma), which is ours divided by gamma / 2."""
        return self.loss.width * self.scale**2 / 2 if isinstance(self.loss, ExpSquared) else self.dispersion(point)

    def tuned_constants(self) -> dict[str, Any]:
        return {"loss": self.loss, "scale": self.scale}

    @cached_property
    def _is_whole(self) -> bool:
        return self.kink is not None or keeps_atoms(self.loss, self.conic)

    def atoms(self, u: Array, matrix: Array, x: Array) -> LossAtoms | None:
        if not self._is_whole:
            return None
        matrix = matrix / self.scale
        return LossAtoms(self.loss, u - matrix @ x, matrix, self.scale**2 / self.predictor.n)

    def information(self, point: Point, columns: Array) -> Array:
        """For a loss with kinks, that of least squares stands in."""
        if self.kink is None and self.loss.smooth:
            return super().information(point, columns)
        part = self.working.jacobian(point.x)[:, columns]
        return part.T @ part / point.n + JITTER * np.eye(len(columns))


@dataclass(frozen=True)
class LeastSquares(ResidualFit):
    """|r|² / 2n. With ``compress`` it works on the triangular factor of the data, so a round costs nothing in n."""

    compress: bool = True

    least_squares = True
    kink = None

    @property
    def working(self) -> Predictor:
        return self.predictor.compressed if self.compress else self.predictor

    @staticmethod
    def deviance(loss: float, logdet: float, ratio: float) -> float:
        return math.log(2 * math.pi * 2 * max(loss, TINY)) + 1 - ratio * logdet

    def logdet_ratio(self, point: Point) -> float:
        return 2.0


def damped(hessian: Array, damping: float) -> Array:
    """The Hessian, changed in place, with a share of its diagonal added: never so little that it is singular."""
    hessian.flat[:: len(hessian) + 1] += (JITTER + damping) * hessian.diagonal() + JITTER / 10
    return hessian


def residual_fit(predictor: Predictor, loss: Loss, scale: float = 1.0, conic: bool = False) -> ResidualFit:
    if is_squared(loss):
        return LeastSquares(predictor, loss, not conic, scale=scale, conic=conic)
    return ResidualFit(predictor, loss, scale=scale, conic=conic)


def keeps_atoms(loss: Loss, conic: bool) -> bool:
    """Whether steps keep a loss itself, in place of a quadratic."""
    if not loss.smooth or not conic:
        return not loss.smooth
    with CVXPY_LOCK:
        return exact_form(loss, cp.Variable(1)) is not None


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

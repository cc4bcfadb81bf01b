"""The objective: mean loss - (kappa / n) log|A| + ridge + soft rules, to which a penalty is added."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..spatial.operator import Operator
from ..terms.losses import Loss, Squared, linear_slopes
from .constraints import Constraints
from .predictors import LinearPredictor, Predictor


@dataclass(frozen=True)
class Point:
    """x with the pieces of the objective there. ``logdet`` is log|A| / n and its two derivatives."""

    x: Array
    u: Array
    slopes: Array
    loss: float
    kappa: float
    logdet: Array
    charges: float

    def value(self, kappa: float) -> float:
        return self.loss - kappa * self.logdet[0] + self.charges


@dataclass(frozen=True)
class Objective:
    """A loss over a surface, within a region.

    ``space`` supplies the Jacobian term, if there is one. ``rho`` is set when rho is held. ``ridge`` has the
    curvature of a quadratic prior for each entry of x. ``reduce`` lets squared loss work on its Gram factor.
    """

    surface: Predictor
    loss: Loss
    region: Constraints
    ridge: Array
    space: Operator | None = None
    scale: float = 1.0
    rho: float | None = None
    reduce: bool = True

    def holding(self, rho: float) -> Objective:
        return replace(self, surface=self.surface.holding(rho), rho=rho)

    @property
    def n(self) -> int:
        return self.surface.n

    @cached_property
    def squared(self) -> bool:
        return type(self.loss) is Squared

    @property
    def gaussian(self) -> bool:
        """Whether the minimum is the Gaussian maximum likelihood estimate."""
        return self.squared and (self.space is not None or self.rho is not None)

    @cached_property
    def kink(self) -> tuple[float, float] | None:
        """The slopes of a piecewise linear loss."""
        return linear_slopes(self.loss)

    @cached_property
    def working(self) -> Predictor:
        """The surface that steps are computed on."""
        surface = self.surface
        return surface.compressed if self.squared and self.reduce and isinstance(surface, LinearPredictor) else surface

    @cached_property
    def _held_logdet(self) -> Array:
        if self.space is None or self.rho is None:
            return np.zeros(3)
        return np.array([self.space.logdet_at(self.rho) / self.space.n, 0, 0])

    def at(self, x: Array) -> Point:
        """Evaluate at x. kappa, which is sigma² for squared loss, has a closed form."""
        u = self.working.argument(x) / self.scale
        slopes = self.loss.derivative(u)
        weight = self.scale**2 / self.n
        moving = self.space is not None and self.rho is None
        logdet = self.space.logdet(x[-1], 2) / self.space.n if self.space and moving else self._held_logdet
        charges = self.ridge @ (x * x) / 2 + self.region.rows.cost(x) + self.region.convex_cost(x)
        loss = weight * float(self.loss.value(u).sum())
        return Point(x, u, slopes, loss, weight * float(u @ slopes), logdet, charges)

    def prior_gradient(self, point: Point) -> Array:
        """The gradient of the smooth terms other than the loss."""
        gradient = self.ridge * point.x
        gradient[-1] -= point.kappa * point.logdet[1]
        return gradient

    def gradient(self, point: Point, jacobian: Array | None = None) -> Array:
        jacobian = self.working.jacobian(point.x) if jacobian is None else jacobian
        return point.slopes @ jacobian * (self.scale / self.n) + self.prior_gradient(point)

    def deviance(self, loss: float, logdet: float, ratio: float = 2.0) -> float:
        """-2 loglik in the user's units, or its analogue for a robust loss.

        The analogue is n log(mean loss) - ratio * log|A|. With ratio = kappa / mean loss it is stationary in
        rho where the objective is; without that term a change of rho would pass for a gain in fit.
        """
        if self.surface.binary:
            return 2 * self.n * loss
        level = math.log(max(loss * self.region.scaling.unit, 1e-300))
        return self.n * (level + (math.log(4 * math.pi) + 1) * self.squared - ratio * logdet)

"""Losses for a continuous response, their quadratic bounds, and the scale s in which they measure a residual."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.optimize import brentq

from ..arrays import Array, mad
from .term import Term, above

NO_WEIGHT = 1e-200
"""A weight this small is zero. Dividing by less would overflow."""

AT_ORIGIN = 1e-12
"""A centre under this share of its residual is 0 but for rounding."""

ROUNDED_KINKS = (0.1, 0.01)
"""A robust fit starts from LAD, reached through Huber's loss with these thresholds."""

CROWDED = 1 / 10
"""With more coefficients for each unit than this, the residuals understate the scale."""

TIED = 1e-4
"""A MAD under this share of the mean absolute residual means that most residuals are tied."""

CONVEX_SCHEDULE = (25, 1e-7)
"""Under a convex loss the scale and the fit have a fixed point, and it is found."""

BOUNDED_SCHEDULE = (4, 1e-3)
"""A bounded loss's constants come from a grid and could cycle, so it gets only a few rounds."""

LEAST_SCALE = 1e-10
"""The scale of a perfect fit, in units of y's own spread."""


class Loss(Term, ABC):
    """Base class of losses, written for a residual u in units of the residuals' scale s.

    The fit minimises the mean of ``s**2 * value(r / s)``, so no result depends on the units of y. A subclass
    gives ``value`` and ``derivative``, vectorised; the rest is optional. ``value`` is 0 at 0 and is
    differentiable, or else linear on each side of 0. Any other loss with kinks sets ``smooth = False`` and
    gives an ``expression``.

    Attributes
    ----------
    convex : bool
        Set it to False for a bounded loss: the path then starts from the robust unpenalised fit.
    smooth : bool
        Set it to False to have CVXPY solve every step on ``expression``.
    """

    convex = True
    smooth = True

    @abstractmethod
    def value(self, u: Array) -> Array:
        """The loss of each residual."""

    @abstractmethod
    def derivative(self, u: Array) -> Array:
        """The slope of the loss."""

    def curvature(self, u: Array) -> Array:
        """The second derivative, for standard errors. The default is a central difference."""
        return (self.derivative(u + 1e-5) - self.derivative(u - 1e-5)) / 2e-5

    def weights(self, u: Array) -> Array:
        """The curvature of the quadratic that stands in for the loss around u, for one step.

        The default, derivative(u) / u, bounds every loss that is concave in u² from above. A line search
        makes any other choice safe.
        """
        away = np.where(np.abs(u) < 1e-8, 1e-8, u)
        return np.abs(self.derivative(away) / away)

    def expression(self, u: cp.Expression) -> cp.Expression | None:
        """The summed loss in CVXPY's atoms, for ``engine="conic"``; None if it has no such form."""
        return None

    def tuned(self, u: Array, design: Array, scale: float) -> Loss:
        """The loss with its constants chosen from residuals u; ``scale`` is s in the units of y."""
        return self

    def cautious(self) -> Loss:
        """The loss to tune when there are outliers in X, whose pull is multiplied by their leverage."""
        return self


_PROBES = np.outer([-1, 1], [1e-9, 0.3, 1, 7, 1e6])
"""Residuals on each side of 0, at which a loss shows what kind it is, whatever its class."""


def linear_slopes(loss: Loss) -> tuple[float, float] | None:
    """The slopes left and right of 0, if the loss is linear on each side."""
    left, right = np.reshape(loss.derivative(_PROBES.ravel()), _PROBES.shape)
    linear = np.ptp(left) == 0 == np.ptp(right) and left[0] < right[0]
    return (float(left[0]), float(right[0])) if linear else None


def quantile_level(loss: Loss) -> float | None:
    """The quantile that a loss fits, if it is a ``Quantile`` or is linear with unequal slopes on the two sides."""
    left, right = linear_slopes(loss) or (0.0, 0.0)
    if not left < 0 < right or (left == -right and not isinstance(loss, Quantile)):
        return None
    return right / (right - left)


def is_squared(loss: Loss) -> bool:
    """Whether the loss is ``Squared``, or a subclass that leaves its slope as it is."""
    return isinstance(loss, Squared) and np.array_equal(loss.derivative(_PROBES.ravel()), _PROBES.ravel())


def exact_form(loss: Loss, u: cp.Expression) -> Any:
    """The summed loss in CVXPY's atoms; None if it has no such form, and a quadratic must stand in."""
    form = loss.expression(u)
    if form is not None and _inherits_a_stale_expression(loss):
        form = None
    if form is None and (slopes := linear_slopes(loss)):
        form = cp.maximum(slopes[0] * u, slopes[1] * u)
    if form is None and loss.smooth:
        return None
    if form is None or not form.is_convex():
        raise ValueError(f"The expression of the loss {loss!r} must be convex by CVXPY's DCP rules.")
    return cp.sum(form)


def _inherits_a_stale_expression(loss: Loss) -> bool:
    """Whether a subclass changed the loss's value, but not its parent's expression."""
    owner = next(kind for kind in type(loss).__mro__ if "expression" in vars(kind))
    if type(loss).value is getattr(owner, "value", None):
        return False
    u = np.array([-9.0, -0.7, 0.3, 2.0, 40.0])
    return not np.isclose(cp.sum(loss.expression(cp.Constant(u))).value, loss.value(u).sum())


class Squared(Loss):
    """r² / 2: Gaussian maximum likelihood."""

    def value(self, u: Array) -> Array:
        return u * u / 2

    def derivative(self, u: Array) -> Array:
        return u

    def curvature(self, u: Array) -> Array:
        return np.ones_like(u)

    def expression(self, u: cp.Expression) -> cp.Expression:
        return cp.sum_squares(u) / 2


class LAD(Loss):
    """s * |r|: least absolute deviations."""

    def value(self, u: Array) -> Array:
        return np.abs(u)

    def derivative(self, u: Array) -> Array:
        return np.sign(u)

    def expression(self, u: cp.Expression) -> cp.Expression:
        return cp.norm1(u)


class Quantile(Loss):
    """The check loss: 2 s tau |r| above zero and 2 s (1 - tau) |r| below, so that tau = 0.5 is LAD.

    It fits the ``tau`` quantile of y - rho W y. ``predict`` then gives that quantile of y.
    """

    def __init__(self, tau: float = 0.5) -> None:
        self.tau = above("Quantile's tau", tau, 0)
        if self.tau >= 1:
            raise ValueError(f"Quantile's tau must lie between 0 and 1; got {tau!r}. For the 90th percentile use 0.9.")

    def value(self, u: Array) -> Array:
        return u * self.derivative(u)

    def derivative(self, u: Array) -> Array:
        return np.sign(u) + (2 * self.tau - 1)


class Huber(Loss):
    """Squared up to ``threshold`` times s, and linear beyond."""

    def __init__(self, threshold: float = 1.345) -> None:
        self.threshold = above("Huber's threshold", threshold, 0)

    def value(self, u: Array) -> Array:
        inner = self.derivative(u)
        return inner * (u - inner / 2)

    def derivative(self, u: Array) -> Array:
        return np.clip(u, -self.threshold, self.threshold)

    def curvature(self, u: Array) -> Array:
        return (np.abs(u) <= self.threshold) * 1.0

    def expression(self, u: cp.Expression) -> cp.Expression:
        return cp.sum(cp.huber(u / self.threshold)) * (self.threshold**2 / 2)


class Tukey(Loss):
    """Tukey's biweight: about r² / 2 near zero, and constant beyond ``threshold`` times s.

    The default threshold loses 5% of efficiency under normal errors.
    """

    convex = False

    def __init__(self, threshold: float = 4.685) -> None:
        self.threshold = above("Tukey's threshold", threshold, 0)

    def _inside(self, u: Array) -> Array:
        return np.maximum(1 - (u / self.threshold) ** 2, 0)

    def value(self, u: Array) -> Array:
        return self.threshold**2 / 6 * (1 - self._inside(u) ** 3)

    def derivative(self, u: Array) -> Array:
        return u * self._inside(u) ** 2

    def curvature(self, u: Array) -> Array:
        inside = self._inside(u)
        return inside * (5 * inside - 4)


class ExpSquared(Loss):
    """(gamma / 2) * (1 - exp(-r² / gamma)): bounded, so a gross outlier has no pull at all.

    It is concave in r², so its tangent in r² bounds it from above. Minimising that bound again and again is
    the concave-convex procedure (CCCP), and no step can raise the objective.

    Parameters
    ----------
    gamma : float, optional
        In units of y². By default it is chosen from the data: the most efficient of the values that keep
        the highest breakdown point.
    """

    convex = False
    _multiples = np.geomspace(30, 5, 9)  # of the breakdown threshold: the paper's range for gamma

    def __init__(self, gamma: float | None = None) -> None:
        self.gamma = None if gamma is None else above("gamma", gamma, 0)
        self.width = self.gamma or 10.0  # gamma / s², once tuned

    def value(self, u: Array) -> Array:
        return -self.width / 2 * np.expm1(-u * u / self.width)

    def derivative(self, u: Array) -> Array:
        return u * self.weights(u)

    def curvature(self, u: Array) -> Array:
        return (1 - 2 * u * u / self.width) * self.weights(u)

    def weights(self, u: Array) -> Array:
        return np.exp(-u * u / self.width)

    def tuned(self, u: Array, design: Array, scale: float) -> Loss:
        loss = copy.copy(self)
        loss.width = _efficient_width(u, design, self._multiples) if self.gamma is None else self.gamma / scale**2
        return loss

    def cautious(self) -> Loss:
        loss = copy.copy(self)
        loss._multiples = self._multiples[-1:]  # the paper's criterion does not see leverage
        return loss


OUTLIER = 2.5
"""A residual of this many scales or more is a pseudo-outlier."""


def _efficient_width(u: Array, design: Array, multiples: Array) -> float:
    """The multiple of the breakdown threshold whose sandwich has the least determinant."""
    inliers = u[np.abs(u) < OUTLIER] ** 2

    def excess(log_width: float) -> float:
        return 1 - 2 * np.exp(-inliers / np.exp(log_width)).sum() / len(u)  # the paper's zeta, less 1

    threshold = np.exp(brentq(excess, -10, 10)) if excess(-10) > 0 > excess(10) else 1.0
    values, vectors = np.linalg.eigh(design.T @ design)
    basis = design @ vectors[:, values > 1e-10 * values[-1]]

    def log_determinant(width: float) -> float:
        damping = np.exp(-u * u / width)
        bread = np.mean((1 - 2 * u * u / width) * damping)
        scores = basis * (u * damping)[:, None]
        meat = np.linalg.slogdet(scores.T @ scores)[1]
        return meat - 2 * basis.shape[1] * np.log(bread) if bread > 0 and np.isfinite(meat) else np.inf

    return float(min(threshold * multiples, key=log_determinant))


LOSSES: dict[str, type[Loss]] = {
    "squared": Squared,
    "lad": LAD,
    "huber": Huber,
    "expsquared": ExpSquared,
    "tukey": Tukey,
}


def cccp(loss: Loss, u: Array) -> tuple[Array, Array]:
    """The weights w and centres c of the parabolas w (t - c)² / 2 that have the loss's slope at t = u.

    This is the concave-convex procedure. A loss that is concave in t², as the exponential squared loss is,
    lies below its tangent in t². That tangent is the parabola with w = loss'(u) / u and c = 0.
    """
    weights = loss.weights(u)
    offsets = np.divide(loss.derivative(u), weights, out=np.array(u, float), where=weights > NO_WEIGHT)
    centres = u - offsets
    return weights, np.where(np.abs(centres) > AT_ORIGIN * np.abs(u), centres, 0.0)


def residual_scale(residuals: Array, coefficients: int = 0) -> float:
    """The normalised MAD. A crowded fit first leaves out the smallest residuals, which LAD fits exactly."""
    if coefficients > CROWDED * len(residuals):
        skipped = min(coefficients, len(residuals) - 2)
        residuals = residuals[np.argsort(np.abs(residuals))[skipped:]]
    scale, typical = mad(residuals), float(np.mean(np.abs(residuals)))
    return max(scale if scale > TIED * typical else typical, LEAST_SCALE)


def scale_schedule(loss: Loss, coefficients: int, n: int) -> tuple[int, float]:
    """The most rounds between the scale and the fit, and the relative change in the scale that ends them.

    A crowded fit would shrink its scale further at every round.
    """
    rounds, tol = CONVEX_SCHEDULE if loss.convex else BOUNDED_SCHEDULE
    return 1 if coefficients > CROWDED * n else rounds, tol

"""The data's part of ``sx.Problem``'s objective, in CVXPY for the step and in numbers for the loop."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.special import ndtr

from ..arrays import Array
from ..conic.fallback import Values, restore
from ..families.dependence import Latent
from ..objective.datafit import LeastSquares, ResidualFit
from ..terms.links import Logistic, probability
from ..terms.losses import Loss, cccp, exact_form, is_squared, linear_slopes, quantile_level
from .parts import AnyLoss, Parts

NUDGE = 1e-6
"""The step of a central difference."""

LEAST_CURVATURE = 1e-10
"""A unit that is predicted for certain keeps this much, so that the step has a minimum."""

SURE = 1e-5
"""A unit with less curvature than this is all but certain, which may be a sign of separation."""

LEAST_LOSS = 1e-2
"""A binary loss goes to zero under separation. Its gains are then measured against this."""


@dataclass(frozen=True)
class Estimate:
    """The variables' values and theta, with the terms of the objective there. ``logdet`` is log|F| / n.

    A latent response has its ``sites``. Its likelihood cannot be split, so ``logdet`` is loglik / n, and ``loss`` 0.
    """

    values: Values
    theta: Array
    sites: Any
    u: Array
    loss: float
    penalty: float
    logdet: float
    converged: bool = True
    gains: list[float] = field(default_factory=list)

    def objective(self, kappa: float) -> float:
        return self.loss + self.penalty - kappa * self.logdet


class DataTerm(ABC):
    """The step minimises ``cost`` + penalty * n / ``unit`` under ``model``, which defines the variable ``u``.

    A method that takes theta or an estimate works at the values that the user's variables have.
    """

    u: cp.Variable
    cost: cp.Expression
    model: list[cp.Constraint]
    unit = 1.0
    dispersion_df = 0

    def __init__(self, parts: Parts, scale: float) -> None:
        self.parts, self.scale = parts, scale
        self.theta = [cp.Parameter(name=name, value=0.0) for name in parts.process.names]

    def set_theta(self, theta: Array) -> None:
        for parameter, value in zip(self.theta, theta, strict=True):
            parameter.value = value

    def errors(self, y: Any) -> tuple[cp.Expression, list[cp.Constraint]]:
        """B (A y - mean) / scale. Dependent errors get a variable for what B filters, which keeps the step DPP."""
        parts, errors = self.parts, y - self.parts.mean
        if parts.has_lag:
            errors = errors - self.theta[0] * (parts.process.factors[0].W @ y)
        if not parts.has_dependent_errors:
            return errors / self.scale, []
        dependent = cp.Variable(len(parts.y), name="dependent_errors")
        return dependent - self.theta[-1] * (parts.process.factors[-1].W @ dependent), [
            dependent == errors / self.scale
        ]

    @abstractmethod
    def touch(self, at: Estimate | None) -> None:
        """Give ``cost`` the true slope at an estimate."""

    @abstractmethod
    def evaluate(self, theta: Array, sites: Any) -> tuple[Array, float, float]:
        """u, the loss and ``logdet``. It leaves the variables of ``cost`` at the values that go with them."""

    def first_sites(self, start: Estimate | None, tol: float) -> Any:
        return None

    def renewed(self, estimate: Estimate, tol: float) -> tuple[Any, float]:
        """New sites for an estimate, and what they gain or leave to gain."""
        return None, 0.0

    def kappa(self, estimate: Estimate) -> float:
        return 1.0

    @abstractmethod
    def size(self, estimate: Estimate) -> float:
        """What a gain is measured against."""

    def sigma2(self, estimate: Estimate) -> float:
        return 1.0

    def pushed(self, estimate: Estimate) -> tuple[cp.Expression, Array] | None:
        """Each unit's predictor, and for those that are all but certain, the way in which it gets surer."""
        return None

    @abstractmethod
    def information(self, estimate: Estimate, columns: Array) -> Array:
        """The Hessian of the objective without its penalty, as the mean moves along some columns."""

    @abstractmethod
    def deviance(self, loss: float, logdet: float, ratio: float) -> float:
        """-2 loglik / n, or its analogue."""

    @abstractmethod
    def held_out(self, estimate: Estimate, rows: Array) -> tuple[float, float]:
        """The loss and ``logdet`` of rows that are not in this term."""

    @abstractmethod
    def simulate(self, estimate: Estimate, df: float, generator: np.random.Generator) -> Array:
        """A new y, for every unit."""


def with_variables(known: Array, unknown: Array, scale: float) -> tuple[Any, cp.Variable | None]:
    """A vector whose ``unknown`` entries are moved by scale * z, and the variable z."""
    if not len(unknown):
        return known, None
    z = cp.Variable(len(unknown), name="z")
    return known + (scale * sp.eye_array(len(known), format="csc")[:, unknown]) @ z, z


class Residuals(DataTerm):
    """A loss of u, the errors over ``scale``. A missing y is one more variable."""

    dispersion_df = 1

    def __init__(self, parts: Parts, loss: AnyLoss, scale: float) -> None:
        super().__init__(parts, scale)
        self.loss, self.unit, size = loss, scale**2, len(parts.scored)
        gaps = np.flatnonzero(np.isnan(parts.y) & parts.has_gaps)
        errors, self.model = self.errors(with_variables(parts.filled, gaps, scale)[0])
        self.u = cp.Variable(size, name="u")
        self.model.append(self.u == parts.of_scored(errors))
        if len(gaps) and parts.rows is not None:
            self._fill_from_every_row(errors, gaps)

        # CCCP: a loss without a convex form gives way to weighted least squares.
        self.exact = exact_form(loss, self.u) if isinstance(loss, Loss) else loss(scale * self.u) / scale**2
        self.roots = cp.Parameter(size, name="cccp_roots", value=np.ones(size))
        self.targets = cp.Parameter(size, name="cccp_targets", value=np.zeros(size))
        least_squares = cp.sum_squares(cp.multiply(self.roots, self.u) - self.targets) / 2
        self.cost = least_squares if self.exact is None else self.exact

    def _fill_from_every_row(self, errors: cp.Expression, gaps: Array) -> None:
        """A fold's loss has only some rows. The missing y still solve the normal equations of all: F'e = 0 there."""
        for factor, parameter in zip(self.parts.process.factors[::-1], self.theta[::-1], strict=True):
            named = cp.Variable(len(self.parts.y))
            self.model.append(named == errors)
            errors = named - parameter * (factor.W.T @ named)
        self.model.append(errors[gaps] == 0)

    def touch(self, at: Estimate | None) -> None:
        if at is not None and self.exact is None and isinstance(self.loss, Loss):
            curvatures, centres = cccp(self.loss, at.u)
            self.roots.value = np.sqrt(curvatures)
            self.targets.value = np.sqrt(curvatures) * centres

    def evaluate(self, theta: Array, sites: Any) -> tuple[Array, float, float]:
        u = self.parts.residuals(theta) / self.scale
        restore({self.u: u})
        return u, self._summed(u) / self.parts.n, self.parts.logdet(theta) if self.parts.estimates_theta else 0.0

    def _summed(self, u: Array) -> float:
        if isinstance(self.loss, Loss):
            return self.unit * float(np.sum(self.loss.value(u)))
        return float(np.asarray(self.loss(cp.Constant(self.scale * u)).value).sum())

    def kappa(self, estimate: Estimate) -> float:
        """mean(r loss'(r)), in closed form. For the squared loss it is sigma², the mean of r²."""
        u = estimate.u
        if isinstance(self.loss, Loss):
            return self.unit * float(u @ self.loss.derivative(u)) / self.parts.n
        return (self._summed((1 + NUDGE) * u) - self._summed((1 - NUDGE) * u)) / (2 * NUDGE * self.parts.n)

    def size(self, estimate: Estimate) -> float:
        return estimate.loss

    def sigma2(self, estimate: Estimate) -> float:
        off_centre = isinstance(self.loss, Loss) and quantile_level(self.loss) is not None
        return self.unit * float(np.var(estimate.u) if off_centre else estimate.u @ estimate.u / self.parts.n)

    def information(self, estimate: Estimate, columns: Array) -> Array:
        """For a loss with kinks, that of least squares stands in."""
        parts, curvatures = self.parts, np.ones(len(estimate.u))
        if isinstance(self.loss, Loss) and self.loss.smooth and not linear_slopes(self.loss):
            curvatures = cccp(self.loss, estimate.u)[0]
        slopes = parts.sample.projected(estimate.theta, parts.filtered_errors(estimate.theta, columns))[parts.scored]
        return (slopes.T * curvatures) @ slopes / parts.n

    def deviance(self, loss: float, logdet: float, ratio: float) -> float:
        is_gaussian = isinstance(self.loss, Loss) and is_squared(self.loss)
        return LeastSquares.deviance(loss, logdet, 2.0) if is_gaussian else ResidualFit.deviance(loss, logdet, ratio)

    def held_out(self, estimate: Estimate, rows: Array) -> tuple[float, float]:
        others = self.parts.on_units(rows)
        return self._summed(others.residuals(estimate.theta) / self.scale) / others.n, others.logdet(estimate.theta)

    def simulate(self, estimate: Estimate, df: float, generator: np.random.Generator) -> Array:
        parts, theta = self.parts, estimate.theta
        is_gaussian, errors = isinstance(self.loss, Loss) and is_squared(self.loss), self.scale * estimate.u
        change = parts.sample.redrawn(errors, df - 1, generator, lambda pool: pool - is_gaussian * pool.mean(), None)
        return parts.filled + parts.process.spread_errors(theta, change)


class Margins(DataTerm):
    """The logistic loss of u: inv(A) mean over each unit's latent standard deviation, negated where y is 0.

    The step has Newton's parabola in its place, which a solver takes far faster than exponential cones.
    """

    link = Logistic()

    def __init__(self, parts: Parts) -> None:
        super().__init__(parts, 1.0)
        size = len(parts.scored)
        self.u, self.signs = cp.Variable(size, name="u"), 2 * parts.y[parts.scored] - 1
        self.sign_over_sd = cp.Parameter(size, name="sign_over_sd", value=self.signs)
        latent = cp.Variable(len(parts.y), name="latent")  # a variable for inv(A) mean keeps the step as sparse as W
        self.model = [self.errors(latent)[0] == 0, self.u == cp.multiply(self.sign_over_sd, parts.of_scored(latent))]
        self.roots, self.pulls = cp.Parameter(size, name="newton_roots"), cp.Parameter(size, name="newton_pulls")
        self.cost = cp.sum_squares(cp.multiply(self.roots, self.u)) / 2 - self.pulls @ self.u

    def set_theta(self, theta: Array) -> None:
        super().set_theta(theta)
        self.sign_over_sd.value = self.signs / self.parts.sds(theta)[self.parts.scored]

    def touch(self, at: Estimate | None) -> None:
        u = np.zeros(self.u.size) if at is None else at.u
        curvatures = np.maximum(self.link.curvature(u), LEAST_CURVATURE)
        self.roots.value, self.pulls.value = np.sqrt(curvatures), curvatures * u - self.link.derivative(u)

    def eta(self, theta: Array) -> Array:
        return self.parts.spread_mean(theta) / self.parts.sds(theta)

    def evaluate(self, theta: Array, sites: Any) -> tuple[Array, float, float]:
        u = self.signs * self.eta(theta)[self.parts.scored]
        restore({self.u: u})
        return u, float(np.mean(self.link.value(u))), 0.0

    def size(self, estimate: Estimate) -> float:
        return max(estimate.loss, LEAST_LOSS)

    def pushed(self, estimate: Estimate) -> tuple[cp.Expression, Array]:
        return self.u, 1.0 * (self.link.value(estimate.u) < SURE)

    def slopes(self, theta: Array, columns: Array) -> Array:
        """Those of eta, for every unit."""
        return self.parts.process.spread_mean(theta, columns) / self.parts.sds(theta)[:, None]

    def information(self, estimate: Estimate, columns: Array) -> Array:
        slopes = self.slopes(estimate.theta, columns)[self.parts.scored]
        return (slopes.T * self.link.curvature(estimate.u)) @ slopes / self.parts.n

    def deviance(self, loss: float, logdet: float, ratio: float) -> float:
        return 2 * loss

    def held_out(self, estimate: Estimate, rows: Array) -> tuple[float, float]:
        rows = self.parts.on_units(rows).scored
        return float(np.mean(self.link.value((2 * self.parts.y[rows] - 1) * self.eta(estimate.theta)[rows]))), 0.0

    def dependence(self, theta: Array) -> Latent:
        return Latent(self.parts.process.graph, float(theta.sum()), 0)

    def simulate(self, estimate: Estimate, df: float, generator: np.random.Generator) -> Array:
        z = self.dependence(estimate.theta).of(generator.normal(size=(len(self.parts.y), 1)))[:, 0]
        return 1.0 * (ndtr(z) < probability(self.link, self.eta(estimate.theta)))

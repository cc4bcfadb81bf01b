"""Expectation propagation (Rasmussen and Williams, 2006, section 3.6): the likelihood of a latent field.

z follows the process, with errors e = F z - b of variance sigma², where b is the filtered mean. Each y_i is seen
through p(y_i | z_i), for which a Gaussian *site* exp(-tau_i z_i² / 2 + nu_i z_i) stands in. Then z is normal, with
the precision P / sigma², P = F'F + sigma² diag(tau), and the mean mu. Without its own site z_i is N(m_i, v_i), its
*cavity*. The sites have settled when each gives z_i the mean and variance that p(y_i | z_i) gives its cavity. Then

    loglik = log|F| - log|P| / 2 - |e|² / (2 sigma²)
             + sum_i [log Z_i + log(1 + tau_i v_i) / 2 + (m_i - mu_i)² / (2 v_i)],

with e at mu, and Z_i the chance of y_i under its cavity. Its slope in any parameter is that with the sites held.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..arrays import Array, rms
from ..process.layout import Layout
from ..process.precision import Precision
from ..process.prediction import NewUnits
from ..process.predictors import Predictor
from ..process.process import SpatialProcess, filter_slopes
from ..solve.tolerances import ROUNDING
from ..terms.responses import Response, Tilted

MEAN_SWEEPS = 5
"""nu does not enter P, so it is updated up to this many times on one factorisation."""

MOST_SWEEPS = 25

SLOW = 0.7
"""If a sweep leaves more than this share of the misfit, the sites are swinging, and the next ones move half as far."""

LEAST_DAMPING = 0.25

SETTLED = 1e-8
"""The sites of a prediction settle to this."""


class State(NamedTuple):
    """The parameters, x and then log sigma², with the sites."""

    parameters: Array
    tau: Array
    nu: Array


@dataclass(frozen=True, eq=False)
class LatentField:
    """The response sees ``offset`` + ``spread`` * z, where y is not NaN. ``lag_offset`` is added to the lags of z.

    sigma² is at least ``least``.
    """

    response: Response
    precision: Precision
    design: Array
    y: Array
    offset: Array
    spread: float = 1.0
    lag_offset: Array | float = 0.0
    least: float = 1.0

    @property
    def process(self) -> SpatialProcess:
        return self.precision.process

    @cached_property
    def layout(self) -> Layout:
        return self.process.layout(self.design.shape[1])

    @cached_property
    def seen(self) -> Array:
        return np.flatnonzero(~np.isnan(self.y))

    @cached_property
    def rounding(self) -> float:
        """That of z, which is measured from the offset."""
        return ROUNDING * max(float(np.abs(self.offset).max()) / self.spread, 1.0)

    def errors(self, z: Array) -> Predictor:
        """e as a function of x."""
        return self.process.predictor(z, self.process.lags(z) + self.lag_offset, self.design)

    @cached_property
    def at_zero(self) -> Predictor:
        """That is -b."""
        return self.errors(np.zeros(len(self.y)))

    def prior_mean(self, x: Array) -> Array:
        """E[z], as the response sees it."""
        return self.offset - self.spread * self.process.spread_errors(self.layout.theta(x), self.at_zero.argument(x))

    def tilted(self, mean: Array, variance: Array) -> Tilted:
        """Each cavity times p(y | z). A missing y leaves it as it is."""
        seen, offset, spread = self.seen, self.offset[self.seen], self.spread
        found = self.response.of_units(seen).tilted(
            self.y[seen], offset + spread * mean[seen], spread**2 * variance[seen]
        )
        whole = np.array([np.zeros(len(mean)), mean, variance])
        whole[:, seen] = found.log_mass, (found.mean - offset) / spread, found.variance / spread**2
        return Tilted(*whole)


def matching_sites(mean: Array, variance: Array, tilted: Tilted) -> tuple[Array, Array]:
    """The tau and nu that take each cavity to its tilted moments."""
    tau = np.maximum(1 / tilted.variance - 1 / variance, 0)
    return tau, tau * tilted.mean + (tilted.mean - mean) / variance


class Posterior:
    """z given the sites, from one factorisation. ``misfit`` is how far the sites are from settled, in root mean
    square over the units, relative to the cavities."""

    def __init__(self, field: LatentField, state: State, tolerance: float) -> None:
        self.field = field
        self.x, self.sigma2 = state.parameters[:-1], math.exp(state.parameters[-1])
        self.theta, tau, nu = field.layout.theta(self.x), state.tau, state.nu
        self.filter = field.process.filter(self.theta) if self.theta.any() else sp.eye_array(len(tau), format="csr")
        self.factor = field.precision.at(self.theta, self.sigma2 * tau)
        self.cavity_variance = v = self.sigma2 * self.factor.cavity_variances()

        filtered_mean, last = -field.at_zero.argument(self.x), math.inf
        pull = self.filter.T @ filtered_mean
        for sweep in range(MEAN_SWEEPS):
            mean = self.factor.solve(pull + self.sigma2 * nu)
            errors = self.filter @ mean - filtered_mean
            slope = self.filter.T @ errors / self.sigma2  # of the log-likelihood in each unit's prior mean
            tilted = field.tilted(mean - v * slope, v)
            gap = rms((tilted.mean - mean) / np.sqrt(v))
            if sweep and not gap < last:  # tau is too far off for this to converge
                break
            self.mean, self.errors, self.slope, self.tilted, last = mean, errors, slope, tilted, gap
            self.state = state._replace(nu=nu)
            if gap <= tolerance / 10:
                break
            nu = nu + (tilted.mean - mean) * (1 / v + tau)
        self.cavity_mean = self.mean - v * self.slope
        self.misfit = math.hypot(last, rms(self.tilted.variance / v - 1 / (1 + tau * v)))

    def swept(self, damping: float) -> State:
        """All the sites at once, moved this share of the way to those that match."""
        tau, nu = matching_sites(self.cavity_mean, self.cavity_variance, self.tilted)
        old = self.state
        return old._replace(tau=old.tau + damping * (tau - old.tau), nu=old.nu + damping * (nu - old.nu))

    @cached_property
    def _logdet(self) -> tuple[float, Array]:
        """log|F| and its gradient."""
        if not self.theta.any():
            return 0.0, 0 * self.theta
        found, n = self.field.process.logdet(self.theta), len(self.mean)
        return n * found.value, n * found.gradient

    @property
    def loglik(self) -> float:
        v = self.cavity_variance
        by_unit = self.tilted.log_mass + (np.log1p(self.state.tau * v) + v * self.slope**2) / 2
        misfit = self.errors @ self.errors / self.sigma2
        return float(self._logdet[0] - (self.factor.logdet + misfit) / 2 + by_unit.sum())

    @cached_property
    def jacobian(self) -> Array:
        """The slope of e in x, with z held at mu."""
        return self.field.errors(self.mean).jacobian(self.x)

    @property
    def gradient(self) -> Array:
        """That of -loglik in x and log sigma²: the complete data's, in expectation over z."""
        in_x = self.errors @ self.jacobian / self.sigma2
        in_x[self.field.layout.theta_part] += self.factor.traces() - self._logdet[1]
        pressed = self.state.tau * self.cavity_variance
        return np.append(in_x, (np.sum(pressed / (1 + pressed)) - self.errors @ self.errors / self.sigma2) / 2)

    def gradient_by_row(self) -> Array:
        """The same for each row's equation. Each has the mean zero, but neighbours' are correlated."""
        process, spread = self.field.process, self.filter @ self.factor.inverse()
        in_x = self.jacobian * (self.errors / self.sigma2)[:, None]
        if self.theta.any():
            slopes = [spread.multiply(slope).sum(axis=1) for slope in filter_slopes(process, self.theta)]
            in_x[:, self.field.layout.theta_part] += np.transpose(slopes) + process.g_matrices(self.theta).diagonals()
        in_variance = (1 - spread.multiply(self.filter).sum(axis=1) - self.errors**2 / self.sigma2) / 2
        return np.column_stack([in_x, in_variance])

    def curvature(self) -> tuple[Array, Array]:
        """About the Hessian of -loglik, and the slope of mu, in x and log sigma², with the sites held.

        The sites make the data normal, with the precision K = (I - F inv(P) F') / sigma² on the scale of e. The
        Hessian is their average information (Gilmour, Thompson and Cullis, 1995): M'KM + S'KS / 2, where M has the
        slopes of the mean, and S those of the covariance, times the data. In the coefficients it is exact.
        """
        field, e = self.field, self.errors
        spatial = field.layout.theta_entries
        spilled, pushed = np.zeros((2, len(e), len(spatial)))
        if len(spatial):
            spilled = field.process.g_matrices(self.theta).apply(e)
            pushed = np.column_stack([slope.T @ e for slope in filter_slopes(field.process, self.theta)])
        columns = np.column_stack([self.jacobian, spilled, e])
        columns[:, spatial] += spilled  # the jacobian has -G e beside the slope of the mean
        solved = self.factor.solve(np.column_stack([self.filter.T @ columns, pushed]))
        solved, pushed = np.hsplit(solved, [columns.shape[1]])
        products = columns.T @ (columns - self.filter @ solved) / self.sigma2

        size, of_variance = len(self.x), np.append(spatial, len(self.x))
        hessian, factors = np.zeros((size + 1, size + 1)), np.append(np.full(len(spatial), 2.0), 1.0)
        hessian[:size, :size] = products[:size, :size]
        hessian[np.ix_(of_variance, of_variance)] += products[size:, size:] * np.outer(factors, factors) / 2
        shifts = np.column_stack([-solved[:, :size], solved[:, -1]])
        shifts[:, spatial] += solved[:, size:-1] - pushed
        return (hessian + hessian.T) / 2, shifts


def settle(field: LatentField, state: State, tolerance: float) -> Posterior:
    """Sweep until the sites' misfit is within the tolerance, or has stopped falling."""
    posterior, damping = Posterior(field, state, tolerance), 1.0
    for _ in range(MOST_SWEEPS):
        if not posterior.misfit > tolerance:
            break
        misfit, state = posterior.misfit, posterior.swept(damping)
        del posterior  # its factorisation may be large
        posterior = Posterior(field, state, tolerance)
        if posterior.misfit > misfit and damping <= LEAST_DAMPING:
            break
        if posterior.misfit > misfit * (1 - damping * (1 - SLOW)):
            damping = max(damping / 2, LEAST_DAMPING)
    return posterior


def first_state(field: LatentField, x: Array, sigma2: float) -> State:
    """Sites that would suit independent units."""
    mean, variance = (field.prior_mean(x) - field.offset) / field.spread, np.full(len(field.y), sigma2)
    return State(np.append(x, math.log(sigma2)), *matching_sites(mean, variance, field.tilted(mean, variance)))


def latent_moments(response: Response, sigma2: float, new: NewUnits, given: bool) -> tuple[Array, Array]:
    """The mean and the variance of z at the wanted units; if ``given``, those of their cavities."""
    mean, variance = new.process.spread_mean(new.theta, new.mean), np.full(len(new.mean), sigma2)
    if new.theta.any() and given and sigma2 > 0:
        # The errors' field, with the mean as an offset.
        sd, nothing = math.sqrt(sigma2), np.zeros((len(mean), 0))
        field = LatentField(response, Precision(new.process, len(mean)), nothing, new.y, mean + new.offset, sd)
        posterior = settle(field, first_state(field, new.theta, 1.0), SETTLED)
        mean, variance = mean + sd * posterior.cavity_mean, sigma2 * posterior.cavity_variance
    elif new.theta.any():
        variance *= new.process.variances(new.theta)
    return mean[new.wanted], variance[new.wanted]

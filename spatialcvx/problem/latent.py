"""A latent response in ``sx.Problem``: the step gains the variable z, and its sites as parameters.

The sites are settled between rounds, by ``objective/propagation.py``. While they are held the model is Gaussian, with

    loglik = log|F| - log|P| / 2 - |e|² / (2 sigma²) - sum(tau z² / 2 - nu z) + a constant,

at the best z. That has the true slope in every parameter, so the loop minimises it as it would any loss.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..arrays import TINY, Array
from ..conic.fallback import restore
from ..objective.expansion import LONGEST_IN_VARIANCE
from ..objective.propagation import LatentField, Posterior, State, matching_sites, settle
from ..operator.solve import factorize, logdet_of
from ..terms.responses import Response
from .data_terms import LEAST_CURVATURE, SURE, DataTerm, Estimate, with_variables
from .parts import Parts

HALVINGS = 10
"""How often the step in log sigma² is halved before it is given up."""


class Sites(NamedTuple):
    """Each is exp(slope d - tau d² / 2), for d = z - ``mean``. They were settled for this ``y``.

    z is measured from the response's guess, in its unit, and so is sigma².
    """

    sigma2: float
    tau: Array
    mean: Array
    slope: Array
    constant: float
    y: Array

    @property
    def nu(self) -> Array:
        return self.tau * self.mean + self.slope


class LatentTerm(DataTerm):
    """u has the errors of z. Where y is z itself, as for a value that is not censored, z is no variable."""

    def __init__(self, parts: Parts, response: Response) -> None:
        super().__init__(parts, parts.guess.spread)
        self.response, self.y = response, np.full(len(parts.y), np.nan)
        self.y[parts.scored] = parts.y[parts.scored]
        self.sides = np.where(np.isnan(self.y), 0, response.sides(parts.filled))
        self.unit = self.scale**2 if response.has_units else 1.0
        self.dispersion_df = int(response.has_scale)

        is_known = response.has_units & ~np.isnan(self.y) & (self.sides == 0)
        self.free = np.flatnonzero(~is_known)
        whole, self.z = with_variables(np.where(is_known, self.y, parts.guess.centre), self.free, self.scale)
        errors, self.model = self.errors(whole)
        self.u = cp.Variable(len(self.y), name="u")
        self.model.append(self.u == errors)
        self.precision = cp.Parameter(name="precision", nonneg=True, value=1.0)
        self.cost = self.precision * cp.sum_squares(self.u) / 2
        if self.z is not None:
            self.roots = cp.Parameter(self.z.size, name="root_tau", value=np.ones(self.z.size))
            self.nu = cp.Parameter(self.z.size, name="nu", value=np.zeros(self.z.size))
            self.cost += cp.sum_squares(cp.multiply(self.roots, self.z)) / 2 - self.nu @ self.z

    def touch(self, at: Estimate | None) -> None:
        if at is not None:
            self.set_sites(at.sites)

    def set_sites(self, sites: Sites) -> None:
        factor = sites.sigma2 if self.response.has_units else 1.0  # kappa, over the unit
        self.precision.value = factor / sites.sigma2
        if self.z is not None:
            self.roots.value, self.nu.value = np.sqrt(factor * sites.tau[self.free]), factor * sites.nu[self.free]

    def _field(self, mean: Array) -> LatentField:
        parts, centres = self.parts, np.full(len(self.y), self.parts.guess.centre)
        design, lags = (mean - centres)[:, None] / self.scale, parts.process.lags(centres) / self.scale
        return LatentField(self.response, parts.precision, design, self.y, centres, self.scale, lags)

    def posterior(self, theta: Array, sigma2: float, tau: Array, nu: Array, tol: float) -> Posterior:
        state = State(np.array([1.0, *theta, math.log(sigma2)]), tau, nu)
        return settle(self._field(np.asarray(self.parts.mean.value)), state, tol)

    def first_sites(self, start: Estimate | None, tol: float) -> Sites:
        """The start's, if they are for this y. Else they begin as if z's mean were the guess, for every unit."""
        if start is not None and np.array_equal(start.sites.y, self.y, equal_nan=True):
            return start.sites
        sigma2 = self.parts.guess.sigma2 if start is None else start.sites.sigma2
        mean, variance = np.zeros(len(self.y)), np.full(len(self.y), sigma2)
        if start is not None:
            mean = (self.parts.spread_mean(start.theta) - self.parts.guess.centre) / self.scale
        tau, nu = matching_sites(mean, variance, self._field(mean).tilted(mean, variance))
        if start is not None:
            return self._sites(self.posterior(start.theta, sigma2, tau, nu, tol))
        centres = nu / (tau + 1 / sigma2)
        return Sites(sigma2, tau, centres, centres / sigma2, 0.0, self.y)

    def _sites(self, posterior: Posterior) -> Sites:
        """Those of a posterior, with the constant that gives its log-likelihood."""
        tau = np.maximum(posterior.state.tau, LEAST_CURVATURE * ~np.isnan(self.y))
        sites = Sites(posterior.sigma2, tau, posterior.mean, posterior.slope, 0.0, self.y)
        return sites._replace(constant=posterior.loglik - self._gaussian(posterior.theta, sites)[2])

    def renewed(self, estimate: Estimate, tol: float) -> tuple[Sites, float]:
        """The settled sites, and then a step of Fisher's scoring in log sigma²."""
        old, theta = estimate.sites, estimate.theta
        posterior = self.posterior(theta, old.sigma2, old.tau, old.nu, tol)
        sites, kappa = self._sites(posterior), self.kappa(estimate)
        if self.response.has_scale:
            errors = posterior.errors[:, None]
            step = -2 * posterior.gradient[-1] / max(_weighted_products(posterior, errors).item(), TINY)
            step = np.clip(step, -LONGEST_IN_VARIANCE, LONGEST_IN_VARIANCE)
            for share in 0.5 ** np.arange(HALVINGS):
                moved = sites._replace(sigma2=max(sites.sigma2 * math.exp(share * step), self.parts.guess.least))
                if (gain := self._gaussian(theta, moved)[2] - posterior.loglik) >= 0:
                    return moved, kappa * (gain / self.parts.n + posterior.misfit**2)
        return sites, kappa * posterior.misfit**2

    def _gaussian(self, theta: Array, sites: Sites) -> tuple[Array, Array, float]:
        """The best z with the sites held, its errors, and the log-likelihood."""
        parts, n = self.parts, len(self.y)
        system = parts.process.filter(theta) if len(theta) else sp.eye_array(n, format="csr")
        errors = parts.errors_of(theta, parts.guess.centre + self.scale * sites.mean) / self.scale
        factor = factorize(sp.csc_array(system.T @ system + sp.diags_array(sites.sigma2 * sites.tau)))
        move = factor.solve(sites.sigma2 * sites.slope - system.T @ errors)
        errors = errors + system @ move
        logdets = n * parts.process.logdet(theta).value - logdet_of(factor) / 2
        misfit = errors @ errors / sites.sigma2 + move @ (sites.tau * move - 2 * sites.slope)
        return sites.mean + move, errors, float(logdets - misfit / 2 + sites.constant)

    def evaluate(self, theta: Array, sites: Sites) -> tuple[Array, float, float]:
        z, errors, loglik = self._gaussian(theta, sites)
        restore({self.u: errors} if self.z is None else {self.u: errors, self.z: z[self.free]})
        return errors, 0.0, loglik / self.parts.n

    def kappa(self, estimate: Estimate) -> float:
        """sigma² if z has the units of y, and else 1."""
        return self.unit * estimate.sites.sigma2 if self.response.has_units else 1.0

    size = kappa

    def sigma2(self, estimate: Estimate) -> float:
        is_zero = self.response.has_scale and estimate.sites.sigma2 <= self.parts.guess.least
        return 0.0 if is_zero else self.scale**2 * estimate.sites.sigma2

    def pushed(self, estimate: Estimate) -> tuple[cp.Expression, Array] | None:
        return None if self.z is None else (self.z, (self.sides * (estimate.sites.tau < SURE))[self.free])

    def _settled(self, estimate: Estimate) -> Posterior:
        return self.posterior(estimate.theta, estimate.sites.sigma2, estimate.sites.tau, estimate.sites.nu, SURE)

    def information(self, estimate: Estimate, columns: Array) -> Array:
        slopes = self.parts.filtered_errors(estimate.theta, columns) / self.scale
        return self.kappa(estimate) * _weighted_products(self._settled(estimate), slopes) / self.parts.n

    def deviance(self, loss: float, logdet: float, ratio: float) -> float:
        return -2 * logdet

    def held_out(self, estimate: Estimate, rows: Array) -> tuple[float, float]:
        """Each y is predicted from those that this term has."""
        posterior = self._settled(estimate)
        tilted = replace(posterior.field, y=self.parts.y).tilted(posterior.cavity_mean, posterior.cavity_variance)
        return 0.0, float(tilted.log_mass[self.parts.on_units(rows).scored].mean())

    def simulate(self, estimate: Estimate, df: float, generator: np.random.Generator) -> Array:
        errors = math.sqrt(self.sigma2(estimate)) * generator.normal(size=len(self.y))
        z = self.parts.spread_mean(estimate.theta) + self.parts.process.spread_errors(estimate.theta, errors)
        return self.response.draw(z, generator)


def _weighted_products(posterior: Posterior, columns: Array) -> Array:
    """C'KC, for the precision K = (I - F inv(P) F') / sigma² that the sites give the errors."""
    explained = posterior.filter @ posterior.factor.solve(posterior.filter.T @ columns)
    return columns.T @ (columns - explained) / posterior.sigma2

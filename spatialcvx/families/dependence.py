"""The latent normals behind dependent responses, and the covariance of the binary ones that they give.

With y_i = 1 where z_i < t_i, and c_ij the correlation of z_i and z_j, the tetrachoric series (Pearson, 1900) is

    Cov(y_i, y_j) = sum_k h_k(t_i) h_k(t_j) c_ij^k / k,

where h_k is the normal density times the normalised Hermite polynomial of degree k - 1.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy.special import ndtr

from ..arrays import Array
from ..operator.operator import Operator

EXACT_UP_TO = 2000
"""Up to this many rows the dense correlation matrix of the latent variables is affordable."""

DRAWS = 400
DRAWS_AT_ONCE = 8

MOST_TERMS, SERIES_TOL = 200, 1e-6
SUBNORMAL = 1e-30
"""Powers of a correlation below this are set to zero before they underflow, which is slow."""

BISECTIONS = 20


@dataclass(frozen=True)
class Latent:
    """z = diag(s)⁻¹ inv(A) K e, (n,), for independent standard normal e. Each z_i has the variance 1.

    If the rows go through the units T times, ``repeats``, (T, T), is a root of the correlation between a unit's
    errors, and K = repeats ⊗ I. Else K = I. Without a graph, A = I.
    """

    graph: Operator | None
    rho: float
    seed: int
    repeats: Array | None = None

    @cached_property
    def sd(self) -> Array:
        variances = np.ones(1) if self.graph is None else self.graph.variances(self.graph.inverse(self.rho))
        return np.sqrt(variances)[:, None]

    def _spread(self, values: Array, transpose: bool = False) -> Array:
        """inv(A) K @ values, or its transpose's. The two factors commute."""
        if self.repeats is not None:
            root = self.repeats.T if transpose else self.repeats
            values = (root @ values.reshape(len(root), -1)).reshape(values.shape)
        return values if self.graph is None else self.graph.inverse(self.rho).solve(values, transpose)

    def of(self, errors: Array) -> Array:
        """z for each column of errors e."""
        return self._spread(errors) / self.sd

    def simulated(self, function: Callable[[Array], Array], loadings: Array, rough: bool) -> Array:
        """The covariance of loadings.T @ function(z), which has mean 0. A ``rough`` one takes fewer draws."""
        generator, draws = np.random.default_rng(self.seed), DRAWS // 5 if rough else DRAWS
        total = np.zeros((loadings.shape[1],) * 2)
        for _ in range(draws // DRAWS_AT_ONCE):
            sums = loadings.T @ function(self.of(generator.normal(size=(len(loadings), DRAWS_AT_ONCE))))
            total += sums @ sums.T / draws
        return total

    def binary_covariance(self, thresholds: Array, loadings: Array, rough: bool) -> Array:
        """The covariance of loadings.T @ y. The series is summed if the dense correlation matrix is small.

        Otherwise its first term takes one solve, and the rest, which is uncorrelated with that, is simulated.
        """
        if len(thresholds) <= (EXACT_UP_TO // 4 if rough else EXACT_UP_TO):
            return _summed(self._spread(np.eye(len(thresholds))), thresholds, loadings)
        t, height = thresholds[:, None], next(_hermite(thresholds))[:, None]
        first, chance = self._spread(loadings * height / self.sd, transpose=True), ndtr(t)
        return first.T @ first + self.simulated(lambda z: (z < t) - chance + height * z, loadings, rough)


def _hermite(t: Array) -> Iterator[Array]:
    """h_1(t), h_2(t), ..., by their recurrence."""
    previous, current = np.zeros(t.shape), np.exp(-(t**2) / 2) / np.sqrt(2 * np.pi)
    for k in range(1, MOST_TERMS):
        yield current
        previous, current = current, (t * current - np.sqrt(k - 1) * previous) / np.sqrt(k)


def _summed(inverse: Array, thresholds: Array, loadings: Array) -> Array:
    factor = inverse / np.linalg.norm(inverse, axis=1)[:, None]
    correlation = factor @ factor.T
    np.fill_diagonal(correlation, 0)
    largest = np.abs(correlation).max()
    total = (loadings.T * (ndtr(thresholds) * ndtr(-thresholds))) @ loadings  # each unit's own variance
    power = correlation.copy()
    for k, heights in enumerate(_hermite(thresholds), 1):
        term = loadings * heights[:, None]
        total += term.T @ power @ term / k
        if largest**k / k < SERIES_TOL:
            break
        power *= correlation
        power[np.abs(power) < SUBNORMAL] = 0
    return total


def tetrachoric_root(residuals: Array, thresholds: Array) -> Array:
    """A root of the latent correlation, (T, T), under which the series gives the observed products of the residuals.

    Both arguments are (T, units), and NaN where y is missing. The sums run over the units.
    """
    known, residuals = ~np.isnan(residuals), np.nan_to_num(residuals)
    series = [(known * h) @ (known * h).T / k for k, h in enumerate(_hermite(np.nan_to_num(thresholds)), 1)]
    coefficients, observed = np.array([0 * series[0], *series]), residuals @ residuals.T
    correlation = np.zeros(observed.shape)
    for step in 0.5 ** np.arange(1, BISECTIONS):
        correlation += step * np.sign(observed - polyval(correlation, coefficients, tensor=False))
    np.fill_diagonal(correlation, 1)
    values, vectors = np.linalg.eigh(correlation)  # estimated pair by pair, it need not be positive definite
    root = vectors * np.sqrt(np.maximum(values, 0))
    return root / np.linalg.norm(root, axis=1)[:, None]

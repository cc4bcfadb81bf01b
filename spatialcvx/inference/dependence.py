"""Dependence between binary responses: y_i is 1 where a latent normal, inv(A) e scaled, is below a threshold."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from ..arrays import Array
from ..spatial.operator import Operator

EXACT_UP_TO = 2000
DRAWS = 400


def score_covariance(space: Operator, rho: float, thresholds: Array, loadings: Array, seed: int) -> Array:
    """The covariance of ``loadings.T @ y``.

    Cov(y_i, y_j) is a power series in the latent correlation, with Hermite polynomials of the thresholds for
    coefficients. It is summed if the dense correlation matrix is small. Otherwise the first term takes one
    solve, and the rest, which is uncorrelated with it, is simulated.
    """
    inverse, n = space.inverse(rho), space.n
    chance, height = ndtr(thresholds), np.exp(-(thresholds**2) / 2) / np.sqrt(2 * np.pi)
    if n <= EXACT_UP_TO:
        factor = inverse.solve(np.eye(n))
        factor /= np.linalg.norm(factor, axis=1)[:, None]
        correlation = factor @ factor.T
        np.fill_diagonal(correlation, 0)
        total = (loadings.T * (chance * ndtr(-thresholds))) @ loadings
        power, previous, current = correlation.copy(), np.zeros(n), height
        largest = np.abs(correlation).max()
        for k in range(1, 200):
            term = loadings * current[:, None]
            total += term.T @ power @ term / k
            if largest**k / k < 1e-6:
                break
            power *= correlation
            power[np.abs(power) < 1e-30] = 0  # subnormal numbers are slow
            previous, current = current, (thresholds * current - np.sqrt(k - 1) * previous) / np.sqrt(k)
        return total
    sd = np.sqrt(space.variances(inverse))[:, None]
    first = inverse.solve(loadings * height[:, None] / sd, transpose=True)
    total, generator = first.T @ first, np.random.default_rng(seed)
    for _ in range(DRAWS // 8):
        latent = inverse.solve(generator.normal(size=(n, 8))) / sd
        rest = loadings.T @ ((latent < thresholds[:, None]) - chance[:, None] + height[:, None] * latent)
        total += rest @ rest.T / DRAWS
    return total

"""Dependence between binary responses: y_i is 1 where a latent normal, inv(A) e scaled, is below a threshold."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from ..arrays import Array
from ..objective.objective import Objective
from ..spatial.operator import Operator
from ..terms.links import density, probability

EXACT_UP_TO = 2000
DRAWS = 400
_MOST_COLUMNS = 30


@dataclass(frozen=True)
class Dependence:
    """The latent model behind the responses ``y``."""

    space: Operator
    y: Array
    seed: int

    def moments(self, objective: Objective, x: Array, design: Array, rough: bool = False) -> tuple[Array, Array]:
        """The marginal likelihood's information along the columns of ``design``, and its score's variance."""
        margins, link, sign = objective.surface.argument(x), objective.loss, 2 * self.y - 1
        gain = -link.derivative(margins) - link.derivative(-margins)  # density / (p (1 - p))
        tail = np.clip(probability(link, -np.abs(margins)), 1e-300, 0.5)
        thresholds = -ndtri(tail) * np.copysign(1, sign * margins)
        loadings = design * (sign * gain)[:, None]
        variance = score_covariance(self.space, x[-1], thresholds, loadings, self.seed, rough)
        return (design.T * (gain * density(link, margins))) @ design, variance

    def design_effect(self, objective: Objective, x: Array) -> float:
        """How many times larger dependence makes the likelihood ratio of a useless column, on average.

        It is the ratio of the score's variance to the information, for each column given the selected ones.
        """
        zero = np.flatnonzero(x[:-1] == 0)[:_MOST_COLUMNS]
        columns = np.append(np.flatnonzero(x[:-1]), zero)
        if x[-1] == 0 or len(columns) == len(zero):
            return 1.0
        information, variance = self.moments(objective, x, objective.surface.jacobian(x)[:, columns], True)
        inside = len(columns) - len(zero)
        values, vectors = np.linalg.eigh(information[:inside, :inside])
        basis = np.zeros((len(columns), np.sum(values > 1e-9 * values[-1])))
        basis[:inside] = (vectors / np.sqrt(np.maximum(values, 1e-300)))[:, inside - basis.shape[1] :]
        moves = np.hstack([basis, (np.eye(len(columns)) - basis @ basis.T @ information)[:, inside:]])
        expected, actual = (np.einsum("ij,ij->j", moves, each @ moves) for each in (information, variance))
        seen = expected > 1e-9 * values[-1] * (np.arange(len(expected)) >= basis.shape[1])
        return max(float(np.mean(actual[seen] / expected[seen])), 1.0) if seen.any() else 1.0


def score_covariance(
    space: Operator, rho: float, thresholds: Array, loadings: Array, seed: int, rough: bool = False
) -> Array:
    """The covariance of ``loadings.T @ y``.

    Cov(y_i, y_j) is a power series in the latent correlation, with Hermite polynomials of the thresholds for
    coefficients. It is summed if the dense correlation matrix is small. Otherwise the first term takes one
    solve, and the rest, which is uncorrelated with it, is simulated. ``rough`` is for a mean over columns.
    """
    inverse, n = space.inverse(rho), space.n
    chance, height = ndtr(thresholds), np.exp(-(thresholds**2) / 2) / np.sqrt(2 * np.pi)
    if n <= (EXACT_UP_TO // 4 if rough else EXACT_UP_TO):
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
    draws = DRAWS // 5 if rough else DRAWS
    for _ in range(draws // 8):
        latent = inverse.solve(generator.normal(size=(n, 8))) / sd
        rest = loadings.T @ ((latent < thresholds[:, None]) - chance[:, None] + height[:, None] * latent)
        total += rest @ rest.T / draws
    return total

"""Dependence between binary responses: y_i is 1 where a latent normal, inv(A) e scaled, is below a threshold."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from ..arrays import TINY, Array
from ..objective.objective import Objective
from ..operator.operator import Operator
from ..terms.links import density, probability

EXACT_UP_TO = 2000
"""Up to this many units the dense correlation matrix of the latent variables is affordable."""

DRAWS = 400
DRAWS_AT_ONCE = 8

MOST_COLUMNS = 30
"""The design effect is a mean over the selected columns and at most this many others."""

RANK_CUTOFF = 1e-9
"""A direction with less than this share of the largest information is collinear with the others."""

MOST_TERMS, SERIES_TOL = 200, 1e-6
SUBNORMAL = 1e-30
"""Powers of a correlation below this are set to zero before they underflow, which is slow."""


@dataclass(frozen=True)
class Dependence:
    """The latent model behind the responses ``y``."""

    graph: Operator
    y: Array
    seed: int

    def moments(self, objective: Objective, x: Array, design: Array, rough: bool = False) -> tuple[Array, Array]:
        """The marginal likelihood's information along the columns of ``design``, and its score's variance."""
        margins = objective.predictor.argument(x)
        link = objective.family.loss
        sign = 2 * self.y - 1
        gain = -link.derivative(margins) - link.derivative(-margins)  # density / (p (1 - p))
        # The normal quantile of each probability, taken from the nearer tail to keep its digits.
        tail = np.clip(probability(link, -np.abs(margins)), TINY, 0.5)
        thresholds = -ndtri(tail) * np.copysign(1, sign * margins)
        loadings = design * (sign * gain)[:, None]
        rho = objective.layout.theta(x).item()
        variance = score_covariance(self.graph, rho, thresholds, loadings, self.seed, rough)
        return (design.T * (gain * density(link, margins))) @ design, variance

    def design_effect(self, objective: Objective, x: Array) -> float:
        """How many times larger dependence makes the likelihood ratio of a useless column, on average.

        It is the ratio of the score's variance to the information, for each column given the selected ones.
        """
        coefficients = x[objective.layout.coefficients]
        selected = np.flatnonzero(coefficients)
        if not objective.layout.theta(x).any() or not len(selected):
            return 1.0
        columns = np.append(selected, np.flatnonzero(coefficients == 0)[:MOST_COLUMNS])
        information, variance = self.moments(objective, x, objective.predictor.jacobian(x)[:, columns], True)

        # Directions of unit information among the selected columns, then the part of each other that is new.
        inside = len(selected)
        values, vectors = np.linalg.eigh(information[:inside, :inside])
        least = RANK_CUTOFF * values.max()
        basis = np.zeros((len(columns), np.sum(values > least)))
        basis[:inside] = vectors[:, values > least] / np.sqrt(values[values > least])
        new = (np.eye(len(columns)) - basis @ basis.T @ information)[:, inside:]
        new = new[:, _squares(new, information) > least]
        moves = np.hstack([basis, new])
        if not moves.size:
            return 1.0
        return max(float(np.mean(_squares(moves, variance) / _squares(moves, information))), 1.0)


def _squares(columns: Array, matrix: Array) -> Array:
    """c' matrix c for each column c."""
    return np.einsum("ij,ij->j", columns, matrix @ columns)


def score_covariance(
    graph: Operator, rho: float, thresholds: Array, loadings: Array, seed: int, rough: bool = False
) -> Array:
    """The covariance of ``loadings.T @ y``. ``rough`` is for a mean over columns, which needs less precision.

    Cov(y_i, y_j) is a power series in the latent correlation, with Hermite polynomials of the thresholds for
    coefficients. It is summed if the dense correlation matrix is small. Otherwise the first term takes one
    solve, and the rest, which is uncorrelated with it, is simulated.
    """
    inverse = graph.inverse(rho)
    if graph.n <= (EXACT_UP_TO // 4 if rough else EXACT_UP_TO):
        return _summed(inverse.solve(np.eye(graph.n)), thresholds, loadings)
    sd = np.sqrt(graph.variances(inverse))[:, None]
    chance, height = ndtr(thresholds)[:, None], _normal_density(thresholds)[:, None]
    first = inverse.solve(loadings * height / sd, transpose=True)
    total = first.T @ first
    generator = np.random.default_rng(seed)
    draws = DRAWS // 5 if rough else DRAWS
    for _ in range(draws // DRAWS_AT_ONCE):
        latent = inverse.solve(generator.normal(size=(graph.n, DRAWS_AT_ONCE))) / sd
        rest = loadings.T @ ((latent < thresholds[:, None]) - chance + height * latent)
        total += rest @ rest.T / draws
    return total


def _normal_density(t: Array) -> Array:
    return np.exp(-(t**2) / 2) / np.sqrt(2 * np.pi)


def _summed(inverse: Array, thresholds: Array, loadings: Array) -> Array:
    factor = inverse / np.linalg.norm(inverse, axis=1)[:, None]
    correlation = factor @ factor.T
    np.fill_diagonal(correlation, 0)
    largest = np.abs(correlation).max()
    total = (loadings.T * (ndtr(thresholds) * ndtr(-thresholds))) @ loadings  # each unit's own variance
    power = correlation.copy()
    previous, current = np.zeros(len(thresholds)), _normal_density(thresholds)
    for k in range(1, MOST_TERMS):
        term = loadings * current[:, None]
        total += term.T @ power @ term / k
        if largest**k / k < SERIES_TOL:
            break
        power *= correlation
        power[np.abs(power) < SUBNORMAL] = 0
        # The recurrence of the normalised Hermite polynomials.
        previous, current = current, (thresholds * current - np.sqrt(k - 1) * previous) / np.sqrt(k)
    return total

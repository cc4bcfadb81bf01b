"""The covariance of x, on the face where the fit lies."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from ..arrays import Array, mad, row_space
from ..fitting.criteria import restrictions
from ..objective.objective import Objective
from .dependence import Dependence
from .result import Result


def covariance_root(result: Result, robust: bool = False) -> Array:
    """L with L @ L.T the covariance of x; zeros and binding rules stay as they are. NaN if there is none."""
    if ("root", robust) not in result.cache:
        result.cache["root", robust] = root_at(result, result.objective, result.x, free_directions(result), robust)
    return result.cache["root", robust]


def free_directions(result: Result) -> Array:
    """An orthonormal basis, as columns, of the moves that keep the zeros and the binding rules."""
    objective = result.objective
    free, rows = restrictions(objective, result.fit.shrinkage.targets, result.x, result.fit.held)
    if not objective.surface.identifies_rho(result.x):
        rows = np.vstack([rows, np.eye(1, len(free), len(free) - 1)[:, free]])
    return directions_within(free, rows)


def directions_within(free: Array, rows: Array) -> Array:
    """The moves of the ``free`` entries that are orthogonal to ``rows``, which are over those entries."""
    inner = row_space(rows)[1]
    directions = np.zeros((len(free), inner.shape[1]))
    directions[free] = inner
    return directions


def root_at(result: Result, objective: Objective, x: Array, directions: Array, robust: bool) -> Array:
    """A root of the covariance of a minimum ``x`` of ``objective``, over the given directions."""
    if directions.shape[1] == 0:
        return directions
    if objective.surface.binary:
        bread, meat = _binary(result, objective, x, directions)
    elif objective.gaussian and not robust:
        bread = meat = _information(objective, x, directions)
    else:
        bread, meat = _sandwich(result, objective, x, directions, robust)
    scale = np.sqrt(np.abs(bread.diagonal())) + 1e-300
    bread, meat = bread / np.outer(scale, scale), meat / np.outer(scale, scale)
    if not np.isfinite(bread + meat).all() or np.linalg.cond(bread) > 1e14:
        return np.full(directions.shape, np.nan)
    values, vectors = np.linalg.eigh((meat + meat.T) / 2)
    return directions / scale @ np.linalg.solve(bread, vectors * np.sqrt(np.maximum(values, 0)))


def _information(objective: Objective, x: Array, directions: Array) -> Array:
    """The expected information of Gaussian maximum likelihood, with sigma² concentrated out."""
    residuals, space = objective.surface.argument(x), objective.space
    design, of_rho, traces = objective.surface.jacobian(x) @ directions, directions[-1], 0.0
    if space is not None and of_rho.any():
        inverse = space.inverse(x[-1])
        design += np.outer(space.W @ inverse.solve(residuals), of_rho)  # Wy gives way to its expectation
        _, trace, square = -space.logdet(x[-1], 2)
        traces = square + space.frobenius(x[-1], inverse) - 2 * trace**2 / space.n
    return design.T @ design / max(np.mean(residuals**2), 1e-300) + traces * np.outer(of_rho, of_rho)


def _sandwich(result: Result, objective: Objective, x: Array, directions: Array, unequal: bool) -> tuple[Array, Array]:
    """The slope and the variance of the estimating equations of any loss.

    Unit i's score for rho holds its neighbours' errors, through Wy, and theirs hold its own. With
    G = W inv(A) and k = r psi(r), that adds the sum over i != j of G_ij G_ji k_i k_j to the variance.
    """
    residuals, scale, n = objective.surface.argument(x), objective.scale, objective.n
    u, design, of_rho = residuals / scale, objective.surface.jacobian(x) @ directions, directions[-1]
    psi, curvature = scale * objective.loss.derivative(u), _curvature(objective, u, directions.shape[1])
    size = psi.copy()
    if objective.kink is not None:  # at the kink the sign of a residual is rounding: use the slope's moments
        exact = np.abs(u) <= 1e-7
        psi[exact], size[exact] = 0, scale * np.sqrt(abs(objective.kink[0] * objective.kink[1]))
    bread, scores, cross = (design.T * curvature) @ design, design * size[:, None], 0.0
    if result.space is not None and of_rho.any():
        space, k = result.space, residuals * psi
        inverse = space.inverse(x[-1])
        own, (_, trace, square) = space.feedback(inverse), -space.logdet(x[-1], 2)
        if objective.space is not None:
            scores += np.outer(k * trace / n, of_rho)
            bread += np.outer(of_rho, k.mean() * square * of_rho + trace / n * (psi + residuals * curvature) @ design)
        if unequal:
            cross = space.weighted_trace(inverse, k) - np.sum((k * own) ** 2)
        else:
            cross = k.mean() ** 2 * (square - own @ own)
        cross -= k.mean() ** 2 * np.sum((own - trace / n) ** 2)  # the scores' means differ, but do not vary
    meat = scores.T @ scores + cross * np.outer(of_rho, of_rho)
    return bread, meat if objective.squared else meat * n / max(n - directions.shape[1], 1)


def _curvature(objective: Objective, u: Array, fitted: int) -> Array:
    """The loss's second derivative; a kink is spread over a window that shrinks with n (Powell, 1991)."""
    if objective.loss.smooth and objective.kink is None:
        return objective.loss.curvature(u)
    away = u[np.abs(u) > 1e-7]  # over half of the residuals may be exactly zero
    width = 1.5 * (max(mad(away), 0.1 * np.median(np.abs(away))) if away.size else 1.0) * len(u) ** -0.2
    spread = (objective.loss.derivative(u + width) - objective.loss.derivative(u - width)) / (2 * width)
    # The fit itself puts one residual at the kink for each coefficient: they overstate the density there.
    return spread * max(1 - fitted / max(int(np.count_nonzero(spread)), 1), 0.5)


def _binary(result: Result, objective: Objective, x: Array, directions: Array) -> tuple[Array, Array]:
    """The information in the marginal likelihood, and the variance of its score under the latent model."""
    margins, link = objective.surface.argument(x), objective.loss
    design = objective.surface.jacobian(x) @ directions
    prior = objective.n * (directions.T * objective.ridge) @ directions
    if result.space is None or objective.rho == 0:
        information = (design.T * link.curvature(margins)) @ design
        return information + prior, information
    information, variance = Dependence(result.space, result.y, result.seed).moments(objective, x, design)
    return information + prior, variance


def critical_value(level: float) -> float:
    """The normal quantile for a two-sided interval."""
    if not isinstance(level, float) or not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
    return float(ndtri((1 + level) / 2))

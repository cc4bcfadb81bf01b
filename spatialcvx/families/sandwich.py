"""The slope and the variance of the estimating equations of any loss for a continuous response."""

from __future__ import annotations

import numpy as np

from ..arrays import TINY, Array
from ..objective.family import AT_KINK, Family
from ..objective.objective import Objective
from ..sampling.g_matrices import ProjectedFeedback

LEAST_DENSITY = 0.5
"""The correction for the residuals that the fit puts at the kink takes at most half of the density."""


THETA_STEP = 1e-4
"""Of the central differences in theta, as a share of its distance from the end of its range."""


def sandwich(objective: Objective, x: Array, directions: Array, unequal: bool) -> tuple[Array, Array]:
    """Bread and meat along ``directions``; with ``unequal``, for errors that differ in variance.

    Unit i's score for rho holds its neighbours' errors, through Wy, and theirs hold its own. With
    G = W inv(A) and k = r psi(r), that adds the sum over i != j of G_ij G_ji k_i k_j to the variance.
    """
    family, n = objective.family, objective.n
    clustered = unequal and objective.process.panel is not None
    residuals = objective.predictor.argument(x)
    u = residuals / family.scale
    design = objective.predictor.jacobian(x) @ directions
    fitted = min(directions.shape[1], int(np.count_nonzero(x)))  # directions off a zero were not fitted
    curvature = curvatures(family, u, fitted)
    psi, size = influence(family, u)
    bread = (design.T * curvature) @ design
    scores = design * size[:, None]
    between: Array | float = 0.0

    of_theta = directions[objective.layout.spatial]
    if of_theta.any():
        feedback = objective.feedback(objective.layout.theta(x))
        k = residuals * psi
        own, mean_own, products = feedback.diagonals(), feedback.traces() / n, feedback.products()
        if objective.jacobian is not None:
            # The Jacobian term adds k_i tr(G) / n to each score. It moves with theta, and with k through x.
            along = mean_own @ of_theta
            scores += np.outer(k, along)
            bread += k.mean() * of_theta.T @ products @ of_theta
            bread += np.outer(along, (psi + residuals * curvature) @ design)
        pairs = k.mean() ** 2 * (products - own.T @ own)
        if unequal and not clustered:  # each pair then has its own k_i k_j
            pairs = feedback.products(k) - (own.T * k**2) @ own
        # The scores' means differ between units, but that is no variance.
        pairs = pairs - k.mean() ** 2 * (own - mean_own).T @ (own - mean_own)
        between = of_theta.T @ pairs @ of_theta

    meat = _clustered(objective, x, directions, psi) if clustered else scores.T @ scores + between
    if not family.least_squares:  # least squares keeps White's own form, HC0
        meat *= n / max(n - fitted, 1)
    return bread, meat


def _clustered(objective: Objective, x: Array, directions: Array, psi: Array) -> Array:
    """A panel's meat, from each unit's score summed over its periods (Arellano, 1987).

    The scores of units i and j covary by G_ij G_ji tr(C_i C_j), where C_i is the matrix of psi(r) r' over the
    periods. For that term alone, the C_i are taken to differ only in size.
    """
    process, panel = objective.process, objective.process.panel
    assert panel is not None
    slopes = panel.by_unit(psi)
    scores = np.einsum("ti,tij->ij", slopes, panel.by_unit(objective.predictor.jacobian(x) @ directions))
    of_theta = directions[objective.layout.spatial]
    if not of_theta.any():
        return scores.T @ scores

    theta = objective.layout.theta(x)
    residuals = panel.by_unit(objective.predictor.argument(x))
    k = np.sum(slopes * residuals, axis=0)
    if objective.jacobian is not None:
        scores -= np.outer(k, process.logdet(theta).gradient @ of_theta)
    summed = slopes @ residuals.T
    overlap = (np.sum(summed * summed.T) - k @ k) / max(k.sum() ** 2 - k @ k, TINY)

    feedback = process.cross_section.feedback(theta)
    own = feedback.diagonals()
    centred = own - own.mean(axis=0)
    pairs = overlap * (feedback.products(k) - (own.T * k**2) @ own) - k.mean() ** 2 * centred.T @ centred
    return scores.T @ scores + of_theta.T @ pairs @ of_theta


def influence(family: Family, u: Array) -> tuple[Array, Array]:
    """The loss's slope at each residual, and the size to count for it in the scores' variance."""
    psi = family.scale * family.loss.derivative(u)
    if family.kink is None:
        return psi, psi
    # At the kink the sign of a residual is rounding, so use the slope's mean and its standard deviation.
    left, right = family.kink
    at_kink = np.abs(u) <= AT_KINK
    return np.where(at_kink, 0.0, psi), np.where(at_kink, family.scale * np.sqrt(abs(left * right)), psi)


def curvatures(family: Family, u: Array, fitted: int) -> Array:
    """The loss's second derivative; a kink is spread over a window that shrinks with n (Powell, 1991)."""
    loss = family.loss
    if loss.smooth and family.kink is None:
        return loss.curvature(u)
    width = family.kink_window(u)
    spread = (loss.derivative(u + width) - loss.derivative(u - width)) / (2 * width)
    # The fit itself puts one residual at the kink for each coefficient: they overstate the density there.
    inside = max(int(np.count_nonzero(spread)), 1)
    return spread * max(1 - fitted / inside, LEAST_DENSITY)


def unitwise_sandwich(objective: Objective, x: Array, directions: Array) -> tuple[Array, Array]:
    """Bread and meat along ``directions``. They allow for errors that differ in variance.

    With J the slope of the residuals, unit i's score is psi_i (J_i + r_i G_ii). The bracket is free of the
    unit's own error, so every score has mean zero. But it holds the neighbours' errors, and theirs hold the
    unit's: with k = r psi(r), that adds the sum over i != j of G_ij G_ji k_i k_j to the variance.
    """
    family, predictor, layout = objective.family, objective.predictor, objective.layout
    residuals = predictor.argument(x)
    u = residuals / family.scale
    design = predictor.jacobian(x) @ directions
    fitted = min(directions.shape[1], int(np.count_nonzero(x)))  # directions off a zero were not fitted
    curvature = curvatures(family, u, fitted)
    psi, size = influence(family, u)
    k = residuals * psi
    bread = (design.T * curvature) @ design
    loadings = design

    of_theta = directions[layout.spatial]
    feedback = objective.feedback(layout.theta(x))
    if of_theta.any():
        along = feedback.diagonals() @ of_theta
        loadings = design + residuals[:, None] * along
        bread += (along.T * (psi + residuals * curvature)) @ design
        bread += directions.T @ _slope_in_theta(objective, x, psi, k, np.flatnonzero(of_theta.any(axis=1))) @ directions

    meat = (loadings.T * size**2) @ loadings
    if isinstance(feedback, ProjectedFeedback):
        # Residuals that share a hole are correlated. The terms between units are then those of equal variances.
        variances, spread = feedback.variances, feedback.back(loadings)
        meat += (spread.T @ spread - (loadings.T * variances) @ loadings) * np.sum(size**2) / variances.sum()
        if of_theta.any():
            meat += of_theta.T @ feedback.pairs() @ of_theta * (k.sum() / variances.sum()) ** 2
    elif of_theta.any():
        own = feedback.diagonals()
        meat += of_theta.T @ (feedback.products(k) - (own.T * k**2) @ own) @ of_theta
    if not family.least_squares:  # least squares keeps White's own form, HC0
        meat *= objective.n / max(objective.n - fitted, 1)
    return bread, meat


def _slope_in_theta(objective: Objective, x: Array, psi: Array, k: Array, moving: Array) -> Array:
    """The part of the scores' slope that comes from J and from G_ii themselves, with psi and k held."""
    layout = objective.layout
    bend, drift = np.zeros((2, layout.size, layout.size))
    for entry in layout.spatial_entries[moving]:
        step = THETA_STEP * (1 - abs(x[entry]))
        for side in (-1, 1):
            end = x.copy()
            end[entry] += side * step
            bend[:, entry] += side * psi @ objective.predictor.jacobian(end) / (2 * step)
            drift[layout.spatial, entry] += side * k @ objective.feedback(layout.theta(end)).diagonals() / (2 * step)
    # The residuals are linear in the coefficients, so symmetry gives the rest of their second derivatives.
    bend[layout.spatial, layout.coefficients] = bend[layout.coefficients, layout.spatial].T
    return bend + drift

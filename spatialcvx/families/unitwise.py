"""The sandwich of the estimating equations in which each unit has its own G_ii."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..objective.case_feedback import ProjectedFeedback
from ..objective.objective import Objective
from .sandwich import curvatures, influence

THETA_STEP = 1e-4
"""Of the central differences in theta, as a share of its distance from the end of its range."""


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

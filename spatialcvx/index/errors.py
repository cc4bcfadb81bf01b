"""Standard errors for the direction of a single index that allow for the misfit of its splines.

The usual bread, J'J, reads the noise in a spline's slope as information about the direction. And where a spline
misses a bump or a step, the residuals are largest at just the units that say most about the direction. So the
direction gets a second estimate of its covariance: a sandwich of the observed Hessian and of leave-one-out
scores (HC3). Wherever that is the larger, it holds.
"""

from __future__ import annotations

from typing import cast

import numpy as np
from scipy.special import ndtri, stdtrit

from ..arrays import TINY, Array, mad, rms
from ..objective.datafit import ResidualFit
from ..objective.objective import Objective
from ..solve.tolerances import AT_KINK
from .predictor import IndexPredictor

MOST_LEVERAGE = 0.9
"""A unit that is fitted exactly says nothing of its own error, and must not be divided by zero."""

LEAST_CURVATURE = 0.2
"""The observed Hessian counts as at least this share of J'J: at a penalised fit it need not be positive."""

QUANTILE = 0.975
"""The errors are scaled so that a normal interval is Student's at the usual level, 95%."""

LEAST_DF = 2
"""With fewer, Student's quantile would let a single unit widen an interval sixfold."""

NUDGE = 1e-6
"""For a finite difference in the direction, which has unit length."""

NO_VARIANCE = 1e-9
"""Relative to the largest standard error. Below it lie the direction's own length, and what rules pin."""


def inflated(objective: Objective, x: Array, directions: Array, bread: Array, root: Array) -> Array:
    """``root``, stretched until the direction's covariance is at least the second estimate."""
    predictor = objective.predictor
    assert isinstance(predictor, IndexPredictor)
    axes, errors, mixes = np.linalg.svd(root[predictor.direction], full_matrices=False)
    varies = errors > NO_VARIANCE * np.abs(root).max()
    if not varies.any():
        return root
    # The second estimate, in units in which the first is the identity.
    influence = _influence(objective, predictor, x, directions, bread) @ (axes[:, varies] / errors[varies])
    rotation = np.linalg.eigh(influence.T @ influence).eigenvectors
    squares = (influence @ rotation) ** 2
    variances = squares.sum(axis=0)
    # At a step a handful of units make the whole variance, so it is itself uncertain: count the effective units.
    df = np.maximum(variances**2 / (np.sum(squares**2, axis=0) + TINY), LEAST_DF)
    stretch = np.maximum(np.sqrt(variances) * stdtrit(df, QUANTILE) / ndtri(QUANTILE), 1)
    # Stretching whole columns of the root lets the functions and rho follow the direction.
    along = mixes[varies].T @ rotation
    return root + (root @ along * (stretch - 1)) @ along.T


def _influence(objective: Objective, predictor: IndexPredictor, x: Array, directions: Array, bread: Array) -> Array:
    """How far the direction would move if a unit were left out: a row for each unit."""
    datafit = cast(ResidualFit, objective.datafit)
    u = predictor.argument(x) / datafit.scale
    psi = datafit.scale * datafit.loss.derivative(u)
    jacobian = predictor.jacobian(x)
    design = jacobian @ directions
    leverage = np.minimum(np.sum(np.linalg.qr(design).Q ** 2, axis=1), MOST_LEVERAGE)
    if datafit.kink is not None:
        # Such a bread rests on the few units near the kink, and is too rough to set the Hessian's terms against.
        bread = loss_moments(datafit, u)[1] * design.T @ design
        psi[np.abs(u) <= AT_KINK] = 0  # there the sign is rounding

    # What J'J leaves out of the Hessian: psi times the residuals' second derivatives. Each has the direction in it.
    entries = np.arange(len(x))[predictor.direction]
    second = np.zeros((len(x), len(x)))
    for entry in entries[directions[entries].any(axis=1)]:
        moved = x.copy()
        moved[entry] += NUDGE
        second[entry] = second[:, entry] = psi @ (predictor.jacobian(moved) - jacobian) / NUDGE

    values, vectors = np.linalg.eigh((bread + bread.T) / 2)
    whiten = vectors / np.sqrt(np.abs(values) + TINY)
    extra, rotation = np.linalg.eigh(whiten.T @ directions.T @ second @ directions @ whiten)
    half = whiten @ rotation / np.sqrt(np.maximum(1 + extra, LEAST_CURVATURE))  # half @ half.T inverts the Hessian
    scores = design * (psi / (1 - leverage))[:, None]
    return scores @ (half @ half.T @ directions[entries].T)


def loss_moments(datafit: ResidualFit, u: Array) -> tuple[float, float]:
    """The root mean square of the loss's slope at the scaled residuals u, and its mean curvature."""
    away = u[np.abs(u) > AT_KINK]  # a kinked loss fits some units exactly, which says nothing of the errors
    if away.size:
        u = away
    slope = datafit.loss.derivative
    # Over a window that shrinks with n, so that a kink counts too (Powell, 1991).
    width = max(mad(u) * len(u) ** -0.2, AT_KINK)
    return rms(slope(u)), float(np.mean(slope(u + width) - slope(u - width)) / (2 * width))

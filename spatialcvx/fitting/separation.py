"""Separation: a direction along which no unit's fit gets worse, so that the likelihood has no maximum."""

from __future__ import annotations

import numpy as np
from scipy.optimize import linprog

from ..arrays import Array
from ..objective.objective import Objective

PRIOR_SD = 5.0
"""The weak ridge is a N(0, 5²) prior on each standardised coefficient."""

EXTREME = 1e-7
"""A unit fitted with a probability this close to 1 is a sign of separation."""


def separating_entries(objective: Objective, x: Array, allowed: Array) -> Array:
    """A few entries of x, among the allowed, that separate the classes within the rules; none if none do."""
    columns = np.flatnonzero(allowed[:-1])
    margins = objective.surface.jacobian(x)[:, columns]
    rows = objective.region.rows
    rules = np.vstack([rows.matrix[rows.low < 0], -rows.matrix[rows.high > 0]])[:, columns]
    # The shortest direction, in the L1 norm, that lowers no margin and raises their mean by 1.
    cone = np.vstack([margins, rules, margins.mean(axis=0)])
    least = np.append(np.zeros(len(cone) - 1), 1.0)
    if not len(columns):
        return columns
    result = linprog(np.ones(2 * len(columns)), np.hstack([-cone, cone]), -least)
    if result.status != 0:
        return columns[:0]
    direction = np.abs(result.x[: len(columns)] - result.x[len(columns) :])
    return columns[direction > 1e-6 * direction.max()]

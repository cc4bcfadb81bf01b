"""Separation: a direction d with (2 y_i - 1) z_i'd >= 0 for all i, so that the likelihood has no maximum.

It is found by a linear programme (Konis, 2007), here under the rules and the penalty.
"""

import numpy as np
from scipy.optimize import linprog

from ..arrays import Array
from ..errors import SeparationWarning, few
from ..inference.result import Result
from ..objective.objective import Objective

PRIOR_SD = 5.0
"""The weak ridge is a N(0, 5²) prior on each standardised coefficient."""

NEGLIGIBLE = 1e-6
"""An entry of the separating direction below this share of the largest is the solver's rounding."""


def with_weak_ridge(objective: Objective, covariates: Array, separating: tuple[int, ...] = ()) -> Objective:
    return objective.with_ridge(covariates, 1 / (PRIOR_SD**2 * objective.n), automatic=True, separating=separating)


def separating_entries(objective: Objective, x: Array, signs: Array) -> Array:
    """A few coefficients that separate the classes, if any do, along a direction from x that nothing resists.

    ``signs`` are 2 y - 1. A rule with slack at x resists nothing, so x must be as far as the fit goes.
    """
    allowed, resisted = _resistance(objective, x)
    margins = signs[:, None] * objective.predictor.jacobian(x)
    columns = np.flatnonzero(allowed)
    if not len(columns):
        return columns
    # The shortest direction, in the L1 norm, that lowers no margin and raises their mean by 1.
    cone = np.vstack([margins, resisted, margins.mean(axis=0)])[:, columns]
    least = np.append(np.zeros(len(cone) - 1), 1.0)
    result = linprog(np.ones(2 * len(columns)), np.hstack([-cone, cone]), -least)
    if result.status != 0:
        return columns[:0]
    positive, negative = np.split(result.x, 2)
    direction = np.abs(positive - negative)
    return columns[direction > NEGLIGIBLE * direction.max()]


def _resistance(objective: Objective, x: Array) -> tuple[Array, Array]:
    """The coefficients whose size is not penalised at x; and the ``resisted`` rows of all the terms."""
    allowed, point = objective.layout.join(True, False), objective.at(x)
    pieces = [piece for term in objective.regularizers for piece in term.convexify(point, 1.0)]
    for piece in pieces:
        allowed[piece.zeros(0 * x)] = False
    return allowed, np.vstack([piece.resisted(x) for piece in pieces])


def _separate_alone(result: Result, design: Array) -> list[int]:
    """Unshrunk columns that each separate the classes before the spatial filter mixes the units."""
    coefficients = result.objective.layout.coefficients
    signed = design * np.sign(result.x[coefficients])
    ones, zeros = (signed[(result.y == side) & (result.sample.weights > 0)] for side in (1, 0))
    allowed, resisted = _resistance(result.objective.without_automatic_ridge(), result.x)
    free = (allowed & (result.x != 0) & np.all(resisted * np.sign(result.x) >= -NEGLIGIBLE, axis=0))[coefficients]
    return np.flatnonzero((ones.min(axis=0) >= zeros.max(axis=0)) & (np.ptp(signed, axis=0) > 0) & free).tolist()


def separation_warnings(
    result: Result, separating: list[int], design: Array, names: list[str]
) -> list[tuple[str, type[Warning]]]:
    if separating:
        culprits = _separate_alone(result, design) or separating
        text = (
            f"Separation: the columns {few([names[j] for j in culprits], 12)} predict some or all of y "
            "perfectly, so no maximum likelihood estimate exists. A weak ridge, a N(0, 5²) prior on standardised "
            "coefficients, keeps them finite; drop or merge those columns, or set ridge= yourself."
        )
        return [(text, SeparationWarning)]
    if result.process.names and (culprits := _separate_alone(result, design)):
        text = (
            f"Separation: the columns {few([names[j] for j in culprits], 12)} predict some or all of y perfectly. "
            "Their estimates are finite only through the neighbours' responses, and are unreliable; drop or "
            "merge those columns, or set ridge=."
        )
        return [(text, SeparationWarning)]
    return []

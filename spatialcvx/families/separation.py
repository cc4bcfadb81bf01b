"""Separation: a direction along which no unit's fit gets worse, so that the likelihood has no maximum."""

from __future__ import annotations

import numpy as np
from scipy.optimize import linprog

from ..arrays import Array
from ..errors import SeparationWarning, few
from ..inference.result import Result
from ..objective.likelihood import WeakRidge
from ..objective.objective import Objective

PRIOR_SD = 5.0
"""The weak ridge is a N(0, 5²) prior on each standardised coefficient."""

NEGLIGIBLE = 1e-6
"""An entry of the separating direction below this share of the largest is the solver's rounding."""


def with_ridge(objective: Objective, covariates: Array, curvature: float | None = None) -> Objective:
    """The objective with a ridge on the covariates: by default the weak one."""
    curvatures = np.zeros(objective.layout.size)
    curvatures[covariates] = 1 / (PRIOR_SD**2 * objective.n) if curvature is None else curvature
    return objective.with_term(WeakRidge(curvatures, automatic=curvature is None))


def separating_entries(objective: Objective, x: Array) -> Array:
    """A few coefficients, of those the objective allows, that separate the classes within the rules, if any do."""
    allowed = objective.layout.join(True, False)
    allowed[objective.penalty.excluded] = False
    columns = np.flatnonzero(allowed)
    if not len(columns):
        return columns
    margins = objective.predictor.jacobian(x)[:, columns]
    rows = objective.constraints.rows
    rules = np.vstack([rows.matrix[rows.low < 0], -rows.matrix[rows.high > 0]])[:, columns]
    # The shortest direction, in the L1 norm, that lowers no margin and raises their mean by 1.
    cone = np.vstack([margins, rules, margins.mean(axis=0)])
    least = np.append(np.zeros(len(cone) - 1), 1.0)
    result = linprog(np.ones(2 * len(columns)), np.hstack([-cone, cone]), -least)
    if result.status != 0:
        return columns[:0]
    positive, negative = np.split(result.x, 2)
    direction = np.abs(positive - negative)
    return columns[direction > NEGLIGIBLE * direction.max()]


def _separate_alone(result: Result, design: Array) -> list[int]:
    """Columns that each separate the classes before the spatial filter mixes the units."""
    coefficients = result.objective.layout.coefficients
    signed = design * np.sign(result.x[coefficients])
    ones, zeros = signed[result.y == 1], signed[result.y == 0]
    free = ~result.objective.constraints.binding(result.x)[:, coefficients].any(axis=0)
    return np.flatnonzero((ones.min(axis=0) >= zeros.max(axis=0)) & (np.ptp(signed, axis=0) > 0) & free).tolist()


def separation_caveats(result: Result, design: Array, names: list[str]) -> list[tuple[str, type[Warning]]]:
    fit = result.fit
    if fit.runaways.size:
        culprits = _separate_alone(result, design) or fit.runaways.tolist()
        text = (
            f"Separation: the columns {few([names[j] for j in culprits], 12)} predict some or all of y "
            "perfectly, so no maximum likelihood estimate exists. A weak ridge, a N(0, 5²) prior on standardised "
            "coefficients, keeps them finite; drop or merge those columns, or set ridge= yourself."
        )
        return [(text, SeparationWarning)]
    unguarded = result.process.names and not fit.lam and fit.objective.find(WeakRidge) is None
    if unguarded and (culprits := _separate_alone(result, design)):
        text = (
            f"Separation: the columns {few([names[j] for j in culprits], 12)} predict some or all of y perfectly. "
            "Their estimates are finite only through the neighbours' responses, and are unreliable; drop or "
            "merge those columns, or set ridge=."
        )
        return [(text, SeparationWarning)]
    return []

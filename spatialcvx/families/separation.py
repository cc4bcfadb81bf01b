"""Separation: a direction along which no unit's fit gets worse, so that the likelihood has no maximum."""

from __future__ import annotations

import numpy as np
from scipy.optimize import linprog

from ..arrays import Array
from ..errors import SeparationWarning, few
from ..inference.result import Result
from ..objective.conic_piece import ConicPiece
from ..objective.likelihood import WeakRidge
from ..objective.objective import Objective
from ..objective.pieces import Rows

PRIOR_SD = 5.0
"""The weak ridge is a N(0, 5²) prior on each standardised coefficient."""

NEGLIGIBLE = 1e-6
"""An entry of the separating direction below this share of the largest is the solver's rounding."""

FAR = 1e6
"""A rule or a penalty that lets a standardised coefficient grow so large does not bound it."""


def with_ridge(objective: Objective, covariates: Array, curvature: float | None = None) -> Objective:
    """The objective with a ridge on the covariates: by default the weak one."""
    curvatures = np.zeros(objective.layout.size)
    curvatures[covariates] = 1 / (PRIOR_SD**2 * objective.n) if curvature is None else curvature
    return objective.with_term(WeakRidge(curvatures, automatic=curvature is None))


def separating_entries(objective: Objective, x: Array) -> Array:
    """A few coefficients that separate the classes, if any do, along a direction that no rule or penalty resists."""
    pieces = objective.regularizing(objective.at(x))
    allowed = objective.layout.join(True, False)
    rows = Rows.none(len(x))
    for piece in pieces:
        allowed[piece.zeros(0 * x)] = False  # these have a price on their size
        if isinstance(piece, Rows):
            rows += piece
    functions = [piece for piece in pieces if isinstance(piece, ConicPiece)]
    margins = objective.predictor.jacobian(x)
    cone = np.vstack([margins, rows.matrix[rows.low < 0], -rows.matrix[rows.high > 0]])

    def is_free(direction: Array) -> bool:
        far = x + FAR * direction / np.abs(direction).max()
        return all(piece.contains(far) and piece.value(far) <= piece.value(x) + 1 for piece in functions)

    direction = _shortest_direction(cone, margins.mean(axis=0), allowed, allowed)
    if direction.any() and not is_free(direction):
        # The functions resist that one. As they are convex, they resist no sum of moves that are each free.
        axes = np.eye(len(x))
        up, down = (allowed & [is_free(way * axis) for axis in axes] for way in (1, -1))
        direction = _shortest_direction(cone, margins.mean(axis=0), up, down)
    return np.flatnonzero(direction)


def _shortest_direction(cone: Array, mean: Array, up: Array, down: Array) -> Array:
    """The d of least L1 norm with cone @ d >= 0 and mean @ d >= 1, that moves only the entries that may go ``up``
    or ``down``. It is zero if there is none."""
    direction = np.zeros(len(mean))
    rows = np.vstack([cone, mean])
    moves = np.hstack([rows[:, up], -rows[:, down]])
    if not moves.size:
        return direction
    result = linprog(np.ones(moves.shape[1]), -moves, -np.append(np.zeros(len(cone)), 1.0))
    if result.status == 0:
        direction[up] += result.x[: up.sum()]
        direction[down] -= result.x[up.sum() :]
    return direction * (np.abs(direction) > NEGLIGIBLE * np.abs(direction).max())


def _separate_alone(result: Result, design: Array) -> list[int]:
    """Columns that each separate the classes before the spatial filter mixes the units."""
    coefficients = result.objective.layout.coefficients
    signed = design * np.sign(result.x[coefficients])
    ones, zeros = signed[result.y == 1], signed[result.y == 0]
    free = ~result.objective.constraints.binding(result.x)[:, coefficients].any(axis=0)
    return np.flatnonzero((ones.min(axis=0) >= zeros.max(axis=0)) & (np.ptp(signed, axis=0) > 0) & free).tolist()


def separation_caveats(
    result: Result, runaways: Array, design: Array, names: list[str]
) -> list[tuple[str, type[Warning]]]:
    fit = result.fit
    if runaways.size:
        culprits = _separate_alone(result, design) or runaways.tolist()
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

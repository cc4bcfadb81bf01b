"""Finish a step that holds a user's convex function, by Newton's method on the function's face.

On one face the function is smooth, and the face is flat to first order. So the step is a quadratic with a few more
equalities, which the active set solves. That gives exact zeros and ties, and meets a rule to rounding.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..objective.conic_piece import ConicPiece
from ..objective.pieces import Quadratic, Rows
from ..rules.conic.function import TOUCHING, Face
from .active_set import ActiveSet, Certified
from .step import Step

MOST_ROUNDS = 12

SETTLED = 1e-9
"""After a Newton step this small, beside the size of x, the error is rounding."""

PROGRESS = 0.7
"""On the right face each move is far smaller than the last. One that is over this share of it ends the attempt."""

Finish = Callable[[Step, Rows, Array, ActiveSet | None, float], Certified | None]


class OnFace(NamedTuple):
    """The best point of a face. It is ``certified`` if its multipliers also show that no other face is better."""

    x: Array
    row_slopes: Array
    certified: bool


def finish_on_faces(step: Step, start: Array, slack: float, finish: Finish) -> OnFace | None:
    """Solve the step on the faces that are within ``slack`` of ``start``; None if that leads nowhere."""
    pieces = [piece for piece in step.atoms if isinstance(piece, ConicPiece)]
    rest = replace(step, atoms=[piece for piece in step.atoms if not isinstance(piece, ConicPiece)])
    if not pieces or rest.all_rows() is None:
        return None
    sizes = np.min([piece.function.sizes[piece.columns] for piece in pieces], axis=0)
    x, last_move, forces = start, np.inf, None
    for _ in range(MOST_ROUNDS):
        faces = [piece.face(x, max(slack, TOUCHING)) for piece in pieces]
        if forces is None:
            forces = [np.zeros(len(step.origin))] * len(pieces)
            if any(len(face.normals) and not face.is_flat for face in faces):
                # How a curved rule bends the step depends on its multiplier, so that is estimated first.
                trial = _solve(rest, pieces, faces, forces, x, slack * sizes.min(), finish)
                forces = forces if trial is None else trial[1]
        solved = _solve(rest, pieces, faces, forces, x, slack * min(sizes.min(), 1.0), finish)
        if solved is None:
            return None
        move = np.max(np.abs(solved[0].x - x) / np.maximum(sizes, np.abs(x)))
        done, forces = solved
        x = done.x
        if move <= SETTLED:
            if not step.contains(x):
                return None
            optimal = [
                face.admits(piece.weight, face.multipliers(force))
                for piece, face, force in zip(pieces, faces, forces, strict=True)
            ]
            return OnFace(x, done.row_slopes, all(optimal))
        if move > PROGRESS * last_move:
            return None
        last_move = move
    return None


def _solve(
    rest: Step, pieces: list[ConicPiece], faces: list[Face], forces: list[Array], x: Array, slack: float, finish: Finish
) -> tuple[Certified, list[Array]] | None:
    """One Newton step: its end, and the force with which each face's normals then hold x."""
    gradient, hessian = rest.quadratic.gradient, rest.hessian
    walls = []
    for piece, face, force in zip(pieces, faces, forces, strict=True):
        model = piece.model_of(face, face.multipliers(force))
        gradient = gradient + model.slope(rest.centre)
        hessian = hessian + model.hessian
        walls.append(piece.rows_of(face))
    quadratic = Quadratic.dense(rest.centre, gradient, hessian)
    local = replace(rest, quadratic=quadratic, row_pieces=[*rest.row_pieces, *(rows for rows, _ in walls)])
    rows = local.all_rows()
    assert rows is not None
    done = finish(local, rows, x, None, slack)
    if done is None:
        return None
    first, found = len(rest.rows), []
    for face, (_, lengths) in zip(faces, walls, strict=True):
        found.append(-done.row_slopes[first : first + len(lengths)] / lengths @ face.normals)
        first += len(lengths)
    return done, found


def pinned(step: Step, x: Array, slack: float) -> Step:
    """The step with x held to the faces that it is within ``slack`` of."""
    walls = [piece.touching(x, slack) for piece in step.atoms if isinstance(piece, ConicPiece)]
    return replace(step, row_pieces=[*step.row_pieces, *walls]) if walls else step

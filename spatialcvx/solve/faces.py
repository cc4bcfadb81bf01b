"""A user's convex function in a step, and Newton's method on its *face*: the cones that a point touches.

On one face the function is smooth, and the face is flat to first order. So the step is a quadratic with a few more
equalities (sequential quadratic programming), which the active set solves with exact zeros and ties.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..arrays import TINY, Array
from ..conic.function import TOUCHING, ConicFunction, Face
from .active_set import Certified
from .groups import finish_step
from .pieces import Atoms, Declaration, Kinks, Quadratic, Rows
from .step import Step

MOST_ROUNDS = 12

SETTLED = 1e-9
"""After a Newton step this small, beside the size of x, the error is rounding."""

PROGRESS = 0.7
"""On the right face each move is far smaller than the last. One that is over this share of it ends the attempt."""

FLAT_COST = 1e-6
"""A slope below this share of the function's own costs is a solver's rounding."""

HIGHEST_COST = 1e5
"""A solver is shown no higher cost than this. The loss would drown in its rounding, and this is prohibitive already."""


@dataclass(eq=False)
class ConicPiece(Atoms):
    """``weight`` times the function, of the entries ``columns``, with the others as in ``origin``."""

    function: ConicFunction
    weight: float
    origin: Array
    columns: Array

    @classmethod
    def at(cls, function: ConicFunction, x: Array, weight: float = 1.0) -> ConicPiece:
        return cls(function, weight, x, np.arange(len(x)))

    def embed(self, x: Array) -> Array:
        full = self.origin.copy()
        full[self.columns] = x
        return full

    def on(self, columns: Array, x: Array) -> ConicPiece:
        return replace(self, origin=self.embed(x), columns=self.columns[columns])

    def value(self, x: Array) -> float:
        return self.weight * self.function.value(self.embed(x))

    def contains(self, x: Array) -> bool:
        return self.function.contains(self.embed(x))

    # Its declaration

    def structure(self) -> Hashable:
        return self.function, self.columns.tobytes()

    def parameters(self) -> dict[str, Array]:
        form = self.function.form
        shown = np.minimum(self.weight, HIGHEST_COST / np.where(form.cost_scales > 0, form.cost_scales, 1))
        cost = np.append(self.weight * form.x_cost[self.columns], shown * form.t_cost)
        return {"rest": self.embed(np.zeros(len(self.columns))), "cost": cost}

    def to_cvxpy(self, x: cp.Expression, parameters: dict[str, Any]) -> Declaration:
        spread = sp.eye_array(len(self.origin), format="csc")[:, self.columns]
        t, constraints = self.function.form.to_cvxpy(spread @ x + parameters["rest"])
        return parameters["cost"] @ (x if t is None else cp.hstack([x, t])), constraints

    # Its face at a point

    def face(self, x: Array, tol: float = TOUCHING) -> Face:
        return self.function.face(self.embed(x), tol)

    def rows_of(self, face: Face) -> tuple[Rows, Array]:
        """The equalities that keep x on a face, and the lengths by which its normals were divided."""
        lengths = np.maximum(np.linalg.norm(face.normals, axis=1), TINY)
        matrix, infinite = face.normals / lengths[:, None], np.full(len(lengths), np.inf)
        rows = Rows(matrix, matrix @ face.x - face.gaps / lengths, -infinite, infinite)
        return rows.on(self.columns, face.x), lengths

    def model_of(self, face: Face, multipliers: Array | None = None) -> Quadratic:
        """The piece along a face."""
        gradient, hessian = face.model(self.weight, multipliers)
        columns = self.columns
        return Quadratic.dense(face.x[columns], gradient[columns], hessian[np.ix_(columns, columns)])

    def ridge(self, x: Array) -> Quadratic | None:
        """The curvature of its cost along the face at x, which shrinks a fit as a ridge does."""
        if not self.function.form.t_cost.any() or (face := self.face(x)).is_flat:
            return None
        return replace(self.model_of(face), gradient=np.zeros(len(x)), costs_df=True)

    def touching(self, x: Array, slack: float) -> Rows:
        return self.rows_of(self.face(x, slack))[0]

    def broken(self, x: Array) -> Rows:
        return Rows.none(len(x)) if self.contains(x) else self.touching(x, TOUCHING)

    def binding(self, x: Array) -> Array:
        return self.touching(x, TOUCHING).matrix

    def resisted(self, x: Array) -> Array:
        held, slope = self.binding(x), self.model_of(self.face(x)).gradient
        size = np.linalg.norm(slope)
        is_flat = size <= FLAT_COST * self.weight * self.function.form.cost_scales.max(initial=0)
        return np.vstack([held, -held, 0 * slope if is_flat else -slope / size])

    def slope(self, x: Array) -> Array:
        return self.weight * self.function.form.x_cost[self.columns]

    def kinks(self, x: Array) -> Kinks:
        """A row for each contact with a cone, whether smooth or not. Their multiples must make the cost stationary in
        t."""
        face = self.face(x)
        low, high = np.full(len(face.one_sided), -np.inf), np.where(face.one_sided, 0.0, np.inf)
        on_t, cost = face.stationarity_in_t()
        return Kinks(face.on_x[:, self.columns], low, high, (on_t, -self.weight * cost))


class OnFace(NamedTuple):
    """The best point of a face. It is ``certified`` if its multipliers also show that no other face is better."""

    x: Array
    row_slopes: Array
    certified: bool


def finish_on_faces(step: Step, start: Array, slack: float) -> OnFace | None:
    """Solve the step on the faces that are within ``slack`` of ``start``; None if that leads nowhere."""
    pieces = [piece for piece in step.atoms if isinstance(piece, ConicPiece)]
    rest = replace(step, atoms=[piece for piece in step.atoms if not isinstance(piece, ConicPiece)])
    if not pieces or rest.all_rows() is None:
        return None
    sizes = np.min([piece.function.sizes[piece.columns] for piece in pieces], axis=0)
    x, last_move, gradients = start, np.inf, None
    for _ in range(MOST_ROUNDS):
        faces = [piece.face(x, max(slack, TOUCHING)) for piece in pieces]
        if gradients is None:
            gradients = [np.zeros(len(step.origin))] * len(pieces)
            if any(len(face.normals) and not face.is_flat for face in faces):
                # A curved rule's second-order term is proportional to its multiplier, so that is estimated first.
                trial = _solve(rest, pieces, faces, gradients, x, slack * sizes.min())
                gradients = gradients if trial is None else trial[1]
        solved = _solve(rest, pieces, faces, gradients, x, slack * min(sizes.min(), 1.0))
        if solved is None:
            return None
        move = np.max(np.abs(solved[0].x - x) / np.maximum(sizes, np.abs(x)))
        done, gradients = solved
        x = done.x
        if move <= SETTLED:
            if not step.contains(x):
                return None
            optimal = [
                face.admits(piece.weight, face.multipliers(normal_part))
                for piece, face, normal_part in zip(pieces, faces, gradients, strict=True)
            ]
            return OnFace(x, done.row_slopes, all(optimal))
        if move > PROGRESS * last_move:
            return None
        last_move = move
    return None


def _solve(
    rest: Step,
    pieces: list[ConicPiece],
    faces: list[Face],
    gradients: list[Array],
    x: Array,
    slack: float,
) -> tuple[Certified, list[Array]] | None:
    """One Newton step: its end, and for each face its multipliers times its normals."""
    gradient, hessian = rest.quadratic.gradient, rest.hessian
    equalities = []
    for piece, face, normal_part in zip(pieces, faces, gradients, strict=True):
        model = piece.model_of(face, face.multipliers(normal_part))
        gradient = gradient + model.slope(rest.centre)
        hessian = hessian + model.hessian
        equalities.append(piece.rows_of(face))
    quadratic = Quadratic.dense(rest.centre, gradient, hessian)
    local = replace(rest, quadratic=quadratic, row_pieces=[*rest.row_pieces, *(rows for rows, _ in equalities)])
    rows = local.all_rows()
    assert rows is not None
    done = finish_step(local, rows, x, None, slack)
    if done is None:
        return None
    first, found = len(rest.rows), []
    for face, (_, lengths) in zip(faces, equalities, strict=True):
        found.append(-done.row_slopes[first : first + len(lengths)] / lengths @ face.normals)
        first += len(lengths)
    return done, found


def pinned(step: Step, x: Array, slack: float) -> Step:
    """The step with x held to the faces that it is within ``slack`` of."""
    equalities = [piece.touching(x, slack) for piece in step.atoms if isinstance(piece, ConicPiece)]
    return replace(step, row_pieces=[*step.row_pieces, *equalities]) if equalities else step

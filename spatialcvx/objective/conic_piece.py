"""A user's convex function as a piece of a step."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..arrays import TINY, Array
from ..rules.conic.function import TOUCHING, ConicFunction, Face
from .pieces import Atoms, Declaration, Kinks, Quadratic, Rows

HIGHEST_STAKE = 1e5
"""A solver is shown no higher cost than this. It would lose sight of the loss, and the cost is prohibitive already."""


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
        shown = np.minimum(self.weight, HIGHEST_STAKE / np.where(form.stakes > 0, form.stakes, 1))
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
        matrix, walls = face.normals / lengths[:, None], np.full(len(lengths), np.inf)
        rows = Rows(matrix, matrix @ face.x - face.gaps / lengths, -walls, walls)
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

    def slope(self, x: Array) -> Array:
        return self.weight * self.function.form.x_cost[self.columns]

    def kinks(self, x: Array) -> Kinks:
        """A row for each contact with a cone, whether smooth or not. Their multiples must pay for t."""
        face = self.face(x)
        low, high = np.full(len(face.one_sided), -np.inf), np.where(face.one_sided, 0.0, np.inf)
        on_t, cost = face.stationarity_in_t()
        return Kinks(face.on_x[:, self.columns], low, high, (on_t, -self.weight * cost))

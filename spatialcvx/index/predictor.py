"""The single-index model's part of the objective: its residuals, and the unit length of its direction."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..objective.term import ObjectiveTerm, Point
from ..process.layout import Layout
from ..process.predictors import Predictor
from ..solve.pieces import Piece, Rows
from .basis import Basis


@dataclass(eq=False)
class IndexPredictor(Predictor):
    """y - lags @ theta - sum_j g_j(u @ a) * z_j. The coefficients are those of each g_j, then the direction a."""

    y: Array
    lags: Array
    u: Array
    z: Array
    basis: Basis

    has_null_model = False  # without its functions an index has no direction

    def __post_init__(self) -> None:
        self.n = len(self.y)
        self.functions = slice(0, self.z.shape[1] * self.basis.size)
        self.function_entries = np.arange(self.functions.stop).reshape(-1, self.basis.size)  # a row each
        self.direction = slice(self.functions.stop, self.functions.stop + self.u.shape[1])
        self.layout = Layout(self.direction.stop, self.lags.shape[1])

    def index(self, x: Array) -> Array:
        return self.u @ x[self.direction] / np.linalg.norm(x[self.direction])

    def _combined(self, basis_values: Array, x: Array) -> Array:
        """sum_j z_j times the combination of ``basis_values`` that has the coefficients of g_j."""
        coefficients = x[self.functions].reshape(-1, self.basis.size)
        return np.einsum("ij,ij->i", basis_values, self.z @ coefficients)

    def argument(self, x: Array) -> Array:
        fitted = self._combined(self.basis(self.index(x)), x)
        return self.y - self.lags @ self.layout.theta(x) - fitted

    def sensitivity(self, x: Array) -> Array:
        """The slope of each unit's fitted value in its index."""
        return self._combined(self.basis.slope(self.index(x)), x)

    def jacobian(self, x: Array) -> Array:
        t = self.index(x)
        length = np.linalg.norm(x[self.direction])
        matrix = np.empty((self.n, self.layout.size))
        matrix[:, self.functions] = (self.z[:, :, None] * self.basis(t)[:, None, :]).reshape(self.n, -1)
        # Only a turn of the direction moves the index, so take out the part of u that lies along it.
        across = self.u - np.outer(t, x[self.direction] / length)
        matrix[:, self.direction] = across * (self.sensitivity(x) / length)[:, None]
        matrix[:, self.layout.theta_part] = self.lags
        return np.negative(matrix, out=matrix)

    def subset(self, rows: Array) -> Predictor:
        return replace(self, y=self.y[rows], lags=self.lags[rows], u=self.u[rows], z=self.z[rows])


@dataclass(frozen=True)
class UnitLength(ObjectiveTerm):
    """Some entries of x lie on the unit sphere. A step moves on its tangent plane, and is then scaled back."""

    entries: slice

    def convexify(self, point: Point, dispersion: float) -> list[Piece]:
        normal = np.zeros((1, len(point.x)))
        normal[0, self.entries] = point.x[self.entries]
        return [Rows(normal, np.ones(1), np.array([-np.inf]), np.array([np.inf]), turning=True)]

    def retract(self, x: Array) -> Array:
        x = x.copy()
        x[self.entries] /= np.linalg.norm(x[self.entries])
        return x

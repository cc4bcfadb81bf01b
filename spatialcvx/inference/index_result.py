"""A single-index fit in the user's units."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from ..arrays import Array
from ..objective.predictors import IndexPredictor
from ..rules.rule import RHO
from .result import Result


@dataclass(frozen=True)
class IndexLayout:
    """The names of the index columns and the functions, and how the columns were standardised.

    ``position`` has, for each variable with impacts, its place among the index columns, or -1. ``z`` has the
    functions' columns in the user's units.
    """

    index: list[str]
    functions: list[str]
    mean: Array
    scale: Array
    position: Array
    z: Array


@dataclass(frozen=True)
class IndexResult(Result):
    """The fit works on standardised index columns; alpha is reported for the user's own, at unit length."""

    layout: IndexLayout = field(kw_only=True)

    @property
    def surface(self) -> IndexPredictor:
        surface = self.objective.surface
        assert isinstance(surface, IndexPredictor)
        return surface

    def _unscaled(self, x: Array) -> Array:
        direction = x[self.surface.direction]
        return direction / np.linalg.norm(direction) / self.layout.scale

    @property
    def sign(self) -> float:
        """What makes the first non-zero entry of alpha positive."""
        direction = self.x[self.surface.direction]
        return float(np.sign(direction[np.flatnonzero(direction)[0]]))

    @property
    def labels(self) -> list[str]:
        return self.layout.index + [RHO] * (self.space is not None)

    def params(self, x: Array) -> Array:
        alpha = self._unscaled(x)
        alpha = alpha / np.linalg.norm(alpha) * np.sign(alpha[np.flatnonzero(alpha)[0]]) + 0.0
        return alpha if self.space is None else np.append(alpha, x[-1] / self.space.radius)

    def params_jacobian(self) -> sp.csr_array:
        alpha = self._unscaled(self.x)
        length, count = np.linalg.norm(alpha), len(alpha)
        matrix = np.zeros((len(self.labels), len(self.x)))
        turn = (np.eye(count) - np.outer(alpha, alpha) / length**2) * self.sign / length
        matrix[:count, self.surface.direction] = turn / self.layout.scale
        if self.space is not None:
            matrix[-1, -1] = 1 / self.space.radius
        return sp.csr_array(matrix)

    def rule_scale(self) -> Array:
        on_alpha = self.rules.matrix[:, : len(self.layout.index)].any(axis=1)
        return np.where(on_alpha, 1 / np.linalg.norm(self._unscaled(self.x)), 1.0)

    def raw_coefficients(self, x: Array) -> Array:
        """A column of raw basis coefficients for each function, in the user's units."""
        first, size = len(self.layout.index), len(self.surface.basis.to_raw)
        flat = self.objective.region.scaling(x)[first : first + size * len(self.layout.functions)]
        return flat.reshape(-1, size).T

    def sizes(self, x: Array) -> Array:
        """The root mean square of each function over the units."""
        values = self.surface.basis.raw(self.surface.index(x)) @ self.raw_coefficients(x)
        return np.sqrt(np.mean(values**2, axis=0))

    @property
    def _line(self) -> tuple[float, float]:
        """The standardised index is slope * (the user's index - centre)."""
        alpha = self._unscaled(self.x)
        slope = self.sign * float(np.linalg.norm(alpha))
        return slope, float(self.layout.mean @ alpha) / slope

    @property
    def index_values(self) -> Array:
        slope, centre = self._line
        return self.surface.index(self.x) / slope + centre

    def functions(self, t: Array) -> Array:
        """The functions at values of the user's index; straight lines beyond the fitted range."""
        slope, centre = self._line
        return self.surface.basis.raw(slope * (t - centre)) @ self.raw_coefficients(self.x) + 0.0

    def function_errors(self, t: Array, root: Array) -> Array:
        """Pointwise standard errors of the functions, given the index, from a root of x's covariance."""
        slope, centre = self._line
        values, size = self.surface.basis.raw(slope * (t - centre)), len(self.surface.basis.to_raw)
        moves = (self.objective.region.scaling.matrix @ root)[len(self.layout.index) :]
        blocks = (moves[j * size : (j + 1) * size] for j in range(len(self.layout.functions)))
        return np.column_stack([np.linalg.norm(values @ block, axis=1) for block in blocks])

    def slopes(self, x: Array) -> tuple[Array, Array]:
        basis, t, raw = self.surface.basis, self.surface.index(x), self.raw_coefficients(x)
        values = np.column_stack([basis.raw(t) @ raw, np.zeros(len(t))])
        sensitivity = np.einsum("ij,ij->i", basis.raw_slope(t), self.layout.z @ raw.T)
        through_index = np.outer(sensitivity, np.append(self._unscaled(x), 0.0)[self.layout.position])
        return values[:, self.variables.own] + through_index, values[:, self.variables.lag]

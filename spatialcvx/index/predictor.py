"""The single-index model's part of the objective: its basis, its residuals, and the unit length of its direction."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.interpolate import BSpline

from ..arrays import Array
from ..objective.term import ObjectiveTerm, Point
from ..process.layout import Layout
from ..process.predictors import Predictor
from ..solve.pieces import Piece, Rows

# The splines are cubic, so without inner knots there are four of them.
DEGREE = 3

ORDER = DEGREE + 1

# A share of the sample's range on each side: a margin for the index to move while it is being estimated.
MARGIN = 0.01

# Relative to the largest. A smaller singular value is a function that the sample cannot tell from the others.
_LEAST_SINGULAR_VALUE = 1e-9


class Basis:
    """Functions of t that are orthonormal over a sample and continue as straight lines beyond it.

    ``kind`` is "bspline" (cubic) or "radial" (1, t, t² and |t - knot|⁵). The knots are quantiles of the
    sample. The raw functions' coefficients are ``to_raw`` times the orthonormal ones.
    """

    def __init__(self, kind: str, sample: Array, n_knots: int) -> None:
        self.kind = kind
        margin = MARGIN * np.ptp(sample)
        self.low = sample.min() - margin
        self.high = sample.max() + margin
        # The same as np.quantile, which is too slow for a search that builds hundreds of bases.
        ranks = np.arange(1, n_knots + 1) / (n_knots + 1) * (len(sample) - 1)
        self.knots = np.unique(np.interp(ranks, np.arange(len(sample)), np.sort(sample)))
        _, values, vectors = np.linalg.svd(self._inside(sample, 0) / np.sqrt(len(sample)), full_matrices=False)
        kept = values > _LEAST_SINGULAR_VALUE * values[0]
        self.to_raw = vectors[kept].T / values[kept]

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> Basis:
        basis = cls.__new__(cls)
        vars(basis).update(record)
        return basis

    def record(self) -> dict[str, Any]:
        """All that defines the basis, as plain values."""
        return {name: getattr(self, name) for name in ("kind", "low", "high", "knots", "to_raw")}

    @property
    def size(self) -> int:
        return self.to_raw.shape[1]

    @cached_property
    def _spline(self) -> BSpline:
        sequence = np.concatenate([[self.low] * ORDER, self.knots, [self.high] * ORDER])
        return BSpline(sequence, np.eye(len(self.knots) + ORDER), DEGREE)

    @property
    def one(self) -> Array:
        """The raw coefficients of the constant 1."""
        if self.kind == "bspline":
            return np.ones(len(self.to_raw))  # B-splines sum to one
        return np.eye(len(self.to_raw))[0]

    def __call__(self, t: Array) -> Array:
        """The orthonormal functions, a column each."""
        return self.raw(t) @ self.to_raw

    def slope(self, t: Array) -> Array:
        return self.raw_slope(t) @ self.to_raw

    def raw(self, t: Array) -> Array:
        inside = np.clip(t, self.low, self.high)
        values = self._inside(inside, 0)
        beyond = t != inside
        if beyond.any():
            values[beyond] += (t - inside)[beyond, None] * self._inside(inside[beyond], 1)
        return values

    def raw_slope(self, t: Array) -> Array:
        return self._inside(np.clip(t, self.low, self.high), 1)

    def _inside(self, t: Array, derivative: int) -> Array:
        """The raw functions, or their first derivatives, on [low, high]."""
        if self.kind == "bspline":
            return self._spline(t, derivative)
        # The range is mapped to [-1, 1], or fifth powers would differ hugely in size.
        half_range = (self.high - self.low) / 2
        x = (t - (self.high + self.low) / 2) / half_range
        gap = (t[:, None] - self.knots) / half_range
        if derivative == 0:
            return np.column_stack([np.ones_like(x), x, x * x, np.abs(gap) ** 5])
        return np.column_stack([np.zeros_like(x), np.ones_like(x), 2 * x, 5 * gap**3 * np.abs(gap)]) / half_range

    def shapes(self) -> dict[str, Array]:
        """For each shape, rows that give it on [low, high] if rows @ B-spline coefficients >= 0.

        They are the coefficients of the spline and of its first two derivatives, which are splines too.
        """
        size = len(self._spline.c)
        level = self._spline.c
        first = self._spline.derivative(1).c[: size - 1]  # SciPy pads the coefficients with zeros
        second = self._spline.derivative(2).c[: size - 2]
        return {
            "nonnegative": level,
            "increasing": first,
            "convex": second,
            "nonpositive": -level,
            "decreasing": -first,
            "concave": -second,
        }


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

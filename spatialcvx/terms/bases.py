"""Bases for a function of the index."""

from __future__ import annotations

import numpy as np
from scipy.interpolate import BSpline

from ..arrays import Array


class Basis:
    """Functions of t that are orthonormal over a sample and continue as straight lines beyond it.

    ``kind`` is "bspline" (cubic) or "radial" (1, t, t² and |t - knot|⁵). The knots are quantiles of the
    sample. The raw functions' coefficients are ``to_raw`` times the orthonormal ones.
    """

    def __init__(self, kind: str, sample: Array, n_knots: int) -> None:
        self.kind = kind
        margin = 0.01 * np.ptp(sample)  # room for the index to move while it is being estimated
        self.low, self.high = sample.min() - margin, sample.max() + margin
        ranks = np.arange(1, n_knots + 1) / (n_knots + 1) * (len(sample) - 1)
        self.knots = np.unique(np.interp(ranks, np.arange(len(sample)), np.sort(sample)))
        self._sequence = np.concatenate([[self.low] * 4, self.knots, [self.high] * 4])
        self._spline = BSpline(self._sequence, np.eye(len(self.knots) + 4), 3)
        _, values, vectors = np.linalg.svd(self._raw(sample, 0) / np.sqrt(len(sample)), full_matrices=False)
        kept = values > 1e-9 * values[0]
        self.to_raw = vectors[kept].T / values[kept]
        self.size = int(kept.sum())

    @property
    def one(self) -> Array:
        """The raw coefficients of the constant 1."""
        return np.ones(len(self.to_raw)) if self.kind == "bspline" else np.eye(len(self.to_raw))[0]

    def _raw(self, t: Array, order: int) -> Array:
        if self.kind == "bspline":
            return self._spline(t, order)
        centre, half = (self.high + self.low) / 2, (self.high - self.low) / 2
        x, gap = (t - centre) / half, (t[:, None] - self.knots) / half
        if order == 0:
            return np.column_stack([np.ones_like(x), x, x * x, np.abs(gap) ** 5])
        return np.column_stack([np.zeros_like(x), np.ones_like(x), 2 * x, 5 * gap**3 * np.abs(gap)]) / half

    def __call__(self, t: Array) -> Array:
        return self.raw(t) @ self.to_raw

    def raw(self, t: Array) -> Array:
        inside = np.clip(t, self.low, self.high)
        values = self._raw(inside, 0)
        if (beyond := t != inside).any():
            values[beyond] += (t - inside)[beyond, None] * self._raw(inside[beyond], 1)
        return values

    def slope(self, t: Array) -> Array:
        return self.raw_slope(t) @ self.to_raw

    def raw_slope(self, t: Array) -> Array:
        return self._raw(np.clip(t, self.low, self.high), 1)

    def shapes(self) -> dict[str, Array]:
        """For each shape, rows that give it on [low, high] if rows @ B-spline coefficients >= 0.

        They are the coefficients of the spline and of its first two derivatives, which are splines too.
        """
        level = self._spline
        first, second = level.derivative(1), level.derivative(2)
        size = len(level.c)
        rows = {"nonnegative": level.c, "increasing": first.c[: size - 1], "convex": second.c[: size - 2]}
        opposite = {"nonnegative": "nonpositive", "increasing": "decreasing", "convex": "concave"}
        return rows | {opposite[shape]: -matrix for shape, matrix in rows.items()}

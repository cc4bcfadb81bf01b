"""How the loss's argument, a residual or a margin, depends on x."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array
from ..spatial.interpolation import Interpolant
from ..spatial.operator import Operator
from ..terms.bases import Basis


class Predictor(ABC):
    """The map from x to the ``n`` arguments of the loss."""

    n: int
    size: int
    binary = False
    linear = False

    @abstractmethod
    def argument(self, x: Array) -> Array:
        """The residuals or margins."""

    @abstractmethod
    def jacobian(self, x: Array) -> Array:
        """Their derivatives in x."""

    @abstractmethod
    def subset(self, rows: Array) -> Predictor:
        """The same surface on some of the units; spatial lags still see them all."""

    def holding(self, rho: float) -> Predictor:
        """The surface when rho will not move."""
        return self

    def anchored(self, rho: float) -> Predictor:
        """The surface without any error of interpolation, in value or slope, at this rho."""
        return self

    def identifies_rho(self, x: Array) -> bool:
        return True

    def bend(self, x: Array, slopes: Array) -> Array | None:
        """The row for rho of the second derivatives of ``slopes @ argument``, if it is worth having."""
        return None

    def tangent(self, x: Array) -> Array | None:
        """A row whose product with x must stay 1 during a step."""
        return None

    def retract(self, x: Array) -> Array:
        """Bring a point that a step reached back to the surface's domain."""
        return x


class LinearPredictor(Predictor):
    """offset + matrix @ x."""

    linear = True

    def __init__(self, offset: Array, matrix: Array, binary: bool = False) -> None:
        self.offset, self.matrix, self.binary = offset, matrix, binary
        self.n, self.size = matrix.shape

    def argument(self, x: Array) -> Array:
        return self.offset + self.matrix @ x

    def jacobian(self, x: Array) -> Array:
        return self.matrix

    def subset(self, rows: Array) -> Predictor:
        return LinearPredictor(self.offset[rows], self.matrix[rows], self.binary)

    @cached_property
    def compressed(self) -> LinearPredictor:
        """A surface of at most size + 1 rows with the same sums of squares."""
        if self.n <= self.size + 1:
            return self
        factor = np.zeros((0, self.size + 1))
        block = max(4096, 8 * self.size)
        for first in range(0, self.n, block):
            rows = np.column_stack([self.matrix[first : first + block], self.offset[first : first + block]])
            factor = np.asarray(np.linalg.qr(np.vstack([factor, rows]), mode="r"))
        small = LinearPredictor(factor[:, -1].copy(), factor[:, :-1].copy())
        small.n = self.n
        return small

    @cached_property
    def gram(self) -> Array:
        return self.matrix.T @ self.matrix / self.n


class FilteredDesign:
    """diag(s)⁻¹ A⁻¹ Z as a function of rho, with s the latent standard deviations or variances."""

    def __init__(self, design: Array, space: Operator | None, power: float) -> None:
        self.design, self.space, self.power = design, space, power

    def exact(self, rho: float) -> Array:
        if self.space is None or rho == 0:
            return self.design
        inverse = self.space.inverse(rho)
        return inverse.solve(self.design) / self.space.variances(inverse)[:, None] ** self.power

    @cached_property
    def interpolated(self) -> Interpolant:
        assert self.space is not None
        return Interpolant(self.exact, 0.125 if self.space.probes.exact else 0.25)


class MarginPredictor(Predictor):
    """sign * (filtered design at rho) @ coefficients, with sign +1 where y is 1 and -1 elsewhere."""

    binary = True

    def __init__(self, filtered: FilteredDesign, sign: Array, slopes: Array, rows: Any = slice(None)) -> None:
        self.filtered, self.sign, self.slopes, self.rows = filtered, sign, slopes, rows
        self.n, self.size = len(sign), filtered.design.shape[1] + 1
        self._last: tuple[float, Array] | None = None
        self._anchor: tuple[float, Array, Array] | None = None  # a rho, and the errors there

    def _designs(self, rho: float) -> Array:
        last = self._last
        if last is None or last[0] != rho:
            designs = self.filtered.interpolated(rho, 2)[:, self.rows]
            if self._anchor is not None:
                centre, level, slope = self._anchor
                designs[0] += level + (rho - centre) * slope
                designs[1] += slope
            last = self._last = rho, designs
        return last[1]

    def anchored(self, rho: float) -> Predictor:
        surface = MarginPredictor(self.filtered, self.sign, self.slopes, self.rows)
        step, filtered = 1e-3 * (1 - rho * rho), self.filtered
        low, high = ((filtered.exact(r) - filtered.interpolated(r)[0])[self.rows] for r in (rho - step, rho + step))
        surface._anchor = rho, (low + high) / 2, (high - low) / (2 * step)
        return surface

    def argument(self, x: Array) -> Array:
        return self.sign * (self._designs(x[-1])[0] @ x[:-1])

    def jacobian(self, x: Array) -> Array:
        design, slope, _ = self._designs(x[-1])
        matrix = np.empty((self.n, self.size))
        matrix[:, :-1], matrix[:, -1] = design, slope @ x[:-1]
        matrix *= self.sign[:, None]
        return matrix

    def bend(self, x: Array, slopes: Array) -> Array:
        first, second = (slopes * self.sign) @ self._designs(x[-1])[1:]
        return np.append(first, second @ x[:-1])

    def subset(self, rows: Array) -> Predictor:
        return MarginPredictor(self.filtered, self.sign[rows], self.slopes, rows)

    def holding(self, rho: float) -> Predictor:
        design = self.sign[:, None] * self.filtered.exact(rho)[self.rows]
        return LinearPredictor(np.zeros(self.n), np.column_stack([design, np.zeros(self.n)]), binary=True)

    def identifies_rho(self, x: Array) -> bool:
        """Marginal probabilities tell of rho only through the covariates' spillovers."""
        return bool(x[self.slopes].any())

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_last": None}


class IndexPredictor(Predictor):
    """y - rho * lag - sum_j g_j(u @ a) * z_j, with x = (coefficients of each g_j, a, rho) and a of unit length."""

    def __init__(self, y: Array, lag: Array, u: Array, z: Array, basis: Basis) -> None:
        self.y, self.lag, self.u, self.z, self.basis = y, lag, u, z, basis
        self.functions = slice(0, z.shape[1] * basis.size)
        self.direction = slice(self.functions.stop, self.functions.stop + u.shape[1])
        self.n, self.size = len(y), self.direction.stop + 1

    def index(self, x: Array) -> Array:
        return self.u @ x[self.direction] / np.linalg.norm(x[self.direction])

    def coefficients(self, x: Array) -> Array:
        """A column for each function."""
        return x[self.functions].reshape(-1, self.basis.size).T

    def argument(self, x: Array) -> Array:
        fitted = np.einsum("ij,ij->i", self.basis(self.index(x)), self.z @ self.coefficients(x).T)
        return self.y - x[-1] * self.lag - fitted

    def sensitivity(self, x: Array) -> Array:
        """The slope of each unit's fitted value in its index."""
        return np.einsum("ij,ij->i", self.basis.slope(self.index(x)), self.z @ self.coefficients(x).T)

    def jacobian(self, x: Array) -> Array:
        t, length = self.index(x), np.linalg.norm(x[self.direction])
        expanded = (self.z[:, :, None] * self.basis(t)[:, None, :]).reshape(self.n, -1)
        turning = (self.u - np.outer(t, x[self.direction] / length)) * (self.sensitivity(x) / length)[:, None]
        return -np.column_stack([expanded, turning, self.lag])

    def subset(self, rows: Array) -> Predictor:
        part = copy.copy(self)
        part.y, part.lag, part.u, part.z = self.y[rows], self.lag[rows], self.u[rows], self.z[rows]
        part.n = len(part.y)
        return part

    def tangent(self, x: Array) -> Array:
        row = np.zeros(self.size)
        row[self.direction] = x[self.direction]
        return row

    def retract(self, x: Array) -> Array:
        x = x.copy()
        x[self.direction] /= np.linalg.norm(x[self.direction])
        return x

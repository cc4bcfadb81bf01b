"""How the loss's argument, (n,), depends on x: a residual, or a linear predictor. Its Jacobian J is (n, len(x))."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from ..arrays import WIDE, Array, Columns, quick_factor
from ..span import r_factor
from .layout import Layout

QR_BLOCK = 4096
"""Rows are folded into a triangular factor this many at a time, which keeps the work in the cache."""

LARGEST_GRAM = 2000
"""Beyond this many columns a step forms only the block of the Gram matrix that it needs."""


class Predictor(ABC):
    """The map from x to the ``n`` arguments of the loss."""

    n: int
    layout: Layout
    linear = False
    has_null_model = True
    """Whether x is still identified when every target of the penalty is zero."""

    @abstractmethod
    def argument(self, x: Array) -> Array:
        """The residuals or linear predictors."""

    @abstractmethod
    def jacobian(self, x: Array) -> Array:
        """Their derivatives in x."""

    @abstractmethod
    def subset(self, rows: Array) -> Predictor:
        """The same predictor on some of the units; spatial lags still see them all."""

    def every_row(self, x: Array) -> Array:
        """The argument in all the equations, also those of missing responses, which are at their best values."""
        return self.argument(x)

    def scaled(self, factors: Array) -> Predictor:
        """The predictor with each unit's argument times its factor."""
        raise NotImplementedError("Only the residuals of a linear model take observation weights.")

    def pull_back(self, x: Array, values: Array) -> Array:
        """values' J, for the Jacobian J."""
        return values.T @ self.jacobian(x)

    @property
    def compressed(self) -> Predictor:
        """A predictor with fewer rows, if there is one, and the same sums of squares."""
        return self

    @property
    def gram(self) -> Array | None:
        """J'J / n, if the Jacobian J is the same for all x and that is worth keeping."""
        return None

    def holding(self, theta: Array) -> Predictor:
        """The predictor when theta will not move."""
        return self

    def rough(self) -> Predictor:
        """A predictor that is cheaper to hold at many values of theta, and good enough to rank them."""
        return self

    def refined(self, x: Array) -> Predictor:
        """The predictor without any error of interpolation, in value or slope, at x."""
        return self

    def identifies_theta(self, x: Array) -> bool:
        return True

    def second_derivatives(self, x: Array, psi: Array) -> Array | None:
        """Those of ``psi @ argument``, a row for each entry of theta; None if they are not worth having."""
        return None


class LinearPredictor(Predictor):
    """offset + matrix @ x."""

    linear = True

    def __init__(self, layout: Layout, offset: Array, matrix: Array, n: int | None = None) -> None:
        self.layout = layout
        self.offset = offset
        self.matrix = matrix
        self.n = n or len(matrix)

    def argument(self, x: Array) -> Array:
        return self.offset + self.matrix @ x

    def jacobian(self, x: Array) -> Array:
        return self.matrix

    def subset(self, rows: Array) -> LinearPredictor:
        return LinearPredictor(self.layout, self.offset[rows], self.matrix[rows])

    def scaled(self, factors: Array) -> LinearPredictor:
        return LinearPredictor(self.layout, factors * self.offset, factors[:, None] * self.matrix)

    @cached_property
    def compressed(self) -> LinearPredictor:
        if len(self.offset) <= self.layout.size + 1:
            return self
        matrix, offset = np.hsplit(self._factor(), [self.layout.size])
        return LinearPredictor(self.layout, offset.ravel(), matrix.copy(), self.n)

    def _factor(self) -> Array:
        return triangular_factor(self.matrix, self.offset)

    @cached_property
    def gram(self) -> Array | None:
        if self.layout.size > LARGEST_GRAM:
            return None
        return self.matrix.T @ self.matrix / self.n


class Residuals(LinearPredictor):
    """y - design @ coefficients - lags @ theta.

    ``matrix`` would be one more copy of the design, so it is made only if asked for. Plain least squares does not.
    """

    def __init__(self, layout: Layout, y: Array, lags: Array, design: Array) -> None:
        self.layout = layout
        self.offset = y
        self.lags = lags
        self.design = design
        self.n = len(y)

    @cached_property
    def matrix(self) -> Array:  # type: ignore[override]
        matrix = self.layout.join_columns(self.design, self.lags)
        return np.negative(matrix, out=matrix)

    def argument(self, x: Array) -> Array:
        return self.offset - self.design @ x[self.layout.coefficients] - self.lags @ x[self.layout.theta_part]

    def pull_back(self, x: Array, values: Array) -> Array:
        return -self.layout.join_columns(values.T @ self.design, values.T @ self.lags)

    def _factor(self) -> Array:
        return -triangular_factor(self.design, self.lags, -self.offset)


def triangular_factor(*columns: Array) -> Array:
    """R with R'R = M'M, for the matrix M of these columns side by side. It keeps the precision that M'M may lose."""
    width = np.column_stack([part[:1] for part in columns]).shape[1]
    is_large = width >= WIDE or len(columns[0]) > QR_BLOCK
    if is_large and (quick := quick_factor(_joint_gram(columns), fewest=1)) is not None:
        return quick
    block = max(QR_BLOCK, 8 * width)
    factor = np.zeros((0, width))
    for first in range(0, len(columns[0]), block):
        rows = np.column_stack([part[first : first + block] for part in columns])
        factor = r_factor(np.vstack([factor, rows]))
    return factor


def _joint_gram(columns: tuple[Array, ...]) -> Array:
    """The Gram matrix of some columns side by side. The first part is the large one, and is not copied."""
    first = Columns(columns[0])
    rest = np.column_stack([columns[0][:, :0], *columns[1:]])
    cross = first.products(rest)
    return np.block([[first.gram(), cross], [cross.T, rest.T @ rest]])

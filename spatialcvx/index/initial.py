"""Rough least-squares fits of a single-index model, cheap enough to try by the hundred.

They ignore the rules and the Jacobian term, and only serve to start the driver.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg.lapack import dposv

from ..arrays import Array, mad
from .predictor import Basis

# Keeps a divisor above zero. The data are standardised, so it is far below any real size.
FLOOR = 1e-12
# A share of each diagonal entry: enough to factor dependent columns, too little to move a fit.
_RIDGE = 1e-9
# In robust standard deviations. Cauchy's weights are then 95% efficient for normal errors.
_CAUCHY_WIDTH = 2.4
# In median squared residuals; for normal errors it is 3 standard deviations.
_SQUARE_CAP = 20
# In robust standard deviations: a residual beyond this is gross, and must not steer a moment.
_RESIDUAL_CAP = 6
# The shares of a Gauss-Newton step to try in turn. The last only renews the weights.
_STEP_FRACTIONS = (1, 0.3, 0.05, 0)
# A fall in deviance below this is not worth another round.
LEAST_GAIN = 0.1


@dataclass(frozen=True)
class InitialIndexFit:
    """A direction, the functions in use, and the best coefficients for those, with rho's last."""

    direction: Array
    functions: Array
    n_knots: int
    basis: Basis
    design: Array
    coefficients: Array
    residuals: Array

    @property
    def blocks(self) -> Array:
        """A row of coefficients for each function."""
        return self.coefficients[:-1].reshape(len(self.functions), -1)


def regress(design: Array, target: Array, weights: Array | float = 1.0) -> Array:
    """Weighted least squares, with a touch of ridge in case the columns are dependent."""
    weighted = design.T * weights
    gram = weighted @ design
    gram.flat[:: len(gram) + 1] += _RIDGE * gram.diagonal() + FLOOR
    return dposv(gram, weighted @ target)[1]


@dataclass(frozen=True)
class IndexData:
    """The data. ``lag`` is zero if rho is held, and then y has had its lag taken off."""

    y: Array
    lag: Array
    u: Array
    z: Array
    kind: str
    robust: bool

    def on(self, rows: Array) -> IndexData:
        return replace(self, y=self.y[rows], lag=self.lag[rows], u=self.u[rows], z=self.z[rows])

    def weights(self, residuals: Array) -> Array | float:
        """Cauchy's weights, for a robust fit."""
        if not self.robust:
            return 1.0
        return 1 / (1 + (residuals / (_CAUCHY_WIDTH * mad(residuals) + FLOOR)) ** 2)

    def capped(self, residuals: Array) -> Array:
        """The residuals, with the gross ones cut back for a robust fit."""
        limit = _RESIDUAL_CAP * mad(residuals)
        if self.robust and limit > 0:
            return np.clip(residuals, -limit, limit)
        return residuals

    def deviance(self, fit: InitialIndexFit) -> float:
        """n log of the mean square, with large residuals capped for a robust fit."""
        squares = fit.residuals**2
        if self.robust:
            squares = np.minimum(squares, _SQUARE_CAP * np.median(squares))
        return len(squares) * math.log(squares.mean() + FLOOR**2)

    def correlation(self, direction: Array, other: Array) -> float:
        """How alike the indices along two directions are, whichever way they run."""
        return abs(float(np.corrcoef(self.u @ direction, self.u @ other)[0, 1]))

    def solve(self, direction: Array, functions: Array, n_knots: int, weights: Array | float) -> InitialIndexFit:
        """The best functions and rho for this direction."""
        direction = direction / np.linalg.norm(direction)
        t = self.u @ direction
        basis = Basis(self.kind, t, n_knots)
        expanded = (self.z[:, functions, None] * basis(t)[:, None, :]).reshape(len(t), -1)
        design = np.column_stack([expanded, self.lag])
        coefficients = regress(design, self.y, weights)
        residuals = self.y - design @ coefficients
        return InitialIndexFit(direction, functions, n_knots, basis, design, coefficients, residuals)

    def direction_jacobian(self, fit: InitialIndexFit) -> Array:
        """The slope of the fitted values in each entry of the direction, along the sphere."""
        t = self.u @ fit.direction
        slope = np.einsum("ij,ij->i", fit.basis.slope(t), self.z[:, fit.functions] @ fit.blocks)
        return (self.u - np.outer(t, fit.direction)) * slope[:, None]

    def refine(self, fit: InitialIndexFit, columns: Array, rounds: int) -> InitialIndexFit:
        """Gauss-Newton steps in the given entries of the direction."""
        for _ in range(rounds):
            weights = self.weights(fit.residuals)
            before = np.sum(weights * fit.residuals**2)
            step = self._gauss_newton_step(fit, columns, weights)
            for fraction in _STEP_FRACTIONS:
                trial = self.solve(fit.direction + fraction * step, fit.functions, fit.n_knots, weights)
                after = np.sum(weights * trial.residuals**2)
                if after <= before:
                    break
            fit = trial
            if after >= before * (1 - LEAST_GAIN / len(self.y)):
                break
        return fit

    def _gauss_newton_step(self, fit: InitialIndexFit, columns: Array, weights: Array | float) -> Array:
        """The move of the direction, on the sphere's tangent plane, with the functions free to follow it."""
        step = np.zeros(len(fit.direction))
        if len(columns) > 1:
            design = np.column_stack([self.direction_jacobian(fit)[:, columns], fit.design])
            step[columns] = regress(design, fit.residuals, weights)[: len(columns)]
            step -= (step @ fit.direction) * fit.direction
        return step

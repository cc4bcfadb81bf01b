"""Rough least-squares fits of a single-index model, cheap enough to try by the hundred.

They ignore the rules and the Jacobian term, and only serve to start the driver.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg.lapack import dposv

from ...arrays import Array, mad
from ...terms.bases import Basis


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


def regress(design: Array, target: Array, weights: Array | float) -> Array:
    """Weighted least squares, with a touch of ridge in case the columns are dependent."""
    weighted = design.T * weights
    gram = weighted @ design
    gram.flat[:: len(gram) + 1] += 1e-9 * gram.diagonal() + 1e-12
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
        return 1 / (1 + (residuals / (2.4 * mad(residuals) + 1e-12)) ** 2) if self.robust else 1.0

    def deviance(self, sketch: InitialIndexFit) -> float:
        """n log of the mean square, with large residuals capped for a robust fit."""
        squares = sketch.residuals**2
        if self.robust:
            squares = np.minimum(squares, 20 * np.median(squares))
        return len(squares) * math.log(squares.mean() + 1e-24)

    def solve(self, direction: Array, functions: Array, n_knots: int, weights: Array | float) -> InitialIndexFit:
        direction = direction / np.linalg.norm(direction)
        t = self.u @ direction
        basis = Basis(self.kind, t, n_knots)
        expanded = (self.z[:, functions, None] * basis(t)[:, None, :]).reshape(len(t), -1)
        design = np.column_stack([expanded, self.lag])
        found = regress(design, self.y, weights)
        return InitialIndexFit(direction, functions, n_knots, basis, design, found, self.y - design @ found)

    def turning(self, sketch: InitialIndexFit) -> Array:
        """The slope of the fitted values in each entry of the direction, along the sphere."""
        t = self.u @ sketch.direction
        slope = np.einsum("ij,ij->i", sketch.basis.slope(t), self.z[:, sketch.functions] @ sketch.blocks)
        return (self.u - np.outer(t, sketch.direction)) * slope[:, None]

    def refine(self, sketch: InitialIndexFit, columns: Array, rounds: int) -> InitialIndexFit:
        """Gauss-Newton steps in the given entries of the direction."""
        for _ in range(rounds):
            weights = self.weights(sketch.residuals)
            before = np.sum(weights * sketch.residuals**2)
            move = np.zeros(len(sketch.direction))
            if len(columns) > 1:
                design = np.column_stack([self.turning(sketch)[:, columns], sketch.design])
                move[columns] = regress(design, sketch.residuals, weights)[: len(columns)]
                move -= (move @ sketch.direction) * sketch.direction
            for fraction in (1, 0.3, 0.05, 0):
                trial = self.solve(sketch.direction + fraction * move, sketch.functions, sketch.n_knots, weights)
                if (after := np.sum(weights * trial.residuals**2)) <= before:
                    break
            sketch = trial
            if after >= before * (1 - 0.1 / len(self.y)):
                break
        return sketch

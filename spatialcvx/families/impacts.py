"""Impacts on a mean that is not linear in eta, such as a probability: slopes for a number, changes for a level.

A direct change is that of a unit's mean when it alone goes from the reference to the level. A total change is that
of the average mean when all units do (LeSage and Pace, 2009, section 10.1.6).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..arrays import Array
from ..process.multiplier import OUTCOME, Changes, Multiplier

BLOCK_CELLS = 1_000_000
"""Variables are taken in blocks of about this many units times variables, to bound the memory."""

SLOPE_STEP = 1e-5
"""Of the central difference that gives the mean's second derivative."""


@dataclass(frozen=True)
class MeanImpacts:
    """E[y] = mean(eta), with eta = inv(A) Z beta / scales, (n,). ``coefficients`` are in the user's units."""

    mean: Callable[[Array], Array]
    mean_slope: Callable[[Array], Array]
    eta: Array
    scales: Array
    coefficients: Array
    multiplier: Multiplier
    changes: Changes

    def __call__(self, eta_slopes: Array, coefficient_slopes: sp.sparray) -> tuple[Array, Array]:
        """The direct and total impacts, and their derivatives in whatever moves the eta and the coefficients so."""
        count, n = len(self.changes.names), len(self.eta)
        values = np.zeros((2, count))
        slopes = np.zeros((2, count, eta_slopes.shape[1]))
        width = max(1, BLOCK_CELLS // n)
        for first in range(0, count, width):
            block = np.arange(first, min(first + width, count))
            for kind, alone in enumerate((True, False)):
                by_unit, in_eta, in_move = self._by_unit(block, alone)
                values[kind, block] = by_unit.mean(axis=0)
                if eta_slopes.size:
                    in_coefficients = self._in_coefficients(block, alone, in_eta, in_move)
                    slopes[kind, block] = in_eta.T @ eta_slopes / n + in_coefficients @ coefficient_slopes
        return values, slopes

    @cached_property
    def _slope(self) -> Array:
        return self.mean_slope(self.eta)[:, None]

    @cached_property
    def _curvature(self) -> Array:
        above, below = (self.mean_slope(self.eta + step) for step in (SLOPE_STEP, -SLOPE_STEP))
        return (above - below)[:, None] / (2 * SLOPE_STEP)

    def _moves(self, changes: Changes, variables: Array, alone: bool) -> Array:
        """How far each variable moves each unit's eta."""
        return self.multiplier.respond(*changes.slopes(self.coefficients, variables), alone) / self.scales[:, None]

    def _by_unit(self, block: Array, alone: bool) -> tuple[Array, Array, Array]:
        """Each unit's impact, and its derivatives in the unit's eta and in the move of that eta."""
        move = self._moves(self.changes, block, alone)
        impact = self._slope * move
        in_eta = self._curvature * move
        in_move = np.repeat(self._slope, len(block), axis=1)
        origin = self.changes.origin[block]
        if (whole := origin == OUTCOME).any():
            end = self.eta[:, None] + move[:, whole]
            impact[:, whole] = self.mean(end)
            in_eta[:, whole] = in_move[:, whole] = self.mean_slope(end)
        discrete = origin >= 0
        if self.changes.to_reference is not None and discrete.any():
            factors, which = np.unique(origin[discrete], return_inverse=True)
            start = self.eta[:, None] + self._moves(self.changes.to_reference, factors, alone)
            end = start[:, which] + move[:, discrete]
            impact[:, discrete] = self.mean(end) - self.mean(start)[:, which]
            in_move[:, discrete] = self.mean_slope(end)
            in_eta[:, discrete] = in_move[:, discrete] - self.mean_slope(start)[:, which]
        return impact, in_eta, in_move

    def _in_coefficients(self, block: Array, alone: bool, in_eta: Array, in_move: Array) -> Array:
        """The derivatives in the coefficients through the moves: to the level, and first back to the reference."""
        size, scales = len(self.coefficients), self.scales[:, None]
        found = self.changes.each_loading(block, *self.multiplier.weights(in_move / scales, alone), size)
        origin = self.changes.origin[block]
        discrete = origin >= 0
        if self.changes.to_reference is not None and discrete.any():
            weights = self.multiplier.weights(in_eta[:, discrete] / scales, alone)
            found[discrete] += self.changes.to_reference.each_loading(origin[discrete], *weights, size)
        return found

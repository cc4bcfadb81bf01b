"""Impacts on the probabilities of a binary response: slopes for a number, and changes for a dummy or a level.

A direct change is that of a unit's probability when it alone goes from the reference to the level. A total change
is that of the mean probability when all units do.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..arrays import Array
from ..process.changes import Changes
from ..process.multiplier import Multiplier
from ..terms.links import density, probability
from ..terms.losses import Loss

BLOCK_CELLS = 1_000_000
"""Variables are taken in blocks of about this many units times variables, to bound the memory."""

DENSITY_STEP = 1e-5
"""For the slope of the link's density, which a user's own link does not give."""


@dataclass(frozen=True)
class ProbabilityImpacts:
    """P = F(index), where the index is inv(A) Z beta / scales. ``coefficients`` are in the user's units."""

    link: Loss
    index: Array
    scales: Array
    coefficients: Array
    multiplier: Multiplier
    changes: Changes

    def __call__(self, index_slopes: Array, coefficient_slopes: sp.sparray) -> tuple[Array, Array]:
        """The direct and total impacts, and their derivatives in whatever moves the index and the coefficients so."""
        count, n = len(self.changes.names), len(self.index)
        values = np.zeros((2, count))
        slopes = np.zeros((2, count, index_slopes.shape[1]))
        width = max(1, BLOCK_CELLS // n)
        for first in range(0, count, width):
            block = np.arange(first, min(first + width, count))
            for kind, alone in enumerate((True, False)):
                by_unit, in_index, in_move = self._by_unit(block, alone)
                values[kind, block] = by_unit.mean(axis=0)
                if index_slopes.size:
                    in_coefficients = self._in_coefficients(block, alone, in_index, in_move)
                    slopes[kind, block] = in_index.T @ index_slopes / n + in_coefficients @ coefficient_slopes
        return values, slopes

    @cached_property
    def _density(self) -> Array:
        return density(self.link, self.index)[:, None]

    @cached_property
    def _density_slope(self) -> Array:
        above, below = (density(self.link, self.index + step) for step in (DENSITY_STEP, -DENSITY_STEP))
        return (above - below)[:, None] / (2 * DENSITY_STEP)

    def _moves(self, changes: Changes, variables: Array, alone: bool) -> Array:
        """How far each variable moves each unit's index."""
        return self.multiplier.respond(*changes.slopes(self.coefficients, variables), alone) / self.scales[:, None]

    def _by_unit(self, block: Array, alone: bool) -> tuple[Array, Array, Array]:
        """Each unit's impact, and its derivatives in the unit's index and in the move of that index."""
        move = self._moves(self.changes, block, alone)
        impact = self._density * move
        in_index = self._density_slope * move
        in_move = np.repeat(self._density, len(block), axis=1)
        origin = self.changes.origin[block]
        discrete = origin >= 0
        if self.changes.to_reference is not None and discrete.any():
            factors, which = np.unique(origin[discrete], return_inverse=True)
            start = self.index[:, None] + self._moves(self.changes.to_reference, factors, alone)
            end = start[:, which] + move[:, discrete]
            impact[:, discrete] = probability(self.link, end) - probability(self.link, start)[:, which]
            in_move[:, discrete] = density(self.link, end)
            in_index[:, discrete] = in_move[:, discrete] - density(self.link, start)[:, which]
        return impact, in_index, in_move

    def _in_coefficients(self, block: Array, alone: bool, in_index: Array, in_move: Array) -> Array:
        """The derivatives in the coefficients through the moves: to the level, and first back to the reference."""
        size, scales = len(self.coefficients), self.scales[:, None]
        found = self.changes.each_loading(block, *self.multiplier.weights(in_move / scales, alone), size)
        origin = self.changes.origin[block]
        discrete = origin >= 0
        if self.changes.to_reference is not None and discrete.any():
            weights = self.multiplier.weights(in_index[:, discrete] / scales, alone)
            found[discrete] += self.changes.to_reference.each_loading(origin[discrete], *weights, size)
        return found

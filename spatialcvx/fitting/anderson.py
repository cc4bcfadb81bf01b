"""Extrapolation of the driver's rounds, which on their own converge only linearly under LLA and CCCP."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..objective.objective import Objective, Point
from ..objective.penalty import PenaltyTerm

_MEMORY = 6


class Accelerator:
    """Anderson's method over the rounds spent on one pattern of signs.

    A leap is taken only if it keeps those signs and the rules, and lowers the objective. The driver always
    ends on an ordinary round, so what it certifies is unchanged.
    """

    def __init__(self, objective: Objective, shrinkage: PenaltyTerm) -> None:
        self.objective, self.shrinkage = objective, shrinkage
        self.points: list[Array] = []
        self.moves: list[Array] = []

    def _signs(self, x: Array) -> Array:
        targets = self.shrinkage.targets
        return np.append(np.sign(x[targets.singles]), x[targets.groups].any(axis=1))

    def leap(self, before: Array, reached: Point) -> tuple[Point, float]:
        """A better point than the one a round reached, if there is one, and the further gain."""
        move = reached.x - before
        if (self._signs(before) != self._signs(reached.x)).any():
            self.points, self.moves = [], []
            return reached, 0.0
        self.points, self.moves = [*self.points, reached.x][-_MEMORY:], [*self.moves, move][-_MEMORY:]
        if len(self.moves) < 2 or move @ move < 1e-3 * (self.moves[-2] @ self.moves[-2]):
            return reached, 0.0
        mix = np.linalg.lstsq(np.diff(self.moves, axis=0).T, move, rcond=1e-8)[0]
        if found := self._try(reached, -mix @ np.diff(self.points, axis=0)):
            return found
        best, gain = reached, 0.0
        while found := self._try(best, move):  # creeping away from a saddle: stride on
            best, gain, move = found[0], gain + found[1], 2 * move
        return best, gain

    def _try(self, point: Point, move: Array) -> tuple[Point, float] | None:
        x = point.x + move
        objective, shrinkage = self.objective, self.shrinkage
        if abs(move[-1]) > 0.2 * (1 - x[-1] ** 2) or not objective.region.contains(x):
            return None
        if objective.region.rows.violation(x) > 1e-14:  # magnified rounding would pass for a gain
            return None
        if (self._signs(x) != self._signs(point.x)).any():
            return None
        trial = objective.at(objective.surface.retract(x))
        gain = point.value(trial.kappa) + shrinkage.value(point.x) - trial.value(trial.kappa) - shrinkage.value(trial.x)
        return (trial, gain) if gain > 0 else None

"""The guards on a step: a line search, and damping after a step that it had to shorten."""

from __future__ import annotations

from typing import NamedTuple

from ..arrays import Array
from ..objective.objective import Objective
from ..objective.term import Point

HALVINGS = 25

ROUNDING = 2e-13
"""A full step is taken even if the objective rises by this share, which is its rounding error."""

RELAX = 5.0
TIGHTEN = 10.0
LEAST_DAMPING = 1e-3
STALLED = 1e3
"""With this much damping a step is all but the gradient's. If even that gains nothing, no step will."""

MOST_DAMPING = 1e9


class Move(NamedTuple):
    """Where a round ended, the fall of the objective, and the share of the step that was taken."""

    point: Point
    gain: float
    fraction: float

    @property
    def is_full(self) -> bool:
        return self.fraction == 1


def line_search(objective: Objective, point: Point, target: Array, dispersion: float, backtrack: bool) -> Move:
    """Go to ``target`` or, with ``backtrack``, as far towards it as lowers the objective."""
    before = objective.value(point, dispersion)
    x, fraction = target, 1.0
    allowance = ROUNDING * (abs(before) + point.loss)
    for _ in range(HALVINGS if backtrack else 1):
        reached = objective.at(objective.retract(x))
        gain = before - objective.value(reached, dispersion)
        if gain >= -allowance:
            return Move(reached, max(gain, 0.0), fraction)
        fraction /= 2
        x = point.x + fraction * (target - point.x)
        allowance = 0.0
    return Move(point, 0.0, 0.0)


class Damping(NamedTuple):
    """Levenberg and Marquardt's weight: the share of its diagonal that is added to the loss's Hessian."""

    weight: float = 0.0

    def after(self, move: Move) -> Damping:
        """Trust the quadratic model more after a full step, and less after a shortened one."""
        if move.is_full:
            return Damping(self.weight / RELAX)
        least = LEAST_DAMPING / max(move.fraction, LEAST_DAMPING)  # the shorter the step, the more
        return Damping(max(TIGHTEN * self.weight, least))

    def has_stalled(self, move: Move) -> bool:
        if move.fraction == 0:
            return self.weight > STALLED
        return self.weight > MOST_DAMPING

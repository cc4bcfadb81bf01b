"""The alternating driver, which serves every model, loss and penalty.

A round replaces each term by a convex one with the same slope (majorise-minimise; Hunter and Lange, 2004), and
minimises their sum. A line search and damping guard it, and Anderson's extrapolation speeds it up.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..objective.objective import Objective
from ..objective.term import Point
from ..solve.active_set import ActiveSet
from ..solve.curves import follow_curves
from ..solve.engine import Answer, Engine
from ..solve.step import Step
from ..solve.tolerances import ROUNDING

ROUGH = 1e-4
"""The tolerance for fits that only serve to compare or to start others."""

LEAST_LOSS = 1e-8
"""Tolerances are relative to the mean loss. A perfect fit has none, so it counts as at least this many scales²."""

SOLVER_PRECISION = 1e-13
"""A solver cannot show a smaller relative gain than this."""

KINKED_PRECISION = 1e-10
"""Nor can steps on a loss with kinks, if its argument is curved: they hop between neighbouring vertices."""

HALVINGS = 25

RELAX = 5.0

TIGHTEN = 10.0

LEAST_DAMPING = 1e-3

STALLED = 1e3
"""With this much damping a step is all but the gradient's. If even that gains nothing, no step will."""

MOST_DAMPING = 1e9

MOST_RENEWALS = 150
"""A local datafit needs ten or so. One that takes this many is creeping along a ridge."""

MEMORY = 6
"""How many rounds are combined."""

FAST_ENOUGH = 1e-3
"""Rounds whose squared length falls by this factor need no help."""

PARALLEL = 1e-8
"""Successive moves are nearly parallel; directions weaker than this are rounding."""

LONGEST_IN_THETA = 0.2
"""How far atanh(theta) may be extrapolated."""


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
    allowance = 2 * ROUNDING * (abs(before) + point.size)  # a full step may raise the objective by its rounding
    for _ in range(HALVINGS if backtrack else 1):
        reached = objective.at(objective.retract(x), point)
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


class Anderson:
    """Anderson's (1965) extrapolation over rounds with one pattern of signs: LLA and CCCP converge only linearly.

    A point is taken only if it keeps those signs and the rules, and lowers the objective. The driver always
    ends on an ordinary round, so what it certifies is unchanged.
    """

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self.points: list[Array] = []
        self.steps: list[Array] = []

    def extrapolate(self, before: Point, move: Move) -> Move:
        """The move, carried further if that is better."""
        if not move.is_full or self.objective.datafit.kink is not None:
            return move
        x = move.point.x
        if not self._same_signs(before.x, x):
            self.points, self.steps = [], []
            return move
        step = x - before.x
        self.points = [*self.points, x][-MEMORY:]
        self.steps = [*self.steps, step][-MEMORY:]
        if len(self.steps) < 2 or step @ step < FAST_ENOUGH * (self.steps[-2] @ self.steps[-2]):
            return move

        # The mix of the earlier rounds whose own step would be shortest.
        mix = np.linalg.lstsq(np.diff(self.steps, axis=0).T, step, rcond=PARALLEL)[0]
        if further := self._try(move, -mix @ np.diff(self.points, axis=0)):
            return further
        # That fails when the rounds move slowly away from a saddle point. Then the step is doubled while that helps.
        # An unbounded objective has a ridge beyond its minimum, which such a step could jump.
        while not self.objective.is_unbounded and (further := self._try(move, step)):
            move = further
            step = 2 * step
        return move

    def _same_signs(self, one: Array, other: Array) -> bool:
        targets = self.objective.targets
        return bool((targets.signs(one) == targets.signs(other)).all())

    def _try(self, move: Move, step: Array) -> Move | None:
        objective, layout = self.objective, self.objective.layout
        x = move.point.x + step
        moves = zip(objective.process.parameters, layout.theta(x), layout.theta(step), strict=True)
        if any(abs(moved) > LONGEST_IN_THETA * parameter.speed(value) for parameter, value, moved in moves):
            return None
        # Extrapolation magnifies rounding in a rule, and breaking the rule would pass for a gain.
        if objective.linear.rows.violation(x) > ROUNDING / 10 or not self._same_signs(x, move.point.x):
            return None
        x = objective.retract(x)
        if not objective.contains(x):
            return None
        trial = objective.at(x, move.point)
        dispersion = objective.datafit.dispersion(trial)
        gain = objective.value(move.point, dispersion) - objective.value(trial, dispersion)
        if not gain > 0:
            return None
        return Move(trial, move.gain + gain, move.fraction)


@dataclass(frozen=True)
class Solution:
    """Where the driver stopped, or where it is to start. ``gains`` has the fall of the objective in each round.

    If it ``ran_away``, an unbounded objective had no minimum near the start, and x is just one round from there.
    """

    x: Array
    active: ActiveSet | None = None
    converged: bool = False
    gains: list[float] = field(default_factory=list)
    point: Point | None = None
    ran_away: bool = False

    @property
    def at(self) -> Point:
        assert self.point is not None
        return self.point


@dataclass(frozen=True)
class Driver:
    """An engine and the stopping rule."""

    engine: Engine
    tol: float
    max_iter: int

    def minimize(
        self, objective: Objective, start: Solution, tol: float = ROUGH, rounds: int | None = None
    ) -> Solution:
        """Alternate until x settles: sigma² in closed form, then a convex step in the coefficients and rho."""
        point, active = objective.at(start.x, start.point), start.active
        feasible = objective.contains(point.x)
        damping, anderson = Damping(), Anderson(objective)
        gains: list[float] = []
        renewals = 0
        first: Solution | None = None

        for _ in range(min(rounds or self.max_iter, self.max_iter)):
            sigma2 = objective.datafit.dispersion(point)  # closed form
            pieces = objective.convexify(point, sigma2)  # CCCP, LLA, a parabola for rho, the rules
            step = Step.around(point.x, pieces, objective.moving(point.x), damping.weight, not self.engine.conic)
            answer = self.engine.solve(step, active)  # the active set if KKT holds, else CVXPY
            reached = follow_curves(self.engine, pieces, step, answer)  # a rule on an impact moves with rho
            active, target = reached.active, step.embed(reached.x)
            if not feasible:  # a start that breaks the rules has no value to compare with
                point = objective.at(objective.retract(target), point)
                feasible = objective.contains(point.x)
                continue

            converged = has_converged(objective, point, step, answer, max(tol, self.tol))
            move = line_search(objective, point, target, sigma2, backtrack=not converged)
            if converged or damping.has_stalled(move):
                gains.append(move.gain)
                point = objective.datafit.renewed(move.point, max(tol, self.tol))  # a latent field's sites move
                if point is move.point:
                    return Solution(point.x, active, converged and answer.accurate, gains, point)
                if (renewals := renewals + 1) == MOST_RENEWALS:
                    break
                damping, anderson = Damping(), Anderson(objective)
                continue
            damping = damping.after(move)
            move = anderson.extrapolate(point, move)
            point = move.point
            gains.append(move.gain)
            if objective.is_unbounded:
                first = first or Solution(point.x, active, False, gains[:], point, ran_away=True)
                if objective.sample.has_run_away(objective.layout.theta(point.x)):
                    return first
        return Solution(point.x, active, False, gains, point)


def has_converged(objective: Objective, point: Point, step: Step, answer: Answer, tol: float) -> bool:
    """Whether the step moves the fitted values by less than ``tol`` times the size of the residuals."""
    size = max(point.size, LEAST_LOSS * objective.datafit.scale**2)
    if answer.active is not None and not step.atoms:
        move = answer.x - step.centre
        return bool(move @ step.hessian @ move <= tol**2 * size)
    # x is only as precise as the solver, or the loss has kinks: judge by the objective.
    hops = objective.datafit.kink is not None and not objective.predictor.linear
    precision = KINKED_PRECISION if hops else SOLVER_PRECISION
    return bool(step.value(step.centre) - step.value(answer.x) <= max(tol**2, precision) * size)

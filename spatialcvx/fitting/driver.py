"""The alternating driver, which serves every model, loss and penalty."""

from __future__ import annotations

from dataclasses import dataclass, field

from ..arrays import Array
from ..objective.objective import Objective
from ..objective.term import Point
from ..solve.active_set import ActiveSet
from ..solve.curves import follow_curves
from ..solve.engine import Answer, Engine
from ..solve.step import Step
from .safeguards import Anderson, Damping, line_search

ROUGH = 1e-4
"""The tolerance for fits that only serve to compare or to start others."""

LEAST_LOSS = 1e-8
"""Tolerances are relative to the mean loss. A perfect fit has none, so it counts as at least this many scales²."""

SOLVER_PRECISION = 1e-13
"""A solver cannot show a smaller relative gain than this."""

KINKED_PRECISION = 1e-10
"""Nor can steps on a loss with kinks, if its argument is curved: they hop between neighbouring vertices."""


@dataclass(frozen=True)
class Solution:
    """Where the driver stopped, or where it is to start. ``gains`` has the fall of the objective in each round."""

    x: Array
    active: ActiveSet | None = None
    converged: bool = False
    gains: list[float] = field(default_factory=list)
    point: Point | None = None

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
        point, active = objective.at(start.x), start.active
        feasible = objective.contains(point.x)
        damping, anderson = Damping(), Anderson(objective)
        gains: list[float] = []

        for _ in range(min(rounds or self.max_iter, self.max_iter)):
            sigma2 = objective.datafit.dispersion(point)  # closed form
            pieces = objective.convexify(point, sigma2)  # CCCP, LLA, a parabola for rho, the rules
            step = Step.around(point.x, pieces, objective.moving(point.x), damping.weight, not self.engine.conic)
            answer = self.engine.solve(step, active)  # the active set if KKT holds, else CVXPY
            reached = follow_curves(self.engine, pieces, step, answer)  # a rule on an impact moves with rho
            active, target = reached.active, step.embed(reached.x)
            if not feasible:  # a start that breaks the rules has no value to compare with
                point = objective.at(objective.retract(target))
                feasible = objective.contains(point.x)
                continue

            converged = has_converged(objective, point, step, answer, max(tol, self.tol))
            move = line_search(objective, point, target, sigma2, backtrack=not converged)
            if converged or damping.has_stalled(move):
                return Solution(move.point.x, active, converged and answer.accurate, [*gains, move.gain], move.point)
            damping = damping.after(move)
            move = anderson.extrapolate(point, move)
            point = move.point
            gains.append(move.gain)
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

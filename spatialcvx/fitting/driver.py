"""The alternating driver, which serves every model, loss and penalty."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.optimize import minimize_scalar

from ..arrays import Array
from ..objective.objective import Objective, Point
from ..objective.penalty import PenaltyTerm
from ..solve.active_set import ActiveSet
from ..solve.engine import Engine
from ..solve.step import build_step
from .anderson import Accelerator

ROUGH = 1e-4
"""The tolerance for fits that only serve to compare or to start others."""


@dataclass(frozen=True)
class Solution:
    """Where the driver stopped. ``gains`` has the fall of the objective in each round."""

    x: Array
    face: ActiveSet | None = None
    converged: bool = False
    gains: list[float] = field(default_factory=list)
    point: Point | None = None

    @property
    def at(self) -> Point:
        assert self.point is not None
        return self.point


@dataclass(frozen=True)
class Driver:
    """An engine and the stopping rule. ``held`` marks entries of x that stay as they start."""

    engine: Engine
    tol: float
    max_iter: int
    held: Array

    def minimize(
        self,
        objective: Objective,
        shrinkage: PenaltyTerm,
        start: Solution,
        tol: float = ROUGH,
        rounds: int | None = None,
    ) -> Solution:
        """Alternate until x settles: a convex step in the coefficients and rho, then kappa in closed form."""
        tol, atoms = max(tol, self.tol), self.engine.uses_atoms(objective)
        surface, accelerator = objective.surface, Accelerator(objective, shrinkage)
        point, face, damping = objective.at(start.x), start.face, 0.0
        gains: list[float] = []
        feasible = objective.region.contains(point.x)
        for _ in range(min(rounds or self.max_iter, self.max_iter)):
            step = build_step(objective, shrinkage, point, self.held, atoms, damping)
            answer = self.engine.solve(step, face)
            face, move, target = answer.face, answer.x - step.centre, step.embed(answer.x)
            if not feasible:
                point, feasible = objective.at(surface.retract(target)), True
                continue

            size = max(point.loss, 1e-8 * objective.scale**2)
            if face is not None and not atoms:
                settled = move @ step.hessian @ move <= tol**2 * size
            else:  # x is only as precise as the solver, or the loss has kinks: judge by the objective
                floor = 1e-13 if surface.linear or objective.kink is None else 1e-10
                settled = step.value(step.centre) - step.value(answer.x) <= max(tol**2, floor) * size
            reached, gain, fraction = _descend(objective, shrinkage, point, target, 1 if settled else 25)
            if settled or damping > (1e3 if fraction == 0 else 1e9):
                return Solution(reached.x, face, bool(settled) and answer.accurate, [*gains, gain], reached)
            damping = damping / 5 if fraction == 1 else max(10 * damping, 1e-3 / max(fraction, 1e-3))
            if fraction == 1 and not objective.kink:
                reached, extra = accelerator.leap(point.x, reached)
                gain += extra
            point = reached
            gains.append(gain)
        return Solution(point.x, face, False, gains, point)

    def search_rho(self, objective: Objective, shrinkage: PenaltyTerm, start: Solution) -> Solution:
        """Locate rho by golden section with parabolic steps on its profile; each trial refits the rest.

        The search spans rho's whole range, and only has to find the right valley: ``minimize`` goes on.
        """
        low, high = objective.region.rho_range
        if objective.rho is not None or high - low < 0.05:
            return start
        trials: dict[float, tuple[float, Solution]] = {}

        def profile(rho: float) -> float:
            nearest = trials[min(trials, key=lambda tried: abs(tried - rho))][1] if trials else start
            held, space = replace(objective.holding(rho), space=None), objective.space
            fit = self.minimize(held, shrinkage, Solution(np.append(nearest.x[:-1], rho), nearest.face), 1e-2)
            trials[rho] = held.deviance(fit.at.loss, space.rough_logdet(rho)[0] / space.n if space else 0.0), fit
            return trials[rho][0]

        minimize_scalar(profile, bounds=(low, high), method="bounded", options={"xatol": 0.05})
        return min(trials.values(), key=lambda trial: trial[0])[1]


def total(shrinkage: PenaltyTerm, kappa: float) -> Callable[[Point], float]:
    """The penalised objective at a given kappa."""
    return lambda point: point.value(kappa) + shrinkage.value(point.x)


def _descend(
    objective: Objective, shrinkage: PenaltyTerm, point: Point, target: Array, trials: int
) -> tuple[Point, float, float]:
    """Go to ``target``, or as far towards it as lowers the objective: the point, the gain, the fraction."""
    value = total(shrinkage, point.kappa)
    before = value(point)
    for halving in range(trials):
        fraction = 0.5**halving
        x = point.x + fraction * (target - point.x) if halving else target
        reached = objective.at(objective.surface.retract(x))
        gain = before - value(reached)
        if gain >= -2e-13 * (abs(before) + point.loss) * (halving == 0):  # a full step may lose to rounding
            return reached, max(gain, 0.0), fraction
    return point, 0.0, 0.0

"""Fits without the penalty: of the selected model, or of all the columns."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..objective.function_penalty import walls_along
from ..objective.likelihood import WeakRidge
from ..objective.objective import Objective
from ..objective.penalty import FunctionShare, PenaltyPlan
from .driver import Driver, Solution
from .path import Path, PathPoint
from .search import minimize_widely
from .task import Start

MOST_REFINEMENTS = 30


def unshrunk_fit(driver: Driver, objective: Objective, near: Solution) -> Start:
    """The exact minimum of an objective that has lost its penalty or some rules, from a solution that had them."""
    ridge = objective.find(WeakRidge)
    if ridge is not None and ridge.automatic:  # the family puts it back if the classes are separated
        objective = replace(objective, others=tuple(term for term in objective.others if term is not ridge))
    return exact_fit(driver, objective.family.refit(driver, objective, Solution(near.x)))


def exact_fit(driver: Driver, start: Start) -> Start:
    """The minimum to the full tolerance, with every approximate term made exact where it ends."""
    objective = start.objective
    solution = minimize_widely(driver, objective, start.solution, tol=0.0)
    for _ in range(MOST_REFINEMENTS):
        refined = objective.refined(solution.at)
        if refined is objective:
            return Start(objective, solution, start.runaways)
        objective = refined
        solution = driver.minimize(objective, solution, tol=0.0)
    return Start(objective, replace(solution, converged=False), start.runaways)


def selected_model(path: Path, chosen: PathPoint) -> tuple[Path, Start]:
    """A path that holds the chosen fit's zeros and ties, and shrinks nothing, at every lam; and its start."""
    objective, targets = path.objective, path.targets
    kept = (targets.lengths(chosen.solution.x) > 0) | ~targets.selectable
    walled = objective.allowing(kept)
    faces = walls_along(path.plan.functions, chosen.lam, chosen.solution.x)
    walled = walled.penalized(replace(walled.penalty, functions=faces))
    free = walled.face(walled.at(chosen.solution.x)).directions().shape[1]
    if free >= objective.n:
        raise ValueError(
            f"refit=True cannot estimate the selected model: it has {free:,} parameters for {objective.n:,} units. "
            "Use a penalty that drops more, such as penalty='scad' with lam='ebic'."
        )
    start = unshrunk_fit(path.driver, walled, chosen.solution)
    walls = walled.penalty
    plan = PenaltyPlan(walls.targets, walls.covers, np.zeros(len(targets)), walls.lam * objective.scaling.unit)
    plan = replace(plan, functions=tuple(FunctionShare(wall, 0.0, its_lam) for wall, its_lam in faces))
    return replace(path, objective=start.objective, plan=plan), start

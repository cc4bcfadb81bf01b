"""Each target's share of lam. The adaptive lasso and the plug-in rule take it from a fit of all the columns."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..objective.likelihood import WeakRidge
from ..objective.objective import Objective
from ..objective.penalty import PenaltyPlan
from ..terms.penalties import AdaptiveLasso
from .driver import Driver, Solution
from .path import WIDE
from .task import Start, Task

SMALLEST_SIZE = 1e-6
"""A smaller estimate, relative to the largest, counts as this: one of zero would get an infinite lam."""

LEAST_STIFFNESS = 1e-12


def full_fit(task: Task, driver: Driver, objective: Objective, start: Solution) -> Solution:
    """The unpenalised fit; a ridge fit, at the start's theta, if there are too few units for one."""
    objective = objective.allowing(True)
    if objective.crowding <= WIDE:
        return objective.family.full_fit(driver, objective, start)
    curvatures = np.zeros(objective.layout.size)
    curvatures[task.covariates] = objective.family.wide_ridge * objective.crowding
    objective = objective.with_term(WeakRidge(curvatures))
    if objective.estimates_theta:
        objective = objective.holding(objective.layout.theta(start.x))
    return driver.minimize(objective, start, tol=0.0)


def adapted(task: Task, plan: PenaltyPlan, driver: Driver, start: Start) -> tuple[PenaltyPlan, float]:
    """The plan with the lam of each adaptive target divided by its size, and the plug-in value of the path's lam."""
    objective, targets = start.objective, plan.targets
    plugin = isinstance(task.lam, str) and task.lam == "plugin"
    by_plugin = plugin & plan.selecting
    adaptive = by_plugin | plan.where(lambda penalty: isinstance(penalty, AdaptiveLasso))
    if not adaptive.any():
        return plan, math.nan

    if task.start is None:
        full = full_fit(task, driver, objective, start.solution).at
        lengths = targets.lengths(full.x)
    else:  # for a target that the start screened out, one gradient step stands in for its estimate
        full = start.solution.at
        stiffness = np.mean(objective.predictor.jacobian(full.x) ** 2, axis=0) + LEAST_STIFFNESS
        lengths = targets.lengths(full.x)
        lengths = np.where(lengths > 0, lengths, targets.lengths(objective.loss_gradient(full) / stiffness))
    floor = SMALLEST_SIZE * max(lengths.max(), SMALLEST_SIZE)
    divisor = np.where(adaptive, targets.factor * np.maximum(lengths, floor), 1.0)
    divisor[by_plugin] *= targets.root_size[by_plugin]  # the published rule gives a group no more than a single
    level = objective.scaling.unit * objective.family.plugin_level(full)
    plan = replace(plan, relative=plan.relative / divisor, fixed=plan.fixed / divisor)
    return plan, level * math.log(objective.n) / objective.n

"""Choosing lam: given, by a criterion along the path, or by cross-validation."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..objective.objective import Objective
from ..objective.penalty import PenaltyPlan
from ..objective.term import WeakRidge
from ..terms.penalties import AdaptiveLasso, is_convex
from . import search
from .criteria import CRITERIA
from .driver import Driver, Solution
from .path import WIDE, Path, PathPoint
from .stepwise import improve
from .task import Start, Task

CRITERION_TIE = 1e-4
CV_TIE = 1e-3
"""Scores this close differ only by the tolerance of rough fits. Of such fits the sparsest is taken."""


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


@dataclass(frozen=True)
class Choice:
    """The fits by falling lam, the best of them, and the cross-validation scores if any."""

    points: list[PathPoint]
    best: PathPoint
    cv: Array | None = None


def choose_lam(task: Task, path: Path, start: Solution, plugin: float) -> Choice:
    lam = task.lam
    if not isinstance(lam, str):
        return _among(task, path, start, np.unique(np.asarray(lam, float)))
    if lam == "plugin":
        return _among(task, path, start, np.array([plugin]))

    lams = path.grid(start, task.n_lams)
    points = path.trace(lams, start, lam if lam in CRITERIA else "bic")
    if task.folds is not None:
        cv = cross_validate(path, np.array([point.lam for point in points]), start, task.folds)
        return Choice(points, points[int(np.argmax(cv <= cv.min() + CV_TIE))], cv)

    path, points = _with_design_effect(path, points, lam)
    best = _least(points, lam)
    better = improve(path, best, lams, lam)
    if better is not best:
        points = [better, *(point for point in points if point.lam != better.lam)]
        points.sort(key=lambda point: -point.lam)
    return Choice(points, better)


def _among(task: Task, path: Path, start: Solution, lams: Array) -> Choice:
    """The best by BIC of the given values."""
    if len(lams) == 1:
        points = [_single(task, path, start, lams[0])]
    else:
        points = _with_design_effect(path, path.trace(lams, start, None), "bic")[1]
    return Choice(points, _least(points, "bic"))


def _with_design_effect(path: Path, points: list[PathPoint], criterion: str) -> tuple[Path, list[PathPoint]]:
    """The path and its fits, with the design effect of the fit that the plain criterion prefers."""
    objective = path.objective
    inflation = objective.family.design_effect(objective, _least(points, criterion).solution.x)
    if inflation == 1:
        return path, points
    points = [replace(point, score=replace(point.score, inflation=inflation)) for point in points]
    return replace(path, inflation=inflation), points


def _least(points: list[PathPoint], criterion: str) -> PathPoint:
    least = min(point.score[criterion] for point in points)
    return next(point for point in points if point.score[criterion] <= least + CRITERION_TIE)


def _single(task: Task, path: Path, start: Solution, lam: float) -> PathPoint:
    """The fit at one lam. Under a concave penalty: the better of two, from the null and the full model."""
    objective, driver = path.objective, path.driver
    first = path.fit(lam, start)
    if path.plan.where(is_convex).all() or task.start is not None or objective.crowding > WIDE:
        return first
    # Rules can hold a full start's coefficient at zero, or a null start's away from it. Then both are tried.
    in_use = path.targets.lengths(start.x) > 0
    others = []
    if not in_use.all():
        others.append(full_fit(task, driver, objective, start))
    if in_use.any():
        others.append(driver.minimize(objective.allowing(False), start))
    best = first
    for other in others:
        rival = path.fit(lam, other)
        if search.better(objective.penalized(path.term(lam)), best.solution, rival.solution) is not best.solution:
            best = rival
    return best


def cross_validate(path: Path, lams: Array, start: Solution, folds: Array) -> Array:
    """The deviance of the held-out units at each of the falling ``lams``. The graph stays whole."""
    objective = path.objective
    losses, logdets = np.zeros((2, len(lams)))
    for fold in np.unique(folds):
        training = replace(path, objective=objective.on_units(np.flatnonzero(folds != fold)))
        held_out = objective.on_units(np.flatnonzero(folds == fold))
        share = held_out.n / objective.n
        for k, point in enumerate(training.trace(lams[::-1], start, None)):
            losses[k] += share * held_out.at(point.solution.x).loss
            logdets[k] += share * held_out.logdet(point.solution.x)
    return np.array([objective.deviance(*each, path.ratio) for each in zip(losses, logdets, strict=True)])

"""Choosing lam: given, by a criterion along the path, or by cross-validation."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..terms.penalties import is_convex
from . import search
from .adaptive import full_fit
from .criteria import CRITERIA
from .driver import Solution
from .path import WIDE, Path, PathPoint
from .stepwise import improve
from .task import Task

CRITERION_TIE = 1e-4
CV_TIE = 1e-3
"""Scores this close differ only by the tolerance of rough fits. Of such fits the sparsest is taken."""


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

"""Choosing lam: given, by a criterion along the path, by cross-validation, or by the plug-in rule."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..objective.objective import Objective
from ..objective.penalty import PenaltyTerm
from ..terms.penalties import FLAT, AdaptiveLasso, goes_flat, is_convex
from . import search
from .criteria import CRITERIA
from .driver import Driver, Solution
from .path import WIDE, Path, PathPoint
from .task import Start, Task

CRITERION_TIE = 1e-4
CV_TIE = 1e-3
"""Scores this close differ only by the tolerance of rough fits. Of such fits the sparsest is taken."""

SMALLEST_SIZE = 1e-6
"""A smaller estimate, relative to the largest, counts as this: one of zero would get an infinite lam."""

LEAST_STIFFNESS = 1e-12

MOVES = 12
"""How many of the likeliest drops, and of the likeliest additions, a sweep tries for one round each."""

FINALISTS = 3
"""How many of those it then fits in full."""

MOST_SWEEPS = 50

REAL_GAIN = 1e-3
"""A smaller fall of the criterion is within the error of a rough fit."""

MARGIN = 1.01
"""A lam is kept this factor away from one at which a target would enter or begin to shrink."""

LAMS_TRIED = 5


def full_fit(task: Task, driver: Driver, objective: Objective, start: Solution) -> Solution:
    """The unpenalised fit; a ridge fit, at the start's theta, if there are too few units for one."""
    objective = objective.with_support(True)
    if objective.p_over_n <= WIDE:
        return task.strategy.full_fit(driver, objective, start)
    objective = objective.with_ridge(task.covariates, task.strategy.wide_ridge * objective.p_over_n)
    if objective.estimates_theta:
        objective = objective.holding(objective.layout.theta(start.x))
    return driver.minimize(objective, start, tol=0.0)


def adapted(task: Task, penalty: PenaltyTerm, driver: Driver, start: Start) -> tuple[PenaltyTerm, float]:
    """The penalty with each adaptive target's lam over its unpenalised size (Zou, 2006); and the plug-in lam.

    That is level * log(n) / n, which makes the adaptive lasso a BIC (Wang, Jiang, Huang and Zhang, 2013).
    """
    objective, targets = start.objective, penalty.targets
    plugin = isinstance(task.lam, str) and task.lam == "plugin"
    by_plugin = plugin & penalty.selecting
    adaptive = by_plugin | penalty.where(lambda each: isinstance(each, AdaptiveLasso))
    if not adaptive.any():
        return penalty, math.nan

    if task.start is None:
        full = full_fit(task, driver, objective, start.solution).at
        lengths = targets.lengths(full.x)
    else:  # for a target that the start screened out, one gradient step stands in for its estimate
        full = start.solution.at
        stiffness = np.mean(objective.predictor.jacobian(full.x) ** 2, axis=0) + LEAST_STIFFNESS
        lengths = targets.lengths(full.x)
        lengths = np.where(lengths > 0, lengths, targets.lengths(objective.datafit.gradient(full) / stiffness))
    floor = SMALLEST_SIZE * max(lengths.max(), SMALLEST_SIZE)
    divisor = np.where(adaptive, targets.factor * np.maximum(lengths, floor), 1.0)
    divisor[by_plugin] *= targets.root_size[by_plugin]  # the published rule gives a group no more than a single
    level = objective.scaling.unit * objective.datafit.plugin_level(full)
    penalty = replace(penalty, relative=penalty.relative / divisor, fixed=penalty.fixed / divisor)
    return penalty, level * math.log(objective.n) / objective.n


def choose_lam(
    task: Task, path: Path, start: Solution, plugin: float
) -> tuple[list[PathPoint], PathPoint, Array | None]:
    """The fits by falling lam, the best of them, and the cross-validation scores if any."""
    lam = plugin if isinstance(task.lam, str) and task.lam == "plugin" else task.lam
    if not isinstance(lam, str):
        lams = np.unique(np.asarray(lam, float))
        if len(lams) == 1:
            points = [_single(task, path, start, lams[0])]
        else:
            path.tick(0, planned=len(lams))
            points = _with_design_effect(path, path.trace(lams, start, None), "bic")[1]
        return points, _least(points, "bic"), None

    lams = path.grid(start, task.n_lams)
    passes = 1 if task.folds is None else 1 + len(np.unique(task.folds))
    path.tick(0, planned=passes * len(lams))
    points = path.trace(lams, start, lam if lam in CRITERIA else "bic")
    path.tick(0, planned=(passes - 1) * len(points))
    if task.folds is not None:
        cv = cross_validate(path, np.array([point.lam for point in points]), start, task.folds)
        return points, points[int(np.argmax(cv <= cv.min() + CV_TIE))], cv

    path, points = _with_design_effect(path, points, lam)
    best = _least(points, lam)
    better = improve(path, best, lams, lam)
    if better is not best:
        points = [better, *(point for point in points if point.lam != better.lam)]
        points.sort(key=lambda point: -point.lam)
    return points, better, None


def _with_design_effect(path: Path, points: list[PathPoint], criterion: str) -> tuple[Path, list[PathPoint]]:
    """The path and its fits, with the design effect of the fit that the plain criterion prefers."""
    inflation = path.strategy.design_effect(path.objective, _least(points, criterion).solution.x)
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
    if path.penalty.where(is_convex).all() or task.start is not None or objective.p_over_n > WIDE:
        return first
    # Rules can hold a full start's coefficient at zero, or a null start's away from it. Then both are tried.
    in_use = path.targets.lengths(start.x) > 0
    others = []
    if not in_use.all():
        others.append(full_fit(task, driver, objective, start))
    if in_use.any():
        others.append(driver.minimize(objective.with_support(False), start))
    best = first
    for other in others:
        rival = path.fit(lam, other)
        if search.better(objective.penalized(path.penalty.at(lam)), best.solution, rival.solution) is not best.solution:
            best = rival
    return best


def cross_validate(path: Path, lams: Array, start: Solution, folds: Array) -> Array:
    """The deviance of the held-out units at each of the falling ``lams``. The graph stays whole."""
    objective = path.objective
    losses, logdets = np.zeros((2, len(lams)))
    for fold in np.unique(folds):
        training = replace(path, objective=objective.subset(np.flatnonzero(folds != fold)))
        held_out = objective.subset(np.flatnonzero(folds == fold))
        share = held_out.n / objective.n
        for k, point in enumerate(training.trace(lams[::-1], start, None)):
            losses[k] += share * held_out.datafit.held_out_loss(point.solution.at)
            logdets[k] += share * held_out.logdet(point.solution.x)
    return np.array([objective.deviance(*each, path.ratio) for each in zip(losses, logdets, strict=True)])


class Candidate(NamedTuple):
    """The unshrunk fit of the ``chosen`` targets, and its criterion."""

    level: float
    solution: Solution
    chosen: Array


def improve(path: Path, best: PathPoint, lams: Array, criterion: str) -> PathPoint:
    """A fit with a lower criterion than ``best``, by adding and dropping targets; else ``best``.

    That escapes the local minima of SCAD and MCP. The search compares unshrunk fits. Its winner is refitted under the
    penalty, at the values of lam most likely to keep it, so the result is still a stationary point at its own lam.
    """
    open_to_choice = path.penalty.selecting & path.penalty.where(goes_flat)
    if not open_to_choice.any():
        return best
    search = _Search(path, path.penalty.at(best.lam), open_to_choice, criterion)
    found = search.unshrunk(path.targets.lengths(best.solution.x) > 0, best.solution)
    for _ in range(MOST_SWEEPS):
        winner = search.sweep(found)
        if winner.level > found.level - REAL_GAIN:
            break
        found = winner
    if found.level > best.score[criterion] - REAL_GAIN:
        return best
    for lam in search.lams_that_keep(found.solution, lams):
        point = path.fit(lam, found.solution)
        if point.score[criterion] < best.score[criterion] - REAL_GAIN:
            best = point
        if point.score[criterion] <= found.level + REAL_GAIN:
            break
    return best


@dataclass(frozen=True)
class _Search:
    """The targets that are not ``open_to_choice`` keep the penalty that they have in ``term``."""

    path: Path
    term: PenaltyTerm
    open_to_choice: Array
    criterion: str

    def unshrunk(self, chosen: Array, start: Solution, rounds: int | None = None) -> Candidate:
        path, objective = self.path, self.path.objective
        restricted = objective.penalized(self.term.with_partial_support(self.open_to_choice, chosen))
        solution = path.driver.minimize(restricted, start, rounds=rounds)
        in_use = path.targets.lengths(solution.x) > 0  # a rule may have kept a target that was not chosen
        score = path.score(objective.penalized(self.term.with_partial_support(self.open_to_choice, in_use)), solution)
        level = score[self.criterion] if score.df <= path.largest_df else math.inf
        return Candidate(level, solution, chosen)

    def sweep(self, current: Candidate) -> Candidate:
        """The best of the models that differ from the current one by one target."""
        previews = [self.unshrunk(chosen, current.solution, 1) for chosen in self._moves(current.solution)]
        previews.sort(key=lambda preview: preview.level)
        # After one round a fit is not yet at its best, so it may trail by the criterion's charge for a column.
        ceiling = current.level + math.log(self.path.objective.n)
        fits = [self.unshrunk(each.chosen, each.solution) for each in previews[:FINALISTS] if each.level < ceiling]
        return min(fits, key=lambda fit: fit.level, default=current)

    def _moves(self, current: Solution) -> Iterator[Array]:
        """Drop one of the smallest targets, or add one of those with the largest gradient."""
        targets = self.path.targets
        sizes = targets.lengths(current.x) * targets.factor / targets.root_size
        gradient_norms = (
            targets.gradient_norms(self.path.objective.datafit.gradient(current.at), current.x) / targets.root_size
        )
        inside = np.flatnonzero(self.open_to_choice & (sizes > 0))
        outside = np.flatnonzero(self.open_to_choice & (sizes == 0))
        smallest = inside[np.argsort(sizes[inside])][:MOVES]
        steepest = outside[np.argsort(-gradient_norms[outside])][:MOVES]
        for target in [*smallest, *steepest]:
            chosen = sizes > 0
            chosen[target] = not chosen[target]
            yield chosen

    def lams_that_keep(self, found: Solution, lams: Array) -> list[float]:
        """Values of lam around the largest that leaves every non-zero target unshrunk."""
        path = self.path
        inside = self.open_to_choice[path.penalty.selecting] & (path.lengths(found.x) > 0)
        flat = [lam for lam in lams if np.all(path.share_of_slope(lam, found.x)[inside] <= FLAT)]
        largest = max(flat, default=lams[0])
        return [MARGIN * max(path.threshold(found), largest / (2 * MARGIN - 1)), *lams[lams >= largest][:LAMS_TRIED]]

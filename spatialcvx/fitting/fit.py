"""From a task to a fit: the preliminary fit, the choice of lam, and the final polish."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..arrays import Array
from ..objective.objective import Objective
from ..objective.penalty import PenaltyGroups, PenaltyTerm
from ..terms.losses import ExpSquared
from ..terms.penalties import AdaptiveLasso, Lasso, Penalty, goes_flat
from . import pilot
from .criteria import CRITERIA, Score
from .driver import Driver, Solution, total
from .path import Path, PathPoint
from .stepwise import improve


@dataclass(frozen=True)
class Task:
    """A model to fit.

    ``slopes`` are the entries of x other than the intercept and rho. ``start``, if given, replaces the cold
    start; targets that are zero in it stay out of the preliminary fit. ``folds`` labels the units for
    cross-validation. ``design_effect`` gives the criteria's inflation at a fit.
    """

    objective: Objective
    targets: PenaltyGroups
    slopes: Array
    penalty: Penalty | None
    lam: str | float | Sequence[float]
    n_lams: int
    start: Array | None = None
    folds: Array | None = None
    design_effect: Callable[[Objective, Array], float] | None = None


@dataclass(frozen=True)
class Fit:
    """The chosen solution with the objective that it minimises, and the path that led there."""

    objective: Objective
    shrinkage: PenaltyTerm
    solution: Solution
    score: Score
    lam: float | None
    history: Array
    held: Array
    stops: list[PathPoint]
    separating: Array
    cv: Array | None = None
    crowded: bool = field(default=False)


def fit(task: Task, driver: Driver, tick: Callable[[], object] = lambda: None) -> Fit:
    """Fit a task."""
    objective, start, separating = _prepare(task, driver)
    targets, cv, crowded = task.targets, None, False
    ratio = 2.0 if objective.squared else start.at.kappa / max(start.at.loss, 1e-300)
    if task.penalty is None or len(targets) == 0:
        path = Path(driver, objective, targets, Lasso(), targets.root_size, ratio)
        stops = [path.fit(0.0, start, tol=0.0)]
        best = stops[0]
    else:
        relative, plugin = _relative_lams(task, driver, objective, start)
        path = Path(driver, objective, targets, task.penalty, relative, ratio, tick)
        stops, best, cv = _choose(task, path, start, plugin)
        crowded = best is stops[-1] and isinstance(task.lam, str) and best.score.df > 0.7 * path.largest_df

    if (surface := objective.surface.anchored(best.solution.x[-1])) is not objective.surface:
        objective = replace(objective, surface=surface)
        path = replace(path, objective=objective)
    path = replace(path, inflation=best.score.inflation)
    final = path.fit(best.lam, best.solution, tol=0.0)
    if objective.space is not None and objective.rho is None and objective.space.sharpen(final.solution.x[-1]):
        final = path.fit(best.lam, final.solution, tol=0.0)
    shrinkage, solution = path.shrinkage(best.lam), final.solution
    # kappa changes the objective between rounds, so earlier values are counted back from the last.
    gains = [*best.solution.gains, *solution.gains]
    kappa = solution.at.kappa * (objective.rho is None)  # with rho held, log|A| is a constant: leave it out
    history = total(shrinkage, kappa)(solution.at) + np.cumsum([0.0, *gains[:0:-1]])[::-1]
    stops = [final if stop is best else stop for stop in stops]
    lam = None if task.penalty is None else best.lam
    return Fit(objective, shrinkage, solution, final.score, lam, history, driver.held, stops, separating, cv, crowded)


def _prepare(task: Task, driver: Driver) -> tuple[Objective, Solution, Array]:
    """The objective, its constants chosen, and the fit that the path starts from.

    A convex problem starts from the null model. A bounded loss or a binary response would be led astray by
    it, so they start from the full model where there are units enough.
    """
    objective, targets, separating = task.objective, task.targets, task.slopes[:0]
    size, n, unpenalised = objective.surface.size, objective.n, task.penalty is None
    given = None if task.start is None else Solution(task.start)
    if objective.surface.binary:
        shrinkage = PenaltyTerm.allowing(targets, unpenalised or size <= n / 8)
        start, separating = pilot.binary_start(driver, objective, shrinkage, task.slopes)
        if not unpenalised and separating.size and not goes_flat(task.penalty):
            # A lasso bounds its own coefficients: only the others can run away.
            separating = pilot.binary_start(driver, objective, PenaltyTerm.allowing(targets, False), task.slopes)[1]
        return pilot.with_prior(objective, task.slopes) if separating.size else objective, start, separating
    if given is not None:
        shrinkage = PenaltyTerm.allowing(targets, unpenalised | (targets.lengths(given.x) > 0))
    else:
        shrinkage = PenaltyTerm.allowing(targets, unpenalised or not objective.squared)
    if objective.squared:
        start = (
            driver.minimize(objective, shrinkage, given) if given else pilot.cold_start(driver, objective, shrinkage)
        )
        return objective, start, separating
    if given is None and not unpenalised and size > n / 3:
        start = pilot.sparse_start(driver, objective, targets)
        shrinkage = PenaltyTerm.allowing(targets, targets.lengths(start.x) > 0)
    else:
        start = pilot.lad_start(driver, objective, shrinkage, given)
    return *pilot.tune(driver, objective, shrinkage, start), separating


def _full_fit(task: Task, driver: Driver, objective: Objective, start: Solution) -> Solution:
    """The unpenalised fit; a ridge fit, at the start's rho, if there are too few units or no such fit."""
    shrinkage = PenaltyTerm.allowing(task.targets, True)
    surface = objective.surface
    if surface.size > objective.n / 2:
        ridge = np.zeros(surface.size)
        ridge[task.slopes] = (0.01 if surface.binary else 0.1) * surface.size / objective.n
        objective = (
            replace(objective, ridge=ridge).holding(start.x[-1])
            if objective.rho is None
            else replace(objective, ridge=ridge)
        )
    elif surface.binary:
        return pilot.binary_start(driver, objective, shrinkage, task.slopes)[0]
    return driver.minimize(objective, shrinkage, start, tol=0.0)


def _relative_lams(task: Task, driver: Driver, objective: Objective, start: Solution) -> tuple[Array, float]:
    """Each target's lam for a unit of the path's, and the plug-in value of that."""
    targets, unit = task.targets, objective.region.scaling.unit
    plugin = isinstance(task.lam, str) and task.lam == "plugin"
    if not plugin and not isinstance(task.penalty, AdaptiveLasso):
        return targets.root_size, math.nan
    if task.start is None:
        full = _full_fit(task, driver, objective, start).at
        lengths = targets.lengths(full.x)
    else:  # for a target that the start screened out, one gradient step stands in for its estimate
        full = start.at
        lengths = targets.lengths(full.x)
        stiffness = np.mean(objective.surface.jacobian(full.x) ** 2, axis=0) + 1e-12
        lengths = np.where(lengths > 0, lengths, targets.lengths(objective.gradient(full) / stiffness))
    relative = 1 / (targets.factor * np.maximum(lengths, 1e-6 * max(lengths.max(), 1e-6)))
    # The published rule is for the loss 1 - exp(-r² / gamma), which is ours divided by gamma / 2. For
    # other losses kappa turns the mean loss into a log-likelihood in the same way.
    if isinstance(objective.loss, ExpSquared):
        level = objective.loss.width * objective.scale**2 / 2
    else:
        level = 1.0 if objective.surface.binary else full.kappa
    return relative * (1 if plugin else targets.root_size), unit * level * math.log(objective.n) / objective.n


def _choose(task: Task, path: Path, start: Solution, plugin: float) -> tuple[list[PathPoint], PathPoint, Array | None]:
    """The fits by falling lam, the best of them, and the cross-validation scores if any."""
    lam = task.lam
    if not isinstance(lam, str) or lam == "plugin":
        lams = np.unique(plugin if isinstance(lam, str) else np.asarray(lam, float))
        if len(lams) == 1:
            stops = [_single(task, path, start, lams[0])]
        else:
            stops = _inflated(task, path, path.trace(lams, start, None), "bic")[1]
        return stops, _least(stops, "bic"), None
    lams = path.grid(start, task.n_lams)
    stops = path.trace(lams, start, lam if lam in CRITERIA else "bic")
    if task.folds is not None:
        cv = _cross_validate(path, np.array([stop.lam for stop in stops]), start, task.folds)
        return stops, stops[int(np.argmax(cv <= cv.min() + 1e-3))], cv
    path, stops = _inflated(task, path, stops, lam)
    best = _least(stops, lam)
    if goes_flat(task.penalty) and (better := improve(path, best, lams, lam)) is not best:
        stops = sorted([better, *(stop for stop in stops if stop.lam != better.lam)], key=lambda stop: -stop.lam)
        best = better
    return stops, best, None


def _inflated(task: Task, path: Path, stops: list[PathPoint], criterion: str) -> tuple[Path, list[PathPoint]]:
    """The path and its fits, with the design effect of the fit that the plain criterion prefers."""
    if task.design_effect is None:
        return path, stops
    inflation = task.design_effect(path.objective, _least(stops, criterion).solution.x)
    stops = [replace(stop, score=replace(stop.score, inflation=inflation)) for stop in stops]
    return replace(path, inflation=inflation), stops


def _least(stops: list[PathPoint], criterion: str) -> PathPoint:
    """The best fit; of several that differ only by the tolerance, the one with the largest lam."""
    least = min(stop.score[criterion] for stop in stops)
    return next(stop for stop in stops if stop.score[criterion] <= least + 1e-4)


def _single(task: Task, path: Path, start: Solution, lam: float) -> PathPoint:
    """The fit at one lam. Under a concave penalty: the better of two, from the null and the full model."""
    objective, driver = path.objective, path.driver
    first = path.fit(lam, start)
    if isinstance(path.penalty, Lasso) or task.start is not None or objective.surface.size > objective.n / 2:
        return first
    if np.all(path.targets.lengths(start.x) > 0):
        other = driver.minimize(objective, PenaltyTerm.allowing(path.targets, False), start)
    else:
        other = _full_fit(task, driver, objective, start)
    second = path.fit(lam, other)
    value = total(path.shrinkage(lam), (first.solution.at.kappa + second.solution.at.kappa) / 2)
    return second if value(second.solution.at) < value(first.solution.at) - 1e-7 * first.solution.at.loss else first


def _cross_validate(path: Path, lams: Array, start: Solution, folds: Array) -> Array:
    """The deviance of the held-out units at each of the falling ``lams``. The graph stays whole."""
    objective = path.objective
    totals = np.zeros((len(lams), 2))
    for fold in np.unique(folds):
        training, held_out = (
            replace(objective, surface=objective.surface.subset(np.flatnonzero(rows)))
            for rows in (folds != fold, folds == fold)
        )
        for row, stop in zip(totals, replace(path, objective=training).trace(lams[::-1], start, None), strict=True):
            point = held_out.at(stop.solution.x)
            row += np.array([point.loss, point.logdet[0]]) * held_out.n / objective.n
    return np.array([objective.deviance(loss, logdet, path.ratio) for loss, logdet in totals])

"""From a task to a fit: the preliminary fit, the choice of lam, and the final polish."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..objective.function_penalty import walls_along
from ..objective.objective import Objective
from ..objective.penalty import FunctionShare, PenaltyPlan
from ..objective.term import WeakRidge
from ..terms.penalties import Lasso
from .choice import Choice, adapted, choose_lam
from .criteria import CRITERIA, Score
from .driver import Driver, Solution
from .path import WIDE, Path, PathPoint, no_tick
from .search import minimize_widely
from .task import Start, Task

CROWDED = 0.7
"""A criterion that takes the path's last fit, with over this share of the largest df, has found no minimum."""


MOST_REFINEMENTS = 30


@dataclass(frozen=True)
class Fit:
    """The chosen solution with the objective that it minimises, and the path that led there.

    It is ``crowded`` if the criterion ran out of path, and ``lenient`` if BIC or AIC judged a wide problem.
    """

    objective: Objective
    solution: Solution
    score: Score
    lam: float | None
    history: Array
    path: list[PathPoint]
    runaways: Array
    cv: Array | None = None
    crowded: bool = False
    lenient: bool = False


def fit(task: Task, driver: Driver, tick: Callable[[], object] = no_tick) -> Fit:
    start = task.objective.family.start(task, driver)
    objective = start.objective
    ratio = objective.family.logdet_ratio(start.solution.at)
    crowded = lenient = False
    if task.penalty is None or (len(objective.targets) == 0 and not task.penalty.functions):
        path = Path(driver, objective, PenaltyPlan.uniform(objective.targets, Lasso()), ratio)
        only = path.fit(0.0, start.solution, tol=0.0)
        choice = Choice([only], only)
    else:
        plan, plugin = adapted(task, task.penalty, driver, start)
        path = Path(driver, objective, plan, ratio, tick)
        choice = choose_lam(task, path, start.solution, plugin)
        by_bic = task.lam in ("bic", "aic") if isinstance(task.lam, str) else len(choice.points) > 1
        lenient = by_bic and objective.crowding > WIDE
        if isinstance(task.lam, str) and choice.best is choice.points[-1]:
            crowded = choice.best.score.df > CROWDED * path.largest_df

    best = choice.best
    criterion = None
    if len(choice.points) > 1:
        criterion = task.lam if isinstance(task.lam, str) and task.lam in CRITERIA else "bic"
    path, final = _polish(replace(path, inflation=best.score.inflation), best, criterion)
    points = [final if point is best else point for point in choice.points]
    rough, runaways = best.solution, start.runaways
    if task.refit:
        path, start = selected_model(path, final)
        rough, runaways = start.solution, start.runaways
        path, final = _polish(path, replace(final, solution=rough))
    objective = path.objective.penalized(path.term(best.lam))
    lam = None if task.penalty is None else best.lam
    history = _history(objective, rough, final.solution)
    return Fit(objective, final.solution, final.score, lam, history, points, runaways, choice.cv, crowded, lenient)


def _polish(path: Path, best: PathPoint, criterion: str | None = None) -> tuple[Path, PathPoint]:
    """The chosen fit to the full tolerance, with every approximate term made exact where it ends.

    The search in other valleys of rho may find a lower objective with other columns. If a ``criterion`` made the
    choice, and rates those columns worse, the fit stays in its own valley.
    """
    final = best
    for _ in range(MOST_REFINEMENTS):
        refined = path.objective.refined(final.solution.at)
        if refined is path.objective and final is not best:
            return path, final
        path = replace(path, objective=refined)
        start = final.solution
        final = path.fit(best.lam, start, tol=0.0)
        reselected = np.any((path.lengths(final.solution.x) > 0) != (path.lengths(start.x) > 0))
        if criterion and reselected and final.score[criterion] > best.score[criterion]:
            objective = path.objective.penalized(path.term(best.lam))
            solution = path.driver.minimize(objective, start, tol=0.0)
            final = PathPoint(best.lam, solution, path.score(objective, solution))
    return path, replace(final, solution=replace(final.solution, converged=False))


def _history(objective: Objective, rough: Solution, final: Solution) -> Array:
    """The objective after each round. kappa changes it between rounds, so it is counted back from the last."""
    last = objective.value(final.at, objective.family.dispersion(final.at))
    later_gains = [*rough.gains, *final.gains][:0:-1]
    return last + np.cumsum([0.0, *later_gains])[::-1]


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

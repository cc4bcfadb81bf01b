"""From a task to a fit: the preliminary fit, the choice of lam, and the final polish."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..objective.objective import Objective
from ..objective.penalty import PenaltyTerm
from ..progress import Tick, no_tick
from ..terms.penalties import Lasso
from .choice import adapted, choose_lam
from .criteria import CRITERIA, Score
from .driver import Driver, Solution
from .path import WIDE, Path, PathPoint
from .search import minimize_globally
from .task import Start, Strategy, Task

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
    cv: Array | None = None
    crowded: bool = False
    lenient: bool = False


def fit(task: Task, driver: Driver, tick: Tick = no_tick) -> Fit:
    start = task.strategy.start(task, driver)
    objective, cv = start.objective, None
    path = Path(driver, objective, objective.penalty, task.strategy, objective.datafit.logdet_ratio(start.solution.at))
    crowded = lenient = False
    if task.penalty is None or (len(objective.targets) == 0 and not task.penalty.shares):
        path = replace(path, penalty=PenaltyTerm.uniform(objective.targets, Lasso(), objective.scaling.unit))
        best = path.fit(0.0, start.solution, tol=0.0)
        points = [best]
    else:
        penalty, plugin = adapted(task, task.penalty, driver, start)
        path = replace(path, penalty=penalty, tick=tick)
        points, best, cv = choose_lam(task, path, start.solution, plugin)
        by_bic = task.lam in ("bic", "aic") if isinstance(task.lam, str) else len(points) > 1
        lenient = by_bic and objective.p_over_n > WIDE
        crowded = isinstance(task.lam, str) and best is points[-1] and best.score.df > CROWDED * path.largest_df

    criterion = task.lam if isinstance(task.lam, str) and task.lam in CRITERIA else "bic"
    path, final = _polish(replace(path, inflation=best.score.inflation), best, criterion if len(points) > 1 else None)
    points = [final if point is best else point for point in points]
    rough = best.solution
    if task.refit:
        path, rough = _selected_model(path, final)
        path, final = _polish(path, replace(final, solution=rough))
    objective = path.objective.penalized(path.penalty.at(best.lam))
    lam = None if task.penalty is None else best.lam
    return Fit(
        objective,
        final.solution,
        final.score,
        lam,
        _history(objective, rough, final.solution),
        points,
        cv,
        crowded,
        lenient,
    )


def _polish(path: Path, best: PathPoint, criterion: str | None = None) -> tuple[Path, PathPoint]:
    """The chosen fit to the full tolerance, with every approximate term made exact where it ends.

    The search for other local minima in rho may find a lower objective with other columns. If a ``criterion`` made the
    choice, and rates those columns worse, the fit stays in its own minimum.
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
            objective = path.objective.penalized(path.penalty.at(best.lam))
            solution = path.driver.minimize(objective, start, tol=0.0)
            final = PathPoint(best.lam, solution, path.score(objective, solution))
        if refined.datafit.is_local:  # the driver has renewed it as far as it can
            return replace(path, objective=refined.refined(final.solution.at)), final
    return path, replace(final, solution=replace(final.solution, converged=False))


def _history(objective: Objective, rough: Solution, final: Solution) -> Array:
    """The objective after each round. kappa changes it between rounds, so it is counted back from the last."""
    last = objective.value(final.at, objective.datafit.dispersion(final.at))
    later_gains = [*rough.gains, *final.gains][:0:-1]
    return last + np.cumsum([0.0, *later_gains])[::-1]


def unshrunk_fit(driver: Driver, strategy: Strategy, objective: Objective, near: Solution) -> Start:
    """The exact minimum of an objective that has lost its penalty or some rules, from a solution that had them."""
    # The strategy puts an automatic ridge back if the data still need it.
    return exact_fit(driver, strategy.refit(driver, objective.without_automatic_ridge(), Solution(near.x)))


def exact_fit(driver: Driver, start: Start) -> Start:
    """The minimum to the full tolerance, with every approximate term made exact where it ends."""
    objective = start.objective
    solution = minimize_globally(driver, objective, start.solution, tol=0.0)
    for _ in range(MOST_REFINEMENTS):
        refined = objective.refined(solution.at)
        if refined is objective:
            return Start(objective, solution)
        objective = refined
        if objective.datafit.is_local:
            return Start(objective, solution)
        solution = driver.minimize(objective, solution, tol=0.0)
    return Start(objective, replace(solution, converged=False))


def _selected_model(path: Path, chosen: PathPoint) -> tuple[Path, Solution]:
    """A path that holds the chosen fit's zeros and ties, and shrinks nothing, at every lam; and its start."""
    x = chosen.solution.x
    penalty = path.penalty.at(chosen.lam).unshrunk(x, path.targets.kept(x))
    objective = path.objective.penalized(penalty)
    free = objective.support(objective.at(x, chosen.solution.point)).directions().shape[1]
    if free >= objective.n:
        raise ValueError(
            f"refit=True cannot estimate the selected model: it has {free:,} parameters for {objective.n:,} units. "
            "Use a penalty that drops more, such as penalty='scad' with lam='ebic'."
        )
    start = unshrunk_fit(path.driver, path.strategy, objective, chosen.solution)
    return replace(path, objective=start.objective, penalty=penalty), start.solution

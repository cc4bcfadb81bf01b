"""The fit that unconditional intervals come from: no penalty, no inequality and no soft rule.

After selection an estimate is far from normal: a weak effect is either dropped or overstated, and one near a rule
piles up on the bound. The fit without those is normal, so its interval covers whatever was selected.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import TINY, Array
from ..errors import ConvergenceWarning, check_dense, warn
from ..fitting.fit import unshrunk_fit
from ..objective.objective import Objective
from ..solve.pieces import unit_rows
from .correlated import ErrorKind
from .covariance import covariance_root, free_directions, moments, square_root
from .result import Result

TOLERATED = 0.92
"""A variance may be understated to this share before it is corrected: a 95% interval then covers 94%."""

MOST_SELECTED = 0.5
"""With more selected parameters than this for each unit the model is not sparse, and no interval can be had."""

LEAST_INFORMATION = 1e-12
"""Added to the information of each column. One that others repeat then has a huge variance, not none."""

MOST_CONTROLS = 0.1
"""A column is given at most this many controls of its own for each unit."""

COPIES = 6


@dataclass(frozen=True)
class Reference:
    """x + ``step`` is about normal around the truth, with covariance root @ root.T, for the x of ``result``.

    ``root`` is NaN if there is no such estimate. ``source`` names it, unless it is the fit itself. Where it rests on
    the selection, ``searched`` is the number of candidates for each one that was kept.
    """

    result: Result
    root: Array
    step: Array
    source: str
    searched: float = 1.0

    def multiplicity(self, slopes: Any) -> Array:
        """``searched`` for each row of ``slopes`` whose quantity is zero unless it is selected, and 1 for the rest."""
        if self.searched == 1:
            return np.ones(slopes.shape[0])
        objective = self.result.objective
        candidate = np.isin(np.arange(len(self.step)), objective.with_support(False).penalty.excluded)
        other = ~candidate
        other[objective.layout.theta_part] = False
        return np.where((abs(slopes) @ candidate > 0) & (abs(slopes) @ other == 0), self.searched, 1.0)


def reference(result: Result, robust: ErrorKind, conditional: bool) -> Reference:
    """With ``conditional``, the fit itself, with its zeros and its binding rules held."""
    if conditional:
        return Reference(result, covariance_root(result, robust), np.zeros(len(result.x)), "")
    return result.kept(("reference", robust), lambda: _reference(result, robust))


def _reference(result: Result, robust: ErrorKind) -> Reference:
    objective = result.objective
    loose = objective.relaxed()
    if not result.fit.lam and _changes_nothing(result, loose):
        return reference(result, robust, conditional=True)

    if not result.fit.lam or result.family.can_fit_all(objective):
        full = result.kept("full", lambda: _refitted(result, loose.with_support(True)))
        root = covariance_root(full, robust)
        if not result.fit.lam or not np.isnan(root).any():  # else collinear columns need the selection
            shortfall = full.family.variance_shortfall(root.shape[1], objective.n)
            lifted = ["the penalty"] * bool(result.fit.lam) + ["any inequality or soft rule"] * bool(result.users_rules)
            source = f"the fit without {' or '.join(lifted) or 'the conventions that identify it'}"
            return Reference(full, root * np.sqrt(max(TOLERATED * shortfall, 1)), np.zeros(len(root)), source)

    targets = objective.targets
    kept = targets.kept(result.x)
    searched = max(np.sum(targets.selectable) / max(np.sum(kept & targets.selectable), 1), 1.0)
    targets.split(kept)[1][:] = True  # ties are let go
    selected = loose.with_support(kept)
    if np.count_nonzero(result.x) > MOST_SELECTED * objective.n:
        nothing = np.full((len(result.x), 1), np.nan)
        return Reference(result, nothing, np.zeros(len(nothing)), "")
    refit = result.kept("selected", lambda: _refitted(result, selected))
    if refit.fit.solution.ran_away:
        return Reference(refit, covariance_root(refit), np.zeros(len(result.x)), "")
    root, step = debiased(refit, robust)
    return Reference(refit, root, step, "double selection, which assumes that few columns matter", searched)


def _changes_nothing(result: Result, loose: Objective) -> bool:
    """Whether no inequality binds and no soft rule is broken."""
    if not result.rules.labels:
        return True
    point = result.fit.solution.at
    same_support = len(loose.support(point).rows) == len(result.objective.support(point).rows)
    return same_support and loose.value(point, 1.0) == result.objective.value(point, 1.0)


def _refitted(result: Result, objective: Objective) -> Result:
    """The result of another objective on the same data."""
    driver = result.side_driver()
    start = unshrunk_fit(driver, result.family, objective, result.fit.solution)
    if not start.solution.converged and not start.solution.ran_away:  # then there are no intervals, and a note says why
        warn("The fit that the intervals come from did not converge, so they are unreliable.", ConvergenceWarning)
    return replace(result, fit=replace(result.fit, objective=start.objective, solution=start.solution), driver=driver)


def debiased(result: Result, robust: ErrorKind) -> tuple[Array, Array]:
    """Double selection (Belloni, Chernozhukov and Hansen, 2014): a root of the covariance, and the estimates' step from
    x.

    Each coefficient is estimated in a model of its own: the selected columns, its own, and those that predict its own.
    A column that selection missed biases it only if it predicts both y and that column, and then one of the two
    selections would have seen it. Each such fit is one Newton step from the ``result``, the unshrunk selected model.
    """
    objective, x = result.objective, result.x
    check_dense(len(x), len(x), "Intervals for so many columns", "Use conditional=True.", COPIES)
    inside = free_directions(result)
    dropped = np.intersect1d(objective.penalty.excluded, np.flatnonzero(x == 0))
    rules = objective.linear.rules
    dropped = dropped[~rules.matrix[:, dropped].any(axis=0)]  # only equalities are left, and they hold these
    directions = np.hstack([inside, unit_rows(dropped, len(x)).T])

    bread, meat = moments(result.family, objective, x, directions, robust)
    meat = meat * result.family.variance_shortfall(inside.shape[1], objective.n)
    scale = np.sqrt(np.abs(bread.diagonal())) + TINY
    bread, meat = (each / np.outer(scale, scale) for each in (bread, meat))
    bread = bread + LEAST_INFORMATION * np.eye(len(scale))
    meat = meat + LEAST_INFORMATION * np.diag(meat.diagonal())

    # The selected columns' gradient is zero already.
    gradient = np.append(np.zeros(inside.shape[1]), objective.n * objective.datafit.gradient(objective.at(x))[dropped])
    influence = directions / scale @ _inverse_rows(bread, inside.shape[1], objective.n)
    return influence @ square_root((meat + meat.T) / 2), -influence @ (gradient / scale)


def _inverse_rows(bread: Array, selected: int, n: int) -> Array:
    """Row j is that of the inverse of the bread of column j's own model. The first columns are the ``selected``."""
    count, first = len(bread), np.arange(selected)
    explained = np.einsum("ij,ji->i", bread[:, first], np.linalg.solve(bread[np.ix_(first, first)], bread[first]))
    variances = np.maximum(bread.diagonal() - explained, LEAST_INFORMATION)  # of each column, given the selected ones
    # The largest squared t of so many useless columns is about 2 log p.
    threshold = 2 * math.log(max(count, n))
    rows = np.zeros((count, count))
    for j in range(count):
        model = np.union1d(first, [j])
        for _ in range(1 + int(MOST_CONTROLS * n)):
            rows[j, model] = np.linalg.solve(bread[np.ix_(model, model)].T, 1.0 * (model == j))
            # The row, over its own entry, is column j's residual given the rest of its model.
            overlaps = rows[j, model] @ bread[model]
            overlaps[model] = 0
            squared_t = n * overlaps**2 / (variances * abs(rows[j, j]))
            if squared_t.max() <= threshold:
                break
            model = np.append(model, squared_t.argmax())
    return rows

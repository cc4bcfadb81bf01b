"""The fit that unconditional intervals come from: no penalty, no inequality and no soft rule.

After selection an estimate is far from normal: a weak effect is either dropped or overstated, and one near a rule
piles up on the bound. The fit without those is normal, so its interval covers whatever was selected.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import ConvergenceWarning, warn
from ..fitting.refit import unshrunk_fit
from ..objective.objective import Objective
from ..solve.engine import Engine
from .covariance import covariance_root
from .debias import debiased
from .result import Result

TOLERATED = 0.92
"""A variance may be understated to this share before it is corrected: a 95% interval then covers 94%."""

MOST_SELECTED = 0.5
"""With more selected parameters than this for each unit the model is not sparse, and no interval can be had."""


@dataclass(frozen=True)
class Reference:
    """x + ``step`` is about normal around the truth, with covariance root @ root.T, for the x of ``result``.

    ``root`` is NaN if there is no such estimate. ``method`` says how it was made. Where it rests on the selection,
    ``searched`` is the number of candidates for each one that was kept.
    """

    result: Result
    root: Array
    step: Array
    method: str
    searched: float = 1.0

    def multiplicity(self, slopes: Any) -> Array:
        """``searched`` for each row of ``slopes`` whose quantity is zero unless it is selected, and 1 for the rest."""
        if self.searched == 1:
            return np.ones(slopes.shape[0])
        objective = self.result.objective
        candidate = np.isin(np.arange(len(self.step)), objective.allowing(False).penalty.excluded)
        other = ~candidate
        other[objective.layout.spatial] = False
        return np.where((abs(slopes) @ candidate > 0) & (abs(slopes) @ other == 0), self.searched, 1.0)


def reference(result: Result, robust: bool, conditional: bool) -> Reference:
    """With ``conditional``, the fit itself, with its zeros and its binding rules held."""
    if conditional:
        return Reference(result, covariance_root(result, robust), np.zeros(len(result.x)), "")
    if ("reference", robust) not in result.cache:
        result.cache["reference", robust] = _reference(result, robust)
    return result.cache["reference", robust]


def _reference(result: Result, robust: bool) -> Reference:
    objective = result.objective
    loose = objective.relaxed()
    if not result.fit.lam and _changes_nothing(result, loose):
        return reference(result, robust, conditional=True)

    if not result.fit.lam or objective.crowding <= 1 / result.family.units_per_column:
        full = _refitted(result, loose.allowing(True), "full")
        root = covariance_root(full, robust)
        if not result.fit.lam or not np.isnan(root).any():  # else collinear columns need the selection
            shortfall = full.family.variance_shortfall(root.shape[1], objective.n)
            method = "they come from the fit without the penalty and the inequality rules"
            return Reference(full, root * np.sqrt(max(TOLERATED * shortfall, 1)), np.zeros(len(root)), method)

    targets = objective.targets
    kept = (targets.lengths(result.x) > 0) | ~targets.selectable
    searched = max(np.sum(targets.selectable) / max(np.sum(kept & targets.selectable), 1), 1.0)
    targets.split(kept)[1][:] = True  # ties are let go
    selected = loose.allowing(kept)
    if np.count_nonzero(result.x) > MOST_SELECTED * objective.n:
        nothing = np.full((len(result.x), 1), np.nan)
        return Reference(result, nothing, np.zeros(len(nothing)), "")
    refit = _refitted(result, selected, "selected")
    root, step = debiased(refit, robust)
    method = "they come from double selection, which assumes that few columns matter"
    return Reference(refit, root, step, method, searched)


def _changes_nothing(result: Result, loose: Objective) -> bool:
    """Whether no inequality binds and no soft rule is broken."""
    if not result.rules.labels:
        return True
    point = result.fit.solution.at
    same_face = len(loose.face(point).rows) == len(result.objective.face(point).rows)
    return same_face and loose.value(point, 1.0) == result.objective.value(point, 1.0)


def _refitted(result: Result, objective: Objective, name: str) -> Result:
    """The result of another objective on the same data. It is kept under ``name``."""
    if name not in result.cache:
        driver = replace(result.driver, engine=Engine(result.driver.engine.solver))
        start = unshrunk_fit(driver, objective, result.fit.solution)
        if not start.solution.converged:
            warn("The fit that the intervals come from did not converge, so they are unreliable.", ConvergenceWarning)
        fit = replace(result.fit, objective=start.objective, solution=start.solution)
        result.cache[name] = replace(result, fit=fit, driver=driver)
    return result.cache[name]

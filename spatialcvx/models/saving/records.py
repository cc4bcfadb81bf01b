"""The fit as a dict of plain values, and back. ``Dataset.record`` does the same for the data.

A record holds what cannot be worked out again cheaply or surely, such as where the optimiser ended. All else is
assembled anew from the estimator's arguments.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ...fitting.criteria import Score
from ...fitting.driver import Solution
from ...fitting.fit import MOST_REFINEMENTS, Fit
from ...fitting.path import PathPoint
from ...inference.result import Result
from ...objective.objective import Objective
from ...objective.term import WeakRidge
from ...pickling import unpacked
from ..spec import ModelSpec
from .public_form import packed

Record = dict[str, Any]

SCORE_FIELDS = ("deviance", "df", "selected", "choices", "n", "refund", "prior", "inflation")
FIT_FIELDS = ("lam", "history", "cv")
ENGINE_FIELDS = ("solves", "shortcuts")


def fields(source: Any, names: tuple[str, ...]) -> Record:
    return {name: getattr(source, name) for name in names}


def picked(record: Record, names: tuple[str, ...]) -> Record:
    return {name: record[name] for name in names}


def point_record(lam: float, solution: Any, score: Any) -> Record:
    """x is over the standardised columns, then the level, then theta."""
    return {
        "lam": lam,
        "x": solution.x,
        "converged": solution.converged,
        "ran_away": getattr(solution, "ran_away", False),
        **fields(score, SCORE_FIELDS),
        "weight": getattr(score, "weight", 1.0),
    }


def fit_record(result: Result, spec: ModelSpec) -> Record:
    fit, ridge = result.fit, result.objective.find(WeakRidge)
    found = {
        "final": point_record(fit.lam or 0.0, fit.solution, fit.score),
        "path": [point_record(point.lam, point.solution, point.score) for point in fit.path],
        "target_lams": result.objective.penalty.lams,
        "ridge": None if ridge is None else fields(ridge, ("curvatures", "automatic")),
        "tuned": packed(result.objective.datafit.tuned_constants()),
        "own": spec.own_record(result),
        "rule_labels": list(result.rules.labels),  # a lambda's comes from its source, which is not saved
    }
    return fields(fit, FIT_FIELDS) | fields(result.driver.engine, ENGINE_FIELDS) | found


def restored_result(record: Record, spec: ModelSpec, y: np.ndarray) -> Result:
    driver = spec.settings.driver()
    driver.engine.solves.update(record["solves"])
    driver.engine.shortcuts = record["shortcuts"]

    def restored_fit(objective: Objective) -> Fit:
        final, path = _point(record["final"]), [_point(each) for each in record["path"]]
        objective = _as_it_ended(record, spec, objective)
        solution = replace(final.solution, point=objective.at(final.solution.x))
        return Fit(objective, solution, final.score, path=path, **picked(record, FIT_FIELDS))

    result = spec.restored(y, record["own"], driver, restored_fit)
    result.rules.labels[:] = record.get("rule_labels", result.rules.labels)
    return result


def _point(record: Record) -> PathPoint:
    solution = Solution(record["x"], converged=record["converged"], ran_away=record.get("ran_away", False))
    return PathPoint(record["lam"], solution, Score(**picked(record, SCORE_FIELDS), weight=record.get("weight", 1.0)))


def _as_it_ended(record: Record, spec: ModelSpec, objective: Objective) -> Objective:
    """The objective with the constants, the penalty and the refinements that the fit gave it."""
    objective = replace(objective, datafit=replace(objective.datafit, **unpacked(record["tuned"]))).without(WeakRidge)
    if record["ridge"] is not None:
        objective = objective.with_term(WeakRidge(**record["ridge"]))
    if record["lam"] is not None:
        penalty, lams = spec.penalty(objective).at(record["lam"]), record["target_lams"]
        penalty = replace(penalty, relative=0 * lams, fixed=lams)  # an adaptive lasso's are not the spec's
        objective = objective.penalized(
            penalty.unshrunk(record["final"]["x"], lams == 0) if spec.settings.refit else penalty
        )
    for _ in range(MOST_REFINEMENTS):
        refined = objective.refined(objective.at(record["final"]["x"]))
        if refined is objective:
            break
        objective = refined
    return objective

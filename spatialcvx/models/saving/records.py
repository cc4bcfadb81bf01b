"""The training data and the fit as dicts of plain values, and back.

A record holds what cannot be worked out again cheaply or surely: which row was which unit, the encoded columns,
and where the optimiser ended. All else is assembled anew from the estimator's arguments.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ...data.dataset import Dataset
from ...data.matching import Periods, Sample
from ...data.settings import Settings
from ...design.encoding import Encoder
from ...design.formula import FormulaEncoder
from ...fitting.criteria import Score
from ...fitting.driver import Solution
from ...fitting.fit import MOST_REFINEMENTS, Fit
from ...fitting.path import PathPoint
from ...inference.result import Result
from ...objective.function_penalty import walls_along
from ...objective.objective import Objective
from ...objective.term import WeakRidge
from ...operator import graph
from ...operator.operator import Operator
from ...pickling import unpacked
from ...sampling.panel_operator import Panel, PanelOperator
from ...weights.weights import Weights
from ..spec import ModelSpec
from .public_form import packed

Record = dict[str, Any]

DATA_FIELDS = ("values", "y", "inputs", "index", "frame", "case_weights", "gaps")
SAMPLE_FIELDS = ("rows", "units", "used", "notes", "by_label")
SCORE_FIELDS = ("deviance", "df", "selected", "choices", "n", "refund", "prior", "inflation")
FIT_FIELDS = ("lam", "history", "runaways", "cv")
ENGINE_FIELDS = ("solves", "shortcuts")


def fields(source: Any, names: tuple[str, ...]) -> Record:
    return {name: getattr(source, name) for name in names}


def picked(record: Record, names: tuple[str, ...]) -> Record:
    return {name: record[name] for name in names}


def data_record(data: Dataset) -> Record:
    encoder, periods = data.encoder, data.sample.periods
    if isinstance(encoder, FormulaEncoder):
        columns = fields(encoder, ("formula", "spec", "inputs", "lost", "left_state", "history"))
    else:
        columns = fields(encoder, ("inputs", "intercept", "levels", "lost"))
    panel = None
    if periods is not None:
        panel = fields(periods, ("labels", "units")) | fields(periods.panel, ("unit_effects", "period_effects"))
    found = {"columns": columns, "references": bool(encoder.blocks), "panel": panel}
    return fields(data, DATA_FIELDS) | fields(data.sample, SAMPLE_FIELDS) | found


def restored_data(record: Record, settings: Settings, weights: Weights | None) -> Dataset:
    """The data as it was before the model added its Durbin terms."""
    columns, panel = record["columns"], record["panel"]
    encoder = FormulaEncoder.from_spec(**columns) if "formula" in columns else Encoder.from_levels(**columns)
    if not record["references"]:  # its rules were read without reference levels, and must keep their meaning
        encoder.blocks = {}
    units, periods = record["units"][record["used"]], None
    if panel is not None:
        shape = Panel(len(panel["units"]), len(panel["labels"]), panel["unit_effects"], panel["period_effects"])
        units, periods = units[: shape.n_units], Periods(shape, panel["labels"], panel["units"])
    space = None
    if weights is not None:
        space = Operator(graph.restrict(weights.sparse, units), settings.normalize, settings.method, settings.seed)
        if periods is not None:
            space = PanelOperator(space, periods.panel.pooled)
    sample = Sample(**picked(record, SAMPLE_FIELDS), space=space, periods=periods)
    return Dataset(settings, weights, encoder, sample, lagged=np.zeros(0, int), **picked(record, DATA_FIELDS))


def point_record(lam: float, solution: Any, score: Any) -> Record:
    """x is over the standardised columns, then the level, then theta."""
    return {"lam": lam, "x": solution.x, "converged": solution.converged, **fields(score, SCORE_FIELDS)}


def fit_record(result: Result, spec: ModelSpec) -> Record:
    fit, ridge = result.fit, result.objective.find(WeakRidge)
    found = {
        "final": point_record(fit.lam or 0.0, fit.solution, fit.score),
        "path": [point_record(point.lam, point.solution, point.score) for point in fit.path],
        "target_lams": result.objective.penalty.lam,
        "ridge": None if ridge is None else fields(ridge, ("curvatures", "automatic")),
        "tuned": packed(result.family.tuned_constants()),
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
    solution = Solution(record["x"], converged=record["converged"])
    return PathPoint(record["lam"], solution, Score(**picked(record, SCORE_FIELDS)))


def _as_it_ended(record: Record, spec: ModelSpec, objective: Objective) -> Objective:
    """The objective with the constants, the penalty and the refinements that the fit gave it."""
    objective = objective.with_family(replace(objective.family, **unpacked(record["tuned"])))
    others = tuple(term for term in objective.others if not isinstance(term, WeakRidge))
    objective = replace(objective, others=others)
    if record["ridge"] is not None:
        objective = objective.with_term(WeakRidge(**record["ridge"]))
    functions = spec.functions(objective.scaling)
    if spec.settings.refit:
        objective = objective.allowing(record["target_lams"] == 0)
        walls = walls_along(functions, record["lam"] or 0.0, record["final"]["x"])
        objective = objective.penalized(replace(objective.penalty, functions=walls))
    elif record["lam"] is not None:
        term = replace(spec.plan(objective.targets), functions=functions).at(record["lam"], objective.scaling.unit)
        objective = objective.penalized(replace(term, lam=record["target_lams"]))
    for _ in range(MOST_REFINEMENTS):
        refined = objective.refined(objective.at(record["final"]["x"]))
        if refined is objective:
            break
        objective = refined
    return objective

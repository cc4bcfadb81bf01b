"""Models saved in earlier formats, each brought to the next.

Format 1 has no number, and holds the private objects of version 0.1.0 (see ``old_names``). No method of theirs is
called: the records of format 2 are read off their attributes.
"""

from collections.abc import Callable
from typing import Any

from ...design.formula import FormulaEncoder
from .records import ENGINE_FIELDS, Record, fields, point_record

FITTED = ("_data", "_recipe", "_result", "_response", "_notes", "_geometry")


def from_format_1(state: Record, pack: Callable[[Record], Record]) -> Record:
    """The state in format 2. Arguments that came later keep their defaults, which are attributes of the class."""
    attributes = {name: value for name, value in state.items() if name not in (*FITTED, "_sklearn_version")}
    record, kept = None, {}
    if "params_" in state:
        data = state["_data"]
        lagged = [data.encoder.names[j] for j in data.lagged]
        arguments = {name: value for name, value in attributes.items() if not name.endswith("_")}
        arguments |= fields(data.settings, ("penalty", "lam", "n_lams", "standardize", "method"))
        arguments |= {"weights": data.weights, "random_state": data.settings.seed, "durbin": lagged or False}
        fit = _fit(state["_result"], automatic=state.get("ridge") == "auto")
        record = {"arguments": pack(arguments), "data": _data(data), "fit": fit}
        kept = {"response": state["_response"], "notes": state["_notes"], "geometry": state["_geometry"]}
        if "classes_" not in state and "index_range_" not in state:
            attributes["effects_"] = None
    return {"format": 2, "attributes": pack(attributes), "kept": kept, "record": record}


def from_format_2(state: Record) -> Record:
    """The state in format 3. Its formula keeps the reading that it was fitted with, and its functions are called
    again, as nothing was recorded of them."""
    record = state["record"]
    if record is not None:
        record = record | {"functions": [], "behaviour": None}
        if "formula" in record["data"]["columns"]:
            FormulaEncoder.mark_old_reading(record["data"]["columns"])
    return state | {"format": 3, "record": record, "cvxpy_ids": 0}


def _data(data: Any) -> Record:
    """It kept none of the user's own columns, so each encoded column counts as a variable."""
    encoder = data.encoder
    names = ("formula", "spec", "inputs") if hasattr(encoder, "formula") else ("inputs", "intercept", "levels")
    absent = dict.fromkeys(("frame", "case_weights", "gaps"))
    found = {"columns": fields(encoder, names), "references": False}
    matching = fields(data.sample, ("rows", "units", "used", "notes", "by_label"))
    return fields(data, ("values", "y", "inputs", "index")) | matching | absent | found


def _fit(result: Any, automatic: bool) -> Record:
    """``automatic`` says that any ridge was the library's choice."""
    fit, objective = result.fit, result.fit.objective
    # x always ended with rho, even in a model without weights.
    kept = slice(None if result.space is not None else -1)

    def point(lam: float, solution: Any, score: Any) -> Record:
        return point_record(lam, solution, score) | {"x": solution.x[kept]}

    return fields(result.driver.engine, ENGINE_FIELDS) | {
        **fields(fit, ("lam", "history", "cv")),
        "final": point(fit.lam or 0.0, fit.solution, fit.score),
        "path": [point(stop.lam, stop.solution, stop.score) for stop in fit.stops],
        "target_lams": fit.shrinkage.lam,
        "ridge": {"curvatures": objective.ridge[kept], "automatic": automatic} if objective.ridge.any() else None,
        "tuned": {} if result.filtered is not None else {"loss": objective.loss, "scale": objective.scale},
        "own": _index(result) if hasattr(result, "layout") else {},
    }


def _index(result: Any) -> Record:
    basis, targets, labels = result.fit.objective.surface.basis, result.fit.shrinkage.targets, result.rules.labels
    spread = result.fit.objective.region.scaling.unit**0.5
    return {
        "basis": fields(basis, ("kind", "low", "high", "knots", "to_raw")),
        "convention": labels[len(labels) - result.conventions :],
        "sensitivity": targets.factor[0] / spread if len(targets.singles) else 1.0,
        "doubt": None,
    }

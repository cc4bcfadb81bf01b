"""What a pickled model holds: a format number, public things and plain values. Private code is free to move."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...conic.expressions import next_id, reserve_ids
from ...data.read import restored_data
from ...data.settings import read_settings
from ...errors import collecting
from ...pickling import unpacked
from ..frozen import recording
from .migration import from_format_1, from_format_2
from .public_form import packed
from .records import Record, fit_record, restored_result

FORMAT = 3

REBUILT = ("_data", "_spec", "_result", "_behaviour")
"""The private attributes of a fitted model that are rebuilt when they are first needed."""

KEPT = ("_response", "_notes", "_geometry")
PACKED = ("constraints", "penalty", "loss", "link")
"""Arguments that may hold lambdas, a script's own classes, or objects of private classes."""

SAME_ESTIMATES = 1e-8


def _pack(arguments: Record) -> Record:
    return arguments | {name: packed(arguments[name]) for name in PACKED if name in arguments}


def _unpack(arguments: Record) -> Record:
    return arguments | {name: unpacked(arguments[name]) for name in PACKED if name in arguments}


def fitted_arguments(arguments: Record, data: Any) -> Record:
    """The arguments with what the fit settled: its seed, and which columns have Durbin terms."""
    lagged = [data.encoder.names[j] for j in data.lagged]
    return arguments | {"random_state": data.settings.seed, "durbin": lagged or False}


def state_of(model: Any) -> Record:
    own = vars(model)
    private = (*REBUILT, *KEPT, "_arguments", "_functions", "_record")
    record = own.get("_record")
    if "_result" in own and model.__sklearn_is_fitted__():
        record = {
            "arguments": _pack(model._arguments),
            "data": model._data.record(),
            "fit": fit_record(model._result, model._spec),
            "functions": [function.made for function in model._functions],
            "behaviour": model._behaviour,
        }
    return {
        "format": FORMAT,
        "attributes": _pack({name: value for name, value in own.items() if name not in private}),
        "kept": {name.removeprefix("_"): own[name] for name in KEPT if name in own},
        "record": record,
        "cvxpy_ids": next_id(),  # a rule's closure may hold CVXPY's objects
    }


def load_state(model: Any, state: Record) -> None:
    if "format" not in state:
        state = from_format_1(state, _pack)
    if state["format"] == 2:
        state = from_format_2(state)
    if state["format"] > FORMAT:
        raise ValueError(
            f"This model was saved in format {state['format']}, by a later spatialcvx. This one reads up to "
            f"format {FORMAT}: upgrade it."
        )
    reserve_ids(state["cvxpy_ids"])
    vars(model).update(_unpack(state["attributes"]))
    vars(model).update({f"_{name}": value for name, value in state["kept"].items()})
    if state["record"] is not None:
        model._record = state["record"]


def rebuild(model: Any, record: Record) -> None:
    """Give a loaded model its private attributes again. Nothing is estimated."""
    arguments = _unpack(record["arguments"])
    twin = object.__new__(type(model))
    recorded, functions = recording(arguments, record["functions"])
    vars(twin).update(vars(model), **recorded)
    with collecting():  # the fit gave its warnings when it was made
        data = restored_data(record["data"], replace(read_settings(twin), restored=True), twin.weights)
        assembled, spec = twin._assemble(data)
        result = restored_result(record["fit"], spec, assembled.fitted_response(spec.sample))
    result.process.settle()
    vars(result)["loglik"] = model.loglik_
    if not np.allclose(result.parameters(result.x), model.params_, rtol=SAME_ESTIMATES, atol=0):
        raise ValueError("The saved fit does not match this model's arguments or data. Fit it again.")
    vars(model).update(_data=assembled, _spec=spec, _result=result, _arguments=arguments, _functions=functions)
    model._behaviour = record["behaviour"]
    vars(model).pop("_record", None)

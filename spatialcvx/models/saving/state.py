"""What a pickled model holds: a format number, public things and plain values. Private code is free to move."""

from __future__ import annotations

import pickle
from typing import Any

import numpy as np

from ...data.settings import read_settings
from ...errors import collecting
from .migration import from_format_1
from .public_form import packed
from .records import Record, data_record, fit_record, restored_data, restored_result

FORMAT = 2

REBUILT = ("_data", "_spec", "_result")
"""The private attributes of a fitted model that are rebuilt when they are first needed."""

KEPT = ("_response", "_notes", "_geometry")
PACKED = ("constraints", "penalty")
"""Arguments that may hold lambdas, or objects of private classes."""

SAME_ESTIMATES = 1e-8


def _pack(arguments: Record) -> Record:
    return arguments | {name: packed(arguments[name]) for name in PACKED if name in arguments}


def _unpack(arguments: Record) -> Record:
    return arguments | {name: pickle.loads(arguments[name]) for name in PACKED if name in arguments}


def fitted_arguments(model: Any, data: Any) -> Record:
    """The arguments as a fit used them. ``set_params`` may change the model's own before it is saved."""
    arguments = {name: value for name, value in vars(model).items() if not name.startswith("_") and name[-1] != "_"}
    arguments = {name: list(value) if isinstance(value, list) else value for name, value in arguments.items()}
    lagged = [data.encoder.names[j] for j in data.lagged]
    return arguments | {"weights": data.weights, "random_state": data.settings.seed, "durbin": lagged or False}


def state_of(model: Any) -> Record:
    own = vars(model)
    private = (*REBUILT, *KEPT, "_arguments", "_record")
    record = own.get("_record")
    if "_result" in own and model.__sklearn_is_fitted__():
        record = {
            "arguments": _pack(model._arguments),
            "data": data_record(model._data),
            "fit": fit_record(model._result, model._spec),
        }
    return {
        "format": FORMAT,
        "attributes": _pack({name: value for name, value in own.items() if name not in private}),
        "kept": {name.removeprefix("_"): own[name] for name in KEPT if name in own},
        "record": record,
    }


def load_state(model: Any, state: Record) -> None:
    if "format" not in state:
        state = from_format_1(state, _pack)
    if state["format"] > FORMAT:
        raise ValueError(
            f"This model was saved in format {state['format']}, by a later spatialcvx. This one reads up to "
            f"format {FORMAT}: upgrade it."
        )
    vars(model).update(_unpack(state["attributes"]))
    vars(model).update({f"_{name}": value for name, value in state["kept"].items()})
    if state["record"] is not None:
        model._record = state["record"]


def rebuild(model: Any, record: Record) -> None:
    """Give a loaded model its private attributes again. Nothing is estimated."""
    arguments = _unpack(record["arguments"])
    twin = object.__new__(type(model))
    vars(twin).update(vars(model), **arguments)
    with collecting():  # the fit gave its warnings when it was made
        data = restored_data(record["data"], read_settings(twin), twin.weights)
        assembled, spec = twin._assemble(data)
        result = restored_result(record["fit"], spec, assembled.fitted_response())
    result.process.settle()
    vars(result)["loglik"] = model.loglik_
    if not np.allclose(result.params(result.x), model.params_, rtol=SAME_ESTIMATES, atol=0):
        raise ValueError("The saved fit does not match this model's arguments or data. Fit it again.")
    vars(model).update(_data=assembled, _spec=spec, _result=result, _arguments=arguments)
    vars(model).pop("_record", None)

"""The arguments of a fit, cut loose from the user's objects: nothing that changes later can change the fit."""

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Array
from ..data.settings import Settings
from ..inference.result import Result
from ..rules.builders import Prior, Soft
from ..rules.functions import Recorded
from ..rules.ruleset import MAX_DEPTH
from ..terms.losses import Squared
from ..terms.penalty_algebra import Convex, Penalty, PenaltySum, as_penalty
from ..terms.term import Term
from ..weights.weights import Weights

Function = Callable[..., Any]

_PROBES = np.array([0.03, 0.4, 1.3, 2.9, 8.0])


def own_arguments(model: Any) -> dict[str, Any]:
    """A private copy of each of an estimator's arguments."""
    arguments = {name: value for name, value in vars(model).items() if not name.startswith("_") and name[-1] != "_"}
    for name in arguments.keys() & {"weights", "error_weights"}:
        if arguments[name] is not None and not isinstance(arguments[name], Weights):
            arguments[name] = Weights(arguments[name])
    for name in arguments.keys() & {"lam", "unpenalized", "durbin", "index", "varying", "endogenous", "instruments"}:
        if isinstance(arguments[name], Iterable) and not isinstance(arguments[name], str):
            arguments[name] = arguments[name].copy() if hasattr(arguments[name], "copy") else list(arguments[name])
    for name in arguments.keys() & {"constraints", "penalty", "loss", "link"}:
        arguments[name] = _copied(arguments[name], lambda function: function)
    return arguments


def recording(arguments: Mapping[str, Any], made: Sequence[Any] = ()) -> tuple[dict[str, Any], list[Recorded]]:
    """The arguments with each function in them ``Recorded``; and those, in order. ``made`` is from a saved model."""
    functions: list[Recorded] = []

    def record(function: Function) -> Recorded:
        functions.append(Recorded(function, made[len(functions)] if made else None))
        return functions[-1]

    changed = {"constraints": arguments["constraints"], "penalty": as_penalty(arguments["penalty"])}
    return {**arguments, **{name: _copied(value, record) for name, value in changed.items()}}, functions


def _copied(value: Any, change: Callable[[Function], Function], depth: int = 0) -> Any:
    """A copy of some rules, a penalty or a loss, with ``change`` applied to each function. What is none of these is
    left for its own check to refuse."""
    if depth > MAX_DEPTH:
        return value
    if isinstance(value, Soft | Prior):
        value = copy.copy(value)
        value.rule = _copied(value.rule, change, depth + 1)
    elif isinstance(value, Convex):
        value = copy.copy(value)
        value.function = change(value.function)
    elif isinstance(value, PenaltySum):
        value = PenaltySum(replace(part, penalty=_copied(part.penalty, change)) for part in value.parts)
    elif isinstance(value, Term):
        try:
            value = copy.deepcopy(value)
        except TypeError:  # it holds something like a lock or an open file
            value = copy.copy(value)
    elif callable(value) and not (isinstance(value, type) and issubclass(value, Term)):
        value = change(value)
    elif isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping | Iterator):
        items = sorted(value, key=str) if isinstance(value, set | frozenset) else value
        value = [_copied(item, change, depth + 1) for item in items]
    return value


def behaviour(result: Result, settings: Settings) -> Array:
    """Some slopes of the loss and the penalties. A class may read a global variable, which no copy can hold still."""
    loss = getattr(result.family, "loss", None) or getattr(result.family, "link", Squared())
    parts = () if settings.penalty is None else settings.penalty.parts
    penalties = [part.penalty for part in parts if isinstance(part.penalty, Penalty)]
    with np.errstate(all="ignore"):
        slopes = [penalty.derivative(_PROBES, np.ones(len(_PROBES))) for penalty in penalties]
        return np.hstack([loss.derivative(np.append(-_PROBES, _PROBES)), *slopes])

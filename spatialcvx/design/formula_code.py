"""Run the Python inside a formula, with formulaic's functions and R's arithmetic."""

import ast
import copy
import re
from collections.abc import Callable
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.transforms import TRANSFORMS

from ..arrays import Array
from ..errors import warn
from .formula_text import MATHS, called, unparse
from .tables import is_gap

Columns = dict[str, pd.Series]

State = dict[str, Any]
"""What the transforms have learnt, by their text."""

Earlier = Callable[[int], Array]
"""For each row, that of the same unit so many steps before, or -1."""

LEARNERS = {"center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc"}
"""The transforms that remember the training data."""

OLD_READING = "read as by version 0.2"
"""Marks the state of a model that 0.2 or earlier saved. It must predict with the columns that it was fitted on: a sum
of flags was their union, the left side was no arithmetic, and a transform's state was kept under a bare name."""


def state_of(transform: str, state: dict[str, Any]) -> dict[str, Any]:
    """What the transform with this text has learnt."""
    if OLD_READING in state:
        transform = re.sub(r"`([^`]*)`", lambda match: re.sub(r"\W|^(?=\d)", "_", match[1]), transform)
    return state.setdefault(transform, {})


def execute_code(
    tree: ast.expr, columns: Columns, aliases: dict[str, str], state: dict[str, Any], earlier: Earlier | None
) -> Any:
    """The value of an expression. ``aliases`` has its names in backticks, and ``state`` what its transforms learnt."""
    quoted = {alias: columns[name] for alias, name in aliases.items()}
    scope = _FUNCTIONS | columns | quoted | {"_lag_": partial(_lag, earlier)}
    code = ast.Expression(_Rewriter(aliases, state, scope).visit(copy.deepcopy(tree)))
    return eval(compile(ast.fix_missing_locations(code), "<formula>", "eval"), scope)


def unwrapped(values: Any) -> Any:
    """What one of formulaic's functions returned, without the metadata."""
    return values.__wrapped__ if isinstance(values, FactorValues) else values


def _learning(name: str, text: str, state: dict[str, Any], data: Any, *arguments: Any, **options: Any) -> Any:
    """A transform that takes its mean or its knots from the finite values, so that one log(0) cannot spoil all."""
    if isinstance(data, dict):  # the columns of a spline, say, each with a state of its own
        learn = partial(_learning, name, text)
        return {key: learn(state.setdefault(key, {}), part, *arguments, **options) for key, part in data.items()}
    values = np.asarray(data, float)
    values = np.where(np.isfinite(values), values, np.nan)
    if not state:
        TRANSFORMS[name](values[~is_gap(values)], *arguments, _state=state, **options)
    if name == "bs" and "extrapolation" not in options:
        low, high = state["lower_bound"], state["upper_bound"]
        if beyond := np.sum((values < low) | (values > high)):
            options["extrapolation"] = "extend"
            warn(
                f"{beyond:,} values lie outside the fitted range of {text}, {low:.6g} to {high:.6g}. As in R, its "
                "last pieces are continued there, which can go far astray. Pass extrapolation='clip' to hold them."
            )
    return TRANSFORMS[name](values, *arguments, _state=state, **options)


def _lag(earlier: Earlier | None, values: Any, k: Any = 1, *, offset: Any = None) -> Any:
    """The same unit's value k steps ``earlier``. Without those it is that of the row k above, as in formulaic."""
    k = k if offset is None else offset
    if not isinstance(k, Integral):
        raise ValueError(f"lag takes a whole number of steps, as in lag(x, 2); got {k!r}.")
    if isinstance(values, dict) or np.ndim(values) != 1:
        raise ValueError("lag takes one column. Put it inside the other function, as in bs(lag(x), df=4).")
    column = pd.Series(unwrapped(values))
    if earlier is None:
        return column.shift(k)
    source = earlier(int(k))
    column = column.astype(float) if column.dtype.kind == "b" else column
    lagged = column.iloc[source].set_axis(column.index).where(source >= 0)
    return FactorValues(lagged, values.__formulaic_metadata__) if isinstance(values, FactorValues) else lagged


def _log(values: Any, base: float | None = None) -> Any:
    """As in R. NumPy's would take a second argument for the array to write to."""
    return np.log(values) if base is None else np.log(values) / np.log(base)


_FUNCTIONS = TRANSFORMS | {"log": _log, "sqrt": np.sqrt}


def _operand(values: Any, flags_too: bool) -> Any:
    """A side of some arithmetic, in doubles. In NumPy the sum of two flags would be their union, and not R's count."""
    kind = getattr(getattr(values, "dtype", None), "kind", "")
    return values.astype(float) if kind == "f" or (flags_too and kind == "b") else values


class _Rewriter(ast.NodeTransformer):
    """Points each transform of an expression at its own state, and puts its arithmetic in doubles."""

    def __init__(self, aliases: dict[str, str], state: dict[str, Any], scope: dict[str, Any]) -> None:
        self.aliases = aliases
        self.state = state
        self.scope = scope
        self.logical: set[ast.AST] = set()  # where a truth value is wanted, a sum of flags stays one

    def _bound(self, value: Any) -> ast.Name:
        self.scope[name := f"_bound_{len(self.scope)}_"] = value
        return ast.Name(name, ast.Load())

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name, is_maths = getattr(node.func, "id", ""), called(node) in MATHS
        if name == "Q" and node.args and isinstance(node.args[0], ast.Constant):
            return self._bound(self.scope[str(node.args[0].value)])
        if name in LEARNERS:
            text = unparse(node, self.aliases)
            node.func = self._bound(partial(_learning, name, text, state_of(text, self.state)))
        elif name in _FUNCTIONS:  # a column may have the function's name
            node.func = self._bound(self.scope["_lag_"] if name == "lag" else _FUNCTIONS[name])
        self.generic_visit(node)
        if is_maths:
            node.args = [self._in_doubles(argument, adds=False) for argument in node.args]
        return node

    def _in_doubles(self, operand: ast.expr, adds: bool) -> ast.expr:
        convert = partial(_operand, flags_too=adds and OLD_READING not in self.state)
        return ast.Call(self._bound(convert), [operand], [])

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitAnd | ast.BitOr | ast.BitXor):
            self.logical |= {node.left, node.right}
        self.generic_visit(node)
        adds = isinstance(node.op, ast.Add | ast.Sub) and node not in self.logical
        return ast.BinOp(self._in_doubles(node.left, adds), node.op, self._in_doubles(node.right, adds))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        if isinstance(node.op, ast.Invert):
            self.logical.add(node.operand)
        self.generic_visit(node)
        return ast.UnaryOp(node.op, self._in_doubles(node.operand, isinstance(node.op, ast.USub)))

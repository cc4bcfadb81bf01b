"""Evaluate one factor of a formula, such as ``log(area)`` or ``C(date.dt.year)``, on the user's own columns.

A gap stays a gap, and spoils only its own row.
"""

from __future__ import annotations

import ast
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.parser.types import Factor
from formulaic.utils.cast import as_columns

from ..arrays import Array
from .formula_code import LEARNERS, Columns, Earlier, execute_code, unwrapped
from .formula_text import called, parse, unparse
from .tables import is_factor, is_gap, numbers

# Functions that are meant to see gaps. Any other would turn one into a value: NaN > 0 is False.
_ASKS = {"isna", "isnull", "notna", "notnull", "isnan", "isnat", "isinf", "isfinite"}
_FILLS = {"fillna", "nan_to_num", "ffill", "bfill", "interpolate", "combine_first", "replace", "fmax", "fmin"}
_LOOKS_AT_OTHER_ROWS = {"lag", "shift", "diff", "pct_change", "rolling", "cumsum"}
_CHOOSES = {"where", "mask", "select"}
_MODULES = {"np", "contr"}

_AGREEMENT = 1e-6
"""Two evaluations agree to this share, even in single floats."""


@dataclass(frozen=True)
class Evaluated:
    """A factor in every row: a Series of categories, an array, or a dict of arrays. ``metadata`` is formulaic's."""

    values: Any
    gaps: Array
    metadata: Any

    @property
    def is_categorical(self) -> bool:
        return isinstance(self.values, pd.Series)

    def take(self, rows: Array) -> Evaluated:
        values: Any
        if self.is_categorical:
            values = self.values.iloc[rows].reset_index(drop=True)
        elif isinstance(self.values, dict):
            values = {key: part[rows] for key, part in self.values.items()}
        else:
            values = self.values[rows]
        return Evaluated(values, self.gaps[rows], self.metadata)

    def table(self) -> Array:
        """The values as a matrix; categories as their codes."""
        if self.is_categorical:
            return self.values.cat.codes.to_numpy()[:, None]
        return np.column_stack(list(self.values.values()) if isinstance(self.values, dict) else [self.values])

    def with_table(self, table: Array) -> Evaluated:
        """The same numeric factor, with other numbers."""
        values = dict(zip(self.values, table.T, strict=True)) if isinstance(self.values, dict) else table[:, 0]
        return replace(self, values=values)

    def equals(self, other: Evaluated) -> bool:
        known = ~other.gaps
        if not np.array_equal(self.gaps, other.gaps):
            return False
        if self.is_categorical:
            return list(self.values[known]) == list(other.values[known])
        size = np.abs(other.table()[known]).max(initial=0)
        return np.allclose(self.table()[known], other.table()[known], rtol=0, atol=_AGREEMENT * size)


class FactorCode:
    """The expression of a factor. ``reads`` are the names in it that are ``columns``; without those, all."""

    def __init__(self, factor: Factor, columns: Collection[str] | None = None) -> None:
        self.text = factor.expr
        self._columns = columns
        self._aliases: dict[str, str] = {}
        self._tree: ast.expr = ast.Name(self.text, ast.Load())
        if factor.eval_method is Factor.EvalMethod.PYTHON:
            self._tree, self._aliases = parse(self.text)
        self.reads = self._read_in([self._tree])
        self.column = self._column_at(self._tree)
        """The column's name, if the factor is nothing but a column."""
        if self.column is not None and self.column not in self.reads:
            raise NameError(f"name '{self.column}' is not defined")

    @property
    def subject(self) -> str | None:
        """The column's name, if the factor is a column, or C() of one."""
        if isinstance(self._tree, ast.Call) and called(self._tree) == "C" and self._tree.args:
            return self._column_at(self._tree.args[0])
        return self.column

    @property
    def lags(self) -> list[str]:
        """The columns that it reads inside ``lag``."""
        return self._read_in(call for call in self._calls({"lag"}) if isinstance(call.func, ast.Name))

    @property
    def reads_now(self) -> list[str]:
        """The columns that it reads outside ``lag``."""
        inside = {node for call in self._calls({"lag"}) for node in ast.walk(call)}
        outside = {self._column_at(node) for node in ast.walk(self._tree) if node not in inside}
        return [name for name in self.reads if name in outside]

    @property
    def may_read_other_rows(self) -> bool:
        """Whether it calls a method or NumPy, or takes a slice. formulaic's own functions ignore the rows' order."""
        return any(isinstance(node, ast.Attribute | ast.Subscript) for node in ast.walk(self._tree))

    def learners(self) -> list[str]:
        """The text of each transform in it, under which the transform keeps its state."""
        return [unparse(call, self._aliases) for call in self._calls(LEARNERS) if isinstance(call.func, ast.Name)]

    def _column_at(self, node: ast.AST) -> str | None:
        if isinstance(node, ast.Name):
            return self._aliases.get(node.id, node.id)
        if isinstance(node, ast.Call) and called(node) == "Q" and node.args and isinstance(node.args[0], ast.Constant):
            return str(node.args[0].value)
        return None

    def _read_in(self, trees: Iterable[ast.AST]) -> list[str]:
        """The columns in some parts of the expression. formulaic's own list loses those in ``(a + b).abs()``."""
        nodes = [node for tree in trees for node in ast.walk(tree)]
        functions = {node.func for node in nodes if isinstance(node, ast.Call)}
        modules = {node.value for node in nodes if isinstance(node, ast.Attribute) and _in_module(node)}
        lambda_arguments = {node.arg for node in nodes if isinstance(node, ast.arg)}
        found = [self._column_at(node) for node in nodes if node not in functions and node not in modules]
        names = [name for name in dict.fromkeys(found) if name is not None and name not in lambda_arguments]
        return [name for name in names if self._columns is None or name in self._columns]

    def _calls(self, names: set[str]) -> list[ast.Call]:
        return [node for node in ast.walk(self._tree) if isinstance(node, ast.Call) and called(node) in names]

    @property
    def _is_arithmetic(self) -> bool:
        """Whether it treats its columns as mere numbers: it has no text in it, and calls none of their methods."""
        nodes = list(ast.walk(self._tree))
        has_text = any(isinstance(node, ast.Constant) and isinstance(node.value, str) for node in nodes)
        has_methods = any(isinstance(node, ast.Attribute) and not _in_module(node) for node in nodes)
        return not (has_text or has_methods or self._calls({"C", "hashed"}))

    def evaluate(
        self,
        frame: pd.DataFrame,
        state: dict[str, Any],
        categorical: bool | None = None,
        earlier: Earlier | None = None,
    ) -> Evaluated:
        """The factor in each row. Transforms such as ``center`` use ``state``, or fill it if it is empty.

        ``categorical`` says whether it was found to be so in training.
        """
        aware = self._calls(_ASKS | _FILLS | _LOOKS_AT_OTHER_ROWS)
        branches = [branch for call in self._calls(_CHOOSES) for branch in call.args[1:]]
        conditions = [condition for call in self._calls(_CHOOSES) for condition in call.args[:1]]
        excused = {*self._read_in(aware), *(set(self._read_in(branches)) - set(self._read_in(conditions)))}
        gaps = np.zeros(len(frame), bool)
        for name in set(self.reads) - excused:
            gaps |= is_gap(frame[name])
        if gaps.all():
            raise ValueError(f"Every row has a NaN or infinite value in {self.text}. Drop that term.")

        # Rows with a gap are held back, so that np.median(x) and the like see none.
        rows = np.flatnonzero(~gaps | bool(aware))
        columns = {name: _plain(frame[name].iloc[rows]) for name in self.reads}
        execute = partial(execute_code, aliases=self._aliases, state=state, earlier=earlier)
        with np.errstate(all="ignore"):
            made = self._run(columns, execute)
            gaps[rows] |= self._compared_gaps(columns, execute, len(rows))
        return self._spread(made, rows, gaps, categorical)

    def _run(self, columns: Columns, execute: Callable[[ast.expr, Columns], Any]) -> Any:
        if self.column is not None:
            return columns[self.column]
        if self._is_arithmetic:
            for column in columns.values():
                is_factor(column)  # refuses numbers stored as text
            # Integers overflow in silence, and have no negative powers. Flags become numbers as a last resort.
            with suppress(TypeError):
                return execute(self._tree, _as_floats(columns, "iu"))
            with suppress(TypeError):
                return execute(self._tree, _as_floats(columns, "iub"))
        return execute(self._tree, columns)

    def _compared_gaps(self, columns: Columns, execute: Callable[[ast.expr, Columns], Any], count: int) -> Array:
        """The rows where a comparison meets a gap made on the way, as in ``log(x) > 0`` for a negative x."""
        gaps = np.zeros(count, bool)
        if self._calls(_ASKS):
            return gaps
        filled = {node for call in self._calls(_FILLS) for node in ast.walk(call)}
        for node in ast.walk(self._tree):
            if isinstance(node, ast.Compare) and node not in filled:
                for side in (node.left, *node.comparators):
                    with suppress(NameError):  # the argument of a lambda
                        value = unwrapped(execute(side, columns))
                        if np.shape(value) == (count,):
                            gaps |= np.asarray(pd.isna(value))
        return gaps

    def _spread(self, made: Any, rows: Array, gaps: Array, categorical: bool | None) -> Evaluated:
        """What was made in some ``rows``, placed among all."""
        metadata = FactorValues(made).__formulaic_metadata__
        if categorical is None:
            categorical = metadata.kind is Factor.Kind.CATEGORICAL or self._holds_categories(unwrapped(made))

        def in_all_rows(part: Any) -> Array:
            full = np.full(len(gaps), np.nan)
            full[rows] = numbers(pd.Series(unwrapped(part), name=self.text))
            gaps[~np.isfinite(full)] = True
            return full

        values: Any
        if categorical:
            found = pd.Series(unwrapped(made), name=self.subject or self.text).set_axis(rows)
            values = found[~is_gap(found)].astype(pd.CategoricalDtype()).reindex(range(len(gaps)))
            gaps |= values.isna().to_numpy()
        elif isinstance(parts := unwrapped(as_columns(made)), dict):
            values = {key: in_all_rows(part) for key, part in parts.items()}
        else:
            values = in_all_rows(parts)
        return Evaluated(values, gaps, metadata)

    def _holds_categories(self, values: Any) -> bool:
        if isinstance(values, dict) or np.ndim(values) != 1:
            return False
        if self.column is not None:
            return is_factor(values)
        return pd.Series(values).dtype.kind == "O"


def _in_module(node: ast.Attribute) -> bool:
    return isinstance(node.value, ast.Name) and node.value.id in _MODULES


def _as_floats(columns: Columns, kinds: str) -> Columns:
    return columns | {name: column.astype(float) for name, column in columns.items() if column.dtype.kind in kinds}


def _plain(column: pd.Series) -> pd.Series:
    """Numbers in a NumPy type, however they were stored: as objects, or in a type that has pd.NA."""
    if column.dtype == object:
        column = column.infer_objects()
    if column.dtype == object and pd.api.types.infer_dtype(column) in ("decimal", "integer", "floating"):
        return pd.Series(numbers(column), column.index, name=column.name)
    if column.dtype.kind in "iu" and np.dtype(column.dtype.type).itemsize < 8 and not column.hasnans:
        return column.astype(np.int64)  # smaller ones overflow in silence
    if isinstance(column.dtype, np.dtype) or column.dtype.kind not in "biuf":
        return column
    if not column.hasnans:
        return pd.Series(np.asarray(column), column.index, name=column.name)
    if column.dtype.kind == "b":
        return column
    return pd.Series(numbers(column), column.index, name=column.name)

"""Columns from a formula, through formulaic."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import DataMismatchWarning, FormulaicError

from ..arrays import Array
from ..errors import check_dense, shorten, suggest
from .encoding import Encoder, level_codes, levels
from .tables import Table, is_factor, numbers

_NAME = re.compile(r"`([^`]+)`|(?<![\w.'\"])([^\W\d]\w*)\b(?!\s*\(|\s*=[^=])")


class FormulaEncoder(Encoder):
    """The right side of a formula. ``also`` are further columns of the table to pass through."""

    def __init__(self, table: Table, formula: str, intercept: bool, also: Sequence[str] = ()) -> None:
        if not isinstance(formula, str):
            raise ValueError(f"formula must be text such as 'price ~ rooms'; got {shorten(repr(formula), 60)}.")
        self.formula = formula
        self.known = columns = list(table.frame.columns)
        text = formula + "".join(f" + `{name}`" for name in also) + " - 1" * (not intercept)
        with self._explained():
            parsed = Formula(text, _context={"__formulaic_variables_available__": columns})
            self.left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", parsed)
            if isinstance(right, tuple) or isinstance(self.left, tuple):
                raise SyntaxError("it has parts split by '|'. Write one sum, with C(name) for fixed effects.")
            self.inputs = _variables(right, columns)
        self.wrapped = {name for name in columns if re.search(rf"\bC\(\s*`?{re.escape(name)}`?\s*[,)]", formula)}
        self.levels = {
            name: levels(table.frame[name].dropna())
            for name in self.inputs
            if name in self.wrapped or is_factor(table.frame[name])
        }
        width = sum(math.prod(len(self.levels.get(name, [1])) for name in _variables([t], columns)) for t in right)
        check_dense(len(table.frame), width, "This formula", "Use factors with fewer levels.")
        frame = self._prepared(table).dropna()
        with self._explained():
            self.spec = right.get_model_matrix(frame, context={}, na_action="ignore").model_spec
        made = list(self.spec.column_names)
        self.intercept = any(str(term) == "1" for term in self.spec.terms)
        self.kept = slice(int(self.intercept), None)
        self.names = made[self.kept]
        self.groups = {str(term): made[span] for term, span in self.spec.term_slices.items() if str(term) != "1"}
        self.groups |= {name: self.groups[f"C({name})"] for name in self.wrapped if f"C({name})" in self.groups}

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("error", DataMismatchWarning)
                yield
        except (FormulaicError, DataMismatchWarning, SyntaxError, TypeError, AttributeError) as error:
            told = re.sub(r"\x1b\[[\d;]*m", "", str(error))  # formulaic colours its messages
            if unknown := re.search(r"name '([^']*)' is not defined|`([^`]*)` is not present", told):
                name = unknown[1] or unknown[2]
                told = (
                    f"{name!r} is neither a column nor a function of formulaic or np. {suggest(name, self.known)} "
                    "Inside a function, put a name with dots or spaces in backticks."
                )
            raise ValueError(f"Cannot use the formula {shorten(self.formula)!r}: {told}") from None

    def _prepared(self, table: Table) -> pd.DataFrame:
        frame = self.select(table)
        columns = {
            name: pd.Categorical.from_codes(level_codes(frame[name], self.levels[name]), self.levels[name])
            if name in self.levels
            else numbers(frame[name])
            for name in self.inputs
        }
        return pd.DataFrame(columns, index=frame.index).replace([np.inf, -np.inf], np.nan)

    def __call__(self, table: Table) -> Array:
        frame = self._prepared(table)
        values = np.full((len(frame), len(self.names)), np.nan, order="F")
        frame = frame.dropna()
        with self._explained():
            made = self.spec.get_model_matrix(frame, context={})
        values[frame.index] = made.to_numpy(float)[:, self.kept]
        return values

    def response(self, table: Table) -> pd.Series | None:
        """The left side, if there is one."""
        if self.left is None:
            return None
        name, frame = str(self.left), table.frame
        if name.strip("`") in frame.columns:
            return frame[name.strip("`")]
        with self._explained():
            inputs = {name: numbers(frame[name]) for name in _variables(self.left, list(frame.columns))}
            made = self.left.get_model_matrix(pd.DataFrame(inputs), context={}, na_action="ignore")
        if made.shape[1] != 1:
            raise ValueError(f"The left side of the formula, {name}, must give one column.")
        return pd.Series(made.to_numpy()[:, 0], name=name)


def _variables(side: Any, columns: list[str]) -> list[str]:
    """The columns that one side of a formula reads.

    formulaic's own list misses those inside a stateful transform, such as center(x), and cuts names at a dot.
    """
    used = set()
    for factor in (factor for term in side for factor in term.factors):
        used |= {factor.expr} if factor.expr in columns else {"".join(pair) for pair in _NAME.findall(factor.expr)}
    return [name for name in columns if name in used]

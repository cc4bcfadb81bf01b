"""From a table to named numeric columns, in the same way at ``fit`` and at ``predict``."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import check_dense, few, suggest
from ..rules.builders import matches
from .tables import Table, is_factor, numbers


class Encoder:
    """Numbers stay as they are; a factor becomes dummies named like ``district[T.north]``.

    ``inputs`` are the columns that it reads and ``names`` those it makes. ``groups`` maps an input, or a
    term of a formula, to its names.
    """

    intercept: bool

    def __init__(self, table: Table, inputs: Sequence[str], intercept: bool) -> None:
        self.inputs, self.intercept = list(inputs), intercept
        self.levels = {name: levels(table.frame[name]) for name in inputs if is_factor(table.frame[name])}
        self.groups = {name: [name] for name in inputs}
        for position, (name, found) in enumerate(self.levels.items()):
            if position == 0 and not intercept:  # the first factor's dummies stand in for the intercept
                self.groups[name] = [f"{name}[{level}]" for level in found]
            else:
                self.groups[name] = [f"{name}[T.{level}]" for level in found[1:]]
        self.names = [name for group in self.groups.values() for name in group]

    def select(self, table: Table) -> pd.DataFrame:
        """The columns that it reads."""
        absent = [name for name in self.inputs if name not in table.frame.columns]
        if absent:
            hint = suggest(absent[0], [name for name in table.frame.columns if name not in self.inputs] or ["-"])
            raise ValueError(
                f"X lacks the columns {few(absent)}, which the model was fitted with. Add them. "
                + hint * hint.startswith("Did")
            )
        return table.frame[self.inputs]

    def __call__(self, table: Table) -> Array:
        """The numeric columns, with NaN where a value is missing."""
        frame = self.select(table)
        check_dense(len(frame), len(self.names), "X", "Use fewer columns, or factors with fewer levels.")
        if not self.levels and all(dtype == np.float64 for dtype in frame.dtypes):
            return np.asfortranarray(frame.to_numpy())
        values, at = np.empty((len(frame), len(self.names)), order="F"), 0
        for name, group in self.groups.items():
            block = values[:, at : at + len(group)]
            at += len(group)
            if name not in self.levels:
                block[:, 0] = numbers(frame[name])
                continue
            found = self.levels[name]
            codes = level_codes(frame[name], found)
            block[:] = codes[:, None] == np.arange(len(found) - len(group), len(found))
            block[codes < 0] = np.nan
        return values


def levels(column: pd.Series) -> pd.Index:
    """The levels that occur: in a categorical's own order, else sorted."""
    found = pd.Categorical(column).remove_unused_categories().categories
    if len(found) > max(20, len(column) / 2):
        raise ValueError(
            f"Column {column.name!r} has {len(found):,} different values in {len(column):,} rows "
            f"({few(found, 3)}), so it looks like an id. Drop it, or make it the index with X.set_index."
        )
    return found


def level_codes(column: pd.Series, known: pd.Index) -> Array:
    """The position of each value among the known levels; -1 where it is missing."""
    values = column.astype(object)
    codes = known.astype(object).get_indexer(values)
    unseen = values[(codes < 0) & values.notna()]
    if len(unseen):
        raise ValueError(
            f"Column {column.name!r} has levels that were not in the training data: {few(unseen.unique())}. "
            f"They have no coefficient: map them to one of {few(known)}, or refit."
        )
    return codes


def as_list(value: Any) -> list[Any]:
    """None, one item or several, as a list."""
    if value is None:
        return []
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def pick(argument: str, wanted: Any, names: Sequence[str], groups: dict[str, list[str]]) -> list[str]:
    """The columns that an argument asks for: by name, by pattern, by factor or by position."""
    chosen: list[str] = []
    for item in as_list(wanted):
        if str(item) in groups:
            chosen += groups[str(item)]
        elif isinstance(item, Integral) and not isinstance(item, bool) and 0 <= int(item) < len(names):
            chosen.append(names[int(item)])
        elif found := matches(str(item), names):
            chosen += found
        else:
            raise ValueError(f"{argument} names {item!r}, which is not a column. {suggest(str(item), names)}")
    return list(dict.fromkeys(chosen))

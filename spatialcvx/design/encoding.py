"""From a table to named numeric columns, in the same way at ``fit`` and at ``predict``."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import check_dense, few, suggest, warn
from ..rules.order import GIVE_AN_ORDER
from ..rules.rule import matches
from .tables import OBJECT, Table, is_factor, numbers

FEWER_COLUMNS = "Use fewer columns, or merge the rare levels of the largest factor."

COPIES = 4
"""Matrices the size of X while it is made and, at ``predict``, placed among the training units."""

_FEW_LEVELS = 20
"""So few levels are never taken for an id, however short the table."""

_LONGEST_LABEL = 500
"""Longer text is no label that someone typed twice, and normalising it can take quadratic time."""

# Marks that carry meaning: within or before a number (1.5, 1-2, -1), and after a grade (BBB-).
_MEANINGFUL = re.compile(r"(?<=\d)\W(?=\d)|(?<!\w)[-.](?=\d)|(?<=^\w)-$|(?<=^\w\w)-$|(?<=^\w\w\w)-$")

_ORDERED_CONTRASTS = re.compile(r",\s*(contrasts=)?(contr\.)?(poly|diff|helmert)\b", re.IGNORECASE)


class Encoder:
    """Numbers stay as they are; a factor becomes dummies named like ``district[T.north]``.

    Attributes
    ----------
    inputs, names : list of str
        The columns of the user's table that it reads, and the columns that it makes.
    intercept : bool
    levels : dict
        The levels of each factor.
    lost : dict
        A factor's levels that occurred only in rows left out of the fit, and so have no coefficient.
    groups : dict
        The names that each input, or each term of a formula, makes. ``zone`` also stands for ``C(zone)``.
    blocks : dict
        The coefficients of each factor, spline or other term of several columns, in order. A reference level is
        in its place, though it is not among ``names``. No name is in two blocks.
    sources : dict
        For each of ``names``, the inputs that it is made from: two or more for an interaction.
    """

    intercept: bool
    names: list[str]
    groups: dict[str, list[str]]
    blocks: dict[str, list[str]]
    sources: dict[str, list[str]]
    lost: dict[str, list[Any]]

    def __init__(self, table: Table, inputs: Sequence[str], intercept: bool) -> None:
        self.inputs, self.intercept, self.lost = list(inputs), intercept, {}
        self.levels = {name: find_levels(table.frame[name]) for name in inputs if is_factor(table.frame[name])}
        self._describe()
        for name, found in self.levels.items():
            warn_of_twins(name, found)

    def record(self) -> dict[str, Any]:
        """All that it knows, for a saved model."""
        return {name: getattr(self, name) for name in ("inputs", "intercept", "levels", "lost")}

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> Self:
        made = cls.__new__(cls)
        vars(made).update({"lost": {}, **record})
        made.levels = {
            name: pd.Index(made.levels[name], tupleize_cols=False) for name in made.inputs if name in made.levels
        }
        made._describe()
        return made

    def _describe(self) -> None:
        """Work out the names from the inputs and their levels."""
        self.groups = {name: [name] for name in self.inputs}
        self.blocks = {}
        for position, (name, found) in enumerate(self.levels.items()):
            if position == 0 and not self.intercept:  # the first factor's dummies stand in for the intercept
                self.blocks[name] = [f"{name}[{level}]" for level in found]
                self.groups[name] = self.blocks[name]
            else:
                self.blocks[name] = [f"{name}[T.{level}]" for level in found]
                self.groups[name] = self.blocks[name][1:]
        self.blocks = {name: block for name, block in self.blocks.items() if len(block) > 1}
        self.names = [column for group in self.groups.values() for column in group]
        self.sources = {column: [name] for name, group in self.groups.items() for column in group}

    def blocks_among(self, columns: Sequence[str]) -> dict[str, list[str]]:
        """The ``blocks`` that are whole among some columns, and likewise their Durbin lags, as ``W_name``."""
        made, present = set(self.names), set(columns)
        return {
            prefix + term: [prefix + name for name in block]
            for prefix in ("", "W_")
            for term, block in self.blocks.items()
            if all(prefix + name in present for name in block if name in made)
        }

    def restrict(self, table: Table, rows: Array) -> bool:
        """Keep only the levels that occur in the ``rows`` of the fit. Returns whether any was lost."""
        before = self.levels
        self.levels = {name: find_levels(table.frame[name], rows) for name in before}
        self._describe()
        return self._note_lost(before)

    def _note_lost(self, before: dict[str, pd.Index]) -> bool:
        lost = {name: list(found[~found.isin(self.levels[name])]) for name, found in before.items()}
        self.lost = {name: found for name, found in lost.items() if found}
        return bool(self.lost)

    def select(self, table: Table) -> pd.DataFrame:
        """The columns that it reads."""
        absent = [name for name in self.inputs if name not in table.frame.columns]
        if absent:
            told = f"X lacks the columns {few(absent)}, which the model was fitted with. Add them."
            hint = suggest(absent[0], [name for name in table.frame.columns if name not in self.inputs] or ["-"])
            raise ValueError(f"{told} {hint}" if hint.startswith("Did") else told)
        return table.frame[self.inputs]

    def lacks_a_past(self, table: Table) -> Array:
        """Which rows only serve as the past of later ones, as the first do under a lag."""
        return np.zeros(len(table.frame), bool)

    def __call__(self, table: Table, lost_as_gaps: bool = False) -> Array:
        """The numeric columns, with NaN where a value is missing or, with ``lost_as_gaps``, its level was lost."""
        frame = self.select(table)
        check_dense(len(frame), len(self.names), "X", FEWER_COLUMNS, COPIES)
        if not self.levels and all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in frame.dtypes):
            return np.asfortranarray(frame.to_numpy(float))
        values = np.empty((len(frame), len(self.names)), order="F")
        complete = frame.notna().all(axis=1).to_numpy()
        start = 0
        for name, group in self.groups.items():
            block = values[:, start : start + len(group)]
            start += len(group)
            if name not in self.levels:
                block[:, 0] = numbers(frame[name])
                continue
            codes = np.zeros(len(frame), int)
            codes[complete] = self._level_codes(name, frame[name][complete])
            left_out = len(self.levels[name]) - len(group)
            block.T[:] = np.arange(left_out, len(self.levels[name]))[:, None] == codes
            block[frame[name].isna().to_numpy()] = np.nan
            if lost_as_gaps:
                block[frame[name].isin(self.lost.get(name, [])).to_numpy()] = np.nan
        return values

    def _level_codes(self, factor: str, column: pd.Series) -> Array:
        """The position of each value, none of them missing, among the factor's levels."""
        known = self.levels[factor]
        values = column.astype(OBJECT)
        codes = known.astype(OBJECT).get_indexer(values)
        unknown = values[codes < 0].unique()
        if unseen := [level for level in unknown if level not in self.lost.get(factor, ())]:
            raise ValueError(
                f"Column {column.name!r} has levels that were not in the training data: {few(unseen)}. "
                f"They have no coefficient: map them to one of {few(known)}, or refit."
            )
        if len(unknown):
            warn(
                f"The levels {few(unknown)} of {column.name!r} occurred only in rows that the fit left out, or that "
                f"had no y. So they have no coefficient, and are predicted as {few(known[:1])}. Leave those rows out, "
                "or recode them."
            )
        return np.maximum(codes, 0)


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


def find_levels(column: pd.Series, rows: Array | slice = slice(None)) -> pd.Index:
    """The levels that occur in some rows: in a categorical's own order, else sorted."""
    found = pd.Categorical(column.iloc[rows]).remove_unused_categories().categories
    if len(found) > max(_FEW_LEVELS, len(column) / 2):
        raise ValueError(
            f"Column {column.name!r} has {len(found):,} different values in {len(column):,} rows "
            f"({few(found, 3)}), so it looks like an id. Drop it, or make it the index with X.set_index."
        )
    return found


def find_twins(labels: Iterable[Any]) -> str:
    """A few labels that differ only in how they were typed, in words; or "" if there are none."""
    spellings: dict[str, list[Any]] = {}
    for label in labels:
        if len(text := str(label)) <= _LONGEST_LABEL:
            spellings.setdefault(bare_spelling(text), []).append(label)
    return "; ".join([" and ".join(map(ascii, same[:3])) for same in spellings.values() if len(same) > 1][:3])


def warn_of_twins(name: str, levels: pd.Index) -> None:
    """Warn of levels that differ only by case, spaces, punctuation or Unicode form."""
    if twins := find_twins(level for level in levels if isinstance(level, str)):
        warn(
            f"Some levels of {name!r} differ only by case, spaces, punctuation or Unicode form: "
            f"{twins}. Each has a coefficient of its own. If they are one level, spell it one way."
        )


def bare_spelling(level: str) -> str:
    """The text without what a typist may vary: case, spaces, punctuation and Unicode form."""
    text = unicodedata.normalize("NFKC", level).casefold().strip()
    kept = {match.start() for match in _MEANINGFUL.finditer(text)}
    # P is punctuation, Z spaces, and C invisible characters. Symbols, such as < and +, stay.
    letters = [letter for at, letter in enumerate(text) if at in kept or unicodedata.category(letter)[0] not in "PZC"]
    return "".join(letters) or text


def warn_of_ordered_contrasts(unordered: list[str]) -> None:
    """Warn of contrasts that compare the levels in turn, on factors that have no order but the alphabet's."""
    for factor in filter(_ORDERED_CONTRASTS.search, unordered):
        warn(f"{factor} takes the levels in an order that is only the alphabet's. {GIVE_AN_ORDER}.")

"""The levels of a factor."""

from __future__ import annotations

import re
import unicodedata

import pandas as pd

from ..arrays import Array
from ..errors import few, warn
from ..rules.order import GIVE_AN_ORDER

_FEW_LEVELS = 20
"""So few levels are never taken for an id, however short the table."""

_LONGEST_LABEL = 500
"""Longer text is no label that someone typed twice, and normalising it can take quadratic time."""

# Marks that carry meaning: within or before a number (1.5, 1-2, -1), and after a grade (BBB-).
_MEANINGFUL = re.compile(r"(?<=\d)\W(?=\d)|(?<!\w)[-.](?=\d)|(?<=^\w)-$|(?<=^\w\w)-$|(?<=^\w\w\w)-$")

_ORDERED_CONTRASTS = re.compile(r",\s*(contrasts=)?(contr\.)?(poly|diff|helmert)\b", re.IGNORECASE)


def find_levels(column: pd.Series, rows: Array | slice = slice(None)) -> pd.Index:
    """The levels that occur in some rows: in a categorical's own order, else sorted."""
    found = pd.Categorical(column.iloc[rows]).remove_unused_categories().categories
    if len(found) > max(_FEW_LEVELS, len(column) / 2):
        raise ValueError(
            f"Column {column.name!r} has {len(found):,} different values in {len(column):,} rows "
            f"({few(found, 3)}), so it looks like an id. Drop it, or make it the index with X.set_index."
        )
    return found


def warn_of_twins(name: str, levels: pd.Index) -> None:
    """Warn of levels that differ only by case, spaces, punctuation or Unicode form."""
    spellings: dict[str, list[str]] = {}
    for level in levels:
        if isinstance(level, str) and len(level) <= _LONGEST_LABEL:
            spellings.setdefault(_bare(level), []).append(level)
    twins = [" and ".join(map(ascii, same[:3])) for same in spellings.values() if len(same) > 1]
    if twins:
        warn(
            f"Some levels of {name!r} differ only by case, spaces, punctuation or Unicode form: "
            f"{'; '.join(twins[:3])}. Each has a coefficient of its own. If they are one level, spell it one way."
        )


def _bare(level: str) -> str:
    text = unicodedata.normalize("NFKC", level).casefold().strip()
    kept = {match.start() for match in _MEANINGFUL.finditer(text)}
    # P is punctuation, Z spaces, and C invisible characters. Symbols, such as < and +, stay.
    letters = [letter for at, letter in enumerate(text) if at in kept or unicodedata.category(letter)[0] not in "PZC"]
    return "".join(letters) or text


def warn_of_ordered_contrasts(unordered: list[str]) -> None:
    """Warn of contrasts that compare the levels in turn, on factors that have no order but the alphabet's."""
    for factor in filter(_ORDERED_CONTRASTS.search, unordered):
        warn(f"{factor} takes the levels in an order that is only the alphabet's. {GIVE_AN_ORDER}.")

"""Whether some labels have an order of their own, or only the alphabet's."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..arrays import Array

_NUMBER = re.compile(r"(?:(?:(?<![^\s\[(])|(?<=^[tT]))-)?\d+")
"""A minus is a sign at the start of a word and in t-1, but a dash in 2020-01. A dot may part a month from its year,
so it is never read as a decimal point."""
_YEAR = re.compile(r"\d{4}")
_YEAR_LAST = re.compile(r"(?!19|20)(\d\d){1,2}(19|20)\d\d")
CENTURY = 100
_NO_AND_YES = (["no", "yes"], ["n", "y"], ["false", "true"])


def natural_order(labels: Sequence[str]) -> Array | None:
    """The positions of some texts from first to last, by the numbers in them; None if that order is not sure.

    The texts must differ only in their numbers. Either these all rise together, as in "wave 2" and "wave 10", or
    they start with a year, as in "2020-Q4" and "2021-Q1". So "Q4 2020" and "Q1 2021" have no sure order. Nor have
    "122020" and "012021", or "FY99" and "FY00".
    """
    if len({_NUMBER.sub("0", label) for label in labels}) > 1:
        return None
    found = [_NUMBER.findall(label) for label in labels]
    year_first = all(numbers and _YEAR.fullmatch(numbers[0]) for numbers in found)
    if not year_first and any(_may_wrap(column) for column in zip(*found, strict=True)):
        return None
    numbers = np.array(found, float)
    order = np.lexsort(numbers.T[::-1]) if numbers.size else np.arange(len(labels))
    steps = np.diff(numbers[order], axis=0)
    is_sure = steps.any(axis=1).all() and (year_first or (steps >= 0).all())
    return order if is_sure else None


def _may_wrap(numbers: Sequence[str]) -> bool:
    """Whether some numbers look like dates that end in the year, or like years of two centuries in two digits."""
    if all(map(_YEAR_LAST.fullmatch, numbers)):
        return len({number[-4:] for number in numbers}) > 1
    values = np.unique(np.array(numbers, float))
    if len(values) < 3 or any(len(number) != 2 for number in numbers):
        return False
    *_, usual, longest = np.sort(np.diff(values))
    return bool(longest > CENTURY / 2 and values[0] + CENTURY - values[-1] <= usual)


def is_only_alphabetical(labels: Sequence[object]) -> bool:
    """Whether the labels are texts in the alphabet's order, and nothing in them says that this is their own."""
    texts = [label for label in labels if isinstance(label, str)]
    if len(texts) < max(len(labels), 2) or texts not in (sorted(texts), sorted(texts, key=str.casefold)):
        return False
    if [text.casefold() for text in texts] in _NO_AND_YES:
        return False
    order = natural_order(texts)
    return order is None or bool((np.diff(order) < 0).any())


def is_ordered(values: pd.Series | pd.Index) -> bool:
    """Whether the user has declared an order for these values."""
    return isinstance(values.dtype, pd.CategoricalDtype) and bool(values.dtype.ordered)


GIVE_AN_ORDER = "Give them one with pd.Categorical(values, categories, ordered=True)"

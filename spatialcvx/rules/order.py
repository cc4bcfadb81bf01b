"""Whether some labels have an order of their own, or only the alphabet's."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..arrays import Array

_NUMBER = re.compile(r"(?:(?<![^\s\[(.])-)?\d+(?:\.\d+(?![.\d]))?")
"""A minus is a sign only at the start of a word: in 2020-01 it is a dash."""
_YEAR = re.compile(r"\d{4}")
_NO_AND_YES = (["no", "yes"], ["n", "y"], ["false", "true"])


def natural_order(labels: Sequence[str]) -> Array | None:
    """The positions of some texts from first to last, by the numbers in them; None if that order is not sure.

    The texts must differ only in their numbers. Either these all rise together, as in "wave 2" and "wave 10", or
    they start with a year, as in "2020-Q4" and "2021-Q1". So "Q4 2020" and "Q1 2021" have no sure order.
    """
    if len({_NUMBER.sub("0", label) for label in labels}) > 1:
        return None
    found = [_NUMBER.findall(label) for label in labels]
    year_first = all(numbers and _YEAR.fullmatch(numbers[0].partition(".")[0]) for numbers in found)
    if year_first:  # in 2020.10 the dot is no decimal point
        found = [re.findall(r"\d+", label) for label in labels]
    if len({len(numbers) for numbers in found}) > 1:
        return None
    numbers = np.array(found, float)
    order = np.lexsort(numbers.T[::-1]) if numbers.size else np.arange(len(labels))
    steps = np.diff(numbers[order], axis=0)
    is_sure = steps.any(axis=1).all() and (year_first or (steps >= 0).all())
    return order if is_sure else None


def is_only_alphabetical(labels: Sequence[object]) -> bool:
    """Whether the labels are texts in the alphabet's order, and nothing in them says that this is their own."""
    texts = [label for label in labels if isinstance(label, str)]
    if len(texts) < max(len(labels), 2) or texts != sorted(texts):
        return False
    if [text.casefold() for text in texts] in _NO_AND_YES:
        return False
    order = natural_order(texts)
    return order is None or bool((np.diff(order) < 0).any())


def is_ordered(values: pd.Series | pd.Index) -> bool:
    """Whether the user has declared an order for these values."""
    return isinstance(values.dtype, pd.CategoricalDtype) and bool(values.dtype.ordered)


GIVE_AN_ORDER = "Give them one with pd.Categorical(values, categories, ordered=True)"

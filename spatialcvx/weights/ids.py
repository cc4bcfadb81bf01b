"""The labels of units: checking them, and finding one among others."""

import re
from collections.abc import Callable
from itertools import permutations
from typing import Any, Literal

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import collecting, few, warn

Origin = Literal["given", "index", "positions", "sorted"]
"""The ids of some weights are the user's own labels, the default index of the user's frame, row numbers of unknown
rows, or labels that a library put in order."""

_WHOLE = re.compile(r"[+-]?\d{1,30}(\.0*)?")


def as_ids(labels: Any, n: int) -> pd.Index:
    """Check that labels name each of ``n`` units once."""
    if isinstance(labels, str):
        raise ValueError(f"ids={labels!r} is a name, but there is no table here. Pass the ids: frame[{labels!r}].")
    ids = pd.Index(labels).copy(deep=True)
    if len(ids) != n:
        raise ValueError(f"There are {len(ids)} ids for {n} units. Give one id for each row of the weights.")
    if not ids.is_unique:
        raise ValueError(f"The ids {few(ids[ids.duplicated()].unique())} are repeated. Give each unit its own.")
    return ids


def _key(label: Any) -> str:
    """One spelling for 7, 7.0, "7" and "007"; and for a date, with or without its midnight."""
    text = str(label).strip().removesuffix(" 00:00:00")
    return str(int(text.split(".")[0])) if _WHOLE.fullmatch(text) else text


def locate(labels: pd.Index, ids: pd.Index) -> Array:
    """The position of each label among unique ``ids``, or -1. Text and numbers match each other."""
    if labels.nlevels == ids.nlevels > 1:
        return _locate_tuples(labels, ids)
    found = ids.get_indexer(labels) if labels.nlevels == ids.nlevels else np.full(len(labels), -1)
    for spelling in (str, _key):
        if (found < 0).any():
            keys = pd.Index([spelling(label) for label in ids])
            if keys.is_unique:
                found = np.where(found < 0, keys.get_indexer([spelling(label) for label in labels]), found)
    return found


def match_rows(
    wanted: pd.Index, labels: pd.Index, by_position: bool, complaint: Callable[[pd.Index], str]
) -> Array | None:
    """Where each ``wanted`` label is among ``labels``. This is how any two labelled things are lined up.

    If some are not there, or the labels repeat, the answer is None where the rows may be taken ``by_position``,
    as when one side has only row numbers. Else it raises the ``complaint`` about the labels that were not found.
    """
    found = locate(wanted, labels) if labels.is_unique else np.full(len(wanted), -1)
    if (found >= 0).all():
        return found
    if by_position:
        return None
    raise ValueError(complaint(wanted[found < 0]))


def are_ids(labels: pd.Index, ids: pd.Index, index: pd.Index | None) -> bool:
    """Whether some labels are a table's ``ids``, and not row numbers or the labels of its own ``index``."""
    if not labels.is_unique:
        return False
    if is_default(labels):  # the ids 0, 1, ... differ from row numbers only by their name
        is_named = labels.name is not None and labels.names == ids.names
        return is_named and (index is None or index.names != ids.names) and bool((locate(ids, labels) >= 0).all())
    if index is not None and labels.names == index.names and (labels.isin(index).all() or index.isin(labels).all()):
        return False
    with collecting():  # the match itself gives any warning
        return bool((locate(ids, labels) >= 0).any())


def _locate_tuples(labels: pd.MultiIndex, ids: pd.MultiIndex) -> Array:
    """Levels are paired by name if both sides have the same names, and else in the order that matches most labels."""
    orders = list(permutations(range(ids.nlevels)))
    named = [order for order in orders if [labels.names[k] for k in order] == list(ids.names)]
    if len(named) == 1 and any(name is not None for name in ids.names):
        orders = named
    distinct = pd.MultiIndex.from_arrays(ids.codes)
    readings = []
    for order in orders:
        pairs = zip(order, ids.levels, strict=True)
        codes = [np.append(locate(labels.levels[k], level), -1)[labels.codes[k]] for k, level in pairs]
        readings.append(distinct.get_indexer(pd.MultiIndex.from_arrays(codes)))
    best, *others = sorted(readings, key=lambda found: np.sum(found < 0))
    if any((other >= 0).all() and (other != best).any() for other in others):
        warn(
            f"The levels of an index can be paired with {few(ids.names)} in either order, and are taken as they "
            "come. Give the levels those names."
        )
    return best


def is_default(index: pd.Index | None) -> bool:
    """Whether an index is just the row numbers, and so may carry no meaning."""
    return index is None or (index.dtype.kind in "iu" and index.equals(pd.RangeIndex(len(index))))

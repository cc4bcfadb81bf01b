"""The labels of units: checking them, and finding one among others."""

from __future__ import annotations

import re
from typing import Any, Literal

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import few

Origin = Literal["given", "positions", "sorted"]
"""The ids of some weights are the user's own labels, mere row numbers, or labels that a library put in order."""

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
    """One spelling for 7, 7.0, "7" and "007"."""
    text = str(label).strip()
    return str(int(text.split(".")[0])) if _WHOLE.fullmatch(text) else text


def locate(labels: pd.Index, ids: pd.Index) -> Array:
    """The position of each label among unique ``ids``, or -1. Text and numbers match each other."""
    found = ids.get_indexer(labels) if labels.nlevels == ids.nlevels else np.full(len(labels), -1)
    for spelling in (str, _key):
        if (found < 0).any():
            keys = pd.Index([spelling(label) for label in ids])
            if keys.is_unique:
                found = np.where(found < 0, keys.get_indexer([spelling(label) for label in labels]), found)
    return found


def is_default(index: pd.Index | None) -> bool:
    """Whether an index is just the row numbers, and so may carry no meaning."""
    return index is None or (index.dtype.kind in "iu" and index.equals(pd.RangeIndex(len(index))))

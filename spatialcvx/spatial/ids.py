"""Which row is which unit."""

from __future__ import annotations

import re
from typing import Any, Literal

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import few, warn

BY_LABEL = "by label"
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


def match_rows(index: pd.Index | None, n_rows: int, ids: pd.Index | None, n_units: int) -> tuple[Array, str]:
    """The position in the weights of each row of X, and how it was found."""
    if ids is not None and index is not None:
        found = locate(index, ids)
        if (found >= 0).all():
            repeated = pd.Index(found).duplicated()
            if repeated.any():
                raise ValueError(
                    f"The index of X has repeated ids: {few(index[repeated].unique())}. Keep one row for each unit."
                )
            return found, BY_LABEL
        if not is_default(index):
            raise ValueError(
                f"{np.sum(found < 0)} labels in the index of X are unknown to the weights: "
                f"{few(index[found < 0])}. The weights' ids are {few(ids)}. Index X by the same ids "
                "(X.set_index(...)), or build the weights over all the units."
            )
    if n_rows != n_units:
        remedy = (
            "give the weights ids with sx.Weights(weights, ids=...) and index X by them"
            if ids is None
            else f"pass a DataFrame indexed by the weights' ids ({few(ids, 3)}); "
            "in a Pipeline, set_output(transform='pandas') keeps the index"
        )
        raise ValueError(
            f"Length mismatch: X has {n_rows} rows but the weights have {n_units} units. "
            f"To use some of the units, {remedy}."
        )
    if ids is not None:
        return np.arange(n_rows), "in the weights' own order"
    if index is not None and not is_default(index) and is_default(index.sort_values()):
        warn(
            "The weights have no ids, so rows are matched by position, but the index of X is a shuffled "
            "0...n-1. If X was reordered after the weights were built, pass X.sort_index(), or give the "
            "weights ids with sx.Weights(weights, ids=...)."
        )
    return np.arange(n_rows), "by position"

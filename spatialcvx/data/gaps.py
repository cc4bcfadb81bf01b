"""Observation weights and gaps: from the user's arguments to what each unit brings to the fit."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array
from ..design.encoding import Encoder
from ..design.standardize import aliased
from ..design.tables import numbers
from ..errors import few, warn
from ..weights.ids import match_rows
from ..weights.weights import Weights
from .dataset import Dataset
from .matching import Matching
from .response import find_response
from .rows import UnitTable


def read_sample_weight(given: Any, table: UnitTable, encoder: Encoder, weights: Weights | None) -> Array:
    """A weight for each row of X, matched to it as y is. It is NaN where it is missing."""
    if np.isscalar(given) and not isinstance(given, str):
        given = np.full(len(table.frame), given)
    may_be_by_unit = table.keys is not None and isinstance(given, pd.Series) and len(given) != len(table.frame)
    if may_be_by_unit and (found := match_rows(table.ids, given.index, True, str)) is not None:
        given = given.to_numpy()[found]
    try:
        column = find_response(given, table, encoder, weights, formula=False)
    except ValueError as error:
        told = re.sub(r"\by\b", "sample_weight", str(error))
        raise ValueError(told.replace(", or use formula=", "").replace(" Fit a model for each.", "")) from None
    values = numbers(column.rename("sample_weight"))
    if (values < 0).any():
        raise ValueError(
            f"sample_weight is negative at {table.units(np.flatnonzero(values < 0))}. "
            "Use 0 to leave a unit's equation out."
        )
    return values


def with_weights_and_gaps(data: Dataset, case_weights: Array | None) -> Dataset:
    """The data with the weights of its rows, and with each gap in X marked and filled by its column's mean."""
    if case_weights is not None:
        data = replace(data, case_weights=np.nan_to_num(case_weights[data.matching.rows], posinf=0.0))
    if not data.settings.keep_missing:
        return data
    gaps = ~np.isfinite(data.values)
    if (empty := gaps.all(axis=0)).any():
        raise ValueError(f"The columns {few(np.array(data.encoder.names)[empty].tolist())} have no values. Drop them.")
    values = np.where(gaps, data.values.mean(axis=0, where=~gaps), data.values)
    y = np.where(np.isfinite(data.y), data.y, np.nan)
    has_gap = np.asarray(gaps.any(axis=1))
    if not has_gap.any():
        return replace(data, y=y)
    if has_gap.all():
        raise ValueError("Every row of X has a NaN or infinite value. Drop the columns that are mostly missing.")
    frame = None if data.frame is None else _with_stand_ins(data.frame, data.matching.rows, has_gap)
    return replace(data, values=values, y=y, gaps=gaps, frame=frame)


def _with_stand_ins(frame: pd.DataFrame, rows: Array, has_gap: Array) -> pd.DataFrame:
    """The user's columns, with known values at evenly spaced ranks in the gaps. Impacts are averaged over them."""
    blank = frame.iloc[rows].isna().to_numpy(copy=True)
    blank[has_gap & ~blank.any(axis=1)] = True  # the gap comes of a term, such as the log of 0
    filled = {}
    for (name, column), wanted in zip(frame.items(), blank.T, strict=True):
        donors = rows[~has_gap]
        if pd.api.types.is_numeric_dtype(column):
            donors = donors[np.argsort(column.to_numpy(float, na_value=np.nan)[donors], kind="stable")]
        source = np.arange(len(frame))
        ranks = (np.arange(wanted.sum()) + 0.5) * len(donors) / max(wanted.sum(), 1)
        source[rows[wanted]] = donors[ranks.astype(int)]
        filled[name] = column.iloc[source].set_axis(frame.index)
    return pd.DataFrame(filled, frame.index)


def gap_notes(data: Dataset, about_weights: str) -> list[str]:
    """What the units lack, for the summary."""
    if data.case_weights is None and not data.settings.keep_missing:
        return []
    weights, no_x = data.equation_weights()
    counts = {
        "no y": np.isnan(data.y[data.matching.used]).sum(),
        "a gap in X or in its lag" if len(data.lagged) else "a gap in X": no_x.sum(),
        "a weight of zero": np.sum(weights == 0),
    }
    told = [f"{count:,} with {what}" for what, count in counts.items() if count]
    notes = [f"Units kept in the graph: {'; '.join(told)}."] if told else []
    if data.case_weights is not None:
        notes.append(about_weights)
    return notes


def gap_options(data: Dataset) -> dict[str, bool]:
    """What the weights and the gaps put in use, of the table of options."""
    settings, weights = data.settings, data.case_weights
    has_errors = any(model in settings.options for model in ("error", "sarar")) and settings.rho_error != 0
    has_lag = "error" not in settings.options and settings.rho != 0
    options = {
        "missing y": bool(np.isnan(data.y).any()) and (has_lag or has_errors),
        "missing x": data.gaps is not None,
        "missing mean": data.gaps is not None and has_errors,
    }
    if weights is not None:
        options["zero weight"] = not weights.all()
        options["uneven weights"] = bool(np.ptp(weights))
        options["changing weights"] = bool(
            np.ptp(weights.reshape(-1, len(np.unique(data.matching.units))), axis=0).any()
        )
    return options


def observed_rows(matching: Matching, y: Array) -> Array:
    """The rows of X in the estimation that have a y."""
    rows = matching.rows[matching.used]
    return rows[np.isfinite(y[rows])] if np.isfinite(y[rows]).any() else rows


def warn_of_unseen(data: Dataset) -> None:
    """Say what no unit with a y has: its coefficient would rest on the little that the neighbours' y tell of it."""
    values, y = data.values[data.matching.used], data.y[data.matching.used]
    seen = ~np.isnan(y) if data.case_weights is None else ~np.isnan(y) & (data.case_weights[data.matching.used] > 0)
    if seen.all():
        return
    for factor, levels in data.encoder.lost.items() if np.isnan(y).any() else ():
        warn(
            f"The levels {few(levels)} of {factor!r} have no observed y, so they get no coefficient, and their "
            "units count as having a gap there. Merge them with levels that have one."
        )
    unseen = aliased(values[seen], data.encoder.intercept)
    if unseen.any() and (unseen := unseen & ~aliased(values, data.encoder.intercept)).any():
        warn(
            "Among the units with an observed y and a positive weight, the columns "
            f"{few(np.array(data.encoder.names)[unseen].tolist())} are constant or repeat others, as the dummy of a "
            "level without such units does. Their coefficients, and the predictions that use them, are mostly noise. "
            "Drop them."
        )

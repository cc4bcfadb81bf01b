"""Case weights and gaps: from the user's arguments to what each unit brings to the fit."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import few
from ..spatial.panel import Panel
from ..spatial.weights import Weights
from .dataset import Dataset, find_response
from .encoding import Encoder
from .rows import Rows
from .tables import numbers


def read_case_weights(given: Any, table: Rows, encoder: Encoder, weights: Weights | None) -> Array:
    """A weight for each row of X, matched to it as y is. It is NaN where it is missing."""
    if np.isscalar(given) and not isinstance(given, str):
        given = np.full(len(table.frame), given)
    try:
        column = find_response(given, table, encoder, weights, formula=False)
    except ValueError as error:
        told = re.sub(r"\by\b", "sample_weight", str(error))
        raise ValueError(told.replace(", or use formula=", "").replace(" Fit a model for each.", "")) from None
    values = numbers(column.rename("sample_weight"))
    if (values < 0).any():
        raise ValueError(
            f"sample_weight is negative at {table.units(np.flatnonzero(values < 0))}. "
            "A weight is the inverse of a variance; use 0 to leave a unit's equation out."
        )
    return values


def with_cases(data: Dataset, case_weights: Array | None) -> Dataset:
    """The data with the weights of its rows, and with each gap in X marked and filled by its column's mean."""
    if case_weights is not None:
        data = replace(data, case_weights=np.nan_to_num(case_weights[data.sample.rows], posinf=0.0))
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
    frame = None if data.frame is None else _with_stand_ins(data.frame, data.sample.rows, has_gap)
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


def unit_cases(data: Dataset) -> tuple[Array, Array]:
    """For each unit in the estimation, its weight, and whether its mean is unknown for a gap in X or in a lag of X."""
    used, space = data.sample.used, data.sample.space
    weights = np.ones(used.sum()) if data.case_weights is None else data.case_weights[used]
    if not weights.any():
        raise ValueError("sample_weight is zero for every unit. Give some a positive weight.")
    lacking = np.zeros(len(weights), bool)
    if data.gaps is not None:
        gaps = data.gaps[used]
        lacking |= gaps.any(axis=1)
        if space is not None:
            lacking |= abs(space.W) @ gaps[:, data.lagged].any(axis=1) > 0
    if not np.any((weights > 0) & ~lacking & ~np.isnan(data.y[used])):
        remedy = "Drop the columns that are mostly missing"
        if len(data.lagged):
            remedy += ", or leave those with gaps out of durbin="
        raise ValueError(f"No unit has its y, all its columns and a positive weight. {remedy}.")
    if data.panel is not None and data.panel.has_effects:  # check_corrections has seen that each unit has one weight
        return data.panel.repeat(weights), data.panel.repeat(lacking)
    return weights, lacking


def gap_notes(data: Dataset) -> list[str]:
    """What the units lack, for the summary."""
    if data.case_weights is None and not data.settings.keep_missing:
        return []
    weights, lacking = unit_cases(data)
    counts = {
        "no y": np.isnan(data.y[data.sample.used]).sum(),
        "a gap in X or in its lag" if len(data.lagged) else "a gap in X": lacking.sum(),
        "a weight of zero": np.sum(weights == 0),
    }
    told = [f"{count:,} with {what}" for what, count in counts.items() if count]
    notes = [f"Units kept in the graph: {'; '.join(told)}."] if told else []
    if data.case_weights is not None:
        notes.append("The errors have the variance sigma2 / sample_weight.")
    return notes


def check_corrections(data: Dataset, jacobian: bool) -> None:
    """Refuse the corrections for imperfect data that do not go together."""
    settings = data.settings
    if data.panel is not None:
        _check_panel(data, data.panel)
    has_holes = bool(np.isnan(data.y).any()) and data.weights is not None
    asked = {
        "heteroskedastic=True": settings.heteroskedastic,
        "screen=True": settings.screen,
        "missing='keep'": has_holes,
    }
    for option in asked:
        if asked[option] and not jacobian:
            raise ValueError(f"{option} corrects the Jacobian term, which jacobian=False leaves out. Drop one of them.")
    if settings.heteroskedastic and settings.screen:
        raise ValueError(
            "screen=True cannot go with heteroskedastic=True: with unknown variances a wrong value looks like a noisy "
            "unit. Give the variances by sample_weight, or leave one of the two out."
        )
    if settings.heteroskedastic and has_holes:
        raise ValueError(
            "heteroskedastic=True cannot go with missing='keep' where y is missing: the variances of those units "
            "cannot be estimated. Give the variances by sample_weight, or pass robust=True for the standard errors."
        )


def _check_panel(data: Dataset, panel: Panel) -> None:
    settings, weights = data.settings, data.case_weights
    remedies = {
        "heteroskedastic=True": (settings.heteroskedastic, "Pass robust=True for the standard errors"),
        "screen=True": (settings.screen, "Screen each period on its own"),
        "missing='keep'": (settings.keep_missing, "Pass missing='drop'"),
        "a sample_weight of zero": (weights is not None and not weights.all(), "Leave those units out"),
    }
    for option, (is_asked, remedy) in remedies.items():
        if is_asked:
            raise ValueError(
                f"A panel (period=) does not take {option}: it needs an equation for every unit in every period, "
                f"and its periods are not independent. {remedy}."
            )
    if weights is None or not panel.has_effects:
        return
    by_unit = weights.reshape(panel.n_periods, panel.n_units)
    if np.ptp(weights if panel.period_effects else by_unit, axis=0).any():
        raise ValueError(
            f"With effects={settings.effects!r}, sample_weight cannot differ among the rows that share an effect: "
            "removing it would mix their variances. Give each unit one weight and use effects='unit', with the "
            "periods as a factor in a formula."
        )

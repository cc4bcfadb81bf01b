"""From the arguments of ``fit``, or from a saved model, to the training data."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array
from ..design.encoding import FEWER_COLUMNS, Encoder, warn_of_ordered_contrasts
from ..design.formula import FormulaEncoder
from ..design.standardize import aliased
from ..design.tables import numbers
from ..errors import DOUBLE, check_memory, collecting, few, warn
from ..weights.ids import match_rows
from ..weights.weights import Weights
from .correlated import label_columns
from .dataset import Dataset
from .matching import Matching, complete_rows, match_units
from .options import find_conflict, refuse_conflicts
from .panel import PanelDataset
from .panel_dynamic import DynamicDataset
from .panel_rows import match_panel, starts_the_process
from .response import find_response
from .rows import UnitTable, warn_of_codes
from .settings import Settings

LEAST_SQUARES = 3.5
"""The columns as given and standardised, and what is made in passing."""

REWEIGHTED = 7
"""A robust loss, a fold or a panel also works on weighted or selected rows."""

FILTERED_ERRORS = 9
"""Dependent errors add the lag of every column, and the filtered columns."""

FILTERED_DESIGN = 45
"""The logit keeps inv(A) X at each node of rho that it visits, and interpolates between eight of them."""

_SQUARES = 13
"""Matrices the size of X'X: factors, the covariance, and the workspace of their decompositions."""

_FOR_THE_GRAPH = 0.5e9
"""Bytes that a large fit must leave for its factorisations and probes."""


def read_data(
    table: UnitTable,
    y: Any,
    sample_weight: Any,
    encoder: Encoder,
    weights: Weights | None,
    settings: Settings,
    as_numbers: Callable[[pd.Series], Array],
    instruments: Encoder | None = None,
) -> tuple[Dataset, str]:
    """The training data, and the name of the response. ``as_numbers`` reads y, with NaN where it is missing."""
    response = find_response(y, table, encoder, weights)
    values, outcome = encoder(table), as_numbers(response)
    blocks = [(encoder.names, values), ([str(response.name)], outcome[:, None])]
    if table.exposure is not None:
        blocks.append(([str(settings.exposure)], table.exposure[:, None]))
    if sample_weight is not None:
        sample_weight = read_sample_weight(sample_weight, table, encoder, weights)
        blocks.append((["sample_weight"], sample_weight[:, None]))
    first = starts_the_process(table, settings)
    if instruments is not None:
        blocks.append((instruments.names, instruments(table)))
        first |= instruments.lacks_a_past(table)
    complete = complete_rows(table, blocks, settings, encoder.lacks_a_past(table) | first) & ~first
    more: dict[str, Any]
    if settings.period is None:
        matching, more = match_units(table, complete, weights, settings), {"ids": table.ids}
    else:
        matching, more = match_panel(table, complete, outcome, weights, settings)
    if weights is not None and settings.match == "auto":
        warn_of_codes(table, weights)
    if encoder.restrict(table, observed_rows(matching, outcome)):
        with collecting():  # the warning about lost levels is for predictions
            values = encoder(table, lost_as_gaps=settings.keep_missing)

    rows, index = matching.rows, pd.RangeIndex(len(table.frame)) if table.index is None else table.index
    more["frame"] = table.frame[encoder.inputs if isinstance(encoder, FormulaEncoder) else list(encoder.levels)].copy()
    if table.exposure is not None:
        if (faulty := rows[~np.isfinite(table.exposure[rows])]).size:
            raise ValueError(f"The exposure {settings.exposure!r} is missing at {table.units(faulty)}. Fill it in.")
        more["offset"] = np.log(table.exposure[rows])
    if instruments is not None:
        instruments.restrict(table, observed_rows(matching, outcome))
        with collecting():
            more["instruments"] = dict(zip(instruments.names, instruments(table)[rows].T, strict=True))
    if settings.takes_clusters:
        more["labels"] = label_columns(table, rows)
    data = _kind_of_data(settings)(
        settings, weights, encoder, matching, values[rows], outcome[rows], rows[:0], list(table.frame), index, **more
    )
    data = with_weights_and_gaps(data, sample_weight).with_stand_ins()
    refuse_conflicts({**settings.options, **gap_options(data)})
    data = data.without_absorbed()
    warn_of_unseen(data)
    warn_of_ordered_contrasts(data.unordered)
    return data.warning(data.about_lags(table)), str(response.name)


def restored_data(record: dict[str, Any], settings: Settings, weights: Weights | None) -> Dataset:
    return _kind_of_data(settings).from_record(record, settings, weights)


def _kind_of_data(settings: Settings) -> type[Dataset]:
    if settings.period is None:
        return Dataset
    return DynamicDataset if settings.dynamic else PanelDataset


def check_fit_memory(n: int, p: int, copies: float = LEAST_SQUARES) -> None:
    """Refuse a fit of n rows and p columns that would run out of memory.

    ``copies`` counts the matrices the size of X at the peak of a fit and its summary, rounded up from measurements.
    """
    dense = DOUBLE * (copies * n * p + _SQUARES * min(n, p) ** 2)
    check_memory(dense + min(dense, _FOR_THE_GRAPH), f"A fit with a dense {n:,} x {p:,} matrix", FEWER_COLUMNS)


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
    weights, no_x = (each[data.given] for each in data.equation_weights())
    counts = {
        "no y": np.isnan(data.y[data.matching.used][data.given]).sum(),
        "a gap in X or in its lag"
        if len(data.lagged) and len(data.rows) == len(data.units)
        else "a gap in X": no_x.sum(),
        "a weight of zero": np.sum(weights == 0),
    }
    told = [f"{count:,} with {what}" for what, count in counts.items() if count]
    kept = "Units" if len(data.rows) == len(data.units) else "Rows"
    notes = [f"{kept} kept in the graph: {'; '.join(told)}."] if told else []
    if data.case_weights is not None:
        notes.append(about_weights)
    return notes


def gap_options(data: Dataset) -> dict[str, str | bool]:
    """What the weights and the gaps put in use, of the table of options."""
    settings, weights = data.settings, data.case_weights
    has_errors = any(model in settings.options for model in ("error", "sarar")) and settings.rho_error != 0
    has_lag = "error" not in settings.options and settings.rho != 0
    lost = [f"the levels {few(levels)} of {name!r}, which have no y" for name, levels in data.encoder.lost.items()]
    options: dict[str, str | bool] = {
        "missing y": bool(np.isnan(data.y).any()) and (has_lag or has_errors),
        "missing x": data.gaps is not None and next(iter(lost), True),
        "missing mean": data.gaps is not None and has_errors,
    }
    if weights is not None:
        options["zero weight"] = not weights.all()
        options["uneven weights"] = bool(np.ptp(weights))
        options["changing weights"] = bool(pd.Series(weights).groupby(data.matching.units).nunique().max() > 1)
    return options


def would_take(data: Dataset, option: str) -> bool:
    """Whether one more option of the table goes with those in use."""
    space = data.matching.space
    in_use = {**data.settings.options, **gap_options(data), "row sums": space is not None and not space.rows_sum_to_one}
    return find_conflict(option, *(each for each, used in in_use.items() if used)) is None


def observed_rows(matching: Matching, y: Array) -> Array:
    """The rows of X in the estimation that have a y."""
    rows = pd.unique(matching.rows[matching.used])
    return rows[np.isfinite(y[rows])] if np.isfinite(y[rows]).any() else rows


def warn_of_unseen(data: Dataset) -> None:
    """Say what no unit with a y has: its coefficient would rest on the little that the neighbours' y tell of it."""
    y = data.y[data.matching.used]
    seen = ~np.isnan(y) if data.case_weights is None else ~np.isnan(y) & (data.case_weights[data.matching.used] > 0)
    if seen.all():
        return
    for factor, levels in data.encoder.lost.items() if np.isnan(y).any() else ():
        warn(
            f"The levels {few(levels)} of {factor!r} have no observed y, so they get no coefficient, and their "
            "units count as having a gap there. Merge them with levels that have one."
        )
    values = data.values[data.matching.used]
    unseen = aliased(values[seen], data.encoder.intercept)
    if unseen.any() and (unseen := unseen & ~aliased(values, data.encoder.intercept)).any():
        warn(
            "Among the units with an observed y and a positive weight, the columns "
            f"{few(np.array(data.encoder.names)[unseen].tolist())} are constant or repeat others, as the dummy of a "
            "level without such units does. Their coefficients, and the predictions that use them, are mostly noise. "
            "Drop them."
        )

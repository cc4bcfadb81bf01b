"""From the arguments of ``fit``, or from a saved model, to the training data."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import pandas as pd

from ..arrays import Array
from ..design.encoding import Encoder, warn_of_ordered_contrasts
from ..design.formula import FormulaEncoder
from ..errors import collecting
from ..weights.weights import Weights
from .dataset import Dataset
from .gaps import gap_options, observed_rows, read_sample_weight, warn_of_unseen, with_weights_and_gaps
from .matching import complete_rows, match_units
from .options import refuse_conflicts
from .panel import PanelDataset, match_panel
from .response import find_response
from .rows import UnitTable, warn_of_codes
from .settings import Settings


def read_data(
    table: UnitTable,
    y: Any,
    sample_weight: Any,
    encoder: Encoder,
    weights: Weights | None,
    settings: Settings,
    as_numbers: Callable[[pd.Series], Array],
) -> tuple[Dataset, str]:
    """The training data, and the name of the response. ``as_numbers`` reads y, with NaN where it is missing."""
    response = find_response(y, table, encoder, weights)
    values, outcome = encoder(table), as_numbers(response)
    blocks = [(encoder.names, values), ([str(response.name)], outcome[:, None])]
    if sample_weight is not None:
        sample_weight = read_sample_weight(sample_weight, table, encoder, weights)
        blocks.append((["sample_weight"], sample_weight[:, None]))
    complete = complete_rows(table, blocks, settings, encoder.lacks_a_past(table))
    kind: type[Dataset] = Dataset
    more: dict[str, Any] = {}
    if settings.period is None:
        matching = match_units(table, complete, weights, settings)
    else:
        kind, (matching, more) = PanelDataset, match_panel(table, complete, weights, settings)
    if weights is not None and settings.match == "auto":
        warn_of_codes(table, weights)
    if encoder.restrict(table, observed_rows(matching, outcome)):
        with collecting():  # the warning about lost levels is for predictions
            values = encoder(table, lost_as_gaps=settings.keep_missing)

    rows, index = matching.rows, pd.RangeIndex(len(table.frame)) if table.index is None else table.index
    more["frame"] = table.frame[encoder.inputs if isinstance(encoder, FormulaEncoder) else list(encoder.levels)].copy()
    data = kind(
        settings, weights, encoder, matching, values[rows], outcome[rows], rows[:0], list(table.frame), index, **more
    )
    data = with_weights_and_gaps(data, sample_weight)
    refuse_conflicts({**settings.options, **gap_options(data)})
    warn_of_unseen(data)
    warn_of_ordered_contrasts(data.unordered)
    return data.warning(data.about_lags(table)), str(response.name)


def restored_data(record: dict[str, Any], settings: Settings, weights: Weights | None) -> Dataset:
    return (PanelDataset if record.get("panel") else Dataset).from_record(record, settings, weights)

"""A panel's fixed effects: as labelled values, and in the prediction of new rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import few, warn
from ..spatial.ids import locate
from .dataset import Dataset, PredictionData
from .rows import Rows, ids_or_positions
from .sample import Periods, complete_rows


def label_effects(periods: Periods, totals: Array) -> pd.Series | None:
    """The effects, from their sum in each observed row. Of both kinds, those of the periods sum to zero."""
    panel = periods.panel
    grid = totals.reshape(panel.n_periods, panel.n_units)
    of_units = pd.Series(grid.mean(axis=0), periods.units, name="effect")
    of_periods = pd.Series(grid.mean(axis=1), periods.labels, name="effect")
    if panel.unit_effects and panel.period_effects:
        of_periods -= grid.mean()
        index = [(kind, label) for kind, part in (("unit", of_units), ("period", of_periods)) for label in part.index]
        return pd.Series([*of_units, *of_periods], pd.MultiIndex.from_tuples(index), name="effect")
    if panel.unit_effects:
        return of_units
    return of_periods if panel.period_effects else None


def period_scenes(data: Dataset, table: Rows, effects: pd.Series | None) -> Iterator[PredictionData]:
    """The rows of each period of X, among the training units of that period, with their effects."""
    periods = data.sample.periods
    assert periods is not None and table.ids is not None and table.periods is not None
    panel = periods.panel
    of_units, of_periods = _split(effects, periods)
    unit, period = locate(table.ids, periods.units), locate(table.periods, periods.labels)
    encoded = data.encoder(table)
    known = complete_rows(table, [(data.encoder.names, encoded)], data.settings, data.encoder.lacks_a_past(table))
    if panel.unit_effects:
        known &= _has_effect(data, "unit", table.ids, known & (unit < 0))
    if panel.period_effects:
        known &= _has_effect(data, "period", table.periods, known & (period < 0))

    codes, labels = pd.factorize(table.periods)
    for code in np.unique(codes[known]):
        rows = np.flatnonzero(known & (codes == code))
        part = replace(table, frame=table.frame.iloc[rows].reset_index(drop=True), index=None)
        part = replace(part, ids=table.ids[rows], periods=table.periods[rows])
        scene = data.in_period(period[rows[0]]).scene(part, encoded[rows])
        absent = np.isnan(scene.values[:, : len(data.encoder.names)]).any(axis=1)
        if data.weights is not None and absent.any():
            raise ValueError(
                f"The period {few(labels[[code]])} was not in the fit, so X needs all its units, which spill over to "
                f"each other. It lacks {few(ids_or_positions(data.weights)[scene.units[absent]])}."
            )
        level = np.zeros(len(scene.values))
        if panel.unit_effects:  # the scene then has just the training units, or without weights just the new rows
            level += of_units[unit[rows[scene.rows]]] if data.weights is None else of_units
        if panel.period_effects:
            level += of_periods[period[rows[0]]]
        yield replace(scene, rows=rows[scene.rows], effects=level)


def _split(effects: pd.Series | None, periods: Periods) -> list[Array]:
    """Those of the units, and of the periods. A kind that the model lacks is empty."""
    values = np.zeros(0) if effects is None else effects.to_numpy()
    return np.split(values, [periods.panel.n_units if periods.panel.unit_effects else 0])


def _has_effect(data: Dataset, kind: str, labels: pd.Index, unseen: Array) -> Array:
    """Which rows have an estimated effect. Where the fit may have left some out, the ``unseen`` get NaN."""
    if unseen.any():
        told = f"The {kind}s {few(labels[unseen].unique())} were not in the fit, so their effects are not known."
        if not data.settings.drop_missing and data.settings.keep_islands:
            raise ValueError(f"{told} Leave those rows out, or fit without {kind} effects.")
        warn(f"{told} Their predictions are NaN.")
    return ~unseen

"""From a long frame, in any order, to a balanced panel."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from ..arrays import TINY, Array
from ..design.formula import FormulaEncoder
from ..errors import few, warn
from ..sampling.panel_operator import Panel, PanelOperator
from ..weights.ids import locate
from ..weights.places import spaced_sample
from ..weights.weights import Weights
from .dataset import Dataset, PredictionData
from .matching import Periods, Sample, complete_rows, draw_sample
from .rows import Rows, ids_or_positions
from .settings import Settings

COMPARED_UNITS = 50

FEWEST_UNITS = 5
"""Two cross-sections are compared on so many units at most. On fewer than the least, they could agree by chance."""

SAME = 1 - 1e-9
"""Cross-sections with this correlation are one, but for their origin, their unit and rounding."""


def cells(table: Rows) -> tuple[Array, pd.Index, pd.Index]:
    """The row of X for each period and unit, or -1; and the labels of those periods and units, sorted."""
    assert table.ids is not None and table.periods is not None
    try:
        unit, units = pd.factorize(table.ids, sort=True)
        period, periods = pd.factorize(table.periods, sort=True)
    except TypeError:
        raise ValueError("The units or the periods mix labels of several types. Convert them to one.") from None
    repeated = np.flatnonzero(pd.Index(period * len(units) + unit).duplicated())
    if repeated.size:
        raise ValueError(f"X has repeated (unit, period) pairs, at {table.units(repeated)}. Keep one row for each.")
    if len(periods) * len(units) > 10 * len(unit) + 1000:  # before a grid that is nearly all empty is made
        raise ValueError(
            f"The panel is unbalanced: {len(units):,} units and {len(periods):,} periods have only {len(unit):,} rows. "
            f"Check that {table.periods.name!r} holds periods that the units share."
        )
    grid = np.full((len(periods), len(units)), -1)
    grid[period, unit] = np.arange(len(unit))
    return grid, periods.rename(table.periods.name), units.rename(table.ids.name)


def draw_panel(table: Rows, complete: Array, weights: Weights | None, settings: Settings) -> Sample:
    """The sample of one cross-section, repeated for each period."""
    grid, periods, units = cells(table)
    if (grid < 0).any():
        period, unit = np.nonzero(grid < 0)
        pairs = zip(units[unit].tolist(), periods[period].tolist(), strict=True)
        raise ValueError(
            f"The panel is unbalanced: {len(unit):,} (unit, period) pairs are absent, such as {few(pairs)}. The "
            "model needs every unit in every period. Add those rows, or drop their units or their periods."
        )

    # A gap costs its whole unit, which keeps the panel balanced; but a period with nothing in it goes first.
    filled = complete[grid].any(axis=1)
    notes = [] if filled.all() else [f"Periods with no complete row are left out: {few(periods[~filled])}."]
    if not filled.any():
        raise ValueError("No period has the past that the formula's lags need. Use shorter lags.")
    grid, periods = grid[filled], periods[filled]
    whole = complete[grid].all(axis=0)
    if not whole.any():
        raise ValueError("Every unit has a missing value in some period. Drop the periods or columns with most gaps.")
    if not whole.all():
        notes.append(f"{np.sum(~whole):,} units with a gap are left out of every period: {few(units[~whole])}.")
        warn(notes[-1])
    grid, units = grid[:, whole], units[whole]
    one_period = Rows(pd.DataFrame(index=range(len(units))), None, True, ids=units)
    sample = draw_sample(one_period, np.ones(len(units), bool), weights, settings)

    kept = sample.rows[sample.used]
    pooled = Panel(len(kept), len(periods))
    effects = settings.effects
    panel = replace(pooled, unit_effects=effects in ("unit", "both"), period_effects=effects in ("period", "both"))
    if panel.blocks < 1 or panel.width < 1:
        raise ValueError(
            f"effects={effects!r} leaves nothing of {panel.n_units} unit(s) in {panel.n_periods} period(s). "
            "Unit effects need two periods, and period effects two units."
        )
    if panel.has_effects:
        notes.append(f"n counts what the effects leave of the {pooled.n_units * pooled.n_periods:,} rows.")
    return Sample(
        grid[:, kept].ravel(),
        np.tile(sample.units[sample.used], len(periods)),
        np.ones(len(kept) * len(periods), bool),
        None if sample.space is None else PanelOperator(sample.space, pooled),
        sample.notes + notes,
        by_label=True,
        periods=Periods(panel, periods, units[kept]),
    )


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


def about_lags(data: Dataset, table: Rows) -> str | None:
    """What the user should be told of the lags in a fit, if anything."""
    encoder, panel = data.encoder, data.panel
    lagging = encoder.lagging() if isinstance(encoder, FormulaEncoder) else []
    if panel is None:
        if not lagging or data.weights is None:
            return None
        return (
            f"{lagging[0].text} takes the value of the row above, as X is no panel. For the same unit's earlier "
            "value pass unit= and period=, and for the neighbours' mean, durbin=."
        )
    has_dummies = any(str(data.settings.unit) in inputs for inputs in encoder.sources.values())
    if not (panel.unit_effects or has_dummies):
        return None
    response = encoder.left_variables(table.frame) if isinstance(encoder, FormulaEncoder) else []
    past = [code.text for code in lagging if set(code.lags) & set(response)] or _copies_of_y(data)
    if not past:
        return None
    return (
        f"{few(past)} holds y of another period. Under unit effects that biases its coefficient by the order of 1 / T "
        f"(Nickell, 1981), here with T = {panel.n_periods}, and the other estimates with it. Their intervals do not "
        "allow for that. Leave it out, unless the panel is long."
    )


def _copies_of_y(data: Dataset) -> list[str]:
    """The columns, made by hand, whose cross-sections are those of y, or of its spatial lag, in other periods."""
    panel, space = data.panel, data.sample.space
    assert panel is not None
    if panel.n_units < FEWEST_UNITS:
        return []
    units = spaced_sample(np.arange(panel.n_units), COMPARED_UNITS)

    def cross_sections(values: Array) -> Array:
        grid = values.reshape(panel.n_periods, -1)[:, units]
        grid = grid - grid.mean(axis=1, keepdims=True)
        return grid / np.maximum(np.linalg.norm(grid, axis=1, keepdims=True), TINY)

    responses = [cross_sections(y) for y in ([data.y] if space is None else [data.y, space.W @ data.y])]
    found = []
    for name, column in zip(data.encoder.names, data.values.T, strict=True):
        matches = np.any([np.abs(cross_sections(column) @ y.T) > SAME for y in responses], axis=0)
        np.fill_diagonal(matches, False)
        if matches.any(axis=0).sum() >= min(2, panel.n_periods - 1):  # one period alone may be a starting level
            found.append(name)
    return found

"""From a long frame, in any order, to a balanced panel."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ..arrays import SINGLE, Array
from ..errors import few, warn
from ..spatial.panel import Panel, PanelOperator
from ..spatial.weights import Weights
from .rows import Rows
from .sample import Periods, Sample, draw_sample
from .settings import Settings

ABSORBED = 1e-11
"""A column that keeps less than this share of its length, once the effects are removed, keeps only rounding."""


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


def is_absorbed(values: Array, reduced: Array, single: Array | bool) -> Array:
    """Of which columns the effects leave only rounding. That is larger in those that were ``single`` floats."""
    return np.linalg.norm(reduced, axis=0) <= np.where(single, SINGLE, ABSORBED) * np.linalg.norm(values, axis=0)


def without_effects(values: Array, names: list[str], panel: Panel, single: Array | bool) -> Array:
    """The transformed columns. None may be absorbed."""
    reduced = panel.reduce(values)
    absorbed = is_absorbed(values, reduced, single)
    if panel.has_effects and absorbed.any():
        by = panel.kinds()
        raise ValueError(
            f"The {by} effects absorb {few([names[j] for j in np.flatnonzero(absorbed)], 12)}, which only "
            f"differ by {by}, so nothing is left of them to fit. Drop those columns, or change effects=."
        )
    return reduced

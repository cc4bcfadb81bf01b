"""From a long frame, in any order, to a panel's rows: period by period, each in the weights' order."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array
from ..design.encoding import find_twins
from ..design.timeline import Timeline
from ..errors import few, warn
from ..operator import graph
from ..operator.operator import Operator
from ..sampling.incomplete import ChangingOperator
from ..sampling.panel import Panel, PanelOperator
from ..weights.ids import locate
from ..weights.weights import Weights
from .matching import Matching, match_units
from .rows import UnitTable, ids_or_positions
from .settings import Settings

DYNAMIC = "dynamic=True"

FEW_ROWS = 0.6
"""A period with no more than this share of the usual rows may be a slip for another, if that one lacks them all."""


class Grid:
    """``rows`` has the row of X for each period and unit, or -1. ``notes`` say what was done to it."""

    def __init__(self, table: UnitTable) -> None:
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
                f"The panel is unbalanced: {len(units):,} units and {len(periods):,} periods have only {len(unit):,} "
                f"rows. Check that {table.periods.name!r} holds periods that the units share."
            )
        self.rows = np.full((len(periods), len(units)), -1)
        self.rows[period, unit] = np.arange(len(unit))
        self.periods, self.units = periods.rename(table.periods.name), units.rename(table.ids.name)
        self.notes: list[str] = []

    @property
    def present(self) -> Array:
        return self.rows >= 0

    def keep(self, periods: Any = slice(None), units: Any = slice(None)) -> None:
        self.rows, self.periods, self.units = self.rows[periods][:, units], self.periods[periods], self.units[units]

    def pairs(self, marked: Array) -> str:
        period, unit = np.nonzero(marked)
        return few(zip(self.units[unit].tolist(), self.periods[period].tolist(), strict=True))

    def warn(self, text: str) -> None:
        self.notes.append(text)
        warn(text)


def refuse_twins(kind: str, labels: pd.Index) -> None:
    """Raise if two labels differ only in how they were typed."""
    if labels.dtype.kind not in "iufmM" and (twins := find_twins(labels)):
        raise ValueError(
            f"Some {kind} differ only by case, spaces, punctuation or type: {twins}. "
            "If they are one, spell it one way; if not, give them clearly different labels."
        )


def _check_absent(grid: Grid, settings: Settings, has_weights: bool) -> None:
    refuse_twins("periods", grid.periods)
    if not has_weights:  # else the weights' ids say what a unit is called
        refuse_twins("units", grid.units)
    present, counts = grid.present, grid.present.sum(axis=1)
    doubt = ""
    for thin in np.flatnonzero(counts <= FEW_ROWS * np.quantile(counts, 0.75))[:1000]:
        if (lacking := ~present[:, present[thin]].any(axis=1)).any():
            doubt = (
                f" The period {few(grid.periods[[thin]])} has only {counts[thin]:,} row(s), of units that "
                f"{few(grid.periods[lacking], 3)} lacks. If that is one period under two labels, give it one."
            )
            break
    if settings.absent == "raise":
        raise ValueError(
            f"The panel is unbalanced: {np.sum(~present):,} (unit, period) pairs are absent, such as "
            f"{grid.pairs(~present)}.{doubt} Say what that means, to SpatialLag without dynamic=: absent='unobserved' "
            "if the unit existed and was not seen, or absent='gone' if it did not exist then. Or add those rows, or "
            "drop their units or their periods."
        )
    if doubt:
        grid.warn(doubt.strip())


def starts_the_process(table: UnitTable, settings: Settings) -> Array:
    """Which rows are of a dynamic panel's first period. Only their y is used."""
    if not settings.dynamic:
        return np.zeros(len(table.frame), bool)
    assert table.periods is not None
    return Timeline.of_periods(table.periods, DYNAMIC).times == 0


def _drop_gaps(grid: Grid, complete: Array, y: Array, settings: Settings) -> None:
    """A gap costs its whole unit; but a period with nothing in it goes first. A dynamic panel keeps its start."""
    usable = complete[grid.rows] & grid.present
    filled = usable.any(axis=1)
    if not filled.any():
        raise ValueError("No period has the past that the lags need. Use shorter lags, or more periods.")
    if settings.dynamic:
        start = filled.argmax() - 1
        usable[start], filled[start] = np.isfinite(y[grid.rows[start]]), True
        if settings.drop_missing and not usable[start].any():  # the next period is the first with a y
            filled[start] = False
        elif not (settings.drop_missing or usable[start].all()):
            raise ValueError(
                f"y is NaN or infinite for {few(grid.units[~usable[start]])} in {few(grid.periods[[start]])}, which "
                "starts the process. Fill it in, leave that period out, or pass missing='drop'."
            )
    if not filled.all():
        grid.notes.append(f"Periods with no complete row are left out: {few(grid.periods[~filled])}.")
    whole = (usable | ~grid.present)[filled].all(axis=0)
    if not whole.any():
        raise ValueError("Every unit has a missing value in some period. Drop the periods or columns with most gaps.")
    if not whole.all():
        grid.warn(f"{np.sum(~whole):,} units with a gap are left out of every period: {few(grid.units[~whole])}.")
    grid.keep(filled, whole)


def _add_units_never_seen(grid: Grid, seen: pd.Index, weights: Weights) -> None:
    """A unit of the weights that has no row at all is unobserved in every period."""
    ids = ids_or_positions(weights)
    found = locate(seen, ids)
    others = np.setdiff1d(np.arange(weights.n), found)
    if others.size and (found >= 0).all():
        grid.units = ids[np.append(locate(grid.units, ids), others)].rename(grid.units.name)
        grid.rows = np.pad(grid.rows, ((0, 0), (0, len(others))), constant_values=-1)
        grid.warn(
            f"{len(others):,} units of the weights have no row at all, and stay in the graph as unobserved: "
            f"{few(ids[others])}. If they are outside the study, build the weights without them."
        )


def _drop_rows_cut_off(grid: Grid, links: Any) -> None:
    """A unit whose neighbours are all gone sits that period out, as in a cross-section."""
    island, cut = graph.degrees(links) == 0, np.zeros(grid.rows.shape, bool)
    for period, there in enumerate(map(np.flatnonzero, grid.present)):
        cut[period, there] = ~graph.keeps_a_neighbour(graph.restrict(links, there), island[there])
    if cut.any():
        grid.warn(f"{cut.sum():,} rows have no neighbour left in their period, and are left out: {grid.pairs(cut)}.")
        grid.rows = np.where(cut, -1, grid.rows)
    if not (grid.present & ~island).any():
        raise ValueError(
            "No unit has a neighbour in the same period. Check the weights, and the labels of the periods."
        )


def panel_space(
    weights: Weights | None, settings: Settings, units: Array, panel: Panel, cells: Array
) -> Operator | None:
    """The graph of the rows in these ``cells``, for ``units`` that are places in the weights."""
    if weights is None:
        return None
    links = graph.restrict(weights.sparse, units)
    if len(cells) < panel.n_units * panel.n_periods:
        return ChangingOperator(links, cells, settings.normalize, settings.method, settings.seed)
    return PanelOperator(settings.operator(links), panel.pooled)


def match_panel(
    table: UnitTable, complete: Array, y: Array, weights: Weights | None, settings: Settings
) -> tuple[Matching, dict[str, Any]]:
    """The matching of one cross-section, repeated for each period; and the other fields of a ``PanelDataset``.

    A row that is unobserved has another of its unit's rows for a stand-in.
    """
    grid, more = Grid(table), dict[str, Any]()
    if not grid.present.all():
        _check_absent(grid, settings, weights is not None)
    if settings.dynamic:
        grid.keep(np.argsort(Timeline.of_periods(grid.periods, DYNAMIC).times))
    seen = grid.units
    _drop_gaps(grid, complete, y, settings)
    if settings.absent == "unobserved" and weights is not None:
        _add_units_never_seen(grid, seen, weights)
    one_period = UnitTable(pd.DataFrame(index=range(len(grid.units))), None, True, ids=grid.units)
    one = match_units(one_period, np.ones(len(grid.units), bool), weights, settings)
    grid.keep(units=one.rows[one.used])
    units = one.units[one.used]
    if settings.dynamic:
        Timeline.of_periods(grid.periods, DYNAMIC).check_even()
        more = {"initial": y[grid.rows[0]], "start": grid.periods[:1]}
        grid.keep(slice(1, None))

    stay = settings.absent == "unobserved" and weights is not None  # without a graph the two readings are one
    if absent := np.sum(~grid.present):
        reading = "unobserved, and stay in the graph" if stay else "gone, and each period has its own graph"
        grid.notes.append(f"{absent:,} of the {grid.rows.size:,} rows are absent. They are taken as {reading}.")
    if absent and not stay:
        if weights is not None:
            _drop_rows_cut_off(grid, graph.restrict(weights.sparse, units))
        units = units[grid.present.any(axis=0)]
        grid.keep(grid.present.any(axis=1), grid.present.any(axis=0))

    panel = _panel(grid, settings)
    cells = np.flatnonzero(grid.present | stay)
    rows = np.where(grid.present, grid.rows, np.maximum(grid.rows.max(axis=0), 0)).ravel()[cells]
    space = panel_space(weights, settings, units, panel, cells) if absent or one.space is None else None
    matching = Matching(
        rows,
        units[cells % len(units)],
        np.ones(len(cells), bool),
        space or (one.space and PanelOperator(one.space, panel.pooled)),
        one.notes + grid.notes,
        by_label=True,
    )
    labels = {"periods": grid.periods, "unit_labels": grid.units}
    return matching, {"panel": panel, "cells": cells, "absent": ~grid.present.ravel()[cells], **labels, **more}


def _panel(grid: Grid, settings: Settings) -> Panel:
    effects, pooled = settings.effects, Panel(len(grid.units), len(grid.periods))
    panel = replace(pooled, unit_effects=effects in ("unit", "both"), period_effects=effects in ("period", "both"))
    is_repeated = grid.present.sum(axis=0).max() > 1
    if (effects in ("unit", "both", "random") and not is_repeated) or panel.width < 1 or panel.n_periods < 1:
        raise ValueError(
            f"effects={effects!r} leaves nothing of {panel.n_units} unit(s) in {panel.n_periods} period(s)"
            f"{' after the first' * bool(settings.dynamic)}. "
            "Unit effects need two periods, and period effects two units."
        )
    if panel.has_effects:
        grid.notes.append(f"n counts what the effects leave of the {grid.present.sum():,} rows.")
    return panel

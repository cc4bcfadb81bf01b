"""Which units take part in a fit or a prediction, and their graph."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..design.tables import Table
from ..errors import few, warn
from ..operator import graph
from ..operator.operator import Operator
from ..weights.weights import Weights
from .options import find_conflict
from .rows import UnitTable, doubt_about_subset, read_units, warn_of_other_readings
from .settings import Settings


@dataclass(frozen=True)
class Matching:
    """The complete rows of X, in the weights' order: their ``rows`` in X and ``units`` in the weights.

    ``used`` marks those in the estimation, which ``space`` links. ``notes`` say how they were found.
    """

    rows: Array
    units: Array
    used: Array
    space: Operator | None
    notes: list[str]
    by_label: bool = False


def complete_rows(
    table: Table, blocks: Sequence[tuple[Sequence[str], Array]], settings: Settings, excused: Array | bool = False
) -> Array:
    """Which rows have only finite values, or all if gaps are kept. ``blocks`` pairs column names with their values.

    A gap in the ``excused`` rows is no error, whatever ``missing`` says.
    """
    complete = np.ones(len(table.frame), bool)
    if settings.keep_missing:
        return complete & ~np.asarray(excused)
    for names, values in blocks:
        complete &= np.isfinite(values).all(axis=1)
        if not settings.drop_missing and (faulty := ~(complete | excused)).any():
            finite = np.isfinite(values[faulty])
            with_nan = table.frame.columns[table.frame.isna().any()]
            bad = [name for name, column in zip(names, finite.T, strict=True) if not column.all()]
            bad = [name for name in with_nan if any(name in made for made in bad)] or bad
            may_keep = not find_conflict("gaps", *(option for option, used in settings.options.items() if used))
            keep = "missing='keep' to keep those units in the graph, or " * may_keep
            raise ValueError(
                f"There are NaN or infinite values in {few(bad)}, at {table.units(np.flatnonzero(faulty))}. "
                f"Fill them in, or pass {keep}missing='drop' to leave them out."
            )
    if not complete.any() and not np.all(excused):
        raise ValueError("Every row has a NaN or infinite value. Drop the columns that are mostly missing.")
    return complete


def match_units(table: UnitTable, complete: Array, weights: Weights | None, settings: Settings) -> Matching:
    """Match the rows to the weights, restrict the graph to them, and deal with islands."""
    rows = np.flatnonzero(complete)
    notes = [] if complete.all() else [f"{np.sum(~complete):,} rows with missing values left out."]
    if weights is None:
        return Matching(rows, rows, np.ones(len(rows), bool), None, notes)

    reading = read_units(table, weights, settings.match)
    may_be_misread = settings.match == "auto" and table.ids is None
    if may_be_misread:
        warn_of_other_readings(table, weights, reading)
    notes.insert(0, f"Rows matched to the weights {reading.how}.")
    rows = rows[np.argsort(reading.units[rows], kind="stable")]
    units = reading.units[rows]

    whole = weights.sparse
    links = graph.restrict(whole, units)
    island = graph.degrees(whole)[units] == 0
    used = graph.keeps_a_neighbour(links, island & settings.keep_islands)
    if not (used & ~island).any():
        raise ValueError(
            "No unit of X has a neighbour among the others. Fit on a connected part of the map, "
            "or build the weights over these units alone."
        )
    if island.any():
        told = f"{island.sum():,} units have no neighbour (islands: {table.units(rows[island])})"
        notes.append(f"{told}; {'their spatial lag is zero' if settings.keep_islands else 'they are left out'}.")
        if settings.keep_islands:
            warn(f"{notes[-1]} Pass islands='drop' to leave them out.")
    cut = ~used & ~island
    if len(units) < weights.n or cut.any():
        again = " and normalised again" if settings.normalize else ""
        notes.append(f"The graph is restricted to {used.sum():,} of its {weights.n:,} units{again}.")
        if cut.any():
            notes[-1] += f" This cuts off {cut.sum():,}, which are left out: {table.units(rows[cut])}."
        advice = doubt_about_subset(table, weights) if may_be_misread else ""
        if not complete.all():
            advice += " That biases rho towards 0. missing='keep' does not, where the model takes it."
        warn(notes[-1] + advice)
    links = graph.restrict(links, np.flatnonzero(used))
    space = settings.operator(links)
    return Matching(rows, units, used, space, notes, reading.by_label)


def with_lags(values: Array, lagged: Array, space: Operator | None) -> Array:
    """The columns, followed by the spatial lags of the ``lagged`` ones."""
    if space is None or len(lagged) == 0:
        return values
    return np.column_stack([values, space.radius * (space.W @ values[:, lagged])])

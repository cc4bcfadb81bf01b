"""Which row is which unit: the reading that the arguments ask for, and a warning where another would differ."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array
from ..design.formula_text import mentions
from ..design.tables import Table, numbers, read_table
from ..errors import few, suggest, warn
from ..weights.frames import as_pandas
from ..weights.ids import is_default, locate, match_rows
from ..weights.places import centres, link_length, links_are_short, read_geometries
from ..weights.weights import Weights
from .settings import Settings

FEWEST_IDS = 20
"""In a part of the map with fewer rows, a column of small whole numbers could pass for ids by chance."""


@dataclass(frozen=True, kw_only=True)
class UnitTable(Table):
    """A table, with what else tells its rows apart: the values of ``unit=`` and ``period=``, and its geometry."""

    ids: pd.Index | None = None
    periods: pd.Index | None = None
    geometry: Any = None
    exposure: Array | None = None

    @property
    def keys(self) -> pd.MultiIndex | None:
        return None if self.periods is None else pd.MultiIndex.from_arrays([self.ids, self.periods])

    def units(self, rows: Array) -> str:
        if self.ids is None:
            return super().units(rows)
        if self.periods is None:
            return f"units {few(self.ids[rows])}"
        return few(zip(self.ids[rows].tolist(), self.periods[rows].tolist(), strict=True))


@dataclass(frozen=True)
class Reading:
    """A position in the weights for each row; ``how`` it is found, and the ``argument`` that asks for that."""

    units: Array
    how: str
    argument: str
    by_label: bool


def read_rows(X: Any, settings: Settings) -> UnitTable:
    """X with its ids, periods and exposure set apart. They and the index's levels are columns only if a formula names
    them."""
    table, formula = read_table(X), str(settings.formula or "")
    ids = None if settings.unit is None else _key_column(table, "unit", settings.unit)
    periods = None if settings.period is None else _key_column(table, "period", settings.period)
    exposure = None if settings.exposure is None else _exposure(UnitTable(**vars(table), ids=ids), settings.exposure)
    keys = [str(name) for name in (settings.unit, settings.period, settings.exposure) if name is not None]
    unused = [name for name in keys if not mentions(formula, name)]
    frame = table.frame.drop(columns=unused, errors="ignore") if unused else table.frame
    index = pd.Index([]) if table.index is None else table.index
    for level, name in enumerate(index.names):
        if isinstance(name, str) and mentions(formula, name) and name not in frame.columns:
            frame = pd.concat([frame, as_pandas(pd.Series(index.get_level_values(level)))], axis=1)
    geometry = read_geometries(X) if isinstance(X, pd.DataFrame) else None
    return UnitTable(**vars(table) | {"frame": frame}, ids=ids, periods=periods, geometry=geometry, exposure=exposure)


def _exposure(table: Table, name: Any) -> Array:
    """The column of this name, which must be positive where it is not NaN."""
    if not isinstance(name, str | Integral):
        raise ValueError("exposure takes the name of a column of X, not its values. Put them in X, and name it.")
    if str(name) not in table.frame.columns:
        raise ValueError(f"exposure={name!r} is no column of X. {suggest(str(name), list(table.frame.columns))}")
    values = numbers(table.frame[str(name)])
    if (faulty := values <= 0).any():
        raise ValueError(
            f"The exposure {name!r} is zero or negative at {table.units(np.flatnonzero(faulty))}. It must be positive, "
            "and not logged. To keep such a unit in the graph, give it a tiny exposure, set its y to NaN, and pass "
            "missing='keep'."
        )
    return values


def _key_column(table: Table, argument: str, name: Any) -> pd.Index:
    levels = [] if table.index is None else [level for level in table.index.names if level is not None]
    if str(name) in table.frame.columns:
        keys = pd.Index(table.frame[str(name)])
    elif table.index is not None and name in levels:
        keys = table.index.get_level_values(name)
    else:
        known = [*table.frame.columns, *map(str, levels)]
        raise ValueError(
            f"{argument}={name!r} is neither a column nor an index level of X. {suggest(str(name), known)}"
        )
    if keys.hasnans:
        raise ValueError(f"{name!r} is missing at rows {few(np.flatnonzero(keys.isna()))}. Fill it in, or drop them.")
    return keys


def ids_or_positions(weights: Weights) -> pd.Index:
    """The labels that rows can be matched to."""
    return pd.RangeIndex(weights.n) if weights.ids is None else weights.ids


def read_units(table: UnitTable, weights: Weights, match: str) -> Reading:
    """Match the rows to the weights: by ``unit=``, else by the index if it holds their ids, else by position."""
    if table.ids is not None:
        name = table.ids.name
        return Reading(_find(table, table.ids, weights), f"by the ids in {name!r}", f"unit={name!r}", True)
    index = table.index
    if match == "label":
        if index is None:
            raise ValueError("match='label' needs labels, but X has no index. Pass a DataFrame indexed by the ids.")
        return _by_label(_find(table, index, weights))
    may_hold_ids = match == "auto" and weights.ids is not None
    if may_hold_ids and index is not None and (not is_default(index) or (locate(index, weights.ids) >= 0).all()):
        return _by_label(_find(table, index, weights))
    return _by_position(table, weights)


def _by_label(units: Array) -> Reading:
    return Reading(units, "by label", "match='label'", True)


def _by_position(table: UnitTable, weights: Weights) -> Reading:
    if len(table.frame) != weights.n:
        remedy = "give the weights ids with sx.Weights(weights, ids=...) and index X by them"
        if weights.ids is not None:
            remedy = (
                f"pass a DataFrame indexed by the weights' ids ({few(weights.ids, 3)}), or name their column in "
                "unit=; in a Pipeline, set_output(transform='pandas') keeps the index"
            )
        raise ValueError(
            f"Length mismatch: X has {len(table.frame)} rows but the weights have {weights.n} units. "
            f"To use some of the units, {remedy}."
        )
    how = "by position" if weights.ids is None else "in the weights' own order"
    return Reading(np.arange(weights.n), how, "match='position'", False)


def _find(table: UnitTable, labels: pd.Index, weights: Weights) -> Array:
    """The positions of the labels, which must be ids of the weights and must not repeat."""
    where = "the index of X" if table.ids is None else repr(labels.name)

    def complaint(unknown: pd.Index) -> str:
        told = f"{len(unknown)} labels in {where} are unknown to the weights: {few(unknown.unique())}."
        return f"{told} {_remedy_for_unknown(table, weights)}"

    found = match_rows(labels, ids_or_positions(weights), False, complaint)
    assert found is not None
    repeated = pd.Index(found).duplicated()
    if repeated.any():
        remedy = "Keep one row a unit; a panel needs unit= and period=."
        if table.periods is not None:
            remedy = f"Keep one row for each in the period {few(table.periods[:1])}."
        raise ValueError(f"In {where} there are repeated ids: {few(labels[repeated].unique())}. {remedy}")
    return found


def _remedy_for_unknown(table: UnitTable, weights: Weights) -> str:
    if table.ids is not None and weights._origin == "positions":
        return "The weights have only row numbers. Give them ids, in their order: sx.Weights(weights, ids=...)."
    known = f"The weights' ids are {few(ids_or_positions(weights))}."
    if table.ids is not None:
        return f"{known} Drop those rows, or build the weights over all the units."
    if columns := _id_columns(table, weights):
        return f"{known} A column holds them: pass {' or '.join(column.argument for column in columns)}."
    remedy = f"{known} Index X by the same ids (X.set_index(...)), or build the weights over all the units."
    if len(table.frame) == weights.n:
        remedy += " If the rows are in the weights' order, pass match='position'."
    return remedy


def _id_columns(table: UnitTable, weights: Weights) -> list[Reading]:
    """A reading for each column, or level of a MultiIndex, that holds ids of the weights, each once."""
    if len(table.frame) < min(weights.n, FEWEST_IDS):
        return []
    columns = [column for _, column in table.frame.items()]
    if isinstance(table.index, pd.MultiIndex):
        columns += [table.index.get_level_values(name).to_series() for name in table.index.names if name is not None]
    readings = []
    for column in columns:
        first = column.iloc[0]
        is_label = isinstance(first, str | int | np.integer) or (isinstance(first, float) and first.is_integer())
        if is_label and column.iloc[:FEWEST_IDS].is_unique and column.is_unique:
            found = locate(pd.Index(column), ids_or_positions(weights))
            if (found >= 0).all():
                readings.append(Reading(found, f"by the ids in {column.name!r}", f"unit={column.name!r}", True))
    return readings


def warn_of_other_readings(table: UnitTable, weights: Weights, taken: Reading) -> None:
    """Warn if the rows can be read in another way that gives another fit, and the data do not rule that out."""
    trusted = weights._origin != "positions"
    is_labelled = taken.by_label and not is_default(table.index)
    columns = [] if trusted and is_labelled else _id_columns(table, weights)
    if any(np.array_equal(column.units, taken.units) for column in columns):
        is_labelled = True
        columns = []
    others = [] if trusted and is_labelled else _index_readings(table, weights, taken) + columns
    others = [other for other in others if _graphs_differ(weights, taken, other)]
    if others:
        _warn_of_choice(table, weights, taken, others)
    elif not is_labelled and weights._origin == "sorted" and not _geometry_agrees(table, weights, taken):
        warn(
            f"X has no ids, so its rows are taken in the order of the weights' ids ({few(ids_or_positions(weights))}), "
            "which came from sorting them and need not be that of X. If it is, pass match='position'. If not, "
            "name the column of ids in unit=, index X by them, or build the weights with ids= in the order of X."
        )
    elif table.geometry is not None and weights._places is not None:
        _warn_if_places_are_shuffled(centres(table.geometry), centres(weights._places)[taken.units])


def warn_of_codes(table: UnitTable, weights: Weights) -> None:
    """Warn if the values of ``unit=`` are taken for row numbers of weights that have no ids, and may be mere codes."""
    if table.ids is None or weights._origin not in ("positions", "index"):
        return
    first = np.flatnonzero(~table.ids.duplicated())
    units = locate(table.ids[first], ids_or_positions(weights))
    if (units < 0).any() or (np.diff(units) > 0).all():
        return
    if table.geometry is not None and links_are_short(weights._matrix, units, centres(table.geometry.iloc[first])):
        return
    warn(
        f"The weights have only row numbers, and the values of {table.ids.name!r} are taken for those, though X has "
        "them in another order. That is wrong if they are codes, as from pd.factorize or cat.codes: then build the "
        "weights with ids=. If they are the weights' row numbers, pass match='label'."
    )


def _index_readings(table: UnitTable, weights: Weights, taken: Reading) -> list[Reading]:
    """The other of label and position, where one side has only row numbers and the other has them reordered."""
    index = table.index
    if index is None or len(index) != weights.n:
        return []
    if taken.by_label:
        is_row_numbers = is_default(index) and index.name is None
        return [_by_position(table, weights)] if is_row_numbers or weights._origin == "positions" else []
    if weights.ids is None and index.dtype.kind in "iu" and is_default(index.sort_values()):
        return [_by_label(index.to_numpy())]
    return []


def _graphs_differ(weights: Weights, one: Reading, other: Reading) -> bool:
    if np.array_equal(one.units, other.units):
        return False
    links = weights._matrix
    return bool((links[one.units][:, one.units] != links[other.units][:, other.units]).nnz)


def _geometry_agrees(table: UnitTable, weights: Weights, reading: Reading) -> bool:
    return table.geometry is not None and links_are_short(weights._matrix, reading.units, centres(table.geometry))


def _warn_of_choice(table: UnitTable, weights: Weights, taken: Reading, others: list[Reading]) -> None:
    rival, evidence = others[0], ""
    if table.geometry is not None:
        points = centres(table.geometry)
        best = min([taken, *others], key=lambda reading: link_length(weights._matrix, reading.units, points))
        if links_are_short(weights._matrix, best.units, points):
            if best is taken:
                return
            rival = best
            evidence = f" The geometry of X says that this is wrong, and that {best.argument} is right."
    warn(
        f"The rows of X can be matched to the weights {taken.how} or {rival.how}, and the two differ: X or the "
        f"weights were sorted or shuffled. They are matched {taken.how}.{evidence} "
        f"Say which you mean, with {taken.argument} or {rival.argument}."
    )


def _warn_if_places_are_shuffled(points: Array, expected: Array) -> None:
    if points.shape != expected.shape or np.array_equal(points, expected, equal_nan=True):
        return
    if np.array_equal(np.sort(points, axis=0), np.sort(expected, axis=0), equal_nan=True):
        warn(
            "X has the geometries that the weights were built from, but in another order, so its rows are matched "
            "to the wrong units. Build the weights from this frame, or with ids= and fit with unit=."
        )


def doubt_about_subset(table: UnitTable, weights: Weights) -> str:
    """A sentence for the warning about a restricted graph, if the labels of the subset may be mere row numbers."""
    index, ids = table.index, weights.ids
    if index is None or ids is None or index.dtype.kind not in "iu" or index.name or len(index) == weights.n:
        return ""
    if is_default(index):
        return f" The index of X is read as the first {len(index):,} ids. If it was reset, name the ids in unit=."
    if weights._origin == "positions" and not index.is_monotonic_increasing:
        return " The index of X is read as row numbers of the weights, which is wrong if it was reordered before them."
    if index.max() < weights.n and (locate(pd.RangeIndex(1, weights.n + 1), ids) >= 0).all():
        return (
            " The index of X is read as the weights' ids, which start at 1. If it holds row numbers, which start "
            "at 0, every unit is off by one: index X by the ids before taking a subset."
        )
    return ""

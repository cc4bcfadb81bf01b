"""The input layer that all three models share: from X, y and weights to checked arrays, and the same at predict."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import SINGLE, Array, is_single
from ..design.encoding import Encoder
from ..design.formula import FormulaEncoder
from ..design.formula_variables import Training, formula_variables
from ..design.shapes import shape_comparisons
from ..design.tables import Table, numbers
from ..design.variables import UserVariables, Variable, plain_variable, plain_variables
from ..errors import few, warn
from ..inference.result import Variables
from ..operator import graph
from ..operator.operator import Operator
from ..rules.order import is_only_alphabetical, is_ordered
from ..rules.rule import Comparison
from ..sampling.panel_operator import Panel, cross_section_of
from ..weights.ids import is_default, locate
from ..weights.weights import Weights
from .matching import Sample, complete_rows, with_lags
from .rows import Reading, Rows, doubt_about_subset, read_rows, read_units, warn_of_other_readings
from .settings import Settings

ABSORBED = 1e-11
"""A column that keeps less than this share of its length, once the effects are removed, keeps only rounding."""


def _are_same_units(new: Array, old: Array) -> bool:
    """Whether the rows agree in every column, or in one too varied to agree by chance, as a dummy could."""
    agree = (new == old).all(axis=0)
    return bool(agree.all()) or any((column % 1).any() or len(np.unique(column)) > 2 for column in old.T[agree])


@dataclass(frozen=True)
class PredictionData:
    """The training units together with those to predict.

    The complete ``rows`` of the new X are at the places ``wanted``. ``y`` is NaN where it is not known, and
    ``space`` links all the ``units``, which are places in the weights. ``effects`` are a panel's.
    """

    values: Array
    y: Array
    space: Operator | None
    wanted: Array
    rows: Array
    n_rows: int
    units: Array
    effects: Array | float = 0.0

    def spread(self, predicted: Array) -> Array:
        """Values of the wanted units as one for each row of X."""
        full = np.full(self.n_rows, np.nan)
        full[self.rows] = predicted
        return full


@dataclass(frozen=True)
class Dataset:
    """The training data: ``values`` and ``y`` for the units of ``sample``. ``lagged`` columns get Durbin terms.

    ``frame`` has those of the user's own columns that ``values`` does not give back: factors, and a formula's inputs.
    With ``missing="keep"``, y is NaN where it is unknown, and ``values`` has a column's mean at each of its ``gaps``.
    """

    settings: Settings
    weights: Weights | None
    encoder: Encoder
    sample: Sample
    values: Array
    y: Array
    lagged: Array
    inputs: list[str]
    index: pd.Index
    error_weights: Weights | None = None
    frame: pd.DataFrame | None = None
    case_weights: Array | None = None
    gaps: Array | None = None

    @classmethod
    def build(
        cls,
        settings: Settings,
        weights: Weights | None,
        encoder: Encoder,
        table: Table,
        sample: Sample,
        values: Array,
        y: Array,
    ) -> Dataset:
        index = pd.RangeIndex(len(table.frame)) if table.index is None else table.index
        rows, inputs = sample.rows, list(table.frame.columns)
        frame = table.frame[encoder.inputs if isinstance(encoder, FormulaEncoder) else list(encoder.levels)].copy()
        return cls(settings, weights, encoder, sample, values[rows], y[rows], rows[:0], inputs, index, frame=frame)

    def noting(self, warning: str | None) -> Dataset:
        """The data with a warning, if there is one, among its notes for the summary."""
        if warning is None or warning in self.sample.notes:
            return self
        warn(warning)
        return replace(self, sample=replace(self.sample, notes=[*self.sample.notes, warning]))

    @cached_property
    def from_singles(self) -> Array:
        """Which of the ``columns`` were rounded to single floats, or are made from a column that was."""
        frame = pd.DataFrame() if self.frame is None else self.frame
        inputs = {name for name, column in frame.items() if column.dtype.kind == "f" and is_single(numbers(column))}
        made = [not inputs.isdisjoint(self.encoder.sources[name]) for name in self.encoder.names]
        single = is_single(self.values) | np.array(made, bool)
        return np.append(single, single[self.lagged])

    @property
    def unordered(self) -> list[str]:
        """The factors whose levels have no order but the alphabet's."""
        frame, encoder = pd.DataFrame() if self.frame is None else self.frame, self.encoder

        def is_declared(factor: str) -> bool:
            inputs = [name for name in frame if name in factor and is_ordered(frame[name])]
            levels = set(encoder.levels[factor])
            return "levels=" in factor or any(levels <= set(frame[name].cat.categories) for name in inputs)

        return [name for name, found in encoder.levels.items() if is_only_alphabetical(found) and not is_declared(name)]

    @property
    def columns(self) -> list[str]:
        names = self.encoder.names
        return names + [f"W_{names[j]}" for j in self.lagged]

    @property
    def rows(self) -> Array:
        """The rows of X in the estimation."""
        return self.sample.rows[self.sample.used]

    @property
    def units(self) -> Array:
        """Their places in the weights, each once."""
        units = self.sample.units[self.sample.used]
        return units if self.panel is None else units[: self.panel.n_units]

    @property
    def panel(self) -> Panel | None:
        return None if self.sample.periods is None else self.sample.periods.panel

    def in_period(self, period: int) -> Dataset:
        """One cross-section of a panel. The period -1 is one that was not observed: all its values are NaN."""
        n, space = len(self.units), self.sample.space
        block = np.arange(n) + n * period
        sample = Sample(block, self.units, np.ones(n, bool), space and cross_section_of(space), [], True)
        unseen = np.nan if period < 0 else 0.0
        return replace(self, sample=sample, values=self.values[block] + unseen, y=self.y[block] + unseen)

    def estimation(self) -> tuple[Array, Array]:
        """The columns, lags included, and y, for the units in the estimation."""
        used: Any = slice(None) if self.sample.used.all() else self.sample.used
        return with_lags(self.values[used], self.lagged, self.sample.space), self.y[used]

    def fitted_response(self) -> Array:
        """y as the fit takes it: rid of a panel's effects."""
        y = self.y[self.sample.used]
        if self.panel is None:
            return y
        single = not self.settings.restored and is_single(y)
        return without_effects(y[:, None], ["y"], self.panel, single).ravel()

    def fitted_columns(self) -> Array:
        """Likewise the columns."""
        values = self.estimation()[0]
        if self.panel is None:
            return values
        return without_effects(values, self.columns, self.panel, not self.settings.restored and self.from_singles)

    def variables(self, names: list[str], among: list[str]) -> Variables:
        """Where the variables ``names``, and their lags, are ``among`` the fitted columns."""
        place = {name: j for j, name in enumerate(among)}
        has_lag = {self.encoder.names[j] for j in self.lagged}
        lags = [place[f"W_{name}"] if name in has_lag else -1 for name in names]
        return Variables(names, np.array([place.get(name, -1) for name in names], int), np.array(lags, int))

    @cached_property
    def user_variables(self) -> UserVariables:
        """The user's variables, each with the columns made from it. Without ``frame``, each column is one."""
        encoder, used, space = self.encoder, self.sample.used, self.sample.space
        values = self.values if used.all() else self.values[used]
        found: Iterable[Variable]
        if self.frame is None:
            found = (plain_variable(name, values[:, j], j) for j, name in enumerate(encoder.names))
        elif isinstance(encoder, FormulaEncoder):
            found = formula_variables(Training(encoder, self.frame, self.rows), values)
        else:
            found = plain_variables(encoder, self.frame.iloc[self.rows], values)
        lags = np.full(len(encoder.names), -1)
        lags[self.lagged] = len(encoder.names) + np.arange(len(self.lagged))
        row_sums = np.zeros(1) if space is None else space.radius * space.W.sum(axis=1)
        return UserVariables({each.name: each for each in found}, self.columns, lags, row_sums, len(values))

    def shapes(self, pattern: str, shape: str) -> list[Comparison]:
        return shape_comparisons(self.user_variables, pattern, shape)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "user_variables"}

    def row_label(self, row: int) -> Any:
        """What to call a row of the estimation."""
        periods = self.sample.periods
        if periods is None:
            return self.index[self.rows[row]]
        period, unit = divmod(row, len(periods.units))
        return f"{periods.units[unit]}, {periods.labels[period]}"

    def by_row(self, values: Array, name: str) -> pd.Series:
        """Values of the units in the estimation, labelled and ordered as X; NaN for its other rows."""
        full = np.full(len(self.index), np.nan)
        full[self.rows] = values
        return pd.Series(full, self.index, name=name)

    def read(self, X: Any, model: str) -> Rows:
        """New rows, with the training columns' names. A table without names is read by position."""
        table = read_rows(X, self.settings)
        unnamed = self.inputs == [f"x{j}" for j in range(len(self.inputs))]
        if table.named and (not unnamed or set(self.encoder.inputs) <= set(table.frame.columns)):
            return table
        if table.frame.shape[1] != len(self.inputs):
            raise ValueError(
                f"X has {table.frame.shape[1]} features, but {model} is expecting {len(self.inputs)} features "
                f"as input: {few(self.inputs)}."
            )
        return replace(table, frame=table.frame.set_axis(self.inputs, axis=1))

    def _locate(self, table: Rows, weights: Weights, new: Array) -> Array:
        """The units of new rows. What the training rows' labels and order meant must not change unsaid."""
        found = self._among_training_rows(table, weights)
        if found is not None:
            return found
        reading = read_units(table, weights, self.settings.match)
        if self.settings.match != "auto" or table.ids is not None:
            return reading.units
        known = np.isin(reading.units, self.sample.units)
        old = self.values[np.searchsorted(self.sample.units, reading.units[known])]
        if known.any() and _are_same_units(new[known], old):
            return reading.units
        if is_default(table.index):
            self._warn_of_fresh_index(table, weights, reading, new, known, old)
        elif known.any() and (doubt := doubt_about_subset(table, weights)):
            warn(f"X does not have the training values of the units that it is matched to.{doubt}")
        return reading.units

    def _among_training_rows(self, table: Rows, weights: Weights) -> Array | None:
        """If the training rows were matched by position, a label of theirs names the unit in that position."""
        index = table.index
        if index is None or is_default(index) or self.sample.by_label or not (self.index.is_unique and index.is_unique):
            return None
        found = locate(index, self.index)
        if (found < 0).any() or (weights.ids is None and len(found) < weights.n):
            return None
        if weights.ids is not None and self.settings.match == "auto":
            own = locate(index, weights.ids)
            if (own >= 0).all() and (own != found).any():
                raise ValueError(
                    f"The labels {few(index)} are ids of the weights, but were row numbers of other units in "
                    "the fit. Index X by the weights' ids, X.set_axis(ids), both to fit and to predict."
                )
        return found

    def _warn_of_fresh_index(
        self, table: Rows, weights: Weights, reading: Reading, new: Array, known: Array, old: Array
    ) -> None:
        """Row numbers 0...m may name units, or be left over from ``reset_index``. The ``known`` rows of ``new`` are
        matched to training units, whose ``old`` values they do not have."""
        if len(new) < weights.n:
            is_training_set = len(new) == len(self.index) and known.all()
            could_be_others = not is_training_set or weights.n - len(new) >= len(new)
            if known.any() and could_be_others:  # a first fold, left out of the fit, is numbered 0...m too
                warn(
                    f"The index of X is 0...{len(new) - 1}, which is read as the ids of the first {len(new):,} units, "
                    "but X does not have their values. If its rows are other units, index X by their ids or name the "
                    "column in unit=. If they are those units, with new values, pass match='label'."
                )
        elif (np.diff(self.sample.rows) < 0).any() and (not reading.by_label or len(self.index) == weights.n):
            warn(
                "X has no ids, so it is taken in the weights' order, which is not that of the training rows. "
                f"Pass a DataFrame indexed by the ids, or {reading.argument} if the weights' order is meant."
            )
        elif known.all() and np.array_equal(np.sort(new, axis=0), np.sort(old, axis=0)) and new.shape[1] > 1:
            warn(
                "X has the training values in another order, and no ids, so each row is taken for another unit. "
                f"Keep the index when you reorder X, or pass {reading.argument} if that is meant."
            )
        elif self.sample.by_label and not reading.by_label:
            warn_of_other_readings(table, weights, reading)

    def scene(self, table: Rows, encoded: Array | None = None) -> PredictionData:
        """Place new rows among the training units. A new row for a training unit replaces its columns."""
        new = self.encoder(table) if encoded is None else encoded
        rows = np.flatnonzero(complete_rows(table, [(self.encoder.names, new)], self.settings))
        if self.settings.keep_missing:
            new = np.where(np.isfinite(new), new, self.values.mean(axis=0))
        if self.weights is None:
            return PredictionData(
                new[rows], np.full(len(rows), np.nan), None, np.arange(len(rows)), rows, len(new), rows
            )
        sample, asked = self.sample, self._locate(table, self.weights, new)[rows]
        units = np.union1d(sample.units, asked)
        known, wanted = np.searchsorted(units, sample.units), np.searchsorted(units, asked)
        values, y = np.empty((len(units), new.shape[1])), np.full(len(units), np.nan)
        values[known], y[known], values[wanted] = self.values, self.y, new[rows]
        space, settings = sample.space, self.settings
        if space is None or space.n != len(units):
            whole = self.weights.sparse
            links = graph.restrict(whole, units)
            space = Operator(links, settings.normalize, settings.method, settings.seed)
            cut = (graph.degrees(links)[wanted] == 0) & (graph.degrees(whole)[asked] > 0)
            if cut.any():
                warn(
                    f"{cut.sum():,} units have no neighbour among the training units and those of X, so their "
                    f"predictions miss the spatial lag: {table.units(rows[cut])}. Include their neighbours in X."
                )
        return PredictionData(with_lags(values, self.lagged, space), y, space, wanted, rows, len(new), units)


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

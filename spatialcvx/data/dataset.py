"""The input layer that the models share: from X, y and weights to checked arrays, and the same at predict."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from ..arrays import SINGLE, Array, is_single
from ..design.encoding import Encoder
from ..design.formula import FormulaEncoder
from ..design.formula_variables import Training, formula_variables
from ..design.shapes import shape_comparisons
from ..design.standardize import aliased, is_constant
from ..design.tables import numbers
from ..design.variables import UserVariables, Variable, plain_variable, plain_variables
from ..errors import few, warn
from ..inference.parameters import Variables
from ..operator import graph
from ..operator.operator import Operator
from ..process.process import SpatialProcess
from ..rules.order import is_only_alphabetical, is_ordered
from ..rules.rule import Comparison
from ..sampling.sample import EstimationSample
from ..weights.ids import are_ids, is_default, locate, match_rows
from ..weights.weights import Weights
from .matching import Matching, complete_rows, with_lags
from .options import refuse_conflicts
from .rows import Reading, UnitTable, doubt_about_subset, read_rows, read_units, warn_of_other_readings
from .settings import Settings

ABSORBED = 1e-11
"""A column that keeps less than this share of its length, once the effects are removed, keeps only rounding."""

_OPTIONAL = ("offset", "instruments", "labels", "ids")
"""An older saved model may lack these."""

_SAVED = ("values", "y", "inputs", "index", "frame", "case_weights", "gaps", *_OPTIONAL)

_SAVED_OF_MATCHING = ("rows", "units", "used", "notes", "by_label")


def _are_same_units(new: Array, old: Array) -> bool:
    """Whether the rows agree in every column, or in one too varied to agree by chance, as a dummy could."""
    agree = (new == old).all(axis=0)
    return bool(agree.all()) or any((column % 1).any() or len(np.unique(column)) > 2 for column in old.T[agree])


class Estimates(NamedTuple):
    """A model's ``params_`` and ``effects_``."""

    params: pd.Series
    effects: pd.Series | None


@dataclass(frozen=True)
class PredictionSample:
    """The training units together with those to predict.

    The complete ``rows`` of the new X are at the places ``wanted``. ``y`` is NaN where it is not known, and
    ``space`` links all the ``units``, which are places in the weights. ``offset`` goes with the known y, and
    ``effects`` is the part of the mean that no column gives.
    """

    values: Array
    y: Array
    space: Operator | None
    wanted: Array
    rows: Array
    units: Array
    offset: Array | float = 0.0
    effects: Array | float = 0.0


@dataclass(frozen=True)
class Dataset:
    """The training data: ``values`` and ``y`` for the units of ``matching``. ``lagged`` columns get Durbin terms.

    ``frame`` has those of the user's own columns that ``values`` does not give back: factors, and a formula's inputs.
    With ``missing="keep"``, y is NaN where it is unknown, and ``values`` has a column's mean at each of its ``gaps``.
    ``offset`` is the log of any exposure. ``instruments`` has the user's own, by name, and ``labels`` the codes of the
    columns that could name clusters. ``ids`` are a cross-section's values of ``unit=``, for each row of X.
    """

    settings: Settings
    weights: Weights | None
    encoder: Encoder
    matching: Matching
    values: Array
    y: Array
    lagged: Array
    inputs: list[str]
    index: pd.Index
    error_weights: Weights | None = None
    frame: pd.DataFrame | None = None
    case_weights: Array | None = None
    gaps: Array | None = None
    offset: Array | None = None
    instruments: dict[str, Array] | None = None
    labels: dict[str, Array] | None = None
    ids: pd.Index | None = None

    @property
    def columns(self) -> list[str]:
        names = self.encoder.names
        return names + [f"W_{names[j]}" for j in self.lagged]

    @property
    def rows(self) -> Array:
        """The rows of X in the estimation."""
        return self.matching.rows[self.matching.used]

    @property
    def units(self) -> Array:
        """Their places in the weights, each once."""
        return self.matching.units[self.matching.used]

    @property
    def given(self) -> Array:
        """Which rows of the estimation are rows of X. Any others only stand in for one."""
        return np.ones(len(self.rows), bool)

    def with_stand_ins(self) -> Self:
        return self

    def without_absorbed(self) -> Self:
        return self

    def lacks_a_past(self, table: UnitTable) -> Array:
        """Which new rows have no prediction, as they only serve as the past of others."""
        return self.encoder.lacks_a_past(table)

    def estimation(self) -> tuple[Array, Array]:
        """The columns, lags included, and y, for the units in the estimation."""
        used: Any = slice(None) if self.matching.used.all() else self.matching.used
        return with_lags(self.values[used], self.lagged, self.matching.space), self.y[used]

    def sample(self, process: SpatialProcess, kind: type = EstimationSample, **more: Any) -> EstimationSample:
        """The estimation sample, for a process among the units."""
        return kind(process, *self.equation_weights(), self.settings.heteroskedastic, **more)

    def equation_weights(self) -> tuple[Array, Array]:
        """For each row in the estimation, its weight, and whether it has a gap in X or in a lag of X."""
        used = self.matching.used
        weights = np.ones(used.sum()) if self.case_weights is None else self.case_weights[used]
        if not weights.any():
            raise ValueError("sample_weight is zero for every unit. Give some a positive weight.")
        no_x = self._lacks_its_equation()
        if not np.any((weights > 0) & ~no_x & ~np.isnan(self.y[used])):
            or_lags = ", or leave those with gaps out of durbin=" if len(self.lagged) else ""
            raise ValueError(
                "No unit has its y, all its columns and a positive weight. "
                f"Drop the columns that are mostly missing{or_lags}."
            )
        return weights, no_x

    def _lacks_its_equation(self) -> Array:
        used, space = self.matching.used, self.matching.space
        if self.gaps is None:
            return np.zeros(used.sum(), bool)
        own = np.asarray(self.gaps[used].any(axis=1))
        return own if space is None else own | (abs(space.sparse) @ self.gaps[used][:, self.lagged].any(axis=1) > 0)

    def fitted_response(self, sample: EstimationSample) -> Array:
        """y on the observed rows. Any effects must leave something of it."""
        y = self.y[self.matching.used]
        self._reduced(sample, y[:, None], ["y"], lambda: is_single(y))
        return y

    def fitted_columns(self, sample: EstimationSample) -> Array:
        """The columns on the sample's own rows."""
        return self._reduced(sample, self.estimation()[0], self.columns, lambda: self.from_singles)

    def _reduced(self, sample: EstimationSample, values: Array, names: list[str], single: Callable[[], Array]) -> Array:
        reduced, by = sample.reduce(values), sample.effects
        if by and (absorbed := is_absorbed(values, reduced, not self.settings.restored and single())).any():
            raise ValueError(
                f"The {by} effects absorb {few([names[j] for j in np.flatnonzero(absorbed)], 12)}, which only "
                f"differ by {by}, so nothing is left of them to fit. Drop those columns, or change effects=."
            )
        return reduced

    def aliased(self, values: Array, among: Array | None = None) -> Array:
        """Which of some columns are combinations of the model's level and of those before them.

        ``among`` has their places among ``columns``, if they are those.
        """
        own = self.values[self.matching.used]
        return aliased(values, self.encoder.intercept or bool((is_constant(own) & (own[0] != 0)).any()))

    def lacks_row_sums(self) -> bool:
        """Whether the lag of a constant is no constant, and the columns cannot take it up."""
        space = self.matching.space
        if space is None or space.rows_sum_to_one:
            return False
        return not self.aliased(np.column_stack([self.estimation()[0], space.W @ np.ones(space.n)]))[-1]

    def about_lags(self, table: UnitTable) -> str | None:
        """What the user should be told of any ``lag`` in the formula."""
        lagging = self.encoder.lagging() if isinstance(self.encoder, FormulaEncoder) else []
        if not lagging or self.weights is None:
            return None
        return (
            f"{lagging[0].text} takes the value of the row above, as X is no panel. For the same unit's earlier "
            "value pass unit= and period=, and for the neighbours' mean, durbin=."
        )

    def about_lagged_instruments(self, outcomes: set[str], is_endogenous: Array) -> str | None:
        """Likewise of an instrument that is a past value of y or an endogenous column, made from the ``outcomes``."""
        return None

    def labelled_effects(self, effects: dict[str, Array]) -> pd.Series | None:
        return None

    def unit_effect_by_row(self, effects: pd.Series | None) -> Array | None:
        return None

    def prediction_samples(self, table: UnitTable, estimates: Estimates) -> Iterable[PredictionSample]:
        """The rows to predict, in groups that do not spill over to each other."""
        return [self.placed(table)]

    def like_estimation(self, rows: Any, what: str) -> Any:
        """Something that goes with the rows of X, in the order of the rows in the estimation."""
        if not isinstance(rows, pd.Series | pd.DataFrame):
            rows = np.asarray(rows)
        else:
            own = self.ids if self.ids is not None and are_ids(rows.index, self.ids, self.index) else self.index
            by_position = is_default(rows.index) or is_default(self.index) or not rows.index.is_unique
            found = match_rows(
                own[self.rows],
                rows.index,
                by_position and own is self.index,
                lambda ids: f"{what} lacks the units {few(ids)}. Index it like X.",
            )
            if found is not None:
                return rows.iloc[found]
        if len(rows) != len(self.index):
            raise ValueError(f"{what} has {len(rows)} rows but X had {len(self.index)}. Index it like X.")
        return rows.iloc[self.rows] if hasattr(rows, "iloc") else rows[self.rows]

    def labellings(self) -> list[pd.Index]:
        """The labels by which ``like_estimation`` can find the rows."""
        return [labels[self.rows].unique() for labels in (self.index, self.ids) if labels is not None]

    def on_one_map(self, title: str, which: Any) -> tuple[str, Array]:
        """The title and the rows of one cross-section: ``which`` is the argument of ``plot.map`` that chooses it."""
        if which is not None:
            raise ValueError("period= is for a panel, and this model has one cross-section. Leave it out.")
        return title, np.arange(len(self.rows))

    def record(self) -> dict[str, Any]:
        """All that cannot be worked out again, as plain values for a saved model."""
        own = {name: getattr(self, name) for name in _SAVED} | {
            name: getattr(self.matching, name) for name in _SAVED_OF_MATCHING
        }
        return own | {"columns": self.encoder.record(), "references": bool(self.encoder.blocks)}

    @classmethod
    def from_record(cls, record: dict[str, Any], settings: Settings, weights: Weights | None, **more: Any) -> Self:
        """The data as it was before the model added its Durbin terms."""
        encoder = (FormulaEncoder if "formula" in record["columns"] else Encoder).from_record(record["columns"])
        if not record["references"]:  # its rules were read without reference levels, and must keep their meaning
            encoder.blocks = {}
        units = np.unique(record["units"][record["used"]])
        space = None if weights is None else settings.operator(graph.restrict(weights.sparse, units))
        record = dict.fromkeys(_OPTIONAL) | record
        matching = Matching(**{name: record[name] for name in _SAVED_OF_MATCHING}, space=space)
        return cls(
            settings,
            weights,
            encoder,
            matching,
            lagged=np.zeros(0, int),
            **{name: record[name] for name in _SAVED},
            **more,
        )

    def noting(self, *notes: str) -> Self:
        """The data with further notes for the summary."""
        new = [note for note in notes if note not in self.matching.notes]
        return replace(self, matching=replace(self.matching, notes=[*self.matching.notes, *new]))

    def warning(self, text: str | None) -> Self:
        """The data with a warning, if there is one, among its notes."""
        if text is None or text in self.matching.notes:
            return self
        warn(text)
        return self.noting(text)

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

    def variables(self, names: list[str], among: list[str]) -> Variables:
        """Where the variables ``names``, and their lags, are ``among`` the fitted columns."""
        place = {name: j for j, name in enumerate(among)}
        has_lag = {self.encoder.names[j] for j in self.lagged}
        lags = [place[f"W_{name}"] if name in has_lag else -1 for name in names]
        return Variables(names, np.array([place.get(name, -1) for name in names], int), np.array(lags, int))

    @cached_property
    def user_variables(self) -> UserVariables:
        """The user's variables, each with the columns made from it. Without ``frame``, each column is one."""
        encoder, used, space = self.encoder, self.matching.used, self.matching.space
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
        return self.index[self.rows[row]]

    def by_row(self, values: Array, name: str) -> pd.Series:
        """Values of the units in the estimation, labelled and ordered as X; NaN for its other rows."""
        full = np.full(len(self.index), np.nan)
        full[self.rows[self.given]] = values[self.given]
        return pd.Series(full, self.index, name=name)

    def read(self, X: Any, model: str) -> UnitTable:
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

    def _locate(self, table: UnitTable, weights: Weights, new: Array) -> Array:
        """The units of new rows. What the training rows' labels and order meant must not change unsaid."""
        found = self._among_training_rows(table, weights)
        if found is not None:
            return found
        reading = read_units(table, weights, self.settings.match)
        if self.settings.match != "auto" or table.ids is not None:
            return reading.units
        known = np.isin(reading.units, self.matching.units)
        old = self.values[np.searchsorted(self.matching.units, reading.units[known])]
        if known.any() and _are_same_units(new[known], old):
            return reading.units
        if is_default(table.index):
            self._warn_of_fresh_index(table, weights, reading, new, known, old)
        elif known.any() and (doubt := doubt_about_subset(table, weights)):
            warn(f"X does not have the training values of the units that it is matched to.{doubt}")
        return reading.units

    def _among_training_rows(self, table: UnitTable, weights: Weights) -> Array | None:
        """If the training rows were matched by position, a label of theirs names the unit in that position."""
        index = table.index
        if (
            index is None
            or is_default(index)
            or self.matching.by_label
            or not (self.index.is_unique and index.is_unique)
        ):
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
        self, table: UnitTable, weights: Weights, reading: Reading, new: Array, known: Array, old: Array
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
        elif (np.diff(self.matching.rows) < 0).any() and (not reading.by_label or len(self.index) == weights.n):
            warn(
                "X has no ids, so it is taken in the weights' order, which is not that of the training rows. "
                f"Pass a DataFrame indexed by the ids, or {reading.argument} if the weights' order is meant."
            )
        elif known.all() and np.array_equal(np.sort(new, axis=0), np.sort(old, axis=0)) and new.shape[1] > 1:
            warn(
                "X has the training values in another order, and no ids, so each row is taken for another unit. "
                f"Keep the index when you reorder X, or pass {reading.argument} if that is meant."
            )
        elif self.matching.by_label and not reading.by_label:
            warn_of_other_readings(table, weights, reading)

    def placed(self, table: UnitTable, encoded: Array | None = None) -> PredictionSample:
        """Place new rows among the training units. A new row for a training unit replaces its columns."""
        new = self.encoder(table) if encoded is None else encoded
        rows = np.flatnonzero(complete_rows(table, [(self.encoder.names, new)], self.settings))
        if self.settings.keep_missing:
            refuse_conflicts({**self.settings.options, "missing x": not np.isfinite(new).all()})
            if not np.isfinite(new).all():
                new = np.where(np.isfinite(new), new, self.values.mean(axis=0))
        if self.weights is None:
            return PredictionSample(new[rows], np.full(len(rows), np.nan), None, np.arange(len(rows)), rows, rows)
        matching, asked = self.matching, self._locate(table, self.weights, new)[rows]
        units = np.union1d(matching.units, asked)
        known, wanted = np.searchsorted(units, matching.units), np.searchsorted(units, asked)
        values, y = np.empty((len(units), new.shape[1])), np.full(len(units), np.nan)
        values[known], y[known], values[wanted] = self.values, self.y, new[rows]
        offset = np.zeros(len(units))
        offset[known] = 0.0 if self.offset is None else self.offset
        space, settings = matching.space, self.settings
        if space is None or space.n != len(units):
            whole = self.weights.sparse
            links = graph.restrict(whole, units)
            space = settings.operator(links)
            cut = (graph.degrees(links)[wanted] == 0) & (graph.degrees(whole)[asked] > 0)
            if cut.any():
                warn(
                    f"{cut.sum():,} units have no neighbour among the training units and those of X, so their "
                    f"predictions miss the spatial lag: {table.units(rows[cut])}. Include their neighbours in X."
                )
        return PredictionSample(with_lags(values, self.lagged, space), y, space, wanted, rows, units, offset)


def is_absorbed(values: Array, reduced: Array, single: Array | bool) -> Array:
    """Of which columns the effects leave only rounding. That is larger in those that were ``single`` floats."""
    left, whole = (np.linalg.norm(each[~np.isnan(each).any(axis=1)], axis=0) for each in (reduced, values))
    return left <= np.where(single, SINGLE, ABSORBED) * whole

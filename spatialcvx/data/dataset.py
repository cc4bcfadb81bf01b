"""The input layer that all three models share: from X, y and weights to checked arrays, and the same at predict."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import few, warn
from ..inference.result import Variables
from ..spatial import graph
from ..spatial.ids import BY_LABEL, is_default, locate
from ..spatial.operator import Operator
from ..spatial.weights import Weights
from .encoding import Encoder, pick
from .formula import FormulaEncoder
from .response import read_response
from .sample import Sample, complete_rows, locate_rows, with_lags
from .settings import Settings
from .standardize import is_constant
from .tables import Table, read_table


def find_response(y: Any, table: Table, encoder: Encoder, weights: Weights | None, formula: bool = True) -> pd.Series:
    """y as it was passed or, unless ``formula`` is False, the left side of the formula."""
    ids = None if weights is None else weights.ids
    left = encoder.response(table) if formula and isinstance(encoder, FormulaEncoder) else None
    if left is None:
        return read_response(y, table, ids)
    if y is not None:
        given = read_response(y, table, ids)
        if not (given.equals(left) or _close(given, left)):
            raise ValueError(f"y differs from the formula's left side, {left.name}. Call fit(frame) without y.")
    return left


def _close(one: pd.Series, other: pd.Series) -> bool:
    try:
        return np.allclose(one.to_numpy(float), other.to_numpy(float), rtol=1e-6, atol=0, equal_nan=True)
    except (TypeError, ValueError):
        return False


@dataclass(frozen=True)
class PredictionData:
    """The training units together with those to predict.

    The complete ``rows`` of the new X are at the places ``wanted``. ``y`` is NaN where it is not known, and
    ``rho`` is on the scale of ``space``.
    """

    values: Array
    y: Array
    space: Operator | None
    rho: float
    wanted: Array
    rows: Array
    n_rows: int

    def spread(self, predicted: Array) -> Array:
        """Values of the wanted units as one for each row of X."""
        full = np.full(self.n_rows, np.nan)
        full[self.rows] = predicted
        return full


@dataclass(frozen=True)
class Dataset:
    """The training data: ``values`` and ``y`` for the units of ``sample``. ``lagged`` columns get Durbin terms."""

    settings: Settings
    weights: Weights | None
    encoder: Encoder
    sample: Sample
    values: Array
    y: Array
    lagged: Array
    inputs: list[str]
    index: pd.Index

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
        return cls(settings, weights, encoder, sample, values[rows], y[rows], rows[:0], inputs, index)

    def with_durbin(self, durbin: Any, default: list[str]) -> Dataset:
        """Add the spatial lags that ``durbin`` asks for; True means those of the ``default`` columns."""
        if durbin is False or durbin is None or durbin is np.False_:
            return self
        if self.weights is None:
            raise ValueError("durbin needs weights. Pass them as the first argument, or leave durbin out.")
        names = self.encoder.names
        asked = set(
            default if durbin is True or durbin is np.True_ else pick("durbin", durbin, names, self.encoder.groups)
        )
        varies = ~is_constant(self.values[self.sample.used])
        return replace(self, lagged=np.flatnonzero(varies & [name in asked for name in names]))

    @property
    def columns(self) -> list[str]:
        names = self.encoder.names
        return names + [f"W_{names[j]}" for j in self.lagged]

    @property
    def rows(self) -> Array:
        """The rows of X in the estimation."""
        return self.sample.rows[self.sample.used]

    def estimation(self) -> tuple[Array, Array]:
        """The columns, lags included, and y, for the units in the estimation."""
        used: Any = slice(None) if self.sample.used.all() else self.sample.used
        return with_lags(self.values[used], self.lagged, self.sample.space), self.y[used]

    def variables(self, names: list[str], among: list[str]) -> Variables:
        """Where the variables ``names``, and their lags, are ``among`` the fitted columns."""
        place = {name: j for j, name in enumerate(among)}
        has_lag = {self.encoder.names[j] for j in self.lagged}
        lags = [place[f"W_{name}"] if name in has_lag else -1 for name in names]
        return Variables(names, np.array([place.get(name, -1) for name in names], int), np.array(lags, int))

    def by_row(self, values: Array, name: str) -> pd.Series:
        """Values of the units in the estimation, labelled and ordered as X; NaN for its other rows."""
        full = np.full(len(self.index), np.nan)
        full[self.rows] = values
        return pd.Series(full, self.index, name=name)

    def read(self, X: Any, model: str) -> Table:
        """New rows, with the training columns' names. A table without names is read by position."""
        table = read_table(X)
        unnamed = self.inputs == [f"x{j}" for j in range(len(self.inputs))]
        if table.named and (not unnamed or set(self.encoder.inputs) <= set(table.frame.columns)):
            return table
        if table.frame.shape[1] != len(self.inputs):
            raise ValueError(
                f"X has {table.frame.shape[1]} features, but {model} is expecting {len(self.inputs)} features "
                f"as input: {few(self.inputs)}."
            )
        return replace(table, frame=table.frame.set_axis(self.inputs, axis=1))

    def _locate(self, table: Table, weights: Weights) -> Array:
        """The units of new rows. What the training rows' labels and order meant must not change unsaid."""
        index, trained, by_label = table.index, self.index, self.sample.by_label
        if index is not None and not is_default(index) and not by_label and trained.is_unique and index.is_unique:
            found = locate(index, trained)  # the training rows were matched by position, so this is the unit
            if (found >= 0).all() and weights.ids is None and len(found) == weights.n:
                return found
            if (found >= 0).all() and weights.ids is not None:
                own = locate(index, weights.ids)
                if (own >= 0).all() and (own != found).any():
                    raise ValueError(
                        f"The labels {few(index)} are ids of the weights, but were row numbers of other units in "
                        "the fit. Index X by the weights' ids, X.set_axis(ids), both to fit and to predict."
                    )
                return found
        units, how = locate_rows(table, weights)
        if by_label and how != BY_LABEL and (np.diff(self.sample.rows) < 0).any():
            warn(
                "X has no ids, so it is taken in the weights' order, which is not that of the training rows. "
                "Pass a DataFrame indexed by the ids."
            )
        return units

    def scene(self, table: Table, rho: float) -> PredictionData:
        """Place new rows among the training units. A new row for a training unit replaces its columns."""
        new = self.encoder(table)
        rows = np.flatnonzero(complete_rows(table, [(self.encoder.names, new)], self.settings.drop_missing))
        if self.weights is None:
            return PredictionData(
                new[rows], np.full(len(rows), np.nan), None, 0.0, np.arange(len(rows)), rows, len(new)
            )
        sample, asked = self.sample, self._locate(table, self.weights)[rows]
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
        if abs(rho) * space.radius >= 1:
            raise ValueError(
                f"rho = {rho:.4g} is outside its range on the graph with the new units, so the model has no "
                "solution there. Fit with normalize='row'."
            )
        return PredictionData(
            with_lags(values, self.lagged, space), y, space, rho * space.radius, wanted, rows, len(new)
        )

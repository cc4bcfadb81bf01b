"""A variable is a column of the user's table, with every column of the model that is made from it."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..arrays import Array
from ..errors import few, suggest
from ..process.multiplier import OUTCOME, Changes
from .encoding import Encoder
from .tables import OBJECT

MOST_CASES = 60
"""An interaction is evaluated once for each level. With more levels than this, that takes too long."""

GRID_POINTS = 101


@dataclass
class Variable:
    """This base class is a variable that enters as it is, or as dummies.

    ``values`` are its own in the units of the estimation, and ``columns`` the positions of what is made from it.
    A factor, or a dummy, has ``levels``, and a label for the change to each from the ``reference``.
    ``problem`` says why its columns are no function of its value alone, if they are not.
    """

    name: str
    values: pd.Series
    columns: Array
    levels: pd.Index | None = None
    labels: list[str] = field(default_factory=list)
    reference: int = 0
    problem: str = ""

    @property
    def partners(self) -> list[str]:
        """The terms through which it interacts with something else."""
        return []

    @property
    def is_plain(self) -> bool:
        """Whether it enters only as it is, or as dummies."""
        return not self.partners and (self.levels is not None or isinstance(self.slopes(), np.ndarray))

    def at(self, values: pd.Series, units: Array) -> sp.csr_array:
        """Its columns if it had these values, and all else were as in these units."""
        if self.levels is None or pd.api.types.is_numeric_dtype(self.values):
            return sp.csr_array(values.to_numpy(float)[:, None])
        dummies = sp.eye_array(len(self.levels), format="csr")[:, len(self.levels) - len(self.columns) :]
        return dummies[self.codes(values)]

    def slopes(self) -> Array | sp.csr_array:
        """The derivatives of its columns: a sparse row for each unit, or a vector for all."""
        return np.ones(1)

    def cases(self) -> Array:
        """Units whose partners span those of all: what is linear in its columns and holds in these, holds in all."""
        return np.zeros(1, int)

    def knots(self) -> list[float]:
        """Values where its columns may be less smooth."""
        return []

    def codes(self, values: pd.Series) -> Array:
        """The position of each value among the levels, or -1."""
        assert self.levels is not None
        places = {level: k for k, level in enumerate(self.levels)}  # unlike pandas, a dict takes True for 1
        kinds, distinct = pd.factorize(values.to_numpy(OBJECT))  # a gap is of kind -1, the last here
        return np.array([*(places.get(value, -1) for value in distinct), -1])[kinds]

    def everywhere(self, values: pd.Series, position: int) -> sp.csr_array:
        """Its columns in every unit, if all had the value at one position of ``values``."""
        units = np.arange(len(self.values))
        return self.at(values.iloc[np.full(len(units), position)], units)

    def on_average(self, values: pd.Series) -> sp.csr_array:
        """Its columns at each of some values, averaged over the units' partners."""
        if not self.partners:
            return self.at(values, np.zeros(len(values), int))
        return sp.csr_array(np.array([self.everywhere(values, k).mean(axis=0) for k in range(len(values))]))

    def read(self, at: Any) -> pd.Series:
        """The values that a user asks for: by default the levels, or a grid over the observed range."""
        if self.levels is not None:
            if at is None:
                return self.level_values
            asked = pd.Series(at)
            codes = self.codes(asked)
            if (codes < 0).any():
                raise ValueError(f"{self.name!r} has no level {few(asked[codes < 0])}. It has {few(self.levels)}.")
            return self.level_values.iloc[codes]
        if at is None:
            return pd.Series(np.linspace(float(self.values.min()), float(self.values.max()), GRID_POINTS))
        asked = pd.to_numeric(pd.Series(np.ravel(at)), errors="coerce").astype(float)
        if asked.empty or not np.isfinite(asked).all():
            raise ValueError(f"at must hold one or more finite values of {self.name!r}.")
        return asked

    @property
    def level_values(self) -> pd.Series:
        """The levels, stored as its own values are."""
        return pd.Series(self.levels).astype(self.values.dtype)


def plain_variable(name: str, values: Array, column: int) -> Variable:
    """A number that enters as it is."""
    variable = Variable(name, pd.Series(values, copy=False), np.array([column]))
    if is_dummy(values):
        variable.levels, variable.labels = pd.Index([0.0, 1.0]), [name, name]
    return variable


def is_dummy(values: Array) -> bool:
    return bool(values.min() == 0 and values.max() == 1 and np.all((values == 0) | (values == 1)))


def plain_variables(encoder: Encoder, factors: pd.DataFrame, values: Array) -> Iterator[Variable]:
    """The variables of a table without a formula. ``factors`` and ``values`` are of the units in the estimation."""
    place = {name: j for j, name in enumerate(encoder.names)}
    for name, group in encoder.groups.items():
        if name not in encoder.levels:
            yield plain_variable(name, values[:, place[name]], place[name])
        elif group:
            levels = encoder.levels[name]
            labels = [f"{name}[T.{level}]" for level in levels]
            yield Variable(name, factors[name], np.array([place[column] for column in group]), levels, labels)


class _Change(NamedTuple):
    """One variable of ``Changes``. ``by_unit`` may be left out."""

    name: str
    columns: Array
    shared: Array
    by_unit: sp.sparray | None = None
    origin: int = -1


@dataclass(frozen=True)
class UserVariables:
    """The variables of a fit, by name. ``lags`` has the position of each column's Durbin lag, or -1.

    ``row_sums`` are those of W: how far a lag moves when every unit's value does.
    """

    by_name: dict[str, Variable]
    columns: list[str]
    lags: Array
    row_sums: Array
    n: int

    def find(self, name: str) -> Variable:
        if name not in self.by_name:
            raise ValueError(f"{name!r} is not a variable of the model. {suggest(str(name), list(self.by_name))}")
        return self.by_name[name]

    def curve(self, name: str, at: Any) -> tuple[sp.csr_array, pd.Index]:
        """A variable's part of the mean row of Z if every unit had each of the values ``at``; and those values."""
        variable = self.find(name)
        if variable.problem:
            raise ValueError(f"{name!r} has no effect of its own, as it {variable.problem}.")
        values = variable.read(at)
        columns = self.contribution(variable, variable.on_average(values), self.row_sums.mean())
        return columns, pd.Index(values, name=name)

    def settings(self, name: str, values: pd.Index) -> Changes:
        """The changes from what was observed to each of some values of a variable, in every unit."""
        variable, asked = self.find(name), pd.Series(values)
        observed, nothing = variable.at(variable.values, np.arange(self.n)), np.zeros(len(variable.columns))
        moves = (variable.everywhere(asked, k) - observed for k in range(len(asked)))
        return self._stack([_Change(name, variable.columns, nothing, move, OUTCOME) for move in moves], None)

    def _is_too_large(self, variable: Variable) -> bool:
        return variable.levels is not None and len(variable.levels) > MOST_CASES and bool(variable.partners)

    @cached_property
    def notes(self) -> list[str]:
        """What ``changes`` could not combine."""
        told = [f"{name!r} {variable.problem}" for name, variable in self.by_name.items() if variable.problem]
        notes = [f"{text}, so the impacts of its terms are not combined." for text in told]
        for name, variable in self.by_name.items():
            if self._is_too_large(variable):
                notes.append(f"{name!r} has over {MOST_CASES} levels and interacts, so its impacts are left out.")
        changes = self.changes
        for variable in np.unique(changes.owner[np.isnan(changes.by_unit.sum(axis=0))]):
            notes.append(f"The slope in {changes.names[variable]!r} is infinite at some units, so it has no impacts.")
        return notes

    @cached_property
    def changes(self) -> Changes:
        """The derivatives of the columns in each number, and their changes with each level of a factor."""
        found: list[_Change] = []
        to_reference: list[_Change] = []
        for variable in self.by_name.values():
            if variable.problem or self._is_too_large(variable):
                continue
            if variable.levels is not None:
                back, forward = _changes_of_level(variable, origin=len(to_reference))
                to_reference.append(back)
                found += forward
            elif isinstance(slopes := variable.slopes(), np.ndarray):
                if slopes.any():
                    found.append(_Change(variable.name, variable.columns, slopes))
            elif slopes.nnz:
                found.append(_Change(variable.name, variable.columns, np.zeros(len(variable.columns)), slopes))
        return self._stack(found, self._stack(to_reference, None))

    def _stack(self, found: list[_Change], to_reference: Changes | None) -> Changes:
        sizes = np.array([len(change.columns) for change in found], int)
        own = np.concatenate([np.zeros(0, int), *(change.columns for change in found)])
        by_unit = sp.csc_array((self.n, len(own)))
        starts = np.cumsum(sizes) - sizes
        varying = [
            (start, sp.coo_array(c.by_unit)) for start, c in zip(starts, found, strict=True) if c.by_unit is not None
        ]
        if varying:
            triples = [(part.data, part.row, start + part.col) for start, part in varying]
            data, rows, entries = map(np.concatenate, zip(*triples, strict=True))
            by_unit = sp.csc_array((data, (rows, entries)), shape=by_unit.shape)
        return Changes(
            names=[change.name for change in found],
            owner=np.repeat(np.arange(len(found)), sizes),
            own=own,
            lag=self.lags[own],
            shared=np.concatenate([np.zeros(0), *(change.shared for change in found)]),
            by_unit=by_unit,
            origin=np.array([change.origin for change in found], int),
            to_reference=to_reference,
        )

    def contribution(self, variable: Variable, made: sp.csr_array, row_sum: float) -> sp.csr_array:
        """A variable's columns, ``made`` at some values, among all. Each lag is ``row_sum`` times its column."""
        lags = self.lags[variable.columns]
        lagged = np.flatnonzero(lags >= 0)
        weights = np.concatenate([np.ones(len(lags)), np.full(len(lagged), row_sum)])
        places = np.concatenate([np.arange(len(lags)), lagged]), np.concatenate([variable.columns, lags[lagged]])
        return made @ sp.csr_array((weights, places), shape=(len(lags), len(self.columns)))


def _changes_of_level(variable: Variable, origin: int) -> tuple[_Change, list[_Change]]:
    """The change from the observed levels to the reference, and those from the reference to each other level."""
    levels, columns = variable.level_values, variable.columns
    others = [k for k in range(len(levels)) if k != variable.reference]
    observed = variable.values
    if variable.partners:
        nothing = np.zeros(len(columns))
        base = variable.everywhere(levels, variable.reference)
        back = _Change(variable.name, columns, nothing, base - variable.at(observed, np.arange(len(observed))))
        moves = {k: variable.everywhere(levels, k) - base for k in others}
        return back, [_Change(variable.labels[k], columns, nothing, move, origin) for k, move in moves.items()]

    coding = variable.on_average(levels)
    base = coding[[variable.reference]].toarray()[0]
    back = _Change(variable.name, columns, base, -coding[variable.codes(observed)])
    forward = []
    for k, move in zip(others, coding[others].toarray() - base, strict=True):
        moved = np.flatnonzero(move)
        forward.append(_Change(variable.labels[k], columns[moved], move[moved], None, origin))
    return back, forward

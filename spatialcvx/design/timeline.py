"""A panel's periods in the order of time, and each row's earlier rows: what ``lag`` in a formula needs."""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import collecting, few, warn
from ..rules.order import GIVE_AN_ORDER, is_ordered, natural_order
from ..weights.ids import locate
from .factors import Evaluated, FactorCode
from .formula_code import State
from .tables import Table

UNEVEN = 1.5
"""A step this many times the shortest skips a period. Months and years differ by far less."""

CALENDAR = 1.2
"""Months, and years, differ in length by less than this factor."""

FIRST_YEAR = 1000
_PARTS_OF_A_YEAR = {"h": 2, "s": 2, "q": 4, "w": 52}
_YEAR_AND_MONTH = r"(19|20)\d\d(0[1-9]|1[0-2])"


class Timeline:
    """The rows of a panel. ``keys`` has the unit and the period of each. ``user`` is what needs their order."""

    def __init__(self, keys: pd.MultiIndex, user: str = "lag()") -> None:
        self.keys = keys
        self.user = user
        self.units = pd.factorize(keys.get_level_values(0))[0]

    @cached_property
    def _in_order(self) -> tuple[Array, pd.Index]:
        """The place in time of each row's period, and the periods in that order."""
        periods = self.keys.get_level_values(1)
        if isinstance(periods, pd.CategoricalIndex) and not is_ordered(periods):
            periods = pd.Index(periods.to_numpy(), name=periods.name)
        labels = periods.unique()
        if labels.inferred_type not in ("string", "mixed", "mixed-integer"):
            labels = labels.sort_values()
        elif labels.inferred_type == "string" and (order := natural_order(list(labels))) is not None:
            labels = labels[order]
        else:
            raise ValueError(
                f"{self.user} needs the order of the periods, and those in {periods.name!r} ({few(labels)}) have no "
                f"sure one. {GIVE_AN_ORDER}, or convert them with pd.to_datetime(values, format=...)."
            )
        return labels.get_indexer(periods), labels

    @property
    def times(self) -> Array:
        return self._in_order[0]

    @classmethod
    def of_periods(cls, periods: pd.Index, user: str, unit: int = 0) -> Timeline:
        """That of one unit."""
        return cls(pd.MultiIndex.from_arrays([np.full(len(periods), unit), periods]), user)

    def likely_times(self) -> Array:
        """The same; where the periods have no sure order, that in which they first appear."""
        try:
            return self.times
        except ValueError:
            return pd.factorize(self.keys.get_level_values(1))[0]

    def earlier(self, k: int) -> Array:
        """For each row, that of the same unit k periods before, or -1."""
        cells = pd.MultiIndex.from_arrays([self.units, self.times])
        if not cells.is_unique:
            raise ValueError(f"X has repeated (unit, period) pairs: {few(self.keys[cells.duplicated()])}. Keep one.")
        return cells.get_indexer(pd.MultiIndex.from_arrays([self.units, self.times - k]))

    def warn_if_uneven(self) -> None:
        """A lag goes back to the period before in the data, so it is longer where one is skipped."""
        labels = self._in_order[1]
        steps = np.diff(_as_numbers(labels))
        if steps.size and (long := np.flatnonzero(steps >= UNEVEN * steps.min())).size:
            skips = (f"{labels[k]} to {labels[k + 1]}" for k in long)
            warn(
                f"The periods are unevenly spaced ({few(skips, 3)}), and lag() takes the one before in the data, "
                "however far back that is. If periods are absent, add their rows. If not, number them 1, 2, 3, ..."
            )

    def check_even(self, first: int = 0) -> None:
        """Raise unless the periods, from the ``first`` in time on, follow each other at one step."""
        labels = self._in_order[1][first:]
        steps = np.diff(_as_numbers(labels))
        are_counts = labels.inferred_type in ("integer", "floating") and not (steps % 1).any()
        if steps.size and (long := np.flatnonzero(steps > (1 if are_counts else CALENDAR) * steps.min())).size:
            shortest, *others = (f"{labels[k]} to {labels[k + 1]}" for k in (steps.argmin(), *long))
            raise ValueError(
                f"{self.user} needs evenly spaced periods, but {few(others, 4)} is a longer step than {shortest!r}. "
                "Use a stretch with none skipped. If the steps may count as equal, number the periods 1, 2, 3, ..."
            )

    def followed_by(self, other: Timeline) -> tuple[Timeline, Array]:
        """These rows, and then those of ``other`` that are not among them; and which of its rows those are."""
        added = np.flatnonzero(locate(other.keys, self.keys.unique()) < 0)
        levels = []
        for level in (0, 1):
            own, theirs = self.keys.get_level_values(level), other.keys.get_level_values(level)
            if is_ordered(own) and theirs.isin(own.categories).all():  # a later period brings a category of its own
                theirs = pd.CategoricalIndex(theirs.to_numpy(), dtype=own.dtype, name=own.name)
            levels.append(_spelt_like(theirs.unique(), own).append(theirs[added]))
        return Timeline(pd.MultiIndex.from_arrays(levels), self.user), added


@dataclass(frozen=True)
class History:
    """What the lags of a panel's formula read of the training rows, by unit and period. Without those, None."""

    frame: pd.DataFrame | None

    @classmethod
    def of(cls, table: Table, codes: list[FactorCode]) -> History:
        read = [name for name in table.frame if any(code.lags and name in code.reads for code in codes)]
        if table.keys is None or not read:
            return cls(None)
        Timeline(table.keys).warn_if_uneven()
        return cls(table.frame[read].set_axis(table.keys).copy())

    @property
    def keys(self) -> pd.MultiIndex | None:
        return None if self.frame is None else self.frame.index

    def evaluate(
        self,
        code: FactorCode,
        frame: pd.DataFrame,
        state: State,
        keys: pd.MultiIndex | None,
        categorical: bool | None = None,
    ) -> Evaluated:
        """A factor in some rows. A lag looks among these first, and then among the training rows."""
        if self.frame is None or keys is None or not code.lags:
            return code.evaluate(frame, state, categorical)
        timeline, earlier = Timeline(keys).followed_by(Timeline(self.frame.index))
        parts = [frame[code.reads], self.frame[code.reads].iloc[earlier]]
        longer = pd.concat(parts, ignore_index=True) if earlier.size else frame
        if locate(keys.unique(1), self.frame.index.unique(1)).min() < 0:
            timeline.warn_if_uneven()
        return code.evaluate(longer, state, categorical, timeline.earlier).take(np.arange(len(frame)))

    def lacks_a_past(self, codes: list[tuple[FactorCode, State]], table: Table) -> Array:
        """Which rows are of a period in which some lag has no value at all."""
        period = Timeline(table.keys).times
        lacking = np.zeros(len(period), bool)
        for code, state in codes:
            if code.lags and set(code.reads) <= set(table.frame):
                with collecting():  # the columns themselves give any warnings
                    known = period[~self.evaluate(code, table.frame, state, table.keys).gaps]
                lacking |= (period < known.min(initial=len(period))) | (period > known.max(initial=-1))
        return lacking

    def warn_of_row_order(self, codes: list[FactorCode], table: Table) -> None:
        """A term of a panel must not change when the rows are sorted by unit, or by period."""
        codes, keys = [code for code in codes if code.may_read_other_rows and code.subject is None], table.keys
        if keys is None or not codes:
            return
        timeline = Timeline(keys)
        unit, period = timeline.units, timeline.likely_times()
        for code in codes:
            as_given = self.evaluate(code, table.frame, {}, keys)
            for order in (np.lexsort([period, unit]), np.lexsort([unit, period])):
                frame = table.frame[code.reads].iloc[order].reset_index(drop=True)
                if not self.evaluate(code, frame, {}, keys[order]).equals(as_given.take(order)):
                    warn(
                        f"{code.text} depends on the order of the rows, so in a panel it may take values from another "
                        "unit or a later period. lag(x) is the same unit's earlier value, and I(x - lag(x)) its "
                        "change. For anything else, sort by period and make a column with groupby."
                    )
                    break


def _spelt_like(known: pd.Index, labels: pd.Index) -> pd.Index:
    """Labels in the type of the ``known`` ones, where they can be: 2020 for "2020", say."""
    if labels.dtype == known.dtype:
        return labels
    if ((found := locate(labels, known)) >= 0).all():
        return known[found]
    if not isinstance(known, pd.CategoricalIndex) and labels.dtype.kind != "f":  # those would lose what is new
        with suppress(TypeError, ValueError):
            return labels.astype(known.dtype)
    return labels


def _as_numbers(labels: pd.Index) -> Array:
    """Rising periods on a scale of time. Where they have none, they count as evenly spaced."""
    if isinstance(labels, pd.CategoricalIndex):
        values = pd.Index(labels.to_numpy())
        has_scale = values.inferred_type != "string" and values.is_monotonic_increasing
        return _as_numbers(values) if has_scale else labels.codes
    if labels.inferred_type == "string":
        return _texts_as_numbers(labels)
    if labels.inferred_type in ("date", "datetime"):
        labels = pd.DatetimeIndex(labels)
    if isinstance(labels, pd.DatetimeIndex) and (labels == labels.normalize()).all() and labels.day_of_week.max() < 5:
        days = labels.tz_localize(None).to_numpy("datetime64[D]")
        return np.busday_count(days[0], days)  # a weekend is no gap between working days
    if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        return labels.asi8
    if labels.dtype.kind in "iu" and labels.astype(str).str.fullmatch(_YEAR_AND_MONTH).all():
        return np.asarray(labels // 100 * 12 + labels % 100)
    return labels.to_numpy(float) if labels.dtype.kind in "iuf" else np.arange(len(labels))


def _texts_as_numbers(labels: pd.Index) -> Array:
    """The same for texts in a sure order, such as "wave 3", "2020-Q1" or "2020-01-31"."""
    if labels.str.fullmatch(r"[-+]?\d{1,4}").all():
        return labels.astype(int).to_numpy()
    numbers = np.array([re.findall(r"\d+", label) for label in labels], float)
    varying = numbers[:, np.ptp(numbers, axis=0) > 0]
    if numbers.shape[1] == 3 and not (dates := pd.to_datetime(labels, format="ISO8601", errors="coerce")).hasnans:
        return _as_numbers(dates)
    if varying.shape[1] == 1 or (varying.shape[1] and np.ptp((varying - varying[:, :1]) % 100, axis=0).max() == 0):
        # One count, or a span such as "1999/00".
        return np.abs(varying[:, 0] - varying[0, 0])
    if varying.shape[1] != 2 or numbers[0, 0] < FIRST_YEAR:
        return np.arange(len(labels))
    years, parts = varying.T
    marks = re.sub(r"[\W\d]", "", labels[0]).casefold()
    return years * max(_PARTS_OF_A_YEAR.get(marks, 12), parts.max()) + parts

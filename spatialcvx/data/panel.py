"""A panel's data: its sample, its effects, and its prediction."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from ..arrays import Array
from ..design.formula import FormulaEncoder
from ..design.formula_text import mentions
from ..design.standardize import aliased
from ..errors import few, warn
from ..process.process import SpatialProcess
from ..sampling.incomplete import IncompleteRandomSample, IncompleteSample, stand_ins
from ..sampling.panel import Panel, PanelSample
from ..sampling.random_effects import RandomSample
from ..sampling.sample import EstimationSample
from ..weights.ids import locate, match_rows
from ..weights.weights import Weights
from .dataset import Dataset, Estimates, PredictionSample, is_absorbed
from .matching import Matching, complete_rows
from .panel_copies import copies
from .panel_rows import panel_space, refuse_twins
from .rows import UnitTable, ids_or_positions
from .settings import Settings


@dataclass(frozen=True, kw_only=True)
class PanelDataset(Dataset):
    """The rows go through the units, named by ``unit_labels``, once for each of the ``periods``.

    ``cells`` are their places in that grid, which lacks the units that are gone. A row that is ``absent`` from X, but
    in the graph, has no y, and its unit's means for its columns. ``absorbed`` has any columns that were left out.
    """

    panel: Panel
    periods: pd.Index
    unit_labels: pd.Index
    cells: Array
    absent: Array
    absorbed: Array | None = None

    @cached_property
    def units(self) -> Array:
        return np.unique(self.matching.units)

    @property
    def given(self) -> Array:
        return ~self.absent

    @property
    def _is_complete(self) -> bool:
        """Whether every unit has all its values in every period. For another kind of response a NaN is no gap."""
        has_gaps = self.gaps is not None or ("lag" in self.settings.options and np.isnan(self.y).any())
        return len(self.cells) == self.panel.n_units * self.panel.n_periods and not (has_gaps or self.absent.any())

    def with_stand_ins(self) -> Self:
        """No result of the fit depends on them, but a neighbour's prediction does."""
        if self.gaps is None and not self.absent.any():
            return self
        unknown = self.absent[:, None] | (np.zeros(self.values.shape, bool) if self.gaps is None else self.gaps)
        values = np.where(unknown, np.nan, self.values)
        for column in values.T:
            column[:] = stand_ins(column, self.cells % self.panel.n_units)
        return replace(self, values=values, y=np.where(self.absent, np.nan, self.y))

    def _lacks_its_equation(self) -> Array:
        """A gap's neighbours keep theirs: the sample projects its spillover off them."""
        return self.absent if self.gaps is None else self.absent | self.gaps.any(axis=1)

    def sample(self, process: SpatialProcess, kind: type = PanelSample, **more: Any) -> EstimationSample:
        is_random = self.settings.effects == "random"
        if self._is_complete:
            return super().sample(process, RandomSample if is_random else kind, panel=self.panel, **more)
        lagged_gaps = self.absent & bool(len(self.lagged))
        if self.gaps is not None:
            lagged_gaps |= self.gaps[:, self.lagged].any(axis=1)
        own = {"places": self.cells, "space": self.matching.space, "no_y": np.isnan(self.y), "lagged_gaps": lagged_gaps}
        return super().sample(
            process, IncompleteRandomSample if is_random else IncompleteSample, panel=self.panel, **own
        )

    def with_effects(self, unit: bool, period: bool) -> Self:
        """The same rows, with other fixed effects."""
        panel = replace(self.panel, unit_effects=unit, period_effects=period)
        return replace(self, panel=panel, settings=replace(self.settings, effects=None))

    def aliased(self, values: Array, among: Array | None = None) -> Array:
        if self._is_complete and not self.panel.has_effects:
            return super().aliased(values)
        single = among is not None and self.from_singles[among]
        if self._is_complete:
            reduced = self.panel.reduce(values)
            return aliased(np.where(is_absorbed(values, reduced, single), 0.0, reduced), False)
        sample = self.with_effects(self.panel.unit_effects, self.panel.period_effects).sample(SpatialProcess())
        level = np.ones((len(values), int(self.encoder.intercept and not self.panel.has_effects)))
        if level.size or self.panel.has_effects:
            values = values - values.mean(axis=0)
        reduced = sample.given(self.y, np.zeros(1), True).transformed(np.zeros(1), np.hstack([level, values]))
        own = reduced[:, level.shape[1] :]
        own[:, is_absorbed(values, own, True)] = 0  # the projection is about as precise as single floats
        return aliased(reduced, False)[level.shape[1] :]

    def without_absorbed(self) -> Self:
        """Without the columns that the effects absorb, of the terms that they do not absorb whole."""
        encoder, settings = self.encoder, self.settings
        if not (self.panel.has_effects and isinstance(encoder, FormulaEncoder)):
            return self
        terms, names = encoder.terms_and_columns(), np.array(encoder.names, object)
        if all(len(factors) == len(columns) == 1 for factors, columns in terms):
            return self
        reduced = self.sample(SpatialProcess()).reduce(self.values)
        lost = is_absorbed(self.values, reduced, self.from_singles)
        if not (settings.shrinks or settings.has_rules):  # those may settle columns that the effects absorb together
            place = {name: j for j, name in enumerate(names)}
            # The last in this order is lost: a term's stated reference, or else its first level.
            ranked = (sorted(columns, key=encoder.is_at_a_base, reverse=True) for _, columns in terms)
            order = [place[name] for columns in ranked for name in reversed(columns)]
            lost[order] |= aliased(np.where(lost, 0.0, reduced)[:, order], False) & ~aliased(
                self.values[:, order], True
            )
        absorbed = set(names[lost])
        surviving = [factors for factors, columns in terms if not absorbed.issuperset(columns)]
        inside = [columns for factors, columns in terms if any(factors <= larger for larger in surviving)]
        left_out = [name for columns in inside for name in columns if name in absorbed]
        if not left_out:
            return self
        encoder.leave_out(left_out)
        kept = ~np.isin(names, left_out)
        gaps = None if self.gaps is None else self.gaps[:, kept]
        made = replace(self, values=self.values[:, kept], gaps=gaps, absorbed=self.values[:, ~kept])
        return made.warning(
            f"The {self.panel.kinds()} effects absorb {few(left_out, 12)}, alone or with the rest of a term. So they "
            "are left out, and the other coefficients of their terms are measured from them."
        )

    def row_label(self, row: int) -> Any:
        period, unit = divmod(self.cells[row], self.panel.n_units)
        return f"{self.unit_labels[unit]}, {self.periods[period]}"

    def like_estimation(self, rows: Any, what: str) -> Any:
        """It may also have one row for each unit."""
        if len(rows) == len(self.index) or not isinstance(rows, pd.Series | pd.DataFrame):
            return super().like_estimation(rows, what)
        told = "{} lacks the units {}. Index it by the ids, each once."
        found = match_rows(self.unit_labels, rows.index, False, lambda ids: told.format(what, few(ids)))
        return rows.iloc[np.asarray(found)[self.cells % self.panel.n_units]]

    def labellings(self) -> list[pd.Index]:
        return [self.unit_labels, *super().labellings()]

    def on_one_map(self, title: str, which: Any) -> tuple[str, Array]:
        period = len(self.periods) - 1 if which is None else locate(pd.Index([which]), self.periods)[0]
        if period < 0:
            raise ValueError(f"period={which!r} was not in the fit. The periods are {few(self.periods)}.")
        if title == "effects":  # a row of each unit
            given = np.flatnonzero(self.given)
            return title, given[np.unique(self.cells[given] % self.panel.n_units, return_index=True)[1]]
        rows = self._rows_of(period)
        return f"{title} in {self.periods[period]}", rows[self.given[rows]]

    def _rows_of(self, period: int) -> Array:
        return np.arange(*np.searchsorted(self.cells, self.panel.n_units * np.array([period, period + 1])))

    def record(self) -> dict[str, Any]:
        own: dict[str, Any] = {"unit_effects": self.panel.unit_effects, "period_effects": self.panel.period_effects}
        own |= {"labels": self.periods, "units": self.unit_labels, "cells": self.cells, "absent": self.absent}
        return super().record() | {"panel": own | {"absorbed": self.absorbed}}

    @classmethod
    def from_record(cls, record: dict[str, Any], settings: Settings, weights: Weights | None, **more: Any) -> Self:
        count = len(record["rows"])
        own = {"cells": np.arange(count), "absent": np.zeros(count, bool)} | record["panel"]  # those two came later
        panel = Panel(len(own["units"]), len(own["labels"]), own["unit_effects"], own["period_effects"])
        more |= {"periods": own["labels"], "unit_labels": own["units"], "cells": own["cells"], "absent": own["absent"]}
        data = super().from_record(record, settings, weights, panel=panel, absorbed=own.get("absorbed"), **more)
        space = panel_space(weights, settings, data.units, panel, data.cells)
        return replace(data, matching=replace(data.matching, space=space))

    # The effects, and prediction

    def labelled_effects(self, effects: dict[str, Array]) -> pd.Series | None:
        labels = {"unit": self.unit_labels, "period": self.periods}
        if len(effects) > 1:
            index = pd.MultiIndex.from_tuples([(kind, label) for kind in effects for label in labels[kind]])
            return pd.Series(np.concatenate(list(effects.values())), index, name="effect")
        return next((pd.Series(values, labels[kind], name="effect") for kind, values in effects.items()), None)

    def unit_effect_by_row(self, effects: pd.Series | None) -> Array | None:
        if effects is None or self.settings.effects == "period":
            return None
        return effects.to_numpy()[self.cells % self.panel.n_units]

    def _in_period(self, period: int) -> Dataset:
        """One cross-section. The period -1 is a new one, in which nothing is known of the training units."""
        rows, space = self._rows_of(period), self.matching.space
        units, values, y = self.matching.units[rows], self.values[rows], self.y[rows]
        if period < 0 and self.settings.absent != "gone":
            units, y = self.units, np.full(self.panel.n_units, np.nan)
            values = np.full((len(units), self.values.shape[1]), np.nan)
            if self.settings.absent == "unobserved":
                values = self._unit_means[:-1]
        among = space.among_units if space is not None and self.settings.absent != "gone" else None
        matching = Matching(np.arange(len(units)), units, np.ones(len(units), bool), among, [], True)
        offset = None if self.offset is None or period < 0 else self.offset[rows]
        shared = self.settings, self.weights, self.encoder
        return Dataset(*shared, matching, values, y, self.lagged, self.inputs, self.index, offset=offset)

    def prediction_samples(self, table: UnitTable, estimates: Estimates) -> Iterator[PredictionSample]:
        """The rows of each period of X, among the training units of that period, with their effects."""
        assert table.periods is not None
        encoded = self.encoder(table)
        known, codes = self._predictable(table, encoded, estimates), pd.factorize(table.periods)[0]
        for code in np.unique(codes[known]):
            yield self._sample_of(table, np.flatnonzero(known & (codes == code)), encoded, estimates)

    def _effects(self, estimates: Estimates) -> list[Array]:
        """Of the units and of the periods, each followed by that of a new one. One that is not known is NaN."""
        values = np.zeros(0) if estimates.effects is None else estimates.effects.to_numpy()
        kinds = np.split(values, [0 if self.settings.effects == "period" else self.panel.n_units])
        sizes, are_fixed = (
            (self.panel.n_units, self.panel.n_periods),
            (self.panel.unit_effects, self.panel.period_effects),
        )
        return [
            np.append(own if len(own) else np.zeros(size), np.nan if is_fixed else 0.0)
            for own, size, is_fixed in zip(kinds, sizes, are_fixed, strict=True)
        ]

    def _predictable(self, table: UnitTable, encoded: Array, estimates: Estimates) -> Array:
        """Which rows have their columns and their effects. Where the fit may have left some out, the rest get NaN."""
        assert table.ids is not None and table.periods is not None
        early = self.lacks_a_past(table)
        known = complete_rows(table, [(self.encoder.names, encoded)], self.settings, early) & ~early
        if (is_new := known & (locate(table.periods, self.periods) < 0)).any():
            refuse_twins("periods", pd.Index([*self.periods, *table.periods[is_new].unique()], dtype=object))
        sides = ("unit", table.ids, self.unit_labels), ("period", table.periods, self.periods)
        for (kind, labels, fitted), effects in zip(sides, self._effects(estimates), strict=True):
            if (unseen := known & np.isnan(effects[locate(labels, fitted)])).any():
                told = (
                    f"The {kind}s {few(labels[unseen].unique())} were not in the fit, so their effects are not known."
                )
                if not self.settings.may_leave_rows_out:
                    raise ValueError(f"{told} Leave those rows out, or fit without {kind} effects.")
                warn(f"{told} Their predictions are NaN.")
                known &= ~unseen
        return known

    def _sample_of(self, table: UnitTable, rows: Array, encoded: Array, estimates: Estimates) -> PredictionSample:
        """That of some rows, which are of one period."""
        assert table.ids is not None and table.periods is not None
        part = replace(table, frame=table.frame.iloc[rows].reset_index(drop=True), index=None)
        part = replace(part, ids=table.ids[rows], periods=table.periods[rows])
        period, values = locate(table.periods[rows[:1]], self.periods)[0], encoded[rows]
        if self.settings.keep_missing and "lag" in self.settings.options:
            values = np.where(np.isfinite(values), values, self._unit_means[locate(table.ids[rows], self.unit_labels)])
        new = self._in_period(period).placed(part, values)
        absent = np.isnan(new.values[:, : len(self.encoder.names)]).any(axis=1)
        if self.weights is not None and absent.any():
            raise ValueError(
                f"The period {few(table.periods[rows[:1]])} was not in the fit, so X needs all its units, which spill "
                f"over to each other. It lacks {few(ids_or_positions(self.weights)[new.units[absent]])}, or some of "
                "their values."
            )
        of_units, of_periods = self._effects(estimates)
        level = of_units[self._places(new, part)]
        level[np.isnan(level)] = np.nanmean(of_units)  # of a neighbour that was never seen
        return replace(new, rows=rows[new.rows], effects=level + of_periods[period])

    def _places(self, new: PredictionSample, part: UnitTable) -> Array:
        """Of a sample's units among the training units, or -1. Without weights it has just the new rows."""
        if self.weights is None:
            assert part.ids is not None
            return locate(part.ids[new.rows], self.unit_labels)
        return pd.Index(self.units).get_indexer(new.units)

    @cached_property
    def _unit_means(self) -> Array:
        """Of the columns; and last, for a new unit, the means of all."""
        means = pd.DataFrame(self.values).groupby(self.cells % self.panel.n_units).mean().to_numpy()
        return np.vstack([means, self.values.mean(axis=0)])

    # A past y among the columns

    def _lags_of_y(self, table: UnitTable) -> list[str]:
        """The formula's terms that have one."""
        if not isinstance(encoder := self.encoder, FormulaEncoder):
            return []
        return [code.text for code in encoder.lagging() if set(code.lags) & set(encoder.left_variables(table.frame))]

    @property
    def _removes_unit_means(self) -> bool:
        return self.panel.unit_effects or any(str(self.settings.unit) in read for read in self.encoder.sources.values())

    def about_lags(self, table: UnitTable) -> str | None:
        is_random = self.settings.effects == "random"
        if not (self._removes_unit_means or is_random):
            return None
        if not (past := self._lags_of_y(table) or self._copies_of_y()):
            return None
        if is_random:
            return (
                f"{few(past)} holds y of another period, which goes with the unit's effect. That biases the estimates "
                "under random effects. Leave it out, and pass dynamic=True with effects='unit'."
            )
        return (
            f"{few(past)} holds y of another period. Under unit effects that biases its coefficient by the order of "
            f"1 / T (Nickell, 1981), here with T = {self.panel.n_periods}, and the other estimates with it. Their "
            "intervals do not allow for that. Leave it out, unless the panel is long: dynamic=True fits the last "
            "period's y without that bias."
        )

    def about_lagged_instruments(self, outcomes: set[str], is_endogenous: Array) -> str | None:
        if not (self.instruments and self._removes_unit_means):
            return None
        past = [name for name in self.instruments if "lag(" in name and any(mentions(name, each) for each in outcomes)]
        endogenous = self.values.T[is_endogenous[: self.values.shape[1]]]
        if not (past := past or copies(self.instruments, [self.y, *endogenous], self.panel, self.matching.space)):
            return None
        return (
            f"The instruments {few(past)} hold y or an endogenous variable of another period. Unit effects put that "
            "period's error into every row, so they are not valid, and the bias can be large, here with T = "
            f"{self.panel.n_periods}. Use instruments that are exogenous in all periods, unless the panel is long."
        )

    def _copies_of_y(self) -> list[str]:
        columns = dict(zip(self.encoder.names, self.values.T, strict=True))
        return copies(columns, [self.y], self.panel, self.matching.space)

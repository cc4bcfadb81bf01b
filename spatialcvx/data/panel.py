"""A panel's data: from a long frame in any order to a balanced panel; its effects; and its prediction."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ..arrays import TINY, Array
from ..design.formula import FormulaEncoder
from ..design.standardize import aliased
from ..errors import few, warn
from ..process.process import SpatialProcess
from ..sampling.panel import Panel, PanelOperator, PanelSample
from ..sampling.sample import EstimationSample
from ..weights.ids import locate, match_rows
from ..weights.places import spaced_sample
from ..weights.weights import Weights
from .dataset import Dataset, PredictionSample, is_absorbed
from .matching import Matching, complete_rows, match_units
from .rows import UnitTable, ids_or_positions
from .settings import Settings

COMPARED_UNITS = 50

FEWEST_UNITS = 5
"""Two cross-sections are compared on so many units at most. On fewer than the least, they could agree by chance."""

SAME = 1 - 1e-9
"""Cross-sections with this correlation are one, but for their origin, their unit and rounding."""


def cells(table: UnitTable) -> tuple[Array, pd.Index, pd.Index]:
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


def match_panel(
    table: UnitTable, complete: Array, weights: Weights | None, settings: Settings
) -> tuple[Matching, dict[str, Any]]:
    """The matching of one cross-section, repeated for each period; and the other fields of a ``PanelDataset``."""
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
    one_period = UnitTable(pd.DataFrame(index=range(len(units))), None, True, ids=units)
    one = match_units(one_period, np.ones(len(units), bool), weights, settings)

    kept = one.rows[one.used]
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
    matching = Matching(
        grid[:, kept].ravel(),
        np.tile(one.units[one.used], len(periods)),
        np.ones(len(kept) * len(periods), bool),
        None if one.space is None else PanelOperator(one.space, pooled),
        one.notes + notes,
        by_label=True,
    )
    return matching, {"panel": panel, "periods": periods, "unit_labels": units[kept]}


@dataclass(frozen=True, kw_only=True)
class PanelDataset(Dataset):
    """The rows go through the units, named by ``unit_labels``, once for each of the ``periods``."""

    panel: Panel
    periods: pd.Index
    unit_labels: pd.Index

    @property
    def units(self) -> Array:
        return self.matching.units[: self.panel.n_units]

    def sample(self, process: SpatialProcess, kind: type = PanelSample, **more: Any) -> EstimationSample:
        return super().sample(process, kind, panel=self.panel, **more)

    def aliased(self, values: Array, among: Array | None = None) -> Array:
        if not self.panel.has_effects:
            return super().aliased(values)
        reduced = self.panel.reduce(values)
        absorbed = is_absorbed(values, reduced, among is not None and self.from_singles[among])
        return aliased(np.where(absorbed, 0.0, reduced), False)

    def row_label(self, row: int) -> Any:
        period, unit = divmod(row, self.panel.n_units)
        return f"{self.unit_labels[unit]}, {self.periods[period]}"

    def like_estimation(self, rows: Any, what: str) -> Any:
        """It may also have one row for each unit."""
        if len(rows) == len(self.index) or not isinstance(rows, pd.Series | pd.DataFrame):
            return super().like_estimation(rows, what)
        told = "{} lacks the units {}. Index it by the ids, each once."
        found = match_rows(self.unit_labels, rows.index, False, lambda ids: told.format(what, few(ids)))
        return rows.iloc[np.tile(np.asarray(found), self.panel.n_periods)]

    def labellings(self) -> list[pd.Index]:
        return [self.unit_labels, *super().labellings()]

    def on_one_map(self, title: str, which: Any) -> tuple[str, Array]:
        period = len(self.periods) - 1 if which is None else locate(pd.Index([which]), self.periods)[0]
        if period < 0:
            raise ValueError(f"period={which!r} was not in the fit. The periods are {few(self.periods)}.")
        return title if title == "effects" else f"{title} in {self.periods[period]}", self._rows_of(period)

    def _rows_of(self, period: int) -> Array:
        return np.arange(self.panel.n_units) + self.panel.n_units * period

    def record(self) -> dict[str, Any]:
        effects = {"unit_effects": self.panel.unit_effects, "period_effects": self.panel.period_effects}
        return super().record() | {"panel": {"labels": self.periods, "units": self.unit_labels, **effects}}

    @classmethod
    def from_record(cls, record: dict[str, Any], settings: Settings, weights: Weights | None, **more: Any) -> Self:
        own = record["panel"]
        panel = Panel(len(own["units"]), len(own["labels"]), own["unit_effects"], own["period_effects"])
        data = super().from_record(
            record, settings, weights, panel=panel, periods=own["labels"], unit_labels=own["units"]
        )
        space = data.matching.space
        return replace(data, matching=replace(data.matching, space=space and PanelOperator(space, panel.pooled)))

    # The effects, and prediction

    def effects(self, totals: Array) -> pd.Series | None:
        """Of both kinds, those of the periods sum to zero."""
        panel = self.panel
        grid = totals.reshape(panel.n_periods, panel.n_units)
        of_units = pd.Series(grid.mean(axis=0), self.unit_labels, name="effect")
        of_periods = pd.Series(grid.mean(axis=1), self.periods, name="effect")
        if panel.unit_effects and panel.period_effects:
            of_periods -= grid.mean()
            index = [("unit", label) for label in self.unit_labels] + [("period", label) for label in self.periods]
            return pd.Series([*of_units, *of_periods], pd.MultiIndex.from_tuples(index), name="effect")
        if panel.unit_effects:
            return of_units
        return of_periods if panel.period_effects else None

    def _in_period(self, period: int) -> Dataset:
        """One cross-section. The period -1 is one that was not observed: all its values are NaN."""
        rows, space, unseen = self._rows_of(period), self.matching.space, np.nan if period < 0 else 0.0
        matching = Matching(rows, self.units, np.ones(len(rows), bool), space and space.among_units, [], True)
        values, y = self.values[rows] + unseen, self.y[rows] + unseen
        offset = None if self.offset is None else self.offset[rows]
        shared = self.settings, self.weights, self.encoder
        return Dataset(*shared, matching, values, y, self.lagged, self.inputs, self.index, offset=offset)

    def prediction_samples(self, table: UnitTable, effects: pd.Series | None) -> Iterator[PredictionSample]:
        """The rows of each period of X, among the training units of that period, with their effects."""
        assert table.ids is not None and table.periods is not None
        panel, encoder, weights = self.panel, self.encoder, self.weights
        values = np.zeros(0) if effects is None else effects.to_numpy()
        of_units, of_periods = np.split(values, [panel.n_units if panel.unit_effects else 0])
        unit, period = locate(table.ids, self.unit_labels), locate(table.periods, self.periods)
        encoded = encoder(table)
        known = complete_rows(table, [(encoder.names, encoded)], self.settings, encoder.lacks_a_past(table))
        if panel.unit_effects:
            known &= self._has_effect("unit", table.ids, known & (unit < 0))
        if panel.period_effects:
            known &= self._has_effect("period", table.periods, known & (period < 0))

        codes, labels = pd.factorize(table.periods)
        for code in np.unique(codes[known]):
            rows = np.flatnonzero(known & (codes == code))
            part = replace(table, frame=table.frame.iloc[rows].reset_index(drop=True), index=None)
            part = replace(part, ids=table.ids[rows], periods=table.periods[rows])
            new = self._in_period(period[rows[0]]).placed(part, encoded[rows])
            absent = np.isnan(new.values[:, : len(encoder.names)]).any(axis=1)
            if weights is not None and absent.any():
                raise ValueError(
                    f"The period {few(labels[[code]])} was not in the fit, so X needs all its units, which spill over "
                    f"to each other. It lacks {few(ids_or_positions(weights)[new.units[absent]])}."
                )
            level = np.zeros(len(new.values))
            if panel.unit_effects:  # there are then just the training units, or without weights just the new rows
                level += of_units[unit[rows[new.rows]]] if weights is None else of_units
            if panel.period_effects:
                level += of_periods[period[rows[0]]]
            yield replace(new, rows=rows[new.rows], effects=level)

    def _has_effect(self, kind: str, labels: pd.Index, unseen: Array) -> Array:
        """Which rows have an estimated effect. Where the fit may have left some out, the ``unseen`` get NaN."""
        if unseen.any():
            told = f"The {kind}s {few(labels[unseen].unique())} were not in the fit, so their effects are not known."
            if not self.settings.drop_missing and self.settings.keep_islands:
                raise ValueError(f"{told} Leave those rows out, or fit without {kind} effects.")
            warn(f"{told} Their predictions are NaN.")
        return ~unseen

    # A past y among the columns

    def about_lags(self, table: UnitTable) -> str | None:
        encoder, past = self.encoder, []
        has_dummies = any(str(self.settings.unit) in inputs for inputs in encoder.sources.values())
        if not (self.panel.unit_effects or has_dummies):
            return None
        if isinstance(encoder, FormulaEncoder):
            past = [
                code.text for code in encoder.lagging() if set(code.lags) & set(encoder.left_variables(table.frame))
            ]
        if not (past := past or self._copies_of_y()):
            return None
        return (
            f"{few(past)} holds y of another period. Under unit effects that biases its coefficient by the order of "
            f"1 / T (Nickell, 1981), here with T = {self.panel.n_periods}, and the other estimates with it. Their "
            "intervals do not allow for that. Leave it out, unless the panel is long."
        )

    def _copies_of_y(self) -> list[str]:
        """The columns, made by hand, whose cross-sections are those of y, or of its spatial lag, in other periods."""
        panel, space = self.panel, self.matching.space
        if panel.n_units < FEWEST_UNITS:
            return []
        units = spaced_sample(np.arange(panel.n_units), COMPARED_UNITS)

        def cross_sections(values: Array) -> Array:
            grid = values.reshape(panel.n_periods, -1)[:, units]
            grid = grid - grid.mean(axis=1, keepdims=True)
            return grid / np.maximum(np.linalg.norm(grid, axis=1, keepdims=True), TINY)

        responses = [cross_sections(y) for y in ([self.y] if space is None else [self.y, space.W @ self.y])]
        found = []
        for name, column in zip(self.encoder.names, self.values.T, strict=True):
            matches = np.any([np.abs(cross_sections(column) @ y.T) > SAME for y in responses], axis=0)
            np.fill_diagonal(matches, False)
            if matches.any(axis=0).sum() >= min(2, panel.n_periods - 1):  # one period alone may be a starting level
                found.append(name)
        return found

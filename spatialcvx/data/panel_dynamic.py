"""A dynamic panel's data: the y that starts the process, and forecasts."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ..arrays import Array
from ..design.timeline import Timeline
from ..errors import few
from ..process.process import SpatialProcess
from ..rules.rule import ETA, INTERCEPT, RHO, TAU
from ..sampling.dynamic import DynamicSample
from ..sampling.sample import EstimationSample
from ..weights.weights import Weights
from .dataset import Estimates, PredictionSample
from .panel import PanelDataset
from .panel_rows import DYNAMIC
from .rows import UnitTable
from .settings import Settings


@dataclass(frozen=True, kw_only=True)
class DynamicDataset(PanelDataset):
    """``initial`` is y in the period ``start``, which comes just before the ``periods``."""

    initial: Array
    start: pd.Index

    def sample(self, process: SpatialProcess, kind: type = DynamicSample, **more: Any) -> EstimationSample:
        return super().sample(process, kind, initial=self.initial, has_eta=self.settings.dynamic != "own")

    def about_lags(self, table: UnitTable) -> str | None:
        if lags_of_y := self._lags_of_y(table):
            raise ValueError(
                f"dynamic= takes no lag of y in the formula, such as {few(lags_of_y)}. It adds the last period's y "
                "itself; its correction, its long run and its forecasts do not allow for another. Leave the term out."
            )
        past, space = np.append(self.initial, self.y[: -self.panel.n_units]), self.matching.space
        lags = {TAU: past} if space is None or self.settings.dynamic == "own" else {TAU: past, ETA: space.lag(past)}
        repeats = self.aliased(np.column_stack([self.values, *lags.values()]))[-len(lags) :]
        if repeats.any():
            raise ValueError(
                f"dynamic= adds the last period's y, as {few(np.array(list(lags))[repeats])}, but the columns and the "
                "effects hold that already. Leave out the column that copies it."
            )
        if copies := self._copies_of_y():
            return f"{few(copies)} holds y of another period, which the correction and the long run do not allow for."
        return None

    def record(self) -> dict[str, Any]:
        return super().record() | {"initial": self.initial, "start": self.start}

    @classmethod
    def from_record(cls, record: dict[str, Any], settings: Settings, weights: Weights | None, **more: Any) -> Self:
        return super().from_record(record, settings, weights, initial=record["initial"], start=record["start"])

    def _times(self, table: UnitTable) -> tuple[Array, Timeline]:
        """For each row of X, the number of periods since the start; and the timeline that those are on."""
        assert table.periods is not None
        codes, labels = pd.factorize(table.periods)
        training = Timeline.of_periods(self.start.append(self.periods), DYNAMIC, unit=1)
        timeline = Timeline.of_periods(labels.rename(table.periods.name), DYNAMIC).followed_by(training)[0]
        return timeline.times[codes] - timeline.times[len(labels)], timeline

    def lacks_a_past(self, table: UnitTable) -> Array:
        return super().lacks_a_past(table) | (self._times(table)[0] <= 0)

    def prediction_samples(self, table: UnitTable, estimates: Estimates) -> Iterator[PredictionSample]:
        """A period of the fit follows the y that was observed before it. A later one follows the forecast."""
        assert table.ids is not None and table.periods is not None
        params, (times, timeline) = estimates.params, self._times(table)
        timeline.check_even(timeline.times[-len(self.periods) - 1])
        encoded = self.encoder(table, lost_as_gaps=True)  # as the level of the first period is
        known, space = self._predictable(table, encoded, estimates), self.matching.space
        graph, history = space and space.among_units, [self.initial, *self.y.reshape(self.panel.n_periods, -1)]
        for time in np.unique(times[known]):
            rows = np.flatnonzero(known & (times == time))
            new = self._sample_of(table, rows, encoded, estimates)
            places = self._places(new, table)
            if (places < 0).any() or time > len(history) or np.isnan(history[time - 1][places]).any():
                raise ValueError(
                    f"Some units have no y in the period before {few(table.periods[rows[:1]])}. A forecast takes the "
                    "units of the fit, each with its columns in every period up to that one."
                )
            past = history[time - 1]
            carried = params[TAU] * past + (params.get(ETA, 0.0) * graph.radius * graph.lag(past) if graph else 0.0)
            new = replace(new, effects=new.effects + carried[places])
            if time == len(history):
                mean = np.full(len(past), np.nan)
                mean[places] = new.values @ params[self.columns].to_numpy() + params.get(INTERCEPT, 0.0) + new.effects
                history.append(graph.inverse(params[RHO] * graph.radius).solve(mean) if graph else mean)
            yield new

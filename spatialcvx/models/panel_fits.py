"""A panel's model again, with other effects: what the tests of those effects compare."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array
from ..data.dataset import Dataset
from ..data.panel import PanelDataset
from ..design.standardize import DesignMatrix
from ..diagnostics.panel import PanelTests
from ..errors import collecting
from ..families.continuous import Continuous, Gaussian
from ..inference.result import Result
from ..rules.rule import INTERCEPT, Names
from ..rules.ruleset import compile_rules
from ..sampling.sample import EstimationSample
from ..terms.losses import Squared
from .linear_spec import LinearSpec
from .spec import ModelSpec


@dataclass(frozen=True)
class OtherEffects:
    spec: ModelSpec
    data: PanelDataset
    result: Result

    @cached_property
    def columns(self) -> Array:
        values, result = self.data.estimation()[0], self.result
        if result.fit.lam:
            values = values[:, result.objective.scaling(result.x)[: values.shape[1]] != 0]
        return values if self.data.absorbed is None else np.hstack([values, self.data.absorbed])

    def _sample(self, unit: bool, period: bool) -> EstimationSample:
        return self.data.with_effects(unit, period).sample(self.spec.sample.cross_section)

    def sample(self, unit: bool, period: bool) -> EstimationSample:
        if self._has(unit, period):
            return self.result.sample
        sample = self._sample(unit, period)
        return sample.given(self.result.y, self.spec.settings.held(sample.process), True)

    def _has(self, unit: bool, period: bool) -> bool:
        panel = self.data.panel
        return (panel.unit_effects, panel.period_effects) == (unit, period) and self.data.settings.effects != "random"

    def pooled(self) -> Result:
        result = self.result
        is_plain = result.is_plain and result.family.is_likelihood(result.objective)
        if self._has(False, False) and is_plain and self.spec.design.centred:
            return result
        sample, values = self._sample(False, False), self.columns
        values = values[:, ~self.data.with_effects(False, False).aliased(values)]  # a rule or a penalty may tie them
        names = [f"x{j}" for j in range(values.shape[1])]
        rules = compile_rules(None, Names(names, [INTERCEPT, *sample.process.names]))
        settings = replace(self.spec.settings, penalty=None, refit=False, conic=False, restored=True)
        parts: Any = DesignMatrix(values, True), names, [], self.spec.variables, True, rules, None, None
        with collecting():
            return LinearSpec(settings, Gaussian(Squared()), sample, *parts)(result.y)


def other_effects(spec: ModelSpec, data: Dataset, result: Result) -> PanelTests | None:
    """The tests, for a panel of a continuous response."""
    if not (isinstance(data, PanelDataset) and isinstance(spec.family, Continuous)):
        return None
    return PanelTests(result, OtherEffects(spec, data, result))

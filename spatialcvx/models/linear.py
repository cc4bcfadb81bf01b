"""The models with one coefficient for each column: a family, a process and a sample, with a penalty and rules."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.utils import Tags

from ..arrays import Array
from ..data.dataset import Dataset
from ..data.durbin import with_durbin
from ..data.options import refuse_conflicts, rule_options
from ..data.read import check_fit_memory
from ..design.encoding import pick
from ..design.standardize import DesignMatrix
from ..families.continuous import Gaussian
from ..families.family import LinearFamily
from ..families.marginal import Marginal
from ..objective.impact_rules import check_signs_only
from ..process.process import SpatialProcess
from ..rules.conflicts import check_feasible
from ..rules.rule import INTERCEPT, RHO, Names
from ..rules.ruleset import compile_rules
from ..sampling.sample import EstimationSample
from ..terms.losses import Squared
from . import checks
from .base import SpatialModel
from .linear_spec import LinearSpec, impact_rows
from .spec import ModelSpec


@dataclass(repr=False, eq=False, kw_only=True)
class LinearModel(SpatialModel):
    """A subclass names its ``_family``, and may name another ``_process`` or ``_sample``."""

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:  # type: ignore[override]
        """Fit the model.

        Parameters
        ----------
        X : table (pandas, GeoPandas, polars or Arrow) or array
            A row for each unit. If the weights have ids, its index or the column ``unit`` says which.
        y : Series or array
            Matched to X by label if both have labels. Leave it out if the formula has a left side.
        sample_weight : Series or array, optional
            A unit's error has the variance ``sigma2_`` over its weight. In ``SpatialLogit`` the weight multiplies
            its term of the likelihood. A unit of weight 0 stays in the graph. It is matched to X as y is.
        """
        return self._fit(X, y, sample_weight)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "keep"
        return tags

    def _family(self, data: Dataset) -> LinearFamily:
        raise NotImplementedError

    def _sample(self, data: Dataset, process: SpatialProcess) -> EstimationSample:
        return data.sample(process)

    def _assemble(self, data: Dataset) -> tuple[Dataset, ModelSpec]:
        family, settings = self._family(data), data.settings
        data = with_durbin(data, self.durbin, data.encoder.names)
        columns, space = data.columns, data.matching.space
        if data.lagged.size:
            check_fit_memory(len(data.values), len(columns), self._copies())
        process = self._process(data, space and space.among_units, data.units)
        refuse_conflicts({**settings.options, "row sums": not all(graph.rows_sum_to_one for graph in process.graphs)})
        sample = self._sample(data, process)
        values, intercept = data.fitted_columns(sample), data.encoder.intercept and not sample.effects
        process = sample.process
        checks.check_names(columns, process.names)
        if not columns and not intercept and not (sample.effects and process.names):
            raise ValueError("The model has no columns. Give it at least one that varies.")

        extra = [INTERCEPT, *process.names] if intercept else list(process.names)
        blocks = data.encoder.blocks_among(columns)
        rules = compile_rules(
            self.constraints, Names(columns, extra, blocks=blocks, shapes=data.shapes, unordered=data.unordered)
        )
        refuse_conflicts({**settings.options, **rule_options(rules)})
        check_feasible(rules)
        counted = np.where(sample.own(sample.missing_covariates), 0.0, sample.weights)
        if not family.weights_are_precisions:  # a missing y is then just a weight of 0
            counted = counted * ~np.isnan(data.fitted_response(sample))
        design = DesignMatrix(values, intercept, bool(sample.effects), None if np.all(counted == 1) else counted)
        checks.check_idle(rules, design.idle, design.idle[values[0, design.idle] != 0])
        never_shrunk: dict[str, list[str]] = {name: [] for name in (INTERCEPT, RHO, *process.names)}
        spared = pick("unpenalized", self.unpenalized, columns, data.encoder.groups | never_shrunk)
        on_impacts, priors = impact_rows(rules, sample.observed, data)
        if not family.has_linear_impacts:
            check_signs_only(on_impacts, is_prior=False)
            check_signs_only(priors, is_prior=True)
        family = family.for_design(design.matrix, np.arange(len(design.active)), sample.process, settings.seed)
        variables = data.variables(data.encoder.names, columns)
        jacobian = family.has_jacobian and getattr(self, "jacobian", True)
        return data, LinearSpec(
            settings, family, sample, design, columns, spared, variables, jacobian, rules, on_impacts, priors
        )


@dataclass(repr=False, eq=False, kw_only=True)
class TrialModel(LinearModel):
    """The lag model with a ``family``, and a class of ``sample``, that have no estimator of their own yet."""

    family: Any = None
    sample: Any = None

    @property
    def _option(self) -> str:  # type: ignore[override]
        return "logit" if isinstance(self.family, Marginal) else "lag"

    def _family(self, data: Dataset) -> LinearFamily:
        return self.family or Gaussian(Squared())

    def _sample(self, data: Dataset, process: SpatialProcess) -> EstimationSample:
        return data.sample(process, self.sample) if self.sample else data.sample(process)

    def predict(self, X: Any) -> Array:
        result = self._fitted()
        return self._predicted(X, partial(result.family.predict, result, given=False))

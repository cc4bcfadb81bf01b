"""The spatial lag model."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from sklearn.utils import Tags

from ..arrays import Array
from ..data.dataset import Dataset, PredictionData
from ..data.gaps import unit_cases
from ..data.memory import LEAST_SQUARES, REWEIGHTED
from ..data.panel import label_effects, period_scenes
from ..data.rows import Rows
from ..inference.result import Result
from .continuous import ContinuousModel
from .linear_spec import ContinuousSpec
from .spec import ModelSpec


@dataclass(repr=False, eq=False, kw_only=True)
class LinearModel(ContinuousModel):
    """A continuous response with one coefficient for each column."""

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:  # type: ignore[override]
        """Fit the model.

        Parameters
        ----------
        X : table (pandas, GeoPandas, polars or Arrow) or array
            A row for each unit. If the weights have ids, its index or the column ``unit`` says which.
        y : Series or array
            Matched to X by label if both have labels. Leave it out if the formula has a left side.
        sample_weight : Series or array, optional
            A unit's error has the variance ``sigma2_`` over its weight. A unit of weight 0 stays in the graph,
            and loses only its own equation. It is matched to X as y is.
        """
        return self._fit(X, y, sample_weight)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "keep"
        return tags

    def _copies(self, weighted: bool = False) -> float:
        folds = isinstance(self.lam, str) and self.lam == "cv"
        plain = self.loss == "squared" and not (weighted or folds or self.period is not None)
        return LEAST_SQUARES if plain else REWEIGHTED

    def _assemble(self, data: Dataset) -> tuple[Dataset, ModelSpec]:
        family = self._family(data)
        data, parts = self._linear_parts(data)
        weights, lacking = unit_cases(data)
        return data, ContinuousSpec(
            **vars(parts), family=family, jacobian=self.jacobian, case_weights=weights, lacking=lacking
        )

    def _mean(self, scene: PredictionData) -> Array:
        return scene.values @ self.coef_ + self.intercept_ + scene.effects

    def _label(self, result: Result) -> None:
        super()._label(result)
        if result.screened is not None:
            y = self._data.y.copy()
            y[np.flatnonzero(self._data.sample.used)[result.screened]] = np.nan
            self._data = replace(self._data, y=y)  # predictions must not lean on those values
            self.screened_ = self._data.by_row(result.screened, "screened").to_numpy() == 1
            self._notes.append(f"The screen set aside {result.screened.sum():,} values of y; screened_ marks them.")
        self.effects_ = None
        if (periods := self._data.sample.periods) is not None:
            # y without its errors is rho times its own lag, plus the columns' part, plus the effects.
            values, y = self._data.estimation()
            process = result.process.cross_section.over(periods.panel.pooled)
            mean = y - process.spread_errors(result.theta, result.observed_residuals)
            self.effects_ = label_effects(periods, mean - process.lags(mean) @ result.theta - values @ self.coef_)

    def _scenes(self, table: Rows) -> Iterable[PredictionData]:
        if self._data.panel is None:
            return super()._scenes(table)
        return period_scenes(self._data, table, self.effects_)


@dataclass(repr=False, eq=False, kw_only=True)
class SpatialLag(LinearModel):
    """The spatial lag model, y = rho W y + X beta + errors, with rules, selection and robust losses.

    With r = y - rho W y - X beta and A = I - rho W, it minimises, under the rules::

        mean(loss(r)) - (kappa / n) log|A| + sum_j penalty(|beta_j| sd_j)

    where kappa = mean(r loss'(r)) at the solution. For squared loss that is maximum likelihood.

    Parameters
    ----------
    {parameters}
    loss : {"squared", "lad", "huber", "expsquared", "tukey"} or Loss, such as ``sx.Quantile(0.9)``
    jacobian : bool
        False leaves out log|A|, as the robust paper does. That biases rho.
    heteroskedastic : bool
        Let the errors' variances differ in an unknown way. rho is then consistent even if they go with the number
        of neighbours, the standard errors are the robust ones, and the bootstrap is the wild one.
    screen : bool
        Find wrong values in y, and treat them as missing.

    Attributes
    ----------
    coef_ : ndarray
        In column order, Durbin terms last, with exact zeros.
    intercept_ : float
    effects_ : Series or None
        A panel's fixed effects, by unit or by period. With both, ``effects_["unit"]`` holds the level, and
        ``effects_["period"]`` sums to zero.
    selected_ : list of str
        The columns whose coefficient is not zero.
    {attributes}
    scale_ : float
        The normalised median absolute deviation of the residuals.
    gamma_ : float or None
        The constant of the exponential squared loss, in units of y².
    outliers_ : ndarray of bool
        For each row of X, whether its residual is 2.5 scales or more.
    screened_ : ndarray of bool
        With ``screen=True``: for each row of X, whether its y was set aside.
    """

    _option = "lag"

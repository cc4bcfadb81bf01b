"""What the two models of a continuous response share."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd
from sklearn.base import RegressorMixin

from ..arrays import Array
from ..data.dataset import Dataset, PredictionData
from ..data.response import warn_against_order
from ..data.rows import Rows
from ..data.settings import check_flag
from ..design.standardize import is_constant
from ..design.tables import is_factor, numbers
from ..families.continuous import Continuous
from ..families.quantile import continuous_family
from ..inference.result import Result
from ..progress import shows_progress
from ..terms.losses import LOSSES, ExpSquared, Loss
from ..terms.term import resolve
from .base import SpatialModel


@dataclass(repr=False, eq=False, kw_only=True)
class ContinuousModel(RegressorMixin, SpatialModel):
    """y = rho W y + a mean + errors."""

    loss: Any = "squared"
    jacobian: bool = True
    heteroskedastic: bool = False
    screen: bool = False

    def _read_outcome(self, y: pd.Series) -> Array:
        if is_factor(y) and not pd.api.types.is_numeric_dtype(np.asarray(y)):
            raise ValueError(f"The response {y.name!r} is not numeric. For two classes use SpatialLogit.")
        warn_against_order(y)
        return numbers(y)

    def _family(self, data: Dataset) -> Continuous:
        y = data.y[data.sample.used]
        y = y[~np.isnan(y)]
        if y.size and is_constant(y):
            raise ValueError(
                f"y is constant ({y[0]:g} in all {len(y)} sample(s)), so there is nothing to explain. "
                "Check that the right column was passed."
            )
        return continuous_family(resolve("loss", self.loss, Loss, LOSSES))

    def _label(self, result: Result) -> None:
        super()._label(result)
        loss = result.family.loss
        self.scale_ = float(result.family.residual_scale(result))
        self.gamma_ = loss.width * self.scale_**2 if isinstance(loss, ExpSquared) else None
        self.outliers_ = self._data.by_row(result.outliers, "outlier").to_numpy() == 1

    def _mean(self, scene: PredictionData) -> Array:
        """The part of y that comes from the columns, before it spreads over the graph."""
        raise NotImplementedError

    @shows_progress
    def predict(self, X: Any, conditional: bool = False) -> Array:
        """Predict y for the units of X, over the graph of the training units and those.

        Parameters
        ----------
        X : DataFrame or array
            Its units need not be in the training set, but they must be in the weights.
        conditional : bool
            False gives E[y | X]. True gives the best linear predictor, which also uses the responses of the
            other training units; a unit's own response is never used. With ``sx.Quantile(tau)`` both give
            that quantile of y. With another robust loss and skewed errors, neither is a mean.
        """
        result = self._fitted()
        family = cast(Continuous, result.family)
        conditional = check_flag("conditional", conditional)
        table = self._data.read(X, type(self).__name__)
        predicted = np.full(len(table.frame), np.nan)
        for scene, process, theta in map(self._staged, self._scenes(table)):
            mean = self._mean(scene)
            predicted[scene.rows] = family.predict(
                result, process, theta, mean, scene.y, scene.wanted, conditional, self._roots(scene)
            )
        return predicted

    def _roots(self, scene: PredictionData) -> Array:
        """Those of the units' weights: in a panel, of their means over the periods. A unit with none has the mean."""
        roots, cases, trained = np.ones(len(scene.y)), self._result.objective.cases, self._data.units
        if cases is not None and not cases.are_alike and scene.space is not None:
            weights = cases.weights.reshape(-1, len(trained)).mean(axis=0)
            roots[np.searchsorted(scene.units, trained)] = np.sqrt(np.where(weights > 0, weights, 1.0))
        return roots

    def _scenes(self, table: Rows) -> Iterable[PredictionData]:
        """The rows to predict, in groups that do not spill over to each other."""
        return [self._data.scene(table)]

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """R² of ``predict(X)``, or D² for a quantile loss, on the scale of the formula's left side if there is one."""
        observed, predicted = numbers(self._observed(X, y)), self.predict(X)
        data, settings = self._data, self._data.settings
        kept = np.isfinite(observed + predicted)
        if settings.keep_islands and not (settings.drop_missing or settings.keep_missing):  # a gap is then an error
            kept = ~data.encoder.lacks_a_past(data.read(X, type(self).__name__))
        weight = self._score_weights(X, sample_weight, kept)
        return cast(Continuous, self._fitted().family).accuracy(observed[kept], predicted[kept], weight)

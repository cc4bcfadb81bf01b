"""What the models of a numeric response share."""

from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np
from sklearn.base import RegressorMixin

from ..arrays import Array
from ..data.dataset import Dataset
from ..data.settings import check_flag
from ..design.standardize import is_constant
from ..design.tables import numbers
from ..families.continuous import Continuous
from ..families.quantile import continuous_family
from ..inference.result import Result
from ..objective.datafit import ResidualFit
from ..progress import shows_progress
from ..terms.losses import LOSSES, ExpSquared, Loss
from ..terms.term import resolve
from .base import SpatialModel


@dataclass(repr=False, eq=False, kw_only=True)
class Regressor(RegressorMixin, SpatialModel):
    """A model of a y that is a number."""

    @shows_progress
    def predict(self, X: Any, conditional: bool = False) -> Array:
        """Predict y for the units of X, over the graph of the training units and those.

        Parameters
        ----------
        X : DataFrame or array
            Its units need not be in the training set, but they must be in the weights.
        conditional : bool
            False gives E[y | X]. True also uses the responses of the other training units, never a unit's
            own; for a continuous response that is the best linear predictor. With ``sx.Quantile(tau)`` both give
            that quantile of y. With another robust loss and skewed errors, neither is a mean.
        """
        result = self._fitted()
        return self._predicted(X, partial(result.family.predict, result, given=check_flag("conditional", conditional)))

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """R² of ``predict(X)``, or D² for a quantile loss, on the scale of the formula's left side if there is one."""
        observed, predicted = numbers(self._observed(X, y)), self.predict(X)
        kept = self._scored_rows(X, np.isfinite(observed + predicted))
        weight = self._score_weights(X, sample_weight, kept)
        return self._fitted().family.accuracy(observed[kept], predicted[kept], weight)


@dataclass(repr=False, eq=False, kw_only=True)
class ContinuousModel(Regressor):
    """y = rho W y + a mean + errors."""

    loss: Any = "squared"
    jacobian: bool = True
    heteroskedastic: bool = False
    screen: bool = False

    def _family(self, data: Dataset) -> Continuous:
        y = data.y[data.matching.used]
        y = y[~np.isnan(y)]
        if y.size and is_constant(y):
            raise ValueError(
                f"y is constant ({y[0]:g} in all {len(y)} sample(s)), so there is nothing to explain. "
                "Check that the right column was passed."
            )
        return continuous_family(resolve("loss", self.loss, Loss, LOSSES))

    def _label(self, result: Result) -> None:
        super()._label(result)
        loss = cast(ResidualFit, result.objective.datafit).loss
        self.scale_ = float(result.family.residual_scale(result)[1])
        self.gamma_ = loss.width * self.scale_**2 if isinstance(loss, ExpSquared) else None
        self.outliers_ = self._data.by_row(result.outliers, "outlier").to_numpy() == 1

"""Binary, censored and count responses, by the full likelihood of a latent field."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Self, cast

import numpy as np
import pandas as pd
from scipy.special import ndtr
from sklearn.utils import Tags

from ..arrays import Array
from ..data.dataset import Dataset
from ..data.error_weights import error_graph, with_error_weights
from ..data.matching import complete_rows
from ..data.settings import check_flag
from ..families.latent import LatentFamily
from ..inference.result import Result
from ..operator.operator import Operator
from ..process.dependent_errors import ErrorProcess
from ..process.prediction import NewUnits
from ..process.process import SpatialProcess
from ..progress import shows_progress
from ..terms.responses import Censored, Counts, Response, Threshold
from .base import SpatialModel
from .continuous import Regressor
from .linear import LinearModel
from .logit import Classifier
from .spec import ModelSpec

COPIES = 30
"""Matrices the size of X: those of one expansion, and the slopes of z that each fit of a path keeps."""


@dataclass(repr=False, eq=False, kw_only=True)
class LatentModel(LinearModel):
    """A latent z follows the process. A subclass names the ``_seen_through``."""

    process: str = "lag"
    rho_error: float | None = None
    error_weights: Any = None

    def fit(self, X: Any, y: Any = None, **refused: Any) -> Self:  # type: ignore[override]
        return SpatialModel.fit(self, X, y, **refused)

    fit.__doc__ = SpatialModel.fit.__doc__

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = False
        return tags

    def _seen_through(self) -> Response:
        raise NotImplementedError

    def _copies(self, weighted: bool = False) -> float:
        return COPIES

    def _family(self, data: Dataset) -> LatentFamily:
        offset = np.zeros(len(data.y)) if data.offset is None else data.offset
        return LatentFamily(self._seen_through(), offset[data.matching.used])

    def _assemble(self, data: Dataset) -> tuple[Dataset, ModelSpec]:
        if self.process == "lag" and self.rho_error:
            raise ValueError("rho_error is for dependent errors. Pass process='error' or 'sarar', or leave it out.")
        if self.process != "sarar" and self.error_weights is not None:
            raise ValueError("error_weights is a second graph, for process='sarar'. Pass that, or leave it out.")
        return super()._assemble(with_error_weights(data, self.error_weights))

    def _process(self, data: Dataset, graph: Operator | None, units: Array) -> SpatialProcess:
        options = data.settings.options  # those of the fit: ``process`` may have been set since
        is_sarar = bool(options.get("sarar process"))
        if graph is None or not (is_sarar or options.get("error process")):
            return super()._process(data, graph, units)
        return ErrorProcess(graph, error_graph(data, units) or graph, lagged=is_sarar)

    def _label(self, result: Result) -> None:
        self.rho_error_ = 0.0
        super()._label(result)


@dataclass(repr=False, eq=False, kw_only=True)
class SpatialProbit(Classifier, LatentModel):
    """A binary response that is 1 where z > 0, for z = rho W z + X beta + errors with standard normal errors.

    It maximises the joint likelihood of all the y, which expectation propagation gives almost exactly. So it minimises,
    under the rules::

        -loglik / n + sum_j penalty(|beta_j| sd_j)

    Parameters
    ----------
    process : {"lag", "error", "sarar"}
        What z follows: the model of ``SpatialLag``, of ``SpatialErrorModel``, or of ``SpatialSARAR``.
    rho_error, error_weights : optional
        As in ``SpatialSARAR``.
    {parameters}

    Attributes
    ----------
    classes_ : ndarray
        The two values of y, sorted. The model is of the second.
    coef_ : ndarray
        In column order, Durbin terms last, with exact zeros. They are on the scale of z, where ``sigma2_`` is 1.
    intercept_, rho_error_ : float
    selected_ : list of str
    {attributes}
    """

    _option = "probit"

    def _seen_through(self) -> Response:
        self._check_classes()
        return Threshold()

    @shows_progress
    def decision_function(self, X: Any, conditional: bool = False) -> Array:
        """The mean of z over its standard deviation, for the units of X. See ``predict_proba``."""
        result, given = self._fitted(), check_flag("conditional", conditional)

        def standardized(new: NewUnits) -> Array:
            mean, variance = cast(LatentFamily, result.family).latent(result, new, given)
            return mean / np.sqrt(variance)

        return self._predicted(X, standardized)

    def predict_proba(self, X: Any, conditional: bool = False) -> Array:
        """The probability of each of ``classes_``, a row for each unit of X.

        With ``conditional`` it also uses the y of the other training units; a unit's own is never used.
        """
        predictor = self.decision_function(X, conditional)
        return ndtr(np.column_stack([-predictor, predictor]))

    def predict(self, X: Any, conditional: bool = False) -> Array:
        """The likelier class under ``predict_proba``; None where ``missing="drop"`` leaves a row out."""
        return self._likelier(self.decision_function(X, conditional))


@dataclass(repr=False, eq=False, kw_only=True)
class SpatialTobit(Regressor, LatentModel):
    """A censored response: y is z, cut off at a floor, a ceiling or both, for z = rho W z + X beta + errors.

    It minimises, under the rules::

        -sigma² loglik / n + sum_j penalty(|beta_j| sd_j)

    where loglik is the joint likelihood of all the y. With nothing censored that is ``SpatialLag``. Impacts and
    predictions are of the censored mean, E[y].

    Parameters
    ----------
    lower, upper : float or None
        The limits. A y at one of them says only that z is there or beyond.
    **others
        Those of ``SpatialProbit``.

    Attributes
    ----------
    coef_ : ndarray
        On the scale of z.
    sigma2_ : float
        The variance of the errors of z.
    **others
        Those of ``SpatialProbit``, but for ``classes_``.
    """

    lower: float | None = 0
    upper: float | None = None

    _option = "tobit"

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.lower is not None
        return tags

    def _seen_through(self) -> Censored:
        return Censored(self.lower, self.upper)

    def _read_outcome(self, y: pd.Series) -> Array:
        return self._seen_through().checked(super()._read_outcome(y))


@dataclass(repr=False, eq=False, kw_only=True)
class SpatialPoisson(Regressor, LatentModel):
    """A count that is Poisson with the mean exposure * exp(z), for z = rho W z + X beta + errors.

    The errors give the counts their extra variance. The objective is that of ``SpatialProbit``. Impacts and
    predictions are of the expected count.

    Parameters
    ----------
    exposure : str, optional
        The column of X with each unit's population, area or time at risk. It is no regressor, unless a formula
        names it.
    **others
        Those of ``SpatialProbit``.

    Attributes
    ----------
    coef_ : ndarray
        On the scale of z, the log of the rate.
    sigma2_ : float
        The variance of the errors of z.
    **others
        Those of ``SpatialProbit``, but for ``classes_``.
    """

    exposure: Any = None

    _option = "poisson"

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags

    def _seen_through(self) -> Response:
        return Counts()

    def _read_outcome(self, y: pd.Series) -> Array:
        return Counts().checked(super()._read_outcome(y))

    def _assemble(self, data: Dataset) -> tuple[Dataset, ModelSpec]:
        data, spec = super()._assemble(data)
        if data.offset is None or self.process == "error" or self.rho == 0 or not data.lacks_row_sums():
            return data, spec
        text = (
            "With islands, or weights that are not normalised, the lag of a log rate makes rho and the impacts depend "
            "on the units of the exposure. Use normalize='row' with islands='drop', or process='error'; or add a "
            "column for the row sums of W, such as a dummy for the islands."
        )
        return data.warning(text), spec

    def _label(self, result: Result) -> None:
        super()._label(result)
        if (name := str(self._data.settings.exposure)) in self._data.encoder.inputs:
            self._notes.append(f"The impacts of {name!r} are through the formula alone, with the exposure held.")

    def predict(self, X: Any, conditional: bool = False) -> Array:
        """The expected count for the units of X, at their exposure in X.

        With ``conditional`` it also uses the counts of the other training units; a unit's own is never used.
        """
        rates = super().predict(X, conditional)
        table = self._data.read(X, type(self).__name__)
        if table.exposure is None:
            return rates
        exposure = [str(self._data.settings.exposure)], table.exposure[:, None]
        return np.where(complete_rows(table, [exposure], self._data.settings), rates * table.exposure, np.nan)

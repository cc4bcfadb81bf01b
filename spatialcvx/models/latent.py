"""Binary, censored and count responses, by the full likelihood of a latent field."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self, cast

import numpy as np
import pandas as pd
from scipy.special import ndtr
from sklearn.utils import Tags

from ..arrays import SINGLE, Array
from ..data.dataset import Dataset
from ..data.error_weights import error_graph, with_error_weights
from ..data.matching import complete_rows
from ..data.settings import check_flag
from ..errors import few, shorten, warn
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

WHOLE = 1e-12
"""A value that was computed, as a count is from a rate and a population, is exact to this share."""

PILED_UP = 0.05
"""If this share of y lies at its least or its greatest value, that is probably the limit."""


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
        if graph is None or self.process == "lag":
            return super()._process(data, graph, units)
        return ErrorProcess(graph, error_graph(data, units) or graph, lagged=self.process == "sarar")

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
        for name, limit in (("lower", self.lower), ("upper", self.upper)):
            if limit is not None and (not isinstance(limit, Real) or isinstance(limit, bool) or math.isnan(limit)):
                raise ValueError(f"{name} must be one number, or None for no limit; got {shorten(repr(limit), 60)}.")
        lower = -math.inf if self.lower is None else float(self.lower)
        upper = math.inf if self.upper is None else float(self.upper)
        if lower >= upper:
            raise ValueError(f"lower={lower:g} must be below upper={upper:g}. For a ceiling alone pass lower=None.")
        return Censored(lower, upper)

    def _read_outcome(self, y: pd.Series) -> Array:
        values, response = super()._read_outcome(y), self._seen_through()
        values = np.where(np.isfinite(values), values, np.nan)
        known = values[~np.isnan(values)]
        for name, limit, side in (("lower", response.lower, -1), ("upper", response.upper, 1)):
            if math.isinf(limit) or not known.size:
                continue
            # A limit such as log(50) or 0.1 may have been rounded on its way into the table.
            rounding = np.clip(SINGLE * abs(limit), WHOLE * np.ptp(known), SINGLE**0.5 * np.ptp(known))
            values = np.where(np.abs(values - limit) <= rounding, limit, values)
            beyond, furthest = side * (values - limit) > 0, side * np.nanmax(side * values)
            if beyond.any():
                raise ValueError(
                    f"y lies beyond {name}={limit:g} in {beyond.sum():,} rows, as far as {furthest:g}. A censored "
                    f"value must equal the limit: clip y to it, change {name}=, or pass {name}=None for no limit."
                )
            if furthest != limit and (count := np.sum(known == furthest)) > max(PILED_UP * len(known), 2):
                warn(
                    f"No y is at {name}={limit:g}, so none counts as censored there, but {count:,} are at "
                    f"{furthest:g}. If that is the limit, pass {name}={furthest:.10g}."
                )
        return values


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
        values = super()._read_outcome(y)
        known = values[np.isfinite(values)]
        if (known < 0).any():
            raise ValueError(
                f"y has negative counts, such as {few(known[known < 0], 3)}. Set any code for a missing value to NaN, "
                "or use SpatialLag for a y that is no count."
            )
        if (fractional := np.abs(known - np.round(known)) > WHOLE * known).any():
            raise ValueError(
                f"y has fractional counts, such as {few(known[fractional], 3)}. For a rate, pass the counts "
                "themselves, and their population as exposure=; for a y that is no count, use SpatialLag."
            )
        return np.round(values)

    def _assemble(self, data: Dataset) -> tuple[Dataset, ModelSpec]:
        data, spec = super()._assemble(data)
        space, has_lag = data.matching.space, self.process != "error" and self.rho != 0
        if data.offset is None or space is None or not has_lag or space.rows_sum_to_one:
            return data, spec
        if data.aliased(np.column_stack([data.estimation()[0], space.W @ np.ones(space.n)]))[-1]:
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

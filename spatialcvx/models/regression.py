"""The linear models of a continuous response: a spatial lag, dependent errors, or both."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Array
from ..data.dataset import Dataset
from ..data.error_weights import error_graph, with_error_weights
from ..data.read import FILTERED_ERRORS, LEAST_SQUARES, REWEIGHTED
from ..inference.result import Result
from ..operator.operator import Operator
from ..process.dependent_errors import ErrorProcess
from ..process.process import SpatialProcess
from ..rules.rule import ETA
from .continuous import ContinuousModel
from .linear import LinearModel
from .spec import ModelSpec


@dataclass(repr=False, eq=False, kw_only=True)
class LinearRegression(ContinuousModel, LinearModel):
    """A continuous response with one coefficient for each column."""

    def _copies(self, weighted: bool = False) -> float:
        folds = isinstance(self.lam, str) and self.lam == "cv"
        plain = self.loss == "squared" and not (weighted or folds or self.period is not None)
        return LEAST_SQUARES if plain else REWEIGHTED

    def _label(self, result: Result) -> None:
        super()._label(result)
        if result.screened is not None:
            y = self._data.y.copy()
            y[np.flatnonzero(self._data.matching.used)[result.screened]] = np.nan
            self._data = replace(self._data, y=y)  # predictions must not lean on those values
            self.screened_ = self._data.by_row(result.screened, "screened").to_numpy() == 1
            self._notes.append(f"The screen set aside {result.screened.sum():,} values of y; screened_ marks them.")
        self.effects_, sample = None, result.sample
        if sample.kind_of_effects:
            mean = self._data.estimation()[0] @ self.coef_ + self.intercept_
            effects = sample.estimated_effects(result.theta, result.y, mean, result.observed_residuals)
            self.effects_ = self._data.labelled_effects(effects)
        if (ratio := sample.variance_ratio(result.theta)) is not None:
            self.sigma2_unit_ = ratio * self.sigma2_ / sample.mean_weight
        if self.dynamic:
            self.eta_ = float(self.params_.get(ETA, 0.0))

    def _mapped(self) -> tuple[dict[str, Array], Array | None]:
        effects = self._data.unit_effect_by_row(self.effects_)
        return {} if effects is None else {"effects": effects}, None


@dataclass(repr=False, eq=False, kw_only=True)
class SpatialLag(LinearRegression):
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
        ``effects_["period"]`` sums to zero. Random effects get their best linear predictors.
    sigma2_unit_ : float
        With ``effects="random"``: the variance of the effects, which may be 0.
    tau_, eta_ : float
        With ``dynamic``: the weights of the last period's y, and of its spatial lag.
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


@dataclass(repr=False, eq=False, kw_only=True)
class DependentErrorModel(LinearRegression):
    """A linear model whose errors u follow u = rho_error W u + e."""

    rho_error: float | None = None

    def _copies(self, weighted: bool = False) -> float:
        return FILTERED_ERRORS

    def _label(self, result: Result) -> None:
        self.rho_error_ = 0.0  # it stays so without weights
        super()._label(result)


@dataclass(repr=False, eq=False, kw_only=True)
class SpatialErrorModel(DependentErrorModel):
    """The spatial error model, y = X beta + u with u = rho_error W u + e.

    Neighbours share shocks, but a unit's columns do not move the others' outcomes, unless ``durbin`` adds their
    lags. With B = I - rho_error W and r = B (y - X beta), it minimises, under the rules::

        mean(loss(r)) - (kappa / n) log|B| + sum_j penalty(|beta_j| sd_j)

    Parameters
    ----------
    rho_error : float, optional
        Hold rho_error at this value.
    **others
        Those of ``SpatialLag``. The model has no lag of y, so ``rho`` can only be None or 0.

    Attributes
    ----------
    rho_error_ : float
    residuals_ : Series
        The filtered residuals r, which estimate e. ``y - predict(X)`` estimates u.
    **others
        Those of ``SpatialLag``.
    """

    _option = "error"

    def _process(self, data: Dataset, graph: Operator | None, units: Array) -> SpatialProcess:
        return SpatialProcess() if graph is None else ErrorProcess(graph, graph, lagged=False)


@dataclass(repr=False, eq=False)
class SpatialSARAR(DependentErrorModel):
    """A spatial lag with dependent errors, y = rho W y + X beta + u with u = rho_error M u + e.

    With A = I - rho W, B = I - rho_error M and r = B (A y - X beta), it minimises, under the rules::

        mean(loss(r)) - (kappa / n) (log|A| + log|B|) + sum_j penalty(|beta_j| sd_j)

    The likelihood often has two maxima, in which rho and rho_error roughly change places. The fit tries both.

    Parameters
    ----------
    weights : as in ``SpatialLag``
        W, for the lag of y and any Durbin terms.
    error_weights : the same, optional
        M, if it is not W. It is matched to ``weights`` by ids, or by position if it has none.
    rho_error : float, optional
        Hold rho_error at this value.
    **others
        Those of ``SpatialLag``.

    Attributes
    ----------
    rho_, rho_error_ : float
    residuals_ : Series
        The filtered residuals r, which estimate e.
    **others
        Those of ``SpatialLag``.
    """

    error_weights: Any = None

    _option = "sarar"

    def _assemble(self, data: Dataset) -> tuple[Dataset, ModelSpec]:
        return super()._assemble(with_error_weights(data, self.error_weights))

    def _process(self, data: Dataset, graph: Operator | None, units: Array) -> SpatialProcess:
        if graph is None:
            return SpatialProcess()
        return ErrorProcess(graph, error_graph(data, units) or graph, lagged=True)

"""The spatial lag model."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..data.read import LEAST_SQUARES, REWEIGHTED
from ..inference.result import Result
from .continuous import ContinuousModel
from .linear import LinearModel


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
        self.effects_ = None
        if result.sample.effects:
            # y without its errors is rho times its own lag, plus the columns' part, plus the effects.
            (values, y), process = self._data.estimation(), result.sample.observed
            mean = y - process.spread_errors(result.theta, result.observed_residuals)
            self.effects_ = self._data.effects(mean - process.lags(mean) @ result.theta - values @ self.coef_)

    def _mapped(self) -> tuple[dict[str, Array], Array | None]:
        if self._data.settings.effects not in ("unit", "both") or self.effects_ is None:
            return {}, None
        return {"effects": np.resize(self.effects_.to_numpy()[: len(self._data.units)], len(self._data.rows))}, None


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

"""The spatial lag model."""

from __future__ import annotations

from dataclasses import dataclass

from ..arrays import Array
from ..data.dataset import Dataset, PredictionData
from .continuous import ContinuousModel
from .spec import ContinuousSpec, ModelSpec


@dataclass(repr=False, eq=False, kw_only=True)
class LinearModel(ContinuousModel):
    """A continuous response with one coefficient for each column."""

    def _assemble(self, data: Dataset) -> tuple[Dataset, ModelSpec]:
        family = self._family(data)
        data, parts = self._linear_parts(data)
        return data, ContinuousSpec(**vars(parts), family=family, jacobian=self.jacobian)

    def _mean(self, scene: PredictionData) -> Array:
        return scene.values @ self.coef_ + self.intercept_


@dataclass(repr=False, eq=False, kw_only=True)
class SpatialLag(LinearModel):
    """The spatial lag model, y = rho W y + X beta + errors, with rules, selection and robust losses.

    With r = y - rho W y - X beta and A = I - rho W, it minimises, under the rules::

        mean(loss(r)) - (kappa / n) log|A| + sum_j penalty(|beta_j| sd_j)

    where kappa = mean(r loss'(r)) at the solution. For squared loss that is maximum likelihood.

    Parameters
    ----------
    {parameters}
    loss : {"squared", "lad", "huber", "expsquared"} or Loss
    jacobian : bool
        False leaves out log|A|, as the robust paper does. That biases rho.

    Attributes
    ----------
    coef_ : ndarray
        In column order, Durbin terms last, with exact zeros.
    intercept_ : float
    selected_ : list of str
        The columns whose coefficient is not zero.
    {attributes}
    scale_ : float
        The normalised median absolute deviation of the residuals.
    gamma_ : float or None
        The constant of the exponential squared loss, in units of y².
    outliers_ : ndarray of bool
        For each row of X, whether its residual is 2.5 scales or more.
    """

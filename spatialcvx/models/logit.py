"""The spatial logit, by its marginal probabilities; and what it shares with the probit."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils import Tags

from ..arrays import Array
from ..data.dataset import Dataset
from ..data.read import FILTERED_DESIGN, FILTERED_ERRORS
from ..data.response import read_classes
from ..errors import check_choice, few
from ..families.binary import Binary
from ..progress import shows_progress
from ..terms.links import LINKS
from ..terms.losses import Loss
from ..terms.term import above, resolve
from .linear import LinearModel

_POWERS = {"sd": 0.5, "variance": 1.0}


@dataclass(repr=False, eq=False, kw_only=True)
class Classifier(ClassifierMixin, LinearModel):
    """A model of a y with two values."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        tags.input_tags.allow_nan = False
        return tags

    def _read_outcome(self, y: pd.Series) -> Array:
        coded, self.classes_ = read_classes(y)
        return coded

    def _check_classes(self) -> None:
        if len(self.classes_) < 2:
            raise ValueError(f"y has only one class, {few(self.classes_)}. A binary model needs both: check y.")

    def _likelier(self, predictor: Array) -> Array:
        classes = self.classes_[(predictor > 0).astype(int)]
        return np.where(np.isnan(predictor), np.array(None), classes) if np.isnan(predictor).any() else classes

    @abstractmethod
    def predict(self, X: Any) -> Array: ...

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The accuracy of ``predict(X)``."""
        observed, predicted = self._observed(X, y), pd.Series(self.predict(X))
        kept = self._scored_rows(X, (observed.notna() & predicted.notna()).to_numpy())
        weight = self._score_weights(X, sample_weight, kept)
        return float(accuracy_score(observed[kept].tolist(), predicted[kept].tolist(), sample_weight=weight))


@dataclass(repr=False, eq=False, kw_only=True)
class SpatialLogit(Classifier):
    """A binary response that is 1 where inv(A) (X beta + errors) > 0, with A = I - rho W.

    With s_i the standard deviation that inv(A) gives unit i, P(y_i = 1) = F([inv(A) X beta]_i / s_i). It
    minimises, under the rules::

        mean(-w_i log P(y_i)) + sum_j penalty(|beta_j| sd_j) + (ridge / 2) sum_j (beta_j sd_j)²

    w is the ``sample_weight`` over its mean, and a missing y has none. lam is chosen by the column ``adjusted`` of
    ``path_``: the criterion with further charges for binding inequalities, the ridge, uneven weights, and dependence
    between the responses.

    Parameters
    ----------
    {parameters}
    link : {"logit", "probit"} or Loss
        F. A Loss is read as -log F of the predictor, negated where y is 0.
    scale : {"sd", "variance"}
        "variance" divides by s_i², as the papers do. That biases rho.
    ridge : "auto" or float
        "auto" is 1 / (25 n), a N(0, 5²) prior, for SCAD and MCP, and wherever the classes are separated;
        otherwise it is 0.

    Attributes
    ----------
    classes_ : ndarray
        The two values of y, sorted. The model is of the second.
    coef_ : ndarray
        In column order, Durbin terms last, with exact zeros. They are on the link's scale, so ``sigma2_`` is 1.
    intercept_ : float
    selected_ : list of str
    {attributes}
    """

    link: Any = "logit"
    scale: str = "sd"
    ridge: Any = "auto"

    _option = "logit"

    def _copies(self, weighted: bool = False) -> float:
        estimates_rho = self.weights is not None and self.rho is None
        return FILTERED_DESIGN if estimates_rho else FILTERED_ERRORS

    def _family(self, data: Dataset) -> Binary:
        check_choice("scale", self.scale, list(_POWERS))
        self._check_classes()
        if isinstance(self.ridge, str):
            check_choice("ridge", self.ridge, ["auto"])
        ridge = None if isinstance(self.ridge, str) else 0.0 if self.ridge == 0 else above("ridge", self.ridge, 0)
        link = resolve("link", self.link, Loss, LINKS)
        if not link.smooth and data.case_weights is not None:
            raise ValueError(
                "A link with smooth=False is one CVXPY sum, which cannot take sample_weight. Leave it out."
            )
        return Binary(link, _POWERS[self.scale], ridge)

    @shows_progress
    def decision_function(self, X: Any) -> Array:
        """The argument of F for the units of X, over the graph of the training units and those."""
        return self._predicted(X, cast(Binary, self._fitted().family).linear_predictor)

    def predict_proba(self, X: Any) -> Array:
        """The probability of each of ``classes_``, a row for each unit of X."""
        predictor = self.decision_function(X)
        return cast(Binary, self._result.family).mean(np.column_stack([-predictor, predictor]))

    def predict(self, X: Any) -> Array:
        """The likelier class for each unit of X; None where ``missing="drop"`` leaves a row out."""
        return self._likelier(self.decision_function(X))

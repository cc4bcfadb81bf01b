"""The models with dependent errors: the spatial error model, and SARAR, which has a spatial lag as well."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ..arrays import Array
from ..data.dataset import Dataset
from ..data.error_weights import error_graph, with_error_weights
from ..data.read import FILTERED_ERRORS
from ..inference.result import Result
from ..operator.operator import Operator
from ..process.dependent_errors import ErrorProcess
from ..process.process import SpatialProcess
from .lag import LinearRegression
from .spec import ModelSpec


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

"""What a model asks of a family, to assemble its objective. ``inference/result.py`` has what a fit's reading asks."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Self

from ..arrays import Array
from ..inference.result import Family
from ..objective.datafit import Datafit
from ..objective.objective import Objective
from ..process.process import SpatialProcess
from ..sampling.sample import EstimationSample


@dataclass(frozen=True)
class Outcome:
    """y and its spatial lags, less their centres and divided by ``spread``."""

    y: Array
    lags: Array
    centre: float
    lag_centres: Array
    spread: float


class LinearFamily(Family):
    """A family of a model with one coefficient for each column. ``ridge`` is the curvature of one on the covariates,
    or None for the weak ridge where it is needed."""

    ridge: float | None = 0.0
    has_jacobian: ClassVar[bool] = True

    def for_design(self, design: Array, covariates: Array, process: SpatialProcess, seed: int) -> Self:
        """The family of one model, with whatever all its fits can share, as the bootstrap's do."""
        return self

    @abstractmethod
    def datafit(
        self, y: Array, design: Array, centred: bool, sample: EstimationSample, held: Array, conic: bool
    ) -> tuple[EstimationSample, Datafit, Outcome]:
        """The sample for this y, the datafit on it, and how y was standardised. A ``centred`` design has a level."""

    def with_wide_ridge(self, objective: Objective, covariates: Array) -> Objective | None:
        """The objective with a ridge that picks one of the many perfect fits of p >= n; None to refuse them."""
        return None

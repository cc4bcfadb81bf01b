"""The datafit of two-stage least squares, |P_H e|² / 2n, for the residuals e and the projection on the instruments.

With an orthonormal basis B of the instruments, (n, m), that is least squares on the m rows B'e.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from ..arrays import Array
from ..process.predictors import LinearPredictor, Predictor
from ..span import Span
from .datafit import LeastSquares, ResidualFit, residual_fit
from .term import Point

LEAST_VARIANCE = 1e-16
"""A perfect fit still needs criteria."""


@dataclass(frozen=True)
class TwoStageFit(LeastSquares):
    """``predictor`` gives e, and ``span`` is that of the instruments. The user's objective is ``unit`` times ours."""

    span: Span = field(kw_only=True)
    unit: float = field(kw_only=True)
    projected: LinearPredictor = field(kw_only=True)
    common_variance: float = field(default=1.0, kw_only=True)

    dispersion_df = 0

    @classmethod
    def of(cls, plain: ResidualFit, span: Span, unit: float, held: Array) -> Self:
        """``held`` has theta where it is not estimated."""
        predictor = plain.predictor
        origin = np.zeros(predictor.layout.size)
        rows = span.coordinates(predictor.argument(origin)), span.whitener.T @ predictor.pull_back(origin, span.columns)
        projected = LinearPredictor(predictor.layout, *rows, predictor.n)
        made = cls(predictor, plain.loss, conic=plain.conic, span=span, unit=unit, projected=projected)
        x, free = predictor.layout.join(0.0, np.nan_to_num(held)), predictor.layout.join(True, np.isnan(held))
        x[free] = np.linalg.lstsq(projected.matrix[:, free], -projected.argument(x), rcond=None)[0]
        return replace(made, common_variance=max(made.variance(x), LEAST_VARIANCE))

    @property
    def working(self) -> Predictor:
        return self.projected

    def variance(self, x: Array) -> float:
        """sigma², which is that of e itself."""
        return float(np.sum(self.predictor.compressed.argument(x) ** 2)) / self.n

    def at(self, x: Array, near: Point | None = None) -> Point:
        return replace(super().at(x), size=self.variance(x) / 2)  # the loss is 0 if there is no instrument to spare

    def dispersion(self, point: Point) -> float:
        return 2 * point.size

    def gradient_noise(self, point: Point) -> float:
        return math.sqrt(self.dispersion(point) / self.n)

    def deviance(self, loss: float, logdet: float, ratio: float) -> float:  # type: ignore[override]
        """Sargan's statistic over n. All the models share the sigma² of the largest (Andrews and Lu, 2001)."""
        return 2 * loss / self.unit / self.common_variance

    def subset(self, rows: Array) -> ResidualFit:  # type: ignore[override]
        """The second stage on some rows: y against the columns' fit on the instruments."""
        origin = np.zeros(self.predictor.layout.size)
        fitted = self.span.columns[rows] @ (self.span.whitener @ self.projected.matrix)
        second = LinearPredictor(self.predictor.layout, self.predictor.argument(origin)[rows], fitted)
        return residual_fit(second, self.loss, conic=self.conic)

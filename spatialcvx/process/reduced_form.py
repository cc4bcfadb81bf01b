"""The reduced form eta = diag(s)⁻¹ inv(A) Z beta, (n,): the mean of each unit's latent variable, over its scale.

s_i² is the i-th diagonal entry of inv(A'A). The filtered design is interpolated in rho, with two derivatives.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, Recent
from ..operator.interpolation import Grid, Interpolant
from ..operator.operator import Operator
from .layout import Layout
from .predictors import LinearPredictor, Predictor

FINE_GRID = Grid(0.125)
"""The values of rho at which the design is computed."""

COARSE_GRID = Grid(0.25, widening=0.7, reach=12)
"""Those where probes add noise anyway. Its error grows from 1e-4 at rho = 0.5 to 1e-2 at the end of the range, and
the noise is larger all the way. The estimate itself is freed of that error by ``refined``."""

RHO_DIGITS = 14
"""A round at a solution moves rho by rounding alone, which is no reason to interpolate again."""

ANCHOR_STEP = 1e-3
"""The step in atanh(rho) of the central difference that measures the interpolation's error."""


class FilteredDesign:
    """diag(s)⁻¹ A⁻¹ Z as a function of rho, with s the latent variances to the given power."""

    def __init__(self, design: Array, graph: Operator | None, power: float) -> None:
        self.design = design
        self.graph = graph
        self.power = power

    def exact(self, rho: float) -> Array:
        if self.graph is None or rho == 0:
            return self.design
        inverse = self.graph.inverse(rho)
        return inverse.solve(self.design) / self.graph.variances(inverse)[:, None] ** self.power

    def by_column(self, rho: float) -> Array:
        """The design with a row for each column: then scaling by unit runs along contiguous memory."""
        return np.ascontiguousarray(self.exact(rho).T)

    @cached_property
    def interpolated(self) -> Interpolant:
        assert self.graph is not None
        # A twin, so that no cycle of references keeps the large nodes in memory after the fit.
        twin = FilteredDesign(self.design, self.graph, self.power)
        return Interpolant(twin.by_column, FINE_GRID if self.graph.has_exact_probes else COARSE_GRID)


class Anchor(NamedTuple):
    """The interpolation's error at one rho, and the slope of that error."""

    rho: float
    error: Array
    slope: Array


@dataclass(eq=False)
class ReducedForm(Predictor):
    """eta in some ``rows``. ``covariates`` are the entries of x other than the intercept and rho."""

    layout: Layout
    filtered: FilteredDesign
    covariates: Array
    rows: Any = field(default_factory=lambda: slice(None))
    anchor: Anchor | None = None
    is_rough: bool = False

    def __post_init__(self) -> None:
        self.n = len(np.arange(len(self.filtered.design))[self.rows])
        self._recent: Recent[Array] = Recent()

    def _designs(self, x: Array) -> Array:
        """The filtered design, by column, and its two derivatives in rho. A round asks for them several times."""
        rho = round(self.layout.theta(x).item(), RHO_DIGITS)

        def compute() -> Array:
            designs = self.filtered.interpolated(rho, 2)[..., self.rows]
            if self.anchor is not None:
                designs[0] += self.anchor.error + (rho - self.anchor.rho) * self.anchor.slope
                designs[1] += self.anchor.slope
            return designs

        return self._recent.get(rho, compute)

    def argument(self, x: Array) -> Array:
        return x[self.layout.coefficients] @ self._designs(x)[0]

    def jacobian(self, x: Array) -> Array:
        design, slope, _ = self._designs(x)
        columns = np.empty((self.layout.size, self.n))
        columns[self.layout.coefficients] = design
        columns[self.layout.theta_part] = x[self.layout.coefficients] @ slope
        return columns.T

    def second_derivatives(self, x: Array, psi: Array) -> Array:
        first, second = self._designs(x)[1:] @ psi
        return self.layout.join(first, second @ x[self.layout.coefficients])[None]

    def subset(self, rows: Array) -> Predictor:
        return replace(self, rows=np.arange(len(self.filtered.design))[self.rows][rows], anchor=None)

    def holding(self, theta: Array) -> Predictor:
        rho = float(theta.sum())  # 0 without weights, where theta is empty
        filtered = self.filtered.interpolated.linear(rho).T if self.is_rough else self.filtered.exact(rho)
        return LinearPredictor(
            self.layout, np.zeros(self.n), self.layout.join_columns(filtered[self.rows], np.zeros(1))
        )

    def rough(self) -> Predictor:
        """On a large graph a search reads the design off the nodes, most of which the fit will need anyway."""
        graph = self.filtered.graph
        return self if graph is None or graph.has_exact_probes else replace(self, is_rough=True)

    def refined(self, x: Array) -> Predictor:
        if self.anchor is not None:
            return self
        rho = self.layout.theta(x).item()
        step = ANCHOR_STEP * (1 - rho * rho)
        below, above = (self._error(end) for end in (rho - step, rho + step))
        return replace(self, anchor=Anchor(rho, (below + above) / 2, (above - below) / (2 * step)))

    def _error(self, rho: float) -> Array:
        return (self.filtered.by_column(rho) - self.filtered.interpolated(rho)[0])[:, self.rows]

    def identifies_theta(self, x: Array) -> bool:
        """Marginal probabilities tell of rho only through the covariates' spillovers."""
        return bool(x[self.covariates].any())

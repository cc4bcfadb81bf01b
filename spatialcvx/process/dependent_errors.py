"""Dependent errors, u = rho_error M u + e, on their own or beside a spatial lag.

With B = I - rho_error M, and A = I - rho W or the identity, the residual is B (A y - Z beta) and the filter is BA.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from operator import attrgetter

import numpy as np
import scipy.sparse as sp

from ..arrays import Array
from ..operator.operator import Operator
from ..rules.rule import RHO_ERROR
from .layout import Parameter
from .multiplier import LocalMultiplier, Multiplier
from .predictors import LinearPredictor, Predictor, triangular_factor
from .process import GMatrices, Lag, LagG, SpatialProcess, probed, probed_products

DISTINCT = 1e-3
"""Closer than this, a difference quotient of traces at rho and rho_error loses more than the derivative does."""


class ErrorProcess(SpatialProcess):
    """The error model, or SARAR if ``lagged``. ``graph`` has W, for the lags of y and X, and ``error_graph`` has M.

    theta has the parameters of the ``mean`` process, which are rho or none, and then rho_error.
    """

    graph: Operator

    def __init__(self, graph: Operator, error_graph: Operator, lagged: bool) -> None:
        self.graph = graph
        self.error_graph = error_graph
        self.mean = Lag(graph) if lagged else SpatialProcess()
        self.errors = Lag(error_graph)  # u follows a lag process with no mean
        self.factors = (*self.mean.factors, error_graph)
        self.parameters = (*self.mean.parameters, Parameter(RHO_ERROR, scale=error_graph.radius))
        self._source: tuple[ErrorProcess, Callable[[Operator], Operator]] | None = None

    def with_graphs(self, change: Callable[[Operator], Operator]) -> SpatialProcess:
        graph = change(self.graph)
        error_graph = graph if self.error_graph is self.graph else change(self.error_graph)
        changed = ErrorProcess(graph, error_graph, bool(self.mean.names))
        changed._source = self, change
        return changed

    def twin(self, theta: Array) -> Array | None:
        """A lag and dependent errors leave much the same pattern in y, so rho and rho_error may change places."""
        return theta[::-1] if self.mean.names else None

    def lags(self, y: Array) -> Array:
        return np.column_stack([self.mean.lags(y), np.zeros(len(y))])

    def predictor(self, y: Array, lags: Array, design: Array) -> Predictor:
        plain = super().predictor(y, lags, design)
        assert isinstance(plain, LinearPredictor)
        M = self.error_graph.W
        return ErrorPredictor(plain, LinearPredictor(plain.layout, M @ plain.offset, M @ plain.matrix))

    def spread_errors(self, theta: Array, errors: Array) -> Array:
        return self.spread_mean(theta, self.errors.spread_errors(theta[-1:], errors))

    def spread_mean(self, theta: Array, mean: Array) -> Array:
        return self.mean.spread_mean(theta[:-1], mean)

    def variances(self, theta: Array) -> Array:
        return np.sum([np.sum(self.spread_errors(theta, block) ** 2, axis=1) for block in self.joint_graph.probes], 0)

    def error_filter(self, theta: Array) -> sp.csr_array:
        return self.errors.filter(theta[-1:])

    def filter(self, theta: Array) -> sp.csr_array:
        B = self.error_filter(theta)
        return B @ self.mean.filter(theta[:-1]) if self.mean.names else B

    def g_matrices(self, theta: Array) -> GMatrices:
        return SararG(self, theta) if self.mean.names else self.errors.g_matrices(theta)

    def multiplier(self, theta: Array) -> Multiplier:
        return self.mean.multiplier(theta[:-1]) if self.mean.names else LocalMultiplier(self.graph)

    @cached_property
    def joint_graph(self) -> Operator:
        """The links of both graphs. Probes for a product of their operators must keep apart on this one."""
        if self.error_graph is self.graph:
            return self.graph
        if self._source is not None:  # so that the two processes share the work on it
            source, change = self._source
            return change(source.joint_graph)
        return Operator(self.graph.W + self.error_graph.W, True, self.graph.requested, self.graph.seed)


class ErrorPredictor(Predictor):
    """u - rho_error M u, from u = ``plain`` and M u = ``lagged``, which are linear in x. rho_error is last in x."""

    def __init__(self, plain: LinearPredictor, lagged: LinearPredictor) -> None:
        self.plain = plain
        self.lagged = lagged
        self.n = plain.n
        self.layout = plain.layout
        self.entry = self.layout.theta_entries[-1]

    def argument(self, x: Array) -> Array:
        return self.plain.argument(x) - x[self.entry] * self.lagged.argument(x)

    def jacobian(self, x: Array) -> Array:
        matrix = self.plain.matrix - x[self.entry] * self.lagged.matrix
        matrix[:, self.entry] = -self.lagged.argument(x)
        return matrix

    def second_derivatives(self, x: Array, psi: Array) -> Array:
        """The residual is bilinear: only those across rho_error and another entry are not zero."""
        across = -psi @ self.lagged.matrix
        rows = np.zeros((self.layout.n_theta, self.layout.size))
        rows[:, self.entry] = self.layout.theta(across)
        rows[-1] = across
        return rows

    def subset(self, rows: Array) -> Predictor:
        return ErrorPredictor(self.plain.subset(rows), self.lagged.subset(rows))

    def scaled(self, factors: Array) -> Predictor:
        return ErrorPredictor(self.plain.scaled(factors), self.lagged.scaled(factors))

    @cached_property
    def compressed(self) -> ErrorPredictor:
        """One triangular factor of both sets of columns keeps the sums of squares for every rho_error."""
        plain, lagged, size = self.plain, self.lagged, self.layout.size
        if len(plain.matrix) <= 2 * (size + 1):
            return self
        factor = triangular_factor(plain.matrix, plain.offset, lagged.matrix, lagged.offset)
        halves = [LinearPredictor(self.layout, half[:, size], half[:, :size], self.n) for half in np.hsplit(factor, 2)]
        return ErrorPredictor(*halves)


class SararG:
    """SARAR's two matrices: B G inv(B) for rho, with G = W inv(A), and H = M inv(B) for rho_error."""

    one_block: SararG

    def __init__(self, process: ErrorProcess, theta: Array) -> None:
        rho, rho_error = theta
        self.lag = LagG(process.graph, rho)
        self.error = LagG(process.error_graph, rho_error)
        self.joint_graph = process.joint_graph
        self.blocks = process.graph.copies  # of a block-diagonal W, whose traces take the probes of only one
        if self.blocks > 1:
            one_block = process.with_graphs(attrgetter("one_copy"))
            assert isinstance(one_block, ErrorProcess)
            self.one_block = SararG(one_block, theta)

    def _images(self, values: Array) -> Array:
        """Each matrix times the values, stacked along a first axis."""
        M = self.error.graph.W
        spread = self.error.inverse.solve(values)
        lagged = self.lag.graph.W @ self.lag.inverse.solve(spread)
        return np.stack([lagged - self.error.rho * (M @ lagged), M @ spread])

    def apply(self, values: Array) -> Array:
        return self._images(values).T

    def traces(self) -> Array:
        return np.append(self.lag.traces(), self.error.traces())

    @cached_property
    def _probed(self) -> tuple[Array, Array]:
        if self.blocks > 1:
            return np.tile(self.one_block.diagonals(), (self.blocks, 1)), self.blocks * self.one_block.gram()
        return probed(self.joint_graph.probes, self._images)

    def diagonals(self) -> Array:
        return self._probed[0]

    def gram(self) -> Array:
        return self._probed[1]

    def products(self, weights: Array | None = None) -> Array:
        if weights is not None:
            return self._probed_products(weights)
        if self.blocks > 1:
            return self.blocks * self.one_block.products()
        if self.lag.graph is not self.error.graph:
            return self._probed_products(np.ones(self.joint_graph.n))
        # On one graph the matrices commute, and G H = (G - H) / (rho - rho_error).
        lag, error = self.lag.products().item(), self.error.products().item()
        gap = self.lag.rho - self.error.rho
        cross = (self.lag.traces() - self.error.traces()).item() / gap if abs(gap) > DISTINCT else (lag + error) / 2
        return np.array([[lag, cross], [cross, error]])

    def _probed_products(self, weights: Array) -> Array:
        products = probed_products(self.joint_graph.probes, lambda block: weights[:, None] * self._images(block))
        return (products + products.T) / 2

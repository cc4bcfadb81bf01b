"""Spatial processes: how the units' responses depend on each other, through the parameters theta.

A process has a filter F(theta), (n, n), which turns y - E[y] into independent errors e. For the lag it is
A = I - rho W (Anselin, 1988, chapter 6). The likelihood needs e, log|F| and G_k = -(dF / dtheta_k) inv(F).
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from ..arrays import Array
from ..operator.operator import Operator
from ..rules.rule import RHO
from .layout import Layout, Parameter
from .multiplier import LagMultiplier, Multiplier, NoMultiplier
from .predictors import Predictor, Residuals

FAR = 1e4
"""A bound on rho that no estimate of any use comes near."""


class LogDet(NamedTuple):
    """log|F| and its derivatives. Each parameter has a factor of its own, so the Hessian is diagonal."""

    value: float
    gradient: Array
    curvature: Array


class GMatrices(Protocol):
    """The matrices G_k, (n, n), at one theta. The residuals' slope in theta_k is a fixed vector less G_k e.

    For the lag, G = W inv(A). Standard errors need only these products and traces, so none is ever formed.
    """

    def apply(self, values: Array) -> Array:
        """G_k @ values, with k along a last axis."""

    def traces(self) -> Array:
        """tr(G_k)."""

    def diagonals(self) -> Array:
        """diag(G_k), a column for each k."""

    def products(self, weights: Array | None = None) -> Array:
        """tr(K G_k K G_l), for the diagonal matrix K of ``weights``; by default the identity."""

    def gram(self) -> Array:
        """tr(G_k' G_l)."""


class SpatialProcess:
    """The base class is the process of independent units: theta is empty, and the filter is the identity."""

    parameters: tuple[Parameter, ...] = ()

    factors: tuple[Operator, ...] = ()
    """F is the product of the I - theta_k W_k. These are the W_k, for the first entries of theta."""

    graph: Operator | None = None

    def with_graphs(self, change: Callable[[Operator], Operator]) -> SpatialProcess:
        """A new process, with each graph changed."""
        return SpatialProcess()

    @property
    def scales(self) -> Array:
        return np.array([parameter.scale for parameter in self.parameters], float)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(parameter.name for parameter in self.parameters)

    @property
    def reported(self) -> tuple[str, ...]:
        return tuple(parameter.name for parameter in self.parameters if parameter.reported)

    def twin(self, theta: Array) -> Array | None:
        """Another theta near which the likelihood often has a second maximum, if there is one."""
        return None

    @property
    def graphs(self) -> list[Operator]:
        return list(dict.fromkeys(filter(None, (self.graph, *self.factors))))

    @property
    def joint_graph(self) -> Operator | None:
        """All the links of the filter."""
        return self.graph

    def layout(self, n_coefficients: int) -> Layout:
        return Layout(n_coefficients, len(self.names))

    def logdet(self, theta: Array) -> LogDet:
        """log|F| for each unit, that is, divided by their number."""
        found = np.zeros((3, len(theta)))
        for k, factor in enumerate(self.factors):
            found[:, k] = factor.logdet(float(theta[k]), 2) / factor.n
        return LogDet(sum(found[0].tolist()), found[1], found[2])

    def logdet_at(self, theta: Array) -> float:
        """Its value alone, for a theta that will not move: nothing is interpolated."""
        return sum(factor.logdet_at(float(theta[k])) / factor.n for k, factor in enumerate(self.factors))

    def rough_logdet(self, theta: Array) -> float:
        """Its value, cheaply: enough to choose where a fit starts."""
        return sum(factor.rough_logdet(float(theta[k]))[0] / factor.n for k, factor in enumerate(self.factors))

    def sharpen(self, theta: Array) -> bool:
        """Make a stochastic log|F| precise enough for an estimate at theta; say whether it changed."""
        changed = [factor.sharpen(float(theta[k])) for k, factor in enumerate(self.factors)]
        return any(changed)

    def settle(self) -> None:
        """End that sharpening, so that no later refit changes what the fit or another refit reports."""
        for graph in self.graphs:
            graph.settle()

    def lags(self, y: Array) -> Array:
        """What each entry of theta multiplies in the mean of y, as columns."""
        return np.zeros((len(y), len(self.names)))

    def predictor(self, y: Array, lags: Array, design: Array) -> Predictor:
        """The residuals as a function of x: y - lags @ theta - design @ coefficients."""
        return Residuals(self.layout(design.shape[1]), y, lags, design)

    def spread_errors(self, theta: Array, errors: Array) -> Array:
        """inv(F) @ errors: what they add to y."""
        return errors

    def spread_mean(self, theta: Array, mean: Array) -> Array:
        """E[y], from the part of y that comes from a unit's own columns."""
        return mean

    def own_errors(self, theta: Array, residuals: Array) -> Array:
        """The estimates of each row's own error, from the residuals in the loss."""
        return residuals

    def variances(self, theta: Array) -> Array:
        """The diagonal of inv(F'F): each unit's variance of y, as a multiple of sigma²."""
        raise NotImplementedError("Only a process with parameters has unequal variances.")

    def filter(self, theta: Array) -> sp.csr_array:
        """F, as a sparse matrix."""
        raise NotImplementedError("Only a process with parameters has a filter.")

    def error_filter(self, theta: Array) -> sp.csr_array:
        """The factor of F that acts on the mean as well."""
        raise NotImplementedError("Only a process with dependent errors filters the mean.")

    def g_matrices(self, theta: Array) -> GMatrices:
        raise NotImplementedError("Only a process with parameters has these matrices.")

    def multiplier(self, theta: Array) -> Multiplier:
        return Multiplier()

    def later_multiplier(self, theta: Array, horizon: float) -> Multiplier:
        """That of a lasting change, so long after it was made."""
        raise ValueError("horizon= is for a model with dynamic=True. In this one all of an impact comes at once.")

    def approximations(self) -> list[str]:
        """The stochastic approximations used so far, in words."""
        graphs = filter(None, (*self.graphs, self.joint_graph))
        return list(dict.fromkeys(text for graph in graphs for text in graph.approximations()))


class Lag(SpatialProcess):
    """y = rho W y + mean + errors."""

    graph: Operator

    def __init__(self, graph: Operator) -> None:
        self.graph = graph
        self.factors = (graph,)
        self.parameters = (Parameter(RHO, scale=graph.radius),)

    def with_graphs(self, change: Callable[[Operator], Operator]) -> SpatialProcess:
        return Lag(change(self.graph))

    def lags(self, y: Array) -> Array:
        return (self.graph.W @ y)[:, None]

    def spread_errors(self, theta: Array, errors: Array) -> Array:
        if not theta.any():
            return errors
        return self.graph.inverse(theta.item()).solve(errors)

    def spread_mean(self, theta: Array, mean: Array) -> Array:
        return self.spread_errors(theta, mean)

    def variances(self, theta: Array) -> Array:
        return self.graph.variances(self.graph.inverse(theta.item()))

    def filter(self, theta: Array) -> sp.csr_array:
        return sp.eye_array(self.graph.n, format="csr") - theta.item() * self.graph.sparse

    def g_matrices(self, theta: Array) -> GMatrices:
        return LagG(self.graph, theta.item())

    def multiplier(self, theta: Array) -> Multiplier:
        return LagMultiplier(self.graph, theta.item())


class UnboundedLag(Lag):
    """The lag of an estimator without log|A|: rho is then one more coefficient, and may leave its range."""

    def __init__(self, graph: Operator) -> None:
        super().__init__(graph)
        self.parameters = (Parameter(RHO, -FAR, FAR, graph.radius, closed=True, searched=False),)

    def with_graphs(self, change: Callable[[Operator], Operator]) -> SpatialProcess:
        return UnboundedLag(change(self.graph))

    def multiplier(self, theta: Array) -> Multiplier:
        return super().multiplier(theta) if abs(theta.item()) < 1 else NoMultiplier()


class LagG:
    """G = W inv(A)."""

    def __init__(self, graph: Operator, rho: float) -> None:
        self.graph = graph
        self.rho = rho
        self.inverse = graph.inverse(rho)

    @cached_property
    def _powers(self) -> Array:
        """tr(G) and tr(G²) are minus the derivatives of log|A|."""
        return -self.graph.logdet(self.rho, 2)[1:]

    def apply(self, values: Array) -> Array:
        return (self.graph.W @ self.inverse.solve(values))[..., None]

    def traces(self) -> Array:
        return self._powers[:1]

    def diagonals(self) -> Array:
        return self.graph.g_diagonal(self.inverse)[:, None]

    def products(self, weights: Array | None = None) -> Array:
        if weights is None:
            return self._powers[1:, None]
        return np.array([[self.graph.weighted_trace(self.inverse, weights)]])

    def gram(self) -> Array:
        return np.array([[self.graph.frobenius(self.rho, self.inverse)]])


def filter_slopes(process: SpatialProcess, theta: Array) -> list[sp.csr_array]:
    """Each D_k. The filter is affine in each entry of theta."""
    system = process.filter(theta)
    return [process.filter(theta + step) - system for step in np.eye(len(theta))]


def probed(probes: Iterable[Array], images: Callable[[Array], Array]) -> tuple[Array, Array]:
    """The diagonals of some matrices G_k, a column each, and tr(G_k' G_l). ``images`` stacks each G_k @ block."""
    diagonals: Any = 0.0
    gram: Any = 0.0
    for block in probes:
        once = images(block)
        flat = once.reshape(len(once), -1)
        diagonals, gram = diagonals + np.einsum("ij,kij->ik", block, once), gram + flat @ flat.T
    return diagonals, gram


def probed_products(probes: Iterable[Array], images: Callable[[Array], Array]) -> Array:
    """Likewise tr(G_k G_l)."""
    return np.sum([[np.einsum("ij,kij->k", block, images(once)) for once in images(block)] for block in probes], axis=0)

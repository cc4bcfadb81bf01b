"""A dynamic panel: y_t = rho W y_t + tau y_t-1 + eta W y_t-1 + Z_t beta + effects + e_t, for t = 1, ..., T.

Removing the unit effects puts each error into the lagged y, which biases the score (Nickell, 1981). With
B = inv(A) (tau I + eta W), the gradient of

    sum over k = 1, ..., T - 1 of (T - k) / (T k) tr(B^k)

cancels that bias exactly, so the term is added to Lee and Yu's log-likelihood (Lancaster, 2002; Dhaene and Jochmans,
2016). Every matrix here is a function of W, so its trace is a sum over W's eigenvalues.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.polynomial.polynomial import polyval

from ..arrays import Array
from ..operator.operator import Operator
from ..operator.quadrature import Quadrature
from ..process.layout import Parameter
from ..process.multiplier import Multiplier
from ..process.process import GMatrices, SpatialProcess
from ..rules.rule import ETA, RHO, TAU
from .coupled import CoupledSample
from .g_matrices import Equations
from .panel import Panel

REACH = 3.0
"""tau and eta are kept within this distance of 0. A stable process has both well inside."""

RUNAWAY = 50.0
"""At a unit root the adjustment is about log T for each unit. No maximum lies where it is this large."""

LARGEST_POWER = 1e100
"""A trial step may be wild. The powers of B are capped here, so that they do not overflow."""


@dataclass(frozen=True)
class Transition:
    """B = inv(A) (tau I + eta W), on one cross-section. Without a ``graph``, W = 0."""

    graph: Operator | None
    n: int
    rho: float = 0.0
    tau: float = 0.0
    eta: float = 0.0

    @property
    def quadrature(self) -> Quadrature:
        return Quadrature.of_eigenvalues(np.zeros(0), self.n) if self.graph is None else self.graph.quadrature

    def at(self, eigenvalues: Array) -> Array:
        """B's eigenvalues, from W's."""
        return (self.tau + self.eta * eigenvalues) / (1 - self.rho * eigenvalues)

    @property
    def radius(self) -> float:
        """B's spectral radius. The process is stable if it is below 1."""
        if self.graph is None or self.quadrature.exact:
            return float(np.abs(self.at(self.quadrature.nodes)).max())
        at_one, at_minus_one = np.abs(self.at(np.array([1.0, -1.0])))  # on the unit disc it peaks at one of these
        if at_minus_one < max(at_one, 1):
            return float(max(at_one, at_minus_one))
        return float(max(at_one, abs(self.at(np.array(self.graph.least_eigenvalue)))))

    def lag(self, values: Array, transpose: bool = False) -> Array:
        return 0 * values if self.graph is None else self.graph.lag(values, transpose)

    def solve(self, rho: float, values: Array, transpose: bool = False) -> Array:
        """inv(I - rho W) @ values."""
        return values if self.graph is None or rho == 0 else self.graph.inverse(rho).solve(values, transpose)

    def step(self, past: Array, shock: Array, transpose: bool = False) -> Array:
        """The next period's y."""
        return self.solve(self.rho, self.tau * past + self.eta * self.lag(past, transpose) + shock, transpose)


class Dynamic(SpatialProcess):
    """The process ``now`` within each period, with tau and perhaps eta. ``initial`` is y in the period before the
    first."""

    def __init__(self, now: SpatialProcess, initial: Array, has_eta: bool) -> None:
        self.now = now
        self.initial = initial
        self.graph = now.graph
        self.factors = now.factors
        self.parameters = (*now.parameters, Parameter(TAU, -REACH, REACH, closed=True, searched=False))
        if has_eta and now.graph is not None:
            self.parameters += (Parameter(ETA, -REACH, REACH, now.graph.radius, closed=True, searched=False),)

    def transition(self, theta: Array) -> Transition:
        values = dict(zip(self.names, theta.tolist(), strict=True))
        return Transition(self.graph and self.graph.among_units, len(self.initial), **values)

    def chosen(self, of_rho: Array, of_tau: Array, of_eta: Array) -> Array:
        """Those of the parameters that it has, along a first axis."""
        return np.stack([{RHO: of_rho, TAU: of_tau, ETA: of_eta}[name] for name in self.names])

    def lags(self, y: Array, initial: Array | None = None) -> Array:
        past = np.concatenate([self.initial if initial is None else initial, y[: -len(self.initial)]])
        if self.graph is None:
            return past[..., None]
        return np.moveaxis(self.chosen(self.graph.W @ y, past, self.graph.W @ past), 0, -1)

    def spread_errors(self, theta: Array, errors: Array) -> Array:
        transition, shocks = self.transition(theta), errors.reshape(-1, len(self.initial), *errors.shape[1:])
        spread, past = np.empty(shocks.shape), np.zeros(shocks.shape[1:])
        for period, shock in enumerate(shocks):
            spread[period] = past = transition.step(past, shock)
        return spread.reshape(errors.shape)

    def g_matrices(self, theta: Array) -> GMatrices:
        return DynamicG(self, theta)  # type: ignore[return-value]

    def multiplier(self, theta: Array) -> Multiplier:
        return self.now.multiplier(theta[: len(self.now.names)])

    def later_multiplier(self, theta: Array, horizon: float) -> Multiplier:
        return LaterMultiplier(self.transition(theta), horizon, 1 if self.graph is None else self.graph.copies)


@dataclass(frozen=True)
class DynamicG:
    """Only the products with vectors. The sample has the traces, which depend on the effects."""

    process: Dynamic
    theta: Array

    def apply(self, values: Array) -> Array:
        spread = self.process.spread_errors(self.theta, values)
        return self.process.lags(spread, np.zeros_like(spread[: len(self.process.initial)]))


class LaterMultiplier(Multiplier):
    """M = (I + B + ... + B^horizon) inv(A), in each of some ``periods``. In the long run that is
    inv((1 - tau) I - (rho + eta) W), or NaN if the process is not stable."""

    def __init__(self, transition: Transition, horizon: float, periods: int) -> None:
        self.transition = transition
        self.horizon = horizon
        self.periods = periods
        self.exists = horizon < math.inf or transition.radius < 1

    def _apply(self, values: Array, transpose: bool = False) -> Array:
        each = self.transition
        if self.horizon == math.inf:
            return each.solve((each.rho + each.eta) / (1 - each.tau), values, transpose) / (1 - each.tau)
        total = np.zeros(values.shape)
        for _ in range(int(self.horizon) + 1):
            total = each.step(total, values, transpose)
        return total

    def _diagonals(self, by_unit: bool) -> Array:
        """Those of M and of M W, or only their means."""
        each, quadrature = self.transition, self.transition.quadrature
        nodes = quadrature.nodes
        if each.graph is None or (not by_unit and (quadrature.exact or self.horizon < math.inf)):
            if self.horizon == math.inf:
                values = 1 / (1 - each.tau - (each.rho + each.eta) * nodes)
            else:
                values = polyval(each.at(nodes), np.ones(int(self.horizon) + 1)) / (1 - each.rho * nodes)
            return quadrature.trace(np.stack([values, values * nodes]))[:, None] / each.n
        total = np.zeros((2, each.n))
        for block in each.graph.probes:
            image = self._apply(block)
            total += np.einsum("ij,kij->ki", block, np.stack([image, each.lag(image)]))
        return np.tile(total, self.periods)

    def weights(self, gains: Array, alone: bool, by_unit: bool = True) -> tuple[Array, Array]:
        assert gains.size == 1  # the response is continuous
        each = self.transition
        if not self.exists:
            return gains * np.nan, gains * np.nan
        if alone or each.graph is None:
            own, lag = self._diagonals(by_unit)
        else:
            reach = self._apply(np.ones(each.n), transpose=True)
            own, lag = np.tile([reach, each.lag(reach, transpose=True)], self.periods)
        return gains * own[:, None], gains * lag[:, None] * (1.0 if each.graph is None else each.graph.radius)


@dataclass(eq=False)
class DynamicSample(CoupledSample):
    """The periods after the first, whose y is ``initial``."""

    initial: Array = field(kw_only=True)
    has_eta: bool = field(kw_only=True)

    def over_rows(self, panel: Panel) -> Dynamic:
        return Dynamic(super().over_rows(panel), self.initial, self.has_eta)

    @cached_property
    def observed(self) -> Dynamic:
        return self.over_rows(self.panel.pooled)

    @cached_property
    def _observed_equations(self) -> Equations:
        return Equations(self.observation_weights / self.mean_weight)

    def demeaned(self, theta: Array, values: Array) -> Array:
        return self.restore(self.reduce(values))

    def _spectrum(self, theta: Array) -> tuple[Quadrature, Array, Array]:
        """The quadrature, and the eigenvalues of inv(A) and of B at its nodes. Period effects remove the one at 1."""
        transition = self.observed.transition(theta)
        quadrature = transition.quadrature
        if self.panel.period_effects:
            quadrature = quadrature.with_node(0.0 if transition.graph is None else 1.0, -1.0)
        b = transition.at(quadrature.nodes)
        b = b / np.maximum(np.abs(b) / LARGEST_POWER ** (1 / self.panel.n_periods), 1)
        return quadrature, 1 / (1 - transition.rho * quadrature.nodes), b

    @property
    def is_adjusted(self) -> bool:
        return self.panel.unit_effects

    def adjustment(self, theta: Array) -> tuple[float, Array]:
        if not self.is_adjusted:
            return super().adjustment(theta)
        (quadrature, inverse, b), periods = self._spectrum(theta), self.panel.n_periods
        k = np.arange(1, periods)
        shares, powers = (periods - k) / periods, np.vander(b, periods - 1, increasing=True)
        in_tau = powers @ shares * inverse
        slopes = self.observed.chosen(in_tau * b * quadrature.nodes, in_tau, in_tau * quadrature.nodes)
        return float(quadrature.trace(b * (powers @ (shares / k)))) / self.n, quadrature.trace(slopes) / self.n

    def has_run_away(self, theta: Array) -> bool:
        at_an_end = any(map(Parameter.is_at_a_closed_end, self.process.parameters, theta))
        return at_an_end or abs(self.adjustment(theta)[0]) * self.n > RUNAWAY * self.n_units

    def spill_products(self, theta: Array) -> Array:
        """At each eigenvalue G_k is a lower triangular Toeplitz matrix over the periods. For two of those, X and Y,
        tr(QXQY) = tr(XY) - 2 (X'1)'(Y1) / T + (1'X1) (1'Y1) / T²."""
        (quadrature, inverse, b), periods = self._spectrum(theta), self.panel.n_periods
        now = np.vander(b, periods, increasing=True).T * inverse  # y's response to an error 0, 1, ... periods ago
        past = np.vstack([0 * now[:1], now[:-1]])
        columns = self.observed.chosen(now * quadrature.nodes, past, past * quadrature.nodes)
        products = periods * columns[:, None, 0] * columns[None, :, 0]
        if self.panel.unit_effects:
            row_sums = columns.cumsum(axis=1)
            totals = row_sums.sum(axis=1) / periods
            products += totals[:, None] * totals - 2 * np.einsum("ktm,ltm->klm", row_sums[:, ::-1], row_sums) / periods
        return quadrature.trace(products)

    def describe(self) -> list[str]:
        return [text.replace(" periods", " periods after the first") for text in super().describe()]

    def fit_warnings(self, theta: Array) -> list[str]:
        radius = self.observed.transition(theta).radius
        if radius < 1:
            return []
        # The largest growth is at an end of W's spectrum. These keep it down at 1 and at -1.
        others = [name for name in (ETA, RHO) if name in self.process.names]
        rules = list(dict.fromkeys(f"{sign.join([TAU, *others])} <= 0.99" for sign in (" + ", " - ")))
        return [
            f"The estimated process is not stable: a shock grows by the factor {radius:.4g} in each period. So there "
            "are no long-run impacts, and the intervals may be wrong. Take a trend out of y, by period effects or "
            f"growth rates, or state what you know, as in constraints={rules}."
        ]

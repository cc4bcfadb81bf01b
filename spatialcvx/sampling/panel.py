"""A balanced panel as one long cross-section: Lee and Yu's (2010) transformation, and the operator on its rows.

The observed rows go period by period. An effect is removed by taking orthonormal contrasts, over the periods for
the unit effects and over the units for the period effects. That leaves N (T - 1), (N - 1) T or (N - 1) (T - 1)
rows whose errors are still uncorrelated, with one variance, and which follow the same spatial model. So a fit,
its counts and its tests are those of a cross-section, with ``PanelOperator`` for its graph.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ..arrays import Array
from ..operator.operator import Operator
from ..operator.probes import Probes
from ..operator.solve import Inverse
from ..process.process import SpatialProcess
from ..rules.rule import RHO_ERROR
from .sample import EstimationSample

MOST_EXACT_PROBES = 1500
"""Period effects tie all the units together, so exact traces take a solve for each. Up to this many, they get it."""


def contrasts(values: Array) -> Array:
    """F' @ values, where the m - 1 columns of F are orthonormal and sum to zero.

    F is a Householder reflection without its last column. It is near the identity, so row i still stands for i.
    """
    centred = values - values.mean(axis=0)
    return centred[:-1] - centred[-1] / (math.sqrt(len(values)) + 1)


def deviations(values: Array) -> Array:
    """F @ values: the deviations from their mean that have these contrasts."""
    root = math.sqrt(len(values) + 1)
    last = -values.sum(axis=0, keepdims=True) / root
    return np.concatenate([values + last / (root + 1), last])


@dataclass(frozen=True)
class Panel:
    """The shape of a panel, and the effects to remove. Values have a row for each observation, and any columns."""

    n_units: int
    n_periods: int
    unit_effects: bool = False
    period_effects: bool = False

    @property
    def has_effects(self) -> bool:
        return self.unit_effects or self.period_effects

    @property
    def width(self) -> int:
        """The rows in each block of the transformed data."""
        return self.n_units - self.period_effects

    @property
    def blocks(self) -> int:
        return self.n_periods - self.unit_effects

    @property
    def pooled(self) -> Panel:
        """The same rows as they were observed, with no effects removed."""
        return Panel(self.n_units, self.n_periods)

    def kinds(self) -> str:
        """Which effects it has, in words; empty if none."""
        kinds = {"unit": self.unit_effects, "period": self.period_effects}
        return " and ".join(kind for kind, present in kinds.items() if present)

    def by_kind(self, of_units: Array, of_periods: Array) -> dict[str, Array]:
        """The effects that it has. Of both kinds, those of the periods sum to zero."""
        level = np.nanmean(of_periods) if self.unit_effects and self.period_effects else 0.0
        found = {"unit": of_units + level, "period": of_periods - level}
        return {kind: values for kind, values in found.items() if kind in self.kinds()}

    def reduce(self, values: Array) -> Array:
        """The observed rows, rid of the effects."""
        return self._along_both(contrasts, values, self.n_periods)

    def restore(self, values: Array) -> Array:
        """Transformed rows as observed rows less their effects: ``restore(reduce(x))`` is x demeaned."""
        return self._along_both(deviations, values, self.blocks)

    def _along_both(self, change: Callable[[Array], Array], values: Array, blocks: int) -> Array:
        grid = values.reshape(blocks, len(values) // blocks, *values.shape[1:])
        if self.unit_effects:
            grid = change(grid)
        if self.period_effects:
            grid = change(grid.swapaxes(0, 1)).swapaxes(0, 1)
        return grid.reshape(grid.shape[0] * grid.shape[1], *values.shape[1:])

    def repeat(self, labels: Array) -> Array:
        """Something that each unit has, for each transformed row."""
        return np.tile(labels[: self.width], self.blocks)

    def apply(self, function: Callable[[Array], Array], values: Array) -> Array:
        """A linear map of one cross-section, applied to each block of the transformed rows in a single call."""
        columns = values.reshape(self.blocks, self.width, -1).swapaxes(0, 1).reshape(self.width, -1)
        images = contrasts(function(deviations(columns))) if self.period_effects else function(columns)
        return images.reshape(self.width, self.blocks, -1).swapaxes(0, 1).reshape(values.shape)


class PanelMatrix(LinearOperator):
    """W on the transformed rows: in each block W itself or, with period effects, F'WF. It is never formed."""

    def __init__(self, graph: Operator, panel: Panel) -> None:
        super().__init__(float, (panel.width * panel.blocks,) * 2)
        self.graph = graph
        self.panel = panel

    def _matmat(self, values: Array) -> Array:
        return self.panel.apply(self.graph.lag, values)

    def _rmatmat(self, values: Array) -> Array:
        return self.panel.apply(partial(self.graph.lag, transpose=True), values)

    _matvec = _matmat
    _rmatvec = _rmatmat

    def sum(self, axis: int) -> Array:
        return (self if axis else self.T) @ np.ones(self.shape[0])


@dataclass
class PanelInverse:
    """inv(A) on the transformed rows, from that of one ``cross_section``."""

    cross_section: Inverse
    panel: Panel
    rho: float

    def solve(self, right: Array, transpose: bool = False) -> Array:
        return self.panel.apply(partial(self.cross_section.solve, transpose=transpose), right)


class PanelOperator(Operator):
    """The operator of a panel's transformed rows. All the work is done on one ``cross_section``.

    With period effects the rows of W must sum to 1. The constant is then an eigenvector of W, with eigenvalue 1,
    and the contrasts remove just that one.
    """

    def __init__(self, cross_section: Operator, panel: Panel) -> None:
        self.cross_section = cross_section
        self.panel = panel
        self.W = PanelMatrix(cross_section, panel)
        self.n = self.W.shape[0]
        self.radius = cross_section.radius
        self.requested = cross_section.requested
        self.seed = cross_section.seed
        self.copies = panel.blocks
        self.trace = -float(panel.blocks) if panel.period_effects else 0.0  # each block has lost the eigenvalue 1

    @property
    def among_units(self) -> Operator:
        return self.cross_section

    @property
    def one_copy(self) -> Operator:
        return PanelOperator(self.cross_section, replace(self.panel, n_periods=1, unit_effects=False))

    @property
    def sparse(self) -> sp.csr_array:
        assert not self.panel.period_effects  # they tie all the units together
        return sp.csr_array(sp.block_diag([self.cross_section.W] * self.copies, format="csr"))

    @property
    def has_exact_probes(self) -> bool:
        return self.cross_section.has_exact_probes

    def pair_trace(self, other: Operator) -> float:
        one, other = self.cross_section, other.among_units
        trace = one.pair_trace(other)
        if self.panel.period_effects:
            trace -= one.W.sum(axis=0) @ other.W.sum(axis=0) / one.n + 1
        return self.copies * trace

    def variances(self, inverse: Any) -> Array:
        assert not self.panel.period_effects
        return self.panel.repeat(self.cross_section.variances(inverse.cross_section))

    def _in_all_blocks(self, logdet: Array, rho: float) -> Array:
        """log|A| and its derivatives, from those of one cross-section."""
        if self.panel.period_effects:
            gap = 1 - rho
            logdet = logdet - np.array([math.log(gap), -1 / gap, -1 / gap**2])[: len(logdet)]
        return self.panel.blocks * logdet

    def logdet(self, rho: float, derivatives: int = 0) -> Array:
        return self._in_all_blocks(self.cross_section.logdet(rho, derivatives), rho)

    def rough_logdet(self, rho: float, derivatives: int = 0) -> Array:
        return self._in_all_blocks(self.cross_section.rough_logdet(rho, derivatives), rho)

    def logdet_at(self, rho: float) -> float:
        return self._in_all_blocks(np.array([self.cross_section.logdet_at(rho)]), rho).item()

    def sharpen(self, rho: float) -> bool:
        return self.cross_section.sharpen(rho)

    def settle(self) -> None:
        self.cross_section.settle()

    def inverse(self, rho: float) -> PanelInverse:
        return PanelInverse(self.cross_section.inverse(rho), self.panel, rho)

    def lag(self, values: Array, transpose: bool = False) -> Array:
        return (self.W.T if transpose else self.W) @ values

    @cached_property
    def probes(self) -> Probes:
        """The blocks do not touch each other, so they all share one cross-section's colours."""
        own = self.cross_section.probes
        colours, exact = own.colours, own.exact
        if self.panel.period_effects and exact and own.count < self.panel.n_units:
            exact = self.panel.n_units <= MOST_EXACT_PROBES
            colours = np.arange(self.panel.n_units) % MOST_EXACT_PROBES
        return Probes(self.panel.repeat(colours), exact, self.seed)

    def g_diagonal(self, inverse: Any) -> Array:
        """The diagonal of G. With period effects its sum is exact, and each entry is off by about 1 / N."""
        own = self.panel.repeat(self.cross_section.g_diagonal(inverse.cross_section))
        if self.panel.period_effects:
            own += -self.logdet(inverse.rho, 2)[1] / self.n - own.mean()
        return own

    def frobenius(self, rho: float, inverse: Any) -> float:
        graph = self.cross_section
        trace = graph.frobenius(rho, inverse.cross_section)
        if self.panel.period_effects:  # the columns of G lose their means
            column_sums = inverse.cross_section.solve(graph.W.sum(axis=0), transpose=True)
            trace -= column_sums @ column_sums / graph.n
        return self.panel.blocks * trace

    def _dense_inverse(self, rho: float) -> None:
        """There is none, so ``weighted_trace`` uses the probes."""

    def approximations(self) -> list[str]:
        return self.cross_section.approximations()


@dataclass(eq=False)
class PanelSample(EstimationSample):
    """Each unit in each period, period by period, with any fixed effects removed by contrasts."""

    panel: Panel = field(kw_only=True)

    @property
    def effects(self) -> str:
        return self.panel.kinds()

    def over_rows(self, panel: Panel) -> SpatialProcess:
        """The process on the rows that a panel's effects leave."""
        return self.cross_section.with_graphs(partial(PanelOperator, panel=panel))

    @cached_property
    def observed(self) -> SpatialProcess:
        return self.over_rows(self.panel.pooled)

    @cached_property
    def process(self) -> SpatialProcess:
        return self.over_rows(self.panel)

    @property
    def cells(self) -> Array:
        """The place of each observed row in the grid of the periods by the units."""
        return np.arange(len(self.observation_weights))

    @property
    def unit_of_row(self) -> Array:
        return self.cells % self.n_units

    def reduce(self, values: Array) -> Array:
        return self.panel.reduce(values)

    def restore(self, values: Array) -> Array:
        return self.panel.restore(values)

    @property
    def n_units(self) -> int:
        return self.panel.n_units

    def repeat(self, labels: Array) -> Array:
        return self.panel.repeat(labels)

    def by_unit(self, values: Array) -> Array:
        return self.restore(values).reshape(self.panel.n_periods, self.n_units, *values.shape[1:])

    @property
    def is_clustered(self) -> bool:
        return True

    def describe(self) -> list[str]:
        shape = f"{self.n_units:,} units by {self.panel.n_periods:,} periods"
        return [f"{shape}, with {self.kind_of_effects or 'no'} effects"]

    def estimated_effects(self, theta: Array, y: Array, mean: Array, residuals: Array) -> dict[str, Array]:
        """y without its errors is theta times its own lags, plus the columns' part, plus the effects."""
        if not self.panel.has_effects:
            return {}
        exact = y
        if RHO_ERROR in self.process.names:  # else the errors sum to zero over each effect's rows
            exact = y - self.observed.spread_errors(theta, residuals)
        grid = (exact - self.observed.lags(exact) @ theta - mean).reshape(self.panel.n_periods, self.n_units)
        of_units = grid.mean(axis=0) * self.panel.unit_effects
        return self.panel.by_kind(of_units, (grid - of_units).mean(axis=1))

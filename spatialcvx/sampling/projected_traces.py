"""tr(QG) / tr Q as a function of rho, for a projection Q that ties the rows of a panel together.

With b = Q z for probes z, it is sum(b'G b) / sum(b'b). Both sums have the same probes, so most of their noise cancels.
"""

import math
from collections.abc import Iterable
from functools import cached_property
from itertools import islice

import numpy as np

from ..arrays import TINY, Array
from ..operator.interpolation import Grid, Interpolant
from .coupled import EXACT_CELLS, CoupledSample
from .g_matrices import WeightedG

NODE_STEP = 0.15
"""The spacing, in atanh(rho), of the exact values through which it is interpolated, to about 1e-7."""

NEGLIGIBLE, MOST_TERMS = 1e-7, 512
"""The power of rho at which the series of a stochastic trace ends. Its last term stands for all that follow."""


class ProjectedTraces:
    def __init__(self, sample: CoupledSample) -> None:
        self.sample = sample
        self.is_exact = sample.is_exact(len(sample.cells))
        self.moves = sample.missing is not None and sample.missing.moves
        self._moments = np.zeros(0)

    @cached_property
    def _colours(self) -> Array:
        """Of the equations. The effects tie a unit's rows together, so its colour changes with the period."""
        sample, count = self.sample, self.sample.n_colours
        if self.is_exact:
            return np.arange(len(sample.equations.rows))
        colours = np.random.default_rng(0).permutation(count)[sample.colouring()]  # or the next would be a neighbour's
        return ((colours[sample.unit_of_row] + sample.cells // sample.n_units) % count)[sample.equations.rows]

    def _probes(self, rho: float) -> Iterable[Array]:
        if self.moves or (self._colours.max() + 1) * len(self._colours) > EXACT_CELLS:
            return (self.sample.projected(np.array([rho]), block) for block in self.sample.probes(self._colours))
        return self._kept_probes

    @cached_property
    def _kept_probes(self) -> list[Array]:
        return [self.sample.projected(np.zeros(1), block) for block in self.sample.probes(self._colours)]

    def mean(self, rho: float) -> float:
        if self.moves:  # Q may jump at rho = 0, which no polynomial follows
            return self._by_solves(rho)
        return float(self._interpolant(rho)[0]) if self.is_exact else self._by_series(rho)

    def mean_of_square(self, rho: float) -> float:
        """tr(QGQG) / tr Q. Only a standard error needs it, so where it is stochastic two blocks of probes will do."""
        theta = np.array([rho])
        blocks = islice(self._probes(rho), None if self.is_exact else 2)
        G = WeightedG(self.sample.process, theta, self.sample.equations)
        return _ratio((block, G.apply(self.sample.spill(theta, block)[0])[..., 0]) for block in blocks)

    def _by_solves(self, rho: float) -> float:
        G = WeightedG(self.sample.process, np.array([rho]), self.sample.equations)
        return _ratio((block, G.apply(block)[..., 0]) for block in self._probes(rho))

    @cached_property
    def _interpolant(self) -> Interpolant:
        return Interpolant(self._by_solves, Grid(NODE_STEP))

    def _by_series(self, rho: float) -> float:
        """G = W + rho W² + ..., and a product with W costs far less than a solve."""
        count = min(math.ceil(math.log(NEGLIGIBLE) / math.log(max(abs(rho), NEGLIGIBLE))) + 1, MOST_TERMS)
        if count > len(self._moments):
            self._moments = self._traces_of_powers(count + count // 4)
        moments = self._moments[:count]
        return float(moments @ rho ** np.arange(count) + moments[-2:].mean() * rho**count / (1 - rho))

    def _traces_of_powers(self, count: int) -> Array:
        graph, equations = self.sample.process.graph, self.sample.equations
        assert graph is not None
        W, totals, size = graph.sparse, np.zeros(count), 0.0
        for block in self._probes(0.0):
            left, right = equations.placed(block * equations.roots[:, None]), equations.unweighted(block)
            size += np.vdot(left, right)
            for k in range(count):
                right = W @ right
                totals[k] += np.vdot(left, right)
        return totals / max(size, TINY)


def _ratio(pairs: Iterable[tuple[Array, Array]]) -> float:
    total, size = np.sum([[np.sum(block * image), np.sum(block**2)] for block, image in pairs], axis=0)
    return float(total / max(size, TINY))

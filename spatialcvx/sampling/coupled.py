"""What the dynamic, the random-effects and the incomplete panel share: no transformation makes them a cross-section.

With Q the projection off the effects and the gaps, n its trace, and P_k = Q G_k, each solves

    (what theta_k multiplies)' Q e / e'Q e = tr(P_k) / n.

The standard errors need products with the P_k, and their traces.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..arrays import Array
from ..operator.probes import FEWEST_COLOURS, Probes
from .g_matrices import Equations, WeightedG
from .panel import PanelSample

EXACT_CELLS = 4_000_000
"""Traces are exact if a probe for each row, or for each unit, takes no more numbers than this."""

PROBE_CELLS = 2_000_000
"""Otherwise the probes take about this many..."""

BLOCK_CELLS = 500_000
"""...and so many at a time."""


@dataclass(eq=False)
class CoupledSample(PanelSample):
    """Its methods take values on the observed rows that have an equation, weighted, with columns along a last axis."""

    @property
    def has_information(self) -> bool:
        """Whether ``g_matrices`` gives all that the expected information needs."""
        return False

    @cached_property
    def _observed_equations(self) -> Equations:
        return self.equations

    def demeaned(self, theta: Array, values: Array) -> Array:
        """Q @ values."""
        return self.projected(theta, values)

    def spill(self, theta: Array, errors: Array) -> Array:
        """P_k @ errors, with k along a first axis."""
        images = WeightedG(self.observed, theta, self._observed_equations).apply(errors)
        return np.stack([self.demeaned(theta, image) for image in np.moveaxis(images, -1, 0)])

    def spill_products(self, theta: Array) -> Array:
        """tr(P_k P_l). Only an estimator that maximises no likelihood needs it."""
        raise NotImplementedError

    @cached_property
    def summing(self) -> sp.csr_array:
        """The matrix that sums each unit's rows."""
        units = self.unit_of_row[self._observed_equations.rows]
        return sp.csr_array((np.ones(len(units)), (units, np.arange(len(units)))), shape=(self.n_units, len(units)))

    def is_exact(self, probes: int) -> bool:
        """Whether so many probes are affordable, or asked for."""
        requested = "auto" if self.cross_section.graph is None else self.cross_section.graph.requested
        return requested in ("eigen", "lu") or (requested == "auto" and probes * len(self.cells) <= EXACT_CELLS)

    @property
    def n_colours(self) -> int:
        """The number of probes, where exact ones cost too much."""
        return max(PROBE_CELLS // len(self.cells), FEWEST_COLOURS)

    def colouring(self) -> Array:
        """At most that many colours for the units."""
        graph, count = self.cross_section.graph, self.n_colours
        return np.arange(self.n_units) % count if graph is None or count >= self.n_units else graph.colouring(count)

    def probes(self, colours: Array) -> Iterator[Array]:
        """Those of some colours, in blocks that are narrow enough to be spread over all the rows."""
        graph, width = self.cross_section.graph, max(BLOCK_CELLS // len(self.cells), 1)
        for block in Probes(colours, False, 0 if graph is None else graph.seed):
            yield from np.hsplit(block, np.arange(width, block.shape[1], width))

    def unit_probes(self) -> Iterator[Array]:
        return self.probes(np.arange(self.n_units) if self.is_exact(self.n_units) else self.colouring())

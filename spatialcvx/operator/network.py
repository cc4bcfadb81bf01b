"""All that depends on the graph alone, computed when first needed and then kept.

The fits of a bootstrap share one Network, and so do those of a study on one graph. Nothing here depends on a
response, or on the order in which things are asked for, so sharing changes no result.
"""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from ..arrays import Array, Recent
from ..progress import stage
from . import graph
from .costs import Costs
from .interpolation import Grid, Interpolant
from .solve import (
    IMAGINARY_STEP,
    RESIDUAL,
    DenseInverse,
    Pencil,
    SparseInverse,
    Spectrum,
    eigenvalues,
    iterate,
    logdet_and_slope,
)

DENSE_SHARE = 0.1
"""Weights that fill more of their matrix than this are faster as an array..."""
DENSE_DEGREE = 20
"""...unless the graph is so small that this means only a few neighbours each..."""
DENSE_UNITS = 12_000
"""...or so large that one array takes over a gigabyte."""
NODE_STEP = 0.1
"""The spacing in atanh(rho) of the factorisations through which log|A| is interpolated, to about 1e-9."""
SLOPED_NODE_STEP = 0.16
"""The spacing that is as precise if each factorisation also gives the slope."""
FITS_THE_CACHE = 300
"""So few units gain nothing from a new order."""
MOST_KEPT_CELLS = 10_000_000
"""Results at single values of rho are forgotten, oldest first, once they take over 80 MB."""
MOST_SHARED = 4
"""The graphs that a study keeps. One that draws a new graph for each sample must not keep them all."""

T = TypeVar("T")


class Network:
    """W is the normalised matrix divided by ``radius``. Results are in the caller's order of units."""

    def __init__(self, links: sp.csr_array, normalize: bool) -> None:
        self.radius = 1.0 if normalize else graph.spectral_radius(links)
        self.W = graph.row_normalize(links) if normalize else links / self.radius
        self.n = n = links.shape[0]
        self.is_dense = n <= DENSE_UNITS and self.W.nnz > max(DENSE_SHARE * n**2, DENSE_DEGREE * n)
        self._kept: dict[Hashable, Any] = {}
        self.recall = Recent[Any](int(np.clip(MOST_KEPT_CELLS // n, 4, 100))).get  # numbers and vectors at one rho
        self._factor: Recent[SparseInverse | DenseInverse] = Recent()

    @cached_property
    def component(self) -> Array:
        if graph.degrees(self.W).max() == self.n - 1:  # one unit links them all
            return np.zeros(self.n, int)
        return self.from_local(connected_components(self.local, directed=False)[1])

    @cached_property
    def order(self) -> Array:
        """The units, with neighbours close together. A product with W then finds its operands in the cache."""
        if self.is_dense or self.n <= FITS_THE_CACHE:
            return np.arange(self.n)
        return reverse_cuthill_mckee(self.W, symmetric_mode=False)

    @cached_property
    def local(self) -> sp.csr_array:
        """W in that order."""
        return graph.restrict(self.W, self.order)

    def from_local(self, values: Array) -> Array:
        """Values that follow ``order``, back in the caller's order."""
        restored = np.empty_like(values)
        restored[self.order] = values
        return restored

    @cached_property
    def array(self) -> Array:
        """W as an array, for dense weights."""
        return self.W.toarray()

    @cached_property
    def twin(self) -> sp.csr_array | None:
        """The symmetric matrix that is similar to ``local``, if there is one."""
        return graph.symmetric_twin(self.local, self.component[self.order])

    @cached_property
    def link_traces(self) -> tuple[float, float]:
        """tr(W'W) and tr(WW)."""
        if self.is_dense:
            mutual = np.einsum("ij,ji->", self.array, self.array)
        else:
            mutual = self.local.multiply(self.local.T).sum()
        return float(self.W.data @ self.W.data), float(mutual)

    @cached_property
    def costs(self) -> Costs:
        return Costs.dense(self.n) if self.is_dense else Costs.sparse(self.local)

    @cached_property
    def spectrum(self) -> Spectrum:
        """log|A| from the eigenvalues."""
        with stage("log-determinant: eigenvalues"):
            matrix = self.local if self.twin is None else self.twin
            return Spectrum(eigenvalues(matrix, self.component[self.order], self.twin is not None))

    @cached_property
    def interpolant(self) -> Interpolant:
        """log|A| from factorisations at nearby values of rho."""
        if self.is_dense:  # there a complex factorisation costs four real ones, and not one and a half
            return Interpolant(self.exact_logdet, Grid(NODE_STEP))
        return Interpolant(self._logdet_and_slope, Grid(SLOPED_NODE_STEP), with_slopes=True)

    def _logdet_and_slope(self, rho: float) -> tuple[float, float]:
        if rho == 0:
            return 0.0, 0.0
        with stage(f"log-determinant at rho = {rho / self.radius:.3g}"):
            return logdet_and_slope(self.pencil.at(complex(rho, IMAGINARY_STEP)), "NATURAL")

    @cached_property
    def pencil(self) -> Pencil:
        with stage("ordering the units"):
            return Pencil(self.local, self.order)

    def exact_logdet(self, rho: float) -> float:
        """log|A| from a factorisation at this rho."""
        if rho == 0:
            return 0.0
        with stage(f"log-determinant at rho = {rho / self.radius:.3g}"):
            return self.recall(("logdet", rho), lambda: self.factor(rho).logdet())

    def factor(self, rho: float) -> SparseInverse | DenseInverse:
        """A factorisation of A. The last one is kept, as standard errors, impacts and tests all want the same."""
        return self._factor.get(
            rho, lambda: DenseInverse(self.array, rho) if self.is_dense else SparseInverse(self.pencil, rho)
        )

    def iterate(self, rho: float, right: Array, transpose: bool, residual: float = RESIDUAL) -> Array | None:
        """Solve with A by Krylov steps, a column at a time. None if they do not converge."""
        weights = self.array if self.is_dense else self.local
        columns = right.reshape(self.n, -1)
        solutions = np.empty(columns.shape, order="F")
        for j in range(columns.shape[1]):
            solution = iterate(weights.T if transpose else weights, rho, columns[self.order, j], residual)
            if solution is None:
                return None
            solutions[self.order, j] = solution
        return solutions.reshape(right.shape)

    def keep(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Something that depends on the graph and on ``key``, such as a seed."""
        if key not in self._kept:
            self._kept[key] = compute()
        return self._kept[key]

    def __getstate__(self) -> dict[str, Any]:
        """Without what is large and quick to make again, or cannot be pickled."""
        return {name: value for name, value in vars(self).items() if name not in ("local", "array", "twin", "pencil")}


Shelf = list[tuple[sp.csr_array, bool, Network]]
_SHELF: ContextVar[Shelf | None] = ContextVar("shelf", default=None)


@contextmanager
def sharing(shelf: Shelf) -> Iterator[None]:
    """Within this block, fits on equal graphs share a Network, which is kept on ``shelf``."""
    token = _SHELF.set(shelf)
    try:
        yield
    finally:
        _SHELF.reset(token)


def network_of(links: sp.csr_array, normalize: bool) -> Network:
    """A new Network, unless the caller is within ``sharing``: the library keeps nothing between separate fits."""
    shelf = _SHELF.get()
    if shelf is None:
        return Network(links, normalize)
    for kept_links, kept_normalize, network in list(shelf):
        if kept_normalize == normalize and graph.are_identical(kept_links, links):
            return network
    network = Network(links, normalize)
    shelf[:] = [*shelf, (links, normalize, network)][-MOST_SHARED:]
    return network

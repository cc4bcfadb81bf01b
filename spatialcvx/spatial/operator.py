"""The spatial operator A = I - rho W, and the choice of method for each thing asked of it."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, reduce
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..arrays import Array
from . import graph
from .interpolation import Interpolant
from .logdet import Series, Spectrum, eigenvalues, ranks
from .probes import Probes, distant_colours
from .solve import DenseInverse, Inverse, IterativeInverse, Pencil, SparseInverse, factorize

METHODS = ("auto", "eigen", "lu", "series")
RHO_LIMIT = 0.9999
"""How close to the end of its range rho may come."""


class Operator:
    """Everything a model needs from its weights.

    ``W`` is the normalised matrix divided by ``radius``, so rho always lies in (-1, 1) here; the user's rho
    is this one divided by ``radius``.
    """

    def __init__(self, links: sp.csr_array, normalize: bool, method: str = "auto", seed: int = 0) -> None:
        self.radius = 1.0 if normalize else graph.spectral_radius(links)
        self.W = graph.row_normalize(links) if normalize else links / self.radius
        self.n = links.shape[0]
        self.requested, self.seed = method, seed
        self._is_dense = self.n <= 4000 and self.W.nnz > max(0.1 * self.n**2, 20 * self.n)

    @cached_property
    def component(self) -> Array:
        return connected_components(self.W, directed=False)[1]

    @cached_property
    def _band_cells(self) -> int:
        """The size of a banded factor: a cheap, pessimistic measure of the cost of an LU."""
        return self.n**2 if self.n <= 3500 else self.n * graph.bandwidth(self.W)

    @cached_property
    def _pencil(self) -> Pencil:
        return Pencil(self.W)

    @cached_property
    def method(self) -> str:
        """How log|A| is computed."""
        if self.requested != "auto":
            return self.requested
        if self._is_dense or np.sum(np.bincount(self.component) ** 3.0) <= max(2e7, 400 * self.n):
            return "eigen"
        return "lu" if self._band_cells <= 2e7 else "series"

    @cached_property
    def logdet(self) -> Callable[..., Array]:
        """``logdet(rho, 2)`` is log|A| and its two derivatives, -tr(G) and -tr(G²), with G = W inv(A)."""
        if self.method == "lu":
            return Interpolant(self.logdet_at, 0.1)
        twin = graph.symmetric_twin(self.W)
        matrix = self.W if twin is None else twin
        if self.method == "series":
            return Series(matrix, twin is not None, self.seed)
        return Spectrum(eigenvalues(matrix, self.component, twin is not None))

    def logdet_at(self, rho: float) -> float:
        """log|A| at a single rho, without interpolation."""
        if rho == 0:
            return 0.0
        if self.method == "lu":
            return SparseInverse(self._pencil, rho).logdet()
        return float(self.logdet(rho)[0])

    @cached_property
    def rough_logdet(self) -> Callable[..., Array]:
        """log|A| without a factorisation for each rho: enough to find the valley in which a fit starts."""
        return Series(self.W, False, self.seed, 2, 60) if self.method == "lu" else self.logdet

    def sharpen(self, rho: float) -> bool:
        """Add probes if a stochastic log|A| is too noisy at ``rho``; say whether any were added."""
        before = self.logdet
        if isinstance(before, Series):
            self.logdet = before.sharpened(rho)
        return self.logdet is not before

    def inverse(self, rho: float) -> Inverse:
        """An object that solves with A."""
        if self._is_dense:
            return DenseInverse(self.W, rho)
        if self.requested in ("eigen", "lu") or self._band_cells <= 2e8:
            return SparseInverse(self._pencil, rho)
        return IterativeInverse(self.W, rho)

    @cached_property
    def probes(self) -> Probes:
        """Exact probes where they are affordable or asked for, else a colouring."""
        largest = int(np.bincount(self.component).max())
        budget = int(np.clip(1_200_000 // self.n, 32, 256))
        affordable = self.requested == "auto" and (largest * self.n <= 2_500_000 or self._is_dense)
        if largest <= budget or affordable or self.requested in ("eigen", "lu"):
            return Probes(ranks(self.component), True, self.seed)
        return Probes(distant_colours(self.W, budget), False, self.seed)

    def variances(self, inverse: Inverse) -> Array:
        """The diagonal of inv(A'A)."""
        return reduce(np.add, (np.einsum("ij,ij->i", block, block) for block in map(inverse.solve, self.probes)))

    def feedback(self, inverse: Inverse) -> Array:
        """The diagonal of G. That of inv(A) is 1 + rho times this."""
        return reduce(np.add, (np.einsum("ij,ij->i", block, self.W @ inverse.solve(block)) for block in self.probes))

    def weighted_trace(self, inverse: Inverse, weights: Array) -> float:
        """tr(KGKG) for the diagonal matrix K of ``weights``."""

        def apply(block: Array) -> Array:
            return weights[:, None] * (self.W @ inverse.solve(block))

        return float(sum(np.vdot(block, apply(apply(block))) for block in self.probes))

    def frobenius(self, rho: float, inverse: Inverse) -> float:
        """tr(G'G)."""
        if self.method == "lu" and np.sum(graph.degrees(self.W) ** 2.0) <= 500 * self.n:
            # It is the slope in h of log|A'A + h W'W|, which one complex step gives to full precision.
            system = sp.eye_array(self.n, format="csr") - rho * self.W
            factor = factorize((system.T @ system + 1e-20j * (self.W.T @ self.W)).tocsc())
            return float(np.angle(factor.U.diagonal()).sum() * 1e20)
        return float(sum(np.sum((self.W @ inverse.solve(block)) ** 2) for block in self.probes))

    def approximations(self) -> list[str]:
        """The stochastic approximations used so far, in words."""
        used = []
        series, probes = self.__dict__.get("logdet"), self.__dict__.get("probes")
        if isinstance(series, Series):
            kind = "Chebyshev" if series.symmetric else "power"
            used.append(f"log|A| by a {kind} series with {series.probes} stochastic probes (seed {self.seed})")
        if probes is not None and not probes.exact:
            used.append(f"diagonals and traces by {probes.count} stochastic probes (seed {self.seed})")
        return used

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_pencil"}

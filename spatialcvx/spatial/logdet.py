"""log|I - rho W| with two derivatives: from eigenvalues, or from a series with stochastic traces."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp

from ..arrays import Array
from ..errors import check_dense
from .graph import degrees

_MAX_TERMS = 800
_MAX_PROBES = 1024
_BLOCK = 8


def eigenvalues(matrix: sp.csr_array, component: Array, symmetric: bool) -> Array:
    """All the eigenvalues, a batch of equally sized components at a time."""
    sizes = np.bincount(component)
    rank = ranks(component)
    links = matrix.tocoo()
    found = []
    for size in np.unique(sizes[sizes > 1]):
        members = np.flatnonzero(sizes == size)
        check_dense(size * len(members), size, "method='eigen'", "Use method='lu' or method='auto'.")
        inside = sizes[component[links.row]] == size
        rows, columns = links.row[inside], links.col[inside]
        stack = np.zeros((len(members), size, size))
        stack[np.searchsorted(members, component[rows]), rank[rows], rank[columns]] = links.data[inside]
        found.append((np.linalg.eigvalsh(stack) if symmetric else np.linalg.eigvals(stack)).ravel())
    return np.concatenate(found)


def ranks(component: Array) -> Array:
    """Number the units 0, 1, ... within each component."""
    order = np.argsort(component, kind="stable")
    rank = np.empty(len(component), int)
    rank[order] = np.arange(len(component)) - np.searchsorted(component[order], component[order])
    return rank


class Spectrum:
    """Exact, from the eigenvalues of W."""

    def __init__(self, values: Array) -> None:
        self.values = values

    def __call__(self, rho: float, derivatives: int = 0) -> Array:
        gap = 1 - rho * self.values
        ratio = self.values / gap
        return np.array([np.log(np.abs(gap)).sum(), -ratio.sum().real, -(ratio @ ratio).real])


class Series:
    """A series in the traces of polynomials of W: the first four exact, the rest from random probes.

    With a real spectrum the polynomials are Chebyshev's, and with t = rho / (1 + sqrt(1 - rho²)),
    log|A| = -n log(1 + t²) - 2 sum_k t^k tr T_k(W) / k. Otherwise they are powers, and
    log|A| = -sum_k rho^k tr W^k / k. Terms are added as a larger rho needs them, up to ``most``.
    """

    def __init__(
        self, matrix: sp.csr_array, symmetric: bool, seed: int, probes: int = _BLOCK, most: int = _MAX_TERMS
    ) -> None:
        self.matrix, self.symmetric, self.seed, self.probes, self.most = matrix, symmetric, seed, probes, most
        self.exact = self._exact_traces()
        self.traces = np.zeros((probes, 0))

    def __call__(self, rho: float, derivatives: int = 0) -> Array:
        return self._by_probe(rho).mean(axis=1)

    def sharpened(self, rho: float) -> Series:
        """Itself, or a series with more probes if its noise moves rho by over 0.03 standard errors."""
        _, slope, curvature = self._by_probe(rho)
        # The information in rho is at least about tr(G²), which is minus the curvature.
        needed = slope.var(ddof=1) / (0.03**2 * max(abs(curvature.mean()), 1e-12))
        probes = min(_BLOCK * math.ceil(needed / _BLOCK), _MAX_PROBES)
        return self if probes <= self.probes else Series(self.matrix, self.symmetric, self.seed, probes)

    def _by_probe(self, rho: float) -> Array:
        root = math.sqrt(1 - rho * rho)
        t = rho / (1 + root) if self.symmetric else rho
        count = int(np.clip(math.log(1e-9) / math.log(max(abs(t), 1e-3)), 6, self.most))
        if count > self.traces.shape[1]:
            self.traces = self._sample(min(self.most, 2 * math.ceil(0.6 * count)))
        traces, k = self.traces[:, :count], np.arange(1, count + 1)
        terms = np.stack([t**k / k, t ** (k - 1), (k - 1) * t ** np.maximum(k - 2, 0)])
        sums = terms @ traces.T
        if not self.symmetric:  # the traces of high powers level off: sum that tail in closed form
            whole = np.array([-math.log1p(-t), 1 / (1 - t), 1 / (1 - t) ** 2])
            return -sums - np.outer(whole - terms.sum(axis=1), traces[:, -2:].mean(axis=1))
        n, square = self.matrix.shape[0], 1 + t * t
        value = -n * math.log(square) - 2 * sums[0]
        slope = -2 * n * t / square - 2 * sums[1]
        curvature = -2 * n * (1 - t * t) / square**2 - 2 * sums[2]
        speed = 1 / (root * (1 + root))
        acceleration = rho * (1 + 2 * root) * speed**2 / root
        return np.stack([value, slope * speed, curvature * speed**2 + slope * acceleration])

    def _exact_traces(self) -> list[float]:
        matrix, n = self.matrix, self.matrix.shape[0]
        powers = [0.0, matrix.multiply(matrix.T).sum()]
        if degrees(matrix)[matrix.indices].sum() <= 2e8:
            square = matrix @ matrix
            fourth = square.data @ square.data if self.symmetric else square.multiply(square.T).sum()
            powers += [square.multiply(matrix if self.symmetric else matrix.T).sum(), fourth]
        if not self.symmetric:
            return powers
        higher = [4 * powers[2], 8 * powers[3] - 8 * powers[1] + n] if len(powers) > 2 else []
        return [0.0, 2 * powers[1] - n, *higher]

    def _sample(self, count: int) -> Array:
        """Estimates of the first ``count`` traces, a row for each probe."""
        traces = np.empty((self.probes, count))
        for probe, row in enumerate(traces):
            signs = np.random.default_rng([self.seed, probe]).integers(2, size=self.matrix.shape[0]) * 2.0 - 1
            previous, current = signs, self.matrix @ signs
            if self.symmetric:  # T_2k = 2 T_k² - 1 and T_2k-1 = 2 T_k T_k-1 - T_1 halve the products
                first = signs @ current
                for k in range(0, count, 2):
                    row[k : k + 2] = 2 * (current @ previous) - first, 2 * (current @ current) - len(signs)
                    following = self.matrix @ current
                    following *= 2
                    following -= previous
                    previous, current = current, following
            else:
                for k in range(count):
                    row[k], current = signs @ current, self.matrix @ current
        traces[:, : len(self.exact)] = self.exact
        return traces

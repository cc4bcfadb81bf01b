"""log|I - rho W| with two derivatives, as a series in traces of polynomials of W, which random probes estimate.

If W has a symmetric twin the polynomials are Chebyshev's, and with t = rho / (1 + sqrt(1 - rho²)),

    log|A| = -n log(1 + t²) - 2 sum_k t^k tr T_k(W) / k.

Otherwise they are powers, t = rho, and log|A| = -sum_k t^k tr W^k / k (Barry and Pace, 1999; Pace and LeSage, 2004).

Two things keep the probes few. The first four traces are known exactly, and a probe's error in those foretells most
of its error in the later ones (control variates). And term k is damped by t^k, so only the early terms need many
probes: one long probe serves the rest.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..arrays import Array
from ..progress import stage
from .graph import degrees

NOISE = 0.03
"""How far the probes' noise may move rho, in standard errors, once the series is sharpened."""
LATE_SHARE = 0.2
"""The share of that noise's variance that is left to the terms which the added probes do not reach."""
NEGLIGIBLE = 1e-9
"""The t^k at which the series ends: so small that log|A| does not jump when a term is added."""
MOST_TERMS = 800
MOST_PROBES = 1024
BLOCK = 16
"""Probes go through W together, which is three times as fast as one by one. The first block is the pilot."""
PILOT_WEIGHT = 0.005
"""The t^k at which the pilot hands over to the one long probe, whose noise is then a fraction of NOISE."""
PILOT_RHO = 0.85
"""Until the series is sharpened, the pilot is long enough for this rho."""
TERM_STEP = 4
"""Lengths are rounded up to a multiple of this, so that the fits of a study ask for the same samples."""
MOST_PATHS = 2e8
"""W² gives the third and fourth traces, if the graph has no more paths of two links than this."""
SLAB_LINKS = 500_000
"""W² is formed for rows with about this many links at a time."""
COLLINEAR = 1e-4
"""Control variates that differ by less than this share differ only by single precision's rounding."""
LANES = 64
"""A sum over the units is split into so many, to keep it fast and accurate in single precision."""


class Traces:
    """Estimates of tr P_k(matrix) for k = 1, 2, ... They depend on the seed, and not on the order of asking."""

    def __init__(self, matrix: sp.csr_array, symmetric: bool, seed: int) -> None:
        self.matrix = matrix
        self.symmetric = symmetric
        self.seed = seed
        self.n = matrix.shape[0]
        self._blocks: dict[tuple[int, int], Array] = {}
        self._long = np.zeros(0)
        self._walk: Iterator[Array] | None = None
        self._lock = threading.Lock()

    @cached_property
    def exact(self) -> Array:
        """The first two traces, or four if W² is affordable."""
        matrix = self.matrix
        mirror = matrix if self.symmetric else matrix.T.tocsr()
        second = matrix.multiply(mirror).sum()
        powers = [0.0, second]
        chebyshev = [0.0, 2 * second - self.n]
        if degrees(matrix)[matrix.indices].sum() <= MOST_PATHS:
            third = fourth = 0.0
            # The whole of W² would be the largest array of the fit.
            height = max(SLAB_LINKS * self.n // matrix.nnz, 1)
            for first in range(0, self.n, height):
                rows = slice(first, first + height)
                square = matrix[rows] @ matrix
                third += square.multiply(mirror[rows]).sum()
                fourth += square.data @ square.data if self.symmetric else square.multiply(mirror[rows] @ mirror).sum()
            powers += [third, fourth]
            chebyshev += [4 * third, 8 * fourth - 8 * second + self.n]
        return np.array(chebyshev if self.symmetric else powers)

    def block(self, number: int, terms: int) -> Array:
        """The estimates of one block of probes: a row for each probe, and a column for each term."""
        if (number, terms) not in self._blocks:
            walk = self._moments(self._signs(1 + number, BLOCK))
            self._blocks[number, terms] = np.column_stack(list(islice(walk, terms)))
        return self._blocks[number, terms]

    def long(self, terms: int) -> Array:
        """The estimates of the one long probe, which goes on from where it last stopped."""
        with self._lock, stage("log-determinant: series"):
            if terms > len(self._long):
                if self._walk is None:
                    self._walk = islice(self._moments(self._signs(0, 1)), len(self._long), None)
                walk, self._walk = self._walk, None  # an interrupted walk must not be resumed
                self._long = np.append(self._long, list(islice(walk, terms - len(self._long))))
                self._walk = walk
            return self._long[:terms]

    @cached_property
    def _single(self) -> sp.csr_array:
        """The matrix in single precision, whose rounding is far below a probe's noise. Islands fill the last lane."""
        padding = -self.n % LANES
        indptr = np.pad(self.matrix.indptr, (0, padding), mode="edge")
        shape = self.n + padding, self.n + padding
        return sp.csr_array((self.matrix.data.astype(np.float32), self.matrix.indices, indptr), shape=shape)

    def _signs(self, stream: int, count: int) -> Array:
        coins = np.random.default_rng([self.seed, stream]).integers(2, size=(self.n, count), dtype=np.int8)
        signs = np.zeros((self._single.shape[0], count), np.float32)
        signs[: self.n] = 2 * coins - 1
        return signs

    def _moments(self, signs: Array) -> Iterator[Array]:
        """z' P_k(matrix) z for k = 1, 2, ... and each column z of ``signs``."""
        matrix = self._single
        current = matrix @ signs
        while not self.symmetric:
            yield _column_products(signs, current)
            current = matrix @ current
        # T_2k-1 = 2 T_k T_k-1 - T_1 and T_2k = 2 T_k² - 1 give two terms for each product.
        previous = signs
        first = _column_products(signs, current)
        while True:
            yield 2 * _column_products(current, previous) - first
            yield 2 * _column_products(current, current) - self.n
            following = matrix @ current
            following *= 2
            following -= previous
            previous, current = current, following

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_walk": None, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _lock=threading.Lock())


@dataclass(frozen=True, eq=False)
class Series:
    """log|A| from the traces ``early``, and after them from the long probe, up to ``most`` terms in all.

    ``noise`` is how far a sharpened series may still move rho, in standard errors.
    """

    traces: Traces
    early: Array
    probes: int
    most: int = MOST_TERMS
    noise: float = 0.0

    @classmethod
    def from_pilot(cls, traces: Traces) -> Series:
        """The series for a path: its noise moves rho by a tenth of a standard error or two."""
        with stage("log-determinant: probes"):
            pilot = traces.block(0, _length(traces, PILOT_RHO, PILOT_WEIGHT))
            return cls(traces, _controlled(pilot, traces.exact).mean(axis=0), BLOCK)

    def __call__(self, rho: float, derivatives: int = 0) -> Array:
        count = min(_length(self.traces, rho, NEGLIGIBLE), self.most)
        estimates = self.early[:count]
        if count > len(estimates):
            estimates = np.append(estimates, self.traces.long(count)[len(estimates) :])
        constant, weights = _expansion(self.traces, rho, count)
        return constant + weights @ estimates


class Sharpening:
    """A plan to bring the series' noise at one rho under NOISE: so many more ``blocks``, of so many ``terms``."""

    def __init__(self, series: Series, rho: float) -> None:
        self.traces = traces = series.traces
        # The information in rho is at least about tr(G'G). That exceeds tr(G²), which is minus the curvature of
        # log|A|. It also exceeds about tr(W'W), which says more where few links are returned.
        by_links = float(traces.matrix.data @ traces.matrix.data) / (1 - min(rho, 0)) ** 2
        self.allowed = NOISE**2 * max(abs(series(rho)[2]), by_links)
        with stage("log-determinant: probes"):
            self.pilot = traces.block(0, _length(traces, max(abs(rho), PILOT_RHO), PILOT_WEIGHT))
        length = self.pilot.shape[1]
        self.slope_weights = _expansion(traces, rho, length)[1][1]

        # Added probes may stop at the term after which the pilot alone is precise enough.
        parts = _controlled(self.pilot, traces.exact) * self.slope_weights
        from_each_term_on = np.cumsum(parts[:, ::-1], axis=1)[:, ::-1]
        too_noisy = np.flatnonzero(self._variance(from_each_term_on) / BLOCK > LATE_SHARE * self.allowed)
        self.terms = min(TERM_STEP * (too_noisy.max(initial=TERM_STEP) // TERM_STEP + 1), length)
        self.blocks = self._blocks_needed(self.pilot[:, : self.terms]) - 1

    @property
    def products(self) -> float:
        """The work of the plan, in products of W with a vector."""
        return BLOCK * self.blocks * self.terms / (2 if self.traces.symmetric else 1)

    def series(self) -> Series:
        """Add blocks until their own scatter, which the pilot's only foretold, says that they are enough."""
        sample = self.pilot[:, : self.terms]
        while (drawn := len(sample) // BLOCK) < (needed := self._blocks_needed(sample)):
            with stage(f"log-determinant: probe {len(sample)} of {BLOCK * needed}"):
                sample = np.vstack([sample, self.traces.block(drawn, self.terms)])
        early = _controlled(self.pilot, self.traces.exact).mean(axis=0)
        early[: self.terms] = _controlled(sample, self.traces.exact).mean(axis=0)
        noise = NOISE * math.sqrt(self._probes_needed(sample) / len(sample))
        return Series(self.traces, early, len(sample), noise=noise)

    def _variance(self, values: Array) -> Array:
        """The variance of one probe's estimate, with the price of the regression on the control variates."""
        probes = len(values)
        controls = len(self.traces.exact)
        return values.var(axis=0, ddof=1 + controls) * (probes - 2) / (probes - 2 - controls)

    def _probes_needed(self, sample: Array) -> float:
        slopes = _controlled(sample, self.traces.exact) @ self.slope_weights[: self.terms]
        return float(self._variance(slopes)) / ((1 - LATE_SHARE) * self.allowed)

    def _blocks_needed(self, sample: Array) -> int:
        return max(math.ceil(min(self._probes_needed(sample), MOST_PROBES) / BLOCK), 1)


def _column_products(left: Array, right: Array) -> Array:
    """The inner product of each column with its fellow."""
    width = LANES * left.shape[1]
    lanes = np.einsum("ij,ij->j", left.reshape(-1, width), right.reshape(-1, width))
    return lanes.reshape(LANES, -1).sum(axis=0, dtype=float)


def power_traces(traces: Traces, count: int) -> Array:
    """tr W^j for j = 0, ..., count, all from one block of probes, so that their errors cancel as the terms do."""
    assert not traces.symmetric
    with stage("traces of powers"):
        return np.append(traces.n, _controlled(traces.block(0, count), traces.exact).mean(axis=0))


def _controlled(sample: Array, exact: Array) -> Array:
    """Each probe's estimates, less the error that its errors in the ``exact`` traces foretell by regression."""
    known = len(exact)
    centred = sample - sample.mean(axis=0)
    scale = np.linalg.norm(centred[:, :known], axis=0)
    scale[scale == 0] = 1
    coefficients = np.linalg.lstsq(centred[:, :known] / scale, centred, rcond=COLLINEAR)[0]
    controlled = sample - (sample[:, :known] - exact) / scale @ coefficients
    controlled[:, :known] = exact
    return controlled


def _ratio(traces: Traces, rho: float) -> float:
    """t, the ratio by which the terms fall."""
    return rho / (1 + math.sqrt(1 - rho * rho)) if traces.symmetric else rho


def _length(traces: Traces, rho: float, weight: float) -> int:
    """The number of terms after which t^k is below ``weight``."""
    ratio = max(abs(_ratio(traces, rho)), weight)
    steps = math.ceil(math.log(weight) / math.log(ratio) / TERM_STEP)
    return min(TERM_STEP * max(steps, 2), MOST_TERMS)


def _expansion(traces: Traces, rho: float, count: int) -> tuple[Array, Array]:
    """log|A| and its two derivatives in rho, as a constant plus weights times the first ``count`` traces."""
    t = _ratio(traces, rho)
    k = np.arange(1, count + 1)
    terms = np.stack([t**k / k, t ** (k - 1), (k - 1) * t ** np.maximum(k - 2, 0)])  # t^k / k, and its derivatives
    if not traces.symmetric:
        # The traces of high powers level off, so the mean of the last two stands for all that follow.
        endless = np.array([-math.log1p(-t), 1 / (1 - t), 1 / (1 - t) ** 2])
        terms[:, -2:] += (endless - terms.sum(axis=1))[:, None] / 2
        return np.zeros(3), -terms
    square = 1 + t * t
    constant = -traces.n * np.array([math.log(square), 2 * t / square, 2 * (1 - t * t) / square**2])
    # The chain rule turns derivatives in t into derivatives in rho.
    root = math.sqrt(1 - rho * rho)
    speed = 1 / (root * (1 + root))
    acceleration = rho * (1 + 2 * root) * speed**2 / root
    chain = np.array([[1, 0, 0], [0, speed, 0], [0, acceleration, speed**2]])
    return chain @ constant, chain @ (-2 * terms)

"""The spatial operator A = I - rho W, and the choice of method for each thing asked of it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..arrays import Array
from ..progress import stage
from . import costs, graph
from .network import Network, network_of
from .probes import FEWEST_COLOURS, Probes, distant_colours
from .quadrature import POWERS, Quadrature
from .series import NOISE, Series, Sharpening, Traces, power_traces
from .solve import IMAGINARY_STEP, RESIDUAL, DenseInverse, Inverse, logdet_and_slope

METHODS = ("auto", "eigen", "lu", "series")
RHO_LIMIT = 0.9999
"""How close to the end of its range rho may come."""
TRIVIAL_CUBES = 2e7
"""If the cubes of the components' sizes sum to less, eigenvalues take too little time to weigh the choice."""
SPECTRUM_CUBES = 5e8
"""Up to this sum, eigenvalues take a fraction of a second, and give the traces of any function of W."""
EXACT_COST = 3.5
"""An exact log|A| is used if it costs less than this (see costs.py)..."""
EXACT_PREMIUM = 6.0
"""...or less than so many times the series."""
LUS_NEAR_A_RHO = 8
"""The work of making log|A| exact around one rho, in real factorisations."""
ROUGH_TERMS = 60
"""Enough to rank values of rho up to 0.95 or so."""
EXACT_PROBE_CELLS = 2_500_000
"""Diagonals are exact if a probe for each unit of the largest component takes no more numbers than this."""
PROBE_CELLS = 1_200_000
"""Otherwise the probes take about this many, with their count kept within COLOUR_RANGE."""
COLOUR_RANGE = (FEWEST_COLOURS, 256)
FEW_PROBES_FROM = 20_000
"""From so many units on, a trace is a sum of enough terms for a few random probes to rival the coloured ones."""
MOST_PAIRS = 500
"""A'A is factorised only if the units have at most so many pairs of neighbours each, on average."""

ROW_SUM = 1e-9
"""How far from 1 rounding may leave the sum of a row of W."""

PRECISION = 0.002
"""The relative standard error at which sampling stops. It moves a standard error by a quarter as much, or less."""

MOST_PROBES = 16
"""With two solves each, more than this would cost as much as the coloured probes."""

FEWEST_PROBES = (2, 8)

FEWEST_CELLS = 400_000
"""The probes hold at least this many numbers, with their count within FEWEST_PROBES, before their scatter is read."""

SAMPLED_RESIDUAL = 1e-5
"""Solves for a sampled trace need be only a little more precise than the sample."""

SMALL_RHO = 1e-4
"""Below this, inv(A) - I loses too many digits to be divided by rho."""


class Operator:
    """Everything a model needs from its weights, with G = W inv(A).

    ``W`` is the normalised matrix divided by ``radius``, so rho always lies in (-1, 1) here; the user's rho
    is this one divided by ``radius``. An Operator belongs to one fit. The work is kept in its ``network``.
    """

    copies = 1

    trace = 0.0  # of W

    def __init__(self, links: sp.csr_array, normalize: bool, method: str = "auto", seed: int = 0) -> None:
        self.network = network_of(links, normalize)
        self.W = self.network.W
        self.radius = self.network.radius
        self.n = self.network.n
        self.requested = method
        self.seed = seed
        self._settled = False
        self._sampled_traces = False

    @property
    def component(self) -> Array:
        return self.network.component

    @property
    def among_units(self) -> Operator:
        """The operator with one row for each unit. A sample's own may repeat it, or transform it."""
        return self

    @property
    def one_copy(self) -> Operator:
        """One of the ``copies`` on the diagonal of W."""
        return self

    @property
    def sparse(self) -> sp.csr_array:
        """W, for what needs more than products with it."""
        return self.W

    @property
    def rows_sum_to_one(self) -> bool:
        return bool(np.abs(self.W.sum(axis=1) - 1).max() <= ROW_SUM)

    def pair_trace(self, other: Operator) -> float:
        """tr(M'N + MN), for this W and the other's: the covariance of e'Me and e'Ne for standard normal e."""
        if other.W is self.W:
            return sum(self.network.link_traces)
        return float(self.W.multiply(other.W + other.W.T).sum())

    @cached_property
    def method(self) -> str:
        """How log|A| is computed: by the cheaper exact method if that is affordable, and else by the series."""
        if self.requested != "auto":
            return self.requested
        sizes = np.bincount(self.component)
        if np.sum(sizes**3.0) <= TRIVIAL_CUBES:
            return "eigen"
        by_lu = costs.LUS_PER_FIT * self.network.costs.factor
        affordable = max(EXACT_COST, EXACT_PREMIUM * costs.series_cost(self.W.nnz))
        # The search for a twin takes time too, so it is made only if eigenvalues could win.
        could_win = costs.eigenvalue_cost(sizes, symmetric=True) <= min(by_lu, affordable)
        if could_win and costs.eigenvalue_cost(sizes, self.network.twin is not None) <= min(by_lu, affordable):
            return "eigen"
        return "lu" if by_lu <= affordable else "series"

    @cached_property
    def logdet(self) -> Callable[..., Array]:
        """``logdet(rho, 2)`` is log|A| and its two derivatives, -tr(G) and -tr(G²)."""
        network = self.network
        if self.method == "eigen":
            return network.spectrum
        if self.method == "lu":
            return network.interpolant
        matrix = network.local if network.twin is None else network.twin
        sampler = network.keep(("traces", self.seed), lambda: Traces(matrix, network.twin is not None, self.seed))
        return Series.from_pilot(sampler)

    def logdet_at(self, rho: float) -> float:
        """log|A| at a single rho, without interpolation."""
        if rho == 0 or self.method == "lu":
            return self.network.exact_logdet(rho)
        return float(self.logdet(rho)[0])

    @cached_property
    def rough_logdet(self) -> Callable[..., Array]:
        """log|A| without a factorisation for each rho: enough to choose where a fit starts."""
        if self.method != "lu":
            return replace(self.logdet, most=ROUGH_TERMS) if isinstance(self.logdet, Series) else self.logdet
        return Series(self._powers, np.array([0.0, self.network.link_traces[1]]), 1, ROUGH_TERMS)

    @property
    def _powers(self) -> Traces:
        return self.network.keep(("rough", self.seed), lambda: Traces(self.network.local, False, self.seed))

    @cached_property
    def quadrature(self) -> Quadrature:
        """For the trace of any function of W."""
        is_small = self.requested == "auto" and np.sum(np.bincount(self.component) ** 3.0) <= SPECTRUM_CUBES
        if is_small or self.method == "eigen" or self.requested == "lu":
            return Quadrature.of_eigenvalues(self.network.spectrum.values, self.n)
        return Quadrature.of_traces(power_traces(self._powers, POWERS))

    @cached_property
    def least_eigenvalue(self) -> float:
        """The least real part."""
        return self.network.keep("least", lambda: graph.least_eigenvalue(self.network.local))

    def sharpen(self, rho: float) -> bool:
        """Make a stochastic log|A| precise near ``rho``, if it is too noisy there; say whether it changed.

        It gets more probes, or gives way to a few factorisations if those cost less.
        """
        series = self.logdet
        if self._settled or not isinstance(series, Series):
            return False
        plan = Sharpening(series, rho)
        lu = self.network.costs
        by_probes = costs.series_cost(self.W.nnz + 2 * self.n, plan.products)
        if self.requested == "auto" and lu.can_factorize and LUS_NEAR_A_RHO * lu.factor < by_probes:
            self.logdet = self.network.interpolant
            return True
        sharper = plan.series()
        if sharper.probes <= series.probes and len(sharper.early) <= len(series.early):
            return False
        self.logdet = sharper
        return True

    def settle(self) -> None:
        """End the sharpening. Refits then all use the fit's own log|A|, in whatever order they run."""
        self._settled = True

    def inverse(self, rho: float) -> Inverse:
        """An object that solves with A. It costs nothing until it is used."""
        return _Solver(self.network, float(rho), may_iterate=self.requested not in ("eigen", "lu") and abs(rho) < 1)

    def lag(self, values: Array, transpose: bool = False) -> Array:
        """W @ values, or W' @ values. For dense weights and many columns it is far faster than the sparse product."""
        matrix = self.network.array if self.network.is_dense else self.W
        return (matrix.T if transpose else matrix) @ values

    @property
    def _colours(self) -> int:
        return int(np.clip(PROBE_CELLS // self.n, *COLOUR_RANGE))

    @cached_property
    def has_exact_probes(self) -> bool:
        """Whether a probe for each unit of the largest component is affordable, or asked for."""
        largest = int(np.bincount(self.component).max())
        if self.requested in ("eigen", "lu") or largest <= self._colours:
            return True
        if self.requested == "series":
            return False
        return largest * self.n <= EXACT_PROBE_CELLS or (self.network.is_dense and self.method != "series")

    @cached_property
    def probes(self) -> Probes:
        """Exact probes where they are affordable or asked for, else a colouring."""
        if self.has_exact_probes:
            return Probes(graph.ranks(self.component), True, self.seed)
        return Probes(self.colouring(self._colours), False, self.seed)

    def colouring(self, count: int) -> Array:
        """One of at most ``count`` colours for each unit. Units of one colour lie far apart."""

        def compute() -> Array:
            with stage("placing probes"):
                return self.network.from_local(distant_colours(self.network.local, count))

        return self.network.keep(("colours", count), compute)

    def variances(self, inverse: Inverse) -> Array:
        """The diagonal of inv(A'A)."""

        def compute() -> Array:
            if (dense := self._dense_inverse(inverse.rho)) is not None:
                return np.einsum("ij,ij->i", dense, dense)
            total = np.zeros(self.n)
            for solved in map(inverse.solve, self.probes):
                total += np.einsum("ij,ij->i", solved, solved)
            return total

        return self._diagonal("variances", inverse, compute)

    def g_diagonal(self, inverse: Inverse) -> Array:
        """The diagonal of G. That of inv(A) is 1 + rho times this."""

        def compute() -> Array:
            if (dense := self._dense_inverse(inverse.rho)) is not None:
                return np.einsum("ij,ji->i", self.network.array, dense)
            total = np.zeros(self.n)
            for block in self.probes:
                total += np.einsum("ij,ij->i", block, self.lag(inverse.solve(block)))
            return total

        return self._diagonal("diagonal of G", inverse, compute)

    def _diagonal(self, name: str, inverse: Inverse, compute: Callable[[], Array]) -> Array:
        key = name, inverse.rho, self.probes.exact, self.requested, self.seed
        with stage(f"{name} at rho = {inverse.rho / self.radius:.3g}"):
            return self.network.recall(key, compute).copy()

    def _dense_inverse(self, rho: float) -> Array | None:
        """inv(A) as an array, if the weights are dense and exactness is affordable."""
        if not (self.network.is_dense and self.has_exact_probes):
            return None
        factor = self.network.factor(rho)
        assert isinstance(factor, DenseInverse)
        with stage("inverting I - rho W"):
            return factor.matrix

    def _dense_spillovers(self, rho: float) -> Array | None:
        """G as an array, on the same terms."""
        inverse = self._dense_inverse(rho)
        return None if inverse is None else spillovers(self.network.array, rho, inverse)

    def weighted_trace(self, inverse: Inverse, weights: Array) -> float:
        """tr(KGKG) for the diagonal matrix K of ``weights``."""
        if (spillovers := self._dense_spillovers(inverse.rho)) is not None:
            return float(weights @ (spillovers * spillovers.T) @ weights)

        def apply(block: Array) -> Array:
            return weights[:, None] * self.lag(inverse.solve(block))

        return float(sum(np.vdot(block, apply(apply(block))) for block in self.probes))

    def frobenius(self, rho: float, inverse: Inverse) -> float:
        """tr(G'G)."""
        if (spillovers := self._dense_spillovers(rho)) is not None:
            return float(np.vdot(spillovers, spillovers))
        if self.method == "lu" and np.sum(graph.degrees(self.W) ** 2.0) <= MOST_PAIRS * self.n:
            return self.network.recall(("frobenius", rho), lambda: frobenius_by_lu(self.network, rho))
        may_sample = self.n >= FEW_PROBES_FROM and not self.has_exact_probes
        if may_sample and (sampled := self._sampled_frobenius(rho)) is not None:
            return sampled
        return float(sum(np.sum(self.lag(inverse.solve(block)) ** 2) for block in self.probes))

    def _sampled_frobenius(self, rho: float) -> float | None:
        self._sampled_traces = True
        square = float(-self.logdet(rho, 2)[2])
        solver = _Solver(self.network, rho, may_iterate=True, residual=SAMPLED_RESIDUAL)
        key = "frobenius", rho, square, self.seed
        return self.network.recall(key, lambda: frobenius_by_probes(self.W, solver, square, self.seed))

    def approximations(self) -> list[str]:
        """The stochastic approximations used so far, in words."""
        used = []
        series = self.__dict__.get("logdet")
        probes = self.__dict__.get("probes")
        if isinstance(series, Series):
            kind = "Chebyshev" if series.traces.symmetric else "power"
            used.append(f"log|A| by a {kind} series with {series.probes} stochastic probes (seed {self.seed})")
            if series.noise > NOISE:
                used[-1] += f", whose noise may move rho by {series.noise:.2f} standard errors; method='lu' is exact"
        if probes is not None and not probes.exact:
            used.append(f"diagonals and traces by {probes.count} stochastic probes (seed {self.seed})")
        elif self._sampled_traces or not getattr(self.__dict__.get("quadrature"), "exact", True):
            used.append(f"traces by stochastic probes (seed {self.seed})")
        return used


class _Solver:
    """inv(A) at one rho, by a factorisation or by iteration: whichever is cheaper for the right sides at hand."""

    def __init__(self, network: Network, rho: float, may_iterate: bool, residual: float = RESIDUAL) -> None:
        self.network = network
        self.rho = rho
        self.may_iterate = may_iterate
        self.residual = residual

    @cached_property
    def _factor(self) -> Inverse:
        return self.network.factor(self.rho)

    def solve(self, right: Array, transpose: bool = False) -> Array:
        network = self.network
        columns = right.size // network.n
        if self.may_iterate and network.costs.prefers_iteration(self.rho, columns):
            solution = network.iterate(self.rho, right, transpose, self.residual)
            if solution is not None:
                return solution
            if not network.costs.can_factorize:
                raise ValueError("Solving with I - rho W by iteration did not converge. Pass method='lu'.")
        return self._factor.solve(right, transpose)


def spillovers(weights: Array, rho: float, inverse: Array) -> Array:
    """G from the dense inv(A), which is I + rho G."""
    if abs(rho) < SMALL_RHO:
        return weights @ inverse
    matrix = inverse / rho
    np.fill_diagonal(matrix, (inverse.diagonal() - 1) / rho)
    return matrix


def frobenius_by_lu(network: Network, rho: float) -> float:
    """tr(G'G) is the slope at h = 0 of log|A'A + h W'W|."""
    weights = network.local
    mirror = weights.T.tocsr()
    linear = sp.eye_array(network.n, format="csr") - rho * (weights + mirror)
    moved = linear + complex(rho * rho, IMAGINARY_STEP) * (mirror @ weights)
    with stage("traces"):
        return logdet_and_slope(moved.T)[1]  # it is symmetric, and its transpose is stored by column


def frobenius_by_probes(weights: sp.csr_array, inverse: Inverse, square: float, seed: int) -> float | None:
    """tr(G'G) = tr(G²) + |G - G'|² / 2, given ``square``, the first term.

    Only the second is sampled. It is small unless the weights are far from symmetric, so a few probes do.
    If they do not, as where links crowd on a few hubs, the answer is None.
    """
    generator = np.random.default_rng(seed)
    fewest = np.clip(FEWEST_CELLS // weights.shape[0], *FEWEST_PROBES)
    draws: list[float] = []
    while len(draws) < MOST_PROBES:
        with stage(f"traces: probe {len(draws) + 1}"):
            signs = generator.choice([-1.0, 1.0], weights.shape[0])
            skew = weights @ inverse.solve(signs) - weights.T @ inverse.solve(signs, transpose=True)
        draws.append(skew @ skew / 2)
        if len(draws) >= fewest:
            error = np.std(draws, ddof=1) / np.sqrt(len(draws))
            if error <= PRECISION * (square + np.mean(draws)):
                return float(square + np.mean(draws))
    return None

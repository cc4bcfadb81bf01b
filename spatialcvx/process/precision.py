"""The precision of a latent field, P = F'F + diag(tau), and the entries of its inverse on the pattern of F'F.

F is a process's filter. F'F has one sparse pattern for every theta, so that pattern is found and ordered once.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dpotrf, dpotri, dpotrs
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..arrays import Array
from ..operator.costs import Costs
from ..operator.graph import restrict
from ..operator.network import DENSE_UNITS
from ..operator.operator import Operator
from ..operator.solve import (
    CACHED_CELLS,
    SOLVED_TOGETHER,
    factorize,
    fill_reducing_order,
    logdet_of,
)
from ..progress import stage
from ..solve.tolerances import ROUNDING
from .process import SpatialProcess

DENSE_FROM = 1 / 3
"""If exact probes are more than this share of the units, a dense inverse costs less than their solves."""

LONGEST_FACTOR = 120.0
"""A factorisation of P that costs more than this (see operator/costs.py) takes many gigabytes too."""

LEAST_SHARE = 1e-4
"""Whatever the probes' noise, a unit keeps this share of its precision when the other units are not given."""


@dataclass(frozen=True)
class Multiaffine:
    """A sparse matrix that is affine in each of some numbers. ``corners`` has its entries where each is 0 or 1."""

    pattern: sp.csc_array
    corners: Array

    @classmethod
    def through(cls, corners: list[sp.csc_array]) -> Multiaffine:
        """From the matrices at the corners, in the order of counting in binary."""
        pattern = sum(map(abs, corners[1:]), abs(corners[0])).tocsc().sorted_indices()
        rows, columns = pattern.tocoo().coords
        entries: list[Any] = [corner[rows, columns] if pattern.nnz else [] for corner in corners]
        return cls(pattern, np.reshape(entries, (*[2] * round(math.log2(len(corners))), pattern.nnz)))

    def __call__(self, numbers: Array) -> sp.csc_array:
        entries = self.corners
        for value in numbers:
            entries = entries[0] + value * (entries[1] - entries[0])
        return sp.csc_array((entries, self.pattern.indices, self.pattern.indptr), self.pattern.shape)


class Precision:
    """All that the factorisations of P share, on ``n`` rows. Its matrices have the units in the order ``order``."""

    def __init__(self, process: SpatialProcess, n: int) -> None:
        self.process = process
        self.n = n

    def at(self, theta: Array, tau: Array) -> Factor:
        if not theta.any():
            return DiagonalFactor(self, theta, tau)
        with stage("expectation propagation"):
            return (DenseFactor if self.is_dense else SparseFactor)(self, theta, tau)

    @property
    def graph(self) -> Operator:
        assert self.process.joint_graph is not None
        return self.process.joint_graph

    @property
    def is_exact(self) -> bool:
        return not self.process.names or self.graph.has_exact_probes

    @cached_property
    def is_dense(self) -> bool:
        return self.is_exact and self.n <= DENSE_UNITS and self.graph.probes.count > DENSE_FROM * self.n

    @cached_property
    def order(self) -> Array:
        """One that keeps a sparse factor sparse."""
        if self.is_dense:
            return np.arange(self.n)
        halfway = abs(self.process.filter(np.full(len(self.process.names), 0.5)))
        start = reverse_cuthill_mckee(halfway, symmetric_mode=False)
        local = restrict(halfway, start)
        gram = sp.csr_array(local.T @ local)
        if not self.is_exact and Costs.sparse(gram).factor > LONGEST_FACTOR:
            raise ValueError(
                f"The full likelihood must factorise a matrix that these weights leave nearly dense, on {self.n:,} "
                "units. Use weights with fewer or more local links; for a binary response, SpatialLogit needs none."
            )
        return start[fill_reducing_order(gram + sp.eye_array(self.n))]

    @cached_property
    def gram(self) -> Multiaffine:
        """F(a)'F(b), for a and b one after the other."""
        ends = product((0.0, 1.0), repeat=len(self.process.names))
        corners = [restrict(self.process.filter(np.array(theta)), self.order) for theta in ends]
        if self.graph.among_units.network.is_dense and self.is_dense:
            corners = [corner.toarray() for corner in corners]
        return Multiaffine.through([sp.csc_array(one.T @ other) for one in corners for other in corners])

    @cached_property
    def columns(self) -> Array:
        """The column of each entry of the pattern."""
        return np.repeat(np.arange(self.n), np.diff(self.gram.pattern.indptr))

    @cached_property
    def diagonal(self) -> Array:
        """Which entries those are."""
        return np.flatnonzero(self.gram.pattern.indices == self.columns)

    @cached_property
    def position(self) -> Array:
        return np.argsort(self.order)


class Factor(ABC):
    """P at one theta and tau. ``logdet`` is log|P|."""

    logdet: float

    def __init__(self, precision: Precision, theta: Array, tau: Array) -> None:
        self.precision, self.theta, self.tau = precision, theta, tau

    @abstractmethod
    def solve(self, right: Array) -> Array: ...

    @abstractmethod
    def cavity_variances(self) -> Array:
        """Each unit's variance without its own tau: 1 / (1 / d_i - tau_i), for the diagonal d of inv(P)."""

    @abstractmethod
    def traces(self) -> Array:
        """tr(inv(P) F' D_k), for the slope D_k of F in each entry of theta."""

    @abstractmethod
    def inverse(self) -> sp.sparray:
        """inv(P) on the pattern of F'F."""


class DiagonalFactor(Factor):
    """At theta = 0 the units are independent."""

    def __init__(self, precision: Precision, theta: Array, tau: Array) -> None:
        super().__init__(precision, theta, tau)
        self.logdet = float(np.log1p(tau).sum())

    def solve(self, right: Array) -> Array:
        return (right.T / (1 + self.tau)).T

    def cavity_variances(self) -> Array:
        return np.ones(len(self.tau))

    def traces(self) -> Array:
        return np.zeros(len(self.theta))  # no unit is its own neighbour

    def inverse(self) -> sp.sparray:
        return sp.diags_array(1 / (1 + self.tau))


class LinkedFactor(Factor):
    """A subclass factorises ``matrix``, and gives the ``entries`` of its inverse on the pattern."""

    entries: Array

    def __init__(self, precision: Precision, theta: Array, tau: Array) -> None:
        super().__init__(precision, theta, tau)
        self.gram = precision.gram(np.tile(theta, 2))
        self.matrix = self.gram.copy()
        self.matrix.data[precision.diagonal] += tau[precision.order]

    def cavity_variances(self) -> Array:
        """1 - tau_i d_i is the diagonal of F'F inv(P). In that form it keeps its digits where tau is huge."""
        precision = self.precision
        own = self.gram.data[precision.diagonal]
        left = np.bincount(precision.columns, self.gram.data * self.entries) / self.entries[precision.diagonal]
        return 1 / np.clip(left, (ROUNDING if precision.is_exact else LEAST_SHARE) * own, own)[precision.position]

    def traces(self) -> Array:
        moved = (self.precision.gram(np.append(self.theta, self.theta + step)) for step in np.eye(len(self.theta)))
        return np.array([(each.data - self.gram.data) @ self.entries for each in moved])

    def inverse(self) -> sp.sparray:
        ordered = sp.csc_array((self.entries, self.gram.indices, self.gram.indptr), self.gram.shape)
        return restrict(ordered.tocsr(), self.precision.position)


class DenseFactor(LinkedFactor):
    """By Cholesky."""

    def __init__(self, precision: Precision, theta: Array, tau: Array) -> None:
        super().__init__(precision, theta, tau)
        self.root, failed = dpotrf(self.matrix.toarray(order="F"), overwrite_a=True, clean=False)
        self.logdet = math.nan if failed else 2 * float(np.log(self.root.diagonal()).sum())
        rows, columns = self.gram.indices, precision.columns
        self.entries = dpotri(self.root)[0][np.minimum(rows, columns), np.maximum(rows, columns)]

    def solve(self, right: Array) -> Array:
        return dpotrs(self.root, right)[0]


class SparseFactor(LinkedFactor):
    """By a sparse factorisation, and the graph's probes: column j of inv(P) is read off the probe that holds j."""

    def __init__(self, precision: Precision, theta: Array, tau: Array) -> None:
        super().__init__(precision, theta, tau)
        self.lu = factorize(self.matrix, "NATURAL")
        self.logdet = logdet_of(self.lu)
        probes, order, columns = precision.graph.probes, precision.order, precision.columns
        # Scaled by P's diagonal, the solution is about 1 at each unit of the probe, however its tau compares.
        scales, colours = self.matrix.data[precision.diagonal], probes.colours[order][columns]
        self.entries, first = (probes.signs[order] / scales)[columns], 0
        for block in probes:
            solved = solve_in_blocks(self.lu, block[order] * scales[:, None])
            own = np.flatnonzero((colours >= first) & (colours < first + block.shape[1]))
            self.entries[own] *= solved[self.gram.indices[own], colours[own] - first]
            first += block.shape[1]

    def solve(self, right: Array) -> Array:
        return solve_in_blocks(self.lu, right[self.precision.order])[self.precision.position]


def solve_in_blocks(lu: Any, right: Array) -> Array:
    """SuperLU's solve, on as many right sides at a time as stay in the cache."""
    width = max(SOLVED_TOGETHER, CACHED_CELLS // len(right))
    if right.ndim == 1 or right.shape[1] <= width:
        return lu.solve(right)
    return np.hstack([lu.solve(right[:, first : first + width]) for first in range(0, right.shape[1], width)])

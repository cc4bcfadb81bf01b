"""The matrices G_k as the residuals in the loss see them: weighted, and projected off the missing responses.

S, (n, n), is the diagonal matrix of the roots of the observation weights, and D_k the slope of the filter F in
theta_k. For every process G_k = -D_k inv(F).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..arrays import Array
from ..operator.operator import Operator
from ..operator.solve import IMAGINARY_STEP, logdet_and_slope
from ..process.process import SpatialProcess, filter_slopes, probed_products
from .missing import MissingValues

USED_UP = 1e-9
"""A residual with less than this share of an error's variance is that of a missing response."""

UNEVEN = 2.0
"""Observation weights are uneven if they multiply tr(W'W) by more than this."""


@dataclass(frozen=True)
class Equations:
    """The rows that have an equation: those of positive weight. ``weights`` has a mean of 1 over them."""

    weights: Array

    @cached_property
    def rows(self) -> Array:
        return np.flatnonzero(self.weights)

    @cached_property
    def roots(self) -> Array:
        """The diagonal of S: the factors that give their errors one variance."""
        return np.sqrt(self.weights[self.rows])

    @property
    def are_all(self) -> bool:
        return len(self.rows) == len(self.weights)

    def placed(self, values: Array, others: float = 0.0) -> Array:
        """Values of the equations among all the rows, with ``others`` in the rest."""
        full = np.full((len(self.weights), *values.shape[1:]), others)
        full[self.rows] = values
        return full

    def unweighted(self, values: Array, others: float = 0.0) -> Array:
        """Likewise inv(S) @ values."""
        return self.placed((values.T / self.roots).T, others)


class WeightedG:
    """S G inv(S), among the units that have an equation. S leaves the diagonals and the products as they are."""

    def __init__(self, process: SpatialProcess, theta: Array, equations: Equations) -> None:
        self.process = process
        self.theta = theta
        self.equations = equations
        self.plain = process.g_matrices(theta)

    def apply(self, values: Array) -> Array:
        equations = self.equations
        return (self.plain.apply(equations.unweighted(values))[equations.rows].T * equations.roots).T

    def traces(self) -> Array:
        if self.equations.are_all:
            return self.plain.traces()
        return self.diagonals().sum(axis=0)

    def diagonals(self) -> Array:
        return self.plain.diagonals()[self.equations.rows]

    def products(self, weights: Array | None = None) -> Array:
        if weights is None and self.equations.are_all:
            return self.plain.products()
        full = np.zeros(len(self.equations.weights))
        full[self.equations.rows] = 1.0 if weights is None else weights
        return self.plain.products(full)

    def gram(self) -> Array:
        """It is the slope at h = 0 of log|F'S²F + h D_k'S²D_l|."""
        assert self.equations.are_all  # only the likelihood's information asks for it
        rooted = sp.diags_array(self.equations.roots)
        system = rooted @ self.process.filter(self.theta)
        slopes = [rooted @ slope for slope in filter_slopes(self.process, self.theta)]
        precision = system.T @ system
        gram = np.empty((len(slopes), len(slopes)))
        for k, j in zip(*np.triu_indices(len(slopes)), strict=True):
            moved = precision + 1j * IMAGINARY_STEP * (slopes[k].T @ slopes[j])
            gram[k, j] = gram[j, k] = logdet_and_slope(moved.tocsc())[1]
        return gram


class ProjectedG:
    """With missing responses the residuals are R e, and their slope in theta_k is a fixed vector less L_k e.

    Here e has the weighted errors of the equations, R is the scored rows of the projection Q, and L is those rows
    of Q G - Q', with Q' the slope of Q. The traces are of Q G Q. All come from the graph's probes.
    """

    def __init__(
        self, process: SpatialProcess, theta: Array, equations: Equations, missing: MissingValues, scored: Array
    ) -> None:
        self.scored = scored
        self.process = process
        self.theta = theta
        self.equations = equations
        self.project = missing.at(theta)
        self.slopes = filter_slopes(process, theta)

    def _probes(self) -> Iterator[Array]:
        graph = self.process.joint_graph
        assert graph is not None
        return (block[self.equations.rows] for block in graph.probes)

    def _spill(self, errors: Array) -> Array:
        """Q G_k @ errors, with k along a last axis."""
        equations = self.equations
        spread = self.process.spread_errors(self.theta, equations.unweighted(errors))
        weighted = [-(equations.roots * (slope @ spread)[equations.rows].T).T for slope in self.slopes]
        return np.stack([self.project(each) for each in weighted], axis=-1)

    def apply(self, values: Array) -> Array:
        """L_k @ values."""
        return (self._spill(values) - self.project.turn(values))[self.scored]

    def back(self, values: Array) -> Array:
        """R' @ values."""
        full = np.zeros((len(self.equations.rows), *values.shape[1:]))
        full[self.scored] = values
        return self.project(full)

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        """The diagonals of R R' and of L_k R'."""
        variances = np.zeros(len(self.scored))
        covariances = np.zeros((len(variances), len(self.theta)))
        for block in self._probes():
            residuals = self.project(block)[self.scored]
            variances += np.einsum("ip,ip->i", residuals, residuals)
            covariances += np.einsum("ip,ipk->ik", residuals, self.apply(block))
        return variances, covariances

    @property
    def variances(self) -> Array:
        """Of the residuals, as shares of sigma²."""
        return self._moments[0]

    def diagonals(self) -> Array:
        """The regression of each residual's slope on the residual itself. With nothing missing it is G_ii."""
        variances, covariances = self._moments
        return covariances / np.where(variances > USED_UP, variances, np.inf)[:, None]

    def pairs(self) -> Array:
        """tr(R'P_k R'P_l), where P = L - diag(g) R is what that regression leaves."""
        own = self.diagonals()[:, None, :]

        def images(block: Array) -> Array:
            left = self.apply(block) - own * self.project(block)[self.scored, :, None]
            return np.moveaxis(self.back(left.reshape(len(left), -1)).reshape(*block.shape, -1), -1, 0)

        return probed_products(self._probes(), images)

    @cached_property
    def _traces(self) -> tuple[Array, Array, Array]:
        """tr(G_k), tr(G_k G_l) and tr(G_k' G_l), in one pass over the probes."""
        sums = []
        for block in self._probes():
            once = self._spill(self.project(block))
            twice = [np.einsum("ip,ipk->k", block, self._spill(each)) for each in np.moveaxis(once, -1, 0)]
            sums.append((np.einsum("ip,ipk->k", block, once), twice, np.einsum("ipk,ipl->kl", once, once)))
        traces, products, gram = (np.sum(part, axis=0) for part in zip(*sums, strict=True))
        return traces, products, gram

    def traces(self) -> Array:
        return self._traces[0]

    def products(self, weights: Array | None = None) -> Array:
        assert weights is None  # residuals that share a missing value have no variances of their own
        return self._traces[1]

    def gram(self) -> Array:
        return self._traces[2]


@dataclass(frozen=True)
class Links:
    """The weights as they act on rows that were multiplied by ``root``, the roots of the observation weights.

    With D = diag(root), D y follows the same model as y, with equal variances and D W inv(D) in place of W.
    """

    space: Operator
    root: Array | None = None

    @cached_property
    def W(self) -> sp.csr_array:
        if self.root is None:
            return self.space.W
        return sp.csr_array(sp.diags_array(self.root) @ self.space.sparse @ sp.diags_array(1 / self.root))

    @cached_property
    def is_uneven(self) -> bool:
        """Whether the observation weights let the errors of some units dominate W e, so that sums over the links are
        far from their expectations."""
        if self.root is None:
            return False
        return bool(np.sum(self.W.data**2) > UNEVEN * np.sum(self.space.sparse.data**2))

    def pair_trace(self, other: Links) -> float:
        """tr(M'N + MN), for these weights and the other's."""
        if self.root is None:
            return self.space.pair_trace(other.space)
        return float(self.W.multiply(other.W + other.W.T).sum())

    def solver(self, rho: float) -> Callable[..., Array]:
        """``solve(columns, transpose=False)`` with I - rho W."""
        inverse = self.space.inverse(rho)
        if self.root is None:
            return inverse.solve
        root = self.root[:, None]

        def solve(columns: Array, transpose: bool = False) -> Array:
            if transpose:
                return inverse.solve(columns * root, True) / root
            return inverse.solve(columns / root) * root

        return solve

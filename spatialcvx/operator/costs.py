"""Estimated costs of the methods on one graph, from which each method is chosen.

The unit is a second on one core of a 2023 server. Only ratios and orders of magnitude matter: on lattices,
nearest neighbours, triangulations and random graphs the estimates are within a factor of three or so. They are
never measured at run time, because a result must not depend on the machine or its load.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..arrays import Array

PER_LINK = 6e-10
"""One link in a product of W with a vector."""
BLOCK_DISCOUNT = 1 / 3
"""The share of that which is left when the vectors go in blocks, in single precision."""
PER_ITERATION = 3e-5
"""Python's own work in one Krylov step."""
LUS_PER_FIT = 16
"""The nodes that an interpolated log|A| needs along a typical path."""
PRODUCTS_PER_SERIES = 1500
"""The products with W, counted by the vector, in a typical series."""
WIDE = 4
"""A block of so many right sides or more is taken to be part of a long job, such as all the probes..."""
MANY_SOLVES = 64
"""...with about this many solves."""
FEW_SOLVES = 4
"""A narrower block is taken to be one of about this many."""
LONGEST_LU = 8.0
"""A sparse factor that takes longer than this also takes a gigabyte or more."""


@dataclass(frozen=True)
class Costs:
    """One product with W, one factorisation of A, and one solve with that factor."""

    product: float
    factor: float
    substitution: float
    can_factorize: bool = True

    @classmethod
    def dense(cls, n: int) -> Costs:
        product = 5e-10 * n**2
        return cls(product, factor=2e-11 * n**3 + 10 * product, substitution=product / 10)

    @classmethod
    def sparse(cls, local: sp.csr_array) -> Costs:
        """``local`` is W with neighbours numbered close together."""
        entries = local.nnz + local.shape[0]
        front = _wavefront(local)
        # The three terms are the bookkeeping, the fill, and the dense core that the widest front leaves.
        # Beyond some ten neighbours a unit, the fill is denser within the same front.
        fill = float(front.sum()) * max(local.nnz / local.shape[0], 10)
        factor = 1.5e-7 * entries + 1e-9 * fill + 1e-10 * float(front.max()) ** 3
        product = PER_LINK * entries
        # A solve reads the factor once, and its size lies about midway between W's and the work to make it.
        return cls(product, factor, 0.6 * math.sqrt(product * factor), factor <= LONGEST_LU)

    def prefers_iteration(self, rho: float, columns: int) -> bool:
        """Whether Krylov steps beat a factorisation, for a block of right sides and those likely to follow it."""
        if not self.can_factorize:
            return True
        solves = FEW_SOLVES * columns if columns < WIDE else max(columns, MANY_SOLVES)
        steps = 20 / math.sqrt(max(1 - abs(rho), 1e-12))  # they grow as the root of the condition number
        by_iteration = solves * steps * (1.5 * self.product + PER_ITERATION)
        return by_iteration < self.factor + solves * self.substitution


def eigenvalue_cost(sizes: Array, symmetric: bool) -> float:
    """All the eigenvalues of components of these sizes."""
    per_cube = 8.5e-11 if symmetric else 5e-10
    return float(np.sum(per_cube * sizes**3.0 + 1e-7 * sizes**2.0))


def series_cost(links: int, products: float = PRODUCTS_PER_SERIES) -> float:
    """So many products in a series, on a graph with so many links."""
    return products * links * PER_LINK * BLOCK_DISCOUNT


def _wavefront(matrix: sp.csr_array) -> Array:
    """For each unit, how many later ones are linked to it or to an earlier one: the front of an elimination."""
    n = matrix.shape[0]
    links = matrix.tocoo(copy=False)
    earliest = np.arange(n, dtype=links.row.dtype)
    np.minimum.at(earliest, links.row, links.col)
    np.minimum.at(earliest, links.col, links.row)
    return np.cumsum(np.bincount(earliest, minlength=n) - 1)

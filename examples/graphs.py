"""The graphs of the studies. They are in a module of their own so that worker processes can import and keep them."""

from functools import cache

import numpy as np
import scipy.sparse as sp

import spatialcvx as sx


@cache
def five_nearest(n):
    return sx.Weights.knn(np.random.default_rng(0).random((n, 2)), k=5)


@cache
def some_nearest(n):
    """Each unit is linked to its 2 to 10 nearest."""
    generator = np.random.default_rng(1)
    points = generator.random((n, 2))
    ranks = np.linalg.norm(points[:, None] - points, axis=2).argsort().argsort()
    return sx.Weights(sp.csr_array((ranks > 0) & (ranks <= generator.integers(2, 11, (n, 1))), dtype=float))


@cache
def multiplier(n, rho):
    """inv(I - rho W) on ``some_nearest``."""
    links = some_nearest(n).sparse.toarray()
    return np.linalg.inv(np.eye(n) - rho * links / links.sum(axis=1, keepdims=True))


@cache
def crowded(n):
    """Crowded in one corner: from no neighbour to some thirty."""
    return sx.Weights.distance_band(np.random.default_rng(n).random((n, 2)) ** 1.4, 1.3 / n**0.5, ids=range(n))


@cache
def groups(n):
    """Groups of 3 to 20 units, all of them neighbours."""
    sizes = np.random.default_rng(1).integers(3, 21, n)
    sizes = sizes[np.cumsum(sizes) <= n - 3]
    return sx.Weights(sp.block_diag([1 - np.eye(size) for size in [*sizes, n - sizes.sum()]], format="csr"))

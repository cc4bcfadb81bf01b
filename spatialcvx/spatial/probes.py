"""Probe vectors that give the diagonal of a function of W from a few solves."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from ..arrays import Array
from .graph import degrees


class Probes:
    """One vector for each colour, with a random sign on the units of that colour and zero elsewhere.

    For a matrix M, the sum over the vectors p of p * (M p) is diag(M) plus the signed entries M_ij between
    units of one colour. That error is zero if such units lie in different components. Otherwise it has mean
    zero, and it is small because they are far apart and inv(A) decays with distance.
    """

    def __init__(self, colours: Array, exact: bool, seed: int) -> None:
        self.colours, self.exact = colours, exact
        self.count = int(colours.max()) + 1
        self.signs = np.random.default_rng(seed).integers(2, size=len(colours)) * 2.0 - 1

    def __iter__(self) -> Iterator[Array]:
        """The vectors as columns, in blocks of bounded size."""
        n = len(self.colours)
        width = max(8, 500_000 // n)
        for first in range(0, self.count, width):
            block = np.zeros((n, min(width, self.count - first)))
            units = np.flatnonzero((self.colours >= first) & (self.colours < first + width))
            block[units, self.colours[units] - first] = self.signs[units]
            yield block


def distant_colours(matrix: sp.csr_array, budget: int) -> Array:
    """At most about ``budget`` colours, placed greedily so that units of one colour are far apart."""
    n = matrix.shape[0]
    step = (matrix + matrix.T + sp.eye_array(n, format="csr")).astype(bool)
    near = step
    while near.nnz < budget * n and degrees(step)[near.indices].sum() < 40 * budget * n:
        wider = near @ step
        if wider.nnz < 1.02 * near.nnz:
            break
        near = wider
    colours = np.full(n, -1)
    seen = np.full(degrees(near).max() + 2, -1)  # the last slot takes the units not yet coloured
    for unit, (start, stop) in enumerate(zip(near.indptr[:-1], near.indptr[1:], strict=True)):
        seen[colours[near.indices[start:stop]]] = unit
        colours[unit] = (seen[: stop - start] != unit).argmax()
    return colours % (2 * budget)

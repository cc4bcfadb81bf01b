"""Probe vectors that give the diagonal of a function of W from a few solves (Tang and Saad, 2012)."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from ..arrays import Array
from .graph import degrees

BLOCK_CELLS = 500_000
"""A block of probes has about this many numbers, so that it stays in the cache..."""
NARROWEST = 8
"""...but at least this many columns, which share one pass over a factor."""
REACH = 2
"""A unit's surroundings hold at least so many units for each colour; half of them are coloured before it."""
MOST_PATHS = 80
"""The surroundings stop growing when that would follow more paths than this for each colour, as through a hub."""
LEAST_GROWTH = 1.02
"""They also stop once a further link adds less than this, as in small components."""
THIN_LINKS = 10
THIN_UNITS = 100
"""A graph is thin if so many links reach fewer units than this. Then few colours keep far enough apart..."""
FEWEST_COLOURS = 24
"""...though it gets at least these."""
STAY = 0.2
"""The weight of staying put in the walk that measures closeness; without it a lattice's walk skips half the units."""
SAMPLED_UNITS = 500
CHUNK_CELLS = 2_000_000
"""The surroundings are built for a chunk of units at a time, with about this many entries."""


class Probes:
    """One vector for each colour, with a random sign on the units of that colour and zero elsewhere.

    For a matrix M, the sum over the vectors p of p * (M p) is diag(M) plus the signed entries M_ij between
    units of one colour. That error is zero if such units lie in different components. Otherwise it has mean
    zero, and it is small because they are far apart and inv(A) decays with distance.
    """

    def __init__(self, colours: Array, exact: bool, seed: int) -> None:
        self.colours = colours
        self.exact = exact
        self.count = int(colours.max()) + 1
        self.signs = np.random.default_rng(seed).integers(2, size=len(colours)) * 2.0 - 1

    def __iter__(self) -> Iterator[Array]:
        """The vectors as columns, in blocks of bounded size."""
        n = len(self.colours)
        width = max(NARROWEST, BLOCK_CELLS // n)
        for first in range(0, self.count, width):
            block = np.zeros((n, min(width, self.count - first)), order="F")
            units = np.flatnonzero((self.colours >= first) & (self.colours < first + width))
            block[units, self.colours[units] - first] = self.signs[units]
            yield block


def distant_colours(matrix: sp.csr_array, count: int) -> Array:
    """Give each unit in turn the colour, of at most ``count``, that a short random walk from it meets least.

    The units should come in an order that sweeps the graph, which packs the colours evenly.
    """
    n = matrix.shape[0]
    step = ((matrix + matrix.T) / 2 + STAY * sp.eye_array(n)).tocsr().astype(np.float32)
    length, surroundings = _walk_length(step, count)
    if _is_thin(length, surroundings):
        count = min(count, max(int(surroundings / REACH), FEWEST_COLOURS))
    chunk = max(int(CHUNK_CELLS / surroundings), 1)
    colours = np.full(n, count)  # one past the last colour stands for none yet
    for first in range(0, n, chunk):
        closeness = step[first : first + chunk]
        for _ in range(length - 1):
            closeness = closeness @ step
        ends = closeness.indptr.tolist()
        for unit, (start, stop) in enumerate(zip(ends[:-1], ends[1:], strict=True), first):
            met = np.bincount(colours.take(closeness.indices[start:stop]), closeness.data[start:stop], count + 1)
            colours[unit] = met[:count].argmin()
    return colours


def _is_thin(length: int, surroundings: float) -> bool:
    return length == THIN_LINKS and surroundings < THIN_UNITS


def _walk_length(step: sp.csr_array, count: int) -> tuple[int, float]:
    """How many steps reach enough units to choose among ``count`` colours, and how many they reach on average."""
    reached = step[:: max(step.shape[0] // SAMPLED_UNITS, 1)]
    starts = reached.shape[0]
    length = 1
    while reached.nnz < REACH * count * starts and not _is_thin(length, reached.nnz / starts):
        if degrees(step)[reached.indices].sum() > MOST_PATHS * count * starts:
            break
        further = reached @ step
        if further.nnz < LEAST_GROWTH * reached.nnz:
            break
        reached = further
        length += 1
    return length, reached.nnz / starts

"""Array aliases and the small pieces of linear algebra that several layers share."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

TINY = 1e-300
"""Stands in for a zero that would be divided by, or have its log taken."""

RANK_CUTOFF = 1e-9
"""Rows of unit length whose combination is shorter than this are linearly dependent."""


def row_space(rows: Array) -> tuple[Array, Array]:
    """Orthonormal bases, as columns, of the span of ``rows`` and of its complement."""
    lengths = np.linalg.norm(rows, axis=1)
    rows = rows[lengths > 0] / lengths[lengths > 0, None]
    if not rows.size:
        return np.zeros((rows.shape[1], 0)), np.eye(rows.shape[1])
    _, values, vectors = np.linalg.svd(rows, full_matrices=len(rows) < rows.shape[1])
    rank = int(np.sum(values > RANK_CUTOFF))
    return vectors[:rank].T, vectors[rank:].T


def mad(values: Array) -> float:
    """The median absolute deviation, normalised to estimate a normal standard deviation."""
    return float(np.median(np.abs(values - np.median(values))) / 0.6744897501960817)


def rms(values: Array) -> float:
    """The root mean square."""
    return float(np.sqrt(np.mean(np.square(values))))

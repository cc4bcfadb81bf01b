"""The memory that a fit needs, so that one which cannot finish is refused before it starts."""

from __future__ import annotations

from ..errors import DOUBLE, check_memory
from .encoding import FEWER_COLUMNS

_TABLES = 6
"""Matrices the size of X that are alive at the peak of a fit and its summary."""

_SQUARES = 12
"""Likewise for matrices the size of X'X: factors, the covariance, and the workspace of their decompositions."""


def check_fit_memory(n: int, p: int) -> None:
    """Refuse a fit of n rows and p columns that would run out of memory."""
    cells = _TABLES * n * p + _SQUARES * min(n, p) * p
    check_memory(cells * DOUBLE, f"A fit with a dense {n:,} x {p:,} matrix", FEWER_COLUMNS)

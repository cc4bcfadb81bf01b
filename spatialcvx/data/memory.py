"""The memory that a fit needs, so that one which cannot finish is refused before it starts.

The counts are of matrices the size of X that are alive at the peak of a fit and its summary, rounded up from
measurements.
"""

from __future__ import annotations

from ..design.encoding import FEWER_COLUMNS
from ..errors import DOUBLE, check_memory

LEAST_SQUARES = 3.5
"""The columns as given and standardised, and what is made in passing."""

REWEIGHTED = 7
"""A robust loss, a fold or a panel also works on weighted or selected rows."""

FILTERED_ERRORS = 9
"""Dependent errors add the lag of every column, and the filtered columns."""

FILTERED_DESIGN = 45
"""The logit keeps inv(A) X at each node of rho that it visits, and interpolates between eight of them."""

_SQUARES = 13
"""Matrices the size of X'X: factors, the covariance, and the workspace of their decompositions."""

_FOR_THE_GRAPH = 0.5e9
"""Bytes that a large fit must leave for its factorisations and probes."""


def check_fit_memory(n: int, p: int, copies: float = LEAST_SQUARES) -> None:
    """Refuse a fit of n rows and p columns that would run out of memory."""
    dense = DOUBLE * (copies * n * p + _SQUARES * min(n, p) ** 2)
    check_memory(dense + min(dense, _FOR_THE_GRAPH), f"A fit with a dense {n:,} x {p:,} matrix", FEWER_COLUMNS)

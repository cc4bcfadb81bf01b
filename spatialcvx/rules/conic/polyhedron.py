"""Write a piecewise linear rule as plain rows, by eliminating t (Fourier and Motzkin)."""

from __future__ import annotations

import numpy as np

from ...arrays import Array
from .form import ConicForm

MOST_ROWS = 300
"""Elimination can multiply the rows: a bound on the 1-norm of p entries has 2**p. Past this it is given up."""

CANCELLED = 1e-12
"""A sum this small, beside its terms, is rounding."""


def plain_rows(form: ConicForm) -> tuple[Array, Array, Array, Array] | None:
    """``matrix``, ``offset``, ``give`` and ``equality`` of rows over x alone; None if curved or too many."""
    if not form.is_polyhedral:
        return None
    own, size = form.on_t.shape[1], form.on_x.shape[1]
    table = np.column_stack([form.on_t, form.on_x, form.offset, form.give])
    equality = form.equal_rows
    while (present := table[:, :own] != 0).any():
        if len(table) > MOST_ROWS:
            return None
        if present[equality].any():
            row, column = np.argwhere(present & equality[:, None])[0]
            others = np.arange(len(table)) != row
            table = _sum(table[others], -np.outer(table[others, column] / table[row, column], table[row]))
            equality = equality[others]
            continue
        pairs = np.sum(table[:, :own] > 0, axis=0) * np.sum(table[:, :own] < 0, axis=0)
        column = np.argmin(np.where(present.any(axis=0), pairs, np.inf))
        if pairs[column] > MOST_ROWS:
            return None
        entries = table[:, column]
        lower, upper = (table[side] / np.abs(entries[side, None]) for side in (entries > 0, entries < 0))
        combined = np.unique(_sum(lower[:, None], upper[None]).reshape(-1, table.shape[1]), axis=0)
        table = np.vstack([table[entries == 0], combined])
        equality = np.append(equality[entries == 0], np.zeros(len(combined), bool))
    return table[:, own : own + size], table[:, own + size], table[:, own + size + 1 :], equality


def _sum(one: Array, other: Array) -> Array:
    total = one + other
    return np.where(np.abs(total) <= CANCELLED * np.abs(one), 0.0, total)

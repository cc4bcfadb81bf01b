"""Give a solver's point exact zeros and exactly binding rules, where the active set cannot certify it."""

from __future__ import annotations

import numpy as np

from ..arrays import RANK_CUTOFF, Array
from .step import Step
from .tolerances import FEASIBLE, ROUNDING, SNAPPED_WITHIN

FARTHEST = 1e-5
"""Polishing may move the point this far, relative to its size; a solver that is further off has failed."""

PROJECTIONS = 5
"""A curved constraint is met by Newton's method, which needs few steps from so close."""


def polish(step: Step, raw: Array) -> Array | None:
    """The nearest point on the kinks that ``raw`` is close to; None if it is not close to feasible."""
    for slack in SNAPPED_WITHIN:
        x = _project(step, raw, slack)
        if x is not None:
            return x
    return None


def _project(step: Step, raw: Array, slack: float) -> Array | None:
    rows = step.rows
    x = raw.copy()
    x[(np.abs(x) <= slack) & (step.l1.weights > 0)] = 0
    if step.groups is not None:
        groups = step.groups.groups
        x[groups.members((groups.sums(x * x) <= slack**2) & (step.groups.weights > 0))] = 0
    free = (x != 0) | (slack == 0)
    # A tie, like a zero, is approached more slowly than a hard rule.
    tight = rows.equality | (np.abs(rows.values(x)) <= np.where(rows.hard, slack / 10, slack * (rows.low < rows.high)))
    for _ in range(PROJECTIONS):
        tight = tight | (rows.hard & (rows.values(x) < 0))
        wanted = sum((piece.broken(x) for piece in step.atoms), rows.take(tight))
        gaps = wanted.values(x)
        if not np.isfinite(gaps).all():
            return None
        x[free] -= np.linalg.lstsq(wanted.matrix[:, free], gaps, rcond=RANK_CUTOFF / 10)[0]
        x[np.abs(x) <= ROUNDING / 10] = 0
        if np.abs(x - raw).max() > FARTHEST * max(1.0, np.abs(raw).max()):
            return None
        if rows.violation(x) <= FEASIBLE / 10 and step.contains(x):
            return x
    return None

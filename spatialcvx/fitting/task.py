"""What is to be fitted, and where its fit starts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ..arrays import Array
from ..objective.objective import Objective
from ..objective.penalty import PenaltyPlan
from .driver import Solution


@dataclass(frozen=True)
class Task:
    """An objective, and the penalty to put on its targets.

    ``covariates`` are the entries of x other than the intercept and theta. ``start``, if given, replaces the
    cold start; targets that are zero in it stay out of the preliminary fit. ``folds`` labels the units for
    cross-validation. ``refit`` ends with the selected model, unshrunk.
    """

    objective: Objective
    covariates: Array
    penalty: PenaltyPlan | None
    lam: str | float | Sequence[float]
    n_lams: int
    start: Array | None = None
    folds: Array | None = None
    refit: bool = False


@dataclass(frozen=True)
class Start:
    """A preliminary fit, with the objective whose constants it settled. ``runaways`` are the entries of x that
    have no finite estimate without a prior."""

    objective: Objective
    solution: Solution
    runaways: Array = field(default_factory=lambda: np.zeros(0, int))

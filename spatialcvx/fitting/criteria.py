"""Degrees of freedom and information criteria."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from ..arrays import Array, row_space
from .objective import Objective, Point
from .shrinkage import Shrinkage, Targets

CRITERIA = ("bic", "ebic", "aic")


def restrictions(objective: Objective, targets: Targets, x: Array, held: Array) -> tuple[Array, Array]:
    """The entries of x that are free to move, and the binding rows on those entries."""
    free = ~held
    free[targets.entries(targets.lengths(x) == 0)] = False
    free[-1] = objective.rho is None
    rows = objective.region.binding(x)
    if (tangent := objective.surface.tangent(x)) is not None:
        rows = np.vstack([rows, tangent])
    return free, rows[:, free]


def degrees_of_freedom(objective: Objective, shrinkage: Shrinkage, x: Array, held: Array) -> float:
    """Free entries less the rank of the binding rules on them, plus sigma² where it is estimated.

    A group that is shrunk by the factor c counts 1 + c (size - 1), after Yuan and Lin (2006).
    """
    targets = shrinkage.targets
    free, rows = restrictions(objective, targets, x, held)
    bound = row_space(rows)[0] if rows.any() else np.zeros((free.sum(), 0))
    df = float(free.sum() - bound.shape[1] + (not objective.surface.binary))
    if len(targets.groups):
        freedom = np.zeros(len(x))
        freedom[free] = 1 - np.sum(bound**2, axis=1)
        lengths, slopes = (
            values[len(targets.singles) :] for values in (targets.lengths(x), shrinkage.slopes(x))
        )
        lost = slopes / np.maximum(lengths + slopes, 1e-300)
        df -= lost @ np.maximum(freedom[targets.groups].sum(axis=1) - 1, 0)
    return df


@dataclass(frozen=True)
class Score:
    """What the criteria are made of. ``choices`` is the log of the number of models of this size."""

    deviance: float
    df: float
    selected: int
    choices: float
    n: int

    def __getitem__(self, criterion: str) -> float:
        if criterion == "aic":
            return self.deviance + 2 * self.df
        return self.deviance + self.df * math.log(self.n) + 2 * self.choices * (criterion == "ebic")


def score(objective: Objective, shrinkage: Shrinkage, point: Point, held: Array, ratio: float) -> Score:
    total, selected = len(shrinkage.targets), int(np.count_nonzero(shrinkage.targets.lengths(point.x)))
    half = min(selected, total // 2)  # past the half, a larger model must not count as a simpler one
    choices = gammaln(total + 1) - gammaln(half + 1) - gammaln(total - half + 1)
    df = degrees_of_freedom(objective, shrinkage, point.x, held)
    return Score(objective.deviance(point.loss, point.logdet[0], ratio), df, selected, choices, objective.n)

"""Degrees of freedom and information criteria."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, row_space
from ..objective.objective import Objective, Point
from ..objective.penalty import PenaltyGroups, PenaltyTerm

CRITERIA = ("bic", "ebic", "aic")


def restrictions(objective: Objective, targets: PenaltyGroups, x: Array, held: Array) -> tuple[Array, Array]:
    """The entries of x that are free to move, and the binding rows on those entries."""
    free = ~held
    free[targets.entries(targets.lengths(x) == 0)] = False
    free[-1] = objective.rho is None
    rows = objective.region.binding(x)
    if (tangent := objective.surface.tangent(x)) is not None:
        rows = np.vstack([rows, tangent])
    return free, rows[:, free]


def degrees_of_freedom(objective: Objective, shrinkage: PenaltyTerm, x: Array, free: Array, rows: Array) -> float:
    """Free entries less the rank of the binding rules on them, plus sigma² where it is estimated.

    A group that is shrunk by the factor c counts 1 + c (size - 1), after Yuan and Lin (2006).
    """
    targets = shrinkage.targets
    bound = row_space(rows)[0] if rows.any() else np.zeros((free.sum(), 0))
    df = float(free.sum() - bound.shape[1] + (not objective.surface.binary))
    if len(targets.groups):
        freedom = np.zeros(len(x))
        freedom[free] = 1 - np.sum(bound**2, axis=1)
        lengths, slopes = (values[len(targets.singles) :] for values in (targets.lengths(x), shrinkage.slopes(x)))
        lost = slopes / np.maximum(lengths + slopes, 1e-300)
        df -= lost @ np.maximum(freedom[targets.groups].sum(axis=1) - 1, 0)
    return df


@dataclass(frozen=True)
class Score:
    """What the criteria are made of. ``choices`` is the log of the number of models of this size.

    ``plain`` gives a criterion as it is defined. Indexing gives the one to choose by, which differs only for
    a binary response, where little data decides between models:

    - ``refund``, the df that binding inequalities save, is charged after all. Otherwise a useless column
      enters for free whenever it pushes the fit against a rule.
    - ``prior`` is -2 log of the ridge's prior, which a nearly separating fit must pay for.
    - Dependence makes a useless column gain ``inflation`` in deviance, not 1. The excess is charged, and
      under AIC twice (Varin and Vidoni, 2005).
    """

    deviance: float
    df: float
    selected: int
    choices: float
    n: int
    refund: float = 0.0
    prior: float = 0.0
    inflation: float = 1.0

    def __getitem__(self, criterion: str) -> float:
        df = self.df + self.refund
        excess = df * (self.inflation - 1) * (2 if criterion == "aic" else 1)
        return self.deviance + self._charge(criterion, df) + self.prior + excess

    def plain(self, criterion: str) -> float:
        return self.deviance + self._charge(criterion, self.df)

    def _charge(self, criterion: str, df: float) -> float:
        if criterion == "aic":
            return 2 * df
        return df * math.log(self.n) + 2 * self.choices * (criterion == "ebic")


def score(objective: Objective, shrinkage: PenaltyTerm, point: Point, held: Array, ratio: float) -> Score:
    x, targets = point.x, shrinkage.targets
    total, selected = len(targets), int(np.count_nonzero(targets.lengths(x)))
    half = min(selected, total // 2)  # past the half, a larger model must not count as a simpler one
    choices = math.lgamma(total + 1) - math.lgamma(half + 1) - math.lgamma(total - half + 1)
    free, rows = restrictions(objective, targets, x, held)
    df, refund, prior = degrees_of_freedom(objective, shrinkage, x, free, rows), 0.0, 0.0
    if objective.surface.binary:
        prior, rules = objective.n * float(objective.ridge @ x**2), objective.region.rows
        if len(rows) > rules.equality.sum():
            refund = row_space(rules.matrix[rules.equality][:, free])[1].shape[1] - df
    deviance = objective.deviance(point.loss, point.logdet[0], ratio)
    return Score(deviance, df, selected, choices, objective.n, refund, prior)

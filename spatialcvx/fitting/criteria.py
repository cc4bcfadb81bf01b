"""Degrees of freedom and information criteria."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, row_space
from ..objective.objective import Face, Objective
from ..objective.pieces import Piece
from ..objective.term import Point

CRITERIA = ("bic", "ebic", "aic")


@dataclass(frozen=True)
class Score:
    """What the criteria are made of. ``choices`` is the log of the number of models of this size.

    ``plain`` gives a criterion as it is defined. Indexing gives the one to choose by, to which a family may
    add three charges:

    - ``refund``, the df that binding inequalities save, is charged after all. Otherwise a useless column
      enters for free whenever it pushes the fit against a rule.
    - ``prior`` is -2 log of the weak ridge's prior, which a nearly separating fit must pay for.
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
        excess = df * (self.inflation - 1)
        if criterion == "aic":
            excess *= 2
        return self.deviance + self._charge(criterion, df) + self.prior + excess

    def plain(self, criterion: str) -> float:
        return self.deviance + self._charge(criterion, self.df)

    def _charge(self, criterion: str, df: float) -> float:
        if criterion == "aic":
            return 2 * df
        if criterion == "ebic":
            return df * math.log(self.n) + 2 * self.choices
        return df * math.log(self.n)


def degrees_of_freedom(pieces: list[Piece], x: Array, face: Face) -> float:
    """The dimension of the face, less what shrinkage takes from it."""
    freedom = 1.0 * face.free
    rank = 0
    if face.rows.any():
        bound = row_space(face.rows)[0]
        freedom[face.free] -= np.sum(bound**2, axis=1)
        rank = bound.shape[1]
    return float(face.free.sum() - rank - sum(piece.lost_df(x, freedom) for piece in pieces))


def score(objective: Objective, point: Point, ratio: float) -> Score:
    """The score of a solution. ``ratio`` is the weight of log|A| in its deviance."""
    x, family = point.x, objective.family
    pieces = objective.regularizing(point)
    face = Face.of(pieces, x, objective.estimated)
    df = degrees_of_freedom(pieces, x, face) + family.dispersion_df

    total = len(objective.targets)
    selected = int(np.count_nonzero(objective.targets.lengths(x)))
    half = min(selected, total // 2)  # past the half, a larger model must not count as a simpler one
    choices = math.lgamma(total + 1) - math.lgamma(half + 1) - math.lgamma(total - half + 1)

    deviance = objective.deviance(point.loss, objective.logdet(x), ratio)
    return family.adjusted(Score(deviance, df, selected, choices, objective.n), objective, point, face)

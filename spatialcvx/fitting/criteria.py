"""Degrees of freedom and information criteria.

AIC = deviance + 2 df,  BIC = deviance + df log n,  EBIC = BIC + 2 log C(p, selected)  (Chen and Chen, 2008).
"""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import row_space
from ..objective.objective import Objective, Support
from ..objective.term import Point
from ..process.layout import Parameter
from ..solve.pieces import Piece, Quadratic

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
      under AIC twice (Varin and Vidoni, 2005). Under weights that go with y it may gain less than 1, and the
      charges then shrink in proportion.

    ``deviance`` is for observation weights of mean 1. ``weight`` is their mean, if they multiply the likelihood.
    """

    deviance: float
    df: float
    selected: int
    choices: float
    n: int
    refund: float = 0.0
    prior: float = 0.0
    inflation: float = 1.0
    weight: float = 1.0

    def __getitem__(self, criterion: str) -> float:
        df = self.df + self.refund
        if self.inflation < 1:
            return self.deviance + self.inflation * self._charge(criterion, df) + self.prior
        excess = df * (self.inflation - 1)
        if criterion == "aic":
            excess *= 2
        return self.deviance + self._charge(criterion, df) + self.prior + excess

    def plain(self, criterion: str) -> float:
        return self.weight * self.deviance + self._charge(criterion, self.df)

    def _charge(self, criterion: str, df: float) -> float:
        if criterion == "aic":
            return 2 * df
        if criterion == "ebic":
            return df * math.log(self.n) + 2 * self.choices
        return df * math.log(self.n)


def degrees_of_freedom(objective: Objective, point: Point, pieces: list[Piece], support: Support) -> float:
    """The free entries less the rank of the binding rows (Tibshirani and Taylor, 2012), less what shrinkage takes."""
    freedom = 1.0 * support.free
    rank = 0
    if support.rows.any():
        bound = row_space(support.rows)[0]
        freedom[support.free] -= np.sum(bound**2, axis=1)
        rank = bound.shape[1]
    lost = 0.0
    if len(objective.targets.groups):
        curvature = objective.datafit.mean_curvature(point)
        lost += sum(piece.lost_df(point.x, freedom, curvature) for piece in pieces)
    if ridges := [piece for piece in pieces if isinstance(piece, Quadratic) and piece.costs_df]:
        lost += _lost_to_ridges(objective, point, ridges, support)
    return float(support.free.sum() - rank - lost)


def _lost_to_ridges(objective: Objective, point: Point, ridges: list[Quadratic], support: Support) -> float:
    """tr(inv(H + S) S) over the support, for the loss's curvature H and the ridges' S.

    theta is held, unless a prior bears on it.
    """
    spatial = objective.layout.theta_entries
    on_theta = np.any([piece.curvature(spatial, 0.0).diagonal() for piece in ridges], axis=0)
    coefficients = objective.layout.join(True, on_theta)
    columns = np.flatnonzero(support.free & coefficients)
    loss = objective.datafit.information(point, columns)
    if on_theta.any() and objective.jacobian is not None:
        parabolas = objective.jacobian.convexify(point, objective.datafit.dispersion(point))
        loss = loss + sum(piece.curvature(columns, 0.0) for piece in parabolas if isinstance(piece, Quadratic))
    ridge = np.sum([piece.curvature(columns, 0.0) for piece in ridges], axis=0)
    if support.rows.any():
        inner = row_space(support.rows[:, coefficients[support.free]])[1]
        loss, ridge = inner.T @ loss @ inner, inner.T @ ridge @ inner
    return float(np.trace(np.linalg.solve(loss + ridge, ridge)))


def log_choices(total: int, selected: int) -> float:
    """log C(total, selected). Past the half, a larger model must not count as a simpler one."""
    half = min(selected, total // 2)
    return math.lgamma(total + 1) - math.lgamma(half + 1) - math.lgamma(total - half + 1)


def score(objective: Objective, point: Point, ratio: float) -> tuple[Score, Support]:
    """The score of a solution, and its support. ``ratio`` is the weight of log|A| in its deviance."""
    x = point.x
    pieces = objective.regularizing(point)
    support = Support.of(pieces, x, objective.estimated)
    df = degrees_of_freedom(objective, point, pieces, support) + objective.datafit.dispersion_df
    # A variance that is estimated as zero is a parameter all the same.
    df += sum(map(Parameter.is_at_a_closed_end, objective.process.parameters, objective.layout.theta(x)))

    targets = objective.targets
    counted = targets.selectable | ~targets.selectable.any()  # a ridge alone keeps all its targets
    total = int(counted.sum())
    selected = int(np.count_nonzero(targets.lengths(x)[counted]))

    deviance = objective.deviance(point.loss, objective.logdet(x), ratio)
    return Score(deviance, df, selected, log_choices(total, selected), objective.n), support

"""Double selection (Belloni, Chernozhukov and Hansen, 2014), for when there are too many columns to fit them all.

Each coefficient is estimated in a model of its own: the selected columns, its own, and those that predict its own.
A column that selection missed biases it only if it predicts both y and that column, and then one of the two
selections would have seen it. Each such fit is taken as one Newton step from the fit of the selected columns.
"""

from __future__ import annotations

import math

import numpy as np

from ..arrays import TINY, Array
from ..errors import check_dense
from ..objective.pieces import unit_rows
from .covariance import free_directions, moments, square_root
from .result import Result

JITTER = 1e-12
"""Added to the information of each column. One that others repeat then has a huge variance, not none."""

MOST_CONTROLS = 0.1
"""A column is given at most this many controls of its own for each unit."""

COPIES = 6


def debiased(result: Result, robust: bool) -> tuple[Array, Array]:
    """From the unshrunk fit of the selected columns: the root of the estimates' covariance, and their step from x."""
    objective, x = result.objective, result.x
    check_dense(len(x), len(x), "Intervals for so many columns", "Use conditional=True.", COPIES)
    inside = free_directions(result)
    dropped = np.intersect1d(objective.penalty.excluded, np.flatnonzero(x == 0))
    rules = objective.constraints.rules
    dropped = dropped[~rules.matrix[:, dropped].any(axis=0)]  # only equalities are left, and they hold these
    directions = np.hstack([inside, unit_rows(dropped, len(x)).T])

    bread, meat = moments(objective, x, directions, robust)
    meat = meat * objective.family.variance_shortfall(inside.shape[1], objective.n)
    scale = np.sqrt(np.abs(bread.diagonal())) + TINY
    bread, meat = (each / np.outer(scale, scale) for each in (bread, meat))
    bread = bread + JITTER * np.eye(len(scale))
    meat = meat + JITTER * np.diag(meat.diagonal())

    # The selected columns' gradient is zero already.
    gradient = np.append(np.zeros(inside.shape[1]), objective.n * objective.loss_gradient(objective.at(x))[dropped])
    influence = directions / scale @ _inverse_rows(bread, inside.shape[1], objective.n)
    return influence @ square_root((meat + meat.T) / 2), -influence @ (gradient / scale)


def _inverse_rows(bread: Array, selected: int, n: int) -> Array:
    """Row j is that of the inverse of the bread of column j's own model. The first columns are the ``selected``."""
    count, first = len(bread), np.arange(selected)
    explained = np.einsum("ij,ji->i", bread[:, first], np.linalg.solve(bread[np.ix_(first, first)], bread[first]))
    variances = np.maximum(bread.diagonal() - explained, JITTER)  # of each column, given the selected ones
    # The largest squared t of so many useless columns is about 2 log p.
    threshold = 2 * math.log(max(count, n))
    rows = np.zeros((count, count))
    for j in range(count):
        model = np.union1d(first, [j])
        for _ in range(1 + int(MOST_CONTROLS * n)):
            rows[j, model] = np.linalg.solve(bread[np.ix_(model, model)].T, 1.0 * (model == j))
            # The row, over its own entry, is column j's residual given the rest of its model.
            overlaps = rows[j, model] @ bread[model]
            overlaps[model] = 0
            squared_t = n * overlaps**2 / (variances * abs(rows[j, j]))
            if squared_t.max() <= threshold:
                break
            model = np.append(model, squared_t.argmax())
    return rows

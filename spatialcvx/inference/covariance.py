"""The covariance of x, on the face where the fit lies."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from ..arrays import TINY, Array
from ..objective.index import IndexPredictor
from ..objective.objective import Face, Objective
from ..objective.pieces import Quadratic
from .index_errors import widened
from .result import Result

SINGULAR = 1e14
"""A bread with a larger condition number, after scaling, has no digits left."""


def covariance_root(result: Result, robust: bool = False) -> Array:
    """L with L @ L.T the covariance of x; zeros and binding rules stay as they are. NaN if there is none."""
    if ("root", robust) not in result.cache:
        result.cache["root", robust] = root_at(result.objective, result.x, free_directions(result), robust)
    return result.cache["root", robust]


def free_directions(result: Result) -> Array:
    """An orthonormal basis, as columns, of the moves that keep the zeros and the binding rules."""
    if "directions" not in result.cache:
        result.cache["directions"] = directions_at(result.objective, result.x)
    return result.cache["directions"]


def directions_at(objective: Objective, x: Array) -> Array:
    """The same for any minimum x of an objective."""
    return Face.of(objective.regularizing(objective.at(x)), x, objective.moving(x)).directions()


def root_at(objective: Objective, x: Array, directions: Array, robust: bool) -> Array:
    """A root of the covariance, inv(bread) meat inv(bread)', of a minimum x over the given directions."""
    if directions.shape[1] == 0:
        return directions
    bread, meat = objective.family.bread_and_meat(objective, x, directions, robust)
    moved = np.flatnonzero(directions.any(axis=1))
    for piece in objective.regularizing(objective.at(x)):
        if isinstance(piece, Quadratic):  # a ridge stiffens the fit, and adds no noise
            bread = bread + objective.n * directions[moved].T @ piece.curvature(moved, 0.0) @ directions[moved]

    scale = np.sqrt(np.abs(bread.diagonal())) + TINY
    bread = bread / np.outer(scale, scale)
    meat = meat / np.outer(scale, scale)
    if not np.isfinite(bread + meat).all() or np.linalg.cond(bread) > SINGULAR:
        return np.full(directions.shape, np.nan)
    values, vectors = np.linalg.eigh((meat + meat.T) / 2)
    root = directions / scale @ np.linalg.solve(bread, vectors * np.sqrt(np.maximum(values, 0)))
    if isinstance(objective.predictor, IndexPredictor):
        return widened(objective, x, directions / scale, bread, root)
    return root


def critical_value(level: float) -> float:
    """The normal quantile for a two-sided interval."""
    if not isinstance(level, float) or not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
    return float(ndtri((1 + level) / 2))

"""The covariance of x, given its zeros and the rules that bind.

With D, (len(x), df), the free directions, it is D inv(B) M inv(B)' D', where the *bread* B is the slope of the
estimating equations along D and the *meat* M their variance (Huber, 1967). It is kept as a root L, with L L' = it.
"""

import numpy as np
from scipy.linalg.lapack import dgecon, dgetrf, dgetrs
from scipy.special import ndtri

from ..arrays import TINY, WIDE, Array, product, quick_factor
from ..errors import check_dense
from ..objective.objective import Objective, Support
from ..solve.pieces import Quadratic
from ..threads import small_products
from .correlated import Correlated, ErrorKind
from .result import Family, Result

SINGULAR = 1e14
"""A bread with a larger condition number, after scaling, has no digits left."""

SANDWICH_COPIES = 4
"""The matrices the size of X that a sandwich makes from the units' scores."""


def covariance_root(result: Result, robust: ErrorKind = False) -> Array:
    """L with L @ L.T the covariance of x; zeros and binding rules stay as they are. NaN if there is none."""
    if result.fit.solution.ran_away:
        return np.full((len(result.x), 1), np.nan)
    return result.kept(
        ("root", robust), lambda: root_at(result, result.objective, result.x, free_directions(result), robust)
    )


def free_directions(result: Result) -> Array:
    """An orthonormal basis, as columns, of the moves that keep the zeros and the binding rules."""
    return result.kept("directions", lambda: directions_at(result.objective, result.x))


def directions_at(objective: Objective, x: Array) -> Array:
    """The same for any minimum x of an objective."""
    return Support.of(objective.regularizing(objective.at(x)), x, objective.moving(x)).directions()


def moments(
    family: Family, objective: Objective, x: Array, directions: Array, robust: ErrorKind
) -> tuple[Array, Array]:
    """The bread and the meat of the whole objective, along the directions."""
    if robust:
        check_dense(objective.n, len(x), "robust=True", "Leave it out, or use fewer columns.", SANDWICH_COPIES)
    if isinstance(robust, Correlated):
        bread, meat = family.correlated_moments(objective, x, directions, robust)
    else:
        bread, meat = family.bread_and_meat(objective, x, directions, robust)
    moved = np.flatnonzero(directions.any(axis=1))
    point = objective.at(x)
    for piece in objective.regularizing(point):
        if isinstance(piece, Quadratic):  # a ridge stiffens the fit, and adds no noise
            bread = bread + objective.n * directions[moved].T @ piece.curvature(moved, 0.0) @ directions[moved]
    for constraint in objective.curved:  # but a prior is an observation, with noise of its own
        noise = constraint.noise(x, objective.datafit.dispersion(point)) @ directions
        meat = meat + noise.T @ noise
    return bread, meat


def root_at(result: Result, objective: Objective, x: Array, directions: Array, robust: ErrorKind) -> Array:
    """A root of the covariance, inv(bread) meat inv(bread)', of a minimum x over the given directions."""
    if directions.shape[1] == 0:
        return directions
    bread, meat = moments(result.family, objective, x, directions, robust)
    scale = np.sqrt(np.abs(bread.diagonal())) + TINY
    bread = bread / np.outer(scale, scale)
    meat = meat / np.outer(scale, scale)
    if not np.isfinite(bread + meat).all():
        return np.full(directions.shape, np.nan)
    with small_products(len(bread) < WIDE):
        factors, pivots, _ = dgetrf(bread)
        if not dgecon(factors, np.linalg.norm(bread, 1))[0] * SINGULAR >= 1:
            return np.full(directions.shape, np.nan)
        root = product(directions / scale, dgetrs(factors, pivots, square_root((meat + meat.T) / 2))[0])
    return result.parameters.inflated(objective, x, directions / scale, bread, root)


def square_root(variance: Array) -> Array:
    """L with L @ L.T the variance, which may be singular."""
    if (factor := quick_factor(variance)) is not None:
        return factor.T
    values, vectors = np.linalg.eigh(variance)
    return vectors * np.sqrt(np.maximum(values, 0))


def critical_value(level: float) -> float:
    """The normal quantile for a two-sided interval."""
    if not isinstance(level, float) or not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
    return float(ndtri((1 + level) / 2))

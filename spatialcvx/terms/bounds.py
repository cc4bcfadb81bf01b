"""The convex stand-ins for terms that are not convex: LLA for a penalty and CCCP for a loss.

The estimators' driver and ``sx.Problem`` both minimise these, again and again.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from .losses import Loss
from .penalty_algebra import Penalty

FLAT = 1e-200
"""A weight this small is zero. Dividing by less would overflow."""

AT_ORIGIN = 1e-12
"""A centre under this share of its residual is 0 but for rounding."""


def lla(penalty: Penalty, sizes: Array, lam: Array) -> Array:
    """The weights of the local linear approximation (Zou and Li, 2008): the penalty's slopes at ``sizes``.

    A concave penalty lies below its tangent, so the lasso with these weights bounds it from above.
    """
    return penalty.derivative(sizes, lam)


def rise(penalty: Penalty, sizes: Array, lam: Array) -> Array:
    """How fast the penalty's slope has risen between 0 and ``sizes``: lam for a ridge, 0 for a concave penalty."""
    away = np.where(sizes > 0, sizes, 1.0)
    return np.maximum((penalty.derivative(away, lam) - penalty.derivative(0 * away, lam)) / away, 0)


def cccp(loss: Loss, u: Array) -> tuple[Array, Array]:
    """The weights w and centres c of the parabolas w (t - c)² / 2 that have the loss's slope at t = u.

    This is the concave-convex procedure. A loss that is concave in t², as the exponential squared loss is,
    lies below its tangent in t². That tangent is the parabola with w = loss'(u) / u and c = 0.
    """
    weights = loss.weights(u)
    offsets = np.divide(loss.derivative(u), weights, out=np.array(u, float), where=weights > FLAT)
    centres = u - offsets
    return weights, np.where(np.abs(centres) > AT_ORIGIN * np.abs(u), centres, 0.0)

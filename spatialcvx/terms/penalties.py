"""Penalties on the size of a coefficient, or of a whole function."""

import numpy as np

from ..arrays import Array
from .penalty_algebra import Penalty
from .term import above


class Lasso(Penalty):
    """lam * t."""

    def value(self, t: Array, lam: Array) -> Array:
        return lam * t

    def derivative(self, t: Array, lam: Array) -> Array:
        return lam * np.ones_like(t)


class AdaptiveLasso(Lasso):
    """lam * t / |t0|, where t0 is the unpenalised estimate, or a ridge estimate if p is over n / 2."""


class SCAD(Penalty):
    """Fan and Li's smoothly clipped absolute deviation: slope lam up to lam, falling to 0 at a * lam."""

    def __init__(self, a: float = 3.7) -> None:
        self.a = above("SCAD's a", a, 2)

    def value(self, t: Array, lam: Array) -> Array:
        capped = np.minimum(t, self.a * lam)
        return lam * capped - np.maximum(capped - lam, 0) ** 2 / (2 * (self.a - 1))

    def derivative(self, t: Array, lam: Array) -> Array:
        return np.minimum(lam, np.maximum(self.a * lam - t, 0) / (self.a - 1))


class MCP(Penalty):
    """Zhang's minimax concave penalty: the slope falls from lam at 0 to 0 at a * lam."""

    def __init__(self, a: float = 3.0) -> None:
        self.a = above("MCP's a", a, 1)

    def value(self, t: Array, lam: Array) -> Array:
        capped = np.minimum(t, self.a * lam)
        return lam * capped - capped**2 / (2 * self.a)

    def derivative(self, t: Array, lam: Array) -> Array:
        return np.maximum(lam - t / self.a, 0)


class Ridge(Penalty):
    """lam * t² / 2. It shrinks, and drops nothing."""

    def value(self, t: Array, lam: Array) -> Array:
        return lam * t * t / 2

    def derivative(self, t: Array, lam: Array) -> Array:
        return lam * t


PENALTIES: dict[str, type[Penalty]] = {
    "lasso": Lasso,
    "adaptive_lasso": AdaptiveLasso,
    "scad": SCAD,
    "mcp": MCP,
    "ridge": Ridge,
}

FLAT = 1e-4
"""A penalty whose slope has fallen below this share of its slope at 0 no longer shrinks."""


def _slopes(penalty: Penalty) -> Array:
    """The slopes from 0 to far out. A penalty is judged by these, so a subclass is judged by what it does."""
    sizes = np.append(0.0, 10.0 ** np.arange(-3, 7))
    with np.errstate(all="ignore"):
        return np.broadcast_to(penalty.derivative(sizes, np.ones(len(sizes))), sizes.shape)


def goes_flat(penalty: Penalty) -> bool:
    """Whether a penalty leaves large coefficients all but unshrunk, as SCAD and MCP do."""
    slopes = _slopes(penalty)
    return bool(slopes[-1] <= FLAT * slopes[0])


def has_kink(penalty: Penalty) -> bool:
    """Whether it can set a target to exactly zero."""
    return bool(_slopes(penalty)[0] != 0)


def slope_rises(penalty: Penalty) -> bool:
    slopes = _slopes(penalty)
    return bool((slopes > slopes[0]).any())


def is_convex(penalty: Penalty) -> bool:
    return bool((np.diff(_slopes(penalty)) >= 0).all())


def lla(penalty: Penalty, sizes: Array, lam: Array) -> Array:
    """The weights of the local linear approximation (Zou and Li, 2008): the penalty's slopes at ``sizes``.

    A concave penalty lies below its tangent, so the lasso with these weights bounds it from above.
    """
    return penalty.derivative(sizes, lam)


def rise(penalty: Penalty, sizes: Array, lam: Array) -> Array:
    """How fast the penalty's slope has risen between 0 and ``sizes``: lam for a ridge, 0 for a concave penalty."""
    away = np.where(sizes > 0, sizes, 1.0)
    return np.maximum((penalty.derivative(away, lam) - penalty.derivative(0 * away, lam)) / away, 0)

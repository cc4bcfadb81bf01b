"""From an estimate, and a normal estimate of the same quantity, to an interval that keeps the rules."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ..arrays import Array


class Intervals(NamedTuple):
    z: Array
    p_value: Array
    lower: Array
    upper: Array


def intervals(
    estimate: Array, centre: Array, error: Array, critical: float, cut: Callable[[Array], Array]
) -> Intervals:
    """centre ± critical * error, stretched to hold the estimate. ``cut`` brings values in to what the rules allow.

    A centre beyond a rule is first moved onto it, so that the interval does not shrink to a point there. That
    only adds to the part of the plain interval that the rules allow, so the coverage is at least the plain one's.
    """
    centre = cut(np.where(np.isnan(error), np.nan, centre))
    with np.errstate(divide="ignore", invalid="ignore"):
        z = centre / error
    lower = cut(np.minimum(centre - critical * error, estimate))
    upper = cut(np.maximum(centre + critical * error, estimate))
    return Intervals(z, 2 * ndtr(-np.abs(z)), lower, upper)

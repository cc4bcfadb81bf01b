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
    estimate: Array,
    centre: Array,
    error: Array,
    critical: float,
    cut: Callable[[Array], Array],
    multiplicity: Array | float = 1.0,
) -> Intervals:
    """centre ± critical * error, stretched to hold the estimate. ``cut`` brings values in to what the rules allow.

    A centre beyond a rule is first moved onto it, so that the interval does not shrink to a point there. That
    only adds to the part of the plain interval that the rules allow, so the coverage is at least the plain one's.

    The best few of many useless columns look significant. So a p-value is multiplied by the number of candidates
    for each one kept (Benjamini and Yekutieli, 2005), and an interval holds zero unless that still rejects it.
    """
    centre = cut(np.where(np.isnan(error), np.nan, centre))
    with np.errstate(divide="ignore", invalid="ignore"):
        z = centre / error
    p_value = np.minimum(multiplicity * 2 * ndtr(-np.abs(z)), 1)
    held = np.array([estimate, np.where(p_value > 2 * ndtr(-critical), 0.0, estimate)])
    lower = cut(np.minimum(centre - critical * error, held.min(axis=0)))
    upper = cut(np.maximum(centre + critical * error, held.max(axis=0)))
    return Intervals(z, p_value, lower, upper)

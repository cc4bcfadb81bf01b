"""Golden section with parabolic steps, for a profile whose every value costs a solve."""

import math
from collections.abc import Callable

GOLDEN = (3 - math.sqrt(5)) / 2
"""A golden step goes this share of the way into the larger side of the bracket."""

MOST_TRIALS = 40
"""Golden steps alone shrink the bracket to 1e-8 in this many."""

WORTH_A_TRIAL = 1e-3
"""The search ends when the parabola promises less than this share of what it has gained."""

NARROW = 1e-8
"""A bracket this narrow holds nothing more."""


def golden_section(
    function: Callable[[float], float], value: float, reach: float, low: float, high: float, negligible: float
) -> None:
    """Call ``function`` at points in (low, high) that close in on its minimum.

    Unlike SciPy's, it starts from a known ``value`` at 0, with trials ``reach`` to each side, and stops when little is
    left to gain.
    """
    values = {0.0: value}
    for trial in (max(-reach, low / 2), min(reach, high / 2)):
        values[trial] = function(trial)
    for _ in range(MOST_TRIALS):
        lowest = sorted(values, key=values.__getitem__)[:3]
        best = lowest[0]
        left = max((point for point in values if point < best), default=low)
        right = min((point for point in values if point > best), default=high)
        trial, promise = _vertex({point: values[point] for point in lowest})
        if not left < trial < right:
            far = left if best - left > right - best else right
            trial = best + GOLDEN * (far - best)
        elif promise <= max(negligible, WORTH_A_TRIAL * (value - values[best])):
            return
        if right - left <= NARROW:
            return
        values[trial] = function(trial)


def _vertex(values: dict[float, float]) -> tuple[float, float]:
    """The minimum of the parabola through three points, and how far it lies below the first; NaN if it has none."""
    if len(values) < 3:
        return math.nan, math.nan
    a, b, c = values
    to_b = (values[b] - values[a]) / (b - a)
    to_c = (values[c] - values[a]) / (c - a)
    curvature = 2 * (to_c - to_b) / (c - b)
    if curvature <= 0:
        return math.nan, math.nan
    slope = to_b - curvature * (b - a) / 2
    return a - slope / curvature, slope**2 / (2 * curvature)

"""The scale s of a robust loss: how it is estimated, and how often."""

from __future__ import annotations

import numpy as np

from ..arrays import Array, mad
from .losses import Loss

ROUNDED_KINKS = (0.1, 0.01)
"""A robust fit starts from LAD, reached through Huber's loss with these thresholds."""

CROWDED = 1 / 10
"""With more coefficients for each unit than this, the residuals understate the scale."""

TIED = 1e-4
"""A MAD under this share of the mean absolute residual means that most residuals are tied."""

CONVEX_SCHEDULE = (25, 1e-7)
"""Under a convex loss the scale and the fit have a fixed point, and it is found."""

BOUNDED_SCHEDULE = (4, 1e-3)
"""A bounded loss's constants come from a grid and could cycle, so it gets only a few rounds."""

LEAST_SCALE = 1e-10
"""The scale of a perfect fit, in units of y's own spread."""


def residual_scale(residuals: Array, coefficients: int = 0) -> float:
    """The normalised MAD. A crowded fit first leaves out the smallest residuals, which LAD fits exactly."""
    if coefficients > CROWDED * len(residuals):
        skipped = min(coefficients, len(residuals) - 2)
        residuals = residuals[np.argsort(np.abs(residuals))[skipped:]]
    scale, typical = mad(residuals), float(np.mean(np.abs(residuals)))
    return max(scale if scale > TIED * typical else typical, LEAST_SCALE)


def scale_schedule(loss: Loss, coefficients: int, n: int) -> tuple[int, float]:
    """The most rounds between the scale and the fit, and the relative change in the scale that ends them.

    A crowded fit would shrink its scale further at every round.
    """
    rounds, tol = CONVEX_SCHEDULE if loss.convex else BOUNDED_SCHEDULE
    return 1 if coefficients > CROWDED * n else rounds, tol

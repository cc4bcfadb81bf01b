"""A response that the user gives as its log-likelihood, a function of y and z that is concave in z."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import cvxpy as cp
import numpy as np

from ..arrays import Array, mad
from ..errors import few
from ..terms.responses import DROP, LEAST_NOISE, Guess, Response, Tilted, around_the_mode

CHECKED = np.linspace(-5, 5, 21)
"""The function must be finite at these z. Further out it may overflow, which counts as no chance."""

BULGE, ROUNDED = 1e-5, 1e-10
"""A second difference may exceed 0 by the first, plus the second as a share of the values."""

BISECTIONS = 45
STEP = 1e-6
"""Of the differences that find the mode, in standard deviations."""

END_BISECTIONS, NARROWEST = 8, 1e-7
"""The ends of the integral are found roughly, on a log scale from this share of their greatest distance."""

VAGUE, WIDER = 10.0, 100.0
"""The least variance of the prior under which each y alone gives a first z, and the factor by which it grows."""

FAR = 30.0
"""If the function still rises this far out, it is taken to rise for ever."""


@dataclass(frozen=True, eq=False)
class OwnResponse(Response):
    """``loglik`` always gets y and z for all the units, so it may use arrays of its own, such as numbers of trials.

    The mean of y is not known, so z stands in for it. ``drawn`` makes a y from z and a random generator.
    """

    loglik: Callable[[Array, Array], Any]
    y: Array
    units: Any = None
    drawn: Callable[[Array, np.random.Generator], Any] | None = None

    name = "own response"
    mean_is = "mean of z"

    @property
    def has_scale(self) -> bool:  # type: ignore[override]
        """Two values say no more of sigma than a probit's do."""
        return len(np.unique(self.y[~np.isnan(self.y)])) > 2

    def of_units(self, units: Array) -> Self:
        return replace(self, units=units)

    def _at(self, z: Array | float) -> Array:
        """The function for its ``units``, by default those with a y. The others get some y, and z = 0."""
        seen = ~np.isnan(self.y)
        units, whole = seen if self.units is None else self.units, np.zeros(len(seen))
        whole[units] = z
        try:
            with np.errstate(all="ignore"):
                found = self.loglik(np.where(seen, self.y, self.y[seen].min()), whole)
                values = np.asarray(found.value if isinstance(found, cp.Expression) else found, float)
        except Exception as error:
            raise ValueError(
                f"response raised {type(error).__name__}: {error}. Write it as loglik(y, z), for two NumPy arrays "
                "with an entry for each unit."
            ) from error
        if values.shape != whole.shape:
            raise ValueError(
                f"response gave the wrong shape, {values.shape}, for {len(whole)} units. Return each unit's "
                "log-likelihood, without summing them."
            )
        return values[units]

    def guess(self, y: Array, offset: Array) -> Guess:
        values = np.array([self._at(z) for z in CHECKED])
        if not np.isfinite(values).all():
            place, row = np.argwhere(~np.isfinite(values))[0]
            raise ValueError(
                f"response is not finite at y = {y[row]:g} and z = {CHECKED[place]:g}. z may be any number: put it "
                "through a link such as np.exp, and use np.logaddexp for log(1 + exp(z))."
            )
        _check_concave(values, np.add.outer(CHECKED, 0 * y), y)
        if not np.ptp(values, axis=0).any():
            raise ValueError("response does not depend on z, so y says nothing of the model. Write it as loglik(y, z).")
        if not self.has_scale:
            return Guess()
        # z may be a log, or in the units of y. The prior widens until it no longer holds the best known z back.
        variance, alone = VAGUE, self.tilted(y, 0 * y, np.full(len(y), VAGUE))
        while alone.variance.min() > variance / WIDER and variance < WIDER * np.mean(y**2):
            variance *= WIDER
            alone = self.tilted(y, np.full(len(y), np.median(alone.mean)), np.full(len(y), variance))
        noise = float(np.median(alone.variance))
        spread = min(mad(alone.mean), math.sqrt(VAGUE) + mad(y)) or 1.0
        return Guess(float(np.median(alone.mean)), spread, 1 / 2, LEAST_NOISE * min(noise / spread**2, 1))

    def tilted(self, y: Array, mean: Array, variance: Array) -> Tilted:
        """By quadrature on each side of the mode, as for counts."""

        def height(z: Array) -> Array:
            values = self._at(z)
            return np.where(np.isfinite(values), values, -np.inf) - (z - mean) ** 2 / (2 * variance)

        sd = np.sqrt(variance)
        with np.errstate(all="ignore"):
            mode = _mode(height, mean, sd)
            top = height(mode)
        if not np.isfinite(top).all():
            raise ValueError(
                f"response is not finite near z = {few(mean[~np.isfinite(top)].round(1))}, where the fit has taken "
                "it. Write it so that it cannot overflow: with np.logaddexp or scipy.special.log_ndtr, say."
            )
        ends = [_end(height, mode, top, side * math.sqrt(2 * DROP) * sd) for side in (-1, 1)]
        even = mode + np.linspace(ends[0], ends[1], len(CHECKED))
        _check_concave(np.array([self._at(z) for z in even]), even, y)

        def fall(steps: Array) -> Array:
            return top - np.array([height(mode + step) for step in steps])

        return around_the_mode(mode, top, fall, ends, variance)

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
        return mean, np.ones(mean.shape), variance

    def draw(self, z: Array, generator: np.random.Generator) -> Array:
        assert self.drawn is not None
        y = np.asarray(self.drawn(z, generator), float)
        if y.shape != z.shape or not np.isfinite(y[~np.isnan(self.y)]).all():
            raise ValueError(f"draw must give a finite y for each of the {len(z)} units; its shape is {y.shape}.")
        return y

    def sides(self, y: Array) -> Array:
        every = self.of_units(np.arange(len(y)))
        return 1.0 * (every._at(FAR) >= every._at(FAR / 2)) - (every._at(-FAR) >= every._at(-FAR / 2))


def _mode(height: Callable[[Array], Array], mean: Array, sd: Array) -> Array:
    """By bisection. The function is concave, so the mode is no further from the mean than its slope there says."""
    step = STEP * sd
    slope = (height(mean + step) - height(mean - step)) / (2 * step)
    slope = np.where(np.isfinite(slope), slope, -mean / sd**2)  # it has overflowed: look towards 0
    # In asinh of the distance, which keeps the digits however far off the bound is.
    near, far = np.zeros(len(mean)), np.arcsinh(slope * sd + np.sign(slope))
    for _ in range(BISECTIONS):
        middle = (near + far) / 2
        z = mean + sd * np.sinh(middle)
        above, below = height(z + step), height(z - step)
        rises = np.where(np.isfinite(above + below), above > below, z < 0)
        goes_on = rises == (far > 0)
        near, far = np.where(goes_on, middle, near), np.where(goes_on, far, middle)
    return mean + sd * np.sinh(near)


def _end(height: Callable[[Array], Array], mode: Array, top: Array, farthest: Array) -> Array:
    """About the step from the mode at which the height has fallen by ``DROP``; never a shorter one."""
    near, far = np.full(len(mode), math.log(NARROWEST)), np.zeros(len(mode))
    for _ in range(END_BISECTIONS):
        middle = (near + far) / 2
        goes_on = height(mode + farthest * np.exp(middle)) > top - DROP
        near, far = np.where(goes_on, middle, near), np.where(goes_on, far, middle)
    return farthest * np.exp(far)


def _check_concave(values: Array, z: Array, y: Array) -> None:
    """``values`` has a column for each unit, at evenly spaced z."""
    with np.errstate(invalid="ignore"):
        bulges = np.diff(values, 2, axis=0) > BULGE + ROUNDED * np.abs(values[1:-1])
    if bulges.any():
        place, row = np.argwhere(bulges)[0]
        raise ValueError(
            f"response is not concave in z, at y = {y[row]:g} and z = {z[place + 1, row]:.3g}. It must be the "
            "log-likelihood, not its negative. For heavy tails use loss= instead."
        )

"""How y follows from a latent z. A response says only that; expectation propagation does the rest.

Each method takes z as normal, N(mean, variance), with an entry for each unit.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy.special import erfcx, gammaln, log_ndtr, ndtr, wrightomega, xlogy

from ..arrays import SINGLE, TINY, Array, rms
from ..errors import few, shorten, warn

FAR_TAIL = 100.0
"""So many standard deviations out, a truncated normal's variance is 1 / t² to more digits than its formula keeps."""

HELD = 1e-12
"""An observed z is held by a site with this share of its cavity's variance."""

NODES, NODE_WEIGHTS = (np.array(np.polynomial.legendre.leggauss(24)) + [[1], [0]]) / 2
"""Gauss-Legendre quadrature on (0, 1)."""

DROP = 36.0
"""A density is integrated until its log has fallen by this much, which leaves out only rounding."""

LEAST_NOISE = 1e-6
"""sigma² stops at this share of the variance that z could have without any errors showing in y."""

WHOLE = 1e-12
"""A value that was computed, as a count is from a rate and a population, is exact to this share."""

PILED_UP = 0.05
"""If this share of y lies at its least or its greatest value, that is probably the limit."""


class Tilted(NamedTuple):
    """The log of the mass, the mean and the variance of p(y | z) N(z; mean, variance), as a function of z."""

    log_mass: Array
    mean: Array
    variance: Array


class Guess(NamedTuple):
    """A typical z, the unit that it is measured in, and a first and a least sigma² in that unit."""

    centre: float = 0.0
    spread: float = 1.0
    sigma2: float = 1.0
    least: float = 1.0


class Response(ABC):
    """p(y | z) must be log-concave in z. ``name`` and ``mean_is`` are for reports.

    Unless it ``has_scale``, y says nothing of sigma, which is then 1. If it ``has_units``, z is in those of y.
    y lies between ``lower`` and ``upper``.
    """

    name: ClassVar[str]
    mean_is: ClassVar[str]
    has_scale: ClassVar[bool] = True
    has_units: ClassVar[bool] = False
    lower: float = 0.0
    upper: float = math.inf

    def of_units(self, units: Array) -> Self:
        """The response for arrays that hold only these units. That matters if it has constants for each."""
        return self

    @abstractmethod
    def guess(self, y: Array, offset: Array) -> Guess:
        """Where to start, for z less the ``offset``. It raises if no model of this kind can be fitted to y."""

    @abstractmethod
    def tilted(self, y: Array, mean: Array, variance: Array) -> Tilted: ...

    @abstractmethod
    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
        """E[y], its slope in the mean of z, and Var(y)."""

    @abstractmethod
    def draw(self, z: Array, generator: np.random.Generator) -> Array: ...

    @abstractmethod
    def sides(self, y: Array) -> Array:
        """1 where y is likeliest as z goes to infinity, -1 where it is as z goes to minus infinity, and else 0."""


def normal_density(t: Array) -> Array:
    return np.exp(-t * t / 2) / math.sqrt(2 * math.pi)


def truncated(mean: Array, variance: Array, limit: Array | float, side: Array) -> Tilted:
    """The part of the normal above the ``limit`` where ``side`` is 1, and below it where that is -1."""
    sd = np.sqrt(variance)
    t = side * (mean - limit) / sd
    mills = math.sqrt(2 / math.pi) / erfcx(-t / math.sqrt(2))  # phi(t) / Phi(t)
    share = np.where(t < -FAR_TAIL, 1 / np.maximum(t * t, 1), 1 - mills * (mills + t))
    return Tilted(log_ndtr(t), mean + side * sd * mills, variance * share)


def around_the_mode(
    mode: Array, top: Array, fall: Callable[[Array], Array], ends: list[Array], variance: Array
) -> Tilted:
    """By quadrature from the mode to each of the two ``ends``, which are steps from it.

    log p(y | z) - (z - mean)² / (2 variance) is ``top`` at the mode, and lower by ``fall`` after each row of steps.
    """
    steps = np.vstack([np.outer(NODES, end) for end in ends])
    heights = np.exp(-fall(steps)) * np.vstack([np.outer(NODE_WEIGHTS, np.abs(end)) for end in ends])
    mass = heights.sum(axis=0)
    shift, square = (np.sum(heights * power, axis=0) / mass for power in (steps, steps * steps))
    return Tilted(top + np.log(mass / np.sqrt(2 * math.pi * variance)), mode + shift, square - shift**2)


class Threshold(Response):
    """y is 1 where z > 0, and else 0."""

    name = "probit"
    mean_is = "probability"
    has_scale = False
    upper = 1.0

    def guess(self, y: Array, offset: Array) -> Guess:
        check_both_classes(y)
        return Guess()

    def tilted(self, y: Array, mean: Array, variance: Array) -> Tilted:
        return truncated(mean, variance, 0.0, self.sides(y))

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
        sd = np.sqrt(variance)
        chance = ndtr(mean / sd)
        return chance, normal_density(mean / sd) / sd, chance * (1 - chance)

    def draw(self, z: Array, generator: np.random.Generator) -> Array:
        return 1.0 * (z > 0)

    def sides(self, y: Array) -> Array:
        return 2 * y - 1


@dataclass(frozen=True, init=False)
class Censored(Response):
    """A response for ``sx.Problem``: y is the latent z, cut off at a floor, a ceiling or both.

    Parameters
    ----------
    lower, upper : float or None
        As in ``SpatialTobit``.
    """

    lower: float
    upper: float

    name = "Tobit"
    mean_is = "censored mean"
    has_units = True

    def __init__(self, lower: float | None = 0.0, upper: float | None = None) -> None:
        for name, limit in (("lower", lower), ("upper", upper)):
            if limit is not None and (not isinstance(limit, Real) or isinstance(limit, bool) or math.isnan(limit)):
                raise ValueError(f"{name} must be one number, or None for no limit; got {shorten(repr(limit), 60)}.")
        lower = -math.inf if lower is None else float(lower)
        upper = math.inf if upper is None else float(upper)
        if lower >= upper:
            raise ValueError(f"lower={lower:g} must be below upper={upper:g}. For a ceiling alone pass lower=None.")
        vars(self).update(lower=lower, upper=upper)

    def checked(self, values: Array) -> Array:
        """y, with those values on a limit that only rounding had moved off it."""
        values = np.where(np.isfinite(values), values, np.nan)
        known = values[~np.isnan(values)]
        for name, limit, side in (("lower", self.lower, -1), ("upper", self.upper, 1)):
            if math.isinf(limit) or not known.size:
                continue
            # A limit such as log(50) or 0.1 may have been rounded on its way into the table.
            rounding = np.clip(SINGLE * abs(limit), WHOLE * np.ptp(known), SINGLE**0.5 * np.ptp(known))
            values = np.where(np.abs(values - limit) <= rounding, limit, values)
            beyond, furthest = side * (values - limit) > 0, side * np.nanmax(side * values)
            if beyond.any():
                raise ValueError(
                    f"y lies beyond {name}={limit:g} in {beyond.sum():,} rows, as far as {furthest:g}. A censored "
                    f"value must equal the limit: clip y to it, change {name}=, or pass {name}=None for no limit."
                )
            if furthest != limit and (count := np.sum(known == furthest)) > max(PILED_UP * len(known), 2):
                warn(
                    f"No y is at {name}={limit:g}, so none counts as censored there, but {count:,} are at "
                    f"{furthest:g}. If that is the limit, pass {name}={furthest:.10g}."
                )
        return values

    def guess(self, y: Array, offset: Array) -> Guess:
        if self.sides(y).all():
            raise ValueError(
                f"Every value of y is censored, at {few(np.unique(y))}, so nothing tells the scale of z. Check lower= "
                "and upper=; for a y with two values use SpatialProbit."
            )
        if np.ptp(y) == 0:
            raise ValueError(f"y is constant ({y[0]:g} in all {len(y)} sample(s)). Check that it is the right column.")
        return Guess(float(y.mean()), rms(y - y.mean()), 1.0, LEAST_NOISE**2)

    def tilted(self, y: Array, mean: Array, variance: Array) -> Tilted:
        side = self.sides(y)
        seen = -(np.log(2 * math.pi * variance) + (y - mean) ** 2 / variance) / 2, y, HELD * variance
        return Tilted(*np.where(side == 0, seen, truncated(mean, variance, y, side)))

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
        sd = np.sqrt(variance)
        low, high = (np.clip((limit - mean) / sd, -FAR_TAIL, FAR_TAIL) for limit in (self.lower, self.upper))
        below, above, at_low, at_high = ndtr(low), ndtr(-high), normal_density(low), normal_density(high)
        inside = np.where(low > 0, ndtr(-low) - above, ndtr(high) - below)  # from the nearer tail, to keep its digits
        # Those of a standard normal that is cut off at low and high.
        first = low * below + high * above + at_low - at_high
        second = low**2 * below + high**2 * above + inside + low * at_low - high * at_high
        within = np.clip(mean, self.lower, self.upper)
        expected = np.clip(within + sd * (first - np.clip(0, low, high)), self.lower, self.upper)
        return expected, inside, variance * np.maximum(second - first**2, 0)

    def draw(self, z: Array, generator: np.random.Generator) -> Array:
        return np.clip(z, self.lower, self.upper)

    def sides(self, y: Array) -> Array:
        return 1.0 * (y >= self.upper) - (y <= self.lower)


class Counts(Response):
    """y is Poisson with the mean exp(z)."""

    name = "Poisson"
    mean_is = "expected count"

    def checked(self, values: Array) -> Array:
        """y in whole numbers."""
        known = values[np.isfinite(values)]
        if (known < 0).any():
            raise ValueError(
                f"y has negative counts, such as {few(known[known < 0], 3)}. Set any code for a missing value to NaN, "
                "or use SpatialLag for a y that is no count."
            )
        if (fractional := np.abs(known - np.round(known)) > WHOLE * known).any():
            raise ValueError(
                f"y has fractional counts, such as {few(known[fractional], 3)}. For a rate, pass the counts "
                "themselves, and their population as exposure=; for a y that is no count, use SpatialLag."
            )
        return np.round(values)

    def guess(self, y: Array, offset: Array) -> Guess:
        if not y.any():
            raise ValueError("Every count is zero, so no rate can be estimated. Check that y is the right column.")
        # A count of mean m would vary by 1 / m on the scale of z without any errors.
        rates = np.log(y + 0.5) - offset
        centre = math.log(y.sum() / np.exp(offset).sum())
        return Guess(centre, 1.0, float(np.var(rates) + 1 / (1 + y.mean())) / 2, LEAST_NOISE / float(y.mean()))

    def tilted(self, y: Array, mean: Array, variance: Array) -> Tilted:
        """By quadrature on each side of the mode, where y - exp(z) = (z - mean) / variance.

        The two sides differ too much for Gauss-Hermite nodes where the count is small and the variance is not.
        """
        excess = wrightomega(np.log(variance) + mean + variance * y)  # it is variance * exp(mode)
        mode = np.where(excess > 1, np.log(np.maximum(excess, TINY) / variance), mean + variance * y - excess)
        rate = np.maximum(np.exp(mode), TINY)

        def fall(step: Array) -> Array:
            """Of the log density, from the mode."""
            return rate * (np.expm1(step) - step) + step * step / (2 * variance)

        by_parabola = np.sqrt(2 * DROP * variance / (1 + excess))
        right, left = np.minimum(by_parabola, np.log1p(DROP / rate + by_parabola)), -by_parabola
        for _ in range(2):  # Newton's steps, which end a little too far out
            left = left - (fall(left) - DROP) / (rate * np.expm1(left) + left / variance)

        # log p(y | mode), from its greatest value: that keeps the digits of its changes, however large the count.
        gap = mode - np.log(np.maximum(y, 1))
        at_mode = np.where(y > 0, y * (gap - np.expm1(gap)), -rate) + (xlogy(y, y) - y - gammaln(y + 1))
        at_mode -= (mode - mean) ** 2 / (2 * variance)
        return around_the_mode(mode, at_mode, fall, [left, right], variance)

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
        with np.errstate(over="ignore"):
            expected = np.exp(mean + variance / 2)
            return expected, expected, expected + expected**2 * np.expm1(variance)

    def draw(self, z: Array, generator: np.random.Generator) -> Array:
        return 1.0 * generator.poisson(np.exp(z))

    def sides(self, y: Array) -> Array:
        return -1.0 * (y == 0)


def check_both_classes(y: Array) -> None:
    if np.ptp(y) == 0:
        raise ValueError("y has only one class among the units used. A binary model needs both: check y.")

"""The quadratic expansion of a latent field's -loglik / n at an *anchor*, and the way from one anchor to the next.

log sigma² is not in x: it is profiled out of the quadratic. Levenberg and Marquardt's damping keeps each move within
the region where the quadratic holds.
"""

from __future__ import annotations

import copy
import math
from functools import cached_property

import numpy as np

from ..arrays import TINY, Array
from ..solve.tolerances import JITTER
from .constraints import TRUST_RADIUS
from .propagation import Posterior, State, matching_sites, settle

FORCING = 0.1
"""The sites settle to this share of the move that led to them, as the next move will unsettle them again."""

LONGEST_IN_VARIANCE = 1.5
"""How far log sigma² may move from one anchor to the next."""


GAINS, AS_PROMISED = 0.95, 0.65
"""The loss rises above its tangent by half the squared length of a move if the quadratic is exact. Up to the first
share the move still gains, and is taken. Up to the second the damping is relaxed."""

RELAX, MOST_DAMPING = 4.0, 1e6

MOST_RETRIES = 3
"""A move that is still too long after so many rises of the damping is forced by a rule, and is taken in parts."""

NOISE, NOISE_BY_PROBES = 1e-6, 0.1
"""How far the gradient may be from the value's own slope: by quadrature; and by probes, in standard errors."""

SECANTS = 3
"""The Hessian is corrected by the gradients' change over so many of the last moves."""

PLAUSIBLE = 10.0
"""A move that shows this many times the curvature, or as little, is not taken at its word."""

CLEAR = 2.0
"""Nor is one that is under this many times the sites' misfit, which blurs the gradients."""

STEP, STEP_BY_PROBES = 3e-4, 0.02
"""Of the differences that give the Hessian for standard errors: central ones, and one-sided ones by probes."""

LEAST_INFORMATION = 1e-12


class Expansion:
    """-loglik / n around an anchor, in the parameters: x, and then log sigma². It keeps no factorisation.

    ``secants`` pair each of the last moves with the change of the gradient over it.
    """

    def __init__(self, posterior: Posterior, before: Expansion | None = None, damping: float = 0.0) -> None:
        self.damping = damping
        self.too_long: list[tuple[Expansion, Array]] = []  # the moves from this anchor that left the trust region
        self.field = field = posterior.field
        self.state, self.misfit, self.errors = posterior.state, posterior.misfit, posterior.errors
        self.mean, self.slope, self.variance = posterior.mean, posterior.slope, posterior.cavity_variance
        self.log_mass = posterior.tilted.log_mass
        n = len(field.seen)
        hessian, shifts = posterior.curvature()
        self.value, self.gradient, self.information = -posterior.loglik / n, posterior.gradient / n, hessian / n
        self.shifts = shifts.astype(np.float32)  # they only predict where the next sweep starts
        self.secants: list[tuple[Array, Array]] = []
        if before is not None:
            move, pull = self.state.parameters - before.state.parameters, (self._pull + before._pull) / 2
            secant = move, self.gradient - before.gradient + np.append(pull * move[-1], pull @ move[:-1])
            is_clear = before.length(move) > CLEAR * (before.misfit + self.misfit)
            self.secants = [*before.secants, *[secant] * is_clear][-SECANTS:]

    @property
    def x(self) -> Array:
        return self.state.parameters[:-1]

    @cached_property
    def hessian(self) -> Array:
        return self._undamped + self.damping * self._metric

    @cached_property
    def _pull(self) -> Array:
        """Where z has units, the gradient in the coefficients goes with 1 / sigma², and kappa cancels that. So this
        cross term of the Hessian, negated, moves log sigma² but stays out of the quadratic in x."""
        layout = self.field.layout
        return self.gradient[:-1] * layout.join(self.field.response.has_units, False)

    @cached_property
    def _undamped(self) -> Array:
        """The information leaves out how the sites follow theta and sigma². BFGS's updates make up for that."""
        hessian = self.information + LEAST_INFORMATION * np.eye(len(self.gradient))
        for move, change in self.secants:
            expected, image = move @ self.information @ move, hessian @ move
            if move @ change <= expected / PLAUSIBLE:  # all but flat: the next move along it may be longer
                change = image / RELAX
            if move @ change < expected * PLAUSIBLE:
                hessian = hessian + np.outer(change, change) / (move @ change) - np.outer(image, image) / (move @ image)
        return hessian

    @cached_property
    def _metric(self) -> Array:
        """What a unit of damping adds: the Hessian again, and 1 for atanh(theta) and log sigma, which it may miss."""
        layout, parameters = self.field.layout, self.field.process.parameters
        speeds = np.array([each.speed(value) for each, value in zip(parameters, layout.theta(self.x), strict=True)])
        return self._undamped + np.diag(np.append(layout.join(0.0, speeds**-2.0), 1 / 4))

    @cached_property
    def _room(self) -> float:
        """How far log sigma² is above its floor."""
        return max(self.state.parameters[-1] - math.log(self.field.least), 0.0)

    @property
    def at_floor(self) -> bool:
        """Whether sigma² is held: because the response has none, or because the data would take it to zero."""
        return not self.field.response.has_scale or (self._room < JITTER and self.gradient[-1] >= 0)

    @cached_property
    def _compliance(self) -> float:
        """The inverse curvature in log sigma², or less if its Newton step would go too far."""
        if self.at_floor:
            return 0.0
        slope = self.gradient[-1]
        longest = min(LONGEST_IN_VARIANCE, self._room) if slope > 0 else LONGEST_IN_VARIANCE
        return min(1 / self.hessian[-1, -1], longest / max(abs(slope), TINY))

    @cached_property
    def profile(self) -> tuple[Array, Array]:
        """The gradient and the Hessian in x, with log sigma² at its best."""
        cross = self.hessian[-1, :-1]
        gradient = self.gradient[:-1] - self._compliance * self.gradient[-1] * cross
        return gradient, self.hessian[:-1, :-1] - self._compliance * np.outer(cross, cross)

    def move_to(self, x: Array) -> Array:
        """From the anchor to x, with the best log sigma² there."""
        move = x - self.x
        in_variance = -self._compliance * (self.gradient[-1] + (self.hessian[-1, :-1] - self._pull) @ move)
        return np.append(move, max(in_variance, -self._room))

    def length(self, move: Array) -> float:
        """About the move's length in standard errors, over the root of n."""
        return math.sqrt(max(move @ self.hessian @ move, 0))

    def cavities(self, move: Array) -> tuple[Array, Array]:
        """Their means and variances after a move, to first order."""
        shift, variance = self.shifts @ move, self.variance * math.exp(move[-1])
        return self.mean + shift - variance * (self.slope - self.state.tau * shift), variance

    def posterior_after(self, move: Array, tolerance: float) -> Posterior:
        mean, variance = self.cavities(move)
        sites = matching_sites(mean, variance, self.field.tilted(mean, variance))
        return settle(self.field, State(self.state.parameters + move, *sites), tolerance)

    def _stiffer(self, move: Array, extra: float) -> Expansion:
        """The same anchor, with ``extra`` more in move @ hessian @ move."""
        made = copy.copy(self)
        for name in ("hessian", "_compliance", "profile"):
            vars(made).pop(name, None)
        made.damping, made.too_long = min(self.damping + extra / (move @ self._metric @ move), MOST_DAMPING), []
        return made

    def _share_trusted(self, move: Array) -> float:
        """Of a move, in theta and in log sigma²."""
        share = min(1, 2 * LONGEST_IN_VARIANCE / max(abs(move[-1]), TINY))
        for parameter, entry in zip(self.field.process.parameters, self.field.layout.theta_entries, strict=True):
            low, high = np.subtract(parameter.around(self.x[entry], TRUST_RADIUS), self.x[entry])
            if not low <= move[entry] <= high:
                share = min(share, np.clip(move[entry], low, high) / move[entry])
        return share

    def after(self, move: Array, tolerance: float) -> Expansion:
        """The expansion at the end of a move to the quadratic's minimum; or, if that is too far, a stiffer one here."""
        share = self._share_trusted(move)
        if share == 1:
            return self._tried(move, tolerance)
        if len(self.too_long) == MOST_RETRIES:
            first, move = self.too_long[0]
            return first._tried(move * first._share_trusted(move), tolerance)
        stiffer = self._stiffer(move, self.length(move) ** 2 * min(1 / share - 1 / 2, RELAX**2))
        stiffer.too_long = [*self.too_long, (self, move)]
        return stiffer

    def _tried(self, move: Array, tolerance: float) -> Expansion:
        length, n = self.length(move), len(self.field.seen)
        with np.errstate(all="ignore"):  # a move may be wild
            posterior = self.posterior_after(move, max(FORCING * min(length, 1), tolerance))
            rise = -posterior.loglik / n - self.value - self.gradient @ move + self._pull @ move[:-1] * move[-1]
        noise = NOISE if self.field.precision.is_exact else NOISE_BY_PROBES / math.sqrt(n)
        rise -= (
            (NOISE**2 + self.field.rounding) * (1 + abs(self.value))
            + noise * length
            + self.misfit**2
            + min(posterior.misfit, length) ** 2
        )
        if rise <= GAINS * length**2:
            return Expansion(posterior, self, self.damping / (RELAX if rise <= AS_PROMISED * length**2 else 1))
        if self.misfit > max(FORCING * length, tolerance):  # the gradient may be at fault, and not the curvature
            settled = settle(self.field, self.state, FORCING**2 * length)
            if settled.misfit < self.misfit / 2:
                return Expansion(settled, self, self.damping)
        return self._stiffer(move, float(np.fmin(2 * rise - length**2, RELAX**2 * length**2)))

    @cached_property
    def observed_information(self) -> Array:
        """The Hessian for standard errors. Its rows of theta and log sigma² are differences of the settled gradient."""
        field, hessian = self.field, self.information.copy()
        margins = [
            each.margin(value) for each, value in zip(field.process.parameters, field.layout.theta(self.x), strict=True)
        ]
        entries = [*field.layout.theta_entries, len(self.x)][: len(margins) + (not self.at_floor)]
        rows = np.zeros((len(entries), len(hessian)))
        for row, entry, margin in zip(rows, entries, [*margins, 1.0], strict=False):
            is_exact = field.precision.is_exact or not (field.layout.theta(self.x).any() or entry < len(self.x))
            step = margin * (STEP if is_exact else STEP_BY_PROBES)
            move = step * (np.arange(len(hessian)) == entry)
            above = self.posterior_after(move, step * (STEP if is_exact else STEP_BY_PROBES)).gradient / len(field.seen)
            if is_exact:
                row[:] = (above - self.posterior_after(-move, step * STEP).gradient / len(field.seen)) / (2 * step)
            else:
                row[:] = (above - self.gradient) / step
        hessian[entries], hessian[:, entries] = rows, rows.T
        return (hessian + hessian.T) / 2

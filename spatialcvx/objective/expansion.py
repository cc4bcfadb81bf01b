"""The datafit of a latent field: -loglik / n, through its quadratic expansion at an *anchor*.

An evaluation takes a factorisation, and a step on the quadratic next to nothing. So the driver minimises the
quadratic, with the penalty and the rules, and only then asks for it to be drawn anew (proximal Newton; Lee, Sun and
Saunders, 2014). log sigma² is not in x: it is profiled out of the quadratic.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..arrays import TINY, Array
from ..solve.pieces import Piece, Quadratic
from ..solve.tolerances import JITTER
from .constraints import TRUST_RADIUS
from .datafit import Datafit, damped
from .propagation import LatentField, Posterior, State, matching_sites, settle
from .term import Point

REACH, REACH_BY_PROBES = 30.0, 150.0
"""A minimum within so many tolerances of the anchor is taken: the quadratic's error there is a small share of that."""

PROBES_PRECISION = 0.02
"""Probes are themselves only good to about this share of a standard error."""

FORCING = 0.1
"""The sites settle to this share of the move that led to them, as the next move will unsettle them again."""

LONGEST_IN_VARIANCE = 1.5
"""How far log sigma² may move from one anchor to the next."""

FAR = 0.05
"""After a longer move the anchor goes back halfway if the quadratic promised far too much."""

MOST_HALVINGS = 12

SECANTS = 3
"""The Hessian is corrected by the gradients' change over so many of the last moves."""

PLAUSIBLE = 10.0
"""A move that shows this many times the curvature, or as little, is left out of that."""

STEP, STEP_BY_PROBES = 3e-4, 0.02
"""Of the differences that give the Hessian for standard errors: central ones, and one-sided ones by probes."""

LEAST_INFORMATION = 1e-12


class Expansion:
    """-loglik / n around an anchor, in the parameters: x, and then log sigma². It keeps no factorisation.

    ``secants`` pair each of the last moves with the change of the gradient over it.
    """

    def __init__(self, posterior: Posterior, before: Expansion | None = None) -> None:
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
            secant = self.state.parameters - before.state.parameters, self.gradient - before.gradient
            self.secants = [*before.secants, secant][-SECANTS:]

    @property
    def x(self) -> Array:
        return self.state.parameters[:-1]

    @cached_property
    def hessian(self) -> Array:
        """The information leaves out how the sites follow theta and sigma². BFGS's updates make up for that."""
        hessian = self.information + LEAST_INFORMATION * np.eye(len(self.gradient))
        for move, change in self.secants:
            image = hessian @ move
            if move @ image / PLAUSIBLE < move @ change < move @ image * PLAUSIBLE:
                hessian = hessian + np.outer(change, change) / (move @ change) - np.outer(image, image) / (move @ image)
        return hessian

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
        in_variance = -self._compliance * (self.gradient[-1] + self.hessian[-1, :-1] @ move)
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

    def towards(self, move: Array, tolerance: float) -> Expansion:
        """The expansion at the end of the move, or as far along it as this one can be trusted."""
        move, layout = move * min(1, 2 * LONGEST_IN_VARIANCE / max(abs(move[-1]), TINY)), self.field.layout
        for parameter, entry in zip(self.field.process.parameters, layout.theta_entries, strict=True):
            low, high = np.subtract(parameter.around(self.x[entry], TRUST_RADIUS), self.x[entry])
            if not low <= move[entry] <= high:
                move = move * np.clip(move[entry], low, high) / move[entry]
        for _ in range(MOST_HALVINGS):
            length = self.length(move)
            posterior = self.posterior_after(move, max(FORCING * min(length, 1), tolerance))
            surprise = -posterior.loglik / len(self.field.seen) - self.value - self.gradient @ move
            if length <= FAR or surprise <= length**2:  # under twice the curvature, the move still gains
                break
            move = move / 2
        return Expansion(posterior, self)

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


@dataclass(frozen=True)
class LatentPoint(Point):
    """It also has the expansion that it was evaluated on."""

    expansion: Expansion


@dataclass(frozen=True)
class LatentFit(Datafit):
    """kappa times -loglik / n, for the n units that have a y. kappa is sigma² if z has the units of y, and else 1.

    A search starts from its ``expansion`` or, if it has none yet, from a ``State`` as plain arrays.
    """

    field: LatentField
    state: tuple[Array, Array, Array]
    expansion: Expansion | None = None

    is_local = True

    @property
    def n(self) -> int:
        return len(self.field.seen)

    @property
    def dispersion_df(self) -> int:  # type: ignore[override]
        return int(self.field.response.has_scale)

    @cached_property
    def own(self) -> Expansion:
        return self.expansion or Expansion(Posterior(self.field, State(*self.state), 0.0))

    def _kappa(self, expansion: Expansion) -> float:
        return math.exp(expansion.state.parameters[-1]) if self.field.response.has_units else 1.0

    def _on(self, expansion: Expansion, x: Array) -> LatentPoint:
        (gradient, hessian), move = expansion.profile, x - expansion.x
        loss = expansion.value + float(move @ (gradient + hessian @ move / 2))
        sigma2, kappa = math.exp(expansion.state.parameters[-1]), self._kappa(expansion)
        return LatentPoint(x, expansion.errors, expansion.errors * (kappa / sigma2), loss, kappa, self.n, expansion)

    def _expansion(self, point: Point | None) -> Expansion:
        """The point's, if it is of these data."""
        return point.expansion if isinstance(point, LatentPoint) and point.expansion.field is self.field else self.own

    def at(self, x: Array, near: Point | None = None) -> Point:
        return self._on(self._expansion(near), x)

    def renewed(self, point: Point, tol: float) -> Point:
        expansion, reach = self._expansion(point), REACH * tol
        if self.field.layout.theta(point.x).any() and not self.field.precision.is_exact:
            reach = max(REACH_BY_PROBES * tol, PROBES_PRECISION / math.sqrt(self.n))
        move = expansion.move_to(point.x)
        if max(expansion.length(move), expansion.misfit) <= reach:
            return point
        return self._on(expansion.towards(move, reach / 2), point.x)

    def refined(self, point: Point) -> Self:
        expansion = self._expansion(point)
        return self if expansion is self.expansion else replace(self, state=expansion.state, expansion=expansion)

    def dispersion(self, point: Point) -> float:
        return point.size

    def value(self, point: Point, dispersion: float) -> float:
        return dispersion * point.loss

    def deviance(self, loss: float, logdet: float, ratio: float) -> float:
        """The loss is a log-likelihood in the user's units already."""
        return 2 * loss / self.field.spread**2

    def gradient(self, point: Point) -> Array:
        expansion = self._expansion(point)
        gradient, hessian = expansion.profile
        return self.dispersion(point) * (gradient + hessian @ (point.x - expansion.x))

    def convexify(self, point: Point, dispersion: float) -> list[Piece]:
        hessian = dispersion * self._expansion(point).profile[1]

        def curvature(columns: Array, damping: float) -> Array:
            return damped(hessian[np.ix_(columns, columns)], damping)

        return [Quadratic(point.x, self.gradient(point) * dispersion / self.dispersion(point), curvature)]

    def information(self, point: Point, columns: Array) -> Array:
        return damped(self.dispersion(point) * self._expansion(point).information[np.ix_(columns, columns)], 0.0)

    def mean_curvature(self, point: Point) -> float:
        diagonal = self._expansion(point).information.diagonal()
        return self.dispersion(point) * float(diagonal[self.field.layout.coefficients].mean())

    def design_factor(self, x: Array) -> Array:
        """The columns as they are. One that only the neighbours' y could tell of is not worth estimating."""
        return self.field.design[self.field.seen]

    def subset(self, rows: Array) -> Self:
        """The other units' y are missing."""
        kept, (parameters, tau, nu) = np.isin(np.arange(len(self.field.y)), self.field.seen[rows]), self.state
        field = replace(self.field, y=np.where(kept, self.field.y, np.nan))
        return replace(self, field=field, state=(parameters, kept * tau, kept * nu), expansion=None)

    def held_out_loss(self, point: Point) -> float:
        """Each unit's y is predicted from those that the point was fitted to."""
        assert isinstance(point, LatentPoint)
        cavities = point.expansion.cavities(point.expansion.move_to(point.x))
        return -float(self.field.tilted(*cavities).log_mass.sum()) / self.n

    def tuned_constants(self) -> dict[str, Any]:
        return {"state": tuple(self.state)}

"""The datafit of a latent field: -loglik / n, through its quadratic ``Expansion``.

An evaluation takes a factorisation, and a step on the quadratic next to nothing. So the driver minimises the
quadratic, with the penalty and the rules, and only then asks for it to be drawn anew (proximal Newton; Lee, Sun and
Saunders, 2014).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..arrays import Array
from ..solve.pieces import Piece, Quadratic
from .datafit import Datafit, damped
from .expansion import (
    Expansion,
)
from .propagation import LatentField, Posterior, State
from .term import Point

REACH, REACH_BY_PROBES = 30.0, 150.0
"""A minimum within so many tolerances of the anchor is taken: the quadratic's error there is a small share of that."""

PROBES_PRECISION = 0.02
"""Probes are themselves only good to about this share of a standard error."""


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
        expansion, reach = self._expansion(point), max(REACH * tol, self.field.rounding)
        if self.field.layout.theta(point.x).any() and not self.field.precision.is_exact:
            reach = max(REACH_BY_PROBES * tol, PROBES_PRECISION / math.sqrt(self.n))
        move = expansion.move_to(point.x)
        if max(expansion.length(move) * math.sqrt(1 + expansion.damping), expansion.misfit) <= reach:
            return point
        return self._on(expansion.after(move, reach / 2), point.x)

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

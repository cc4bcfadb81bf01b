"""The Jacobian term where the units do not all count alike."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..arrays import TINY, Array
from ..process.layout import Layout
from ..process.process import LogDet, SpatialProcess
from ..sampling.g_matrices import feedback_of
from ..sampling.missing import Projection
from ..sampling.sample import Cases
from ..solve.pieces import Piece, Quadratic
from .term import ObjectiveTerm, Point

SETTLED = 1e-9
"""The tilt has settled when it changes by less. That moves theta by a few times as much at most."""

STALLED = 1e-5
"""A step with kinks or curved rules is judged by its objective, so x is less precise. A change in the tilt below
this that has stopped shrinking is that noise."""

SETTLED_BY_PROBES = 1e-4
"""Stochastic diagonals are themselves no more precise than this, and they are dear."""


@dataclass(eq=False)
class JacobianTerm(ObjectiveTerm):
    """-(kappa / n) log|A|. It cancels the bias that the endogenous Wy gives the loss's slope in rho.

    With theta ``held`` it is a constant, which only the criteria need.
    """

    process: SpatialProcess
    layout: Layout
    held: bool = False
    sharp: bool = False
    _last: tuple[bytes, LogDet] | None = field(default=None, init=False, repr=False)

    def logdet(self, x: Array) -> LogDet:
        """log|A| / n. A round asks for the same one several times."""
        theta = self.layout.theta(x)
        last = self._last
        if last is None or last[0] != theta.tobytes():
            if self.held:
                found = LogDet(self.process.logdet_at(theta), 0 * theta, 0 * theta)
            else:
                found = self.process.logdet(theta)
            last = self._last = theta.tobytes(), found
        return last[1]

    def value(self, point: Point, dispersion: float) -> float:
        return 0.0 if self.held else -dispersion * self.logdet(point.x).value

    def convexify(self, point: Point, dispersion: float) -> list[Piece]:
        """A parabola in theta. As theta moves with the coefficients, that is a parabolic step along its profile."""
        if self.held:
            return []
        logdet = self.logdet(point.x)
        gradient = self.layout.join(0.0, -dispersion * logdet.gradient)
        # With complex eigenvalues -log|A| need not be convex everywhere.
        curvatures = self.layout.join(0.0, np.maximum(-dispersion * logdet.curvature, 0.0))
        return [Quadratic.diagonal(point.x, gradient, curvatures)]

    def refined(self, point: Point) -> JacobianTerm:
        if self.held or self.sharp:
            return self
        self.process.sharpen(self.layout.theta(point.x))
        return replace(self, sharp=True)


@dataclass(eq=False, kw_only=True)
class CaseJacobian(JacobianTerm):
    """log|A|, less log|C'C| / 2 for the unknown responses, plus a linear ``tilt`` that is zero at the ``anchor``.

    Unit i adds G_ii k_i, with k = r psi(r), to the mean of the loss's slope in rho. log|A| takes away the mean
    G_ii times the sum of the k_i, which is the same only if all the units count alike. The tilt makes up the
    difference, so that a fit at which it has settled solves sum psi(r_i) (Wy)_i = sum G_ii k_i.
    """

    cases: Cases
    tilt: Any = 0.0
    anchor: Any = 0.0
    trials: tuple[tuple[Array, Array], ...] = field(default=(), repr=False)

    def _projection(self, x: Array) -> Projection | None:
        """If every unit has an equation, log|C'C| makes the likelihood of the known responses. Else the tilt does."""
        if self.cases.holes is None or not self.cases.has_all_equations:
            return None
        return self.cases.holes.at(self.layout.theta(x))

    def _level(self, x: Array) -> float:
        """The value alone. Line searches ask for it often, and the gradient takes a factorisation of its own."""
        value = super().logdet(x).value
        if projection := self._projection(x):
            value = (len(self.cases.weights) * value - projection.logdet / 2) / self.cases.n
        return value + float(np.sum(self.tilt * (self.layout.theta(x) - self.anchor)))

    def logdet(self, x: Array) -> LogDet:
        _, gradient, curvature = super().logdet(x)  # a rough curvature serves a step
        if not self.held and (projection := self._projection(x)):
            gradient = (len(self.cases.weights) * gradient - projection.logdet_gradient / 2) / self.cases.n
        return LogDet(self._level(x), gradient + self.tilt, curvature)

    def value(self, point: Point, dispersion: float) -> float:
        return 0.0 if self.held else -dispersion * self._level(point.x)

    def refined(self, point: Point) -> JacobianTerm:
        sharp = super().refined(point)
        graph = self.process.joint_graph
        if self.held or sharp is not self or graph is None or not self.cases.is_tilted:
            return sharp
        theta, k = self.layout.theta(point.x), point.u * point.psi
        own = feedback_of(self.process, theta, self.cases).diagonals()
        miss = -k @ own / max(k.sum(), TINY) - self.logdet(point.x).gradient
        size, earlier = np.abs(miss).max(), min((np.abs(each).max() for _, each in self.trials), default=np.inf)
        if size <= (SETTLED if graph.has_exact_probes else SETTLED_BY_PROBES) or earlier / 2 < size <= STALLED:
            return self
        trials = (*self.trials, (self.tilt + miss, miss))[-len(theta) - 1 :]
        return replace(self, tilt=_secant(trials), anchor=theta, trials=trials)


def _secant(trials: tuple[tuple[Array, Array], ...]) -> Array:
    """The tilt that the secant method takes next, from those that were wanted and by how much each was missed."""
    wanted, misses = np.swapaxes(trials, 0, 1)
    if len(trials) == 1 or np.linalg.norm(misses[-1]) > np.linalg.norm(misses[-2]):
        return wanted[-1]
    mix = np.linalg.lstsq(np.diff(misses, axis=0).T, misses[-1], rcond=None)[0]
    return wanted[-1] - mix @ np.diff(wanted, axis=0)

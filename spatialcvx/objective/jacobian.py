"""The Jacobian term, -(kappa / n) log|A|.

Wy holds the errors, so the loss's slope in rho is biased: row i adds G_ii k_i to its mean, with k = r psi(r) and
G = W inv(A). The slope of log|A| is -tr G, which takes away the mean G_ii times the sum of the k_i. That is exact
if all the rows count alike. If not, a linear *correction* makes up the difference, so that the fit solves

    sum_i psi(r_i) (Wy)_i = sum_i G_ii k_i,

the modified score of Lin and Lee (2010) and of Liu and Yang (2015).
"""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from ..arrays import Array, Recent
from ..process.layout import Layout
from ..process.process import LogDet
from ..sampling.sample import EstimationSample
from ..solve.pieces import Piece, Quadratic
from .term import ObjectiveTerm, Point

SETTLED = 1e-9
"""The correction has settled when it changes by less. That moves theta by a few times as much at most."""

STALLED = 1e-5
"""A step with kinks or curved rules is less precise. A smaller change that has stopped shrinking is that noise."""

SETTLED_BY_PROBES = 1e-4
"""Stochastic diagonals are themselves no more precise than this, and they are dear."""


@dataclass(eq=False)
class JacobianTerm(ObjectiveTerm):
    """-kappa (log|F| / n + correction @ (theta - anchor)). With theta ``held`` only the criteria need it.

    ``trials`` are the last corrections that were called for, each with the amount by which it was missed.
    Unless it is ``plain``, the bracket also has any adjustment of the sample's.
    """

    sample: EstimationSample
    layout: Layout
    held: bool = False
    plain: bool = False
    sharp: bool = False
    correction: Any = 0.0
    anchor: Any = 0.0
    trials: tuple[tuple[Array, Array], ...] = field(default=(), repr=False)
    _recent: Recent[LogDet] = field(default_factory=Recent, init=False, repr=False)

    def _whole(self, theta: Array) -> LogDet:
        def compute() -> LogDet:
            process = self.sample.process
            return LogDet(process.logdet_at(theta), 0 * theta, 0 * theta) if self.held else process.logdet(theta)

        return self._recent.get(theta.tobytes(), compute)

    def logdet(self, x: Array) -> float:
        """The bracket above."""
        theta = self.layout.theta(x)
        value = self.sample.logdet(theta, self._whole(theta).value)
        if self.is_unbounded:
            value += self.sample.adjustment(theta)[0]
        return value + float(np.sum(self.correction * (theta - self.anchor))) if np.ndim(self.anchor) else value

    def _gradient(self, theta: Array) -> Array:
        gradient = self.sample.logdet_gradient(theta, self._whole(theta).gradient) + self.correction
        # An adjustment gets only its tangent (CCCP), so the steps climb to the nearest maximum and never pass it.
        return gradient + self.sample.adjustment(theta)[1] if self.is_unbounded else gradient

    @property
    def is_unbounded(self) -> bool:
        return self.sample.is_adjusted and not self.plain

    def value(self, point: Point, dispersion: float) -> float:
        return 0.0 if self.held else -dispersion * self.logdet(point.x)

    def convexify(self, point: Point, dispersion: float) -> list[Piece]:
        """A parabola in theta. As theta moves with the coefficients, that is a parabolic step along its profile."""
        if self.held:
            return []
        theta = self.layout.theta(point.x)
        gradient = self.layout.join(0.0, -dispersion * self._gradient(theta))
        # With complex eigenvalues -log|A| need not be convex everywhere.
        curvatures = self.layout.join(0.0, np.maximum(-dispersion * self._whole(theta).curvature, 0.0))
        return [Quadratic.diagonal(point.x, gradient, curvatures)]

    def refined(self, point: Point) -> Self:
        """First a stochastic log|A| is made precise here. Then the correction is brought up to date."""
        theta, graph = self.layout.theta(point.x), self.sample.process.joint_graph
        if not (self.held or self.sharp):
            self.sample.process.sharpen(theta)
            return replace(self, sharp=True)
        if self.held or graph is None or not self.sample.needs_correction:
            return self
        miss = -self.sample.score_bias(theta, point.u * point.psi) - self._gradient(theta)
        size, earlier = np.abs(miss).max(), min((np.abs(each).max() for _, each in self.trials), default=np.inf)
        if size <= (SETTLED if graph.has_exact_probes else SETTLED_BY_PROBES) or earlier / 2 < size <= STALLED:
            return self
        trials = (*self.trials, (self.correction + miss, miss))[-len(theta) - 1 :]
        return replace(self, correction=_secant(trials), anchor=theta, trials=trials)


def _secant(trials: tuple[tuple[Array, Array], ...]) -> Array:
    """The correction that the secant method takes next, from those that were wanted and by how much each was missed."""
    wanted, misses = np.swapaxes(trials, 0, 1)
    if len(trials) == 1 or np.linalg.norm(misses[-1]) > np.linalg.norm(misses[-2]):
        return wanted[-1]
    mix = np.linalg.lstsq(np.diff(misses, axis=0).T, misses[-1], rcond=None)[0]
    return wanted[-1] - mix @ np.diff(wanted, axis=0)

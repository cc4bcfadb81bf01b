"""The Jacobian term where the units do not all count alike."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..arrays import TINY, Array
from .case_feedback import feedback_of
from .cases import Cases
from .likelihood import JacobianTerm
from .process import LogDet
from .term import Point

SETTLED = 1e-9
"""The tilt has settled when it changes by less. That moves theta by a few times as much at most."""

SETTLED_BY_PROBES = 1e-4
"""Stochastic diagonals are themselves no more precise than this, and they are dear."""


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

    def _untilted(self, x: Array) -> LogDet:
        plain, cases = super().logdet(x), self.cases
        if cases.holes is None or not cases.has_all_equations:
            return plain
        # If only responses are unknown, this is the likelihood of the others. A rough curvature serves a step.
        value, gradient = cases.holes.at(self.layout.theta(x)).logdet
        units = len(cases.weights)
        value = (units * plain.value - value / 2) / cases.n
        return LogDet(value, (units * plain.gradient - gradient / 2) / cases.n, plain.curvature)

    def logdet(self, x: Array) -> LogDet:
        found = self._untilted(x)
        value = found.value + float(np.sum(self.tilt * (self.layout.theta(x) - self.anchor)))
        return LogDet(value, found.gradient + self.tilt, found.curvature)

    def refined(self, point: Point) -> JacobianTerm:
        sharp = super().refined(point)
        graph = self.process.joint_graph
        if self.held or sharp is not self or graph is None or not self.cases.is_tilted:
            return sharp
        theta, k = self.layout.theta(point.x), point.u * point.psi
        own = feedback_of(self.process, theta, self.cases).diagonals()
        wanted = -k @ own / max(k.sum(), TINY) - self._untilted(point.x).gradient
        miss = wanted - self.tilt
        if np.abs(miss).max() <= (SETTLED if graph.has_exact_probes else SETTLED_BY_PROBES):
            return self
        trials = (*self.trials, (wanted, miss))[-len(theta) - 1 :]
        return replace(self, tilt=_secant(trials), anchor=theta, trials=trials)


def _secant(trials: tuple[tuple[Array, Array], ...]) -> Array:
    """The tilt that the secant method takes next, from those that were wanted and by how much each was missed."""
    wanted, misses = np.swapaxes(trials, 0, 1)
    if len(trials) == 1 or np.linalg.norm(misses[-1]) > np.linalg.norm(misses[-2]):
        return wanted[-1]
    mix = np.linalg.lstsq(np.diff(misses, axis=0).T, misses[-1], rcond=None)[0]
    return wanted[-1] - mix @ np.diff(wanted, axis=0)

"""The small Gaussian fits that the specification tests compare: least squares, the lag and the error model.

They have no rules and no penalty, so each is a search in one number over sums of squares that are formed once.
That keeps ``summary()`` cheap on a million units.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from ..arrays import Array
from ..operator.operator import RHO_LIMIT, Operator
from ..sampling.g_matrices import Links
from ..span import Span

DIFFERENCE = 2e-5
"""The step of the central differences in rho. Their error, near its square, is far below that of any test."""
SETTLED = 1e-6
"""Newton's error is near the square of its last step, so a step this small leaves none."""
NEWTON_ROUNDS = 20


class Maximum(NamedTuple):
    """Where a likelihood is highest, and -2 loglik there, less a constant."""

    rho: float
    deviance: float


@dataclass(frozen=True)
class Profile:
    """A Gaussian likelihood in one spatial parameter. ``squares`` gives the least sum of squares at each value."""

    squares: Callable[[float], float]
    space: Operator

    def _misfit(self, rho: float) -> float:
        return self.space.n * math.log(max(self.squares(rho), np.finfo(float).tiny))

    @cached_property
    def rough(self) -> Maximum:
        """The maximum by the rough log-determinant, which needs no factorisation."""
        found = minimize_scalar(
            lambda rho: self._misfit(rho) - 2 * self.space.rough_logdet(rho)[0],
            bounds=(-RHO_LIMIT, RHO_LIMIT),
            method="bounded",
        )
        return Maximum(found.x, found.fun)

    @cached_property
    def exact(self) -> Maximum:
        """The maximum, by Newton's method from the rough one."""
        rho = self.rough.rho
        for _ in range(NEWTON_ROUNDS):
            below, here, above = (self._misfit(rho + shift) for shift in (-DIFFERENCE, 0, DIFFERENCE))
            logdet = self.space.logdet(rho, 2)
            slope = (above - below) / (2 * DIFFERENCE) - 2 * logdet[1]
            curvature = (above - 2 * here + below) / DIFFERENCE**2 - 2 * logdet[2]
            previous = rho
            rho = float(np.clip(rho - slope / abs(curvature), -RHO_LIMIT, RHO_LIMIT))
            if abs(rho - previous) < SETTLED:
                break
        return Maximum(rho, self._misfit(rho) - 2 * self.space.logdet(rho)[0])


def lag_profile(y: Array, span: Span, links: Links) -> Profile:
    """The lag model of y on the columns of ``span``."""
    left = span.residual(np.column_stack([y, links.W @ y]))
    (own, cross), (_, lagged) = left.T @ left
    return Profile(lambda rho: own - 2 * rho * cross + rho**2 * lagged, links.space)


def error_profile(y: Array, span: Span, links: Links) -> Profile:
    """The error model of y on the columns of ``span``."""
    plain = np.column_stack([span.basis, span.residual(y)])
    lagged = links.W @ plain
    own, cross, far = plain.T @ plain, plain.T @ lagged, lagged.T @ lagged

    def squares(rho: float) -> float:
        gram = own - rho * (cross + cross.T) + rho**2 * far
        return gram[-1, -1] - gram[-1, :-1] @ np.linalg.solve(gram[:-1, :-1], gram[:-1, -1])

    return Profile(squares, links.space)

"""The vector x that a fit works on: what sits where in it, and the way back to the user's units."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..arrays import Array
from ..operator.operator import RHO_LIMIT
from ..solve.tolerances import TIGHT

EDGE = 0.999
"""A parameter this far from the middle of its range, as a share of the way, is at its edge."""

CLOSED_MARGIN = 0.05
"""A parameter whose range has no singular end still has impacts that may curve on about this scale."""


@dataclass(frozen=True)
class Parameter:
    """An entry of theta: a parameter of the process, such as rho. It lies between ``low`` and ``high``.

    The user's value is ours over ``scale``. At the ends of an open range the likelihood is singular, as log|A| is,
    so distances are measured in atanh of the ``position``. The ends of a ``closed`` range are values like any other.
    One that is not ``searched`` enters the residuals as a coefficient does, and needs no search over its range. One
    that is not ``reported`` has no row in the tables.
    """

    name: str
    low: float = -1.0
    high: float = 1.0
    scale: float = 1.0
    closed: bool = False
    searched: bool = True
    reported: bool = True

    @property
    def middle(self) -> float:
        return (self.low + self.high) / 2

    @property
    def half(self) -> float:
        return (self.high - self.low) / 2

    @property
    def limits(self) -> tuple[float, float]:
        """The least and the greatest value that a fit may give it."""
        reach = self.half if self.closed else RHO_LIMIT * self.half
        return self.middle - reach, self.middle + reach

    def position(self, value: float) -> float:
        """The value's place in the range, from -1 to 1."""
        return (value - self.middle) / self.half

    def margin(self, value: float) -> float:
        """The distance to the nearer singularity. A finite difference takes a small share of it."""
        return CLOSED_MARGIN if self.closed else self.half - abs(value - self.middle)

    def is_at_a_closed_end(self, value: float) -> bool:
        return self.closed and min(value - self.low, self.high - value) <= TIGHT

    def speed(self, value: float) -> float:
        """How far the value moves for each unit of atanh(position)."""
        return self.half if self.closed else self.half * (1 - self.position(value) ** 2)

    def around(self, value: float, reach: float) -> tuple[float, float]:
        """The values that lie ``reach`` to each side, on that scale, in an open range."""
        centre = math.atanh(self.position(value))
        return self.middle + self.half * math.tanh(centre - reach), self.middle + self.half * math.tanh(centre + reach)


@dataclass(frozen=True)
class Layout:
    """x = (b, theta): the standardised coefficients, then the parameters of the process."""

    n_coefficients: int
    n_theta: int

    @cached_property
    def size(self) -> int:
        return self.n_coefficients + self.n_theta

    @cached_property
    def coefficients(self) -> slice:
        return slice(0, self.n_coefficients)

    @cached_property
    def theta_part(self) -> slice:
        return slice(self.n_coefficients, self.size)

    @cached_property
    def theta_entries(self) -> Array:
        return np.arange(self.size)[self.theta_part]

    def theta(self, x: Array) -> Array:
        return x[self.theta_part]

    def join(self, coefficients: Any, theta: Any) -> Array:
        """A vector laid out as x. A single value fills its whole part."""
        x = np.empty(self.size, np.result_type(coefficients, theta))
        x[self.coefficients] = coefficients
        x[self.theta_part] = theta
        return x

    def with_theta(self, x: Array, theta: Array) -> Array:
        return self.join(x[self.coefficients], theta)

    def join_columns(self, coefficients: Array, theta: Array) -> Array:
        """A matrix whose columns are laid out as x."""
        matrix = np.empty((len(coefficients), self.size), order="F")
        matrix[:, self.coefficients] = coefficients
        matrix[:, self.theta_part] = theta
        return matrix

    def scaling(self, to_user: sp.csr_array, shift: Array, from_theta: Array, scales: Array, unit: float) -> Scaling:
        """The user's coefficients are to_user @ ours + from_theta @ theta + shift, and their theta ours / scales."""
        top = sp.hstack([to_user, sp.csr_array(from_theta)])
        places = np.arange(self.n_theta), self.theta_entries
        bottom = sp.csr_array((1 / scales, places), shape=(self.n_theta, self.size))
        return Scaling(sp.csr_array(sp.vstack([top, bottom])), np.append(shift, np.zeros(self.n_theta)), unit)


@dataclass(frozen=True)
class Scaling:
    """The user's parameters are matrix @ x + shift, and the user's objective is ``unit`` times ours."""

    matrix: sp.csr_array
    shift: Array
    unit: float

    def __call__(self, x: Any) -> Any:
        return self.matrix @ x + self.shift

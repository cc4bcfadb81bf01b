"""The vector x that a fit works on: where things sit in it, and the way back to the user's units."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..arrays import Array


@dataclass(frozen=True)
class Layout:
    """x has the standardised coefficients, then theta: the spatial parameters, of which there are 0, 1 or 2."""

    n_coefficients: int
    n_spatial: int

    @cached_property
    def size(self) -> int:
        return self.n_coefficients + self.n_spatial

    @cached_property
    def coefficients(self) -> slice:
        return slice(0, self.n_coefficients)

    @cached_property
    def spatial(self) -> slice:
        return slice(self.n_coefficients, self.size)

    @cached_property
    def spatial_entries(self) -> Array:
        return np.arange(self.size)[self.spatial]

    def theta(self, x: Array) -> Array:
        return x[self.spatial]

    def join(self, coefficients: Any, theta: Any) -> Array:
        """A vector laid out as x. A single value fills its whole part."""
        x = np.empty(self.size, np.result_type(coefficients, theta))
        x[self.coefficients] = coefficients
        x[self.spatial] = theta
        return x

    def with_theta(self, x: Array, theta: Array) -> Array:
        return self.join(x[self.coefficients], theta)

    def join_columns(self, coefficients: Array, theta: Array) -> Array:
        """A matrix whose columns are laid out as x."""
        matrix = np.empty((len(coefficients), self.size), order="F")
        matrix[:, self.coefficients] = coefficients
        matrix[:, self.spatial] = theta
        return matrix

    def scaling(self, to_user: sp.csr_array, shift: Array, from_theta: Array, radii: Array, unit: float) -> Scaling:
        """The user's coefficients are to_user @ ours + from_theta @ theta + shift, and their theta is ours / radii."""
        top = sp.hstack([to_user, sp.csr_array(from_theta)])
        places = np.arange(self.n_spatial), self.spatial_entries
        bottom = sp.csr_array((1 / radii, places), shape=(self.n_spatial, self.size))
        return Scaling(sp.csr_array(sp.vstack([top, bottom])), np.append(shift, np.zeros(self.n_spatial)), unit)


@dataclass(frozen=True)
class Scaling:
    """The user's parameters are matrix @ x + shift, and the user's objective is ``unit`` times ours."""

    matrix: sp.csr_array
    shift: Array
    unit: float

    def __call__(self, x: Any) -> Any:
        return self.matrix @ x + self.shift

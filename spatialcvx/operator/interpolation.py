"""Smooth functions of rho, from a few exact evaluations."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array, Recent

ORDER = 8
"""The coefficients of the polynomial on each cell of the grid."""

_POWERS = np.arange(ORDER)
_DERIVATIVE = np.diag(_POWERS[1:], 1)  # of a polynomial, acting on its coefficients


def _stencil(with_slopes: bool) -> tuple[Array, Array]:
    """The nodes, counted from a cell's left end, and the maps from their data to a polynomial and two derivatives.

    The polynomial's variable is the distance from the middle of the cell, in steps.
    """
    count = ORDER // 2 if with_slopes else ORDER
    offsets = np.arange(count) - count // 2 + 1
    conditions = np.vander(offsets - 0.5, ORDER, increasing=True)
    if with_slopes:
        conditions = np.stack([conditions, conditions @ _DERIVATIVE], axis=1).reshape(ORDER, ORDER)
    polynomial = np.linalg.inv(conditions)
    slope = _DERIVATIVE @ polynomial
    return offsets, np.stack([polynomial, slope, _DERIVATIVE @ slope])


_STENCILS = {with_slopes: _stencil(with_slopes) for with_slopes in (False, True)}


@dataclass(frozen=True)
class Grid:
    """Nodes that lie ``step`` apart in z = atanh(rho), or farther by the factor sqrt(1 + (widening z)²).

    log|A| and inv(A) are analytic in a strip around that axis, so the error falls as the spacing to the power 8:
    about 1e-9 for a spacing of 0.1. No node lies more than ``reach`` steps from zero.
    """

    step: float
    widening: float = 0.0
    reach: int = 10_000

    def rho(self, node: int) -> float:
        z = node * self.step
        if self.widening:
            z = math.sinh(self.widening * z) / self.widening
        return math.tanh(z)

    def locate(self, rho: float) -> tuple[float, float, float]:
        """The position of rho, in steps from zero; its slope in rho; and its curvature over that slope."""
        z = math.atanh(rho)
        position = math.asinh(self.widening * z) / self.widening if self.widening else z
        widened = 1 + (self.widening * z) ** 2
        speed = 1 / ((1 - rho * rho) * self.step * math.sqrt(widened))
        curvature = (2 * rho - self.widening**2 * z / widened) / (1 - rho * rho)
        return position / self.step, speed, curvature


class Interpolant:
    """Interpolates ``function(rho)``, a number or a matrix, through the 8 nearest nodes of a grid.

    If the function returns its value and its slope, say so by ``with_slopes``: then 4 nodes serve, and they may lie
    1.6 times as far apart. A node is computed when first needed, so a fit pays only for the stretch of rho that it
    visits, and a value does not depend on what was asked before.
    """

    def __init__(self, function: Callable[[float], Any], grid: Grid, with_slopes: bool = False) -> None:
        self.function = function
        self.grid = grid
        self.with_slopes = with_slopes
        self._nodes: dict[int, list[Any]] = {}
        self._window: Recent[Array] = Recent()

    def __call__(self, rho: float, derivatives: int = 0) -> Array:
        """The value and the first ``derivatives`` (at most 2) derivatives in rho, stacked."""
        offsets, polynomials = _STENCILS[self.with_slopes]
        position, speed, curvature = self.grid.locate(rho)
        cell = min(max(math.floor(position), -self.grid.reach - offsets[0]), self.grid.reach - offsets[-1])
        weights = (position - cell - 0.5) ** _POWERS @ polynomials
        # The chain rule turns derivatives along the grid into derivatives in rho.
        weights[1] *= speed
        weights[2] = weights[2] * speed**2 + weights[1] * curvature
        values = self._window.get(cell, lambda: self._values(int(cell)))
        found = weights[: derivatives + 1] @ values
        return found if values.ndim == 1 else found.swapaxes(0, 1)

    def linear(self, rho: float) -> Array:
        """A rough value, from the two nearest nodes."""
        position = self.grid.locate(rho)[0]
        node = math.floor(position)
        share = position - node
        return (1 - share) * self._data(node)[0] + share * self._data(node + 1)[0]

    def _values(self, cell: int) -> Array:
        """The data of a cell. A matrix's are stacked row by row, so that each product stays in the cache."""
        nodes = (cell + _STENCILS[self.with_slopes][0]).tolist()
        data = [datum for node in nodes for datum in self._data(node)]
        return np.stack(data, axis=min(np.ndim(data[0]), 1))

    def _data(self, node: int) -> list[Any]:
        """The value at a node and, if there is one, the slope along the grid."""
        if node not in self._nodes:
            rho = self.grid.rho(node)
            if self.with_slopes:
                value, slope = self.function(rho)
                self._nodes[node] = [value, slope / self.grid.locate(rho)[1]]
            else:
                self._nodes[node] = [self.function(rho)]
        return self._nodes[node]

    def __getstate__(self) -> dict[str, Any]:
        """Numbers are kept, as each cost a factorisation. Arrays would make a saved model huge."""
        numbers = {node: data for node, data in self._nodes.items() if np.ndim(data[0]) == 0}
        return {**self.__dict__, "_nodes": numbers}

"""Smooth functions of rho, from a few exact evaluations."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import Array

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


class Interpolant:
    """Interpolates ``function(rho)`` through the 8 nearest nodes of a regular grid in atanh(rho).

    log|A| and inv(A) are analytic in a strip around that axis, so the error falls as ``step ** 8``: about
    1e-9 for a step of 0.1. If the function returns its value and its slope, say so by ``with_slopes``: then 4
    nodes serve, and the step may be 1.8 times as long.

    A node is computed when first needed, so a fit pays only for the stretch of rho that it visits, and a value
    does not depend on what was asked before.
    """

    def __init__(self, function: Callable[[float], Any], step: float, with_slopes: bool = False) -> None:
        self.function = function
        self.step = step
        self.with_slopes = with_slopes
        self._nodes: dict[int, list[Any]] = {}
        self._window: tuple[int, Array] | None = None

    def __call__(self, rho: float, derivatives: int = 0) -> Array:
        """The value and the first ``derivatives`` (at most 2) derivatives in rho, stacked."""
        cell, weights = self.weights(rho)
        values = self._values(cell)
        flat = weights[: derivatives + 1] @ values.reshape(ORDER, -1)
        return flat.reshape(derivatives + 1, *values.shape[1:])

    def weights(self, rho: float) -> tuple[int, Array]:
        """The cell that holds rho, and the weights on its data: a row for the value and for each derivative."""
        position = math.atanh(rho) / self.step
        cell = math.floor(position)
        weights = (position - cell - 0.5) ** _POWERS @ _STENCILS[self.with_slopes][1]
        # The chain rule turns derivatives along the grid into derivatives in rho.
        speed = 1 / ((1 - rho * rho) * self.step)
        weights[1] *= speed
        weights[2] = weights[2] * speed**2 + weights[1] * 2 * rho / (1 - rho * rho)
        return cell, weights

    def _values(self, cell: int) -> Array:
        window = self._window
        if window is None or window[0] != cell:
            nodes = (cell + _STENCILS[self.with_slopes][0]).tolist()
            window = self._window = cell, np.stack([datum for node in nodes for datum in self._data(node)])
        return window[1]

    def _data(self, node: int) -> list[Any]:
        """The value at a node and, if there is one, the slope along the grid."""
        if node not in self._nodes:
            rho = math.tanh(node * self.step)
            if self.with_slopes:
                value, slope = self.function(rho)
                self._nodes[node] = [value, slope * (1 - rho * rho) * self.step]
            else:
                self._nodes[node] = [self.function(rho)]
        return self._nodes[node]

    def __getstate__(self) -> dict[str, Any]:
        """Numbers are kept, as each cost a factorisation. Arrays would make a saved model huge."""
        numbers = {node: data for node, data in self._nodes.items() if np.ndim(data[0]) == 0}
        return {**self.__dict__, "_nodes": numbers, "_window": None}

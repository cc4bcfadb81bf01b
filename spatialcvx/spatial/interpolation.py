"""Smooth functions of rho, from a few exact evaluations."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import Array

_OFFSETS = np.arange(-3, 5)
_POWERS = np.arange(len(_OFFSETS))
_LAGRANGE = np.linalg.inv(np.vander(_OFFSETS - 0.5, increasing=True))
_WEIGHTS = np.stack([_LAGRANGE, np.diag(_POWERS[1:], 1) @ _LAGRANGE, np.zeros_like(_LAGRANGE)])
_WEIGHTS[2] = np.diag(_POWERS[1:], 1) @ _WEIGHTS[1]


class Interpolant:
    """Interpolates ``function(rho)`` through the 8 nearest nodes of a regular grid in atanh(rho).

    log|A| and inv(A) are analytic in a strip around that axis, so the error falls as ``step ** 8``: about
    1e-9 for a step of 0.1. A node is computed when first needed, so a fit pays only for the stretch of rho
    that it visits, and a value does not depend on what was asked before.
    """

    def __init__(self, function: Callable[[float], Any], step: float) -> None:
        self.function = function
        self.step = step
        self._nodes: dict[int, Any] = {}
        self._window: tuple[int, Array] | None = None

    def __call__(self, rho: float, derivatives: int = 0) -> Array:
        """The value and the first ``derivatives`` (at most 2) derivatives in rho, stacked."""
        position = math.atanh(rho) / self.step
        cell = math.floor(position)
        weights = (position - cell - 0.5) ** _POWERS @ _WEIGHTS
        speed = 1 / ((1 - rho * rho) * self.step)
        weights[1] *= speed
        weights[2] = weights[2] * speed**2 + weights[1] * 2 * rho / (1 - rho * rho)
        values = self._values(cell)
        flat = weights[: derivatives + 1] @ values.reshape(len(values), -1)
        return flat.reshape(derivatives + 1, *values.shape[1:])

    def _values(self, cell: int) -> Array:
        window = self._window
        if window is None or window[0] != cell:
            nodes = (cell + _OFFSETS).tolist()
            for node in nodes:
                if node not in self._nodes:
                    self._nodes[node] = self.function(math.tanh(node * self.step))
            window = self._window = cell, np.stack([self._nodes[node] for node in nodes])
        return window[1]

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_nodes": {}, "_window": None}

"""The piece that drops whole groups of entries."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from ..arrays import TINY, Array
from .pieces import Declaration, Kinks, Piece, unit_rows


@dataclass(eq=False)
class GroupNorms(Piece):
    """sum_g weights[g] * ||x[groups[g]]||."""

    groups: Array
    weights: Array

    def __add__(self, other: GroupNorms) -> GroupNorms:
        return GroupNorms(np.concatenate([self.groups, other.groups]), np.append(self.weights, other.weights))

    def lengths(self, x: Array) -> Array:
        return np.linalg.norm(x[self.groups], axis=1)

    def value(self, x: Array) -> float:
        return float(self.weights @ self.lengths(x))

    def slope(self, x: Array) -> Array:
        slope = np.zeros(len(x))
        slope[self.groups] = x[self.groups] * (self.weights / np.maximum(self.lengths(x), TINY))[:, None]
        return slope

    def on(self, columns: Array, x: Array) -> GroupNorms:
        inside = np.isin(self.groups[:, 0], columns)
        return GroupNorms(np.searchsorted(columns, self.groups[inside]), self.weights[inside])

    def structure(self) -> Hashable:
        return self.groups.tobytes()

    def parameters(self) -> dict[str, Array]:
        return {"weights": self.weights}

    def to_cvxpy(self, x: cp.Expression, parameters: dict[str, Any]) -> Declaration:
        return parameters["weights"] @ cp.hstack([cp.norm2(x[group]) for group in self.groups]), []

    def zeros(self, x: Array) -> Array:
        return self.groups[self.lengths(x) == 0].ravel()

    def kinks(self, x: Array) -> Kinks:
        """The box around the ball of subgradients."""
        limits = np.repeat(self.weights[self.lengths(x) == 0], self.groups.shape[1])
        return Kinks(unit_rows(self.zeros(x), len(x)), -limits, limits)

    def lost_df(self, x: Array, freedom: Array) -> float:
        """A group that is shrunk by the factor c counts 1 + c (size - 1), after Yuan and Lin (2006)."""
        lost = self.weights / np.maximum(self.lengths(x) + self.weights, TINY)
        return float(lost @ np.maximum(freedom[self.groups].sum(axis=1) - 1, 0))

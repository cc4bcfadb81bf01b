"""A penalty applied to x."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..terms.bounds import lla
from ..terms.penalties import Lasso, Penalty
from .group_norms import GroupNorms
from .pieces import Piece, WeightedL1
from .term import ObjectiveTerm, Point

PROHIBITIVE = 1e3
"""A slope that no standardised coefficient can pay: it is zero unless a rule forbids that."""


@dataclass(frozen=True)
class PenaltyGroups:
    """What the penalty acts on: single entries of x, then groups, a row of ``groups`` each.

    ``factor`` turns a target's length in x into its size in the units that the penalty sees.
    """

    singles: Array
    factor: Array
    groups: Array = field(default_factory=lambda: np.zeros((0, 1), int))

    def __len__(self) -> int:
        return len(self.factor)

    def lengths(self, x: Array) -> Array:
        singles = np.abs(x[self.singles])
        if not len(self.groups):
            return singles
        return np.concatenate([singles, np.linalg.norm(x[self.groups], axis=1)])

    def signs(self, x: Array) -> Array:
        """The side of its kink that each target is on; a group has only one."""
        singles = np.sign(x[self.singles])
        if not len(self.groups):
            return singles
        return np.append(singles, x[self.groups].any(axis=1))

    @cached_property
    def root_size(self) -> Array:
        """The square root of each target's number of entries, which scales its lam."""
        return np.append(np.ones(len(self.singles)), np.full(len(self.groups), self.groups.shape[1] ** 0.5))

    def idle(self, x: Array, involved: Array) -> Array:
        """Which targets are zero at x and have no entry ``involved`` in a rule."""
        return (self.lengths(x) == 0) & (self.lengths(involved * 1.0) == 0)

    def entries(self, chosen: Array) -> Array:
        """The entries of x in the chosen targets."""
        count = len(self.singles)
        return np.append(self.singles[chosen[:count]], self.groups[chosen[count:]])

    def weighted_lengths(self, weights: Array, size: int) -> list[Piece]:
        """weights @ lengths(x), as pieces."""
        count = len(self.singles)
        l1 = WeightedL1(np.zeros(size), np.zeros(size, bool))
        l1.weights[self.singles] = weights[:count]
        l1.penalized[self.singles] = True
        if not len(self.groups):
            return [l1]
        return [l1, GroupNorms(self.groups, weights[count:])]


@dataclass(frozen=True)
class PenaltyTerm(ObjectiveTerm):
    """A penalty with a lam for each target; ``unit`` is the user's objective over ours."""

    targets: PenaltyGroups
    penalty: Penalty
    lam: Array
    unit: float = 1.0

    @classmethod
    def allowing(cls, targets: PenaltyGroups, allowed: Array | bool) -> PenaltyTerm:
        """No shrinkage on the allowed targets, and zero for the rest."""
        return cls(targets, Lasso(), np.where(allowed, 0.0, PROHIBITIVE) / targets.factor)

    @property
    def excluded(self) -> Array:
        """The entries that a term made by ``allowing`` holds at zero."""
        return self.targets.entries(self.lam > 0)

    def value(self, point: Point, dispersion: float) -> float:
        sizes = self.targets.factor * self.targets.lengths(point.x)
        return float(np.sum(self.penalty.value(sizes, self.lam))) / self.unit

    def lla_weights(self, x: Array) -> Array:
        """The slope of the penalty in each target's length."""
        factor = self.targets.factor
        return lla(self.penalty, factor * self.targets.lengths(x), self.lam) * (factor / self.unit)

    def convexify(self, point: Point, dispersion: float) -> list[Piece]:
        """The local linear approximation (LLA): a concave penalty lies below its tangent, a weighted lasso."""
        return self.targets.weighted_lengths(self.lla_weights(point.x), len(point.x))

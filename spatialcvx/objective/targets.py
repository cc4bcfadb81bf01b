"""What a penalty acts on."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..solve.group_norms import GroupNorms, Groups
from ..solve.pieces import Piece, Quadratic, Rows, WeightedL1
from ..solve.tolerances import FEASIBLE


@dataclass(frozen=True)
class Targets:
    """The targets of a penalty, each with a length at x: single entries, then differences, then groups.

    ``differences`` has a row of unit length for each. ``factor`` turns a target's length into its size in the
    units that the penalty sees. The same entry may be in several targets. A target under a ``smooth`` penalty,
    such as a ridge, is never dropped. ``ties`` has, for a difference of just two of the user's coefficients,
    their positions; -1 stands for a reference level, and two of them for any other difference.
    """

    singles: Array
    factor: Array
    groups: Groups = field(default_factory=Groups.of)
    differences: Array = field(default_factory=lambda: np.zeros((0, 0)))
    ties: Array = field(default_factory=lambda: np.zeros((0, 2), int))
    smooth: Array = field(default_factory=lambda: np.zeros(0, int))

    def __len__(self) -> int:
        return len(self.factor)

    def split(self, values: Array) -> tuple[Array, Array, Array]:
        """A value for each target, as those of the singles, of the differences and of the groups."""
        first = len(self.singles)
        last = first + len(self.differences)
        return values[:first], values[first:last], values[last:]

    @cached_property
    def _only_singles(self) -> bool:
        return len(self) == len(self.singles)

    @cached_property
    def selectable(self) -> Array:
        """Which targets have a kink at zero."""
        return ~np.isin(np.arange(len(self)), self.smooth)

    @cached_property
    def root_size(self) -> Array:
        """The square root of each target's number of free entries, which scales its lam."""
        return np.append(np.ones(len(self) - len(self.groups)), np.sqrt(self.groups.sizes))

    def _signed(self, x: Array) -> Array:
        if self._only_singles:
            return x[self.singles]
        gaps = self.differences @ x if len(self.differences) else np.zeros(0)
        gaps[np.abs(gaps) <= FEASIBLE] = 0  # a tie is exact only to rounding
        return np.concatenate([x[self.singles], gaps, self.groups.lengths(x)])

    def lengths(self, x: Array) -> Array:
        return np.abs(self._signed(x))

    def kept(self, x: Array) -> Array:
        """The targets of the model that x selects."""
        return (self.lengths(x) > 0) | ~self.selectable

    def signs(self, x: Array) -> Array:
        """The side of its kink that each target is on; a group has only one."""
        return np.sign(self._signed(x))

    def pulls(self, gradient: Array, x: Array) -> Array:
        """For each target that is zero at x, about the weight that it needs to stay so against the gradient."""
        on_differences = np.zeros(len(self.differences))
        tied = self.split((self.lengths(x) == 0) & self.selectable)[1]
        if tied.any():  # tied coefficients pass their gradients on, so the ties share the load
            on_differences[tied] = np.linalg.lstsq(self.differences[tied].T, gradient, rcond=None)[0]
        return np.abs(np.concatenate([gradient[self.singles], on_differences, self.groups.dual_lengths(gradient)]))

    def _in_differences(self, chosen: Array) -> Array:
        return np.flatnonzero(self.differences[self.split(chosen)[1]].any(axis=0))

    def entries(self, chosen: Array) -> Array:
        """The entries of x in the chosen targets."""
        singles, _, groups = self.split(chosen)
        found = self.singles[singles], self._in_differences(chosen), self.groups.members(groups)
        return np.unique(np.concatenate(found))

    def idle(self, x: Array, involved: Array) -> Array:
        """Which targets are zero at x, and have no entry that is ``involved`` in a rule or in a difference."""
        linked = 1.0 * involved
        linked[self._in_differences(self.selectable)] = 1
        touched = np.concatenate([linked[self.singles], np.ones(len(self.differences)), self.groups.sums(linked)])
        return (self.lengths(x) == 0) & (touched == 0)

    def with_exact_ties(self, coefficients: Array, x: Array) -> Array:
        """The user's coefficients at x. Scaling them back has left tied ones equal only to rounding."""
        tied = np.append(coefficients, 0.0)
        for earlier, later in self.ties[self.split(self.lengths(x))[1] == 0]:
            if later >= 0:
                tied[later] = tied[earlier]
        return tied[:-1]

    def weighted_lengths(self, weights: Array, size: int) -> list[Piece]:
        """weights @ lengths(x) over the selectable targets, as pieces."""
        singles, differences, groups = self.split(self.selectable)
        of_singles, of_differences, of_groups = self.split(weights)
        l1 = WeightedL1(1.0 * np.bincount(self.singles, of_singles, size), np.zeros(size, bool))
        l1.penalized[self.singles[singles]] = True
        pieces: list[Piece] = [l1]
        if self._only_singles:
            return pieces
        if differences.any():
            slopes = of_differences[differences]
            pieces.append(Rows(self.differences[differences], np.zeros(len(slopes)), -slopes, slopes))
        if groups.any():
            pieces.append(GroupNorms(self.groups, of_groups).take(groups))
        return pieces

    def weighted_squares(self, curvatures: Array, x: Array) -> Quadratic:
        """curvatures @ lengths(x)² / 2, as a piece."""
        of_singles, of_differences, of_groups = self.split(curvatures)
        diagonal = 1.0 * np.bincount(self.singles, of_singles, len(x))
        if not of_differences.any() and not of_groups.any():
            return Quadratic.diagonal(x, diagonal * x, diagonal)
        hessian, groups = np.diag(diagonal), self.groups
        if of_differences.any():
            hessian += (self.differences.T * of_differences) @ self.differences
        np.add.at(hessian, (groups.first, groups.second), groups.form * of_groups[groups.owner])
        return Quadratic.dense(x, hessian @ x, hessian)

"""Groups of entries of x with a norm on each, and the piece that drops whole groups."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from ..arrays import TINY, Array
from .pieces import Declaration, Kinks, Piece, unit_rows


@dataclass(eq=False)
class Groups:
    """Groups of any sizes. The length of group g is sqrt(x_g' Q_g x_g), for a positive definite form Q_g.

    The forms are stored cell by cell, so that all the groups are handled at once: cell c belongs to the group
    ``owner[c]``, and multiplies the entries ``first[c]`` and ``second[c]`` of x.
    """

    count: int
    owner: Array
    first: Array
    second: Array
    form: Array
    inverse: Array

    @classmethod
    def of(cls, members: Sequence[Array] | Array = (), forms: Sequence[Array] | None = None) -> Groups:
        """By default the lengths are Euclidean."""
        forms = [np.eye(len(group)) for group in members] if forms is None else forms

        def joined(parts: Any, dtype: type) -> Array:
            return np.concatenate([np.zeros(0, dtype), *map(np.ravel, parts)])

        return cls(
            len(members),
            np.repeat(np.arange(len(members)), [form.size for form in forms]),
            joined((np.repeat(group, len(group)) for group in members), int),
            joined((np.tile(group, len(group)) for group in members), int),
            joined(forms, float),
            joined(map(np.linalg.inv, forms), float),
        )

    def __len__(self) -> int:
        return self.count

    @cached_property
    def _diagonal(self) -> Array:
        return np.flatnonzero(self.first == self.second)

    @cached_property
    def entries(self) -> Array:
        """The members of all the groups, one group after another."""
        return self.first[self._diagonal]

    @cached_property
    def group_of(self) -> Array:
        """The group of each of ``entries``."""
        return self.owner[self._diagonal]

    @cached_property
    def sizes(self) -> Array:
        return np.bincount(self.group_of, minlength=self.count)

    @cached_property
    def overlap(self) -> bool:
        return bool(np.bincount(self.entries).max(initial=0) > 1)

    def block(self, group: int) -> tuple[Array, Array]:
        """One group's members and form."""
        cells = slice(*np.searchsorted(self.owner, [group, group + 1]))
        size = self.sizes[group]
        return self.second[cells][:size], self.form[cells].reshape(size, size)

    def members(self, chosen: Array) -> Array:
        return self.entries[chosen[self.group_of]]

    def sums(self, values: Array) -> Array:
        """The sum over each group of a value for each entry of x."""
        return np.bincount(self.group_of, values[self.entries], self.count)

    def products(self, one: Array, other: Array, cells: Array | None = None) -> Array:
        """one_g' Q_g other_g for each group, or the same with other ``cells`` in the place of Q's."""
        cells = self.form if cells is None else cells
        return np.bincount(self.owner, cells * one[self.first] * other[self.second], self.count)

    def lengths(self, x: Array) -> Array:
        return np.sqrt(np.abs(self.products(x, x)))

    def dual_lengths(self, gradient: Array) -> Array:
        """How fast a linear function can fall, for each unit of a group's length."""
        return np.sqrt(np.abs(self.products(gradient, gradient, self.inverse)))

    def times(self, cells: Array, x: Array) -> Array:
        """The block-diagonal matrix of these cells, times x."""
        return np.bincount(self.first, cells * x[self.second], len(x))

    def take(self, chosen: Array) -> Groups:
        if chosen.all():
            return self
        cells = chosen[self.owner]
        owner = (np.cumsum(chosen) - 1)[self.owner[cells]]
        kept = (values[cells] for values in (self.first, self.second, self.form, self.inverse))
        return Groups(int(chosen.sum()), owner, *kept)

    def among(self, columns: Array, size: int) -> Groups:
        """The groups with their entries numbered by their place in ``columns``, which must hold them all."""
        place = np.zeros(size, int)
        place[columns] = np.arange(len(columns))
        return replace(self, first=place[self.first], second=place[self.second])


@dataclass(eq=False)
class GroupNorms(Piece):
    """weights @ the groups' lengths."""

    groups: Groups
    weights: Array

    def __add__(self, other: GroupNorms) -> GroupNorms:
        blocks = [groups.block(g) for groups in (self.groups, other.groups) for g in range(len(groups))]
        return GroupNorms(Groups.of(*zip(*blocks, strict=True)), np.append(self.weights, other.weights))

    def take(self, chosen: Array) -> GroupNorms:
        return GroupNorms(self.groups.take(chosen), self.weights[chosen])

    def value(self, x: Array) -> float:
        return float(self.weights @ self.groups.lengths(x))

    def slope(self, x: Array) -> Array:
        groups, lengths = self.groups, self.groups.lengths(x)
        scales = np.divide(self.weights, lengths, out=np.zeros(len(groups)), where=lengths > 0)
        return groups.times(groups.form * scales[groups.owner], x)

    def on(self, columns: Array, x: Array) -> GroupNorms:
        """A group must lie wholly inside the columns, or wholly outside."""
        inside = np.zeros(len(x))
        inside[columns] = 1
        kept = self.take(self.groups.sums(inside) > 0)
        return GroupNorms(kept.groups.among(columns, len(x)), kept.weights)

    def structure(self) -> Hashable:
        return self.groups.first.tobytes(), self.groups.form.tobytes()

    def parameters(self) -> dict[str, Array]:
        return {"weights": self.weights}

    def to_cvxpy(self, x: cp.Expression, parameters: dict[str, Any]) -> Declaration:
        blocks = map(self.groups.block, range(len(self.groups)))
        lengths = [cp.norm2(np.linalg.cholesky(form).T @ x[members]) for members, form in blocks]
        return parameters["weights"] @ cp.hstack(lengths), []

    def zeros(self, x: Array) -> Array:
        return self.groups.members((self.groups.lengths(x) == 0) & (self.weights > 0))

    def kinks(self, x: Array) -> Kinks:
        """The box around the ellipsoid of subgradients."""
        zero = self.take(self.groups.lengths(x) == 0)
        groups = zero.groups
        limits = zero.weights[groups.group_of] * np.sqrt(groups.form[groups.first == groups.second])
        return Kinks(unit_rows(groups.entries, len(x)), -limits, limits)

    def lost_df(self, x: Array, freedom: Array, curvature: float) -> float:
        """A group that is shrunk by the factor c counts 1 + c (size - 1), after Yuan and Lin (2006)."""
        lost = self.weights / np.maximum(curvature * self.groups.lengths(x) + self.weights, TINY)
        return float(lost @ np.maximum(self.groups.sums(freedom) - 1, 0))

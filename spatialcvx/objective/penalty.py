"""The penalty term: sum_j p_j(size_j(x); lam_j) over its targets, plus any convex functions of the user's.

A *support restriction*, which holds some targets at zero and leaves the others free, is the same term: a lasso with
a prohibitive lam on the first, and none on the second.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..conic.form import ConicForm
from ..conic.function import ConicFunction
from ..solve.faces import ConicPiece
from ..solve.group_norms import GroupNorms, Groups
from ..solve.pieces import Piece, Quadratic, Rows, WeightedL1
from ..solve.tolerances import FEASIBLE
from ..terms.penalties import Lasso, lla, slope_rises
from ..terms.penalty_algebra import Penalty
from .term import ObjectiveTerm, Point

PROHIBITIVE = 1e3
"""A slope that no standardised coefficient can pay: it is zero unless a rule forbids that."""

NEAR_ZERO = 1e-6
"""The curvature of a penalty at a target that is zero is read at this length."""

ALL = slice(None)
RESTRICTION = Lasso()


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

    def gradient_norms(self, gradient: Array, x: Array) -> Array:
        """For each target that is zero at x, about the least weight that keeps it so: the gradient's dual norm."""
        on_differences = np.zeros(len(self.differences))
        tied = self.split((self.lengths(x) == 0) & self.selectable)[1]
        if tied.any():  # the ties' subgradients together must cancel the gradient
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


class Cover(NamedTuple):
    """A penalty, the targets that it covers, and whether its slope rises anywhere, as a ridge's does."""

    penalty: Penalty
    chosen: Any
    rises: bool = False


class FunctionShare(NamedTuple):
    """A penalty given as a function, which has lam * relative + fixed."""

    function: ConicFunction
    relative: float
    fixed: float


@dataclass(frozen=True)
class PenaltyTerm(ObjectiveTerm):
    """Target j has the strength lam * relative[j] + fixed[j]. ``unit`` is the user's objective over ours."""

    targets: Targets
    covers: tuple[Cover, ...]
    relative: Array
    fixed: Array
    unit: float = 1.0
    shares: tuple[FunctionShare, ...] = ()
    lam: float = 0.0

    @classmethod
    def with_support(cls, targets: Targets, allowed: Array | bool) -> PenaltyTerm:
        """No shrinkage on the allowed targets, and zero for the rest."""
        if len(targets.smooth):  # a restriction has kinks, whatever the penalty that they stand in for
            targets = replace(targets, smooth=targets.smooth[np.broadcast_to(allowed, len(targets))[targets.smooth]])
        return cls(
            targets,
            (Cover(RESTRICTION, ALL),),
            np.zeros(len(targets)),
            np.where(allowed, 0.0, PROHIBITIVE) / targets.factor,
        )

    def with_partial_support(self, chosen: Array, allowed: Array | bool) -> PenaltyTerm:
        """The same for only the ``chosen`` targets; the others keep their penalties."""
        fixed = np.where(chosen, np.where(allowed, 0.0, PROHIBITIVE * self.unit) / self.targets.factor, self.fixed)
        covers = (*self.covers, Cover(RESTRICTION, chosen))
        return replace(self, covers=covers, relative=self.relative * ~chosen, fixed=fixed)

    @classmethod
    def uniform(cls, targets: Targets, penalty: Penalty, unit: float) -> PenaltyTerm:
        """One penalty on all the targets."""
        return cls(
            targets, (Cover(penalty, ALL, slope_rises(penalty)),), targets.root_size, np.zeros(len(targets)), unit
        )

    def at(self, lam: float) -> PenaltyTerm:
        return replace(self, lam=lam)

    def unshrunk(self, x: Array, kept: Array) -> PenaltyTerm:
        """The support restriction to the ``kept`` targets, and to the zeros and ties that x has from each function."""
        faces = [function.face(x).normals for function, _ in self.functions]
        forms = [ConicForm.of_rows(rows, rows @ x, np.ones(len(rows), bool)) for rows in faces if len(rows)]
        shares = tuple(FunctionShare(ConicFunction(form, np.ones(len(x))), 0.0, 1.0) for form in forms)
        return replace(self.with_support(self.targets, kept), shares=shares)

    @cached_property
    def lams(self) -> Array:
        return self.lam * self.relative + self.fixed

    @cached_property
    def functions(self) -> list[tuple[ConicFunction, float]]:
        """The functions that act, each with its own lam."""
        found = [(share.function, self.lam * share.relative + share.fixed) for share in self.shares]
        return [(function, lam) for function, lam in found if lam > 0]

    @cached_property
    def selecting(self) -> Array:
        """The targets that a path keeps or drops."""
        return (self.relative > 0) & self.targets.selectable

    def where(self, test: Callable[[Penalty], bool]) -> Array:
        """Which targets are under a penalty that passes the test."""
        found = np.zeros(len(self.targets), bool)
        for cover in self.covers:
            found[cover.chosen] = test(cover.penalty)
        return found

    @property
    def excluded(self) -> Array:
        """The entries that a term made by ``with_support`` holds."""
        return self.targets.entries(self.lams > 0)

    def _each(self, function: Callable[[Penalty, Array, Array], Array], lengths: Array) -> Array:
        """``function(penalty, size, lam)`` for each target. Where covers overlap, the later one holds."""
        sizes = self.targets.factor * lengths
        found = np.zeros(len(sizes))
        for penalty, chosen in self._acting:
            found[chosen] = function(penalty, sizes[chosen], self.lams[chosen])
        return found

    @cached_property
    def _acting(self) -> list[tuple[Penalty, Array]]:
        """Each penalty with its targets that have a lam. A user's formula may divide by lam, so it never sees 0."""
        numbers = np.arange(len(self.lams))
        return [(cover.penalty, numbers[cover.chosen][self.lams[cover.chosen] > 0]) for cover in self.covers]

    def value(self, point: Point, dispersion: float) -> float:
        values = self._each(lambda penalty, sizes, lam: penalty.value(sizes, lam), self.targets.lengths(point.x))
        return float(values.sum()) / self.unit + sum(lam * function.value(point.x) for function, lam in self.functions)

    def contains(self, x: Array) -> bool:
        return all(function.contains(x) for function, _ in self.functions)

    def slopes(self, lengths: Array) -> Array:
        """The slope of the penalty in each target's length."""
        return self._each(lla, lengths) * (self.targets.factor / self.unit)

    @cached_property
    def slopes_at_zero(self) -> Array:
        return self.slopes(np.zeros(len(self.targets)))

    def curvatures(self, lengths: Array) -> Array:
        """How far each slope has risen since zero, for each unit of length: for a ridge, its second derivative."""
        lengths = np.maximum(lengths, NEAR_ZERO)
        return np.maximum(self.slopes(lengths) - self.slopes_at_zero, 0.0) / lengths

    def convexify(self, point: Point, dispersion: float) -> list[Piece]:
        """The local linear approximation (LLA; Zou and Li, 2008): a concave penalty lies below its
        tangent, a weighted lasso.

        A penalty whose slope rises would lie above it. There the rise is left to a quadratic.
        """
        lengths = self.targets.lengths(point.x)
        weights = self.slopes(lengths)
        functions = [ConicPiece.at(function, point.x, lam) for function, lam in self.functions]
        if not any(cover.rises for cover in self.covers):
            return [*self.targets.weighted_lengths(weights, len(point.x)), *functions]
        kinked = self.targets.weighted_lengths(np.minimum(weights, self.slopes_at_zero), len(point.x))
        return [*kinked, self.targets.weighted_squares(self.curvatures(lengths), point.x), *functions]

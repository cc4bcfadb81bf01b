"""One convex subproblem: the sum of the terms' pieces, over the m entries of x that may move,

minimise  g'd + d'Hd / 2 + sum_j w_j |x_j| + sum_k v_k |x_group k| + the rows' costs + any atoms,  d = x - centre.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.linalg.lapack import dpotrf

from ..arrays import Array
from ..errors import check_dense
from .group_norms import GroupNorms
from .pieces import Atoms, HessianRows, Piece, Quadratic, Rows, WeightedL1
from .tolerances import FEASIBLE

SMALL = 60
"""Up to this many entries, a step moves them all; beyond, only a working set of those that may leave zero."""

LEAST_ADDED = 10
"""A working set grows by this many targets a round, and by half of those already in it."""

SAFELY_CONVEX = 0.02
"""Newton's Hessian is used if theta's profile keeps this share of the curvature that theta has on its own."""


@dataclass(eq=False)
class Step:
    """Minimise the sum of the pieces over the entries ``columns`` of ``origin``.

    Pieces of one kind are added up, so that the active set sees a few arrays.
    """

    origin: Array
    columns: Array
    quadratic: Quadratic
    l1: WeightedL1
    groups: GroupNorms | None
    row_pieces: list[Rows]
    atoms: list[Atoms]

    @classmethod
    def around(cls, x: Array, pieces: list[Piece], moving: Array, damping: float = 0.0, screen: bool = True) -> Step:
        """The step from x. With ``screen``, a wide problem moves only a working set."""
        quadratics = [piece for piece in pieces if type(piece) is Quadratic]
        l1 = reduce(add, [piece for piece in pieces if type(piece) is WeightedL1])
        norms = [piece for piece in pieces if type(piece) is GroupNorms]
        groups = reduce(add, norms) if norms else None
        rows = [piece for piece in pieces if type(piece) is Rows]
        atoms = [piece for piece in pieces if type(piece) not in (Quadratic, WeightedL1, GroupNorms, Rows)]

        gradient = reduce(add, [piece.slope(x) for piece in quadratics])
        if screen and len(x) > SMALL and not atoms:
            moving = moving & ~_held_at_zero(x, gradient, l1, groups, rows)
        columns = moving.nonzero()[0]
        remedy = "Use fewer columns, or penalty='scad'."
        check_dense(len(columns), len(columns), "A step in all these coefficients", remedy)
        quadratic = Quadratic.dense(x[columns], gradient[columns], _hessian(quadratics, columns, damping))
        return cls(x, columns, quadratic, *_restricted(l1, groups, rows, atoms, columns, x))

    def __post_init__(self) -> None:
        self.centre = self.quadratic.centre
        self.hessian = self.quadratic.hessian
        self.rows: Rows = reduce(add, self.row_pieces)

    @cached_property
    def has_groups(self) -> bool:
        return self.groups is not None and bool(self.groups.weights.any())

    @property
    def pieces(self) -> list[Piece]:
        groups = [self.groups] if self.groups is not None and self.has_groups else []
        return [self.quadratic, self.l1, *groups, *self.row_pieces, *self.atoms]

    def all_rows(self) -> Rows | None:
        """The rows, followed by the atoms as rows; None unless they are all piecewise linear."""
        rows = self.rows
        for piece in self.atoms:
            more = piece.as_rows()
            if more is None:
                return None
            rows = rows + more
        return rows

    def embed(self, x: Array) -> Array:
        full = self.origin.copy()
        full[self.columns] = x
        return full

    def value(self, x: Array) -> float:
        return sum(piece.value(x) for piece in self.pieces)

    def contains(self, x: Array) -> bool:
        return self.rows.violation(x) <= FEASIBLE and not any(len(piece.broken(x)) for piece in self.atoms)

    def on(self, kept: Array, x: Array) -> Step:
        """The step over some of its entries and without its groups, centred at x."""
        l1, _, rows, atoms = _restricted(self.l1, None, self.row_pieces, self.atoms, kept, x)
        quadratic = self.quadratic.on(kept, x)
        return replace(
            self,
            origin=self.embed(x),
            columns=self.columns[kept],
            quadratic=quadratic,
            l1=l1,
            groups=None,
            row_pieces=rows,
            atoms=atoms,
        )


def _restricted(
    l1: WeightedL1, groups: GroupNorms | None, rows: list[Rows], atoms: list, columns: Array, x: Array
) -> tuple[WeightedL1, GroupNorms | None, list[Rows], list[Atoms]]:
    if len(columns) == len(x):
        return l1, groups, rows, atoms
    return (
        l1.on(columns, x),
        groups and groups.on(columns, x),
        [piece.on(columns, x) for piece in rows],
        [piece.on(columns, x) for piece in atoms],
    )


def _held_at_zero(x: Array, gradient: Array, l1: WeightedL1, norms: GroupNorms | None, rows: list[Rows]) -> Array:
    """Zero coefficients that are in no rule and have a small KKT violation |gradient_j| - weight_j. They are held this
    step.

    That leaves a working set (Bertrand et al., 2022). Each round checks them again, so at convergence all are optimal.
    """
    in_use = (x != 0) | reduce(np.logical_or, [piece.matrix.any(axis=0) for piece in rows])
    singles = l1.penalized.nonzero()[0]
    most_added = None
    if norms is not None:
        if norms.groups.overlap:
            return np.zeros(len(x), bool)
        if l1.penalized[norms.groups.entries].any():
            # The L1 terms may keep such a group at zero despite its violation, so all that violate are let in.
            singles, most_added = np.setdiff1d(singles, norms.groups.entries), len(x)
    idle = ~in_use[singles] & (l1.weights[singles] > 0)
    violation = np.abs(gradient[singles]) - l1.weights[singles]
    if norms is not None:
        idle = np.append(idle, (norms.groups.sums(1.0 * in_use) == 0) & (norms.weights > 0))
        violation = np.append(violation, norms.groups.dual_lengths(gradient) - norms.weights)
    violation[~idle] = -np.inf
    worst = np.argsort(-violation)[: most_added or LEAST_ADDED + np.count_nonzero(~idle) // 2]
    idle[worst[violation[worst] > 0]] = False

    held = np.zeros(len(x), bool)
    held[singles[idle[: len(singles)]]] = True
    if norms is not None:
        held[norms.groups.members(idle[len(singles) :])] = True
    return held


def _hessian(quadratics: list[Quadratic], columns: Array, damping: float) -> Array:
    hessian = reduce(add, [piece.curvature(columns, damping) for piece in quadratics])
    for piece in quadratics:
        if piece.second_order is not None:
            hessian = _with_second_order(hessian, piece.second_order, columns)
    return hessian


def _with_second_order(hessian: Array, second_order: HessianRows, columns: Array) -> Array:
    """Newton's Hessian where it is safely positive definite; else Gauss-Newton's, with the positive part of theta's
    diagonal."""
    moving, places = (second_order.entries[:, None] == columns).nonzero()
    if not len(places):
        return hessian
    rows = second_order.rows.take(moving, 0).take(columns, 1)
    newton = hessian.copy()
    newton[:, places] += rows.T
    newton[places] = hessian[places] + rows
    factor, failed = dpotrf(newton)
    # A squared pivot is the curvature that is left when the earlier entries follow: that of the profile.
    if not failed and (factor.diagonal() ** 2 > SAFELY_CONVEX * newton.diagonal())[places].all():
        return newton
    stiffer = hessian.copy()
    stiffer[places, places] += np.maximum(rows[np.arange(len(places)), places], 0.0)
    return stiffer


def declare(pieces: list[Piece], x: cp.Expression, parameters: list[dict[str, Any]], unit: float = 1.0) -> cp.Problem:
    """Minimise ``unit`` times the sum of the pieces' costs, under all their constraints."""
    total: Any = 0.0
    constraints = []
    for piece, its_parameters in zip(pieces, parameters, strict=True):
        cost, its_constraints = piece.to_cvxpy(x, its_parameters)
        total += cost
        constraints += its_constraints
    return cp.Problem(cp.Minimize(unit * total), constraints)


def standalone(step: Step, x: cp.Expression, unit: float) -> cp.Problem:
    """The step as a problem of its own, with no parameters."""
    return declare(step.pieces, x, [piece.parameters() for piece in step.pieces], unit)


class Subproblem:
    """A parametrised (DPP) problem that serves every step of the same structure."""

    def __init__(self, step: Step, values: list[dict[str, Any]]) -> None:
        self.x = cp.Variable(len(step.columns))
        self.parameters = [
            {name: cp.Parameter(value.shape, nonneg=name == "weights") for name, value in of_piece.items()}
            for of_piece in values
        ]
        self.problem = declare(step.pieces, self.x, self.parameters)

    @classmethod
    def loaded(cls, step: Step, compiled: dict[Hashable, Subproblem]) -> Subproblem:
        """The step's problem with its numbers set. It is taken from ``compiled``, or added to it."""
        values = [piece.parameters() for piece in step.pieces]
        key = tuple(
            (type(piece), piece.structure(), *((name, value.shape) for name, value in of_piece.items()))
            for piece, of_piece in zip(step.pieces, values, strict=True)
        )
        if key not in compiled:
            compiled[key] = cls(step, values)
        subproblem = compiled[key]
        for parameters, of_piece in zip(subproblem.parameters, values, strict=True):
            for name, value in of_piece.items():
                parameters[name].value = value
        return subproblem

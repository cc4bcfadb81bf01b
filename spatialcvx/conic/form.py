"""The conic form of a convex function, and the small conic problems that are asked of it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import clarabel
import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag
from scipy.sparse.csgraph import connected_components

from ..arrays import RANK_CUTOFF, Array, row_space
from ..errors import check_dense
from .cones import Cone, Exponential, Nonnegative, Power, Rotated, SecondOrder, Semidefinite, Zero

ATTEMPTS = ((1e-11, 0.99), (1e-10, 0.8), (1e-8, 0.9), (1e-6, 0.7))
"""Clarabel's tolerances and longest steps, in turn. Its default, 1e-8, is too rough to tell which cones a point
touches. But when it cannot reach a tolerance it may end far from its best point, and then it must start again."""

CONES = (Zero, Nonnegative, SecondOrder, Rotated, Exponential, Power, Semidefinite)

NEARLY = 100.0
"""An attempt may miss its tolerance by this factor."""

MOST_ROWS = 300
"""Elimination can multiply the rows: a bound on the 1-norm of p entries has 2**p. Past this it is given up."""

CANCELLED = 1e-12
"""A sum this small, beside its terms, is rounding."""


class Solved(NamedTuple):
    """A solver's point, NaN if it failed, the multipliers of the rows, and the duality gap that it left."""

    point: Array
    duals: Array
    gap: float


@dataclass(frozen=True)
class ConicForm:
    """f(x) = the least of ``x_cost @ x + t_cost @ t + constant`` over the t for which

        on_x @ x + on_t @ t + offset

    lies in the ``cones``; infinite if there is none. t holds CVXPY's auxiliary variables and the user's own.
    A hard rule has no cost. Column k of ``give`` is how the rows change if comparison k is loosened by one unit.
    """

    on_x: Array
    on_t: Array
    offset: Array
    give: Array
    cones: tuple[Cone, ...]
    x_cost: Array
    t_cost: Array
    constant: float = 0.0

    @classmethod
    def of(cls, problem: cp.Problem, x: cp.Variable, loosenings: Sequence[cp.Variable] = ()) -> ConicForm:
        """CVXPY's canonical form of a problem, as a function of x."""
        # Adding 0 * x keeps x among the variables, whether or not the user's function names it.
        whole = cp.Problem(cp.Minimize(problem.objective.expr + 0 * cp.sum(x)), problem.constraints)
        data, _, inverse = whole.get_problem_data(cp.CLARABEL, ignore_dpp=True, solver_opts={"use_quad_obj": False})
        check_dense(
            data["A"].shape[0], data["A"].shape[1], "This function", "Write it with fewer terms, or as linear rules."
        )
        matrix, first = -data["A"].toarray(), data[cp.settings.PARAM_PROB].var_id_to_col
        mine = first[x.id] + np.arange(x.size)
        loose = [first[amount.id] + k for amount in loosenings for k in range(amount.size)]
        own = np.setdiff1d(np.arange(matrix.shape[1]), [*mine, *loose])
        cones = _read_cones(data["dims"], np.column_stack([matrix, data["b"]]))
        constant = float(inverse[-1][cp.settings.OFFSET])
        costs = data["c"][mine], data["c"][own]
        return cls(matrix[:, mine], matrix[:, own], data["b"], matrix[:, loose], cones, *costs, constant)

    @classmethod
    def of_rows(cls, matrix: Array, bound: Array, equality: Array) -> ConicForm:
        """``matrix @ x >= bound``, with equality in the marked rows."""
        order, count = np.argsort(~equality, kind="stable"), int(equality.sum())
        cones = tuple(cone for cone in (Zero(count), Nonnegative(len(bound) - count)) if cone.size)
        nothing = np.zeros((len(bound), 0))
        return cls(matrix[order], nothing, -bound[order], nothing, cones, np.zeros(matrix.shape[1]), np.zeros(0))

    def record(self) -> dict[str, Any]:
        """The form as plain values, for a saved model."""
        return vars(replace(self)) | {"cones": [(type(cone).__name__, *astuple(cone)) for cone in self.cones]}

    @classmethod
    def from_record(cls, record: dict[str, Any], size: int) -> ConicForm:
        """The recorded form, over ``size`` entries of x. Any that are added or cut off have no part in it."""
        kinds = {kind.__name__: kind for kind in CONES}
        form = replace(cls(**record), cones=tuple(kinds[name](*arguments) for name, *arguments in record["cones"]))
        if size == len(form.x_cost):
            return form
        return form.after(np.eye(len(form.x_cost), size), np.zeros(len(form.x_cost)))

    def __add__(self, other: ConicForm) -> ConicForm:
        """The sum of two functions; for hard rules, both at once."""
        return ConicForm(
            np.vstack([self.on_x, other.on_x]),
            block_diag(self.on_t, other.on_t),
            np.append(self.offset, other.offset),
            block_diag(self.give, other.give),
            self.cones + other.cones,
            self.x_cost + other.x_cost,
            np.append(self.t_cost, other.t_cost),
            self.constant + other.constant,
        )

    def times(self, factor: float) -> ConicForm:
        return replace(self, x_cost=factor * self.x_cost, t_cost=factor * self.t_cost, constant=factor * self.constant)

    def after(self, matrix: Any, shift: Array) -> ConicForm:
        """The function x -> f(matrix @ x + shift)."""
        return replace(
            self,
            on_x=self.on_x @ matrix,
            offset=self.offset + self.on_x @ shift,
            x_cost=self.x_cost @ matrix,
            constant=self.constant + self.x_cost @ shift,
        )

    def extended(self, columns: Array, cost: Array, most: float | None = None) -> ConicForm:
        """The form with further entries of t, from 0 up to ``most``, which have these columns and costs."""
        count, width = len(cost), self.on_t.shape[1]
        if count == 0:
            return self
        limits, ends = np.eye(count, width + count, width), np.zeros(count)
        if most is not None:
            limits, ends = np.vstack([limits, -limits]), np.append(ends, np.full(count, most))
        below = ((0, len(ends)), (0, 0))
        return replace(
            self,
            on_x=np.pad(self.on_x, below),
            on_t=np.vstack([np.hstack([self.on_t, columns]), limits]),
            offset=np.append(self.offset, ends),
            give=np.pad(self.give, below),
            cones=(*self.cones, Nonnegative(len(ends))),
            t_cost=np.append(self.t_cost, cost),
        )

    def elastic(self, price: float) -> ConicForm:
        """The form with a last entry of t that loosens every row at a price, so that any x has an interior point."""
        rows, cones = [], []
        for cone, span in self.blocks():
            copies = (1, -1) if isinstance(cone, Zero) else (1,)  # an equality is two inequalities
            rows += [sign * np.eye(cone.size, len(self.offset), span.start) for sign in copies]
            cones.append(Nonnegative(2 * cone.size) if isinstance(cone, Zero) else cone)
        pick = sp.csr_array(np.vstack([np.zeros((0, len(self.offset))), *rows]))
        on_x, on_t, offset, give = (pick @ part for part in (self.on_x, self.on_t, self.offset, self.give))
        opened = replace(self, on_x=on_x, on_t=on_t, offset=offset, give=give, cones=tuple(cones))
        inward = np.concatenate([np.zeros(0), *(cone.inward() for cone in cones)])
        return opened.extended(inward[:, None], np.array([price]))

    def blocks(self) -> Iterator[tuple[Cone, slice]]:
        """Each cone with its rows."""
        return _blocks(self.cones)

    @property
    def equal_rows(self) -> Array:
        """Which rows must be zero."""
        return np.array([isinstance(cone, Zero) for cone in self.cones for _ in range(cone.size)], bool)

    @property
    def equalities(self) -> Array:
        """Which comparisons are equalities."""
        return np.count_nonzero(self.give[self.equal_rows], axis=0) > 0

    def softened(self, weight: float) -> ConicForm:
        """For a hard rule, ``weight`` times the total amount by which its comparisons must be loosened."""
        columns = np.hstack([self.give, -self.give[:, self.equalities]])
        return self.extended(columns, np.full(columns.shape[1], weight))

    @property
    def is_polyhedral(self) -> bool:
        return all(isinstance(cone, Zero | Nonnegative) for cone in self.cones)

    def seen(self) -> Array:
        """Rows that are all zero on a move of x just if the function is the same after it, from anywhere.

        A norm of differences does not see a common shift, and so cannot settle one.
        """
        on_x, on_t = np.vstack([self.on_x, self.x_cost]), np.vstack([self.on_t, self.t_cost])
        lengths = np.linalg.norm(on_x, axis=0)
        left = row_space(on_t.T)[1].T @ on_x
        return left * (np.abs(left) > RANK_CUTOFF * lengths)

    @cached_property
    def cost_scales(self) -> Array:
        """For each entry of t, the largest cost among the entries that it is tied to; 0 if they have none.

        Given x, untied groups of t are separate problems, and each can be solved on a scale of its own.
        """
        ties = self.on_t != 0
        for cone, span in self.blocks():
            if not isinstance(cone, Zero | Nonnegative):
                ties[span] = ties[span].any(axis=0)
        links = sp.csr_array(ties, dtype=float)
        count, group = connected_components(links.T @ links, directed=False)
        largest = np.zeros(count)
        np.maximum.at(largest, group, np.abs(self.t_cost))
        return largest[group]

    def to_cvxpy(self, x: cp.Expression) -> tuple[cp.Variable | None, list[cp.Constraint]]:
        """A fresh variable for t, if there is any, and the constraints."""
        rows, t = sp.csr_array(self.on_x) @ x + self.offset, None
        if self.t_cost.size:
            t = cp.Variable(self.t_cost.size)
            rows = rows + sp.csr_array(self.on_t) @ t
        return t, [cone.to_cvxpy(rows[span]) for cone, span in self.blocks() if cone.size]

    @cached_property
    def _sparse_on_t(self) -> sp.csc_array:
        return sp.csc_array(self.on_t)

    def best_t(self, x: Array) -> Solved:
        """The t of f(x). Where several are best, an interior-point method returns one in the middle of them."""
        return solve_conic(self.t_cost, self._sparse_on_t, self.on_x @ x + self.offset, self.cones)

    def best_point(self, target: Array | None = None) -> tuple[Array, Array]:
        """The x and t that minimise f(x), plus half the squared distance from x to ``target`` if there is one."""
        size, cost = len(self.x_cost), np.append(self.x_cost, self.t_cost)
        curvature = np.zeros(len(cost))
        if target is not None:
            cost[:size] -= target
            curvature[:size] = 1
        found = solve_conic(cost, sp.csc_array(np.hstack([self.on_x, self.on_t])), self.offset, self.cones, curvature)
        return found.point[:size], found.point[size:]


def solve_conic(
    cost: Array, matrix: sp.csc_array, offset: Array, cones: Sequence[Cone], curvature: Array | None = None
) -> Solved:
    """Minimise ``cost @ z + curvature @ z**2 / 2`` with ``matrix @ z + offset`` in the cones.

    These problems are already in standard form, and CVXPY's own work would take ten times as long as the solver's.
    """
    quadratic = sp.csc_array((len(cost),) * 2) if curvature is None else sp.diags_array(curvature, format="csc")
    declared = [cone.to_clarabel() for cone in cones if cone.size]
    for tol, step_fraction in ATTEMPTS:
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.max_step_fraction = step_fraction
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
        settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = settings.reduced_tol_feas = NEARLY * tol
        solution = clarabel.DefaultSolver(quadratic, cost, -matrix, offset, declared, settings).solve()
        if str(solution.status) in ("Solved", "AlmostSolved"):
            duals = np.array(solution.z)
            return Solved(np.array(solution.x), duals, abs(duals @ solution.s) + solution.r_prim)
    return Solved(np.full(len(cost), np.nan), np.zeros(len(offset)), np.inf)


def _blocks(cones: Sequence[Cone]) -> Iterator[tuple[Cone, slice]]:
    start = 0
    for cone in cones:
        yield cone, slice(start, start + cone.size)
        start += cone.size


def _read_cones(dims: Any, rows: Array) -> tuple[Cone, ...]:
    """The cones in the order of CVXPY's rows."""
    cones: list[Cone] = [Zero(dims.zero), Nonnegative(dims.nonneg)]
    cones += [SecondOrder(size) for size in dims.soc]
    cones += [Semidefinite(order * (order + 1) // 2) for order in dims.psd]
    cones += [Exponential(3)] * dims.exp
    cones += [Power(3, (float(power), 1 - float(power))) for power in dims.p3d]
    cones += [Power(len(powers) + 1, tuple(map(float, powers))) for powers in getattr(dims, "pnd", [])]
    for k, (cone, span) in enumerate(_blocks(cones)):
        if isinstance(cone, SecondOrder) and cone.size > 2:
            rotated = Rotated(cone.size)
            if np.count_nonzero(rotated.unmixed(rows[span])) < np.count_nonzero(rows[span]):
                cones[k] = rotated
    return tuple(cone for cone in cones if cone.size)


def plain_rows(form: ConicForm) -> tuple[Array, Array, Array, Array] | None:
    """``matrix``, ``offset``, ``give`` and ``equality`` of rows over x alone; None if curved or too many."""
    if not form.is_polyhedral:
        return None
    own, size = form.on_t.shape[1], form.on_x.shape[1]
    table = np.column_stack([form.on_t, form.on_x, form.offset, form.give])
    equality = form.equal_rows
    while (present := table[:, :own] != 0).any():
        if len(table) > MOST_ROWS:
            return None
        if present[equality].any():
            row, column = np.argwhere(present & equality[:, None])[0]
            others = np.arange(len(table)) != row
            table = _sum(table[others], -np.outer(table[others, column] / table[row, column], table[row]))
            equality = equality[others]
            continue
        pairs = np.sum(table[:, :own] > 0, axis=0) * np.sum(table[:, :own] < 0, axis=0)
        column = np.argmin(np.where(present.any(axis=0), pairs, np.inf))
        if pairs[column] > MOST_ROWS:
            return None
        entries = table[:, column]
        lower, upper = (table[side] / np.abs(entries[side, None]) for side in (entries > 0, entries < 0))
        combined = np.unique(_sum(lower[:, None], upper[None]).reshape(-1, table.shape[1]), axis=0)
        table = np.vstack([table[entries == 0], combined])
        equality = np.append(equality[entries == 0], np.zeros(len(combined), bool))
    return table[:, own : own + size], table[:, own + size], table[:, own + size + 1 :], equality


def _sum(one: Array, other: Array) -> Array:
    total = one + other
    return np.where(np.abs(total) <= CANCELLED * np.abs(one), 0.0, total)

"""The active-set method with group penalties (Yuan and Lin, 2006).

Away from zero a group's length sqrt(x'Qx) is smooth, so Newton's method applies, each of its steps being solved by
the active set. A group is at zero exactly when sqrt(g' inv(Q) g) <= weight, for its gradient g less what the kinks
inside it can absorb. The two tests together are the KKT certificate.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import lsq_linear, nnls

from ..arrays import Array
from .active_set import ActiveSet, Certified, Cholesky, finish
from .group_norms import GroupNorms
from .pieces import Rows, unit_rows
from .step import Step
from .tolerances import FEASIBLE, ROUNDING, TIGHT

NEWTON_STEPS = 60
HALVINGS = 20

SETTLED = 1e-6
"""Newton's error is the square of its last step, so one of this share of each group's length ends the search."""

LEAST_VIOLATION = 1e-9
"""A zero group leaves zero if its gradient's length exceeds its weight by this much."""

NEGLIGIBLE = 1e-10
"""An entry of a direction below this share of the largest is a zero that a least-squares solve has blurred."""

NO_GROUP = -1


def finish_step(
    step: Step,
    rows: Rows,
    start: Array,
    hint: ActiveSet | None,
    slack: float = FEASIBLE,
    cholesky: Cholesky | None = None,
) -> Certified | None:
    """Solve a step from ``start``, whether or not it has groups. Groups that overlap are left to CVXPY."""
    if step.groups is None or not step.has_groups:
        return finish(step, rows, start, hint, slack, cholesky)
    norms = step.groups.take(step.groups.weights > 0)
    if norms.groups.overlap:
        return None
    return _GroupSearch(step, rows, norms).run(start, hint, slack)


class _GroupSearch:
    """A row is *inside* a group if it names no other entry. The other rows reach a group by their multipliers."""

    def __init__(self, step: Step, rows: Rows, norms: GroupNorms) -> None:
        self.step = step
        self.rows = rows
        self.norms = norms
        self.groups = groups = norms.groups
        group_of = np.full(len(step.centre), NO_GROUP)
        group_of[groups.entries] = groups.group_of
        named = step.rows.matrix != 0
        last = np.where(named, group_of, NO_GROUP).max(axis=1)
        first = np.where(named, group_of, len(groups)).min(axis=1)
        self.inside = np.full(len(rows), NO_GROUP)  # the rows of a piecewise linear loss come last
        self.inside[: len(last)] = np.where(first == last, last, NO_GROUP)
        self.linked = groups.sums(1.0 * rows.matrix[self.inside == NO_GROUP].any(axis=0)) > 0
        self.kinked = groups.sums(step.l1.weights) > 0
        self.kinked[self.inside[self.inside != NO_GROUP]] = True

    def run(self, start: Array, hint: ActiveSet | None, slack: float) -> Certified | None:
        step, groups = self.step, self.groups
        x = start.copy()
        x[groups.members(groups.sums(x * x) <= slack**2)] = 0
        outside = np.zeros(len(x))  # what the rows that are inside no group add to the gradient
        known = ~self.linked  # the groups for which that is known
        x = self._activate(x, outside, known)
        for _ in range(NEWTON_STEPS):
            before = x
            if not step.atoms:
                x = self._deactivate(x, outside, known)
            lengths = groups.lengths(x)
            kept = np.delete(np.arange(len(x)), groups.members(lengths == 0))
            restricted = self.rows.on(kept, x)
            done = finish(self._newton(x, lengths, kept), restricted, x[kept], hint, slack)
            if done is None:
                return None
            hint, target = done.active, x.copy()
            target[kept] = done.x
            # A row on zero groups alone has no multiplier from that solve. If it sits on its kink, 0 will do.
            reaches = (self.inside == NO_GROUP) & (restricted.matrix.any(axis=1) | (np.abs(restricted.bound) > TIGHT))
            outside = (done.row_slopes * reaches) @ self.rows.matrix
            known = np.ones(len(groups), bool)

            settled = bool(np.all(groups.lengths(target - x) <= SETTLED * lengths))
            x = target if settled or step.rows.violation(x) > FEASIBLE else self._search(x, target, lengths)
            stuck = x is before
            # A multiplier is only good once the solve that gave it has settled.
            activated = self._activate(x, outside, (lengths == 0) & (settled or stuck or ~self.linked))
            if activated is x and settled:
                return replace(done, x=x)
            if activated is x and stuck:
                return None
            x = activated
        return None

    def _descent(self, group: int, gradient: Array) -> tuple[Array, float]:
        """The steepest direction, of unit length, in which a group can leave zero, and the rate of fall along it."""
        members, form = self.groups.block(group)
        root = np.linalg.cholesky(form)
        slope = gradient[members]
        if self.kinked[group]:
            rows = self.rows.take(self.inside == group).on(members, np.zeros(len(gradient)))
            zero = np.zeros(len(members))
            if rows.violation(zero) > FEASIBLE:
                return zero, np.inf
            weights = self.step.l1.weights[members]
            rows += Rows(unit_rows(np.arange(len(members)), len(members)), zero, -weights, weights)
            slope = slope + rows.slope(zero)
            slope = slope + _absorbed(root, slope, rows.take(rows.tight(zero) & (rows.low < rows.high)))
        whitened = solve_triangular(root, slope, lower=True, check_finite=False)
        rate = float(np.linalg.norm(whitened))
        direction = -solve_triangular(root.T, whitened / (rate or 1.0), check_finite=False)
        direction[np.abs(direction) <= NEGLIGIBLE * np.abs(direction).max()] = 0
        return direction, rate

    def _deactivate(self, x: Array, outside: Array, among: Array) -> Array:
        """Set to zero each group for which that is best, given the others."""
        groups, weights, hessian = self.groups, self.norms.weights, self.step.hessian
        gradient = self.step.quadratic.slope(x) + outside
        without_own = gradient - groups.times(hessian[groups.first, groups.second], x)
        likely = self.kinked | (groups.dual_lengths(without_own) <= weights)
        for group in np.flatnonzero(among & likely & (groups.sums(x * x) > 0)).tolist():
            members = groups.block(group)[0]
            without = gradient - x[members] @ hessian[members]
            if self._descent(group, without)[1] <= weights[group]:
                x, gradient = x.copy(), without
                x[members] = 0
        return x

    def _activate(self, x: Array, outside: Array, among: Array) -> Array:
        """Move off zero each group that fails its KKT condition; x itself if none does."""
        groups, weights, hessian = self.groups, self.norms.weights, self.step.hessian
        gradient = self.step.quadratic.slope(x) + outside
        likely = self.kinked | (groups.dual_lengths(gradient) > weights + LEAST_VIOLATION)
        for group in np.flatnonzero(among & likely & (groups.sums(x * x) == 0)).tolist():
            direction, rate = self._descent(group, gradient)
            if not weights[group] + LEAST_VIOLATION < rate < np.inf:
                continue
            members = groups.block(group)[0]
            # A piecewise linear loss has no curvature, so take that of least squares on standardised columns.
            curvature = 1.0 if self.step.atoms else direction @ hessian[members][:, members] @ direction
            x = x.copy()
            x[members] = direction * (rate - weights[group]) / curvature
            gradient = gradient + x[members] @ hessian[members]
        return x

    def _newton(self, x: Array, lengths: Array, kept: Array) -> Step:
        """The step on the kept entries, with the lengths of the non-zero groups replaced by their quadratics."""
        smooth = self.step.on(kept, x)
        live = lengths > 0
        groups = self.groups.take(live).among(kept, len(x))
        weights, lengths = self.norms.weights[live][groups.owner], lengths[live][groups.owner]
        normal = groups.times(groups.form / lengths, smooth.centre)  # the gradient of each length
        smooth.quadratic.gradient += groups.times(groups.form * weights / lengths, smooth.centre)
        across = groups.form - normal[groups.first] * normal[groups.second]  # a length is linear along x itself
        smooth.hessian[groups.first, groups.second] += weights / lengths * across
        return smooth

    def _search(self, x: Array, target: Array, lengths: Array) -> Array:
        """The best of: Newton's point; stopping where a group first passes zero, and dropping it; backtracking."""
        step, move = self.step, target - x
        level = step.value(x) + ROUNDING / 100
        along = self.groups.products(x, move)
        passing = np.flatnonzero(along < -(lengths**2))
        if passing.size:
            times = -(lengths[passing] ** 2) / along[passing]
            dropped = x + times.min() * move
            dropped[self.groups.block(passing[times.argmin()])[0]] = 0
            if step.value(dropped) <= min(level, step.value(target)) and step.rows.violation(dropped) <= FEASIBLE:
                return dropped
        trial = target
        for _ in range(HALVINGS):
            if step.value(trial) <= level:
                return trial
            move = move / 2
            trial = x + move
        return x


def _absorbed(root: Array, slope: Array, kinks: Rows) -> Array:
    """The subgradient of the kinks that leaves the least of ``slope``, in the norm dual to that of root @ root.T."""
    if not len(kinks):
        return 0 * slope
    target = -solve_triangular(root, slope, lower=True, check_finite=False)
    if kinks.hard.all():  # a cone, for which there is a faster method
        normals = np.vstack([-kinks.matrix, kinks.matrix[kinks.equality]])
        columns = solve_triangular(root, normals.T, lower=True, check_finite=False)
        return nnls(columns, target, maxiter=50 * len(normals))[0] @ normals
    columns = solve_triangular(root, kinks.matrix.T, lower=True, check_finite=False)
    return lsq_linear(columns, target, (kinks.low, kinks.high), "bvls", tol=ROUNDING / 100).x @ kinks.matrix

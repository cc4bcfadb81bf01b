"""The active-set method with group penalties.

Away from zero a group's norm is smooth, so Newton's method applies, each of its steps being solved by the
active set. A group is at zero exactly when its gradient, less what its shape rules absorb, is no longer than its
weight. The two tests together are the KKT certificate.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.optimize import nnls

from ..arrays import Array
from ..objective.pieces import Rows
from .active_set import ActiveSet, Certified, finish
from .step import Step


def finish_groups(
    step: Step, rows: Rows, start: Array, hint: ActiveSet | None, slack: float = 1e-11
) -> Certified | None:
    """Solve a step with group penalties from ``start``. Rules on a group must be cones on it alone."""
    assert step.groups is not None
    live = step.groups.weights > 0
    groups, weights = step.groups.groups[live], step.groups.weights[live]
    x = start.copy()
    x[groups[np.linalg.norm(x[groups], axis=1) <= slack]] = 0
    done = None
    for _ in range(60):
        before = x
        if not step.atoms:
            x = _leave(step, groups, weights, x)
        lengths = np.linalg.norm(x[groups], axis=1)
        kept = np.setdiff1d(np.arange(len(x)), groups[lengths == 0])
        smooth = _newton(step, groups[lengths > 0], weights[lengths > 0], x, kept)
        done = finish(smooth, rows.on(kept, x), x[kept], hint, slack)
        if done is None:
            return None
        hint, target = done.active, x.copy()
        target[kept] = done.x
        move = done.x - x[kept]
        settled = not lengths.any() or move @ smooth.hessian @ move <= 1e-20
        x = target if settled or step.rows.violation(x) > 1e-11 else _search(step, groups, x, target)
        if settled or x is before:
            gradient = (
                step.quadratic.slope(x) + done.row_slopes[len(step.rows.bound) :] @ rows.matrix[len(step.rows.bound) :]
            )
            woken = _wake(step, groups[lengths == 0], weights[lengths == 0], x, gradient)
            if woken is None:
                return replace(done, x=x) if settled else None
            x = woken
    return None


def _pull(step: Step, group: Array, gradient: Array) -> Array:
    """The steepest descent direction of a group at zero, within its shape rules."""
    cone = step.rows.matrix[:, group]
    cone = cone[cone.any(axis=1)]
    return nnls(cone.T, gradient, maxiter=50 * len(cone))[0] @ cone - gradient if len(cone) else -gradient


def _leave(step: Step, groups: Array, weights: Array, x: Array) -> Array:
    """Set to zero each group for which that is best, given the others."""
    gradient = step.quadratic.slope(x)
    for group, weight in zip(groups, weights, strict=True):
        if x[group].any():
            without = gradient - step.hessian[:, group] @ x[group]
            if np.linalg.norm(_pull(step, group, without[group])) <= weight:
                x, gradient = x.copy(), without
                x[group] = 0
    return x


def _wake(step: Step, groups: Array, weights: Array, x: Array, gradient: Array) -> Array | None:
    """Move off zero each group that fails its KKT condition; None if none does."""
    woken = x.copy()
    for group, weight in zip(groups, weights, strict=True):
        pull = _pull(step, group, gradient[group])
        length = np.linalg.norm(pull)
        if length > weight + 1e-9:
            curvature = pull @ step.hessian[np.ix_(group, group)] @ pull / length**2
            woken[group] = pull / length * (length - weight) / (1.0 if step.atoms else curvature)
            gradient = gradient + step.hessian[:, group] @ woken[group]
    return woken if (woken != x).any() else None


def _newton(step: Step, groups: Array, weights: Array, x: Array, kept: Array) -> Step:
    """The step on the kept entries, with the norms of non-zero groups replaced by their quadratics."""
    smooth = step.on(kept, x)
    for group, weight in zip(groups, weights, strict=True):
        local, length = np.searchsorted(kept, group), np.linalg.norm(x[group])
        unit = x[group] / length
        smooth.quadratic.gradient[local] += weight * unit
        smooth.hessian[np.ix_(local, local)] += weight / length * (np.eye(len(group)) - np.outer(unit, unit))
    return smooth


def _search(step: Step, groups: Array, x: Array, target: Array) -> Array:
    """The best of: Newton's point; stopping where a group first passes zero, and dropping it; backtracking."""
    move = target - x
    level = step.value(x) + 1e-15
    along = np.einsum("ij,ij->i", x[groups], move[groups])
    squares = np.einsum("ij,ij->i", x[groups], x[groups])
    passing = (along < -squares).nonzero()[0]
    if passing.size:
        times = -squares[passing] / along[passing]
        dropped = x + times.min() * move
        dropped[groups[passing[times.argmin()]]] = 0
        if step.value(dropped) <= min(level, step.value(target)):
            return dropped
    for halving in range(20):
        trial = x + move / 2**halving if halving else target
        if step.value(trial) <= level:
            return trial
    return x

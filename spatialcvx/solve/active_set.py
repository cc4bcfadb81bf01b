"""The face shortcut: finish or reuse a CVXPY solution, under a KKT certificate.

A face says which entries are zero, the signs of the others, and which rows sit at their kink. On a face the
subproblem is one linear system. If the system's solution leaves the face, or a multiplier is out of range,
the neighbouring face is tried. The rows of a face are kept linearly independent, so repeated and implied
rules do no harm. A point is returned only when the KKT conditions hold.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dgesv, dgetrs, dposv

from ..arrays import Array
from ..objective.constraints import Rows
from .step import Step


@dataclass(frozen=True)
class ActiveSet:
    """A hint for the next step: the rows at their kink, and a sign for each entry of the full x."""

    rows: Array
    signs: Array


@dataclass(frozen=True)
class Finish:
    """A certified solution of a step, with the slope (the multiplier) that each row has there."""

    x: Array
    face: ActiveSet
    row_slopes: Array


def all_rows(step: Step) -> Rows | None:
    """The step's rows, with a piecewise linear loss among them; None if it has no faces."""
    if step.region.convex:
        return None
    if step.exact is None:
        return step.rows
    data = step.exact.rows()
    return None if data is None else step.rows + data


def finish(step: Step, rows: Rows, start: Array, hint: ActiveSet | None, slack: float = 1e-11) -> Finish | None:
    """Solve a step without groups from ``start``, which lies on its face to within ``slack``."""
    entered = _enter(step, rows, start, hint, slack)
    if entered is None:
        return None
    x, side = entered
    m = len(x)
    low, high = np.concatenate([-step.weights, rows.low]), np.concatenate([step.weights, rows.high])
    jump, walls = high - low, np.isinf(high)
    left, right = np.where(np.isinf(low), 0, low), np.where(walls, 0, high)
    released = np.zeros(0, int)
    for _ in range(50 + (40 if step.exact else 6) * m):
        slopes = np.where(side > 0, right, left) * (side != 0)
        gradient = step.slope(x) + slopes[:m] + slopes[m:] @ rows.matrix
        values = np.concatenate([x, rows.values(x)])
        free, bound = side[:m].nonzero()[0], (side[m:] == 0).nonzero()[0]
        solved = _solve(step.hessian, rows.matrix[bound], free, gradient, values[m + bound])
        if solved is None:
            return None
        move, multipliers = solved
        rates = np.concatenate([move, rows.matrix @ move])
        noise = 1e-14 + 1e-12 * np.abs(move).max()

        backward = side[released] * rates[released] < 0
        if len(released) > 1 and backward.any():  # of several released at once, some may turn back
            backward[0] &= not backward.all()
            side[released[backward]], released = 0, released[~backward]
            continue
        released = released[:0]
        loose = walls & (side != 0)
        side[loose] = np.where(rates[loose] > 0, -1, 1)
        crossing = ((side * rates < -noise) & (side * (values + rates) < -noise) & (jump > 0)).nonzero()[0]
        if crossing.size:
            x = _advance(x, move, -gradient @ move, side, crossing, values, rates, jump)
            continue

        x = x + move
        residual = gradient + step.hessian @ move + multipliers @ rows.matrix[bound]
        slopes[:m] -= residual * (side[:m] == 0)
        slopes[m + bound] = multipliers
        excess = np.where(side == 0, np.maximum(slopes - high, low - slopes), 0.0)
        tolerance = 1e-12 * (1 + np.abs(gradient).max())
        worst = int(excess.argmax())
        if excess[worst] <= tolerance:
            if np.abs(residual[free]).max(initial=0) > 1e3 * tolerance or rows.violation(x) > 1e-11:
                return None
            signs = np.zeros(len(step.origin), np.int8)
            signs[step.columns] = side[:m]
            return Finish(_snap(x), ActiveSet(bound, signs), slopes[m:])
        others = (excess[:m] > tolerance).nonzero()[0] if worst < m and step.exact is None else released
        released = np.append(worst, others[others != worst])
        side[released] = np.where(slopes[released] > high[released], 1, -1)
    return None


def _solve(hessian: Array, bound: Array, free: Array, gradient: Array, gaps: Array) -> tuple[Array, Array] | None:
    """The KKT system of a face: the move to its minimum, and its rows' multipliers."""
    move, k = np.zeros(len(gradient)), len(free)
    if k == 0:
        return move, np.zeros(len(bound))
    block = hessian if k == len(gradient) else hessian.take(free, 0).take(free, 1)
    failed = True
    if len(bound) == 0:
        _, solution, failed = dposv(block, -gradient[free])
    if failed:
        system = np.zeros((k + len(bound),) * 2)
        system[:k, :k], system[k:, :k] = block, bound[:, free]
        system[:k, k:] = system[k:, :k].T
        right = -np.concatenate([gradient[free], gaps])
        factor, pivots, solution, failed = dgesv(system, right)
        if not failed and np.abs(solution).max() > 1:  # large multipliers leak rounding into the move
            solution += dgetrs(factor, pivots, right - system @ solution)[0]
    if failed or not np.isfinite(solution).all():
        return None
    move[free] = solution[:k]
    return move, solution[k:]


def _advance(
    x: Array, move: Array, gain: float, side: Array, crossing: Array, values: Array, rates: Array, jump: Array
) -> Array:
    """Follow ``move`` through kinks while the objective falls, and record the new sides in ``side``."""
    times = np.maximum(-values[crossing] / rates[crossing], 0)
    order = times.argsort(kind="stable")
    crossing, times = crossing[order], times[order]
    paid = np.concatenate([[0], np.cumsum(jump[crossing] * np.abs(rates[crossing]))])
    passed = int(np.sum(paid[1:] < gain * (1 - times)))
    side[crossing[:passed]] *= -1
    if passed and (passed == len(crossing) or paid[passed] >= gain * (1 - times[passed])):
        return x + (1 - paid[passed] / gain) * move
    side[crossing[passed]] = 0
    return (x + times[passed] * move) * (side[: len(x)] != 0)


def _enter(step: Step, rows: Rows, start: Array, hint: ActiveSet | None, slack: float) -> tuple[Array, Array] | None:
    """A feasible point next to ``start``, and the side of each kink that it is on (0: at the kink)."""
    x = np.where((np.abs(start) <= slack) & (step.weights > 0), 0.0, start) if hint is None else start
    signs = np.where(step.weights > 0, np.sign(x), 1.0)
    values = rows.values(x)
    if hint is None:
        wanted = (rows.equality | (np.abs(values) <= slack) | (rows.hard & (values < 0))).nonzero()[0]
        wanted = wanted[np.argsort(np.abs(values[wanted]) - rows.equality[wanted], kind="stable")]
    else:
        signs = np.where(signs == 0, hint.signs[step.columns], signs)
        wanted = hint.rows[hint.rows < len(values)]
        wanted = wanted[~rows.hard[wanted] | rows.equality[wanted] | (values[wanted] <= slack)]
    free = signs.nonzero()[0]
    for attempt in (wanted, wanted[rows.hard[wanted]]):
        bound = attempt[_independent(rows.matrix[attempt][:, free])]
        point = x
        if np.abs(values[bound]).max(initial=0) > 1e-13:
            point = x.copy()
            point[free] -= np.linalg.lstsq(rows.matrix[bound][:, free], values[bound], rcond=None)[0]
        if rows.violation(point) <= 1e-11:
            signs = np.where(np.abs(point) * (step.weights > 0) > 1e-14, np.sign(point), signs)
            side = np.where(rows.hard | (rows.values(point) >= 0), 1.0, -1.0)
            side[bound] = 0
            return point, np.concatenate([signs, side])
    return None


def _independent(matrix: Array) -> Array:
    """A maximal set of linearly independent rows, the earlier ones first."""
    basis = np.zeros((min(matrix.shape), matrix.shape[1]))
    kept: list[int] = []
    for i, row in enumerate(matrix):
        if len(kept) == len(basis):
            break
        rest = row - (basis @ row) @ basis
        if (length := np.sqrt(rest @ rest)) > 1e-7:
            basis[len(kept)] = rest / length
            kept.append(i)
    return np.array(kept, int)


def _snap(x: Array) -> Array:
    """Turn rounding noise into exact zeros, as where a rule holds an entry at zero."""
    tiny = np.abs(x) <= 1e-13 * max(1.0, np.abs(x).max())
    return np.where(tiny, 0.0, x)

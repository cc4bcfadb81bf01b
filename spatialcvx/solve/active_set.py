"""The primal active-set method (Nocedal and Wright, 2006, section 16.5), which finishes or reuses a CVXPY solution.

An active set says which entries are zero, the signs of the others, and which k rows R sit at their kink. With it
fixed, the move d of the free entries and the rows' multipliers solve one linear system,

    [H  R'] [d     ]     [gradient]
    [R  0 ] [lambda] = - [gaps    ].

If the move crosses a kink, or a multiplier is out of range, the set is changed. R is kept linearly independent, so
repeated and implied rules do no harm. A point is returned only when the KKT conditions hold.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dgesv, dgetrs, dposv, dpotrf, dpotrs

from ..arrays import WIDE, Array
from .pieces import Rows
from .step import Step
from .tolerances import CLEARLY_INDEPENDENT, FEASIBLE, INDEPENDENT, OPTIMAL, ROUNDING, STATIONARY

FEW_ROWS = 2

LEAST_PIVOTS = 50
PIVOTS_PER_ENTRY = 6
PIVOTS_PER_ENTRY_WITH_DATA = 40
"""A piecewise linear loss has a kink for each unit, so it needs more changes of the active set."""


@dataclass(frozen=True)
class ActiveSet:
    """A hint for the next step: the rows at their kink, and a sign for each entry of the full x."""

    rows: Array
    signs: Array


@dataclass(frozen=True)
class Certified:
    """The solution of a step, with the slope (the multiplier) that each row has there."""

    x: Array
    active: ActiveSet
    row_slopes: Array


class Cholesky:
    """Solves positive definite systems. It keeps the last wide factor, as least squares meets one Hessian often."""

    def __init__(self) -> None:
        self._last = np.zeros(0), np.zeros(0)

    def solve(self, matrix: Array, right: Array) -> Array | None:
        """None if the matrix is not positive definite."""
        last, factor = self._last
        if len(matrix) >= WIDE and np.array_equal(matrix, last):
            return dpotrs(factor, right)[0]
        factor, solution, failed = dposv(matrix, right)
        if failed:
            return None
        self._last = matrix, factor
        return solution


def finish(
    step: Step,
    rows: Rows,
    start: Array,
    hint: ActiveSet | None,
    slack: float = FEASIBLE,
    cholesky: Cholesky | None = None,
) -> Certified | None:
    """Solve a step without groups from ``start``, whose active kinks are within ``slack`` of it.

    The m entries and the rows are treated alike, as kinks: ``side`` is -1 or 1 where x lies below or above
    one, and 0 where it is held on it. ``low`` and ``high`` are the slopes on the two sides.
    """
    entered = _enter(step, rows, start, hint, slack)
    if entered is None:
        return None
    x, side = entered
    cholesky = cholesky or Cholesky()
    m = len(x)
    low = np.concatenate([-step.l1.weights, rows.low])
    high = np.concatenate([step.l1.weights, rows.high])
    jump = high - low
    equality = np.isinf(high)
    below = np.where(np.isinf(low), 0, low)
    above = np.where(equality, 0, high)
    released = np.zeros(0, int)

    for _ in range(LEAST_PIVOTS + m * (PIVOTS_PER_ENTRY_WITH_DATA if step.atoms else PIVOTS_PER_ENTRY)):
        # The minimum with every kink kept on its side.
        slopes = np.where(side > 0, above, below) * (side != 0)
        gradient = step.quadratic.slope(x) + slopes[:m] + slopes[m:] @ rows.matrix
        values = np.concatenate([x, rows.values(x)])
        free = side[:m].nonzero()[0]
        active = (side[m:] == 0).nonzero()[0]
        solved = _solve_kkt(step.hessian, rows.matrix[active], free, gradient, values[m + active], cholesky)
        if solved is None:
            return None
        move, multipliers = solved
        rates = np.concatenate([move, rows.matrix @ move])

        # Of several kinks released at once, some may move to the wrong side; one released alone never does.
        if len(released) > 1 and (backward := side[released] * rates[released] < 0).any():
            backward[0] &= not backward.all()
            side[released[backward]] = 0
            released = released[~backward]
            continue
        released = released[:0]

        # An equality that was left out as implied blocks a move either way.
        implied = equality & (side != 0)
        side[implied] = np.where(rates[implied] > 0, -1, 1)
        noise = ROUNDING / 10 + OPTIMAL * np.abs(move).max(initial=0)
        crossing = ((side * rates < -noise) & (side * (values + rates) < -noise) & (jump > 0)).nonzero()[0]
        if crossing.size:
            x = _advance(x, move, -gradient @ move, side, crossing, values, rates, jump)
            continue

        # No kink is crossed. The point is optimal if each active kink's multiplier lies in [low, high].
        x = x + move
        residual = gradient + step.hessian @ move + multipliers @ rows.matrix[active]
        slopes[:m] -= residual * (side[:m] == 0)
        slopes[m + active] = multipliers
        excess = np.where(side == 0, np.maximum(slopes - high, low - slopes), 0.0)
        size = 1 + np.abs(gradient).max(initial=0)
        worst = int(excess.argmax())
        if excess[worst] <= OPTIMAL * size:
            if np.abs(residual[free]).max(initial=0) > STATIONARY * size or rows.violation(x) > FEASIBLE:
                return None
            signs = np.zeros(len(step.origin), np.int8)
            signs[step.columns] = side[:m]
            return Certified(_snap(x), ActiveSet(active, signs), slopes[m:])

        # Release the kink with the largest violation. Zeros are released all at once, which saves a solve for each.
        released = np.array([worst])
        if worst < m and not step.atoms:
            others = (excess[:m] > OPTIMAL * size).nonzero()[0]
            released = np.append(worst, others[others != worst])
        side[released] = np.where(slopes[released] > high[released], 1, -1)
    return None


def _solve_kkt(
    hessian: Array, rows: Array, free: Array, gradient: Array, gaps: Array, cholesky: Cholesky
) -> tuple[Array, Array] | None:
    """The move of the free entries to the minimum that closes the rows' ``gaps``, and the rows' multipliers."""
    move = np.zeros(len(gradient))
    k = len(free)
    if k == 0:
        return move, np.zeros(len(rows))
    block = hessian if k == len(gradient) else hessian.take(free, 0).take(free, 1)
    solution = None if len(rows) else cholesky.solve(block, -gradient[free])
    if solution is None:
        system = np.zeros((k + len(rows),) * 2)
        system[:k, :k] = block
        system[k:, :k] = rows[:, free]
        system[:k, k:] = system[k:, :k].T
        right = -np.concatenate([gradient[free], gaps])
        factor, pivots, solution, failed = dgesv(system, right)
        if failed:
            return None
        if np.abs(solution).max() > 1:  # large multipliers leak rounding into the move
            solution += dgetrs(factor, pivots, right - system @ solution)[0]
    if not np.isfinite(solution).all():
        return None
    move[free] = solution[:k]
    return move, solution[k:]


def _advance(
    x: Array, move: Array, gain: float, side: Array, crossing: Array, values: Array, rates: Array, jump: Array
) -> Array:
    """Follow ``move`` through kinks while the objective falls, and record the new sides in ``side``.

    At the fraction t of the move the objective falls at the rate gain * (1 - t), less what is ``paid`` for the
    kinks crossed so far.
    """
    times = np.maximum(-values[crossing] / rates[crossing], 0)
    order = times.argsort(kind="stable")
    crossing, times = crossing[order], times[order]
    paid = np.concatenate([[0], np.cumsum(jump[crossing] * np.abs(rates[crossing]))])
    passed = int(np.sum(paid[1:] < gain * (1 - times)))
    side[crossing[:passed]] *= -1
    if passed and (passed == len(crossing) or paid[passed] >= gain * (1 - times[passed])):
        return x + (1 - paid[passed] / gain) * move  # the minimum lies between two kinks
    side[crossing[passed]] = 0
    return (x + times[passed] * move) * (side[: len(x)] != 0)


def _enter(step: Step, rows: Rows, start: Array, hint: ActiveSet | None, slack: float) -> tuple[Array, Array] | None:
    """A feasible point next to ``start``, and the side of each kink that it is on."""
    kinked = step.l1.weights > 0
    x = start
    if hint is None:
        x = np.where((np.abs(start) <= slack) & kinked, 0.0, start)
    signs = np.where(kinked, np.sign(x), 1.0)
    values = rows.values(x)
    if hint is None:
        wanted = (rows.equality | (np.abs(values) <= slack) | (rows.hard & (values < 0))).nonzero()[0]
        # Of dependent rows the earlier is kept: so equalities go first, then the closest.
        wanted = wanted[np.argsort(np.abs(values[wanted]) - rows.equality[wanted], kind="stable")]
    else:
        signs = np.where(signs == 0, hint.signs[step.columns], signs)
        wanted = hint.rows[hint.rows < len(values)]
        wanted = wanted[~rows.hard[wanted] | rows.equality[wanted] | (values[wanted] <= slack)]
    free = signs.nonzero()[0]

    for attempt in (wanted, wanted[rows.hard[wanted]]):
        active = attempt[_independent(rows.matrix[attempt][:, free])]
        point = x
        if np.abs(values[active]).max(initial=0) > ROUNDING:
            point = x.copy()
            point[free] -= np.linalg.lstsq(rows.matrix[active][:, free], values[active], rcond=None)[0]
        if rows.violation(point) <= FEASIBLE:
            signs = np.where(np.abs(point) * kinked > ROUNDING / 10, np.sign(point), signs)
            side = np.where(rows.hard | (rows.values(point) >= 0), 1.0, -1.0)
            side[active] = 0
            return point, np.concatenate([signs, side])
    return None


def _independent(matrix: Array) -> Array:
    """A maximal set of linearly independent rows, the earlier ones first (Gram-Schmidt)."""
    if len(matrix) > FEW_ROWS:  # usually they all are, as the ties of a fused lasso: one factorisation shows it
        factor, failed = dpotrf(matrix @ matrix.T)
        if not failed and factor.diagonal().min() > CLEARLY_INDEPENDENT:
            return np.arange(len(matrix))
    basis = np.zeros((min(matrix.shape), matrix.shape[1]))
    kept: list[int] = []
    for i, row in enumerate(matrix):
        if len(kept) == len(basis):
            break
        rest = row - (basis @ row) @ basis
        length = np.sqrt(rest @ rest)
        if length > INDEPENDENT:
            basis[len(kept)] = rest / length
            kept.append(i)
    return np.array(kept, int)


def _snap(x: Array) -> Array:
    """Turn rounding noise into exact zeros, as where a rule holds an entry at zero."""
    sizes = np.abs(x)
    return np.where(sizes <= ROUNDING * sizes.max(initial=1.0), 0.0, x)

"""Decide whether the hard rules can all hold and, if not, find a minimal set that conflicts."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence

import cvxpy as cp
import numpy as np
from scipy.optimize import linprog

from ..arrays import Array
from ..errors import InfeasibleRulesError
from .convex import CVXPY_LOCK
from .ruleset import RuleSet


def check_feasible(rules: RuleSet) -> None:
    """Raise InfeasibleRulesError unless some coefficients satisfy every hard rule."""
    convex = [number for number, rule in rules.convex.items() if rule.weight is None]
    numbers = sorted({*rules.owner[rules.hard].tolist(), *convex})
    if not _feasible(rules, numbers):
        culprits = minimal_conflict(lambda subset: _feasible(rules, subset), numbers)
        raise InfeasibleRulesError([rules.labels[number] for number in culprits])


def minimal_conflict(holds: Callable[[list[int]], bool], numbers: list[int]) -> list[int]:
    """Some of the numbered rules that conflict, though without any one of them the others can hold."""
    return sorted(_minimal(holds, [], numbers, False))


def _minimal(holds: Callable[[list[int]], bool], kept: list[int], rest: list[int], grew: bool) -> list[int]:
    """A minimal part of ``rest`` that conflicts together with ``kept``, by halving (Junker's QuickXplain)."""
    if grew and not holds(kept):
        return []
    if len(rest) == 1:
        return rest
    first, second = rest[: len(rest) // 2], rest[len(rest) // 2 :]
    from_second = _minimal(holds, kept + first, second, True)
    return _minimal(holds, kept + from_second, first, bool(from_second)) + from_second


def _feasible(rules: RuleSet, numbers: Sequence[int]) -> bool:
    rows = np.isin(rules.owner, numbers)
    matrix, bound, equality = rules.matrix[rows], rules.bound[rows], rules.equality[rows]
    if not linear_feasible(matrix, bound, equality):
        return False
    convex = [rules.convex[number] for number in numbers if number in rules.convex]
    if not convex:
        return True
    with CVXPY_LOCK, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        b = cp.Variable(matrix.shape[1])
        constraints = [item for rule in convex for item in rule.constraints(b)]
        for row, limit, equal in zip(matrix, bound, equality, strict=True):
            excess = (row @ b - limit) / (np.abs(row).max() or 1.0)
            constraints.append(excess == 0 if equal else excess >= 0)
        problem = cp.Problem(cp.Minimize(0), constraints)
        for solver in ("CLARABEL", "ECOS", "SCS"):
            try:
                problem.solve(solver=solver)
            except Exception:  # the next solver may do better, and the fit checks every point anyway
                continue
            if problem.status in (cp.OPTIMAL, cp.INFEASIBLE):
                return bool(problem.status == cp.OPTIMAL)
    return bool(problem.status != cp.INFEASIBLE_INACCURATE)


def linear_feasible(matrix: Array, bound: Array, equality: Array) -> bool:
    """Whether some b has ``matrix @ b >= bound``, with equality in the marked rows."""
    if np.all(np.where(equality, bound == 0, bound <= 0)):
        return True
    table = np.column_stack([matrix[:, matrix.any(axis=0)], bound])
    if table.shape[1] == 1:
        return False
    # Balance rows and columns, the bounds included, so that the verdict does not depend on units.
    present = table != 0
    logs = np.log2(np.abs(table), where=present, out=np.zeros_like(table))
    for axis in (1, 0) * 8:
        logs -= present * logs.sum(axis, keepdims=True) / np.maximum(present.sum(axis, keepdims=True), 1)
    table = np.sign(table) * 2 ** np.clip(logs, -200, 200)
    left, right = table[:, :-1], table[:, -1]
    result = linprog(
        np.zeros(left.shape[1]),
        -left[~equality],
        -right[~equality],
        left[equality],
        right[equality],
        bounds=(None, None),
        options={"primal_feasibility_tolerance": 1e-10},
    )
    return bool(result.status != 2)

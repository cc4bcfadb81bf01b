"""Decide whether the hard rules can all hold and, if not, find a minimal set that conflicts."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import linprog

from ..arrays import Array
from ..conic.balance import balanced, equilibrated
from ..conic.form import ConicForm
from ..errors import InfeasibleRulesError
from .ruleset import RuleSet

CONFLICT = 1e-8
"""Rules conflict if their balanced rows must be loosened by more than this."""


def check_feasible(rules: RuleSet) -> None:
    """Raise InfeasibleRulesError unless some coefficients satisfy every hard rule."""
    check_together(rules, lambda numbers: _feasible(rules, numbers), [])


def check_together(rules: RuleSet, holds: Callable[[list[int]], bool], others: Sequence[int]) -> None:
    """Raise InfeasibleRulesError, with a minimal set, unless the hard rules and the ``others`` pass ``holds``."""
    numbers = sorted({*rules.owner[rules.hard].tolist(), *rules.convex, *others})
    if not holds(numbers):
        raise InfeasibleRulesError([rules.labels[number] for number in minimal_conflict(holds, numbers)])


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
    rows = np.isin(rules.owner, numbers) & rules.hard
    matrix, bound, equality = rules.matrix[rows], rules.bound[rows], rules.equality[rows]
    if not linear_feasible(matrix, bound, equality):
        return False
    if not any(number in rules.convex for number in numbers):
        return True
    return not shortfall(joint_form(rules, numbers, matrix, bound, equality)) > CONFLICT


def joint_form(rules: RuleSet, numbers: Sequence[int], matrix: Array, bound: Array, equality: Array) -> ConicForm:
    """Some rows and the chosen convex rules at once. Even a soft rule has a domain, as a logarithm does."""
    form = ConicForm.of_rows(matrix, bound, equality)
    for number in set(numbers).intersection(rules.convex):
        rule = rules.convex[number]
        form += rule.form if rule.weight is None else rule.form.softened(0.0)
    return form


def shortfall(form: ConicForm) -> float:
    """How far the rows of hard rules must be loosened, once balanced, to hold somewhere; NaN if the solver fails."""
    form, sizes = balanced(form)
    return float(form.after(np.diag(sizes), np.zeros(len(sizes))).elastic(1.0).best_point()[1][-1])


def linear_feasible(matrix: Array, bound: Array, equality: Array) -> bool:
    """Whether some b has ``matrix @ b >= bound``, with equality in the marked rows."""
    if np.all(np.where(equality, bound == 0, bound <= 0)):
        return True
    table = np.column_stack([matrix[:, matrix.any(axis=0)], bound])
    if table.shape[1] == 1:
        return False
    table = equilibrated(table)  # the bounds too, so that the verdict does not depend on units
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

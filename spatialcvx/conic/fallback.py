"""Solve a CVXPY problem with one solver after another, taking none of them at its word."""

import copy
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import cvxpy as cp
import numpy as np
from cvxpy.reductions.solvers.defines import INSTALLED_MI_SOLVERS

from ..arrays import Array
from ..errors import SolverFailedError, few
from .balance import BALANCED
from .expressions import CVXPY_LOCK

T = TypeVar("T")
Values = dict[cp.Variable, Array]

ORDER = ("CLARABEL", "ECOS", "OSQP")

MOST_PARAMETERS = 10_000
"""With more parameter entries than this, compiling afresh is faster than a DPP re-solve."""

SAME_POINT = 1e-3
"""Two runs of one solver that end this close have found the same optimum."""

# The defaults stop at 1e-8 (OSQP's at 1e-5), too early to tell which entries are zero. OSQP's polishing
# prints to stdout whatever `verbose` says, and its step size adapts by the clock unless given an interval.
_TIGHT: dict[str, dict[str, Any]] = {
    "CLARABEL": {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-11},
    "ECOS": {"abstol": 1e-11, "reltol": 1e-11, "feastol": 1e-10, "max_iters": 200},
    "OSQP": {"eps_abs": 1e-10, "eps_rel": 1e-10, "max_iter": 50_000},
    "SCS": {"eps_abs": 1e-10, "eps_rel": 1e-10},
}
_ALWAYS: dict[str, dict[str, Any]] = {
    "OSQP": {"eps_abs": 1e-8, "eps_rel": 1e-8, "polishing": False, "adaptive_rho_interval": 50},
    # Branch and bound stops within 1e-4 of the best by default, which is wider than many a choice between integers.
    "HIGHS": {"mip_rel_gap": 1e-9, "mip_abs_gap": 1e-9},
    "SCIPY": {"scipy_options": {"method": "highs", "mip_rel_gap": 1e-9}},
    "ECOS_BB": {"mi_rel_eps": 1e-7, "mi_abs_eps": 1e-7, "mi_int_tol": 1e-7},
}

_NEEDLESS = re.compile(r"\s*(Solution may be inaccurate|The problem is either infeasible|You didn't specify the order)")


class Rejected(Exception):
    """A solver's point is of no use. The message says why, and follows the solver's name."""


class Fallback:
    """The solvers of one fit, the preferred one first, with a count of their solves and their last failures.

    ``balanced`` is for problems in the user's own units.
    """

    def __init__(self, preferred: str | None = None, order: Sequence[str] = ORDER, balanced: bool = False) -> None:
        self.preferred = preferred
        self.order = list(dict.fromkeys([preferred or order[0], *order]))
        self.balanced = balanced
        self.solves: dict[str, int] = {}
        self.failures: dict[str, str] = {}
        self._stalls = dict.fromkeys(self.order, 0)

    @property
    def found_unbounded(self) -> bool:
        return any(cp.UNBOUNDED in failure for failure in self.failures.values())

    def solve(
        self, problem: cp.Problem, read: Callable[[], T], certify: Callable[[], T | None] = lambda: None
    ) -> tuple[T, bool]:
        """The first answer that passes the caller's checks, and whether it is accurate.

        Both checks look at the problem's variables. ``certify`` returns an answer if it can prove one
        optimal, whatever the status. ``read`` returns an answer or raises Rejected; if the solver doubts that
        answer, it is used only when no other solver does better.
        """
        doubtful: list[tuple[str, T]] = []
        for solver in sorted(self.order, key=self._keeps_stalling):
            try:
                with CVXPY_LOCK:
                    status = _attempt(problem, solver, self.balanced)
                self._stalls[solver] += status == cp.USER_LIMIT
                if (proven := certify()) is not None:
                    return self._count(solver, proven), True
                answer = read()
            except Rejected as reason:
                self.failures[solver] = str(reason)
                continue
            if status == cp.OPTIMAL:
                return self._count(solver, answer), True
            self.failures[solver] = status
            doubtful.append((solver, answer))
        if doubtful:
            return self._count(*doubtful[0]), False
        told = "; ".join(f"{solver}: {self.failures[solver]}" for solver in self.order)
        raise SolverFailedError(
            f"No solver could solve a step of the fit ({told}). Look for rules that only just agree or "
            "that have extreme numbers, or name another installed solver with solver=."
        )

    def warning(self) -> str | None:
        """What to tell a user whose own choice of solver failed."""
        if self.preferred not in self.failures:
            return None
        others = few([name for name in self.solves if name != self.preferred]) or "no other"
        return (
            f"solver={self.preferred!r} failed on some step ({self.failures[self.preferred]}); "
            f"the fit fell back on {others}."
        )

    def _keeps_stalling(self, solver: str) -> bool:
        """Whether it has run out of iterations more often than not. That is slow, so it then goes last."""
        return self._stalls[solver] > self.solves.get(solver, 0)

    def _count(self, solver: str, answer: T) -> T:
        self.solves[solver] = self.solves.get(solver, 0) + 1
        return answer


def supports(problem: cp.Problem, solver: str) -> bool:
    """Whether a solver takes the problem's cones and its kinds of variables."""
    try:
        with CVXPY_LOCK, _without_needless_warnings():
            problem.get_problem_data(solver, ignore_dpp=_compiles_afresh(problem))
    except cp.SolverError:
        return False
    return True


def integer_solvers(problem: cp.Problem) -> list[str]:
    """Those that take it. ECOS_BB comes last, as CVXPY itself does not trust it enough to choose it."""
    return [name for name in sorted(INSTALLED_MI_SOLVERS, key="ECOS_BB".__eq__) if supports(problem, name)]


def feasible(constraints: list[cp.Constraint], order: Sequence[str] = ORDER) -> bool:
    """False if a solver finds that the constraints cannot all hold. A fit checks its own points anyway."""
    with CVXPY_LOCK:
        problem = cp.Problem(cp.Minimize(0), constraints)
        for solver in order:
            if (status := _run(problem, solver, True, {})[1]) in (cp.OPTIMAL, cp.INFEASIBLE):
                break
    return status not in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE)


def values_of(variables: Sequence[cp.Variable]) -> Values:
    """A copy of the variables' values."""
    return {each: np.array(each.value, complex if each.is_complex() else float) for each in variables}


def restore(values: Values) -> None:
    """Put values back. Unlike assignment, this lets a solver's -1e-15 into a non-negative variable."""
    for variable, value in values.items():
        variable.save_value(value)


def _attempt(problem: cp.Problem, solver: str, balanced: bool) -> str:
    """Leave one solver's point in the variables, and give its status.

    If the solver misses the tight tolerances, it tries again with its own.
    """
    first, first_status = None, ""
    if solver in _TIGHT:
        first, first_status = _run(problem, solver, balanced, _TIGHT[solver])
        if first is not None and first_status == cp.OPTIMAL:
            return first_status
    second, status = _run(problem, solver, balanced, {})
    if second is None:
        raise Rejected(status if status.startswith("raised") else f"gave no point (status {status})")
    if first is not None and first_status == cp.OPTIMAL_INACCURATE and status == cp.OPTIMAL:
        # A point that fell short of the tight tolerances is nearly always the closer of the two.
        distance = max(np.abs(first[variable] - value).max() for variable, value in second.items())
        restore(first if distance <= SAME_POINT else second)
    return status


def _run(problem: cp.Problem, solver: str, balanced: bool, options: dict[str, Any]) -> tuple[Values | None, str]:
    """One call of one solver: its point, if it gave a finite one, and its status."""
    for variable in problem.variables():
        variable.value = None
    try:
        options = copy.deepcopy(_ALWAYS.get(solver, {})) | options | {"ignore_dpp": _compiles_afresh(problem)}
        with _without_needless_warnings():
            problem.solve(solver=solver, warm_start=False, **options, **({"method": BALANCED} if balanced else {}))
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in Clarabel is not an Exception
        return None, f"raised {type(error).__name__}: {error}"
    values = values_of(problem.variables())  # a missing value becomes NaN
    finite = all(np.isfinite(value).all() for value in values.values())
    return values if finite else None, str(problem.status)


def _compiles_afresh(problem: cp.Problem) -> bool:
    return sum(parameter.size for parameter in problem.parameters()) > MOST_PARAMETERS or not problem.is_dpp()


@contextmanager
def _without_needless_warnings() -> Iterator[None]:
    """Silence CVXPY's warnings about a status, which the caller reads for itself, and about its own way of
    flattening a ``FiniteSet``.

    ``warnings.catch_warnings`` would put back a whole list of filters, and undo what other threads did meanwhile.
    """
    filters: Any = warnings.filters
    entry = ("ignore", _NEEDLESS, Warning, None, 0)
    filters.insert(0, entry)
    try:
        yield
    finally:
        with suppress(ValueError):  # another thread has reset the filters
            filters.remove(entry)

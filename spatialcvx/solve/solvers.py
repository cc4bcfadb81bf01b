"""Running CVXPY's solvers: their options and their statuses."""

from __future__ import annotations

import warnings
from typing import Any

import cvxpy as cp
import numpy as np

from ..arrays import Array
from .subproblem import Subproblem

ORDER = ("CLARABEL", "ECOS", "OSQP")

# The defaults stop at 1e-8 (OSQP's at 1e-5), too early to tell which entries are zero. OSQP's polishing
# prints to stdout whatever `verbose` says, and its step size adapts by the clock unless given an interval.
_TIGHT: dict[str, dict[str, Any]] = {
    "CLARABEL": {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-11},
    "ECOS": {"abstol": 1e-11, "reltol": 1e-11, "feastol": 1e-10, "max_iters": 200},
    "OSQP": {"eps_abs": 1e-10, "eps_rel": 1e-10, "max_iter": 50_000},
    "SCS": {"eps_abs": 1e-10, "eps_rel": 1e-10},
}
_ALWAYS: dict[str, dict[str, Any]] = {
    "OSQP": {"eps_abs": 1e-8, "eps_rel": 1e-8, "polishing": False, "adaptive_rho_interval": 50}
}


def attempt(subproblem: Subproblem, solver: str) -> tuple[Array | None, str]:
    """One solver's point, if it gave one, and its status. If it misses the tight tolerances, it tries its own."""
    outcome: tuple[Array | None, str] = None, ""
    for options in (_TIGHT[solver], {}) if solver in _TIGHT else ({},):
        x, status = _run(subproblem, solver, _ALWAYS.get(solver, {}) | options)
        if status == cp.OPTIMAL:
            # A point that fell short of the tight tolerances is nearly always the closer of the two.
            agrees = outcome[0] is not None and x is not None and np.abs(outcome[0] - x).max() <= 1e-3
            return outcome[0] if agrees and outcome[1] == cp.OPTIMAL_INACCURATE else x, status
        outcome = x, status
    return outcome


def _run(subproblem: Subproblem, solver: str, options: dict[str, Any]) -> tuple[Array | None, str]:
    problem = subproblem.problem
    subproblem.x.value = None
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")  # the status says the same
            problem.solve(solver=solver, warm_start=False, ignore_dpp=subproblem.ignore_dpp, **options)
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in Clarabel is not an Exception
        return None, f"raised {type(error).__name__}: {error}"
    x = subproblem.x.value
    if x is None or not np.isfinite(x).all():
        return None, f"gave no point (status {problem.status})"
    return np.array(x), str(problem.status)


def supports(subproblem: Subproblem, solver: str) -> bool:
    """Whether a solver takes the problem's cones."""
    try:
        subproblem.problem.get_problem_data(solver, ignore_dpp=subproblem.ignore_dpp)
    except cp.SolverError:
        return False
    return True

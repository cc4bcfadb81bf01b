"""The solvers of an ``sx.Problem``, and what its user must be told about how they ended."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import cvxpy as cp
import numpy as np

from ..arrays import rms
from ..conic.fallback import ORDER, Fallback, feasible, integer_solvers, restore, supports
from ..errors import (
    ConvergenceWarning,
    InfeasibleRulesError,
    SeparationWarning,
    SolverFailedError,
    SpatialWarning,
    check_choice,
    few,
)
from ..process.layout import EDGE
from ..rules.conflicts import minimal_conflict
from ..rules.rule import RHO_ERROR
from ..solve.tolerances import ROUNDING
from .checks import one_line
from .data_terms import Estimate
from .loop import Alternation
from .parts import Parts, discrete_variables

PUSH = 1e-7
"""A pull on the predictor that moves it by far less than 1, unless nothing holds it."""

LEAST_VARIATION = 1e-5

PERFECT = 1e-6
"""Residuals under this share of y's spread are a solver's noise."""


def choose_solvers(parts: Parts, step: cp.Problem, solver: Any) -> Fallback:
    """The solvers for a step, the user's first. Refuse one that cannot take it."""
    if unset := [parameter.name() for parameter in parts.parameters if parameter.value is None]:
        raise ValueError(f"The parameters {few(unset)} have no value. Set them before solve().")
    solver = solver.upper() if isinstance(solver, str) else solver
    if solver is not None and solver not in ORDER:
        check_choice("solver", solver, cp.installed_solvers())
    order = list(ORDER)
    if integers := [each.name() for each in discrete_variables(step)]:
        order = integer_solvers(step)
        if not order or solver not in (None, *order):
            raise ValueError(
                f"The variables {few(integers)} are integer, and {solver or 'every installed solver'} refuses "
                f"them with this loss and penalty. Use {few(order) or 'SCIP (install pyscipopt)'}."
            )
    if solver is not None and not supports(step, solver):
        raise ValueError(f"solver={solver!r} does not support the cones that this problem needs. Use 'CLARABEL'.")
    return Fallback(solver, order, balanced=True)


@contextmanager
def explaining_failure(parts: Parts, solvers: Fallback, step: cp.Problem) -> Iterator[None]:
    """Leave no values behind after an error, and blame the problem where the solvers are not at fault."""
    try:
        yield
    except BaseException as error:
        cause = _cause(parts, solvers) if isinstance(error, SolverFailedError) else None
        for variable in step.variables():
            variable.value = None
        if cause is None:
            raise
        raise cause from None


def _cause(parts: Parts, solvers: Fallback) -> ValueError | None:
    def holds(numbers: list[int]) -> bool:
        return feasible([parts.constraints[number] for number in numbers], solvers.order)

    numbers = list(range(len(parts.constraints)))
    if numbers and not holds(numbers):
        labels = [f"constraints[{k}]: {one_line(parts.constraints[k])}" for k in minimal_conflict(holds, numbers)]
        return InfeasibleRulesError(labels, " (infeasible)")
    if solvers.found_unbounded:
        return ValueError("The objective is unbounded: the loss or the penalty falls without end. Constrain it.")
    return None


def fit_warnings(final: Alternation, best: Estimate) -> list[tuple[str, type[Warning]]]:
    """What the user should be told about a solution."""
    parts = final.parts
    told: list[tuple[str, type[Warning]]] = []
    has_units = parts.is_continuous or (parts.response is not None and parts.response.has_units)
    if has_units and (rms(best.u) * final.scale <= PERFECT * parts.spread or final.data.sigma2(best) == 0):
        raise ValueError(
            "The fit is perfect: mean reproduces y, so the error variance is zero and the likelihood has no "
            "maximum. Give mean fewer variables, or penalise them more."
        )
    if fell_back := final.solvers.warning():
        told.append((fell_back, SpatialWarning))
    free = parts.estimated_names
    if final.data.sigma2(best) == 0:
        text = "y has no extra variance beyond the response's own: sigma2 is 0"
        if RHO_ERROR in free:
            raise ValueError(f"{text}, so rho_error is not identified. Hold it with rho_error=0.")
        told.append(
            (text + ", so rho is identified only through the mean's spillovers" * bool(free) + ".", SpatialWarning)
        )
    if far := _far_from_zero(parts):
        text = (
            f"The mean's columns {few(far)} vary by under {LEAST_VARIATION:g} of their size, which a solver may not "
            "resolve, so the estimates may be inaccurate. Centre them."
        )
        told.append((text, SpatialWarning))
    if _is_separated(final, best):
        text = (
            "Separation: mean predicts some or all of y perfectly, so no estimate exists and these values are "
            "arbitrary. Add a small ridge, such as 1e-3 * cp.sum_squares(beta), to the penalty."
        )
        told.append((text, SeparationWarning))
    if not best.converged:
        text = "no solver reached its tolerance. Try another solver."
        if len(best.gains) >= final.max_iter:
            text = f"it stopped at max_iter={final.max_iter}. Raise max_iter."
        told.append((f"The fit did not converge: {text}", ConvergenceWarning))
    for name, value in zip(parts.process.names, best.theta, strict=True):
        if name in free and abs(value) > EDGE:
            told.append((f"{name} is at the edge of its range. Look for a trend that mean lacks.", SpatialWarning))
    return told


def _far_from_zero(parts: Parts) -> list[int]:
    """The places of the mean's columns that are nearly constant, but not to rounding."""
    high, low = parts.design.max(axis=0).toarray().ravel(), parts.design.min(axis=0).toarray().ravel()
    size = np.maximum(high, -low)
    return np.flatnonzero((high - low > ROUNDING * size) & (high - low < LEAST_VARIATION * size)).tolist()


def _is_separated(final: Alternation, best: Estimate) -> bool:
    """Whether units that are all but certain can be made surer at no cost."""
    pushed = final.data.pushed(best)
    if pushed is None or not pushed[1].any():
        return False
    predictor, ways = pushed
    final.convexify(best)
    final.data.set_theta(best.theta)
    solvers = Fallback(order=final.solvers.order, balanced=True)

    def reached(push: float) -> Any:
        problem = cp.Problem(cp.Minimize(final.step.objective.expr - push * (ways @ predictor)), final.step.constraints)
        return solvers.solve(problem, lambda: ways * predictor.value)[0]

    try:
        return bool(np.max(reached(PUSH) - reached(0.0)) > 1)
    except SolverFailedError:
        return solvers.found_unbounded
    finally:
        restore(best.values)

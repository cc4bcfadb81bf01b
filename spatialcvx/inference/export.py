"""The last step of a fit, as a CVXPY problem of its own."""

from dataclasses import replace

import cvxpy as cp
import numpy as np

from ..conic.expressions import CVXPY_LOCK
from ..objective.datafit import LeastSquares
from ..rules.rule import INTERCEPT
from ..solve.step import Step, standalone
from .result import Result


def final_subproblem(result: Result) -> cp.Problem:
    """The convex step in the coefficients at the solution, with theta held, on the loss's own atoms if it has any."""
    objective = result.objective
    if objective.estimates_theta:
        objective = objective.holding(result.theta)
    datafit = replace(objective.datafit, conic=True)
    objective = replace(
        objective, datafit=replace(datafit, compress=True) if isinstance(datafit, LeastSquares) else datafit
    )
    point = objective.at(result.x)
    pieces = objective.convexify(point, objective.datafit.dispersion(point))
    step = Step.around(point.x, pieces, objective.estimated, screen=False)
    with CVXPY_LOCK:
        if not result.parameters.is_linear:  # the user's parameters do not determine x, so it stays in our units
            return standalone(step, cp.Variable(len(step.columns), name="beta"), objective.scaling.unit)
        return _in_users_units(result, step)


def _in_users_units(result: Result, step: Step) -> cp.Problem:
    names, scaling = result.rules.names, result.objective.scaling
    theirs: cp.Expression = cp.Variable(len(names.columns), name="beta")
    if INTERCEPT in names.extra:
        theirs = cp.hstack([theirs, cp.Variable(1, name="intercept")])
    matrix = scaling.matrix[: theirs.size].toarray()[:, step.columns]
    shift = scaling(step.embed(np.zeros(len(step.columns))))
    used = np.flatnonzero(matrix.any(axis=1))
    problem = standalone(step, np.linalg.inv(matrix[used]) @ (theirs[used] - shift[used]), scaling.unit)
    constant = np.setdiff1d(np.arange(theirs.size), used)  # columns whose coefficient is 0 by convention
    if not constant.size:
        return problem
    return cp.Problem(problem.objective, [*problem.constraints, theirs[constant] == 0])

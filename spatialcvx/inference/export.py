"""The last step of a fit, as a CVXPY problem of its own."""

from __future__ import annotations

from dataclasses import replace

import cvxpy as cp
import numpy as np

from ..rules.convex import CVXPY_LOCK
from ..rules.rule import INTERCEPT
from ..solve.engine import Engine
from ..solve.step import build_step
from ..solve.subproblem import standalone
from .index_result import IndexResult
from .result import Result


def final_subproblem(result: Result) -> cp.Problem:
    """The convex step in the coefficients at the solution, with rho held, on the loss's own atoms if it has any."""
    objective = result.objective if result.objective.rho is not None else result.objective.holding(result.x[-1])
    atoms = Engine(conic=True).uses_atoms(objective)
    objective = replace(objective, reduce=atoms)
    step = build_step(objective, result.fit.shrinkage, objective.at(result.x), result.fit.held, atoms)
    with CVXPY_LOCK:
        if isinstance(result, IndexResult):
            return standalone(step, cp.Variable(len(step.columns), name="beta"))
        names, scaling = result.rules.names, objective.region.scaling
        beta = cp.Variable(len(names.columns), name="beta")
        stacked = cp.hstack([beta, cp.Variable(1, name="intercept")]) if INTERCEPT in names.extra else beta
        matrix = scaling.matrix[: stacked.size].toarray()[:, step.columns]
        shift, used = scaling(step.embed(np.zeros(len(step.columns)))), np.flatnonzero(matrix.any(axis=1))
        problem = standalone(step, np.linalg.inv(matrix[used]) @ (stacked[used] - shift[used]))
        idle = np.setdiff1d(np.arange(stacked.size), used)
        return cp.Problem(problem.objective, [*problem.constraints, stacked[idle] == 0]) if idle.size else problem

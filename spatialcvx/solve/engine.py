"""Solve one step: by the face shortcut where it is certified, else by CVXPY, falling back between solvers."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from ..arrays import Array
from ..errors import SolverFailedError
from ..objective.constraints import Rows
from ..objective.objective import Objective
from ..rules.convex import CVXPY_LOCK
from . import solvers
from .active_set import ActiveSet, Finish, all_rows, finish
from .groups import finish_groups
from .step import SMALL, Step
from .subproblem import Subproblem


@dataclass(frozen=True)
class Answer:
    """A step's solution. It has a face if it is certified; else ``accurate`` is the solver's own word."""

    x: Array
    face: ActiveSet | None
    accurate: bool = True


class Engine:
    """The solvers of one fit, with its compiled subproblems and a count of what happened."""

    def __init__(self, solver: str | None = None, conic: bool = False) -> None:
        self.solver, self.conic = solver, conic
        self.solves: dict[str, int] = {}
        self.shortcuts = 0
        self.failures: dict[str, str] = {}
        self._compiled: dict[Any, Subproblem] = {}

    def uses_atoms(self, objective: Objective) -> bool:
        """Whether steps keep the loss whole, in place of a quadratic."""
        if objective.kink is not None or not objective.loss.smooth:
            return True
        with CVXPY_LOCK:
            return self.conic and objective.loss.expression(cp.Variable(1)) is not None

    def solve(self, step: Step, hint: ActiveSet | None) -> Answer:
        if len(step.columns) == 0:
            return Answer(step.centre, hint)
        rows = None if self.conic else all_rows(step)
        if rows is not None:
            start = step.centre
            if hint is None and len(start) > SMALL and not step.group_weights.any():
                start, hint = self._seed(step)
            if hint is not None and (done := _finish(step, rows, start, hint)):
                self.shortcuts += 1
                return Answer(done.x, done.face)
        return self._ask_cvxpy(step, rows)

    def _seed(self, step: Step) -> tuple[Array, ActiveSet | None]:
        """CVXPY's solution over the entries that rules name and the steepest others, the rest held."""
        named = step.rows.matrix.any(axis=0)
        order = np.argsort(-np.where(named, np.inf, np.abs(step.gradient)), kind="stable")
        kept = np.sort(order[: max(SMALL // 2, named.sum())])
        part = step.on(kept, step.centre)
        answer = self._ask_cvxpy(part, all_rows(part))
        return part.embed(answer.x)[step.columns], answer.face

    def _ask_cvxpy(self, step: Step, rows: Rows | None) -> Answer:
        order = dict.fromkeys([self.solver or solvers.ORDER[0], *solvers.ORDER])
        second_best, failures = None, {}
        for solver in order:
            raw, status = self._run(step, solver)
            if raw is not None:
                for slack in (1e-7, 1e-9, 1e-5) if rows is not None else ():
                    if rows is not None and (done := _finish(step, rows, raw, None, slack)):
                        return self._count(solver, Answer(done.x, done.face))
                x = solvers.clean(step, raw)
                if x is None:
                    status = "returned a point that breaks a rule"
                elif _worse_than_centre(step, x):
                    status = "returned a point that is not optimal"
                elif status == cp.OPTIMAL:
                    return self._count(solver, Answer(x, None))
                elif second_best is None:
                    second_best = solver, Answer(x, None, accurate=False)
            failures[solver] = self.failures[solver] = status
        if second_best is None:
            told = "; ".join(f"{solver}: {status}" for solver, status in failures.items())
            raise SolverFailedError(
                f"No solver could solve a step of the fit ({told}). Look for rules that only just agree or "
                "that have extreme numbers, or name another installed solver with solver=."
            )
        return self._count(*second_best)

    def _run(self, step: Step, solver: str) -> tuple[Array | None, str]:
        with CVXPY_LOCK:
            shape = Subproblem.shape(step)
            if shape not in self._compiled:
                self._compiled[shape] = Subproblem(step)
            subproblem = self._compiled[shape]
            subproblem.load(step)
            raw, status = solvers.attempt(subproblem, solver)
            if raw is None and solver == self.solver and self.conic and not solvers.supports(subproblem, solver):
                raise ValueError(
                    f"solver={solver!r} does not support the cones that this model needs with engine='conic'. "
                    "Use solver='CLARABEL' or 'ECOS', or engine='auto'."
                )
        return raw, status

    def _count(self, solver: str, answer: Answer) -> Answer:
        self.solves[solver] = self.solves.get(solver, 0) + 1
        return answer

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_compiled": {}}  # a solved Problem cannot be pickled


def _finish(step: Step, rows: Rows, start: Array, hint: ActiveSet | None, slack: float = 1e-11) -> Finish | None:
    return (finish_groups if step.group_weights.any() else finish)(step, rows, start, hint, slack)


def _worse_than_centre(step: Step, x: Array) -> bool:
    if not step.region.contains(step.origin):
        return False
    level = step.value(step.centre)
    return step.value(x) > level + 1e-6 * (1 + abs(level))

"""Solve one step: by the active set where that is certified, else by CVXPY, falling back between solvers."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from ..arrays import Array
from ..errors import SolverFailedError
from ..objective.pieces import FEASIBLE, Rows
from ..rules.convex import CVXPY_LOCK
from . import solvers
from .active_set import ActiveSet, Certified, finish
from .groups import finish_groups
from .polish import polish
from .step import SMALL, Step
from .subproblem import Subproblem

SLACKS = (1e-7, 1e-9, 1e-5)
"""How close to a kink a solver's point must be for the kink to count as active; the likeliest first."""

NOT_OPTIMAL = 1e-6
"""A solver has failed if its point costs this much more, relatively, than the one the step started from."""


@dataclass(frozen=True)
class Answer:
    """A step's solution. It has an active set if it is certified; else ``accurate`` is the solver's own word."""

    x: Array
    active: ActiveSet | None
    accurate: bool = True


class Engine:
    """The solvers of one fit, with its compiled subproblems and a count of what happened."""

    def __init__(self, solver: str | None = None, conic: bool = False) -> None:
        self.solver = solver
        self.conic = conic
        self.solves: dict[str, int] = {}
        self.shortcuts = 0
        self.failures: dict[str, str] = {}
        self._compiled: dict[Hashable, Subproblem] = {}

    def solve(self, step: Step, hint: ActiveSet | None) -> Answer:
        if len(step.columns) == 0:
            return Answer(step.centre, hint)
        rows = None if self.conic else step.all_rows()
        if rows is not None:
            start = step.centre
            if hint is None and len(start) > SMALL and not step.has_groups:
                start, hint = self._seed(step)
            if hint is not None and (done := _finish(step, rows, start, hint)):
                self.shortcuts += 1
                return Answer(done.x, done.active)
        return self._ask_cvxpy(step, rows)

    def _seed(self, step: Step) -> tuple[Array, ActiveSet | None]:
        """CVXPY's solution over the entries that rules name and the steepest others, the rest held."""
        named = step.rows.matrix.any(axis=0)
        order = np.argsort(-np.where(named, np.inf, np.abs(step.quadratic.gradient)), kind="stable")
        kept = np.sort(order[: max(SMALL // 2, named.sum())])
        part = step.on(kept, step.centre)
        answer = self._ask_cvxpy(part, part.all_rows())
        return part.embed(answer.x)[step.columns], answer.active

    def _ask_cvxpy(self, step: Step, rows: Rows | None) -> Answer:
        """The first solver's answer that stands up to checking; failing that, the first inaccurate one."""
        inaccurate = []
        failures = {}
        for solver in dict.fromkeys([self.solver or solvers.ORDER[0], *solvers.ORDER]):
            answer, status = _checked(step, rows, *self._run(step, solver))
            if answer is not None and answer.accurate:
                return self._count(solver, answer)
            if answer is not None:
                inaccurate.append((solver, answer))
            failures[solver] = self.failures[solver] = status
        if inaccurate:
            return self._count(*inaccurate[0])
        told = "; ".join(f"{solver}: {status}" for solver, status in failures.items())
        raise SolverFailedError(
            f"No solver could solve a step of the fit ({told}). Look for rules that only just agree or "
            "that have extreme numbers, or name another installed solver with solver=."
        )

    def _run(self, step: Step, solver: str) -> tuple[Array | None, str]:
        with CVXPY_LOCK:
            subproblem = Subproblem.loaded(step, self._compiled)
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


def _finish(step: Step, rows: Rows, start: Array, hint: ActiveSet | None, slack: float = FEASIBLE) -> Certified | None:
    method = finish_groups if step.has_groups else finish
    return method(step, rows, start, hint, slack)


def _checked(step: Step, rows: Rows | None, raw: Array | None, status: str) -> tuple[Answer | None, str]:
    """What a solver's point is worth, and its true status. The one that the solver gave is not trusted."""
    if raw is None:
        return None, status
    if rows is not None:
        for slack in SLACKS:
            if done := _finish(step, rows, raw, None, slack):
                return Answer(done.x, done.active), status
    x = polish(step, raw)
    if x is None:
        return None, "returned a point that breaks a rule"
    if step.contains(step.centre):
        level = step.value(step.centre)
        if step.value(x) > level + NOT_OPTIMAL * (1 + abs(level)):
            return None, "returned a point that is not optimal"
    return Answer(x, None, accurate=status == cp.OPTIMAL), status

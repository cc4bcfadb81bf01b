"""Solve one step: by the active set where that is certified, else by CVXPY, falling back between solvers."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import RANK_CUTOFF, Array
from ..conic.expressions import CVXPY_LOCK
from ..conic.fallback import Fallback, Rejected, supports
from .active_set import ActiveSet, Cholesky
from .faces import finish_on_faces, pinned
from .groups import finish_step
from .pieces import Rows
from .step import SMALL, Step, Subproblem
from .tolerances import ACTIVE_WITHIN, AS_GOOD, FEASIBLE, NOT_OPTIMAL, ROUNDING, SNAPPED_WITHIN

FARTHEST = 1e-5
"""Polishing may move the point this far, relative to its size; a solver that is further off has failed."""

PROJECTIONS = 5
"""A curved constraint is met by Newton's method, which needs few steps from so close."""


@dataclass(frozen=True)
class Answer:
    """A step's solution. It has an active set if that method finished it. Unless it is certified, ``accurate`` is the
    solver's own status.

    ``slopes`` are the multipliers of the step's rows, where they are known.
    """

    x: Array
    active: ActiveSet | None
    slopes: Array | None = None
    accurate: bool = True


class Engine:
    """The solvers of one fit, with its compiled subproblems and a count of what happened."""

    def __init__(self, solver: str | None = None, conic: bool = False) -> None:
        self.solver = solver
        self.conic = conic
        self.solvers = Fallback(solver)
        self.shortcuts = 0
        self._compiled: dict[Hashable, Subproblem] = {}
        self._cholesky = Cholesky()

    @property
    def solves(self) -> dict[str, int]:
        return self.solvers.solves

    def solve(self, step: Step, hint: ActiveSet | None) -> Answer:
        if len(step.columns) == 0:
            return Answer(step.centre, hint)
        rows = None if self.conic else step.all_rows()
        if rows is not None:
            start = step.centre
            if hint is None and len(start) > SMALL and not step.has_groups:
                start, hint = self._seed(step)
            if hint is not None and (done := finish_step(step, rows, start, hint, cholesky=self._cholesky)):
                self.shortcuts += 1
                return Answer(done.x, done.active, done.row_slopes)
        elif not self.conic and (kept := finish_on_faces(step, step.centre, FEASIBLE)) and kept.certified:
            self.shortcuts += 1
            return Answer(kept.x, None, kept.row_slopes)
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
        with CVXPY_LOCK:
            subproblem = Subproblem.loaded(step, self._compiled)
            if self.conic and self.solver and not supports(subproblem.problem, self.solver):
                raise ValueError(
                    f"solver={self.solver!r} does not support the cones that this model needs with engine='conic'. "
                    "Use solver='CLARABEL' or 'ECOS', or engine='auto'."
                )
            answer, accurate = self.solvers.solve(
                subproblem.problem,
                read=lambda: _checked(step, np.array(subproblem.x.value)),
                certify=lambda: _certified(step, rows, np.array(subproblem.x.value)),
            )
        return replace(answer, accurate=accurate)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_compiled": {}, "_cholesky": Cholesky()}  # a solved Problem cannot be pickled


def _certified(step: Step, rows: Rows | None, raw: Array) -> Answer | None:
    """The exact solution on the active set that a solver's point suggests, if the KKT conditions hold there."""
    if rows is not None:
        for slack in ACTIVE_WITHIN[:-1]:
            if done := finish_step(step, rows, raw, None, slack):
                return Answer(done.x, done.active, done.row_slopes)
        return None
    for slack in ACTIVE_WITHIN:
        found = finish_on_faces(step, raw, slack)
        # Where kinks and rules coincide the multipliers are not unique, and those found may prove nothing.
        if found and (found.certified or _is_no_worse(step, found.x, raw, AS_GOOD)):
            return Answer(found.x, None, found.row_slopes)
    return None


def _checked(step: Step, raw: Array) -> Answer:
    """A solver's point with exact zeros, if it keeps the rules and does not raise the objective."""
    x = polish(pinned(step, raw, ACTIVE_WITHIN[0]), raw)
    if x is None:
        x = polish(step, raw)
    if x is None:
        raise Rejected("returned a point that breaks a rule")
    if step.contains(step.centre) and not _is_no_worse(step, x, step.centre, NOT_OPTIMAL):
        raise Rejected("returned a point that is not optimal")
    return Answer(x, None)


def _is_no_worse(step: Step, x: Array, other: Array, tolerance: float) -> bool:
    level = step.value(other)
    return step.value(x) <= level + tolerance * (1 + abs(level))


def polish(step: Step, raw: Array) -> Array | None:
    """Without a certificate: the nearest point on the kinks that ``raw`` is close to; None if it is far from
    feasible."""
    for slack in SNAPPED_WITHIN:
        x = _project(step, raw, slack)
        if x is not None:
            return x
    return None


def _project(step: Step, raw: Array, slack: float) -> Array | None:
    rows = step.rows
    x = raw.copy()
    x[(np.abs(x) <= slack) & (step.l1.weights > 0)] = 0
    if step.groups is not None:
        groups = step.groups.groups
        x[groups.members((groups.sums(x * x) <= slack**2) & (step.groups.weights > 0))] = 0
    free = (x != 0) | (slack == 0)
    # A tie, like a zero, is approached more slowly than a hard rule.
    tight = rows.equality | (np.abs(rows.values(x)) <= np.where(rows.hard, slack / 10, slack * (rows.low < rows.high)))
    for _ in range(PROJECTIONS):
        tight = tight | (rows.hard & (rows.values(x) < 0))
        wanted = sum((piece.broken(x) for piece in step.atoms), rows.take(tight))
        gaps = wanted.values(x)
        if not np.isfinite(gaps).all():
            return None
        x[free] -= np.linalg.lstsq(wanted.matrix[:, free], gaps, rcond=RANK_CUTOFF / 10)[0]
        x[np.abs(x) <= ROUNDING / 10] = 0
        if np.abs(x - raw).max() > FARTHEST * max(1.0, np.abs(raw).max()):
            return None
        if rows.violation(x) <= FEASIBLE / 10 and step.contains(x):
            return x
    return None

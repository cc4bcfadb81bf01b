"""What is to be fitted, and how its fit starts."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from ..arrays import Array
from ..objective.objective import Objective, Support
from ..objective.penalty import PenaltyTerm
from ..objective.term import Point
from .criteria import Score
from .driver import Driver, Solution


class Start(NamedTuple):
    """A preliminary fit, with the objective whose constants it settled."""

    objective: Objective
    solution: Solution


class Strategy(ABC):
    """What the fitting asks of a family: where to start, and what the criteria must charge besides."""

    wide_ridge: ClassVar[float] = 0.1
    """The ridge that stands in for the unpenalised fit of a wide problem, for each unit of p / n."""

    @abstractmethod
    def start(self, task: Task, driver: Driver) -> Start:
        """The objective with its constants chosen, and the fit that the path starts from."""

    def refit(self, driver: Driver, objective: Objective, start: Solution) -> Start:
        """The same for a changed objective, with other rules say, from a solution of the old one."""
        return Start(objective, start)

    def full_fit(self, driver: Driver, objective: Objective, start: Solution) -> Solution:
        """The fit of all the columns, without a penalty."""
        return driver.minimize(objective, start, tol=0.0)

    def adjusted(self, score: Score, objective: Objective, point: Point, support: Support) -> Score:
        """The score with any further charges that choosing lam needs."""
        return score

    def design_effect(self, objective: Objective, x: Array) -> float:
        """The mean gain in deviance of a useless column. For a true likelihood it is 1."""
        return 1.0


@dataclass(frozen=True)
class Task:
    """An objective, and the penalty to put on its targets.

    ``covariates`` are the entries of x other than the intercept and theta. ``start``, if given, replaces the
    cold start; targets that are zero in it stay out of the preliminary fit. ``folds`` labels the datafit's rows for
    cross-validation. ``refit`` ends with the selected model, unshrunk.
    """

    objective: Objective
    strategy: Strategy
    covariates: Array
    penalty: PenaltyTerm | None
    lam: str | float | Sequence[float]
    n_lams: int
    start: Array | None = None
    folds: Array | None = None
    refit: bool = False

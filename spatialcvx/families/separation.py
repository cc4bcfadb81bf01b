"""Separation: a direction d with (2 y_i - 1) z_i'd >= 0 for all i, so that the likelihood has no maximum.

It is found by a linear programme (Konis, 2007), here under the rules and the penalty.
"""

from abc import abstractmethod
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from ..arrays import Array, row_space
from ..errors import SeparationWarning, few
from ..fitting.driver import Driver, Solution
from ..fitting.task import Start, Task
from ..inference.result import Result
from ..objective.objective import Objective
from ..objective.penalty import PenaltyTerm
from ..objective.term import WeakRidge
from ..terms.penalties import goes_flat
from .family import LinearFamily

PRIOR_SD = 5.0
"""The weak ridge is a N(0, 5²) prior on each standardised coefficient."""

NEGLIGIBLE = 1e-6
"""An entry of the separating direction below this share of the largest is the solver's rounding."""


EXTREME = 1e-7
"""A unit fitted with a probability this close to 1 is a sign of separation."""

DIVERGED = 20 * PRIOR_SD
"""A standardised coefficient this large, in a fit that will not converge, is separation in the limit."""

EXACT_TOL = 1e-8

ROUNDS_BETWEEN_CHECKS = (12, 12, 36)
"""The fit without a prior may never end, so it pauses after so many rounds to look for separation."""


class Margins(NamedTuple):
    """For each unit with a y, the slope of its latent mean in x, and its side: see ``Response.sides``."""

    slopes: Array
    sides: Array


class Separable(LinearFamily):
    """A family whose likelihood may have no maximum. Its fit then gets the weak ridge."""

    covariates: Array

    @abstractmethod
    def from_nothing(self, driver: Driver, objective: Objective) -> Solution:
        """A rough fit of an objective that has a ridge."""

    @abstractmethod
    def margins(self, objective: Objective, solution: Solution) -> Margins | None:
        """Those at a solution; None if no unit is fitted so surely as to suggest separation."""

    def start(self, task: Task, driver: Driver) -> Start:
        objective, penalty = task.objective, task.penalty
        full = penalty is None or self.can_fit_all(objective)
        solution, separating = self.exact_or_guarded(driver, objective.with_support(full))
        if penalty is not None and separating.size and not penalty.where(goes_flat).any():
            # A lasso bounds what it sees, at any lam: only the rest can diverge.
            separating = self.exact_or_guarded(driver, _without_penalized(objective, penalty))[1]
        return Start(self._guarded(objective, separating), solution)

    def with_wide_ridge(self, objective: Objective, covariates: Array) -> Objective:
        """Such data are separated. The prior is set against the weights as given, so that they equal repeated rows."""
        return objective.with_ridge(
            covariates, 1 / (PRIOR_SD**2 * objective.n * objective.sample.mean_weight), automatic=True
        )

    def refit(self, driver: Driver, objective: Objective, start: Solution) -> Start:
        solution, separating = self.exact_or_guarded(driver, objective)
        return Start(self._guarded(objective, separating), solution)

    def full_fit(self, driver: Driver, objective: Objective, start: Solution) -> Solution:
        return self.exact_or_guarded(driver, objective)[0]

    def _guarded(self, objective: Objective, separating: Array) -> Objective:
        return with_weak_ridge(objective, self.covariates, tuple(separating)) if separating.size else objective

    def exact_or_guarded(self, driver: Driver, objective: Objective) -> tuple[Solution, Array]:
        """The exact fit if it exists; else the fit with the weak ridge, and the entries that separate."""
        if objective.find(WeakRidge):
            return self.from_nothing(driver, objective), self.covariates[:0]
        return self.unguarded(driver, objective, self.from_nothing(driver, with_weak_ridge(objective, self.covariates)))

    def separating(self, result: Result, unasked: bool) -> list[int]:
        """The entries that separate. If the ridge was there ``unasked``, as under SCAD, they are looked for now."""
        ridge = result.objective.find(WeakRidge)
        if ridge is None or ridge.separating or not unasked:
            return [] if ridge is None else list(ridge.separating)
        return list(self.unguarded(result.side_driver(), result.objective.without(WeakRidge), result.fit.solution)[1])

    def unguarded(self, driver: Driver, objective: Objective, guarded: Solution) -> tuple[Solution, Array]:
        """The same from the ``guarded`` fit, for an objective that has no ridge."""
        exact = guarded
        may_meet_a_bound = bool(len(objective.linear.rules) or objective.curved)
        for count, rounds in enumerate(ROUNDS_BETWEEN_CHECKS, 1):
            exact = driver.minimize(objective, exact, EXACT_TOL, rounds)
            has_gone_far = exact.converged or count == len(ROUNDS_BETWEEN_CHECKS) or np.abs(exact.x).max() > DIVERGED
            if (has_gone_far or not may_meet_a_bound) and (margins := self.margins(objective, exact)):
                culprits = separating_entries(objective, exact.x, margins)
                if culprits.size:
                    return guarded, culprits
            if exact.converged:
                return exact, self.covariates[:0]
        diverged = self.covariates[np.abs(exact.x[self.covariates]) > DIVERGED]
        return (guarded if diverged.size else exact), diverged


def with_weak_ridge(objective: Objective, covariates: Array, separating: tuple[int, ...] = ()) -> Objective:
    return objective.with_ridge(covariates, 1 / (PRIOR_SD**2 * objective.n), automatic=True, separating=separating)


def separating_entries(objective: Objective, x: Array, margins: Margins) -> Array:
    """A few coefficients that separate the classes, if any do, along a direction from x that nothing resists.

    A rule with slack at x resists nothing, so x must be as far as the fit goes.
    """
    allowed, resisted = _resistance(objective, x)
    signed, held = margins.sides[:, None] * margins.slopes, margins.slopes[margins.sides == 0]
    held = row_space(held)[0].T  # a unit without a side must not move
    columns = np.flatnonzero(allowed)
    if not len(columns):
        return columns
    # The shortest direction, in the L1 norm, that lowers no margin and raises their mean by 1.
    cone = np.vstack([signed, held, -held, resisted, signed.mean(axis=0)])[:, columns]
    least = np.append(np.zeros(len(cone) - 1), 1.0)
    result = linprog(np.ones(2 * len(columns)), np.hstack([-cone, cone]), -least)
    if result.status != 0:
        return columns[:0]
    positive, negative = np.split(result.x, 2)
    direction = np.abs(positive - negative)
    return columns[direction > NEGLIGIBLE * direction.max()]


def _resistance(objective: Objective, x: Array) -> tuple[Array, Array]:
    """The coefficients whose size is not penalised at x; and the ``resisted`` rows of all the terms."""
    allowed, point = objective.layout.join(True, False), objective.at(x)
    pieces = [piece for term in objective.regularizers for piece in term.convexify(point, 1.0)]
    for piece in pieces:
        allowed[piece.zeros(0 * x)] = False
    return allowed, np.vstack([piece.resisted(x) for piece in pieces])


def _separate_alone(result: Result, design: Array) -> list[int]:
    """Unshrunk columns that each separate the classes before the spatial filter mixes the units."""
    coefficients = result.objective.layout.coefficients
    signed = design * np.sign(result.x[coefficients])
    ones, zeros = (signed[(result.y == side) & (result.sample.weights > 0)] for side in (1, 0))
    allowed, resisted = _resistance(result.objective.without_automatic_ridge(), result.x)
    free = (allowed & (result.x != 0) & np.all(resisted * np.sign(result.x) >= -NEGLIGIBLE, axis=0))[coefficients]
    return np.flatnonzero((ones.min(axis=0) >= zeros.max(axis=0)) & (np.ptp(signed, axis=0) > 0) & free).tolist()


def separation_warnings(
    result: Result, separating: list[int], design: Array, names: list[str]
) -> list[tuple[str, type[Warning]]]:
    if separating:
        culprits = _separate_alone(result, design) or separating
        text = (
            f"Separation: the columns {few([names[j] for j in culprits], 12)} predict some or all of y "
            "perfectly, so no maximum likelihood estimate exists. A weak ridge, a N(0, 5²) prior on standardised "
            "coefficients, keeps them finite; drop or merge those columns, or set ridge= yourself."
        )
        return [(text, SeparationWarning)]
    if result.process.names and (culprits := _separate_alone(result, design)):
        text = (
            f"Separation: the columns {few([names[j] for j in culprits], 12)} predict some or all of y perfectly. "
            "Their estimates are finite only through the neighbours' responses, and are unreliable; drop or "
            "merge those columns, or set ridge=."
        )
        return [(text, SeparationWarning)]
    return []


def _without_penalized(objective: Objective, penalty: PenaltyTerm) -> Objective:
    """The objective with all that a penalty sees held at zero, and its functions charged for."""
    if not penalty.shares:
        return objective.with_support(False)
    held = PenaltyTerm.with_support(objective.targets, penalty.at(1.0).lams == 0)  # a function's targets have no lam
    return objective.penalized(replace(held, shares=tuple(each._replace(fixed=1.0) for each in penalty.shares)))

"""Choose between local minima, and look for more of them under a rule on an impact.

Such a rule can be met by a small coefficient or by a small rho, so the constrained profile may have several minima.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..arrays import TINY, Array
from ..errors import InfeasibleRulesError
from ..objective.impact_rows import TRIAL_RHOS
from ..objective.impact_rules import ImpactRules
from ..objective.objective import Objective
from ..objective.pieces import TIGHT
from .driver import Driver, Solution

TRIAL_TOL = 1e-2
"""The tolerance of the fit at each trial."""

OBJECTIVE_TIE = 1e-7
"""Two local minima this close, relative to the mean loss, differ only by the tolerance of rough fits."""


def better(objective: Objective, one: Solution, other: Solution) -> Solution:
    """The lower of two local minima; the first if they tie."""
    dispersion = _common_dispersion(objective, one, other)
    gain = objective.value(one.at, dispersion) - objective.value(other.at, dispersion)
    return other if gain > OBJECTIVE_TIE * one.at.loss else one


def _common_dispersion(objective: Objective, one: Solution, other: Solution) -> float:
    """The objective depends on it. At the logarithmic mean of their own, Gaussian fits rank as their likelihoods do."""
    low, high = sorted(max(objective.family.dispersion(fit.at), TINY) for fit in (one, other))
    return (high - low) / math.log1p((high - low) / low) if high > low else low


def without(objective: Objective, kind: type) -> Objective:
    """The objective without its terms of one class."""
    others = tuple(term for term in objective.others if not isinstance(term, kind))
    return objective if len(others) == len(objective.others) else replace(objective, others=others)


def best_valley(driver: Driver, objective: Objective, start: Solution, found: Solution, thorough: bool) -> Solution:
    """The lowest of ``found`` and the minima that lie near the dips of the profile; ``found`` itself if it is.

    Unless ``thorough``, it looks only where a path is likely to change valley: under a rule on a spillover, when a
    coefficient has entered or left since the ``start``. Rules on direct and total impacts are all but flat.
    """
    rules = objective.find(ImpactRules)
    if rules is None or rules.entry is None:
        return found
    may_turn = "indirect" in rules.rows.kinds and np.any((start.x == 0) != (found.x == 0))
    if not (thorough or may_turn or rules.broken(found.x).any()):
        return found
    tangents = rules.linearized(found.x)[0]
    if not tangents.high.any() and tangents.values(found.x).min() > TIGHT:
        return found
    rho = found.x[rules.entry]
    trials = np.unique(np.clip(TRIAL_RHOS, *objective.constraints.limits[rules.rows.place]))
    best = found
    for side in (trials[trials < rho][::-1], trials[trials > rho]):
        walked = [(0.0, found), *_walk(driver, objective, found, rules, side), (-np.inf, found)]
        for (before, _), (gain, trial), (after, _) in zip(walked, walked[1:], walked[2:], strict=False):
            if before < gain >= after:
                best = better(objective, best, driver.minimize(objective, trial))
    return best


def _walk(
    driver: Driver, objective: Objective, found: Solution, rules: ImpactRules, rhos: Array
) -> Iterator[tuple[float, Solution]]:
    """The fit at each rho with its gain over ``found``, as far as even a fit without the rules would gain."""
    layout = objective.layout
    start = ruled = found
    for rho in rhos:
        theta = objective.held.copy()
        theta[rules.rows.place] = rho
        held = replace(objective, held=theta)
        if not held.estimates_theta:  # log|A| is then a constant, and a rough one will do
            held = replace(held, jacobian=None)
        moved = layout.with_theta(start.x, np.where(np.isnan(theta), layout.theta(start.x), theta))
        loose = without(held, ImpactRules)
        start = driver.minimize(loose, Solution(moved, start.active), TRIAL_TOL)
        if _gain(objective, found, loose, start) <= 0:
            return
        ruled = driver.minimize(held, Solution(start.x, ruled.active), TRIAL_TOL)
        yield _gain(objective, found, held, ruled), Solution(ruled.x, ruled.active)


def _gain(objective: Objective, found: Solution, held: Objective, trial: Solution) -> float:
    dispersion = _common_dispersion(objective, found, trial)
    if objective.jacobian is None or held.jacobian is not None:
        return objective.value(found.at, dispersion) - held.value(trial.at, dispersion)
    here, there = (objective.process.rough_logdet(objective.layout.theta(fit.x)) for fit in (found, trial))
    level = replace(objective, jacobian=None).value(found.at, dispersion)
    return level - held.value(trial.at, dispersion) + dispersion * (there - here)


def check_kept(objective: Objective, x: Array) -> None:
    """Raise if the fit had to pay for a breach of a hard rule on an impact."""
    rules = objective.find(ImpactRules)
    if rules is not None and (broken := rules.broken(x)).any():
        table = rules.rows.table
        labels = [table.labels[number] for number in np.unique(table.owner[broken])]
        raise InfeasibleRulesError(labels, ", beside the other rules, at any rho that the fit could find")

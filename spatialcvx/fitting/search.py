"""The search over theta, whose profile may have several local minima: golden section, and then the driver.

A rule on an impact adds more, as it can be met by a small coefficient or by a small rho.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial, reduce

import numpy as np
from scipy.optimize import minimize_scalar

from ..arrays import TINY, Array
from ..errors import InfeasibleRulesError, SolverFailedError
from ..objective.impact_rules import TRIAL_RHOS, ImpactRules
from ..objective.objective import Objective
from ..solve.tolerances import TIGHT
from .driver import ROUGH, Driver, Solution

PRECISION = 0.05
"""The search ends at this precision in theta."""

TRIAL_TOL = 1e-2
"""The tolerance of the fit at each trial."""

OBJECTIVE_TIE = 1e-7
"""Two local minima this close, relative to the mean loss, differ only by the tolerance of rough fits."""


def origin(objective: Objective) -> Solution:
    """No coefficients, and the allowed theta that is nearest to 0."""
    nearest = np.clip(0.0, *objective.linear.limits.T)
    return Solution(objective.layout.join(0.0, np.where(np.isnan(objective.held), nearest, objective.held)))


def _searched(objective: Objective) -> Array:
    return np.array([parameter.searched for parameter in objective.process.parameters], bool)


def cold_start(driver: Driver, objective: Objective) -> Solution:
    """The best of the fits that start from the lowest point along each entry of theta."""
    start = origin(objective)
    plain = objective.without(ImpactRules)  # those would need the multiplier over the whole range of rho
    plain = replace(plain, linear=plain.linear.separable())
    entries = np.flatnonzero(np.isnan(objective.held) & _searched(objective))
    starts = [golden_section(driver, plain, start, int(entry)) for entry in entries]
    fits = [minimize_globally(driver, objective, each) for each in starts or [start]]
    return reduce(partial(better, objective), fits)


def minimize_globally(driver: Driver, objective: Objective, start: Solution, tol: float = ROUGH) -> Solution:
    """The lowest of the minimum that ``start`` leads to, those that a rule on an impact makes, and the process's twin.

    Any change in the columns may favour another of them, so each fit of a path looks again, unless its
    datafit is too costly for that.
    """
    if objective.is_unbounded:
        start = driver.minimize(objective.unadjusted(), start)
    found = driver.minimize(objective, start, tol)
    lowest = best_minimum(driver, objective, start, found, thorough=tol < ROUGH)
    if lowest is not found:
        found = driver.minimize(objective, lowest, tol)
    other = objective.process.twin(objective.layout.theta(found.x))
    if other is None or not np.isnan(objective.held).all() or (objective.datafit.is_local and tol >= ROUGH):
        return found
    exchanged = np.clip(other, *objective.linear.limits.T)
    try:
        twin = better(objective, found, driver.minimize(objective, trial(driver, objective, found, exchanged)))
    except SolverFailedError:  # it has run into a corner of the range, where the level is all but undetermined
        return found
    return found if twin is found else driver.minimize(objective, twin, tol)


def trial(driver: Driver, objective: Objective, start: Solution, theta: Array) -> Solution:
    """A rough fit of the coefficients at this theta. An entry that is not searched moves with them."""
    rough = replace(objective.datafit, predictor=objective.predictor.rough())
    held = replace(objective, datafit=rough, jacobian=None)
    held = held.holding(np.where(_searched(objective), theta, objective.held))
    return driver.minimize(held, Solution(objective.layout.with_theta(start.x, theta), start.active), TRIAL_TOL)


def golden_section(driver: Driver, objective: Objective, start: Solution, entry: int) -> Solution:
    """Search one entry of theta over its whole range, by golden section with parabolic steps (Brent's method).

    Each trial refits the coefficients. With those held, the search would crawl: Wy is nearly collinear with Z.
    """
    layout = objective.layout
    low, high = objective.linear.limits[entry]
    if high - low < PRECISION:
        return start
    fits: dict[float, Solution] = {}
    deviances: dict[float, float] = {}

    def profile(value: float) -> float:
        nearest = fits[min(fits, key=lambda tried: abs(tried - value))] if fits else start
        theta = layout.theta(start.x).copy()
        theta[entry] = value
        fits[value] = trial(driver, objective, nearest, theta)
        logdet = 0.0 if objective.jacobian is None else objective.process.rough_logdet(theta)
        deviances[value] = objective.deviance(fits[value].at.loss, logdet)
        return deviances[value]

    minimize_scalar(profile, bounds=(low, high), method="bounded", options={"xatol": PRECISION})
    return fits[min(deviances, key=deviances.__getitem__)]


def better(objective: Objective, one: Solution, other: Solution) -> Solution:
    """The lower of two local minima; the first if they tie."""
    if one.ran_away != other.ran_away:
        return other if one.ran_away else one
    dispersion = _common_dispersion(objective, one, other)
    gain = objective.value(one.at, dispersion) - objective.value(other.at, dispersion)
    return other if gain > OBJECTIVE_TIE * one.at.size else one


def _common_dispersion(objective: Objective, one: Solution, other: Solution) -> float:
    """The kappa at which to compare two fits: the logarithmic mean of theirs. Gaussian fits then rank as by
    likelihood."""
    low, high = sorted(max(objective.datafit.dispersion(fit.at), TINY) for fit in (one, other))
    return (high - low) / math.log1p((high - low) / low) if high > low else low


def best_minimum(driver: Driver, objective: Objective, start: Solution, found: Solution, thorough: bool) -> Solution:
    """The lowest of ``found`` and the minima that lie near the dips of the profile; ``found`` itself if it is.

    Unless ``thorough``, it looks only where a path is likely to jump between minima: under a rule on a spillover, when
    a coefficient has entered or left since the ``start``. Rules on direct and total impacts are all but flat.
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
    trials = np.unique(np.clip(TRIAL_RHOS, *objective.linear.limits[rules.rows.place]))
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
        loose = held.without(ImpactRules)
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

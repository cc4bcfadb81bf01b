"""A fit from nothing: find theta's valley by golden section on its profile, then let the driver go on."""

from __future__ import annotations

from dataclasses import replace
from functools import partial, reduce

import numpy as np
from scipy.optimize import minimize_scalar

from ..arrays import Array
from ..errors import SolverFailedError
from ..objective.impact_rules import ImpactRules
from ..objective.objective import Objective
from .driver import ROUGH, Driver, Solution
from .valleys import TRIAL_TOL, best_valley, better, without

VALLEY = 0.05
"""The search ends at this precision in theta."""


def origin(objective: Objective) -> Solution:
    """No coefficients, and the theta nearest to 0 that is allowed."""
    nearest = np.clip(0.0, *objective.constraints.limits.T)
    return Solution(objective.layout.join(0.0, np.where(np.isnan(objective.held), nearest, objective.held)))


def cold_start(driver: Driver, objective: Objective) -> Solution:
    """The best of the fits that start from the lowest point along each entry of theta."""
    start = origin(objective)
    plain = without(objective, ImpactRules)  # those would need the multiplier over the whole range of rho
    starts = [golden_section(driver, plain, start, int(entry)) for entry in np.flatnonzero(np.isnan(objective.held))]
    fits = [minimize_widely(driver, objective, each) for each in starts or [start]]
    return reduce(partial(better, objective), fits)


def minimize_widely(driver: Driver, objective: Objective, start: Solution, tol: float = ROUGH) -> Solution:
    """The minimum that ``start`` leads to or, with two spatial parameters, its twin if that is lower.

    Under a rule on an impact it is the best of the valleys in rho.

    A lag and dependent errors leave much the same pattern in y, and only the columns tell them apart. So there is
    often a second minimum near the point where the two change places, and any change in the columns may favour it.
    """
    found = driver.minimize(objective, start, tol)
    valley = best_valley(driver, objective, start, found, thorough=tol < ROUGH)
    if valley is not found:
        found = driver.minimize(objective, valley, tol)
    if np.isnan(objective.held).sum() < 2:
        return found
    exchanged = np.clip(objective.layout.theta(found.x)[::-1], *objective.constraints.limits.T)
    try:
        twin = better(objective, found, driver.minimize(objective, trial(driver, objective, found, exchanged)))
    except SolverFailedError:  # it has run into a corner of the range, where the level is all but undetermined
        return found
    return found if twin is found else driver.minimize(objective, twin, tol)


def trial(driver: Driver, objective: Objective, start: Solution, theta: Array) -> Solution:
    """A rough fit of the coefficients at this theta."""
    rough = replace(objective.loss, predictor=objective.predictor.rough())
    held = replace(objective, loss=rough, jacobian=None).holding(theta)
    return driver.minimize(held, Solution(objective.layout.with_theta(start.x, theta), start.active), TRIAL_TOL)


def golden_section(driver: Driver, objective: Objective, start: Solution, entry: int) -> Solution:
    """Search one entry of theta over its whole range, by golden section with parabolic steps (Brent's method).

    Each trial refits the coefficients. With those held, the search would crawl: Wy is nearly collinear with Z.
    """
    layout = objective.layout
    low, high = objective.constraints.limits[entry]
    if high - low < VALLEY:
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

    minimize_scalar(profile, bounds=(low, high), method="bounded", options={"xatol": VALLEY})
    return fits[min(deviances, key=deviances.__getitem__)]

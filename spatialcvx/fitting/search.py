"""A fit from nothing: find theta's valley by golden section on its profile, then let the driver go on."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial, reduce

import numpy as np
from scipy.optimize import minimize_scalar

from ..arrays import TINY, Array
from ..objective.objective import Objective
from .driver import ROUGH, Driver, Solution

VALLEY = 0.05
"""The search ends at this precision in theta."""

TRIAL_TOL = 1e-2
"""The tolerance of the fit at each trial."""

OBJECTIVE_TIE = 1e-7
"""Two local minima this close, relative to the mean loss, differ only by the tolerance of rough fits."""


def origin(objective: Objective) -> Solution:
    """No coefficients, and the theta nearest to 0 that is allowed."""
    nearest = np.clip(0.0, *objective.constraints.limits.T)
    return Solution(objective.layout.join(0.0, np.where(np.isnan(objective.held), nearest, objective.held)))


def cold_start(driver: Driver, objective: Objective) -> Solution:
    """The best of the fits that start from the lowest point along each entry of theta."""
    start = origin(objective)
    starts = [
        golden_section(driver, objective, start, int(entry)) for entry in np.flatnonzero(np.isnan(objective.held))
    ]
    fits = [minimize_widely(driver, objective, each) for each in starts or [start]]
    return reduce(partial(better, objective), fits)


def minimize_widely(driver: Driver, objective: Objective, start: Solution, tol: float = ROUGH) -> Solution:
    """The minimum that ``start`` leads to or, with two spatial parameters, its twin if that is lower.

    A lag and dependent errors leave much the same pattern in y, and only the columns tell them apart. So there is
    often a second minimum near the point where the two change places, and any change in the columns may favour it.
    """
    found = driver.minimize(objective, start, tol)
    if np.isnan(objective.held).sum() < 2:
        return found
    exchanged = np.clip(objective.layout.theta(found.x)[::-1], *objective.constraints.limits.T)
    twin = better(objective, found, driver.minimize(objective, trial(driver, objective, found, exchanged)))
    return found if twin is found else driver.minimize(objective, twin, tol)


def better(objective: Objective, one: Solution, other: Solution) -> Solution:
    """The lower of two local minima; the first if they tie.

    The objective depends on the dispersion, so they are compared at a common one. At the logarithmic mean of
    their own, Gaussian fits rank as their likelihoods do.
    """
    low, high = sorted(max(objective.family.dispersion(fit.at), TINY) for fit in (one, other))
    dispersion = (high - low) / math.log1p((high - low) / low) if high > low else low
    gain = objective.value(one.at, dispersion) - objective.value(other.at, dispersion)
    return other if gain > OBJECTIVE_TIE * one.at.loss else one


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

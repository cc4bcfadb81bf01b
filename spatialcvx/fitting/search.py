"""A fit from nothing: find theta's valley by golden section on its profile, then let the driver go on."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar

from ..objective.objective import Objective
from .driver import Driver, Solution

VALLEY = 0.05
"""The search ends at this precision in theta."""

TRIAL_TOL = 1e-2
"""The tolerance of the fit at each trial."""


def origin(objective: Objective) -> Solution:
    """No coefficients, and the theta nearest to 0 that is allowed."""
    nearest = np.clip(0.0, *objective.constraints.limits.T)
    return Solution(objective.layout.join(0.0, np.where(np.isnan(objective.held), nearest, objective.held)))


def cold_start(driver: Driver, objective: Objective) -> Solution:
    start = origin(objective)
    for entry in np.flatnonzero(np.isnan(objective.held)):
        start = golden_section(driver, objective, start, int(entry))
    return driver.minimize(objective, start)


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
        held = replace(objective.holding(theta), jacobian=None)
        fits[value] = driver.minimize(held, Solution(layout.with_theta(nearest.x, theta), nearest.active), TRIAL_TOL)
        logdet = 0.0 if objective.jacobian is None else objective.process.rough_logdet(theta)
        deviances[value] = held.deviance(fits[value].at.loss, logdet)
        return deviances[value]

    minimize_scalar(profile, bounds=(low, high), method="bounded", options={"xatol": VALLEY})
    return fits[min(deviances, key=deviances.__getitem__)]

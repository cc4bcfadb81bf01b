"""Preliminary fits: starting points, the scale and constants of a robust loss, and separation."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import Array, mad
from ..objective.objective import Objective
from ..objective.penalty import PenaltyGroups, PenaltyTerm
from ..terms.losses import Huber, Squared
from ..terms.penalties import SCAD
from .driver import Driver, Solution
from .path import Path
from .separation import EXTREME, PRIOR_SD, separating_entries


def cold_start(driver: Driver, objective: Objective, shrinkage: PenaltyTerm) -> Solution:
    """A fit from nothing."""
    x = np.zeros(objective.surface.size)
    x[-1] = np.clip(0.0, *objective.region.rho_range) if objective.rho is None else objective.rho
    start = Solution(x)
    if not (objective.surface.binary and shrinkage.lam.any()):  # there a null model says nothing of rho
        start = driver.search_rho(objective, shrinkage, start)
    return driver.minimize(objective, shrinkage, start)


def with_prior(objective: Objective, slopes: Array) -> Objective:
    """The objective with the weak ridge on the entries ``slopes``."""
    ridge = np.zeros(objective.surface.size)
    ridge[slopes] = 1 / (PRIOR_SD**2 * objective.n)
    return replace(objective, ridge=ridge)


def binary_start(driver: Driver, objective: Objective, shrinkage: PenaltyTerm, slopes: Array) -> tuple[Solution, Array]:
    """The exact fit if it exists; else the fit with the weak ridge, and the entries that separate."""
    if objective.ridge.any():
        return cold_start(driver, objective, shrinkage), slopes[:0]
    guarded = cold_start(driver, with_prior(objective, slopes), shrinkage)
    exact, allowed = guarded, ~driver.held
    allowed[shrinkage.targets.entries(shrinkage.lam > 0)] = False
    for rounds in (12, 12, 36):
        exact = driver.minimize(objective, shrinkage, exact, tol=1e-8, rounds=rounds)
        if objective.loss.value(exact.at.u).min() < EXTREME and not objective.region.convex:
            culprits = separating_entries(objective, exact.x, allowed)
            if culprits.size:
                return guarded, culprits
        if exact.converged:
            return exact, slopes[:0]
    runaway = np.abs(exact.x[slopes]) > 20 * PRIOR_SD  # separation in the limit, as rho goes somewhere
    return (guarded, slopes[runaway]) if runaway.any() else (exact, slopes[:0])


def _scale(objective: Objective, x: Array, skip: int = 0) -> tuple[Array, float]:
    """The residuals and their normalised MAD, leaving out the ``skip`` smallest."""
    residuals = objective.surface.argument(x)
    kept = residuals[np.argsort(np.abs(residuals))[skip:]] if skip else residuals
    spread = float(np.mean(np.abs(kept)))
    return residuals, max(scale if (scale := mad(kept)) > 1e-4 * spread else spread, 1e-10)


def lad_start(driver: Driver, objective: Objective, shrinkage: PenaltyTerm, start: Solution | None) -> Solution:
    """Least absolute deviations by reweighting, with the kink rounded over a hundredth of the scale."""
    start = start or cold_start(driver, replace(objective, loss=Squared()), shrinkage)
    for threshold in (0.1, 0.01):
        rounded = replace(objective, loss=Huber(threshold), scale=_scale(objective, start.x)[1])
        start = driver.minimize(rounded, shrinkage, start, tol=1e-3, rounds=15)
    return start


def sparse_start(driver: Driver, objective: Objective, targets: PenaltyGroups) -> Solution:
    """A robust start where there are too many columns to fit them all: Huber's loss with SCAD and EBIC."""
    start = null = lad_start(driver, objective, PenaltyTerm.allowing(targets, False), None)
    for _ in range(3):
        huber = replace(objective, loss=Huber(), scale=_scale(objective, start.x)[1])
        path = Path(driver, huber, targets, SCAD(), targets.root_size, 2.0)
        stops = path.trace(path.grid(null, 25), null, "ebic")
        start = min(stops, key=lambda stop: stop.score["ebic"]).solution
    return start


def tune(driver: Driver, objective: Objective, shrinkage: PenaltyTerm, start: Solution) -> tuple[Objective, Solution]:
    """Alternate between the residuals' scale, with the loss's constants, and the fit.

    With over a tenth as many coefficients as units the residuals understate the scale, and going round
    again would shrink it further; there it is set once, from the residuals that LAD did not fit exactly.
    """
    loss, used = objective.loss, start.x != 0
    count = int(used.sum())
    crowded = count > objective.n / 10
    for _ in range(1 if crowded else 25 if loss.convex else 4):
        residuals, scale = _scale(objective, start.x, min(count, objective.n - 2) * crowded)
        design = objective.surface.jacobian(start.x)[:, used]
        tuned = loss.tuned(residuals / scale, design, scale * objective.region.scaling.unit**0.5)
        settled = abs(scale / objective.scale - 1) <= (1e-7 if loss.convex else 1e-3)
        objective = replace(objective, loss=tuned, scale=scale)
        start = driver.minimize(objective, shrinkage, start, tol=1e-7 if loss.convex else 1e-4)
        if settled:
            break
    return objective, start

"""Any loss but the squared: it needs a robust start, the residuals' scale, and its own constants."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..arrays import TINY, Array, mad, rms
from ..errors import SpatialWarning, few
from ..fitting.driver import ROUGH, Driver, Solution
from ..fitting.path import Path
from ..fitting.search import cold_start
from ..fitting.task import Start, Task
from ..inference.result import Result
from ..objective.family import AT_KINK
from ..objective.objective import Objective
from ..objective.penalty import PenaltyPlan
from ..objective.term import Point
from ..terms.losses import ExpSquared, Huber
from ..terms.penalties import SCAD
from ..terms.scale import ROUNDED_KINKS, residual_scale, scale_schedule
from .continuous import Continuous
from .gaussian import Gaussian
from .leverage import REJECTED, bulk, is_misled, spoiled_columns, swayed_columns

LAD_TOL, LAD_ROUNDS = 1e-3, 15
SPARSE_PASSES, SPARSE_LAMS = 3, 25

MANY_TIES = 0.05
"""A fit puts one residual at a kink for each parameter. If this share more lie there, y has ties."""


@dataclass(frozen=True)
class Robust(Continuous):
    def centre(self, values: Array) -> float:
        return float(np.median(values))

    def spread(self, values: Array, centre: float) -> float:
        return float(np.hypot(mad(values), np.median(values) - centre)) or rms(values - centre)

    def deviance(self, loss: float, logdet: float, ratio: float) -> float:
        return math.log(max(loss, TINY)) - ratio * logdet

    def logdet_ratio(self, point: Point) -> float:
        """With it the deviance is stationary in rho where the objective is: a change of rho is no gain in fit."""
        return self.dispersion(point) / max(point.loss, TINY)

    def plugin_level(self, point: Point) -> float:
        """The published rule is for the loss 1 - exp(-r² / gamma), which is ours divided by gamma / 2."""
        if isinstance(self.loss, ExpSquared):
            return self.loss.width * self.scale**2 / 2
        return super().plugin_level(point)

    def start(self, task: Task, driver: Driver) -> Start:
        """The null model would lead a bounded loss astray, so start from the full one if there are units enough."""
        objective, targets = task.objective, task.objective.targets
        unpenalized = task.penalty is None
        if task.start is not None:
            in_use = unpenalized | (targets.lengths(task.start) > 0)
            return self._from_lad(driver, objective.allowing(in_use), Solution(task.start))
        if not unpenalized and objective.crowding > 1 / self.units_per_column:
            return self._resisting(driver, objective, sparse_start, sparse=True)
        return self._resisting(driver, objective.allowing(True), lad_start)

    def refit(self, driver: Driver, objective: Objective, start: Solution) -> Start:
        """The scale is found again: it must not carry the misfit of false rules."""
        return self._resisting(driver, objective, partial(lad_start, start=start))

    def _from_lad(self, driver: Driver, objective: Objective, start: Solution) -> Start:
        return self.tune(driver, objective, lad_start(driver, objective, start))

    def _resisting(
        self, driver: Driver, objective: Objective, begin: Callable[[Driver, Objective], Solution], sparse: bool = False
    ) -> Start:
        """The fit from a start on all the units, unless a start without the outliers in X does clearly better."""

        def tuned(family: Robust, start: Solution) -> Start:
            allowed = objective.allowing(objective.targets.lengths(start.x) > 0) if sparse else objective
            return family.tune(driver, allowed, start)

        usual = tuned(self, begin(driver, objective))
        if self.loss.convex:  # it has one optimum, whatever the start
            return usual
        design = _columns(objective, usual.solution.x)
        rows = bulk(design)
        if rows is None:
            return usual
        inner = objective.on_units(np.flatnonzero(rows))
        other = tuned(replace(self, loss=self.loss.cautious()), begin(driver, inner))

        judge = inner.allowing(True).with_family(other.objective.family)
        first, second = judge.at(usual.solution.x), judge.at(other.solution.x)
        kappa = judge.family.dispersion(second)
        gain = (judge.value(first, kappa) - judge.value(second, kappa)) / judge.family.scale**2
        return other if is_misled(design, rows, other.solution.at.u, gain) else usual

    def tune(self, driver: Driver, objective: Objective, start: Solution) -> Start:
        """Alternate between the residuals' scale, with the loss's constants, and the fit."""
        used = start.x != 0
        passes, tol = scale_schedule(self.loss, used.sum(), objective.n)
        for _ in range(passes):
            residuals = objective.predictor.argument(start.x)
            scale = residual_scale(residuals, used.sum())
            design = objective.predictor.jacobian(start.x)[:, used]
            loss = self.loss.tuned(residuals / scale, design, scale * objective.scaling.unit**0.5)
            settled = abs(scale / objective.family.scale - 1) <= tol
            objective = objective.with_family(replace(self, loss=loss, scale=scale))
            start = driver.minimize(objective, start, min(tol, ROUGH))
            if settled:
                break
        return Start(objective, start)

    def residual_scale(self, result: Result) -> float:
        return self.scale * result.spread

    def caveats(self, result: Result, names: list[str]) -> list[tuple[str, type[Warning]]]:
        """Ties at a kink; and the outliers in X that a bounded loss, from which users expect it, did not reject."""
        told = super().caveats(result, names)
        u = result.fit.solution.at.u
        tied = np.sum(np.abs(u) <= AT_KINK)
        if self.kink is not None and tied > len(result.x) + MANY_TIES * len(u):
            text = (
                f"{tied:,} residuals are tied at zero, so y is discrete there. The standard errors of this loss "
                "assume a density, and are unreliable. Add uniform noise to a count first, or use loss='huber'."
            )
            told.append((text, SpatialWarning))
        if self.loss.convex or result.function_names:
            return told
        point, variables = result.fit.solution.at, result.variables
        design = _columns(result.objective, result.x)
        used = np.flatnonzero(result.x[result.objective.layout.coefficients])
        if swayed := [names[j] for j in used[swayed_columns(design[:, used], point.psi)]]:
            text = (
                f"A few units with extreme values of {few(swayed)} decide the slope, against the other units, and "
                "lie too near the fit for the loss to reject them. Check those values, or transform the column."
            )
            told.append((text, SpatialWarning))

        # A wrong x also moves its neighbours' Durbin lag, by too little for any loss to reject them.
        lagged = {name for name, lag in zip(variables.names, variables.lag, strict=True) if lag >= 0}
        spoiled = np.flatnonzero(spoiled_columns(design, np.abs(point.u) > REJECTED))
        if culprits := [names[j] for j in spoiled if names[j] in lagged]:
            text = (
                f"The fit rejects units with extreme values of {few(culprits)}. If those values are wrong, so are "
                "their neighbours' Durbin lags, which biases the lags' coefficients and rho. Look at outliers_, "
                "set the wrong values to NaN, and pass missing='keep'."
            )
            told.append((text, SpatialWarning))
        return told

    def statistics(self, result: Result) -> list[str]:
        found = [f"sigma2 = {self.sigma2(result):.4g}", f"scale = {self.residual_scale(result):.4g}"]
        if isinstance(self.loss, ExpSquared):
            found.append(f"gamma = {self.loss.width * self.residual_scale(result) ** 2:.4g}")
        return [*found, f"{result.outliers.sum():,} outliers"]


def _columns(objective: Objective, x: Array) -> Array:
    """The model's columns, without the lags of y."""
    return objective.predictor.jacobian(x)[:, objective.layout.join(True, False)]


def _under_huber(objective: Objective, x: Array, loss: Huber) -> Objective:
    """It only makes a start, so it is reweighted under either engine: so sharp a bend is too hard for a solver."""
    family = Robust(loss, residual_scale(objective.predictor.argument(x)))
    return replace(objective, loss=replace(objective.loss, family=family, prefer_atoms=False))


def lad_start(driver: Driver, objective: Objective, start: Solution | None = None) -> Solution:
    """Least absolute deviations by reweighting; by default from least squares."""
    start = start or cold_start(driver, objective.with_family(Gaussian()))
    for threshold in ROUNDED_KINKS:
        start = driver.minimize(_under_huber(objective, start.x, Huber(threshold)), start, LAD_TOL, LAD_ROUNDS)
    return start


def sparse_start(driver: Driver, objective: Objective) -> Solution:
    """A robust start where there are too many columns to fit them all: Huber's loss with SCAD and EBIC."""
    start = null = lad_start(driver, objective.allowing(False))
    scad = PenaltyPlan.uniform(objective.allowing(False).targets, SCAD())
    for _ in range(SPARSE_PASSES):
        path = Path(driver, _under_huber(objective, start.x, Huber()), scad, 2.0)
        points = path.trace(path.grid(null, SPARSE_LAMS), null, "ebic")
        start = min(points, key=lambda point: point.score["ebic"]).solution
    return start

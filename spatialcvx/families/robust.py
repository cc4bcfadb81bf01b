"""Any loss but the squared: it needs a robust start, the residuals' scale, and its own constants."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import cast

import numpy as np

from ..arrays import Array, mad, rms
from ..errors import SpatialWarning, few
from ..fitting.driver import ROUGH, Driver, Solution
from ..fitting.path import Path
from ..fitting.search import cold_start
from ..fitting.task import Start, Task
from ..inference.result import Result
from ..objective.datafit import ResidualFit
from ..objective.objective import Objective
from ..objective.penalty import PenaltyTerm
from ..solve.tolerances import AT_KINK
from ..terms.losses import ROUNDED_KINKS, ExpSquared, Huber, Loss, Squared, residual_scale, scale_schedule
from ..terms.penalties import SCAD
from .continuous import Continuous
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

    def start(self, task: Task, driver: Driver) -> Start:
        """The null model would lead a bounded loss astray, so start from the full one if there are units enough."""
        objective, targets = task.objective, task.objective.targets
        unpenalized = task.penalty is None
        if task.start is not None:
            in_use = unpenalized | (targets.lengths(task.start) > 0)
            objective = objective.with_support(in_use)
            return self.tune(driver, objective, lad_start(driver, objective, Solution(task.start)))
        if not unpenalized and not self.can_fit_all(objective):
            return self._resisting(driver, objective, sparse_start, sparse=True)
        return self._resisting(driver, objective.with_support(True), lad_start)

    def refit(self, driver: Driver, objective: Objective, start: Solution) -> Start:
        """The scale is found again: it must not carry the misfit of false rules."""
        return self._resisting(driver, objective, partial(lad_start, start=start))

    def _resisting(
        self, driver: Driver, objective: Objective, begin: Callable[[Driver, Objective], Solution], sparse: bool = False
    ) -> Start:
        """The fit from a start on all the units, unless a start without the outliers in X does clearly better."""

        loss = cast(ResidualFit, objective.datafit).loss

        def tuned(loss: Loss, start: Solution) -> Start:
            allowed = objective.with_support(objective.targets.lengths(start.x) > 0) if sparse else objective
            return self.tune(driver, allowed, start, loss)

        usual = tuned(loss, begin(driver, objective))
        if self.loss.convex:  # it has one optimum, whatever the start
            return usual
        design = _columns(objective, usual.solution.x)
        rows = bulk(design)
        if rows is None:
            return usual
        inner = objective.subset(np.flatnonzero(rows))
        other = tuned(loss.cautious(), begin(driver, inner))

        tuned_fit = cast(ResidualFit, other.objective.datafit)
        judge = inner.with_support(True).with_loss(tuned_fit.loss, tuned_fit.scale)
        first, second = judge.at(usual.solution.x), judge.at(other.solution.x)
        kappa = judge.datafit.dispersion(second)
        gain = (judge.value(first, kappa) - judge.value(second, kappa)) / judge.datafit.scale**2
        return other if is_misled(design, rows, other.solution.at.u, gain) else usual

    def tune(self, driver: Driver, objective: Objective, start: Solution, loss: Loss | None = None) -> Start:
        """Alternate between the residuals' scale, with the loss's constants, and the fit."""
        used = start.x != 0
        passes, tol = scale_schedule(self.loss, used.sum(), objective.n)
        for _ in range(passes):
            residuals = objective.predictor.argument(start.x)
            scale = residual_scale(residuals, used.sum())
            design = objective.predictor.jacobian(start.x)[:, used]
            tuned = (loss or self.loss).tuned(residuals / scale, design, scale * objective.scaling.unit**0.5)
            settled = abs(scale / objective.datafit.scale - 1) <= tol
            objective = objective.with_loss(tuned, scale)
            start = driver.minimize(objective, start, min(tol, ROUGH))
            if settled:
                break
        return Start(objective, start)

    def residual_scale(self, result: Result) -> tuple[float, float]:
        return 0.0, result.objective.datafit.scale * result.spread

    def fit_warnings(self, result: Result, names: list[str]) -> list[tuple[str, type[Warning]]]:
        """Ties at a kink; and the outliers in X that a bounded loss, from which users expect it, did not reject."""
        told = super().fit_warnings(result, names)
        u = result.fit.solution.at.u
        tied = np.sum(np.abs(u) <= AT_KINK)
        if result.objective.datafit.kink is not None and tied > len(result.x) + MANY_TIES * len(u):
            text = (
                f"{tied:,} residuals are tied at zero, so y is discrete there. The standard errors of this loss "
                "assume a density, and are unreliable. Add uniform noise to a count first, or use loss='huber'."
            )
            told.append((text, SpatialWarning))
        if self.loss.convex or not result.parameters.is_linear:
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

    def describe(self, result: Result) -> tuple[str, list[str], list[str]]:
        name, unusual, figures = super().describe(result)
        loss, scale = cast(ResidualFit, result.objective.datafit).loss, self.residual_scale(result)[1]
        figures.append(f"scale = {scale:.4g}")
        if isinstance(loss, ExpSquared):
            figures.append(f"gamma = {loss.width * scale**2:.4g}")
        return name, unusual, [*figures, f"{result.outliers.sum():,} outliers"]


def _columns(objective: Objective, x: Array) -> Array:
    """The model's columns, without the lags of y."""
    return objective.predictor.jacobian(x)[:, objective.layout.join(True, False)]


def _under_huber(objective: Objective, x: Array, loss: Huber) -> Objective:
    """It only makes a start, so it is reweighted under either engine: so small a threshold is too hard for a solver."""
    return objective.with_loss(loss, residual_scale(objective.predictor.argument(x)), conic=False)


def lad_start(driver: Driver, objective: Objective, start: Solution | None = None) -> Solution:
    """Least absolute deviations by reweighting; by default from least squares."""
    start = start or cold_start(driver, objective.with_loss(Squared()))
    for threshold in ROUNDED_KINKS:
        start = driver.minimize(_under_huber(objective, start.x, Huber(threshold)), start, LAD_TOL, LAD_ROUNDS)
    return start


def sparse_start(driver: Driver, objective: Objective) -> Solution:
    """A robust start where there are too many columns to fit them all: Huber's loss with SCAD and EBIC."""
    start = null = lad_start(driver, objective.with_support(False))
    scad = PenaltyTerm.uniform(objective.with_support(False).targets, SCAD(), objective.scaling.unit)
    for _ in range(SPARSE_PASSES):
        path = Path(driver, _under_huber(objective, start.x, Huber()), scad, Robust(Huber()), 2.0)
        points = path.trace(path.grid(null, SPARSE_LAMS), null, "ebic")
        start = min(points, key=lambda point: point.score["ebic"]).solution
    return start

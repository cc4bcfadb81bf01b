"""What the families of a continuous response share: y = rho W y + mean + errors, under some loss."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.metrics import r2_score

from ..arrays import TINY, Array, rms
from ..inference.result import Result
from ..objective.family import Family
from ..objective.objective import Objective
from ..objective.term import Point
from ..process.prediction import conditional_shift
from ..process.process import SpatialProcess
from ..sampling.missing import HeldProjection, ProjectedPredictor
from ..sampling.sample import Cases
from ..terms.bounds import cccp
from .sandwich import sandwich, unitwise_sandwich


class Continuous(Family):
    """The loss's argument is the residual."""

    @abstractmethod
    def centre(self, values: Array) -> float:
        """A typical value."""

    @abstractmethod
    def spread(self, values: Array, centre: float) -> float:
        """A typical distance from ``centre``."""

    def tuned_constants(self) -> dict[str, Any]:
        return {"loss": self.loss, "scale": self.scale}

    def dispersion(self, point: Point) -> float:
        """kappa = mean(r loss'(r)). For the squared loss that is sigma² = mean(r²)."""
        return self.scale**2 / point.n * float(point.u @ point.psi)

    def step_weights(self, u: Array) -> Array:
        """The loss is concave in r², so its tangent in r² bounds it: the concave-convex procedure (CCCP)."""
        return cccp(self.loss, u)[0]

    def bread_and_meat(self, objective: Objective, x: Array, directions: Array, robust: bool) -> tuple[Array, Array]:
        if _is_unitwise(objective):
            return unitwise_sandwich(objective, x, directions)
        return sandwich(objective, x, directions, robust)

    def covariance_method(self, objective: Objective, robust: bool) -> str:
        if robust and objective.process.panel is not None:
            return "a sandwich clustered by unit"
        cases = objective.cases
        if robust or (cases is not None and cases.unequal):
            return "a heteroskedasticity-robust sandwich"
        return "a sandwich"

    def residuals(self, result: Result) -> Array:
        if cases := result.objective.cases:
            return unit_residuals(result, cases)
        return result.spread * result.objective.predictor.argument(result.x)

    def sigma2(self, result: Result) -> float:
        if cases := result.objective.cases:
            return cases.mean_weight * error_variance(result, cases)
        return float(np.mean(result.residuals**2))

    def loglik(self, result: Result) -> float:
        """The Gaussian log-likelihood at the estimates, whatever the loss."""
        objective = result.objective
        logdet = objective.logdet(result.x)
        if objective.jacobian is None:  # the fit left it out, but the likelihood has it
            logdet = objective.process.logdet_at(result.theta)
        sigma2 = max(self.sigma2(result), TINY)
        if objective.cases is not None:
            sigma2 /= objective.cases.mean_weight
        return objective.n * float(logdet - (math.log(2 * math.pi * sigma2) + 1) / 2) + objective.log_weights / 2

    def resampled(self, residuals: Array) -> Array:
        """The values that the bootstrap draws errors from."""
        return residuals

    def flipped(self, residuals: Array, generator: np.random.Generator) -> Array:
        """The wild bootstrap's errors: each unit keeps the size of its own.

        A panel's residuals have a row for each period. One sign for each unit keeps their correlation.
        """
        return residuals * generator.choice([-1, 1], residuals.shape[-1])

    def _wild(self, result: Result, generator: np.random.Generator, residuals: Array) -> Array:
        panel = result.process.panel
        if panel is None:
            return self.flipped(residuals, generator)
        return panel.reduce(self.flipped(panel.by_unit(residuals), generator).ravel())

    def predict(
        self,
        result: Result,
        process: SpatialProcess,
        theta: Array,
        mean: Array,
        y: Array,
        wanted: Array,
        given: bool,
        roots: Array,
    ) -> Array:
        """y at the ``wanted`` units of a graph, from each unit's own ``mean``; ``given`` the others' y, if set.

        ``roots`` are those of the units' weights.
        """
        spread = process.spread_mean(theta, mean)
        if not given or not theta.any():
            return spread[wanted]
        return spread[wanted] + conditional_shift(sp.diags_array(roots) @ process.filter(theta), y - spread, wanted)

    def accuracy(self, observed: Array, predicted: Array, weight: Array | None) -> float:
        """R²."""
        return float(r2_score(observed, predicted, sample_weight=weight))

    def simulate(self, result: Result, generator: np.random.Generator, wild: bool) -> Array:
        if cases := result.objective.cases:
            flip = partial(self._wild, result, generator) if wild or cases.unequal else None
            change = redrawn(result, cases, generator, self.resampled, flip)
            return result.y + result.process.spread_errors(result.theta, change)
        residuals, n = result.residuals, len(result.residuals)
        errors = self._wild(result, generator, residuals) if wild else generator.choice(self.resampled(residuals), n)
        # Residuals are smaller than errors, by the degrees of freedom that the fit spent.
        spent = result.fit.score.df - self.dispersion_df
        errors = errors * np.sqrt(n / max(n - spent, 1))
        return result.y + result.process.spread_errors(result.theta, errors - residuals)

    def remarks(self, result: Result) -> list[str]:
        if result.process.names and result.objective.jacobian is None:
            return ["no Jacobian term"]
        cases = result.objective.cases
        return ["unequal variances"] if cases is not None and cases.unequal else []


def _is_unitwise(objective: Objective) -> bool:
    cases = objective.cases
    if cases is None or objective.jacobian is None or not objective.process.names:
        return False
    return cases.is_tilted or cases.holes is not None


Draw = Callable[[Array], Array]


def equation_errors(result: Result) -> Array:
    """The weighted residuals of all the equations, in the units of y, with the unknown responses filled in."""
    predictor = result.objective.predictor
    if isinstance(predictor, ProjectedPredictor | HeldProjection):
        return result.spread * predictor.every_row(result.x)
    return result.spread * predictor.argument(result.x)


def unit_residuals(result: Result, cases: Cases) -> Array:
    """Unweighted, and NaN for a unit without an equation or a response."""
    return cases.on_units(np.where(cases.observed, equation_errors(result), np.nan), np.nan)


def error_variance(result: Result, cases: Cases) -> float:
    """That of a unit of mean weight."""
    return float(np.sum(equation_errors(result) ** 2) / cases.n)


def redrawn(result: Result, cases: Cases, generator: np.random.Generator, pool: Draw, flip: Draw | None) -> Array:
    """What new errors add to each unit's residual. A unit without an equation keeps its own, whatever it is.

    They are drawn from the ``pool`` of the residuals or, for the wild bootstrap, made by ``flip``.
    """
    old = equation_errors(result)
    # Residuals are smaller than errors: by what the holes took, and by the degrees of freedom that the fit spent.
    spent = result.fit.score.df - result.family.dispersion_df
    size = np.sqrt(np.sum(old**2) / max(cases.n - spent, 1))
    known = old[cases.observed] * size / max(rms(old[cases.observed]), TINY)
    new = generator.choice(pool(known), len(old))
    if flip is not None:
        new[cases.observed] = flip(known)
    return cases.on_units(new - old)

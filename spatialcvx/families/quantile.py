"""A quantile loss. Its residuals are not centred on zero, and a sum of quantiles is no quantile."""

from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy.stats import norm
from sklearn.metrics import d2_pinball_score

from ..arrays import TINY, Array
from ..fitting.criteria import Score
from ..inference.result import Result
from ..objective.datafit import ResidualFit
from ..objective.objective import Objective, Support
from ..objective.term import Point
from ..process.prediction import NewUnits, conditional_moments
from ..solve.tolerances import AT_KINK
from ..terms.losses import Loss, is_squared, quantile_level
from .continuous import Continuous, Gaussian
from .robust import Robust
from .sandwich import curvatures

DRAWS = 100_000
"""This many simulated values fix a quantile to about a hundredth of a standard deviation."""


@dataclass(frozen=True)
class ScaledScore(Score):
    """A useless column gains ``inflation`` times a chi-square in deviance, so every charge grows as much."""

    def __getitem__(self, criterion: str) -> float:
        return self.deviance + self.inflation * (self.plain(criterion) - self.deviance)


@dataclass(frozen=True)
class QuantileFamily(Robust):
    """The fit is the tau quantile of y - rho W y, with one rho for all quantiles."""

    adjusts_criteria = True
    centres_errors = False

    @property
    def tau(self) -> float:
        level = quantile_level(self.loss)
        assert level is not None
        return level

    def kink_window(self, u: Array) -> float:
        """Hall and Sheather's (1988), in ranks: the tails are sparse, and a skewed density changes fast."""
        z, tau = norm.ppf(self.tau), self.tau
        share = (1.5 * (norm.ppf(0.975) * norm.pdf(z)) ** 2 / (2 * z * z + 1) / len(u)) ** (1 / 3)
        share += np.mean(np.abs(u) <= AT_KINK) / 2  # the fit's exact zeros take up ranks, but no width
        low, high = np.quantile(u, np.clip([tau - share, tau + share], 0, 1))
        return float(high - low) / 2 if high - low > AT_KINK else super().kink_window(u)

    def adjusted(self, score: Score, objective: Objective, point: Point, support: Support) -> Score:
        return ScaledScore(**vars(score))

    def design_effect(self, objective: Objective, x: Array) -> float:
        """The scale of the likelihood ratio (Koenker and Machado, 1999): 2.2 for normal errors at tau = 0.95."""
        datafit = cast(ResidualFit, objective.datafit)
        assert datafit.kink is not None
        point, (left, right) = objective.at(x), datafit.kink
        curvature = float(curvatures(datafit, point.u, int(np.count_nonzero(x)), self.kink_window).mean())
        return max(-left * right * datafit.scale**2 / max(2 * curvature * point.loss, TINY), 1.0)

    def residual_scale(self, result: Result) -> tuple[float, float]:
        return float(np.nanmedian(result.weighted_residuals)), super().residual_scale(result)[1]

    def describe(self, result: Result) -> tuple[str, list[str], list[str]]:
        name, unusual, figures = super().describe(result)
        return name, [f"quantile {self.tau:g}", *unusual], figures

    def sigma2(self, result: Result) -> float:
        return float(np.nanvar(result.weighted_residuals)) * result.sample.mean_weight

    def flipped(self, residuals: Array, generator: np.random.Generator) -> Array:
        """Each unit takes a side of zero at random, and there the rank in size that it has on its own side.

        A unit with several rows takes the sides that a random unit has in all of its, which keeps their correlation.
        """
        # The fit puts some residuals at zero, and their sign is rounding.
        residuals = np.where(np.abs(residuals) <= AT_KINK * np.abs(residuals).mean(), 0.0, residuals)
        sides = [-residuals[residuals < 0], residuals[residuals >= 0]]
        ranks = np.zeros(residuals.shape)
        for sizes, own in zip(sides, (residuals < 0, residuals >= 0), strict=True):
            ranks[own] = (np.argsort(np.argsort(sizes)) + 0.5) / max(len(sizes), 1)
        below, above = (np.quantile(sizes if sizes.size else 0.0, ranks, method="inverted_cdf") for sizes in sides)
        if residuals.ndim == 1:
            return np.where(generator.random(len(residuals)) < self.tau, -below, above)
        is_below = np.where(residuals == 0, generator.random(residuals.shape) < self.tau, residuals < 0)
        return np.where(generator.choice(is_below, is_below.shape[1], axis=1), -below, above)

    def predict(self, result: Result, new: NewUnits, given: bool) -> Array:
        """The tau quantile of y: its mean, plus the multiple of its standard deviation that suits the known units.

        Spreading the fitted quantile over the graph would give the y of a world in which every unit's error is
        at its quantile at once.
        """
        process, theta, mean, y, wanted = new[:5]
        if not theta.any():
            return mean[wanted]
        residuals = result.residuals[np.isfinite(result.residuals)]
        centre = process.spread_mean(theta, mean) + process.spread_errors(theta, np.full(len(y), residuals.mean()))
        known = np.isfinite(y)
        if given and known.any():
            shift, variances = conditional_moments(new.weighted_filter(), y - centre)
            centre = centre + shift
        else:
            variances = process.variances(theta)
        sds = np.sqrt(variances)
        if known.any():
            misses = ((y - centre) / sds)[known]
        else:  # with no known y, simulated errors stand in
            shape = len(y), 1 + DRAWS // len(y)
            errors = np.random.default_rng(result.seed).choice(np.sort(residuals - residuals.mean()), shape)
            misses = process.spread_errors(theta, errors) / sds[:, None]
        return (centre + sds * np.quantile(misses, self.tau))[wanted]

    def accuracy(self, observed: Array, predicted: Array, weight: Array | None) -> float:
        """D²: the share of a constant quantile's check loss that the predictions remove."""
        return float(d2_pinball_score(observed, predicted, sample_weight=weight, alpha=self.tau))


def continuous_family(loss: Loss) -> Continuous:
    """The family of a loss, by what it does and not by its class."""
    if is_squared(loss):
        return Gaussian(loss)
    return Robust(loss) if quantile_level(loss) is None else QuantileFamily(loss)

"""A panel's own tests: whether it needs effects, whether those may be random, and whether its units share shocks.

The first two are regressions of the filtered y on the columns. The expected part of Wy is one more column, which
takes up the error in rho (Davidson and MacKinnon, 1990).
"""

import math
from dataclasses import dataclass
from typing import Protocol, cast

import numpy as np
from scipy.special import fdtrc, ndtr

from ..arrays import TINY, Array, rms
from ..inference.covariance import covariance_root
from ..inference.result import Result
from ..rules.rule import RHO_ERROR, TAU
from ..sampling.panel import PanelSample
from ..sampling.sample import EstimationSample
from ..span import Span
from .specification import NotApplicable, Test, chi_square

TESTS = ("effects", "hausman_effects", "pesaran_cd")

GONE = 1e-7
"""A column that keeps less than this share of its length keeps only rounding."""

FEWEST_PERIODS = 4
"""With fewer, Pesaran's statistic rejects over 7% of true models."""

LEAST_SHARE = 0.02
"""Of its variance that the test of effects must keep, once theta's estimate has taken its part."""


class OtherEffects(Protocol):
    """The same model with other effects, on its selected ``columns``, which are on the observed rows."""

    @property
    def columns(self) -> Array: ...

    def sample(self, unit: bool, period: bool) -> EstimationSample: ...

    def pooled(self) -> Result:
        """The Gaussian fit with no effects, penalty or rules."""


@dataclass(frozen=True)
class PanelTests:
    result: Result
    other: OtherEffects

    @property
    def _sample(self) -> PanelSample:
        return cast(PanelSample, self.result.sample)

    def _regression(self, fit: Result) -> Array:
        """The columns, and last y, on the observed rows. All are filtered at the theta of a fit."""
        process, y = fit.sample.observed, np.where(np.isnan(fit.y), np.nanmedian(fit.y), fit.y)
        theta = np.where([parameter.reported for parameter in process.parameters], fit.theta, 0.0)  # no random effects
        columns = self.other.columns - self.other.columns.mean(axis=0)
        columns, lags = np.column_stack([np.ones(len(y)), columns]), process.lags(y)
        unlagged = y - lags @ theta
        errors = Span(columns).residual(unlagged)
        expected = process.lags(y - process.spread_errors(theta * _of_the_mean(fit), errors))
        columns = np.column_stack(
            [columns, expected[:, np.isnan(fit.objective.held) & (np.ptp(expected, axis=0) > GONE * np.ptp(y))]]
        )
        predictor, origin = process.predictor(y, lags, columns), process.layout(columns.shape[1]).join(0.0, theta)
        table = np.column_stack([-predictor.jacobian(origin)[:, : columns.shape[1]], predictor.argument(origin)])
        table[:, 1:] = Span(table[:, :1]).residual(table[:, 1:])  # or a large mean would pass for all of a column
        return table

    def _check_weights(self, unit: bool, period: bool) -> None:
        weights, units = self._sample.observation_weights, self._sample.unit_of_row
        by_unit = np.zeros(self._sample.n_units)
        by_unit[units] = weights
        if (period and np.ptp(weights)) or (unit and np.any(weights != by_unit[units])):
            raise NotApplicable("sample_weight differs among the rows that would share an effect")
        if unit and np.bincount(units).max() < 2:
            raise NotApplicable("no unit is seen twice")

    def effects(self) -> Test:
        """The F test of the model's fixed effects or, if it has none, of unit effects.

        theta is the pooled fit's. Where its score goes with the effects' sum of squares, as tau's does, it takes up a
        part of that sum's variance, and F - 1 is scaled up to match.
        """
        panel = self._sample.panel
        kinds = panel.unit_effects or not panel.period_effects, panel.period_effects
        self._check_weights(*kinds)
        try:
            pooled, within = self.other.pooled(), self.other.sample(*kinds)
        except ValueError:
            raise NotApplicable("the selected columns have no pooled fit without the penalty") from None
        theta, table = pooled.theta, self._regression(pooled)
        (without, free_without), (left, free) = (_squares(each, theta, table) for each in (pooled.sample, within))
        count = free_without - free
        if count < 1 or free < 1:
            raise NotApplicable("the columns hold the effects already" if free >= 1 else "there are too few rows")
        ratio = (without - left) / count / max(left / free, TINY)
        if pooled.objective.estimates_theta:
            covariances = 2 * within.n * (pooled.sample.mean_spill(theta) - within.mean_spill(theta))
            taken = np.sum((covariances @ covariance_root(pooled)[pooled.objective.layout.theta_part]) ** 2)
            share = 1 - taken / (2 * count * within.n / pooled.sample.n)
            if not share > LEAST_SHARE:
                raise NotApplicable("these data cannot tell the effects from the dependence")
            ratio = max(1 + (ratio - 1) / math.sqrt(share), 0.0)
        return Test(ratio, count, float(fdtrc(count, free, ratio)))

    def hausman_effects(self) -> Test:
        """Whether the coefficients within the units differ from those between them (Hausman and Taylor, 1981).

        That is Hausman's test of random against fixed effects, in a form that cannot be negative. The Wald statistic
        H becomes (m + df / 2 - 1) log(1 + H / m), for the m degrees of freedom between the units (Bartlett, 1938).
        """
        sample, period = self._sample, self._sample.panel.period_effects
        if TAU in sample.process.names:
            raise NotApplicable("a dynamic model has no random effects")
        if not sample.has_every_value:
            raise NotApplicable("the tests need every unit's y and equation")
        self._check_weights(True, period)
        fixed, theta, table = self.other.sample(True, period), self.result.theta, self._regression(self.result)
        within = _cleared(fixed.transformed(theta, table), table)
        left, free = _residual_squares(within, fixed.n)

        units, weights = sample.unit_of_row, sample.observation_weights / fixed.mean_weight
        levelled = table
        if period:
            by_period = self.other.sample(False, True)
            levelled = np.column_stack([table[:, 0], by_period.restore(by_period.reduce(table[:, 1:]))])
        means = np.column_stack([np.bincount(units, column) for column in levelled.T]) / np.bincount(units)[:, None]
        means = _cleared(means, table)
        left_between, m = _residual_squares(means, len(means))
        if min(free, m) < 1:
            raise NotApplicable("there are too few units for so many columns")
        noise = left / free / np.bincount(units, weights)  # the errors' part in the variance of a unit's mean
        between = means / np.sqrt(noise + max(left_between / m - noise.mean(), 0))[:, None]
        between /= math.sqrt(max(_residual_squares(between, len(means))[0] / m, TINY))
        together, free_together = _residual_squares(
            np.vstack([within / math.sqrt(left / free), between]), fixed.n + len(means)
        )
        df = free_together - free - m
        return chi_square((m + df / 2 - 1) * math.log1p(max(together - free - m, 0) / m), df)

    @property
    def has_period_levels(self) -> bool:
        """Whether the residuals sum to zero in every period, by its effects or by columns."""
        sample, errors = self._sample, self.result.weighted_residuals
        sums = np.bincount(sample.cells // sample.n_units, errors * np.sqrt(sample.observation_weights))
        return sample.panel.period_effects or bool(np.ptp(sums) <= GONE * np.linalg.norm(errors))

    def pesaran_cd(self) -> Test:
        """sqrt(2 T / (N (N - 1))) times the sum of the residuals' correlations over the pairs of units (Pesaran, 2021).

        Period effects force that sum to about -N / 2. Each unit then gets a random sign (Juodis and Reese, 2022).
        """
        sample, (period, unit) = self._sample, np.divmod(self._sample.cells, self._sample.n_units)
        if not sample.has_every_value:
            raise NotApplicable("the tests need every unit's y and equation")
        if sample.panel.n_periods < FEWEST_PERIODS:
            raise NotApplicable(f"there are fewer than {FEWEST_PERIODS} periods")
        errors, counts = self.result.weighted_residuals, np.bincount(unit)
        errors = errors - (np.bincount(unit, errors) / counts)[unit]
        lengths = np.sqrt(np.bincount(unit, errors**2))
        varies = lengths > GONE * rms(errors)
        if varies.sum() < 2:
            raise NotApplicable("too few units have residuals that vary")
        factors = varies / np.maximum(lengths, TINY)
        if self.has_period_levels:
            factors *= (-1) ** np.random.default_rng(self.result.seed).permutation(len(factors))
        total = (np.sum(np.bincount(period, errors * factors[unit]) ** 2) - varies.sum()) / 2
        present = np.zeros((sample.n_units, sample.panel.n_periods))
        present[unit, period] = 1
        z = total / math.sqrt(_variance_of_correlations(present[varies]))
        return Test(z, math.nan, float(2 * ndtr(-abs(z))))


def _of_the_mean(fit: Result) -> Array:
    """Which entries of theta multiply a lag of y."""
    return np.array([name != RHO_ERROR for name in fit.process.names])


def _variance_of_correlations(present: Array) -> float:
    """That of their sum over the pairs, for units that are ``present`` in some periods, (N, T).

    A unit's demeaned residuals, at unit length, have the covariance C_i, and a pair's variance is tr(C_i C_j).
    """
    (n, periods), counts = present.shape, present.sum(axis=1)
    if present.all():
        return n * (n - 1) / (2 * periods)
    total = np.diag(present.T @ (1 / (counts - 1))) - (present.T / (counts * (counts - 1))) @ present
    return max(float(np.sum(total**2) - np.sum(1 / (counts - 1))) / 2, TINY)


def _cleared(changed: Array, table: Array) -> Array:
    """With zeros for the columns of which the change left only rounding."""
    return np.where(np.linalg.norm(changed, axis=0) > GONE * np.linalg.norm(table, axis=0), changed, 0.0)


def _residual_squares(table: Array, n: int) -> tuple[float, int]:
    """Those of the last column on the others, and their degrees of freedom."""
    span = Span(table[:, :-1])
    return float(np.sum(span.residual(table[:, -1]) ** 2)), n - span.rank


def _squares(sample: EstimationSample, theta: Array, table: Array) -> tuple[float, int]:
    squares, free = _residual_squares(_cleared(sample.transformed(theta, table), table), sample.n)
    return squares * sample.mean_weight, free

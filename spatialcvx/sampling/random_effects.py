"""Random unit effects, by maximum likelihood (Breusch, 1987; Elhorst, 2003).

The mean of unit i's T_i errors has the variance (sigma² + T_i sigma²_unit) / T_i. Multiplying that mean by
phi_i = sigma / sqrt(sigma² + T_i sigma²_unit) leaves independent errors, and adds sum(log phi_i) to log|A|.

The parameter is log phi of the units with the most rows. It is 0 where the effects have no variance.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..arrays import Array
from ..process.layout import Parameter
from ..process.multiplier import Multiplier
from ..process.predictors import LinearPredictor, Predictor, triangular_factor
from ..process.process import GMatrices, LogDet, SpatialProcess
from ..rules.rule import LOG_PHI
from .coupled import CoupledSample
from .panel import Panel

PARAMETER = Parameter(LOG_PHI, -14.0, 0.0, closed=True, reported=False)
"""At the lower end the effects are a million times the size of the errors."""


def shrinkage(log_phi: float, shares: Array) -> tuple[Array, Array]:
    """phi_i, and the slope of its log in log phi, for units with these ``shares`` of the most rows."""
    grown = shares * math.exp(-2 * log_phi)
    return (1 - shares + grown) ** -0.5, grown / (1 - shares + grown)


class RandomEffects(SpatialProcess):
    """The process ``within`` each period, for rows of these ``units``. log phi is last in theta."""

    def __init__(self, within: SpatialProcess, units: Array) -> None:
        self.within = within
        self.units = units
        self.counts = np.bincount(units)
        self.shares = self.counts / self.counts.max()
        self.graph = within.graph
        self.factors = within.factors
        self.parameters = (*within.parameters, PARAMETER)
        self.averaging = sp.csr_array((1 / self.counts[units], (units, np.arange(len(units)))))

    def rescaled(self, theta: Array, values: Array, power: int = 1) -> Array:
        """The values with each unit's mean multiplied by a power of its phi."""
        factors = shrinkage(theta[-1], self.shares)[0] ** power - 1
        return values + ((self.averaging @ values).T * factors).T[self.units]

    def _log_phis(self, theta: Array) -> Array:
        """Their sum over the number of rows, and its two derivatives."""
        phi, speed = shrinkage(theta[-1], self.shares)
        return np.array([np.log(phi), speed, -2 * speed * (1 - speed)]).sum(axis=1) / len(self.units)

    def logdet(self, theta: Array) -> LogDet:
        (value, gradient, curvature), own = self.within.logdet(theta[:-1]), self._log_phis(theta)
        return LogDet(value + own[0], np.append(gradient, own[1]), np.append(curvature, own[2]))

    def logdet_at(self, theta: Array) -> float:
        return super().logdet_at(theta) + self._log_phis(theta)[0]

    def rough_logdet(self, theta: Array) -> float:
        return super().rough_logdet(theta) + self._log_phis(theta)[0]

    def lags(self, y: Array) -> Array:
        return np.column_stack([self.within.lags(y), np.zeros(len(y))])

    def predictor(self, y: Array, lags: Array, design: Array) -> Predictor:
        layout = self.layout(design.shape[1])
        columns = np.column_stack([y, -design, -lags])
        means = (self.averaging @ columns)[self.units]
        parts = (LinearPredictor(layout, part[:, 0], part[:, 1:]) for part in (columns - means, means))
        return QuasiDemeaned(next(parts), next(parts), self.shares[self.units])

    def spread_errors(self, theta: Array, errors: Array) -> Array:
        return self.within.spread_errors(theta[:-1], self.rescaled(theta, errors, -1))

    def own_errors(self, theta: Array, residuals: Array) -> Array:
        """What is left once the best linear predictor of the effect is taken off."""
        return self.rescaled(theta, residuals)

    def g_matrices(self, theta: Array) -> GMatrices:
        return RandomG(self, theta)  # type: ignore[return-value]

    def multiplier(self, theta: Array) -> Multiplier:
        return self.within.multiplier(theta[:-1])


class QuasiDemeaned(Predictor):
    """``deviations`` + phi_i ``means``, both linear in x. Each row has its unit's share of the most rows."""

    def __init__(self, deviations: LinearPredictor, means: LinearPredictor, shares: Array) -> None:
        self.deviations = deviations
        self.means = means
        self.shares = shares
        self.n = deviations.n
        self.layout = deviations.layout

    def argument(self, x: Array) -> Array:
        return self.deviations.argument(x) + shrinkage(x[-1], self.shares)[0] * self.means.argument(x)

    def jacobian(self, x: Array) -> Array:
        phi, speed = shrinkage(x[-1], self.shares)
        matrix = self.deviations.matrix + phi[:, None] * self.means.matrix
        matrix[:, -1] = phi * speed * self.means.argument(x)
        return matrix

    def second_derivatives(self, x: Array, psi: Array) -> Array:
        phi, speed = shrinkage(x[-1], self.shares)
        across = (psi * phi * speed) @ self.means.matrix
        across[-1] = (psi * phi * speed * (3 * speed - 2)) @ self.means.argument(x)
        rows = np.zeros((self.layout.n_theta, self.layout.size))
        rows[:, -1] = self.layout.theta(across)
        rows[-1] = across
        return rows

    def subset(self, rows: Array) -> Predictor:
        return QuasiDemeaned(self.deviations.subset(rows), self.means.subset(rows), self.shares[rows])

    @cached_property
    def compressed(self) -> QuasiDemeaned:
        """One triangular factor for the rows of each phi keeps the sums of squares."""
        parts, size = (self.deviations, self.means), self.layout.size
        columns = [each for part in parts for each in (part.matrix, part.offset)]
        shares = np.unique(self.shares)
        factors = [triangular_factor(*(each[self.shares == share] for each in columns)) for share in shares]
        halves = [
            LinearPredictor(self.layout, h[:, size], h[:, :size], self.n) for h in np.hsplit(np.vstack(factors), 2)
        ]
        return QuasiDemeaned(halves[0], halves[1], np.repeat(shares, [len(factor) for factor in factors]))


class RandomG:
    """For rho, G between the two rescalings. For log phi, minus the projection on the units' means.

    The traces are for a balanced panel, where the rescaling commutes with G.
    """

    def __init__(self, process: RandomEffects, theta: Array) -> None:
        self.process = process
        self.theta = theta
        self.lag = process.within.g_matrices(theta[:-1]) if process.within.names else None

    def apply(self, values: Array) -> Array:
        process, theta = self.process, self.theta
        images = [-((process.averaging @ values).T * shrinkage(theta[-1], process.shares)[1]).T[process.units]]
        if self.lag is not None:
            images.insert(0, process.rescaled(theta, self.lag.apply(process.rescaled(theta, values, -1))[..., 0]))
        return np.stack(images, axis=-1)

    def traces(self) -> Array:
        return np.append([] if self.lag is None else self.lag.traces(), -len(self.process.counts))

    def _bordered(self, of_rho: Array) -> Array:
        across = -self.traces()[:-1, None] / self.process.counts.max()
        return np.block([[of_rho, across], [across.T, np.array([[len(self.process.counts)]])]])

    def products(self) -> Array:
        return self._bordered(np.zeros((0, 0)) if self.lag is None else self.lag.products())

    def gram(self) -> Array:
        return self._bordered(np.zeros((0, 0)) if self.lag is None else self.lag.gram())


@dataclass(eq=False)
class RandomSample(CoupledSample):
    """The observed rows, with an intercept."""

    @property
    def kind_of_effects(self) -> str:
        return "random"

    @property
    def has_information(self) -> bool:
        return len(self.cells) == self.n_units * self.panel.n_periods

    def over_rows(self, panel: Panel) -> RandomEffects:
        return RandomEffects(super().over_rows(panel), self.unit_of_row)

    def estimated_effects(self, theta: Array, y: Array, mean: Array, residuals: Array) -> dict[str, Array]:
        """Their best linear predictors."""
        totals = y - self.observed.lags(y) @ theta - mean - residuals
        means = np.bincount(self.unit_of_row, totals) / np.bincount(self.unit_of_row)
        return {"unit": means if self.variance_ratio(theta) else np.zeros(self.n_units)}

    def variance_ratio(self, theta: Array) -> float:
        if theta[-1] > PARAMETER.middle and PARAMETER.is_at_a_closed_end(theta[-1]):
            return 0.0
        return math.expm1(-2 * theta[-1]) / np.bincount(self.unit_of_row).max()

    def fit_warnings(self, theta: Array) -> list[str]:
        if theta[-1] > PARAMETER.middle or not PARAMETER.is_at_a_closed_end(theta[-1]):
            return []
        return [
            "The effects and the columns leave next to no error, so the variances are not estimated. Check that y "
            "varies over time, and that no column is computed from it."
        ]

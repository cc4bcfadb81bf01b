"""The spatial multiplier: from a variable's slopes to its direct and total impacts (LeSage and Pace, 2009).

A variable with slopes b, (n,), on its own columns and c on their Durbin lags moves the outcomes by

    S = M inv(A) (diag(b) + W diag(c)),  (n, n).

The diagonal matrix M of *gains* is the identity for a continuous response, and holds the slopes of the mean for
another. The direct impact is the mean of S's diagonal, and the total impact its mean row sum.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..arrays import Array
from ..operator.operator import Operator

OUTCOME = -2


@dataclass(frozen=True)
class Changes:
    """The derivative of every column in each variable, at each unit of the estimation.

    There is an entry for each pair of a variable and a column that is made from it. Entry q belongs to
    ``names[owner[q]]``. Its column is ``own[q]`` among the coefficients, and that column's Durbin lag is ``lag[q]``,
    or -1. Its derivative at unit i is ``shared[q] + by_unit[i, q]``; ``by_unit`` is sparse, and empty for a column
    that is linear in its variable. The lagged column moves by W times that, so as W diag(derivative).

    A dummy, or a level of a factor, has the change from the reference level in place of a derivative. For these
    ``origin`` points at a variable of ``to_reference``, the change from what was observed to that level. Else it is -1;
    or ``OUTCOME``, if what is wanted is the mean outcome after the change, and not its difference.

    The outcome is read ``horizon`` steps of time after the change, which lasts.
    """

    names: list[str]
    owner: Array
    own: Array
    lag: Array
    shared: Array
    by_unit: sp.csc_array
    origin: Array
    to_reference: Changes | None = None
    horizon: float = 0

    @classmethod
    def of_columns(cls, names: list[str], own: Array, lag: Array, n: int) -> Changes:
        """Each column as a variable of its own."""
        count = len(names)
        return cls(names, np.arange(count), own, lag, np.ones(count), sp.csc_array((n, count)), np.full(count, -1))

    @property
    def varies(self) -> bool:
        """Whether any derivative differs between the units."""
        return self.by_unit.nnz > 0

    def loadings(self, own_weights: Array, lag_weights: Array, size: int) -> sp.csr_array:
        """The matrix that takes ``size`` coefficients to the mean over units of weight times each variable's slope.

        Each set of weights has an entry for each unit. If nothing ``varies``, one for all will do.
        """
        lagged = self.lag >= 0
        values = np.concatenate([self._means(own_weights), self._means(lag_weights)[lagged]])
        places = np.concatenate([self.owner, self.owner[lagged]]), np.concatenate([self.own, self.lag[lagged]])
        return sp.csr_array((values, places), shape=(len(self.names), size))

    def _means(self, weights: Array, entries: slice = slice(None)) -> Array:
        means = weights.mean() * self.shared[entries]
        if self.varies:
            n = self.by_unit.shape[0]
            means += np.broadcast_to(weights, n) @ self.by_unit[:, entries] / n
        return means

    def each_loading(self, variables: Array, own_weights: Array, lag_weights: Array, size: int) -> Array:
        """Some rows of ``loadings``, each with a column of weights of its own."""
        rows = np.zeros((len(variables), size + 1))  # the last place takes the lags that are not there
        for k, variable in enumerate(variables):
            entries = slice(*np.searchsorted(self.owner, [variable, variable + 1]))
            rows[k, self.own[entries]] = self._means(own_weights[:, k], entries)
            rows[k, self.lag[entries]] += self._means(lag_weights[:, k], entries)
        return rows[:, :size]

    def slopes(self, coefficients: Array, variables: Array) -> tuple[Array, Array]:
        """How some variables move each unit's own part of Z beta, and the part that W then lags: a column each."""
        places = np.arange(len(self.owner)), self.owner
        found = []
        for columns in (self.own, self.lag):
            values = np.where(columns >= 0, coefficients[columns], 0.0)
            summing = sp.csc_array((values, places), shape=(len(self.owner), len(self.names)))[:, variables]
            found.append(self.shared @ summing + (self.by_unit @ summing).toarray())
        return found[0], found[1]


class Multiplier:
    """The base class has no spillovers. ``own`` and ``lag`` have a column for each variable, and a row for
    each unit or one for all."""

    exists = True

    @property
    def variances(self) -> Array:
        """The diagonal of inv(A'A)."""
        return np.ones(1)

    def respond(self, own: Array, lag: Array, alone: bool) -> Array:
        """How each unit's mean moves when Z beta moves by own + W lag: in that unit ``alone``, or in all."""
        return own

    def weights(self, gains: Array, alone: bool, by_unit: bool = True) -> tuple[Array, Array]:
        """The weights on own and on lag that give ``gains`` times that response, summed: its adjoint.

        ``gains`` has a column for each variable, or one cell for all. Unless ``by_unit``, the means will do.
        """
        return gains, np.zeros_like(gains)

    def loadings(self, changes: Changes, size: int) -> tuple[sp.csr_array, sp.csr_array]:
        """The matrices that take the user's ``size`` parameters to each variable's direct and total impact."""
        weights = (self.weights(np.ones((1, 1)), alone, changes.varies) for alone in (True, False))
        direct, total = (changes.loadings(own.ravel(), lag.ravel(), size) for own, lag in weights)
        return direct, total


class NoMultiplier(Multiplier):
    """Outside the range of rho."""

    exists = False

    def weights(self, gains: Array, alone: bool, by_unit: bool = True) -> tuple[Array, Array]:
        return gains * np.nan, gains * np.nan


class LocalMultiplier(Multiplier):
    """No lag of y: only Durbin terms spill over, and only to the neighbours. Islands get nothing from them."""

    def __init__(self, graph: Operator) -> None:
        self.W = graph.radius * graph.W

    def respond(self, own: Array, lag: Array, alone: bool) -> Array:
        return own if alone else own + self.W @ lag

    def weights(self, gains: Array, alone: bool, by_unit: bool = True) -> tuple[Array, Array]:
        if alone:
            return super().weights(gains, alone)
        return gains, self.W.T @ np.broadcast_to(gains, (self.W.shape[0], gains.shape[1]))


class LagMultiplier(Multiplier):
    """inv(A) at one rho. The slopes on the lags are in the user's units, which ``radius`` brings to W's."""

    def __init__(self, graph: Operator, rho: float) -> None:
        self.graph = graph
        self.rho = rho
        self.inverse = graph.inverse(rho)

    @cached_property
    def variances(self) -> Array:
        return self.graph.variances(self.inverse)

    @cached_property
    def _g_diagonal(self) -> Array:
        """The diagonal of G = W inv(A). That of inv(A) is 1 + rho times this."""
        return self.graph.g_diagonal(self.inverse)

    @cached_property
    def _mean_g_diagonal(self) -> Array:
        """Its mean comes free, as the slope of -log|A|."""
        return -self.graph.logdet(self.rho, 2)[1:2] / self.graph.n

    @cached_property
    def _column_sums(self) -> Array:
        return self.inverse.solve(np.ones(self.graph.n), transpose=True)

    @cached_property
    def _spread_ones(self) -> Array:
        return self.inverse.solve(np.ones(self.graph.n))

    def respond(self, own: Array, lag: Array, alone: bool) -> Array:
        lag = self.graph.radius * lag
        if alone:
            return own + self._g_diagonal[:, None] * (self.rho * own + lag)
        return self.inverse.solve(own + self.graph.W @ lag)

    def weights(self, gains: Array, alone: bool, by_unit: bool = True) -> tuple[Array, Array]:
        if alone:
            own_g = (self._g_diagonal if by_unit else self._mean_g_diagonal)[:, None]
            return gains * (1 + self.rho * own_g), self.graph.radius * gains * own_g
        if len(gains) == 1 and not by_unit:
            # The mean column sum is the mean row sum, which takes one step of iteration if W's rows sum to 1.
            lagged = self.graph.lag(self._spread_ones).mean()
            return gains * self._spread_ones.mean(), self.graph.radius * gains * lagged
        reach = gains * self._column_sums[:, None] if len(gains) == 1 else self.inverse.solve(gains, transpose=True)
        return reach, self.graph.radius * (self.graph.W.T @ reach)

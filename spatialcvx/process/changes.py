"""How the columns of Z change with the user's variables: the chain rule behind impacts by variable."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..arrays import Array


@dataclass(frozen=True)
class Changes:
    """The derivative of every column in each variable, at each unit of the estimation.

    There is an entry for each pair of a variable and a column that is made from it. Entry q belongs to
    ``names[owner[q]]``. Its column is ``own[q]`` among the coefficients, and that column's Durbin lag is ``lag[q]``,
    or -1. Its derivative at unit i is ``shared[q] + by_unit[i, q]``; ``by_unit`` is sparse, and empty for a column
    that is linear in its variable. The lagged column moves by W times that, so as W diag(derivative).

    A dummy, or a level of a factor, has the change from the reference level in place of a derivative. For these
    ``origin`` points at a variable of ``to_reference``, the change from what was observed to that level. Else it is -1.
    """

    names: list[str]
    owner: Array
    own: Array
    lag: Array
    shared: Array
    by_unit: sp.csc_array
    origin: Array
    to_reference: Changes | None = None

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

"""The best linear predictor of some units' responses from the others' (Goulard, Laurent and Thomas-Agnan, 2017).

With the precision Q = F'F, E[y_o - mean_o | y_s] = -inv(Q_oo) Q_os (y_s - mean_s), for wanted units o and known s.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..arrays import Array
from ..operator.solve import factorize
from .process import SpatialProcess

BLOCK_CELLS = 2_000_000
"""Right sides are made dense this many cells at a time."""


class NewUnits(NamedTuple):
    """The units of a prediction, of which some are ``wanted``. ``mean`` is Z beta, before it spreads over the graph.

    ``y`` is NaN where it is not known. ``roots`` are those of the units' observation weights.
    The response saw z plus the ``offset`` in the known y.
    """

    process: SpatialProcess
    theta: Array
    mean: Array
    y: Array
    wanted: Array
    roots: Array
    offset: Array | float = 0.0

    def weighted_filter(self) -> sp.csr_array:
        return sp.diags_array(self.roots) @ self.process.filter(self.theta)

    def expected(self, given: bool) -> Array:
        """y at the wanted units: E[y] or, ``given`` the others' y, the best linear predictor."""
        spread = self.process.spread_mean(self.theta, self.mean)
        if not given or not self.theta.any():
            return spread[self.wanted]
        return spread[self.wanted] + conditional_shift(self.weighted_filter(), self.y - spread, self.wanted)


def conditional_shift(system: sp.csr_array, errors: Array, wanted: Array) -> Array:
    """E[y_i - mean_i] for the ``wanted`` units, given the other units' ``errors``, which are NaN if unknown.

    ``system`` is the process's filter A. The precision matrix Q = A'A is sparse, so this needs no dense
    inverse. A wanted unit's own error is left out, even if it is known.
    """
    return _conditioned(system, errors, wanted)[0][wanted]


def conditional_moments(system: sp.csr_array, errors: Array) -> tuple[Array, Array]:
    """That shift for every unit, and the variance that is left, as a multiple of sigma²."""
    shift, precisions, factor = _conditioned(system, errors, np.arange(len(errors)))
    unknown = np.flatnonzero(np.isnan(errors))
    variances = np.empty(len(errors))
    variances[~np.isnan(errors)] = 1 / precisions
    if unknown.size:
        variances[unknown] = _quadratic_forms(factor, sp.eye_array(len(unknown), format="csc"))
    return shift, variances


def _conditioned(system: sp.csr_array, errors: Array, wanted: Array) -> tuple[Array, Array, Any]:
    """The shifts; the conditional precision of each wanted unit that is known; and Q's factor on the unknown."""
    precision = (system.T @ system).tocsr()
    unknown, known = np.flatnonzero(np.isnan(errors)), wanted[~np.isnan(errors[wanted])]
    filled, diagonal = np.nan_to_num(errors), precision.diagonal()[known]
    factor = None
    if unknown.size:
        rows = precision[unknown]
        factor = factorize(rows[:, unknown].tocsc())
        filled[unknown] = -factor.solve(rows @ filled)
        diagonal -= _quadratic_forms(factor, rows[:, known].tocsc())
    filled[known] -= (precision @ filled)[known] / diagonal
    return filled, diagonal, factor


def _quadratic_forms(factor: Any, columns: sp.csc_array) -> Array:
    """c' inv(M) c for each column c, from a factor of M."""
    forms = np.zeros(columns.shape[1])
    used = np.flatnonzero(np.diff(columns.indptr))
    for part in np.array_split(used, 1 + len(used) * columns.shape[0] // BLOCK_CELLS):
        block = columns[:, part].toarray()
        forms[part] = np.einsum("ij,ij->j", block, factor.solve(block))
    return forms

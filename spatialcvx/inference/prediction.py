"""The best linear predictor of some units' responses from the others', and Moran's I."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.special import ndtr

from ..arrays import Array
from ..spatial.operator import Operator
from ..spatial.solve import factorize


def conditional_shift(system: sp.csr_array, errors: Array, wanted: Array) -> Array:
    """E[y_i - mean_i] for the ``wanted`` units, given the other units' ``errors``, which are NaN if unknown.

    ``system`` is the process's filter A. The precision matrix Q = A'A is sparse, so this needs no dense
    inverse. A wanted unit's own error is left out, even if it is known.
    """
    precision = (system.T @ system).tocsr()
    unknown, known = np.flatnonzero(np.isnan(errors)), wanted[~np.isnan(errors[wanted])]
    filled, diagonal = np.nan_to_num(errors), precision.diagonal()[known]
    if unknown.size:
        rows = precision[unknown]
        factor = factorize(rows[:, unknown].tocsc())
        filled[unknown] = -factor.solve(rows @ filled)
        links = rows[:, known].tocsc()
        near = np.flatnonzero(np.diff(links.indptr))
        for part in np.array_split(near, 1 + len(near) * len(unknown) // 2_000_000):
            block = links[:, part].toarray()
            diagonal[part] -= np.einsum("ij,ij->j", block, factor.solve(block))
    filled[known] -= (precision @ filled)[known] / diagonal
    return filled[wanted]


def morans_i(space: Operator, values: Array) -> tuple[float, float]:
    """Moran's I, and its two-sided p-value for independent normal values."""
    W, n, centred = space.W, space.n, values - values.mean()
    total = W.sum()
    statistic = n / total * (centred @ (W @ centred)) / max(centred @ centred, 1e-300)
    pairs, margins = np.sum((W + W.T).data ** 2) / 2, np.sum((W.sum(axis=0) + W.sum(axis=1)) ** 2)
    variance = (n * n * pairs - n * margins + 3 * total**2) / ((n * n - 1.0) * total**2) - 1 / (n - 1) ** 2
    return float(statistic), float(2 * ndtr(-abs(statistic + 1 / (n - 1)) / np.sqrt(max(variance, 1e-300))))

"""The best linear predictor of some units' responses from the others'."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ..arrays import Array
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

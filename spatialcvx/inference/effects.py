"""A variable's contribution to Z beta, with pointwise intervals."""

from __future__ import annotations

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .covariance import critical_value
from .intervals import intervals
from .limits import cutter
from .reference import reference
from .result import Result


def effect_table(
    result: Result, columns: sp.csr_array, at: pd.Index, level: float, robust: bool, conditional: bool
) -> pd.DataFrame:
    """``columns`` has a row of Z for each of the values ``at``, with zeros where the variable has no part."""
    scaling, count = result.objective.scaling, columns.shape[1]
    estimate = columns @ scaling(result.x)[:count]
    slopes = sp.csr_array(columns @ scaling.matrix[:count])
    normal = reference(result, robust, conditional)
    centre = estimate + slopes @ (normal.result.x + normal.step - result.x)
    errors = np.linalg.norm(slopes @ normal.root, axis=1)
    cut = cutter(result, normal, slopes, estimate)
    found = intervals(estimate, centre, errors, critical_value(level), cut)
    return pd.DataFrame({"estimate": estimate, "lower": found.lower, "upper": found.upper}, at)

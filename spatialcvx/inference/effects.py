"""A variable's contribution to Z beta, with pointwise intervals."""

from __future__ import annotations

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .covariance import covariance_root, critical_value
from .result import Result


def effect_table(result: Result, columns: sp.csr_array, at: pd.Index, level: float, robust: bool) -> pd.DataFrame:
    """``columns`` has a row of Z for each of the values ``at``, with zeros where the variable has no part."""
    scaling, count = result.objective.scaling, columns.shape[1]
    estimate = columns @ scaling(result.x)[:count]
    errors = np.linalg.norm(columns @ scaling.matrix[:count] @ covariance_root(result, robust), axis=1)
    half = critical_value(level) * errors
    return pd.DataFrame({"estimate": estimate, "lower": estimate - half, "upper": estimate + half}, at)

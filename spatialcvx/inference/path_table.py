"""The path as a table."""

from __future__ import annotations

from typing import Any

import pandas as pd

from ..fitting.criteria import CRITERIA
from ..rules.rule import RHO
from .result import Result


def path_table(result: Result, lam: Any) -> pd.DataFrame:
    """A row for each fit on the path. ``lam`` is the estimator's argument."""
    points = result.fit.path
    spatial = [result.spatial_params(point.solution.x) for point in points]
    columns: dict[str, Any] = {
        "lam": [point.lam for point in points],
        "selected": [point.score.selected for point in points],
        "df": [point.score.df for point in points],
    }
    for name in result.process.names or [RHO]:
        columns[name] = [params.get(name, 0.0) for params in spatial]
    for criterion in CRITERIA:
        columns[criterion] = [point.score.plain(criterion) for point in points]
    if result.family.adjusts_criteria:
        used = lam if isinstance(lam, str) and lam in CRITERIA else "bic"
        columns["adjusted"] = [point.score[used] for point in points]
    if result.fit.cv is not None:
        columns["cv"] = result.fit.cv
    columns["converged"] = [point.solution.converged for point in points]
    return pd.DataFrame(columns)

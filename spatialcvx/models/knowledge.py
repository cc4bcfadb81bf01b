"""Tie the rules on impacts, and the priors, to a model's variables and its spatial process."""

from __future__ import annotations

import numpy as np

from ..data.dataset import Dataset
from ..objective.changes import Changes
from ..objective.impact_rows import ImpactRows
from ..objective.process import SpatialProcess
from ..rules.ruleset import RuleSet


def impact_rows(rules: RuleSet, process: SpatialProcess, data: Dataset) -> tuple[ImpactRows | None, ImpactRows | None]:
    """The rows of the rules on impacts, checked for conflicts, and those of the priors."""
    size = len(rules.names.all)
    held = np.array([getattr(data.settings, name) for name in process.names], float) * process.radii

    def rows_of(table: RuleSet | None) -> ImpactRows | None:
        if table is None:
            return None
        if len(table.names.all) > size:
            return ImpactRows(table, size, process, data.user_variables.changes, held)
        none = np.zeros(0, int)  # following the variables through a formula takes time, and is not needed
        return ImpactRows(table, size, process, Changes.of_columns([], none, none, 1), held)

    on_impacts = rows_of(rules.on_impacts)
    if on_impacts is not None:
        on_impacts.check_feasible(rules)
    return on_impacts, rows_of(rules.priors)

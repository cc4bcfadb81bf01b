"""The selected model again, without the penalty."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..objective.likelihood import WeakRidge
from ..objective.penalty import PenaltyPlan
from .path import Path, PathPoint
from .task import Start


def selected_model(path: Path, chosen: PathPoint) -> tuple[Path, Start]:
    """A path that holds the chosen fit's zeros and ties, and shrinks nothing, at every lam; and its start."""
    objective, targets = path.objective, path.targets
    kept = (targets.lengths(chosen.solution.x) > 0) | ~targets.selectable
    walled = objective.allowing(kept)
    free = walled.face(walled.at(chosen.solution.x)).directions().shape[1]
    if free >= objective.n:
        raise ValueError(
            f"refit=True cannot estimate the selected model: it has {free:,} parameters for {objective.n:,} units. "
            "Use a penalty that drops more, such as penalty='scad' with lam='ebic'."
        )
    ridge = objective.find(WeakRidge)
    if ridge is not None and ridge.automatic:  # the family puts it back if the classes are separated
        walled = replace(walled, others=tuple(term for term in walled.others if term is not ridge))
    start = objective.family.refit(path.driver, walled, chosen.solution)
    walls = walled.penalty
    plan = PenaltyPlan(walls.targets, walls.covers, np.zeros(len(targets)), walls.lam * objective.scaling.unit)
    return replace(path, objective=start.objective, plan=plan), start

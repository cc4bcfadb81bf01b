"""Escape the local minima of SCAD and MCP by adding and dropping targets while the criterion falls."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ..arrays import Array
from ..objective.penalty import PenaltyTerm
from .driver import Solution
from .path import Path, PathPoint

_MOVES = 12
"""How many of the likeliest drops, and of the likeliest additions, a sweep tries."""


def improve(path: Path, best: PathPoint, lams: Array, criterion: str) -> PathPoint:
    """A fit with a lower criterion than ``best``, if one is found; else ``best``.

    The search compares unshrunk fits. Its winner is then refitted under the penalty, at the values of lam
    most likely to keep it, so the result is still a stationary point of the objective at its own lam.
    """
    level, found = _unshrunk(path, path.targets.lengths(best.solution.x) > 0, best.solution, criterion)
    for _ in range(50):
        glances = [(*_unshrunk(path, chosen, found, criterion, 1), chosen) for chosen in _moves(path, found)]
        glances.sort(key=lambda glance: glance[0])
        hopeful = [glance for glance in glances[:3] if glance[0] < level + math.log(path.objective.n)]
        fits = [_unshrunk(path, chosen, start, criterion) for _, start, chosen in hopeful]
        winner = min(fits, key=lambda fit: fit[0], default=(math.inf, found))
        if winner[0] > level - 1e-3:
            break
        level, found = winner
    if level > best.score[criterion] - 1e-3:
        return best
    for lam in _keeping(path, found, lams):
        stop = path.fit(lam, found)
        if stop.score[criterion] < best.score[criterion] - 1e-3:
            best = stop
        if stop.score[criterion] <= level + 1e-3:
            break
    return best


def _unshrunk(
    path: Path, chosen: Array, start: Solution, criterion: str, rounds: int | None = None
) -> tuple[float, Solution]:
    shrinkage = PenaltyTerm.allowing(path.targets, chosen)
    solution = path.driver.minimize(path.objective, shrinkage, start, rounds=rounds)
    score = path.score(PenaltyTerm.allowing(path.targets, True), solution)
    return score[criterion] if score.df <= path.largest_df else math.inf, solution


def _moves(path: Path, current: Solution) -> Iterator[Array]:
    targets = path.targets
    sizes = targets.lengths(current.x) * targets.factor
    pull = targets.lengths(path.objective.gradient(current.at))
    inside, outside = np.flatnonzero(sizes), np.flatnonzero(sizes == 0)
    for target in [*inside[np.argsort(sizes[inside])][:_MOVES], *outside[np.argsort(-pull[outside])][:_MOVES]]:
        chosen = sizes > 0
        chosen[target] ^= True
        yield chosen


def _keeping(path: Path, found: Solution, lams: Array) -> list[float]:
    """Values of lam around the largest that leaves every non-zero target unshrunk."""
    inside = path.targets.lengths(found.x) > 0
    zero = np.zeros_like(found.x)
    flat = [
        lam
        for lam in lams
        if np.all((path.shrinkage(lam).slopes(found.x) <= 1e-4 * path.shrinkage(lam).slopes(zero))[inside])
    ]
    first = max(flat, default=lams[0])
    return [1.01 * max(path.threshold(found), first / 1.02), *lams[lams >= first][:5]]

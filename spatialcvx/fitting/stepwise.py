"""Escape the local minima of SCAD and MCP by adding and dropping targets while the criterion falls."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..terms.penalties import FLAT
from .driver import Solution
from .path import Path, PathPoint

MOVES = 12
"""How many of the likeliest drops, and of the likeliest additions, a sweep tries for one round each."""

FINALISTS = 3
"""How many of those it then fits in full."""

MOST_SWEEPS = 50

REAL_GAIN = 1e-3
"""A smaller fall of the criterion is within the error of a rough fit."""

MARGIN = 1.01
"""A lam is kept this factor away from one at which a target would enter or begin to shrink."""

LAMS_TRIED = 5


class Candidate(NamedTuple):
    """The unshrunk fit of the ``chosen`` targets, and its criterion."""

    level: float
    solution: Solution
    chosen: Array


def improve(path: Path, best: PathPoint, lams: Array, criterion: str) -> PathPoint:
    """A fit with a lower criterion than ``best``, if one is found; else ``best``.

    The search compares unshrunk fits. Its winner is then refitted under the penalty, at the values of lam
    most likely to keep it, so the result is still a stationary point of the objective at its own lam.
    """
    found = _unshrunk(path, path.targets.lengths(best.solution.x) > 0, best.solution, criterion)
    for _ in range(MOST_SWEEPS):
        winner = _sweep(path, found, criterion)
        if winner.level > found.level - REAL_GAIN:
            break
        found = winner
    if found.level > best.score[criterion] - REAL_GAIN:
        return best
    for lam in _lams_that_keep(path, found.solution, lams):
        point = path.fit(lam, found.solution)
        if point.score[criterion] < best.score[criterion] - REAL_GAIN:
            best = point
        if point.score[criterion] <= found.level + REAL_GAIN:
            break
    return best


def _sweep(path: Path, current: Candidate, criterion: str) -> Candidate:
    """The best of the models that differ from the current one by one target."""
    glances = [_unshrunk(path, chosen, current.solution, criterion, 1) for chosen in _moves(path, current.solution)]
    glances.sort(key=lambda glance: glance.level)
    # One round understates a model, so give it the price of a column in its favour.
    hopeful = [glance for glance in glances[:FINALISTS] if glance.level < current.level + math.log(path.objective.n)]
    fits = [_unshrunk(path, glance.chosen, glance.solution, criterion) for glance in hopeful]
    return min(fits, key=lambda fit: fit.level, default=current)


def _unshrunk(path: Path, chosen: Array, start: Solution, criterion: str, rounds: int | None = None) -> Candidate:
    solution = path.driver.minimize(path.objective.allowing(chosen), start, rounds=rounds)
    score = path.score(path.objective.allowing(True), solution)
    level = score[criterion] if score.df <= path.largest_df else math.inf
    return Candidate(level, solution, chosen)


def _moves(path: Path, current: Solution) -> Iterator[Array]:
    """Drop one of the smallest targets, or add one of those that the gradient pulls hardest."""
    targets = path.targets
    sizes = targets.lengths(current.x) * targets.factor
    pull = targets.lengths(path.objective.loss_gradient(current.at))
    inside, outside = np.flatnonzero(sizes), np.flatnonzero(sizes == 0)
    smallest = inside[np.argsort(sizes[inside])][:MOVES]
    keenest = outside[np.argsort(-pull[outside])][:MOVES]
    for target in [*smallest, *keenest]:
        chosen = sizes > 0
        chosen[target] = not chosen[target]
        yield chosen


def _lams_that_keep(path: Path, found: Solution, lams: Array) -> list[float]:
    """Values of lam around the largest that leaves every non-zero target unshrunk."""
    inside = path.targets.lengths(found.x) > 0

    def is_flat(lam: float) -> bool:
        return bool(np.all((path.term(lam).lla_weights(found.x) <= FLAT * path.weights_at_zero(lam))[inside]))

    largest = max(filter(is_flat, lams), default=lams[0])
    return [MARGIN * max(path.threshold(found), largest / (2 * MARGIN - 1)), *lams[lams >= largest][:LAMS_TRIED]]

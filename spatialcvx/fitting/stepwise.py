"""Escape the local minima of SCAD and MCP by adding and dropping targets while the criterion falls."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..objective.penalty import PenaltyTerm
from ..terms.penalties import FLAT, goes_flat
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
    open_to_choice = path.penalty.selecting & path.penalty.where(goes_flat)
    if not open_to_choice.any():
        return best
    search = _Search(path, path.penalty.at(best.lam), open_to_choice, criterion)
    found = search.unshrunk(path.targets.lengths(best.solution.x) > 0, best.solution)
    for _ in range(MOST_SWEEPS):
        winner = search.sweep(found)
        if winner.level > found.level - REAL_GAIN:
            break
        found = winner
    if found.level > best.score[criterion] - REAL_GAIN:
        return best
    for lam in search.lams_that_keep(found.solution, lams):
        point = path.fit(lam, found.solution)
        if point.score[criterion] < best.score[criterion] - REAL_GAIN:
            best = point
        if point.score[criterion] <= found.level + REAL_GAIN:
            break
    return best


@dataclass(frozen=True)
class _Search:
    """The targets that are not ``open_to_choice`` keep the penalty that they have in ``term``."""

    path: Path
    term: PenaltyTerm
    open_to_choice: Array
    criterion: str

    def unshrunk(self, chosen: Array, start: Solution, rounds: int | None = None) -> Candidate:
        path, objective = self.path, self.path.objective
        restricted = objective.penalized(self.term.with_partial_support(self.open_to_choice, chosen))
        solution = path.driver.minimize(restricted, start, rounds=rounds)
        in_use = path.targets.lengths(solution.x) > 0  # a rule may have kept a target that was not chosen
        score = path.score(objective.penalized(self.term.with_partial_support(self.open_to_choice, in_use)), solution)
        level = score[self.criterion] if score.df <= path.largest_df else math.inf
        return Candidate(level, solution, chosen)

    def sweep(self, current: Candidate) -> Candidate:
        """The best of the models that differ from the current one by one target."""
        previews = [self.unshrunk(chosen, current.solution, 1) for chosen in self._moves(current.solution)]
        previews.sort(key=lambda preview: preview.level)
        # One round understates a model, so give it the price of a column in its favour.
        ceiling = current.level + math.log(self.path.objective.n)
        fits = [self.unshrunk(each.chosen, each.solution) for each in previews[:FINALISTS] if each.level < ceiling]
        return min(fits, key=lambda fit: fit.level, default=current)

    def _moves(self, current: Solution) -> Iterator[Array]:
        """Drop one of the smallest targets, or add one of those with the largest gradient."""
        targets = self.path.targets
        sizes = targets.lengths(current.x) * targets.factor / targets.root_size
        pulls = targets.pulls(self.path.objective.loss_gradient(current.at), current.x) / targets.root_size
        inside = np.flatnonzero(self.open_to_choice & (sizes > 0))
        outside = np.flatnonzero(self.open_to_choice & (sizes == 0))
        smallest = inside[np.argsort(sizes[inside])][:MOVES]
        steepest = outside[np.argsort(-pulls[outside])][:MOVES]
        for target in [*smallest, *steepest]:
            chosen = sizes > 0
            chosen[target] = not chosen[target]
            yield chosen

    def lams_that_keep(self, found: Solution, lams: Array) -> list[float]:
        """Values of lam around the largest that leaves every non-zero target unshrunk."""
        path = self.path
        inside = self.open_to_choice[path.penalty.selecting] & (path.lengths(found.x) > 0)
        flat = [lam for lam in lams if np.all(path.share_of_slope(lam, found.x)[inside] <= FLAT)]
        largest = max(flat, default=lams[0])
        return [MARGIN * max(path.threshold(found), largest / (2 * MARGIN - 1)), *lams[lams >= largest][:LAMS_TRIED]]

"""The warm-started path over lam."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Array, rms
from ..objective.objective import Objective
from ..objective.penalty import PenaltyGroups, PenaltyTerm
from ..terms.penalties import Penalty
from .criteria import Score, score
from .driver import ROUGH, Driver, Solution


@dataclass(frozen=True)
class PathPoint:
    """One fit on the path."""

    lam: float
    solution: Solution
    score: Score


@dataclass(frozen=True)
class Path:
    """A family of fits: target j has the penalty's lam times ``relative[j]``.

    ``ratio`` weighs log|A| in the criterion of a robust loss. ``tick`` is called after each fit.
    """

    driver: Driver
    objective: Objective
    targets: PenaltyGroups
    penalty: Penalty
    relative: Array
    ratio: float
    tick: Callable[[], object] = lambda: None
    inflation: float = 1.0

    def shrinkage(self, lam: float) -> PenaltyTerm:
        return PenaltyTerm(self.targets, self.penalty, lam * self.relative, self.objective.region.scaling.unit)

    def score(self, shrinkage: PenaltyTerm, solution: Solution) -> Score:
        found = score(self.objective, shrinkage, solution.at, self.driver.held, self.ratio)
        return replace(found, inflation=self.inflation)

    def fit(self, lam: float, start: Solution, tol: float = ROUGH) -> PathPoint:
        shrinkage = self.shrinkage(lam)
        solution = self.driver.minimize(self.objective, shrinkage, start, tol)
        self.tick()
        return PathPoint(float(lam), solution, self.score(shrinkage, solution))

    def walk(self, lams: Iterable[float], start: Solution) -> Iterator[PathPoint]:
        for lam in lams:
            stop = self.fit(lam, start)
            start = stop.solution
            yield stop

    @cached_property
    def _unit_slopes(self) -> Array:
        """The slope at zero for each unit of lam."""
        lam = math.sqrt(self.objective.region.scaling.unit)
        slopes = self.shrinkage(lam).slopes(np.zeros(self.objective.surface.size)) / lam
        if not np.all(np.isfinite(slopes) & (slopes > 0)):
            raise ValueError(f"The penalty {self.penalty!r} needs a finite, positive derivative at 0.")
        return slopes

    def threshold(self, start: Solution) -> float:
        """About the lam below which some zero of ``start`` would leave zero."""
        pull = self.targets.lengths(self.objective.gradient(self.objective.at(start.x))) / self._unit_slopes
        return float(pull.max(where=self.targets.lengths(start.x) == 0, initial=0.0))

    def grid(self, start: Solution, count: int) -> Array:
        """Rising values, from where the penalty is lost in the noise to about where it zeroes everything."""
        objective, targets = self.objective, self.targets
        point = objective.at(start.x)
        curvature = np.mean(objective.loss.curvature(point.u)) if objective.surface.binary else 1.0
        sizes = targets.lengths(start.x) * curvature
        noise = objective.scale * np.linalg.norm(point.slopes) / objective.n
        floor = max(noise, 1e-8) / self._unit_slopes.max()
        top = max(self.threshold(start), np.max(sizes / self._unit_slopes), floor) * (1 + 1e-6)
        return np.geomspace(np.clip(0.05 * floor, 1e-9 * top, 1e-2 * top), top, count)

    def trace(self, lams: Array, start: Solution, criterion: str | None) -> list[PathPoint]:
        """Fits by falling lam, walked both ways from the lam that suits ``start``.

        With a criterion the grid is only a guide: it is extended up to where the solution stops changing,
        and cut where the model grows too large to judge.
        """
        anchor = min(int(np.searchsorted(lams, self.threshold(start))), len(lams) - 1)
        if not self.targets.lengths(start.x).any():
            anchor = len(lams) - 1
        if criterion is None:
            stops = list(self.walk(lams[anchor:], start))[::-1]
            return stops + list(self.walk(lams[:anchor][::-1], stops[-1].solution))
        stops = self._ascend(lams[anchor:], start, criterion)[::-1]
        for stop in self.walk(lams[:anchor][::-1], stops[-1].solution):
            if stop.score.df > self.largest_df:
                break
            stops.append(stop)
        while len(stops) > 1 and self._at_limit(stops[1], stops[0]) and self._same(stops[0], stops[1]):
            del stops[0]
        return stops

    @property
    def largest_df(self) -> float:
        """Where a path over more coefficients than half the units ends: near saturation criteria mislead."""
        n, size = self.objective.n, self.objective.surface.size
        if size <= n / 2:
            return math.inf
        per_target = self.targets.groups.shape[1] if len(self.targets.groups) else 1
        unpenalised = size - len(self.targets.entries(np.ones(len(self.targets), bool)))
        return min(per_target * n / math.log(n), n / 2) + unpenalised + 2

    def _ascend(self, lams: Array, start: Solution, criterion: str) -> list[PathPoint]:
        stops: list[PathPoint] = []
        for stop in self.walk(np.append(lams, lams[-1] * 1.5 ** np.arange(1, 30)), start):
            stops.append(stop)
            if not stop.score.selected:
                break
            if len(stops) > 1 and stop.lam > lams[-1] and self._at_limit(stops[-2], stop):
                break
            # An index is not identified once its functions are gone, so go no further than a hopeless fit.
            best = min(earlier.score[criterion] for earlier in stops)
            if len(self.targets.groups) and stop.score[criterion] > best + self.objective.n:
                break
        return stops

    def _same(self, one: PathPoint, other: PathPoint) -> bool:
        return rms(self.targets.lengths(one.solution.x - other.solution.x)) <= 1e-5

    def _at_limit(self, lower: PathPoint, upper: PathPoint) -> bool:
        """Whether only the rules keep the fit from shrinking further."""
        shrinkage, x = self.shrinkage(lower.lam), lower.solution.x
        pressed = np.all(shrinkage.slopes(x) >= 0.5 * shrinkage.slopes(np.zeros_like(x)))
        return bool(pressed) and self._same(lower, upper)

"""The path over lam: each fit starts from its neighbour's, as in glmnet (Friedman, Hastie and Tibshirani, 2010)."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Array, rms
from ..objective.function_penalty import FunctionPenalty
from ..objective.objective import Objective
from ..objective.penalty import PenaltyTerm, Targets
from ..objective.term import Point
from ..progress import Tick, no_tick
from .criteria import Score, score
from .driver import ROUGH, Driver, Solution
from .search import minimize_globally
from .task import Strategy

WIDE = 0.5
"""A problem with more parameters than this for each unit has no usable fit of all its columns."""

BELOW_NOISE = 0.05
"""The grid ends at this share of the lam that the gradient's noise alone would reach."""

LEAST_SPAN, MOST_SPAN = 1e2, 1e9
"""Limits on the ratio of the grid's ends."""

LEAST_NOISE = 1e-8
"""A perfect fit has no noise, but its grid still needs an end."""

PAST_THE_KINK = 1 + 1e-6
"""The top of the grid lies just past the lam at which the last target reaches zero, so rounding cannot keep it."""

LEAST_RIDGE, MOST_RIDGE = 1e-2, 1e3
"""A ridge has no lam at which the path ends. Its curvature runs from the first over n, which is lost in the
noise, to the second times the loss's, which leaves each column a thousandth of a df."""

GROWTH, MOST_GROWTHS = 1.5, 29
"""Under rules the solution may still change above the grid, so the path goes on up in such steps."""

ALL_BUT_STILL = 1e-3
"""A smooth penalty never reaches zero. Its path ends when a step of GROWTH moves no coefficient by this much."""

SAME = 1e-5
"""Fits whose targets differ by less are one: rough fits are no more precise."""


@dataclass(frozen=True)
class PathPoint:
    """One fit on the path."""

    lam: float
    solution: Solution
    score: Score


@dataclass(frozen=True)
class Path:
    """The fits of an objective under a penalty at each lam.

    ``ratio`` weighs log|A| in the criteria. ``tick`` is called after each fit. ``inflation`` is the design effect.
    """

    driver: Driver
    objective: Objective
    penalty: PenaltyTerm
    strategy: Strategy
    ratio: float
    tick: Tick = no_tick
    inflation: float = 1.0

    @property
    def targets(self) -> Targets:
        return self.penalty.targets

    def score(self, objective: Objective, solution: Solution) -> Score:
        found, support = score(objective, solution.at, self.ratio)
        found = self.strategy.adjusted(found, objective, solution.at, support)
        return found if self.inflation == 1 else replace(found, inflation=self.inflation)

    def fit(self, lam: float, start: Solution, tol: float = ROUGH) -> PathPoint:
        objective = self.objective.penalized(self.penalty.at(lam))
        solution = minimize_globally(self.driver, objective, start, tol)
        self.tick()
        return PathPoint(float(lam), solution, self.score(objective, solution))

    def walk(self, lams: Iterable[float], start: Solution) -> Iterator[PathPoint]:
        for lam in lams:
            point = self.fit(lam, start)
            start = point.solution
            yield point

    def lengths(self, x: Array) -> Array:
        """Those of the targets that the path keeps or drops."""
        return self.targets.lengths(x)[self.penalty.selecting]

    def share_of_slope(self, lam: float, x: Array) -> Array:
        """For each of those, the share of its slope at zero that the penalty still has at x."""
        term, selecting = self.penalty.at(lam), self.penalty.selecting
        return term.slopes(self.targets.lengths(x))[selecting] / term.slopes_at_zero[selecting]

    @cached_property
    def _typical_lam(self) -> float:
        """Of the size of y, where a user's penalty is well behaved."""
        return math.sqrt(self.objective.scaling.unit)

    @cached_property
    def _unit_weights(self) -> Array:
        """The penalty's slope at zero for each unit of lam."""
        weights = self.penalty.at(self._typical_lam).slopes_at_zero[self.penalty.selecting] / self._typical_lam
        if not np.all(np.isfinite(weights) & (weights > 0)):
            penalties = " + ".join(repr(cover.penalty) for cover in self.penalty.covers)
            raise ValueError(f"The penalty {penalties} needs a finite, positive derivative at 0.")
        return weights

    def threshold(self, start: Solution) -> float:
        """About the lam below which some zero of ``start`` would leave zero."""
        gradient = self.objective.datafit.gradient(self.objective.at(start.x, start.point))
        gradient_norms = self.targets.gradient_norms(gradient, start.x)[self.penalty.selecting] / self._unit_weights
        return float(gradient_norms.max(where=self.lengths(start.x) == 0, initial=0.0))

    def grid(self, start: Solution, count: int) -> Array:
        """Rising values, from where the penalty is lost in the noise to about where it zeroes everything."""
        if not self._functions:
            return self._grid_of_targets(start, count)
        point = self.objective.at(start.x, start.point)
        gradient_norms = np.abs(self.objective.datafit.gradient(point))
        gradient_norms += np.abs(start.x) * self.objective.datafit.mean_curvature(point)
        ends = list(self._grid_of_targets(start, 2)) if self.penalty.relative.any() else []
        for function, relative in self._functions:
            slopes, noise = relative * function.slopes(start.x), self._noise(point)
            if np.isnan(slopes).all():
                raise ValueError(f"The penalty {function.written.penalty!r} is flat, so no lam can be chosen for it.")
            ends += [
                BELOW_NOISE * noise / np.nanmax(slopes),
                np.nanmax((gradient_norms[function.entries] + noise) / slopes),
            ]
        return np.geomspace(min(ends), max(ends), count)

    @cached_property
    def _functions(self) -> list[tuple[FunctionPenalty, float]]:
        """The penalties given as functions whose lam follows the path's, and their multiples of it."""
        shares = [share for share in self.penalty.shares if share.relative > 0]
        return [(share.function, share.relative) for share in shares if isinstance(share.function, FunctionPenalty)]

    def _noise(self, point: Point) -> float:
        return max(self.objective.datafit.gradient_noise(point), LEAST_NOISE)

    def _grid_of_targets(self, start: Solution, count: int) -> Array:
        objective, datafit = self.objective, self.objective.datafit
        point = objective.at(start.x, start.point)
        if not self.penalty.selecting.any():
            return self._ridge_grid(count) * datafit.mean_curvature(point)
        floor = self._noise(point) / self._unit_weights.max()
        # A lasso zeroes a coefficient when its weight reaches the coefficient's size times the loss's curvature.
        zeroing = self.lengths(start.x) * datafit.mean_curvature(point) / self._unit_weights
        top = max(self.threshold(start), zeroing.max(), floor) * PAST_THE_KINK
        bottom = np.clip(BELOW_NOISE * floor, top / MOST_SPAN, top / LEAST_SPAN)
        return np.geomspace(bottom, top, count)

    def _ridge_grid(self, count: int) -> Array:
        curvatures = self.penalty.at(self._typical_lam).curvatures(np.ones(len(self.targets))) / self._typical_lam
        curvatures = curvatures[self.penalty.relative > 0]
        if not np.all(np.isfinite(curvatures) & (curvatures > 0)):
            raise ValueError("The penalty needs a finite, positive derivative at 0, or one that rises from 0.")
        return np.geomspace(LEAST_RIDGE / self.objective.n / curvatures.max(), MOST_RIDGE / curvatures.min(), count)

    def trace(self, lams: Array, start: Solution, criterion: str | None) -> list[PathPoint]:
        """Fits by falling lam, walked both ways from the lam that suits ``start``.

        With a criterion the grid is only a guide: it is extended up to where the solution stops changing,
        and cut where the model grows too large to judge.
        """
        anchor = len(lams) - 1
        if self.lengths(start.x).any():
            anchor = min(int(np.searchsorted(lams, self.threshold(start))), anchor)
        upward, downward = lams[anchor:], lams[:anchor][::-1]
        if criterion is None:
            points = list(self.walk(upward, start))[::-1]
            return points + list(self.walk(downward, points[-1].solution))

        points = self._ascend(upward, start, criterion)[::-1]
        for point in self.walk(downward, points[-1].solution):
            if point.score.df > self.largest_df:
                break
            points.append(point)
        while (
            len(points) > 1
            and (self.penalty.selecting.any() or self._functions)
            and self._at_limit(points[1], points[0])
        ):
            del points[0]
        return points

    @cached_property
    def largest_df(self) -> float:
        """Where the path of a wide problem ends, at n / log n targets: near saturation the criteria mislead."""
        if self.objective.p_over_n <= WIDE:
            return math.inf
        n, targets = self.objective.n, self.targets
        per_target = round(targets.root_size.max() ** 2)
        penalized = len(targets.entries(np.ones(len(targets), bool)))
        unpenalized = self.objective.layout.n_coefficients - penalized
        return min(per_target * n / math.log(n), n / 2) + unpenalized + 3  # with rho, sigma² and one to spare

    def _ascend(self, lams: Array, start: Solution, criterion: str) -> list[PathPoint]:
        points: list[PathPoint] = []
        beyond = lams[-1] * GROWTH ** np.arange(1, MOST_GROWTHS + 1)
        for point in self.walk(np.append(lams, beyond), start):
            points.append(point)
            if not self.lengths(point.solution.x).any() and not self._functions:
                break
            if len(points) > 1 and point.lam > lams[-1] and self._at_limit(points[-2], point, ALL_BUT_STILL):
                break
            if not self.objective.predictor.has_null_model:
                best = min(earlier.score[criterion] for earlier in points)
                if point.score[criterion] > best + self.objective.n:  # the loss has grown by a factor of e
                    break
        return points

    def _at_limit(self, lower: PathPoint, upper: PathPoint, of_functions: float = SAME) -> bool:
        """Whether a larger lam changes nothing more, as when the rules keep coefficients from zero."""
        x = lower.solution.x
        # SCAD's fit is also constant while its slope is zero, so the slopes must be at least half of lam.
        pressed = np.all(self.share_of_slope(lower.lam, x) >= 1 / 2)
        move = x - upper.solution.x
        if any(np.abs(move[function.entries]).max() > of_functions for function, _ in self._functions):
            return False
        return bool(pressed) and (not self.penalty.selecting.any() or rms(self.lengths(move)) <= SAME)

"""``Problem.tune``: a path over one parameter, each fit from its neighbour's, and the estimators' choice along it."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache

import cvxpy as cp
import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import SolverFailedError
from ..fitting.choice import CRITERION_TIE, CV_TIE
from ..fitting.criteria import CRITERIA, Score
from ..progress import Tick
from ..rules.rule import RHO
from .data_terms import Estimate
from .freedom import degrees_of_freedom
from .loop import Alternation, Begin
from .parts import Parts
from .solved import Solved
from .starts import ROUGH, Prepared, other_mode

VALUES = 20
"""The size of a grid."""

ROUGH_DEVIANCE = 0.05
"""A fit on the path ends when a round gains about this little in deviance."""

CLOSE, FINE = 0.5, 1e-4
"""Fits whose criterion is that close to the least are done again with this tolerance, which the folds have too."""

STILL = 0.1
"""The grid ends where the deviance is this close to its limit."""

STRONGEST, WEAKEST = (1e6, 1e4, 1e2), (1e-8, 1e-5, 1e-2)
"""Those limits are taken at such multiples of a typical value: the first that a solver can do."""

BISECTIONS = 7
POWERS = 10.0 ** np.arange(-30, 31)


def typical_value(parts: Parts, parameter: cp.Parameter, given: Array | None) -> tuple[float, bool]:
    """About the value at which the penalty costs as much as the loss, if each variable is as large as the noise; and
    whether a larger value is a stronger penalty. Of ``given`` values it is the strongest."""

    def penalty(value: float) -> float:
        parameter.value = value
        return float(parts.typical(parts.penalty, parts.spread, even=True).sum())

    if given is not None:
        rises = penalty(given[-1]) > penalty(given[0])  # a bound in a constraint is weaker as it grows
        return float(given[-1] if rises else given[0]), rises
    costs = np.array([penalty(value) for value in POWERS])
    if not np.ptp(costs):
        raise ValueError(f"The penalty does not change with {parameter.name()}, so it has no grid. Pass values=.")
    size = parts.spread**2 if parts.response is None or parts.response.has_units else 1.0
    rises, added = bool(costs[-1] > costs[0]), costs - costs.min()
    large = POWERS[added >= min(size, added.max() / 2)]
    return float(large[0] if rises else large[-1]), rises


def largest_df(parts: Parts, is_own_grid: bool) -> float:
    """Near saturation the criteria mislead, so a wide problem's path ends at n / log n, as the estimators' does.

    Values that the user chose are followed further.
    """
    if not parts.is_wide:
        return math.inf
    return parts.n / (max(math.log(parts.n), 2) if is_own_grid else 2) + 3  # with rho, sigma² and one to spare


def grid(prepared: Prepared, parameter: cp.Parameter, typical: float, rises: bool) -> Array:
    """From where the penalty has done all that it can to where it is lost in the noise, or leaves too many df.

    Each end is found by bisection on single steps from zero. They are convex, so their deviance is monotone.
    """
    final, pilot, most = prepared.final, prepared.pilot, largest_df(prepared.final.parts, True)
    kappa = final.data.kappa(pilot)

    def value(log: float) -> float:
        return typical * math.exp(log if rises else -log)

    @cache
    def probe(log: float) -> tuple[float, Estimate]:
        parameter.value = value(log)
        found = final.first(pilot, ROUGH, Begin.ZERO)
        return 2 * final.parts.n * (found.loss / kappa - found.logdet), found

    def limit(multiples: tuple[float, ...]) -> float:
        for multiple in multiples:
            with suppress(SolverFailedError):
                probe(math.log(multiple))
                return math.log(multiple)
        return 0.0

    def is_too_weak(log: float) -> bool:
        deviance, found = probe(log)
        return deviance <= probe(low)[0] + STILL or (most < math.inf and degrees_of_freedom(final, found) > most)

    probe(0.0)  # the solver's units are set by the first solve
    low, high = limit(WEAKEST), limit(STRONGEST)
    top = _bisect(lambda log: probe(log)[0] >= probe(high)[0] - STILL, low, high)
    bottom = _bisect(is_too_weak, top, low)
    return np.geomspace(value(top), value(min(bottom, top - 1)), VALUES)


def _bisect(holds: Callable[[float], bool], false: float, true: float) -> float:
    for _ in range(BISECTIONS):
        middle = (false + true) / 2
        false, true = (false, middle) if holds(middle) else (middle, true)
    return true


@dataclass
class Path:
    """``values`` run from the strongest penalty to the weakest."""

    prepared: Prepared
    parameter: cp.Parameter
    values: Array
    tick: Tick

    def walk(self, final: Alternation, tol: float) -> Iterator[tuple[int, Solved]]:
        """As the estimators do: least squares goes down from the null model, and the others up from the full one."""
        parts, estimate = final.parts, self.prepared.pilot
        from_full = not (parts.is_least_squares or parts.is_wide)
        begin = Begin.WARM if from_full else Begin.ZERO
        for k in range(len(self.values))[:: -1 if from_full else 1]:
            self.parameter.value = self.values[k]
            estimate = final.run(estimate, tol, begin)
            if len(estimate.theta) > 1:
                estimate = other_mode(final, estimate, tol)
            begin = Begin.WARM
            self.tick()
            yield k, Solved.of(final, estimate, self.prepared.ratio)

    def refined(self, k: int, fit: Solved, tol: float) -> Solved:
        self.parameter.value = self.values[k]
        return Solved.of(fit.final, fit.final.run(fit.estimate, tol), fit.ratio)

    def choose(self, criterion: str, most_df: float) -> tuple[dict[int, Solved], int, Array | None]:
        """The fits with at most so many df, the place of the best, and the folds' deviances if they chose it."""
        final, fits = self.prepared.final, {}
        self.tick(0, planned=len(self.values))
        for k, fit in self.walk(final, math.sqrt(ROUGH_DEVIANCE / final.parts.n)):
            if fit.score.df > most_df:
                break
            fits[k] = fit
        if not fits:
            raise ValueError(
                f"Even at {self.values[0]:.4g} the fit has over {most_df:.0f} degrees of freedom for {final.parts.n} "
                "units, where no criterion can judge it. Pass stronger values, or penalise more of the variables."
            )
        if criterion == "cv":
            self.values = self.values[: len(fits)]
            cv = self.cross_validate()
            return fits, int(np.argmax(cv <= cv.min() + CV_TIE)), cv

        def level(fit: Solved) -> float:
            return replace(fit.score, inflation=inflation)[criterion]

        inflation = min(fits.values(), key=lambda fit: fit.score[criterion]).design_effect()
        least = min(map(level, fits.values()))
        close = [k for k in sorted(fits) if level(fits[k]) <= least + CLOSE]
        for place, k in enumerate(close if len(close) > 1 else []):
            # Where a concave penalty is flat the neighbour's fit is this one too, and is finished already.
            is_same = place and abs(fits[k].score.deviance - fits[k - 1].score.deviance) < ROUGH_DEVIANCE
            fits[k] = self.refined(k, fits[k - 1] if is_same and k - 1 in close else fits[k], FINE)
        least = min(level(fits[k]) for k in close)
        return fits, next(k for k in close if level(fits[k]) <= least + CRITERION_TIE), None

    def cross_validate(self) -> Array:
        """The deviance of the held-out units at each value. The graph stays whole."""
        final, parts = self.prepared.final, self.prepared.final.parts
        folds, totals = parts.sample.folds(0), np.zeros((len(self.values), 2))
        self.tick(0, planned=len(self.values) * len(np.unique(folds)))
        for fold in np.unique(folds):
            rows, training = np.flatnonzero(folds == fold), final.on(parts.on_units(np.flatnonzero(folds != fold)))
            if len(parts.on_units(rows).scored):
                for k, fit in self.walk(training, FINE):
                    with fit.restored():
                        totals[k] += parts.on_units(rows).n * np.array(training.data.held_out(fit.estimate, rows))
        means = totals / parts.n
        return parts.n * np.array([final.data.deviance(loss, logdet, self.prepared.ratio) for loss, logdet in means])


def path_table(values: Array, fits: dict[int, Solved], cv: Array | None) -> pd.DataFrame:
    """A row for each value. Those past the path's end are NaN."""

    def row(fit: Solved, score: Score) -> dict[str, float]:
        theta = {RHO: 0.0} | fit.parts.in_users_units(fit.estimate.theta)
        return theta | {"df": score.df} | {name: score.plain(name) for name in CRITERIA}

    table = pd.DataFrame.from_dict({k: row(fit, fit.score) for k, fit in fits.items()}, orient="index")
    if cv is not None:
        table["cv"] = pd.Series(cv)
    table = table.reindex(range(len(values)))
    table.insert(0, "lam", values)
    return table

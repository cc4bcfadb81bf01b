"""``Problem.bootstrap``: draw y from the fit, as the estimators do, and solve again with the parameters held."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import pandas as pd

from ..arrays import Array
from ..conic.fallback import restore
from ..inference.bootstrap import Bootstrap, parameter_table, replicates
from .data_terms import DataTerm
from .face import Face
from .latent import LatentTerm
from .loop import Alternation, Begin
from .own_response import OwnResponse
from .solved import Solved
from .starts import ROUGH, Prepared, best_fit, prepare

DRAW_DEVIANCE = 0.01
"""A refit ends when a round gains about this little in deviance. It is then within a few hundredths of an error."""


class Refit(NamedTuple):
    """The values of ``Parts.variables``, with theta and sigma²."""

    values: list[Array]
    theta: Array
    sigma2: float

    @classmethod
    def of(cls, solved: Solved) -> "Refit":
        values = [solved.estimate.values[variable] for variable in solved.parts.variables]
        return cls(values, solved.estimate.theta, solved.final.data.sigma2(solved.estimate))

    def equals(self, other: "Refit") -> bool:
        mine, theirs = (self.theta, *self.values), (other.theta, *other.values)
        return len(mine) == len(theirs) and all(map(np.array_equal, mine, theirs))

    def put(self, solved: Solved) -> None:
        restore(dict(zip(solved.parts.variables, self.values, strict=True)))


@dataclass(frozen=True, repr=False)
class ProblemBootstrap(Bootstrap):
    """It keeps the fit and then every refit, as plain tuples, for ``Problem.impacts``."""

    interval: str = "percentile"
    _fits: list[tuple[Any, ...]] = field(default_factory=list)

    def __repr__(self) -> str:
        return super().__repr__().replace(" intervals", f" {self.interval} intervals", 1)


def _refit(solved: Solved, source: DataTerm, generator: np.random.Generator) -> Refit | None:
    final, parts, estimate = solved.final, solved.parts, solved.estimate
    restore(estimate.values)
    new = parts.with_y(source.simulate(estimate, solved.score.df, generator))
    if isinstance(new.response, OwnResponse):
        new = replace(new, response=replace(new.response, y=new.y))
    elif new.response is not None:
        new.response.guess(new.y[new.scored], np.zeros(new.n))  # it raises if this y cannot be fitted
    elif np.ptp(new.filled) == 0:
        raise ValueError("y has only one class.")
    tol = max(np.sqrt(DRAW_DEVIANCE / parts.n), ROUGH)
    if parts.has_constants:
        prepared = prepare(partial(Alternation, final.solvers, final.max_iter), new, tol)
    else:  # the fit is the truth of this sample, so it may only say where theta starts
        again = final.on(new)
        is_convex = parts.is_wide or not parts.concave
        prepared = Prepared(again, estimate if is_convex else again.first(estimate, tol, Begin.FLAT), solved.ratio)
    best = best_fit(prepared, tol)
    restore(best.values)
    Face(new, prepared.final.data.scale).round()
    rounded = prepared.final.evaluate(best.theta, best.sites)
    return Refit.of(Solved.of(prepared.final, rounded, solved.ratio)) if best.converged else None


def bootstrap(
    solved: Solved,
    of: cp.Expression | None,
    labels: list[str],
    n: int,
    level: float,
    interval: str,
    draw: Any,
    seed: int,
    progress: bool | None,
) -> ProblemBootstrap:
    parts, free = solved.parts, np.isnan(solved.parts.held)
    names = parts.estimated_names

    def row(refit: Refit) -> Array:
        refit.put(solved)
        return np.append(
            [] if of is None else np.ravel(np.asarray(of.value), order="F"), (refit.theta / parts.process.scales)[free]
        )

    source = solved.final.data
    if isinstance(parts.response, OwnResponse):
        source = LatentTerm(parts, replace(parts.response, drawn=draw))
    with solved.restored():
        good, failures = replicates(partial(_refit, solved, source), n, 1, seed, progress)
        fits = [Refit.of(solved), *good.values()]
        estimate, *rows = map(row, fits)
    draws = pd.DataFrame(rows, list(good), [*labels, *names])
    table = parameter_table(estimate, draws, level, interval == "basic")
    selection = table["selected"][labels]
    return ProblemBootstrap(table, draws, failures, selection, level, interval=interval, _fits=list(map(tuple, fits)))

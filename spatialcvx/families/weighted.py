"""The residuals and the simulation of a continuous fit whose units do not all count alike."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..arrays import TINY, Array, rms
from ..inference.result import Result
from ..objective.cases import Cases
from ..objective.holes import HeldProjection, ProjectedPredictor

Draw = Callable[[Array], Array]


def equation_errors(result: Result) -> Array:
    """The weighted residuals of all the equations, in the units of y, with the unknown responses filled in."""
    predictor = result.objective.predictor
    if isinstance(predictor, ProjectedPredictor | HeldProjection):
        return result.spread * predictor.every_row(result.x)
    return result.spread * predictor.argument(result.x)


def unit_residuals(result: Result, cases: Cases) -> Array:
    """Unweighted, and NaN for a unit without an equation or a response."""
    return cases.on_units(np.where(cases.observed, equation_errors(result), np.nan), np.nan)


def error_variance(result: Result, cases: Cases) -> float:
    """That of a unit of mean weight."""
    return float(np.sum(equation_errors(result) ** 2) / cases.n)


def redrawn(result: Result, cases: Cases, generator: np.random.Generator, pool: Draw, flip: Draw | None) -> Array:
    """What new errors add to each unit's residual. A unit without an equation keeps its own, whatever it is.

    They are drawn from the ``pool`` of the residuals or, for the wild bootstrap, made by ``flip``.
    """
    old = equation_errors(result)
    # Residuals are smaller than errors: by what the holes took, and by the degrees of freedom that the fit spent.
    spent = result.fit.score.df - result.family.dispersion_df
    size = np.sqrt(np.sum(old**2) / max(cases.n - spent, 1))
    known = old[cases.observed] * size / max(rms(old[cases.observed]), TINY)
    new = generator.choice(pool(known), len(old))
    if flip is not None:
        new[cases.observed] = flip(known)
    return cases.on_units(new - old)

"""What each unit brings to a fit of a continuous response, where they do not all bring the same.

A unit has a response, which its neighbours' equations use, and an equation of its own, whose error has the
variance sigma² / w. It may lack either: the equation if w = 0, and the response if that is among the holes.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..process.predictors import Predictor
from ..process.process import SpatialProcess
from ..rules.rule import RHO, RHO_ERROR
from .missing import Holes, ProjectedPredictor


def cases_of(
    weights: Array, unknown: Array, lacking: Array, process: SpatialProcess, held: Array, unequal: bool, squares: bool
) -> Cases | None:
    """The cases when y is ``unknown`` at some units and the mean is ``lacking`` at some. None if all are alike."""
    acting = {name for name, value in zip(process.names, held, strict=True) if value != 0}
    none = np.zeros(len(weights), bool)
    if not acting:  # no equation needs another unit's y
        unknown, lacking = none, unknown | lacking
    if RHO_ERROR not in acting:  # a unit's mean is in its own equation alone
        weights, lacking = np.where(lacking, 0.0, weights), none
    elif RHO not in acting:  # only y less its mean is in any equation
        unknown, lacking = unknown | lacking, none
    has_holes = unknown.any() or lacking.any()
    if np.all(weights == 1) and not has_holes and not unequal:
        return None
    mean = float(weights[weights > 0].mean())
    holes = Holes.of(process, weights / mean, unknown, lacking) if has_holes else None
    return Cases(weights / mean, mean, unequal, squares, holes if holes and holes.rank else None)


@dataclass(frozen=True)
class Cases:
    """The case ``weights``, over the ``mean_weight`` of those that are not zero.

    ``unequal`` says that the variances may differ in ways that the weights do not tell. ``least_squares`` says
    whether the loss is a sum of squares.
    """

    weights: Array
    mean_weight: float
    unequal: bool
    least_squares: bool
    holes: Holes | None = None

    @cached_property
    def equations(self) -> Array:
        """The units that have one."""
        return np.flatnonzero(self.weights)

    @property
    def has_all_equations(self) -> bool:
        return len(self.equations) == len(self.weights)

    @cached_property
    def are_alike(self) -> bool:
        """Whether all the units have one weight, and a response."""
        return self.holes is None and not np.ptp(self.weights)

    @property
    def is_marginal(self) -> bool:
        """Whether the model is whole, and only responses are unknown: the known ones then have a likelihood."""
        return self.has_all_equations and (self.holes is None or self.holes.responses)

    @cached_property
    def observed(self) -> Array:
        """Which of the equations are of units whose response is known."""
        return ~np.isin(self.equations, [] if self.holes is None else self.holes.units)

    @cached_property
    def scored(self) -> Array:
        """The equations, by their place among all, whose residuals are in the loss.

        What is left of the equation of an unknown response is far smaller than an error. A sum of squares needs
        it, to be the likelihood's; a robust loss has one scale, and does without.
        """
        return np.flatnonzero(self.observed | self.least_squares)

    @property
    def n(self) -> int:
        """The number of independent residuals."""
        return len(self.equations) - (0 if self.holes is None else self.holes.rank)

    @property
    def is_tilted(self) -> bool:
        """Whether no log-determinant cancels the bias in theta, so that G_ii must be weighed unit by unit."""
        return self.unequal or not self.is_marginal or len(self.scored) < len(self.equations)

    @cached_property
    def roots(self) -> Array:
        """The factors that give the equations' errors one variance."""
        return np.sqrt(self.weights[self.equations])

    @cached_property
    def log_weights(self) -> float:
        """Their sum, which is the weights' part in 2 loglik."""
        return float(2 * np.log(self.roots).sum())

    def predictor(self, whole: Predictor) -> Predictor:
        """From the residuals of all the units, with any numbers for the unknown responses, to those in the loss."""
        weighted = whole.subset(self.equations).scaled(self.roots)
        if self.holes is None:
            return weighted
        return ProjectedPredictor(weighted, self.holes, self.scored, min(self.n, len(self.scored)))

    def on_units(self, values: Array, others: float = 0.0) -> Array:
        """Weighted values of the equations, unweighted and with a row for each unit."""
        full = np.full((len(self.weights), *values.shape[1:]), others)
        full[self.equations] = (values.T / self.roots).T
        return full

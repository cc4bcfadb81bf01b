"""The estimation sample: which rows enter a fit, how they are transformed, and how much each one counts.

A unit has a response, which its neighbours' equations use, and an equation of its own, whose error has the variance
sigma² / w. It may lack either: the equation if w = 0, and the response if that is missing.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ..arrays import TINY, Array, rms
from ..operator.graph import spatial_blocks
from ..operator.operator import Operator
from ..process.predictors import Predictor
from ..process.process import GMatrices, SpatialProcess
from ..rules.rule import RHO, RHO_ERROR
from .g_matrices import Equations, Links, ProjectedG, WeightedG
from .missing import MissingValues, ProjectedPredictor

FOLDS = 5

Draw = Callable[[Array], Array]


@dataclass(eq=False)
class EstimationSample:
    """A cross-section. ``observation_weights`` and ``missing_covariates`` have an entry for each observed row.

    A sample that a transformation makes a cross-section overrides only the first group of members. The loss, the
    criteria and the standard errors then work on its *own* rows, and the impacts on the observed ones.
    """

    cross_section: SpatialProcess
    observation_weights: Array
    missing_covariates: Array
    heteroskedastic: bool = False

    # The transformation of the rows

    @property
    def effects(self) -> str:
        """What ``reduce`` removes, in words, such as "unit". If it removes anything, the intercept goes too."""
        return ""

    @property
    def kind_of_effects(self) -> str:
        """The same, or "random"."""
        return self.effects

    @cached_property
    def observed(self) -> SpatialProcess:
        """The process on the observed rows."""
        return self.cross_section

    @cached_property
    def process(self) -> SpatialProcess:
        """The process on the sample's own rows."""
        return self.observed

    def reduce(self, values: Array) -> Array:
        """T @ values, from the observed rows to the own. T T' = I, so the errors stay uncorrelated."""
        return values

    def restore(self, values: Array) -> Array:
        """T' @ values."""
        return values

    @property
    def n_units(self) -> int:
        return len(self.observation_weights)

    def repeat(self, labels: Array) -> Array:
        """Something that each unit has, for each own row."""
        return labels

    def by_unit(self, values: Array) -> Array:
        """Own rows, restored. If units are observed repeatedly, a first axis runs over the repeats."""
        return self.restore(values)

    @property
    def is_clustered(self) -> bool:
        """Whether a unit has several rows, which robust standard errors must take together."""
        return False

    def describe(self) -> list[str]:
        """Its shape, for the summary."""
        return []

    # The rows that count, for one y

    def __post_init__(self) -> None:
        self.weights = self.own(self.observation_weights)
        self.mean_weight = 1.0
        self.missing: MissingValues | None = None
        self.least_squares = True

    def own(self, values: Array) -> Array:
        """Something that each observed row has, for each own row. Under effects a unit's rows must agree on it."""
        return self.repeat(values[: self.n_units]) if self.effects else values

    def given(self, y: Array, held: Array, least_squares: bool) -> Self:
        """The sample for an observed y, NaN where it is missing. ``weights`` then has a mean of 1 where it is not 0.

        A parameter that is ``held`` at 0 does not act, and then a missing value spoils fewer equations.
        """
        acting = {name for name, value in zip(self.process.names, held, strict=True) if value != 0}
        weights, no_y, no_x = self.weights, self.own(np.isnan(y)), self.own(self.missing_covariates)
        none = np.zeros(len(no_y), bool)
        if not acting:  # no equation needs another unit's y
            no_y, no_x = none, no_y | no_x
        if RHO_ERROR not in acting:  # a unit's covariates are in its own equation alone
            weights, no_x = np.where(no_x, 0.0, weights), none
        elif RHO not in acting:  # only y - Z beta is in any equation
            no_y, no_x = no_y | no_x, none
        made = self._weighted(weights)
        made.least_squares = least_squares
        if no_y.any() or no_x.any():
            missing = MissingValues.of(self.process, made.weights, no_y, no_x)
            made.missing = missing if missing.rank else None
        return made

    def _weighted(self, weights: Array) -> Self:
        made = copy.copy(self)
        made.mean_weight = float(weights[weights > 0].mean())
        made.weights = weights / made.mean_weight
        return made

    @property
    def unit_weights(self) -> Array:
        """The mean weight of each unit's rows."""
        return self.weights.reshape(-1, self.n_units).mean(axis=0)

    @cached_property
    def equations(self) -> Equations:
        return Equations(self.weights)

    @cached_property
    def are_alike(self) -> bool:
        """Whether all the rows have one weight, and a response."""
        return self.missing is None and not np.ptp(self.weights)

    @cached_property
    def has_uneven_weights(self) -> bool:
        """Whether those that are not 0 differ."""
        return not self.are_alike and bool(np.ptp(self.equations.roots))

    @property
    def has_every_value(self) -> bool:
        """Whether each row has its y and its equation."""
        return self.equations.are_all and bool(self.has_response.all())

    @property
    def projects_gaps(self) -> bool:
        """Whether Q has columns of the filter or of W, which tie neighbours' residuals together."""
        return self.missing is not None

    @cached_property
    def has_response(self) -> Array:
        """Which of the equations are of units whose y is known."""
        return ~np.isin(self.equations.rows, [] if self.missing is None else self.missing.units)

    @cached_property
    def scored(self) -> Array:
        """The equations, by their place among all, whose residuals are in the loss.

        What is left of a missing response's equation is far smaller than an error. A sum of squares needs it, to be
        the likelihood's; a robust loss has one scale, and does without.
        """
        return np.flatnonzero(self.has_response | self.least_squares)

    @cached_property
    def n(self) -> int:
        """The number of independent residuals."""
        return int(np.count_nonzero(self.weights)) - (0 if self.missing is None else self.missing.rank)

    @cached_property
    def log_weights(self) -> float:
        """The sum of log w, which is the weights' part in a Gaussian 2 loglik."""
        return 0.0 if self.are_alike else float(2 * np.log(self.equations.roots).sum())

    def predictor(self, whole: Predictor) -> Predictor:
        """From the residuals e of all the rows, with any numbers for a missing y, to those in the loss: Q S e."""
        if self.are_alike:
            return whole
        weighted = whole.subset(self.equations.rows).scaled(self.equations.roots)
        if self.missing is None:
            return weighted
        projected = ProjectedPredictor(weighted, self.missing, self.scored, min(self.n, len(self.scored)))
        return projected if self.missing.moves or not whole.linear else projected.fixed()

    def projected(self, theta: Array, values: Array) -> Array:
        """Q @ values: what least squares over the missing responses leaves of them."""
        return values if self.missing is None else self.missing.at(theta)(values)

    def transformed(self, theta: Array, values: Array) -> Array:
        """Columns on the observed rows, as the loss sees them: reduced, weighted and projected."""
        return self.projected(theta, self.reduce(values)[self.equations.rows] * self.equations.roots[:, None])

    # Each row's G_ii

    def g_matrices(self, theta: Array) -> GMatrices:
        if self.are_alike:
            return self.process.g_matrices(theta)
        if self.missing is None:
            return WeightedG(self.process, theta, self.equations)
        return ProjectedG(self.process, theta, self.equations, self.missing, self.scored)

    def links(self, graph: Operator) -> Links:
        """A graph as it acts on the weighted rows."""
        return Links(graph, None if self.are_alike else self.equations.roots)

    @cached_property
    def needs_correction(self) -> bool:
        """Whether no log-determinant cancels the bias in theta's score, so that each row's own G_ii must."""
        if self.heteroskedastic or self.are_alike:
            return self.heteroskedastic
        has_likelihood = self.equations.are_all and (self.missing is None or self.missing.only_responses)
        return not has_likelihood or len(self.scored) < len(self.weights)

    def score_bias(self, theta: Array, k: Array) -> Array:
        """What the correction must then cancel: the mean G_ii, weighted by each row's k = r psi(r)."""
        return k @ self.g_matrices(theta).diagonals() / max(k.sum(), TINY)

    def logdet(self, theta: Array, whole: float) -> float:
        """(log|F| - log|C'C| / 2) / n, from the ``whole`` log|F| for each row. See ``missing``."""
        if self.missing is None or not self.equations.are_all:
            return whole
        return (len(self.weights) * whole - self.missing.at(theta).logdet / 2) / self.n

    def logdet_gradient(self, theta: Array, whole: Array) -> Array:
        """The same for the gradient, which takes a factorisation of its own."""
        if self.missing is None or not self.equations.are_all:
            return whole
        return (len(self.weights) * whole - self.missing.at(theta).logdet_gradient / 2) / self.n

    def mean_spill(self, theta: Array) -> Array:
        """The bias of the least squares score in theta, over n sigma²: minus the Jacobian term's slope."""
        if self.needs_correction:
            return self.score_bias(theta, np.ones(len(self.scored)))
        return -self.logdet_gradient(theta, self.process.logdet(theta).gradient) - self.adjustment(theta)[1]

    @property
    def is_adjusted(self) -> bool:
        """Whether a further term stands beside log|F|. It has no upper bound, so only a local maximum is a fit."""
        return False

    def adjustment(self, theta: Array) -> tuple[float, Array]:
        """That term over n, and its gradient."""
        return 0.0, np.zeros(len(theta))

    def has_run_away(self, theta: Array) -> bool:
        """Whether theta is beyond any such maximum."""
        return False

    # What a fit shows besides its parameters

    def estimated_effects(self, theta: Array, y: Array, mean: Array, residuals: Array) -> dict[str, Array]:
        """Any effects, by kind. ``mean`` is Z beta; all three are on the observed rows."""
        return {}

    def variance_ratio(self, theta: Array) -> float | None:
        """The variance of any random effects, over sigma²."""
        return None

    def fit_warnings(self, theta: Array) -> list[str]:
        return []

    def approximations(self) -> list[str]:
        """The stochastic approximations used so far, in words."""
        return self.process.approximations()

    # Resampling and folds

    def redrawn(self, errors: Array, df: float, generator: np.random.Generator, pool: Draw, flip: Draw | None) -> Array:
        """What new errors add to each row's residual, given the weighted ``errors`` of the equations.

        They are drawn from the ``pool`` of the residuals or, for the wild bootstrap, made by ``flip``.
        """
        # Residuals are smaller than errors, by the missing values' share and the fit's degrees of freedom.
        size = np.sqrt(np.sum(errors**2) / max(self.n - df, 1))
        known = errors[self.has_response]
        known = known * size / max(rms(known), TINY)
        all_flip = flip is not None and self.are_alike and not self.heteroskedastic
        new = errors.copy() if all_flip else generator.choice(pool(known), len(errors))
        if flip is not None:
            new[self.has_response] = self.reduce(flip(self.by_unit(known)).ravel())
        return self.equations.unweighted(new - errors)

    def folds(self, seed: int) -> Array:
        """The fold of each own row: compact blocks of the graph, with all of a unit's rows together."""
        if self.n_units < 2 * FOLDS:
            raise ValueError(f"lam='cv' needs at least {2 * FOLDS} units; there are {self.n_units}. Use lam='bic'.")
        if self.cross_section.graph is None:
            return self.repeat(np.random.default_rng(seed).permutation(self.n_units) % FOLDS)
        return self.repeat(spatial_blocks(self.cross_section.graph.W, FOLDS))

"""A response whose distribution, unit by unit, depends on the reduced form eta. The fit multiplies these marginals:

    -(1 / n) sum_i w_i log p(y_i | eta_i).

That is a composite likelihood (Varin, Reid and Firth, 2011), so it has no log|A|, and a missing y just has w = 0.
Its standard errors need the responses' dependence: y_i is its own quantile at Phi(z_i), for standardised latent
normals z = diag(s)⁻¹ inv(A) e.
"""

from __future__ import annotations

import copy
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np
from scipy.special import ndtr

from ..arrays import RANK_CUTOFF, TINY, Array, row_space
from ..fitting.criteria import Score
from ..fitting.driver import Driver, Solution
from ..fitting.search import cold_start, origin
from ..fitting.task import Start, Task
from ..inference.result import IndependentFit, Result, Wording
from ..objective.datafit import Datafit, SumOfLosses
from ..objective.objective import Objective, Support
from ..objective.term import Point, WeakRidge
from ..process.multiplier import Changes, Multiplier
from ..process.prediction import NewUnits
from ..process.process import SpatialProcess
from ..process.reduced_form import FilteredDesign, ReducedForm
from ..sampling.sample import EstimationSample
from .dependence import Latent
from .family import LinearFamily, Outcome
from .impacts import MeanImpacts

STEP = 1e-5
"""Of a central difference in eta."""

SHARES = (np.arange(100) + 0.5) / 100

GOES_WITH_Y = 4.0
"""Weights go with y if their product with the residuals sums to this many standard errors."""

MOST_COLUMNS = 30
"""The design effect is a mean over the selected columns and at most this many others."""


@dataclass(frozen=True)
class MarginalFit(SumOfLosses):
    """The datafit above, for the rows that have a y and a weight. The ``weights`` have a mean of about 1."""

    family: Marginal
    y: Array
    weights: Array

    def pointwise(self, u: Array) -> tuple[Array, Array]:
        return self.weights * self.family.negloglik(self.y, u), self.weights * self.family.gradient(self.y, u)

    def step_weights(self, u: Array) -> Array:
        """Newton's."""
        return self.weights * np.maximum(self.family.curvature(self.y, u), 0)

    def subset(self, rows: Array) -> Self:
        return replace(self, predictor=self.predictor.subset(rows), y=self.y[rows], weights=self.weights[rows])

    def design_factor(self, x: Array) -> Array:
        """The columns as they are. One that only the neighbours' y could tell of is not worth estimating."""
        predictor = cast(ReducedForm, self.predictor)
        return predictor.filtered.design[predictor.rows]


class Marginal(LinearFamily):
    """A subclass gives the five functions of the first group, vectorised. The rest follows from them.

    The process is the lag, and y has no scale of its own. eta is divided by the latent variances to the ``power``,
    which is 1 / 2 for a threshold on the latent variable.
    """

    power = 0.0
    mean_fixes_variance = False
    datafit_class = MarginalFit
    filtered: FilteredDesign
    covariates: Array
    seed: int

    wording = Wording(
        "Impacts on the mean",
        "fitted mean",
        "y less its mean",
        weights="sample_weight multiplies each unit's term, so BIC here depends on its scale.",
    )
    has_jacobian = False
    weights_are_precisions = False
    adjusts_criteria = True
    skews_theta = True
    has_linear_impacts = False
    units_per_column = 8
    wide_ridge = 0.01

    @abstractmethod
    def negloglik(self, y: Array, eta: Array) -> Array:
        """-log p(y | eta)."""

    @abstractmethod
    def gradient(self, y: Array, eta: Array) -> Array:
        """Its slope in eta."""

    @abstractmethod
    def curvature(self, y: Array, eta: Array) -> Array:
        """Its second derivative."""

    @abstractmethod
    def mean(self, eta: Array) -> Array:
        """E[y]."""

    @abstractmethod
    def quantile(self, share: Array, eta: Array) -> Array:
        """The least y whose distribution function reaches ``share``."""

    def mean_slope(self, eta: Array) -> Array:
        return (self.mean(eta + STEP) - self.mean(eta - STEP)) / (2 * STEP)

    def variance(self, eta: Array) -> Array:
        """Var(y), over a grid of its quantiles. It only decides which residuals are called outliers."""
        return np.var([self.quantile(np.full(len(eta), share), eta) for share in SHARES], axis=0)

    # The fit

    def for_design(self, design: Array, covariates: Array, process: SpatialProcess, seed: int) -> Self:
        made = copy.copy(self)
        made.filtered, made.covariates, made.seed = FilteredDesign(design, process.graph, self.power), covariates, seed
        return made

    def datafit(
        self, y: Array, design: Array, centred: bool, sample: EstimationSample, held: Array, conic: bool
    ) -> tuple[EstimationSample, Datafit, Outcome]:
        none = np.zeros(len(held))
        sample = sample.given(y, none, False)  # as if nothing acted: no unit's term needs another's y
        predictor = ReducedForm(sample.process.layout(design.shape[1]), self.filtered, self.covariates)
        datafit = self.datafit_class(predictor, self, y, sample.weights, conic=conic)
        if not sample.equations.are_all:
            datafit = datafit.subset(sample.equations.rows)
        return sample, datafit, Outcome(y, none, 0.0, none, 1.0)  # eta is neither centred nor scaled

    def start(self, task: Task, driver: Driver) -> Start:
        """The null model says nothing of rho, so start from the full one if there are units enough."""
        full = task.penalty is None or self.can_fit_all(task.objective)
        return Start(task.objective, self.from_nothing(driver, task.objective.with_support(full)))

    def from_nothing(self, driver: Driver, objective: Objective) -> Solution:
        if objective.penalty.excluded.size:  # a null model has no profile in rho to search
            return driver.minimize(objective, origin(objective))
        return cold_start(driver, objective)

    def adjusted(self, score: Score, objective: Objective, point: Point, support: Support) -> Score:
        """Such data say little, so binding inequalities and the ridge's prior are charged for: see ``Score``."""
        ridge, rows = objective.find(WeakRidge), objective.linear.rows
        prior = 0.0 if ridge is None else 2 * point.n * ridge.value(point, 1.0)
        refund = 0.0
        if support.rows.any():
            equalities = rows.matrix[rows.equality][:, support.free]
            refund = row_space(support.rows)[0].shape[1] - row_space(equalities)[0].shape[1]
        return replace(score, refund=refund, prior=prior, weight=objective.sample.mean_weight)

    def design_effect(self, objective: Objective, x: Array) -> float:
        """The ratio of the score's variance to the information, averaged over the columns given the selected ones."""
        coefficients = x[objective.layout.coefficients]
        selected, inside = np.flatnonzero(coefficients), np.count_nonzero(coefficients)
        if not inside or not (objective.layout.theta(x).any() or objective.sample.has_uneven_weights):
            return 1.0
        columns = np.append(selected, np.flatnonzero(coefficients == 0)[:MOST_COLUMNS])
        information, variance = self._moments(objective, x, objective.predictor.jacobian(x)[:, columns], rough=True)
        effect = mean_inflation(information, variance, int(inside))
        return effect if self._weights_go_with_y(objective, x) and effect > 0 else max(effect, 1.0)

    # Inference

    def bread_and_meat(self, objective: Objective, x: Array, directions: Array, robust: bool) -> tuple[Array, Array]:
        return self._moments(objective, x, objective.predictor.jacobian(x) @ directions, robust=robust)

    def maximises_likelihood(self, objective: Objective) -> bool:
        return not (self._are_dependent(objective) or objective.sample.has_uneven_weights)

    def _are_dependent(self, objective: Objective) -> bool:
        return self.filtered.graph is not None and bool(objective.held.any())

    def _weights_go_with_y(self, objective: Objective, x: Array) -> bool:
        """Whether they do so given the columns, as in a case-control sample."""
        if not objective.sample.has_uneven_weights:
            return False
        datafit = cast(MarginalFit, objective.datafit)
        products = (datafit.weights - datafit.weights.mean()) * self.gradient(
            datafit.y, objective.predictor.argument(x)
        )
        return bool(abs(products.sum()) > GOES_WITH_Y * np.linalg.norm(products))

    def _moments(
        self, objective: Objective, x: Array, design: Array, rough: bool = False, robust: bool = False
    ) -> tuple[Array, Array]:
        """The information along the columns of ``design``, the slopes of eta; and the variance of the score."""
        datafit, sample = cast(MarginalFit, objective.datafit), objective.sample
        eta, weighted = objective.predictor.argument(x), design * datafit.weights[:, None]
        scores, clustered = weighted * self.gradient(datafit.y, eta)[:, None], robust and sample.is_clustered
        if self._are_dependent(objective):
            information, latent = self.information(datafit.y, eta), self.latent(objective, x, clustered)
            placed = sample.equations.placed
            variance = self.score_variance(latent, placed(eta), placed(weighted), rough)
        elif clustered:
            summed = sample.by_unit(sample.equations.placed(scores)).sum(axis=0)
            return (design.T * self.curvature(datafit.y, eta)) @ weighted, summed.T @ summed
        else:
            information = self.curvature(datafit.y, eta)
            variance = (weighted.T * information) @ weighted
        if self._weights_go_with_y(objective, x) or (robust and not self.mean_fixes_variance):
            # The model then does not give each row's own share, so that is taken as observed.
            variance = variance - (weighted.T * information) @ weighted + scores.T @ scores
        return (design.T * information) @ weighted, variance

    def information(self, y: Array, eta: Array) -> Array:
        """Each unit's information in eta: the expected curvature if a subclass knows it, else the observed."""
        return self.curvature(y, eta)

    def latent(self, objective: Objective, x: Array, clustered: bool) -> Latent:
        """The latent normals. If ``clustered``, a unit's errors are correlated between its rows."""
        graph = self.filtered.graph if self._are_dependent(objective) else None
        repeats = self.correlation_of_repeats(objective, x) if clustered else None
        return Latent(graph, float(objective.layout.theta(x).sum()), self.seed, repeats)

    def correlation_of_repeats(self, objective: Objective, x: Array) -> Array:
        raise ValueError(
            f"{type(self).__name__} cannot estimate how a unit's errors are correlated over time. So it has no wild "
            "bootstrap, and clustered errors only with rho held at 0."
        )

    def score_variance(self, latent: Latent, eta: Array, loadings: Array, rough: bool) -> Array:
        """The covariance of loadings.T @ gradient(y, eta), by simulation."""
        return latent.simulated(
            lambda z: self.gradient(self.quantile(ndtr(z), eta[:, None]), eta[:, None]), loadings, rough
        )

    def covariance_method(self, objective: Objective, robust: bool) -> str:
        if robust and objective.sample.is_clustered:
            return "a sandwich clustered by unit"
        if self._are_dependent(objective):
            return "a sandwich that counts dependence between responses"
        is_observed = objective.sample.has_uneven_weights or (robust and not self.mean_fixes_variance)
        return "a sandwich" if is_observed else "the information matrix"

    def independent_fit(self, objective: Objective, x: Array) -> IndependentFit:
        datafit, placed = cast(MarginalFit, objective.datafit), objective.sample.equations.placed
        eta, design = objective.predictor.argument(x), self.filtered.design
        residuals, variances = -self.gradient(datafit.y, eta), self.information(datafit.y, eta)
        mean = design @ x[objective.layout.coefficients]
        return IndependentFit(mean, placed(residuals), placed(variances), self.latent_variance, design)

    @property
    def latent_variance(self) -> float:
        """That of the latent errors, on the scale of eta. It affects the power of the tests, not their size."""
        return 1.0

    def check_bootstrap(self, result: Result, wild: bool) -> None:
        if wild and result.sample.is_clustered:
            self.correlation_of_repeats(result.objective, result.x)
        if self._weights_go_with_y(result.objective, result.x):
            raise ValueError(
                "sample_weight goes with y, as in a case-control sample, but the bootstrap draws a new y under the "
                "same weights. Use coef_table(), whose standard errors allow for such weights."
            )

    def impacts(
        self, result: Result, x: Array, multiplier: Multiplier, changes: Changes, entries: Array
    ) -> tuple[Array, Array]:
        """They are means over all the units, whatever their weights."""
        predictor, scaling = result.objective.predictor, result.objective.scaling
        if not result.sample.equations.are_all:
            predictor = ReducedForm(predictor.layout, self.filtered, self.covariates)
            predictor = predictor.holding(predictor.layout.theta(x))
        scales = multiplier.variances**self.power
        impacts = MeanImpacts(
            self.mean, self.mean_slope, predictor.argument(x), scales, scaling(x), multiplier, changes
        )
        return impacts(predictor.jacobian(x)[:, entries], scaling.matrix[:, entries])

    def simulate(self, result: Result, generator: np.random.Generator, wild: bool) -> Array:
        """``wild`` keeps the correlation between a unit's rows."""
        clustered, eta = wild and result.sample.is_clustered, result.objective.predictor.argument(result.x)
        latent = result.kept(("latent", clustered), lambda: self.latent(result.objective, result.x, clustered))
        z = latent.of(generator.normal(size=(len(result.y), 1)))[result.sample.equations.rows, 0]
        return result.sample.equations.placed(self.quantile(ndtr(-z), eta), np.nan)

    def residuals(self, result: Result) -> Array:
        return result.y - result.sample.equations.placed(
            self.mean(result.objective.predictor.argument(result.x)), np.nan
        )

    def residual_scale(self, result: Result) -> tuple[float, Array]:
        variances = self.variance(result.objective.predictor.argument(result.x))
        return 0.0, result.sample.equations.placed(np.sqrt(np.maximum(variances, TINY)), np.nan)

    def loglik(self, result: Result) -> float:
        return -result.sample.mean_weight * result.objective.n * result.fit.solution.at.loss

    def describe(self, result: Result) -> tuple[str, list[str], list[str]]:
        ridge = result.objective.find(WeakRidge)
        unusual = [] if ridge is None else [f"ridge {ridge.curvatures.max():.3g}"]
        if self.maximises_likelihood(result.objective):
            return "maximum likelihood", [self.name, *unusual], [f"log-likelihood = {result.loglik:.6g}"]
        figure = f"sum of marginal log-likelihoods = {result.loglik:.6g}"
        return "a product of marginal likelihoods", [self.name, *unusual], [figure]

    @property
    def name(self) -> str:
        return f"family {type(self).__name__}"

    def linear_predictor(self, new: NewUnits) -> Array:
        """eta at the wanted units."""
        return FilteredDesign(new.mean[:, None], new.process.graph, self.power).exact(new.theta.sum())[new.wanted, 0]

    def predict(self, result: Result, new: NewUnits, given: bool) -> Array:
        return self.mean(self.linear_predictor(new))


def mean_inflation(information: Array, variance: Array, inside: int) -> float:
    """The mean ratio of the score's variance to the information: along directions of unit information among the first
    ``inside`` columns, and then along the part of each other column that is new."""
    values, vectors = np.linalg.eigh(information[:inside, :inside])
    least = RANK_CUTOFF * values.max()
    basis = np.zeros((len(information), np.sum(values > least)))
    basis[:inside] = vectors[:, values > least] / np.sqrt(values[values > least])
    new = (np.eye(len(information)) - basis @ basis.T @ information)[:, inside:]
    moves = np.hstack([basis, new[:, _squares(new, information) > least]])
    return float(np.mean(_squares(moves, variance) / _squares(moves, information))) if moves.size else 1.0


def _squares(columns: Array, matrix: Array) -> Array:
    """c' matrix c for each column c."""
    return np.einsum("ij,ij->j", columns, matrix @ columns)

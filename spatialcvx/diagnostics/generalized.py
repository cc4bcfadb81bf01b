"""Tests of dependence in a binary, censored or count response. They start from the fit without any.

With u the generalised residuals and m the latent mean of that fit, the score of rho_error is sigma² u'Wu (Pinkse and
Slade, 1998), and that of rho is u'Wm more. For a continuous response those are the scores of ``ScoreTests``.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..arrays import Array
from ..fitting.driver import Solution
from ..fitting.fit import unshrunk_fit
from ..fitting.task import Start
from ..inference.result import IndependentFit, Result
from ..objective.objective import Objective
from ..rules.rule import RHO, RHO_ERROR
from .specification import NotApplicable, ScoreTests, Test, chi_square


class GeneralizedScoreTests(ScoreTests):
    """``weights`` multiply the rows' terms. The residuals are independent, but differ in variance."""

    def __init__(self, fit: IndependentFit, weights: Array, lag: sp.csr_array, error: sp.csr_array) -> None:
        residuals, variances = weights * fit.residuals, weights**2 * fit.variances
        self.scores = np.array([fit.sigma2 * residuals @ (W @ residuals) for W in (lag, error)])
        pairs = [
            [variances @ (one.multiply(other + other.T) @ variances) for other in (lag, error)] for one in (lag, error)
        ]
        self.covariance = fit.sigma2**2 * np.array(pairs)

        # Only the part of Wm that the columns do not explain tells of rho.
        roots, signal = np.sqrt(weights * fit.variances), lag @ fit.mean
        signal -= fit.columns @ np.linalg.lstsq(fit.columns * roots[:, None], signal * roots, rcond=None)[0]
        self.scores[self.LAG] += residuals @ signal
        self.covariance[self.LAG, self.LAG] += variances @ signal**2
        if not self.covariance.diagonal().all():
            raise NotApplicable("no two units with a y are neighbours")


@dataclass(frozen=True)
class Dependence:
    """The fits that the tests compare have the selected columns, and no penalty or rules."""

    result: Result

    @cached_property
    def _plain(self) -> Objective:
        result, objective = self.result, self.result.objective
        if result.process.graph is None:
            raise NotApplicable("the model has no weights")
        if np.nan_to_num(objective.held).any():
            raise NotApplicable("a spatial parameter is held away from 0")
        return objective.hard_part(first=0).with_support(objective.targets.kept(result.x) | (not result.fit.lam))

    def _fitted(self, objective: Objective, x: Array) -> Start:
        found = unshrunk_fit(self.result.side_driver(), self.result.family, objective, Solution(x))
        if not found.solution.converged:
            raise NotApplicable("a fit that they need did not converge")
        return found

    @cached_property
    def _independent(self) -> Start:
        none = 0 * self.result.theta
        return self._fitted(self._plain.holding(none), self._plain.layout.with_theta(self.result.x, none))

    @cached_property
    def score_tests(self) -> ScoreTests:
        (objective, solution), process = self._independent, self.result.process
        fit = self.result.family.independent_fit(objective, solution.x)
        kept = objective.support(solution.at).free[objective.layout.coefficients]
        lag, error = process.graphs[0].sparse, process.graphs[-1].sparse
        return GeneralizedScoreTests(fit._replace(columns=fit.columns[:, kept]), objective.sample.weights, lag, error)

    def test(self) -> Test:
        """Against the model's own process: by the likelihood ratio if there is one, and else by the score."""
        result, names = self.result, self.result.process.names
        null = self._independent.solution.at.loss
        if result.family.is_likelihood(result.objective) and np.isnan(result.objective.held).all():
            free = result.fit.solution if result.is_plain else self._fitted(self._plain, result.x).solution
            return chi_square(self._plain.deviance(null, 0.0) - self._plain.deviance(free.at.loss, 0.0), len(names))
        if len(names) > 1:
            return self.score_tests.joint()
        return self.score_tests.plain({RHO: ScoreTests.LAG, RHO_ERROR: ScoreTests.ERROR}[names[0]])

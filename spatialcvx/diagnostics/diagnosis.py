"""Which specification tests apply to a fit, and their table."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..arrays import Array, rms
from ..inference.result import Result
from ..operator.graph import degrees
from ..process.dependent_errors import ErrorProcess
from ..rules.rule import RHO, RHO_ERROR
from ..sampling.coupled import CoupledSample
from ..sampling.g_matrices import Links
from ..span import Span
from . import panel, specification
from .generalized import Dependence
from .panel import PanelTests
from .regression import error_profile, lag_profile
from .specification import NotApplicable, ScoreTests, Test

OF_LEAST_SQUARES = ("moran", "lm_error", "lm_lag", "robust_lm_error", "robust_lm_lag", "lm_sarma")
TESTS = (*OF_LEAST_SQUARES, "residual_error", "common_factor", "hausman", "breusch_pagan")
OF_A_LATENT_RESPONSE = ("no_dependence", *OF_LEAST_SQUARES[1:])

SPARE_UNITS = 4
"""The tests need this many more units than columns: for two spatial parameters, sigma², and one to test with."""

NO_NOISE = 1e-10
"""Residuals this much smaller than y are rounding."""

LEAST_LEFT = 0.01
"""A residual counts as keeping at least this share of its error's variance, however high the unit's leverage."""

HOPELESS = 0.05
"""A model that trails by this much deviance for each unit, by the rough log-determinant, trails by the exact one."""


@dataclass(frozen=True)
class Regressors:
    """The columns of a fitted mean.

    ``unlagged`` has each Durbin term replaced by its variable. It is None for a mean that is not linear, whose
    columns are its slopes in the coefficients.
    """

    columns: Array
    unlagged: Array | None = None


def table_of_tests(outcomes: dict[str, Test | str]) -> pd.DataFrame:
    """The tests that were made, with a note for each reason that left some out."""
    made = {name: outcome for name, outcome in outcomes.items() if isinstance(outcome, Test)}
    left_out: dict[str, list[str]] = {}
    for name in (name for name in outcomes if name not in made):
        left_out.setdefault(str(outcomes[name]), []).append(name)
    table = pd.DataFrame(list(made.values()), list(made), list(Test._fields), dtype=float)
    table.attrs["notes"] = [f"Left out, as {reason}: {', '.join(names)}." for reason, names in left_out.items()]
    return table


@dataclass(frozen=True)
class Diagnosis:
    """The tests of one fit, each made when it is first asked for. Only a continuous response has ``regressors``."""

    result: Result
    regressors: Regressors | None
    of_panel: PanelTests | None = None

    def outcome(self, name: str) -> Test | str:
        """The test of this name, or the reason why it is left out."""
        return self.result.kept(("test", name), lambda: self._outcome(name))

    def _outcome(self, name: str) -> Test | str:
        try:
            if name in panel.TESTS:
                self._check_noise()
                return getattr(self.of_panel, name)()
            return self._least_squares(name) if name in OF_LEAST_SQUARES else getattr(self, name)()
        except NotApplicable as reason:
            return str(reason)

    def table(self) -> pd.DataFrame:
        names = TESTS if self.regressors is not None else OF_A_LATENT_RESPONSE
        table = table_of_tests({name: self.outcome(name) for name in (*names, *panel.TESTS * bool(self.of_panel))})
        made, notes = set(table.index), table.attrs["notes"]
        result = self.result
        has_choices = not result.is_plain
        if self.regressors is None:
            if made and has_choices:
                notes.append("The tests are of fits on the selected columns, without penalty or rules.")
        elif made - set(panel.TESTS) and (has_choices or not result.family.is_likelihood(result.objective)):
            notes.append("The spatial tests are of Gaussian fits on the selected columns, without penalty or rules.")
        if "pesaran_cd" in made and self.of_panel is not None and self.of_panel.has_period_levels:
            notes.append(
                "Each period has its own level, so pesaran_cd gives the units random signs, and has less power."
            )
        if made and result.sample.heteroskedastic:
            notes.append("They assume equal variances.")
        return table

    # What the tests are made of

    @property
    def _checked(self) -> Regressors:
        result, regressors = self.result, self.regressors
        if regressors is None:
            raise NotApplicable("the tests are for a continuous response")
        if np.isnan(result.residuals).any():
            raise NotApplicable("the tests need every unit's y and equation")
        if isinstance(result.sample, CoupledSample):
            raise NotApplicable("they are not made for a dynamic model, random effects or absent rows")
        self._check_noise()
        return regressors

    def _check_noise(self) -> None:
        result, known = self.result, np.isfinite(self.result.residuals)
        assert self.regressors is not None
        if result.sample.n < self.regressors.columns.shape[1] + SPARE_UNITS:
            raise NotApplicable("there are too few units for so many columns")
        if rms(result.residuals[known]) <= NO_NOISE * rms(result.own_y[known]):
            raise NotApplicable("the fit is perfect")
        if result.fit.solution.ran_away:
            raise NotApplicable("there is no estimate")

    @cached_property
    def _span(self) -> Span:
        return Span(self._weighted(self._checked.columns), self.result.is_plain)

    def _weighted(self, values: Array) -> Array:
        sample = self.result.sample
        return values if sample.are_alike else (values.T * sample.equations.roots).T

    @cached_property
    def _y(self) -> Array:
        _ = self._checked
        return self._weighted(self.result.own_y)

    @property
    def _unlagged(self) -> Array:
        if self._checked.unlagged is None:
            raise NotApplicable("the mean is not linear")
        return self._weighted(self._checked.unlagged)

    @property
    def _unlagged_span(self) -> Span:
        return Span(self._unlagged, self.result.is_plain)

    @cached_property
    def _links(self) -> Links:
        if self.result.process.graph is None:
            raise NotApplicable("the model has no weights")
        return self.result.sample.links(self.result.process.graph)

    @cached_property
    def _error_links(self) -> Links:
        process = self.result.process
        return self.result.sample.links(process.error_graph) if isinstance(process, ErrorProcess) else self._links

    @cached_property
    def _score_tests(self) -> ScoreTests:
        if self.regressors is None:
            return self._dependence.score_tests
        _ = self._unlagged  # least squares on the slopes of a curved mean would be no fit of its own
        return ScoreTests(self._y, self._span, self._links, self._error_links)

    @cached_property
    def _dependence(self) -> Dependence:
        return Dependence(self.result)

    def _held(self, name: str, model: str) -> float | None:
        """The value at which a model's only spatial parameter is held, or None if it is estimated."""
        if self.result.process.names != (name,):
            raise NotApplicable(f"the model is no {model}")
        held = self.result.objective.held.item()
        return None if math.isnan(held) else held

    # The tests

    def _least_squares(self, name: str) -> Test:
        if name == "moran":
            _ = self._unlagged
            return specification.moran(self._y, self._span, self._error_links)
        if name == "lm_sarma":
            return self._score_tests.joint()
        which = ScoreTests.LAG if name.endswith("lag") else ScoreTests.ERROR
        return self._score_tests.robust(which) if name.startswith("robust") else self._score_tests.plain(which)

    def no_dependence(self) -> Test:
        return self._dependence.test()

    def residual_error(self) -> Test:
        return specification.residual_error(self._y, self._span, self._links, self._held(RHO, "lag model"))

    def common_factor(self) -> Test:
        span = self._unlagged_span
        if len(self.result.process.names) > 1:
            raise NotApplicable("the model is neither the lag model nor the error model")
        return specification.common_factor(self._y, span, self._links)

    def hausman(self) -> Test:
        return specification.hausman(self._y, self._span, self._links, self._held(RHO_ERROR, "error model"))

    @property
    def _errors(self) -> Array:
        """The residuals around zero. Off centre, the error in a slope would pass for a change in their size."""
        residuals = self.result.weighted_residuals
        return residuals if self.result.family.centres_errors else residuals - residuals.mean()

    def breusch_pagan(self) -> Test:
        """As in spatialreg, the columns are those that the residuals come from: filtered, if the errors are."""
        columns, process = self._checked.columns, self.result.process
        if self.result.sample.effects:
            raise NotApplicable("removing the effects mixes the variances of different rows")
        if isinstance(process, ErrorProcess):
            columns = columns - self.result.theta[-1] * process.error_graph.lag(columns)
        return specification.breusch_pagan(self._errors, columns)

    # Further evidence, for the summary

    def other_variances(self) -> Test:
        """Whether the variance goes with the fitted mean, its square, or the number of neighbours.

        The columns alone miss the last, which is the case that biases rho.
        """
        residuals, sample = self._errors, self.result.sample
        mean = self._y - self._span.residual(self._y)
        if not sample.are_alike:
            mean /= sample.equations.roots
        if sample.effects:  # a unit's residuals depend on each other, so it counts once
            residuals = np.linalg.norm(sample.by_unit(self._weighted(self.result.residuals)), axis=0)
            causes = [np.sum(sample.by_unit(mean) ** 2, axis=0)]
        else:
            mean -= mean.mean()
            causes = [mean, mean**2]
        if graph := self.result.process.graph:
            causes.append(np.resize(1 / np.maximum(degrees(graph.among_units.W), 1), len(residuals)))
        return specification.breusch_pagan(residuals, np.column_stack(causes))

    def stated_weights(self) -> Test:
        """Whether the weighted residuals' size goes with the observation weights, as it does unless those are
        precisions."""
        sample = self.result.sample
        if self.regressors is None or not sample.has_uneven_weights:
            raise NotApplicable("the units all have one weight")
        rows = np.flatnonzero(np.isfinite(self.result.residuals))
        roots = np.sqrt(sample.weights[rows])
        residuals = self.result.residuals[rows] * roots
        residuals = residuals if self.result.family.centres_errors else residuals - residuals.mean()
        leverage = np.sum(Span(self.regressors.columns[rows] * roots[:, None]).basis ** 2, axis=1)
        sizes = np.abs(residuals) / np.sqrt(np.maximum(1 - leverage, LEAST_LEFT))  # a heavy unit draws the fit to it
        # The test then takes sizes, not squares: under wrong weights a few squares would swamp the rest.
        return specification.breusch_pagan(sizes**0.5, np.log(roots)[:, None])

    def hausman_of_error_model(self) -> Test:
        """The test that the error model on these variables, without any Durbin terms, would make of itself."""
        return specification.hausman(self._y, self._unlagged_span, self._links)

    def lead_of_error_model(self) -> float:
        """Twice the log-likelihood that the error model gains on the lag model, on the same columns."""
        y = self._y
        lag, error = lag_profile(y, self._span, self._links), error_profile(y, self._span, self._links)
        lead = lag.rough.deviance - error.rough.deviance
        return lead if lead < -HOPELESS * len(y) else lag.exact.deviance - error.exact.deviance

"""Whether the instruments are strong, whether they agree, and whether the errors are dependent."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from ..arrays import TINY, Array
from ..errors import few
from ..inference.correlated import Correlated, ErrorKind
from ..inference.result import Result
from ..span import Span
from . import specification
from .advice import LEVEL, shown_p
from .diagnosis import NO_NOISE, table_of_tests
from .specification import NotApplicable, Test, chi_square

LAG = "Wy"

WEAK = 10.0
"""Below this first-stage F, the bias can exceed a tenth of that of least squares (Staiger and Stock, 1997)."""


@dataclass(frozen=True)
class Instruments:
    """Their ``span`` is on the rows of the loss. ``endogenous`` has those columns' places in x, by name."""

    span: Span
    endogenous: dict[str, int]


@dataclass(frozen=True)
class InstrumentTests:
    """The first stages are of the whole model. The other tests are of plain 2SLS on the selected columns."""

    result: Result
    instruments: Instruments

    @cached_property
    def _columns(self) -> Array:
        """In the order of x, so with Wy last."""
        return -self.result.objective.predictor.jacobian(self.result.x)

    @cached_property
    def _fitted(self) -> Array:
        """Their fit on the instruments, in the coordinates of their span."""
        return -self.result.objective.datafit.working.jacobian(self.result.x)  # type: ignore[attr-defined]

    @cached_property
    def _instrumented(self) -> dict[str, int]:
        lag = {LAG: len(self.result.x) - 1} if self.result.objective.estimates_theta else {}
        return lag | self.instruments.endogenous

    @cached_property
    def _first_stages(self) -> tuple[Array, Array, int, int]:
        """The sums of products that the excluded instruments explain, and those that are left; with their df."""
        objective, places, H = self.result.objective, list(self._instrumented.values()), self.instruments.span
        others = np.setdiff1d(np.arange(objective.layout.n_coefficients), places)
        exogenous = Span(self._fitted[:, others], independent=True)  # as H takes them
        explained = exogenous.residual(self._fitted[:, places])
        left = self._columns[:, places] - H.combined(self._fitted[:, places])
        return explained.T @ explained, left.T @ left, H.rank - exogenous.rank, objective.n - H.rank

    def first_stage(self, k: int) -> Test:
        explained, left, count, free = self._first_stages
        ratio = explained[k, k] / count / max(left[k, k] / free, TINY)
        return Test(ratio, count, float(fdtrc(count, free, ratio)))

    def conditional_f(self, k: int) -> float:
        """The same, for what the other instrumented columns' fits leave of it (Sanderson and Windmeijer, 2016)."""
        explained, left, count, free = self._first_stages
        others, mix = np.arange(len(left)) != k, np.ones(len(left))
        mix[others] = -np.linalg.lstsq(explained[others][:, others], explained[others, k], rcond=None)[0]
        return float(mix @ explained @ mix / (count - others.sum()) / max(mix @ left @ mix / free, TINY))

    @cached_property
    def _refit(self) -> tuple[Array, Span, Array]:
        """Which entries of x it estimates, the span of their fitted columns, and its residuals."""
        result, objective = self.result, self.result.objective
        kept = objective.estimated & ((result.x != 0) | (not result.fit.lam))
        span, errors = Span(self._fitted[:, kept], result.is_plain), objective.predictor.argument(result.x)
        errors = errors - self._columns[:, kept] @ (
            span.whitener @ span.coordinates(self.instruments.span.coordinates(errors))
        )
        if np.linalg.norm(errors) <= NO_NOISE * math.sqrt(objective.n):
            raise NotApplicable("the fit is perfect")
        return kept, span, errors

    def overidentification(self) -> Test:
        """Sargan's: n times the share of the residuals' squares that the instruments explain."""
        (_, span, errors), H = self._refit, self.instruments.span
        if H.rank == span.rank:
            raise NotApplicable("there is no instrument to spare")
        return chi_square(
            self.result.objective.n * np.sum(H.coordinates(errors) ** 2) / (errors @ errors), H.rank - span.rank
        )

    def anselin_kelejian(self) -> Test:
        """Moran's test for the residuals of 2SLS (Anselin and Kelejian, 1997), for the columns Z and their fit F:

        (e'We / sigma²)² / [tr(W'W + WW) + 4 e'WZ inv(F'F) Z'W'e / sigma²].
        """
        (kept, span, errors), sample, graph = self._refit, self.result.sample, self.result.process.graph
        if graph is None or not sample.equations.are_all:
            raise NotApplicable("the model has no weights" if graph is None else "it needs every unit's equation")
        links, sigma2 = sample.links(graph), np.mean(errors**2)
        spilled = links.W.T @ errors
        if links.root is not None:  # the formula takes W for nearly symmetric, which it is not on weighted rows
            spilled = (spilled + links.W @ errors) / 2
        moved = spilled @ self._columns[:, kept] @ span.whitener
        variance = specification.score_covariance(errors, Span(np.zeros((len(errors), 0))), [links]).item()
        score = errors @ (links.W @ errors) / sigma2 - graph.trace
        return chi_square(score**2 / (variance + 4 * moved @ moved / sigma2), 1)

    @cached_property
    def outcomes(self) -> dict[str, Test | str]:
        found: dict[str, Test | str] = {
            f"first_stage_{name}": self.first_stage(k) for k, name in enumerate(self._instrumented)
        }
        for test in (self.overidentification, self.anselin_kelejian):
            try:
                found[test.__name__] = test()
            except NotApplicable as reason:
                found[test.__name__] = str(reason)
        return found

    def table(self) -> pd.DataFrame:
        table = table_of_tests(self.outcomes)
        table.attrs["notes"].append("The first stages and overidentification assume independent, equal errors.")
        if not self.result.is_plain:
            table.attrs["notes"].append(
                "The last two are of the fit on the selected columns, without penalty or rules."
            )
        return table

    def advice(self, robust: ErrorKind) -> list[str]:
        p_values = {name: test.p_value for name, test in self.outcomes.items() if isinstance(test, Test)}
        told = []
        strengths = {
            name: min(self.first_stage(k).statistic, self.conditional_f(k)) for k, name in enumerate(self._instrumented)
        }
        if weak := {name: strength for name, strength in strengths.items() if strength < WEAK}:
            told.append(
                f"The instruments are weak for {few(weak)} (first-stage F = {min(weak.values()):.3g}, given the other "
                f"instrumented columns; {WEAK:g} is the usual least). The estimates then lean towards least squares, "
                "and the intervals are too narrow. Use fewer and stronger instruments."
            )
        if p_values.get("overidentification", 1) < LEVEL:
            told.append(
                f"The instruments disagree (overidentification, {shown_p(p_values['overidentification'])}): some of "
                "them, or of their lags, may belong in the model. Dependent or unequal errors can also cause that."
            )
        is_dependent = p_values.get("anselin_kelejian", 1) < LEVEL
        if is_dependent and not self.result.objective.estimates_theta:
            told.append(
                f"With rho held, dependence is left (anselin_kelejian, {shown_p(p_values['anselin_kelejian'])})."
                " If it is a lag, the estimates are biased: leave rho out."
            )
        elif is_dependent and not isinstance(robust, Correlated):
            told.append(
                f"The errors are dependent (anselin_kelejian, {shown_p(p_values['anselin_kelejian'])}). The estimates "
                "hold, but these standard errors do not: pass hac=sx.Weights.kernel(points, bandwidth), or cluster=."
            )
        return told

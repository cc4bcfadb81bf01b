"""Specification tests, as functions of y, the columns and the weights.

With observation weights, y and the columns come multiplied by their roots, and ``Links`` does the same for W. If the
weights are uneven, a few errors dominate We, and a score e'We is only normal given those. Its variance then takes
the observed |We|² / sigma² in place of the expected tr(W'W).
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtr

from ..arrays import Array, rms
from ..operator.graph import degrees
from ..operator.operator import Operator
from ..operator.probes import Probes
from ..sampling.g_matrices import Links
from ..span import Span
from .regression import error_profile, lag_profile

VANISHED = 1e-9
"""A score that keeps less than this share of its variance, once the others are allowed for, has nothing to test."""
EXACT_UNITS = 1500
"""Up to this many units the traces in ``residual_error`` take a solve for each unit."""
PROBE_ENTRIES = 150_000
"""Beyond, they take random vectors with about this many entries in all, which leaves an error under 1%."""


class Test(NamedTuple):
    """One row of ``diagnostics()``."""

    statistic: float
    df: float
    p_value: float


class NotApplicable(Exception):
    """A test cannot be made of this model or on these data. The message is the reason."""


def chi_square(statistic: float, df: int) -> Test:
    if df == 0:
        raise NotApplicable("the columns leave nothing to test")
    statistic = max(float(statistic), 0.0)
    return Test(statistic, df, float(chdtrc(df, statistic)))


def moran(y: Array, span: Span, links: Links) -> Test:
    """Moran's I of the least squares residuals, with the two-sided p-value of Cliff and Ord's moments.

    As in spdep, n counts the units that have a neighbour.
    """
    residuals, basis, W = span.residual(y), span.basis, links.W
    among_units = links.space.among_units.W
    linked = np.count_nonzero(degrees(among_units))
    n = len(y) - (among_units.shape[0] - linked) * (len(y) // among_units.shape[0])
    free = n - span.rank
    if free < 2:
        raise NotApplicable("too few units have a neighbour")
    lagged = (W @ basis + W.T @ basis) / 2
    inner = basis.T @ lagged
    trace = links.space.trace - np.trace(inner)  # of W, between the residuals
    mean = trace / free
    variance = links.pair_trace(links) + 2 * np.sum(inner**2) - 4 * np.sum(lagged**2) - 2 * trace**2 / free
    if variance <= VANISHED * links.pair_trace(links):
        raise NotApplicable("these weights give every set of residuals the same value")
    if links.is_uneven:
        variance = score_covariance(residuals, span, [links])[0, 0]
    ratio = residuals @ (W @ residuals) / (residuals @ residuals)
    z = (ratio - mean) / math.sqrt(variance / (free * (free + 2.0)))
    return Test(
        float(linked / (W if among_units is links.space.W else among_units).sum() * ratio),
        math.nan,
        float(2 * ndtr(-abs(z))),
    )


def score_covariance(residuals: Array, span: Span, each: list[Links]) -> Array:
    """That of e'We / sigma² for each W, where sigma² is estimated."""
    if any(links.is_uneven for links in each):
        spilled = span.residual(np.column_stack([links.W @ residuals for links in each])) / rms(residuals)
        return spilled.T @ spilled + np.array([[one.W.multiply(other.W.T).sum() for other in each] for one in each])
    traces = np.array([links.space.trace for links in each])
    pairs = np.array([[one.pair_trace(other) for other in each] for one in each])
    return pairs - 2 * np.outer(traces, traces) / len(residuals)


class ScoreTests:
    """The Lagrange multiplier tests of least squares (Anselin, Bera, Florax and Yoon, 1996).

    They all come from the scores of rho and rho_error at zero, and the covariance of the two.
    """

    LAG, ERROR = 0, 1

    def __init__(self, y: Array, span: Span, lag: Links, error: Links) -> None:
        residuals = span.residual(y)
        sigma2 = np.mean(residuals**2)
        signal = span.residual(lag.W @ (y - residuals))
        self.scores = np.array([residuals @ (lag.W @ y), residuals @ (error.W @ residuals)]) / sigma2
        self.scores -= [lag.space.trace, error.space.trace]
        self.covariance = score_covariance(residuals, span, [lag, error])
        self.covariance[self.LAG, self.LAG] += signal @ signal / sigma2

    def plain(self, which: int) -> Test:
        """One kind of dependence, if the other is absent."""
        return chi_square(self.scores[which] ** 2 / self.covariance[which, which], 1)

    def robust(self, which: int) -> Test:
        """One kind of dependence, whether or not there is a little of the other."""
        other = 1 - which
        share = self.covariance[which, other] / self.covariance[other, other]
        variance = self.covariance[which, which] - share * self.covariance[which, other]
        if variance <= VANISHED * self.covariance[which, which]:
            raise NotApplicable("these columns cannot tell a lag from error dependence")
        return chi_square((self.scores[which] - share * self.scores[other]) ** 2 / variance, 1)

    def joint(self) -> Test:
        """Both kinds at once."""
        return chi_square(self.robust(self.LAG).statistic + self.plain(self.ERROR).statistic, 2)


def residual_error(y: Array, span: Span, links: Links, held: float | None = None) -> Test:
    """The Lagrange multiplier test for error dependence that a lag model leaves (Anselin, 1988).

    With G = W inv(A) it is (e'We / sigma²)² / [tr(W'W + WW) - tr(W'G + WG)² var(rho)]. A ``held`` rho has no variance.
    """
    W = links.W
    rho = lag_profile(y, span, links).exact.rho if held is None else held
    filtered = y - rho * (W @ y)
    residuals = span.residual(filtered)
    sigma2 = np.mean(residuals**2)
    score = residuals @ (W @ residuals) / sigma2 - links.space.trace
    if held is not None:
        return chi_square(score**2 / score_covariance(residuals, span, [links]).item(), 1)

    # The information of rho_error, rho and log(sigma). The variance below is a small difference of large traces
    # where the columns are weak, so all of them come from the same probes: their errors then cancel.
    information = _traces(links, rho)
    if links.is_uneven:
        slopes = span.residual(np.column_stack([W @ residuals, W @ y]))
        information[:2, :2] += slopes.T @ slopes / sigma2
    else:
        signal = span.residual(W @ links.solver(rho)((filtered - residuals)[:, None]))
        information[1, 1] += np.vdot(signal, signal) / sigma2
    variance = information[0, 0] - information[0, 1:] @ np.linalg.pinv(information[1:, 1:]) @ information[0, 1:]
    if variance <= VANISHED * information[0, 0]:
        raise NotApplicable("these columns cannot tell a lag from error dependence")
    return chi_square(score**2 / variance, 1)


def _traces(links: Links, rho: float) -> Array:
    """tr(MN) + tr(M'N) for each two of W, G and I. Under uneven weights tr(M'N) of W and G is left to be observed."""
    plain = Links(links.space) if links.is_uneven else links  # observation weights do not change tr(MN)
    W, solve = plain.W, plain.solver(rho)
    transposed = np.ones((3, 3))
    transposed[:2, :2] = not links.is_uneven
    traces = np.zeros((3, 3))
    for block in _probes(links.space):
        lagged, led = W @ block, W.T @ block
        images = np.stack([lagged, solve(lagged), block]).reshape(3, -1)
        mirrored = np.stack([led, solve(led, True), block]).reshape(3, -1)
        traces += images @ mirrored.T + mirrored @ images.T + transposed * (images @ images.T + mirrored @ mirrored.T)
    return traces / 2


def _probes(space: Operator) -> Iterable[Array]:
    if space.n <= EXACT_UNITS:
        return space.probes
    count = max(PROBE_ENTRIES // space.n, 1)
    return Probes(np.random.default_rng(space.seed).permutation(space.n) % count, False, space.seed)


def common_factor(y: Array, span: Span, links: Links) -> Test:
    """The likelihood ratio of the Durbin model to the error model, which it holds at theta = -rho beta.

    The error model filters the intercept too. So where the intercept's lag is not constant, with islands or
    weights that are not normalised, the Durbin model here has that lag as well.
    """
    columns = span.basis if span.faint else span.columns
    durbin = Span(np.column_stack([columns, links.W @ columns]))
    if len(y) <= durbin.rank + 2:
        raise NotApplicable("there are too few units for the Durbin model")
    ratio = error_profile(y, span, links).exact.deviance - lag_profile(y, durbin, links).exact.deviance
    return chi_square(ratio, durbin.rank - span.rank)


def hausman(y: Array, span: Span, links: Links, held: float | None = None) -> Test:
    """Whether the error model's coefficients differ from those of least squares (Pace and LeSage, 2008).

    The difference is a linear function of inv(B)'Z times the residuals. So its Wald statistic is the sum of
    squares that those columns explain when they join BZ, over sigma².
    """
    rho = error_profile(y, span, links).exact.rho if held is None else held
    if rho == 0:
        raise NotApplicable("at rho_error = 0 the model is least squares")
    filtered = Span(span.basis - rho * (links.W @ span.basis))
    residuals = filtered.residual(y - rho * (links.W @ y))
    # The part of inv(B)'Z outside BZ, over rho: in this form it does not vanish in rounding as rho goes to zero.
    added = links.solver(rho)(links.W.T @ span.basis, True) + links.W @ span.basis
    explained, df = _explained(residuals, added, filtered)
    return chi_square(explained / np.mean(residuals**2), df)


def breusch_pagan(residuals: Array, columns: Array) -> Test:
    """Whether the squared residuals go with the columns. It is Koenker's form, which needs no normal errors."""
    squares = residuals**2 - np.mean(residuals**2)
    if not squares.any():
        raise NotApplicable("the residuals all have one size")
    explained, df = _explained(squares, columns, Span(np.ones((len(squares), 1))))
    return chi_square(explained / np.mean(squares**2), df)


def _explained(residuals: Array, added: Array, present: Span) -> tuple[float, int]:
    """The sum of squares of ``residuals`` that the ``added`` columns explain beyond those present, and their rank."""
    lengths = np.linalg.norm(added, axis=0)
    new = present.residual(added) / np.where(lengths > 0, lengths, 1)
    values, vectors = np.linalg.eigh(new.T @ new)
    kept = values > VANISHED
    return float(np.sum((residuals @ new @ vectors[:, kept]) ** 2 / values[kept])), int(kept.sum())

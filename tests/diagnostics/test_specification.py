"""The specification tests, held to spreg and to dense formulas."""

import contextlib
import io

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import dense, make
from scipy.optimize import minimize_scalar

import spatialcvx as sx
from spatialcvx.diagnostics import specification
from spatialcvx.operator.operator import Operator
from spatialcvx.sampling.g_matrices import Links
from spatialcvx.span import Span


def dense_fit(y, Z, W, error):
    """rho, -2 loglik less a constant, the coefficients and the residuals of the lag or the error model."""

    def at(rho):
        A = np.eye(len(y)) - rho * W
        columns = A @ Z if error else Z
        beta = np.linalg.lstsq(columns, A @ y, rcond=None)[0]
        e = A @ y - columns @ beta
        return rho, len(y) * np.log(e @ e) - 2 * np.linalg.slogdet(A)[1], beta, e

    return at(minimize_scalar(lambda rho: at(rho)[1], bounds=(-0.95, 0.95), options={"xatol": 1e-10}).x)


@pytest.fixture(params=["plain", "islands and case weights"])
def case(request):
    """y, Z and W as the dense formulas take them, and the arguments of the library's tests."""
    X, y, weights = make(3, n=70, beta=(1.0, -0.5))
    root = None
    if request.param != "plain":
        weights = sx.Weights(sp.diags_array(1.0 * (np.arange(70) > 2)) @ weights.sparse)
        root = np.sqrt(1.0 + np.arange(70) % 3)
    D = np.ones(70) if root is None else root
    y, Z = D * y.to_numpy(), D[:, None] * np.column_stack([np.ones(70), X])
    return y, Z, D[:, None] * dense(weights) / D, (y, Span(Z), Links(Operator(weights.sparse, True), root))


def test_residual_error_is_anselins_statistic(case):
    y, Z, W, arguments = case
    n = len(y)
    rho, _, beta, e = dense_fit(y, Z, W, error=False)
    sigma2, G = e @ e / n, W @ np.linalg.inv(np.eye(n) - rho * W)
    design = np.column_stack([Z, G @ Z @ beta])
    information = design.T @ design / sigma2
    information[-1, -1] += np.trace(G @ G + G.T @ G) - 2 * np.trace(G) ** 2 / n
    variance = np.trace(W.T @ W + W @ W) - np.trace(W.T @ G + W @ G) ** 2 * np.linalg.inv(information)[-1, -1]
    expected = (e @ W @ e / sigma2) ** 2 / variance
    assert specification.residual_error(*arguments).statistic == pytest.approx(expected, rel=1e-5)


def test_common_factor_is_the_ratio_of_nested_likelihoods(case):
    y, Z, W, arguments = case
    durbin = np.column_stack([Z, W @ Z])
    found = specification.common_factor(*arguments)
    assert found.statistic == pytest.approx(dense_fit(y, Z, W, True)[1] - dense_fit(y, durbin, W, False)[1], rel=1e-8)
    assert found.df == np.linalg.matrix_rank(durbin) - 3


def test_hausman_is_pace_and_lesages_statistic(case):
    y, Z, W, arguments = case
    rho, _, beta, e = dense_fit(y, Z, W, error=True)
    B, H = np.eye(len(y)) - rho * W, np.linalg.pinv(Z)
    gap = H @ y - beta
    covariance = np.mean(e**2) * (H @ np.linalg.inv(B.T @ B) @ H.T - np.linalg.inv(Z.T @ B.T @ B @ Z))
    assert specification.hausman(*arguments)[:2] == pytest.approx((gap @ np.linalg.solve(covariance, gap), 3), rel=1e-6)


def test_few_probes_serve_residual_error_on_weak_columns(monkeypatch):
    X, y, weights = make(1, n=900, beta=(0.1, -0.1))
    arguments = y.to_numpy(), Span(np.column_stack([np.ones(900), X])), Links(Operator(weights.sparse, True))
    exact = specification.residual_error(*arguments).statistic
    monkeypatch.setattr(specification, "EXACT_UNITS", 0)
    monkeypatch.setattr(specification, "PROBE_ENTRIES", 90_000)
    probed = specification.residual_error(*arguments).statistic
    assert probed != exact and probed == pytest.approx(exact, rel=0.03)


@pytest.mark.filterwarnings("ignore:The inplace keyword")
def test_the_tests_of_least_squares_are_spregs():
    import libpysal
    import spreg

    X, y, weights = make(2, n=90)
    w = libpysal.weights.W(dict(enumerate(weights.sparse.tolil().rows)), silence_warnings=True)
    w.transform = "r"
    with contextlib.redirect_stdout(io.StringIO()):
        peer = spreg.OLS(y.to_numpy()[:, None], X.to_numpy(), w, spat_diag=True, moran=True)
    Z = np.column_stack([np.ones(90), X])
    span, links = Span(np.column_stack([Z, Z[:, 1] + Z[:, 2]])), Links(Operator(weights.sparse, True))
    multipliers = specification.ScoreTests(y.to_numpy(), span, links, links)
    koenker = spreg.koenker_bassett(peer)  # it takes the squares of the columns
    pairs = [
        (multipliers.plain(0), peer.lm_lag),
        (multipliers.plain(1), peer.lm_error),
        (multipliers.robust(0), peer.rlm_lag),
        (multipliers.robust(1), peer.rlm_error),
        (multipliers.joint(), peer.lm_sarma),
        (specification.moran(y.to_numpy(), span, links), peer.moran_res[::2]),
        (specification.breusch_pagan(peer.u[:, 0], Z**2), (koenker["kb"], koenker["pvalue"])),
    ]
    for ours, theirs in pairs:
        assert (ours.statistic, ours.p_value) == pytest.approx(tuple(theirs), rel=1e-8, abs=1e-14)

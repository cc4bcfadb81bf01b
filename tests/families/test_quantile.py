"""Quantile losses: the fit is statsmodels', and every output allows for errors that are not centred."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import statsmodels.api as sm
from helpers import dense, make, make_index
from numpy.testing import assert_allclose
from scipy.stats import expon, norm
from sklearn.metrics import d2_pinball_score
from statsmodels.stats.diagnostic import het_breuschpagan

import spatialcvx as sx
from spatialcvx.process.prediction import conditional_moments


class Pinball(sx.Loss):
    """The 0.9 quantile, as a user would write it."""

    def value(self, u):
        return u * self.derivative(u)

    def derivative(self, u):
        return np.where(u > 0, 9.0, -1.0)


def skewed(n, rho, seed=0):
    """Exponential errors on a graph with uneven degrees and islands."""
    rng = np.random.default_rng(seed)
    weights = sx.Weights.distance_band(rng.random((n, 2)) ** 1.3, 1.1 / n**0.5, ids=range(n))
    X = pd.DataFrame(rng.normal(size=(n, 2)), columns=["a", "b"])
    return X, weights.solve(rho, X @ [1, -1] + rng.exponential(size=n)), weights


@pytest.mark.parametrize(("loss", "tau"), [(sx.Quantile(0.25), 0.25), (Pinball(), 0.9)], ids=str)
def test_equals_statsmodels_without_rho(loss, tau):
    X, y, weights = make(n=151)
    model = sx.SpatialLag(weights, loss=loss, rho=0).fit(X, y)
    peer = sm.QuantReg(y, sm.add_constant(X)).fit(tau, p_tol=1e-9, max_iter=5000)
    assert_allclose(model.params_[:-1], peer.params, atol=1e-4)
    assert_allclose(model.predict(X, conditional=True), peer.fittedvalues, atol=1e-3)
    assert model.score(X, y) == pytest.approx(d2_pinball_score(y, peer.fittedvalues, alpha=tau), abs=1e-4)
    assert model.sigma2_ == pytest.approx(np.var(peer.resid), rel=1e-3)
    assert model.outliers_.mean() < 0.04 and f"{model.outliers_.sum()} outliers" in model.summary()


@pytest.mark.filterwarnings("ignore::spatialcvx.SpatialWarning")
@pytest.mark.parametrize(("loss", "tau", "rho"), [(sx.Quantile(0.2), 0.2, 0.5), (Pinball(), 0.9, 0.85)], ids=str)
def test_tau_of_the_held_out_responses_lie_below_the_predictions(loss, tau, rho):
    X, y, weights = skewed(2400, rho)
    held = np.arange(2400) % 3 == 0
    model = sx.SpatialLag(weights, loss=loss).fit(X[~held], y[~held])
    for conditional in (True, False):
        assert np.mean(y[held] < model.predict(X[held], conditional=conditional)) == pytest.approx(tau, abs=0.04)


def test_conditional_moments_are_the_dense_ones():
    weights = make(n=12)[2]
    A = np.eye(12) - 0.7 * dense(weights)
    covariance, errors = np.linalg.inv(A.T @ A), np.where(np.arange(12) % 3, np.arange(12.0), np.nan)
    shift, variances = conditional_moments(sp.csr_array(A), errors)
    for unit in range(12):
        given = np.isfinite(errors) & (np.arange(12) != unit)
        slopes = np.linalg.solve(covariance[np.ix_(given, given)], covariance[given, unit])
        assert shift[unit] == pytest.approx(slopes @ errors[given])
        assert variances[unit] == pytest.approx(covariance[unit, unit] - slopes @ covariance[given, unit])


def test_standard_errors_follow_the_density_at_the_quantile():
    """At the edge of an exponential density, a window in standard deviations would overstate them by half."""
    n, tau = 3000, 0.1
    X, y, _ = skewed(n, 0.0)
    errors = sx.SpatialLag(loss=sx.Quantile(tau)).fit(X, y).coef_table()["std_error"]
    assert_allclose(errors, np.sqrt(tau * (1 - tau) / n) / expon.pdf(expon.ppf(tau)), rtol=0.15)


def test_the_criteria_charge_for_the_scale_of_the_likelihood_ratio():
    X, y, _ = make(n=1500, rho=0.0)
    path = sx.SpatialLag(loss=sx.Quantile(0.95), penalty="lasso", lam=[0.001, 0.02]).fit(X, y).path_
    scale = 1 + (path["adjusted"] - path["bic"]) / (path["df"] * np.log(1500))
    assert_allclose(scale, 0.95 * 0.05 / (2 * norm.pdf(norm.ppf(0.95)) ** 2), rtol=0.25)


@pytest.mark.parametrize("wild", [False, True])
def test_the_bootstrap_is_centred_on_the_quantile(wild):
    X, y, weights = make(n=150)
    model = sx.SpatialLag(weights, loss=sx.Quantile(0.85)).fit(X, y)
    result, generator = model._result, np.random.default_rng(0)
    draws = [result.family.simulate(result, generator, wild) for _ in range(40)]
    errors = np.array([new - model.rho_ * weights.lag(new) - X @ model.coef_ - model.intercept_ for new in draws])
    assert np.mean(errors < -1e-9) < 0.87 and np.mean(errors < 1e-9) > 0.83
    assert errors.std() == pytest.approx(model.residuals_.std(), rel=0.06)


def test_the_test_of_equal_variances_centres_the_residuals():
    X, y, weights = make()
    model = sx.SpatialLag(weights, loss=sx.Quantile(0.9)).fit(X, y)
    expected = het_breuschpagan(model.residuals_ - model.residuals_.mean(), sm.add_constant(X))[0]
    assert model.diagnostics()["statistic"]["breusch_pagan"] == pytest.approx(expected)
    assert "quantile 0.9" in model.summary()


def test_in_the_single_index():
    X, y, weights = make_index()
    model = sx.SpatialSingleIndex(weights, index=["u1", "u2"], varying=["z1", "z2"], loss=sx.Quantile(0.8)).fit(X, y)
    assert_allclose(model.params_[["u1", "u2", "rho"]], [0.6, 0.8, 0.4], atol=0.06)
    assert np.mean(y < model.predict(X, conditional=True)) == pytest.approx(0.8, abs=0.01)


def test_in_a_problem():
    X, y, weights = make(n=60)
    model, beta = sx.SpatialLag(weights, loss=sx.Quantile(0.7)).fit(X[["x1", "x2"]], y), cp.Variable(2)
    problem = sx.Problem(weights, y, X.to_numpy()[:, :2] @ beta + cp.Variable(), loss=sx.Quantile(0.7)).solve()
    assert_allclose([*beta.value, problem.rho, problem.sigma2], [*model.coef_, model.rho_, model.sigma2_], atol=1e-5)


@pytest.mark.parametrize("tau", [0, 1, 90, "high"])
def test_tau_is_checked(tau):
    with pytest.raises(ValueError, match="tau must"):
        sx.Quantile(tau)

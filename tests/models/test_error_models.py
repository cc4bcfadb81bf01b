"""The error model and SARAR, against spreg and dense formulas."""

import contextlib
import io
import pickle

import cvxpy as cp
import libpysal
import numpy as np
import pandas as pd
import pytest
import spreg
from helpers import BALTIMORE_COLUMNS, baltimore, dense, make, penalty_slopes, psi
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import spatialcvx as sx

pytestmark = pytest.mark.filterwarnings("ignore:The graph is restricted")
N = 90
IDS = [f"u{i}" for i in range(N)]


def sample(seed=0, rho=0.0, rho_error=0.5, beta=(1.5, -1.0, 0.0), two=False):
    """X, y, and the weights of the lag and of the error."""
    rng = np.random.default_rng(seed)
    weights = sx.Weights.knn(rng.random((N, 2)), 4, ids=IDS)
    other = sx.Weights.lattice(9, 10, ids=IDS) if two else weights
    X = make(seed, beta=beta, weights=weights)[0]
    u = np.linalg.solve(np.eye(N) - rho_error * dense(other), rng.normal(size=N))
    y = np.linalg.solve(np.eye(N) - rho * dense(weights), 2 + X.to_numpy() @ beta + u)
    return X, pd.Series(y, X.index, name="y"), weights, other


class Dense:
    """The Gaussian SARAR model by brute force; rho = 0 gives the error model."""

    def __init__(self, X, y, W, M):
        self.Z, self.y, self.W, self.M = np.column_stack([np.ones(len(y)), X]), np.asarray(y), W, M

    def filters(self, rho, rho_error):
        return np.eye(len(self.y)) - rho * self.W, np.eye(len(self.y)) - rho_error * self.M

    def fit_at(self, rho, rho_error):
        """The log-likelihood, beta and sigma²."""
        A, B = self.filters(rho, rho_error)
        beta = np.linalg.lstsq(B @ self.Z, B @ A @ self.y, rcond=None)[0]
        sigma2 = np.mean((B @ (A @ self.y - self.Z @ beta)) ** 2)
        return np.linalg.slogdet(B @ A)[1] - len(self.y) / 2 * (np.log(2 * np.pi * sigma2) + 1), beta, sigma2

    def climb(self, start, bounds=((-0.99, 0.99),) * 2):
        return minimize(lambda t: -self.fit_at(*t)[0], start, bounds=bounds, tol=1e-14, jac="3-point").x

    def moments(self, beta, rho, rho_error, sigma2):
        A, B = self.filters(rho, rho_error)
        return np.linalg.solve(A, self.Z @ beta), sigma2 * np.linalg.inv(A.T @ B.T @ B @ A)

    def errors(self, parameters, free):
        """Standard errors from the Fisher information of a normal vector, by differences of its moments."""

        def moments(p):
            return self.moments(p[:-3], *p[-3:])

        precision, means, covariances = np.linalg.inv(moments(parameters)[1]), [], []
        for step in 1e-5 * np.eye(len(parameters))[free]:
            above, below = moments(parameters + step), moments(parameters - step)
            means.append((above[0] - below[0]) / 2e-5)
            covariances.append(precision @ (above[1] - below[1]) / 2e-5)
        traces = np.einsum("aij,bji->ab", covariances, covariances)
        return np.sqrt(np.linalg.inv(means @ precision @ np.transpose(means) + traces / 2).diagonal()[:-1])


@pytest.mark.filterwarnings("ignore:Method 'bounded'", "ignore:The inplace keyword")
@pytest.mark.parametrize("durbin", [False, True])
def test_the_error_model_matches_spreg(durbin):
    frame, weights = baltimore()
    X, y = frame[BALTIMORE_COLUMNS], frame["PRICE"]
    w = libpysal.weights.W.from_sparse(weights.sparse)
    w.transform = "r"
    with contextlib.redirect_stdout(io.StringIO()):
        peer = spreg.ML_Error(y.to_numpy()[:, None], X.to_numpy(), w, slx_lags=int(durbin), epsilon=1e-10)
    model = sx.SpatialErrorModel(weights, durbin=durbin).fit(X, y)
    assert model.params_.index[-1] == "rho_error" and "rho" not in model.params_
    assert_allclose(model.params_, peer.betas.ravel(), 1e-5)
    assert_allclose([model.sigma2_, model.loglik_], np.ravel([peer.sig2.item(), peer.logll]), 1e-7)
    assert_allclose(model.coef_table()["std_error"], peer.std_err, 1e-4)
    assert_allclose(model.residuals_, peer.e_filtered.ravel(), atol=1e-4)


@pytest.mark.parametrize("two", [False, True])
def test_sarar_matches_dense_maximum_likelihood(two):
    X, y, weights, other = sample(1, 0.4, -0.3, two=two)
    order = np.random.default_rng(0).permutation(N)  # the second weights list the units in another order
    shuffled = sx.Weights(other.sparse[order][:, order], other.ids[order]) if two else None
    model = sx.SpatialSARAR(weights, shuffled).fit(X[::-1], y)
    reference = Dense(X, y, dense(weights), dense(other))
    theta = reference.climb([0, 0])
    loglik, beta, sigma2 = reference.fit_at(*theta)
    assert_allclose(model.params_, [*beta, *theta], atol=1e-5)
    assert_allclose([model.loglik_, model.sigma2_, model.df_], [loglik, sigma2, 7], 1e-6)
    assert_allclose(model.coef_table()["std_error"], reference.errors(np.r_[beta, theta, sigma2], slice(None)), 1e-4)
    spread = np.linalg.inv(np.eye(N) - model.rho_ * dense(weights))
    multipliers = np.trace(spread) / N, spread.sum() / N
    assert_allclose(model.impacts()[["direct", "total"]], np.outer(model.coef_, multipliers), 1e-6)


def test_sarar_finds_the_higher_of_two_maxima():
    twin_peaked = 0
    for seed in range(8):
        X, y, weights, _ = sample(seed, *[(0.7, -0.5), (-0.5, 0.7)][seed % 2], beta=(0.2, 0.0))
        reference = Dense(X, y, dense(weights), dense(weights))
        heights = [reference.fit_at(*reference.climb(start))[0] for start in ([0.7, -0.6], [-0.6, 0.7])]
        twin_peaked += np.ptp(heights) > 1e-3
        model = sx.SpatialSARAR(weights).fit(X, y)
        assert reference.fit_at(model.rho_, model.rho_error_)[0] >= max(heights) - 1e-9
    assert twin_peaked >= 4


def test_holding_a_parameter_gives_the_smaller_model():
    X, y, weights, _ = sample(2, 0.3)
    pairs = [
        (sx.SpatialSARAR(weights, rho=0), sx.SpatialErrorModel(weights)),
        (sx.SpatialSARAR(weights, rho_error=0), sx.SpatialLag(weights)),
        (sx.SpatialErrorModel(weights, rho_error=0), sx.SpatialLag(weights, rho=0)),
    ]
    for held, smaller in pairs:
        ours, theirs = held.fit(X, y).coef_table(), smaller.fit(X, y).coef_table()
        assert (ours["note"] == "fixed").sum() == 1 and held.bic_ == pytest.approx(smaller.bic_)
        columns = ["estimate", "std_error"]
        assert_allclose(ours.loc[ours["note"] == "", columns], theirs.loc[theirs["note"] == "", columns], 1e-6)


def test_rules_on_the_spatial_parameters():
    X, y, weights, _ = sample(3, 0.3, 0.6)
    model = sx.SpatialSARAR(weights, constraints=["rho_error <= 0.2", "rho >= 0"]).fit(X, y)
    reference = Dense(X, y, dense(weights), dense(weights))
    theta = reference.climb([0, 0], [(0, 0.99), (-0.99, 0.2)])
    assert_allclose([model.rho_, model.rho_error_], theta, atol=1e-6)
    assert model.rule_report()["binding"].tolist() == [True, False]
    assert model.coef_table().loc["rho_error", "note"] == "pinned by a rule"
    ratio = 2 * (reference.fit_at(*reference.climb(theta))[0] - model.loglik_)
    assert model.test_rules().statistic == pytest.approx(ratio, rel=1e-5)
    with pytest.raises(sx.InfeasibleRulesError, match="rho_error fixed at 0.5"):
        sx.SpatialErrorModel(weights, rho_error=0.5, constraints="rho_error <= 0.2").fit(X, y)
    with pytest.raises(sx.RuleError, match="rho_error"):
        sx.SpatialErrorModel(weights, constraints="rho >= 0").fit(X, y)


@pytest.mark.parametrize("loss", ["squared", "huber", "expsquared"])
@pytest.mark.parametrize("kind", [sx.SpatialErrorModel, sx.SpatialSARAR])
def test_a_penalised_fit_under_a_rule_is_stationary(kind, loss):
    X, y, weights, _ = sample(4, 0.3 * (kind is sx.SpatialSARAR), beta=(1.5, -1.0, 0.0, 0.0, 0.4))
    model = kind(weights, loss=loss, penalty="scad", lam=0.2, constraints="x1 <= 1.2").fit(X, y)
    W, beta, sd = dense(weights), model.coef_, X.std(ddof=0).to_numpy()
    A, B = Dense(X, y, W, W).filters(model.params_.get("rho", 0), model.rho_error_)
    u = A @ y - X.to_numpy() @ beta - model.intercept_
    assert_allclose(model.residuals_, B @ u, atol=1e-9)
    slopes = psi(model, B @ u) / N
    kappa = slopes @ B @ u
    assert slopes @ W @ u == pytest.approx(kappa * np.trace(W @ np.linalg.inv(B)) / N, abs=1e-6)
    if kind is sx.SpatialSARAR:
        assert slopes @ B @ W @ y == pytest.approx(kappa * np.trace(W @ np.linalg.inv(A)) / N, abs=1e-6)
    pull, limit = slopes @ B @ X.to_numpy(), sd * penalty_slopes("scad", np.abs(beta) * sd, 0.2)
    assert beta[0] == pytest.approx(1.2) and pull[0] > limit[0] and (beta == 0).any()
    assert_allclose(pull[1:], np.where(beta == 0, np.clip(pull, -limit, limit), limit * np.sign(beta))[1:], atol=1e-6)
    problem = model.subproblem()
    problem.solve(cp.CLARABEL)
    assert_allclose(problem.var_dict["beta"].value, beta, atol=1e-4)


@pytest.mark.parametrize("two", [False, True])
def test_predictions_are_the_normal_conditional_means(two):
    X, y, weights, other = sample(5, 0.4 * two, two=two)
    new = np.isin(np.arange(N), [3, 4, 14, 50])
    model = (sx.SpatialSARAR(weights, other) if two else sx.SpatialErrorModel(weights)).fit(X[~new], y[~new])
    model = pickle.loads(pickle.dumps(model))
    beta = np.append(model.intercept_, model.coef_)
    reference = Dense(X, y, dense(weights), dense(other))
    mean, cov = reference.moments(beta, model.params_.get("rho", 0), model.rho_error_, 1)
    best = mean[new] + cov[new][:, ~new] @ np.linalg.solve(cov[~new][:, ~new], (y - mean)[~new])
    assert_allclose(model.predict(X[new]), mean[new])
    assert_allclose(model.predict(X[new], conditional=True), best)


def test_the_durbin_error_models_spillover_misses_the_islands():
    X, y, weights, _ = sample(6)
    links = weights.sparse.toarray()
    links[:9] = 0
    with pytest.warns(sx.SpatialWarning, match="islands"):
        model = sx.SpatialErrorModel(sx.Weights(links, IDS), durbin=["x1"]).fit(X, y)
    table, impacts = model.coef_table(), model.impacts()
    assert_allclose(impacts.loc["x1", ["indirect", "indirect_se"]], 0.9 * table.loc["W_x1"].iloc[:2].astype(float))
    assert_allclose(impacts["direct"], model.coef_[:3])
    assert impacts.loc["x2", "indirect"] == 0


def test_weights_that_are_not_normalised_keep_their_own_scales():
    X, y, weights, other = sample(7, 0.3, two=True)
    model = sx.SpatialSARAR(weights, other, normalize=None).fit(X, y)
    reference = Dense(X, y, weights.sparse.toarray(), other.sparse.toarray())
    theta = reference.climb([0, 0], [(-0.24, 0.24)] * 2)
    assert_allclose([model.rho_, model.rho_error_], theta, atol=1e-6)
    parameters = np.r_[model.params_, model.sigma2_]
    assert_allclose(model.coef_table()["std_error"], reference.errors(parameters, slice(None)), 1e-4)


def test_the_bootstrap_keeps_both_kinds_of_dependence():
    X, y, weights, other = sample(8, 0.4, 0.6, two=True)
    model = sx.SpatialSARAR(weights, other).fit(X, y)
    draws, table = model.bootstrap(20).draws, model.coef_table()
    assert (abs(draws.mean() - table["estimate"]) < table["std_error"]).all()
    assert (draws.std() / table["std_error"]).between(0.6, 1.6).all()


@pytest.mark.filterwarnings("ignore::spatialcvx.SpatialWarning")
def test_beside_weights_without_ids_the_second_are_matched_through_the_index_of_x():
    X, y, weights, other = sample(9, 0.3, two=True)
    expected = sx.SpatialSARAR(weights, other).fit(X, y).params_
    order = np.random.default_rng(0).permutation(N)
    shuffled = sx.Weights(other.sparse[order][:, order], other.ids[order])
    assert_allclose(sx.SpatialSARAR(weights.sparse, shuffled).fit(X, y).params_, expected)
    # Ids that only number the rows say nothing, so both weights go by position.
    numbered = sx.Weights(other.sparse, range(N))
    assert_allclose(sx.SpatialSARAR(weights.sparse, numbered).fit(X.set_axis(order), y.to_numpy()).params_, expected)


def test_bad_arguments_are_named():
    X, y, weights, other = sample(two=True)
    cases = [
        (sx.SpatialErrorModel(weights, rho=0.3), "rho_error"),
        (sx.SpatialErrorModel(weights, rho_error=1.2), "rho_error=1.2 is outside its range"),
        (sx.SpatialErrorModel(rho_error=0.2), "needs weights"),
        (sx.SpatialSARAR(None, other), "error_weights"),
        (sx.SpatialSARAR(weights, sx.Weights.lattice(9)), "81 units"),
        (sx.SpatialSARAR(weights, sx.Weights(other, ["v", *IDS[1:]])), "u0"),
    ]
    for model, words in cases:
        with pytest.raises(ValueError, match=words):
            model.fit(X, y)
    with pytest.raises(ValueError, match="named 'rho_error'"):
        sx.SpatialErrorModel(weights).fit(X.rename(columns={"x1": "rho_error"}), y)

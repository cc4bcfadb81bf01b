"""Each reported statistic, held tightly to a peer or to its dense formula."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import dense, filtered, make, psi
from numpy.testing import assert_allclose
from scipy.special import comb, ndtr, owens_t
from scipy.stats import median_abs_deviation, norm
from sklearn.base import clone

import spatialcvx as sx

N = 90


def uneven(binary=False):
    weights = sx.Weights.distance_band(np.random.default_rng(5).random((N, 2)) ** 2)
    return make(1, beta=(1.5, -1, 0.2), rho=0.5, binary=binary, weights=weights)


def slopes_of(function, at, step=1e-6):
    return np.column_stack(
        [(function(at + move) - function(at - move)) / (2 * step) for move in step * np.eye(len(at))]
    )


@pytest.mark.parametrize("level", [0.8, 0.95])
def test_z_p_values_and_intervals_match_statsmodels(level):
    X, y, _ = uneven(binary=True)
    table, peer = sx.SpatialLogit().fit(X, y).coef_table(level), sm.Logit(y, sm.add_constant(X)).fit(disp=0)
    expected = np.column_stack([peer.bse, peer.tvalues, peer.pvalues, peer.conf_int(1 - level)])
    assert_allclose(table[["std_error", "z", "p_value", "lower", "upper"]], expected, 1e-6)


def test_the_criteria_follow_their_definitions():
    X, y, weights = make(beta=(2, -1, 0, 0, 0, 0, 0, 0.7))
    model = sx.SpatialLag(weights, penalty="lasso", lam=0.2).fit(X, y)
    row, kept, n = model.path_.iloc[0], len(model.selected_), len(y)
    A = np.eye(n) - model.rho_ * dense(weights)
    errors = A @ y - X @ model.coef_ - model.intercept_
    loglik = norm.logpdf(errors, scale=np.sqrt(np.mean(errors**2))).sum() + np.linalg.slogdet(A)[1]
    bic = -2 * loglik + (kept + 3) * np.log(n)
    assert 0 < kept <= 4 and model.df_ == kept + 3
    assert_allclose([model.loglik_, model.bic_, row["bic"]], [loglik, bic, bic])
    assert_allclose([row["aic"], row["ebic"]], [-2 * loglik + 2 * (kept + 3), bic + 2 * np.log(comb(8, kept))])


def test_impacts_have_the_errors_of_the_dense_delta_method():
    X, y, weights = uneven()
    model, W = sx.SpatialLag(weights, durbin=["x1"]).fit(X, y), dense(weights)
    Z = np.column_stack([np.ones(N), X, W @ X.x1])
    G = W @ np.linalg.inv(np.eye(N) - model.rho_ * W)
    design = np.column_stack([Z, G @ Z @ model.params_[:-1]])
    information = design.T @ design / model.sigma2_
    information[-1, -1] += np.trace(G @ G + G.T @ G) - 2 * np.trace(G) ** 2 / N
    covariance = np.linalg.inv(information)
    assert_allclose(model.coef_table()["std_error"], np.sqrt(covariance.diagonal()), 1e-7)

    def impacts(params):
        effects = np.linalg.solve(np.eye(N) - params[-1] * W, params[1] * np.eye(N) + params[4] * W)
        return np.array([effects.trace(), effects.sum() - effects.trace(), effects.sum()]) / N

    slopes = slopes_of(impacts, model.params_.to_numpy())
    expected = [*impacts(model.params_.to_numpy()), *np.sqrt((slopes @ covariance @ slopes.T).diagonal())]
    assert_allclose(model.impacts().loc["x1"], expected, 1e-6)


@pytest.mark.parametrize(("loss", "robust"), [("squared", True), ("huber", False), ("expsquared", True)])
def test_the_sandwich_is_that_of_the_dense_estimating_equations(loss, robust):
    X, y, weights = uneven()
    model, W, y = sx.SpatialLag(weights, loss=loss).fit(X, y), dense(weights), y.to_numpy()
    design = np.column_stack([np.ones(N), X, W @ y])

    def scores(params):
        r = y - design @ params
        each = design * psi(model, r)[:, None]
        each[:, -1] -= r * psi(model, r) * np.trace(W @ np.linalg.inv(np.eye(N) - params[-1] * W)) / N
        return each

    params = model.params_.to_numpy()
    bread = slopes_of(lambda at: scores(at).sum(axis=0), params)
    G = W @ np.linalg.inv(np.eye(N) - model.rho_ * W)
    k = model.residuals_.to_numpy() * psi(model, model.residuals_.to_numpy())
    pairs = G * G.T * (np.outer(k, k) if robust else k.mean() ** 2)
    meat = scores(params).T @ scores(params)
    meat[-1, -1] += pairs.sum() - pairs.trace() - k.mean() ** 2 * N * G.diagonal().var()
    meat *= 1 if loss == "squared" else N / (N - 5)
    expected = np.sqrt(np.linalg.solve(bread, np.linalg.solve(bread, meat).T).diagonal())
    assert_allclose(model.coef_table(robust=robust)["std_error"], expected, 1e-6)


def test_lads_errors_are_powells():
    X, y, _ = make(n=400, beta=(1, -1))
    model, Z = sx.SpatialLag(loss="lad").fit(X, y), sm.add_constant(X).to_numpy()
    r = model.residuals_.to_numpy()
    width = 1.5 * median_abs_deviation(r[np.abs(r) > 1e-7], scale="normal") * 400**-0.2
    inside = np.abs(r) < width
    bread = (Z.T * inside) @ Z / width * (1 - 3 / inside.sum())  # twice the density, without the three exact zeros
    expected = np.sqrt(np.linalg.solve(bread, np.linalg.solve(bread, Z.T @ Z * 400 / 397).T).diagonal())
    assert_allclose(model.coef_table()["std_error"], expected, 1e-7)
    assert_allclose(expected, sm.QuantReg(y, Z).fit().bse, 0.2)


def both_below(h, k, r):
    """The bivariate normal distribution function, by Owen's T."""
    root = np.sqrt(1 - r**2)
    return (ndtr(h) + ndtr(k) - (h * k < 0)) / 2 - owens_t(h, (k / h - r) / root) - owens_t(k, (h / k - r) / root)


def test_the_probits_sandwich_counts_every_pair_of_responses():
    X, y, weights = uneven(binary=True)
    model, W = sx.SpatialLogit(weights, link="probit").fit(X, y), dense(weights)
    Z, params = np.column_stack([np.ones(N), X]), model.params_.to_numpy()
    index = filtered(W, params[-1], Z @ params[:-1])
    design = slopes_of(lambda at: filtered(W, at[-1], Z @ at[:-1]), params)
    chance = ndtr(index)
    loadings = design * (norm.pdf(index) / (chance * ndtr(-index)))[:, None]
    spread = np.linalg.inv(np.eye(N) - model.rho_ * W)
    spread /= np.linalg.norm(spread, axis=1, keepdims=True)
    joint = both_below(index[:, None], index, spread @ spread.T - np.eye(N))
    np.fill_diagonal(joint, chance)
    bread = np.linalg.inv(loadings.T @ (design * norm.pdf(index)[:, None]))
    covariance = bread @ loadings.T @ (joint - np.outer(chance, chance)) @ loadings @ bread
    assert_allclose(model.coef_table()["std_error"], np.sqrt(covariance.diagonal()), 1e-4)


@pytest.mark.parametrize("wild", [False, True])
def test_a_bootstrap_draw_is_the_fit_of_its_own_sample(wild):
    X, y, weights = uneven()
    model = sx.SpatialLag(weights).fit(X, y)
    boot, r = model.bootstrap(7, level=0.8, wild=wild, random_state=3), model.residuals_.to_numpy()
    generator = np.random.default_rng([3, 4])
    errors = r * generator.choice([-1, 1], N) if wild else generator.choice(r - r.mean(), N)
    mean = X @ model.coef_ + model.intercept_
    sample = np.linalg.solve(np.eye(N) - model.rho_ * dense(weights), mean + errors * np.sqrt(N / (N - 5)))
    assert_allclose(boot.draws.loc[4], clone(model).fit(X, sample).params_, 1e-7)
    draws = boot.draws.to_numpy()
    expected = np.column_stack([draws.std(axis=0, ddof=1), *np.quantile(draws, [0.1, 0.9], axis=0)])
    assert_allclose(boot.table[["std_error", "lower", "upper"]], expected)


def test_cross_validation_scores_the_held_out_units():
    X, y, _ = make(n=50, beta=(1, 0.5, 0))
    model = sx.SpatialLag(penalty="lasso", lam="cv", n_lams=4, standardize=False).fit(X, y)
    folds, row = np.random.default_rng(0).permutation(50) % 5, model.path_.iloc[2]
    one = clone(model).set_params(lam=row["lam"])
    errors = pd.concat(y[folds == k] - one.fit(X[folds != k], y[folds != k]).predict(X[folds == k]) for k in range(5))
    assert_allclose(row["cv"], 50 * (np.log(2 * np.pi * np.mean(errors**2)) + 1), 1e-7)

"""Gaps, wrong values and unequal variances."""

import pickle
from contextlib import nullcontext

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from dense_cases import MODELS, Dense, uneven
from helpers import dense, make, make_index
from numpy.testing import assert_allclose

import spatialcvx as sx

N = 90
X, Y, WEIGHTS = make(weights=uneven(N), beta=(2.0, -1.0), rho=0.5)
DRAW = np.random.default_rng(5)
Y_GAPS = Y.mask(DRAW.random(N) < 0.3)
X_GAPS = X.assign(x1=X.x1.mask(DRAW.random(N) < 0.2))
W = DRAW.uniform(0.3, 4, N)


@pytest.mark.parametrize("kind, w", [*((kind, None) for kind in MODELS), (sx.SpatialLag, W)])
def test_missing_y_has_the_likelihood_of_the_rest(kind, w):
    model = kind(WEIGHTS, missing="keep").fit(X, Y_GAPS, sample_weight=w)
    Dense(model, X, Y_GAPS, w).assert_is_maximum_likelihood()
    assert model.residuals_.isna().equals(Y_GAPS.isna())


def test_in_the_error_model_a_gap_in_x_is_a_missing_y():
    model = sx.SpatialErrorModel(WEIGHTS, missing="keep").fit(X_GAPS, Y_GAPS)
    Dense(model, X_GAPS, Y_GAPS).assert_is_maximum_likelihood()


@pytest.mark.parametrize(
    "kind, columns, y, options",
    [
        (sx.SpatialLag, X_GAPS, Y, {}),
        (sx.SpatialLag, X_GAPS, Y, {"durbin": True}),
        (sx.SpatialLag, X_GAPS, Y, {"heteroskedastic": True, "loss": "expsquared"}),
        (sx.SpatialLag, X_GAPS, Y_GAPS, {}),
        (sx.SpatialLag, X, Y_GAPS, {"loss": "huber"}),
        (sx.SpatialSARAR, X_GAPS, Y_GAPS, {}),
        *((kind, X, Y, {"heteroskedastic": True}) for kind in MODELS),
    ],
)
def test_the_estimating_equations_and_their_sandwich(kind, columns, y, options):
    model = kind(WEIGHTS, missing="keep", **options).fit(columns, y)
    Dense(model, columns, y).assert_solves_unitwise_equations()


def test_unequal_variances_solve_the_plain_formula():
    model = sx.SpatialLag(WEIGHTS, heteroskedastic=True).fit(X, Y)
    links, e = dense(WEIGHTS), model.residuals_.to_numpy()
    own = np.diag(links @ np.linalg.inv(np.eye(N) - model.rho_ * links))
    assert_allclose(e @ links @ Y, own @ e**2, rtol=1e-7)
    assert model.coef_table().equals(model.coef_table(robust=True)) and "robust sandwich" in model.summary()


def test_the_single_index_takes_unequal_variances():
    columns, y, weights = make_index(n=120)
    model = sx.SpatialSingleIndex(weights, index=["u1", "u2"], varying=["z1", "z2"], n_knots=1, heteroskedastic=True)
    links, e = dense(weights), model.fit(columns, y).residuals_.to_numpy()
    own = np.diag(links @ np.linalg.inv(np.eye(120) - model.rho_ * links))
    assert_allclose(e @ links @ y, own @ e**2, rtol=1e-5)
    assert (model.coef_table().std_error > 0).all()


def test_predict_fills_in_the_missing_y_by_kriging():
    model = sx.SpatialLag(WEIGHTS, missing="keep").fit(X, Y_GAPS)
    inverse, gap = np.linalg.inv(np.eye(N) - model.rho_ * dense(WEIGHTS)), Y_GAPS.isna().to_numpy()
    mean, covariance = inverse @ (X @ model.coef_ + model.intercept_), inverse @ inverse.T
    filled = mean[gap] + covariance[gap][:, ~gap] @ np.linalg.solve(covariance[~gap][:, ~gap], (Y - mean)[~gap])
    assert_allclose(model.predict(X), mean, atol=1e-9)
    assert_allclose(model.predict(X[gap], conditional=True), filled, atol=1e-9)


def test_a_lasso_with_missing_y_is_stationary_in_the_dense_likelihood():
    columns = X.assign(idle=np.random.default_rng(2).normal(size=N))
    options = {"penalty": "lasso", "lam": 0.3, "standardize": False, "missing": "keep"}
    model = sx.SpatialLag(WEIGHTS, **options).fit(columns, Y_GAPS)
    reference, at = Dense(model, columns, Y_GAPS), np.append(model.params_, model.sigma2_)
    pull = [reference.loglik(at + step) - reference.loglik(at - step) for step in 1e-5 * np.eye(6)]
    pull = np.array(pull) / 2e-5 * model.sigma2_ / Y_GAPS.count()
    assert_allclose(pull[[0, 1, 2, 4, 5]], [0, 0.3, -0.3, 0, 0], atol=1e-6)
    assert model.params_["idle"] == 0 and abs(pull[3]) < 0.3


@pytest.mark.parametrize("options", [{"rho": 0.0}, {"rho": 0.4}, {"engine": "conic"}, {"constraints": "rho <= 0.2"}])
def test_a_held_or_bounded_rho_with_missing_y(options):
    model = sx.SpatialLag(WEIGHTS, missing="keep", **options).fit(X, Y_GAPS)
    reference = Dense(model, X, Y_GAPS)
    at = np.append(model.params_, model.sigma2_)
    assert_allclose(model.loglik_, reference.loglik(at), rtol=1e-9)
    for step in 1e-4 * np.eye(5)[[0, 1, 2, 4]]:
        assert max(reference.loglik(at + step), reference.loglik(at - step)) < model.loglik_


def test_a_refit_and_the_unconditional_errors_are_those_of_the_plain_fit():
    plain = sx.SpatialLag(WEIGHTS, missing="keep").fit(X_GAPS, Y)
    model = sx.SpatialLag(WEIGHTS, missing="keep", penalty="lasso", lam=0.2, refit=True).fit(X_GAPS, Y)
    assert_allclose(model.params_, plain.params_, atol=1e-7)
    assert_allclose(model.coef_table(conditional=False).std_error, plain.coef_table().std_error, rtol=1e-5)


def test_the_rules_are_tested_against_the_fit_without_them():
    free = sx.SpatialLag(WEIGHTS, heteroskedastic=True).fit(X, Y).coef_table().loc["rho"]
    ruled = sx.SpatialLag(WEIGHTS, heteroskedastic=True, constraints="rho <= 0.2").fit(X, Y)
    assert_allclose(ruled.test_rules().statistic, ((free.estimate - 0.2) / free.std_error) ** 2, rtol=1e-5)


def test_everything_reads_a_fit_with_gaps():
    frame = X_GAPS.assign(y=Y_GAPS, zone=pd.Series(list("abc") * 30, X.index).mask(np.arange(N) % 17 == 0)).iloc[::-1]
    options = {"penalty": "scad", "lam": "cv", "n_lams": 8, "constraints": "x2 <= -1.5", "missing": "keep"}
    model = sx.SpatialLag(WEIGHTS, formula="y ~ x1 + I(x1**2) + x2 + zone", **options).fit(frame)
    assert model.converged_ and model.params_["x2"] == pytest.approx(-1.5)
    assert "with no y" in model.summary() and model.test_rules().p_value < 0.05
    assert model.impacts(by="variable").loc["x1", "total"] == pytest.approx(4, abs=1.5)
    assert np.isfinite(model.effect("x1").to_numpy()).all() and model.score(frame) > 0.5
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(frame, True), model.predict(frame, True), equal_nan=False)
    assert model.diagnostics().empty
    sx.plot.residuals(model)
    plt.close("all")


def test_the_bootstrap_keeps_the_gaps_and_the_variance():
    model = sx.SpatialLag(WEIGHTS, missing="keep").fit(X, Y_GAPS)
    result, known = model._result, Y_GAPS.notna().to_numpy()
    draws = np.array([result.family.simulate(result, np.random.default_rng(seed), False) for seed in range(300)])
    assert (np.isnan(draws) == ~known).all()
    mean, covariance = Dense(model, X, Y_GAPS).moments(np.append(model.params_, model.sigma2_))
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws[:, known] - mean).T)
    assert_allclose(np.mean(white**2), known.sum() / (known.sum() - 4), rtol=0.03)


@pytest.mark.parametrize("slip", [lambda y: y + 12, lambda y: 1000 * y, lambda y: 0 * y - 99999])
def test_the_screen_finds_wrong_values_and_treats_them_as_missing(slip):
    wrong = np.arange(N) % 15 == 0
    wrong[dense(WEIGHTS)[0].argmax()] = True  # two side by side
    y = Y.mask(wrong, slip(Y))
    model = sx.SpatialLag(WEIGHTS, screen=True).fit(X.iloc[::-1], y)
    screened = model.screened_[::-1]
    assert screened[wrong].all() and screened[~wrong].sum() <= 1
    kept = sx.SpatialLag(WEIGHTS, missing="keep").fit(X, y.mask(screened))
    assert_allclose(model.params_, kept.params_, atol=1e-7)
    assert_allclose(model.predict(X, conditional=True), kept.predict(X, conditional=True), atol=1e-6)


def test_a_wrong_value_in_a_level_of_two_units():
    rare = np.isin(np.arange(N), [7, 8])
    model = sx.SpatialLag(WEIGHTS, screen=True).fit(X.assign(rare=rare), Y + 40 * (np.arange(N) == 7))
    assert model.screened_[7] and model.rho_ == pytest.approx(0.5, abs=0.1)


def test_the_screen_leaves_true_shocks_alone():
    shocked = np.isin(np.arange(N), np.argsort(-np.sum(dense(WEIGHTS) ** 2, axis=0))[:4])
    y = Y + np.linalg.solve(np.eye(N) - 0.5 * dense(WEIGHTS), 15.0 * shocked)
    model = sx.SpatialLag(WEIGHTS, loss="huber", screen=True).fit(X, y)
    assert not model.screened_[shocked].any() and model.outliers_[shocked].all()


def test_the_screen_with_gaps_a_penalty_a_rule_and_a_robust_loss():
    columns = X.assign(idle=np.random.default_rng(2).normal(size=N))
    wrong = (np.arange(N) % 20 == 0) & Y_GAPS.notna()
    options = {"penalty": "scad", "n_lams": 10, "loss": "expsquared", "constraints": "x1 >= 0", "missing": "keep"}
    model = sx.SpatialLag(WEIGHTS, screen=True, **options).fit(columns, Y_GAPS + 30 * wrong)
    kept = sx.SpatialLag(WEIGHTS, **options).fit(columns, Y_GAPS.mask(model.screened_))
    assert model.screened_[wrong].all() and model.screened_[~wrong].sum() <= 1
    assert_allclose(model.params_, kept.params_, atol=1e-7)
    assert model.rho_ == pytest.approx(0.5, abs=0.1)


def test_without_weights_gaps_and_wrong_values_are_left_out():
    y = (2 * X.x1 + np.sin(np.arange(N))).mask(Y_GAPS.isna())
    y.iloc[1] = 50
    model = sx.SpatialLag(missing="keep", screen=True).fit(X_GAPS, y)
    assert_allclose(model.params_, sx.SpatialLag(missing="drop").fit(X_GAPS, y.mask(y == 50)).params_, atol=1e-9)


def test_the_error_and_the_warning_point_to_keep():
    with pytest.raises(ValueError, match="missing='keep'"):
        sx.SpatialLag(WEIGHTS).fit(X, Y_GAPS)
    with pytest.warns(sx.SpatialWarning, match="missing='keep'"):
        sx.SpatialLag(WEIGHTS, missing="drop").fit(X, Y_GAPS)


@pytest.mark.parametrize(
    "message, options",
    [
        ("heteroskedastic=True cannot go with missing='keep'", {"heteroskedastic": True}),
        ("screen=True cannot go with heteroskedastic=True", {"heteroskedastic": True, "screen": True}),
        ("jacobian=False", {"jacobian": False}),
        ("quantile loss", {"loss": sx.Quantile(0.8)}),
    ],
)
def test_refusals(message, options):
    with pytest.raises(ValueError, match=message):
        sx.SpatialLag(WEIGHTS, missing="keep", **options).fit(X, Y_GAPS)


def test_the_other_models_refuse_gaps_and_the_screen():
    with pytest.raises(ValueError, match="SpatialSingleIndex does not take screen=True"):
        sx.SpatialSingleIndex(WEIGHTS, index="x1", screen=True).fit(X, Y)
    long = pd.concat({0: X, 1: -X}, names=["t", "id"])
    with pytest.raises(ValueError, match=r"missing='keep': in a panel"):
        sx.SpatialSARAR(WEIGHTS, unit="id", period="t", missing="keep").fit(long, np.append(Y, Y_GAPS))


def test_a_gap_spoils_only_its_own_terms_of_a_formula():
    options = {"weights": WEIGHTS, "missing": "keep", "durbin": ["x2"]}
    plain = sx.SpatialLag(**options).fit(X_GAPS, Y)
    written = sx.SpatialLag(formula="y ~ x1 + x2", **options).fit(X_GAPS.assign(y=Y))
    assert_allclose(written.params_, plain.params_)
    assert_allclose(written.predict(X_GAPS), plain.predict(X_GAPS))


@pytest.mark.parametrize("kind", [sx.SpatialLag, sx.SpatialSARAR])
def test_the_screen_finds_a_wrong_y_beside_a_gap_in_x(kind):
    wrong = X.index == X_GAPS.index[X_GAPS.x1.isna()][0]
    with pytest.warns(sx.SpatialWarning, match="can miss") if kind is sx.SpatialSARAR else nullcontext():
        model = kind(WEIGHTS, missing="keep", screen=True).fit(X_GAPS, Y.mask(wrong, 200.0))
    assert model.screened_[wrong].all()
    assert_allclose(model.params_, kind(WEIGHTS, missing="keep").fit(X_GAPS, Y.mask(model.screened_)).params_, 1e-6)


def test_score_matches_its_weights_by_label():
    model = sx.SpatialLag(WEIGHTS).fit(X, Y)
    assert_allclose(model.score(X, Y, pd.Series(W, X.index)[::-1]), model.score(X, Y, W))

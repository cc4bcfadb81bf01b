"""sample_weight, against statsmodels, scikit-learn and dense likelihoods."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from dense_cases import MODELS, Dense, uneven
from helpers import dense, make, make_index
from numpy.testing import assert_allclose
from sklearn.linear_model import Lasso

import spatialcvx as sx

X, Y, WEIGHTS = make(weights=uneven(90), beta=(2.0, -1.0, 0.0))
W = np.random.default_rng(3).uniform(0.2, 9, 90)
SOME_ZERO = np.where(np.arange(90) % 4, W, 0.0)


@pytest.mark.parametrize("w", [W, SOME_ZERO], ids=["positive", "zeros"])
def test_rho_zero_is_weighted_least_squares(w):
    model = sx.SpatialLag(WEIGHTS, rho=0).fit(X, Y, sample_weight=w)
    peer = sm.WLS(Y[w > 0], sm.add_constant(X)[w > 0], w[w > 0]).fit()
    assert_allclose(model.params_[:-1], peer.params, rtol=1e-8)
    assert_allclose([model.loglik_, model.sigma2_], [peer.llf, peer.ssr / peer.nobs], rtol=1e-9)
    assert_allclose(model.bic_, peer.bic + np.log(peer.nobs), rtol=1e-9)  # sigma² counts here
    assert_allclose(model.coef_table().std_error[:-1], peer.bse * np.sqrt(peer.df_resid / peer.nobs), rtol=1e-7)
    assert_allclose(model.coef_table(robust=True).std_error[:-1], peer.HC0_se, rtol=1e-7)
    assert_allclose(model.residuals_[w > 0], peer.resid, atol=1e-8)


@pytest.mark.parametrize("kind", MODELS)
def test_the_dense_weighted_likelihood(kind):
    model = kind(WEIGHTS).fit(X, Y, sample_weight=W)
    Dense(model, X, Y, W).assert_is_maximum_likelihood()
    assert_allclose(kind(WEIGHTS).fit(X, Y, sample_weight=7 * W).params_, model.params_, atol=1e-7)


@pytest.mark.parametrize("w", [W, SOME_ZERO], ids=["positive", "zeros"])
def test_a_weighted_lasso_is_scikit_learns(w):
    model = sx.SpatialLag(WEIGHTS, rho=0, penalty="lasso", lam=0.3, standardize=False).fit(X, Y, sample_weight=w)
    peer = Lasso(0.3, tol=1e-14).fit(X, Y, sample_weight=w)
    assert_allclose([model.intercept_, *model.coef_], [peer.intercept_, *peer.coef_], atol=1e-7)


@pytest.mark.parametrize("penalty", ["lasso", sx.Lasso().on(sx.groups("x*")), sx.Lasso().on(sx.differences("x*"))])
def test_whole_weights_standardise_as_repeated_rows_do(penalty):
    counts, model = np.arange(90) % 4, sx.SpatialLag(penalty=penalty, lam=0.3)
    repeated = model.fit(np.repeat(X.to_numpy(), counts, 0), np.repeat(Y.to_numpy(), counts)).coef_
    assert_allclose(model.fit(X, Y, sample_weight=counts).coef_, repeated, atol=1e-7)


@pytest.mark.parametrize("kind, loss", [*((kind, "squared") for kind in MODELS), (sx.SpatialLag, "huber")])
def test_a_zero_weight_drops_only_the_equation(kind, loss):
    model = kind(WEIGHTS, loss=loss).fit(X, Y, sample_weight=SOME_ZERO)
    Dense(model, X, Y, SOME_ZERO).assert_solves_unitwise_equations()
    assert model.residuals_.isna().tolist() == (SOME_ZERO == 0).tolist()


def test_lad_is_the_median_regression_of_the_weighted_rows():
    root = np.sqrt(W)
    peer = sm.QuantReg(Y * root, sm.add_constant(X).mul(root, axis=0)).fit(0.5, p_tol=1e-10, max_iter=5000)
    assert_allclose(sx.SpatialLag(loss="lad").fit(X, Y, sample_weight=W).params_, peer.params, atol=1e-5)


def test_a_series_is_matched_by_label_and_left_alone():
    given = pd.Series(W, X.index).sample(frac=1, random_state=0)
    before = given.copy()
    shuffled = sx.SpatialLag(WEIGHTS).fit(X.iloc[::-1], Y, sample_weight=given)
    assert_allclose(shuffled.params_, sx.SpatialLag(WEIGHTS).fit(X, Y, sample_weight=W).params_, atol=1e-9)
    assert given.equals(before)


def test_conditional_predictions_use_the_weights():
    model = sx.SpatialLag(WEIGHTS).fit(X, Y, sample_weight=W)
    system = np.eye(90) - model.rho_ * dense(WEIGHTS)
    precision = system.T * W @ system
    expected = Y - precision @ (Y - model.predict(X)) / precision.diagonal()
    assert_allclose(model.predict(X, conditional=True), expected, atol=1e-8)


def test_the_bootstrap_draws_weighted_errors():
    model = sx.SpatialLag(WEIGHTS).fit(X, Y, sample_weight=SOME_ZERO)
    result, system = model._result, np.eye(90) - model.rho_ * dense(WEIGHTS)
    mean = X @ model.coef_ + model.intercept_
    draws = [result.family.simulate(result, np.random.default_rng(seed), False) for seed in range(400)]
    errors = np.array(draws) @ system.T - mean.to_numpy()
    assert errors[:, SOME_ZERO == 0].std(axis=0).max() < 1e-10
    assert_allclose((errors.var(axis=0) * W)[SOME_ZERO > 0], model.sigma2_ * 67 / 62, rtol=0.3)
    assert len(model.bootstrap(4).draws) == 4


def test_the_specification_tests_see_the_weighted_rows():
    root = np.sqrt(W)
    table = sx.SpatialLag(WEIGHTS).fit(X, Y, sample_weight=W).diagnostics()
    residuals = sm.WLS(Y, sm.add_constant(X), W).fit().wresid.to_numpy()
    links = root[:, None] * dense(WEIGHTS) / root
    score = residuals @ links @ residuals / np.mean(residuals**2)
    assert_allclose(table.statistic["lm_error"], score**2 / np.sum(links * (links + links.T)), rtol=1e-8)


def test_cross_validation_and_rules():
    options = {"penalty": "scad", "lam": "cv", "n_lams": 12, "constraints": "x1 <= 1.5"}
    model = sx.SpatialLag(WEIGHTS, **options).fit(X, Y, sample_weight=SOME_ZERO)
    assert model.params_["x1"] == pytest.approx(1.5) and model.params_["x2"] < 0
    assert model.test_rules().p_value < 0.05
    assert "23 with a weight of zero" in model.summary()


@pytest.mark.parametrize("effects", [None, "unit"])
def test_a_panel_with_a_weight_for_each_unit(effects):
    frames = [make(seed, weights=WEIGHTS, beta=(2.0, -1.0))[:2] for seed in range(3)]
    long = pd.concat({t: x.assign(y=y) for t, (x, y) in enumerate(frames)}, names=["t", "id"])
    w, stacked = np.tile(W, 3), np.kron(np.eye(3), WEIGHTS.sparse.toarray())
    model = sx.SpatialLag(WEIGHTS, unit="id", period="t", effects=effects)
    model.fit(long[["x1", "x2"]], long.y, sample_weight=w)
    if effects:  # any orthonormal contrasts over the periods give the same likelihood
        contrasts = np.kron([[1 / 2**0.5, -1 / 2**0.5, 0], [1 / 6**0.5, 1 / 6**0.5, -2 / 6**0.5]], np.eye(90))
        long, w, stacked = pd.DataFrame(contrasts @ long.to_numpy(), columns=long.columns), w[:180], stacked[:180, :180]
    long = long.reset_index(drop=True)
    flat = sx.SpatialLag(stacked, fit_intercept=not effects).fit(long[["x1", "x2"]], long.y, sample_weight=w)
    assert_allclose(model.coef_table().iloc[:, :2], flat.coef_table().iloc[:, :2], atol=1e-7)
    assert "sample_weight" in model.summary(robust=True) and len(model.bootstrap(3, wild=True).draws) == 3


@pytest.mark.parametrize(
    "message, w",
    [
        ("negative at units 'u0'", np.where(np.arange(90), W, -1)),
        ("NaN.*sample_weight", np.where(np.arange(90), W, np.nan)),
        ("sample_weight has 89", W[1:]),
        ("zero for every unit", 0 * W),
        ("sample_weight must be the values", "population"),
    ],
)
def test_bad_weights_are_named(message, w):
    with pytest.raises(ValueError, match=message):
        sx.SpatialLag(WEIGHTS).fit(X, Y, sample_weight=w)


def test_the_other_models_refuse_them():
    columns, y, weights = make_index()
    with pytest.raises(ValueError, match="SpatialSingleIndex does not take sample_weight"):
        sx.SpatialSingleIndex(weights, index="u*").fit(columns, y, sample_weight=np.ones(len(y)))


def test_plain_least_squares_with_too_many_columns_warns():
    wide = np.random.default_rng(0).normal(size=(8, 12))
    with pytest.warns(sx.SpatialWarning, match="p >= n"):
        model = sx.SpatialLag().fit(wide, Y.to_numpy()[:8])
    assert_allclose(model.predict(wide), Y[:8], atol=1e-4)


@pytest.mark.parametrize("Model", [sx.SpatialLag, sx.SpatialErrorModel, sx.SpatialSARAR])
def test_a_few_tiny_weights_neither_shrink_the_errors_nor_blind_the_tests(Model):
    X, y, weights = make(n=200)
    tiny, zero = (Model(weights).fit(X, y, np.where(X.index < 5, small, 1.0)) for small in (1e-6, 0.0))
    assert_allclose(tiny.coef_table()["std_error"], zero.coef_table()["std_error"], 0.2)
    rows = ["lm_lag", "lm_error", "lm_sarma"]
    assert_allclose(tiny.diagnostics().statistic[rows], Model(weights).fit(X, y).diagnostics().statistic[rows], 0.2)


def test_uneven_weights_take_the_observed_information_in_the_tests():
    X, y, weights = make()
    w = np.exp(2 * np.random.default_rng(1).normal(size=len(y)))
    model, roots = sx.SpatialLag(weights).fit(X, y, w), np.sqrt(w)
    W, Z, y = roots[:, None] * dense(weights) / roots, roots[:, None] * np.c_[np.ones(len(y)), X], roots * y.to_numpy()
    left = np.eye(len(y)) - Z @ np.linalg.pinv(Z)

    def information(e, slopes, matrices):
        products = [[np.trace(M @ N) - 2 * np.trace(M) * np.trace(N) / len(e) for N in matrices] for M in matrices]
        return slopes.T @ left @ slopes / np.mean(e**2) + np.array(products)

    e = left @ y
    expected = {"lm_error": (e @ W @ e / np.mean(e**2)) ** 2 / information(e, (W @ e)[:, None], [W]).item()}
    e, G = left @ (y - model.rho_ * W @ y), W @ np.linalg.inv(np.eye(len(y)) - model.rho_ * W)
    inverse = np.linalg.inv(information(e, np.c_[W @ e, W @ y], [W, G]))
    expected["residual_error"] = (e @ W @ e / np.mean(e**2)) ** 2 * inverse[0, 0]
    assert_allclose(model.diagnostics().statistic[list(expected)], list(expected.values()), 1e-6)


def test_the_summary_says_when_the_weights_are_not_precisions():
    X, y, weights = make(n=200, rho=0.0)
    generator = np.random.default_rng(1)
    people = np.exp(generator.normal(size=200))
    wrong = sx.SpatialLag(weights).fit(X, y, people)
    assert "not in inverse proportion" in wrong.summary().facts[-1] and "robust=True" in wrong.summary().facts[-1]
    right = sx.SpatialLag(weights).fit(X, X.x1 + generator.normal(size=200) / np.sqrt(people), people).summary()
    assert "inverse proportion" not in right.facts[-1] and "population weights" in " ".join(right.notes)

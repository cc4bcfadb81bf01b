"""Standard errors, impacts, multipliers, the test of the rules, and the bootstrap."""

import cvxpy as cp
import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import dense, make, make_index
from numpy.testing import assert_allclose
from scipy.stats import chi2
from sklearn.base import clone

import spatialcvx as sx
from spatialcvx.families import dependence
from spatialcvx.operator.operator import Operator


def test_robust_errors_match_whites():
    X, y, _ = make()
    table = sx.SpatialLag().fit(X, y).coef_table(robust=True)
    assert_allclose(table["std_error"], sm.OLS(y, sm.add_constant(X)).fit(cov_type="HC0").bse)


def test_lad_errors_when_most_residuals_are_zero():
    X, y, _ = make(n=30, beta=[1] * 16)
    lad, squared = (sx.SpatialLag(loss=loss).fit(X, y).coef_table()["std_error"] for loss in ("lad", "squared"))
    assert (lad > squared).all()


def test_an_equality_is_the_same_as_merging_columns():
    X, y, weights = make()
    tied = sx.SpatialLag(weights, constraints="x1 == x5").fit(X, y).coef_table()
    merged = sx.SpatialLag(weights).fit(X.assign(x1=X.x1 + X.x5).drop(columns="x5"), y).coef_table()
    assert_allclose(tied.drop("x5").iloc[:, :6], merged.iloc[:, :6], atol=1e-7)


def test_no_figure_where_it_would_not_be_valid():
    X, y, weights = make()
    table = sx.SpatialLag(weights, penalty="scad", constraints="x1 <= 1.9", rho=0.4).fit(X, y).coef_table()
    assert table["note"][["x1", "x3", "rho"]].tolist() == ["pinned by a rule", "not selected", "fixed"]
    assert table["std_error"].isna().equals(table["note"] != "")
    assert "conditional on the selection" in table.attrs["notes"][1]


def test_standard_errors_of_a_bounded_loss_match_the_spread_of_estimates():
    """It has no peer. The logit's are held to the bootstrap."""
    X, _, weights = make(n=200, beta=(1, -0.5))
    spread, rng = np.linalg.inv(np.eye(200) - 0.6 * dense(weights)), np.random.default_rng(1)
    model = sx.SpatialLag(weights, loss="expsquared")
    responses = (spread @ (X @ [1, -0.5] + rng.normal(size=200)) for _ in range(70))
    estimates, errors = np.transpose([model.fit(X, y).coef_table()[["estimate", "std_error"]] for y in responses])
    assert_allclose(errors.mean(axis=1), estimates.std(axis=1), rtol=0.25)


@pytest.mark.parametrize("limit", [2000, 0])
def test_score_covariance_against_simulation(limit, monkeypatch):
    monkeypatch.setattr(dependence, "EXACT_UP_TO", limit)
    rng, weights = np.random.default_rng(0), sx.Weights.lattice(7)
    inverse = np.linalg.inv(np.eye(49) - 0.8 * dense(weights))
    thresholds, loadings = rng.normal(size=49), rng.normal(1, size=(49, 2))
    latent = rng.normal(size=(100_000, 49)) @ inverse.T / np.linalg.norm(inverse, axis=1)
    found = dependence.Latent(Operator(weights.sparse, True), 0.8, 0).binary_covariance(thresholds, loadings, False)
    assert_allclose(found, np.cov(((latent < thresholds) @ loadings).T), rtol=0.02 if limit else 0.06)


@pytest.mark.filterwarnings("ignore:.*no neighbour", "ignore:.*each column's origin")
@pytest.mark.parametrize("kind", ["lag", "logit", "index"])
def test_impacts_are_slopes_of_predictions(kind):
    """With an island and Durbin terms. Moving one unit's value at a time gives the whole matrix of effects."""
    X, y, weights = make_index(n=60) if kind == "index" else make(n=60, beta=(1, -1), binary=kind == "logit")
    links = weights.sparse.toarray()
    links[0] = 0
    if kind == "index":
        options = {"index": ["u1", "u2"], "varying": ["z1", "z2"], "extrapolate": "linear", "n_knots": 0}
        model, names = sx.SpatialSingleIndex(links, durbin=["z1"], **options), ["z1", "u1"]
    else:
        model, names = (sx.SpatialLag if kind == "lag" else sx.SpatialLogit)(links, durbin=["x1"]), ["x1"]
    model.fit(X, y)
    predict = (lambda X: model.predict_proba(X)[:, 1]) if kind == "logit" else model.predict
    for name in names:
        effects = np.array([predict(X.assign(**{name: X[name] + step})) for step in 1e-6 * np.eye(60)])
        effects = (effects - predict(X)) / 1e-6
        expected = np.array([effects.trace(), effects.sum() - effects.trace(), effects.sum()]) / 60
        assert_allclose(model.impacts().loc[name, ["direct", "indirect", "total"]], expected, atol=2e-5)


@pytest.mark.parametrize("penalty", [None, "lasso", "scad"])
@pytest.mark.parametrize("binary", [False, True])
def test_a_multiplier_is_the_slope_of_the_objective(binary, penalty):
    X, y, weights = make(n=200, binary=binary)
    X, y = X * [10, 1, 1, 1, 0.1], y if binary else 3 * y
    options = {"penalty": penalty, "lam": 0.02 if penalty else "bic"}
    model = sx.SpatialLogit(weights, **options) if binary else sx.SpatialLag(weights, rho=0.4, **options)

    def fit(first, second):
        return (
            clone(model)
            .set_params(constraints=[f"20 * x1 <= {1 - first}", f"x2 + x5 == {second}", "x1 >= -9"])
            .fit(X, y)
        )

    slopes = [(fit(*step).objective_ - fit(*-step).objective_) / 2e-4 for step in 1e-4 * np.eye(2)]
    report = fit(0, 0).rule_report()
    assert_allclose(report["multiplier"], [*slopes, 0], 1e-4)
    assert report["binding"].tolist() == [True, True, False]
    assert_allclose(report["slack"], [0, 0, 9.05])


def test_a_multiplier_with_rho_estimated_is_the_slope_of_the_likelihood():
    X, y, weights = make()
    low, model, high = (sx.SpatialLag(weights, constraints=f"x1 <= {b}").fit(X, y) for b in (0.999, 1, 1.001))
    slope = (high.loglik_ - low.loglik_) / 0.002 * model.sigma2_ / len(y)
    assert_allclose(model.rule_report()["multiplier"], slope, 1e-5)


def test_the_null_distributions():
    X, y, weights = make()
    free = sx.SpatialLag(weights).fit(X, y)
    edge = free.coef_[0] + 0.15
    for rule, share in ((f"x1 == {edge}", 1), (f"x1 >= {edge}", 0.5)):
        model = sx.SpatialLag(weights, constraints=rule).fit(X, y)
        ratio = 2 * (free.loglik_ - model.loglik_)
        assert_allclose(tuple(model.test_rules()), [ratio, share * chi2.sf(ratio, 1)], 1e-6)
    curved = sx.SpatialLag(weights, constraints=lambda b: cp.sqrt(b["x1"]) >= edge**0.5).fit(X, y)
    assert_allclose(curved.test_rules().p_value, 0.5 * chi2.sf(ratio, 1), atol=0.03)
    assert sx.SpatialLag(weights, constraints="x1 >= 0").fit(X, y).test_rules().p_value == 1
    with pytest.raises(ValueError, match="no hard rules"):
        free.test_rules()


def test_false_rules_are_rejected_in_every_model():
    X, y, weights = make(n=250)
    assert sx.SpatialLag(weights, loss="lad", constraints="x2 >= 0").fit(X, y).test_rules().p_value < 1e-3
    assert sx.SpatialLogit(weights, constraints="x2 >= 0").fit(X, y > 0).test_rules().p_value < 1e-3
    X, y, weights = make_index()
    for rule, false in (("u1 >= u2", True), (sx.concave("z1"), True), (sx.increasing("z2"), False)):
        model = sx.SpatialSingleIndex(weights, index="u*", constraints=rule).fit(X, y)
        assert (model.test_rules().p_value < 0.01) == false


@pytest.mark.parametrize("binary", [False, True])
def test_bootstrap_agrees_with_the_formulas(binary):
    X, y, weights = make(n=300, beta=(1, -0.5), rho=0.6, binary=binary)
    model = (sx.SpatialLogit if binary else sx.SpatialLag)(weights).fit(X, y)
    assert_allclose(model.bootstrap(60).table["std_error"], model.coef_table()["std_error"], 0.3)


def test_bootstrap_repeats_the_selection_and_its_numbers():
    X, y, weights = make(beta=(2, 0.25, 0))
    model = sx.SpatialLag(weights, penalty="scad", constraints="x3 >= 0", n_lams=15).fit(X, y)
    boot = model.bootstrap(20, random_state=1)
    assert boot.selection["x1"] == 1 and 0 < boot.selection["x2"] < 1 and (boot.draws["x3"] >= 0).all()
    with joblib.parallel_config(backend="threading"):
        again = model.bootstrap(4, random_state=1, n_jobs=2)
    pd.testing.assert_frame_equal(boot.draws[:4], again.draws, check_exact=True)
    assert not boot.draws[:4].equals(model.bootstrap(4, random_state=2).draws)


def test_bootstrap_bands_cover_the_functions():
    X, y, weights = make_index()
    model = sx.SpatialSingleIndex(weights, index=["u1", "u2"], varying=["z1", "z2"], n_knots=3).fit(X, y)
    t = np.linspace(-2, 2, 20)
    boot = model.bootstrap(15, level=0.9)
    band, (_, curves) = boot.bands(t)["z2"], boot._curves
    assert_allclose(boot.bands()["z2"][["lower", "upper"]].T, np.quantile(curves[..., 1], [0.05, 0.95], axis=0))
    assert np.mean((band["lower"] <= t) & (t <= band["upper"])) >= 0.7
    assert (band["upper"] - band["lower"]).max() < 0.6

"""The path, its criteria, separation, and terms written against the public classes."""

import numpy as np
import pytest
from helpers import dense, gradient, kkt_gap, make, make_index
from numpy.testing import assert_allclose

import spatialcvx as sx


@pytest.mark.parametrize("penalty", ["adaptive_lasso", "scad", "mcp"])
@pytest.mark.parametrize("binary", [False, True])
def test_bic_finds_the_support(penalty, binary):
    X, y, weights = make(n=500, beta=(2, -1.5, 0, 0, 1.5), binary=binary)
    model = (sx.SpatialLogit if binary else sx.SpatialLag)(weights, penalty=penalty).fit(X, y)
    assert model.selected_ == ["x1", "x2", "x5"]
    assert model.df_ == 5 + (not binary)
    assert_allclose(model.bic_, -2 * model.loglik_ + model.df_ * np.log(500))
    criterion = model.path_.get("adjusted", model.path_["bic"])
    assert criterion[model.path_["lam"] == model.lam_].item() <= criterion.min() + 1e-3
    assert model.path_["lam"].is_monotonic_decreasing and model.path_["selected"].iloc[0] == 0


@pytest.mark.parametrize("lam", ["aic", "ebic", "cv"])
def test_each_criterion_chooses_its_least(lam):
    X, y, weights = make(n=200)
    model = sx.SpatialLag(weights, penalty="lasso", lam=lam).fit(X, y)
    assert model.path_.set_index("lam")[lam][model.lam_] <= model.path_[lam].min() + 2e-3
    assert {"x1", "x2", "x5"} <= set(model.selected_) and kkt_gap(model, X, y, weights) < 1e-6


@pytest.mark.parametrize(
    ("rules", "df"),
    [(None, 8), ("x1 <= 100", 8), ("x1 <= 1", 7), (["x1 <= 1", "2 * x1 <= 2", "x1 + x2 == 0", "x2 >= -1"], 6)],
)
def test_df_counts_the_rank_of_binding_rules(rules, df):
    X, y, weights = make()
    assert sx.SpatialLag(weights, constraints=rules).fit(X, y).df_ == df


def test_path_starts_where_only_the_rules_hold_it():
    X, y, weights = make()
    model = sx.SpatialLag(weights, penalty="lasso", constraints="x1 + x3 >= 1", unpenalized="x4").fit(X, y)
    top = sx.SpatialLag(weights, penalty="lasso", lam=1e4, constraints="x1 + x3 >= 1", unpenalized="x4").fit(X, y)
    assert_allclose(model.coef_path_.iloc[0], top.coef_, atol=1e-3)
    assert len(top.selected_) == 2 and "x4" in top.selected_


@pytest.mark.parametrize("loss", ["squared", "expsquared"])
def test_more_columns_than_units(loss):
    X, y, weights = make(n=80, beta=[3, -2, 2] + [0] * 147)
    model = sx.SpatialLag(weights, penalty="scad", lam="ebic", loss=loss, constraints="x4 >= 0").fit(X, y)
    assert model.selected_ == ["x1", "x2", "x3"] and kkt_gap(model, X, y, weights) < 1e-6


def test_more_columns_than_units_for_a_binary_response():
    X, y, weights = make(n=150, beta=[5, -5] + [0] * 168, binary=True)
    assert sx.SpatialLogit(weights, penalty="mcp", lam="ebic").fit(X, y).selected_ == ["x1", "x2"]


def test_durbin_is_the_same_as_lagging_by_hand():
    X, y, weights = make()
    model = sx.SpatialLag(weights, durbin=["x1"], constraints="W_x1 >= 0.5").fit(X, y)
    by_hand = sx.SpatialLag(weights, constraints="W_x1 >= 0.5").fit(X.assign(W_x1=dense(weights) @ X.x1), y)
    assert_allclose(model.params_, by_hand.params_, atol=1e-8)


@pytest.mark.parametrize(("partial", "rho"), [(False, None), (True, 0), (True, None)])
def test_separation_is_named_and_bounded(partial, rho):
    X, y, weights = make(binary=True)
    X["leak"] = y * (np.arange(len(y)) % 4 == 0) if partial else y + 0.1 * X.x3
    with pytest.warns(sx.SeparationWarning, match="leak"):
        model = sx.SpatialLogit(weights, rho=rho).fit(X, y)
    if partial and rho is None:  # the filter mixes the units, so that a maximum exists
        assert np.abs(gradient(model, X, y, weights)).max() < 1e-7
    else:
        ridged = sx.SpatialLogit(weights, rho=rho, ridge=1 / (25 * 120)).fit(X, y)
        assert_allclose(model.params_, ridged.params_, atol=1e-5)


def test_design_effect_matches_the_spread_of_a_useless_column():
    """Across samples, the likelihood ratio of an idle column averages the design effect, not 1."""
    design = sx.simulate.LogitDesign(n=600, q=1, beta=(0.8,), rho=0.8, rho_spread=0)
    ratios = []
    for sample in map(design, range(60)):
        options = {"link": "probit", "rho": 0.8, "fit_intercept": False}
        full, small = (
            sx.SpatialLogit(sample.weights, **options).fit(X, sample.y) for X in (sample.X, sample.X[["x1"]])
        )
        ratios.append(2 * (full.loglik_ - small.loglik_))
    chosen = sx.SpatialLogit(sample.weights, penalty="scad", **options).fit(sample.X, sample.y)
    effects = chosen._result.fit.score.inflation
    assert effects > 1.8 and abs(np.mean(ratios) - effects) < 2.5 * np.std(ratios) / 60**0.5


class LogPenalty(sx.Penalty):
    def value(self, t, lam):
        return lam * np.log1p(t)

    def derivative(self, t, lam):
        return lam / (1 + t)


class PseudoHuber(sx.Loss):
    def value(self, u):
        return np.sqrt(1 + u * u) - 1

    def derivative(self, u):
        return u / np.sqrt(1 + u * u)


def test_own_penalty_and_loss_meet_their_kkt_conditions(monkeypatch):
    X, y, weights = make(n=200)
    rules = ["x1 <= 1.8", "x3 >= 0"]
    model = sx.SpatialLag(weights, penalty=LogPenalty(), loss=PseudoHuber(), constraints=rules).fit(X, y)
    monkeypatch.setattr("helpers.psi", lambda model, r: r / np.sqrt(1 + (r / model.scale_) ** 2))
    slopes = model.lam_ / (1 + np.abs(model.coef_) * X.std(ddof=0).to_numpy())
    assert kkt_gap(model, X, y, weights, slopes) < 1e-6
    assert len(model.path_) > 10 and 0 in model.coef_ and model.coef_table()["std_error"]["x2"] > 0


def test_own_terms_serve_the_other_models():
    X, y, weights = make(n=300, binary=True)
    logit = sx.SpatialLogit(weights, penalty=LogPenalty(), constraints="x2 >= -0.2", ridge=0).fit(X, y)
    assert kkt_gap(logit, X, y, weights, logit.lam_ / (1 + abs(logit.coef_) * X.std(ddof=0).to_numpy())) < 1e-6
    X, y, weights = make_index()
    index = sx.SpatialSingleIndex(weights, index="u*", penalty=LogPenalty(), loss=PseudoHuber()).fit(X, y)
    assert_allclose(index.coef_, [0.6, 0.8, 0], atol=0.04)


def test_the_last_polish_keeps_the_columns_that_the_criterion_chose():
    X, y, weights = make(13, beta=(2, -1, 0, 0.5, 0.7), binary=True)
    on_impact, on_coefficient = (
        sx.SpatialLogit(weights, penalty="scad", n_lams=10, constraints=rule).fit(X, y)
        for rule in ("total(x2) >= 0", "x2 >= 0")
    )
    assert_allclose(on_impact.params_, on_coefficient.params_, atol=1e-6)

"""Outliers in X: the bounded losses resist them, and the start that does so is harmless on clean data."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from helpers import make
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.robust.norms import TukeyBiweight

import spatialcvx as sx
from spatialcvx.errors import collecting
from spatialcvx.families import robust
from spatialcvx.families.leverage import bulk

BOUNDED = ["expsquared", "tukey"]


def spoiled(n=300, share=0.1, **options):
    """Some values of x1 are recorded 8 standard deviations too high. The true slope is 1.5."""
    X, y, weights = make(1, n, **{"beta": (1.5, -1.0, 0.0, 0.0)} | options)
    X.iloc[: int(share * n), 0] += 8 * X.x1.std()
    return X, y, weights


def test_tukeys_loss_is_statsmodels():
    u, ours, theirs = np.linspace(-7, 7, 57), sx.Tukey(), TukeyBiweight()
    assert_allclose(ours.value(u), theirs.rho(u) - theirs.rho(np.zeros(1)), atol=1e-12)
    assert_allclose([ours.derivative(u), ours.curvature(u)], [theirs.psi(u), theirs.psi_deriv(u)], atol=1e-12)


@pytest.mark.parametrize("loss", BOUNDED)
@pytest.mark.parametrize("options", [{}, {"penalty": "scad", "n_lams": 10, "constraints": "x3 >= x4"}], ids=str)
def test_the_slope_survives(monkeypatch, loss, options):
    X, y, weights = spoiled()
    X["zone"] = pd.Categorical(np.minimum(np.arange(300) % 30, 3))
    model = sx.SpatialLag(weights, loss=loss, **options)
    assert abs(model.fit(X, y).params_["x1"] - 1.5) < 0.15 and model.outliers_[:30].all()
    if options or loss == "tukey":  # on these data the other fit escapes from LAD by luck
        monkeypatch.setattr(robust, "bulk", lambda design: None)
        with pytest.warns(sx.SpatialWarning, match="decide the slope"):
            assert model.fit(X, y).params_["x1"] < 0.5


def test_a_true_rule_is_not_rejected_on_their_account():
    X, y, weights = spoiled()
    assert sx.SpatialLag(weights, loss="tukey", constraints="x1 >= 1").fit(X, y).test_rules().p_value == 1


def test_it_depends_on_neither_units_nor_order():
    X, y, weights = spoiled()
    weights = sx.Weights(weights, ids=X.index)
    units, order = np.array([-1e4, 1e-3, 1, 7]), np.random.default_rng(0).permutation(300)
    assert_array_equal(bulk((X * units + 50).to_numpy()[order]), bulk(X.to_numpy())[order])
    one = sx.SpatialLag(weights, loss="tukey").fit(X, y)
    other = sx.SpatialLag(weights, loss="tukey").fit((X * units + 50).iloc[order], y.iloc[order] * 1e3)
    assert_allclose(other.coef_ * units / 1e3, one.coef_, atol=1e-5)


def test_rows_that_only_break_a_correlation_are_far():
    X = np.random.default_rng(0).normal(size=(200, 2)) @ [[1, 1], [0, 0.1]]
    assert bulk(np.column_stack([X, np.arange(200) < 3])) is None
    X[:10] = [1, -1]
    assert not bulk(X)[:10].any() and bulk(X)[10:].mean() > 0.9


@pytest.mark.parametrize("loss", BOUNDED)
def test_sound_but_skewed_columns_keep_the_usual_fit(monkeypatch, loss):
    X, y, weights = make(2, 150)
    X["x3"] = np.exp(X.x3)
    assert bulk(X.to_numpy()) is not None
    found = sx.SpatialLag(weights, loss=loss).fit(X, y).params_
    monkeypatch.setattr(robust, "bulk", lambda design: None)
    assert_array_equal(found, sx.SpatialLag(weights, loss=loss).fit(X, y).params_)


def test_a_problem_finds_the_same_fit():
    X, y, weights = spoiled(100)
    loss = "tukey"
    model, beta = sx.SpatialLag(weights, loss=loss, rho=0.4).fit(X, y), cp.Variable(4)
    sx.Problem(weights, y, X.to_numpy() @ beta + cp.Variable(), loss=loss, rho=0.4).solve()
    assert beta.value[0] > 1.2
    assert_allclose(beta.value, model.coef_, atol=1e-4)


def test_spoiled_durbin_lags_are_named():
    X, y, weights = spoiled(share=0.05)
    with pytest.warns(sx.SpatialWarning, match="extreme values of 'x1'.*Durbin lags"):
        assert abs(sx.SpatialLag(weights, loss="tukey", durbin=True).fit(X, y).params_["x1"] - 1.5) < 0.15
    with collecting() as told:
        sx.SpatialLag(weights, loss="tukey", durbin=["x2"]).fit(X, y)
    assert not told


def test_outliers_that_are_too_near_to_reject_are_named():
    X, y, weights = spoiled(beta=(0.5, -1.0, 0.0, 0.0))
    with pytest.warns(sx.SpatialWarning, match="extreme values of 'x1' decide the slope"):
        assert sx.SpatialLag(weights, loss="tukey").fit(X, y).params_["x1"] < 0.25

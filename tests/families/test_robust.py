"""The robust losses."""

import numpy as np
import pytest
from helpers import dense, kkt_gap, make
from numpy.testing import assert_allclose

import spatialcvx as sx
from spatialcvx.fitting import driver
from spatialcvx.simulate import LagDesign, replicate

LOSSES = ["squared", "lad", "huber", "expsquared"]


def contaminated(seed=0):
    X, y, weights = make(seed, n=200)
    gross = np.arange(200) % 20 == 0
    return X, y + np.linalg.solve(np.eye(200) - 0.4 * dense(weights), 15.0 * gross), weights, gross


def test_the_jacobian_removes_the_bias_and_the_bounded_loss_resists_outliers():
    design = LagDesign(n=324, q=0, beta=(1, 0.5, 0.5), rho_spread=0, outliers=0.05)
    models = {loss: sx.SpatialLag(loss=loss) for loss in LOSSES}
    records = replicate(design, models | {"published": sx.SpatialLag(loss="expsquared", jacobian=False)}, 15)
    means = records.groupby("estimator")[["rho", "MedSE"]].mean()
    assert_allclose(means["rho"][LOSSES], 0.5, atol=0.025)
    assert means["rho"]["published"] > 0.54
    assert means["MedSE"]["expsquared"] < 0.75 * means["MedSE"]["squared"]


@pytest.mark.parametrize("loss", LOSSES[1:])
def test_outliers_and_scale(loss):
    X, y, weights, gross = contaminated()
    model = sx.SpatialLag(weights, loss=loss).fit(X, y)
    assert model.outliers_[gross].all() and model.outliers_[~gross].mean() < 0.04
    assert 0.8 < model.scale_ < 1.3 and (model.gamma_ is not None) == (loss == "expsquared")


@pytest.mark.parametrize("jacobian", [True, False])
def test_a_given_gamma_is_used(jacobian):
    X, y, weights, _ = contaminated()
    model = sx.SpatialLag(weights, loss=sx.ExpSquared(gamma=6.0), jacobian=jacobian).fit(X, y)
    assert_allclose(model.gamma_, 6.0)
    assert kkt_gap(model.set_params(loss="expsquared"), X, y, weights) < 1e-7


def test_plugin_lam_is_the_published_rule():
    X, y, weights, _ = contaminated()
    pilot = sx.SpatialLag(weights, loss="expsquared").fit(X, y)
    model = sx.SpatialLag(weights, loss="expsquared", penalty="adaptive_lasso", lam="plugin").fit(X, y)
    published = np.log(200) / (200 * np.abs(pilot.coef_))  # against the loss 1 - exp(-r² / gamma)
    slopes = published * model.gamma_ / 2 / X.std(ddof=0).to_numpy()
    assert kkt_gap(model, X, y, weights, slopes) < 1e-6 and model.coef_[2] == 0 != model.coef_[0]


def test_no_cccp_step_raises_its_objective(monkeypatch):
    """Each step is judged as proposed, before the line search could hide a rise."""
    line_search, rises = driver.line_search, []

    def watched(objective, point, target, kappa, backtrack):
        if isinstance(objective.datafit.loss, sx.ExpSquared):
            rises.append(objective.value(objective.at(target), kappa) - objective.value(point, kappa))
        return line_search(objective, point, target, kappa, backtrack)

    monkeypatch.setattr(driver, "line_search", watched)
    X, y, weights, _ = contaminated()
    model = sx.SpatialLag(weights, loss="expsquared", penalty="scad", constraints="x1 <= 1.9", rho=0.4).fit(X, y)
    assert len(rises) > 50 and max(rises) < 1e-12
    assert np.all(np.diff(model.history_) <= 0)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("penalty", ["scad", "adaptive_lasso"])
def test_rescaling_rescales_the_fit(loss, penalty):
    X, y, weights, _ = contaminated(1)
    model = sx.SpatialLag(weights, loss=loss, penalty=penalty).fit(X, y)
    scaled = sx.SpatialLag(weights, loss=loss, penalty=penalty).fit(X * [1e-3, 1, 1, 50, 1], 1e4 * y)
    assert_allclose(scaled.coef_ * [1e-3, 1, 1, 50, 1], 1e4 * model.coef_, 1e-5)
    assert_allclose([scaled.rho_, scaled.scale_], [model.rho_, 1e4 * model.scale_], 1e-5)
    assert_allclose(scaled.coef_table()["z"], model.coef_table()["z"], 1e-4)
    assert np.array_equal(scaled.outliers_, model.outliers_)

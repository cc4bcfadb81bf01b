"""The logit under observation weights, with a missing y, and on a pooled panel."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import dense, make
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit, ndtr, ndtri
from sklearn.linear_model import LogisticRegression

import spatialcvx as sx
from spatialcvx.families.dependence import tetrachoric_root

pytestmark = pytest.mark.filterwarnings("ignore:The likelihood is higher at the edge")

X, Y, WEIGHTS = make(n=150, beta=(2.0, -1.5, 0.0), binary=True)
W = np.random.default_rng(1).lognormal(size=150) * (np.arange(150) % 9 > 0)
Z = sm.add_constant(X).to_numpy()


def reduced_form(params, matrix, Z):
    inverse = np.linalg.inv(np.eye(len(Z)) - params[-1] * matrix)
    factor = inverse / np.linalg.norm(inverse, axis=1)[:, None]
    return factor @ Z @ params[:-1], factor


def dense_errors(params, matrix, Z, w, correlation=None):
    """The sandwich, with each pair's covariance by Plackett's integral over the latent correlation."""
    eta, factor = reduced_form(params, matrix, Z)
    steps = 1e-6 * np.eye(len(params))
    slopes = np.transpose([reduced_form(params + step, matrix, Z)[0] - eta for step in steps]) / 1e-6
    p, latent = expit(eta), factor @ (factor.T if correlation is None else correlation @ factor.T)
    np.fill_diagonal(latent, 0)
    a, b, covariance = ndtri(p)[:, None], ndtri(p), np.diag(p * (1 - p))
    for node, weight in zip(*np.polynomial.legendre.leggauss(30), strict=True):
        r = latent * (node + 1) / 2
        covariance += (
            weight
            * latent
            * np.exp(-(a * a - 2 * r * a * b + b * b) / (2 - 2 * r * r))
            / (4 * np.pi * np.sqrt(1 - r * r))
        )
    influence = np.linalg.solve((slopes.T * w * p * (1 - p)) @ slopes, slopes.T * w)
    return np.sqrt(np.diag(influence @ covariance @ influence.T))


def test_weights_multiply_the_terms():
    def loss(params):
        return W @ np.logaddexp(0, (1 - 2 * Y) * reduced_form(params, dense(WEIGHTS), Z)[0])

    model = sx.SpatialLogit(WEIGHTS).fit(X, Y, sample_weight=W)
    best = minimize(loss, np.zeros(5), jac="3-point", bounds=[(None, None)] * 4 + [(-0.9, 0.9)], tol=1e-14)
    assert_allclose(model.params_, best.x, atol=1e-4)
    assert_allclose([model.loglik_, model.bic_], [-best.fun, 2 * best.fun + 5 * np.log(np.sum(W > 0))], 1e-8)
    assert_allclose(model.coef_table()["std_error"], dense_errors(model.params_.to_numpy(), dense(WEIGHTS), Z, W), 1e-4)
    moved = model.predict_proba(X.assign(x1=X.x1 + 1e-6)) - model.predict_proba(X)
    assert model.impacts().loc["x1", "total"] == pytest.approx(moved[:, 1].mean() / 1e-6, 1e-5)
    peer = LogisticRegression(C=1e12, tol=1e-10).fit(X, Y, sample_weight=W)
    assert_allclose(sx.SpatialLogit(WEIGHTS, rho=0).fit(X, Y, sample_weight=W).coef_, peer.coef_[0], atol=1e-5)


@pytest.mark.parametrize("lam", ["bic", "cv"])
def test_a_missing_y_is_a_weight_of_zero_and_the_weights_scale_is_nothing(lam):
    options = {"penalty": "scad", "lam": lam, "n_lams": 5, "constraints": "x1 <= 1"}
    weighted = sx.SpatialLogit(WEIGHTS, **options).fit(X, Y, sample_weight=W)
    gappy = sx.SpatialLogit(WEIGHTS, missing="keep", **options).fit(X, Y.where(W > 0), sample_weight=1e4 * W + (W == 0))
    assert_allclose(pickle.loads(pickle.dumps(gappy)).params_, weighted.params_, atol=1e-6)
    assert_allclose(gappy.impacts(conditional=False), weighted.impacts(conditional=False), atol=1e-5)
    assert gappy.lam_ == pytest.approx(weighted.lam_) and (gappy.residuals_.isna() == (W == 0)).all()
    if lam == "bic":
        assert_allclose(gappy.bootstrap(2).draws, weighted.bootstrap(2).draws, atol=1e-5)
        with pytest.raises(ValueError, match="where X has a gap"):
            gappy.predict(X.mask(X > 2))


def test_a_pooled_panel_is_its_stacked_cross_sections():
    generator, weights = np.random.default_rng(0), make(n=50)[2]
    stacked = np.kron(np.eye(3), dense(weights))
    errors = 1.7 * (np.tile(generator.normal(size=50), 3) + generator.normal(size=150)) / 2**0.5
    y = 1 * (np.linalg.solve(np.eye(150) - 0.4 * stacked, X.x1 - X.x2 + errors) > 0)
    long = X.assign(id=np.tile(range(50), 3), t=np.repeat([2001, 2002, 2003], 50), y=y).sample(frac=1, random_state=0)
    model = sx.SpatialLogit(sx.Weights(weights, range(50)), unit="id", period="t", formula="y ~ x1 + x2 + x3").fit(long)
    flat = sx.SpatialLogit(stacked).fit(X, y)
    assert_allclose(model.coef_table()[["estimate", "std_error"]], flat.coef_table()[["estimate", "std_error"]], 1e-6)
    assert_allclose(model.impacts(), flat.impacts(), 1e-6)
    assert_allclose(model.predict_proba(long), flat.predict_proba(X)[long.index], 1e-6)
    assert_allclose(model.bootstrap(2).draws, flat.bootstrap(2).draws, atol=1e-6)

    p = flat.predict_proba(X)[:, 1]
    root = tetrachoric_root((y - p).reshape(3, 50), ndtri(p).reshape(3, 50))
    expected = dense_errors(flat.params_.to_numpy(), stacked, Z, 1.0, np.kron(root @ root.T, np.eye(50)))
    assert_allclose(model.coef_table(cluster=True)["std_error"], expected, 1e-3)
    peer = sm.Logit(y, Z).fit(
        disp=False, cov_type="cluster", cov_kwds={"groups": long.id.sort_index(), "use_correction": False}
    )
    assert_allclose(model.set_params(rho=0).fit(long).coef_table(cluster=True)["std_error"][:-1], peer.bse, 1e-6)
    assert (
        np.ptp(model.set_params(penalty="lasso", lam="cv", n_lams=3).fit(long)._spec.folds.reshape(3, 50), axis=0) == 0
    ).all()


def test_the_correlation_over_periods_is_recovered():
    generator, truth = np.random.default_rng(0), np.array([[1, 0.7, -0.3], [0.7, 1, 0], [-0.3, 0, 1]])
    thresholds = generator.normal(size=(3, 20_000))
    residuals = (np.linalg.cholesky(truth) @ generator.normal(size=(3, 20_000)) < thresholds) - ndtr(thresholds)
    root = tetrachoric_root(np.where(generator.random((3, 20_000)) < 0.1, np.nan, residuals), thresholds)
    assert_allclose(root @ root.T, truth, atol=0.04)


def test_weights_that_go_with_y():
    """A case-control sample: all the rare ones, and a twentieth of the zeros."""
    generator = np.random.default_rng(0)
    X = pd.DataFrame(generator.normal(size=(6000, 3)), columns=["x1", "x2", "x3"])
    y = 1 * (generator.logistic(size=6000) < X.x1 * 0.6 - 4)
    kept = (y == 1) | (generator.random(6000) < 0.05)
    X, y, w = X[kept], y[kept], np.where(y[kept], 1, 20)
    model = sx.SpatialLogit().fit(X, y, sample_weight=w)
    peer = sm.GLM(y, sm.add_constant(X), sm.families.Binomial(), var_weights=w).fit(cov_type="HC0")
    assert_allclose(model.coef_table()["std_error"], peer.bse, 1e-5)
    with pytest.raises(ValueError, match="sample_weight goes with y"):
        model.bootstrap(5)
    assert model.set_params(penalty="scad").fit(X, y, sample_weight=w).selected_ == ["x1"]

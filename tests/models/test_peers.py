"""Against R's spatialreg, spreg, statsmodels, scikit-learn and dense profiles."""

import geopandas
import libpysal
import numpy as np
import pytest
import spreg
import statsmodels.api as sm
from helpers import BALTIMORE_COLUMNS, baltimore, dense, example, filtered, make
from numpy.testing import assert_allclose
from scipy.optimize import least_squares, minimize_scalar
from sklearn.linear_model import Lasso

import spatialcvx as sx


@pytest.mark.parametrize("method", ["auto", "eigen", "lu"])
def test_columbus_matches_spatialreg(method):
    """The numbers are from lagsarlm and impacts in spatialreg 1.2-6, on spData's col.gal.nb."""
    frame = geopandas.read_file(example("columbus", "columbus.shp"))
    weights = libpysal.io.open(example("columbus", "columbus.gal")).read()
    links = sx.Weights(weights).sparse.tolil()
    for i, j in (4, 15), (24, 29), (30, 38):  # libpysal's file has these three links more
        links[i, j] = links[j, i] = 0
    model = sx.SpatialLag(links.tocsr(), method=method).fit(frame[["INC", "HOVAL"]], frame["CRIME"])
    assert_allclose(model.params_, [46.8514310702, -1.07353346687, -0.26999712365, 0.403889686502], 1e-6)
    assert_allclose([model.sigma2_, model.loglik_], [99.1639771368, -183.168280036], 1e-6)
    errors = [7.31475363137, 0.310872193586, 0.0901280214197, 0.120713133701]
    assert_allclose(model.coef_table()["std_error"], errors, 1e-5)
    impacts = [[-1.12251556877, -1.80089732145], [-0.282316279998, -0.452931475159]]
    assert_allclose(model.impacts()[["direct", "total"]], impacts, 1e-5)


@pytest.mark.filterwarnings("ignore:Method 'bounded'")
@pytest.mark.parametrize("durbin", [False, True])
def test_baltimore_matches_spreg(durbin):
    frame, weights = baltimore()
    X, y = frame[BALTIMORE_COLUMNS], frame["PRICE"]
    w = libpysal.weights.W.from_sparse(weights.sparse)
    w.transform = "r"
    peer = spreg.ML_Lag(y.to_numpy()[:, None], X.to_numpy(), w, slx_lags=int(durbin), epsilon=1e-10)
    model = sx.SpatialLag(weights, durbin=durbin).fit(X, y)
    assert_allclose(model.params_, peer.betas.ravel(), 1e-5)
    assert_allclose([model.sigma2_, model.loglik_], np.ravel([peer.sig2, peer.logll]), 1e-7)
    assert_allclose(model.coef_table()["std_error"], peer.std_err, 1e-4)
    if not durbin:
        multipliers = spreg.sputils.spmultiplier(w, float(peer.rho), "full")
        direct, total = multipliers["adi"], multipliers["ati"]
        assert_allclose(model.impacts()[["direct", "total"]], np.outer(model.coef_, [direct, total]), 1e-5)


@pytest.mark.parametrize(("link", "peer"), [("logit", sm.Logit), ("probit", sm.Probit)])
def test_binary_at_zero_rho_matches_statsmodels(link, peer):
    X, y, weights = make(n=200, binary=True)
    model = sx.SpatialLogit(weights, link=link, rho=0).fit(X, y)
    expected = peer(y, sm.add_constant(X)).fit(disp=0, tol=1e-12)
    assert_allclose(model.params_[:-1], expected.params, 1e-7)
    assert_allclose(model.coef_table()["std_error"][:-1], expected.bse, 1e-6)
    assert_allclose([model.loglik_, model.bic_], [expected.llf, expected.bic], 1e-9)
    assert_allclose(model.predict_proba(X)[:, 1], expected.predict(), 1e-6)
    margins = expected.get_margeff()
    assert_allclose(model.impacts()[["total", "total_se"]].T, [margins.margeff, margins.margeff_se], 1e-5)


@pytest.mark.parametrize(("link", "peer"), [("logit", sm.Logit), ("probit", sm.Probit)])
@pytest.mark.parametrize(("scale", "power"), [("sd", 0.5), ("variance", 1)])
def test_binary_matches_a_dense_profile(link, peer, scale, power):
    X, y, weights = make(n=150, rho=0.6, binary=True)
    Z = sm.add_constant(X).to_numpy()

    def fit(rho):
        return peer(y, filtered(dense(weights), rho, Z, power).T).fit(disp=0)

    best = minimize_scalar(lambda rho: -fit(rho).llf, bounds=(0, 0.9), options={"xatol": 1e-8})
    model = sx.SpatialLogit(weights, link=link, scale=scale).fit(X, y)
    assert_allclose(model.loglik_, -best.fun, 1e-9)
    assert_allclose(model.params_, [*fit(best.x).params, best.x], atol=1e-5)


@pytest.mark.parametrize(("n", "p"), [(100, 8), (40, 90)])
@pytest.mark.parametrize("standardize", [True, False])
def test_lasso_at_zero_rho_matches_scikit_learn(n, p, standardize):
    X, y, weights = make(n=n, beta=[2, -1, 0.5] + [0] * (p - 3))
    sd = X.std(ddof=0) if standardize else 1
    for lam in (0.1, 0.4):
        peer = Lasso(lam, tol=1e-13, max_iter=10**6).fit(X / sd, y)
        model = sx.SpatialLag(weights, rho=0, penalty="lasso", lam=lam, standardize=standardize).fit(X, y)
        assert_allclose(model.coef_ * sd, peer.coef_, atol=1e-7)
        assert np.array_equal(model.coef_ == 0, peer.coef_ == 0)


def test_lad_and_huber_at_zero_rho_match_statsmodels_and_scipy():
    X, y, _ = make(n=151)
    y = y + 15 * (np.arange(151) % 20 == 0)
    Z = sm.add_constant(X)
    lad = sx.SpatialLag(loss="lad").fit(X, y)
    assert_allclose(lad.params_, sm.QuantReg(y, Z).fit(p_tol=1e-10, max_iter=10**5).params, atol=1e-4)
    huber = sx.SpatialLag(loss="huber").fit(X, y)
    scale = sm.robust.mad(huber.residuals_)
    peer = least_squares(lambda b: y - Z @ b, np.zeros(6), loss="huber", f_scale=1.345 * scale, ftol=1e-14)
    assert_allclose([*huber.params_, huber.scale_], [*peer.x, scale], atol=1e-5)


def test_unnormalised_weights_match_a_dense_profile():
    X, y, weights = make(n=80)
    W, Z = weights.sparse.toarray() * np.random.default_rng(0).uniform(1, 3, (80, 80)), sm.add_constant(X)

    def deviance(rho):
        A = np.eye(80) - rho * W
        return 80 * np.log(sm.OLS(A @ y, Z).fit().ssr) - 2 * np.linalg.slogdet(A)[1]

    end = 1 / np.abs(np.linalg.eigvals(W)).max()
    best = minimize_scalar(deviance, bounds=(-end, end), options={"xatol": 1e-10})
    assert_allclose(sx.SpatialLag(W, normalize=None).fit(X, y).rho_, best.x, 1e-6)

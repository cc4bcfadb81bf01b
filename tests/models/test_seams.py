"""A new family, a new sample and a new parameter, each one class outside the package, against dense formulas."""

from functools import cached_property, partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import dense, make
from numpy.testing import assert_allclose
from scipy.linalg import null_space
from scipy.optimize import minimize, minimize_scalar
from scipy.stats import poisson

import spatialcvx as sx
from spatialcvx.families.marginal import Marginal
from spatialcvx.models.linear import TrialModel
from spatialcvx.process.layout import Parameter
from spatialcvx.process.process import SpatialProcess
from spatialcvx.sampling.panel import Panel, PanelOperator, PanelSample


class Poisson(Marginal):
    def negloglik(self, y, eta):
        return np.exp(eta) - y * eta

    def gradient(self, y, eta):
        return np.exp(eta) - y

    def curvature(self, y, eta):
        return np.exp(eta)

    def mean(self, eta):
        return np.exp(eta)

    def quantile(self, share, eta):
        return poisson.ppf(share, np.exp(eta))


class UnitTrends(PanelSample):
    """Each unit has a level and a linear trend of its own."""

    effects = "unit trend"

    @cached_property
    def contrasts(self):
        return null_space(np.vander(np.arange(self.panel.n_periods), 2).T)

    @cached_property
    def process(self):
        return self.cross_section.with_graphs(partial(PanelOperator, panel=Panel(self.n_units, len(self.contrasts.T))))

    def reduce(self, values):
        return (self.contrasts.T @ values.reshape(len(self.contrasts), -1)).reshape(-1, *values.shape[1:])

    def restore(self, values):
        return (self.contrasts @ values.reshape(len(self.contrasts.T), -1)).reshape(-1, *values.shape[1:])

    def repeat(self, labels):
        return np.tile(labels, len(self.contrasts.T))


def check_path_rules_and_cv(model, X, y):
    for lam in ("bic", "cv"):
        model.set_params(penalty="scad", lam=lam, n_lams=10, constraints="x1 <= 0.3").fit(X, y)
        assert model.path_["selected"].iloc[0] < model.path_["selected"].iloc[-1] and model.converged_
        assert model.coef_[0] == pytest.approx(0.3) and model.rule_report()["multiplier"].item() > 0
        assert {"x1", "x2"} <= set(model.selected_) and (lam == "cv" or len(model.selected_) == 2)
    assert model.path_.set_index("lam")["cv"][model.lam_] <= model.path_["cv"].min() + 1e-3
    assert "Converged" in model.summary() and len(model.bootstrap(2).draws) == 2


def test_a_new_family_is_one_class():
    X, _, weights = make(n=200, beta=[0] * 4)
    W, Z = dense(weights), sm.add_constant(X).to_numpy()

    def means(params, Z=Z):
        return np.exp(np.linalg.solve(np.eye(200) - params[-1] * W, Z @ params[:-1]))

    y = np.random.default_rng(0).poisson(means(np.array([0.3, 0.5, -0.4, 0, 0, 0.4])))
    model = TrialModel(weights, family=Poisson()).fit(X, y)
    best = minimize(lambda params: -poisson.logpmf(y, means(params)).sum(), np.zeros(6), jac="3-point")
    assert_allclose(model.params_, best.x, atol=1e-5)
    fitted, nudge = model.params_.to_numpy(), 1e-6 * np.eye(5)[1]
    assert_allclose(model.predict(X), means(fitted), rtol=1e-9)
    total = np.mean(means(fitted, Z + nudge) - means(fitted)) / 1e-6
    direct = np.mean(means(fitted) * np.linalg.inv(np.eye(200) - model.rho_ * W).diagonal()) * fitted[1]
    assert_allclose(model.impacts().loc["x1", ["direct", "total"]], [direct, total], rtol=1e-5)
    peer = sm.Poisson(y, Z).fit(disp=False)
    assert_allclose(
        TrialModel(weights, family=Poisson(), rho=0).fit(X, y).coef_table()["std_error"][:-1], peer.bse, 1e-6
    )
    check_path_rules_and_cv(model, X, y)


def profile_maximum(W, y, Z, U):
    """The likelihood of the contrasts that are left when the directions U of y tell nothing: rho and beta."""

    def fit(rho):
        A = np.eye(len(y)) - rho * W
        coefficients, squares = np.linalg.lstsq(np.hstack([Z, A @ U]), A @ y)[:2]
        jacobian = np.linalg.slogdet(U.T @ A.T @ A @ U)[1] - 2 * np.linalg.slogdet(A)[1]
        return (len(y) - U.shape[1]) * np.log(squares.item()) + jacobian, coefficients[: Z.shape[1]]

    rho = minimize_scalar(lambda rho: fit(rho)[0], bounds=(-0.9, 0.9), method="bounded", options={"xatol": 1e-9}).x
    return np.append(fit(rho)[1], rho)


def test_a_new_sample_is_one_class():
    generator, n, periods = np.random.default_rng(0), 30, 7
    weights = sx.Weights.knn(generator.random((n, 2)), 3, ids=range(n))
    W, U = np.kron(np.eye(periods), dense(weights)), np.kron(np.vander(np.arange(periods), 2), np.eye(n))
    trends = U @ generator.normal(size=2 * n)
    X = pd.DataFrame(generator.normal(size=(n * periods, 4)) + trends[:, None], columns=["x1", "x2", "x3", "x4"])
    y = np.linalg.solve(np.eye(len(W)) - 0.4 * W, 0.5 * X.x1 - 0.8 * X.x2 + trends + generator.normal(size=len(W)) / 2)
    long = X.assign(id=np.tile(range(n), periods), t=np.repeat(range(periods), n))
    model = TrialModel(weights, sample=UnitTrends, unit="id", period="t").fit(long, y)
    assert_allclose(model.params_, profile_maximum(W, y, X.to_numpy(), U), atol=1e-6)
    spread = np.linalg.inv(np.eye(n) - model.rho_ * dense(weights)) * model.coef_[0]
    assert_allclose(model.impacts().loc["x1", ["direct", "total"]], [np.trace(spread) / n, spread.sum() / n], 1e-8)
    check_path_rules_and_cv(model, long, y)

    # Fixed effects and missing responses obey that one formula too.
    fixed = sx.SpatialLag(weights, unit="id", period="t", effects="unit").fit(long, y)
    assert_allclose(fixed.params_, profile_maximum(W, y, X.to_numpy(), U[:, n:]), atol=1e-6)
    gone = generator.random(len(y)) < 0.2
    gappy = sx.SpatialLag(W, missing="keep").fit(X, np.where(gone, np.nan, y))
    assert_allclose(
        gappy.params_, profile_maximum(W, y, sm.add_constant(X).to_numpy(), np.eye(len(y))[:, gone]), atol=1e-6
    )


@pytest.mark.parametrize(("high", "closed"), [(5.0, False), (2.0, True)])
def test_a_parameter_has_its_own_name_and_range(high, closed):
    X, y, _ = make(rho=0.0, beta=(3.0, -1.0))

    class Slope(SpatialProcess):
        parameters = (Parameter("slope", 1.5, high, closed=closed),)

        def lags(self, y):
            return X[["x1"]].to_numpy()

    model = type("Model", (TrialModel,), {"_process": lambda *_: Slope()})(constraints="slope + x2 <= 9").fit(
        X[["x2"]], y
    )
    slope = high if closed else sm.OLS(y, sm.add_constant(X)).fit().params["x1"]
    assert_allclose(model.params_, [*sm.OLS(y - slope * X.x1, sm.add_constant(X.x2)).fit().params, slope], atol=1e-7)

"""Probit, Tobit and Poisson models of a latent field: against peers, integration and dense formulas."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import dense
from numpy.testing import assert_allclose
from scipy.special import log_ndtr, logsumexp, ndtr, ndtri
from scipy.stats import multivariate_normal, norm, poisson
from sklearn.base import clone
from sklearn.utils.estimator_checks import parametrize_with_checks
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import spatialcvx as sx

MODELS = {"probit": sx.SpatialProbit, "tobit": sx.SpatialTobit, "poisson": sx.SpatialPoisson}
OWN = {"probit": {}, "tobit": {"upper": 2.5}, "poisson": {"exposure": "size"}}
EACH = [("probit", "lag"), ("tobit", "sarar"), ("poisson", "error"), ("poisson", "lag")]


@cache
def sample(kind, process="lag", n=80, seed=0):
    """Each unit has its 2 to 6 nearest for neighbours."""
    rng = np.random.default_rng(seed)
    points = rng.random((n, 2))
    ranks = np.linalg.norm(points[:, None] - points, axis=2).argsort().argsort()
    weights = sx.Weights(1.0 * ((ranks > 0) & (ranks <= rng.integers(2, 7, (n, 1)))))
    X = pd.DataFrame(rng.normal(size=(n, 3)), columns=["a", "b", "c"])
    errors = weights.solve(0.5 * (process != "lag"), rng.normal(size=n))
    z = weights.solve(0.5 * (process != "error"), 0.2 + X.to_numpy() @ [1, -0.6, 0] + errors)
    if kind == "poisson":
        X["size"] = rng.uniform(1, 5, n)
        return X, 1.0 * rng.poisson(X["size"] * np.exp(0.7 * z)), weights
    return X, 1.0 * (z > 0) if kind == "probit" else np.clip(z, 0, 2.5), weights


@cache
def fitted(kind, process="lag"):
    X, y, weights = sample(kind, process)
    return MODELS[kind](weights, process=process, **OWN[kind]).fit(X, y)


def prior(model, X, params=None):
    """The mean and the covariance of z. ``params`` has the intercept, a, b, c, the spatial ones and log sigma²."""
    params = all_params(model) if params is None else params
    spatial = dict(zip(model.params_.index[4:], params[4:], strict=False))
    W, n = dense(model.weights), len(X)
    lag, error = (np.linalg.inv(np.eye(n) - spatial.get(name, 0) * W) for name in ("rho", "rho_error"))
    sigma2 = 1 if isinstance(model, sx.SpatialProbit) else np.exp(params[-1])
    mean = lag @ (params[0] + X[["a", "b", "c"]].to_numpy() @ params[1:4]) + np.log(X.get("size", 1))
    return np.asarray(mean), sigma2 * (lag @ error) @ (lag @ error).T


def all_params(model):
    return np.append(model.params_, [] if isinstance(model, sx.SpatialProbit) else np.log(model.sigma2_))


def expected(kind, mean, variance):
    if kind == "poisson":
        return np.exp(mean + variance / 2)
    sd = np.sqrt(variance)
    above = [(mean - limit) * ndtr((mean - limit) / sd) + sd * norm.pdf((mean - limit) / sd) for limit in (0, 2.5)]
    return ndtr(mean / sd) if kind == "probit" else above[0] - above[1]


def simulated_loglik(kind, y, mean, covariance, draws=4000):
    """By GHK; for counts, by importance sampling around the mode."""
    rng, seen = np.random.default_rng(0), ~np.isnan(y)
    y, mean, covariance = y[seen], mean[seen], covariance[np.ix_(seen, seen)]
    if kind == "poisson":
        precision, z = np.linalg.inv(covariance), np.log(y + 0.5)
        for _ in range(30):
            z = z + np.linalg.solve(precision + np.diag(np.exp(z)), y - np.exp(z) - precision @ (z - mean))
        proposal = multivariate_normal(z, 1.1 * np.linalg.inv(precision + np.diag(np.exp(z))))
        z = proposal.rvs(draws, rng)
        logs = poisson.logpmf(y, np.exp(z)).sum(axis=1) + multivariate_normal(mean, covariance).logpdf(z)
        return logsumexp(logs - proposal.logpdf(z)) - np.log(draws)
    sides = 2 * y - 1 if kind == "probit" else 1.0 * (y == 2.5) - (y == 0)
    order = np.argsort(sides != 0)  # the observed ones first
    root, errors, logs = np.linalg.cholesky(covariance[np.ix_(order, order)]), np.zeros((len(y), draws)), 0
    for k, i in enumerate(order):
        limit = (y[i] * (kind == "tobit") - mean[i] - root[k] @ errors) / root[k, k]
        if sides[i]:
            errors[k] = -sides[i] * ndtri(rng.random(draws) * ndtr(-sides[i] * limit))
            logs = logs + log_ndtr(-sides[i] * limit)
        else:
            errors[k], logs = limit, logs + norm.logpdf(limit) - np.log(root[k, k])
    return logsumexp(logs) - np.log(draws)


def test_the_probit_at_zero_is_statsmodels():
    X, y, weights = sample("probit")
    model, peer = sx.SpatialProbit(weights, rho=0).fit(X, y), sm.Probit(y, sm.add_constant(X)).fit(disp=False)
    assert_allclose(model.coef_table()[["estimate", "std_error"]][:-1].T, [peer.params, peer.bse], 1e-6)
    assert_allclose([model.loglik_, model.bic_], [peer.llf, peer.bic], 1e-9)
    margins = peer.get_margeff()
    assert_allclose(model.impacts()[["total", "total_se"]].T, [margins.margeff, margins.margeff_se], 1e-5)


@pytest.mark.parametrize("kind", ["tobit", "poisson"])
def test_at_zero_it_is_a_direct_maximisation(kind):
    X, y, weights = sample(kind)
    model = MODELS[kind](weights, rho=0, **OWN[kind]).fit(X, y)
    Z, nodes = sm.add_constant(X[["a", "b", "c"]]).to_numpy(), np.linspace(-9, 9, 1501)

    def loglik(params):
        mean, sd = Z @ params[:-1], np.exp(params[-1] / 2)
        if kind == "poisson":
            rates = X[["size"]].to_numpy() * np.exp(mean[:, None] + sd * nodes)
            return np.log(poisson.pmf(y[:, None], rates) @ norm.pdf(nodes) * (nodes[1] - nodes[0])).sum()
        return np.select(
            [y == 0, y == 2.5], [log_ndtr(-mean / sd), log_ndtr((mean - 2.5) / sd)], norm.logpdf(y, mean, sd)
        ).sum()

    ours = np.append(model.params_[:-1], np.log(model.sigma2_))
    covariance = np.linalg.inv(-approx_hess(ours, loglik))
    assert np.abs(covariance @ approx_fprime(ours, loglik, centered=True)).max() < 1e-6  # Newton's next step
    assert model.loglik_ == pytest.approx(loglik(ours), abs=1e-6) and model.df_ == 5
    assert_allclose(model.coef_table()["std_error"][:-1], np.sqrt(covariance.diagonal()[:-1]), 1e-5)

    def totals(params):
        ends = [
            expected(kind, Z @ params[:-1] + np.log(X.get("size", 1)) + h, np.exp(params[-1])) for h in (1e-4, -1e-4)
        ]
        return params[1:4] * np.mean(ends[0] - ends[1]) / 2e-4

    slopes = approx_fprime(ours, totals, 1e-4, centered=True)  # sigma² is uncertain too
    errors = np.sqrt(np.diag(slopes @ covariance @ slopes.T))
    assert_allclose(model.impacts()[["total", "total_se"]].T, [totals(ours), errors], 1e-4)


@pytest.mark.parametrize(
    ("process", "peer", "options"),
    [
        ("lag", sx.SpatialLag, {"penalty": "scad", "lam": 0.2, "durbin": True}),
        ("error", sx.SpatialErrorModel, {"constraints": "a <= 0.8"}),
        ("sarar", sx.SpatialSARAR, {}),
    ],
)
def test_a_tobit_with_nothing_censored_is_the_gaussian_model(process, peer, options):
    X, y, weights = sample("poisson", process)
    y = np.where(np.arange(80) % 9 | bool(options), 1e3 * np.log1p(y + X["size"]) + 1e6, np.nan)
    options = options | {"missing": "keep"} | ({"lam": 200} if "lam" in options else {})
    ours, theirs = (
        each.fit(X, y) for each in (sx.SpatialTobit(weights, process=process, **options), peer(weights, **options))
    )
    assert_allclose(ours.params_, theirs.params_, 1e-5)
    assert_allclose([ours.loglik_, ours.sigma2_, ours.df_], [theirs.loglik_, theirs.sigma2_, theirs.df_], 1e-6)
    assert_allclose(ours.predict(X, conditional=True), theirs.predict(X, conditional=True), 1e-8)
    assert_allclose(ours.impacts()[["direct", "total"]], theirs.impacts()[["direct", "total"]], 1e-5)
    if "constraints" in options:
        assert_allclose(list(ours.test_rules()), list(theirs.test_rules()), 1e-5)
        scores = ours.diagnostics()[1:]
        assert_allclose(scores, theirs.diagnostics().loc[scores.index], 1e-5)


@pytest.mark.parametrize(("kind", "process"), EACH)
def test_the_likelihood_and_the_conditional_predictions_are_those_of_simulation(kind, process):
    X, y, weights = sample(kind, process, n=40, seed=2)
    y = np.where(np.arange(40) < 3, np.nan, y)
    model = MODELS[kind](weights, process=process, missing="keep", **OWN[kind]).fit(X, y)
    mean, covariance = prior(model, X)
    assert model.loglik_ == pytest.approx(simulated_loglik(kind, y, mean, covariance, 20_000), abs=0.05)
    if kind == "probit":
        for unit in (0, 7):  # one without a y, and one whose own y must not be used
            both = [simulated_loglik(kind, np.where(np.arange(40) == unit, k, y), mean, covariance) for k in (0, 1)]
            assert model.predict_proba(X, conditional=True)[unit, 1] == pytest.approx(
                np.exp(both[1] - logsumexp(both)), abs=0.02
            )


def settled_loglik(model, params):
    """The library's own likelihood anywhere, from sites that have settled there."""
    from spatialcvx.objective.propagation import first_state, settle

    result = model._result
    field, scaling, count = result.objective.datafit.field, result.objective.scaling, len(result.x)
    x = np.linalg.solve(scaling.matrix.toarray(), np.r_[params[1:4], params[0], params[4:count]] - scaling.shift)
    return settle(field, first_state(field, x, np.exp(params[count:].sum()) / scaling.unit), 1e-9).loglik


@pytest.mark.parametrize(("kind", "process"), EACH)
def test_the_fit_is_the_maximum_and_its_errors_are_the_curvature(kind, process):
    model, X = fitted(kind, process), sample(kind, process)[0]
    ours, count = all_params(model), len(model.params_)
    covariance = np.linalg.inv(-approx_hess(ours, lambda params: settled_loglik(model, params), 1e-3))
    gradient = approx_fprime(ours, lambda params: settled_loglik(model, params), 1e-4, centered=True)
    assert np.abs(covariance @ gradient).max() < 1e-5
    assert_allclose(model.coef_table()["std_error"], np.sqrt(covariance.diagonal()[:count]), 0.02)

    def impacts(params):
        mean, variances = prior(model, X, params)
        gains = (
            expected(kind, mean + 1e-4, variances.diagonal()) - expected(kind, mean - 1e-4, variances.diagonal())
        ) / 2e-4
        moves = gains[:, None] * np.linalg.inv(np.eye(80) - params[4] * (process != "error") * dense(model.weights))
        return params[1] * np.array([moves.trace(), moves.sum()]) / 80

    slopes, row = approx_fprime(ours, impacts, 1e-4, centered=True), model.impacts().loc["a"]
    assert_allclose(row[["direct", "total"]], impacts(ours), 1e-6)
    assert_allclose(row[["direct_se", "total_se"]], np.sqrt(np.diag(slopes @ covariance @ slopes.T)), 0.02)
    mean, variances = prior(model, X)
    predicted = model.predict_proba(X)[:, 1] if kind == "probit" else model.predict(X)
    assert_allclose(predicted, expected(kind, mean, variances.diagonal()), 1e-8)
    assert_allclose(model.residuals_, sample(kind, process)[1] - predicted, atol=1e-8)


def test_likelihood_ratios_and_a_path():
    (X, y, weights), model = sample("probit"), fitted("probit")
    for rule in ({"constraints": "a <= 0.5"}, {"constraints": "rho == 0.2"}):
        ruled = clone(model).set_params(**rule).fit(X, y)
        assert ruled.test_rules().statistic == pytest.approx(2 * (model.loglik_ - ruled.loglik_), 1e-6)
    null = sx.SpatialProbit(weights, rho=0).fit(X, y)
    assert model.diagnostics().loc["no_dependence", "statistic"] == pytest.approx(2 * (model.loglik_ - null.loglik_))
    marginal = sx.SpatialLogit(weights, link="probit").fit(X, y).diagnostics()
    assert_allclose(marginal[1:], null.diagnostics()[1:], rtol=0.15, atol=0.05)  # by the expected information

    path = clone(model).set_params(penalty="lasso", n_lams=8).fit(X, y)
    alone = clone(path).set_params(lam=path.path_["lam"][1]).fit(X, y)
    assert_allclose(path.coef_path_.iloc[1], alone.coef_, atol=2e-3)
    assert path.path_["bic"][1] == pytest.approx(alone.bic_, abs=0.05)
    gradient = approx_fprime(all_params(alone), lambda params: settled_loglik(alone, params), 1e-5, centered=True)
    pulls = gradient[1:4] / 80 / X.std(ddof=0).to_numpy() / alone.lam_
    assert alone.selected_ and np.all(np.where(alone.coef_, abs(pulls - np.sign(alone.coef_)) < 1e-5, abs(pulls) < 1))


@pytest.mark.parametrize("kind", ["probit", "tobit"])
def test_probes_move_rho_by_under_a_tenth_of_its_error(kind):
    rng = np.random.default_rng(0)
    weights, X = sx.Weights.knn(rng.random((600, 2)), 5), rng.normal(size=(600, 2))
    z = weights.solve(0.8, X @ [1, -0.5] + rng.normal(size=600))
    y = z > 0 if kind == "probit" else np.maximum(z, 0)
    exact, rough = (MODELS[kind](weights, method=method).fit(X, y) for method in ("lu", "series"))
    errors = exact.coef_table()["std_error"]
    assert abs(rough.rho_ - exact.rho_) < 0.1 * errors["rho"] and "stochastic probes" in rough.summary()
    assert_allclose(rough.coef_table()["std_error"], errors, 0.03)
    assert_allclose(pickle.loads(pickle.dumps(rough)).coef_table()["std_error"], rough.coef_table()["std_error"], 0.01)


def test_a_pooled_panel_is_a_cross_section_of_its_periods():
    X, y, weights = sample("poisson", n=40)
    more, other = sample("poisson", n=40, seed=1)[:2]
    frame = pd.concat([X.assign(y=y, t=1), more.assign(y=other, t=2)]).rename_axis("id").reset_index()
    frame.loc[[5, 60], "y"] = np.nan
    options = {"formula": "y ~ a + b", "exposure": "size", "missing": "keep", "match": "label"}
    panel = sx.SpatialPoisson(weights, unit="id", period="t", **options).fit(frame.sample(frac=1, random_state=0))
    stacked = sx.SpatialPoisson(np.kron(np.eye(2), dense(weights)), **options | {"match": "position"}).fit(frame)
    assert_allclose(panel.coef_table().iloc[:, :2], stacked.coef_table().iloc[:, :2], 1e-5)
    assert_allclose(panel.predict(frame, conditional=True), stacked.predict(frame, conditional=True), 1e-5)
    assert "clustered" in panel.summary(cluster=True) and len(panel.bootstrap(3).draws) == 3

    frame = frame.dropna().assign(y=lambda d: 1 * (d.y > 3)).groupby("id").filter(lambda rows: len(rows) == 2)
    model = sx.SpatialProbit(formula="y ~ a + b", unit="id", period="t").fit(frame)
    clusters = {"groups": frame["id"], "use_correction": False}
    peer = sm.Probit(frame.y, sm.add_constant(frame[["a", "b"]])).fit(disp=False, cov_type="cluster", cov_kwds=clusters)
    assert_allclose(model.coef_table(cluster=True)["std_error"], peer.bse, 1e-6)


@pytest.mark.parametrize(("kind", "process"), EACH[1:3])
def test_the_rows_scores_add_up(kind, process):
    from spatialcvx.objective.propagation import Posterior

    expansion = fitted(kind, process)._result.objective.datafit.own
    posterior = Posterior(expansion.field, expansion.state._replace(parameters=0.8 * expansion.state.parameters), 0)
    assert_allclose(posterior.gradient_by_row().sum(axis=0), posterior.gradient, 1e-6)


@pytest.mark.parametrize(
    ("kind", "change", "options", "told"),
    [
        ("probit", lambda y: 0 * y, {}, "only one class"),
        ("probit", lambda y: y, {"process": "durbin"}, "process='durbin' is not known"),
        ("probit", lambda y: y, {"rho_error": 0.3}, "Pass process='error'"),
        ("tobit", lambda y: 2.5 * (y > 1), {}, "Every value of y is censored.*SpatialProbit"),
        ("tobit", lambda y: y - 1, {}, "beyond lower=0 .* as far as -1"),
        ("tobit", lambda y: y, {"upper": 2}, "beyond upper=2"),
        ("tobit", lambda y: y, {"upper": -1}, "pass lower=None"),
        ("tobit", lambda y: np.clip(sample("tobit")[0]["a"], 0, 2.5), {"rho": 0}, "fit is perfect"),
        ("poisson", lambda y: y - 1, {}, "negative counts"),
        ("poisson", lambda y: y / 2, {}, "fractional counts.*exposure="),
        ("poisson", lambda y: 0 * y, {}, "Every count is zero"),
        ("poisson", lambda y: y, {"exposure": "a"}, "exposure 'a' is zero or negative"),
        ("poisson", lambda y: y, {"exposure": "sise"}, "Did you mean 'size'"),
        (
            "poisson",
            lambda y: sample("poisson")[0]["size"].round(),
            {"process": "error"},
            "no extra variance.*rho_error",
        ),
    ],
)
def test_bad_input(kind, change, options, told):
    X, y, weights = sample(kind)
    with pytest.raises(ValueError, match=told):
        MODELS[kind](weights, **OWN[kind] | options).fit(X, change(y))


def test_counts_without_extra_variance_are_a_poisson_regression():
    X, _, weights = sample("poisson")
    y = (X["size"] * np.exp(X["a"] / 2)).round()
    with pytest.warns(sx.SpatialWarning, match="no extra variance"):
        model = sx.SpatialPoisson(weights, exposure="size", rho=0).fit(X, y)
    peer = sm.Poisson(y, sm.add_constant(X[["a", "b", "c"]]), exposure=X["size"]).fit(disp=False)
    assert_allclose(model.coef_table()[["estimate", "std_error"]][:-1].T, [peer.params, peer.bse], atol=1e-5)
    assert model.sigma2_ == 0


@pytest.mark.parametrize(("kind", "process"), EACH[:3])
def test_separation(kind, process):
    X, y, weights = sample(kind, process)
    X = X.assign(flag=1.0 * (y == 0) * (np.arange(80) % 2))
    with pytest.warns(sx.SeparationWarning, match="'flag'"):
        model = MODELS[kind](weights, process=process, **OWN[kind]).fit(X, y)
    assert model.converged_ and -100 < model.params_["flag"] < 0
    assert model.set_params(constraints="flag >= -1").fit(X, y).params_["flag"] == pytest.approx(-1)


def test_what_has_no_meaning_is_refused():
    model = fitted("tobit", "sarar")
    for call in (lambda: model.coef_table(robust=True), lambda: model.bootstrap(wild=True)):
        with pytest.raises(ValueError, match="Tobit model does not take"):
            call()
    X, y, weights = sample("tobit")
    with pytest.warns(sx.SpatialWarning, match="If that is the limit, pass lower=3"):
        sx.SpatialTobit(weights).fit(X, y + 3)


class RoundingPoisson(sx.SpatialPoisson):
    """scikit-learn's checks have no way to ask for whole numbers."""

    def _read_outcome(self, y):
        return super()._read_outcome(pd.to_numeric(y).round())


@pytest.mark.filterwarnings("ignore::spatialcvx.SpatialWarning")
@parametrize_with_checks([sx.SpatialProbit(), sx.SpatialTobit(), RoundingPoisson()])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("variance", [1e-4, 0.5, 40])
def test_a_counts_moments_are_those_of_a_fine_grid(variance):
    from spatialcvx.terms.responses import Counts

    y, mean = np.array([0, 0, 1, 7, 3000.0]), np.array([-6, 3, -3, 2, 8.0])
    z = mean + np.sqrt(variance) * np.linspace(-25, 10, 200_001)[:, None]
    heights = poisson.pmf(y, np.exp(z)) * norm.pdf(z, mean, np.sqrt(variance)) * (z[1] - z[0])
    centre = np.average(z, 0, heights)
    expected = [np.log(heights.sum(axis=0)), centre, np.average((z - centre) ** 2, 0, heights)]
    assert_allclose(Counts().tilted(y, mean, np.full(5, variance)), expected, 1e-6)


def test_awkward_origins_and_spreads():
    X, y, weights = sample("tobit")
    far = sx.SpatialTobit(weights, lower=1e9).fit(X, y + 1e9)
    assert_allclose(far.coef_, sx.SpatialTobit(weights).fit(X, np.where(y, y, 5e-17)).coef_, 1e-4)
    X, y, weights = sample("poisson")
    assert sx.SpatialPoisson(weights).fit(X, np.where(np.arange(80) == 3, 1e8, y)).converged_
    with pytest.warns(sx.SpatialWarning, match="depend on the units of the exposure"):
        sx.SpatialPoisson(weights, exposure="size", normalize=None).fit(X, y)


def test_separation_that_only_the_path_meets():
    X, y, weights = sample("probit", n=40)
    X = X.assign(a=X.a + 3 * y).join(pd.DataFrame(np.random.default_rng(0).normal(size=(40, 9))).add_prefix("x"))
    with pytest.warns(sx.SeparationWarning):
        sx.SpatialProbit(weights, penalty="scad", n_lams=8).fit(X, y)

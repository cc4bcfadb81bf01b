"""Panels with absent rows and gaps, against their estimating equation as dense matrices."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import dense
from numpy.testing import assert_allclose
from panel_cases import IDS, WEIGHTS, N, dummies, frame, hessian, model, off, shuffled
from scipy.linalg import orth
from scipy.optimize import brentq, minimize_scalar

import spatialcvx as sx

pytestmark = pytest.mark.filterwarnings("ignore:.*no neighbour left")

T = 5
DATA = frame(T)
W = np.kron(np.eye(T), dense(WEIGHTS))
ABSENT, NO_Y, NO_X = (np.random.default_rng(seed).random(N * T) < 0.12 for seed in (1, 2, 3))
each_effects = pytest.mark.parametrize("effects", [None, "unit", "period", "both"])


def solved(data, W, effects, durbin=False, fixed=(), no_y=None, roots=1.0):
    """The estimates and their errors, with the ``fixed`` columns and those of A at ``no_y`` projected off."""
    X, y, roots = data[["x1", "x2"]].to_numpy(), data.y.to_numpy(), np.ones(len(W)) * roots
    Z = np.column_stack([np.ones((len(W), int(not effects))), X, *[W @ X] * durbin])
    fixed = [dummies(data, effects) * bool(effects), *fixed]

    def parts(rho):
        A = np.eye(len(W)) - rho * W
        Q = off(roots[:, None] * np.column_stack([*fixed, *([] if no_y is None else [A[:, no_y]])]))
        return Q, A, Q @ (roots[:, None] * W @ np.linalg.inv(A) / roots)

    def score(params):
        Q, A, P = parts(params[-1])
        errors = Q @ (roots * (A @ y - Z @ params[:-1]))
        filled = y.copy()
        if no_y is not None:  # the missing y at their best values
            others = off(roots[:, None] * np.column_stack(fixed))
            filled[no_y] -= np.linalg.pinv(others @ (roots[:, None] * A[:, no_y])) @ (roots * (A @ y - Z @ params[:-1]))
        slopes = Q @ (roots[:, None] * np.column_stack([Z, W @ filled]))
        sigma2 = errors @ errors / Q.trace()
        meat = slopes.T @ slopes / sigma2
        meat[-1, -1] += np.sum(P * P.T) - 2 * P.trace() ** 2 / Q.trace()
        return slopes.T @ errors / sigma2 - np.append(0 * Z[0], P.trace()), meat

    def profile(rho):
        Q, A, _ = parts(rho)
        return np.append(np.linalg.lstsq(Q @ (roots[:, None] * Z), Q @ (roots * (A @ y)))[0], rho)

    params = profile(brentq(lambda rho: score(profile(rho))[0][-1], -0.4, 0.8))
    steps = np.diag(1e-5 * np.abs(params))
    influence = np.linalg.inv([(score(params + s)[0] - score(params - s)[0]) / (2 * s.sum()) for s in steps]).T
    return params, np.sqrt(np.diag(influence @ score(params)[1] @ influence.T))


def check(fit, expected):
    table = fit.coef_table()
    assert_allclose(table["estimate"], expected[0], 1e-5)
    assert_allclose(table["std_error"], expected[1], 1e-5)


def restricted(kept):
    """The rows that keep a neighbour, and their graph."""
    while not (W[kept][:, kept].sum(axis=1) > 0).all():
        kept = kept & (W @ kept > 0)
    links = 1.0 * (W[kept][:, kept] > 0)
    return kept, links / links.sum(axis=1, keepdims=True)


@each_effects
@pytest.mark.parametrize("durbin", [False, True])
def test_unobserved_rows(effects, durbin):
    fit = model(effects, absent="unobserved", durbin=durbin).fit(shuffled(DATA[~ABSENT]))
    check(fit, solved(DATA, W, effects, durbin, [np.eye(N * T)[:, ABSENT], W[:, ABSENT]]))
    as_gaps = DATA.assign(**{name: DATA[name].mask(ABSENT) for name in ("x1", "x2", "y")})
    assert_allclose(model(effects, missing="keep", durbin=durbin).fit(as_gaps).params_, fit.params_, 1e-6)


@each_effects
def test_units_that_are_gone(effects):
    fit, (kept, links) = model(effects, absent="gone", durbin=True).fit(shuffled(DATA[~ABSENT])), restricted(~ABSENT)
    check(fit, solved(DATA[kept], links, effects, True))
    A, p, rows = np.eye(len(links)) - fit.rho_ * links, fit.params_, DATA[kept]
    S = np.linalg.solve(A, p.x1 * np.eye(len(A)) + p.W_x1 * links)
    assert_allclose(fit.impacts().loc["x1", ["direct", "total"]], np.array([S.trace(), S.sum()]) / len(A), 1e-6)
    expected = rows.y - np.linalg.solve(A, fit.residuals_[rows.index])
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(rows), expected, atol=1e-7)


@pytest.mark.parametrize(("absent", "effects"), [("unobserved", "unit"), ("gone", "both")])
def test_gaps_of_every_kind_together(absent, effects):
    data = DATA.assign(y=DATA.y.mask(NO_Y), x2=DATA.x2.mask(NO_X))[~ABSENT]
    weight = 1.0 + (effects == "unit") * (np.arange(N * T) % N % 3)
    fit = model(effects, absent=absent, missing="keep").fit(data, sample_weight=weight[~ABSENT])
    kept, links = restricted(~ABSENT) if absent == "gone" else (np.ones(N * T, bool), W)
    lost, no_y = (ABSENT | NO_X)[kept], (ABSENT | NO_Y)[kept]
    fixed = [np.eye(len(links))[:, lost], links[:, lost & no_y]]
    check(fit, solved(DATA[kept], links, effects, False, fixed, no_y & ~lost, np.sqrt(weight[kept])))


@each_effects
def test_missing_responses_have_the_likelihood_of_the_contrasts(effects):
    fit = model(effects, missing="keep").fit(DATA.assign(y=DATA.y.mask(NO_Y)))
    U = orth(np.column_stack([dummies(DATA, effects)[:, : N * T * bool(effects)], np.eye(N * T)[:, NO_Y]]))
    Z, n = DATA.assign(Intercept=1.0)[fit.params_.index[:-1]].to_numpy(), N * T - U.shape[1]

    def loglik(params):
        A = np.eye(N * T) - params[-1] * W
        errors = off(A @ U) @ (A @ DATA.y - Z @ params[:-1])
        jacobian = np.linalg.slogdet(A)[1] - np.linalg.slogdet(U.T @ A.T @ A @ U)[1] / 2
        return jacobian - n / 2 * (np.log(2 * np.pi * errors @ errors / n) + 1)

    params, errors = fit.params_.to_numpy(), fit.coef_table()["std_error"].to_numpy()
    assert fit.loglik_ == pytest.approx(loglik(params))
    assert_allclose([loglik(params + step) - loglik(params - step) for step in np.diag(errors / 100)], 0, atol=2e-7)
    assert_allclose(errors, np.sqrt(np.diag(np.linalg.inv(-hessian(loglik, params, errors / 300)))), 1e-5)


def test_a_pooled_panel_with_missing_responses_is_a_long_cross_section():
    data = DATA.assign(y=DATA.y.mask(NO_Y))
    weight = 1.0 + np.arange(N * T) % 7
    fit, long = model(None, missing="keep"), sx.SpatialLag(W, formula="y ~ x1 + x2", missing="keep")
    found, expected = ([each.fit(data, sample_weight=weight).loglik_, *each.params_] for each in (fit, long))
    assert_allclose(found, expected, 1e-6)


@pytest.mark.parametrize("absent", ["gone", "unobserved"])
def test_without_a_lag_it_is_least_squares_on_the_rows_that_are_there(absent):
    import statsmodels.formula.api as smf

    data = DATA[restricted(~ABSENT)[0]]
    peer = smf.ols("y ~ x1 + x2 + id + C(year)", data).fit()
    clustered = peer.get_robustcov_results("cluster", groups=pd.factorize(data.id)[0], use_correction=False).bse[-2:]
    for fit in (model("both", absent=absent, rho=0).fit(data), model("both", None, absent=absent).fit(data)):
        assert_allclose(fit.coef_, peer.params[-2:])
        assert_allclose(fit.predict(data), peer.fittedvalues)
        assert_allclose(fit.coef_table(cluster=True)["std_error"][:2], clustered, 1e-6)
        assert fit.effects_["period"].sum() == pytest.approx(0, abs=1e-9)


def test_effects_and_predictions_beside_unobserved_rows():
    """Without noise each effect is known, and so is a y whose row comes later."""
    level, A = np.random.default_rng(0).normal(size=N), np.eye(N * T) - 0.3 * W
    noise = 1e-5 * np.random.default_rng(1).normal(size=N * T)
    data = DATA.assign(y=np.linalg.solve(A, DATA.x1 + DATA.x2 / 50 + np.tile(level, T) + noise))
    few = np.arange(N * T) % 23 == 0
    fit = model(absent="unobserved").fit(data[~few])
    assert_allclose(fit.effects_[IDS], level, atol=1e-3)
    assert_allclose(fit.predict(data), data.y, atol=1e-3)
    assert fit.residuals_.index.equals(data.index[~few]) and fit.residuals_.notna().all()


def test_a_unit_that_is_never_seen():
    lost = (DATA.id == IDS[4]).to_numpy()
    with pytest.warns(sx.SpatialWarning, match=f"no row at all.*{IDS[4]}"):
        fit = model(absent="unobserved").fit(DATA[~lost])
    check(fit, solved(DATA, W, "unit", False, [np.eye(N * T)[:, lost], W[:, lost]]))
    assert np.isnan(fit.effects_[IDS[4]]) and np.isfinite(fit.predict(DATA[~lost])).all()


@pytest.mark.parametrize("absent", ["gone", "unobserved"])
def test_probes_move_rho_little(absent):
    weights = sx.Weights.knn(np.random.default_rng(0).random((450, 2)), 5, ids=range(450))
    data = frame(4, weights=weights).sample(frac=0.8, random_state=0)
    with sx.errors.collecting():
        exact, probed = (model("unit", weights, absent=absent, method=m).fit(data) for m in ("lu", "series"))
    assert abs(probed.rho_ - exact.rho_) < 0.1 * exact.coef_table().loc["rho", "std_error"]
    assert "stochastic" in probed.summary()


@pytest.mark.parametrize("wild", [False, True])
def test_the_bootstrap_agrees_with_the_formulas(wild):
    fit = model(absent="unobserved").fit(DATA[~ABSENT])
    ratio = fit.bootstrap(40, wild=wild).table["std_error"] / fit.coef_table(cluster=wild)["std_error"]
    assert ratio.between(0.7, 1.4).all()


def test_a_slip_in_a_period_is_not_a_new_period():
    text = DATA.assign(year="wave " + DATA.year.astype(str))
    with pytest.raises(ValueError, match="absent='unobserved'.*absent='gone'"):
        model().fit(DATA[~ABSENT])
    for slip in ("wave 2001 ", "Wave 2001"):
        with pytest.raises(ValueError, match="differ only by case, spaces"):
            model(absent="gone").fit(text.assign(year=text.year.mask(text.index == N + 1, slip)))
    with pytest.raises(ValueError, match="differ only by"):
        model(absent="gone").fit(text[~ABSENT]).predict(text[:N].assign(year="wave  2000"))
    for data, slip in ((text, "wvae 2001"), (DATA, 20011)):
        with pytest.warns(sx.SpatialWarning, match="one period under two labels"):
            model(absent="unobserved").fit(data.assign(year=data.year.mask(data.index == N + 1, slip)))


def test_periods_that_share_no_unit_get_a_warning():
    early = DATA.id.isin(IDS[: N // 2]) == (DATA.year < 2002)
    with pytest.warns(sx.SpatialWarning, match="2 groups that share no unit"):
        model("both", None, absent="gone").fit(DATA[early])


# Random effects


def random_loglik(data, links, beta, rho, ratio):
    """With sigma² at its best."""
    D, A = dummies(data, "unit"), np.eye(len(data)) - rho * links
    errors, variance = A @ data.y - data.assign(Intercept=1.0)[beta.index] @ beta, np.eye(len(A)) + ratio * D @ D.T
    sigma2 = errors @ np.linalg.solve(variance, errors) / len(A)
    return np.linalg.slogdet(A)[1] - (np.linalg.slogdet(sigma2 * variance)[1] + len(A) * np.log(2 * np.pi * np.e)) / 2


@pytest.mark.parametrize("absent", ["raise", "gone"])
def test_random_effects_against_the_dense_likelihood(absent):
    kept, links = restricted(~ABSENT | (absent == "raise"))
    data = DATA.assign(z=np.tile(np.arange(N) % 4, T))[kept]
    fit = pickle.loads(pickle.dumps(model("random", formula="y ~ x1 + x2 + z", absent=absent).fit(shuffled(data))))
    ratio, errors = fit.sigma2_unit_ / fit.sigma2_, fit.coef_table()["std_error"].to_numpy()
    assert list(fit.params_.index) == ["Intercept", "x1", "x2", "z", "rho"] and fit.df_ == 7

    def loglik(v):
        return random_loglik(data, links, pd.Series(v[:-2], fit.params_.index[:-1]), *v[-2:])

    point, steps = np.append(fit.params_, ratio), np.append(errors, 0.3) / 100
    assert fit.loglik_ == pytest.approx(loglik(point))
    assert_allclose([loglik(point + step) - loglik(point - step) for step in np.diag(steps / 10)], 0, atol=2e-8)

    D, A = dummies(data, "unit"), np.eye(len(data)) - fit.rho_ * links
    Z, variance = data.assign(Intercept=1.0)[fit.params_.index[:-1]].to_numpy(), np.eye(len(A)) + ratio * D @ D.T
    mean = Z @ fit.params_[:-1].to_numpy()
    effects = D @ (ratio * D.T @ np.linalg.solve(variance, A @ data.y - mean))
    assert_allclose(data.id.map(fit.effects_), effects, atol=1e-7)
    assert_allclose(fit.residuals_[data.index], A @ data.y - mean - effects, atol=1e-7)
    assert_allclose(fit.predict(data), np.linalg.solve(A, mean + effects), atol=1e-7)

    information = -hessian(loglik, point, steps)
    if absent == "raise":  # the expected one, of a normal y with this mean and covariance
        spread = np.linalg.inv(A)
        G, V = spread @ links, fit.sigma2_ * spread @ variance @ spread.T
        means = np.column_stack([spread @ Z, G @ spread @ mean, np.zeros((len(A), 2))])
        moves = [0 * V] * 4 + [G @ V + V @ G.T, spread @ D @ D.T @ spread.T, V]
        moves = [np.linalg.solve(V, move) for move in moves]
        information = means.T @ np.linalg.solve(V, means) + [[np.sum(a * b.T) / 2 for a in moves] for b in moves]
    assert_allclose(errors, np.sqrt(np.diag(np.linalg.inv(information)))[:5], 1e-5)


def test_random_effects_against_statsmodels_and_spreg():
    import libpysal
    import spreg
    import statsmodels.formula.api as smf

    fit, peer = model("random", None).fit(DATA), smf.mixedlm("y ~ x1 + x2", DATA, groups="id").fit(reml=False)
    assert_allclose(
        [*fit.params_, fit.sigma2_unit_, fit.loglik_], [*peer.fe_params, peer.cov_re.iloc[0, 0], peer.llf], 1e-3
    )
    w = libpysal.weights.full2W(dense(WEIGHTS), silence_warnings=True)
    peer = spreg.Panel_RE_Lag(DATA[["y"]].to_numpy(), DATA[["x1", "x2"]].to_numpy(), w)
    assert_allclose(model("random").fit(DATA).params_, peer.betas.ravel()[:-1], 1e-3)


def test_a_variance_of_zero_is_the_pooled_fit():
    data = frame(T, spread=0.0, seed=1)
    fit, pooled = model("random").fit(data), model(None).fit(data)
    best = minimize_scalar(lambda r: -random_loglik(data, W, fit.params_[:-1], fit.rho_, r), bounds=(0, 1)).x
    assert fit.sigma2_unit_ == 0 and best < 1e-4 and fit.converged_ and fit.df_ == pooled.df_ + 1
    assert_allclose(fit.coef_table()[["estimate", "std_error"]], pooled.coef_table()[["estimate", "std_error"]], 1e-6)
    with pytest.raises(ValueError, match="effects differ"):
        sx.lr_test(pooled, fit)


def test_a_past_y_under_random_effects_gets_a_warning():
    with pytest.warns(sx.SpatialWarning, match="biases the estimates under random effects"):
        model("random", formula="y ~ x1 + lag(y)").fit(DATA)


def test_huge_random_effects_are_fixed_ones():
    data = frame(T, spread=1e3)
    assert_allclose(model("random").fit(data).coef_, model("unit").fit(data).coef_, 1e-2)

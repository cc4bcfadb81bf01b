"""Dynamic panels, against the estimating equations and the multipliers as dense matrices."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import dense
from numpy.testing import assert_allclose
from panel_cases import IDS, ONE_WAY, WEIGHTS, N, dummies, frame, model, off, shuffled

import spatialcvx as sx

T = 6
DATA = frame(T + 1, 0.3, 0.1)
THETA = ["rho", "tau", "eta"]


def matrices(fit, data=DATA):
    """What each of rho, tau and eta does to the stacked y; the regressors; and Q."""
    W, later, periods = dense(fit.weights, fit.normalize == "row"), data[N:], len(data) // N - 1
    acts = {
        "rho": np.kron(np.eye(periods), W),
        "tau": np.eye(N * periods, k=-N),
        "eta": np.kron(np.eye(periods, k=-1), W),
    }
    past = data.y[:-N].to_numpy()
    columns = later.assign(Intercept=1.0, rho=acts["rho"] @ later.y, tau=past, eta=acts["rho"] @ past)
    columns = columns.assign(W_x1=acts["rho"] @ later.x1, W_x2=acts["rho"] @ later.x2)
    Q = off(dummies(later, fit.effects)) if fit.effects else np.eye(len(later))
    return {name: acts[name] for name in THETA if name in fit.params_}, columns[fit.params_.index].to_numpy(), Q


@pytest.mark.parametrize(
    ("effects", "options"),
    [
        ("unit", {}),
        ("both", {"durbin": True, "weights": ONE_WAY}),
        ("unit", {"dynamic": "own", "normalize": None}),
        ("period", {}),
        (None, {}),
    ],
)
def test_against_the_dense_equations_and_sandwich(effects, options):
    fit = model(effects, **{"dynamic": True} | options).fit(shuffled(DATA))
    acts, Z, Q = matrices(fit)
    n, first, y = Q.trace(), len(fit.params_) - len(acts), DATA.y[N:].to_numpy()

    def spills(params):
        inverse = np.linalg.inv(np.eye(len(y)) - sum(v * M for v, M in zip(params[first:], acts.values(), strict=True)))
        return [Q @ M @ inverse for M in acts.values()]

    def score(params):
        errors = Q @ (y - Z @ params)
        return Z.T @ errors / (errors @ errors / n) - np.append(np.zeros(first), [P.trace() for P in spills(params)])

    params, table = fit.params_.to_numpy(), fit.coef_table()
    steps = np.diag(1e-4 * table["std_error"])
    bread = np.array([(score(params + step) - score(params - step)) / (2 * step.sum()) for step in steps])
    errors, P = Q @ (y - Z @ params), spills(params)
    meat = Z.T @ Q @ Z / (errors @ errors / n)
    meat[first:, first:] += [[np.sum(A * B.T) - 2 * A.trace() * B.trace() / n for A in P] for B in P]
    influence = np.linalg.inv(bread)
    assert_allclose(influence @ score(params) / table["std_error"], 0, atol=1e-5)
    assert_allclose(fit.cov_params(), influence @ meat @ influence.T, 1e-5, 1e-12)
    assert_allclose(fit.residuals_.sort_index()[N:], errors, atol=1e-7)
    assert fit.residuals_.sort_index()[:N].isna().all() and fit.sigma2_ == pytest.approx(errors @ errors / n)

    # Clustered: each unit's score, and what two units' scores share.
    units = dummies(DATA[N:], "unit") * errors[:, None]
    scores = units.T @ Q @ Z - np.outer(units.T @ errors, np.append(np.zeros(first), [A.trace() / n for A in P]))
    shared = [units.T @ A @ Q @ units * (1 - np.eye(N)) for A in P]
    meat = scores.T @ scores
    meat[first:, first:] += [[np.sum(A * B.T) for A in shared] for B in shared]
    expected = np.sqrt(np.diag(influence @ meat @ influence.T)) / fit.sigma2_
    assert_allclose(fit.coef_table(cluster=True)["std_error"], expected, 1e-5)


@pytest.mark.parametrize("horizon", ["short", 3, "long"])
def test_impacts_at_each_horizon(horizon):
    fit, W = model("both", ONE_WAY, dynamic=True, durbin=True).fit(DATA), dense(ONE_WAY)

    def impacts(p):
        spread = np.linalg.inv(np.eye(N) - p.rho * W)
        B = spread @ (p.tau * np.eye(N) + p.eta * W)
        steps = {"short": 0, "long": 200}.get(horizon, horizon)
        S = sum(np.linalg.matrix_power(B, k) for k in range(steps + 1)) @ spread @ (p.x1 * np.eye(N) + p.W_x1 * W)
        return np.array([S.trace(), S.sum() - S.trace(), S.sum()]) / N

    expected, found = fit.delta_method(impacts), fit.impacts(horizon=horizon).loc["x1"]
    assert_allclose(found, np.append(expected["estimate"], expected["std_error"]), 1e-5)


def test_the_long_run_interval_is_about_fiellers():
    fit = model(dynamic=True).fit(DATA)
    p, V, row = fit.params_, fit.cov_params(), fit.impacts(horizon="long", conditional=False).loc["x1"]
    for end in row[["total_lower", "total_upper"]]:  # x1 - end (1 - rho - tau - eta) is just rejected
        slopes = pd.Series({"x1": 1, "x2": 0} | dict.fromkeys(THETA, end))
        assert abs(slopes @ p - end) / np.sqrt(slopes @ V @ slopes) == pytest.approx(1.96, abs=0.05)
    near_a_root = model(dynamic=True).fit(frame(T + 1, 0.55, 0.1))
    ends = near_a_root.impacts(horizon="long", conditional=False)[["total_lower", "total_upper"]].to_numpy()
    assert 0 < ends[0, 0] < ends[0, 1] == np.inf and -np.inf == ends[1, 0] < ends[1, 1] < 0
    assert sx.plot.impacts(near_a_root, horizon="long").get_xlabel().startswith("long-run")


def test_the_long_run_of_a_curved_term_is_where_forecasts_end():
    fit = model(dynamic=True, durbin=True, formula="y ~ x1 + I(x1**2) + x2").fit(DATA)

    def limit(period, shift):
        rows = DATA[DATA.year == period]
        future = pd.concat([rows.assign(year=year, x1=rows.x1 + shift) for year in range(2007, 2050)])
        return fit.predict(future)[-N:].mean()

    expected = np.mean([limit(period, 0.5) - limit(period, -0.5) for period in range(2001, 2007)])
    assert fit.impacts(horizon="long", by="variable").loc["x1", "total"] == pytest.approx(expected, 1e-6)


def test_probes_stand_in_for_the_eigenvalues():
    weights = sx.Weights.knn(np.random.default_rng(0).random((400, 2)), 5, ids=range(400))
    data = frame(8, 0.6, -0.1, weights=weights)
    exact, probed = (model("both", weights, dynamic=True, method=method).fit(data) for method in ("eigen", "series"))
    table = exact.coef_table()
    assert_allclose((probed.params_ - exact.params_) / table["std_error"], 0, atol=0.05)
    assert_allclose(probed.coef_table()["std_error"], table["std_error"], 0.01)
    for horizon in (4, "long"):
        assert_allclose(probed.impacts(horizon=horizon), exact.impacts(horizon=horizon), 0.02)
    assert "stochastic" in probed.summary() and "stochastic" not in exact.summary()


def test_predictions_and_forecasts():
    longer = frame(T + 3, 0.3, 0.1)
    fit, W = pickle.loads(pickle.dumps(model(dynamic=True).fit(DATA))), dense(WEIGHTS)
    p, history = fit.params_, list(DATA.y.to_numpy().reshape(-1, N))
    expected = [np.full(N, np.nan)]
    for t, (_, rows) in enumerate(longer[N:].groupby("year")):
        mean = rows[["x1", "x2"]] @ fit.coef_ + rows.id.map(fit.effects_) + p.tau * history[t] + p.eta * W @ history[t]
        expected.append(np.linalg.solve(np.eye(N) - p.rho * W, mean))
        history += [expected[-1]] * (t >= T)
    some = shuffled(longer).drop(columns="y")
    assert_allclose(fit.predict(some), np.concatenate(expected)[some.index])
    assert 0.8 < fit.score(DATA) < 1 and (fit.tau_, fit.eta_) == (p.tau, p.eta)
    with pytest.raises(ValueError, match="'2006 to 2008' is a longer step"):
        fit.predict(longer[-N:])
    with pytest.raises(ValueError, match="needs all its units"):
        fit.predict(longer[-2 * N + 1 :])


def test_without_weights_it_is_the_adjusted_autoregression():
    data = frame(3, 0.4, weights=ONE_WAY, seed=1)
    fit = model(weights=None, dynamic=True, formula="y ~ 1").fit(data)
    past, now = np.diff(data.y.to_numpy().reshape(3, N), axis=0)
    errors = now - fit.tau_ * past  # with two periods, the score is this ratio plus a half
    assert past @ errors / (errors @ errors) == pytest.approx(-0.5) and list(fit.params_.index) == ["tau"]
    fit = model(weights=None, dynamic=True).fit(DATA)
    assert_allclose(fit.impacts(horizon="long")["total"], fit.coef_ / (1 - fit.tau_))
    assert_allclose(fit.predict(DATA[N:]), (DATA.y - fit.residuals_)[N:])


def test_a_rule_joins_the_parameters_and_an_unstable_fit_says_so():
    data = frame(12, 0.65, 0.1)
    with pytest.warns(sx.SpatialWarning, match="not stable"):
        free = model(dynamic=True).fit(data)
    assert "not stable" in free.summary() and "Long-run impacts" not in free.summary().tables
    with pytest.raises(ValueError, match="no long-run impacts"):
        free.impacts(horizon="long")
    ruled = model(dynamic=True, constraints="tau + eta + rho <= 0.99", penalty="scad").fit(data)
    assert ruled.params_[THETA].sum() == pytest.approx(0.99) and ruled.test_rules().p_value < 0.01
    assert ruled.impacts(horizon="long").loc["x1", "total"] == pytest.approx(100 * ruled.coef_[0])
    with pytest.raises(sx.InfeasibleRulesError):
        model(dynamic=True, constraints="tau + rho >= 4.5").fit(data)


def test_no_estimate_is_reported():
    data = frame(4, 0.65, seed=3)
    with pytest.warns(sx.ConvergenceWarning, match="no estimate"):
        fit = model(dynamic="own", formula="y ~ 1").fit(data)
    fit = pickle.loads(pickle.dumps(fit))
    assert not fit.converged_ and fit.coef_table()["std_error"].isna().all() and "NO ESTIMATE" in fit.summary()
    bounded = model(dynamic="own", formula="y ~ 1", constraints="tau + rho <= 0.99").fit(data)
    assert bounded.converged_ and bounded.params_.sum() == pytest.approx(0.99)


def test_selection_ends_at_the_fit_of_the_true_columns():
    data = DATA.join(pd.DataFrame(np.random.default_rng(0).normal(size=(len(DATA), 4))).add_prefix("z"))
    chosen, oracle = model(dynamic=True, formula="y ~ .", penalty="scad").fit(data), model(dynamic=True).fit(data)
    assert_allclose(chosen.params_[chosen.params_ != 0], oracle.params_, 1e-5)
    boot = oracle.bootstrap(40).draws
    ratio, shift = boot.std() / oracle.coef_table()["std_error"], (boot.mean() - oracle.params_) / boot.std()
    assert ratio.between(0.7, 1.4).all() and shift.abs().max() < 0.5


def test_the_first_period_needs_only_its_y():
    expected = model(dynamic=True).fit(DATA).params_
    labels = "wave " + (DATA.year - 1995).astype(str)  # "wave 10" sorts before "wave 5"
    assert_allclose(
        model(dynamic=True).fit(DATA.assign(x1=DATA.x1.mask(DATA.index < N), year=labels)).params_, expected
    )
    lagged = model(dynamic=True, formula="y ~ x1 + lag(x1, 2)").fit(DATA)
    by_hand = model(dynamic=True).fit(DATA.assign(x2=DATA.x1.shift(2 * N))[N:])
    assert_allclose(lagged.params_, by_hand.params_)


BAD = {
    "'2003 to 2005' is a longer step than '2000 to 2001'": (lambda d: d[d.year != 2004], {}),
    "'8 to 13' is a longer step than '0 to 4'": (lambda d: d.assign(year=(d.year - 2000) * 4 + (d.year > 2002)), {}),
    "order of the periods": (lambda d: d.assign(year=d.year.map(lambda year: "abcdefg"[year - 2000])), {}),
    f"'{IDS[2]}' in 2000, which starts": (lambda d: d.assign(y=d.y.mask(d.index == 2)), {}),
    "hold that already": (lambda d: d.assign(x2=d.y.shift(N)), {}),
    "takes no lag of y": (lambda d: d, {"formula": "y ~ x1 + lag(y, 2)"}),
    "after the first": (lambda d: d[: 2 * N], {}),
    "named 'tau'": (lambda d: d.assign(tau=d.x2), {"formula": "y ~ x1 + tau"}),
    "only be in hard rules": (lambda d: d, {"constraints": sx.soft("tau <= 0.2", weight=1)}),
    "dynamic=True has tau": (lambda d: d, {"dynamic": "own", "constraints": "eta >= 0"}),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(message):
    change, options = BAD[message]
    with pytest.raises(ValueError, match=message):
        model(**{"dynamic": True} | options).fit(change(DATA))


def test_a_static_model_has_no_horizon():
    with pytest.raises(ValueError, match="dynamic=True"):
        model().fit(DATA).impacts(horizon="long")

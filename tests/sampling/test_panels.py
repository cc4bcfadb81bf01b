"""Panels, against spreg and against Lee and Yu's transformation written out with dense matrices."""

import pickle
import tracemalloc
from functools import cache

import numpy as np
import pandas as pd
import pytest
from helpers import dense
from numpy.testing import assert_allclose
from scipy.linalg import null_space

import spatialcvx as sx

N, T = 30, 4
IDS = [f"u{k}" for k in np.random.default_rng(0).permutation(N)]
YEARS = [2001, 2004, 2005, 2010]
POINTS = np.random.default_rng(1).random((N, 2))
WEIGHTS = sx.Weights.knn(POINTS, 3, ids=IDS)
OTHER = sx.Weights.distance_band(POINTS, 0.35, power=1, ids=IDS)
W = np.kron(np.eye(T), dense(WEIGHTS))
MODELS = {
    "lag": (sx.SpatialLag, {}),
    "durbin": (sx.SpatialLag, {"durbin": True}),
    "error": (sx.SpatialErrorModel, {"durbin": "x1"}),
    "sarar": (sx.SpatialSARAR, {}),
    "two graphs": (sx.SpatialSARAR, {"error_weights": OTHER}),
}
each_effects = pytest.mark.parametrize("effects", [None, "unit", "period", "both"])
each_model = pytest.mark.parametrize("kind", MODELS)


@cache
def frame():
    """Period by period, in the weights' order."""
    rng = np.random.default_rng(2)
    level = np.tile(rng.normal(size=N), T) + np.repeat(rng.normal(size=T), N)
    x1, x2, errors = rng.normal(size=(3, N * T))
    spread = np.linalg.inv(np.eye(N * T) - 0.35 * W)
    y = spread @ (2 * (x1 + level) - x2 + level + spread @ errors)
    return pd.DataFrame({"state": IDS * T, "year": np.repeat(YEARS, N), "x1": x1 + level, "x2": 100 * x2, "y": y})


def model(effects="unit", kind="lag", weights=WEIGHTS, **options):
    estimator, own = MODELS[kind]
    defaults = {"unit": "state", "period": "year", "effects": effects, "formula": "y ~ x1 + x2"}
    return estimator(weights, **defaults | own | options)


@cache
def fitted(effects, kind):
    return model(effects, kind).fit(frame().sample(frac=1, random_state=0))


def transformation(effects):
    over_time = null_space(np.ones((1, T))) if effects in ("unit", "both") else np.eye(T)
    over_units = null_space(np.ones((1, N))) if effects in ("period", "both") else np.eye(N)
    return np.kron(over_time, over_units)


def dense_parts(fit):
    """The observed columns, their coefficients, the errors' weights, A and B."""
    data = frame().assign(Intercept=1.0, W_x1=W @ frame().x1, W_x2=W @ frame().x2)
    beta = fit.params_.drop(["rho", "rho_error"], errors="ignore")
    M = W if getattr(fit, "error_weights", None) is None else np.kron(np.eye(T), dense(OTHER))
    A = np.eye(N * T) - fit.rho_ * W
    B = np.eye(N * T) - getattr(fit, "rho_error_", 0) * M
    return data[beta.index].to_numpy(), beta.to_numpy(), M, A, B


@each_effects
@each_model
def test_against_the_dense_likelihood(effects, kind):
    fit, F = fitted(effects, kind), transformation(effects)
    Z, beta, M, A, B = dense_parts(fit)
    Z, y, n = F.T @ Z, F.T @ frame().y.to_numpy(), F.shape[1]
    lag, M, A, B = (F.T @ matrix @ F for matrix in (W, M, A, B))
    errors = B @ (A @ y - Z @ beta)
    sigma2 = errors @ errors / n
    loglik = np.linalg.slogdet(B @ A)[1] - n / 2 * (np.log(2 * np.pi * sigma2) + 1)
    assert_allclose([fit.sigma2_, fit.loglik_], [sigma2, loglik])
    assert_allclose(fit.bic_, -2 * loglik + (len(fit.params_) + 1) * np.log(n))
    assert_allclose(fit.residuals_.sort_index(), F @ errors, atol=1e-8)

    # Each parameter, and last log(sigma), moves the errors by a fixed vector and a matrix times themselves.
    inv = np.linalg.inv
    slopes = [(column, np.zeros((n, n))) for column in (B @ Z).T]
    if "rho" in fit.params_:
        slopes.append((B @ lag @ inv(A) @ Z @ beta, B @ lag @ inv(A) @ inv(B)))
    if "rho_error" in fit.params_:
        slopes.append((np.zeros(n), M @ inv(B)))
    slopes.append((np.zeros(n), np.eye(n)))
    score = [(v + G @ errors) @ errors / sigma2 - G.trace() for v, G in slopes]
    covariance = inv([[u @ v / sigma2 + np.sum(G * (H + H.T)) for v, H in slopes] for u, G in slopes])
    standard = np.sqrt(covariance.diagonal())
    assert_allclose(covariance @ score / standard, 0, atol=1e-5)
    assert_allclose(fit.coef_table()["std_error"], standard[:-1], 1e-6)


@pytest.mark.parametrize("kind", ["lag", "error"])
def test_against_spreg(kind):
    import libpysal
    import spreg

    peer = spreg.Panel_FE_Lag if kind == "lag" else spreg.Panel_FE_Error
    w = libpysal.weights.full2W(dense(WEIGHTS), silence_warnings=True)
    expected = peer(frame()[["y"]].to_numpy(), frame()[["x1", "x2"]].to_numpy(), w).betas.ravel()
    assert_allclose(model("unit", kind, durbin=False).fit(frame()).params_, expected, 1e-5)


@pytest.mark.parametrize("effects", ["unit", "period", "both"])
@each_model
def test_effects_and_predictions_against_dummies(effects, kind):
    fit, y = fitted(effects, kind), frame().y.to_numpy()
    Z, beta, _, A, B = dense_parts(fit)
    keys = {"unit": ["state"], "period": ["year"], "both": ["state", "year"]}[effects]
    dummies = pd.get_dummies(frame()[keys].astype(str)).to_numpy(float)
    level = dummies @ np.linalg.lstsq(B @ dummies, B @ (A @ y - Z @ beta))[0]
    parts = [fit.effects_["unit"], fit.effects_["period"]] if effects == "both" else [fit.effects_]
    assert_allclose(sum(frame()[key].map(part) for key, part in zip(keys, parts, strict=True)), level, atol=1e-7)

    mean, precision = np.linalg.solve(A, Z @ beta + level), (B @ A).T @ B @ A
    some = frame().sample(50, random_state=0)
    assert_allclose(fit.predict(some), mean[some.index], atol=1e-7)
    best = y - precision @ (y - mean) / precision.diagonal()
    assert_allclose(fit.predict(some, conditional=True), best[some.index], atol=1e-7)


@each_effects
def test_impacts_are_those_of_one_period(effects):
    fit = fitted(effects, "durbin")
    beta, one = fit.params_, dense(WEIGHTS)
    matrix = np.linalg.solve(np.eye(N) - beta.rho * one, beta.x1 * np.eye(N) + beta.W_x1 * one)
    assert_allclose(fit.impacts().loc["x1", ["direct", "total"]], [matrix.trace() / N, matrix.sum() / N])


@each_effects
def test_clustered_errors_against_statsmodels(effects):
    import statsmodels.formula.api as smf

    dummies = {None: "", "unit": " + state", "period": " + C(year)", "both": " + state + C(year)"}[effects]
    options = {"groups": np.tile(np.arange(N), T), "use_correction": False}
    peer = smf.ols("y ~ x1 + x2" + dummies, frame()).fit(cov_type="cluster", cov_kwds=options)
    for fit in (model(effects, rho=0).fit(frame()), model(effects, weights=None).fit(frame())):
        table = fit.coef_table(cluster="state")
        assert_allclose(table.loc[["x1", "x2"], "std_error"], peer.bse[["x1", "x2"]])
        assert table.equals(fit.coef_table(robust=True)) and "clustered by unit" in fit.summary(cluster=True)
    assert_allclose(fit.predict(frame()), peer.fittedvalues)


@pytest.mark.parametrize("kind", ["lag", "sarar"])
def test_repeating_the_periods_leaves_clustered_errors_alone(kind):
    """A copy of a period is perfectly correlated with it, so it adds nothing to what is known."""
    once = frame()[frame().year == 2001]
    thrice = pd.concat([once.assign(year=year) for year in range(3)])
    expected = model(None, kind, period=None).fit(once).coef_table(robust=True)
    assert_allclose(model(None, kind).fit(thrice).coef_table(cluster=True)["std_error"], expected["std_error"], 1e-5)


@each_effects
def test_lagrange_multipliers_against_dense_formulas(effects):
    F, fit = transformation(effects), fitted(effects, "lag")
    Z, y, lag = F.T @ dense_parts(fit)[0], F.T @ frame().y.to_numpy(), F.T @ W @ F
    left = np.eye(len(y)) - Z @ np.linalg.pinv(Z)
    errors, centre = left @ y, np.trace(lag)  # period effects give W a trace
    trace = np.sum(lag * (lag + lag.T)) - 2 * centre**2 / len(y)
    sigma2, signal = np.mean(errors**2), left @ lag @ (y - errors)
    expected = {
        "moran": errors @ lag @ errors / (errors @ errors),
        "lm_error": (errors @ lag @ errors / sigma2 - centre) ** 2 / trace,
        "lm_lag": (errors @ lag @ y / sigma2 - centre) ** 2 / (trace + signal @ signal / sigma2),
        "common_factor": 2
        * (fitted(effects, "durbin").loglik_ - model(effects, "error", durbin=False).fit(frame()).loglik_),
    }
    assert_allclose(fit.diagnostics()["statistic"][list(expected)], list(expected.values()), 1e-6)


@pytest.mark.parametrize("lam", ["bic", "cv"])
def test_selection_with_rules(lam):
    data = frame().join(pd.DataFrame(np.random.default_rng(0).normal(size=(N * T, 3))).add_prefix("z"))
    options = {"constraints": "x1 <= 1.5", "formula": "y ~ ."}
    chosen = model("both", penalty="scad", lam=lam, **options).fit(data)
    assert chosen.params_.x1 == pytest.approx(1.5) and chosen.params_.x2 < 0
    assert chosen.df_ == len(chosen.selected_) + 1  # with rho and sigma², less the rule
    if lam == "bic":
        assert_allclose(
            chosen.params_[["x1", "x2", "rho"]], model("both", constraints="x1 <= 1.5").fit(data).params_, 1e-5
        )
    else:
        assert (np.ptp(chosen._spec.folds.reshape(T - 1, N - 1), axis=0) == 0).all()


def test_refitting_and_unconditional_intervals():
    data = frame().assign(z=np.random.default_rng(0).normal(size=N * T))
    chosen = model("both", formula="y ~ .", penalty=sx.Lasso(), lam=0.25, refit=True).fit(data)
    assert_allclose(chosen.params_.drop("z"), fitted("both", "lag").params_, 1e-5)
    full = model("both", formula="y ~ .").fit(data).coef_table(cluster=True)
    table = chosen.coef_table(cluster=True, conditional=False)
    assert_allclose(table.loc["z", "std_error"], full.loc["z", "std_error"], 1e-5)


def test_a_group_path_starts_from_no_coefficient_at_all():
    fit = model("both", "durbin", penalty=sx.SCAD().on(sx.groups())).fit(frame())
    assert_allclose(fit.coef_path_.iloc[0], 0, atol=1e-6)
    assert_allclose(fit.coef_path_.iloc[-1], fitted("both", "durbin").coef_, 1e-4)


@pytest.mark.parametrize("impact", ["direct", "total"])
def test_a_rule_on_an_impact(impact):
    fit = model("both", "durbin", constraints=f"{impact}(x1) <= 1.5").fit(frame())
    beta, one = fit.params_, dense(WEIGHTS)
    matrix = np.linalg.solve(np.eye(N) - beta.rho * one, beta.x1 * np.eye(N) + beta.W_x1 * one)
    assert_allclose({"direct": matrix.trace(), "total": matrix.sum()}[impact] / N, 1.5, 1e-6)


def test_the_penalty_sees_the_within_spread():
    """With two periods a trend has constant contrasts, which must not be taken for a level."""
    two = frame()[frame().year < 2005]
    fit = model(weights=None, formula="y ~ year", penalty="lasso", lam=0.05).fit(two)
    change = np.diff(two.groupby("year").y.mean()).item()
    assert_allclose(fit.coef_, change / 3 - np.sign(change) * 0.05 / (3 / np.sqrt(2)))


@pytest.mark.parametrize("wild", [False, True])
def test_the_bootstrap_agrees_with_the_formulas(wild):
    fit = fitted("both", "lag")
    ratio = fit.bootstrap(60, wild=wild).table["std_error"] / fit.coef_table(cluster=wild)["std_error"]
    assert ratio.between(0.7, 1.4).all()


def test_a_pooled_robust_fit_is_a_long_cross_section():
    expected = sx.SpatialLag(W, loss="huber", formula="y ~ x1 + x2").fit(frame()).coef_table()
    table = model(None, loss="huber").fit(frame()).coef_table()
    assert_allclose(table[["estimate", "std_error"]], expected[["estimate", "std_error"]], 1e-5)


def test_keys_in_the_index_and_labelled_y():
    indexed = frame().set_index(["state", "year"])
    for X in (indexed[["x1", "x2"]], frame().drop(columns="y")):
        fit = model(formula=None).fit(X, indexed.y.sample(frac=1, random_state=1))
        assert_allclose(fit.params_, fitted("unit", "lag").params_)
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(X), fitted("unit", "lag").predict(frame()))


def test_a_new_period_or_unit():
    fit, last = fitted("unit", "durbin"), frame()[frame().year == 2010]
    assert_allclose(fit.predict(last.assign(year=2011), conditional=True), fit.predict(last))
    with pytest.raises(ValueError, match=f"2011 was not in the fit.*lacks '{IDS[0]}'"):
        fit.predict(last.assign(year=2011)[1:])
    with pytest.raises(ValueError, match="periods 2011 were not in the fit"):
        fitted("both", "lag").predict(last.assign(year=2011))
    with pytest.warns(sx.SpatialWarning, match="restricted"):
        fit = model().fit(frame()[frame().state != IDS[0]])
    with pytest.raises(ValueError, match=f"units '{IDS[0]}' were not in the fit"):
        fit.predict(last)


def test_gaps_cost_a_whole_period_or_unit():
    gappy = frame().assign(x1=frame().x1.mask((frame().year == 2001) | (frame().index == N + 2)))
    with pytest.warns(sx.SpatialWarning, match="restricted|a gap|are NaN"):
        fit = model(missing="drop").fit(gappy)
        expected = model().fit(frame()[(frame().year > 2001) & (frame().state != IDS[2])])
        assert (np.isnan(fit.predict(gappy)) == ((gappy.year == 2001) | (gappy.state == IDS[2]))).all()
    assert_allclose(fit.params_, expected.params_)


def test_the_summary_objects_to_variances_that_go_with_the_unit():
    rng, n = np.random.default_rng(0), 200
    x1, x2, errors = rng.normal(size=(3, n * T))
    data = pd.DataFrame({"state": np.arange(n * T) % n, "year": np.arange(n * T) // n, "x1": x1, "x2": x2})
    size = np.tile(rng.uniform(0.2, 3, n), T)
    for scale, objects in ((1, False), (size, True)):
        fit = model(weights=None).fit(data.assign(x1=scale * x1, y=scale * (x1 + errors)))
        assert ("Try summary(cluster=True)" in " ".join(fit.summary().facts)) == objects


def test_a_model_of_effects_alone():
    fit = model("both", formula="y ~ 1").fit(frame())
    expected = model("both", constraints=["x1 == 0", "x2 == 0"]).fit(frame())
    assert_allclose(fit.coef_table().loc["rho", "std_error"], expected.coef_table().loc["rho", "std_error"], 1e-6)
    assert_allclose(fit.predict(frame()), expected.predict(frame()), atol=1e-6)
    assert "rho" in fit.summary(cluster=True)


BAD = {
    rf"repeated.*\('{IDS[3]}', 2001\)": (lambda d: pd.concat([d, d[3:4]]), {}),
    rf"unbalanced.*\('{IDS[3]}', 2001\)": (lambda d: d.drop(index=3), {}),
    rf"NaN.*\('{IDS[3]}', 2001\)": (lambda d: d.assign(y=d.y.mask(d.index == 3)), {}),
    "unit effects absorb 'x2'": (lambda d: d.assign(x2=np.tile(POINTS[:, 0], T)), {}),
    "period effects absorb 'year'": (lambda d: d, {"effects": "period", "formula": "y ~ x1 + year"}),
    "unit and period effects absorb 'x2'": (
        lambda d: d.assign(x2=np.tile(POINTS[:, 0], T) + d.year),
        {"effects": "both"},
    ),
    "absorb 'y'": (lambda d: d.assign(y=np.tile(POINTS[:, 0], T)), {}),
    "need two periods": (lambda d: d[:N], {}),
    "rows all sum to 1": (lambda d: d, {"effects": "both", "weights": OTHER, "normalize": None}),
    "loss='huber'": (lambda d: d, {"loss": "huber"}),
    "both unit= and period=": (lambda d: d, {"period": None}),
    "a panel needs unit= and period=": (lambda d: d, {"period": None, "effects": None}),
    "effects='time' is not known": (lambda d: d, {"effects": "time"}),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_panels_are_named(message):
    change, options = BAD[message]
    with pytest.raises(ValueError, match=message):
        model(**options).fit(change(frame()))


@pytest.mark.parametrize("kind", ["durbin", "error"])
def test_impacts_by_variable(kind):
    fit = model("both", kind, formula="y ~ x1 + I(x1**2) + x2", durbin=True).fit(frame())
    step = fit.predict(frame().assign(x1=frame().x1 + 0.5)) - fit.predict(frame().assign(x1=frame().x1 - 0.5))
    assert_allclose(fit.impacts(by="variable", cluster=True).loc["x1", "total"], step.mean(), 1e-6)


def test_plots_show_the_observed_rows():
    import matplotlib.pyplot as plt

    fit = fitted("both", "lag")
    residuals = fit.residuals_.sort_index().to_numpy()
    assert_allclose(sx.plot.map(fit, period=2004).collections[0].get_array(), residuals[N : 2 * N])
    drawn = sx.plot.map(fit, pd.DataFrame(POINTS, IDS).sort_index(), values="effects").collections[0]
    assert_allclose(drawn.get_array(), fit.effects_["unit"][IDS])
    assert_allclose(drawn.get_offsets(), POINTS)
    heights = np.concatenate([dots.get_offsets()[:, 1] for dots in sx.plot.residuals(fit).collections])
    assert_allclose(np.sort(heights), np.sort(residuals))
    plt.close("all")


def test_other_refusals():
    with pytest.raises(ValueError, match="only by the unit"):
        fitted("unit", "lag").impacts(cluster="year")
    with pytest.raises(ValueError, match="cluster needs a panel"):
        model(None, period=None).fit(frame()[:N]).coef_table(cluster=True)


def test_a_long_panel_needs_little_memory():
    rng, n, periods = np.random.default_rng(0), 400, 50
    data = pd.DataFrame(rng.normal(size=(n * periods, 3)), columns=["x1", "x2", "y"])
    data = data.assign(state=data.index % n, year=data.index // n)
    weights = sx.Weights.distance_band(rng.random((n, 2)), 2, power=1)
    tracemalloc.start()
    model("both", weights=weights).fit(data).coef_table(cluster=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * periods * n**2 / 2  # half of what the diagonal blocks alone would take


@pytest.mark.parametrize("effects", ["period", "both"])
def test_the_score_of_residual_error_is_centred_under_period_effects(effects):
    F, fit = transformation(effects), fitted(effects, "lag")
    Z, y, lag = F.T @ dense_parts(fit)[0], F.T @ frame().y.to_numpy(), F.T @ W @ F
    left, G = np.eye(len(y)) - Z @ np.linalg.pinv(Z), lag @ np.linalg.inv(np.eye(len(y)) - fit.rho_ * lag)
    filtered = y - fit.rho_ * lag @ y
    errors, signal = left @ filtered, left @ G @ (filtered - left @ filtered)
    sigma2, matrices = np.mean(errors**2), [lag, G, np.eye(len(y))]
    information = np.array([[np.sum(M * (N + N.T)) for N in matrices] for M in matrices])
    information[1, 1] += signal @ signal / sigma2
    expected = (errors @ lag @ errors / sigma2 - np.trace(lag)) ** 2 * np.linalg.inv(information)[0, 0]
    assert fit.diagnostics().loc["residual_error", "statistic"] == pytest.approx(expected, 1e-6)


def test_the_wild_bootstrap_of_a_quantile_is_centred_on_it():
    fit = model(None, "lag", loss=sx.Quantile(0.9)).fit(frame())
    draws = fit.bootstrap(10, wild=True).draws["Intercept"]
    assert abs(draws.median() - fit.intercept_) < 1.5 * draws.std()


def test_columns_that_the_effects_absorb_inside_a_larger_term_are_left_out():
    data = frame().assign(region=np.tile(np.array(list("abc"))[np.arange(N) % 3], T), treated=np.arange(N * T) % 2)
    with pytest.warns(sx.SpatialWarning, match=r"absorb 'region\[T.b\]', 'region\[T.c\]'"):
        fit = pickle.loads(pickle.dumps(model(formula="y ~ x1 * region + x2").fit(data)))
    by_hand = data.assign(b=data.x1 * (data.region == "b"), c=data.x1 * (data.region == "c"))
    expected = model(formula="y ~ x1 + x2 + b + c").fit(by_hand)
    assert_allclose(fit.params_, expected.params_)
    assert_allclose(fit.predict(data), expected.predict(by_hand))
    with pytest.warns(sx.SpatialWarning, match="'region' has a column that the effects absorb"):
        impacts = fit.impacts(by="variable")
    assert list(impacts.index) == ["x1", "x2"]
    assert impacts.loc["x1", "total"] == pytest.approx(
        (fit.predict(data.assign(x1=data.x1 + 1)) - fit.predict(data)).mean()
    )

    studies = []
    for term, named in (("C(year) * treated", "'treated'"), ("C(year):treated", r"'C\(year\)\[2001\]:treated'")):
        with pytest.warns(sx.SpatialWarning, match=f"absorb.*{named}"):
            studies.append(model("both", formula=f"y ~ x1 + {term}").fit(data).params_)
    assert_allclose(*studies)
    with pytest.warns(sx.SpatialWarning, match=r"absorb 'C\(year, Treatment\(2005\)\)\[2005\]:treated'"):
        model("both", formula="y ~ x1 + C(year, Treatment(2005)):treated").fit(data)
    with pytest.warns(sx.SpatialWarning, match="absorb"):
        fit = model("both", formula="y ~ x1 + treated * post").fit(data.assign(post=1 * (data.year > 2004)))
        assert_allclose(fit.impacts(by="variable").loc["treated:post"], fit.impacts().loc["treated:post"])
    with pytest.raises(ValueError, match="absorb 'region"):
        model(formula="y ~ x1 + region").fit(data)

"""Intervals that allow for the selection and the rules, against the fits and formulas that define them."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import make, make_index
from numpy.testing import assert_allclose
from scipy.stats import norm
from sklearn.base import clone

import spatialcvx as sx

Z = norm.ppf(0.975)
MODELS = {
    "lag": sx.SpatialLag(),
    "huber": sx.SpatialLag(loss="huber"),
    "error": sx.SpatialErrorModel(durbin=["x1"]),
    "sarar": sx.SpatialSARAR(),
    "logit": sx.SpatialLogit(),
}


@pytest.mark.parametrize("kind", MODELS)
def test_after_selection_it_is_the_full_fits_interval_stretched_to_the_estimate(kind):
    X, y, weights = make(n=200, beta=(2, -1, 0.12, 0, 0.7), binary=kind == "logit")
    plain = clone(MODELS[kind]).set_params(weights=weights)
    model = clone(plain).set_params(penalty="lasso", lam=0.06 if kind == "logit" else 0.3).fit(X, y)
    table, full = model.coef_table(conditional=False), plain.fit(X, y).coef_table()
    assert table["note"]["x4"] == "not selected" and table["estimate"].equals(model.params_)
    assert_allclose(table[["std_error", "z", "p_value"]], full[["std_error", "z", "p_value"]], 2e-4, 1e-9)
    assert_allclose(table["lower"], np.minimum(full["lower"], model.params_), atol=1e-5)
    assert_allclose(table["upper"], np.maximum(full["upper"], model.params_), atol=1e-5)
    assert (table["lower"] < full["lower"] - 1e-3).any()  # the lasso is biased enough to need the stretch

    impacts, theirs = model.impacts(conditional=False, level=0.9), plain.impacts()
    for name in ("direct", "total"):
        half = norm.ppf(0.95) * theirs[f"{name}_se"]
        assert_allclose(impacts[name], model.impacts()[name])
        assert_allclose(impacts[f"{name}_lower"], np.minimum(theirs[name] - half, impacts[name]), atol=1e-5)
        assert_allclose(impacts[f"{name}_upper"], np.maximum(theirs[name] + half, impacts[name]), atol=1e-5)
        assert_allclose(
            impacts[f"{name}_p_value"], 2 * norm.sf(np.abs(theirs[name] / theirs[f"{name}_se"])), 1e-3, 1e-9
        )
    assert_allclose(model.summary().tables["Coefficients"]["lower"], table["lower"])


def test_without_a_penalty_or_a_binding_rule_the_two_kinds_agree():
    X, y, weights = make()
    model = sx.SpatialLag(weights, constraints=["x1 >= -5", "x3 == x4"]).fit(X, y)
    table = model.coef_table(conditional=False)
    assert_allclose(table.pop("free_estimate"), table["estimate"])
    pd.testing.assert_frame_equal(table, model.coef_table())


def test_on_a_bound_the_interval_has_the_free_fits_error_and_one_side():
    X, y, weights = make()
    free = sx.SpatialLag(weights, constraints="x3 == x4").fit(X, y).coef_table()
    bound = free["estimate"]["x1"] + 3 * free["std_error"]["x1"]
    model = sx.SpatialLag(weights, constraints=[f"x1 >= {bound}", "x3 == x4"]).fit(X, y)
    row = model.coef_table(conditional=False).loc["x1"]
    assert_allclose([row["lower"], row["upper"]], [bound, bound + Z * free["std_error"]["x1"]], 1e-7)
    assert np.isnan(model.coef_table()["std_error"]["x1"])


@pytest.mark.parametrize("conditional", [True, False])
@pytest.mark.parametrize("units", [1.0, 1e5])
def test_no_interval_crosses_a_rule_however_it_is_implied(conditional, units):
    X, y, weights = make(n=60, beta=(0.1, 0.15, 0.9, 0.1, 0.3))
    rules = ["x1 >= 0", "x2 >= x1", f"x3 + x4 == {units}", "x4 >= 0", lambda b: cp.square(b["x5"] / units) <= 0.16]
    model = sx.SpatialLag(weights, constraints=[*rules, "rho <= 0.5"]).fit(X / units, y)
    table = model.coef_table(0.99999, conditional=conditional).dropna()
    limits = {"x1": (0, np.inf), "x2": (0, np.inf), "x3": (-np.inf, 1), "x4": (0, np.inf), "x5": (-0.4, 0.4)}
    reached = 0
    for name in table.index.intersection(list(limits)):
        low, high = np.multiply(limits[name], units)
        assert low <= table["lower"][name] < table["upper"][name] <= high
        reached += table["lower"][name] == low or table["upper"][name] == high
    assert reached >= 3 and table["upper"].get("rho", 0.5) == 0.5
    assert model.impacts(conditional=False, level=0.99999).loc["x1", "total_lower"] == 0
    assert model.effect("x2", at=1 / units, level=0.99999, conditional=conditional)["lower"].item() == 0


def test_rho_of_a_binary_model_has_its_interval_on_the_atanh_scale():
    X, y, weights = make(n=200, rho=0.7, binary=True)
    row = sx.SpatialLogit(weights, link="probit").fit(X, y).coef_table().loc["rho"]
    half = Z * row["std_error"] / (1 - row["estimate"] ** 2)
    assert_allclose(np.arctanh([row["lower"], row["upper"]]), np.arctanh(row["estimate"]) + np.array([-half, half]))


@pytest.mark.parametrize("rule", ["x1 <= 0", "total(x1) <= 0", "direct(x1) <= 0"])
def test_a_coefficient_that_a_sign_rule_holds_at_zero_has_an_interval(rule):
    X, y, weights = make()
    row = sx.SpatialLag(weights, constraints=rule).fit(X, y).coef_table(conditional=False).loc["x1"]
    error = sx.SpatialLag(weights).fit(X, y).coef_table()["std_error"]["x1"]
    assert_allclose(row[["lower", "upper"]].astype(float), [-Z * error, 0], 1e-6, 1e-12)


def test_a_rule_on_an_impact_limits_the_coefficient():
    X, y, weights = make()
    model, free = sx.SpatialLag(weights, constraints="total(x1) <= 0.5").fit(X, y), sx.SpatialLag(weights).fit(X, y)
    least_rho = min(model.rho_, free.rho_) - 3.5 * free.coef_table()["std_error"]["rho"]
    assert_allclose(model.coef_table(conditional=False)["upper"]["x1"], 0.5 * (1 - least_rho), 1e-5)


def test_a_wide_problem_warns_of_bic_and_gets_double_selection():
    """x4 is weak and dropped. It is close to x1, so the two must be estimated together."""
    X, y, _ = make(n=80, beta=[2, -1.5, 1] + [0] * 117)
    X["x4"] = X["x1"] + 0.5 * X["x4"]
    with pytest.warns(sx.SpatialWarning, match="BIC and AIC keep useless.*ebic"):
        sx.SpatialLag(penalty="scad", n_lams=5).fit(X, y)
    model = sx.SpatialLag(penalty="scad", lam="ebic", n_lams=15).fit(X, y)
    assert model.selected_ == ["x1", "x2", "x3"]
    table = model.coef_table(conditional=False)
    sigma2 = sm.OLS(y, sm.add_constant(X[model.selected_])).fit().scale
    for name, extra in (("x1", ["x4"]), ("x2", []), ("x4", ["x4"]), ("x50", ["x50"])):
        own = sm.OLS(y, sm.add_constant(X[model.selected_ + extra])).fit()
        error = np.sqrt(sigma2 * own.normalized_cov_params[name][name])
        assert_allclose(table.loc[name, ["std_error", "z"]].astype(float), [error, own.params[name] / error], 1e-6)
    assert "double selection" in " ".join(table.attrs["notes"])


def test_the_best_of_many_useless_columns_is_not_called_significant():
    X, y, weights = make(n=80, beta=[2, -1.5, 1] + [0] * 117)
    model = sx.SpatialLag(weights, penalty="scad", lam=0.2).fit(X, y)
    table, impacts = model.coef_table(conditional=False), model.impacts(conditional=False)
    useless = [name for name in model.selected_ if name not in ("x1", "x2", "x3")]
    plain = 2 * norm.sf(table["z"].abs())
    times = np.where(table.index.isin(X.columns), 120 / len(model.selected_), 1)
    assert_allclose(table["p_value"][:-1], np.minimum(plain * times, 1)[:-1])
    assert table["z"][useless].abs().max() > Z
    assert (table["lower"][useless] <= 0).all() and (table["upper"][useless] >= 0).all()
    assert (impacts["total_lower"][useless] * impacts["total_upper"][useless] <= 0).all()
    assert table["lower"]["x1"] > 1 and impacts["total_lower"]["x1"] > 1


def test_a_column_that_another_repeats_gets_no_interval():
    X, y, weights = make()
    table = sx.SpatialLag(weights, penalty="scad").fit(X.assign(twin=X.x1), y).coef_table(conditional=False)
    assert table["std_error"][["x1", "twin"]].isna().all() and table["std_error"][["x2", "x3", "rho"]].notna().all()


def test_the_single_index_gives_its_dropped_entries_an_interval():
    X, y, weights = make_index()
    model = sx.SpatialSingleIndex(weights, index=["u3", "u1", "u2"], penalty="scad", n_lams=10).fit(X, y)
    table = model.coef_table(conditional=False)
    assert table["estimate"]["u3"] == 0 and (table["upper"] - table["lower"]).max() < 0.2
    assert (table["lower"] < [0, 0.6, 0.8, 0.4]).all() and (table["upper"] > [0, 0.6, 0.8, 0.4]).all()
    assert model.impacts(conditional=False).loc["z3", "total_se"] > 0


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("rules", [["total(x2) >= 0"], ["x2 >= x3", "x3 >= 0"]])
def test_impacts_keep_a_sign_that_follows_from_the_rules(binary, rules):
    X, y, weights = make(binary=binary, rho=0.6)
    model = (sx.SpatialLogit if binary else sx.SpatialLag)(weights, constraints=[*rules, "rho >= 0"]).fit(X, y)
    table = model.impacts(conditional=False)
    assert table.loc["x2", ["direct_lower", "indirect_lower", "total_lower"]].tolist() == [0, 0, 0]
    assert table.loc["x2", "total_upper"] > 0 > table.loc["x4", "total_lower"]


def test_impacts_keep_a_bound_on_their_coefficient():
    X, y, weights = make()
    model = sx.SpatialErrorModel(weights, constraints="x1 <= 1.9").fit(X, y)
    table = model.impacts(conditional=False)[["total_lower", "total_upper"]]
    assert_allclose(table, model.coef_table(conditional=False).loc[table.index, ["lower", "upper"]], atol=1e-7)


def test_a_rule_on_the_index_limits_alpha_at_unit_length():
    X, y, weights = make_index()
    model = sx.SpatialSingleIndex(weights, index="u*", constraints="u2 <= 0.5 * u1", n_knots=1).fit(X, y)
    assert_allclose(model.coef_table(conditional=False)["upper"]["u2"], 0.5 / np.hypot(1, 0.5))

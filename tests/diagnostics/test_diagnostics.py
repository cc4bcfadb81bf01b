"""diagnostics(), the summary's objections, and compare."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import dense, make, make_index
from numpy.testing import assert_allclose
from statsmodels.stats.diagnostic import het_breuschpagan

import spatialcvx as sx

OF_LEAST_SQUARES = ["moran", "lm_error", "lm_lag", "robust_lm_error", "robust_lm_lag", "lm_sarma"]
GRID = sx.Weights.lattice(20)


def draw(rho=0.0, rho_error=0.0, theta=0.0, strength=1.0, spread=lambda X: 1, weights=GRID, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(weights.n, 2)), weights.ids, ["a", "b"])
    errors = weights.solve(rho_error, np.asarray(spread(X) * rng.normal(size=weights.n)))
    return X, weights.solve(rho, 1 + strength * (X.a - X.b).to_numpy() + theta * weights.lag(X.a.to_numpy()) + errors)


def said(model, **options):
    return " ".join(model.summary(**options).facts)


@pytest.mark.parametrize(
    ("model", "rows"),
    [
        (sx.SpatialLag(GRID), [*OF_LEAST_SQUARES, "residual_error", "common_factor", "breusch_pagan"]),
        (sx.SpatialErrorModel(GRID, durbin=True), [*OF_LEAST_SQUARES, "common_factor", "hausman", "breusch_pagan"]),
        (sx.SpatialSARAR(GRID), [*OF_LEAST_SQUARES, "breusch_pagan"]),
        (sx.SpatialLag(), ["breusch_pagan"]),
    ],
)
def test_each_model_gets_its_rows_and_a_reason_for_the_rest(model, rows):
    table = model.fit(*draw(0.3, 0.3)).diagnostics()
    assert list(table.index) == rows and list(table.columns) == ["statistic", "df", "p_value"]
    assert table["p_value"].between(0, 1).all()
    for name in {"moran", "residual_error", "common_factor", "hausman"} - set(rows):
        assert name in " ".join(table.attrs["notes"])


def test_the_other_kinds_of_model():
    X, y, weights = make(binary=True)
    table = sx.SpatialLogit(weights).fit(X, y).diagnostics()
    assert len(table) == 6 and table.loc["no_dependence"].equals(table.loc["lm_lag"])
    X, y, weights = make_index()
    table = sx.SpatialSingleIndex(weights, index=["u1", "u2"], n_knots=2).fit(X, y).diagnostics()
    assert list(table.index) == ["residual_error", "breusch_pagan"] and table["p_value"]["residual_error"] > 0.01


def test_columns_that_cannot_tell_the_two_kinds_apart():
    X, y = draw(0.4)
    table = sx.SpatialLag(GRID, penalty="lasso", lam=100).fit(X, y).diagnostics()
    assert list(table.index[:3]) == ["moran", "lm_error", "lm_lag"] and "robust_lm_lag" not in table.index


def test_the_rows_agree_with_the_fits_that_they_compare():
    X, y = draw(0.3, 0.3)
    durbin, error = sx.SpatialLag(GRID, durbin=True).fit(X, y), sx.SpatialErrorModel(GRID).fit(X, y)
    for model in durbin, error:
        assert_allclose(model.diagnostics().loc["common_factor"][:2], [2 * (durbin.loglik_ - error.loglik_), 2])
    filtered = X.to_numpy() - error.rho_error_ * dense(GRID) @ X.to_numpy()
    expected = het_breuschpagan(error.residuals_, sm.add_constant(filtered))[:2]
    assert_allclose(error.diagnostics().loc["breusch_pagan", ["statistic", "p_value"]], expected)
    held = sx.SpatialLag(GRID, rho=0).fit(X, y).diagnostics()
    assert_allclose(held.loc["residual_error"], held.loc["lm_error"])


def test_after_selection_rules_and_a_robust_loss_the_tests_are_of_the_selected_columns():
    X, y = draw(0.4)
    model = sx.SpatialLag(GRID, loss="huber", penalty="lasso", lam=0.3, constraints="a <= 0.5")
    table = model.fit(X.assign(noise=np.cos(np.arange(400) ** 2)), y).diagnostics()
    assert model.selected_ == ["a", "b"] and "selected columns" in table.attrs["notes"][-1]
    assert_allclose(table[:-1], sx.SpatialLag(GRID).fit(X, y).diagnostics()[:-1], 1e-7)


@pytest.mark.parametrize(
    ("model", "truth", "words"),
    [
        (sx.SpatialLag(GRID), {"rho": 0.5}, "nothing against"),
        (sx.SpatialErrorModel(GRID), {"rho_error": 0.6}, "nothing against"),
        (sx.SpatialLag(GRID, durbin=True), {"rho": 0.4, "theta": 1}, "nothing against"),
        (sx.SpatialLag(GRID), {"rho_error": 0.6}, "fit a common factor. Try SpatialErrorModel"),
        (sx.SpatialLag(GRID), {"rho_error": 0.6, "strength": 0.25}, "Try SpatialErrorModel"),
        (sx.SpatialLag(GRID, durbin=True), {"rho_error": 0.6}, "fewer parameters. Try SpatialErrorModel"),
        (sx.SpatialLag(GRID), {"rho": 0.5, "rho_error": 0.6}, "Try SpatialSARAR"),
        (sx.SpatialLag(GRID, rho=0), {"rho": 0.5}, "like a lag: leave rho out"),
        (sx.SpatialLag(GRID, rho=0), {"rho_error": 0.5}, "Try SpatialErrorModel"),
        (sx.SpatialErrorModel(GRID), {"rho": 0.5}, "Try SpatialLag"),
        (sx.SpatialErrorModel(GRID, durbin=True), {"rho": 0.8, "theta": 2}, "hausman"),
        (sx.SpatialLag(GRID), {"rho": 0.5, "spread": lambda X: np.exp(X.a / 2)}, "unequal variances (breusch_pagan"),
    ],
)
def test_the_summary_objects_to_the_wrong_model(model, truth, words):
    assert words in said(model.fit(*draw(**truth)))


def test_the_summary_sees_variances_that_go_with_the_neighbours():
    groups = np.repeat(np.arange(40), [3, 15] * 20)
    weights = sx.Weights.blocks(groups)
    model = sx.SpatialLag(weights).fit(*draw(0.3, spread=lambda X: 5 / np.bincount(groups)[groups], weights=weights))
    assert "number of neighbours" in said(model) and "unequal" not in said(model, robust=True)


def test_compare_sets_fits_side_by_side():
    X, y = draw(0.3, 0.3)
    kinds = (
        sx.SpatialErrorModel(GRID),
        sx.SpatialLag(GRID, durbin=["a"]),
        sx.SpatialLag(GRID),
        sx.SpatialLag(GRID, rho=0),
    )
    models = [model.fit(X, y) for model in kinds]
    table = sx.compare(*models)
    assert list(table.columns) == ["SpatialErrorModel", "SpatialLag (Durbin)", "SpatialLag", "SpatialLag 2"]
    assert list(table.index[:12:2]) == ["Intercept", "a", "b", "W_a", "rho", "rho_error"]
    for (_, column), model in zip(table.items(), models, strict=True):
        assert_allclose(column[model.params_.index], model.params_)
        assert_allclose(column[model.params_.index + "_se"], model.coef_table()["std_error"])
        assert_allclose(column[["loglik", "aic", "bic"]], [model.loglik_, 2 * (model.df_ - model.loglik_), model.bic_])
    assert np.isnan(table.loc["rho", "SpatialErrorModel"])
    with pytest.warns(sx.SpatialWarning, match="same response"):
        sx.compare(models[0], sx.SpatialLag(GRID).fit(X, 2 * y))
    for options in {"loss": "huber"}, {"jacobian": False}:
        with pytest.warns(sx.SpatialWarning, match="same kind of likelihood"):
            sx.compare(models[0], sx.SpatialLag(GRID, **options).fit(X, y))
    with pytest.raises(TypeError, match="not a list"):
        sx.compare(models)

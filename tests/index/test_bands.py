"""The single index's bands, and the standard errors of alpha."""

import numpy as np
import pandas as pd
import pytest
from helpers import dense, make_index
from numpy.testing import assert_allclose
from scipy import stats
from scipy.interpolate import BSpline

import spatialcvx as sx


def step_sample(seed, n=300, rho=0.5):
    rng = np.random.default_rng(seed)
    weights = sx.Weights.knn(rng.random((n, 2)), k=4)
    X = pd.DataFrame({"u1": rng.uniform(-2, 2, n), "u2": rng.uniform(-2, 2, n), "z": rng.normal(1, 2, n)})
    signal = 1 + (0.6 * X.u1 + 0.8 * X.u2 > 0) * X.z + 0.7 * rng.normal(size=n)
    return X, np.linalg.solve(np.eye(n) - rho * dense(weights), signal), weights


def test_bands_equal_a_dense_undersmoothed_regression():
    """With one index column, no weights and no knots, the corrected fit is plain least squares on 9 knots."""
    X, y, _ = step_sample(0, n=216, rho=0)
    X = X[["z"]].assign(t=0.6 * X.u1 + 0.8 * X.u2)
    model = sx.SpatialSingleIndex(index="t", n_knots=0).fit(X, y)
    knots = np.r_[[X.t.min()] * 4, X.t.quantile(np.arange(1, 10) / 10), [X.t.max()] * 4]
    spline = BSpline(knots, np.eye(13), 3)
    design = np.hstack([spline(X.t) * X[["z"]].to_numpy(), spline(X.t)])
    smoother = np.linalg.pinv(design)
    left_out = (y - design @ smoother @ y) / (1 - np.minimum(np.diag(design @ smoother), 0.9))
    sigma = np.sqrt(np.sum(model.residuals_**2) / (216 - model.df_))
    t = np.linspace(-1.8, 1.8, 25)
    bands = model.bands(t, level=0.9)
    for name, rows in {"z": smoother[:13], "Intercept": smoother[13:]}.items():
        weights = spline(t) @ rows
        half = 1.644854 * np.maximum(*(np.linalg.norm(weights * size, axis=1) for size in (sigma, left_out)))
        estimate = model.functions(t)[name]
        assert_allclose(bands[name, "estimate"], estimate)
        assert_allclose(bands[name, "lower"], np.minimum(weights @ y - half, estimate), atol=1e-4)
        assert_allclose(bands[name, "upper"], np.maximum(weights @ y + half, estimate), atol=1e-4)


def test_a_functions_moves_are_its_derivatives():
    X, y, weights = make_index()
    X = X * [3, 1, 0.2, 1, 1, 1] + [2, -1, 0, 5, 0, 0]  # the origin of u stays within the data
    result = sx.SpatialSingleIndex(weights, index="u*").fit(X, y)._result.parameters
    x, entries = result.x, result.predictor.direction
    move = np.random.default_rng(0).normal(size=len(x))
    move[entries] -= (move[entries] @ x[entries]) * x[entries]
    t = result.function_grid()[10:-10:20]

    def functions(point):
        unscaled = point[entries] / np.linalg.norm(point[entries]) / result.columns.scale
        index = result.sign * np.linalg.norm(unscaled) * t - result.columns.mean @ unscaled
        return result.predictor.basis.raw(index) @ result.raw_coefficients(point)

    slopes = (functions(x + 1e-6 * move) - functions(x - 1e-6 * move)) / 2e-6
    assert_allclose(np.hstack([result.function_moves(j, t, move[:, None]) for j in range(4)]), slopes, atol=1e-5)


def test_alphas_error_at_a_step_is_the_dense_sandwich():
    """With no knots the model is cubics in the index, whose Hessian is easy to find by differences."""
    X, y, _ = step_sample(1, rho=0)
    model = sx.SpatialSingleIndex(index="u*", n_knots=0).fit(X, y)

    def design(angle):
        powers = np.vander(X.u1 * np.cos(angle) + X.u2 * np.sin(angle), 4)
        return np.hstack([powers * X[["z"]].to_numpy(), powers])

    def slope(function, v):
        return np.column_stack([(function(v + h) - function(v - h)) / 2e-4 for h in 1e-4 * np.eye(len(v))])

    def residuals(v):
        return y - design(v[0]) @ v[1:]

    angle = np.arctan2(model.coef_[1], model.coef_[0])
    v = np.append(angle, np.linalg.lstsq(design(angle), y)[0])
    jacobian = slope(residuals, v)
    hessian = slope(lambda w: residuals(w) @ slope(residuals, w), v)
    left_out = residuals(v) / (1 - np.diag(jacobian @ np.linalg.pinv(jacobian)))
    influence = np.linalg.solve(hessian, jacobian.T * left_out)[0]
    df = np.sum(influence**2) ** 2 / np.sum(influence**4)
    error = np.linalg.norm(influence) * stats.t.ppf(0.975, df) / 1.959964
    assert error > 1.1 * np.sqrt(model.sigma2_ * np.linalg.inv(jacobian.T @ jacobian)[0, 0])
    assert_allclose(model.coef_table()["std_error"], error * model.coef_[::-1], rtol=1e-3)


@pytest.mark.parametrize("options", [{}, {"loss": "lad"}, {"loss": "expsquared", "penalty": "scad", "n_lams": 8}])
def test_bands_cover_a_step(options):
    t = np.linspace(-1.8, 1.8, 60)
    covered = []
    for seed in range(4):
        X, y, weights = step_sample(seed)
        band = sx.SpatialSingleIndex(weights, index="u*", **options).fit(X, y).bands(t)["z"]
        covered.append((band["lower"] <= (t > 0)) & (band["upper"] >= (t > 0)))
        assert np.median(band["upper"] - band["lower"]) < 0.7  # the step is 1
    assert np.mean(covered) >= 0.88


@pytest.mark.parametrize(("rule", "sign", "side"), [(sx.nonnegative, 1, "lower"), (sx.nonpositive, -1, "upper")])
def test_no_band_crosses_a_sign_rule(rule, sign, side):
    X, y, weights = step_sample(0)
    bands = sx.SpatialSingleIndex(weights, index="u*", constraints=rule("z")).fit(X, sign * y).bands()
    assert (sign * bands["z", side]).min() == 0
    assert (sign * bands["Intercept", side]).min() != 0


def test_layout_units_and_the_plot():
    X, y, weights = make_index()
    model = sx.SpatialSingleIndex(weights, index="u*", penalty="scad", n_lams=8).fit(X, y)
    bands, drawn = model.bands(), model.bootstrap(2).bands()
    assert bands.columns.equals(drawn.columns) and bands.index.equals(drawn.index)
    assert (bands["z3", "estimate"] == 0).all() and (bands["z3", "upper"] > bands["z3", "lower"]).all()
    assert model.bands([-99, 99]).isna().all(axis=None)
    heights = sx.plot.functions(model, names="z1").collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose([heights.min(), heights.max()], [bands["z1", "lower"].min(), bands["z1", "upper"].max()])
    with pytest.raises(ValueError, match="level"):
        model.bands(level=95)

    # Map coordinates far from their origin must not swamp the bands.
    moved = X + [5e6, 5e6, 0, 0, 0, 0]
    far = sx.SpatialSingleIndex(weights, index="u*", penalty="scad", n_lams=8).fit(moved, 1e3 * y).bands()
    widths = [np.median(each["z1", "upper"] - each["z1", "lower"]) for each in (bands, far / 1e3)]
    assert widths[0] < 1.01 * widths[1] < 2 * widths[0]


def test_a_dropped_function_has_no_band_if_the_units_are_too_few():
    sample = sx.simulate.IndexDesign(n=144, q=10)(0)
    model = sx.SpatialSingleIndex(sample.weights, index=["u1", "u2"], varying="z*", penalty="scad", n_lams=8)
    bands = model.fit(sample.X, sample.y).bands()
    assert bands["z2"].notna().all(axis=None) and bands["z13", "lower"].isna().all()

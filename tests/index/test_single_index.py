"""The single-index varying-coefficient model."""

import numpy as np
import pytest
from helpers import dense, make_index
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import spatialcvx as sx
from spatialcvx.simulate import IndexDesign, measure


@pytest.mark.parametrize("loss", ["squared", "lad", "huber", "expsquared"])
@pytest.mark.parametrize("basis", ["bspline", "radial"])
def test_recovers_index_and_functions(loss, basis):
    X, y, weights = make_index()
    model = sx.SpatialSingleIndex(weights, index="u*", loss=loss, basis=basis, penalty="scad").fit(X, y)
    assert_allclose([*model.coef_, model.rho_], [0.6, 0.8, 0, 0.4], atol=0.05)
    assert_allclose(np.linalg.norm(model.coef_), 1)
    t = np.linspace(-1.5, 1.5, 7)
    errors = model.functions(t) - np.column_stack([2 * np.sin(t), t, 0 * t, 1 + 0 * t])
    assert np.sqrt((errors**2).mean()).max() < 0.2  # the noise has a standard deviation of 0.3
    assert model.selected_ == ["z1", "z2"] and model.converged_


@pytest.mark.parametrize(
    ("design", "penalty"),
    [(IndexDesign(), "adaptive_lasso"), (IndexDesign(functions=(np.cos, np.square), centred=True), "mcp")],
)
def test_the_papers_design_and_an_even_one(design, penalty):
    for sample in map(design, range(2)):
        model = sx.SpatialSingleIndex(sample.weights, index="u*", penalty=penalty, loss="expsquared")
        found = measure(model.fit(sample.X, sample.y), sample)
        assert found["MedSE"] < 0.03 and found["Correct functions"] >= 4 and found["Incorrect functions"] == 0


def test_a_wavy_function_gets_the_knots_that_it_needs():
    for sample in map(IndexDesign(), range(3)):
        model = sx.SpatialSingleIndex(sample.weights, index="u*", basis="radial", penalty="scad", fit_intercept=False)
        assert measure(model.fit(sample.X, sample.y), sample)["MAISE z1"] < 0.4  # dropping sin t would give 0.7


def test_unpenalised_fit_is_the_maximum_likelihood():
    """With no knots the functions are cubics, whose profile likelihood is easy to write densely."""
    X, y, weights = make_index(n=100)
    W, z = dense(weights), np.column_stack([X[["z1", "z2"]], np.ones(100)])

    def deviance(v):
        t, A = X[["u1", "u2"]] @ [np.cos(v[0]), np.sin(v[0])], np.eye(100) - v[1] * W
        design = (z[:, :, None] * np.vander(t, 4)[:, None, :]).reshape(100, -1)
        return 100 * np.log(np.linalg.lstsq(design, A @ y)[1][0]) - 2 * np.linalg.slogdet(A)[1]

    best = minimize(deviance, [0.9, 0.4], method="Nelder-Mead", options={"xatol": 1e-8}).x
    model = sx.SpatialSingleIndex(weights, index=["u1", "u2"], varying=["z1", "z2"], n_knots=0).fit(X, y)
    assert_allclose(model.params_, [np.cos(best[0]), np.sin(best[0]), best[1]], atol=1e-6)
    assert_allclose((np.eye(100) - model.rho_ * W) @ (y - model.predict(X)), model.residuals_, atol=1e-8)


@pytest.mark.parametrize(
    ("shape", "order", "sign"),
    [(sx.increasing, 1, 1), (sx.decreasing, 1, -1), (sx.convex, 2, 1), (sx.concave, 2, -1), (sx.nonnegative, 0, 1)],
)
def test_shapes_hold_over_the_whole_range(shape, order, sign):
    (X, y, weights), penalty = make_index(), "scad" if sign < 0 else None
    model = sx.SpatialSingleIndex(weights, index="u*", penalty=penalty, constraints=shape("z1"), n_knots=3)
    model.fit(X, y)
    values = model.functions(np.linspace(*model.index_range_, 500))["z1"]
    assert np.all(sign * np.diff(values, order) >= -1e-8) and model.converged_
    assert model.coef_[np.flatnonzero(model.coef_)[0]] > 0
    assert model.rule_report()["binding"].all()


@pytest.mark.parametrize("rules", [["u1 >= u2"], ["u1 == u2", "u3 == 0"], ["u3 >= 0.5 * u1"], ["u2 <= 0"]])
def test_rules_on_alpha(rules):
    X, y, weights = make_index()
    model = sx.SpatialSingleIndex(weights, index="u*", constraints=rules).fit(X, y)
    matrices = sx.to_matrices(rules, ["u1", "u2", "u3"])
    assert np.all(matrices.C @ model.coef_ >= -1e-8) and np.allclose(matrices.E @ model.coef_, 0, atol=1e-8)
    assert model.converged_ and model.coef_[np.flatnonzero(model.coef_)[0]] > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": "u1 >= 0.5"}, "homogeneous"),
        ({"constraints": sx.increasing("z1"), "basis": "radial"}, "bspline"),
        ({"constraints": sx.increasing("u1")}, "no varying coefficient"),
        ({"constraints": ["u1 == 0", "u2 == 0", "u3 == 0"]}, "unit length"),
        ({"index": None}, "needs index="),
        ({"index": ["u1", "v2"]}, "Did you mean"),
    ],
)
def test_bad_arguments(options, message):
    X, y, weights = make_index()
    with pytest.raises(ValueError, match=message):
        sx.SpatialSingleIndex(weights, **{"index": "u*"} | options).fit(X, y)


def test_a_rule_that_pushes_the_leading_entry_to_zero():
    X, y, weights = make_index()
    model = sx.SpatialSingleIndex(weights, index=["u1", "u2"], constraints=["u2 <= 0", sx.decreasing("z2")])
    with pytest.warns(sx.SpatialWarning, match="just above zero"):
        model.fit(X, y)
    assert 0 < model.coef_[0] < 1e-5 and model.coef_[1] < 0


def test_one_index_column_and_the_policies_beyond_its_range():
    X, y, weights = make_index()
    X = X[["z1", "z2"]].assign(t=0.6 * X.u1 + 0.8 * X.u2)
    model = sx.SpatialSingleIndex(weights, index="t", penalty="scad").fit(X, y)
    high = model.index_range_[1]
    assert model.coef_ == [1] and high == pytest.approx(X.t.max())
    with pytest.warns(sx.SpatialWarning, match="outside its fitted range"):
        assert_allclose(model.functions([high + 5]), model.functions([high]))
    line = model.set_params(extrapolate="linear").functions(high + np.array([1, 2, 3]))
    assert_allclose(np.diff(line, 2, axis=0), 0, atol=1e-9)
    with pytest.raises(ValueError, match="outside"):
        model.set_params(extrapolate="raise").predict(X.assign(t=X.t + 5))


def test_nearly_as_many_columns_as_units():
    sample = IndexDesign(n=144, q=60)(0)
    model = sx.SpatialSingleIndex(sample.weights, index="u*", penalty="scad", lam="ebic").fit(sample.X, sample.y)
    found = measure(model, sample)
    assert found["MedSE"] < 0.05 and found["Correct functions"] >= 58 and "z2" in model.selected_


@pytest.mark.parametrize("loss", ["squared", "expsquared"])
def test_rescaling_rescales_the_fit(loss):
    X, y, weights = make_index(1)
    model = sx.SpatialSingleIndex(weights, index="u*", penalty="scad", loss=loss).fit(X, y)
    other = X * [1e3, 1, 1, 1e-2, 1, 1] + [5e6, 0, 0, 0, 0, 0]
    scaled = sx.SpatialSingleIndex(weights, index="u*", penalty="scad", loss=loss).fit(other, 1e3 * y)
    assert_allclose(scaled.predict(other), 1e3 * model.predict(X), atol=0.1)
    assert scaled.selected_ == model.selected_


def test_group_shortcut_agrees_with_the_conic_engine():
    X, y, weights = make_index(n=100)
    options = {"index": "u*", "penalty": "lasso", "lam": 0.05, "constraints": sx.increasing("z1"), "n_knots": 1}
    auto, conic = (sx.SpatialSingleIndex(weights, engine=e, **options).fit(X, y) for e in ("auto", "conic"))
    assert_allclose(auto.predict(X), conic.predict(X), atol=1e-3)
    assert auto.selected_ == conic.selected_

"""The summary and the plots."""

import geopandas
import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import example, make, make_index
from numpy.testing import assert_allclose

import spatialcvx as sx


@pytest.fixture(autouse=True)
def close_figures():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


@pytest.fixture(scope="module", params=["lag", "logit", "index"])
def model(request):
    if request.param == "index":
        X, y, weights = make_index()
        return sx.SpatialSingleIndex(weights, index=["u1", "u2"], penalty="scad", constraints="u1 >= u2").fit(X, y)
    X, y, weights = make(binary=request.param == "logit")
    kind = sx.SpatialLag if request.param == "lag" else sx.SpatialLogit
    return kind(weights, penalty="scad", constraints="x1 <= 0.9").fit(X.rename(columns={"x2": "<b>$_$"}), y)


def test_summary_says_it_all_on_one_screen(model):
    text = str(model.summary())
    for words in ("by position", "rho", "Impacts", "Binding rules", "Not selected", "BIC", "Converged"):
        assert words in text
    assert len(text.splitlines()) <= 60 and max(map(len, text.splitlines())) <= 110
    html = model.summary()._repr_html_()
    assert "<b>" not in html and ("&lt;b&gt;" in html or "u1 &gt;= u2" in html)


@pytest.mark.parametrize("name", ["path", "coefficients", "impacts", "residuals", "moran", "map"])
def test_plots_draw_on_the_given_axes(model, name):
    ax = plt.subplots()[1]
    assert getattr(sx.plot, name)(model, ax=ax) is ax and ax.has_data()
    assert getattr(sx.plot, name)(model).has_data()


def test_plots_show_the_models_numbers():
    X, y, weights = make()
    y = y + 20 * (X.index == 7)
    fitted = sx.SpatialLag(weights, loss="huber", constraints="x1 <= 1.5").fit(X, y)
    marked = sx.plot.residuals(fitted).collections[1].get_offsets()[:, 1]
    assert_allclose(marked, fitted.residuals_[fitted.outliers_])
    ax = sx.plot.coefficients(fitted)
    intervals = [segment[:, 0] for segment in ax.collections[0].get_segments()]
    assert_allclose(intervals, fitted.coef_table(conditional=False)[["lower", "upper"]][1:])
    assert ax.lines[-1].get_xdata() == [1.5]
    for plot, message in ((sx.plot.path, "no path"), (sx.plot.functions, "Only a SpatialSingleIndex")):
        with pytest.raises(ValueError, match=message):
            plot(fitted)


def test_functions_as_curves_and_surfaces():
    X, y, weights = make_index()
    fitted = sx.SpatialSingleIndex(weights, index=["u1", "u2"], varying=["z1", "z2"]).fit(X, y)
    axes = sx.plot.functions(fitted)
    t, values = axes[0].lines[0].get_data()
    assert len(axes) == 3 and np.allclose(values, fitted.functions(t)["z1"])
    assert len(sx.plot.functions(fitted, plt.subplots()[1], bands=fitted.bootstrap(3)).collections) == 3
    assert [ax.get_title() for ax in sx.plot.functions(fitted, surface=True)] == ["z1", "z2", "Intercept"]


def test_a_map_matches_places_by_label():
    states = geopandas.read_file(example("us_income", "us48.shp")).set_index("STATE_NAME")
    X, y, weights = make(weights=sx.Weights.from_polygons(states))
    fitted = sx.SpatialLag(weights).fit(X[::-1], y)
    assert sx.plot.map(fitted).has_data()
    points = states.representative_point()
    drawn = sx.plot.map(fitted, points.sample(frac=1, random_state=0), values=points.x).collections[0]
    assert_allclose(drawn.get_offsets()[:, 0], drawn.get_array())
    with pytest.raises(ValueError, match="Pass geometry="):
        sx.plot.map(sx.SpatialLag(weights.sparse).fit(X, y))

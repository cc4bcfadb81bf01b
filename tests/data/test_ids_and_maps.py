"""Row numbers that could pass for ids, centres and links of awkward maps, islands, and levels without a y."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from helpers import make
from numpy.testing import assert_allclose

import spatialcvx as sx


def mapped(n=80):
    generator = np.random.default_rng(0)
    frame = pd.DataFrame(generator.random((n, 3)), columns=["east", "north", "x"])
    noise = sx.Weights.knn(frame[["east", "north"]]).solve(0.5, generator.normal(size=n))
    return frame.assign(y=frame.x + noise, code=generator.permutation(n)), frame[["east", "north"]]


def test_error_weights_with_only_row_numbers():
    frame, points = mapped()
    in_order = frame.sort_values("code")
    weights = sx.Weights.knn(in_order[["east", "north", "code"]], 4, ids="code")

    def fit(errors):
        return sx.SpatialSARAR(weights, errors, formula="y ~ x", unit="code").fit(frame).params_

    right = fit(sx.Weights.knn(points, 7, ids=frame.code))
    assert_allclose(fit(sx.Weights.knn(in_order[["east", "north"]].to_numpy(), 7)), right)
    for built_from_x in (points, points.to_numpy()):
        with pytest.warns(sx.SpatialWarning, match="error_weights has only row numbers.*same ids"):
            fit(sx.Weights.knn(built_from_x, 7))


def test_codes_in_unit_do_not_pass_for_row_numbers():
    frame, points = mapped()
    for weights in (sx.Weights.knn(points), sx.Weights.knn(points.to_numpy())):
        model = sx.SpatialLag(weights, formula="y ~ x", unit="code")
        with pytest.warns(sx.SpatialWarning, match="codes.*ids=.*match='label'"):
            model.fit(frame)
        numbered = frame.assign(code=range(len(frame)))
        right, shuffled = model.fit(numbered).rho_, numbered.sample(frac=1, random_state=0)
        on_map = geopandas.GeoDataFrame(shuffled, geometry=geopandas.points_from_xy(shuffled.east, shuffled.north))
        assert model.fit(on_map).rho_ == model.set_params(match="label").fit(shuffled).rho_ == right


@pytest.mark.parametrize(
    ("shape", "centre"),
    [
        (shapely.MultiPolygon([shapely.box(177, 0, 180, 2), shapely.box(-180, 0, -179, 2)]), (179, 1)),
        (shapely.Polygon([(179, 0), (-177, 0), (-177, 2), (179, 2)]), (-179, 1)),
        (shapely.box(-180, -90, 180, -70).segmentize(10), (0, -80)),
        (shapely.Polygon([(0, 0), (4, 2), (4, 0), (0, 2.001)]), (2, 1)),  # its ring crosses itself
    ],
)
def test_centres(shape, centre):
    places = geopandas.GeoSeries([shape, shapely.Point(centre), shapely.Point(90, 45)], crs=4326)
    assert sx.Weights.distance_band(places, 1.0, great_circle=True).sparse[0, 1] == 1  # within a km


@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_a_grid_keeps_its_links_through_rounding(kind):
    points = np.column_stack([axis.ravel() for axis in np.meshgrid(100 + np.arange(8) / 10, 40 + np.arange(8) / 10)])
    points = points.astype(kind)
    cells = geopandas.GeoSeries.from_xy(*points.T.astype(float)).buffer(0.05, cap_style="square")
    found = [("rook", sx.Weights.distance_band(points, each, great_circle=False)) for each in (0.1, None)]
    for contiguity, weights in [*found, *((each, sx.Weights.from_polygons(cells, each)) for each in ("rook", "queen"))]:
        assert (weights.sparse != sx.Weights.lattice(8, contiguity=contiguity).sparse).nnz == 0
    if kind is np.float32:
        with pytest.warns(sx.SpatialWarning, match="nearly touch.*snap="):
            sx.Weights.from_polygons(cells.translate(1 / 3, 1 / 3))


def test_a_mask_is_a_gap():
    points = np.ma.masked_equal([[0.0, 0], [1, 0], [-9999, 1]], -9999)
    with pytest.raises(ValueError, match="NaN"):
        sx.Weights.knn(points, 1)
    assert sx.Weights(np.ma.masked_equal([[9, 1], [1, 9]], 9)).sparse.nnz == 2


@pytest.mark.filterwarnings("ignore:.*no neighbour")
@pytest.mark.parametrize("normalize", ["row", None])
def test_the_cure_for_a_durbin_fit_that_depends_on_origins(normalize):
    X, y, weights = make()
    links = weights.sparse.toarray()
    links[:6] = 0
    X["g"] = pd.Categorical(np.arange(len(X)) % 3)
    moved = X.assign(x1=X.x1 + 10, g=X.g.cat.reorder_categories([2, 0, 1]))
    model = sx.SpatialLag(links, durbin=["x1", "g"], normalize=normalize)
    with pytest.warns(sx.SpatialWarning, match="origin.*reference level.*weights.lag"):
        assert abs(model.fit(X, y).loglik_ - model.fit(moved, y).loglik_) > 0.01
    ones = sx.Weights(links).lag(np.ones(len(X)), normalize=normalize)
    assert model.fit(X.assign(ones=ones), y).loglik_ == pytest.approx(model.fit(moved.assign(ones=ones), y).loglik_)


@pytest.mark.parametrize("formula", [None, "y ~ x1 + g"])
@pytest.mark.parametrize("level", ["0 first", "last"])
def test_a_level_without_a_y_gets_no_coefficient(formula, level):
    X, y, weights = make()
    unsold = X.index < 4
    X, y = X[["x1"]].assign(g=np.where(unsold, level, np.where(X.x2 > 0, "a", "b"))), y.mask(unsold)
    model = sx.SpatialLag(weights, formula=formula, missing="keep")
    with pytest.warns(sx.SpatialWarning, match=f"'{level}'.*no observed y"):
        ours = model.fit(X.assign(y=y) if formula else X, y).params_
    assert_allclose(ours, sx.SpatialLag(weights, missing="keep").fit(X.assign(g=X.g.mask(unsold)), y).params_)
    with pytest.warns(sx.SpatialWarning, match="observed y.*noise"):
        sx.SpatialLag(weights, missing="keep").fit(pd.get_dummies(X, drop_first=True), y)

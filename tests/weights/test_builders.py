"""Weights from polygons and points, as users hold them."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from helpers import example
from libpysal.graph import Graph
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics.pairwise import haversine_distances

import spatialcvx as sx

each_contiguity = pytest.mark.parametrize("kind", ["queen", "rook"])


def linked(weights):
    return weights.sparse.toarray() > 0


def voronoi(n=150):
    points = shapely.multipoints(np.random.default_rng(0).random((n, 2)))
    return geopandas.GeoSeries(shapely.get_parts(shapely.voronoi_polygons(points)))


@each_contiguity
@pytest.mark.parametrize("name", ["columbus", "us48", "voronoi"])
def test_contiguity_against_libpysal(name, kind):
    folder = {"us48": "us_income"}.get(name, name)
    shapes = voronoi() if name == "voronoi" else geopandas.read_file(example(folder, f"{name}.shp"))
    ours = linked(sx.Weights.from_polygons(shapes, kind))
    assert_array_equal(ours, linked(Graph.build_contiguity(shapes, rook=kind == "rook", strict=True)))
    if kind == "queen":
        assert_array_equal(ours, linked(Graph.build_fuzzy_contiguity(shapes)))


@each_contiguity
@pytest.mark.parametrize(("scale", "origin"), [(1e-4, 50.0), (1.0, 0.0), (30.0, 4.5e6)])
@pytest.mark.parametrize("angle", [0, 25])
def test_a_grid_whose_corners_differ_by_rounding(kind, scale, origin, angle):
    rng = np.random.default_rng(0)
    cells = geopandas.GeoSeries([shapely.box(j, i, j + 1, i + 1) for i in range(6) for j in range(7)])
    cells = cells.rotate(angle, origin=(0, 0))
    corners = shapely.get_coordinates(cells).reshape(-1, 5, 2)[:, :4]
    moved = shapely.polygons(origin + scale * (corners + rng.uniform(-1e-8, 1e-8, corners.shape)))
    assert_array_equal(linked(sx.Weights.from_polygons(moved, kind)), linked(sx.Weights.lattice(6, 7, kind)))


@each_contiguity
def test_bricks_share_edges_but_no_corners(kind):
    bricks = [shapely.box(i + j % 2 / 2, j, i + 1 + j % 2 / 2, j + 1) for i in range(4) for j in range(4)]
    assert sx.Weights.from_polygons(bricks, kind).sparse.nnz == 2 * (4 * 3 + 3 * 7)


@each_contiguity
def test_a_real_gap_is_closed_only_on_request(kind):
    plots = [shapely.box(j, i, j + 0.98, i + 0.98) for i in range(3) for j in range(4)]
    with pytest.raises(ValueError, match="no unit has a neighbour"):
        sx.Weights.from_polygons(plots, kind)
    assert_array_equal(linked(sx.Weights.from_polygons(plots, kind, snap=0.05)), linked(sx.Weights.lattice(3, 4, kind)))


def test_points_of_contact_are_no_edge():
    angles = np.radians(np.arange(0, 13, 3))
    rim = np.column_stack([np.cos(angles), np.sin(angles)])
    slices = [shapely.Polygon([(0, 0), rim[k], rim[k + 1]]) for k in range(4)]
    assert sx.Weights.from_polygons(slices).sparse.nnz == 12
    assert sx.Weights.from_polygons(slices, "rook").sparse.nnz == 6
    arch = shapely.Polygon([(0, 1), (1, 2), (2, 1), (1, 3)])  # it stands on the first box on two points
    shapes = [shapely.box(0, 0, 2, 1), arch, shapely.box(0, -1, 2, 0), None]
    assert list(sx.Weights.from_polygons(shapes).islands) == [3]
    assert list(sx.Weights.from_polygons(shapes, "rook").islands) == [1, 3]


def test_great_circles_against_the_haversine():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"lat": rng.uniform(55, 89, 60), "lon": rng.uniform(-180, 180, 60)})
    km = 6371.0088 * haversine_distances(np.radians(frame)) + np.diag(np.full(60, np.inf))
    located = geopandas.points_from_xy(frame.lon, frame.lat, crs=4326)
    for points in (frame, frame[["lon", "lat"]].to_numpy(), located):
        assert_array_equal(linked(sx.Weights.knn(points, 3, great_circle=True)), km.argsort().argsort() < 3)
        band = sx.Weights.distance_band(points, 2000, power=1, great_circle=True)
        assert_allclose(band.sparse.toarray(), (km <= 2000) / km)
    assert_array_equal(linked(sx.Weights.distance_band(frame, great_circle=True)), km <= km.min(axis=1).max() + 1e-6)
    with pytest.raises(ValueError, match="longitude, then the latitude"):
        sx.Weights.knn(frame.to_numpy(), great_circle=True)
    with pytest.raises(ValueError, match="projected"):
        sx.Weights.knn(located.to_crs(3413), great_circle=True)


def test_degrees_are_noticed():
    unit = np.random.default_rng(0).random((30, 2))
    ohio = unit * [4, 3] + [-84.5, 38.5]
    named = pd.DataFrame(unit, columns=["Longitude", "Latitude"])
    for points in (ohio, ohio[:, ::-1], named, geopandas.points_from_xy(*ohio.T, crs=4326)):
        with pytest.warns(sx.SpatialWarning, match="great_circle=True"):
            sx.Weights.knn(points)
        sx.Weights.knn(points, great_circle=False)
    for planar in (unit, 80 * unit, 80 * unit - 40, 1e3 * unit + 4e6, 1e3 * named):
        sx.Weights.knn(planar)


def test_ids_and_geometries_in_any_form():
    frame = geopandas.GeoDataFrame({"code": [f"c{i}" for i in range(30)]}, geometry=voronoi(30))
    for build in (sx.Weights.from_polygons, sx.Weights.knn, sx.Weights.distance_band):
        named = build(frame, ids="code")
        assert list(named.ids) == list(build(frame.set_index("code"), ids="code").ids) == list(frame.code)
        for form in (frame.geometry.values, frame.geometry.to_numpy(), list(frame.geometry), pd.DataFrame(frame)):
            assert_array_equal(linked(build(form)), linked(named))
        with pytest.raises(ValueError, match="Did you mean 'code'"):
            build(frame, ids="Code")
    plain = frame.centroid.get_coordinates().assign(code=np.arange(30) * 1000)
    assert_array_equal(linked(sx.Weights.knn(plain, ids="code")), linked(sx.Weights.knn(frame)))


def test_repeated_points():
    points = np.repeat([[0.0, 0], [1, 0], [0, 2]], 2, axis=0)
    assert sx.Weights.distance_band(points).n_components == 1
    assert_array_equal(linked(sx.Weights.knn(points, 1)), linked(sx.Weights.blocks(list("aabbcc"))))
    for power, message in ((1, "coincide"), ("2", "power must be a number"), (np.nan, "power must be a number")):
        with pytest.raises(ValueError, match=message):
            sx.Weights.distance_band(points, power=power)


def test_a_remote_point_does_not_set_the_band():
    points = np.random.default_rng(0).random((200, 2))
    with pytest.warns(sx.SpatialWarning, match="Rows 200, 201 are remote"):
        links = linked(sx.Weights.distance_band(np.vstack([points, [9, 9], [9, 12]])))
    assert_array_equal(links[:200, :200], linked(sx.Weights.distance_band(points)))
    assert_array_equal(links[200:].sum(axis=1), [1, 1])


def test_links_that_memory_cannot_hold_are_refused(monkeypatch):
    monkeypatch.setattr("spatialcvx.errors.memory_left", lambda: 4e9)
    points = np.random.default_rng(0).random((20_000, 2))
    for job in (
        lambda: sx.Weights.distance_band(points, 0.33),
        lambda: sx.Weights.knn(points, 5000),
        lambda: sx.Weights.blocks(np.arange(20_000) % 4),
        lambda: sx.Weights.lattice(5000),
        lambda: sx.Weights.from_polygons([shapely.box(0, 0, 1, 1)] * 10_000),
        lambda: sx.Weights(np.broadcast_to(True, (8000, 8000))),
    ):
        with pytest.raises(ValueError, match="links.*GB of memory"):
            job()


@pytest.mark.parametrize(
    ("own", "limit"),
    [("0::/job/step", "job/memory.max"), ("4:cpu,memory:/job", "memory/job/memory.limit_in_bytes")],
)
def test_the_memory_limit_of_a_nested_control_group(monkeypatch, own, limit):
    files = {"/proc/self/cgroup": [own], f"/sys/fs/cgroup/{limit}": ["60000000"]}
    monkeypatch.setattr(sx.errors, "_words_in", lambda path: files.get(str(path), []))
    with pytest.raises(ValueError, match="memory"):
        sx.Weights.lattice(500)

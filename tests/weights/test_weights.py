"""Weights, and the approximations on large graphs."""

import tracemalloc

import geopandas
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from helpers import baltimore, dense, example, make
from libpysal.graph import Graph
from libpysal.weights import lat2W
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import spsolve
from scipy.spatial.distance import cdist

import spatialcvx as sx
from spatialcvx.operator.graph import spatial_blocks
from spatialcvx.operator.operator import Operator


def test_constructors_against_brute_force():
    points = np.random.default_rng(0).random((40, 2))
    distance = cdist(points, points) + np.diag(np.full(40, np.inf))
    assert_array_equal(sx.Weights.knn(points, 3).sparse.toarray(), distance.argsort().argsort() < 3)
    assert_allclose(sx.Weights.distance_band(points, 0.3, power=1).sparse.toarray(), (distance <= 0.3) / distance)
    assert len(sx.Weights.distance_band(points).islands) == 0
    for kind in ("rook", "queen"):
        assert_array_equal(sx.Weights.lattice(3, 4, kind).sparse.toarray(), lat2W(3, 4, kind == "rook").full()[0])
    assert_array_equal(sx.Weights.blocks(["a", "b", "a"]).sparse.toarray(), [[0, 0, 1], [0, 0, 0], [1, 0, 0]])
    edges = sx.Weights.from_edges([("b", "a", 2.0)], ids=["b", "a", "c"], symmetric=True)
    assert_array_equal(edges.sparse.toarray(), [[0, 2, 0], [2, 0, 0], [0, 0, 0]])
    assert list(edges.islands) == ["c"] and edges.n_components == 2 and edges.symmetric


def test_polygons_keep_their_labels():
    states = geopandas.read_file(example("us_income", "us48.shp")).set_index("STATE_NAME")
    weights = sx.Weights.from_polygons(states.sample(frac=1, random_state=0))
    table = pd.DataFrame(weights.sparse.toarray(), weights.ids, weights.ids)
    assert set(table.columns[table.loc["Florida"] > 0]) == {"Alabama", "Georgia"}


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (np.ones((3, 4)), "square"),
        (np.zeros((3, 3)), "all zero"),
        (np.ones((3, 3)), "diagonal"),
        (np.eye(3, k=1) - np.eye(3, k=-1), "negative"),
        (np.where(np.eye(3), 0, np.nan), "NaN"),
        ("weights.gal", "Cannot read"),
    ],
)
def test_bad_weights(matrix, message):
    with pytest.raises(ValueError, match=message):
        sx.Weights(matrix)


def test_islands_are_kept_or_dropped():
    X, y, weights = make()
    links = weights.sparse.toarray()
    links[:2], links[:, :2] = 0, 0
    with pytest.warns(sx.SpatialWarning, match="2 units have no neighbour"):
        kept = sx.SpatialLag(Graph.from_sparse(sp.csr_array(links))).fit(X, y)
    assert_allclose(kept.residuals_[:2], y[:2] - X[:2] @ kept.coef_ - kept.intercept_)
    dropped = sx.SpatialLag(links, islands="drop").fit(X, y)
    assert_allclose(dropped.params_, sx.SpatialLag(links[2:, 2:]).fit(X[2:], y[2:]).params_, atol=1e-8)


def test_a_unit_that_a_subset_cuts_off_is_left_out():
    X, y, weights = make(weights=sx.Weights.lattice(10, ids=range(100)))
    with pytest.warns(sx.SpatialWarning, match="cuts off 1"):
        model = sx.SpatialLag(weights).fit(X.drop([1, 10]), y.drop([1, 10]))
    rest = X.index.drop([0, 1, 10])
    expected = sx.SpatialLag(weights.sparse[rest][:, rest]).fit(X.loc[rest], y[rest])
    assert_allclose(model.params_, expected.params_, atol=1e-8)


@pytest.mark.parametrize("method", ["eigen", "lu"])
@pytest.mark.parametrize("rho", [-0.6, 0.3, 0.95])
def test_exact_methods_against_dense_algebra(method, rho):
    weights = baltimore()[1]
    space, W = Operator(weights.sparse, True, method), dense(weights)
    inverse = np.linalg.inv(np.eye(weights.n) - rho * W)
    G, solver = W @ inverse, space.inverse(rho)
    assert_allclose(space.logdet(rho, 2), [-np.linalg.slogdet(inverse)[1], -G.trace(), -(G @ G).trace()], 1e-5)
    assert_allclose(space.variances(solver), np.sum(inverse**2, axis=1))
    assert_allclose(space.g_diagonal(solver), G.diagonal(), atol=1e-12)
    assert_allclose(space.frobenius(rho, solver), np.sum(G**2))


@pytest.mark.parametrize(("rho", "graph"), [(0.4, "lattice"), (0.9, "knn")])
@pytest.mark.parametrize("binary", [False, True])
def test_an_approximation_moves_rho_by_under_a_tenth_of_its_error(rho, graph, binary):
    rng, side = np.random.default_rng(0), 30 if binary else 60
    weights = sx.Weights.lattice(side) if graph == "lattice" else sx.Weights.knn(rng.random((side**2, 2)), 6)
    W, X = weights.sparse / weights.sparse.sum(axis=1)[:, None], rng.normal(size=(side**2, 2))
    y = spsolve((sp.eye_array(side**2) - rho * W).tocsc(), X @ [1, -0.5] + rng.normal(size=side**2))
    model, y = (sx.SpatialLogit, y > 0) if binary else (sx.SpatialLag, y)
    exact, rough = (model(weights, method=method).fit(X, y) for method in ("lu", "series"))
    errors = exact.coef_table()["std_error"]
    assert abs(rough.rho_ - exact.rho_) < 0.1 * errors["rho"]
    assert_allclose(rough.coef_table()["std_error"], errors, 0.03)
    assert "stochastic probes (seed 0)" in rough.summary() and "Approximation" not in exact.summary()


def test_a_large_lattice_stays_sparse():
    rng, weights = np.random.default_rng(0), sx.Weights.lattice(150)
    X = rng.normal(size=(weights.n, 2))
    tracemalloc.start()
    model = sx.SpatialLag(weights).fit(X, X @ [1, 2] + rng.normal(size=weights.n))
    model.summary()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < weights.n**2 and abs(model.rho_) < 0.02  # a dense matrix has 8 bytes a cell


def test_folds_are_compact():
    links = sx.Weights.lattice(20).sparse
    folds, pairs = spatial_blocks(links, 5), links.tocoo()
    assert_array_equal(np.bincount(folds), 80)
    assert np.mean(folds[pairs.row] == folds[pairs.col]) > 0.8

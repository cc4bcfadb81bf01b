"""Each method of the spatial operator against dense algebra or a factorisation, and the choice among them."""

import pickle
import uuid

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import Delaunay

import spatialcvx as sx
from spatialcvx.inference import parallel
from spatialcvx.operator import operator, series, solve
from spatialcvx.operator.network import sharing
from spatialcvx.operator.operator import Operator


def points(n):
    return np.random.default_rng(1).random((n, 2))


def triangulated(n):
    corners = Delaunay(points(n)).simplices
    edges = np.vstack([corners[:, pair] for pair in ([0, 1], [1, 2], [0, 2])])
    return sx.Weights.from_edges(edges, symmetric=True).sparse


def tangled(n):
    """Directed links, most of them to a few hubs, and some islands."""
    rng = np.random.default_rng(2)
    rows = np.repeat(np.arange(20, n), 3)
    columns = 20 + ((n - 20) * rng.random(len(rows)) ** 3).astype(int)
    kept = rows != columns
    return sx.Weights(sp.csr_array((rng.random(kept.sum()), (rows[kept], columns[kept])), shape=(n, n))).sparse


def distances(n, symmetric=True):
    links = sx.Weights.distance_band(points(n), 2, power=1).sparse
    if not symmetric:
        links.data *= np.random.default_rng(3).uniform(0.2, 1, links.nnz)
    return links


GRAPHS = {
    "knn": lambda n: sx.Weights.knn(points(n), 8).sparse,
    "delaunay": triangulated,
    "tangled": tangled,
    "groups": lambda n: sx.Weights.blocks(np.random.default_rng(4).integers(n // 6, size=n)).sparse,
    "distances": distances,
    "uneven distances": lambda n: distances(n, symmetric=False),
}


@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize("method", ["eigen", "lu"])
@pytest.mark.parametrize("normalize", [True, False])
def test_exact_methods_on_units_in_no_order(graph, method, normalize):
    space = Operator(GRAPHS[graph](90), normalize, method)
    W, k = space.W.toarray(), np.random.default_rng(0).random(90)
    for rho in (-0.6, 0.0, 0.95):
        inverse, solver = np.linalg.inv(np.eye(90) - rho * W), space.inverse(rho)
        G = W @ inverse
        expected = [-np.linalg.slogdet(inverse)[1], -G.trace(), -(G @ G).trace()]
        assert_allclose(space.logdet(rho, 2), expected, rtol=1e-5, atol=1e-5)
        assert_allclose(solver.solve(k, transpose=True), k @ inverse)
        assert_allclose(space.variances(solver), np.sum(inverse**2, axis=1))
        assert_allclose(space.g_diagonal(solver), G.diagonal(), atol=1e-12)
        assert_allclose(space.frobenius(rho, solver), np.sum(G**2))
        assert_allclose(space.weighted_trace(solver, k), k @ (G * G.T) @ k)
    assert_allclose(space.network.link_traces, [np.sum(W * W), np.sum(W * W.T)])


@pytest.mark.parametrize("graph", ["knn", "delaunay", "tangled"])
@pytest.mark.parametrize("rho", [-0.7, 0.8, 0.95])
def test_the_series_is_as_precise_as_it_aims_to_be(graph, rho):
    links = GRAPHS[graph](1500)
    exact = Operator(links, True, "lu")
    _, slope, curvature = exact.logdet(rho, 2)
    information = exact.frobenius(rho, exact.inverse(rho)) - curvature - 2 * slope**2 / exact.n  # with no columns
    moves = []
    for seed in range(5):
        space = Operator(links, True, "series", seed)
        space.sharpen(rho)
        moves.append((space.logdet(rho, 2)[1] - slope) / np.sqrt(information))  # in standard errors, at most
    # Among hubs the probes can run out. Then the summary must own up to the noise that is left.
    noise = max(series.NOISE, space.logdet.noise)
    assert (noise > series.NOISE) == ("whose noise" in space.approximations()[0])
    assert noise == series.NOISE or graph == "tangled"
    assert np.sqrt(np.mean(np.square(moves))) < 1.5 * noise


@pytest.mark.parametrize("graph", ["knn", "delaunay", "tangled"])
def test_a_few_probes_give_the_trace_or_give_up(graph):
    space = Operator(GRAPHS[graph](6000 if graph != "tangled" else 600), True, "lu")
    inverse = space.inverse(0.7)
    sampled = operator.frobenius_by_probes(space.W, inverse, -space.logdet(0.7, 2)[2], seed=0)
    if graph == "tangled":
        assert sampled is None
    else:
        assert sampled == pytest.approx(space.frobenius(0.7, inverse), rel=3 * operator.PRECISION)


@pytest.mark.parametrize("graph", ["knn", "delaunay"])
def test_the_series_has_its_own_derivatives_and_no_memory(graph):
    links, step = GRAPHS[graph](800), 1e-5
    fresh, used = Operator(links, True, "series"), Operator(links, True, "series")
    for rho in (0.3, 0.99, 0.6):
        used.logdet(rho)
    assert_array_equal(used.logdet(0.9, 2), fresh.logdet(0.9, 2))
    assert_array_equal(pickle.loads(pickle.dumps(fresh)).logdet(0.97, 2), used.logdet(0.97, 2))
    differences = (fresh.logdet(0.9 + step, 2) - fresh.logdet(0.9 - step, 2)) / (2 * step)
    assert_allclose(differences[:2], fresh.logdet(0.9, 2)[1:], rtol=1e-5)


@pytest.mark.parametrize("graph", ["knn", "tangled", "distances"])
@pytest.mark.parametrize("transpose", [False, True])
def test_iteration_solves_as_a_factorisation_does(graph, transpose):
    network = Operator(GRAPHS[graph](300), True).network
    right = np.random.default_rng(0).normal(size=(300, 3)) * [1e-20, 1, 0]
    expected = network.factor(0.9).solve(right, transpose)
    assert_allclose(network.iterate(0.9, right, transpose), expected, rtol=1e-6)


def test_coloured_probes_give_each_unit_its_variance():
    links = GRAPHS["knn"](2000)
    exact, rough = Operator(links, True, "lu"), Operator(links, True)
    assert not rough.probes.exact
    assert_allclose(rough.variances(rough.inverse(0.8)), exact.variances(exact.inverse(0.8)), rtol=1e-3)


def test_the_method_follows_the_cost_and_not_the_size():
    n = 12_000
    methods = [Operator(GRAPHS[graph](n), True).method for graph in ("groups", "knn", "tangled")]
    assert methods == ["eigen", "lu", "series"]
    assert Operator(sx.Weights.lattice(316).sparse, True).method == "series"  # factorising takes 20 times as long


def test_factorisations_take_over_where_probes_would_cost_more():
    space = Operator(GRAPHS["knn"](3000), True)
    space.method = "series"  # as on a larger graph
    assert space.sharpen(0.99) and not space.approximations()
    assert space.logdet_at(0.99) == pytest.approx(space.network.exact_logdet(0.99), abs=1e-5)


def test_a_settled_operator_stays_as_it_is():
    space = Operator(GRAPHS["knn"](800), True, "series")
    space.settle()
    assert not space.sharpen(0.95)


def test_graphs_are_shared_only_on_request():
    links = GRAPHS["knn"](800)
    alone = Operator(links, True, "series")
    assert Operator(links, True).network is not alone.network
    with sharing([]):
        first = Operator(links, True, "series")
        assert first.sharpen(0.95)
        second = Operator(links.copy(), True, "series")
        assert second.network is first.network
        assert Operator(links, False).network is not first.network
        assert Operator(2 * links, True).network is not first.network
    assert_array_equal(second.logdet(0.95, 2), alone.logdet(0.95, 2))


def counted_factorisations(monkeypatch):
    calls, factorize = [], solve.factorize
    monkeypatch.setattr(solve, "factorize", lambda *arguments: calls.append(1) or factorize(*arguments))
    return calls


def test_a_study_factorises_its_graph_once_and_gets_the_same_numbers(monkeypatch):
    weights, calls = sx.Weights(GRAPHS["knn"](1500)), counted_factorisations(monkeypatch)

    def design(seed):
        rng = np.random.default_rng(seed)
        X = pd.DataFrame({"x": rng.normal(size=weights.n)})
        y = pd.Series(weights.solve(0.55, 3 * X["x"].to_numpy() + rng.normal(size=weights.n)))
        return sx.simulate.Sample(X, y, weights, pd.Series({"x": 3.0}), rho=0.55)

    samples = [design([0, number]) for number in range(4)]
    calls.clear()
    alone = [sx.SpatialLag(weights).fit(sample.X, sample.y).rho_ for sample in samples]
    cold = len(calls)
    calls.clear()
    study = sx.simulate.replicate(
        lambda seed: samples[seed[1]], sx.SpatialLag(), 4, measures=lambda m, _: {"r": m.rho_}
    )
    assert_array_equal(study["r"], alone)
    assert 0 < len(calls) <= cold / 3


def test_a_worker_keeps_its_first_copy_of_a_job():
    worker = parallel._Worker(abs, uuid.uuid4())
    first, second = (pickle.loads(pickle.dumps(worker)) for _ in range(2))
    assert first is second
    assert pickle.loads(pickle.dumps(parallel._Worker(abs, uuid.uuid4()))) is not first

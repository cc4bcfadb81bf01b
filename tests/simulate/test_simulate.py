"""The designs, the measures, the runner, and a Dask cluster on loopback."""

import os
from types import SimpleNamespace

import joblib
import numpy as np
import pandas as pd
import pytest
from dask.distributed import Client, LocalCluster
from helpers import dense, make
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression

import spatialcvx as sx
from spatialcvx.simulate import IndexDesign, LagDesign, LogitDesign, measure, oracle, replicate, run, summarize


@pytest.mark.parametrize(
    ("options", "mean", "variance"),
    [({}, 0, 2.25), ({"errors": "mixture"}, 0, 4.25), ({"outliers": 0.05}, 0.5, 8.6875)],
)
def test_errors_and_columns_have_their_moments(options, mean, variance):
    sample = LagDesign(n=60_000, **options)(0)
    errors = sample.y - sample.rho * (sample.weights.sparse @ sample.y) / 2 - sample.X @ sample.coef
    assert_allclose([errors.mean(), errors.var()], [mean, variance], rtol=0.05, atol=0.03)
    assert_allclose(sample.X.corr().iloc[0], 0.5 ** np.arange(8), atol=0.02)


def test_designs_are_seeded_and_as_published():
    assert LogitDesign()(1).y.equals((LagDesign()(1).y > 0).astype(int))
    assert not LogitDesign()(1).X.equals(LogitDesign()(2).X)
    sample = IndexDesign(n=25)(0)
    assert_allclose(sample.weights.sparse.sum(axis=1), [1] * 22 + [2] * 3)
    assert_allclose(sample.functions["z2"], 3 * (sample.X.filter(like="u") @ sample.coef) ** 2)
    assert sample.X.shape == (25, 15) and sample.X.std().min() > 0


@pytest.mark.parametrize(("share", "left"), [(0.3, 8), (0.5, 5), (0.8, 2)])
def test_removed_weights(share, left):
    whole, noisy = LagDesign(block=12)(0), LagDesign(block=12, removed=share)(0)
    assert noisy.y.equals(whole.y) and np.all(noisy.weights.sparse.sum(axis=1) == left)
    assert np.all(dense(whole.weights)[dense(noisy.weights) > 0] > 0)
    with pytest.raises(ValueError, match="larger blocks"):
        IndexDesign(removed=share)


def test_measures_by_hand():
    found = measure(SimpleNamespace(coef_=[3, 0, 1.6, 0, 1.5]), LagDesign(q=2)(0))
    assert [found[name] for name in ("Correct", "Incorrect", "ME", "MedSE")] == [1, 1, 3.5, 2.5]


def test_the_table_summarises_the_replications():
    designs = [LagDesign(rho=0.2), LagDesign(rho=0.8)]
    models = {"ols": LinearRegression(), "oracle": oracle(sx.SpatialLag(penalty="scad"))}
    records = replicate(designs, models, 6)
    table = run(designs, models, 6).set_index(["true_rho", "estimator", "measure"]).sort_index()
    own = records.query("true_rho == 0.8 and estimator == 'oracle'")
    assert_allclose(table.loc[0.8, "oracle", "ME"][["value", "std_error"]].tolist(), [own.ME.mean(), own.ME.sem()])
    assert table["value"][0.8, "oracle", "MedSE"] == own.MedSE.median() and (own.Correct == 5).all()
    assert table["value"][0.8, "ols", "ME"] > 2 * own.ME.mean()


def test_rules_lower_the_error_in_the_constrained_papers_design():
    models = {
        name: sx.SpatialLogit(penalty="scad", constraints=rules, fit_intercept=False)
        for name, rules in (("rules", LogitDesign.rules), ("none", None))
    }
    means = replicate(LogitDesign(), models, 12).groupby("estimator")[["Correct", "ME"]].mean()
    assert means.ME["rules"] < min(1.0, means.ME["none"] / 2) and means.Correct["rules"] > 4.3


def test_failures_are_counted_and_an_interrupt_returns_the_rest():
    calls = []

    def flaky(sample):
        calls.append(1)
        if len(calls) in (2, 5):
            raise KeyboardInterrupt if len(calls) == 5 else RuntimeError("no luck")
        return LinearRegression().fit(sample.X, sample.y)

    with pytest.warns(sx.SpatialWarning) as caught:
        records = replicate(LagDesign(), {"flaky": flaky, "short": sx.SpatialLag(loss="huber", max_iter=1)}, 50)
    assert "Interrupted" in str(caught[0].message) and "5 of 8 fits failed" in str(caught[1].message)
    counts = summarize(records).groupby("estimator")[["replications", "failures", "first_failure"]].first()
    assert counts.to_numpy().tolist() == [[4, 1, "RuntimeError: no luck"], [4, 4, "The fit did not converge."]]


def test_a_cluster_gives_the_serial_numbers_even_if_a_worker_dies(tmp_path):
    X, y, weights = make(binary=True)
    fitted, design = sx.SpatialLogit(weights, constraints=lambda b: b["x1"] <= 5).fit(X, y), LagDesign()
    marker, parent, doomed = tmp_path / "killed", os.getpid(), design([0, 5]).rho

    def fatal(sample):
        if os.getpid() != parent and sample.rho == doomed and not marker.exists():
            marker.touch()
            os._exit(1)
        return sx.SpatialLag(sample.weights, penalty="scad", n_lams=10).fit(sample.X, sample.y)

    def work(n_jobs):
        return run(design, {"scad": fatal}, 12, n_jobs=n_jobs), fitted.bootstrap(4, n_jobs=n_jobs).draws

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster), joblib.parallel_config(backend="dask"):
        clustered = work(-1)
    assert marker.exists()
    for found, expected in zip(clustered, work(1), strict=True):
        pd.testing.assert_frame_equal(found, expected, check_exact=True)

"""Long work shows its stage on stderr, unless told not to; and nothing that is asked of a fit changes it."""

import time

import numpy as np
import pytest
from helpers import make
from numpy.testing import assert_array_equal

import spatialcvx as sx
from spatialcvx import progress


@pytest.mark.parametrize("wanted", [None, False])
def test_a_single_long_step_is_named_while_it_runs(wanted, monkeypatch, capfd):
    monkeypatch.setattr(progress, "PATIENCE", 0.01)
    monkeypatch.setattr(progress, "HEARTBEAT", 0.01)
    with progress.progress_bar(wanted, "outer"), progress.progress_bar(True, "inner"), progress.stage("a long step"):
        time.sleep(0.6)
    out, err = capfd.readouterr()
    assert out == "" and "inner" not in err
    assert ("a long step" in err) == (wanted is None)


@pytest.mark.parametrize("wanted", [True, False])
def test_reading_a_fit_honours_progress(wanted, capfd):
    X, y, weights = make()
    model = sx.SpatialLag(weights, progress=wanted).fit(X, y)
    capfd.readouterr()
    model.summary()
    assert ("summary" in capfd.readouterr().err) == wanted


def test_refits_leave_a_stochastic_log_determinant_as_it_was():
    rng = np.random.default_rng(0)
    weights, X = sx.Weights.knn(rng.random((600, 2)), 6), rng.normal(size=(600, 2))
    y = weights.solve(0.9, X @ [0.3, 0] + rng.normal(size=600))
    fresh, used = (sx.SpatialLag(weights, method="series").fit(X, y) for _ in range(2))
    used.bootstrap(6, random_state=1)
    assert not used._result.process.graph.sharpen(0.99)
    assert_array_equal(used.coef_table()["std_error"], fresh.coef_table()["std_error"])
    assert_array_equal(used.bootstrap(2).draws, fresh.bootstrap(2).draws)


def test_it_needs_no_console(monkeypatch):
    monkeypatch.setattr("sys.stderr", None)
    sample = sx.simulate.LagDesign(n=30)(0)
    assert len(sx.SpatialLag(sample.weights, progress=True).fit(sample.X, sample.y).bootstrap(2).draws) == 2

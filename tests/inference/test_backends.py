"""Jobs give the same results on each of joblib's backends."""

import joblib
import pytest

from spatialcvx.inference.parallel import run_jobs


@pytest.mark.parametrize("backend", ["multiprocessing", "threading", "sequential"])
def test_any_backend_runs_a_lambda(backend):
    with joblib.parallel_config(backend=backend):
        assert run_jobs(lambda k: k * k, range(5), 2, False, "squares") == [0, 1, 4, 9, 16]

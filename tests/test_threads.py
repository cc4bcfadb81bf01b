"""The library may hold BLAS at one thread, but always gives the user's setting back."""

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import spatialcvx as sx
from spatialcvx.threads import one_thread


def threads():
    return max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")


@pytest.fixture(autouse=True)
def two_threads():
    with threadpool_limits(2, "blas"):
        if threads() != 2:
            pytest.skip("This BLAS has no threads.")
        yield


def test_the_last_to_leave_restores_the_setting():
    first, second = one_thread(), one_thread()
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)  # as two fits in threads may overlap
    meanwhile = threads()
    second.__exit__(None, None, None)
    assert (meanwhile, threads()) == (1, 2)
    with one_thread(False):
        assert threads() == 2


def test_so_does_a_fit_that_fails():
    X, y = np.random.default_rng(0).normal(size=(2, 25, 1))
    with pytest.raises(ValueError, match="instrument"):
        sx.SpatialIV(sx.Weights.lattice(5), w_lags=0).fit(X, y.ravel())
    assert threads() == 2

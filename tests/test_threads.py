"""The library may hold BLAS at one thread, but gives the user's setting back."""

import subprocess
import sys

SCRIPT = """
from concurrent.futures import ThreadPoolExecutor
import joblib, numpy as np, pytest, spatialcvx as sx
from threadpoolctl import threadpool_info

def threads():
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

rng, weights = np.random.default_rng(0), sx.Weights.lattice(7)
X = rng.normal(size=(49, 2))
y = weights.solve(0.3, X.sum(axis=1) + rng.normal(size=49))
model, before = sx.SpatialLag(weights).fit(X, y), threads()
for _ in range(3):
    with pytest.raises(ValueError, match="instrument"):
        sx.SpatialIV(weights, w_lags=0).fit(X, y)
    with joblib.parallel_backend("threading"):
        model.bootstrap(6, n_jobs=2)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: sx.SpatialIV(weights).fit(X, y).coef_table(), range(8)))
    assert threads() == before
"""


def test_after_errors_and_work_in_threads(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    subprocess.run([sys.executable, "-c", SCRIPT], check=True)  # a setting made in this process could hide a leak

import gc
import os

from hypothesis import settings

os.environ["MPLBACKEND"] = "Agg"
# The problems are small, and the tests run in parallel.
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ["NUMBA_DISABLE_JIT"] = "1"  # a peer would take longer to compile than to run
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=12)
settings.load_profile("seeded")


def pytest_configure(config):
    for line in ("error::spatialcvx.SpatialWarning", "error::RuntimeWarning:spatialcvx"):
        config.addinivalue_line("filterwarnings", line)


def pytest_collection_finish():
    gc.freeze()  # else each full collection walks through all that the peers imported
    gc.set_threshold(20_000)

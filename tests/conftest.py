import os

from hypothesis import settings
from threadpoolctl import threadpool_limits

os.environ["MPLBACKEND"] = "Agg"
threadpool_limits(1)  # the problems are small, and the tests run in parallel
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=12)
settings.load_profile("seeded")


def pytest_configure(config):
    for line in ("error::spatialcvx.SpatialWarning", "error::RuntimeWarning:spatialcvx"):
        config.addinivalue_line("filterwarnings", line)

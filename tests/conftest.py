"""Settings for all tests."""

import os

from hypothesis import HealthCheck, settings

os.environ["MPLBACKEND"] = "Agg"
# The workers of pytest-xdist fill the cores already, and spinning BLAS threads would slow them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

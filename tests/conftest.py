import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

pytest_plugins = [
    "support.browser",
    "support.dashboard",
    "support.charger",
    "support.home_assistant",
    "support.mosquitto",
    "support.devices",
    "support.inverter",
    "support.influx",
    "support.web",
]


@pytest.fixture(scope="session")
def real_data():
    """The folder of real scenarios and exports, which may not be redistributed."""
    if not os.environ.get("AIROBE_DATA"):
        pytest.skip("set AIROBE_DATA to the folder of real data")
    return Path(os.environ["AIROBE_DATA"]).resolve()

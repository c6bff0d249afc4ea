import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pytest
import structlog
from hypothesis import HealthCheck, settings

from tests.support.live import Mosquitto, Stage
from tests.support.table import table  # noqa: F401

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

BROKER_FIXTURES = {"mosquitto", "home"}


def pytest_collection_modifyitems(items):
    for item in items:
        if BROKER_FIXTURES.intersection(item.fixturenames):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True)
def _no_settings_from_outside(monkeypatch, tmp_path):
    for name in [name for name in os.environ if name.startswith("KINSELF_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "xdg"))


@pytest.fixture(autouse=True)
def _no_log_level_from_a_command():
    yield
    structlog.reset_defaults()


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def mosquitto(tmp_path):
    broker = Mosquitto(tmp_path)
    broker.start()
    yield broker
    broker.kill()


@pytest.fixture
async def stage(mosquitto, tmp_path, monkeypatch):
    # A process that stalls would end a limp arm's lease. The tests of the lease set their own.
    monkeypatch.setattr("kinself.devices.bridge.LIMP_LEASE_SECONDS", 3600)
    async with Stage(mosquitto, tmp_path / "state") as stage:
        yield stage


@pytest.fixture
async def robot(stage):
    """A stage with the simulator and an untrained agent on it."""
    await stage.simulator()
    await stage.agent()
    await stage.tap.wait("state", arm_online=True, camera_online=True)
    return stage

from functools import cache

import pytest

from kinself.devices.sim.table_camera import TableCamera
from kinself.integrations.view import goal_sender, server


@pytest.fixture(scope="module", autouse=True)
def _for_a_shared_machine():
    """A stall closes no browser and ends no limpness, and a camera draws its picture only once."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(goal_sender, "RELOAD_SECONDS", 600)
        patch.setattr(server, "SILENT_SECONDS", 600)
        patch.setattr("kinself.devices.bridge.LIMP_LEASE_SECONDS", 3600)
        patch.setattr(TableCamera, "jpeg", cache(TableCamera.jpeg))
        yield

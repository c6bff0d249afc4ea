"""The worker's typed interface, through the pipe's format but in one process."""

import inspect

import numpy as np
import pytest

from kinself.planning.api import PlanningApi
from kinself.planning.results import ModelStatus
from kinself.scene.scene import Scene
from kinself.worker import ipc
from kinself.worker.api import StartupApi, WorkerApi, WorkerClient
from kinself.worker.config import LearnerSpec, WorkerConfig
from kinself.worker.server import WorkerServer
from tests.support.stores import DESK, LAYOUT, fill


def ask(server, name, arguments):
    body = slice(ipc.HEADER.size, None)
    return ipc.unpack(server.answer(ipc.pack([name, arguments])[body])[body])


@pytest.fixture
def server(tmp_path):
    fill(tmp_path, 30)
    choice = LearnerSpec(name="neighbors")
    config = WorkerConfig(
        folder=tmp_path, plugins=tmp_path, arm=DESK.info, choice=choice, link_radius=0.02
    )
    server = WorkerServer()
    assert ask(server, "open", [config.model_dump_json()]) == ["value", None]
    return server


def test_the_client_has_each_method_of_the_three_protocols():
    def methods(*kinds):
        members = (inspect.getmembers(kind, inspect.isfunction) for kind in kinds)
        return [name for found in members for name, _ in found if not name.startswith("_")]

    assert sorted(methods(StartupApi, WorkerApi, PlanningApi)) == methods(WorkerClient)


async def test_a_call_returns_its_declared_type(server):
    async def call(name, arguments):
        kind, value = ask(server, name, arguments)
        assert kind == "value"
        return value

    client = WorkerClient(call)
    status = await client.sync(Scene(), 0.0)
    assert isinstance(status, ModelStatus)
    assert status.samples == 30
    prediction = await client.predict(LAYOUT.arm.home[None])
    assert np.isfinite(prediction.positions).all()


def test_a_method_outside_the_protocols_is_a_fault(server):
    kind, message = ask(server, "_reset_sample_state", [])
    assert kind == "fault"
    assert "cannot serve" in message


def test_a_worker_that_is_not_open_does_not_sync():
    kind, message = ask(WorkerServer(), "sync", [None])
    assert kind == "fault"
    assert "cannot serve" in message

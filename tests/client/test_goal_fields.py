"""`Client`, the command line and MCP offer the fields that the protocol declares."""

import inspect
import json

import numpy as np
import pytest
from typer.main import get_command

from kinself.client import Client
from kinself.integrations.mcp import arguments, server
from kinself.protocol.goals import GOALS
from kinself.protocol.values import Orientation
from tests.support.canned import CannedAgent
from tests.support.commands import app


@pytest.mark.parametrize("kind", GOALS)
def test_each_interface_offers_every_field(kind):
    fields = GOALS[kind].own_fields()
    assert set(fields) <= set(inspect.signature(getattr(Client, kind)).parameters)
    commands = get_command(app).commands
    command = (commands["routine"].commands if kind == "run" else commands)[kind.replace("_", "-")]
    fields = {name: field for name, field in fields.items() if name != "held"}  # it asks for that
    helps = {p.name: p.help for p in command.params}
    assert all(helps[name] for name, field in fields.items() if not field.is_required())
    if kind in arguments.GOALS:
        schema = server._describe(kind).input_schema
        assert set(schema["properties"]) == set(fields)
        assert "prefixItems" not in json.dumps(schema)


async def test_the_client_takes_arrays_generators_and_bare_corners(stage):
    agent = await CannedAgent(stage, goal={"state": "succeeded"}).start()
    corners = iter([np.array([1, 0, 0]), {"position": (np.float32(0.5), 0, 0)}])
    await stage.client.follow(corners, tolerance=np.float32(0.25), frame=np.int64(3))
    sent = agent.received["goal"]
    assert sent["path"] == [{"position": [1, 0, 0]}, {"position": [0.5, 0, 0]}]
    assert (sent["tolerance"], sent["frame"]) == (0.25, "3")
    await stage.client.reach([0, 0, 0], Orientation(x=0, y=0, z=0, w=1))  # as `predict` gives it
    assert agent.received["goal"]["orientation"]["w"] == 1
    with pytest.raises(TypeError, match="tolerence"):
        await stage.client.reach([0, 0, 0], tolerence=0.1)

"""Every user writes to every topic while every user listens. What arrives is what is allowed."""

import asyncio
import contextlib
import json

import pytest

from kinself.client import Client, NoAnswer
from kinself.daemon.agent import serve
from kinself.devices.bridge import ArmBridge
from kinself.devices.sim.arm import SimArm
from kinself.devices.sim.options import SimOptions
from kinself.integrations.home_assistant.discovery import DiscoveryPublisher
from kinself.mqtt.connection import Connection
from kinself.mqtt.stop_sender import send_stop
from kinself.protocol.agent import Status
from kinself.protocol.requests import VERBS
from kinself.protocol.schema import schemas
from kinself.settings import Settings
from tests.support.live import FAST, Tap, until
from tests.support.stores import DESK

ASSISTANTS_VERBS = "cancel", "locate", "camera/list", "pose/list", "keepout/list", "tool/list"
# topic: (who may write, who may read besides the owner)
ROLES = "agent arm camera owner assistant home-assistant"
RIGHTS = {
    **{f"request/{verb}": ("owner", "agent") for verb in VERBS},
    **{f"response/{verb}": ("agent", "") for verb in VERBS},
    **{f"request/{verb}": ("owner assistant", "agent") for verb in ASSISTANTS_VERBS},
    **{f"response/{verb}": ("agent", "assistant") for verb in ASSISTANTS_VERBS},
    "stop": (f"{ROLES} hub", f"{ROLES} hub"),
    "response/stop": ("agent", "assistant"),
    "goal": ("owner assistant hub", "agent hub"),
    "goal/status": ("agent hub", "assistant hub"),
    "status": ("agent hub", "agent camera assistant home-assistant hub"),
    "state": ("agent hub", "camera assistant hub"),
    "event": ("agent", "assistant home-assistant"),
    "health": ("agent hub", "hub"),
    "arm/command": ("agent", "arm"),
    "arm/limp": ("agent", "arm"),
    "arm/halt": ("agent", "arm"),
    "arm/info": ("arm", "agent"),
    "arm/status": ("arm", "agent assistant"),
    "arm/state": ("arm", "agent arm assistant"),
    "arm/result": ("arm", "agent"),
    "camera/top/observation": ("camera", "agent"),
    "camera/top/motion": ("camera", "agent"),
    "camera/top/motion/get": ("camera agent", "camera"),
    "camera/top/snapshot": ("camera", "assistant"),
    "camera/top/snapshot/get": ("camera owner assistant", "camera"),
    "request/locate": ("owner assistant", "agent camera"),
    "request/objects": ("owner assistant", "agent camera"),
    "response/objects": ("agent", "assistant"),
    "request/camera/list": ("owner assistant", "agent camera"),
    "request/solve": ("owner", "agent camera"),
    "request/plan": ("owner", "agent camera"),
    "request/resume": ("owner hub", "agent hub"),
    "request/learner/use": ("owner hub", "agent hub"),
    "request/learner/list": ("owner home-assistant", "agent"),
    "request/pose/list": ("agent owner assistant home-assistant", "agent"),
    "response/pose/list": ("agent", "agent assistant home-assistant"),
    **{f"response/{v}": ("agent", "home-assistant") for v in VERBS if v.startswith("learner/")},
    "request/routine/list": ("owner assistant home-assistant", "agent"),
    "response/routine/list": ("agent", "assistant home-assistant"),
    "sim/guide": ("", ""),
    "sim/change": ("", ""),
    "unheard-of": ("hub", "hub"),
}
ROBOTS = "arm", "other"


def users(robot, roles):
    return {role if role == "hub" else f"{robot}.{role}" for role in roles.split()}


def rights():
    announcers = {f"{robot}.home-assistant" for robot in ROBOTS}
    table = {
        "homeassistant/status": ({"hub"}, {"hub", *announcers}),
        "homeassistant/lock/door/front/config": ({"hub"}, {"hub"}),
        "zigbee2mqtt/lamp/set": ({"hub"}, {"hub"}),
    }
    for robot in ROBOTS:
        for topic, (writers, readers) in RIGHTS.items():
            table[f"kinself/{robot}/{topic}"] = (
                users(robot, writers),
                users(robot, readers + " owner"),
            )
        both = users(robot, "home-assistant hub")
        table[f"homeassistant/button/kinself-{robot}/stop/config"] = both, both
    return table


@contextlib.asynccontextmanager
async def connected(*connections):
    tasks = [asyncio.create_task(connection.run()) for connection in connections]
    try:
        await until(lambda: all(connection.connected for connection in connections))
        yield
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)


async def test_each_user_reads_and_writes_exactly_its_topics(home):
    table, arrived = rights(), set()

    def link_of(user):
        def on_message(topic, payload, _retained):
            arrived.add((payload.decode(), topic, user))

        return Connection(home.address(user), ["#"], on_message, prefix="")

    connections = {user: link_of(user) for robot in ROBOTS for user in users(robot, f"{ROLES} hub")}
    async with connected(*connections.values()):
        for user, connection in connections.items():
            for topic in table:
                connection.send(topic, user.encode(), held=True)
            assert await connection.flush(60)
        for robot in ROBOTS:  # whoever has heard this has heard all that came before
            connections["hub"].send(f"kinself/{robot}/stop", b"end")
        await until(
            lambda: sum(sender == "end" for sender, _, _ in arrived) == len(connections) + 1
        )
    allowed = {(w, topic, r) for topic, (ws, rs) in table.items() for w in ws for r in rs}
    assert {message for message in arrived if message[0] != "end"} == allowed


def test_the_table_covers_the_protocol():
    own = {
        topic for topic in schemas() if not topic.startswith(("request/", "response/", "camera/"))
    }
    assert own <= RIGHTS.keys()


async def test_a_camera_cannot_pose_as_the_agent_by_its_will_or_its_client_id(home):
    received, changes = [], []
    agent = Connection(home.address("arm.agent"), [], print, role="agent", changed=changes.append)
    owner = Connection(home.address("arm.owner"), ["#"], lambda topic, *_: received.append(topic))
    will = "status", Status(online=False)
    camera = Connection(home.address("arm.camera"), [], print, role="agent", will=will)
    async with connected(agent, owner), connected(camera):
        camera._session.client._client.socket().shutdown(2)
        await until(lambda: camera.failure and camera.connected)
        agent.send("event", b"{}")
        assert await until(lambda: received) == ["event"]
        assert changes == [True]


@pytest.mark.parametrize("user", ["arm.owner", "arm.assistant"])
async def test_the_will_of_a_user_who_sends_goals_reaches_the_agent(home, user):
    received = []
    agent = Connection(home.address("arm.agent"), ["request/#"], lambda *got: received.append(got))
    async with connected(agent), Client(home.address(user)) as client:
        client._connection._connection.drop()
        topic, payload, _ = (await until(lambda: received))[0]
    assert (topic, json.loads(payload)["client"]) == ("request/cancel", client._name)


async def test_a_user_who_may_not_cancel_can_still_stop_through_a_client(home):
    async with Client(home.address("arm.camera")) as client:
        assert not (await client.stop()).undelivered


async def test_agent_and_announcer_can_do_their_work_with_their_own_rights(home, tmp_path):
    def settings(user):
        return Settings(**dict(home.address(user)), tip="7", state_dir=tmp_path)

    received, shutdown = set(), asyncio.Event()
    hub = Connection(home.address("hub"), ["#"], lambda topic, *_: received.add(topic), prefix="")
    async with connected(hub), asyncio.TaskGroup() as group:
        group.create_task(serve(settings("arm.agent"), shutdown))
        group.create_task(DiscoveryPublisher(settings("arm.home-assistant")).run(shutdown))
        await until(lambda: "homeassistant/select/kinself-arm/learner/config" in received)
        shutdown.set()


async def test_stop_and_resume_work_with_each_roles_own_rights(home, tmp_path):
    arm = SimArm(DESK, SimOptions(**FAST))
    shutdown = asyncio.Event()
    chosen = Settings(**dict(home.address("arm.agent")), tip="7", state_dir=tmp_path / "state")
    tap = Tap(home.address("arm.owner"))
    async with connected(tap.connection), asyncio.TaskGroup() as group:
        group.create_task(ArmBridge(home.address("arm.arm"), arm).run(shutdown))
        group.create_task(serve(chosen, shutdown))
        await tap.wait("status", online=True)
        await tap.wait("state", arm_online=True)
        assert (await send_stop(home.address("arm.owner"))).confirmed_by == ["agent", "arm"]
        tap.send("request/resume", b"")
        tap.send("goal", {"id": "a", "kind": "go", "pose": "home"})
        assert ((await tap.final("a"))["state"], arm.moves) == ("succeeded", 1)
        shutdown.set()


async def test_a_stop_that_the_access_list_drops_is_not_called_sent(home, monkeypatch):
    async with (
        Client(home.address("arm.camera")) as ours,
        Client(home.address("other.owner")) as theirs,
    ):
        await ours.stop()
        monkeypatch.setattr("kinself.mqtt.stop_sender.BROKER_SECONDS", 1)
        with pytest.raises(NoAnswer, match="did not pass the stop on"):
            await theirs.stop()

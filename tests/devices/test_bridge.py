import signal

import numpy as np
import pytest

from kinself.devices.bridge import ArmBridge
from kinself.protocol.devices import ArmInfo
from tests.support.live import until

JOINT = {"name": "elbow", "kind": "revolute", "min": -1, "max": 1, "max_velocity": 1}


class Endless:
    """A drive that moves until it is halted."""

    info = ArmInfo.model_validate({"joints": [JOINT], "home": [0]})
    has_encoders = True
    temperatures = warning = tracking_error = gripping = None

    def __init__(self):
        self.joints, self.moves, self.moving, self.error = np.zeros(1), 0, False, None

    async def follow(self, path, times, halt):
        if self.error:
            raise self.error
        self.moves += 1
        self.moving = True
        await halt.wait()
        self.moving = False
        return "stopped", ""


def command(name="a", to=0.5, seconds=1.0):
    return {"id": name, "waypoints": [[to]], "times": [seconds]}


@pytest.fixture
async def drive(stage):
    drive = Endless()
    stage.start("arm", ArmBridge(stage.address, drive).run)
    await stage.tap.wait("arm/status", online=True)
    return drive


@pytest.mark.parametrize(
    ("order", "complaint"),
    [
        (command(to=45), "degrees"),
        (command(seconds=0.1), "exceed"),
        (command(to=float("nan")), ""),
        (command() | {"times": [1, 2]}, "must rise"),
    ],
)
async def test_a_bad_command_moves_nothing(stage, drive, order, complaint):
    stage.tap.send("arm/command", order)
    stage.tap.send("arm/command", command("after", to=2))
    await stage.tap.wait("arm/result", id="after")
    assert drive.moves == 0
    assert complaint in " ".join(r["message"] for r in stage.tap.all("arm/result", id="a"))


@pytest.mark.parametrize(("topic", "payload"), [("stop", b"\xff"), ("arm/halt", b"{}")])
async def test_it_halts_without_an_agent_and_runs_one_command_once(stage, drive, topic, payload):
    for name in "aab":
        stage.tap.send("arm/command", command(name))
    await stage.tap.wait("arm/result", id="b", outcome="rejected")
    stage.tap.send(topic, payload)
    assert (await stage.tap.wait("arm/result", id="a"))["outcome"] == "stopped"
    assert drive.moves == 1


async def outcome_of(stage, name):
    """Of a command that is halted as soon as it has been taken."""
    stage.tap.send("arm/command", command(name))
    stage.tap.send("arm/halt", b"")
    return (await stage.tap.wait("arm/result", id=name))["outcome"]


async def stop(stage):
    """Returns the bridge's name for the stop, once both of its copies have arrived."""
    since = len(stage.tap.received)
    stage.tap.send("stop", b"")
    return (await until(lambda: stage.tap.all("arm/status", since)[1:]))[0]["stopped"]


async def test_it_holds_a_stop_without_any_agent_and_heeds_no_request(stage, drive):
    await stop(stage)
    assert await outcome_of(stage, "a") == "rejected"
    stage.tap.send("request/resume", b"")
    assert (await outcome_of(stage, "b"), drive.moves) == ("rejected", 0)


async def test_the_agents_resume_lifts_only_the_stop_that_it_names(stage, drive):
    older = await stop(stage)
    newer = await stop(stage)
    stage.tap.send("arm/halt", {"resume": older})
    assert await outcome_of(stage, "a") == "rejected"
    stage.tap.send("arm/halt", {"resume": newer})
    assert (await outcome_of(stage, "b"), drive.moves) == ("stopped", 1)


async def test_a_stop_outlasts_the_bridge_and_the_broker_until_a_resume(stage, tmp_path):
    async def restart():
        await stage.end("arm")
        stage.broker.kill()
        await until(lambda: not stage.tap.connection.connected)
        stage.broker.start()
        await stage.tap.connection.until_connected()
        return await start()

    async def start():
        since = len(stage.tap.received)
        stage.start("arm", ArmBridge(stage.address, Endless(), stop_file=tmp_path / "a/b").run)
        return await stage.tap.wait("arm/status", since, online=True)

    await start()
    await stop(stage)
    assert "stopped" in await restart()
    await stage.agent()
    await stage.tap.wait("state", activity="stopped")
    since = len(stage.tap.received)
    await stage.client.resume()
    await stage.tap.wait("arm/status", since, stopped=None)
    await stage.end("agent")
    assert "stopped" not in await restart()


async def test_what_the_driver_knows_of_its_motors_is_published(stage, drive):
    drive.temperatures = np.array([61.0])
    drive.warning = "elbow is hot."
    drive.tracking_error = np.array([0.02])
    await stage.tap.wait("arm/state", temperatures=[61], warning="elbow is hot.")
    await outcome_of(stage, "a")
    assert stage.tap.all("arm/result")[0]["tracking_error"] == [0.02]
    since = len(stage.tap.received)
    drive.temperatures = [float("nan")]
    await stage.tap.wait("arm/state", since, temperatures=None, joints=[0])


async def test_a_joint_just_outside_its_limit_may_come_back(stage, drive):
    drive.joints[0] = 1.01
    stage.tap.send("arm/command", command(to=0.9))
    assert await until(lambda: drive.moving)


async def test_a_retained_command_is_an_old_order(stage):
    stage.tap.send("arm/command", command(), retain=True)
    await stage.tap.wait("arm/command")
    drive = Endless()
    stage.start("arm", ArmBridge(stage.address, drive).run)
    await stage.tap.wait("arm/status", online=True)
    stage.tap.send("arm/command", command("after", to=2))
    await stage.tap.wait("arm/result", id="after")
    assert drive.moves == 0


async def test_it_halts_when_the_broker_dies(stage, drive):
    stage.tap.send("arm/command", command())
    await until(lambda: drive.moving)
    stage.broker.kill()
    assert await until(lambda: not drive.moving)


async def test_it_halts_when_the_broker_falls_silent_before_mqtt_would_notice(stage, monkeypatch):
    monkeypatch.setattr("kinself.mqtt.connection.KEEPALIVE_SECONDS", 3600)
    drive = Endless()
    bridge = ArmBridge(stage.address, drive)
    stage.start("arm", bridge.run)
    await until(lambda: len(stage.tap.all("arm/state")) > 1)
    stage.tap.send("arm/command", command())
    await until(lambda: drive.moving)
    stage.broker._process.send_signal(signal.SIGSTOP)
    try:
        await until(lambda: not drive.moving)
        assert bridge.connection.connected
    finally:
        stage.broker._process.send_signal(signal.SIGCONT)


async def test_a_drive_that_crashes_still_gives_a_result(stage, drive):
    drive.error = ZeroDivisionError()
    stage.tap.send("arm/command", command())
    assert "ZeroDivisionError" in (await stage.tap.wait("arm/result", id="a"))["message"]

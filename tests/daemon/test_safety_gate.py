"""Every refusal of the gate, without a broker."""

from types import SimpleNamespace
from unittest.mock import AsyncMock, Mock

import numpy as np
import pytest

from kinself.daemon.arm_proxy import ArmProxy
from kinself.daemon.safety_gate import SafetyGate
from kinself.errors import Refusal
from kinself.mqtt.stop_latch import StopLatch
from kinself.planning.results import MotionPlan
from kinself.protocol.codec import encode
from kinself.protocol.devices import ArmInfo, ArmState, ArmStatus
from kinself.scene.scene import Scene, SceneChanged

JOINT = {"name": "pan", "kind": "revolute", "min": -1, "max": 1, "max_velocity": 2}
INFO = ArmInfo.model_validate({"joints": [JOINT], "home": [0]})


class Bench:
    """A gate that lets a move from 0 to 0.5 through, until something is changed."""

    def __init__(self):
        self.latch = StopLatch()
        self.channel = SimpleNamespace(connected=True, main=Mock())
        self.arm = ArmProxy(Mock(), lambda _info: None, INFO)
        self.says("info", INFO)
        self.says("status", ArmStatus(online=True))
        self.reads(0)
        self.plan([0, 0.5])
        scene = SimpleNamespace(current=Scene(revision=3))
        self.gate = SafetyGate(self.channel, self.latch, self.arm, scene, 0.5, AsyncMock())

    def says(self, topic, message):
        self.arm.on_message(f"arm/{topic}", encode(message), False)

    def reads(self, angle):
        self.says("state", ArmState(joints=[angle]))

    def plan(self, angles, revision=3):
        self.route = MotionPlan(np.array(angles, float)[:, None], revision)

    def send(self, careful=False, lag_offset=None):
        self.gate.send(self.route, np.zeros(1), careful=careful, lag_offset=lag_offset)
        topic, command = self.channel.main.send.call_args.args
        assert topic == "arm/command"
        return command


REFUSALS = {
    "a pending stop": (lambda b: b.latch.stop_directly(), "stopped", "resume"),
    "a latched stop": (lambda b: b.latch.stop_once(), "stopped", "resume"),
    "a stop that the bridge holds": (
        lambda b: b.says("status", ArmStatus(online=True, stopped="a")),
        "stopped",
        "resume",
    ),
    "no broker": (lambda b: setattr(b.channel, "connected", False), "arm_offline", "broker"),
    "no bridge": (lambda b: b.says("status", ArmStatus(online=False)), "arm_offline", "bridge"),
    "another arm": (
        lambda b: b.says("info", INFO.model_copy(update={"home": [0.1]})),
        "arm_offline",
        "bridge",
    ),
    "a reading far outside": (lambda b: b.reads(1.3), "arm_refused", "far outside"),
    "moved during planning": (lambda b: b.reads(0.1), "busy", "was moved"),
    "a path past a limit": (lambda b: b.plan([0, 1.01]), "invalid", "joint limits"),
    "a path with NaN": (lambda b: b.plan([0, np.nan]), "invalid", "joint limits"),
}


@pytest.mark.parametrize("case", REFUSALS)
def test_it_refuses_and_sends_nothing(case):
    change, reason, said = REFUSALS[case]
    bench = Bench()
    change(bench)
    with pytest.raises(Refusal, match=said) as refusal:
        bench.send()
    assert refusal.value.reason == reason
    bench.channel.main.send.assert_not_called()


def test_it_refuses_a_plan_for_an_older_scene():
    bench = Bench()
    bench.plan([0, 0.5], revision=2)
    with pytest.raises(SceneChanged):
        bench.send()
    bench.channel.main.send.assert_not_called()


@pytest.mark.parametrize(("careful", "limit"), [(False, 1.0), (True, 0.5)])
def test_a_sound_move_goes_out_within_its_speed(careful, limit):
    command = Bench().send(careful)
    speeds = np.diff([0, *np.ravel(command.waypoints)]) / np.diff([0, *command.times])
    assert command.waypoints[-1] == [0.5]
    assert 0.8 * limit < speeds.max() <= limit + 1e-9


def test_the_jaws_move_within_their_limits_and_do_not_slow_a_bent_path():
    jaw = JOINT | {"name": "jaw", "kind": "gripper"}
    info = ArmInfo.model_validate({"joints": [JOINT, jaw], "home": [0, 0]})

    def seconds(opening, path):
        bench = Bench()
        bench.says("info", info)
        bench.arm.bind(info)
        bench.says("state", ArmState(joints=[0, 0]))
        bench.plan(path)
        command, took = bench.gate.send(bench.route, np.array([0.0, opening]), careful=False)
        assert command.path[-1] == pytest.approx([path[-1], opening])
        assert np.abs(np.diff(command.path, axis=0) / np.diff(command.times)[:, None]).max() < 1.001
        return took

    assert seconds(0.3, [0, 0.02, 0.5]) == pytest.approx(seconds(0, [0, 0.5]), abs=0.01)
    assert seconds(0.9, [0, 0.1]) == pytest.approx(seconds(0.9, [0, 0]))


def test_a_lag_offset_shifts_the_whole_move_and_stays_within_the_limits():
    command = Bench().send(lag_offset=np.array([0.6]))
    speeds = np.diff([0, *np.ravel(command.waypoints)]) / np.diff([0, *command.times])
    assert (command.waypoints[0], command.waypoints[-1]) == ([0.6], [1])
    assert speeds.max() <= JOINT["max_velocity"]


def test_a_joint_just_outside_its_limit_first_comes_back():
    bench = Bench()
    bench.reads(1.01)
    bench.plan([1, 0.5])
    assert bench.send().waypoints[0] == [1]

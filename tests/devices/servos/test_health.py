"""Heat, alarms, firmware, turn counts and the rest pose."""

import asyncio

import numpy as np
import pytest

from kinself.devices.servos.bus import ServoFault
from tests.devices.servos.bench import TICK, driving, move, start_bridge
from tests.devices.servos.emulator import OVERHEAT, OVERLOAD

feetech = pytest.mark.parametrize("chain", ["feetech"], indirect=True)
dynamixel = pytest.mark.parametrize("chain", ["dynamixel"], indirect=True)
REST = dict.fromkeys(
    ["shoulder_pan", "shoulder_lift", "elbow_flex", "wrist_flex", "wrist_roll"], 0.2
)


async def test_heat_and_alarms_are_noticed_while_the_arm_only_holds(chain):
    with driving(chain) as arm:
        assert arm.warning is None
        chain[2]["temperature"] = 63
        chain.sleep(2.1)
        await arm.poll()
        assert arm.temperatures == [30, 63, 30, 30, 30, 30]
        assert "shoulder_lift" in arm.warning and "go rest" in arm.warning
        chain[3].alarm = OVERHEAT
        await arm.poll()
        assert "elbow_flex (servo 3) reports overheating" in arm.warning
        chain[2]["temperature"], chain[3].alarm = 40, 0
        chain.sleep(2.1)
        await arm.poll()
        assert arm.warning is None


@feetech
async def test_the_bridge_publishes_temperatures_warning_and_tracking_error(stage, chain):
    chain[2]["temperature"] = 63
    await start_bridge(stage, chain)
    state = await stage.tap.wait("arm/state")
    assert state["temperatures"][1] == 63 and "shoulder_lift" in state["warning"]
    stage.tap.send("arm/command", {"id": "a", "waypoints": [[0.05, 0, 0, 0, 0, 0]], "times": [0.2]})
    assert len((await stage.tap.wait("arm/result"))["tracking_error"]) == 6


@feetech
async def test_a_grippers_overload_is_no_fault(chain):
    chain[6].alarm = OVERLOAD
    with driving(chain) as arm:
        assert await move(arm, 0.2, shoulder_pan=0.05) == ("done", "")


@pytest.mark.slow
@pytest.mark.parametrize("lands_early", [False, True])
@feetech
async def test_the_torque_goes_off_at_the_rest_pose_and_nowhere_near_it(chain, lands_early):
    with driving(chain, each={"rest": 0.2}) as arm:
        assert arm.info.rest == [0.2] * 6
        await move(arm, 0.3, **REST | {"elbow_flex": 0.19})
        assert all(servo["torque"] for servo in chain)
        await move(arm, 0.5, shoulder_lift=-0.4)
        chain[2].walls = 0, 2048 + 0.2 / TICK - 50 * lands_early
        assert await move(arm, 1.0, **REST) == ("done", "")
    assert not any(servo["torque"] for servo in chain)


@feetech
async def test_the_arm_lands_slowly_and_lies_on_its_support_before_the_torque_goes_off(chain):
    shoulder, support, states = chain[2], 2048 + 0.2 / TICK - 10, []
    shoulder.weight, shoulder.walls = -0.1, (0, support)
    chain.each_step = lambda: states.append([shoulder["torque"], shoulder.speed, shoulder.effort])
    with driving(chain, each={"rest": 0.2}) as arm:
        await move(arm, 0.3, shoulder_lift=-0.3)
        assert await move(arm, 0.6, **REST) == ("done", "")
    _, speeds, efforts = np.transpose([state for state in states if state[0]])
    assert shoulder.shaft == support and not shoulder["torque"]
    assert 0 < speeds[speeds > 0][-1] < 100  # ticks a second
    assert np.abs(efforts[-1]) < 0.01


@feetech
async def test_a_halt_while_the_arm_is_laid_down_leaves_it_holding(chain):
    shoulder, halt = chain[2], asyncio.Event()
    shoulder.weight = -0.1  # with nothing under it, it sinks past the rest pose
    chain.each_step = lambda: shoulder.shaft > 2048 + 0.2 / TICK + 20 and halt.set()
    with driving(chain, each={"rest": 0.2}) as arm:
        path = np.array([arm.joints, [0.2] * 5 + [arm.joints[5]]])
        assert await arm.follow(path, np.array([0, 0.3]), halt) == ("stopped", "")
    assert all(servo["torque"] for servo in chain)


@pytest.mark.slow
@feetech
async def test_the_arm_holds_if_it_is_blocked_on_the_way_to_rest_or_grips_something(chain):
    chain[6].shaft, chain[6].walls = 2200, (2180, 4000)
    with driving(chain, each={"rest": 0.2}) as arm:
        await move(arm, 0.5, shoulder_lift=-0.6)
        chain[2].walls = 0, 1950
        assert (await move(arm, 1.0, **REST))[0] == "blocked"
        assert all(servo["torque"] for servo in chain)
        chain[2].walls = 0, 4000
        outcome, message = await move(arm, 1.0, **REST, gripper=0.0)
    assert outcome == "done" and "holds something" in message
    assert all(servo["torque"] for servo in chain)


@feetech
def test_a_rest_pose_outside_narrowed_limits_is_dropped_with_a_note(chain):
    with driving(chain, each={"rest": 1.5}) as arm:
        assert arm.info.rest is None and "shoulder_pan" in arm.mapping.notes[0]


@feetech
def test_mixed_firmware_is_named(chain):
    chain[3]["minor"] = 9
    named = r"firmware .* 3\.9 in elbow_flex \(servo 3\)"
    with pytest.raises(ServoFault, match=named), driving(chain, timeout=0.1):
        pass


@pytest.mark.parametrize("turns", [-1, 1])
@dynamixel
async def test_a_koch_joint_that_wakes_in_another_turn_goes_the_short_way(chain, turns):
    chain[2]["mode"] = 4
    chain[2].shaft += 4096 * turns
    with driving(chain) as arm:
        assert arm.joints[1] == 0
        assert await move(arm, 0.3, shoulder_lift=0.1) == ("done", "")
    travel = [(shafts[1] - 4096 * turns - 2048) * TICK for _, shafts in chain.history]
    assert (min(travel), max(travel)) == pytest.approx((0, 0.1), abs=0.01)


@dynamixel
def test_in_plain_position_mode_it_gets_advice_that_helps(chain):
    chain[2].shaft += 4096
    with pytest.raises(ServoFault, match=r"shoulder_lift .*extended position"), driving(chain):
        pass

import asyncio

import numpy as np
import pytest

from kinself.devices.servos.bus import ServoFault
from kinself.devices.servos.move import GENTLE_START
from kinself.devices.servos.trajectory import Trajectory
from kinself.planning.trajectory import time_parameterise
from tests.devices.servos.bench import TICK, driving, go, move, warm_up
from tests.devices.servos.emulator import OVERHEAT, OVERLOAD


def goals(servo):
    return [value for name, value in servo.writes if name == "goal"]


async def test_nothing_is_written_before_the_first_command(chain):
    with driving(chain) as arm:
        await arm.poll()
    assert not any(servo.writes for servo in chain)


async def test_the_goal_is_set_to_the_present_position_before_the_torque_comes_on(chain):
    chain[2]["goal"] = 1000
    with driving(chain) as arm:
        chain[2].shaft = chain[2].target = 2500  # by hand
        assert await move(arm, shoulder_pan=0.1) == ("done", "")
    assert chain[2].writes[0] == ("goal", 2500)
    assert {round(shafts[1]) for _, shafts in chain.history} == {2500}


async def test_the_first_move_creeps_off_and_later_ones_keep_their_time(chain):
    with driving(chain) as arm:
        await move(arm, shoulder_pan=1.0)
        first = chain.now
        await move(arm, shoulder_pan=0.0)
    early = [shafts[0] for at, shafts in chain.history if at <= 1]
    assert (max(early) - 2048) * TICK < 0.16
    assert 2 < first < 2 * 1.0 + 5  # the agent waits that long
    assert chain.now - first < 1.5


async def test_a_rough_move_rests_sooner_and_near_its_end(chain):
    chain.assemble(volts=5, payload=0.1)
    targets = np.random.default_rng(1).uniform(-0.3, 0.3, (6, 6)) * [1, 1, 1, 1, 1, 0]
    seconds = {}
    with driving(chain) as arm:
        for rough in False, True:
            await go(arm, targets[-1] * 0.9)
            began = chain.now
            for target in targets:
                assert await go(arm, target, rough=rough) == ("done", "")
                reported = arm.joints
                assert np.abs(reported - target).max() <= 9 * TICK
                chain.sleep(0.3)
                await arm.poll()
                assert np.abs(arm.joints - reported).max() < 1.5 * TICK
            seconds[rough] = chain.now - began
    assert seconds[True] < seconds[False] - 0.1


def test_the_agents_ramp_at_the_default_speed_needs_no_lead_in():
    waypoints, times = time_parameterise(np.array([[0.0], [1.0]]), np.array([0.75]), np.array([3]))
    ramp = Trajectory(np.vstack([0, waypoints]) / TICK, np.append(0, times))
    assert ramp.derivatives(0.0)[0] < GENTLE_START


async def test_a_move_that_goes_onward_is_done_sooner_and_stays_at_its_end(chain):
    targets = np.random.default_rng(1).uniform(-0.3, 0.3, (6, 6)) * [1, 1, 1, 1, 1, 0]
    seconds = {}
    with driving(chain) as arm:
        await warm_up(arm)
        for onward in False, True:
            await go(arm, targets[-1])
            began = chain.now
            for target in targets:
                assert await go(arm, target, onward=onward) == ("done", "")
                chain.sleep(0.3)
                await arm.poll()
                assert np.abs(arm.joints - target).max() < 3.5 * TICK
            seconds[onward] = chain.now - began
    assert seconds[True] < seconds[False] - 0.1


async def test_a_busy_computer_slows_the_move_and_never_makes_it_jump(chain):
    with driving(chain) as arm:
        await warm_up(arm)
        chain.sleep = lambda _seconds, sleep=chain.sleep: sleep(0.5)
        assert await move(arm, 0.8, shoulder_pan=1.2) == ("done", "")
    friction = 0.01  # fed forward as the joint starts
    assert np.abs(np.diff(goals(chain[1]))).max() * TICK <= 1.5 * 0.04 + friction


@pytest.mark.slow
@pytest.mark.parametrize("seconds", [0.7, 6.0])
async def test_a_stall_is_blocked_at_once_and_the_pushing_ends(chain, seconds):
    chain[3].walls = 0, 2300
    with driving(chain) as arm:
        await warm_up(arm)
        outcome, message = await move(arm, seconds, elbow_flex=1.0, shoulder_pan=1.0)
    assert outcome == "blocked" and "elbow_flex" in message and "shoulder_pan" not in message
    assert (max(goals(chain[3])) - 2300) * TICK < 0.1 + 0.2 / seconds
    chain.sleep(0.2)
    assert abs(chain[3].effort) < 0.02
    assert all(servo["torque"] for servo in chain)


@pytest.mark.slow
async def test_an_obstacle_just_before_the_end_is_not_leant_on(chain):
    chain[3].walls = 0, 2300
    with driving(chain) as arm:
        assert (await move(arm, elbow_flex=252 * TICK + 0.06))[0] == "blocked"
    chain.sleep(0.2)
    assert abs(chain[3].effort) < 0.02


@pytest.mark.slow
async def test_a_heavy_joint_arrives_all_the_same(chain):
    with driving(chain) as arm:
        for weight, target in [(0.2, 0.5), (0.05, -0.5), (0.3, 0.0)]:
            chain[2].weight = weight
            chain.sleep(0.5)
            assert await move(arm, shoulder_lift=target) == ("done", "")
            assert arm.joints[1] == pytest.approx(target, abs=0.005)


async def test_a_stiff_servo_is_caught_by_its_effort_alone(chain):
    chain[3].walls, chain[3].GAIN = (0, 2300), 1 / 40
    chain[3].TOP_SPEED = 2000
    with driving(chain) as arm:
        assert (await move(arm, elbow_flex=252 * TICK + 0.045))[0] == "blocked"


async def test_something_soft_that_gives_way_slowly_is_a_stall_too(chain):
    with driving(chain) as arm:
        await warm_up(arm)
        chain.each_step = lambda: setattr(chain[3], "walls", (0, chain[3].shaft + 3))
        assert (await move(arm, elbow_flex=1.2))[0] == "blocked"


async def test_a_load_spike_and_a_heavy_arm_at_full_speed_are_no_stall(chain):
    chain[2].weight = 0.3
    with driving(chain) as arm:
        await warm_up(arm)
        chain.each_step = lambda: setattr(chain[3], "spikes", int(len(chain.history) % 10 == 0))
        assert await move(arm, 0.9, shoulder_lift=1.1) == ("done", "")


@pytest.mark.slow
async def test_stiff_gears_that_hesitate_at_each_turn_are_no_stall(chain):
    chain[2].weight, chain[2].FRICTION = 0.2, 0.1
    with driving(chain) as arm:
        for target in (0.3, -0.3, 0.0):
            assert await move(arm, 2.0, shoulder_lift=target) == ("done", "")


async def test_a_heavy_joint_does_not_sink_from_command_to_command(chain):
    chain[2].weight = 0.2
    with driving(chain) as arm:
        await warm_up(arm)
        rested = chain[2].shaft
        for opening in (0.5, 0.0, 0.5, 0.0):
            await move(arm, 0.4, gripper=opening)
    assert chain[2].shaft == pytest.approx(rested, abs=2)


async def test_a_halt_ends_the_move_where_the_arm_is_and_holds(chain):
    halt, at_halt = asyncio.Event(), []

    def halt_midway():
        if chain[1].shaft > 2400 and not halt.is_set():
            at_halt.append(chain[1].shaft)
            halt.set()

    with driving(chain) as arm:
        await warm_up(arm)
        chain.each_step = halt_midway
        assert await move(arm, 0.8, halt, shoulder_pan=1.2) == ("stopped", "")
        assert arm.joints[0] == pytest.approx((chain[1].shaft - 2048) * TICK, abs=TICK)
    assert chain[1].shaft == pytest.approx(at_halt[0], abs=10)
    assert chain[1]["torque"] == 1


@pytest.mark.slow
async def test_holding_something_is_no_stall_and_the_grip_lasts_but_is_gentle(chain):
    chain[6].shaft, chain[6].walls = 2800, (2500, 4000)
    halted = asyncio.Event()
    halted.set()
    with driving(chain) as arm:
        assert await move(arm, gripper=0.0) == ("done", "")
        assert arm.joints[5] == pytest.approx(452 * TICK)
        efforts = []
        chain.each_step = lambda: efforts.append(-chain[6].effort)
        assert await move(arm, gripper=0.0, shoulder_pan=0.5) == ("done", "")
        assert await move(arm, shoulder_pan=0.0) == ("done", "")
        assert (await move(arm, halt=halted, shoulder_pan=0.5))[0] == "stopped"
        assert 0.3 < min(efforts) <= max(efforts) < 0.36
        assert arm.gripping
        await move(arm, gripper=1.1)
        assert arm.joints[5] == pytest.approx(1.1, abs=0.01)
        assert arm.gripping is False


async def test_jaws_that_are_held_shut_grip_nothing(chain):
    chain[6].shaft, chain[6].walls = 2300, (0, 2400)
    with driving(chain) as arm:
        assert arm.gripping is None
        await move(arm, 0.6, gripper=1.0)
        assert arm.gripping is False


@pytest.mark.parametrize(("beyond", "grips"), [(10, False), (50, True)])
async def test_halted_jaws_either_grip_firmly_or_not_at_all(chain, beyond, grips):
    jaw, halt = chain[6], asyncio.Event()
    jaw.shaft, jaw.walls = 2600, (2500, 4000)
    with driving(chain) as arm:
        await warm_up(arm)
        chain.each_step = lambda: jaw["goal"] < 2500 - beyond and halt.set()
        assert (await move(arm, 2.0, halt, gripper=0.0))[0] == "stopped"
        assert arm.gripping is grips
    assert (jaw["goal"] < jaw.shaft - 1) == grips


@pytest.mark.parametrize(("alarm", "word"), [(OVERHEAT, "overheating"), (OVERLOAD, "overload")])
async def test_an_alarm_ends_the_move_and_the_other_joints_hold(chain, alarm, word):
    with driving(chain) as arm:
        chain.each_step = lambda: setattr(chain[3], "alarm", alarm * (chain.now > 1))
        outcome, message = await move(arm, shoulder_pan=1.0)
        assert outcome == "blocked" and f"elbow_flex (servo 3) reports {word}" in message
        assert all(chain[number]["torque"] for number in (1, 2, 4, 5, 6))
        outcome, message = await move(arm, shoulder_pan=1.0)
        assert outcome == "rejected" and word in message


@pytest.mark.parametrize("chain", ["feetech"], indirect=True)
async def test_a_multi_turn_reading_names_the_joint_and_nothing_moves(chain):
    chain[5].counts_turns = True
    with driving(chain) as arm:
        chain[5].shaft = 4368
        outcome, message = await move(arm, shoulder_pan=0.2)
        assert outcome == "rejected" and "wrist_roll (servo 5) reads 4368" in message
    with pytest.raises(ServoFault, match=r"wrist_roll .* 4368"), driving(chain):
        pass
    assert not any(servo.writes for servo in chain)


@pytest.mark.parametrize("own_limit", [4095, 2830])
async def test_a_joint_that_rests_just_outside_its_limit_may_come_back(chain, own_limit):
    chain[1].shaft, chain[1]["high"] = 2048 + 1.21 / TICK, own_limit
    with driving(chain) as arm:
        assert arm.joints[0] > arm.info.joints[0].max
        assert await move(arm, shoulder_pan=1.0) == ("done", "")
        assert arm.joints[0] == pytest.approx(1.0, abs=0.01)


async def test_after_a_power_cut_the_arm_starts_from_where_it_fell_and_slowly(chain):
    with driving(chain) as arm:
        await warm_up(arm)
        for servo in chain:
            servo["torque"] = 0
        chain[2].shaft = 1500
        chain.sleep(0.1)
        began = chain.now
        assert await move(arm, shoulder_lift=0.0) == ("done", "")
    assert max(shafts[1] for at, shafts in chain.history if began < at < began + 1) < 1610

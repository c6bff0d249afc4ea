"""Letting the servos go for a hand, and taking hold of them again."""

import asyncio

import numpy as np
import pytest

from tests.devices.servos.bench import driving, move, warm_up
from tests.devices.servos.emulator import OVERHEAT

GUIDED = [2300, 1800, 2500, 2100, 1700, 2400]


async def guide(arm, chain, shafts, meanwhile=lambda: None):
    """Returns the outcome, and the torques while the hand had the arm."""
    halt = asyncio.Event()
    torques = []

    def hand():
        torques.append([servo["torque"] for servo in chain])
        for servo, shaft in zip(chain, shafts, strict=True):
            servo.shaft = float(shaft)
        if len(torques) == 3:
            meanwhile()
            halt.set()

    chain.each_step = hand
    outcome = await arm.go_limp(halt)
    chain.each_step = lambda: None
    return outcome, np.array(torques)


async def test_the_torque_returns_without_a_jump_and_the_arm_moves_on(chain):
    with driving(chain) as arm:
        await warm_up(arm)
        outcome, torques = await guide(arm, chain, GUIDED)
        assert outcome == ("done", "") and not torques.any() and not arm.is_limp
        chain.sleep(0.5)
        assert chain.shafts == GUIDED
        assert all(servo["torque"] for servo in chain)
        assert await move(arm, shoulder_pan=0.1) == ("done", "")


async def test_a_joint_turned_out_of_range_does_not_keep_the_others_from_holding(chain):
    chain[5]["high"] = 3000
    with driving(chain) as arm:
        (outcome, message), _ = await guide(arm, chain, [*GUIDED[:4], 3300, GUIDED[5]])
        assert outcome == "stopped" and "wrist_roll" in message and "lay the arm down" in message
        chain.sleep(0.5)
        assert [servo["torque"] for servo in chain] == [1, 1, 1, 1, 0, 1]
        assert chain[5].shaft == 3300


async def test_a_servo_that_complains_does_not_keep_the_others_from_holding(chain):
    with driving(chain) as arm:
        await guide(arm, chain, GUIDED, lambda: setattr(chain[2], "alarm", OVERHEAT))
        assert all(servo["torque"] for servo in chain if servo.id != 2)


@pytest.mark.parametrize("chain", ["feetech"], indirect=True)
async def test_a_halt_that_came_first_leaves_the_torque_on(chain):
    with driving(chain) as arm:
        await warm_up(arm)
        (halt := asyncio.Event()).set()
        assert (await arm.go_limp(halt))[0] == "rejected"
        assert not any(("torque", 0) in servo.writes for servo in chain)

"""The gripper's strength, and what the bridge leaves in the servos."""

import pytest

from tests.devices.servos.bench import TICK, driving, move


def caps(chain):
    return [(servo["speed"], servo["cap"]) for servo in chain]


@pytest.mark.slow
async def test_a_gripper_that_lerobot_has_capped_closes_at_its_documented_strength(chain):
    gripper = chain[6]
    gripper["limit"] = gripper["cap"] = 500
    gripper.shaft, gripper.FRICTION = 2800, 0.15
    with driving(chain) as arm:
        await move(arm, 0.2, wrist_roll=0.2)
        assert await move(arm, 0.8, gripper=0.0) == ("done", "")
        assert gripper["cap"] == round(0.35 * gripper.FULL)
        closed = arm.joints[5]
        chain.sleep(1)
    assert closed < 0.1
    assert (gripper.shaft - 2048) * TICK == pytest.approx(closed, abs=0.01)


async def test_a_clean_end_puts_the_caps_back(chain):
    chain[2]["speed"], chain[3]["cap"] = 77, 600
    before = caps(chain)
    with driving(chain) as arm:
        await move(arm, 0.1, shoulder_pan=0.02)
        assert caps(chain) != before
    assert caps(chain) == before


async def test_caps_that_a_killed_bridge_left_are_cleared_by_the_next(chain):
    before = caps(chain)
    with driving(chain) as arm:
        await move(arm, 0.1, shoulder_pan=0.02)
        left = caps(chain)
    for servo, (speed, cap) in zip(chain, left, strict=True):
        servo["speed"], servo["cap"] = speed, cap
    with driving(chain) as arm:
        await move(arm, 0.1, shoulder_pan=0.0)
    assert caps(chain) == before


@pytest.mark.slow
async def test_the_grip_lasts_through_a_clean_end_and_a_restart_and_grows_no_stronger(chain):
    chain[6].shaft, chain[6].walls = 2600, (2500, 4000)
    efforts = []
    with driving(chain) as arm:
        await move(arm, 0.6, gripper=0.0)
        chain.each_step = lambda: efforts.append(-chain[6].effort)
    chain.sleep(0.5)
    with driving(chain) as arm:
        assert await move(arm, 0.2, gripper=0.0, shoulder_pan=0.05) == ("done", "")
    assert 0.29 < min(efforts) <= max(efforts) < 0.36


@pytest.mark.slow
async def test_a_goal_just_inside_the_object_grips_gently_until_more_is_asked(chain):
    gripper = chain[6]
    gripper.shaft, gripper.walls = 2600, (2500, 4000)
    with driving(chain) as arm:
        await move(arm, 0.6, gripper=0.0)
        full, contact = gripper["cap"], arm.joints[5]
        for goal, share in (contact - 50 * TICK, 0.22), (contact, 0.22), (0.0, 1):
            await move(arm, 0.2, gripper=goal)
            assert arm.gripping
            assert gripper["cap"] == round(share * full)
        await move(arm, 0.2, gripper=contact - 50 * TICK)
        await move(arm, 0.2, gripper=contact + 0.2)
        assert (arm.gripping, gripper["cap"]) == (False, full)

from dataclasses import replace

import numpy as np
import pytest

from kinself.description.tool import Tool
from kinself.errors import Refusal
from kinself.geometry import norm, so3_exp, transform
from kinself.goals.measuring import measure
from tests.support.arms import finely

pytestmark = pytest.mark.slow
DOWN = {"tool": "fingertips", "direction": [0, 0, -1]}
LEFT, RIGHT = [0.14, 0.0, 0.04], [0.19, -0.23, 0.04]


def tip(robot):
    return robot.body.fingertips(robot.present)


async def test_the_fingertips_point_down_just_above_the_table(trained):
    for target in ([0.16, -0.1, 0.016], [0.14, -0.2, 0.05], [0.17, -0.02, 0.02]):
        outcome = await trained.run("reach", position=target, tolerance=0.003, **DOWN)
        assert norm(tip(trained)[:3, 3] - target) < 0.003
        assert tip(trained)[2, 2] < -0.999
        assert outcome.angle_error < 0.05
        assert trained.moves == 1
    assert min(map(trained.body.lowest, trained.paths)) > 0.002


async def test_the_fingertips_follow_a_line(trained):
    await trained.run("reach", position=LEFT, **DOWN)
    trained.paths.clear()  # after the line, a hidden hand is shown to the camera
    await trained.run("follow", path=[{"position": [0.17, -0.08, 0.04]}], **DOWN)
    tips = np.array([trained.body.fingertips(joints) for joints in trained.paths[0]])
    assert np.abs(tips[:, 2, 3] - 0.04).max() < 0.003
    for end in tips[-1], tip(trained):
        assert norm(end[:3, 3] - [0.17, -0.08, 0.04]) < 0.003


@pytest.mark.parametrize(
    ("fields", "reason", "said"),
    [
        ({"tool": "fingertip"}, "invalid", "Did you mean 'fingertips'"),
        ({"position": [0.16, -0.1, -0.01], **DOWN}, "no_path", "the table"),
        ({"position": [0.6, -0.1, 0.03], **DOWN}, "unreachable", "cannot get closer"),
    ],
)
async def test_what_cannot_be_done_is_refused_before_any_move(trained, fields, reason, said):
    with pytest.raises(Refusal, match=said) as refusal:
        await trained.run("reach", **{"position": LEFT} | fields)
    assert (refusal.value.reason, trained.paths) == (reason, [])


async def test_a_tool_of_the_preset_waits_for_learning(new_robot):
    with pytest.raises(Refusal, match="kinself learn") as refusal:
        await new_robot(preset="so101", table=True).run("reach", position=LEFT, **DOWN)
    assert refusal.value.reason == "untrained"


def post_at(robot, x, y, height):
    def touches(joints):
        ends, radii = robot.body.capsule_ends(joints)
        points = np.linspace(ends[0, :, 0], ends[0, :, 1], 4)
        near = norm(points[..., :2] - [x, y]) < radii + 0.015
        return bool((near & (points[..., 2] - radii < height)).any())

    return touches


async def test_after_a_contact_it_backs_off_from_where_it_stands_and_goes_round(trained):
    await trained.run("reach", position=LEFT, **DOWN)
    trained.obstacle = post_at(trained, 0.185, -0.11, 0.07)
    await trained.run("reach", position=RIGHT, **DOWN)
    assert len(trained.scene.contacts) >= 1
    assert norm(tip(trained)[:3, 3] - RIGHT) < 0.005


@pytest.mark.parametrize("y", [-0.075, -0.07])
async def test_a_contact_soon_after_the_start_is_not_repeated(trained, y):
    await trained.run("reach", position=LEFT, **DOWN)
    trained.change(tracking_error=np.full(5, 0.008))
    trained.obstacle = post_at(trained, 0.185, y, 0.2)
    await trained.run("reach", position=[0.17, -0.27, 0.13])
    assert 1 <= len(trained.scene.contacts) <= 2


async def test_a_goal_that_cannot_be_served_ends_as_blocked(trained):
    await trained.run("reach", position=LEFT, **DOWN)
    trained.obstacle = lambda joints: abs(joints[0] - 0.1) < 0.1
    with pytest.raises(Refusal) as refusal:
        await trained.run("reach", position=RIGHT, **DOWN)
    assert refusal.value.reason == "blocked"


async def test_tracking_errors_widen_the_berth(trained):
    trained.keep_out("wall", [0.12, -0.125, 0.0], [0.4, -0.115, 0.04])  # just under the direct way

    async def nearest(error):
        trained.change(tracking_error=np.full(5, error))
        await trained.run("reach", position=[0.12, 0.02, 0.06], **DOWN)
        trained.paths.clear()
        await trained.run("reach", position=[0.13, -0.29, 0.06], **DOWN)
        bare = trained.service.planning.planner.checkers.bare
        return bare.clearances(finely(trained.paths[0], 0.02))[:, 0].min()

    assert await nearest(0.0) < 0.02 < await nearest(0.04)


async def test_after_a_slipped_horn_the_fingertips_are_right_again_unaided(trained):
    for target in (LEFT, RIGHT) * 2:
        await trained.run(
            "reach", position=np.add(target, trained.rng.normal(0, 0.01, 3)).tolist(), **DOWN
        )
    await trained.run("learn", moves=8)
    trained.body.zeros[2] += 0.1
    for y in (-0.2, -0.05, -0.15, 0.0, -0.1):
        await trained.run("reach", position=[0.16, y, 0.06], tolerance=0.003, **DOWN)
    told = [event.fields for event in trained.events if "cause" in event.fields]
    assert (told[-1]["cause"], told[-1]["joint"]) == ("joint_offset", "elbow")
    await trained.run("reach", position=[0.16, -0.12, 0.02], tolerance=0.003, **DOWN)
    assert norm(tip(trained)[:3, 3] - [0.16, -0.12, 0.02]) < 0.003


async def test_a_slipped_wrist_is_not_taken_for_a_misread_orientation(trained):
    plan = await trained.planner.plan_exploration(trained.present)
    result = await trained.execute(plan)
    turn = transform(np.zeros(3), so3_exp(np.array([0.15, 0, 0])))
    trained._status = replace(await trained.status(), flipped=True)
    turned = replace(result, tip=result.tip @ turn)
    assert (await measure(trained, plan, turned, for_tool=False)).verified
    assert not (await measure(trained, plan, turned, for_tool=True)).verified


async def test_a_moved_marker_is_carried_over_to_the_preset_and_reported_for_other_tools(trained):
    trained.change(
        tools={"pen": Tool(transform(np.array([0, -0.05, 0.0]), np.eye(3)), "set", body=1)}
    )
    await trained.run("learn", moves=10)
    assert (await trained.status()).tools["pen"].problem is None
    trained.body.mount[2, 3] += 0.02
    await trained.run("learn", moves=12)
    assert "kinself tool touch pen" in (await trained.status()).tools["pen"].problem
    await trained.run("reach", position=LEFT, tolerance=0.003, **DOWN)
    assert norm(tip(trained)[:3, 3] - LEFT) < 0.003

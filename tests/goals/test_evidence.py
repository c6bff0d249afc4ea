"""A goal succeeds only on what the camera has seen during it."""

import numpy as np
import pytest

from kinself.description.tool import Tool
from kinself.errors import Refusal
from kinself.geometry import norm, transform
from kinself.planning.tasks import PoseTask

pytestmark = pytest.mark.slow
DOWN = {"tool": "fingertips", "direction": [0, 0, -1]}
START, TARGET = np.array([0.15, -0.02, 0.07]), np.array([0.17, -0.12, 0.07])
TOP, SPOT = [0.16, -0.08, 0.03], np.array([0.15, -0.16, 0.0])


def tip(robot):
    return robot.body.fingertips(robot.present)[:3, 3]


def hide_around(robot, point, radius=0.04):
    """The marker is hidden while the fingertips are near the point, and as a goal begins."""
    sees = robot.sees
    robot.sees = lambda marker: norm(tip(robot) - point) > radius and sees(marker)
    robot.standing_hand = lambda: None


async def test_a_hidden_target_is_vouched_for_from_nearby(trained):
    hide_around(trained, TARGET)
    outcome = await trained.run("reach", position=TARGET.tolist(), tolerance=0.005, **DOWN)
    assert outcome.verified is False
    assert norm(tip(trained) - TARGET) < 0.003
    assert 3 <= trained.moves <= 5


async def test_a_free_roll_offers_every_way_for_the_marker_to_face(trained):
    tool = (await trained.status()).tools["fingertips"].marker_from_tool
    task = PoseTask(TARGET, None, 0.003, 0.05, np.array([0, 0, -1.0]), tool)
    solver = trained.service.planning.planner.solver
    equivalents = solver.equivalents(task, solver.solve(task, trained.present)[:1])
    assert np.ptp(equivalents[:, 4]) > 2.5
    assert max(norm(trained.body.fingertips(q)[:3, 3] - TARGET) for q in equivalents) < 0.003


@pytest.mark.parametrize("joint", range(4))
async def test_a_slip_is_found_although_the_target_is_hidden(trained, joint):
    hide_around(trained, TARGET, 0.06)
    trained.body.zeros[joint] += 0.17
    await trained.run("reach", position=TARGET.tolist(), **DOWN)
    assert norm(tip(trained) - TARGET) < 0.01


@pytest.mark.parametrize(
    ("kind", "fields"),
    [
        ("reach", {"position": TARGET.tolist(), **DOWN}),
        ("follow", {"path": [{"position": TARGET.tolist()}], **DOWN}),
        ("pick", {"position": TOP}),
    ],
)
async def test_with_the_marker_covered_nothing_succeeds(trained, kind, fields):
    await trained.run("reach", position=START.tolist(), **DOWN)
    trained.sees = lambda _marker: False
    with pytest.raises(Refusal) as refusal:
        await trained.run(kind, **fields)
    assert refusal.value.reason == "unseen"


@pytest.mark.parametrize("hidden", [False, True])
async def test_a_path_that_ends_beside_its_target_fails(trained, hidden):
    await trained.run("reach", position=START.tolist(), **DOWN)
    hide_around(trained, TARGET, 0.06 * hidden)
    trained.body.zeros[0] += 0.17
    with pytest.raises(Refusal) as refusal:
        await trained.run("follow", path=[{"position": TARGET.tolist()}], **DOWN)
    assert refusal.value.reason == "not_converged"
    assert refusal.value.details["error"] > 0.02


async def test_a_slip_at_rest_is_relearned_before_the_hand_nears_the_object(gripping):
    await gripping.run("reach", position=START.tolist(), **DOWN)
    gripping.body.zeros[1] += 0.17
    gripping.paths.clear()
    await gripping.run("pick", position=TOP)
    assert norm(gripping.grasp[:3, 3] - TOP) < 0.03
    before_descent = np.vstack(gripping.paths[:-3])
    assert min(norm(gripping.body.fingertips(q)[:3, 3] - TOP) for q in before_descent) > 0.02


@pytest.mark.parametrize(("joint", "slip"), [(0, 0.17), (1, -0.17), (2, 0.17), (3, -0.17)])
async def test_a_place_after_a_slip_is_corrected(gripping, joint, slip):
    await gripping.run("pick", position=TOP)
    in_hand = np.linalg.solve(gripping.grasp, [*TOP[:2], 0, 1])
    gripping.body.zeros[joint] += slip
    gripping.standing_hand = lambda: None
    await gripping.run("place", position=SPOT.tolist())
    underside = (gripping.body.fingertips(gripping.paths[-2][0]) @ in_hand)[:3]
    assert norm((underside - SPOT)[:2]) < 0.01
    assert abs(underside[2]) < 0.008


async def test_a_slip_during_the_release_is_not_called_a_success(gripping):
    await gripping.run("pick", position=TOP)
    zeros = gripping.body.zeros

    def slip_on_the_way_down(_progress):
        zeros[0] += 0.17

    gripping.report = slip_on_the_way_down
    with pytest.raises(Refusal) as refusal:
        await gripping.run("place", position=SPOT.tolist())
    assert (refusal.value.reason, gripping.holding) == ("misplaced", False)


@pytest.mark.parametrize("noticed_at_rest", [True, False])
async def test_an_owners_tool_is_refused_once_the_marker_has_shifted(trained, noticed_at_rest):
    pen = Tool(transform(np.array([0, -0.05, 0.0]), np.eye(3)), "set", body=1)
    trained.change(tools={"pen": pen})
    await trained.run("reach", position=START.tolist(), tool="pen")
    trained.body.mount[2, 3] += 0.03
    if not noticed_at_rest:
        trained.standing_hand = lambda: None
    with pytest.raises(Refusal, match="kinself tool touch pen"):
        await trained.run("reach", position=TARGET.tolist(), tool="pen")


async def test_a_tool_that_is_mounted_on_the_hand_is_carried_over(trained):
    marker_from_pen = transform(np.array([0, -0.05, 0.0]), np.eye(3))
    hand_from_pen = trained.body.mount @ marker_from_pen
    pen = (await trained.status()).hand.mount(Tool(marker_from_pen, "touch", body=1))
    trained.change(tools={"pen": pen})
    trained.body.mount[2, 3] += 0.03
    await trained.run("reach", position=TARGET.tolist(), tool="pen")
    assert (
        norm((trained.body.links(trained.present)[0, -1] @ hand_from_pen)[:3, 3] - TARGET) < 0.005
    )


async def test_a_held_object_keeps_its_place_in_the_hand_when_the_marker_shifts(gripping):
    await gripping.run("pick", position=TOP)
    in_hand = np.linalg.solve(gripping.grasp, [*TOP[:2], 0, 1])
    gripping.body.mount[0, 3] += 0.03
    await gripping.run("place", position=SPOT.tolist())
    underside = (gripping.body.fingertips(gripping.paths[-2][0]) @ in_hand)[:3]
    assert norm((underside - SPOT)[:2]) < 0.01


async def test_an_arm_that_is_caught_leaves_by_the_way_it_came(trained):
    await trained.run("reach", position=START.tolist(), **DOWN)
    await trained.run("reach", position=TARGET.tolist(), **DOWN)
    way_in = np.array([trained.body.fingertips(q)[:3, 3] for q in trained.paths[-1]])

    def in_a_tunnel(joints):
        point = trained.body.fingertips(joints)[:3, 3]
        return norm(point - TARGET) < 0.04 and norm(way_in - point).min() > 0.008

    trained.obstacle = in_a_tunnel
    await trained.run("go", pose="home")
    assert len(trained.scene.contacts) >= 2
    assert np.allclose(trained.present, trained.layout.arm.home)

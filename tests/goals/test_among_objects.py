"""Objects are obstacles for every goal."""

from dataclasses import replace

import numpy as np
import pytest

from kinself.errors import Refusal
from kinself.geometry import norm
from kinself.planning.exploration.moves import _small_step
from kinself.scene.solids import Solids, solids_of
from tests.support.things import least_gap, thing

pytestmark = pytest.mark.slow
DOWN = {"tool": "fingertips", "direction": [0, 0, -1]}
BOTTLE = thing(4, (0.2, -0.11), (56, 56, 170), "cylinder", colour="green")
BOWL = thing(5, (0.18, -0.11), (130, 130, 35), "cylinder", hollow=True)
LEFT, RIGHT = [0.12, 0.02, 0.04], [0.17, -0.26, 0.04]


async def test_reaches_go_round_a_bottle_that_has_come_since_the_last(trained):
    for target in (LEFT, RIGHT):
        await trained.run("reach", position=target, **DOWN)
    assert least_gap(trained, BOTTLE) < 0
    trained.change(objects=[BOTTLE])
    trained.paths.clear()
    for target in (LEFT, RIGHT):
        await trained.run("reach", position=target, **DOWN)
    assert least_gap(trained, BOTTLE) > 0.002


async def test_learn_keeps_clear_of_objects_and_of_what_is_unsure(trained):
    room = np.array([[0.15, 0.03, 0.2, 0.1, 0.05, 1.0]])
    things = [BOTTLE, thing(6, (0.15, 0.03), (40, 40, 40), "unsure", room=room)]
    trained.change(objects=things)
    await trained.run("learn", moves=8)
    assert least_gap(trained, *things) > 0.002


@pytest.mark.parametrize("position", [[0.2, -0.11, 0.07], [0.2, -0.075, 0.05]])
async def test_a_refusal_names_the_object_and_its_place(trained, position):
    trained.change(objects=[BOTTLE])
    with pytest.raises(Refusal, match=r"the green object 4 at \[0.2, -0.11, 0.17\]") as refusal:
        await trained.run("reach", position=position, **DOWN)
    assert refusal.value.reason == "no_path"
    assert refusal.value.details == {"object": 4, "position": [0.2, -0.11, 0.17]}
    assert trained.paths == []


async def test_the_fingers_may_enter_a_bowl_and_leave_it(trained):
    trained.change(objects=[BOWL], opening=0.0)
    await trained.run("reach", position=[0.18, -0.11, 0.03], **DOWN)
    await trained.run("reach", position=LEFT, **DOWN)
    assert least_gap(trained, BOWL) > 0.002


async def test_an_arm_that_starts_within_an_objects_margin_leaves(trained):
    await trained.run("reach", position=[0.2, -0.11, 0.04], **DOWN)
    trained.change(objects=[thing(1, (0.2, -0.11), (30, 30, 30))])
    await trained.run("go", pose="home")
    assert np.allclose(trained.present, 0)


async def test_home_is_reached_over_a_bottle_whose_room_just_touches_it(trained):
    ends, radii = trained.body.capsule_ends(np.zeros(5))
    outer = ends[0, :, :, 0] > 0.2
    heights = np.where(outer, ends[0, :, :, 2] - radii[:, None], np.inf)
    lowest = ends[0][np.unravel_index(heights.argmin(), heights.shape)]
    size = 56, 56, 1000 * heights.min() - 4
    bottle = thing(4, lowest[:2], size, "cylinder", sigmas=np.array([0.003, 0.002, 0.003, 0]))
    await trained.run("reach", position=LEFT, **DOWN)
    trained.change(objects=[bottle])
    trained.paths.clear()
    await trained.run("go", pose="home")
    assert 0 < np.abs(trained.present).max() < 0.15
    assert least_gap(trained, bottle) > 0.004


async def test_a_hand_that_an_object_hides_is_shown_beside_it(trained):
    wall = thing(4, (0, 0), (120, 120, 250), "cylinder")
    await trained.run("reach", position=RIGHT, **DOWN)
    marker, eye = trained.body.marker(trained.present)[:3, 3], trained.camera[:3, 3]
    wall = replace(wall, position=np.append((marker + 0.3 * (eye - marker))[:2], 0.25))
    solids = Solids(solids_of(wall))
    trained.change(objects=[wall])
    plan = await trained.planner.plan_view(trained.present[None], None, trained.present)
    shown = trained.body.marker(plan.path[-1])[:3, 3]
    before, after = solids.to_segments(np.array([marker, shown]), np.array([eye, eye]))[0]
    assert before <= 0 and after > 0.02


async def test_objects_do_not_keep_a_new_arm_from_going_home_and_learning(new_robot):
    robot = new_robot(preset="so101", table=True)
    robot.present = np.array([0.0, -0.5, 0.5, 0.3, 0.0])
    robot.change(objects=[beside := thing(4, (0.1, 0.05), (56, 56, 170), "cylinder")])
    await robot.run("go", pose="home")
    await robot.run("learn", moves=12)
    assert (await robot.status()).trained
    assert least_gap(robot, beside) > 0


async def test_an_arm_that_unsure_objects_have_shut_in_leaves_the_way_it_came(trained):
    await trained.run("reach", position=[0.16, -0.2, 0.06], **DOWN)
    ends, _ = trained.body.capsule_ends(np.zeros(5))
    between = (ends[0, -1, 0, :2] + [0.16, -0.2]) / 2
    room = np.array([[0.16, -0.2, 0.3, 0.03, 0.03, 0.0], [*between, 0.8, 0.3, 0.02, 0.0]])
    trained.change(objects=[unsure := thing(1, (0.22, -0.24), (30, 30, 30), "unsure", room=room)])
    with pytest.raises(Refusal, match="object 1"):
        await trained.planner.plan_to_joints(np.zeros(5), trained.present, None)
    trained.paths.clear()
    await trained.run("go", pose="home")
    assert np.allclose(trained.present, 0)
    assert least_gap(trained, replace(unsure, room=room[:0])) > 0.002


async def test_a_small_step_leads_away_from_a_bottle_if_all_proposals_lead_into_it(seeing):
    pan = np.array([0.3, 0, 0, 0, 0])
    at = seeing.body.fingertips(seeing.present + pan)[:2, 3]
    seeing.lay(bottle := thing(1, at, (120, 120, 300), "cylinder"))
    await seeing.status()
    planner = seeing.service.planning.planner
    path = _small_step(planner, seeing.present, seeing.present + pan[None], has_obstacles=True)
    before, after = (norm(seeing.body.fingertips(each)[:3, 3] - bottle.position) for each in path)
    assert after > before

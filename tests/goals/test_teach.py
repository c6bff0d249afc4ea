"""Teaching by hand, and running what was taught, on a made-up arm."""

import importlib
from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest

from kinself.description.joints import JointLayout
from kinself.errors import Refusal
from kinself.geometry import norm
from kinself.scene.objects import TableObject
from kinself.scene.scene import SceneChanged
from tests.support.showing import guided, moving_a_cube

HERE, THERE = np.array([0.14, -0.21]), np.array([0.12, -0.06])
RAISED = [0.0, -0.3, 0.2, 0.6, 0.0, 0.0]
FOLDED = [0.0, -1.73, 1.55, 1.15, 0.0, 0.0]


def task(robot):
    return moving_a_cube(robot.body.jaws, robot.layout.grippers_at, HERE, THERE)


async def teach(robot, stops, **how):
    robot.shown = guided(stops, robot.rng, **how)
    return await robot.run("teach", name="it", held=True)


def kinds(robot):
    return [step["kind"] for step in robot.routines["it"]]


def cube(place, height=0.03, number=1):
    size = np.array([0.03, 0.03, height])
    return TableObject(number, "box", np.array([*place, height]), size, colour="red", seen=np.inf)


@pytest.fixture
def gripping(trained):
    """With a 30 mm cube where it was shown. Notes the fingertips' pose when they meet it."""

    def grasped(robot):
        pose = robot.body.jaws(robot.present)
        if norm(pose[:3, 3] - [*HERE, 0.015]) > 0.03:
            return 0.0
        robot.grasp = pose
        return 0.185

    trained.grasped = grasped
    return trained


@pytest.fixture
async def taught(gripping):
    await teach(gripping, [RAISED, *task(gripping), RAISED])
    return gripping


def grasp_miss(robot):
    pose = robot.grasp
    del robot.grasp
    return norm(pose[:3, 3] + 0.016 * pose[:3, 0] - [*HERE, 0.018])


async def test_it_grasps_where_it_was_shown_also_after_a_slip_and_under_another_learner(taught):
    assert [kind for kind in kinds(taught) if kind != "path"] == ["grip"] * 2 + [
        *("grasp", "release", "grip")
    ]
    await taught.run("run", name="it")
    assert grasp_miss(taught) < 0.002
    taught.body.zeros[2] += 0.12
    outcome = await taught.run("run", name="it")  # nobody has told it to learn
    assert grasp_miss(taught) < 0.004
    assert outcome.error < 0.005
    taught.use("gp")
    await taught.run("run", name="it")
    assert grasp_miss(taught) < 0.006


async def test_tremor_and_idle_time_are_left_out(gripping):
    found = []
    for how in {"pause": 0.6, "tremor": 0}, {"pause": 20, "tremor": 0.01}:
        await teach(gripping, task(gripping), **how)
        paths = [step["points"] for step in gripping.routines["it"] if "points" in step]
        positions = np.array([point["position"] for points in paths for point in points])
        length = norm(np.diff(positions, axis=0)).sum()
        found.append([sum(points[-1]["time"] for points in paths), length])
    assert found[1] == pytest.approx(found[0], rel=0.15)


async def test_a_grasp_that_closes_on_nothing_ends_it(taught):
    taught.grasped = lambda _robot: 0.0
    with pytest.raises(Refusal, match=r"Step 4 \(grasp\)") as refusal:
        await taught.run("run", name="it")
    assert (refusal.value.reason, refusal.value.details["step"]) == ("missed", "4")
    assert taught.opening > 0.4


@pytest.mark.parametrize(
    "change",
    [
        lambda robot: robot.keep_out("cup", [*THERE - 0.01, 0], [*THERE + 0.01, 0.05]),
        lambda robot: robot.change(objects=[cube((HERE + THERE) / 2, height=0.15)]),
        lambda robot: robot.change(objects=[cube(HERE), cube(THERE, number=2)]),
    ],
    ids=["a box", "a bottle on the way", "the last cube is still there"],
)
async def test_nothing_moves_if_a_late_step_is_not_free(taught, change):
    change(taught)
    with pytest.raises(Refusal, match=r"Step [35] \(path\)") as refusal:
        await taught.run("run", name="it")
    assert (refusal.value.reason, taught.sent) == ("no_path", 0)


async def test_what_it_grasps_and_what_it_puts_that_into_are_no_obstacles(taught):
    bowl = TableObject(2, "cylinder", np.array([*THERE, 0.035]), np.array([0.16, 0.16, 0.035]))
    taught.change(objects=[cube(HERE), replace(bowl, hollow=True)])
    await taught.run("run", name="it")
    assert not taught.holding
    moved = replace(bowl, hollow=True, position=np.add(bowl.position, [0, 0.055, 0]))
    taught.change(objects=[cube(HERE), moved])
    with pytest.raises(Refusal, match="too near the object 2"):  # its wall
        await taught.run("run", name="it")


async def test_it_may_push_what_it_was_shown_to_push(trained):
    trained.objects = [cube((HERE + THERE) / 2)]
    trained.change(objects=trained.objects)
    low = [[*stop[:5], 0.0] for stop in task(trained)]
    await teach(trained, [low[0], low[1], low[6], low[7]])
    await trained.run("run", name="it")
    trained.change(objects=[cube(THERE)])
    with pytest.raises(Refusal, match="the red object"):
        await trained.run("run", name="it")


async def test_it_goes_as_near_the_table_as_it_was_shown_and_no_nearer(trained, monkeypatch):
    rows = [(height, 0.0, 0.0) for height in (0.004, 0.004)]
    monkeypatch.setattr("tests.support.showing.TAKING", rows)
    await teach(trained, task(trained))
    await trained.run("go", pose="home")
    await trained.run("run", name="it")
    assert trained.body.fingertips(trained.present)[2, 3] == pytest.approx(0.004, abs=0.002)
    trained.routines["it"][-1]["points"][-1]["position"][2] -= 0.01
    with pytest.raises(Refusal, match="the table"):
        await trained.run("run", name="it")


async def test_the_ways_out_of_rest_and_into_it_are_planned(gripping):
    info = gripping.body.info.model_copy(update={"rest": np.clip(FOLDED, -1.7, 2).tolist()})
    gripping.body.info, gripping.layout = info, JointLayout(info)
    gripping.use("screw")
    outcome = await teach(gripping, [FOLDED, RAISED, *task(gripping), RAISED, FOLDED])
    assert "cannot run" not in outcome.message
    assert gripping.routines["it"][-1] == {"kind": "go", "pose": "rest"}
    gripping.body.zeros[2] -= 0.12
    await gripping.run("run", name="it")
    assert grasp_miss(gripping) < 0.004
    assert gripping.present == pytest.approx(info.rest[:5])


async def test_after_a_change_of_the_scene_it_goes_on_from_where_it_is(taught):
    execute = taught.execute
    halves = []

    async def interrupted(plan, *more, **named):
        if len(plan.path) > 30 and not halves:
            halves.append(plan.path[(half := len(plan.path) // 2) :])
            await execute(replace(plan, path=plan.path[: half + 1]), look=False)
            taught.ahead = norm(np.diff(halves[0], axis=0)).sum()
            raise SceneChanged("A pause")
        if len(halves) == 1:
            halves.append(plan.path)
        return await execute(plan, *more, **named)

    taught.execute = interrupted
    await taught.run("run", name="it")
    assert halves[1] == pytest.approx(halves[0], abs=0.002)


async def test_what_cannot_be_taught_says_why_and_keeps_the_old_routine(taught, new_robot):
    before = taught.routines["it"]
    with pytest.raises(Refusal, match="hardly moved"):
        await teach(taught, [RAISED, RAISED])
    assert taught.routines["it"] is before
    outcome = await teach(taught, [RAISED, [0, -0.3, 0.2, 0.6, 2.2, 0]])
    assert "roll at its limit" in outcome.message
    with pytest.raises(Refusal) as refusal:
        await new_robot().run("teach", name="it", held=True)
    assert refusal.value.reason == "untrained"


async def test_at_the_time_limit_it_keeps_what_was_shown(trained, monkeypatch):
    monkeypatch.setattr(importlib.import_module("kinself.goals.teach"), "MAX_SECONDS", 1.0)
    assert "holds again" in (await teach(trained, [RAISED, *task(trained)])).message
    assert "path" in kinds(trained)


async def test_sag_that_the_owners_hand_had_carried_is_made_up_for(taught):
    execute = taught.execute

    async def sagging(plan, *more, **named):
        if len(plan.path) > 10:  # on a short move the mover knows the lag, and adds it
            sag = np.linspace(0, 1, len(plan.path))[:, None] * [0, 0.03, 0.02, 0, 0]
            plan = replace(plan, path=plan.path + sag)
        return await execute(plan, *more, **named)

    taught.execute = sagging
    await taught.run("run", name="it")
    assert grasp_miss(taught) < 0.002


@pytest.mark.parametrize(("height", "reason"), [(0.021, None), (0.05, "blocked")])
async def test_a_load_may_meet_the_table_a_little_early(taught, height, reason):
    def too_low(joints):
        tips = taught.body.fingertips(joints)[:3, 3]
        return taught.holding and tips[1] > -0.1 and tips[2] < height

    taught.obstacle = too_low
    taught.rng = Mock(wraps=taught.rng, normal=lambda _mean, _sigma, size: np.zeros(size))
    try:
        await taught.run("run", name="it")
    except Refusal as refusal:
        assert (refusal.reason, taught.holding) == (reason, True)
    else:
        assert (reason, taught.holding) == (None, False)

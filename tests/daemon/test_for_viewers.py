"""What a client needs to show the robot: previews, the queue, each problem, the error's past."""

import numpy as np
import pytest

from kinself.daemon.error_history import MAX_POINTS, note_error
from kinself.devices.sim.options import BOWL
from kinself.errors import Refusal
from kinself.store.bodies import BodyHistory
from kinself.store.store import Store
from kinself.worker.recovery import failed_joints
from tests.support.table import trained_table


async def test_a_preview_moves_nothing_and_is_the_path_that_its_goals_take(stage, tmp_path_factory):
    table = await trained_table(stage, tmp_path_factory, things=[BOWL])
    client = table.client
    await client.go("home")
    seen = {each.colour: each.id for each in await client.objects()}
    pick = {"kind": "pick", "object": seen["red"]}
    place = {"kind": "place", "object": seen["turquoise"]}
    moves = table.arm.moves
    for goals, reason in [
        ([pick, {"kind": "place", "position": [1.26, 0, 0]}], "unreachable"),
        ([{"kind": "pick", "position": [0.2, 0.1, -0.02]}], "invalid"),
        ([{"kind": "reach", "position": [250, 0, 0]}], "invalid"),
        ([pick, pick | {"kind": "place"}], "invalid"),
        ([place], "invalid"),
        ([place, pick], "invalid"),
    ]:
        with pytest.raises(Refusal) as refusal:
            await client.request("preview", goals=goals)
        assert refusal.value.reason == reason
    path = (await client.request("preview", goals=[pick, place]))["waypoints"]
    assert table.arm.moves == moves and not (await client.state()).holding

    tips = np.array([pose.position for pose in await client.predict(path, tool="fingertips")])
    assert np.linalg.norm(tips - table.cubes["red"].centre, axis=1).min() < 0.025
    await client.goal(**pick)
    lifted = table.arm.fingertips()[:3, 3]
    assert np.linalg.norm(tips - lifted, axis=1).min() < 0.01
    await client.goal(**place)
    assert tips[-1, :2] == pytest.approx(table.cubes["red"].centre[:2], abs=0.03)
    errors = (await client.request("body/list"))["errors"]
    assert errors[0]["time"] < errors[-1]["time"]
    assert errors[0]["expected_error"] > errors[-1]["expected_error"]


async def test_the_queue_is_listed_in_its_order(robot):
    await robot.client.set_routine("long", [{"wait": 600}])
    robot.tap.send("goal", {"id": "a", "kind": "run", "name": "long"})
    robot.tap.send("goal", {"id": "b", "kind": "go", "pose": "home"})
    await robot.tap.wait("goal/status", id="a", state="running")
    await robot.tap.wait("goal/status", id="b", state="accepted")
    first, second = (await robot.client.request("goal/list"))["goals"]
    assert (first["id"], first["state"], first["name"]) == ("a", "running", "long")
    assert second == {"id": "b", "kind": "go", "state": "accepted", "pose": "home"}


def test_a_joint_is_said_to_fail_until_a_body_without_that_fault_is_back():
    history = BodyHistory()
    stuck = history.begin(10, 1)
    stuck.cause, stuck.joint, stuck.message = "joint_stuck", "elbow", "It is stuck."
    assert failed_joints(history) is None  # `body_changed` still says it
    stuck.settled = True
    history.begin(20, stuck.id).cause = "tool"
    assert failed_joints(history) == "It is stuck."
    history.return_to(30, 1)
    assert failed_joints(history) is None


def test_the_errors_history_skips_small_changes_and_keeps_its_ends(tmp_path):
    store = Store(tmp_path)
    with store.transaction():
        for time in range(2 * MAX_POINTS + 20):
            note_error(store, time, [0.001, 0.00105, 0.004, 0.0041][time % 4])
    times = [time for time, _ in store.fact("errors")]
    store.close()
    assert len(times) <= MAX_POINTS and times[0] == 0
    assert times[-2:] == [2 * MAX_POINTS + 16, 2 * MAX_POINTS + 18]

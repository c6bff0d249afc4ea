import asyncio

import numpy as np
import pytest

from kinself.client import Refusal
from kinself.daemon.mover import Mover
from kinself.devices.sim.faults import InjectedFault
from kinself.geometry import invert, norm, quaternion_from_rotation, rotation_error, transform
from kinself.protocol.values import MAX_PREDICT_POSES, MAX_WAITING_GOALS
from tests.support.live import until

FAR = [1.5, 1.0, -1.0, 1.0, 2.0, 0.0]
POSES = np.array([[0.8, 0.4, -0.3, 0.5, 1.0, 0], [-0.6, -0.2, 0.5, -0.6, -0.7, 0]])


async def refusal_of(awaitable):
    with pytest.raises(Refusal) as raised:
        await awaitable
    return raised.value


def named(rotation):
    return dict(zip("xyzw", quaternion_from_rotation(rotation).tolist(), strict=True))


@pytest.mark.parametrize(
    ("sim", "frames"),
    [
        ({}, {"tip": "7", "base": "camera"}),
        ({"encoders": False}, {"tip": "7", "base": "0"}),
        ({"camera_on": "hand"}, {"tip": "camera", "base": "0"}),
    ],
    ids=["camera is the world", "marker is the world", "camera on the hand"],
)
async def test_an_unknown_arm_learns_itself_and_reaches_poses(stage, sim, frames):
    simulator = await stage.simulator(turn_noise=0.003, **sim)
    await stage.agent(**frames)
    assert (await stage.client.learn(moves=25)).moves == simulator.arm.moves == 25
    fixed = frames["base"] == "camera"
    base_from_world = invert(simulator.camera.world_from_camera) if fixed else np.eye(4)
    for pose in simulator.arm.body.tips(POSES):
        wanted = base_from_world @ pose
        status = await stage.client.reach(wanted[:3, 3], named(wanted[:3, :3]))
        assert (status.verified, status.moves) == (True, 1)
        assert norm(simulator.arm.tip()[:3, 3] - pose[:3, 3]) < 0.005
        assert norm(rotation_error(simulator.arm.tip()[:3, :3], pose[:3, :3])) < 0.03
    assert (await stage.client.state()).samples == 27


@pytest.fixture
async def trained(robot):
    """With the client, the arm, and the true positions of `POSES`."""
    assert (await robot.client.learn(until=0.004)).expected_error <= 0.004
    return robot.client, robot.sim.arm, robot.sim.arm.body.tips(POSES)[:, :3, 3]


async def test_an_untrained_arm_reaches_for_nothing(robot):
    assert (await refusal_of(robot.client.reach([0.2, 0, 0.2]))).reason == "untrained"


@pytest.mark.slow
async def test_a_trained_arm_predicts_and_solves(trained):
    client, arm, truth = trained
    predicted = await client.predict(POSES)
    assert norm(np.array([pose.position for pose in predicted]) - truth).max() < 0.012
    assert await client.predict(POSES[:, :5]) == predicted
    assert "degrees" in (await refusal_of(client.predict([[45.0] * 6]))).message
    solved = arm.body.tips(np.array([await client.solve(truth[0])]))[0, :3, 3]
    assert norm(solved - truth[0]) < 0.012


@pytest.mark.slow
async def test_a_target_out_of_reach_moves_the_arm_only_on_request(trained):
    client, arm, _ = trained
    moves = arm.moves
    far = await refusal_of(client.reach([1.0, 0, 0.11]))
    assert (far.reason, arm.moves) == ("unreachable", moves)
    assert 0.35 < far.details["closest"][0] < 0.5
    nearest = await refusal_of(client.reach([1.0, 0, 0.11], or_closest=True))
    assert (nearest.reason, nearest.details["moves"]) == ("unreachable", 1)
    assert norm(arm.tip()[:3, 3] - nearest.details["closest"]) < 0.015


@pytest.mark.slow
async def test_a_length_in_another_unit_moves_nothing_and_sets_nothing(trained):
    client, arm, _ = trained
    moves = arm.moves
    for mistake, unit in [
        (client.reach([25, 10, 15], or_closest=True), "centimetres"),
        (client.reach([10, 0, 5]), "centimetres"),
        (client.look_at([250, 100, 0]), "millimetres"),
        (client.request("keepout/set", name="a", min=[10, -5, 0], max=[20, 5, 15]), "centimetres"),
    ]:
        assert unit in (await refusal_of(mistake)).message
    assert (arm.moves, (await client.request("keepout/list"))["boxes"]) == (moves, [])


async def test_a_target_may_be_relative_to_a_marker(robot, trained):
    client, arm, truth = trained
    assert "'cup'" in (await refusal_of(client.reach([0, 0, 0.1], frame="cup"))).message
    robot.sim.camera.objects["cup"] = transform(truth[1] - [0, 0, 0.1], np.eye(3))
    await client.go("home")
    await client.reach([0, 0, 0.1], frame="cup")
    assert norm(arm.tip()[:3, 3] - truth[1]) < 0.015


async def test_a_hidden_tip_is_vouched_for_only_by_a_model_that_was_just_checked(robot, trained):
    client, arm, truth = trained
    camera, expose = robot.sim.camera, robot.sim.camera.expose

    def expose_all_but_the_target():
        camera.hidden = {"7"} if norm(arm.tip()[:3, 3] - truth[0]) < 0.02 else set()
        return expose()

    camera.expose = expose_all_but_the_target
    assert (await client.reach(truth[0])).verified is False
    assert (await refusal_of(client.reach(truth[0], tolerance=0.0002))).reason == "unseen"
    camera.expose, camera.hidden = expose, {"7"}
    assert (await refusal_of(client.reach(truth[1]))).reason == "unseen"


async def test_a_soft_servo_is_corrected(robot):
    await robot.client.learn(moves=25)
    follow = robot.sim.arm.follow
    robot.sim.arm.follow = lambda path, *rest: follow(path + np.array([0, 0.06, 0, 0, 0, 0]), *rest)
    target = robot.sim.arm.body.tips(POSES)[0, :3, 3]
    assert (await robot.client.reach(target, tolerance=0.006)).moves > 1
    assert norm(robot.sim.arm.tip()[:3, 3] - target) < 0.009


async def test_a_wrong_marker_id_is_named(stage):
    await stage.simulator()
    await stage.agent(tip="8")
    refusal = await refusal_of(stage.client.learn(moves=40))
    assert refusal.reason == "unseen"
    assert "'8' is not in view (in view: 0, 7)" in refusal.message


async def test_saved_poses_and_the_gripper(robot):
    client, arm = robot.client, robot.sim.arm
    await client.move_joints(POSES[0])
    await client.request("pose/save", name="above/cup #1")
    await client.grip(0.5)
    await client.go("home")
    assert arm.joints.tolist() == [0, 0, 0, 0, 0, 0.6]
    await robot.end("agent")
    await robot.agent()
    await client.go("above/cup #1")
    assert arm.joints.tolist() == [*POSES[0, :5], 0.6]
    await client.request("pose/remove", name="above/cup #1")
    assert (await client.request("pose/list"))["poses"] == []
    assert (await refusal_of(client.go("above/cup #1"))).details["state"] == "rejected"
    assert (await refusal_of(client.request("pose/save", name="home"))).reason == "invalid"


async def test_goals_run_in_order_once_and_can_be_cancelled_or_preempted(robot):
    tap, arm = robot.tap, robot.sim.arm
    arm.speedup = 0.2
    for name in "abc":
        tap.send("goal", {"id": name, "kind": "move_joints", "joints": FAR})
    await tap.wait("goal/status", id="c", state="accepted")
    await until(lambda: arm.moves)
    assert (await robot.client.request("cancel", goal="b"))["cancelled"] == ["b"]
    assert (await tap.final("b"))["moves"] == 0
    assert not tap.finals("a")
    arm.speedup = 300
    tap.send("goal", {"id": "d", "kind": "go", "pose": "home", "preempt": True})
    tap.send("goal", {"id": "d", "kind": "move_joints", "joints": FAR})
    await tap.wait("event", type="duplicate_goal")
    await tap.final("d")
    states = [[final["state"] for final in tap.finals(name)] for name in "abcd"]
    assert states == [["cancelled"]] * 3 + [["succeeded"]]
    assert (arm.moves, arm.joints.any()) == (2, False)


async def answer_to(tap, goal):
    since = len(tap.received)
    tap.send("goal", goal)
    return await tap.final(goal["id"], since)


async def test_a_corrected_goal_runs_and_a_duplicate_gets_its_status_again(robot):
    tap = robot.tap
    wrong = {"id": "a", "kind": "go", "pose": "hmoe"}
    right = wrong | {"pose": "home"}
    rejected = await answer_to(tap, wrong)
    assert (rejected["state"], await answer_to(tap, wrong)) == ("rejected", rejected)
    done = await answer_to(tap, right)
    assert (done["state"], await answer_to(tap, right)) == ("succeeded", done)
    await robot.end("agent")
    await robot.agent()
    assert await answer_to(tap, right) == done
    other = await answer_to(tap, {"id": "a", "kind": "move_joints", "joints": FAR})
    assert (other["state"], "Use a new id" in other["message"]) == ("rejected", True)
    assert robot.sim.arm.moves == 1


async def test_a_late_copy_of_a_goal_that_a_stop_refused_does_not_run_after_the_resume(robot):
    goal = {"id": "a", "kind": "go", "pose": "home"}
    await robot.client.stop()
    refused = await answer_to(robot.tap, goal)
    await robot.client.resume()
    assert (await answer_to(robot.tap, goal), robot.sim.arm.moves) == (refused, 0)


async def test_the_bridges_warning_is_a_problem_while_it_lasts(robot):
    robot.sim.arm.warning = "elbow is at 66 °C."
    await robot.tap.wait("state", problem="elbow is at 66 °C.")
    since = len(robot.tap.received)
    robot.sim.arm.warning = None
    await robot.tap.wait("state", since, problem=None)


async def test_stop_ends_everything_and_holds_across_a_restart(robot):
    tap, arm = robot.tap, robot.sim.arm
    arm.speedup = 0.2
    for name in "ab":
        tap.send("goal", {"id": name, "kind": "move_joints", "joints": FAR})
    await until(lambda: arm.moves)
    since = len(tap.received)
    tap.send("stop", b"\xff any payload")
    for name in "ab":
        final = await tap.final(name)
        assert (final["state"], final["reason"]) == ("cancelled", "stopped")
    assert tap.all("arm/halt", since)
    await robot.end("agent")
    await robot.agent()
    assert (await refusal_of(robot.client.go("home"))).reason == "stopped"
    assert ((await robot.client.state()).activity, arm.moves) == ("stopped", 1)
    arm.speedup = 300
    await robot.client.resume()
    await robot.client.go("home")


async def test_a_resume_does_not_revive_the_goals_before_its_stop(robot):
    robot.sim.arm.speedup = 0.2
    for name in "abc":
        robot.tap.send("goal", {"id": name, "kind": "move_joints", "joints": FAR})
    robot.tap.send("stop", b"")
    robot.tap.send("request/resume", {})
    assert [(await robot.tap.final(name))["reason"] for name in "abc"] == ["stopped"] * 3


async def test_bad_orders_are_refused_and_move_nothing(robot):
    tap = robot.tap
    await tap.wait("state", arm_online=True)
    tap.send("goal", b"\xff\xfe")
    assert (await tap.final(None))["state"] == "rejected"
    tap.send("goal", {"id": 1, "kind": "move_joints", "joints": [0, 0, 45, 0, 0, 0]})
    assert (await tap.final("1"))[
        "message"
    ] == "elbow: 45 is outside -1.4 to 1.3 rad. Is it in degrees?"
    tap.send("request/predict", {"id": "p", "joints": [[0] * 6] * (MAX_PREDICT_POSES + 1)})
    assert str(MAX_PREDICT_POSES) in (await tap.wait("response/predict", ok=False))["message"]
    tap.send("request/perdict", {"id": "q"})
    assert "'predict'" in (await tap.wait("response/perdict", id="q"))["message"]
    assert robot.sim.arm.moves == 0


async def test_a_full_queue_refuses_at_once(robot):
    robot.sim.arm.speedup = 0.01
    for i in range(MAX_WAITING_GOALS + 2):
        robot.tap.send("goal", {"id": i, "kind": "move_joints", "joints": FAR})
    assert (await robot.tap.final(str(MAX_WAITING_GOALS + 1)))["reason"] == "busy"


async def test_frames_from_before_a_sample_are_never_paired_with_it(stage):
    simulator = await stage.simulator(delay=0.25, noise=0, turn_noise=0)
    await stage.agent()
    await stage.client.move_joints(FAR)
    [sample] = (await stage.client.request("scene"))["samples"]
    assert norm(simulator.arm.tip()[:3, 3] - sample["position"]) < 1e-6


async def test_a_joint_resting_outside_its_limit_comes_back(robot):
    robot.sim.arm._resting[0] = 1.81
    await robot.tap.wait("arm/state", joints=[1.81, 0, 0, 0, 0, 0])
    await robot.client.go("home")
    assert not robot.sim.arm.joints.any()


async def test_giving_up_the_wait_cancels_the_goal(robot):
    robot.sim.arm.speedup = 0.2
    waiting = asyncio.create_task(robot.client.move_joints(FAR))
    await until(lambda: robot.sim.arm.moves)
    waiting.cancel()
    await robot.tap.wait("goal/status", state="cancelled")
    await robot.tap.wait("arm/result", outcome="stopped")


async def test_an_exported_model_gives_another_agent_a_head_start(stage, tmp_path):
    # Four samples near home are extrapolated far, which multiplies whatever noise the frames have.
    await stage.simulator(noise=0.0002, turn_noise=0.002)
    await stage.agent()
    await stage.client.learn(moves=25)
    (tmp_path / "arm.urdf").write_text(
        (await stage.client.request("export", format="urdf"))["text"]
    )
    await stage.client.go("home")
    await stage.end("agent")
    await stage.agent(state_dir=tmp_path / "other", urdf=tmp_path / "arm.urdf")
    await stage.client.learn(moves=4)  # too few to fit five joints from nothing
    predicted = [pose.position for pose in await stage.client.predict(POSES)]
    assert norm(predicted - stage.sim.arm.body.tips(POSES)[:, :3, 3]).max() < 0.05


async def test_learning_gets_past_a_hidden_first_stop(stage):
    camera = (await stage.simulator(hidden=1)).camera
    await stage.agent()
    learning = asyncio.create_task(stage.client.learn(moves=12))
    await stage.tap.wait("state", samples=1)
    camera.options = camera.options.model_copy(update={"hidden": 0})
    assert (await learning).expected_error < 0.2


async def test_a_joint_that_stops_following_is_named_and_the_others_reach(robot):
    client, arm = robot.client, robot.sim.arm
    await client.learn(moves=30)
    await client.go("home")
    free, follow = np.array([1, 1, 0, 1, 1, 1]), arm.follow
    arm.follow = lambda path, *rest: follow(path * free, *rest)  # its encoder tells the truth
    await client.learn(moves=8)
    await robot.tap.catch_up()
    assert robot.tap.all("event", type="body_changed", cause="joint_stuck", joint="elbow")
    for target in arm.body.tips(POSES * free)[:, :3, 3]:
        await client.reach(target)
        assert norm(arm.tip()[:3, 3] - target) < 0.012


async def test_a_large_change_is_found_within_one_goal(robot):
    await robot.client.learn(moves=30)
    robot.sim.inject(InjectedFault(cause="joint_offset", joint="waist", size=0.7))
    target = robot.sim.arm.body.tips(POSES)[0, :3, 3]
    status = await robot.client.reach(target)
    assert status.moves <= 5
    assert (await robot.tap.wait("event", type="body_changed"))["message"] in status.warnings


async def test_an_arm_that_shifts_while_its_path_is_planned_gets_another(robot, monkeypatch):
    rechecked = Mover._rechecked

    async def shifting(mover, *given):
        monkeypatch.setattr(Mover, "_rechecked", rechecked)
        robot.sim.arm._resting = robot.sim.arm.joints + np.eye(6)[2] * 0.3
        await until(lambda: mover._arm.whole[2] > 0.29)
        return await rechecked(mover, *given)

    monkeypatch.setattr(Mover, "_rechecked", shifting)
    assert (await robot.client.learn(moves=1)).moves == 1

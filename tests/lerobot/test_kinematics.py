import json
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from kinself.errors import KinselfError
from kinself.geometry import invert, norm, rotation_error, transform
from kinself.lerobot import RobotKinematics
from tests.support.lerobot_arm import (
    BASE_FROM_FOOT,
    LeRobotArm,
    follow_smooth_path,
    solve_from_nearby,
)

EXAMPLE = Path(__file__).parents[2] / "examples" / "lerobot_kinematics.py"


def poses(kinematics, degrees):
    return np.array([kinematics.forward_kinematics(row) for row in degrees])


def rms_distance(a, b):
    return np.sqrt(np.mean(norm(a[:, :3, 3] - b[:, :3, 3]) ** 2))


def edited(path, folder, **fields):
    (copy := folder / path.name).write_text(json.dumps(json.loads(path.read_text()) | fields))
    return copy


@pytest.mark.slow
def test_it_gives_the_gripper_frame_in_the_foot_better_than_the_maker(so101, kinematics, rng):
    degrees = so101.spread(100, rng)
    truth = so101.grippers(degrees)
    maker = so101.preset.link_poses(np.radians(degrees))[:, -1] @ so101.preset.tools["fingertips"]
    ours = poses(kinematics, degrees)
    assert rms_distance(ours, truth) < min(0.0015, rms_distance(maker, truth) / 3)
    assert norm(rotation_error(ours[:, :3, :3], truth[:, :3, :3])).max() < 0.02


@pytest.mark.slow
def test_a_marker_printed_too_small_does_not_stretch_the_arm(tmp_path, rng):
    arm = LeRobotArm(tmp_path, marker_scale=1.02)
    degrees = arm.spread(50, rng)
    ours = poses(RobotKinematics(arm.model, arm.calibration), degrees)
    assert rms_distance(ours, arm.grippers(degrees)) < 0.003  # 2% of the reach is 7 mm


def test_a_saved_tool_may_take_the_place_of_the_gripper_frame(so101, rng):
    degrees = so101.spread(20, rng)
    ours = poses(RobotKinematics(so101.model, so101.calibration, tool="marker"), degrees)
    assert rms_distance(ours, so101.markers(degrees)) < 0.0015
    with pytest.raises(KinselfError, match="Did you mean 'marker'"):
        RobotKinematics(so101.model, so101.calibration, tool="maker")


def test_without_a_description_the_frames_are_the_agents(so101, tmp_path, rng):
    model = edited(so101.model, tmp_path, blueprint=None)
    degrees = so101.spread(20, rng)
    ours = poses(RobotKinematics(model, so101.calibration), degrees)
    assert rms_distance(invert(BASE_FROM_FOOT) @ ours, so101.markers(degrees)) < 0.001


def test_reachable_poses_are_solved_from_nearby(so101, kinematics, rng):
    assert (solve_from_nearby(kinematics, so101, 100, rng) <= 0.001).sum() >= 99


def test_a_smooth_path_gives_no_jump(so101, kinematics, rng):
    steps, reached = follow_smooth_path(kinematics, so101, rng)
    assert reached
    assert steps.max() < 3


def test_further_entries_pass_through_and_the_input_is_left_alone(kinematics):
    present = np.array([5.0, 10, 10, 20, 0, 42.5])
    pose = kinematics.forward_kinematics([10, 15, 5, 25, 5, 99])
    answer = kinematics.inverse_kinematics(present, pose, 1.0, 0.01, max_iters=8)
    assert answer == pytest.approx([10, 15, 5, 25, 5, 42.5], abs=0.01)
    assert present.tolist() == [5, 10, 10, 20, 0, 42.5]
    assert kinematics.last_solution.reached


def test_a_pose_out_of_reach_is_reported_and_the_limits_hold(so101, kinematics):
    behind = transform(np.array([-0.7, 0.1, -0.3]), np.eye(3))
    answer = kinematics.inverse_kinematics([170, 0, 0, 0, -170], behind)
    assert (so101.low - 1e-6 <= answer).all()
    assert (answer <= so101.high + 1e-6).all()
    solution = kinematics.last_solution
    assert not solution.reached
    left = norm((kinematics.forward_kinematics(answer) - behind)[:3, 3])
    assert solution.position_error == pytest.approx(left)


def test_the_weights_decide_what_five_joints_give_up(kinematics):
    present = [0, 0, 20, 0, 0]
    sideways = kinematics.forward_kinematics(present)
    sideways[1, 3] += 0.1
    kinematics.inverse_kinematics(present, sideways, orientation_weight=0)
    assert kinematics.last_solution.reached
    assert kinematics.last_solution.angle_error > 5
    kinematics.inverse_kinematics(present, sideways, orientation_weight=100)
    assert not kinematics.last_solution.reached
    assert kinematics.last_solution.angle_error < 1


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (([0, 0, 0], np.eye(4)), "Give degrees for shoulder_pan"),
        (([2048] * 5, np.eye(4)), "Give degrees"),
        (([np.nan] * 5, np.eye(4)), "Give degrees"),
        (([0] * 5, [0.2, 0, 0.1]), "4x4"),
        (([0] * 5, np.zeros((4, 4))), "rotation matrix"),
        (([0] * 5, transform(np.array([200.0, 0, 100]), np.eye(3))), "millimetres"),
        (([0] * 5, np.eye(4), 0, 0), "not both 0"),
        (([0] * 5, np.eye(4), 1, np.nan), "0 or more"),
    ],
)
def test_bad_arguments_are_refused(kinematics, arguments, complaint):
    with pytest.raises(KinselfError, match=complaint):
        kinematics.inverse_kinematics(*arguments)
    assert kinematics.last_solution is None


def test_files_that_do_not_belong_together_are_refused(so101, tmp_path):
    elbow = so101.motors["elbow_flex"]
    for change, complaint in (({"homing_offset": 7}, "homing offset 7"), ({"id": 9}, "no motor 3")):
        other = edited(so101.calibration, tmp_path, elbow_flex=elbow | change)
        with pytest.raises(KinselfError, match=f"does not belong.*{complaint}"):
            RobotKinematics(so101.model, other)
    with pytest.raises(KinselfError, match="kinself save"):
        RobotKinematics(edited(so101.model, tmp_path, servos=[]), so101.calibration)


def test_a_description_of_another_arm_is_refused(so101, tmp_path):
    chain = json.loads(so101.model.read_text())["blueprint"]
    chain["axes"][2] = [1, 0, 0]
    with pytest.raises(KinselfError, match="does not move like the maker's arm"):
        RobotKinematics(edited(so101.model, tmp_path, blueprint=chain), so101.calibration)


def test_a_learner_that_knows_only_its_samples_is_refused(so101, tmp_path):
    model = edited(
        so101.model, tmp_path, learner="neighbors", options={"method": "nearest"}, fit=None
    )
    with pytest.raises(KinselfError, match="Away from its samples"):
        RobotKinematics(model, so101.calibration)


@pytest.mark.slow
def test_it_imports_no_broker_no_servo_library_and_no_lerobot():
    code = "import sys, kinself.lerobot; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"lerobot", "torch", "aiomqtt", "rustypot", "serial", "cv2"} & set(loaded)


def test_the_example_goes_round_a_circle(so101, capsys):
    runpy.run_path(str(EXAMPLE))["main"](so101.model, so101.calibration)
    degrees = np.loadtxt(capsys.readouterr().out.splitlines())
    points = so101.grippers(degrees[:-1, :5])[:, :3, 3]
    assert norm(points - points.mean(axis=0)) == pytest.approx(0.03, abs=0.001)
    assert np.abs(np.diff(degrees, axis=0)).max() < 10  # for 16 mm


def walk(kinematics, degrees, corners, **weights):
    """The answers along straight lines from the present pose, in steps of 1 mm."""
    pose = kinematics.forward_kinematics(degrees)
    answers = [np.array(degrees, float)]
    for corner in corners:
        steps = int(1000 * norm(corner - pose[:3, 3])) + 2
        for position in np.linspace(pose[:3, 3], corner, steps)[1:]:
            pose[:3, 3] = position
            answers.append(kinematics.inverse_kinematics(answers[-1], pose, **weights))
    return np.array(answers)


@pytest.mark.parametrize("orientation_weight", [0, 0.01])
@pytest.mark.parametrize("far", [(0.55, 0.1, 0.2), (0.25, 0, 0.55), (-0.05, 0.003, 0.35)])
def test_no_jump_out_of_the_workspace_or_over_the_first_axis(kinematics, far, orientation_weight):
    degrees = [0, -10, 0, 10, 0]
    start = kinematics.forward_kinematics(degrees)[:3, 3]
    answers = walk(
        kinematics, degrees, [np.array(far), start], orientation_weight=orientation_weight
    )
    assert np.abs(np.diff(answers, axis=0)).max() < 2.01
    assert kinematics.last_solution.position_error < 0.001


def test_an_arm_that_trails_its_commands_still_gets_the_whole_answer(kinematics):
    pose = kinematics.forward_kinematics([20, 15, 5, 25, 5])
    for share in 0, 0.3, 0.6:
        present = share * np.array([20, 15, 5, 25, 5])
        answer = kinematics.inverse_kinematics(present, pose)
        assert answer == pytest.approx([20, 15, 5, 25, 5], abs=0.01)


def test_a_joint_beyond_its_limit_comes_back_gradually(so101, kinematics):
    present = np.array([0, so101.low[1] - 4, 80, 20, 0])
    answer = kinematics.inverse_kinematics(present, kinematics.forward_kinematics(present))
    assert 0.4 < answer[1] - present[1] <= np.abs(answer - present).max() < 0.6

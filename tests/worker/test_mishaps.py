"""What happens to a cheap arm in use: real faults are named, and all else raises no alarm."""

from dataclasses import replace

import numpy as np
import pytest

from kinself.description.joints import JointLayout
from kinself.geometry import norm, so3_exp, transform
from kinself.recording.samples import add_sample
from kinself.worker import model_loader
from kinself.worker.trainer import OnlineTrainer
from tests.support.synthetic_arm import SyntheticArm
from tests.support.training import Training, desk_arm, info_of, pointing_down
from tests.support.worker_harness import WorkerHarness

pytestmark = pytest.mark.slow
BACKLASH = np.radians(1)


def bump_camera(training):
    """The base marker is seen from a new side, and so with another error."""
    rng = training.rng
    body = training.body
    training.camera = transform(np.array([0.02, 0, 0.01]), np.eye(3))
    error = transform(rng.normal(0, 0.001, 3), so3_exp(rng.normal(0, 0.008, 3)))
    body.camera_from_root = body.camera_from_root @ error


def reach_down(training, count):
    return max(training.reach(pointing_down(training.rng), 0.003) for _ in range(count))


def error_pointing_down(training):
    joints = np.array([pointing_down(training.rng) for _ in range(30)])
    tips = training.trainer.acting_learner.predict(joints).positions
    return norm(tips - training.body.tips(joints)[:, :3, 3]).mean()


@pytest.mark.parametrize(("seed", "slip"), [(1, 0.12), (12, 0.06)])
def test_a_slip_after_a_bumped_camera_is_named_from_reaches_alone(tmp_path, seed, slip):
    rng = np.random.default_rng(seed)
    body, blueprint = desk_arm(rng, backlash=BACKLASH)
    training = Training(tmp_path, body, rng, 17, blueprint)
    reach_down(training, 2)
    bump_camera(training)
    reach_down(training, 5)
    assert training.changes() == []
    body.zeros[2] += slip
    assert reach_down(training, 9) < 0.01
    assert {change[1:] for change in training.changes()} - {("unknown", None)} == {
        ("joint_offset", "elbow")
    }
    assert training.changes()[-1][1:] == ("joint_offset", "elbow")
    assert error_pointing_down(training) < 0.002
    training.store.close()


@pytest.mark.parametrize("joint", [2, 3])
def test_a_slip_that_hides_in_the_noise_of_each_sample_is_noticed_in_ten(tmp_path, joint):
    rng = np.random.default_rng(5)
    body = SyntheticArm.hobby(rng)
    worker = WorkerHarness(tmp_path, JointLayout(info_of(body.arm)), rng)
    worker.add_seen(body.samples(80, rng))
    worker.restart()
    body.zeros[joint] += np.radians(2.5)
    worker.add_seen(body.samples(10, rng))
    worker.sync()
    assert worker.changes()[0][0] == "body_changed"
    worker.add_seen(body.samples(15, rng))
    worker.sync()
    assert worker.events[-1].fields["joint"] == body.arm.names[joint]
    worker.store.close()


def test_a_light_load_is_followed_without_an_alarm(tmp_path, rng):
    body, blueprint = desk_arm(rng)
    training = Training(tmp_path, body, rng, 17, blueprint)
    body.sag = 0.06
    assert error_pointing_down(training) > 0.002
    reach_down(training, 10)
    assert training.changes() == []
    assert error_pointing_down(training) < 0.001
    training.store.close()


def test_exploring_an_arm_with_large_joint_errors_raises_no_alarm(tmp_path):
    rng = np.random.default_rng(24)  # its young model extrapolates badly into one corner
    body = SyntheticArm.hobby(rng, sag=0.15)
    body.gearing = np.diag(rng.normal(1, 0.04, 5))
    worker = WorkerHarness(tmp_path, JointLayout(info_of(body.arm)), rng)
    worker.explore(body, 40)
    assert worker.changes() == []


def test_a_suspected_change_is_tested_where_the_model_is_sure(tmp_path, rng):
    body = SyntheticArm.random(rng)
    worker = WorkerHarness(tmp_path, JointLayout(info_of(body.arm)), rng)

    def sigma_at_next_sample(arm):
        worker.explore(arm, 1)
        return worker.service.planning.predict(worker.present[None]).sigmas[0]

    worker.explore(body, 24)
    usual = np.median(worker.service.planning.predict(body.arm.spread(200, rng)).sigmas)
    slipped = body.damaged("joint_offset", rng)[0]
    assert sigma_at_next_sample(slipped) > usual
    assert sigma_at_next_sample(slipped) < usual
    worker.explore(slipped, 1)
    assert worker.changes()[0][0] == "body_changed"


def test_samples_from_one_spot_leave_the_cause_open_and_the_arm_usable(tmp_path, rng):
    """There, a joint that has slipped looks like one that is stuck."""
    body = SyntheticArm.random(rng, 7)
    training = Training(tmp_path, body, rng, 30)
    body.zeros[1] += np.radians(10)
    spot = 0.5 * body.arm.spread(1, rng)[0]
    for turn in range(3):
        training.move(spot + 0.06 * turn * np.eye(7)[6])
    assert training.changes() == [("body_changed", "unknown", None)]
    assert "still open" in training.trainer.history.current.message
    assert max(training.reach(joints) for joints in 0.8 * body.arm.spread(7, rng)) < 0.05
    named = "joint_offset", "j1"
    assert training.changes()[1:] == [("body_changed", *named), ("body_recovered", *named)]
    training.store.close()


def sweeps(arm, rng, count):
    """As a person records a log: the first joint in steps, then some of the others all at once."""
    rows = []
    joints = 0.5 * arm.spread(1, rng)[0]
    while len(rows) < count:
        for _ in range(rng.integers(3, 8)):
            joints[0] = 0.5 * rng.uniform(arm.low[0], arm.high[0])
            rows.append(joints + rng.normal(0, 0.008, len(joints)))
        joints = np.where(rng.random(len(joints)) < 0.5, 0.7 * arm.spread(1, rng)[0], joints)
    return np.array(rows[:count])


@pytest.mark.parametrize("seed", [1, 23, 44, 52, 77, 86])
def test_joints_that_move_for_the_first_time_raise_no_alarm(tmp_path, seed):
    rng = np.random.default_rng(seed)
    body = SyntheticArm.hobby(rng, noise=0.0007, turn_noise=0.008, flips=0.0, outliers=0.0)
    joints = sweeps(body.arm, rng, 36)
    seen = body.look(joints, rng, np.diff(joints, axis=0, prepend=joints[:1]))
    arm = replace(body.arm, low=joints.min(axis=0) - 0.1, high=joints.max(axis=0) + 0.1)
    worker = WorkerHarness(tmp_path, JointLayout(info_of(replace(arm, home=joints[0]))), rng)
    for row in zip(joints, seen.positions, seen.rotations, seen.approach, strict=True):
        worker.add(*row)
        worker.sync()
    assert worker.changes() == []
    worker.store.close()


@pytest.mark.parametrize("learned", [6, 17])
@pytest.mark.parametrize("before_restart", [0, 2])
def test_a_slip_is_noticed_across_the_restart_of_a_young_model(
    tmp_path, rng, learned, before_restart
):
    """The trainer is also made anew after each fit of the lens. Goals visit each place thrice."""
    body, blueprint = desk_arm(rng)
    training = Training(tmp_path, body, rng, learned, blueprint)
    body.zeros[2] += 0.12
    for place, joints in enumerate(body.arm.spread(4, rng)):
        if place == before_restart:
            old = training.trainer
            training.trainer = OnlineTrainer(
                training.loader, old.history, old.last_id, lambda _: None
            )
        for _ in range(3):
            training.move(joints)
    assert training.changes()[0][0] == "body_changed"
    assert training.trainer.history.spans == [(0, 1), (learned + 9, 2)]
    training.store.close()


@pytest.mark.parametrize(
    ("worn", "stored_by_a_release"), [(False, False), (True, False), (True, True)]
)
def test_a_second_slip_is_noticed_after_a_restart(tmp_path, rng, worn, stored_by_a_release):
    """The changed body has few samples, or ones from before and after a bump and a little wear."""
    body, blueprint = desk_arm(rng)
    training = Training(tmp_path, body, rng, 30, blueprint)
    body.zeros[1] += 0.12
    for joints in body.arm.spread(8, rng):
        training.move(joints)
    for move in range(20 * worn):
        if move == 12:
            training.camera = transform(np.array([0.03, 0, 0]), np.eye(3))
            body.zeros[2] += 0.015
        training.move(pointing_down(rng))
    old = training.trainer
    assert old.history.current.settled_at
    bodies = len(old.history.bodies)
    if stored_by_a_release:
        old.history.current.settled_at = None
    training.trainer = OnlineTrainer(training.loader, old.history, old.last_id, lambda _: None)
    assert stored_by_a_release or training.trainer.learner.diagnosis().settled
    body.zeros[0] += 0.12
    for joints in body.arm.spread(14, rng):
        training.move(joints)
    assert len(old.history.bodies) > bodies
    assert error_pointing_down(training) < 0.003
    training.store.close()


@pytest.mark.parametrize("later_changes", [0, 1])
def test_a_dead_encoder_is_remembered_without_the_cache(tmp_path, rng, monkeypatch, later_changes):
    monkeypatch.setattr(model_loader, "MIN_INDEPENDENT", 15)
    body, blueprint = desk_arm(rng)
    training = Training(tmp_path, body, rng, 30, blueprint)

    def add_with_dead_elbow(store, sample, frames):
        measured = np.where(np.arange(5) == 2, 0.2, sample.measured)
        add_sample(store, replace(sample, measured=measured), frames)

    monkeypatch.setattr("tests.support.training.add_sample", add_with_dead_elbow)
    for change in range(1 + later_changes):
        body.zeros[0] += 0.12 * change
        for joints in body.arm.spread(25, rng):
            training.move(joints)
    old = training.trainer
    assert len(old.history.bodies) == 2 + later_changes
    training.trainer = OnlineTrainer(
        training.loader, old.history, old.last_id, lambda _: None, use_cache=False
    )
    assert error_pointing_down(training) < 0.002
    training.store.close()

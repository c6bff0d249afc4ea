import numpy as np
import pytest

from kinself.devices.sim.faults import InjectedFault
from kinself.devices.sim.ground_truth import GroundTruthArm
from kinself.geometry import norm, so3_exp
from kinself.store.store import Store
from tests.support.fake_robot import MisbuiltArm
from tests.support.worker_harness import WorkerHarness

DESK = GroundTruthArm.load("desk")
PLANAR = GroundTruthArm.load("planar")


def damaged(body, cause, **fields):
    return InjectedFault(cause=cause, **fields).of_body(body, body.info.home)


def trained_harness(folder, body, rng, learner="screw", samples=40):
    worker = WorkerHarness(folder, body, rng, learner)
    worker.add_samples(samples, sync=False)
    worker.restart(learner)
    return worker


@pytest.fixture
def worker(tmp_path, rng):
    worker = trained_harness(tmp_path, DESK, rng)
    yield worker
    worker.store.close()


@pytest.mark.slow
@pytest.mark.parametrize("cause", ["tool", "joint_offset", "link_bent"])
def test_a_change_is_named_and_the_old_body_recalled(worker, cause):
    worker.body = damaged(DESK, cause)
    worker.add_samples(3)
    assert worker.events[0].type == "body_changed"
    worker.add_samples(12)
    assert worker.changes()[-1] == ("body_recovered", cause)
    assert worker.status.change is None
    assert worker.error() < 0.003
    worker.body = DESK
    worker.add_samples(2)
    assert worker.error() < 0.0015
    assert [body for _, body in worker.store.history().spans] == [1, 2, 1]


@pytest.mark.slow
def test_a_body_that_is_only_like_an_earlier_one_is_not_taken_for_it_after_a_bump(worker):
    worker.body = damaged(DESK, "joint_offset")
    worker.add_samples(15)
    worker.camera[0, 3] += 0.02
    worker.body = damaged(DESK, "joint_offset", size=0.045)
    worker.add_samples(12)
    assert [body for _, body in worker.store.history().spans] == [1, 2, 3]
    assert worker.error() < 0.003


@pytest.mark.slow
def test_two_slips_in_a_row_leave_the_fingertips_in_their_place_on_the_hand(tmp_path, rng):
    """The roll's slip raises a suspicion, so the new body begins before the elbow's."""
    body = MisbuiltArm(rng)
    worker = WorkerHarness(tmp_path, body, rng)
    worker.restart(preset="so101")

    def visit(configurations):
        for joints in configurations:
            seen = body.marker(joints)
            turn = so3_exp(rng.normal(0, 0.002, 3))
            worker.add(joints, seen[:3, 3] + rng.normal(0, 0.0003, 3), turn @ seen[:3, :3])
            worker.sync()

    def near_the_table(count):
        return np.array([0, 0.2, 0.3, 1.0, 0]) + rng.uniform(-0.25, 0.25, (count, 5))

    visit(0.5 * worker.arm.spread(25, rng))
    before = worker.status.tools["fingertips"].marker_from_tool
    body.zeros[4] += 0.05
    visit(near_the_table(3))
    body.zeros[2] -= 0.15
    visit(near_the_table(13))
    history = worker.store.history()
    assert len(history.spans) == 2 and history.spans[1][0] < 29
    assert history.ranges(2)[0][0] == 29
    for _ in range(2):
        after = worker.status.tools["fingertips"].marker_from_tool
        assert norm((after - before)[:3, 3]) < 0.003
        worker.restart(preset="so101")
    worker.store.close()


@pytest.mark.slow
def test_outliers_and_blocked_samples_change_nothing(worker):
    for _ in range(3):
        worker.add_samples(2, off=0.05)
        worker.add_samples(5)
    worker.add_samples(6, off=0.02, outcome="blocked")
    assert worker.events == []
    assert worker.error() < 0.0015


@pytest.mark.slow
def test_bodies_survive_restarts(worker):
    worker.body = tooled = damaged(DESK, "tool")
    worker.add_samples(2)
    worker.restart()  # before the alarm: the held samples must not slip into the old body
    worker.add_samples(8)
    assert worker.store.history().spans == [(0, 1), (41, 2)]
    for body in (tooled, DESK, tooled):
        worker.restart()
        worker.body = body
        worker.add_samples(2)
        assert worker.error() < 0.003
    assert len(worker.store.history().bodies) == 2


@pytest.mark.slow
def test_starting_afresh_forgets_the_model_and_keeps_the_samples(worker):
    Store.start_afresh(worker.store)
    worker.sync()
    assert (worker.status.trained, worker.store.count()) == (False, 40)
    worker.body = damaged(DESK, "link_bent", size=0.8)
    worker.add_samples(20)
    assert worker.error() < 0.003
    assert worker.events == []


@pytest.mark.slow
def test_a_learner_without_a_diagnosis_is_watched_too_and_never_sees_a_mix(tmp_path, rng):
    worker = trained_harness(tmp_path, PLANAR, rng, "neighbors", samples=150)
    worker.add_samples(30)
    assert worker.events == []
    worker.body = damaged(PLANAR, "tool", size=0.15)
    worker.add_samples(200)
    assert worker.changes() == [("body_changed", "unknown"), ("body_recovered", "unknown")]
    assert worker.error() < 0.015
    worker.restart("screw")
    assert worker.error() < 0.002
    worker.store.close()


@pytest.mark.slow
def test_a_learner_that_watches_itself_ends_an_alarm_that_it_inherited(tmp_path, rng):
    worker = trained_harness(tmp_path, PLANAR, rng, "neighbors", samples=150)
    worker.body = damaged(PLANAR, "tool", size=0.15)
    worker.add_samples(8)
    assert worker.status.change
    worker.restart("gp")
    worker.add_samples(40)
    assert worker.status.change is None
    assert worker.error() < 0.03
    worker.store.close()

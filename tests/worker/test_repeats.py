"""Repeated samples are tested for a change, but never outweigh the rest."""

import numpy as np
import pytest

from kinself.devices.sim.faults import InjectedFault
from kinself.devices.sim.ground_truth import GroundTruthArm
from kinself.learning import Learner
from kinself.worker import model_loader
from kinself.worker.repeat_filter import RepeatFilter, first_visits
from tests.support.arms import arm_of, observe
from tests.support.worker_harness import WorkerHarness

DESK = GroundTruthArm.load("desk")
PLANAR = GroundTruthArm.load("planar")


@pytest.fixture
def learned(tmp_path, rng):
    workers = []

    def make(body, learner, count):
        workers.append(worker := WorkerHarness(tmp_path, body, rng, learner))
        worker.add_samples(count, sync=False)
        worker.restart(learner)
        return worker

    yield make
    for worker in workers:
        worker.store.close()


def visit(worker, views, rounds, *, sync=True):
    """The camera makes the same error at each visit, but for a little jitter."""
    for _ in range(rounds):
        for joints, position, rotation in zip(
            views.joints, views.positions, views.rotations, strict=True
        ):
            worker.add(joints, position + worker.rng.normal(0, 5e-5, 3), rotation)
            if sync:
                worker.sync()


def goals_of(worker):
    return 0.7 * worker.arm.spread(5, np.random.default_rng(5))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("learner", "body", "count"),
    [("screw", DESK, 30), *((name, PLANAR, 80) for name in ("neighbors", "lwpr", "gp"))],
)
def test_going_home_sixty_times_spoils_nothing(learned, learner, body, count):
    worker = learned(body, learner, count)
    home = observe(body, worker.arm.home[None], worker.rng)
    visit(worker, home, 2)
    error = worker.error()
    visit(worker, home, 58)
    assert worker.error() == error
    worker.add_samples(30)
    assert worker.events == []
    assert worker.error() < 1.1 * error


@pytest.mark.slow
def test_the_same_five_goals_for_long_do_not_crowd_out_the_rest_at_a_start(learned, monkeypatch):
    for name, value in {"NEWEST": 50, "NEWEST_FOR_A_CHAIN": 50, "CHUNK": 200}.items():
        monkeypatch.setattr(model_loader, name, value)
    worker = learned(DESK, "screw", 40)
    error = worker.error()
    expected = worker.service.planning.predict(goals_of(worker) / 2).sigmas
    visit(worker, observe(DESK, goals_of(worker), worker.rng), 150, sync=False)
    worker.restart()
    assert worker.error() < 1.2 * error
    assert worker.service.planning.predict(goals_of(worker) / 2).sigmas == pytest.approx(
        expected, rel=0.3
    )
    worker.add_samples(10)
    assert worker.events == []


@pytest.mark.slow
def test_a_move_among_many_repeats_has_only_few_samples_read_again(learned, monkeypatch):
    monkeypatch.setattr(model_loader, "NEWEST_FOR_A_CHAIN", 50)
    worker = learned(DESK, "screw", 20)
    visit(worker, observe(DESK, goals_of(worker), worker.rng), 100, sync=False)
    loader, history = worker.service._loader, worker.store.history()

    def chosen(loader):
        return loader.of_body(history, history.current, worker.store.last_sample()).ids.tolist()

    chosen(loader)
    worker.add_samples(3, sync=False)
    read, counts = loader.read, []
    monkeypatch.setattr(loader, "read", lambda ids: counts.append(len(ids)) or read(ids))
    again = chosen(loader)
    assert sum(counts) < 300
    worker.restart()
    assert again == chosen(worker.service._loader)


@pytest.mark.slow
def test_goals_at_which_the_camera_always_errs_raise_no_alarm(learned):
    worker = learned(DESK, "screw", 40)
    views = observe(DESK, goals_of(worker), worker.rng)
    views.positions[[0, 3]] += 0.03
    visit(worker, views, 20)
    assert worker.events == []
    assert worker.error() < 0.0015


@pytest.mark.slow
@pytest.mark.parametrize(("learner", "body", "count"), [("screw", DESK, 40), ("gp", PLANAR, 80)])
def test_a_change_is_noticed_from_repeats_alone(learned, learner, body, count):
    worker = learned(body, learner, count)
    visit(worker, observe(body, goals_of(worker), worker.rng), 4)
    changed = InjectedFault(cause="tool").of_body(body, body.info.home)
    visit(worker, observe(changed, goals_of(worker), worker.rng), 3)
    assert [event.type for event in worker.events[:1]] == ["body_changed"]


def test_a_batch_is_filtered_as_its_samples_would_be_one_by_one(rng):
    arm = arm_of(PLANAR)
    samples = observe(PLANAR, 0.03 * arm.spread(200, rng), rng)
    samples.positions[::7] = np.nan
    repeats = RepeatFilter(arm, Learner)
    kept = []
    whole = repeats.novel(samples)
    for row in range(len(samples)):
        kept.append(not repeats.is_repeat(samples[row : row + 1]))
        if kept[-1]:
            repeats.add(samples[row : row + 1])
    assert whole.tolist() == kept
    assert 4 < sum(kept) < 100


def test_the_grid_keeps_the_first_two_visits_to_each_cell():
    points = np.array([[0.1], [5.2], [0.3], [0.2], [5.5], [5.1], [9.0]])
    assert np.flatnonzero(first_visits(points)).tolist() == [0, 1, 2, 4, 6]

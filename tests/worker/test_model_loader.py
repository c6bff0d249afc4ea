"""What a worker loads from a large store, and the cached fit."""

import json

import numpy as np
import pytest

from kinself.recording.poses import bind_frames
from kinself.worker import model_loader, training
from kinself.worker.config import LearnerSpec, WorkerConfig
from kinself.worker.service import WorkerService
from tests.support.stores import DESK, LAYOUT, fill, opened

COUNTING = """
import numpy as np
from kinself.learning import Learner, Prediction

class Counting(Learner):
    fitted = restored = 0
    trained = True

    def learn(self, samples):
        self.fitted += len(samples)

    def predict(self, joints):
        return Prediction(joints[:, :3], None, np.full(len(joints), 0.001))

    def surprise(self, samples):
        return np.zeros((len(samples), 2))

    def save(self):
        return {"count": self.fitted + self.restored}

    def restore(self, saved, samples):
        assert saved["count"] == len(samples)
        self.restored = len(samples)

    def describe(self):
        return {"fitted": self.fitted, "restored": self.restored}
"""


@pytest.fixture(autouse=True)
def _small_bounds(monkeypatch):
    for name, value in {"NEWEST": 150, "NEWEST_FOR_A_CHAIN": 150}.items():
        monkeypatch.setattr(model_loader, name, value)
    monkeypatch.setattr(training, "MAX_SAMPLES", 600)


def started(folder, name="counting", source=COUNTING):
    choice = LearnerSpec(name=name, source=source)
    config = WorkerConfig(
        folder=folder, plugins=folder, arm=DESK.info, choice=choice, link_radius=0.02
    )
    (worker := WorkerService(config)).sync()
    return worker


def test_a_learner_starts_with_the_newest_samples_and_an_even_choice_of_the_rest(tmp_path):
    fill(tmp_path, 3000)
    assert 250 < started(tmp_path).describe()["fitted"] <= 300
    ids = np.array(json.loads((tmp_path / "model-cache.json").read_text())["ids"])
    assert ids[-150:].tolist() == list(range(2851, 3001))
    assert ids[0] == 1
    assert np.diff(ids).max() <= 21


def test_a_restart_fits_only_what_came_after_the_cache(tmp_path):
    fill(tmp_path, 250)
    started(tmp_path)
    assert started(tmp_path).describe()["fitted"] == 0
    fill(tmp_path, 10, seed=1)
    assert started(tmp_path).describe() == {"fitted": 10, "restored": 250}


def _other_frames(folder):
    with opened(folder) as store:
        bind_frames(store, "0", "7", None)


def _another_store(folder):
    for file in folder.glob("kinself.db*"):
        file.unlink()
    fill(folder, 280, seed=1)


@pytest.mark.parametrize(
    "change",
    [
        lambda folder: (folder / "model-cache.json").write_bytes(b'{"ids": [1, 2'),
        lambda folder: (folder / "model-cache.json").write_bytes(b"[]"),
        _other_frames,
        _another_store,
    ],
)
@pytest.mark.slow
def test_a_cache_that_is_broken_or_of_other_samples_is_not_used(tmp_path, change):
    fill(tmp_path, 250)
    started(tmp_path)
    fill(tmp_path, 10, seed=2)
    change(tmp_path)
    assert started(tmp_path).describe()["restored"] == 0


def test_an_edited_learner_does_not_get_the_old_one_s_cache(tmp_path):
    fill(tmp_path, 250)
    started(tmp_path)
    assert started(tmp_path, source=COUNTING + "# edited").describe()["restored"] == 0


@pytest.mark.slow
def test_a_learner_that_runs_for_ever_holds_a_bounded_number_of_samples(tmp_path):
    fill(tmp_path, 250)
    worker = started(tmp_path)
    held = []
    for seed in range(1, 12):
        fill(tmp_path, 100, seed)
        worker.sync()
        held.append(sum(worker.describe().values()))
    assert 600 < max(held) <= 700
    assert min(held[5:]) <= 300 + 100  # the bounded choice, and the new ones


CHAIN = f"""{COUNTING}
    def blueprint(self):
        return None
"""


@pytest.fixture
def chain_worker(tmp_path, monkeypatch):
    """Its learner fits a chain, and holds just as many samples as it may."""
    monkeypatch.setattr(training, "MAX_CHAIN_SAMPLES", 320)
    monkeypatch.setattr(training.PoorFitMonitor, "check", lambda *_: [])
    fill(tmp_path, 290)
    worker = started(tmp_path, source=CHAIN)
    fill(tmp_path, 30, seed=1)
    worker.sync()
    return worker


def held_after_one_more(worker, folder, seed):
    fill(folder, 1, seed)
    worker.sync()
    return sum(worker.describe().values())


@pytest.mark.slow
def test_a_chain_starts_again_sooner_and_no_stored_sample_is_lost(chain_worker, tmp_path):
    assert held_after_one_more(chain_worker, tmp_path, seed=2) == 321
    assert 200 < held_after_one_more(chain_worker, tmp_path, seed=3) <= 301
    with opened(tmp_path) as store:
        assert store.count() == 322


def test_a_chain_does_not_start_again_while_a_change_is_suspected(chain_worker, tmp_path):
    plugin = chain_worker.planning.planner.learner.plugin
    fill(tmp_path, 1, seed=2)
    fill(tmp_path, 1, seed=3)
    fitted = plugin.fitted
    plugin.surprise = lambda samples: np.full((len(samples), 2), 15.0 * (plugin.fitted > fitted))
    chain_worker.sync()
    assert held_after_one_more(chain_worker, tmp_path, seed=4) == 321


@pytest.mark.slow
def test_screw_predicts_the_same_from_its_cache(tmp_path, rng):
    fill(tmp_path, 220)
    poses = LAYOUT.arm.spread(20, rng)
    fitted = started(tmp_path, "screw", None).planning.predict(poses)
    cached = started(tmp_path, "screw", None).planning.predict(poses)
    assert (tmp_path / "model-cache.json").exists()
    np.testing.assert_allclose(cached.positions, fitted.positions, atol=1e-4)
    np.testing.assert_allclose(cached.sigmas, fitted.sigmas, rtol=0.1)

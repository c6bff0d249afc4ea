"""The daemon's side of a calibration: store, live frames and what the owner is told."""

import contextlib
import sqlite3
from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest
from numpy.testing import assert_allclose

from kinself.daemon.async_store import AsyncStore
from kinself.daemon.camera_calibrations import CameraCalibrations
from kinself.description.joints import JointLayout
from kinself.perception.corners import CalibrationUpdate, CameraCalibration
from kinself.recording.poses import bind_frames, saved_calibrations
from kinself.recording.samples import Measurement, add_sample
from kinself.store import measurements
from kinself.store.store import Store
from tests.support.corners import LENS, SIZE, pose, view_of
from tests.support.lens_bench import INFO

HAND = pose(0.15, -0.2, 0.1, -1.2, 0.3, 0)
MEASURED = CameraCalibration(
    camera="a",
    size=SIZE,
    reported=None,
    lens=LENS.message,
    samples=9,
    applied=True,
    focal_sigma=0.002,
    covered=(0, 0, 900, 700),
)


class Daemon:
    """With three samples from a camera that has no calibration."""

    def __init__(self, store):
        self.store = store
        self.frames = bind_frames(store, "7", "0", None)
        self.publisher = Mock()
        self.storage = AsyncStore(store, self.publisher)
        self.calibrations = CameraCalibrations(self.frames, self.storage, self.publisher)
        poses, image = view_of({"0": np.eye(4), "7": HAND})
        self.seen = {"a": poses}, {"a": replace(image, lens=None)}
        for _ in range(3):
            view = self.frames.resolve(*self.seen)
            joints = np.zeros((3, 5))
            sample = Measurement("done", *joints, self.seen[0], view, self.seen[1])
            add_sample(store, sample, self.frames)
        self.calibrations.note(self.seen[1])

    async def receive(self, calibration):
        await self.calibrations.apply([CalibrationUpdate(calibration=calibration, first_sample=1)])

    def tips(self):
        stored = self.store.samples(JointLayout(INFO)).positions
        return np.array([*stored, self.frames.resolve(*self.seen).tip[:3, 3]])


@pytest.fixture
def daemon(tmp_path):
    with contextlib.closing(Store(tmp_path)) as store:
        yield (daemon := Daemon(store))
        daemon.storage.close()


async def test_a_lens_corrects_old_and_new_samples_and_is_announced_once(daemon):
    assert np.abs(daemon.tips() - HAND[:3, 3]).max() > 0.003
    await daemon.receive(MEASURED)
    assert_allclose(daemon.tips(), [HAND[:3, 3]] * 4, atol=1e-4)
    await daemon.receive(MEASURED.model_copy(update={"problem": "Too small."}))
    assert [call.args[0] for call in daemon.publisher.emit.call_args_list] == ["lens_measured"]
    daemon.publisher.problem.assert_called_with("camera_mismatch", "Too small.")
    daemon.calibrations.note({"a": view_of({"0": np.eye(4)})[1]})  # the owner has given a file
    daemon.publisher.problem.assert_called_with("camera_mismatch", None)


async def test_a_write_that_fails_halfway_changes_nothing(daemon, monkeypatch):
    before = daemon.tips()
    full = sqlite3.OperationalError("database or disk is full")
    monkeypatch.setattr(measurements, "_shift", Mock(side_effect=[0.0, full]))
    await daemon.receive(MEASURED)
    assert_allclose(daemon.tips(), before)
    assert saved_calibrations(daemon.store) == []

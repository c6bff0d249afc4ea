"""The agent says when another learner would do better, and only then."""

import os
import sys
from types import SimpleNamespace

import numpy as np
import pytest

from kinself.learning import Samples, cross_validation
from kinself.protocol.devices import ArmInfo
from kinself.worker import poor_fit
from kinself.worker.poor_fit import PoorFitMonitor
from kinself_plugins.screw import ScrewLearner
from tests.support import parallel
from tests.support.synthetic_arm import SyntheticArm, fitted_screw
from tests.support.watched import WatchedRobot

pytestmark = pytest.mark.slow


async def test_a_parallel_arm_is_told_of_a_better_learner(tmp_path, rng):
    rail = {"kind": "prismatic", "min": -0.05, "max": 0.05, "max_velocity": 0.1}
    info = ArmInfo(joints=[rail | {"name": name} for name in "abc"], home=[0.0] * 3)
    robot = WatchedRobot(tmp_path, SimpleNamespace(info=info), rng)
    await robot.show(parallel.measured(parallel.linear_delta, 100, rng, 0.0003), at_once=True)
    (event,) = robot.told("poor_fit")
    assert event.fields["learner"] == "gp"
    assert "kinself learner use gp" in event.message
    robot.use("gp")
    await robot.status()
    joints = 0.9 * parallel.configurations(parallel.linear_delta, 50, rng)
    errors = robot.service.planning.predict(joints).positions - parallel.linear_delta(joints)
    assert np.linalg.norm(errors, axis=1).mean() < event.fields["error"] / 2


@pytest.mark.parametrize(("joints", "max_fits"), [(2, 8), (5, 4)])
def test_a_cheap_serial_arm_gets_no_notice_and_is_seldom_checked(
    rng, monkeypatch, joints, max_fits
):
    body = SyntheticArm.hobby(rng, joints)
    places = body.samples(40, rng)
    samples = Samples.join(places, places, places)  # the camera repeats its errors
    learner = fitted_screw(body, places)
    fits = []
    train = cross_validation.train
    monkeypatch.setattr(cross_validation, "train", lambda *a: fits.append(a) or train(*a))
    monitor = PoorFitMonitor(samples.__getitem__, lambda: ScrewLearner(body.arm))
    assert not [n for count in range(121) for n in monitor.check(learner, list(range(count)))]
    assert 1 <= len(fits) <= max_fits


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_without_the_optimiser_the_rivals_are_fitted_in_another_process(monkeypatch, caplog):
    monkeypatch.delitem(sys.modules, "scipy.optimize", raising=False)
    monkeypatch.setattr(
        cross_validation, "chainless_errors", lambda *_: {"gp": np.array([os.getppid(), np.nan])}
    )
    errors = poor_fit._chainless_errors(None, None, [])
    np.testing.assert_array_equal(errors["gp"], [os.getpid(), np.nan])
    monkeypatch.setattr(cross_validation, "chainless_errors", lambda *_: os._exit(9))
    assert poor_fit._chainless_errors(None, None, []) == {}
    assert "ended with the code 9" in caplog.text

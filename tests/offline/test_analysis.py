"""`fit` reports the model that it saves, and keeps the learner that does best."""

import json
from pathlib import Path

import numpy as np
import pytest

from kinself import model_file
from kinself.description.urdf import read_urdf
from kinself.geometry import norm
from kinself.learning import Learner, Prediction
from kinself.offline import fit
from kinself.offline.log_reader import read_log
from kinself.offline.log_writer import format_log
from kinself.offline.units import Units
from kinself_plugins.screw import ScrewLearner
from tests.support import parallel

CASES = Path(__file__).parents[1] / "cases"
TURNING = np.zeros(5, bool)


@pytest.mark.parametrize(
    ("name", "units", "rows"),
    [
        ("log-header-spellings/brackets.csv", Units(), 40),
        ("log-header-spellings/suffixes.csv", Units(True, True), 40),
        ("log-header-spellings/j-names.csv", Units(), 40),
        ("log-servo-ticks/log.csv", Units(ticks=4096), 40),
        ("log-zeros-for-unseen/log.csv", Units(), 30),
    ],
)
def test_owners_logs_are_read_so_that_a_chain_fits(name, units, rows):
    samples = read_log(CASES / name, units).samples(TURNING)
    poses = ScrewLearner.chain_poses(samples, TURNING)
    assert len(samples) == rows
    assert norm(poses[:, :3, 3] - samples.positions).mean() < 0.001


def test_a_makers_urdf_with_an_unused_xacro_property():
    assert len(read_urdf(CASES / "urdf-idle-xacro-property/arm.urdf").names) == 5


def test_a_wrist_cameras_view_is_inverted():
    log = read_log(CASES / "log-wrist-camera-as-seen/log.csv", Units()).inverse()
    poses = ScrewLearner.chain_poses(log.samples(TURNING), TURNING)
    assert norm(poses[:, :3, 3] - log.positions).mean() < 0.004


@pytest.mark.slow
def test_a_coupling_that_few_rows_show(kinself, tmp_path):
    case = CASES / "log-coupled-elbow-one-joint-at-a-time"
    model = tmp_path / "model"
    flags = "--degrees", "--mm"
    said = kinself("fit", case / "log.csv", "--out", model, "--json", "--sliding", "none", *flags)[
        1
    ]
    report = json.loads(said)
    assert [(f["kind"], f["warning"]) for f in report["findings"]] == [("coupled_joints", False)]
    assert report["distrusted"] == []
    assert report["cross_validated_error"]["mean"] < 0.001
    printed = kinself("predict", model, case / "joints.csv", *flags)[1].splitlines()
    expected = np.loadtxt(case / "expected.csv", delimiter=",", skiprows=1)
    assert norm(np.loadtxt(printed[1:], delimiter=",")[:, :3] - expected).max() < 2


@pytest.mark.slow
def test_another_learner_is_kept_for_a_parallel_arm(kinself, log, tmp_path, rng):
    mechanism = parallel.linear_delta
    log.write_text(format_log(parallel.measured(mechanism, 100, rng, noise=0.0002)))
    code, said, _ = kinself("fit", log, "--out", tmp_path / "model", "--sliding", "1,2,3")
    assert code == 0
    assert "Kept gp" in said
    assert "Warning" not in said
    joints = 0.9 * parallel.configurations(mechanism, 100, rng)
    predicted = model_file.read(tmp_path / "model").learner.predict(joints).positions
    assert norm(predicted - mechanism(joints)).mean() < 0.0004


class LostOnTheWholeLog(Learner):
    """Is exact on a part of the rows, and 20 mm off on all of them."""

    def learn(self, samples):
        self.off = 0.02 * (len(samples) == 50)

    def predict(self, joints):
        return Prediction(parallel.five_bar(joints) + np.array([self.off, 0, 0]))


def test_the_error_is_the_saved_models_where_the_folds_did_better(log, rng):
    log.write_text(format_log(parallel.measured(parallel.five_bar, 50, rng)))
    result = fit.fit(read_log(log, Units()), LostOnTheWholeLog, np.zeros(2, bool))
    assert result.held_out.mean() < 0.001
    assert result.trusted_errors.mean() == pytest.approx(0.02, abs=0.001)


def test_a_fold_learns_nothing_from_its_held_out_rows(log):
    """Its predictions stay the same when those rows' positions are moved."""
    rows = read_log(log, Units())
    test = fit.folds_for(len(rows.values))[0][1]
    predictions = []

    class Recorded(ScrewLearner):
        def predict(self, joints):
            predicted = super().predict(joints)
            if np.array_equal(joints, rows.values[test]):
                predictions.append(predicted.positions)
            return predicted

    fit.fit(rows, Recorded, np.zeros(2, bool))
    rows.positions[test] += 0.001
    fit.fit(rows, Recorded, np.zeros(2, bool))
    before, after = predictions
    assert np.array_equal(before, after)

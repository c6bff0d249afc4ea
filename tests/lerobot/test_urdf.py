import re

import numpy as np
import pinocchio
import pytest
from typer.testing import CliRunner

from kinself.description.urdf import write_urdf
from kinself.errors import KinselfError
from kinself.geometry import norm
from kinself.learning import Arm, Blueprint
from tests.support.commands import app
from tests.support.lerobot_arm import NAMES, STOPS, TICKS

EXTRAS = """<!-- The maker's note: 5 & 6 -->
  <link name="jaw"><visual><geometry><mesh filename="assets/Bäcke.stl"/></geometry></visual></link>
  <joint name="gripper" type="fixed"><parent link="link5"/><child link="jaw"/></joint>
  <transmission name="t"><joint name="elbow_flex"/></transmission>
</robot>"""


@pytest.fixture
def maker(so101, tmp_path):
    chain = so101.preset.chain
    arm = Arm(NAMES, so101.preset.slides, -STOPS, STOPS, np.zeros(5))
    text = write_urdf(arm, Blueprint(chain.origins, chain.axes, so101.preset.tools["fingertips"]))
    (tmp_path / "maker.urdf").write_text(text.replace("</robot>", EXTRAS), encoding="utf-8")
    return tmp_path / "maker.urdf"


def calibrate(so101, maker, out, *flags):
    words = ["calibrate-urdf", so101.model, maker, "--out", out, *flags]
    return CliRunner().invoke(app, [str(word) for word in words], catch_exceptions=False)


def tips(urdf, angles):
    model = pinocchio.buildModelFromUrdf(str(urdf))
    data = model.createData()
    found = []
    for row in angles:
        pinocchio.framesForwardKinematics(model, data, row)
        found.append(data.oMf[model.getFrameId("tip")].translation.copy())
    return np.array(found)


def test_another_program_finds_the_true_gripper_by_lerobots_degrees(so101, maker, rng):
    out = maker.with_name("mine.urdf")
    assert (
        "LeRobot's degrees" in calibrate(so101, maker, out, "--lerobot", so101.calibration).output
    )
    degrees = so101.spread(30, rng)
    truth = so101.grippers(degrees)[:, :3, 3]
    assert np.median(norm(tips(maker, np.radians(degrees)) - truth)) > 0.005
    assert np.median(norm(tips(out, np.radians(degrees)) - truth)) < 0.0015

    def without_numbers(text):
        return re.sub(r'(xyz|rpy|lower|upper)="[^"]*"|\s', "", text[text.index("<robot") :])

    assert without_numbers(out.read_text("utf-8")) == without_numbers(maker.read_text("utf-8"))
    # LeRobot's zero of the elbow is 35 ticks low, and the end stop has not moved.
    stop = pinocchio.buildModelFromUrdf(str(out)).upperPositionLimit[2]
    assert stop == pytest.approx(STOPS[2] + 35 / TICKS, abs=0.01)


def test_without_a_calibration_it_takes_the_agents_joint_values(so101, maker, tmp_path, rng):
    (tmp_path / "elsewhere").mkdir()
    out = tmp_path / "elsewhere" / "mine.urdf"
    assert "warning: its meshes" in calibrate(so101, maker, out).output
    degrees = so101.spread(30, rng)
    values = (so101.ticks(degrees) - 2048) / TICKS
    values[:, 0] -= 45 / TICKS  # the first joint's zero, which cannot be learned
    assert np.median(norm(tips(out, values) - so101.grippers(degrees)[:, :3, 3])) < 0.0015


def test_the_makers_file_is_never_overwritten(so101, maker):
    before = maker.read_bytes()
    with pytest.raises(KinselfError, match="would be lost"):
        calibrate(so101, maker, maker)
    assert maker.read_bytes() == before

import numpy as np
import pytest

from kinself.calibration.tool_calibration import from_touches
from kinself.description.joints import JointLayout
from kinself.errors import Refusal
from kinself.geometry import invert, norm, so3_exp, transform
from kinself.learning import Learner, Prediction
from tests.support.fake_robot import MisbuiltArm

BODY = MisbuiltArm(np.random.default_rng(0))
TOOL = invert(BODY.marker(np.zeros(5))) @ BODY.fingertips(np.zeros(5))
SPOT = np.array([0.2, 0.0, 0.0])


class Truth(Learner):
    def learn(self, samples):
        pass

    def predict(self, joints):
        markers = BODY.links(joints)[:, -1] @ BODY.mount
        return Prediction(markers[:, :3, 3], markers[:, :3, :3])


TRUTH = Truth(JointLayout(BODY.info).arm)


def touches(turns):
    return transform(SPOT, so3_exp(np.array(turns, float))) @ invert(TOOL)


def test_four_touches_give_the_point_and_the_fingers_axis(rng):
    poses = touches([[0, 0, 0], [0.7, 0, 0], [0, 0.7, 0], [0, 0, 1]])
    poses[:, :3, 3] += rng.normal(0, 0.0005, (4, 3))
    tool = from_touches(TRUTH, poses, None)
    assert norm(tool.marker_from_tool[:3, 3] - TOOL[:3, 3]) < 2 * tool.sigma < 0.006
    assert tool.marker_from_tool[:3, 2] @ TOOL[:3, 2] > 0.999


def test_turns_about_one_axis_do_not_suffice():
    with pytest.raises(Refusal, match="another way"):
        from_touches(TRUTH, touches([[0, 0, 0], [0.5, 0, 0], [1, 0, 0], [-0.5, 0, 0]]), None)


def test_touches_of_different_spots_are_refused():
    poses = touches([[0, 0, 0], [0.7, 0, 0], [0, 0.7, 0], [0, 0, 1], [-0.6, 0, 0]])
    poses[2, 0, 3] += 0.04
    with pytest.raises(Refusal, match="not all on one spot"):
        from_touches(TRUTH, poses, None)

"""The moving jaw of a hand that is known by two touches."""

import numpy as np
import pytest

from kinself.description.tool import FINGERTIPS, JAW, Tool
from kinself.geometry import so3_exp, transform
from kinself.planning.arm_model import ArmModel
from kinself.planning.jaws import Jaws

CLOSED = np.array([0.01, -0.02, 0.08])
OPENINGS = np.linspace(0, 1, 11)


def swinging(opening):
    hinge = CLOSED + np.array([0.025, 0, -0.065])
    return hinge + so3_exp(np.array([0, 1.3 * opening, 0])) @ (CLOSED - hinge)


def sliding(opening):
    return CLOSED + np.array([0.06 * opening, 0, 0])


@pytest.mark.parametrize(
    ("tip", "travel", "error"),
    [(swinging, 1.3, 1e-9), (swinging, 100, 0.009), (sliding, 1.3, 1e-9)],
)
def test_its_path_and_its_gap_follow_from_the_two_ends(tip, travel, error):
    ends = {FINGERTIPS: tip(0), JAW: tip(1)}
    tools = {name: Tool(transform(at, np.eye(3)), "touch") for name, at in ends.items()}
    model = ArmModel(learner=None, gripper_travel=travel)
    true = np.array([tip(opening) for opening in OPENINGS])
    assert model.jaw_tips(tools, OPENINGS) == pytest.approx(true, abs=error)
    assert Jaws.of(model, tools).gaps == pytest.approx(true[:, 0] - CLOSED[0], abs=error)

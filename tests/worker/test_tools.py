import numpy as np
import pytest

from kinself.description.tool import Tool
from kinself.learning import Diagnosis
from kinself.store.bodies import BodyHistory
from kinself.worker.tools import checked_tools

JOINTS = "pan", "lift", "flex", "roll"


@pytest.mark.parametrize(
    ("cause", "joint", "warned"),
    [
        ("tool", None, True),
        ("unknown", None, True),
        ("link_bent", "flex", True),
        ("joint_offset", "roll", True),
        ("link_bent", "lift", False),
        ("joint_offset", "flex", False),
        ("camera_moved", None, False),
    ],
)
def test_a_tool_has_a_problem_after_any_change_that_may_be_a_moved_marker(cause, joint, warned):
    history = BodyHistory()
    changed = history.begin(10, parent=1)
    changed.explain(Diagnosis(cause, joint, "", True))
    tools = {"old": Tool(np.eye(4), "set", body=1), "new": Tool(np.eye(4), "set", body=changed.id)}
    checked = checked_tools(tools, history, JOINTS, None)
    assert bool(checked["old"].problem) == warned
    assert checked["new"].problem is None

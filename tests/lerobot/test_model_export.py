import json
from types import SimpleNamespace

import numpy as np
import pytest

from kinself import model_file
from kinself.description.tool import Tool
from kinself.errors import Refusal
from kinself.learning import Samples
from kinself.protocol.values import MAX_PAYLOAD_BYTES
from kinself.worker.config import LearnerSpec
from kinself.worker.model_export import model_text
from kinself.worker.trainer import State


def export(so101, copies=1, recovering=False, tools=None):
    saved = model_file.read(so101.model)
    batch = SimpleNamespace(samples=Samples.join(*[saved.samples] * copies))
    batch.with_tip = lambda: batch
    loader = SimpleNamespace(read=lambda _ids: batch, kind=type(saved.learner.plugin))
    state = State.RECOVERING if recovering else State.WATCHING
    model = SimpleNamespace(learner=saved.learner, sample_ids=[], state=state)
    return model_text(LearnerSpec(name="screw"), model, loader, None, tools or {}, [])


def test_a_large_model_is_thinned_to_fit_one_message(so101):
    text, note = export(so101, copies=150)
    assert len(json.dumps({"text": text, "message": note})) < MAX_PAYLOAD_BYTES
    assert note == "It keeps 3,000 of the 6,000 samples."
    assert json.loads(text)["fit"] is None


def test_a_tool_that_may_have_moved_is_left_out(so101):
    text, note = export(so101, tools={"pen": Tool(np.eye(4), "set", problem="It moved.")})
    assert "'pen' is left out" in note
    assert json.loads(text)["tools"] == {}


def test_a_changed_arm_is_learned_again_first(so101):
    with pytest.raises(Refusal, match="not learned again yet"):
        export(so101, recovering=True)

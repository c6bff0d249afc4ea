"""The samples in a model file are the truth; its fit is a cache."""

import contextlib
import json
import os

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kinself import model_file
from kinself.errors import KinselfError
from kinself.learning import Blueprint
from tests.support.synthetic_arm import fitted_screw


@pytest.fixture(scope="module")
def saved(body, tmp_path_factory):
    path, samples = tmp_path_factory.mktemp("model") / "m", body.log(6, np.random.default_rng(0))
    blueprint = Blueprint(body.links[:-1], body.axes, np.eye(4))
    model_file.compose("screw", fitted_screw(body, samples), samples, {}, blueprint).write(path)
    return path.read_text()


@pytest.fixture
def load(tmp_path):
    def load(fields):
        (path := tmp_path / "m").write_text(
            fields if isinstance(fields, str) else json.dumps(fields)
        )
        return model_file.read(path).learner

    return load


@pytest.mark.parametrize("fit", [None, {}, {"state": 7}])
def test_a_useless_fit_is_made_again(body, saved, load, fit):
    assert body.error(load(json.loads(saved) | {"fit": fit})) < 0.005


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"format": 2}, "Upgrade kinself"),
        ({"kind": "other"}, "not a whole model file"),
        ({"learner": "scerw"}, "Did you mean 'screw'"),
        ({"options": {"speed": 1}}, "Bad option"),
        ({"samples": [[1, 2]]}, "wrong length"),
        ({"samples": [[1e300, 0, 0, 0, 0]]}, "out of range"),
        ({"samples": [[0, 0, 0, 0, 0]], "fit": None}, "too few samples"),
        ({"blueprint": {"origins": [], "axes": [], "tip": []}}, "URDF chain"),
    ],
)
def test_a_wrong_file_is_refused_with_its_cause(saved, load, change, complaint):
    with pytest.raises(KinselfError, match=complaint):
        load(json.loads(saved) | change)


def test_a_cut_or_nested_or_huge_file_is_refused(saved, load, tmp_path):
    for text in (saved[:500], "[" * 100_000, "", "7"):
        with pytest.raises(KinselfError, match="not a whole model file"):
            load(text)
    os.truncate(tmp_path / "m", (model_file.MAX_MIB << 20) + 1)
    with pytest.raises(KinselfError, match="larger than the limit"):
        model_file.read(tmp_path / "m")


JUNK = st.sampled_from([None, True, -1, 0, 1e308, 10**400, "", "x", [], [[]], {}, float("nan")])


@settings(max_examples=20)
@given(st.lists(st.integers(0, 1000), min_size=1, max_size=8), JUNK)
def test_any_damaged_field_gives_a_model_or_a_clear_error(body, saved, load, way, junk):
    inner = fields = json.loads(saved)
    for turn in way:
        if isinstance(inner, list | dict) and inner:
            outer, key = (
                inner,
                list(inner if isinstance(inner, dict) else range(len(inner)))[turn % len(inner)],
            )
            inner = outer[key]
    outer[key] = junk
    with contextlib.suppress(KinselfError):
        assert load(fields).predict(body.arm.home[None]).positions.shape == (1, 3)

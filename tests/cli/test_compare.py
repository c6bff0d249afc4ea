import asyncio
import json

import numpy as np
import pytest

from kinself.errors import KinselfError
from kinself.offline.compare import Comparison
from kinself.offline.log_writer import format_log
from tests.support.arms import arm_of, observe, random_body
from tests.support.live import run_kinself
from tests.support.plugin_page import TRIG

pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")

PARROT = """
import numpy as np
from kinself.learning import Learner, Prediction
class Parrot(Learner):
    def learn(self, samples):
        self.known = {q.tobytes(): at for q, at in zip(samples.joints, samples.positions)}
    def predict(self, joints):
        return Prediction(np.array([self.known.get(q.tobytes(), [99, 0, 0]) for q in joints]))
"""


def points(rng, count):
    body = random_body(rng, 2)
    return arm_of(body), observe(body, arm_of(body).spread(count, rng), rng, turn_noise=None)


@pytest.mark.slow
def test_every_learner_gets_its_figures_or_the_reason_why_not(rng, tmp_path):
    log, plot = tmp_path / "log.csv", tmp_path / "curves.png"
    log.write_text(format_log(points(rng, 40)[1]))
    (tmp_path / "trig.py").write_text(TRIG + "print('chatter')")
    (tmp_path / "quitter.py").write_text("import os; os._exit(3)")
    code, out, _ = run_kinself(
        "compare", log, "--plugins", tmp_path, "--plot", plot, "--json", "--sliding", "none"
    )
    result = json.loads(out)
    entries = {entry["learner"]: entry for entry in result["learners"]}
    assert (code, result["samples"], result["tested"]) == (0, 40, 40)
    assert "orientation" in entries.pop("decomposition")["failure"]
    assert "code 3" in entries.pop("quitter")["failure"]
    assert set(entries) == {"screw", "neighbors", "lwpr", "gp", "trig"}
    for entry in entries.values():
        assert entry["score"]["samples"] == 32
        assert 0.001 < entry["score"]["mean"] < entry["curve"][0]["mean"]
    assert entries[result["best"]]["score"]["mean"] < 0.003
    assert plot.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("count", "trained", "tested"), [(5, 4, 5), (500, 400, 200), (6000, 2000, 1000)]
)
def test_no_tested_row_was_learned(rng, tmp_path, count, trained, tested):
    (tmp_path / "parrot.py").write_text(PARROT)
    comparison = Comparison(*points(rng, count))
    score = comparison.enter("parrot", tmp_path, 120, curve=False).score
    assert (score.samples, comparison.tested) == (trained, tested)
    assert score.mean == pytest.approx(99, abs=0.5)


def test_too_few_samples(rng):
    with pytest.raises(KinselfError, match="too few"):
        Comparison(*points(rng, 4))
    assert "too few" in Comparison(*points(rng, 5)).enter("lwpr", None, 120, curve=True).failure


def test_the_plot_never_replaces_the_log(rng, tmp_path):
    (log := tmp_path / "log.png").write_text(text := format_log(points(rng, 20)[1]))
    assert run_kinself("compare", log, "--plot", log)[0] == 2
    assert log.read_text() == text


async def test_it_reads_the_store_of_a_running_agent(robot):
    await robot.client.learn(moves=25)
    await robot.end("sim")
    words = "compare", "--state-dir", robot.folder, "--learner", "screw", "--learner", "lwpr"
    code, out, _ = await asyncio.to_thread(run_kinself, *words)
    assert (code, out.startswith("25 samples of 5 joints")) == (0, True)
    screw, lwpr = (np.array(line.split()[1:], float) for line in out.splitlines()[3:5])
    assert 1 < screw[0] < lwpr[0]
    assert "least mean error is screw's" in out


CONSTANT = """
import numpy as np
from kinself.learning import Learner, Prediction
class Constant(Learner):
    def __init__(self, arm, x: float = 0):
        super().__init__(arm)
        self.x = x
    def learn(self, samples):
        pass
    def predict(self, joints):
        return Prediction(np.tile([self.x, 0, 0], (len(joints), 1)))
"""


@pytest.mark.slow
def test_an_option_reaches_the_one_learner_that_is_named(rng, tmp_path):
    (log := tmp_path / "log.csv").write_text(format_log(points(rng, 20)[1]))
    (tmp_path / "constant.py").write_text(CONSTANT)
    words = "compare", log, "--plugins", tmp_path, "--sliding", "none", "--option", "x=15"
    code, _, errors = run_kinself(*words)
    assert code == 2 and "name one --learner" in errors
    [entry] = json.loads(run_kinself(*words, "--learner", "constant", "--json")[1])["learners"]
    assert entry["score"]["mean"] == pytest.approx(15, abs=2)

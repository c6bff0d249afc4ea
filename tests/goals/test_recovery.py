from types import SimpleNamespace

import pytest

from kinself.errors import Refusal
from kinself.goals import recovery


class Changed:
    """A robot whose diagnosis is open until it has taken so many samples."""

    def __init__(self, needs, *, bumped=False):
        self.needs, self.samples, self.bumped = needs, 0, bumped

    moves = property(lambda self: self.samples)

    @property
    def base_in_doubt(self):
        return self.bumped and self.samples < self.needs

    async def status(self):
        slipped = self.samples < self.needs and not self.bumped
        return SimpleNamespace(change="A horn slipped." if slipped else None, trained=True)

    async def attempt(self, reason="untrained"):
        if self.samples < self.needs:
            raise Refusal(reason, "Not now.")
        return "there"


@pytest.fixture(autouse=True)
def _counted_samples(monkeypatch):
    async def take(robot):
        robot.samples += 1

    monkeypatch.setattr(recovery, "take_a_sample", take)


@pytest.mark.parametrize("bumped", [False, True])
async def test_a_refused_goal_spends_moves_on_the_diagnosis_and_goes_on(bumped):
    robot = Changed(3, bumped=bumped)
    assert await recovery.with_recovery(robot, robot.attempt) == "there"
    assert robot.samples == 3


async def test_the_moves_are_few():
    robot = Changed(1000)
    with pytest.raises(Refusal):
        await recovery.with_recovery(robot, robot.attempt)
    assert robot.samples == recovery.MAX_DIAGNOSIS_MOVES


async def test_attempts_that_take_samples_of_their_own_count_too():
    robot = Changed(1000, bumped=True)

    async def attempt():
        await recovery.finish_diagnosis(robot)
        return await robot.attempt("unseen")

    with pytest.raises(Refusal):
        await recovery.with_recovery(robot, attempt)
    assert robot.samples <= recovery.MAX_MOVES + recovery.MAX_DIAGNOSIS_MOVES


@pytest.mark.parametrize("reason", ["invalid", "blocked", "stopped"])
async def test_no_move_is_spent_on_what_learning_cannot_mend(reason):
    robot = Changed(3)
    with pytest.raises(Refusal):
        await recovery.with_recovery(robot, lambda: robot.attempt(reason))
    assert robot.samples == 0

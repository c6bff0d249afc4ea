"""An arm that moves on while its last sample is learned, and looks for objects only where due."""

import asyncio

import numpy as np
import pytest

from kinself.goals.survey import Survey, uncovers
from tests.support.askew_robot import AskewRobot, askew_arm
from tests.support.things import thing

pytestmark = pytest.mark.slow
EYE = np.array([1.0, 0.0, 0.5])


class Lagging(AskewRobot):
    """As in the daemon, a sample is stored only once what follows the arrival has had its turn.

    `unlearned` says of each move whether it began before the last sample was learned.
    """

    def __init__(self, folder, rng):
        super().__init__(folder, askew_arm(np.random.default_rng(1), np.zeros(5)), rng)
        self.unlearned, self._arrived = [], asyncio.Event()
        self.on_arrival = lambda: None

    async def arrival(self):
        await self._arrived.wait()

    async def execute(self, plan, grippers=None, **how):
        self.unlearned.append(self._status is None)
        start, self.present = self.present, plan.path[-1]
        await asyncio.sleep(0)
        await self.status()
        self._arrived.set()
        for _ in range(3):
            await asyncio.sleep(0)
        self._arrived.clear()
        self.on_arrival()
        self.present = start
        return await super().execute(plan, grippers, **how)


@pytest.fixture
def robot(tmp_path, rng):
    yield (robot := Lagging(tmp_path, rng))
    robot.store.close()


async def test_it_moves_on_at_once_and_still_ends_on_the_error_of_all_samples(robot, rng):
    outcome = await robot.run("learn", until=0.003)
    assert sum(robot.unlearned) >= len(robot.unlearned) - 6
    assert outcome.expected_error == (await robot.status()).expected_error <= 0.003
    assert [kind for kind, _ in robot.said] == ["zero_found"] and robot.opening == 0
    joints = robot.layout.arm.spread(50, rng)
    errors = (await robot.planner.predict(joints)).positions
    errors -= [robot.body.marker(each)[:3, 3] for each in joints]
    assert np.sqrt(np.mean(np.sum(errors**2, axis=1))) < 0.004
    assert min(map(robot.body.lowest, robot.paths)) > 0.01


@pytest.mark.parametrize("trouble", ["slipped", "hidden"])
async def test_a_plan_made_ahead_is_dropped_after_an_unexpected_sample(robot, trouble):
    def on_arrival():
        if len(robot.unlearned) == 9 and trouble == "slipped":
            robot.body.zeros[0] += 0.15
        robot.sees = lambda _marker: trouble != "hidden" or len(robot.unlearned) != 9

    robot.on_arrival = on_arrival
    await robot.run("learn", moves=12)
    assert robot.unlearned[8:10] == [True, False]


def link(y, x=0.3):
    """Upright, between the camera and the middle of the table."""
    return np.array([[x, y, 0.0, x, y, 0.5, 0.06]])


def test_only_a_column_that_no_earlier_look_has_shown_calls_for_a_look():
    hand = np.array([[[0, y, 0.2, 0, y, 0.22, 0.02]] for y in (0.3, 0.15, 0.0)])
    assert uncovers(EYE, link(0.3), [link(0.0), link(0.01)], hand)
    assert not uncovers(EYE, link(0.3), [link(0.0), link(-0.3)], hand)
    assert not uncovers(EYE, link(0.0), [link(0.0)], hand)  # it would be hidden again
    assert not uncovers(EYE, link(0.3), [link(0.0)], hand[:2])  # the move stays clear of it


@pytest.mark.parametrize(
    ("table", "looks"), [("empty", 2), ("occupied", 4), ("unwatched", 4), ("disturbed", 4)]
)
async def test_looks_are_left_out_only_on_an_empty_and_watched_table(seeing, table, looks):
    seeing.lay(*[thing(1, (0.3, 0.3), (30, 30, 30))] * (table == "occupied"))
    look = seeing.look_for_objects

    async def stamped():
        seeing.watched_look = None if table == "unwatched" else seeing.looks + 1.0
        return await look()

    seeing.look_for_objects = stamped
    survey = Survey(seeing)
    for _ in range(4):
        await survey.look_before(np.array([seeing.present, seeing.present + 0.1]))
        if table == "disturbed":  # as by the look that ends a pause
            seeing.watched_look += 0.5
    assert seeing.looks == looks

"""Steps that choose objects by their looks, and loops over them."""

import pytest

from kinself.errors import Refusal
from tests.support.things import thing

pytestmark = pytest.mark.slow
INSIDE = 0.17, -0.23
BOWL = thing(9, INSIDE, (120, 120, 35), "cylinder", hollow=True, colour="red", label="Bowl")
TIDY = [{"kind": "pick", "object": "each"}, {"kind": "place", "object": {"label": "bowl"}}]
REACH = {"kind": "reach", "position": [0.15, -0.1, 0.06]}
DOWN = {"tool": "fingertips", "direction": [0, 0, -1]}


def cube(number, at, colour="red", **fields):
    return thing(number, at, (25, 25, 25), colour=colour, **fields)


async def run(robot, *steps):
    robot.routines["it"] = list(steps)
    return await robot.run("run", name="it")


async def test_a_loop_takes_each_match_once_and_not_its_target_or_what_is_in_that(seeing):
    done = cube(4, (0.2, -0.24), bottom=0.004, support=9)
    stack = cube(1, (0.15, -0.1)), cube(2, (0.15, -0.1), bottom=0.025, support=1)
    seeing.lay(*stack, cube(3, (0.12, -0.02), "blue"), done, BOWL)
    await run(seeing, {"each": {"colour": "red"}, "steps": TIDY})
    inside = {number for number in range(1, 5) if seeing.distance(number, INSIDE) < 0.06}
    assert (inside, len(seeing.grasps)) == ({1, 2, 4}, 2)
    outcome = await run(seeing, {"each": {"colour": "red"}, "steps": TIDY})
    assert ("No object" in outcome.message, seeing.sent) == (True, 0)


@pytest.mark.parametrize(
    ("steps", "said"),
    [
        ([{"each": {}, "steps": TIDY}], r"Step 1.2 \(place\): There is no object with label"),
        ([{"kind": "pick", "object": {"colour": "blue"}}], "In sight are: the red object 1"),
        ([{"kind": "pick", "object": {"colour": "gray"}}], "Did you mean 'grey'"),
        ([{"wait": 0}, {"kind": "place", "position": [0.1, 0, 0]}], "Step 2.* holds nothing"),
        ([{"kind": "grip", "opening": 1}, {"kind": "reach", "position": [2, 0, 0]}], "Step 2"),
        ([REACH, REACH | DOWN] * 150 + [REACH | DOWN | {"position": [0.1, 0, 0.4]}], "Step 301"),
    ],
)
async def test_what_cannot_be_done_is_refused_before_anything_moves(seeing, steps, said):
    seeing.lay(cube(1, (0.15, -0.1)))
    with pytest.raises(Refusal, match=said):
        await run(seeing, *steps)
    assert seeing.sent == 0


async def test_no_place_follows_a_pick_that_failed(seeing):
    seeing.lay(cube(1, (0.15, -0.1)), BOWL)
    seeing.grasped = lambda _robot: 0.0
    with pytest.raises(Refusal, match=r"Step 1.1 \(pick\)") as refusal:
        await run(seeing, {"each": {"max_size": 0.05}, "steps": TIDY})
    assert (refusal.value.reason, refusal.value.details["step"]) == ("missed", "1.1")

import contextlib

import numpy as np
import pytest

from kinself.errors import Refusal
from kinself.geometry import norm, so3_exp, transform
from kinself.goals.joints import check
from kinself.protocol.goals import Go

pytestmark = pytest.mark.slow
TOP, SIZE = np.array([0.16, -0.08, 0.03]), 0.03


@pytest.mark.parametrize("yaw", [0.3, 1.2])
async def test_the_hand_comes_straight_down_with_the_fixed_jaw_beside_the_thing(gripping, yaw):
    gripping.markers["3"] = transform(TOP, so3_exp(np.array([0, 0, yaw])))
    await gripping.run("pick", frame="3")
    closing = -gripping.grasp[:3, 0]
    assert abs(np.sin(2 * (np.arctan2(closing[1], closing[0]) - yaw))) < 0.2
    assert 0.003 < (TOP - gripping.grasp[:3, 3]) @ closing - SIZE / 2 < 0.011
    descent = np.array([gripping.body.fingertips(joints)[:3, 3] for joints in gripping.paths[1]])
    assert descent[0, 2] > TOP[2] + 0.015
    assert np.ptp(descent[:, :2], axis=0).max() < 0.003
    assert gripping.body.fingertips(gripping.present)[2, 3] > gripping.grasp[2, 3] + 0.03
    assert gripping.held.width == pytest.approx(SIZE, abs=0.002)


async def test_far_away_the_hand_slants(gripping):
    await gripping.run("pick", position=[0.33, -0.09, SIZE])
    assert -0.98 < gripping.grasp[2, 2] < -0.5
    assert abs(gripping.grasp[2, 0]) < 0.1  # the jaws still close level


async def test_it_works_with_the_marker_hidden_above_the_object(gripping):
    await gripping.status()
    sees, body = gripping.sees, gripping.body
    gripping.sees = lambda at: (
        sees(at) and norm(body.fingertips(gripping.present)[:3, 3] - TOP) > 0.06
    )
    await gripping.run("pick", position=TOP.tolist())
    assert norm(gripping.grasp[:2, 3] - TOP[:2]) < SIZE / 2 + 0.011


async def test_an_empty_hand_is_noticed_and_withdrawn(trained):
    with pytest.raises(Refusal) as refusal:
        await trained.run("pick", position=TOP.tolist())
    assert (refusal.value.reason, trained.held) == ("missed", None)
    assert trained.body.fingertips(trained.present)[2, 3] > TOP[2]


async def test_a_held_thing_counts_in_collisions(gripping):
    low = {"position": [0.15, -0.15, 0.035], "tool": "fingertips", "direction": [0, 0, -1]}
    await gripping.run("pick", position=[0.16, -0.08, 0.06], width=SIZE)
    assert gripping.service.view(gripping.present).parts[-1] == "held"
    with pytest.raises(Refusal, match="the table"):
        await gripping.run("reach", **low)
    await gripping.run("grip", opening=0.4)
    await gripping.run("reach", **low)


@pytest.mark.parametrize(
    ("kind", "fields", "said"),
    [
        ("place", {"position": [0.16, -0.1, 0]}, "holds nothing"),
        ("pick", {"position": [0.16, -0.1, 0]}, "0 mm above the table"),
        ("pick", {"position": TOP.tolist(), "width": 0.12}, "open to 78 mm"),
        ("pick", {"position": [0.7, -0.1, 0.03]}, "even at a slant"),
        ("pick", {"position": TOP.tolist(), "frame": "3"}, "exactly one"),
    ],
)
async def test_refusals_come_before_any_move(trained, kind, fields, said):
    with pytest.raises(Refusal, match=said):
        await trained.run(kind, **fields)
    assert trained.paths == []


@pytest.mark.parametrize(("early", "placed"), [(0.008, True), (0.016, True), (0.028, False)])
async def test_a_thing_that_meets_the_table_a_little_early_is_let_go(gripping, early, placed):
    await gripping.run("pick", position=TOP.tolist())
    lowest = gripping.grasp[2, 3] + early
    gripping.obstacle = lambda joints: gripping.body.fingertips(joints)[2, 3] < lowest
    with contextlib.nullcontext() if placed else pytest.raises(Refusal, match="resistance"):
        await gripping.run("place", position=[0.15, -0.15, 0.0])
    assert (gripping.held is None) == placed


async def test_a_full_hand_does_not_fold_to_rest(gripping):
    await gripping.run("pick", position=TOP.tolist())
    gripping.layout.info = gripping.layout.info.model_copy(update={"rest": [0.0] * 6})
    with pytest.raises(Refusal, match="Place that first"):
        check(Go(pose="rest"), gripping)

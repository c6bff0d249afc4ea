"""`pick` and `place` with objects that the camera sees."""

from dataclasses import replace

import numpy as np
import pytest

from kinself.errors import Refusal
from kinself.goals import looking
from kinself.goals.grip_state import GripState
from kinself.planning.releases import _spots_in
from kinself.scene.scene import HeldObject
from kinself.scene.solids import depth_in
from tests.support.things import least_gap, thing

pytestmark = pytest.mark.slow
HERE, THERE = np.array([0.16, -0.08]), np.array([0.17, -0.21])
BLOCK = thing(1, HERE, (30, 30, 30), yaw=0.4, colour="red")
BRICK = thing(1, HERE, (60, 28, 24), yaw=0.9)
PEN = thing(1, HERE, (130, 15, 15), yaw=0.5)
BOWL = thing(2, THERE, (120, 120, 35), "cylinder", hollow=True)
FINGER_END = 0.0073  # beyond the tool, in the maker's mesh. The capsules reach further
FLOOR = [*THERE, 0.0]


def post(number, bearing, distance=0.045):
    at = HERE + distance * np.array([np.cos(bearing), np.sin(bearing)])
    return thing(number, at, (26, 26, 70), "cylinder")


def angle_to(robot, yaw):
    """Between the line along which the jaws closed and that direction."""
    return np.arccos(abs(robot.grasps[0][:2, 0] @ [np.cos(yaw), np.sin(yaw)]))


async def refusal_of(robot, kind, **fields):
    with pytest.raises(Refusal) as refusal:
        await robot.run(kind, **fields)
    return refusal.value


async def test_a_click_off_the_middle_takes_it_across_its_narrow_side(seeing):
    seeing.lay(BRICK)
    outcome = await seeing.run("pick", pixel=[0.172, -0.065])
    assert (outcome.object, seeing.carried[0], seeing.objects) == (1, BRICK, [])
    assert angle_to(seeing, BRICK.yaw + np.pi / 2) < 0.1
    assert seeing.held.size == pytest.approx([0.028, 0.06, 0.024], abs=0.002)


async def test_a_given_yaw_wins(seeing):
    seeing.lay(replace(BRICK, size=np.array([0.045, 0.028, 0.024])))
    await seeing.run("pick", object=1, yaw=BRICK.yaw)
    assert angle_to(seeing, BRICK.yaw) < 0.1
    assert seeing.held.width == pytest.approx(0.045, abs=0.002)


async def test_the_jaws_tell_the_true_width(seeing):
    seeing.lay(BRICK)
    seeing.truth[1] = replace(BRICK, size=np.array([0.06, 0.018, 0.024]))
    await seeing.run("pick", object=1)
    assert seeing.held.width == pytest.approx(0.018, abs=0.002)
    await seeing.run("place", position=FLOOR)
    assert seeing.distance(1, THERE) < 0.003


async def test_an_unsure_object_is_come_down_on_from_higher_up_with_wider_jaws(seeing):
    seeing.lay(BLOCK)
    room = np.array([[*HERE, 0.06, 0.05, 0.05, 0.0]])
    seen = replace(
        BLOCK, position=np.append(HERE + 0.008, 0.03), sigmas=np.full(4, 0.006), room=room
    )
    seeing.change(objects=[seen])
    await seeing.run("pick", object=1)
    assert (len(seeing.grasps), seeing.carried[0]) == (1, BLOCK)


async def test_a_thing_of_10_mm_is_taken_without_touching_the_table(seeing):
    seeing.lay(thing(1, HERE, (50, 20, 10)))
    await seeing.run("pick", object=1)
    assert seeing.carried
    lowest = min(seeing.body.fingertips(joints)[2, 3] for joints in np.vstack(seeing.paths))
    assert lowest - FINGER_END > 0.001


@pytest.mark.parametrize("bearing", [0.4, 0.4 + np.pi / 2])
async def test_the_jaws_close_where_the_neighbours_leave_room(seeing, bearing):
    posts = post(2, bearing, 0.065), post(3, bearing + np.pi, 0.065)
    seeing.lay(BLOCK, *posts)
    await seeing.run("pick", object=1)
    assert angle_to(seeing, bearing + np.pi / 2) < 0.1
    assert least_gap(seeing, *posts) > 0.002


@pytest.mark.parametrize(
    ("things", "reason", "said"),
    [
        ([thing(1, HERE, (90, 90, 40), "cylinder")], "too_wide", "object 1, which is 90 mm wide"),
        (
            [BLOCK, *(post(2 + i, 0.4 + i * np.pi / 2, 0.035) for i in range(4))],
            "crowded",
            "near the object",
        ),
        (
            [BLOCK, thing(2, HERE, (20, 20, 20), bottom=0.03, support=1)],
            "crowded",
            "under the object 2",
        ),
        ([thing(1, (0.6, -0.1), (30, 30, 30))], "unreachable", "even at a slant"),
        ([BOWL], "invalid", "no object 1. On the table: the object 2"),
    ],
)
async def test_it_says_why_a_thing_cannot_be_taken(seeing, things, reason, said):
    seeing.lay(*things)
    refusal = await refusal_of(seeing, "pick", object=1)
    assert (refusal.reason, seeing.paths) == (reason, [])
    assert said in refusal.message


async def test_after_a_miss_it_looks_again_and_retries_once(seeing):
    seeing.lay(BLOCK)
    seeing.shift(1, [0.0, -0.06])
    await seeing.run("pick", object=1)
    assert (seeing.looks, seeing.carried[0].id) == (1, 1)


@pytest.mark.parametrize(("gone", "said"), [(True, "no longer sees"), (False, "twice")])
async def test_a_second_miss_or_an_empty_place_is_reported(seeing, gone, said):
    seeing.lay(BLOCK)
    seeing.grasped = lambda _robot: 0.0
    seeing.truth = {} if gone else seeing.truth
    refusal = await refusal_of(seeing, "pick", object=1)
    assert (refusal.reason, refusal.details["object"], seeing.looks) == ("missed", 1, 1)
    assert said in refusal.message


async def test_a_thing_that_is_moved_meanwhile_is_not_come_down_on(seeing):
    seeing.lay(BLOCK)

    def move_it():
        seeing.on_move = lambda: None
        seeing.shift(1, [0.0, -0.02])
        seeing.change(objects=[seeing.truth[1]])

    seeing.on_move = move_it
    await seeing.run("pick", object=1)
    assert len(seeing.grasps) == 1
    assert seeing.carried


async def test_a_tower_is_built_and_its_top_taken_off(seeing):
    lid = thing(3, (0.12, -0.01), (34, 34, 18), "cylinder")
    seeing.lay(BLOCK, base := thing(2, THERE, (53, 34, 16)), lid)
    for number in (3, 1):
        await seeing.run("pick", object=number)
        outcome = await seeing.run("place", object=2)
        assert 0 < seeing.drop < 0.008
        assert outcome.verified
        assert outcome.error == pytest.approx(seeing.distance(number, THERE), abs=0.003)
    assert seeing.truth[1].bottom == pytest.approx(0.034)
    assert seeing.distance(1, THERE) < 0.006
    for number, height in (1, 0.03), (3, 0.018):
        seeing.paths.clear()
        await seeing.run("pick", pixel=THERE.tolist())
        assert (seeing.carried[0].id, seeing.held.height) == (number, pytest.approx(height))
        assert least_gap(seeing, base) > 0
        await seeing.run("place", position=[0.15, -0.02 - 0.03 * number, 0])


async def test_the_top_of_a_stack_is_not_pushed_across_it(seeing):
    seeing.lay(
        thing(2, HERE, (34, 34, 18), "cylinder"), top := thing(1, HERE, (30,) * 3, bottom=0.018)
    )
    await seeing.run("pick", object=1)
    assert seeing.carried[0] is top
    assert depth_in(top, seeing.grasps[0][:3, 3]) > -0.003


async def test_things_go_into_a_bowl_beside_each_other(seeing):
    glue = thing(3, (0.11, 0.0), (26, 26, 70), "cylinder")
    seeing.lay(BLOCK, BOWL, glue)
    for number in (3, 1):
        await seeing.run("pick", object=number)
        clicked = seeing.truth[3 if number == 1 else 2]  # the bowl, and then what lies in it
        outcome = await seeing.run("place", pixel=clicked.position[:2].tolist())
        assert (outcome.verified, outcome.error, seeing.truth[number].support) == (True, 0, 2)
        assert depth_in(BOWL, seeing.truth[number].footprint).min() > 0.005
        assert seeing.drop < 0.05
    assert seeing.distance(1, seeing.truth[3].position) > 0.03
    assert least_gap(seeing, BOWL) > 0.002


async def test_a_click_on_a_doubtful_thing_in_a_bowl_costs_no_look(seeing):
    inside = thing(3, THERE, (20, 20, 10), bottom=0.004, support=2, sigmas=np.full(4, 0.005))
    seeing.lay(BLOCK, BOWL, inside)
    await seeing.run("pick", object=1)
    await seeing.run("reach", position=[0.2, -0.15, 0.1], tool="fingertips", direction=[0, 0, -1])
    await seeing.run("place", pixel=THERE.tolist())
    assert seeing.looks == 1  # at the result


async def test_a_hand_that_the_jaws_wedge_upwards_lets_go_as_much_higher(seeing):
    seeing.lay(BLOCK)
    close = seeing.grasped

    def wedged(robot):
        if np.ptp(robot.paths[-1], axis=0).max() == 0:  # only the jaws move
            robot.grasped = close
            robot.present = robot.present - [0, 0.025, 0, 0, 0]  # by 5 mm
        return close(robot)

    seeing.grasped = wedged
    await seeing.run("pick", object=1)
    await seeing.run("place", position=FLOOR)
    assert seeing.drop == pytest.approx(0.003, abs=0.0015)


async def test_an_error_between_the_jaws_is_learned_from_the_places_before(seeing):
    seeing.lay(BLOCK)
    close, errors = seeing.grasped, []

    def off_the_fixed_jaw(robot):
        opening = close(robot)
        if robot.carried:
            robot.carried[1][0, 3] -= 0.004
        return opening

    seeing.grasped = off_the_fixed_jaw
    for spot in THERE, HERE, THERE:
        await seeing.run("pick", object=1)
        await seeing.run("place", position=[*spot, 0])
        errors.append(seeing.distance(1, spot))
    assert errors[0] > 0.003
    assert max(errors[1:]) < 0.002


async def test_the_room_around_an_unsure_bowl_does_not_close_it(seeing):
    seeing.lay(BLOCK, replace(BOWL, room=np.array([[*THERE, 0.08, 0.14, 0.14, 0.0]])))
    await seeing.run("pick", object=1)
    assert (await seeing.run("place", object=2)).verified


async def test_a_pen_longer_than_the_bowl_goes_in_with_one_end(seeing):
    seeing.lay(PEN, BOWL)
    await seeing.run("pick", object=1)
    await seeing.run("place", object=2)
    pen = seeing.truth[1]
    assert (depth_in(BOWL, pen.footprint) > 0.005).sum() == 2
    assert depth_in(BOWL, pen.position) > 0.02
    assert seeing.drop > BOWL.top - BOWL.level


async def test_what_does_not_fit_stays_in_the_hand(seeing):
    seeing.lay(BRICK, thing(2, THERE, (40, 40, 60), "cylinder", hollow=True))
    await seeing.run("pick", object=1)
    refusal = await refusal_of(seeing, "place", object=2)
    assert (refusal.reason, refusal.details["object"], seeing.holding) == ("too_wide", 2, True)


@pytest.mark.parametrize(
    ("target", "fate", "error"),
    [
        ({"position": FLOOR}, None, None),
        ({"position": FLOOR}, [0.02, 0.0], 0.02),
        ({"object": 2}, [0.1, 0.0], 0.04),
    ],
)
async def test_a_thing_that_is_not_there_is_misplaced(seeing, target, fate, error):
    seeing.lay(BLOCK, *[BOWL] * ("object" in target))
    await seeing.run("pick", object=1)

    def disturb():
        if 1 in seeing.truth:
            seeing.on_move = lambda: None
            seeing.shift(1, fate) if fate else seeing.truth.pop(1)

    seeing.on_move = disturb
    refusal = await refusal_of(seeing, "place", **target)
    assert refusal.reason == "misplaced"
    assert refusal.details.get("error") == (error and pytest.approx(error, abs=0.004))


async def test_a_result_that_stays_hidden_is_not_called_verified(seeing):
    seeing.lay(BLOCK)
    await seeing.run("pick", object=1)
    seeing.look_for_objects = seeing.need_camera
    assert (await seeing.run("place", position=FLOOR)).verified is False


async def test_the_arm_leaves_the_cameras_view_of_a_thing(seeing):
    seeing.lay(behind := thing(1, THERE, (30, 30, 30)))
    await seeing.run("reach", position=[0.2, -0.15, 0.08], tool="fingertips", direction=[0, 0, -1])
    sight = np.linspace(behind.position, seeing.viewpoint, 200)

    def gap():
        ends, radii = seeing.body.capsule_ends(seeing.present)
        axes = np.linspace(ends[0, :, 0], ends[0, :, 1], 20)
        return (np.linalg.norm(axes[:, :, None] - sight, axis=3).min(axis=(0, 2)) - radii).min()

    assert gap() < 0
    await looking.reveal(seeing, [behind])
    assert gap() > 0.015


async def test_a_position_still_names_the_top_and_a_spot_on_another(seeing):
    seeing.lay(BLOCK, lower := thing(2, THERE, (40, 40, 40)))
    await seeing.run("pick", position=BLOCK.position.tolist())
    refusal = await refusal_of(seeing, "place", position=FLOOR)
    assert (refusal.reason, refusal.details["object"]) == ("crowded", 2)
    await seeing.run("place", position=lower.position.tolist())
    assert seeing.truth[1].support == 2


async def test_what_the_arm_hides_is_looked_at_before_it_is_picked(seeing):
    seeing.lay(behind := thing(1, THERE, (30, 30, 30)))
    await seeing.run("reach", position=[0.2, -0.15, 0.08], tool="fingertips", direction=[0, 0, -1])
    seeing.change(objects=[])
    await seeing.run("pick", pixel=THERE.tolist())
    assert (seeing.looks, len(seeing.grasps), seeing.held.seen_as.id) == (1, 1, behind.id)


async def test_a_position_on_what_the_arm_partly_hides_gets_a_second_look(seeing):
    seeing.lay(behind := thing(1, THERE, (30, 30, 30)))
    await seeing.run("reach", position=[0.2, -0.15, 0.08], tool="fingertips", direction=[0, 0, -1])
    room = np.array([[*THERE, 0.2, 0.03, 0.03, 0.0]])  # higher than a grasp would start
    seeing.change(objects=[replace(behind, shape="unsure", room=room)])
    await seeing.run("pick", position=behind.position.tolist())
    assert (seeing.looks, seeing.carried[0]) == (1, behind)


async def test_a_hidden_neighbour_is_looked_at_before_it_is_blamed(seeing):
    seeing.lay(BLOCK)
    await seeing.run("pick", object=1)
    await seeing.run("reach", position=[0.2, -0.15, 0.08], tool="fingertips", direction=[0, 0, -1])
    seeing.change(objects=[thing(2, THERE, (30, 30, 30), hidden=True)])
    assert (await seeing.run("place", position=FLOOR)).verified


async def test_what_only_one_picture_has_shown_is_looked_at_again_before_it_is_blamed(seeing):
    seeing.lay(BLOCK)
    seeing.change(objects=[BLOCK, *(post(2 + i, 0.4 + i * np.pi / 2, 0.035) for i in range(4))])
    await seeing.run("pick", object=1)
    assert (seeing.looks, seeing.carried[0]) == (1, BLOCK)


async def test_a_thing_that_slips_out_as_it_is_lifted_is_tried_again(seeing):
    seeing.lay(BLOCK)

    def slip():
        if seeing.carried and seeing.body.fingertips(seeing.present)[2, 3] > 0.04:
            seeing.on_move, seeing.carried, seeing.truth = lambda: None, None, {1: BLOCK}
            seeing.set_grip(GripState())
            raise Refusal("dropped", "")

    seeing.on_move = slip
    assert (await seeing.run("pick", object=1)).object == 1
    assert (len(seeing.grasps), seeing.holding, seeing.held.light) == (2, True, False)


async def test_a_pen_is_gripped_gently_and_below_its_axis(seeing):
    seeing.lay(PEN)
    await seeing.run("pick", object=1)
    assert seeing.held.light
    assert 0 < seeing.grasps[0][2, 3] - FINGER_END < PEN.top / 2 - 0.003


async def test_the_jaws_close_on_an_unsure_cylinder_along_the_line_of_sight(seeing):
    seeing.lay(thing(1, HERE, (26, 26, 40), "cylinder", sigmas=np.full(4, 0.007)))
    await seeing.run("pick", object=1)
    x, y = HERE - seeing.viewpoint[:2]
    assert angle_to(seeing, np.arctan2(y, x)) < 0.3


async def test_what_seemed_tall_and_was_missed_is_sought_lower_and_further_away(seeing):
    seen = thing(1, HERE, (20, 20, 66), "cylinder")
    sight = seen.position - seeing.viewpoint
    x, y, _ = sight * 0.04 / -sight[2]
    size = 20 + 1000 * np.hypot(x, y), 20, 26
    seeing.lay(true := thing(1, HERE + np.array([x, y]) / 2, size, yaw=np.arctan2(y, x)))
    seeing.change(objects=[seen])
    seeing.look_for_objects = seeing.need_camera
    await seeing.run("pick", object=1)
    assert seeing.carried[0] is true


async def test_a_neighbour_that_was_laid_behind_the_arm_is_seen_before_the_hand_comes_down(seeing):
    seeing.lay()
    await seeing.run("reach", position=[0.2, -0.15, 0.08], tool="fingertips", direction=[0, 0, -1])
    seeing.lay(clicked := thing(1, THERE, (30, 30, 30)), thing(2, THERE - [0, 0.06], (20, 20, 40)))
    seeing.change(objects=[clicked])
    await seeing.run("pick", object=1)
    assert [each.id for each in seeing.objects] == [2]


@pytest.mark.parametrize("seen", [True, False])
async def test_a_thing_that_tumbles_in_a_bowl_is_not_called_misplaced(seeing, seen):
    seeing.lay(BLOCK, BOWL)
    await seeing.run("pick", object=1)

    def tumble():
        if seeing.truth.pop(1, None) and seen:
            seeing.truth[7] = thing(7, THERE, (60, 30, 15), bottom=0.004, support=2)

    seeing.on_move = tumble
    assert (await seeing.run("place", object=2)).verified is seen


@pytest.mark.parametrize("remembered", [True, False])
async def test_a_thick_cylinder_that_does_not_show_in_a_bowl_has_rolled_away(seeing, remembered):
    seeing.lay(thing(1, HERE, (37, 37, 64), "cylinder"), BOWL)
    await seeing.run("pick", object=1)
    seeing.on_move = lambda: seeing.truth.pop(1, None)
    if remembered:
        seeing.look_for_objects = seeing.need_camera
    assert (await refusal_of(seeing, "place", object=2)).reason == "misplaced"


async def test_a_thing_that_meets_what_was_not_seen_in_a_bowl_is_let_go_there(seeing):
    seeing.lay(BLOCK, BOWL)
    await seeing.run("pick", object=1)

    def in_the_way(joints):
        tips = seeing.body.fingertips(joints)[:3, 3]
        return bool(seeing.carried) and tips[2] < 0.058 and depth_in(BOWL, tips) > 0.03

    seeing.obstacle = in_the_way
    execute = seeing.execute

    async def clear_after_contact(*arguments, **keywords):
        if (result := await execute(*arguments, **keywords)).blocked:
            seeing.obstacle = lambda _joints: False
        return result

    seeing.execute = clear_after_contact
    assert (await seeing.run("place", object=2)).verified
    assert len(seeing.scene.contacts) == 1


async def test_a_thing_that_shows_in_a_bowl_under_a_new_id_is_listed_once(seeing):
    seeing.lay(BLOCK, BOWL)
    await seeing.run("pick", object=1)

    async def look():
        seeing.change(objects=[*seeing.objects, replace(seeing.truth[1], id=7)])

    seeing.look_for_objects = look
    await seeing.run("place", object=2)
    assert [each.id for each in seeing.objects] == [2, 7]


async def test_nothing_is_dropped_from_above_the_rim_for_the_sake_of_a_hidden_thing(seeing):
    hidden = thing(3, THERE + np.array([0.04, 0]), (10, 10, 50), bottom=0.004, hidden=True)
    seeing.lay(BLOCK, BOWL, hidden)
    await seeing.run("pick", object=1)
    await seeing.run("place", object=2)
    assert seeing.drop < BOWL.top + 0.002


@pytest.mark.parametrize(("off", "retries"), [(0.006, False), (0.06, True)])
async def test_a_click_on_what_the_camera_does_not_make_out_still_takes_it(seeing, off, retries):
    x, y = sight = (HERE - seeing.viewpoint[:2]) / np.linalg.norm(HERE - seeing.viewpoint[:2])
    seeing.lay(true := thing(1, HERE, (36, 36, 30), yaw=np.arctan2(y, x)))
    seeing.change(objects=[])
    look = seeing.look_for_objects
    seeing.look_for_objects = lambda: look() if seeing.grasps else seeing.need_camera()
    await seeing.run("pick", pixel=(HERE - off * sight).tolist())
    assert (seeing.carried[0].id, seeing.looks) == (true.id, retries)


def test_a_pen_that_barely_fits_a_bowl_may_go_in_at_any_yaw():
    held = HeldObject(np.zeros(3), 0.014, 0.014, 0, 0.1, *np.eye(3)[[0, 2]], length=0.104)
    yaws = list(0.1 + np.arange(8) * np.pi / 4)
    assert {yaw for _, yaw, _ in _spots_in(replace(BOWL, yaw=0.3), [], held, yaws)} == set(yaws)


async def test_a_finger_that_comes_down_on_the_thing_earns_a_second_try(seeing):
    seeing.lay(BLOCK)
    seeing.obstacle = lambda joints: (
        not seeing.looks and seeing.body.fingertips(joints)[2, 3] < 0.03
    )
    await seeing.run("pick", object=1)
    assert (seeing.looks, seeing.carried[0]) == (1, BLOCK)


async def test_the_arm_does_not_step_aside_over_the_base_marker(seeing):
    seeing.lay()
    await seeing.run("reach", position=[0.12, 0.02, 0.06], tool="fingertips", direction=[0, 0, -1])
    await looking.reveal(seeing, [thing(1, (0.1, -0.06), (120, 120, 35), "cylinder")])
    ends, radii = seeing.body.capsule_ends(seeing.present)
    axes = np.linspace(ends[0, :, 0], ends[0, :, 1], 20)
    sight = np.linspace(np.zeros(3), seeing.viewpoint, 200)
    assert (np.linalg.norm(axes[:, :, None] - sight, axis=3).min(axis=(0, 2)) - radii).min() > 0.03

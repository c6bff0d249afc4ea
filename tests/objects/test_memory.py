"""Objects from one look to the next."""

import json
from dataclasses import replace

import numpy as np
import pytest
import shapely

from kinself.devices.sim.options import COLOURS
from kinself.objects import messages
from kinself.objects.arm_mask import read_picture
from kinself.objects.finder import placed
from kinself.objects.matching import Check, is_label, unexplained
from kinself.objects.memory import ObjectMemory
from kinself.objects.picture import polygons
from kinself.protocol.camera import Outline

LOW = 0.0, 0.2, 0.2, 1.2, 0, 0  # the hand is near the table, in front of the foot


def lay(desk):
    desk.put("bowl", "bowl", (0.09, 0.3), (120, 120, 35), "turquoise")
    desk.put("block", "box", (0.135, 0.215), (30, 30, 30), yaw=0.2)
    desk.put("lid", "cylinder", (0.2, 0.03), (36, 36, 20), "green")
    assert len(desk.look()) == 3


def carry(desk, name, to, *, off=(0, 0), onto=None):
    """As pick and place would. It comes to lie `off` from where the arm believes."""
    seen = desk.object_of(name)
    desk.memory.remove(seen.id)
    thing = desk.things.pop(name)
    at = np.add(to, off).tolist()
    top = desk.put(name, thing.shape, at, 1000 * thing.extents, thing.colour, thing.yaw).top[2]
    support = onto and desk.object_of(onto).id
    return desk.memory.expect(replace(seen, position=np.array([*to, top]), support=support))


def test_nothing_changes_while_the_arm_moves_and_the_outlines_tremble(desk, rng):
    lay(desk)
    desk.detector = lambda found: [
        each.model_copy(update={"points": rng.normal(each.points, 0.5).tolist()}) for each in found
    ]
    hidden = 0
    for joints in rng.normal(LOW, 0.3, (12, 6)):
        desk.move(joints)
        hidden += sum(each.hidden for each in desk.look())
    assert hidden
    assert desk.changes <= 2  # a fit may improve
    assert [each.id for each in desk.look()] == [1, 2, 3]


def test_what_is_known_sharply_is_not_fitted_again_until_it_changes(desk):
    lay(desk)

    def left():
        picture = read_picture(desk.outlines(), desk.camera, desk.shape())
        known = desk.memory.known
        checks = [Check.of(picture, found, known) for found in known]
        return [piece.outline.colour for piece in unexplained(picture, checks).pieces]

    assert COLOURS["green"] not in left()
    desk.things["lid"].pose[0, 3] += 0.006
    assert COLOURS["green"] in left()


def test_one_picture_neither_makes_nor_removes_an_object(desk):
    lay(desk)
    whole = desk.outlines()
    shifted = whole[2].model_copy(update={"points": np.add(whole[2].points, (-150, 50)).tolist()})
    for flicker in [*whole, shifted], whole[1:]:
        pictures = iter([flicker, whole, whole])
        desk.detector = lambda _found, pictures=pictures: next(pictures)
        assert [each.id for each in desk.look()] == [1, 2, 3]
    assert desk.changes == 1


def test_what_is_gone_is_forgotten_once_its_place_is_seen(desk):
    lay(desk)
    block = desk.object_of("block").id
    desk.move(LOW)
    del desk.things["block"]
    assert [each.hidden for each in desk.look() if each.id == block] == [True]
    desk.move(np.negative(LOW))
    assert block not in [each.id for each in desk.look()]


def test_a_nudged_thing_keeps_its_id_and_another_in_its_place_does_not(desk):
    lay(desk)
    block, lid = desk.object_of("block").id, desk.object_of("lid").id
    desk.things["block"].pose[0, 3] += 0.008
    desk.put("lid", "cylinder", (0.2, 0.03), (36, 36, 70), "green")
    assert len(desk.look()) == 3
    assert max(map(desk.error, desk.things)) < 2
    assert desk.object_of("block").id == block
    assert desk.object_of("lid").id > lid


@pytest.mark.parametrize("colour", ["red", "green"])
def test_a_thing_is_found_where_it_was_really_put_down(desk, colour):
    lay(desk)
    desk.things["block"].colour = colour
    if colour == "green":  # a detector joins it with the lid
        desk.detector = joined
    number = carry(desk, "block", (0.2, 0.03), off=(0.004, 0.003), onto="lid")
    assert len(desk.look()) == 3
    block = desk.object_of("block")
    assert (block.id, block.hidden, block.support) == (number, False, desk.object_of("lid").id)
    assert desk.error("block") < 2.5
    assert block.size == pytest.approx([0.03] * 3, abs=0.002)

    del desk.things["block"]
    assert number not in [each.id for each in desk.look()]
    assert len(desk.memory.objects) == 2


def joined(outlines):
    green = [each for each in outlines if each.colour == (40, 170, 70)]
    region = shapely.union_all([shapely.Polygon(each.points).buffer(1) for each in green]).buffer(
        -1
    )
    borders = [shapely.get_coordinates(part).tolist() for part in shapely.get_parts(region)]
    return [
        *(o for o in outlines if o not in green),
        *(green[0].model_copy(update={"points": points}) for points in borders),
    ]


def test_a_thing_that_was_snatched_is_not_found(desk):
    lay(desk)
    number = carry(desk, "block", (0.24, 0.12))
    del desk.things["block"]
    assert number not in [each.id for each in desk.look()]


@pytest.mark.parametrize("offset", [(0, 0), (-0.02, 0.035), (0.02, -0.035), (0.03, 0.02)])
def test_a_bowl_keeps_its_id_and_what_was_put_into_it(desk, offset):
    lay(desk)
    bowl = desk.object_of("bowl")
    for name, side in ("block", 1), ("lid", -1):
        spot = bowl.position[:2] + side * np.array(offset) + (side < 0) * np.array([-0.01, 0.0])
        number = carry(desk, name, spot, off=(0.002, 0), onto="bowl")
        assert number in [each.id for each in desk.look()]
    assert len(desk.look()) == 3
    assert desk.object_of("bowl").id == bowl.id


def test_the_store_keeps_what_the_arm_hides(desk):
    lay(desk)
    desk.move(LOW)
    before = desk.look()
    saved = json.loads(json.dumps(messages.saved(desk.memory)))
    desk.memory = messages.restored(saved)
    assert [(o.id, *o.position) for o in desk.look()] == [(o.id, *o.position) for o in before]
    assert messages.saved(desk.memory) == saved


def test_a_bottle_stays_tall_while_the_hand_passes_before_it(desk, rng):
    desk.put("bottle", "cylinder", (0.13, 0.3), (56, 56, 170), "white")
    [clear] = desk.look()
    for joints in rng.normal((0, 0.1, 0.1, 0.4, 0, 0), 0.2, (8, 6)):
        desk.move(joints)
        assert [(each.id, each.top) for each in desk.look()] == [(clear.id, clear.top)]


def test_a_bowl_that_is_taken_away_takes_its_contents_along(desk):
    lay(desk)
    carry(desk, "block", (0.11, 0.27), onto="bowl")
    del desk.things["bowl"], desk.things["block"]
    assert [each.colour for each in desk.look()] == ["green"]


def test_a_label_that_was_placed_behind_its_bottle_and_on_it_is_forgotten(desk):
    """So it is fitted while the arm hides the bottle's foot."""
    desk.put("bottle", "cylinder", (0.2, 0.1), (56, 56, 180))
    [bottle] = desk.look()
    found, eye = desk.memory.known[0], desk.camera.eye
    cap = replace(found.solid.taller(-0.17), level=0.17).raised(eye, 0.1)
    label = replace(placed(bottle, cap, desk.camera), id=0, support=bottle.id)
    desk.memory.expect(label, cap)
    pixels = desk.camera.distort(shapely.get_coordinates(cap.silhouette(desk.camera)))
    desk.detector = lambda found: [*found, Outline(points=pixels.tolist(), colour=(230, 230, 230))]
    assert [each.id for each in desk.look()] == [bottle.id]


def test_print_on_a_narrow_thing_is_forgotten_as_a_thing_on_it(desk):
    desk.put("box", "box", (0.2, 0.1), (55, 34, 16))
    [box] = desk.look()
    solid = desk.memory.known[0].solid
    patch = replace(solid, values=solid.values * [1, 1, 0.5, 0.4, 0.3, 1], level=box.top)
    number = desk.memory.expect(replace(placed(box, patch, desk.camera), id=0, support=box.id))
    pixels = desk.camera.distort(shapely.get_coordinates(patch.silhouette(desk.camera)))
    desk.detector = lambda found: [*found, Outline(points=pixels.tolist(), colour=(230, 230, 230))]
    assert number not in [each.id for each in desk.look()]


def test_a_crumb_within_a_known_box_is_its_label_however_near_the_camera(desk):
    desk.put("box", "box", (0.2, 0.1), (55, 34, 16))
    [box] = desk.look()
    known = desk.memory.known[0]
    crumb = replace(known.solid, values=known.solid.values * [1, 1, 0.3, 0.3, 0.3, 1])
    crumb = crumb.nearer(desk.camera.eye, 0.004)
    found = replace(known, thing=replace(placed(box, crumb, desk.camera), id=9), solid=crumb)
    picture = read_picture(desk.outlines(), desk.camera, desk.shape())
    assert is_label(picture, found, [known])
    assert not is_label(picture, known, [known, found])


def test_a_bottle_of_the_tables_colour_is_as_tall_as_its_highest_label_ever_was(desk):
    bottle = desk.put("bottle", "cylinder", (0.2, 0.1), (56, 56, 180))

    def band(low, high):
        points = desk.camera.pixels(np.vstack([bottle.rim(low), bottle.rim(high)]))
        border = shapely.get_coordinates(shapely.LineString(points).convex_hull)
        return border if low == -0.5 else border + 0.3 * (border.mean(axis=0) - border)

    bands = [band(-0.5, -0.3), band(-0.1, 0.1), band(0.48, 0.5)]
    for shown in bands, bands[:2], bands[:1]:
        desk.detector = lambda _, shown=shown: [
            Outline(points=p.tolist(), sure=False) for p in shown
        ]
        [thing] = desk.look()
        assert thing.top + 2 * thing.sigmas[2] > 0.18


def test_a_misjudged_part_of_a_bowl_is_forgotten_once_the_bowl_is_seen_whole(desk):
    desk.put("bowl", "bowl", (0.2, 0.1), (130, 130, 35), "turquoise")
    [bowl] = desk.look()
    [whole] = desk.memory.known
    solid = whole.solid.raised(desk.camera.eye, bowl.level)
    thing = replace(placed(bowl, solid, desk.camera), id=2, shape="unsure", support=bowl.id)
    part = replace(whole, thing=thing, solid=solid, region=whole.region.buffer(-5))
    desk.memory = ObjectMemory([whole, part], 2)
    assert [each.id for each in desk.look()] == [bowl.id]


@pytest.mark.parametrize("shift", [(0.015, 0), (0, 0.015), (0.01, 0.01)])
def test_a_mug_that_the_arm_partly_hides_is_seen_to_have_moved(desk, shift):
    mug = desk.put("mug", "cylinder", (0.13, 0.3), (80, 80, 90), "green")
    desk.look()
    desk.move((0.2, 0.1, 0.1, 0.4, 0, 0))
    mug.pose[:2, 3] += shift
    assert len(desk.look()) == 1
    assert desk.error("mug") < 5


def test_a_thing_that_seemed_to_stand_on_its_shadow_comes_down_to_the_table(desk):
    desk.put("block", "box", (0.2, 0.1), (50, 30, 25), yaw=0.4)
    [block] = desk.look()
    [found] = desk.memory.known
    solid = found.solid.raised(desk.camera.eye, 0.015)
    thing = replace(placed(block, solid, desk.camera), support=2)
    desk.memory = ObjectMemory([replace(found, thing=thing, solid=solid)], 2)
    assert [each.support for each in desk.look()] == [None]
    assert desk.error("block") < 2


def test_a_tower_stays_as_it_was_built_though_the_detector_gives_it_one_outline(desk):
    desk.put("box", "box", (0.2, 0.1), (70, 50, 15), "green", yaw=0.1)
    desk.put("lid", "cylinder", (0.135, 0.215), (32, 32, 18), "green")
    desk.put("block", "box", (0.2, 0.26), (30, 30, 30), "green", yaw=0.1)
    desk.look()
    desk.detector = joined
    for name, below in ("lid", "box"), ("block", "lid"):
        number = carry(desk, name, (0.2, 0.1), off=(0.002, 0), onto=below)
        for _ in range(3):
            assert len(desk.look()) == 3
            assert (desk.object_of(name).id, desk.object_of(name).hidden) == (number, False)
            assert max(map(desk.error, desk.things)) < 4


def test_a_bottle_may_go_on_behind_a_part_of_the_arm_that_has_no_outline(desk):
    def without_that_part(outlines):
        bottle = [each for each in outlines if each.colour == COLOURS["purple"]]
        around = shapely.MultiPolygon([shapely.Polygon(each.points) for each in bottle]).buffer(8)
        return bottle + [
            each.model_copy(update={"points": shapely.get_coordinates(part.exterior).tolist()})
            for each in outlines
            for part in polygons(shapely.Polygon(each.points).buffer(0) - around)
        ]

    desk.put("bottle", "cylinder", (0.13, 0.3), (50, 50, 170), "purple")
    desk.move(np.zeros(6))
    desk.detector = without_that_part
    assert max(each.top + 2 * each.sigmas[2] for each in desk.look()) > 0.17


def test_a_thing_that_is_stood_before_a_known_bowl_has_its_whole_height(desk):
    desk.put("bowl", "bowl", (0.15, 0.15), (130, 130, 35), "turquoise")
    desk.look()
    desk.put("glue", "cylinder", (0.208, 0.082), (26, 26, 70))
    assert len(desk.look()) == 2
    assert desk.error("glue") < 4


def test_a_mug_that_was_taken_for_a_wide_bowl_with_something_in_it_is_corrected(desk):
    desk.put("mug", "bowl", (0.2, 0.1), (80, 80, 90), "green")
    desk.look()
    [mug] = desk.memory.known
    vague = replace(mug.solid.taller(-0.008), sigmas=(0.02, 0.05, 0.012, 0))
    bowl = replace(mug, solid=vague, thing=placed(mug.thing, vague, desk.camera))
    desk.memory = ObjectMemory([bowl], 1)
    inside = replace(mug.thing, id=0, size=np.array([0.03, 0.03, 0.085]), support=1, hollow=False)
    desk.memory.expect(inside)
    corrected = max(desk.look(), key=lambda each: each.size[0])
    assert corrected.top == pytest.approx(0.09, abs=0.003)

"""From one picture's outlines to objects."""

import contextlib
from dataclasses import replace

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from shapely import affinity

from kinself.devices.sim.options import LINK
from kinself.geometry import norm
from kinself.objects.arm_mask import read_picture
from kinself.objects.finder import find_objects, interpret
from kinself.objects.pointing import object_at
from kinself.objects.silhouette import capsule_silhouette
from kinself.objects.solid import Kind, Solid, support
from kinself.protocol.camera import Outline
from kinself.scene.arm_shape import ArmShape
from kinself.scene.solids import Solids, solids_of
from tests.objects.conftest import Desk

CAMERA = Desk().camera


def outline(*regions, **fields):
    border = shapely.get_coordinates(shapely.union_all(regions).exterior)
    return Outline(points=CAMERA.distort(border).tolist(), **fields)


def silhouette(kind, at, millimetres, yaw=0.0, level=0.0):
    return Solid(kind, np.array([*at, *np.array(millimetres) / 1000, yaw]), level).silhouette(
        CAMERA
    )


def is_in_room(objects, points):
    solids = Solids([solid for thing in objects for solid in solids_of(thing)])
    return (solids.to_segments(points, points).min(axis=0) < 0.001).all()


@pytest.mark.parametrize("kind", Kind)
def test_the_support_function_and_its_jacobian(kind, rng):
    values = np.array([[0.1, -0.2, 0.03, 0.04, 0.05, 0.7]])
    normals = rng.normal(size=(50, 3))
    reaches, jacobian = support(np.array([kind]), values, normals)
    moved, _ = support(np.full(6, kind), values + 1e-7 * np.eye(6), normals)
    assert pytest.approx(jacobian[0], abs=1e-5) == (moved - reaches).T / 1e-7
    points = Solid(kind, values[0]).points()
    assert (normals @ points.T).max(axis=1) == pytest.approx(reaches[0], abs=0.003)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    kind=st.sampled_from([Kind.BOX, Kind.CYLINDER]),
    at=st.tuples(st.floats(0.1, 0.25), st.floats(0, 0.3)),
    sizes=st.tuples(st.floats(12, 35), st.floats(12, 20), st.floats(12, 45)),
    yaw=st.floats(-1.5, 1.5),
)
def test_the_truth_is_within_the_stated_errors(kind, at, sizes, yaw):
    [thing] = find_objects([outline(silhouette(kind, at, sizes, yaw))], CAMERA)
    assert norm(thing.position[:2] - at) < 3 * thing.sigmas[0]
    assert abs(thing.top - sizes[2] / 1000) < 3 * thing.sigmas[2]


@pytest.mark.parametrize(
    ("kind", "sizes", "expected", "hollow"),
    [
        (Kind.BOX, (30, 14, 24), (60, 28, 24), False),
        (Kind.CAPSULE, (52, 8, 0), (120, 16, 16), False),
        (Kind.CYLINDER, (28, 0, 170), (56, 56, 170), False),
        (Kind.CONE, (35, 70, 55), (140, 140, 55), True),
    ],
)
def test_a_brick_a_pen_a_bottle_and_a_bowl(kind, sizes, expected, hollow):
    seen = outline(silhouette(kind, (0.2, 0.1), sizes, 0.2), colour=(30, 60, 200), label="it")
    [thing] = find_objects([seen], CAMERA)
    assert 1000 * thing.size == pytest.approx(expected, abs=2)
    assert thing.position[:2] == pytest.approx((0.2, 0.1), abs=0.002)
    assert thing.yaw == pytest.approx(0.2 if thing.shape == "box" else 0, abs=0.03)
    assert (thing.hollow, thing.colour, thing.label) == (hollow, "blue", "it")


def test_a_standing_thing_is_not_laid_down_by_an_error_of_the_tables_tilt():
    leaning = affinity.rotate(silhouette(Kind.CYLINDER, (0.2, 0.1), (12, 0, 70)), 4)
    [thing] = find_objects([outline(leaning)], CAMERA)
    assert thing.top == pytest.approx(0.07, abs=0.004)


@pytest.mark.parametrize("sizes", [(30, 14, 12), (12, 14, 38)])
def test_a_crease_tells_depth_from_height_of_a_box_that_faces_the_camera(sizes):
    at = np.array([0.2, 0.1])
    toward = (CAMERA.eye[:2] - at) / norm(CAMERA.eye[:2] - at)
    length, width, height = np.array(sizes) / 1000
    front = [
        [*at + length * toward + side * toward[::-1] * (1, -1), height] for side in (-width, width)
    ]
    box = silhouette(Kind.BOX, at, sizes, np.arctan2(*toward[::-1]))
    [thing] = find_objects(
        [outline(box, creases=[CAMERA.pixels(np.array(front)).tolist()])], CAMERA
    )
    assert thing.position == pytest.approx([*at, height], abs=0.002)
    assert thing.sigmas[:3].max() < 0.004


def beyond(at, distance, aside=0.0):
    """A place that is further from the camera."""
    away = (at - CAMERA.eye[:2]) / norm(at - CAMERA.eye[:2])
    return at + distance * away + aside * away[::-1] * (1, -1)


def test_the_hidden_end_of_a_pen_has_room():
    bottle = silhouette(Kind.CYLINDER, (0.2, 0.1), (28, 0, 150))
    hidden, shown = (beyond((0.2, 0.1), 0.07, aside) for aside in (0.005, 0.105))
    pen = silhouette(
        Kind.CAPSULE, (hidden + shown) / 2, (50, 7, 0), np.angle(complex(*shown - hidden))
    )
    objects = find_objects([outline(bottle), outline(pen - bottle)], CAMERA)
    assert len(objects) == 2
    assert is_in_room(objects, np.array([[*hidden, 0.007], [*shown, 0.007]]))


def test_a_thing_behind_a_bowl_is_not_thought_to_stand_in_its_wall():
    bowl = silhouette(Kind.CYLINDER, (0.2, 0.1), (65, 0, 35))
    glue = silhouette(Kind.CYLINDER, at := beyond((0.2, 0.1), 0.105), (15, 0, 60))
    assert 0 < (glue & bowl).area < glue.area / 3
    _, thing = find_objects([outline(bowl), outline(glue - bowl)], CAMERA)
    assert thing.shape == "cylinder"
    assert norm(thing.position[:2] - at) < 2 * thing.sigmas[0] < 0.025  # the gap


def test_a_bottle_whose_outline_lacks_its_top_is_not_sure_of_its_height():
    bottle = silhouette(Kind.CYLINDER, (0.2, 0.1), (28, 0, 110))
    left, top, right, _ = bottle.bounds
    [thing] = find_objects([outline(bottle - shapely.box(left, top, right, top + 45))], CAMERA)
    assert thing.top + 2 * thing.sigmas[2] > 0.1


def test_a_label_on_a_small_box_is_no_thing_on_it():
    box = silhouette(Kind.BOX, (0.2, 0.1), (26, 17, 15), 0.3)
    label = silhouette(Kind.CYLINDER, (0.203, 0.099), (6, 0, 10), level=0.015)
    assert box.contains(label)
    assert len(find_objects([outline(box), outline(label)], CAMERA)) == 1


@pytest.mark.parametrize(("colour", "count"), [((90, 90, 90), 1), ((200, 30, 30), 2)])
def test_an_outline_at_a_mugs_side_is_its_handle_if_it_has_its_colour(colour, count):
    mug = silhouette(Kind.CYLINDER, (0.2, 0.1), (39, 0, 92))
    side = silhouette(Kind.CYLINDER, beyond((0.2, 0.1), 0.04, 0.048), (13, 0, 45)) - mug
    seen = [outline(mug, colour=(120, 120, 120)), outline(side, colour=colour)]
    assert len(find_objects(seen, CAMERA)) == count


def test_a_wide_tin_is_not_hollow_if_the_camera_sees_its_lid():
    tin = silhouette(Kind.CYLINDER, (0.2, 0.1), (50, 0, 40))
    assert [find_objects([outline(tin, hollow=h)], CAMERA)[0].hollow for h in (None, False)] == [
        True,
        False,
    ]


def test_paper_is_no_object_but_what_lies_on_it_is():
    paper = outline(silhouette(Kind.BOX, (0.2, 0.1), (100, 70, 0), 0.2))
    block = outline(silhouette(Kind.BOX, (0.2, 0.1), (15, 15, 30)))
    [thing] = find_objects([paper, block], CAMERA)
    assert thing.position == pytest.approx((0.2, 0.1, 0.03), abs=0.002)


@pytest.mark.parametrize("angle", np.arange(6))
def test_a_mug_is_hollow_and_its_handle_has_room(angle):
    handle = np.array([0.2, 0.1]) + 0.05 * np.array([np.cos(angle), np.sin(angle)])
    body = silhouette(Kind.CYLINDER, (0.2, 0.1), (39, 0, 92))
    seen = outline(body, silhouette(Kind.BOX, handle, (14, 5, 50), angle, level=0.02))
    [mug] = find_objects([seen], CAMERA)
    assert mug.hollow
    assert mug.position == pytest.approx((0.2, 0.1, 0.092), abs=0.004)
    assert is_in_room([mug], np.array([[*handle, 0.06]]))


def test_a_thing_that_is_split_into_its_labels_is_one():
    whole = silhouette(Kind.CYLINDER, (0.2, 0.1), (28, 0, 170))
    label = silhouette(Kind.CYLINDER, (0.2, 0.1), (28, 0, 110))
    foot = silhouette(Kind.CYLINDER, (0.2, 0.1), (28, 0, 30))
    parts = [(whole - label.buffer(0.5)).buffer(-1).buffer(1), foot]
    parts.append((label - foot.buffer(0.5)).buffer(-1).buffer(1))
    [thing] = find_objects(list(map(outline, parts)), CAMERA)
    assert thing.top == pytest.approx(0.17, abs=0.003)


def test_things_that_share_one_outline_are_parted():
    places = [(0.2, 0.1), (0.2, 0.15)]
    both = [silhouette(Kind.CYLINDER, at, (20, 0, 40)) for at in places]
    objects = sorted(find_objects([outline(*both)], CAMERA), key=lambda each: each.position[1])
    tops = np.array([[*at, 0.04] for at in places])
    assert np.array([each.position for each in objects]) == pytest.approx(tops, abs=0.004)


def test_a_mitred_corner_may_come_off_when_a_remainder_is_grown(monkeypatch):
    """GEOS does that on rare jagged borders."""
    buffer = shapely.Polygon.buffer

    def with_speck(region, distance, **style):
        grown = buffer(region, distance, **style)
        return grown | shapely.box(0, 0, 0.1, 0.1) if distance > 0 else grown

    picture = read_picture([], CAMERA)
    monkeypatch.setattr(shapely.Polygon, "buffer", with_speck)
    [part] = picture.remainder(shapely.box(10, 10, 90, 50), shapely.box(50, 0, 100, 60))
    assert isinstance(part, shapely.Polygon)
    assert part.area == pytest.approx(1600, rel=0.05)


def test_what_no_shape_fits_has_all_the_room_of_its_outline():
    arms = [silhouette(Kind.BOX, (0.2, 0.1), (60, 5, 15), yaw) for yaw in (0, 1, 2)]
    star = outline(*arms, silhouette(Kind.CYLINDER, (0.2, 0.1), (4, 0, 90)))
    ends = [
        [0.2 + r * np.cos(a), 0.1 + r * np.sin(a), 0.014] for a in range(3) for r in (-0.055, 0.055)
    ]
    assert is_in_room(find_objects([star], CAMERA), np.array([*ends, [0.2, 0.1, 0.085]]))


def test_a_stack_and_a_bowl_with_something_in_it(desk):
    desk.put("box", "box", (0.2, 0.02), (60, 45, 20), yaw=0.1)
    desk.put("lid", "cylinder", (0.2, 0.02), (34, 34, 20), "green")
    desk.put("bowl", "bowl", (0.17, 0.2), (130, 130, 30), "white")
    block = desk.put("block", "box", (0.16, 0.215), (30, 30, 30), "blue")
    assert len(desk.look()) == 4
    assert max(map(desk.error, desk.things)) < 4
    for upper, lower in ("lid", "box"), ("block", "bowl"):
        assert desk.object_of(upper).support == desk.object_of(lower).id
        assert desk.object_of(upper).size == pytest.approx(desk.things[upper].extents, abs=0.004)
    for point, name in (block.top, "block"), ([0.21, 0.22, 0.004], "bowl"), ([0.3, 0, 0], None):
        clicked = object_at(desk.memory.known, desk.camera, desk.camera.pixels(np.array(point)))
        assert clicked is (name and desk.object_of(name))


@pytest.mark.parametrize("colour", [LINK, None])
def test_a_top_that_the_arm_hides_is_given_room_also_in_the_arms_colour(desk, colour):
    desk.detector = lambda found: [each.model_copy(update={"colour": colour}) for each in found]
    desk.move(np.zeros(6))
    bottle = desk.put("bottle", "cylinder", (0.13, 0.3), (50, 50, 170), "purple")
    objects = desk.look()
    assert len(objects) == 1
    assert is_in_room(objects, bottle.points())


@pytest.mark.parametrize("known", ["well", "after a slip", "by its hand alone"])
def test_the_arm_is_no_object(desk, known, rng):
    desk.put("block", "box", (0.18, -0.02), (30, 30, 30))
    for joints in rng.uniform(-0.3, 0.3, (4, 6)):
        desk.move(joints)
        arm = desk.shape(wrong_by=0.2 * (known == "after a slip") * np.eye(6)[2])
        if known == "by its hand alone":
            hand = {
                "capsules": arm.capsules[:, -1:],
                "sigmas": arm.sigmas[:, -1:],
                "parts": ["hand"],
            }
            arm = replace(arm, **hand, whole=False, described=False)
        assert len(desk.look(arm=arm, hand=desk.camera.pixels(desk.arm.tip()[:3, 3]))) == 1


def test_fingers_that_are_not_known_yet_are_no_object():
    def capsule(start, end, radius):
        return [start, 0.1, 0.15, end, 0.1, 0.15, radius]

    known = np.array([[capsule(0, 0.15, 0.02), capsule(0.17, 0.17, 0.1)]])
    arm = ArmShape(known, np.full((1, 2), 0.001), ["link", "hand"], True, False, np.zeros(2), 0.5)
    link, finger = (
        capsule_silhouette(CAMERA, np.array(capsule(*each)))
        for each in ((0, 0.17, 0.02), (0.18, 0.26, 0.008))
    )
    block = silhouette(Kind.BOX, (0.2, 0.1), (15, 15, 30))
    seen = [outline(link, colour=(240, 130, 40)), outline(finger - link, colour=(30, 30, 200))]
    [found] = interpret(read_picture([*seen, outline(block)], CAMERA, arm))
    assert found.thing.position == pytest.approx((0.2, 0.1, 0.03), abs=0.003)


def test_a_bowl_shows_beside_the_hand_also_within_its_capsule():
    bowl = silhouette(Kind.CYLINDER, (0.2, 0.1), (60, 0, 35))
    behind = np.array([0.2, 0.1, 0.07])
    middle = behind + 0.3 * (CAMERA.eye - behind)
    capsules = np.array([[[*middle, *middle, 0.08]]])
    arm = ArmShape(capsules, np.full((1, 1), 0.001), ["hand"], True, True, np.zeros(2), 0.5)
    hand = capsule_silhouette(CAMERA, np.array([*middle, *middle, 0.025]))
    seen = [outline(hand, colour=LINK), outline(bowl - hand, colour=(30, 200, 30))]
    [found] = interpret(read_picture(seen, CAMERA, arm))
    assert found.thing.position[:2] == pytest.approx((0.2, 0.1), abs=0.005)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    st.lists(
        st.lists(st.tuples(st.floats(-2000, 3000), st.floats(300, 500)), min_size=3, max_size=12),
        max_size=5,
    )
)
def test_any_polygons_give_finite_objects(polygons):
    with contextlib.suppress(shapely.errors.ShapelyError):  # the daemon reports that
        for found in interpret(read_picture([Outline(points=p) for p in polygons], CAMERA)):
            thing = found.thing
            assert np.isfinite(
                [*thing.position, *thing.size, *thing.sigmas, *thing.room.flat]
            ).all()

from dataclasses import replace

import cv2
import numpy as np
import pytest
import shapely

from kinself.devices.camera.outliner import Outliner
from kinself.devices.camera.segmentation.background import Background
from kinself.errors import KinselfError
from kinself.perception.intrinsics import CameraIntrinsics
from tests.support.desks import (
    BUMPED,
    CAMERA,
    DUSK,
    GLARING,
    HARD,
    TABLES,
    Desk,
    Light,
    Thing,
    camera_at,
    look_from,
    overlaps,
)
from tests.support.photos import webcam

RED = Thing((0.2, -0.1), (40, 40, 200))
BLACK = Thing((0.3, 0.05), (12, 12, 12), (0.035, 0.05))
PRINTED = Thing((0.14, 0.08), (30, 170, 220), (0.03, 0.07), label=True)
THINGS = RED, BLACK, PRINTED


def learned(table):
    desk = Desk(Outliner(), table)
    assert desk.look() == []
    return desk


def assert_outlined(outlines, things, camera=CAMERA):
    """Each outline is a thing or a part of one, which the agent joins. No thing lacks any."""
    found = [shapely.Polygon(each.points).buffer(0) for each in outlines]
    for thing in things:
        true = shapely.Polygon(thing.silhouette(camera))
        whole = shapely.union_all([each for each in found if true.contains(each.centroid)])
        assert (whole & true).area > 0.88 * (whole | true).area
        found = [each for each in found if not true.contains(each.centroid)]
    assert not found


@pytest.mark.parametrize("table", TABLES)
def test_things_are_outlined_without_their_shadows_also_after_a_bump(table):
    desk = learned(table)
    assert_outlined(outlines := desk.look(*THINGS, light=HARD), THINGS)
    assert all(each.sure for each in outlines)
    assert_outlined(desk.look(RED, PRINTED, light=DUSK, camera=BUMPED), (RED, PRINTED), BUMPED)


@pytest.mark.parametrize("table", ["white", "mat", "cloth"])
def test_light_is_no_thing(table):
    desk = learned(table)
    assert desk.look(light=GLARING) == desk.look(light=DUSK) == []


def test_a_grey_thing_on_a_white_table():
    grey = replace(RED, colour=(120, 120, 120))
    assert_outlined(learned("white").look(grey), [grey])


@pytest.mark.parametrize("table", ["white", "wood"])
def test_without_shadows_a_grey_thing_beside_another_is_not_its_shadow(table):
    grey = Thing((0.232, -0.075), (110, 110, 110), (0.04, 0.03, 0.02))
    outlines = learned(table).look(*THINGS, grey, light=Light((0, 0, 1), softness=0.5))
    assert_outlined(
        [each for each in outlines if np.ptp(each.colour) < 30 < max(each.colour)], [grey]
    )


def test_a_label_stays_part_of_its_thing():
    assert len(learned("wood").look(PRINTED)) == 1


def test_the_strong_edge_of_a_label_does_not_draw_in_a_faint_border():
    box = Thing((0.26, -0.03), (95, 95, 95), (0.055, 0.03, 0.018), label=True)
    outlines = learned("wood").look(RED, box, light=HARD)
    true = shapely.Polygon(box.silhouette(CAMERA))
    found = shapely.union_all([shapely.Polygon(each.points).buffer(0) for each in outlines])
    assert (found & true).area > 0.95 * true.area


def test_a_thing_that_is_printed_all_over_is_not_joined_to_its_neighbour():
    desk = learned("wood")
    printed = Thing((0.19, -0.107), (160, 30, 30), (0.05, 0.03, 0.017))
    block = Thing((0.234, -0.095), (50, 120, 100), (0.03, 0.03, 0.03))
    photo = desk.photo(printed, block)
    stripes = np.zeros(photo.shape[:2], np.uint8)
    for thing, value in (printed, 1), (block, 0):
        cv2.fillConvexPoly(stripes, thing.silhouette(CAMERA).astype(np.int32), value)
    stripes[:, np.arange(stripes.shape[1]) % 10 < 5] = 0
    photo[stripes > 0] = 240
    found = overlaps(desk.outliner.look(photo, look_from()), [printed, block])
    assert min(found) > 0.7


def test_the_edge_of_a_boxs_top_is_a_crease():
    (outline,) = learned("wood").look(RED)
    top = shapely.LinearRing(CAMERA.pixels(RED.ring(1)))
    creases = [shapely.LineString(ends) for ends in outline.creases]
    assert any(each.length > 30 and top.buffer(2).contains(each) for each in creases)


def test_a_faint_tint_is_a_thing_in_steady_light_however_often_it_is_seen():
    desk = learned("white")
    pink = replace(RED, colour=(202, 198, 216), size=(0.05, 0.04, 0.02))
    for _ in range(3):
        assert_outlined(desk.look(pink, BLACK, light=HARD), [pink, BLACK])


def test_a_lid_is_told_from_an_opening():
    desk = learned("wood")
    tin = replace(RED, size=(0.1, 0.04))
    assert [each.hollow for each in desk.look(tin)] == [False]
    photo = desk.photo(tin)
    opening, floor = np.zeros((2, *photo.shape[:2]), np.uint8)
    for mask, share in (opening, 1), (floor, 0):
        cv2.fillConvexPoly(mask, CAMERA.pixels(tin.ring(share)).astype(np.int32), 1)
    photo[opening > floor] = 0.85 * photo[opening > floor]
    assert [each.hollow for each in desk.outliner.look(photo, look_from())] == [None]


def test_the_colour_is_that_of_daylight():
    (outline,) = learned("wood").look(replace(RED, colour=(200, 200, 200)), light=DUSK)
    assert np.ptp(outline.colour) < 20


def test_touching_things_of_different_colours_are_split():
    green = Thing(RED.at, (40, 170, 40), (0.02, 0.02), level=RED.size[2])
    outlines = learned("wood").look(RED, green)
    assert len(outlines) == 2 and outlines[0].group == outlines[1].group
    assert overlaps(outlines, [green])[0] > 0.85


@pytest.mark.parametrize("table", ["wood", "mat", "cloth"])
def test_things_from_the_first_start_count_and_their_places_heal(table):
    desk = Desk(Outliner(), table)
    for _ in range(2):
        assert_outlined(outlines := desk.look(RED), [RED])
        assert not outlines[0].sure
    assert desk.look() == []
    (again,) = desk.look(RED)
    assert again.sure


def test_a_bottle_of_nearly_the_tables_colour_counts_from_the_first_start():
    bottle = Thing((0.2, 0), (208, 204, 220), (0.055, 0.15))
    assert_outlined(Desk(Outliner(), "white").look(bottle, BLACK, light=HARD), [bottle, BLACK])


def test_one_doubtful_look_does_not_lose_a_faint_thing_from_the_first_start():
    desk = Desk(Outliner(), "white")
    grey = Thing((0.2, 0), (150, 150, 150), (0.06, 0.05, 0.06))
    assert_outlined(desk.look(grey), [grey])
    desk.outliner.look(cv2.GaussianBlur(desk.photo(grey), (0, 0), 6), look_from())
    assert_outlined(outlines := desk.look(grey), [grey])
    assert not any(each.sure for each in outlines)
    assert desk.look() == []


def test_a_thing_from_the_first_start_still_shows_while_the_arm_is_all_around_it():
    desk = Desk(Outliner(), "wood")
    bottle = Thing((0.2, 0), (40, 160, 40), (0.055, 0.15))
    around = Thing((0.2, 0), (0, 0, 0), (0.16, 0.2))
    for hidden in [], [], [around]:
        assert overlaps(desk.look(bottle, hidden=hidden), [bottle])[0] > 0.85


def test_a_thing_that_was_taken_for_table_leaves_nothing_behind():
    desk = Desk(Outliner(), "wood")
    desk.outliner.show_bare(desk.photo(RED), look_from())
    assert desk.look() == []
    assert desk.outliner.changes(desk.photo()) == []


def test_a_hard_shadow_that_touches_nothing_is_known_by_its_earlier_brightness():
    desk = learned("wood")
    desk.look(*THINGS, light=HARD)
    photo = desk.photo(light=HARD)
    level = desk.outliner.background.shadow_brightness
    photo[420:500, 500:640] = cv2.convertScaleAbs(photo[420:500, 500:640], alpha=level)
    assert desk.outliner.look(photo, look_from()) == []


def test_a_shadow_on_light_grain_is_not_learned():
    desk = Desk(Outliner(), "wood")
    photo = desk.photo()
    photo[300:500] = cv2.convertScaleAbs(photo[300:500], alpha=1.25)
    photo = cv2.blur(photo, (1, 61))
    shaded = photo.copy()
    shaded[380:420, 500:900] = 0.75 * shaded[380:420, 500:900]
    for each in photo, shaded:
        desk.outliner.look(each, look_from())
    remembered = desk.outliner.background.picture[195:205, 300:400]
    assert remembered.mean() == pytest.approx(photo[390:410, 600:800].mean(), rel=0.05)


def test_a_cap_beyond_the_reach_belongs_to_its_bottle():
    bottle = Thing((0.2, -0.3), (40, 40, 200), (0.05, 0.08))
    cap = Thing(bottle.at, (40, 170, 40), (0.03, 0.03), level=0.08)
    assert overlaps(Desk(Outliner(), "wood").look(bottle, cap), [cap])[0] > 0.8


def test_a_nudged_marker_is_no_thing_and_no_bump():
    desk = learned("white")
    assert_outlined(desk.look(RED, marker=(0.02, -0.015)), [RED])


def test_a_newly_learned_lens_leaves_the_memory_in_place():
    matrix = CAMERA.intrinsics.matrix * [[0.85, 1, 1], [1, 0.85, 1], [1, 1, 1]]
    guessed = camera_at((0.45, 0.3, 0.38), lens=CameraIntrinsics(matrix, np.zeros(5), (1280, 720)))
    desk = Desk(Outliner(), "mat")
    desk.look(believed=guessed)
    assert_outlined(outlines := desk.look(RED), [RED])
    assert outlines[0].sure


def test_what_is_hidden_or_stays_is_never_learned():
    desk = learned("wood")
    large = Thing((0.25, 0), (100, 140, 210), (0.3, 0.2, 0.02))
    for _ in range(3):
        assert_outlined(desk.look(large), [large])
    faint = Desk(Outliner(), "white")
    faint.look(white := replace(RED, colour=(215, 215, 215)), hidden=[white])
    column, row = (white.silhouette(CAMERA).mean(axis=0) / 2).astype(int)
    assert not faint.outliner.background.known[row, column]


def test_another_resolution_and_darkness():
    desk = learned("wood")
    small = camera_at(lens=webcam(640, 480, distortion=(0, 0, 0, 0, 0)))
    assert_outlined(desk.look(RED, camera=small), [RED], small)
    assert desk.look(RED, light=replace(DUSK, gain=(0.03, 0.03, 0.03))) is None


@pytest.mark.parametrize("level", [60, 255])
def test_a_blank_picture_from_a_camera_that_looks_away(level):
    upwards = look_from(camera_at(turn=(1.5, 0, 0)))
    outliner = Outliner()
    for _ in range(2):
        assert outliner.look(np.full((720, 1280, 3), level, np.uint8), upwards) == []


def test_only_the_table_within_reach_is_stored_and_only_for_its_user(tmp_path):
    desk = learned("mat")
    desk.outliner.background.save(path := tmp_path / "table.npz")
    assert path.stat().st_mode & 0o777 == 0o600
    with np.load(path) as saved:
        rows, columns = np.nonzero(saved["picture"].any(axis=2))
    angles = np.linspace(0, 2 * np.pi, 100)
    circle = np.column_stack([0.1 + 0.41 * np.cos(angles), 0.41 * np.sin(angles), 0 * angles])
    reach = shapely.Polygon(CAMERA.pixels(circle))
    assert len(rows) > 10_000 and shapely.contains_xy(reach, 2 * columns, 2 * rows).all()

    desk.outliner = Outliner(Background.load(path))
    assert_outlined(outlines := desk.look(*THINGS, camera=BUMPED), THINGS, BUMPED)
    assert all(each.sure for each in outlines)

    for damaged in b"", path.read_bytes()[:5000], b"\x93NUMPY":
        path.write_bytes(damaged)
        with pytest.raises(KinselfError, match="damaged"):
            Background.load(path)

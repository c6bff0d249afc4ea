import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from kinself.integrations.view.overlay import Projector
from kinself.integrations.view.scene import (
    ERROR_COLOURS,
    UNKNOWN_COLOUR,
    capsule_mesh,
    error_colours,
)
from kinself.protocol.camera import KnownCamera

POINT = st.tuples(*[st.integers(-500, 500).map(lambda mm: mm / 1000)] * 3)
ABOVE = KnownCamera(  # 1 m over the origin, looking down
    name="top",
    online=True,
    size=(640, 480),
    lens={"fx": 500, "fy": 500, "cx": 320, "cy": 240},
    position=(0, 0, 1),
    orientation={"x": 1, "y": 0, "z": 0, "w": 0},
)


def test_samples_are_coloured_by_their_error():
    colours = error_colours([0, 0.001, 0.005, 9, None]).astype(int)
    assert np.abs(colours - [ERROR_COLOURS[0], *ERROR_COLOURS, UNKNOWN_COLOUR]).max() <= 1
    assert error_colours([]).shape == (0, 3)


@given(POINT, POINT, st.floats(0.005, 0.1))
def test_a_capsules_mesh_faces_outwards_and_has_its_volume(start, end, radius):
    vertices, faces = capsule_mesh([{"start": start, "end": end, "radius": radius}] * 2)
    volume = np.linalg.det(vertices[faces]).sum() / 6  # the divergence theorem
    exact = np.pi * radius**2 * (np.linalg.norm(np.subtract(end, start)) + 4 / 3 * radius)
    assert 0.9 < volume / (2 * exact) < 1


def test_a_link_is_drawn_where_and_as_thick_as_the_camera_sees_it():
    scene = {"capsules": [{"start": [0, 0, 0.5], "end": [0.1, 0.1, 0.5], "radius": 0.02}]}
    [line] = Projector(ABOVE).scene(scene, [], np.zeros((0, 3)))
    assert (line["points"][0], line["points"][-1], line["width"]) == ([320, 240], [420, 140], 40)


def test_what_is_behind_the_camera_is_left_out():
    box = {"min": [-0.1, -0.1, 0], "max": [0.1, 0.1, 2]}
    lines = Projector(ABOVE).scene({}, [box], np.zeros((0, 3)))
    assert len(lines) == 8  # all but the four top edges
    assert all(np.isfinite(line["points"]).all() for line in lines)

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from kinself import geometry as g

vectors = st.tuples(*[st.floats(-1, 1)] * 3).map(np.array)
axes = vectors.filter(lambda v: g.norm(v) > 0.01).map(g.normalize)
angles = st.floats(0, np.pi) | st.floats(0, 1e-6) | st.floats(np.pi - 1e-4, np.pi)
turns = st.builds(np.multiply, axes, angles)


@given(turns)
def test_rotations_agree_with_scipy(turn):
    expected = Rotation.from_rotvec(turn)
    assert_allclose(g.so3_exp(turn), expected.as_matrix(), atol=1e-12)
    assert_allclose(
        g.rotation_from_quaternion(expected.as_quat()), expected.as_matrix(), atol=1e-12
    )


@given(turns)
def test_turns_and_quaternions_come_back(turn):
    rotation = g.so3_exp(turn)
    back, quaternion = g.so3_log(rotation), g.quaternion_from_rotation(rotation)
    assert g.norm(back) <= np.pi + 1e-12
    assert quaternion[3] >= 0
    assert_allclose(g.so3_exp(back), rotation, atol=1e-9)
    assert_allclose(g.rotation_from_quaternion(quaternion), rotation, atol=1e-12)


@given(vectors, turns)
def test_a_transform_times_its_inverse_is_the_identity(position, turn):
    pose = g.transform(position, g.so3_exp(turn))
    assert_allclose(g.invert(pose) @ pose, np.eye(4), atol=1e-12)


@given(axes)
def test_a_rotation_can_be_built_on_any_axis(axis):
    rotation = g.rotation_with_z(axis)
    assert_allclose(rotation[:, 2], axis, atol=1e-12)
    assert_allclose(rotation.T @ rotation, np.eye(3), atol=1e-12)
    assert np.linalg.det(rotation) > 0


@given(vectors, turns, vectors)
def test_a_bare_point_keeps_its_position_and_gains_no_orientation(position, turn, point):
    pose = g.transform(position, g.so3_exp(turn))
    placed = g.compose(pose, g.transform(point, np.full((3, 3), np.nan)))
    assert_allclose(placed[:3, 3], pose[:3, :3] @ point + position, atol=1e-12)
    assert np.isnan(placed[:3, :3]).all()

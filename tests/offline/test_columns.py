"""Headers, units and orientations as owners write them."""

import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from kinself.errors import KinselfError
from kinself.offline.columns import ColumnMap
from kinself.offline.log_reader import has_corners, read_corner_log, read_joints, read_log
from kinself.offline.orientations import rotation_from_euler
from kinself.offline.units import Units

TURNING = np.zeros(2, bool)
ROTATION = Rotation.from_rotvec([0.3, -1.1, 0.7])


@pytest.fixture
def write(tmp_path):
    def write(text):
        (path := tmp_path / "log.csv").write_text(text, encoding="utf-8")
        return path

    return write


@pytest.fixture
def read(write):
    def read(text, columns=None, orientation=None, **units):
        return read_log(write(text), Units(**units), ColumnMap.parse(columns, orientation))

    return read


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("q0,q1,x,y,z\n0.5,-1,0.1,0.2,0.3", None),
        ("Joint 2,Joint 1,X,Y,Z\n-1,0.5,0.1,0.2,0.3", None),
        ("theta_1,theta_2,tip_x,tip_y,tip_z\n0.5,-1,0.1,0.2,0.3", None),
        ("J1 [°];J2 [°];X/mm;Y/mm;Z/mm\n28,6479;-57,2958;100;200;300", None),
        ("q1 (deg) q2 (rad) x (cm) y (cm) z (cm)\n28.6479 -1 10 20 30", None),
        ("q1,q2,x,y,z\ndeg,deg,mm,mm,mm\n28.6479,-57.2958,100,200,300", None),
        ("q1,q2,x,y,z,x_mm,y_mm,z_mm,j1\n0.5,-1,0.1,0.2,0.3,7,7,7,7", None),
        (
            "cmd_j1,cmd_j2,j1,j2,base_x,base_y,base_z,tcp_x,tcp_y,tcp_z\n9,9,.5,-1,9,9,9,.1,.2,.3",
            None,
        ),
        ("panda_joint1,panda_joint2,panda_finger_joint1,tx,ty,tz\n0.5,-1,9,0.1,0.2,0.3", None),
        ("shoulder_lift_joint,shoulder_pan_joint,x,y,z\n-1,0.5,0.1,0.2,0.3", None),
        ("torso_joint,arm_1_joint,finger_joint,x,y,z\n0.5,-1,9,0.1,0.2,0.3", None),
        ("gripper.pos,shoulder_lift.pos,shoulder_pan.pos,ee.x,ee.y,ee.z\n9,-1,.5,.1,.2,.3", None),
        ('action,observation.state,tvec\n"[9, 9]","[ 0.5 -1. ]","[[0.1] [0.2] [0.3]]"', None),
        ("lift,Pan,a,b,c\n-1,0.5,0.1,0.2,0.3", "q1=pan, q2=lift, x=a, y=b, z=c"),
        ("q1,q2,q3,x,y,z\n-1,0.5,9,0.1,0.2,0.3", "q1=q2,q2=q1"),
        ("7,0.5,-1,0.1,0.2,0.3", "-,q1,q2,x,y,z"),
        ("t;a;b;c;d;e\n7;0,5;-1;0,1;0,2;0,3", ",q1,q2,x,y,z"),
    ],
)
def test_one_sample_under_many_headers(read, text, columns):
    samples = read(text, columns).samples(TURNING)
    assert np.allclose(samples.joints, [[0.5, -1]], atol=1e-5)
    assert np.allclose(samples.positions, [[0.1, 0.2, 0.3]])
    assert not samples.oriented.any()


@pytest.mark.parametrize(
    ("headings", "values", "orientation"),
    [
        ("qw,qx,qy,qz", np.roll(ROTATION.as_quat(), 1), None),
        ("quat.x,quat.y,quat.z,quat.w", ROTATION.as_quat(), None),
        ("q1,q2,q3,q4", np.roll(ROTATION.as_quat(), 1), None),
        ("qx,qy,qz,qw", np.roll(ROTATION.as_quat(), 1), "wxyz"),
        ("rx,ry,rz", ROTATION.as_rotvec(), None),
        ("rvec_0,rvec_1,rvec_2", ROTATION.as_rotvec(), None),
        ("ee.wx,ee.wy,ee.wz", ROTATION.as_rotvec(), None),
        ("roll,pitch,yaw", ROTATION.as_euler("xyz"), None),
        ("yaw,pitch,roll", ROTATION.as_euler("ZYX", degrees=True), None),
        ("rx_deg,ry_deg,rz_deg", ROTATION.as_euler("XYZ", degrees=True), "XYZ"),
        ("rx,ry,rz", ROTATION.as_euler("ZYZ"), "ZYZ"),
        ("r11,r12,r13,r21,r22,r23,r31,r32,r33", ROTATION.as_matrix().ravel(), None),
    ],
)
def test_one_orientation_in_many_forms(read, headings, values, orientation):
    text = f"j1,j2,x,y,z,{headings}\n0.5,-1,0.1,0.2,0.3,{','.join(map(str, values))}"
    log = read(text, orientation=orientation)
    assert log.values.tolist() == [[0.5, -1]]
    assert np.allclose(log.rotations, ROTATION.as_matrix())


@settings(max_examples=40)
@given(st.permutations("xyz"), st.booleans(), st.lists(st.floats(-3, 3), min_size=3, max_size=3))
def test_euler_angles_are_about_x_y_and_z_whatever_the_sequence(axes, moving, angles):
    sequence = "".join(axes).upper() if moving else "".join(axes)
    expected = Rotation.from_euler(sequence, [angles["xyz".index(axis)] for axis in axes])
    assert np.isnan(rotation_from_euler(np.array([[0, np.nan, 0]]), sequence)).all()
    assert np.allclose(rotation_from_euler(np.array([angles]), sequence), expected.as_matrix())


def test_ticks_count_from_the_middle_of_a_turn(read):
    log = read("q1,q2,x,y,z\n3072,2048,1,2,3", ticks=4096)
    assert np.allclose(log.samples(TURNING).joints, [[np.pi / 2, 0]])


def test_lerobots_range_is_converted_by_each_motors_calibration(read):
    ranges = {"shoulder_pan": 2048.0, "shoulder_lift": 1024.0, "gripper": 500.0}
    for header in ("shoulder_pan.pos,shoulder_lift.pos", "q1,q2"):
        log = read(f"{header},x,y,z\n100,-50,1,2,3", lerobot=ranges)
        assert np.allclose(log.samples(TURNING).joints, [[np.pi / 2, -np.pi / 8]])


@pytest.mark.parametrize("placeholder", ["0", "-1", "9999"])
def test_a_placeholder_is_no_position(read, placeholder):
    unseen = ",".join([placeholder] * 3)
    log = read(f"q1,x,y,z,qx,qy,qz,qw\n1,{unseen},0,0,0,0\n2,{unseen},0,0,0,1\n3,1,2,3,0,0,0,0")
    assert (log.unseen, log.lines.tolist()) == (2, [4])
    assert np.isnan(log.rotations).all()


def test_a_tracker_may_be_zeroed_at_one_configuration(read):
    assert read("q1,x,y,z\n1,0,0,0\n2,1,2,3\n1,0,0,0").unseen == 0


def test_joints_are_matched_to_a_models_or_a_urdfs_names(read, write):
    path = write("Elbow,time,Base\n1,2,3")
    assert read_joints(path, TURNING, Units(), names=["Base", "Elbow"]).tolist() == [[3, 1]]
    log = read("b_joint,a_joint,x,y,z\n1,2,1,2,3").in_order_of(["A_joint", "B_joint"])
    assert log.values.tolist() == [[2, 1]]


def test_corners_take_the_place_of_a_position(write):
    path = write("j1,u1,v1,u2,v2,u3,v3,u4,v4\n1,1,2,3,4,5,6,7,8\n2,,,,,,,,")
    log, corners = read_corner_log(path, Units())
    assert has_corners(path)
    assert (log.unseen, corners.tolist()) == (1, [[[1, 2], [3, 4], [5, 6], [7, 8]]])


@pytest.mark.parametrize(
    ("text", "flags", "complaint"),
    [
        ("q1,q2,x,y,z\n2287,1350,1,2,3", {}, r"encoder ticks\. Give .* or a Koch\.$"),
        ("q1_raw,x,y,z\n2,1,2,3", {}, "--ticks 4096"),
        ("shoulder_pan.pos,x,y,z\n45,1,2,3", {}, "--degrees, or --lerobot"),
        ("wrist_roll,x,y,z\n45,1,2,3", {"lerobot": {"a": 1.0}}, "no motor 'wrist_roll'"),
        ("q1,x1,y1,z1,x2,y2,z2\n1,1,2,3,1,2,3", {}, "could be x1, y1, z1 or x2, y2, z2"),
        ("left_j1,right_j1,x,y,z\n1,1,1,2,3", {}, "could be left_j1 or right_j1"),
        ("j1,j3,x,y,z\n1,1,1,2,3", {}, "no column 'j2'"),
        ("pan,x,y,z\n1,1,2,3", {}, "--columns"),
        ("pan,lift,x,y,z\n1,1,1,2,3", {"columns": "q1=pan,q2=lfit"}, "Did you mean 'lift'"),
        ("q1,x,y,z\n1,1,2,3", {"columns": "pan=q1"}, "'pan' is no role"),
        ("q1,x,y,z\n1,1,2,3", {"columns": "q1=x,q2=x"}, "two roles"),
        ("1,1,2,3", {"columns": "q1,q2,x,y,z"}, "lists 5 columns"),
        ("q1,x,y,z\n1,1,2,3", {"orientation": "rotvec"}, "needs 3 columns"),
        ("q1,x,y,z\n1,1,2,3", {"orientation": "xxy"}, "--orientation takes"),
        ("q1,x,y,z,r11,r12,r13,r21,r22,r23,r31,r32,r33\n1,1,2,3" + ",1" * 9, {}, "no rotation"),
    ],
)
def test_what_is_in_doubt_is_refused_with_the_remedy(read, text, flags, complaint):
    with pytest.raises(KinselfError, match=complaint):
        read(text, **flags)


WORDS = "q0 q1 q2 q4 j1 x y z w qx qw rx ry rz roll yaw x_mm q1_deg a_joint tvec_0 u1 v1 (m) _"


@settings(max_examples=150)
@given(
    st.lists(st.sampled_from(WORDS.split()), min_size=1, max_size=12),
    st.none() | st.text("q12xyz=,-", max_size=12),
)
def test_any_header_gives_finite_numbers_or_a_clear_error(read, header, columns):
    with contextlib.suppress(KinselfError):
        log = read(",".join(header) + "\n" + ",".join(["0.5"] * len(header)), columns)
        assert np.isfinite(np.hstack([log.values, log.positions])).all()

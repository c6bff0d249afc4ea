from itertools import pairwise
from pathlib import Path
from unittest.mock import Mock
from xml.etree.ElementTree import fromstring

import numpy as np
import pytest
import trimesh

from kinself.description.urdf import parser, read_urdf
from kinself.description.urdf.geometry import check_shapes, read_description, surface_points
from kinself.errors import KinselfError

URDF = """<robot name="r">
<link name="foot">
<collision><geometry><cylinder radius="0.05" length="0.04"/></geometry></collision>
</link>
<link name="arm"><inertial><origin xyz="0.1 0 0"/><mass value="0.2"/></inertial>{shape}</link>
<link name="finger"><inertial><mass value="0.2"/></inertial>{finger}</link>
<joint name="a" type="revolute"><parent link="foot"/><child link="arm"/><origin xyz="0 0 0.1"/>
<axis xyz="0 1 0"/></joint>
<joint name="f" type="fixed"><parent link="arm"/><child link="finger"/>
<origin xyz="0.3 0 0"/></joint>
</robot>"""
BALL = '<collision><geometry><sphere radius="0.01"/></geometry></collision>'


def described(folder, geometry, finger=BALL):
    shape = (
        geometry
        and f'<collision><origin xyz="0.1 0 0"/><geometry>{geometry}</geometry></collision>'
    )
    (path := folder / "arm.urdf").write_text(URDF.format(shape=shape, finger=finger))
    return read_description(path, read_urdf(path))


@pytest.mark.parametrize(
    "geometry",
    [
        '<box size="0.2 0.02 0.02"/>',
        '<mesh filename="package://r/meshes/bar.stl" scale="1e-3 1e-3 1e-3"/>',
    ],
)
def test_shapes_and_inertias_give_a_description(tmp_path, geometry):
    (tmp_path / "meshes").mkdir()
    trimesh.creation.box([200, 20, 20]).export(tmp_path / "meshes" / "bar.stl")
    found = described(tmp_path, geometry)
    hand = found.capsules.links == 1
    furthest = (found.capsules.ends[hand, :, 0].max(axis=1) + found.capsules.radii[hand]).max()
    assert furthest == pytest.approx(0.31, abs=0.006)
    assert found.capsules.radii[hand].max() < 0.02
    assert found.table_height == pytest.approx(-0.02)
    torque = found.gravity_torques(found.link_poses(np.zeros((1, 1))))[0, 0]
    assert torque == pytest.approx(9.81 * (0.2 * 0.1 + 0.2 * 0.3))


def test_a_urdf_without_shapes_gives_none(tmp_path):
    assert described(tmp_path, "", finger="") is None


@pytest.mark.parametrize(
    ("geometry", "said"),
    [
        ('<mesh filename="../../secret.stl"/>', "is missing"),
        ('<mesh filename="junk.stl"/>', "junk.stl|no surface"),
        ('<box size="200 20 20"/>', "Use metres"),
        ('<box size="0.2 nan 0.02"/>', "plain, positive numbers"),
        ("<torus/>", "no shape"),
        ('<mesh filename="meshes/bar.fbx"/>', "bar.fbx' is not STL, OBJ, PLY or COLLADA"),
        pytest.param(f'<mesh filename="{"a" * 300}.stl"/>', "is missing", id="long name"),
        pytest.param('<sphere radius="0.01"/>' * 401, "over 400", id="many shapes"),
        pytest.param("<a>" * 9000 + "</a>" * 9000, "nested", id="deep"),
    ],
)
def test_an_unusable_shape_is_named(tmp_path, geometry, said):
    folder = tmp_path / "a" / "b"
    folder.mkdir(parents=True)
    trimesh.creation.box([0.1] * 3).export(tmp_path / "secret.stl")
    (folder / "junk.stl").write_bytes(b"\xff" * 200)
    with pytest.raises(KinselfError, match=said):
        described(folder, geometry)


@pytest.mark.slow
def test_shapes_are_checked_without_a_chain(tmp_path):
    mesh = '<collision><geometry><mesh filename="bar.stl"/></geometry></collision>'
    (path := tmp_path / "arm.urdf").write_text(URDF.format(shape=mesh, finger=BALL))
    trimesh.creation.box([0.1] * 3).export(tmp_path / "bar.stl")
    check_shapes(path)
    (tmp_path / "bar.stl").write_bytes(b"")
    with pytest.raises(KinselfError, match=r"bar\.stl"):
        check_shapes(path)


def test_each_joint_of_a_long_chain_is_walked_once(tmp_path, monkeypatch):
    names = ["finger", *(f"link{i}" for i in range(3000))]
    chain = "".join(
        f'<link name="{child}">{BALL * (child == names[-1])}</link>'
        f'<joint name="{child}" type="fixed"><parent link="{parent}"/><child link="{child}"/>'
        '<origin xyz="0.0001 0 0"/></joint>'
        for parent, child in pairwise(names)
    )
    text = URDF.format(shape="", finger="").replace("</robot>", f"{chain}</robot>")
    (path := tmp_path / "arm.urdf").write_text(text)
    monkeypatch.setattr(parser, "origin_of", walked := Mock(wraps=parser.origin_of))
    capsules = read_description(path, read_urdf(path)).capsules
    assert capsules.ends[capsules.links == 1, :, 0].mean() == pytest.approx(0.6, abs=0.01)
    assert walked.call_count < 3100


@pytest.mark.parametrize(("metre", "node", "size"), [(1, 1, 1), (0.01, 1, 0.01), (0.001, 50, 0.05)])
def test_collada_with_its_unit_and_its_nodes_transform(tmp_path, metre, node, size):
    case = Path(__file__).parents[2] / "cases/urdf-collada-meshes"
    text = (case / "meshes/box.dae").read_text().replace('meter="1"', f'meter="{metre}"')
    scaled = f"<scale>{node} {node} {node}</scale><instance_geometry"
    (tmp_path / "box.DAE").write_text(text.replace("<instance_geometry", scaled))
    shape = '<link><collision><geometry><mesh filename="box.DAE"/></geometry></collision></link>'
    points = surface_points([(fromstring(shape), np.eye(4))], tmp_path)
    assert np.ptp(points, axis=0) == pytest.approx([size] * 3)
    assert read_description(case / "arm.urdf", read_urdf(case / "arm.urdf")).capsules.links.any()

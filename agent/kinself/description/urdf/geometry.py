"""An arm's description from the collision shapes and inertias of a URDF.

Meshes are looked for beside the URDF and in the folder above it, and nowhere else.
"""

from __future__ import annotations

import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path, PurePosixPath
from xml.etree.ElementTree import Element

import numpy as np

from kinself.description.arm import ArmDescription, Capsules
from kinself.description.capsule_fit import fit_capsules
from kinself.description.urdf import parser
from kinself.description.urdf.parser import UrdfChain, UrdfError
from kinself.errors import KinselfError
from kinself.files import read_text
from kinself.geometry import Array
from kinself.protocol.values import FARTHEST_METRES

CAPSULES_PER_LINK = 3
CAPSULES_PER_HAND = 6
SURFACE_POINTS = 1500  # for each shape
MAX_MESH_MIB = 50
MAX_TOTAL_MIB = 200  # of all meshes, each as often as it is used
MAX_SHAPES = 400
MESH_SUFFIXES = ".stl", ".obj", ".ply", ".dae"


def check_shapes(path: Path) -> None:
    """Raises `KinselfError` unless every collision shape can be read.

    A child process reads them, so that the caller's memory does not keep trimesh.
    """
    command = sys.executable, "-P", "-m", __name__, str(path)
    child = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if child.returncode:
        raise KinselfError(
            child.stdout.strip() or f"{path}: its meshes could not be read. Simplify them."
        )


def read_description(path: Path, chain: UrdfChain) -> ArmDescription | None:
    """None if the hand has no collision shape. Raises `KinselfError` for one that is unusable.

    Whatever hangs from a link of the chain, such as a finger, counts as part of that link.
    """
    clouds, inertias = _read_parts(path, chain.names)
    if not len(clouds[-1]):
        return None
    counts = [CAPSULES_PER_LINK] * len(chain.names) + [CAPSULES_PER_HAND]
    capsules = [
        Capsules.of(link, fit_capsules(cloud, count))
        for link, (cloud, count) in enumerate(zip(clouds, counts, strict=True))
        if len(cloud)
    ]
    return ArmDescription(
        name=path.name,
        slides=chain.slides,
        chain=replace(chain.blueprint, tip=np.eye(4)),
        capsules=Capsules.join(*capsules),
        masses=np.array([mass for mass, _ in inertias]),
        mass_centres=np.array([centre for _, centre in inertias]),
        table_height=underside(clouds[0]),
        travel=chain.travel,
    )


def _read_parts(
    path: Path, joints: tuple[str, ...]
) -> tuple[list[Array], list[tuple[float, Array]]]:
    """The surface points and the inertia of each of the `rigid_parts`."""
    remedy = ""
    try:
        robot = parser.parse_xml(read_text(path, parser.MAX_MIB, any_code_page=True))
        parts = rigid_parts(robot, joints)
        remedy = (
            " Or set urdf_shapes = false (--no-urdf-shapes): the learner then starts from the "
            "URDF's joints, but the links' shapes are not protected."
        )
        _check_size(robot, path.parent)
        clouds = [surface_points(links, path.parent) for links in parts]
        return clouds, [mass_and_centre(links) for links in parts]
    except UrdfError as error:
        raise KinselfError(f"{path}: {error}{remedy}") from None


def _check_size(robot: Element, folder: Path) -> None:
    shapes = robot.findall("link/collision/geometry/*")
    if max(len(shapes), len(robot.findall("link/collision"))) > MAX_SHAPES:
        raise UrdfError(f"it has over {MAX_SHAPES} collision shapes. Simplify them.")
    files = [_mesh_file(shape, folder) for shape in shapes if shape.tag == "mesh"]
    if sum(file.stat().st_size for file in files) > MAX_TOTAL_MIB << 20:
        raise UrdfError(f"its collision meshes are over {MAX_TOTAL_MIB} MiB. Simplify them.")


def underside(foot: Array) -> float:
    """The height of the face that a foot stands on. A screw's head may reach a little lower."""
    heights = foot[:, 2] if len(foot) else np.zeros(1)
    return float(np.median(heights[heights <= heights.min() + 0.003]))


def rigid_parts(robot: Element, joints: tuple[str, ...]) -> list[list[tuple[Element, Array]]]:
    """For the foot and each of `joints`: the links that move with it, each with its pose there."""
    parent_joints = parser.joints_by_child(robot)
    parts: list[list[tuple[Element, Array]]] = [[] for _ in range(len(joints) + 1)]
    placed: dict[str, tuple[int, Array]] = {}  # so that no joint is walked twice
    for link in robot.findall("link"):
        name = link.get("name", "").strip()
        path = parser.path_to(name, parent_joints, known=placed)
        start = parser.link_of(path[0], "parent") if path else name
        part, pose = placed.get(start, (0, np.eye(4)))
        for joint in path:
            if joint.get("name") in joints:
                part = joints.index(str(joint.get("name"))) + 1
                pose = np.eye(4)
            else:
                pose = pose @ parser.origin_of(joint)
            placed[parser.link_of(joint, "child")] = part, pose
        parts[part].append((link, pose))
    return parts


def mass_and_centre(links: list[tuple[Element, Array]]) -> tuple[float, Array]:
    total = 0.0
    moment = np.zeros(3)
    for link, pose in links:
        for inertial in link.findall("inertial[mass]"):
            mass = _number(inertial.findall("mass")[0], "value")
            total += mass
            moment += mass * (pose @ parser.origin_of(inertial))[:3, 3]
    return total, moment / (total or 1.0)


def surface_points(
    links: list[tuple[Element, Array]], folder: Path, count: int = SURFACE_POINTS
) -> Array:
    """Points (m, 3) all over the links' collision shapes, with the corners of their hulls."""
    clouds = [np.empty((0, 3))]
    for link, pose in links:
        for collision in link.findall("collision"):
            placed = pose @ parser.origin_of(collision)
            for shape in collision.findall("geometry/*"):
                clouds.append(_points_on(shape, folder, count) @ placed[:3, :3].T + placed[:3, 3])
    return np.vstack(clouds)


def _points_on(shape: Element, folder: Path, count: int) -> Array:
    import trimesh  # only a worker with a URDF pays for it
    from scipy.spatial import ConvexHull

    if shape.tag == "box":
        mesh = trimesh.creation.box([_number(shape, "size", i) for i in range(3)])
    elif shape.tag == "sphere":
        mesh = trimesh.creation.icosphere(2, _number(shape, "radius"))
    elif shape.tag == "cylinder":
        mesh = trimesh.creation.cylinder(_number(shape, "radius"), _number(shape, "length"))
    elif shape.tag == "mesh":
        file = _mesh_file(shape, folder)
        scale = [_number(shape, "scale", i, "1 1 1", signed=True) for i in range(3)]
        try:
            with file.open("rb") as stream:  # a stream, so that it can name no further files
                scene = trimesh.load_scene(stream, file.suffix[1:].lower(), process=False)
            mesh = scene.to_mesh()
            # COLLADA states its unit. Its up axis is passed over, as ROS does.
            unit = trimesh.units.unit_conversion(scene.units, "meters") if scene.units else 1.0
            mesh.vertices = mesh.vertices * scale * unit
        except Exception as error:  # the readers raise all kinds
            raise UrdfError(f"cannot read {file.name} ({error}). Export it as STL.") from None
    else:
        raise UrdfError(f"<{shape.tag[:40]}> is no shape. Use box, sphere, cylinder or mesh.")
    what = f"the mesh {file.name}" if shape.tag == "mesh" else f"a <{shape.tag}>"
    if len(mesh.vertices) < 4 or not mesh.area > 0:
        raise UrdfError(f"{what} has no surface. Give it a size, or remove it.")
    if np.ptp(mesh.vertices, axis=0).max() > FARTHEST_METRES / 4:
        raise UrdfError(f'{what} is huge. Use metres, or scale="0.001 0.001 0.001".')
    corners = mesh.vertices[ConvexHull(mesh.vertices, qhull_options="QJ").vertices]
    return np.vstack([corners, trimesh.sample.sample_surface(mesh, count, seed=0)[0]])


def _mesh_file(mesh: Element, folder: Path) -> Path:
    """Tries ever shorter ends of the name, since `package://` names a folder that is unknown."""
    name = mesh.get("filename", "")[-1000:]
    given = PurePosixPath(name.replace("\\", "/"))
    if given.suffix.lower() not in MESH_SUFFIXES:
        raise UrdfError(
            f"the mesh {name[-100:]!r} is not STL, OBJ, PLY or COLLADA. Convert it to STL."
        )
    parts = [part for part in given.parts if part not in "/.."]
    folder = folder.absolute()
    for start in range(len(parts)):
        for file in (place.joinpath(*parts[start:]) for place in (folder, folder.parent)):
            if os.path.isfile(file):  # noqa: PTH113 - pathlib raises for a name that is too long
                if file.stat().st_size > MAX_MESH_MIB << 20:
                    raise UrdfError(f"{file.name} is over {MAX_MESH_MIB} MiB. Simplify it.")
                return file
    raise UrdfError(f"the mesh {name[-100:]!r} is missing. Put it beside the URDF.")


def _number(
    element: Element, attribute: str, index: int = 0, default: str = "", *, signed: bool = False
) -> float:
    text = element.get(attribute, default)
    try:
        value = float(text.split()[index])
    except (ValueError, IndexError):
        value = np.nan
    if not (np.isfinite(value) and (signed or value >= 0)):
        raise UrdfError(f'<{element.tag} {attribute}="{text[:60]}"> needs plain, positive numbers.')
    return value


if __name__ == "__main__":  # the child of `check_shapes`
    try:
        _read_parts(Path(sys.argv[1]), ())
    except KinselfError as error:
        print(error)
        sys.exit(1)

"""Reads the chain from a URDF's root to one link. The file is untrusted, and no other is opened."""

from __future__ import annotations

import re
from collections.abc import Container
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError

import numpy as np
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from kinself.description.mimics import Mimic
from kinself.errors import KinselfError, suggest
from kinself.files import read_text
from kinself.geometry import Array, Mask, norm, so3_exp, transform
from kinself.learning import Arm, Blueprint
from kinself.protocol.values import FARTHEST_METRES, MAX_JOINTS

MAX_MIB = 4
MAX_DEPTH = 50  # of elements within elements
MOVING = ("revolute", "continuous", "prismatic")
_SUBSTITUTION = re.compile(r"\$\{|\$\((?!find )")  # $(find …) only locates meshes
_DECIMAL = re.compile(r"[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?")


@dataclass(frozen=True, eq=False)
class UrdfChain:
    """The moving joints from the root to the tip's link."""

    blueprint: Blueprint
    names: tuple[str, ...]
    slides: Mask
    tip_link: str
    travel: Array  # (n, 2): each joint's limits, infinite where it states none
    mimics: dict[str, Mimic]  # by the follower's name

    def blueprint_for(self, arm: Arm) -> Blueprint:
        """Refuses an arm with other joints. Their names may differ, but not their order."""
        ours = f"The URDF's joints up to {self.tip_link!r} are {_listed(self.names, self.slides)}"
        shuffled = self.names != arm.names and set(self.names) == set(arm.names)
        if shuffled or not np.array_equal(self.slides, arm.slides):
            remedy = (
                "Put the arm's joints in that order"
                if shuffled
                else "The URDF must be this arm's, and --urdf-tip the link that carries the marker"
            )
            raise KinselfError(
                f"{ours}, but the arm has {_listed(arm.names, arm.slides)}. {remedy}."
            )
        return self.blueprint


class UrdfError(Exception):
    """A fault in a URDF. The reader puts the file's path before the message."""


def _listed(names: tuple[str, ...], slides: Mask) -> str:
    return ", ".join(
        repr(name[:60]) + " (sliding)" * s for name, s in zip(names, slides.tolist(), strict=True)
    )


def read_urdf(
    path: Path, tip_link: str | None = None, joints: int | None = None, *, mimics: bool = False
) -> UrdfChain:
    """Without `tip_link` the end of the arm is taken: after so many `joints`, if that is given.

    With `mimics`, a joint may follow another, and is then not counted.
    """
    text = read_text(path, MAX_MIB, any_code_page=True)
    try:
        robot = parse_xml(text)
        parent_joints = joints_by_child(robot)
        leaders = _leaders(robot) if mimics else {}
        tip = _default_tip(parent_joints, joints, leaders) if tip_link is None else tip_link
        if tip not in parent_joints:
            raise UrdfError(f"no joint leads to a link {tip[:60]!r}. {suggest(tip, parent_joints)}")
        return _chain_along(path_to(tip, parent_joints), tip, leaders)
    except UrdfError as error:
        raise KinselfError(f"{path}: {error}") from None


def parse_xml(text: str) -> Element:
    try:
        robot: Element = fromstring(text.lstrip())  # for text, a declared encoding is ignored
    except DefusedXmlException:
        raise UrdfError("it defines XML entities, which a URDF never needs. Remove them.") from None
    except ParseError as error:
        raise UrdfError(f"this is not XML: {error}. Mend that place, or give a URDF.") from None
    if robot.find("/".join("*" * MAX_DEPTH)) is not None:
        raise UrdfError(f"its elements are nested over {MAX_DEPTH} deep. Give a URDF.")
    _drop_xacro_definitions(robot)
    for element in robot.iter():
        element.tag = element.tag.rpartition("}")[2]
    if robot.tag != "robot":
        raise UrdfError(f"its outermost element is <{robot.tag[:60]}>. A URDF's is <robot>.")
    return robot


def _drop_xacro_definitions(robot: Element) -> None:
    """A definition that nothing uses changes nothing. Any use of xacro needs expanding."""
    definitions = {
        element
        for element in robot
        if _is_xacro(element) and element.tag.endswith(("}property", "}arg", "}macro"))
    }
    robot[:] = [element for element in robot if element not in definitions]
    # Without definitions, a stray ${…} matters only where the chain is read.
    parts = list(robot) if definitions else robot.findall("{*}joint")
    values = (value for part in parts for inner in part.iter() for value in inner.attrib.values())
    if any(map(_is_xacro, robot.iter())) or any(map(_SUBSTITUTION.search, values)):
        raise UrdfError("this is a xacro file. Expand it first: xacro FILE > robot.urdf")


def _is_xacro(element: Element) -> bool:
    return "xacro" in element.tag.rpartition("}")[0]


def _name(joint: Element) -> str:
    return f"the joint {joint.get('name', '')[:60]!r}"


def link_of(joint: Element, end: str) -> str:
    element = joint.find(end)
    if element is None or not (name := element.get("link", "").strip()):
        raise UrdfError(f'{_name(joint)} has no {end}. Add <{end} link="…"/>.')
    return name


def joint_type(joint: Element) -> str:
    return joint.get("type", "").strip().lower()


def joints_by_child(robot: Element) -> dict[str, Element]:
    parent_joints: dict[str, Element] = {}
    for joint in robot.findall("joint"):
        if parent_joints.setdefault(child := link_of(joint, "child"), joint) is not joint:
            raise UrdfError(f"two joints lead to the link {child[:60]!r}. A URDF must be a tree.")
    if not parent_joints:
        raise UrdfError("it has no joints. Give the URDF of an arm.")
    return parent_joints


def _leaders(robot: Element) -> dict[str, Mimic]:
    """Every joint that mimics another, with the driven joint behind it."""
    stated = {}
    for joint in robot.findall("joint[mimic]"):
        rule = joint.findall("mimic")[0]
        numbers = rule.get("multiplier", "1").strip(), rule.get("offset", "0").strip()
        if all(_DECIMAL.fullmatch(text) and abs(float(text)) < 1e6 for text in numbers):
            stated[joint.get("name", "")] = Mimic(rule.get("joint", ""), *map(float, numbers))
    names = {joint.get("name") for joint in robot.findall("joint")}
    found = {}
    for name, mimic in stated.items():
        for _ in range(MAX_JOINTS):
            if first := stated.get(mimic.leader):
                offset = mimic.multiplier * first.offset + mimic.offset
                mimic = Mimic(first.leader, mimic.multiplier * first.multiplier, offset)
        if mimic.leader in names and mimic.leader not in stated:
            found[name] = mimic
    return found


def _default_tip(
    parent_joints: dict[str, Element], wanted: int | None, mimics: dict[str, Mimic]
) -> str:
    """Where the tip sits on the last link is learned, so any link fixed to that one will do."""
    children: dict[str, list[str]] = {}
    for child, joint in parent_joints.items():
        children.setdefault(link_of(joint, "parent"), []).append(child)
    unvisited = [(root, 0, 0, frozenset[str]()) for root in children if root not in parent_joints]
    ends: dict[int, list[tuple[int, str]]] = {}  # by the number of motors, with that of joints
    while unvisited:
        parent, depth, count, motors = unvisited.pop()
        for child in children.get(parent, []):
            if joint_type(parent_joints[child]) == "fixed":
                unvisited.append((child, depth, count, motors))
                continue
            name = parent_joints[child].get("name", "")
            motor = mimics[name].leader if name in mimics else name or child
            driven = count + (motor not in motors)
            ends.setdefault(driven, []).append((depth + 1, child))
            known = motors | {motor} if count < MAX_JOINTS else motors  # a longer chain is refused
            unvisited.append((child, depth + 1, driven, known))
    if not (most := max(ends, default=0)):
        raise UrdfError("no moving joint hangs from its root. Give the URDF of an arm.")
    candidates = ends[min(wanted or most, most)]
    deepest = max(candidates)[0]
    found = [link for depth, link in candidates if depth == deepest]
    if len(found) > 1:
        links = ", ".join(repr(link[:60]) for link in sorted(found)[:10])
        raise UrdfError(f"it branches, towards {links}. Name the marker's link with --urdf-tip.")
    return found[0]


def path_to(
    link: str, parent_joints: dict[str, Element], known: Container[str] = ()
) -> list[Element]:
    """The joints from the root, or from the nearest of the `known` links."""
    path: list[Element] = []
    while link in parent_joints and link not in known:
        path.append(parent_joints[link])
        link = link_of(path[-1], "parent")
        if len(path) > len(parent_joints):
            raise UrdfError(f"the link {link[:60]!r} is its own ancestor. A URDF must be a tree.")
    return path[::-1]


def triple(joint: Element, tag: str, attribute: str, default: str) -> Array:
    element = joint.find(tag)
    text = default if element is None else element.get(attribute, default)
    words = text.replace("\u2212", "-").split()
    if len(words) == 3 and all(_DECIMAL.fullmatch(word) for word in words):
        values = np.array([float(word) for word in words])
        if np.abs(values).max() < 1e6:
            return values
    raise UrdfError(
        f'{_name(joint)} has <{tag} {attribute}="{text[:60]}">. '
        'Write three plain numbers, as in "0 0.25 -1".'
    )


def origin_of(joint: Element) -> Array:
    position, angles = (triple(joint, "origin", name, "0 0 0") for name in ("xyz", "rpy"))
    if norm(position) > FARTHEST_METRES:
        raise UrdfError(f"{_name(joint)} lies {norm(position):.0f} from its parent. Use metres.")
    if np.abs(angles).max() > 4 * np.pi:
        raise UrdfError(f"{_name(joint)} has an rpy of {np.abs(angles).max():g}. Use radians.")
    roll, pitch, yaw = so3_exp(np.diag(angles))
    return transform(position, yaw @ pitch @ roll)


def _chain_along(path: list[Element], tip: str, mimics: dict[str, Mimic]) -> UrdfChain:
    moving = [joint for joint in path if joint_type(joint) != "fixed"]
    if not 1 <= len(moving) <= MAX_JOINTS:
        raise UrdfError(
            f"{len(moving)} moving joints lead to {tip[:60]!r}, and it must be 1 to {MAX_JOINTS}. "
            "Name another link with --urdf-tip."
        )
    origins = []
    axes = []
    pose = np.eye(4)
    for joint in path:
        pose = pose @ origin_of(joint)
        if joint_type(joint) == "fixed":
            continue
        if joint_type(joint) not in MOVING:
            raise UrdfError(
                f"{_name(joint)} has the type {joint_type(joint)[:60]!r}. On the way to the tip, "
                f"each must be fixed, {', '.join(MOVING[:-1])} or {MOVING[-1]}."
            )
        if joint.find("mimic") is not None and joint.get("name") not in mimics:
            raise UrdfError(
                f"{_name(joint)} mimics another. Only `kinself fit` follows that, and only with a "
                "driven joint and plain numbers in <mimic>. Leave the URDF out."
            )
        axis = triple(joint, "axis", "xyz", "1 0 0")
        if norm(axis) < 1e-9:
            raise UrdfError(f'{_name(joint)} has an axis of no length. Write one such as "0 0 1".')
        origins.append(pose)
        axes.append(axis / norm(axis))
        pose = np.eye(4)
    names = tuple(joint.get("name", "") for joint in moving)
    if "" in names or len(set(names)) < len(names):
        raise UrdfError("two of its joints share a name, or one has none. Name each on its own.")
    slides = np.array([joint_type(joint) == "prismatic" for joint in moving])
    blueprint = Blueprint(np.array(origins), np.array(axes), pose)
    travel = np.array([_travel(joint) for joint in moving])
    own = {name: mimics[name] for name in names if name in mimics}
    return UrdfChain(blueprint, names, slides, tip, travel, own)


def _travel(joint: Element) -> tuple[float, float]:
    limit = joint.find("limit")
    if limit is not None and joint_type(joint) != "continuous":
        low, high = (limit.get(end, "").strip() for end in ("lower", "upper"))
        if _DECIMAL.fullmatch(low) and _DECIMAL.fullmatch(high) and float(low) < float(high):
            return float(low), float(high)
    return -np.inf, np.inf

"""Writes a rigid chain as a URDF, or moves the joints of one that exists."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any
from xml.etree.ElementTree import Comment, Element, SubElement, indent, tostring

import numpy as np
from defusedxml.minidom import parseString

from kinself.description.mimics import Mimic
from kinself.description.urdf.parser import origin_of, parse_xml
from kinself.errors import KinselfError
from kinself.geometry import Array, norm, so3_exp
from kinself.kinematics import Chain
from kinself.learning import Arm, Blueprint, Learner

DECLARATION = '<?xml version="1.0" encoding="utf-8"?>'
PLACEHOLDERS = "Only geometry is learned. Masses, efforts and velocities are placeholders."
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
MAX_CONFIGURATIONS = 1000
NEGLIGIBLE = 1e-7  # metres


def export(
    learner: Learner,
    visited: Array | None = None,
    tool: Array | None = None,
    mimics: Mapping[str, Mimic] | None = None,
) -> tuple[str, float, str]:
    """The URDF, how far its tip lies from the whole model's (RMS), and a sentence that says so.

    They are compared at the `visited` configurations, or else all over the joint range. With
    `tool`, a pose in the marker's frame, the URDF ends there.
    """
    arm = learner.arm
    blueprint = learner.blueprint()
    if blueprint is None:
        raise KinselfError("This learner has no rigid chain to export. Use the learner screw.")
    joints = (
        arm.spread(MAX_CONFIGURATIONS, np.random.default_rng(0)) if visited is None else visited
    )
    joints = joints[:: 1 + len(joints) // MAX_CONFIGURATIONS]
    tips = Chain(blueprint, arm.slides).tip_poses(joints)
    errors = norm(learner.predict(joints).positions - tips[:, :3, 3])
    rms = float(np.sqrt(np.mean(errors**2)))
    summary = "The model is a rigid chain, so the URDF holds all of it."
    if rms > NEGLIGIBLE:
        summary = (
            f"The terms that a URDF cannot hold, such as sag or gear ratios, would have added "
            f"{rms * 1000:.3g} mm of accuracy (RMS; at most {errors.max() * 1000:.3g} mm)."
        )
    if tool is not None:
        blueprint = replace(blueprint, tip=blueprint.tip @ tool)
    frames = "Learned by kinself. The link 'base' is the frame in which the tip was measured."
    return write_urdf(arm, blueprint, [frames, summary], mimics), rms, summary


def write_urdf(
    arm: Arm,
    blueprint: Blueprint,
    notes: Iterable[str] = (),
    mimics: Mapping[str, Mimic] | None = None,
) -> str:
    """The links are `base`, `link1` and so on, and `tip`. Each note becomes a comment."""
    for name in filter(_NOT_IN_XML.search, arm.names):
        raise KinselfError(f"XML cannot hold the joint name {name!r}. Rename that joint.")
    robot = Element("robot", name="kinself")
    for note in (*notes, PLACEHOLDERS):
        robot.append(Comment(_comment(note)))
    SubElement(SubElement(robot, "mujoco"), "compiler", fusestatic="false")  # or it drops `tip`
    links = ["base", *(f"link{i + 1}" for i in range(len(arm.names)))]
    SubElement(robot, "link", name="base")
    for i, name in enumerate(arm.names):
        _add_mass(SubElement(robot, "link", name=links[i + 1]))
        kind = "prismatic" if arm.slides[i] else "revolute"
        joint = _add_joint(robot, name, kind, links[i], links[i + 1], blueprint.origins[i])
        SubElement(joint, "axis", xyz=_numbers(blueprint.axes[i]))
        lower = _numbers([arm.low[i]])
        upper = _numbers([arm.high[i]])
        SubElement(joint, "limit", lower=lower, upper=upper, effort="1", velocity="1")
        if mimics and (rule := mimics.get(name)) and rule.leader in arm.names:
            numbers = {"multiplier": _numbers([rule.multiplier]), "offset": _numbers([rule.offset])}
            SubElement(joint, "mimic", {"joint": rule.leader} | numbers)
    mount = "tip_mount"
    while mount in arm.names:
        mount += "_"
    SubElement(robot, "link", name="tip")
    _add_joint(robot, mount, "fixed", links[-1], "tip", blueprint.tip)
    indent(robot)
    return f"{DECLARATION}\n{tostring(robot, encoding='unicode')}\n"


def move_joints(text: str, changes: Mapping[str, tuple[Array, float]], note: str) -> str:
    """A valid URDF with the named joints changed, and all else as it was, comments included.

    A change is a transform that follows the joint's origin, and the travel that this includes.
    The limits shift by that travel, so that the end stops stay where they are.
    """
    origins = {
        joint.get("name"): origin_of(joint)
        for joint in parse_xml(text).findall("joint")
        if joint.get("name") in changes
    }
    document = parseString(text.lstrip())
    robot = document.documentElement
    assert robot
    for joint in _children(robot, "joint"):
        if (name := joint.getAttribute("name")) not in changes:
            continue
        move, travel = changes[name]
        pose = origins[name] @ move
        found = _children(joint, "origin")
        origin = found[0] if found else joint.appendChild(document.createElement("origin"))
        origin.setAttribute("xyz", _numbers(pose[:3, 3]))
        origin.setAttribute("rpy", _numbers(_roll_pitch_yaw(pose[:3, :3])))
        for limit in _children(joint, "limit"):
            for end in ("lower", "upper"):
                with contextlib.suppress(ValueError):  # a continuous joint has no ends
                    limit.setAttribute(end, _numbers([float(limit.getAttribute(end)) - travel]))
    document.insertBefore(document.createComment(_comment(note)), robot)
    nodes = [node.toxml() for node in document.childNodes]
    return "\n".join([DECLARATION, *nodes, ""])


def _children(element: Any, tag: str) -> list[Any]:
    return [child for child in element.childNodes if child.localName == tag]


def _comment(note: str) -> str:
    harmless = re.sub("-(?=-)", "- ", _NOT_IN_XML.sub("?", note))
    return f" {harmless} "


def _numbers(values: Iterable[float]) -> str:
    return " ".join(f"{round(value, 12) + 0.0:.12g}" for value in values)


def _add_mass(link: Element) -> None:
    """Simulators refuse a moving link that has none."""
    inertial = SubElement(link, "inertial")
    SubElement(inertial, "mass", value="0.1")
    moments = dict.fromkeys(("ixx", "iyy", "izz"), "1e-4")
    SubElement(inertial, "inertia", moments | dict.fromkeys(("ixy", "ixz", "iyz"), "0"))


def _add_joint(
    robot: Element, name: str, kind: str, parent: str, child: str, origin: Array
) -> Element:
    joint = SubElement(robot, "joint", name=name, type=kind)
    SubElement(joint, "parent", link=parent)
    SubElement(joint, "child", link=child)
    angles = _roll_pitch_yaw(origin[:3, :3])
    SubElement(joint, "origin", xyz=_numbers(origin[:3, 3]), rpy=_numbers(angles))
    return joint


def _roll_pitch_yaw(rotation: Array) -> list[float]:
    """The yaw is taken off first, so that roll makes up for it where pitch is a right angle."""
    yaw = np.arctan2(rotation[1, 0], rotation[0, 0])
    rest = so3_exp(np.array([0.0, 0.0, -yaw])) @ rotation
    return [np.arctan2(-rest[1, 2], rest[1, 1]), np.arctan2(-rest[2, 0], rest[0, 0]), yaw]

"""Loads an MJCF or URDF, finds the arm in it, and adds what it lacks: servos, markers, a camera."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

import mujoco
import numpy as np
from pydantic import ValidationError

from kinself.devices.camera.options import CameraOptions
from kinself.devices.mujoco import actuators, scene_objects
from kinself.devices.mujoco.options import MujocoOptions
from kinself.errors import KinselfError, suggest
from kinself.files import read_text
from kinself.geometry import Array, Indices
from kinself.protocol.codec import explain
from kinself.protocol.devices import ArmInfo

GRIPPER_NAME = re.compile("grip|finger|jaw|claw", re.IGNORECASE)
MAX_VELOCITY = {"revolute": 2.0, "prismatic": 0.25, "gripper": 2.0}
HINGE = int(mujoco.mjtJoint.mjJNT_HINGE)
SLIDE = int(mujoco.mjtJoint.mjJNT_SLIDE)
MESH_SUFFIXES = "", ".stl", ".obj", ".msh"


@dataclass(frozen=True, eq=False)
class World:
    """A compiled MuJoCo model, and where the arm, its servos and the camera are in it."""

    model: mujoco.MjModel
    info: ArmInfo
    joints: Indices  # MuJoCo's joints and actuators, in the order of `info`
    actuators: Indices
    start: Array  # MuJoCo's qpos with the arm at home
    camera: int
    markers: CameraOptions

    @property
    def camera_on_hand(self) -> bool:
        """Whether the camera is on a body that moves."""
        return bool(self.model.body_weldid[self.model.cam_bodyid[self.camera]])


def load_world(options: MujocoOptions) -> World:
    """Loads and completes the model. One that cannot be used raises an error that says why."""
    try:
        return _prepare(_read_spec(options.model), options)
    except ValidationError as error:
        raise KinselfError(f"{options.model} is no usable arm. {explain(error, ArmInfo)}") from None
    except ValueError as error:
        why = " ".join(str(error).split())[:300]
        raise KinselfError(
            f"MuJoCo cannot load {options.model}: {why}. "
            "Give an MJCF or a URDF, with its meshes where it names them."
        ) from None


def _prepare(spec: mujoco.MjSpec, options: MujocoOptions) -> World:
    model = spec.compile()
    hand = _find_hand(model, options.hand)
    chain = _chain(model, hand)
    if not chain:
        raise KinselfError(
            f"No hinge or slide joint moves {model.body(hand).name!r} in {options.model}. "
            "Name the arm's last body with --hand."
        )
    if not np.isin(model.jnt_type[chain], (HINGE, SLIDE)).all():
        raise KinselfError(f"The arm in {options.model} has a free or ball joint. Fix it in place.")
    joints = chain + _grippers(model, chain)
    data = mujoco.MjData(model)
    info = _go_home(model, data, joints, len(chain))
    actuators.add_missing(spec, model, data, joints)
    _exclude_overlaps(spec, model, data, hand)
    camera, markers = scene_objects.add_missing(spec, model, data, hand, options)
    model = spec.compile()
    servos = [actuators.servo_of(model, joint) for joint in joints]
    return World(model, info, np.array(joints), np.array(servos), data.qpos.copy(), camera, markers)


def _find_hand(model: mujoco.MjModel, name: str | None) -> int:
    """The named body, or else that of the tip marker, of a moving camera or the longest chain."""
    names = [model.body(body).name for body in range(model.nbody)]
    if name is not None:
        if name not in names:
            raise KinselfError(f"The model has no body {name[:40]!r}. {suggest(name, names)}")
        return names.index(name)
    if (site := scene_objects.marker_sites(model).get(scene_objects.TIP)) is not None:
        return int(model.site_bodyid[site])
    camera = scene_objects.camera_id(model)
    if camera >= 0 and model.body_weldid[body := model.cam_bodyid[camera]]:
        return int(body)

    def joints_before(body: int) -> int:
        chain = _chain(model, body)
        grips = any(GRIPPER_NAME.search(model.joint(joint).name) for joint in chain)
        return -1 if grips else int((model.jnt_type[chain] >= SLIDE).sum())

    return max(range(model.nbody), key=joints_before)


def _chain(model: mujoco.MjModel, body: int) -> list[int]:
    """The joints between the world and a body, without those that stand for backlash."""
    joints: list[int] = []
    while body:
        joints[:0] = np.flatnonzero(model.jnt_bodyid == body).tolist()
        body = model.body_parentid[body]
    return [joint for joint in joints if not _is_backlash(model, joint)]


def _is_backlash(model: mujoco.MjModel, joint: int) -> bool:
    named = model.joint(joint).name.endswith("_backlash")
    return bool(named and not actuators.actuators_of(model, joint))


def _grippers(model: mujoco.MjModel, chain: list[int]) -> list[int]:
    """The joints beyond the hand, without those that a model with actuators leaves passive."""
    return [
        joint
        for joint in range(model.njnt)
        if joint not in chain
        and model.jnt_type[joint] in (HINGE, SLIDE)
        and not _is_backlash(model, joint)
        and chain[-1] in _chain(model, model.jnt_bodyid[joint])
        and (not model.nu or actuators.actuators_of(model, joint))
    ]


def _go_home(
    model: mujoco.MjModel, data: mujoco.MjData, joints: list[int], chain_length: int
) -> ArmInfo:
    """Puts `data` at home, and describes the joints. Those past `chain_length` are grippers.

    Home is the keyframe `home`. Without one it is zero, or mid-range if a limit is near zero.
    """
    key = mujoco.mj_name2id(model, mujoco.mjtObj.mjOBJ_KEY, "home")
    if key >= 0:
        mujoco.mj_resetDataKeyframe(model, data, key)
    described = []
    addresses = model.jnt_qposadr[joints]
    for number, (joint, address) in enumerate(zip(joints, addresses, strict=True)):
        name = model.joint(joint).name
        slides = model.jnt_type[joint] == SLIDE
        if slides and not model.jnt_limited[joint]:
            raise KinselfError(f"The sliding joint {name!r} has no limits. Give it a range.")
        low, high = model.jnt_range[joint].tolist() if model.jnt_limited[joint] else (-np.pi, np.pi)
        if key < 0 and abs(data.qpos[address] - (low + high) / 2) > 0.45 * (high - low):
            data.qpos[address] = (low + high) / 2
        kind = "gripper" if number >= chain_length else "prismatic" if slides else "revolute"
        velocity = MAX_VELOCITY["prismatic" if slides else kind]
        described.append(
            {"name": name, "kind": kind, "min": low, "max": high, "max_velocity": velocity}
        )
    mujoco.mj_forward(model, data)
    return ArmInfo.model_validate({"joints": described, "home": data.qpos[addresses].tolist()})


def _exclude_overlaps(
    spec: mujoco.MjSpec, model: mujoco.MjModel, data: mujoco.MjData, hand: int
) -> None:
    """Disables contacts between links that overlap at home, as a URDF's first two often do."""
    pairs = {tuple(sorted(model.geom_bodyid[contact.geom])) for contact in data.contact}
    for pair in pairs:
        if (model.body_rootid[list(pair)] == model.body_rootid[hand]).all():
            first, second = (model.body(body).name for body in pair)
            spec.add_exclude(bodyname1=first, bodyname2=second)


def _read_spec(path: Path) -> mujoco.MjSpec:
    """The editable model, in which every body and joint has a name."""
    text = read_text(path, limit_mib=16)
    folder = path.absolute().parent
    if "<include" in text:  # only MuJoCo's own reader knows where to look for those
        spec = mujoco.MjSpec.from_file(str(path))
    else:
        spec = mujoco.MjSpec.from_string(text)
        spec.modelfiledir = f"{folder}/"
    spec.compiler.fusestatic = False
    spec.compiler.discardvisual = False
    # A URDF often has links without mass.
    spec.compiler.boundmass = max(spec.compiler.boundmass, 1e-3)
    spec.compiler.boundinertia = max(spec.compiler.boundinertia, 1e-8)
    spec.option.integrator = mujoco.mjtIntegrator.mjINT_IMPLICITFAST
    for kind, parts in (("body", spec.bodies), ("joint", spec.joints)):
        for number, part in enumerate(parts):
            part.name = part.name or f"{kind}_{number}"
    _fix_meshes(spec, folder)
    return spec


def _fix_meshes(spec: mujoco.MjSpec, folder: Path) -> None:
    """Drops visual meshes that MuJoCo cannot read, and resolves ROS `package://` paths."""
    for mesh in list(spec.meshes):
        users = [geom for geom in spec.geoms if geom.meshname == mesh.name]
        only_visual = not any(geom.contype or geom.conaffinity for geom in users)
        if only_visual and Path(mesh.file).suffix.lower() not in MESH_SUFFIXES:
            for part in [*users, mesh]:
                spec.delete(part)
        elif mesh.file.startswith("package://"):
            relative_path = mesh.file.removeprefix("package://").partition("/")[2]
            candidates = [root / relative_path for root in [folder, *folder.parents][:3]]
            mesh.file = str(next((path for path in candidates if path.is_file()), candidates[0]))

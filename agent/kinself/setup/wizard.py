"""`kinself init`: from what is plugged in to a settings file."""

from __future__ import annotations

import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kinself.devices.camera.options import CameraOptions
from kinself.devices.servos import scan, torque
from kinself.devices.servos.bus import ServoFault
from kinself.devices.servos.follower import calibration_files, file_of
from kinself.devices.servos.joint_mapping import LARGEST_JUMP, JointMapping
from kinself.devices.servos.options import (
    PRESETS,
    JointOptions,
    ServoOptions,
    named,
    preset_joints,
    preset_named,
)
from kinself.devices.servos.vendors import MAKES, TURN, MakeName
from kinself.errors import KinselfError
from kinself.geometry import Array
from kinself.protocol.values import CAMERA
from kinself.settings import DESCRIBED_PRESETS, USUAL_FILE, USUAL_HAND_RADIUS, Settings
from kinself.setup import config_writer
from kinself.setup.camera_finder import CameraHints, choose_cameras
from kinself.setup.prompts import Prompter
from kinself.setup.teach_limits import teach_limits

DEFAULT_LENS_FILE = Path("camera.yaml")
MIN_REST_FROM_HOME = 500  # ticks
GRIPPER_SPEED_FACTOR = 2  # a jaw is light and weak, so it may be quicker than the arm
PRESET_IDS = [1, 2, 3, 4, 5, 6]
OFFERED: dict[MakeName, dict[str, str | None]] = {
    "feetech": {"SO-101": "so101", "SO-100": "so100", "another arm": None},
    "dynamixel": {"Koch": "koch", "another arm": None},
}


@dataclass(frozen=True)
class ArmHints:
    """What the owner already knows of the arm."""

    port: str | None = None
    preset: str | None = None
    lerobot: Path | None = None


def set_up(
    path: Path,
    settings: Settings,
    hints: ArmHints,
    cameras: CameraHints,
    prompter: Prompter,
) -> None:
    servos, preset = _find_arm(hints, prompter)
    with scan.connect(servos) as bus:
        stored = scan.inspect(bus)
        if hints.lerobot:  # the wrong file is refused before the owner does any work
            JointMapping(servos, stored)
        calibrated = bool(hints.lerobot) or all(servo.calibrated for servo in stored)
        limp_ticks = None if any(bus.read("torque_enable")) else bus.sense().ticks
        settings, webcams = choose_cameras(settings, cameras, prompter, limp=limp_ticks is not None)
        settings = _describe_arm(settings, preset, calibrated, prompter)
        size = _measure_marker(cameras.markers, prompter)
        webcams = [each.model_copy(update={"marker_size": size}) for each in webcams]
        lone = len(webcams) == 1 and not webcams[0].calibration  # a file does not say whose it is
        if lone and (path.parent / DEFAULT_LENS_FILE).exists():
            webcams = [webcams[0].model_copy(update={"calibration": DEFAULT_LENS_FILE})]
        by_hand = prompter.interactive and not settings.preset
        if by_hand and calibrated:
            by_hand = prompter.confirm("Show narrower limits and a home pose by hand?")
        if by_hand:
            taught = teach_limits(bus, scan.joints_of(servos), prompter)
            servos = servos.model_copy(update={"joint": taught})
        axes = JointMapping(servos, stored, bus.sense().ticks)
        servos = servos.model_copy(
            update={"joint": _explicit_joints(axes, limp_ticks), "lerobot": None}
        )
        kept = config_writer.save(path, config_writer.render(settings, servos, webcams))
        if by_hand:
            try:
                torque.engage(bus, axes)
                prompter.say("The arm holds: you can let go.")
            except ServoFault as fault:
                prompter.say(f"The arm does NOT hold: lay it down. {fault}")
    for note in axes.notes:
        prompter.say(note)
    if not (by_hand or settings.preset):
        prompter.say(
            "The limits are the joints' whole travel, and the arm's shape has yet to be learned.\n"
            "Watch it while it learns, or narrow the limits in the file."
        )
    if servos.joint[0].rest is not None:
        prompter.say("The pose in which the arm lay is `rest`: there, its torque is switched off.")
    if settings.tip == CAMERA:
        prompter.say(f"Lay marker {settings.base} before the arm, where the wrist can look at it.")
    if settings.base_on_table:
        prompter.say(f"Marker {settings.base} must lie flat on the table that the arm stands on.")
    prompter.say(f"\nWrote {path}." + (f" The earlier file is now {kept}." if kept else ""))
    config = "" if path == USUAL_FILE else f" --config {shlex.quote(str(path))}"
    prompter.say("Next:")
    for webcam in webcams:
        if webcam.calibration and not (path.parent / webcam.calibration).exists():
            prompter.say(
                f"  kinself calibrate{f' --name {webcam.name}' * (len(webcams) > 1)}{config}"
            )
    prompter.say(f"  kinself doctor{config}\n  kinself up{config}")


def _find_arm(hints: ArmHints, prompter: Prompter) -> tuple[ServoOptions, str | None]:
    """The servos, and the preset if the owner has named one."""
    try:
        preset = preset_named(hints.preset) if hints.preset else None
    except ValueError as error:
        raise KinselfError(f"Bad setting: {error}") from None
    joints = scan.calibrated_joints(hints.lerobot) if hints.lerobot else None
    port = hints.port or prompter.choose(
        "the arm's port", scan.candidate_ports(hints.lerobot), "--port"
    )
    prompter.say(f"Looking for servos on {port}")
    if hints.port and (leader := file_of(port, calibration_files("teleoperators"))):
        prompter.say(f"Warning: by {leader}, that is a leader arm, which has no jaws.")
    make, baud, ids = scan.search(port, [MAKES[PRESETS[preset]]] if preset else MAKES.values())
    prompter.say(
        f"Found {make.title} servos at {baud} baud, with the ids {', '.join(map(str, ids))}."
    )
    usual = ([joint.id for joint in joints] if joints else ids) == PRESET_IDS
    if usual and prompter.interactive and not preset:
        offered = OFFERED[make.name]
        preset = offered[prompter.choose("your arm", list(offered), "--preset")]
    if not joints:
        like_a_preset = preset or (usual and not prompter.interactive)
        joints = preset_joints() if like_a_preset else _custom_joints(ids, prompter)
    servos = ServoOptions(
        port=port, make=make.name, baud=baud, joint=joints, lerobot=hints.lerobot, timeout=0.25
    )
    return servos, preset


def _describe_arm(
    settings: Settings, preset: str | None, calibrated: bool, prompter: Prompter
) -> Settings:
    """Adds the preset, or else the hand's size."""
    if preset in DESCRIBED_PRESETS:
        if calibrated:
            return settings.model_copy(update={"preset": preset})
        prompter.say(
            f"The shape of the {preset} cannot be used, because these servos' zeros are unknown.\n"
            "To use it, run `lerobot-calibrate`, and then `kinself init` again."
        )
    if settings.hand_radius is not None:
        return settings
    centre = "the camera" if settings.tip == CAMERA else f"the centre of marker {settings.tip}"
    span = f"from {centre} to the furthest point of the hand"
    if not prompter.interactive:
        prompter.say(
            f"The arm has no description, so {USUAL_HAND_RADIUS * 1000:g} mm are assumed\n"
            f"{span}. Measure that, and correct hand_radius."
        )
    radius = _measure(f"Measure {span}. How far is it, in mm?", USUAL_HAND_RADIUS, prompter)
    return settings.model_copy(update={"hand_radius": radius})


def _custom_joints(ids: list[int], prompter: Prompter) -> list[JointOptions]:
    if not prompter.confirm(f"Are these {len(ids)} all of the arm's servos?"):
        raise KinselfError(
            "Check the cable after the last servo that was found, and that no two share an id."
        )
    joints = [named(f"joint{servo}", servo) for servo in ids]
    if len(ids) > 1 and prompter.interactive and prompter.confirm(f"Is servo {ids[-1]} a gripper?"):
        joints[-1] = named("gripper", ids[-1])
    return joints


def _measure_marker(webcam: CameraOptions, prompter: Prompter) -> float:
    size = webcam.marker_size
    if not prompter.interactive:
        prompter.say(f"Check with a ruler that a marker's black square is {size * 1000:g} mm wide.")
    elif "marker_size" not in webcam.model_fields_set:
        # A printer that shrinks the page scales every distance, and no fit can notice.
        question = "Measure a printed marker's black square with a ruler. How wide is it, in mm?"
        size = _measure(question, size, prompter)
    return size


def _measure(question: str, usual: float, prompter: Prompter) -> float:
    """Asks for millimetres, and returns metres."""
    while True:
        answer = prompter.ask(question, f"{usual * 1000:g}")
        if match := re.fullmatch(r"(\d+(?:[.,]\d{1,2})?)\s*(?:mm)?", answer.lower()):
            size = round(float(match[1].replace(",", ".")) / 1000, 6)
            if 0.01 <= size <= 0.5:
                return size
        prompter.say("Give millimetres, from 10 to 500, such as 39.5.")


def _explicit_joints(axes: JointMapping, limp_ticks: Array | None) -> list[JointOptions]:
    """So that the file needs no other, and can be read and edited."""
    joints = []
    poses = zip(axes.info.home, _rest_pose(axes, limp_ticks), strict=True)
    for axis, info, (home, rest) in zip(axes.each, axes.info.joints, poses, strict=True):
        known = info.model_dump(include={"min", "max", "max_velocity"})
        if axis.joint.kind == "gripper":
            known["max_velocity"] *= GRIPPER_SPEED_FACTOR
        known |= {"home": home, "rest": rest}
        known |= {"per_turn": axis.per_tick * TURN, "homing_offset": axis.stored.homing_offset}
        joints.append(axis.joint.model_copy(update=known))
    return joints


def _rest_pose(axes: JointMapping, limp_ticks: Array | None) -> Sequence[float | None]:
    """Where the limp arm lay, if it may go there. Near `home`, somebody was holding it up."""
    if limp_ticks is not None:
        low, high = np.array([axis.limits for axis in axes.each]).T
        rest = np.clip(axes.values(limp_ticks), low, high)
        outside = np.abs(axes.ticks(rest) - limp_ticks)[~axes.grippers].max()
        from_home = np.abs(axes.ticks(np.array(axes.info.home)) - limp_ticks)[~axes.grippers].max()
        if outside <= LARGEST_JUMP and from_home >= MIN_REST_FROM_HOME:
            return [float(value) for value in rest]
    return [None] * len(axes.each)

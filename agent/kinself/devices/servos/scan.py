"""Finds the servos, and reads what is stored in them. Nothing here writes to a servo."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from serial.tools.list_ports import comports

from kinself.devices.servos.bus import Bus, ServoFault
from kinself.devices.servos.follower import followers_among
from kinself.devices.servos.lerobot_calibration import read_calibration
from kinself.devices.servos.options import JointOptions, ServoOptions, named, preset_joints
from kinself.devices.servos.vendors import DYNAMIXEL, MAKES, TURN, Vendor
from kinself.errors import KinselfError

STABLE_PORTS = Path("/dev/serial/by-id")
SEARCHED_IDS = range(21)
SEARCH_SECONDS = 0.03  # above the 16 ms for which an FTDI adapter keeps a reply back
TIMED_PROFILE = 4  # a bit of a Dynamixel's drive mode


@dataclass(frozen=True)
class EepromSettings:
    """One servo's permanent settings."""

    homing_offset: int
    low: int  # the goals that it accepts, in ticks
    high: int
    effort_limit: int
    caps_speed: bool

    @property
    def calibrated(self) -> bool:
        """Whether `lerobot-calibrate` has left a zero or a range in it."""
        return bool(self.homing_offset) or (self.low, self.high) != (0, TURN - 1)


def find_ports() -> list[str]:
    """USB serial ports, by names that survive a reboot where the system has such."""
    stable = {str(link.resolve()): str(link) for link in STABLE_PORTS.glob("*")}
    return sorted(stable.get(p.device, p.device) for p in comports() if p.vid is not None)


def candidate_ports(lerobot: Path | None) -> list[str]:
    """The ports on which the arm may be: one or more."""
    if not (ports := find_ports()):
        raise KinselfError("There is no USB serial port. Plug the arm in, or give --port.")
    return followers_among(ports, lerobot)


def only_port(lerobot: Path | None = None) -> str:
    ports = candidate_ports(lerobot)
    if len(ports) > 1:
        raise KinselfError(f"Choose the arm's port with --port: {', '.join(ports)}")
    return ports[0]


def search(port: str, makes: Iterable[Vendor] = MAKES.values()) -> tuple[Vendor, int, list[int]]:
    """The make, the baud rate and the ids of the servos on a port."""
    attempts = [(make, baud) for make in makes for baud in make.bauds]
    for make, baud in sorted(attempts, key=lambda pair: pair[0].bauds.index(pair[1])):
        with Bus(port, baud, make, {}, SEARCH_SECONDS) as bus:
            ids = {servo for servo in SEARCHED_IDS if bus.model(servo) is not None}
        if ids:  # one lost reply must not cost the arm a joint
            with Bus(port, baud, make, {}, 4 * SEARCH_SECONDS) as bus:
                missed = [s for s in SEARCHED_IDS if s not in ids and s <= max(ids) + 2]
                ids |= {servo for servo in missed if bus.model(servo) is not None}
            return make, baud, sorted(ids)
    raise ServoFault(
        f"No servo with an id up to {SEARCHED_IDS[-1]} answers on {port}. Check the arm's own "
        "power supply: USB does not feed the servos. New servos all have the id 1, and need one "
        "each first, as the arm's assembly guide describes."
    )


def joints_of(options: ServoOptions) -> list[JointOptions]:
    if options.joint:
        return options.joint
    return calibrated_joints(options.lerobot) if options.lerobot else preset_joints()


def calibrated_joints(lerobot: Path) -> list[JointOptions]:
    """By id, since tools that tidy JSON sort it by name. A mobile base's wheels are left out."""
    motors = read_calibration(lerobot).items()
    joints = [named(name, motor.id) for name, motor in motors if "wheel" not in name.lower()]
    if not joints:
        raise KinselfError(f"{lerobot} has only wheels. Give the calibration of an arm.")
    return sorted(joints, key=lambda joint: joint.id)


@contextlib.contextmanager
def connect(options: ServoOptions) -> Iterator[Bus]:
    joints = joints_of(options)
    names = {joint.id: joint.name for joint in joints}
    port = options.port or only_port(options.lerobot)
    with Bus(port, options.baud, options.maker, names, options.timeout) as bus:
        bus.grippers = {joint.id for joint in joints if joint.kind == "gripper"}
        yield bus


def inspect(bus: Bus) -> list[EepromSettings]:
    """Refuses a servo that would take a position for something else, and notes the modes."""
    make = bus.make
    for servo, model in zip(bus.ids, bus.read("model_number"), strict=True):
        if model not in make.models:
            raise ServoFault(
                f"{bus.label(servo)} is model {model}, which is no {make.title}. "
                "It needs a bridge of its own."
            )
    modes = dict(zip(bus.ids, bus.read("operating_mode"), strict=True))
    bus.multi_turn = {servo for servo, mode in modes.items() if mode in make.multi_turn_modes}
    for servo, mode in modes.items():
        if mode not in make.position_modes:
            raise ServoFault(
                f"{bus.label(servo)} is in operating mode {mode}, and would not hold a position. "
                "If it drives a wheel, leave it out of the settings and of LeRobot's file. "
                f"If it is a joint, set mode {make.position_modes[0]} with the maker's tool."
            )
    names = "homing_offset", "min_position_limit", "max_position_limit", make.effort_limit
    drive_modes = bus.read("drive_mode") if make is DYNAMIXEL else [0] * len(bus.ids)
    stored = []
    for offset, low, high, effort, mode in zip(*map(bus.read, names), drive_modes, strict=True):
        if not 0 <= low < high < TURN:  # both zero is how a Feetech says that it has none
            low = 0
            high = TURN - 1
        stored.append(EepromSettings(offset, low, high, effort, not mode & TIMED_PROFILE))
    return stored

"""Taking hold of the arm without a jerk, and letting go of it."""

from __future__ import annotations

import numpy as np

from kinself.devices.servos.bus import ATTEMPTS, Bus, NoReply, ServoFault
from kinself.devices.servos.health import alarm
from kinself.devices.servos.joint_mapping import JointMapping
from kinself.devices.servos.vendors import OVERLOAD
from kinself.geometry import Array

MAX_HOLDING_LAG = 300  # ticks: the softest servo gives its full effort before this


def engage(bus: Bus, mapping: JointMapping) -> tuple[Array, bool]:
    """Switches the torque on, with each goal first set to where its joint is.

    A servo that already holds keeps its goal: the lag is what carries its load. Returns the goals,
    and whether every servo was holding.
    """
    reading = bus.sense()
    mapping.check(reading.ticks)
    # A Feetech may forget an overload when it gets a new goal, so that alarm gets its chance.
    if warning := alarm(bus, reading, but=OVERLOAD):
        raise ServoFault(warning)
    old = np.array(bus.read("goal_position"), float)
    holding = np.array(bus.read("torque_enable")) == 1
    kept = np.clip(old, reading.ticks - MAX_HOLDING_LAG, reading.ticks + MAX_HOLDING_LAG)
    goals = np.array(mapping.accepted(np.where(holding, kept, reading.ticks)), float)
    bus.write("goal_position", mapping.accepted(goals))
    if warning := alarm(bus, bus.sense()):
        raise ServoFault(warning)
    bus.write("torque_enable", [1] * len(goals))
    return goals, bool(holding.all())


def hold(bus: Bus, mapping: JointMapping) -> None:
    """Switches a limp arm's torque on, with each goal where its joint is.

    A servo that complains does not keep the others from holding. Nor does one that was turned to
    where it would jump from: that stays limp.
    """
    ticks = bus.sense().ticks
    each = zip(bus.ids, mapping.each, ticks, mapping.accepted(ticks), strict=True)
    goals = {servo: goal for servo, joint, at, goal in each if not joint.objection(at)}
    if goals:
        bus.write("goal_position", [*goals.values()], [*goals])
        bus.write("torque_enable", [1] * len(goals), [*goals])


def release(bus: Bus) -> None:
    """Lets the arm go. A servo that complains or is silent does not keep the others waiting."""
    holding = list(bus.ids)
    for _ in range(ATTEMPTS):
        bus.send("torque_enable", [0] * len(bus.ids))
        holding = [servo for servo in holding if not _limp(bus, servo)]
        if not holding:
            return
    raise ServoFault(
        f"{', '.join(map(bus.label, holding))} may still hold; any other servo has let go. "
        "Cut the arm's power."
    )


def _limp(bus: Bus, servo: int) -> bool:
    try:
        return bus.read("torque_enable", [servo]) == [0]
    except NoReply:
        return False

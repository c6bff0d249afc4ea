"""The owner teaches the joint limits and `home` by moving the limp arm."""

from __future__ import annotations

import math
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from rich.markup import escape
from rich.table import Table

from kinself.devices.servos.bus import Bus
from kinself.devices.servos.joint_mapping import MIN_SWEEP, TICKS_PER_RADIAN, end_margin
from kinself.devices.servos.options import JointOptions
from kinself.devices.servos.torque import release
from kinself.devices.servos.vendors import MIDDLE, TURN, shortest
from kinself.geometry import Array
from kinself.setup.prompts import Prompter

POLL_SECONDS = 0.02


class RangeRecorder:
    """Where each joint has been, in ticks that count on across the encoder's wrap."""

    def __init__(self, ticks: Array) -> None:
        self.now = ticks
        self.low = ticks
        self.high = ticks

    def update(self, ticks: Array) -> None:
        self.now = self.now + np.array([shortest(step) for step in ticks - self.now])
        self.low = np.minimum(self.low, self.now)
        self.high = np.maximum(self.high, self.now)

    @property
    def spans(self) -> Array:
        return self.high - self.low


def teach_limits(bus: Bus, joints: list[JointOptions], prompter: Prompter) -> list[JointOptions]:
    if any(bus.read("torque_enable")):
        prompter.wait("The arm will go limp. Take hold of it, then press Enter.")
        release(bus)
    travel = RangeRecorder(bus.sense().ticks)
    finished = threading.Event()

    def track() -> None:
        while not finished.is_set():
            travel.update(bus.sense().ticks)
            time.sleep(POLL_SECONDS)

    with ThreadPoolExecutor(1) as thread:
        tracking = thread.submit(track)
        try:
            request = (
                "Move each joint by hand, both ways, as far as the arm may go by itself.\n"
                "Stay clear of the table and the cables: learning combines these ranges freely.\n"
                "Then press Enter."
            )
            while not tracking.done():
                prompter.wait(request, lambda: _table(joints, travel))
                pairs = zip(joints, travel.spans, strict=True)
                if not (left := [joint.name for joint, span in pairs if span < MIN_SWEEP]):
                    break
                request = f"Not yet moved: {', '.join(left)}. Move that too, then press Enter."
            if not tracking.done():
                prompter.wait(
                    "Now hold the arm in its home pose: well above the table, the gripper closed,\n"
                    "the hand's marker facing the camera. Press Enter, and it will hold itself."
                )
        finally:
            finished.set()
        tracking.result()
    travel.update(bus.sense().ticks)
    ranges = zip(joints, travel.low, travel.now, travel.high, strict=True)
    return [_with_limits(*each) for each in ranges]


def _table(joints: list[JointOptions], travel: RangeRecorder) -> Table:
    table = Table("joint", "range so far", "", box=None)
    for joint, span in zip(joints, travel.spans, strict=True):
        bar = "█" * min(round(36 * span / TURN), 36) if span >= MIN_SWEEP else "move it"
        table.add_row(escape(joint.name), f"{360 * span / TURN:4.0f}°", bar)
    return table


def _with_limits(joint: JointOptions, low: float, home: float, high: float) -> JointOptions:
    turns = TURN * (home // TURN)
    margin = end_margin(joint)
    low = max(low - turns, 0) + margin
    high = min(high - turns, TURN) - margin
    home = min(max(home - turns, low), high)
    closed_at_top = joint.kind == "gripper" and high - home < home - low
    sign = -1 if closed_at_top else 1  # a gripper opens towards its max
    low, home, high = (float(sign * (at - MIDDLE) / TICKS_PER_RADIAN) for at in (low, home, high))
    taught = {"min": min(low, high), "max": max(low, high), "home": home}
    return joint.model_copy(update=taught | {"per_turn": sign * math.tau})

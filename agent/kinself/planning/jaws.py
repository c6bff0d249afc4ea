"""A gripper's jaws, as far as grasping needs them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from kinself.description.tool import FINGERTIPS, JAW, Tool
from kinself.description.zeros import UNKNOWN_ROLL
from kinself.errors import Refusal
from kinself.geometry import Array, cross, norm, normalize, transform
from kinself.planning.arm_model import ArmModel
from kinself.scene.scene import HeldObject

MIN_WIDTH = 0.006  # metres: jaws that close further than this hold nothing
GAP_ERROR = 0.005  # metres: squeezing jaws bend, and touches are a little off
MAX_YIELD = 0.25  # of the width that a camera saw: an object may be so soft
OPENINGS = np.linspace(0, 1, 11)
NEARLY_CLOSED = 0.05  # the same as an opening, where the gap is unknown


@dataclass(frozen=True, eq=False)
class Jaws:
    """The jaws' frame lies at the fingertips, with z along the fingers and x the way they open.

    With `gaps`, the origin is on a fixed jaw. Without, nothing is known but that point, and it is
    taken to be midway between two jaws.
    """

    marker_from_jaws: Array
    openings: Array | None = None  # (g,), from 0 to 1
    gaps: Array | None = None  # (g,), metres
    measured: bool = False  # the gaps are the maker's, and not inferred from two touches

    @staticmethod
    def of(model: ArmModel, tools: dict[str, Tool]) -> Jaws:
        gripper = model.description and model.description.gripper
        if FINGERTIPS not in tools:
            if gripper:
                raise Refusal("untrained", "The hand is not located yet. Learn more: kinself learn")
            raise Refusal(
                "invalid",
                f"This arm's fingertips are unknown. Show them: kinself tool touch {FINGERTIPS}",
            )
        for name in sorted(tools.keys() & {FINGERTIPS, JAW}):
            if problem := tools[name].problem:
                raise Refusal("untrained", problem)
        if gripper and gripper.around is not None:
            raise Refusal("untrained", UNKNOWN_ROLL.format(model.learner.arm.names[-1]))
        pose = tools[FINGERTIPS].marker_from_tool
        if gripper and model.hand:
            across = model.hand.marker_from_hand[:3, :3] @ gripper.closing
            openings = gripper.travels / model.gripper_travel
            return Jaws(_frame(pose, across), openings, gripper.gaps, measured=True)
        if JAW not in tools:
            return Jaws(pose)
        across = tools[JAW].marker_from_tool[:3, 3] - pose[:3, 3]
        frame = _frame(pose, across)
        gaps = (model.jaw_tips(tools, OPENINGS) - pose[:3, 3]) @ frame[:3, 0]
        return Jaws(frame, OPENINGS, np.maximum.accumulate(gaps))

    def opening_for(self, gap: float) -> float:
        if self.gaps is None or self.openings is None:
            return 1.0
        return min(1.0, float(np.interp(gap, self.gaps, self.openings)))

    def opening_around(self, width: float, spare: float) -> float:
        """With at least `spare` metres beside an object."""
        return self.opening_for(width + spare + (0.0 if self.measured else GAP_ERROR))

    @property
    def widest(self) -> float:
        return np.inf if self.gaps is None else self.gap_at(1.0)

    def gap_at(self, opening: float) -> float:
        assert self.gaps is not None
        assert self.openings is not None
        return float(np.interp(opening, self.openings, self.gaps))

    def holding(self, expected: HeldObject, opening: float) -> HeldObject | None:
        """What is between jaws that closed as far as `opening`. It lies against the fixed one."""
        if self.gaps is None:
            return replace(expected, opening=opening) if opening > NEARLY_CLOSED else None
        width = self.gap_at(opening)
        if width < MIN_WIDTH:
            return None
        yields = max(GAP_ERROR, MAX_YIELD * expected.width * bool(expected.seen_as))
        if -yields < width - expected.width < GAP_ERROR:
            width = expected.width
        centre = expected.centre + self.marker_from_jaws[:3, 0] * (width - expected.width) / 2
        return replace(expected, centre=centre, width=width, opening=opening)


def _frame(pose: Array, across: Array) -> Array:
    z = pose[:3, 2]
    x = across - (across @ z) * z
    if norm(x) < 1e-3 * max(float(norm(across)), 1.0):
        raise Refusal(
            "invalid", f"The tool {JAW!r} lies on the fingers' axis. Open, and touch anew."
        )
    return transform(pose[:3, 3], np.column_stack([normalize(x), cross(z, normalize(x)), z]))

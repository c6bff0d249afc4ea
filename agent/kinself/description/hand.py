"""The hand frame, and what is mounted on it: the tip's marker or camera, and the tools."""

from __future__ import annotations

from dataclasses import dataclass, replace

from kinself.description.tool import Tool
from kinself.geometry import Array, invert

MAX_MOUNTING_SIGMA = 0.002  # metres: with a less certain marker, a tool stays tied to the marker


@dataclass(frozen=True, eq=False)
class Hand:
    """A description's last link, once the samples have shown where the marker sits on it.

    Learners know only the marker, so planning takes everything into its frame. What is mounted
    on the hand keeps its place when the marker shifts.
    """

    hand_from_marker: Array
    sigma: float  # of the marker's position, metres

    @property
    def marker_from_hand(self) -> Array:
        return invert(self.hand_from_marker)

    def mount(self, tool: Tool) -> Tool:
        """For a tool that was given in the marker's frame."""
        if self.sigma > MAX_MOUNTING_SIGMA:
            return tool
        return replace(tool, hand_from_tool=self.hand_from_marker @ tool.marker_from_tool)

    def locate(self, hand_from_tool: Array, source: str) -> Tool:
        """A mounted tool, in the frame of the marker where that is now."""
        pose = self.marker_from_hand @ hand_from_tool
        return Tool(pose, source, self.sigma, hand_from_tool=hand_from_tool)

"""The room that the cameras on the arm take up, which no description knows of."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from kinself.calibration.registration import Registration
from kinself.description.arm import ArmDescription, Capsules
from kinself.geometry import Array, invert, rotation_with_z
from kinself.perception.corners import CameraMount

RADIUS = 0.028  # metres around the lens: the kit's board of 32 mm, and its holder
USUAL_OFFSET = 0.06  # of a wrist camera, from the last joint's axis
_ANGLES = np.linspace(0, 2 * np.pi, 7)
_HEXAGON = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES), 0 * _ANGLES])


def on_description(
    mounts: Sequence[CameraMount | None], description: ArmDescription, placed: Registration | None
) -> list[Capsules]:
    """In the frames of their links. `placed` is None until the tip's place on the hand is known.

    A camera whose place is unknown may be anywhere in a ring around the wrist.
    """
    hand = len(description.slides)
    parts = []
    for mount in mounts:
        if mount is None or placed is None:
            ring = USUAL_OFFSET * _HEXAGON @ rotation_with_z(description.chain.axes[-1]).T
            ring += description.mass_centres[-1] / 2
            parts.append(Capsules.of(hand, np.column_stack([ring[:-1], ring[1:], [RADIUS] * 6])))
            continue
        link = hand - len(mount.held)
        links = placed.base_from_links(mount.joints(np.zeros((1, hand))))[0]
        pose = invert(links[link]) @ links[hand] @ placed.hand_from_marker @ mount.estimate.pose
        parts.append(_bracket(link, description.mass_centres[link], pose[:3, 3]))
    return parts


def on_tip(mounts: Sequence[CameraMount | None]) -> list[Capsules]:
    """In the tip's frame, for an arm with no description."""
    on_hand = [mount.estimate.pose[:3, 3] for mount in mounts if mount and not mount.held]
    return [_bracket(0, np.zeros(3), position) for position in on_hand]


def _bracket(link: int, start: Array, lens: Array) -> Capsules:
    """From halfway, so that it does not make the link itself any thicker."""
    return Capsules.of(link, np.array([*(start + lens) / 2, *lens, RADIUS]))

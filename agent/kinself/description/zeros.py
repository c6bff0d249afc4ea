"""Where a description's zeros lie, as far as the joints' swept ranges tell.

LeRobot has the owner hold the arm in a middle pose by eye, and a servo's zero is wherever that
was. The owner then sweeps each joint between its end stops. The sweep lies within the joint's
travel, so its middle is off the travel's middle by at most half the difference of their widths.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kinself.description.arm import ArmDescription
from kinself.protocol.devices import ArmInfo

SWEEP_SCATTER = (
    0.1  # radians at each end, by which whole sweeps of real arms differ from the travel
)
MAX_DOUBT = 0.35  # radians: with more, no first move would count as safe
WIDEST_HINGE = 5.0  # radians. A wider sweep may have crossed the encoder's wrap, and tells nothing.
UNKNOWN_ROLL = (
    "The zero of {} is not found yet, so the fingers may be turned any way. "
    "With empty jaws, run: kinself learn --moves 1"
)


def zero_from_sweep(swept: Sequence[float], travel: Sequence[float]) -> tuple[float, float]:
    """The joint's value at the description's zero, and how far the sweep leaves that open.

    Of the values that the sweep allows, it is the nearest to 0, where the owner held the joint.
    """
    width = swept[1] - swept[0]
    if width > WIDEST_HINGE or not np.isfinite(travel).all():
        return 0.0, np.inf
    middle = (sum(swept) - sum(travel)) / 2
    doubt = max(0.0, abs(travel[1] - travel[0] - width) / 2 - SWEEP_SCATTER)
    return float(np.clip(0.0, middle - doubt, middle + doubt)), doubt


def with_swept_zeros(description: ArmDescription, info: ArmInfo) -> ArmDescription:
    """The description in this arm's joint values. Without a sweep, a joint's zero is trusted.

    The samples later correct the zeros between the first joint and the last. The first's is one
    with the foot's place, and the last's with the marker's place on the hand.
    """
    joints = [joint for joint in info.joints if joint.kind != "gripper"]
    if len(joints) != len(description.slides) or not any(joint.swept for joint in joints):
        return description
    zeros, doubts = np.array(
        [
            zero_from_sweep(joint.swept, travel) if joint.swept and not slides else (0.0, 0.0)
            for joint, travel, slides in zip(
                joints, description.travel, description.slides, strict=True
            )
        ]
    ).T
    roll_unknown = bool(doubts[-1] > 0)
    if roll_unknown:
        zeros[-1] = 0.0
    doubts[[0, -1]] = 0.0
    origins = description.chain.origins @ description.kinematics.joint_transforms(-zeros)
    return replace(
        description,
        chain=replace(description.chain, origins=origins),
        zero_doubts=np.minimum(doubts, MAX_DOUBT),
        roll_unknown=roll_unknown,
    )

"""An SO-101 on a table, built from the preset with the errors of a printed kit."""

from __future__ import annotations

import numpy as np

from kinself.description.presets import load_preset
from kinself.description.tool import FINGERTIPS
from kinself.devices.sim.shape import ArmGeometry, ArmShape, Gripper, apply
from kinself.devices.sim.things import upright
from kinself.geometry import cross, normalize, so3_exp, transform
from kinself.protocol.devices import ArmInfo, JointInfo

LIMITS = {
    "shoulder_pan": (-1.9, 1.9),
    "shoulder_lift": (-1.72, 1.72),
    "elbow_flex": (-1.66, 1.66),
    "wrist_flex": (-1.63, 1.63),
    "wrist_roll": (-2.7, 2.7),
    "gripper": (-0.17, 1.7),
}
FOOT = np.array([-0.06, 0.14, 0.0])  # in the base marker's frame
FOOT_YAW = 0.04
# Standard deviations of the errors of the build.
ZERO_ERROR = 0.02  # radians
AXIS_ERROR = 0.003  # radians
LENGTH_ERROR = 0.0003  # metres
BUILD_SEED = 101
CAPSULE_SCALE = 0.7  # of the radius: the preset's capsules enclose their links with room to spare

# In the gripper's frame. The marker is on the side of the hand, and faces along y.
FINGER = np.array([[-0.007, -0.005, -0.06], [0.0, 0.005, 0.005]])
PALM = np.array([[-0.02, -0.02, -0.1], [0.04, 0.02, -0.06]])
FINGERTIPS_FROM_MARKER = transform(
    np.array([0.004, 0.03, -0.07]), so3_exp(np.array([-np.pi / 2, 0, 0]))
)


def build_so101() -> ArmGeometry:
    """Every link's frame is parallel to the world's when the joints are at their true zeros."""
    preset = load_preset("so101")
    assert preset.gripper
    hand = len(preset.slides)  # the last link's index, and the number of joints before it
    rng = np.random.default_rng(BUILD_SEED)
    foot = upright(FOOT - (0, 0, preset.table_height), FOOT_YAW)
    poses = foot @ preset.link_poses(np.zeros((1, hand)))[0]
    origins = np.vstack([np.zeros(3), poses[1:, :3, 3]])
    link_from_preset = transform(poses[:, :3, 3] - origins, poses[:, :3, :3])

    offsets = np.diff(origins, axis=0) + rng.normal(0, LENGTH_ERROR, (hand, 3))
    axes = np.einsum("nab,nb->na", poses[1:, :3, :3], preset.chain.axes)
    axes = normalize(axes + rng.normal(0, AXIS_ERROR, (hand, 3)))

    tool = preset.tools[FINGERTIPS]
    closing = preset.gripper.closing
    tool_rotation = np.column_stack([closing, cross(tool[:3, 2], closing), tool[:3, 2]])
    fingertips = link_from_preset[hand] @ transform(tool[:3, 3], tool_rotation)
    readings = LIMITS["gripper"][0] + preset.gripper.travels
    gripper = Gripper(hand, fingertips, readings, preset.gripper.gaps, FINGER, PALM)

    capsules = preset.capsules
    kept = capsules.links < hand
    ends = apply(link_from_preset[capsules.links], capsules.ends)
    shape = ArmShape(
        capsules.links[kept], ends[kept], CAPSULE_SCALE * capsules.radii[kept], gripper
    )
    return ArmGeometry(
        _info(),
        np.vstack([offsets, np.zeros(3)]),
        np.vstack([axes, (0, 0, 1)]),
        fingertips @ FINGERTIPS_FROM_MARKER,
        zero_offsets=dict(enumerate(rng.normal(0, ZERO_ERROR, hand).tolist())),
        shape=shape,
    )


def _info() -> ArmInfo:
    joints = [
        JointInfo(
            name=name,
            kind="gripper" if name == "gripper" else "revolute",
            min=low,
            max=high,
            max_velocity=2.0,
        )
        for name, (low, high) in LIMITS.items()
    ]
    return ArmInfo(joints=joints, home=[0.0] * len(joints))

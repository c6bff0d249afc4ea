"""Forward kinematics and Jacobians of a serial chain. Link 0 is the root, and joint i moves link i.

See Lynch and Park, "Modern Robotics" (2017), chapters 4 and 5.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kinself.geometry import Array, Mask, cross, so3_exp, transform


@dataclass(frozen=True, eq=False)
class Blueprint:
    """A rigid chain as a URDF gives it: root_from_tip = Π_i (origins[i] · travel_i(q_i)) · tip."""

    origins: Array  # (n, 4, 4): each joint's frame in the link before it
    axes: Array  # (n, 3), unit, in the joint's frame
    tip: Array  # (4, 4), in the last link


@dataclass(frozen=True, eq=False)
class Chain:
    """A blueprint whose joints can be moved."""

    blueprint: Blueprint
    slides: Mask  # (n,): which joints are prismatic

    def joint_transforms(self, joints: Array) -> Array:
        """Each joint's own motion (..., n, 4, 4), at configurations (..., n)."""
        along = joints[..., None] * self.blueprint.axes
        return transform(along * self.slides[:, None], so3_exp(along * ~self.slides[:, None]))

    def link_poses(self, joints: Array) -> Array:
        """root_from_link (k, n + 1, 4, 4) for configurations (k, n)."""
        steps = self.blueprint.origins @ self.joint_transforms(joints)
        poses = np.empty((len(joints), len(self.slides) + 1, 4, 4))
        poses[:, 0] = np.eye(4)
        for joint in range(len(self.slides)):
            np.matmul(poses[:, joint], steps[:, joint], out=poses[:, joint + 1])
        return poses

    def tip_poses(self, joints: Array) -> Array:
        """root_from_tip (k, 4, 4)."""
        return np.asarray(self.link_poses(joints)[:, -1] @ self.blueprint.tip)

    def jacobians(self, link_poses: Array, points: Array, link: int | None = None) -> Array:
        """Geometric Jacobians (k, 6, n) of points (k, 3) on a link, by default the last.

        They are in the frame of `link_poses` and `points`. With a joint's axis a through o, its
        column is (a x (p - o), a) if it is revolute, and (a, 0) if it is prismatic.
        """
        axes = np.einsum("knab,nb->kna", link_poses[:, 1:, :3, :3], self.blueprint.axes)
        if link is not None:
            axes[:, link:] = 0.0
        slides = self.slides[:, None]
        linear = np.where(slides, axes, cross(axes, points[:, None] - link_poses[:, 1:, :3, 3]))
        return np.concatenate([linear, axes * ~slides], axis=2).swapaxes(1, 2)

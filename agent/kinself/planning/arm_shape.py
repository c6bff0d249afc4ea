"""The arm's shape for those who must tell it from other things in a picture."""

from __future__ import annotations

import numpy as np

from kinself.geometry import Array, norm
from kinself.planning.motion_planner import MotionPlanner
from kinself.scene.arm_shape import ArmShape

REACH_SAFETY = 1.05  # for the configurations between those that are tried
REACH_PROBES = 128


def arm_shape(planner: MotionPlanner, joints: Array) -> ArmShape | None:
    """None while its links are uncertain. Of some learners only the hand is ever known."""
    if not planner.model.has_shape:
        return None
    model = planner.checkers.model
    if model.uncertain_at(model.arm.home):
        return None
    probes = model.arm.spread(REACH_PROBES, np.random.default_rng(0))
    axes = model.segments(np.vstack([joints, probes]))
    ends = np.stack([axes.starts[:, 0], axes.ends[:, 0]], axis=2)
    count = len(joints)
    places = ends[count:, ..., :2]
    middle = (places.min(axis=(0, 1, 2)) + places.max(axis=(0, 1, 2))) / 2
    centre = model.skeleton(joints[:1])[0, 0, :2] if model.whole else middle
    radii = np.broadcast_to(model.radii[:, None], (count, len(model.radii), 1))
    return ArmShape(
        capsules=np.concatenate([ends[:count].reshape(count, -1, 6), radii], axis=2),
        sigmas=np.broadcast_to(axes.sigmas.T, ends.shape[:2])[:count],
        parts=model.parts,
        whole=model.whole,
        described=model.whole and planner.model.description is not None,
        centre=centre,
        reach=REACH_SAFETY * float((norm(places - centre) + model.radii[:, None]).max()),
    )

"""Configurations from which the model can be checked, for one at which the hand is hidden."""

from __future__ import annotations

import numpy as np

from kinself.geometry import Array, norm
from kinself.learning import Learner
from kinself.planning.exploration.visibility import VisibilityModel
from kinself.planning.tasks import tool_motion

CANDIDATES = 400
SPREADS = 0.02, 0.25  # of the candidates, as shares of each joint's range
MIN_DISTANCE = 0.05  # in the same measure: from the hidden ones, for each that there is
MIN_LEVER_SHARE = 0.6
SHORT_LEVER = 0.03  # metres: a slip hardly shows at the end of a shorter one


def views_near(
    learner: Learner, visibility: VisibilityModel, hidden: Array, seen: Array, tool: Array | None
) -> Array:
    """Configurations (k, n) near `hidden[0]` and likely to be seen, the best first.

    A slipped joint displaces the tool in proportion to the lever from that joint's axis. So a view
    is left out if any of its levers is much shorter than at the hidden configuration.
    """
    arm = learner.arm
    rng = np.random.default_rng(len(hidden))
    spreads = rng.uniform(*SPREADS, (CANDIDATES, 1)) * (arm.high - arm.low)
    drawn = hidden[0] + spreads * rng.normal(size=spreads.shape)
    views = np.clip(np.vstack([hidden[:1], drawn, seen]), arm.low, arm.high)
    levers = np.linalg.norm(tool_motion(learner.motion(views), tool).jacobians[:, :3], axis=1)
    sensitive = ((levers >= MIN_LEVER_SHARE * levers[0]) | (levers[0] < SHORT_LEVER)).all(axis=1)
    views = views[sensitive & (visibility.distance(views, hidden) >= MIN_DISTANCE * len(hidden))]
    if not len(views):
        return np.asarray(views)
    distances = norm((views - hidden[0]) / (arm.high - arm.low))
    return np.asarray(views[np.argsort(distances - np.log(visibility.probability(views) + 1e-9))])

"""The outline of where the arm can reach on the table, from its model's predictions."""

from __future__ import annotations

import numpy as np
import shapely

from kinself.client import Client
from kinself.protocol.devices import ArmInfo

DIRECTIONS = 36
TRIES = 10  # configurations for each direction, in each round
STEPS = 1.0, 0.4, 0.25, 0.15, 0.1, 0.06, 0.03  # of each round, as a share of the joints' ranges
NEAR_TABLE = 0.03  # metres
HEIGHT_COST = 3.0  # metres of reach, for each metre beyond that


async def reach_outline(client: Client, info: ArmInfo, tool: str | None) -> list[list[float]]:
    """The convex hull (k, 3) of the tool's positions near z = 0. Empty if it never comes so near.

    A random search with a shrinking step finds the farthest such position in each direction.
    """
    rng = np.random.default_rng(0)
    low, high = np.array([(joint.min, joint.max) for joint in info.joints]).T
    angles = np.linspace(0, 2 * np.pi, DIRECTIONS, endpoint=False)
    directions = np.array([np.cos(angles), np.sin(angles)])
    best = np.tile((low + high) / 2, (DIRECTIONS, 1))
    for step in STEPS:
        offsets = step * (high - low) * rng.uniform(-0.5, 0.5, (TRIES, *best.shape))
        tried = np.clip(np.vstack([best, *(best + offsets)]), low, high)
        tips = np.array([pose.position for pose in await client.predict(tried, tool=tool)])
        beyond = np.maximum(np.abs(tips[:, 2:]) - NEAR_TABLE, 0)
        farthest = (tips[:, :2] @ directions - HEIGHT_COST * beyond).argmax(axis=0)
        best = tried[farthest]
    on_table = tips[farthest][beyond[farthest, 0] < NEAR_TABLE, :2]
    hull = shapely.get_coordinates(shapely.MultiPoint(on_table).convex_hull)
    return [[x, y, 0.0] for x, y in hull.round(4).tolist()]

"""Draws the planar arm's path between two obstacles, found from samples alone, in both spaces."""

from pathlib import Path

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from kinself.cli.plots import BLUE, GREY, ORANGE, save
from tests.support.arms import finely
from tests.support.planar import (
    BODY,
    GOAL,
    OBSTACLES,
    START,
    roadmap_from_samples,
    touches,
    visited_path,
)

PICTURE = Path("build/planar.png")


def main():
    roadmap = roadmap_from_samples(np.random.default_rng(0))
    path = visited_path(roadmap, START, GOAL)
    samples = roadmap.nodes[roadmap.visited]
    pairs = roadmap.edges.T[roadmap.visited[roadmap.edges].all(axis=0)]
    figure = Figure(figsize=(10, 4.8), layout="constrained")
    joints, world = figure.subplots(1, 2)
    grid = np.linspace(-2.6, 2.6, 300)
    colliding = touches(np.stack(np.meshgrid(grid, grid), axis=-1).reshape(-1, 2), OBSTACLES)
    joints.contourf(grid, grid, colliding.reshape(300, 300), [0.5, 1.5], colors=[GREY])
    for low, high in OBSTACLES:
        world.add_patch(Rectangle(low[:2], *(high - low)[:2], color=GREY))
    joints.add_collection(
        LineCollection(roadmap.nodes[pairs], color=BLUE, linewidth=0.3, alpha=0.35)
    )
    world.scatter(*BODY.tips(samples)[:, :2, 3].T, s=2, color=BLUE, alpha=0.35)
    for links in BODY.links(path[np.linspace(0, len(path) - 1, 6).astype(int)]):
        world.plot(*links[:, :2, 3].T, "o-", color="black", alpha=0.45, markersize=3)
    joints.plot(*path.T, color=ORANGE, linewidth=2.5)
    world.plot(*BODY.tips(finely(path, 0.02))[:, :2, 3].T, color=ORANGE, linewidth=2.5)
    joints.set(title="Joint space", xlabel="shoulder, rad", ylabel="elbow, rad", aspect=1)
    world.set(title="The world", xlabel="x, m", ylabel="y, m", aspect=1)
    PICTURE.parent.mkdir(exist_ok=True)
    save(figure, PICTURE)
    print(f"{len(samples)} samples, {len(path)} waypoints. Drawn in {PICTURE}.")


if __name__ == "__main__":
    main()

"""From outlines to objects, on the simple simulator's table. The outlines get a pixel of noise."""

import argparse
import time

import numpy as np
import shapely

from kinself.devices.sim.options import COLOURS
from kinself.geometry import norm
from kinself.objects.memory import ObjectMemory
from tests.objects.conftest import FOOT, Desk

NOISE = 0.7  # pixels, at points along the border that are so far apart:
SPACING = 8


def lay(desk, rng):
    """A bowl and four small things. They may hide parts of each other."""
    desk.things.clear()
    desk.memory = ObjectMemory()
    colours = rng.permutation(list(COLOURS)).tolist()
    while len(desk.things) < 5:
        shape = rng.choice(["box", "cylinder"]) if desk.things else "bowl"
        width = rng.uniform(110, 140) if shape == "bowl" else rng.uniform(18, 40)
        length = width * (rng.uniform(1, 2) if shape == "box" else 1)
        height = rng.uniform(12, width if shape == "box" else 70) if desk.things else 35
        bearing = rng.uniform(-0.6, 0.9)
        at = FOOT + rng.uniform(0.15, 0.27) * np.array([np.cos(bearing), np.sin(bearing)])
        gaps = [norm(at - t.centre[:2]) - t.extents[0] / 2 for t in desk.things.values()]
        if min(gaps, default=1) > length / 2000 + 0.025:
            name, yaw = colours.pop(), rng.uniform(0, np.pi)
            desk.put(name, str(shape), at.tolist(), (length, width, height), name, yaw)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", type=int, default=40)
    parser.add_argument("--seed", type=int, default=0)
    flags = parser.parse_args()
    rng = np.random.default_rng(flags.seed)

    def noisy(outline):
        border = shapely.get_coordinates(shapely.LineString(outline.points).segmentize(SPACING))
        return outline.model_copy(update={"points": rng.normal(border, NOISE).tolist()})

    desk = Desk()
    desk.detector = lambda found: list(map(noisy, found))
    errors, sigmas, seconds, phantoms = [], [], [], 0
    for _ in range(flags.tables):
        lay(desk, rng)
        outlines, arm = desk.outlines(), desk.shape()
        began = time.process_time()
        desk.take_in(outlines, arm=arm)
        seconds.append(time.process_time() - began)
        found = {name: desk.object_of(name) for name in desk.things if desk.error(name) < 20}
        phantoms += len(desk.memory.objects) - len(found)
        for name, thing in found.items():
            error = thing.position - desk.things[name].top
            errors.append([norm(error[:2]), abs(error[2])])
            sigmas.append(thing.sigmas[[0, 2]])
    print(f"found {len(errors)} of {5 * flags.tables} within 20 mm, and {phantoms} others")
    for name, error, sigma in zip(
        ("place", "height"), *np.transpose([errors, sigmas], (0, 2, 1)), strict=True
    ):
        median, high = 1000 * np.quantile(error, [0.5, 0.95])
        within = np.mean(error < 2 * sigma)
        print(f"{name}: median {median:.1f} mm, 95% {high:.1f} mm; {within:.0%} within two sigmas")
    print(
        f"one picture: median {1000 * np.median(seconds):.0f} ms, worst {1000 * max(seconds):.0f}"
    )


if __name__ == "__main__":
    main()

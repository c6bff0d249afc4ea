"""What an owner does with a limp arm: the readings of a hand that moves a cube."""

from itertools import pairwise

import numpy as np
from scipy.optimize import least_squares

from tests.support.live import until

# The fingertips' height, the fixed jaw's gap from the cube's middle, and the gripper's opening.
TAKING = (0.07, 0.022, 0.45), (0.018, 0.022, 0.45), (0.018, 0.016, 0.19), (0.07, 0.016, 0.19)


def pointing_down(fingertips, place, height, gap):
    """Five joints, with the fixed jaw `gap` beside the place. It opens along the pose's x axis."""

    def misses(free):
        pose = fingertips(np.array([*free, 0.0]))
        between = pose[:3, 3] + gap * pose[:3, 0]
        return [*(between - [*place, height]), 0.05 * (pose[2, 2] + 1)]

    return [*least_squares(misses, [0, 0, 0, 1.2], bounds=(-1.6, 1.6)).x, 0.0]


def moving_a_cube(fingertips, grippers_at, here, there):
    """Whole configurations, from above `here` to above `there`."""
    stops = [(here, *row) for row in TAKING] + [(there, *row) for row in TAKING[::-1]]
    return [
        [*pointing_down(fingertips, np.array(place), height, gap), *grippers_at(opening)]
        for place, height, gap, opening in stops
    ]


def guided(stops, rng, pause=0.5, tremor=0.004):
    """The times and readings of a hand that trembles at 8 Hz, and pauses at each stop."""
    stops = np.array(stops)
    parts = []
    for start, end in pairwise(stops):
        shares = np.linspace(0, 1, int(25 * (0.6 + np.abs(end - start).max())))[:, None]
        parts += [start + (end - start) * shares**2 * (3 - 2 * shares), [end] * int(25 * pause)]
    readings = np.vstack(parts)
    times = 0.04 * np.arange(len(readings))
    phases = rng.uniform(0, 2 * np.pi, readings.shape[1])
    shaking = tremor * np.sin(2 * np.pi * 8 * times[:, None] + phases)
    return times, readings + shaking + rng.normal(0, 0.0005, readings.shape)


async def guide_to(stage, joints, seconds):
    """Has the simulated hand take the limp arm there, and waits until the agent has heard of it."""
    done = stage.sim.arm.hand.done
    stage.tap.send("sim/guide", {"joints": list(map(float, joints)), "seconds": seconds})
    await until(lambda: stage.sim.arm.hand.done > done)
    since = len(stage.tap.received)
    await until(lambda: len(stage.tap.all("arm/state", since)) >= 5)

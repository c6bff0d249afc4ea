"""The processor time to store and check a ten-minute recording, through the worker's pipe."""

import asyncio
import json
import tempfile
import time
from pathlib import Path

import numpy as np

from kinself.cli.common import log_to_stderr
from kinself.cli.routine_file import RoutineFile, text_of
from kinself.goals.replay import TaughtSteps
from kinself.planning.demonstration import smooth
from kinself.protocol.steps import read_steps
from tests.support.fake_robot import FakeRobot, MisbuiltArm, RoutineBook
from tests.support.showing import guided, moving_a_cube

READINGS = 15_000  # ten minutes of them


class StoredBook(RoutineBook):
    def __init__(self, store):
        self._store = store

    async def save(self, name, steps):
        self._store.set_named("routine", name, {"steps": steps, "base": []})

    async def load(self, name):
        return read_steps(self._store.one_named("routine", name)["steps"])


def moving_cubes(robot, rng):
    stops = []
    for _ in range(60):
        here, there = rng.uniform([0.11, -0.24], [0.16, -0.06], (2, 2))
        stops += moving_a_cube(robot.body.jaws, robot.layout.grippers_at, here, there)
    return [part[:READINGS] for part in guided(stops, rng)]


def never_still(_robot, rng):
    waving = smooth(rng.normal(0, 1, (READINGS + 100, 6)), 0.3)[50:-50]
    return 0.04 * np.arange(READINGS), 0.4 * np.tanh(2 * waving) * [1, 0.5, 0.5, 1, 1, 0]


async def timed(work):
    began = time.process_time()
    result = await work
    return result, time.process_time() - began


async def check(robot):
    await TaughtSteps(await robot.routines.load("long"), robot).check()


async def measure(folder):
    rng = np.random.default_rng(0)
    robot = FakeRobot(folder, MisbuiltArm(rng), rng, preset="so101", table=True)
    await robot.run("learn", moves=25)
    robot.keep_out("shelf", [-0.4, 0.2, 0], [0.4, 0.4, 0.4])
    robot.routines = StoredBook(robot.store)
    for recording in moving_cubes, never_still:
        robot.shown = recording(robot, rng)
        outcome, teaching = await timed(robot.run("teach", name="long", held=True))
        _, checking = await timed(check(robot))
        steps = robot.store.one_named("routine", "long")["steps"]
        (file := folder / "long.toml").write_text(text_of(steps))
        assert RoutineFile(file).steps == steps
        points = sum(len(step.get("points", ())) for step in steps)
        size = len(json.dumps(steps, separators=",:")) / 1e3
        print(f"{recording.__name__}, {robot.shown[0][-1]:.0f} s: {outcome.message}")
        print(f"  {len(steps)} steps, {points} points, {size:.0f} kB")
        print(f"  stored and checked in {teaching:.2f} s; checked before a run in {checking:.2f} s")


def main():
    log_to_stderr("error")
    with tempfile.TemporaryDirectory() as folder:
        asyncio.run(measure(Path(folder)))


if __name__ == "__main__":
    main()

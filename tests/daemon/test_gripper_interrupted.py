"""A stateful property test: picks, places and grips, cut short in every way at random moments.

After each step `holding` is true to the hand, nothing has fallen, and the jaws have moved only if
the goal was one that moves them. Empty jaws that were halted at the cube may open to clear it.
"""

import asyncio
import itertools

import numpy as np
import pytest

from kinself.devices.sim.options import CubeSpec
from kinself.devices.sim.things import upright
from kinself.goals.looking import WELL_SEEN
from kinself.planning.grasps import AMPLE
from kinself.store import backup
from tests.support.live import until
from tests.support.table import trained_table

FLAGS = "--preset", "so101", "--table"
INTERRUPTIONS = 3 * ["none", "stop", "stop", "preempt", "preempt", "restore", "kill"]
MAX_FALL = 0.008  # a place lets go a few millimetres above the table
MAX_SPARE = AMPLE.spare + 2 * WELL_SEEN  # the jaws allow for a sigma on either side
STILL = 1e-6  # metres, of the gap


class Trial:
    def __init__(self, table, folder, rng):
        self.table, self.stage, self.tap, self.rng = table, table.stage, table.stage.tap, rng
        self.cube = table.cubes["red"]
        self.backup = folder / "arm.backup"
        self.history, self.falls, self.cuts = [], [], []
        self.trigger, self.frozen = None, False
        self._ids = map(str, itertools.count())
        scene = table.arm.scene
        self._sweep, self._drop = scene.sweep, scene.drop
        scene.sweep, scene.drop = self.sweep, self.drop

    def sweep(self, link_poses, gaps):
        """The arm waits at the chosen moment, so that this does not depend on any timing."""
        if self.frozen:
            return 0, None
        for step in range(1, len(gaps) if self.trigger else 0):
            if self.trigger(gaps[step - 1], gaps[step]):
                self.trigger, self.frozen = None, True
                return self._sweep(link_poses[: step + 1], gaps[: step + 1])
        return self._sweep(link_poses, gaps)

    def drop(self):
        self.falls.append(self.cube.underside[2])
        self._drop()

    @property
    def gap(self):
        return float(self.table.arm.shape.gripper.gap(self.table.arm.joints[5]))

    @property
    def holding(self):
        return self.tap.all("state")[-1]["holding"]

    def spot(self):
        return [self.rng.uniform(0.13, 0.18), self.rng.uniform(0.06, 0.2)]

    def choose_goal(self):
        if self.table.held:
            kind = self.rng.choice(["place", "go", "grip"], p=[0.7, 0.15, 0.15])
        else:
            kind = self.rng.choice(["pick", "go", "grip"], p=[0.65, 0.1, 0.25])
        fields = {
            "pick": {"position": self.cube.top.tolist(), "yaw": self.cube.yaw},
            "place": {"position": [*self.spot(), 0.0]},
            "go": {"pose": "home"},
            "grip": {"opening": 0.0 if self.table.held else self.rng.random()},
        }
        return {"kind": str(kind), **fields[kind]}

    def choose_moment(self, kind):
        """Anywhere, or more often within millimetres of where the jaws meet or leave the cube."""
        if kind in ("pick", "place") and self.rng.random() < 0.7:
            gap = self.cube.size + self.rng.uniform(-0.003, 0.003)
            low = lambda: self.table.arm.fingertips()[2, 3] < 1.5 * self.cube.size  # noqa: E731
            return lambda before, now: (before - gap) * (now - gap) < 0 and low()
        steps, chosen = itertools.count(), self.rng.integers(1, 300)
        return lambda *_: next(steps) == chosen

    def send(self, goal):
        self.tap.send("goal", {"id": (name := next(self._ids)), **goal})
        return name

    async def start_agent(self):
        since = len(self.tap.received)
        self.process = await self.stage.agent_process(*FLAGS)
        await self.tap.wait("state", since, arm_online=True, camera_online=True)

    async def interrupt(self, how):
        """Returns the gap between the jaws, as the interrupted goal has left it."""
        since = len(self.tap.received)
        if how == "preempt":
            going = self.send({"kind": "go", "pose": "home", "preempt": True})
        elif how == "stop":
            await self.table.client.stop()
        elif how == "restore":
            await asyncio.to_thread(backup.restore, self.stage.folder, self.backup)
            await self.tap.wait("event", since, type="restored")
            await self.tap.wait("status", since, online=True)
        else:
            self.process.kill()
            self.process.wait()
            self.frozen = self.rng.random() < 0.5  # or the bridge ends its move alone
            await self.start_agent()
        await self.tap.wait("arm/result", since)
        self.frozen = False
        gap = self.gap
        if how == "preempt":
            assert (await self.tap.final(going))["state"] == "succeeded"
        elif how != "kill":
            await self.tap.insist("resume")
        return gap

    async def step(self, how):
        """Returns false if the goal ended before the moment for its interruption."""
        goal = self.choose_goal()
        self.history.append((goal, how))
        held, gap = self.table.held, self.gap
        self.trigger = None if how == "none" else self.choose_moment(goal["kind"])
        name = self.send(goal)
        await until(lambda: self.frozen or self.tap.finals(name))
        self.trigger = None
        moves_jaws = goal["kind"] != "go"
        if cut := self.frozen:
            self.cuts.append(goal["kind"])
            left_at = await self.interrupt(how)
            gap = left_at if moves_jaws else gap
        else:
            assert (status := await self.tap.final(name))["state"] == "succeeded", status
            gap = self.gap if moves_jaws else gap
        if goal["kind"] not in ("pick", "place"):
            assert self.table.held is held
        await self.check(gap, may_open=cut and goal["kind"] in ("pick", "place"))
        return cut or how == "none"

    async def check(self, gap, may_open):
        held = self.table.held
        await until(lambda: self.holding == (held is not None), 10)
        status = await self.tap.final(self.send({"kind": "go", "pose": "home"}))
        assert status["state"] == "succeeded", status
        assert (self.table.held, self.holding) == (held, held is not None)
        widest = self.cube.size + MAX_SPARE if may_open and not held else gap
        assert gap - STILL < self.gap < max(gap, widest) + STILL
        assert max(self.falls, default=0) < MAX_FALL
        assert self.tap.all("event", type="dropped") == []
        if self.rng.random() < 0.3:  # so that backups hold a cube, or none, at random
            await asyncio.to_thread(backup.back_up, self.stage.folder, self.backup)
        if not held:
            centre = np.array([*self.spot(), self.cube.size / 2])
            self.cube.pose = upright(centre, self.rng.uniform(-0.4, 0.4))


@pytest.mark.parametrize("seed", range(2))
async def test_holding_is_true_and_nothing_falls_or_moves_unasked(
    stage, tmp_path, tmp_path_factory, seed
):
    cubes = [CubeSpec(colour="red", at=(0.16, 0.12))]
    table = await trained_table(stage, tmp_path_factory, cubes=cubes)
    await stage.end("agent")
    trial = Trial(table, tmp_path, np.random.default_rng(seed))
    backup.back_up(stage.folder, trial.backup)
    await trial.start_agent()
    try:
        for how in trial.rng.permutation(INTERRUPTIONS).tolist():
            while not await trial.step(how):
                pass
    finally:
        print(*trial.history, sep="\n")
    assert set(trial.cuts) >= {"pick", "place"}

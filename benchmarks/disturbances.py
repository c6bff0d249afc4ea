"""Is "succeeded" true? Goals on the simulated SO-101, with slips, bumps, nudges and hidden markers.

The same goals then run on an undisturbed arm. The truth is the simulator's.
"""

import argparse
import asyncio
import sys
import tempfile
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kinself.cli.common import log_to_stderr
from kinself.devices.sim.faults import MARKER_TURN, InjectedFault
from kinself.devices.sim.options import CubeSpec
from kinself.devices.sim.things import upright
from kinself.errors import Refusal
from kinself.geometry import norm, normalize, so3_exp, transform
from tests.support.live import Mosquitto, Stage, until
from tests.support.table import start_table

LEARNING_MOVES = 25
DOWN = {"tool": "fingertips", "direction": [0, 0, -1]}
TOLERANCES = 0.005, 0.01
PLACE_TOLERANCE = 0.01  # `place` takes none
DISTURBED_SHARE = 0.35  # of the goals, for a change; half of those come once the arm moves
COVERED_SHARE = 0.3
# The least and the greatest size of each change, in radians or metres.
CHANGES = {
    "joint_offset": (0.03, 0.17),
    "camera_moved": (0.005, 0.04),
    "marker_moved": (0.005, 0.04),
}
COVERS = "hand near the target", "hand near the target", "hand", "table"
COVERED_RADIUS = 0.05


class Displacement(InjectedFault):
    """A bump or a nudge in a direction of its own."""

    shift: tuple[float, float, float]
    turn: tuple[float, float, float]

    def camera_displacement(self):
        shift, turn = self.amount * normalize(np.array([self.shift, self.turn]))
        return transform(shift, so3_exp(turn))

    def marker_displacement(self):
        slide = self.amount * normalize(np.array([*self.shift[:2], 0]))
        yaw = MARKER_TURN * self.amount * self.turn[2]
        return transform(slide, so3_exp(np.array([0, 0, yaw])))


@dataclass
class Trial:
    kind: str
    disturbances: list[str]
    reason: str | None  # why it failed
    miss: float  # the true error, in tolerances


class Owner:
    def __init__(self, table, rng, disturbed):
        self.table, self.rng, self.disturbed = table, rng, disturbed
        self.cube = table.cubes["red"]
        self._totals = Counter()  # of the changes so far, which are kept from adding up for ever
        self._covered = set
        camera = table.sim.camera
        expose = camera.expose

        def expose_partly():
            camera.hidden = self._covered()
            return expose()

        camera.expose = expose_partly

    def _fingertips(self):
        return self.table.arm.fingertips()[:3, 3]

    def _spot(self, height):
        return np.array([self.rng.uniform(0.12, 0.18), self.rng.uniform(0.06, 0.22), height])

    def _next_goal(self):
        """Its kind, its fields, its target, and a function for its true error in tolerances."""
        rng, cube = self.rng, self.cube
        if self.table.held:
            spot = self._spot(0.0)
            miss = lambda: norm(cube.underside - spot) / PLACE_TOLERANCE  # noqa: E731
            return "place", {"position": spot.tolist()}, spot, miss
        kind = str(rng.choice(["reach", "follow", "pick"], p=[0.55, 0.2, 0.25]))
        if kind == "pick":
            cube.pose = upright(self._spot(cube.size / 2), rng.uniform(-0.4, 0.4))
            fields = {"position": cube.top.tolist(), "yaw": cube.yaw}
            return kind, fields, cube.top, lambda: 0.0 if self.table.held else np.inf
        cube.pose = upright(np.array([0.5, 0.5, cube.size / 2]), 0.0)
        target, tolerance = self._spot(rng.uniform(0.04, 0.07)), float(rng.choice(TOLERANCES))
        where = {"position": target.tolist()}
        fields = where | DOWN if kind == "reach" else {"path": [where], "tool": "fingertips"}
        miss = lambda: norm(self._fingertips() - target) / tolerance  # noqa: E731
        return kind, fields | {"tolerance": tolerance}, target, miss

    def _change(self):
        cause = str(self.rng.choice(list(CHANGES)))
        names = [joint.name for joint in self.table.arm.info.joints[:-1]]
        joint = str(self.rng.choice(names)) if cause == "joint_offset" else None
        size = self.rng.uniform(*CHANGES[cause])
        directions = self.rng.uniform(-1, 1, (2, 3))
        if joint:
            size *= -np.sign(self._totals[cause, joint]) or self.rng.choice([-1, 1])
            self._totals[cause, joint] += size
        else:
            directions *= np.where((directions * self._totals[cause]).sum(1) > 0, -1, 1)[:, None]
            self._totals[cause] = self._totals[cause] + size * directions
        shift, turn = directions.tolist()
        return Displacement(cause=cause, joint=joint, size=float(size), shift=shift, turn=turn)

    def _cover(self, target):
        cover = str(self.rng.choice(COVERS))
        markers = {"0" if cover == "table" else "7"}

        def covered():
            far = norm(self._fingertips() - target) > COVERED_RADIUS
            return set() if far and cover == "hand near the target" else markers

        self._covered = covered
        return f"{cover} covered"

    async def trial(self):
        kind, fields, target, miss = self._next_goal()
        rng, arm, disturbances = self.rng, self.table.arm, []
        fault = self._change() if self.disturbed and rng.random() < DISTURBED_SHARE else None
        late = rng.random() < 0.5
        if self.disturbed and rng.random() < COVERED_SHARE:
            disturbances.append(self._cover(target))
        if fault:
            what = f"{fault.cause} {fault.joint or ''} {fault.size:.3f}"
            disturbances.append(f"{what} {'in its first move' if late else 'before'}")
        if fault and not late:
            self.table.sim.inject(fault)
        follow = arm.follow

        async def follow_disturbed(*arguments):
            arm.follow = follow
            self.table.sim.inject(fault)
            return await follow(*arguments)

        arm.follow = follow_disturbed if fault and late else follow
        reason = None
        try:
            await self.table.client.goal(kind, **fields)
        except Refusal as refusal:
            reason = refusal.reason
            disturbances.append(f"-> {refusal.message}")
        trial = Trial(kind, disturbances, reason, float(miss()))
        arm.follow, self._covered = follow, set
        await until(lambda: not self.table.sim.camera.hidden)
        return trial


async def measure(folder, goals, seed, disturbed):
    broker = Mosquitto(folder)
    broker.start()
    try:
        async with Stage(broker, folder / "state") as stage:
            cubes = [CubeSpec(colour="red", at=(0.5, 0.5))]
            table = await start_table(stage, cubes=cubes, seed=seed)
            await stage.client.learn(LEARNING_MOVES)
            owner = Owner(table, np.random.default_rng(seed), disturbed)
            return [await owner.trial() for _ in range(goals)]
    finally:
        broker.kill()


def report(title, trials, verbose):
    failed = [trial for trial in trials if trial.reason]
    misses = [trial.miss for trial in trials if not trial.reason]
    print(f"{title}: {len(trials)} goals, {dict(Counter(trial.kind for trial in trials))}")
    print(f"  succeeded more than twice the tolerance off: {sum(miss > 2 for miss in misses)}")
    print(f"  the worst success, in tolerances: {max(misses):.2f}")
    reasons = dict(Counter(trial.reason for trial in failed))
    print(f"  failed: {len(failed) / len(trials):.1%}, {reasons}")
    if in_view := [trial for trial in trials if "hand covered" not in trial.disturbances]:
        share = np.mean([trial.reason is not None for trial in in_view])
        print(f"  failed, of those with the hand's marker not covered throughout: {share:.1%}")
    for number, trial in enumerate(trials):
        if (trial.miss > 2 and not trial.reason) or (verbose and trial.disturbances):
            print(f"  {number}: {trial}")
    return max(misses) <= 2


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--goals", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", choices=["disturbed", "undisturbed"])
    parser.add_argument("--verbose", action="store_true", help="lists each disturbance and failure")
    flags = parser.parse_args()
    log_to_stderr("error")
    truthful = True
    for title in [flags.only] if flags.only else ["disturbed", "undisturbed"]:
        with tempfile.TemporaryDirectory() as folder:
            run = measure(Path(folder), flags.goals, flags.seed, title == "disturbed")
            truthful &= report(title, asyncio.run(run), flags.verbose)
    sys.exit(not truthful)


if __name__ == "__main__":
    main()

"""Picks and places objects of 20 to 40 mm with the MuJoCo arm, which has no preset.

The agent learns the arm, and finds its tools by touch. Objects and spots are given as pixels.
Nothing is rendered: the markers' corners are projected and given the detector's error.
"""

import argparse
import asyncio
import tempfile
import time
from collections import Counter
from contextlib import asynccontextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from scipy.optimize import least_squares

from kinself.cli.common import log_to_stderr
from kinself.errors import Refusal
from kinself.geometry import norm, normalize
from tests.support.live import Mosquitto, Stage
from tests.support.physics import DESK_SETTINGS, ProjectedSimulation, clear_table, put, qpos_at

import mujoco  # isort: skip  # only now, with the renderer chosen

UP = np.array([0.0, 0.0, 1.0])
OBJECT = "red_cube"
DENSITY = 600  # kg/m³, of wood
TOLERANCE = 0.005
MIN_LIFT = 0.02
# Standard deviations of the owner's errors.
TOUCH_ERROR = 0.0005  # metres, along each axis
CLICK_ERROR = 0.7  # pixels
SIZE_ERROR = 0.001
YAW_ERROR = 0.05
SPOT = np.array([0.27, -0.02, 0.11])  # that the tools touch, such as the cap of a bottle
# The hand's pitch below level, and its roll.
TOUCHES = [(0.1, 0.0), (1.2, 0.0), (0.7, 0.9), (0.7, -0.6), (0.2, 1.0), (1.1, -0.7)]
RADII = 0.15, 0.25  # of the objects and the spots, from the arm's foot
BEARINGS = -0.45, 0.8


@dataclass
class Trial:
    """One object. `refusal` is the agent's word; `lifted` and `error` are MuJoCo's."""

    description: str
    picked: bool = False
    refusal: Refusal | None = None
    lifted: bool = False
    error: float = np.inf  # of its underside's middle, once placed

    @property
    def good(self):
        return not self.refusal and self.lifted and self.error <= TOLERANCE

    @property
    def falsely_succeeded(self):
        return (self.picked and not self.lifted) or (not self.refusal and not self.good)


def reshape(model, name, kind, size):
    """Makes a loose body a "box", a standing "cylinder" or a lying "capsule" of that size."""
    body = model.body(name)
    geom = model.geom(body.geomadr[0])
    half = np.array(size) / 2
    geom.type = int(getattr(mujoco.mjtGeom, f"mjGEOM_{kind.upper()}"))
    sizes = {"box": half, "cylinder": [*half[1:], 0], "capsule": [half[1], half[0] - half[1], 0]}
    geom.size = sizes[kind]
    geom.quat = [0.5**0.5, 0, 0.5**0.5, 0] if kind == "capsule" else [1, 0, 0, 0]
    geom.sameframe = 0
    geom.rbound = norm(half)
    model.geom_aabb[geom.id, 3:] = half[::-1] if kind == "capsule" else half
    model.bvh_aabb[model.body_bvhadr[body.id], 3:] = norm(half)
    body.mass = DENSITY * 8 * half.prod()  # a box's, which is near enough for the others
    body.inertia = body.mass * (half @ half - half**2) / 3
    mujoco.mj_setConst(model, mujoco.MjData(model))


class Owner:
    """Does what a person would: guides the touches, lays objects down and clicks on them."""

    def __init__(self, sim, client, rng):
        self.sim = sim
        self.client = client
        self.rng = rng
        self._scratch = mujoco.MjData(sim.world.model)

    async def teach(self, tool, gripper):
        for pitch, roll in TOUCHES:
            spot = SPOT + self.rng.normal(0, TOUCH_ERROR, 3)
            aim = spot.copy()
            for _ in range(4):  # by eye, until the sag is made up for
                await self._guide(self._configuration(tool, aim, pitch, roll, gripper))
                offset = spot - self.sim.arm.data.site(tool).xpos
                aim += offset
                if norm(offset) < TOUCH_ERROR:
                    break
            answer = await self.client.request("tool/touch", name=tool)
        data = self.sim.arm.data
        marker = data.site("marker_7")
        true = (data.site(tool).xpos - marker.xpos) @ marker.xmat.reshape(3, 3)
        error = norm(answer["tool"]["position"] - true)
        print(f"{tool}: {1000 * error:.1f} mm off after {len(TOUCHES)} touches")

    async def _guide(self, joints):
        """Until its tools are known, a part of the hand may be taken for an object."""
        try:
            await self.client.move_joints(joints)
        except Refusal as refusal:
            print(f"  a touch is begun again from home: {refusal}", flush=True)
            await self.client.go("home")
            await self.client.move_joints(joints)

    def _configuration(self, tool, position, pitch, roll, gripper):
        def whole(joints):
            return [*joints, pitch - joints[1] - joints[2], roll, gripper]

        def residual(joints):
            self._scratch.qpos[:] = qpos_at(self.sim.world, whole(joints))
            mujoco.mj_kinematics(self.sim.world.model, self._scratch)
            return self._scratch.site(tool).xpos - position

        return whole(least_squares(residual, [0, 0.3, 0.3]).x)

    def _somewhere(self):
        bearing = self.rng.uniform(*BEARINGS)
        return self.rng.uniform(*RADII) * normalize(np.array([np.cos(bearing), np.sin(bearing), 0]))

    def click(self, point):
        return (self.sim.pixel(point)[0] + self.rng.normal(0, CLICK_ERROR, 2)).tolist()

    async def move_a_thing(self):
        rng = self.rng
        arm = self.sim.arm
        width, height = rng.uniform(0.02, 0.04, 2)
        is_round = rng.random() < 0.25
        yaw = rng.uniform(-np.pi, np.pi)
        start = self._somewhere()
        end = self._somewhere()
        kind = "cylinder" if is_round else "box"
        reshape(arm.model, OBJECT, kind, [width, width, height])
        put(arm, OBJECT, start + height / 2 * UP, yaw)
        trial = Trial(
            f"{kind} {1000 * width:.0f} x {1000 * height:.0f} mm, yaw {yaw:.2f}, "
            f"from {start[:2].round(3)} to {end[:2].round(3)}"
        )
        told = {
            "pixel": self.click(start + height * UP),
            "height": height + rng.normal(0, SIZE_ERROR),
            "width": width + rng.normal(0, SIZE_ERROR),
            "yaw": None if is_round else yaw + rng.normal(0, YAW_ERROR),
        }
        spot = self.click(end)
        body = arm.data.body(OBJECT)
        try:
            await self.client.goal("pick", **told)
            trial.picked = True
            trial.lifted = body.xpos[2] - height / 2 > MIN_LIFT
            await self.client.goal("place", pixel=spot)
            underside = body.xpos - height / 2 * body.xmat.reshape(3, 3)[:, 2]
            trial.error = float(norm(underside - end))
        except Refusal as refusal:
            trial.refusal = refusal
            clear_table(arm)
            await self.client.grip(1.0)
            await self.client.go("home")
        clear_table(arm)
        return trial


@asynccontextmanager
async def learned_arm(folder, sim, owner_class, moves, seed):
    """Yields the owner of an arm that has learned, has its tools, and stands at home."""
    broker = Mosquitto(folder)
    broker.start()
    try:
        async with Stage(broker, folder / "state") as stage:
            stage.start("mujoco", partial(sim.run, stage.address))
            await stage.tap.wait("arm/status", online=True)
            await stage.agent(**DESK_SETTINGS)
            await stage.client.learn(moves)
            owner = owner_class(sim, stage.client, np.random.default_rng(seed))
            await owner.teach("fingertips", gripper=0.0)
            await owner.teach("jaw", gripper=sim.world.info.joints[-1].max)
            await stage.client.go("home")
            yield owner
    finally:
        broker.kill()


def run(measure, description, count_flag):
    """Calls `measure(folder, count, moves, seed)` as the command line asks."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(count_flag, type=int, default=100, dest="count")
    parser.add_argument("--moves", type=int, default=60, help="to learn from")
    parser.add_argument("--seed", type=int, default=0)
    flags = parser.parse_args()
    log_to_stderr("error")
    with tempfile.TemporaryDirectory() as folder:
        return asyncio.run(measure(Path(folder), **vars(flags)))


async def measure(folder, count, moves, seed):
    sim = ProjectedSimulation(speedup=100, fps=40, seed=seed)
    clear_table(sim.arm)
    trials = []
    async with learned_arm(folder, sim, Owner, moves, seed) as owner:
        for number in range(count):
            trials.append(trial := await owner.move_a_thing())
            if not trial.good:
                why = trial.refusal or f"lifted: {trial.lifted}, {1000 * trial.error:.1f} mm off"
                print(f"  {number}: {trial.description}: {why}", flush=True)
    return trials, sim.arm


def main():
    began = time.monotonic()
    trials, arm = run(measure, __doc__, "--objects")
    print(f"picked and placed within 5 mm: {sum(trial.good for trial in trials)} of {len(trials)}")
    print(f"failures reported as successes: {sum(trial.falsely_succeeded for trial in trials)}")
    print(f"failures reported: {dict(Counter(t.refusal.reason for t in trials if t.refusal))}")
    if errors := [1000 * trial.error for trial in trials if not trial.refusal]:
        print(f"error of the placed: median {np.median(errors):.1f} mm, worst {max(errors):.1f} mm")
    on_table = sum(ticks for pair, ticks in arm.touches.items() if "world" in pair)
    print(f"contacts with the table, counted every 10 ms: {on_table}")
    print(f"this run took {time.monotonic() - began:.0f} s")


if __name__ == "__main__":
    main()

"""Unknown things go into a bowl, by two clicks each, with the MuJoCo arm, which has no preset.

The agent learns the arm at a bare table, and finds its tools by touch. Then four things at a time
lie on the table with the bowl and a bottle. It is told nothing about any of them. The pictures are
rendered, but only while the arm stands, and the physics runs faster than real time.
"""

import asyncio
import colorsys
import resource
import time
from collections import Counter
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from benchmarks.picking import Owner, learned_arm, reshape, run
from kinself.devices.camera.service import ObservationPublisher
from kinself.devices.camera.source import Frame
from kinself.devices.sim.shape import apply
from kinself.errors import Refusal
from kinself.geometry import invert, norm
from tests.support.live import until
from tests.support.physics import OBJECTS, WatchedArm, put, true_poses

from kinself.devices.mujoco.options import MujocoOptions  # isort: skip
from kinself.devices.mujoco.simulation import CAMERA, Simulation  # isort: skip
import mujoco  # isort: skip  # only now, with the renderer chosen

THINGS = [f"thing_{number}" for number in range(4)]
BOWL, BOTTLE = "bowl", "bottle"
BOWL_SIZE = np.array([0.14, 0.14, 0.04])
WALLS = 20
# Where their middles lie: the distance from the arm's foot, and the bearing.
PLACES = {BOWL: ((0.18, 0.22), (-0.5, 0.95)), BOTTLE: ((0.27, 0.32), (-0.2, 0.95))}
ELSEWHERE = (0.15, 0.25), (-0.55, 1.0)
GAP = 0.02  # between the circles around any two
PUSHED = 0.005
PARKING = -3.0, -1.0  # x and z, out of sight
REDRAW = 2e-4  # radians or metres of any joint


class StillSimulation(Simulation):
    """Sends no frames during a move, and renders one only if something has moved."""

    def __init__(self, options):
        super().__init__(options)
        self.arm = WatchedArm(self.world, options.speedup)
        self.world_from_camera = true_poses(self.world, self.world.start)["camera"]
        self.rendered = 0
        self._shown = np.inf  # the joints in the last frame that was sent

    def is_shown(self):
        """Whether the last frame has everything where it is now, to a millimetre."""
        return np.abs(self.arm.data.qpos - self._shown).max() < 5 * REDRAW

    def pixel(self, points):
        in_camera = apply(invert(self.world_from_camera), np.atleast_2d(points))
        return self._webcam.lens.project(in_camera)

    async def _publish_frames(self, connection, _snapshots, outlines):
        loop = asyncio.get_running_loop()
        publisher = ObservationPublisher(connection, CAMERA)
        drawn = np.inf
        while True:
            await asyncio.sleep(1 / self._fps)
            if self.arm._motion:
                continue
            exposed, qpos = time.monotonic(), self.arm.data.qpos.copy()
            if np.abs(qpos - drawn).max() > REDRAW:
                render = partial(self._render_and_detect, drawn := qpos, exposed)
                image, detections = await loop.run_in_executor(self._render_thread, render)
                self.rendered += 1
            fields = outlines.examine(Frame(image, exposed), detections.markers)
            publisher.send(detections, exposed, looks=True, outlines=fields.get("outlines"))
            self._shown = drawn


def write_model(folder):
    """The desk, with these things in the place of its cubes, and a floor to park them on."""
    spec = mujoco.MjSpec.from_file(str(MujocoOptions().model))
    kinds, room = mujoco.mjtGeom, spec.worldbody
    for name in OBJECTS:
        spec.delete(spec.body(name))
    room.add_geom(type=kinds.mjGEOM_PLANE, size=[1, 1, 1], pos=[0, 0, PARKING[1]], group=5)
    for number, name in enumerate([*THINGS, BOTTLE, BOWL]):
        body = room.add_body(name=name, pos=[PARKING[0], 0.3 * number, PARKING[1] + 0.02])
        body.add_freejoint()
        if name != BOWL:  # with a little rolling friction, so that a pen stays where it is put
            rolling = {"condim": 6, "friction": [0.6, 0.005, 0.0005]}
            body.add_geom(type=kinds.mjGEOM_BOX, size=[0.02] * 3, **rolling)
    radius, _, half = BOWL_SIZE / 2
    body.add_geom(type=kinds.mjGEOM_CYLINDER, size=[radius, 0.002, 0], pos=[0, 0, 0.002 - half])
    for angle in np.linspace(0, 2 * np.pi, WALLS, endpoint=False):
        body.add_geom(
            type=kinds.mjGEOM_BOX,
            size=[0.002, radius * np.tan(np.pi / WALLS), half - 0.002],
            pos=[(radius - 0.002) * np.cos(angle), (radius - 0.002) * np.sin(angle), 0.002],
            quat=[np.cos(angle / 2), 0, 0, np.sin(angle / 2)],
        )
    spec.compile()
    (path := folder / "desk.xml").write_text(spec.to_xml())
    return path


def draw_thing(rng):
    """A box, a cylinder or a pen: its kind, and its length, width and height."""
    kind = rng.choice(["box", "cylinder", "capsule"], p=[0.55, 0.3, 0.15])
    if kind == "capsule":
        return kind, np.array([rng.uniform(0.08, 0.13), *[rng.uniform(0.012, 0.018)] * 2])
    width = rng.uniform(0.018, 0.04)
    if kind == "cylinder":
        return kind, np.array([width, width, rng.uniform(0.012, 2 * width)])
    return kind, np.array([rng.uniform(width, 0.065), width, rng.uniform(0.01, 0.04)])


@dataclass
class Trial:
    """One thing. `refusal` and `verified` are the agent's word, and the rest is MuJoCo's."""

    description: str
    refusal: Refusal | None = None
    verified: bool = False
    inside: bool = False
    disturbed: int = 0  # other things
    touched: tuple[str, ...] = ()  # by the arm, of the table, the bowl and the bottle


class Tidier(Owner):
    """Lays the table, and clicks on each thing and on the bowl."""

    def where(self, name):
        return self.sim.arm.data.body(name).xpos.copy()

    def lay(self):
        """Things for which the table has no room are drawn again."""
        self._draw_things()
        while not any(self._scatter() for _ in range(100)):
            self._draw_things()

    def _draw_things(self):
        rng, arm = self.rng, self.sim.arm
        bottle = "cylinder", np.array([0.055, 0.055, rng.uniform(0.1, 0.17)])
        self.shapes = {BOWL: (BOWL, BOWL_SIZE), BOTTLE: bottle}
        self.shapes |= {name: draw_thing(rng) for name in THINGS}
        for name, (kind, size) in self.shapes.items():
            if name != BOWL:
                reshape(arm.model, name, kind, size)
            saturation = rng.uniform(0.4, 0.9) if rng.random() < 0.75 else 0.05
            colour = colorsys.hsv_to_rgb(rng.random(), saturation, rng.uniform(0.25, 0.95))
            arm.model.geom_rgba[arm.model.geom_bodyid == arm.model.body(name).id, :3] = colour

    def _scatter(self):
        """Whether all have found a place, with the middles of those to be clicked in view."""
        laid = {}
        for name, (_, size) in self.shapes.items():
            radius = size[0] / 2
            distances, bearings = (self.rng.uniform(*r, 50) for r in PLACES.get(name, ELSEWHERE))
            spots = distances * np.exp(1j * bearings)
            for other, room in laid.items():
                spots = spots[np.abs(spots - other) > radius + room + GAP]
            if not len(spots):
                return False
            laid[spots[0]] = radius
            yaw = self.rng.uniform(0, np.pi)
            put(self.sim.arm, name, [spots[0].real, spots[0].imag, size[2] / 2], yaw)
        mujoco.mj_forward(self.sim.arm.model, self.sim.arm.data)
        return all(map(self._shows, [BOWL, *THINGS]))

    def _shows(self, name):
        model, data = self.sim.arm.model, self.sim.arm.data
        eye, hit = self.sim.world_from_camera[:3, 3].copy(), np.zeros(1, np.int32)
        mujoco.mj_ray(model, data, eye, self.where(name) - eye, None, 1, -1, hit)
        return model.geom_bodyid[hit[0]] == model.body(name).id

    async def tidy(self, name, bowl):
        kind, size = self.shapes[name]
        waiting = THINGS[THINGS.index(name) + 1 :]
        others = {other: self.where(other) for other in (BOWL, BOTTLE, *waiting)}
        sides = " x ".join(f"{1000 * side:.0f}" for side in size)
        trial = Trial(f"{kind} of {sides} mm at {self.where(name)[:2].round(3)}")
        touches = self.sim.arm.touches.copy()
        try:
            await self.client.pick(pixel=self.click(self.where(name)))
            trial.verified = (await self.client.place(pixel=bowl)).verified
        except Refusal as refusal:
            trial.refusal = refusal
        trial.inside = norm((self.where(name) - self.where(BOWL))[:2]) < BOWL_SIZE[0] / 2
        trial.disturbed = sum(norm(self.where(key) - at) > PUSHED for key, at in others.items())
        if trial.refusal and (await self.client.state()).holding:  # the owner takes it
            trial.inside = False
            put(self.sim.arm, name, [PARKING[0], 0.3 * THINGS.index(name), PARKING[1] + 0.05])
            with suppress(Refusal):  # it says that it has lost its load
                await self.client.grip(1.0)
        try:
            await self.client.go("home")
        except Refusal as refusal:
            print(f"  not home: {refusal}", flush=True)
        met = set().union(*(self.sim.arm.touches - touches))
        trial.touched = tuple(met & {"world", BOWL, BOTTLE})
        return trial


async def measure(folder, count, moves, seed):
    options = MujocoOptions(model=write_model(folder), speedup=100, fps=40, seed=seed)
    trials = []
    with closing(StillSimulation(options)) as sim:
        async with learned_arm(folder, sim, Tidier, moves, seed) as owner:
            for number in range(count):
                if not number % len(THINGS):
                    owner.lay()
                    await until(sim.is_shown)
                    bowl = owner.click(owner.where(BOWL))
                trials.append(trial := await owner.tidy(THINGS[number % len(THINGS)], bowl))
                if trial.refusal or trial.disturbed or trial.touched or not trial.inside:
                    print(f"  {number}: {trial}", flush=True)
    return trials, sim


def main():
    trials, sim = run(measure, __doc__, "--things")
    successes = [trial for trial in trials if not trial.refusal]
    print(f"in the bowl: {sum(trial.inside for trial in trials)} of {len(trials)}")
    print(f"called a success: {len(successes)}, verified: {sum(t.verified for t in successes)}")
    print(f"failures reported as successes: {sum(not trial.inside for trial in successes)}")
    print(f"failures reported: {dict(Counter(t.refusal.reason for t in trials if t.refusal))}")
    print(f"other things pushed by 5 mm: {sum(trial.disturbed for trial in trials)}")
    for name, what in ("world", "table"), (BOWL, BOWL), (BOTTLE, BOTTLE):
        ticks = sum(ticks for pair, ticks in sim.arm.touches.items() if name in pair)
        print(f"contacts with the {what}, counted every 10 ms: {ticks}")
    seconds = time.process_time() + sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    print(f"this run rendered {sim.rendered} pictures, and took {seconds:.0f} s of processor time")


if __name__ == "__main__":
    main()

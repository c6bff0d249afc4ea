"""The demo's scenario, run with an embedded broker, the simulator and the real agent."""

from __future__ import annotations

import asyncio
import contextlib
import tempfile
from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from PIL.Image import Image
from rich.progress import track

from kinself.client import Client, Refusal
from kinself.daemon.agent import serve
from kinself.devices.sim.faults import InjectedFault
from kinself.devices.sim.ground_truth import GroundTruthArm
from kinself.devices.sim.options import SimOptions, ThingSpec
from kinself.devices.sim.simulator import Simulator
from kinself.devices.sim.table_arm import TableArm
from kinself.devices.sim.table_camera import TableCamera
from kinself.geometry import Array, norm
from kinself.mqtt.embedded_broker import embedded_broker
from kinself.protocol.requests.objects import SeenObject
from kinself.settings import Settings

MOVES = 26
SLIP_DEGREES = 10
GOALS = (0.18, -0.02, 0.26), (0.12, 0.25, 0.25), (0.2, 0.24, 0.2)
THINGS = [
    ThingSpec(
        name="bowl", shape="bowl", colour="turquoise", at=(0.14, 0), size=(0.12, 0.12, 0.035)
    ),
    ThingSpec(
        name="bottle", shape="cylinder", colour="purple", at=(0.2, 0.115), size=(0.05, 0.05, 0.15)
    ),
    ThingSpec(
        name="brick", shape="box", colour="red", at=(0.19, 0.24), size=(0.05, 0.026, 0.022), yaw=1.7
    ),
    ThingSpec(
        name="lid", shape="cylinder", colour="yellow", at=(0.13, 0.32), size=(0.034, 0.034, 0.02)
    ),
]


@dataclass
class Transfer:
    """One thing, put into the bowl."""

    name: str
    picture: Image  # the camera's, with the thing lifted
    objects: list[SeenObject]  # as the agent knew them then
    way: Array  # (k, 2): the fingertips' pixels as they carried it; NaN behind the bottle
    in_bowl: bool  # truly


@dataclass
class DemoResult:
    """What the plot shows."""

    curve: list[tuple[int, float, float]] = field(default_factory=list)  # moves, true, expected
    transfers: list[Transfer] = field(default_factory=list)
    slipped_at: int = 0
    diagnosis: str = ""


@contextlib.asynccontextmanager
async def _robot(seed: int) -> AsyncIterator[tuple[Client, Simulator]]:
    options = SimOptions(
        noise=0.0005,
        turn_noise=0.003,
        delay=0.01,
        fps=60,
        speedup=200,
        seed=seed,
        cubes=[],
        things=THINGS,
    )
    with tempfile.TemporaryDirectory() as folder:
        async with embedded_broker() as broker:
            settings = Settings(
                broker=broker,
                state_dir=Path(folder),
                tip=options.tip,
                base=options.base,
                preset="so101",
                table=True,
                settle=0.01,
            )
            simulator = Simulator(settings, GroundTruthArm.load("so101"), options)
            shutdown = asyncio.Event()
            services = asyncio.gather(serve(settings, shutdown), simulator.run(shutdown))
            try:
                async with Client(broker) as client:
                    yield client, simulator
            finally:
                shutdown.set()
                await services


async def run_demo(seed: int) -> DemoResult:
    """Learn, tidy one thing away, slip a horn, diagnose, and tidy the other away."""
    print("A simulated SO-101, built a little wrong, stands on a table with four unmarked things.")
    print("The agent has the maker's figures, and a camera with 0.5 mm of noise.\n")
    async with _robot(seed) as (client, simulator):
        demo = _Demo(client, simulator, np.random.default_rng(seed))
        await demo.learn()
        await demo.survey()
        await demo.transfer("brick")
        await demo.slip()
        reporting = asyncio.create_task(demo.report_recovery())
        try:
            await demo.reach()
            await demo.transfer("lid")
        finally:
            reporting.cancel()
        await demo.measure()
        pushed = norm(demo.arm.scene.things["bottle"].centre[:2] - THINGS[1].at) > 0
        print("\nIt hit something." if demo.arm.contacts or pushed else "\nIt hit nothing.")
    return demo.result


class _Demo:
    """The steps. Each prints what happened, judged by the simulator's truth."""

    def __init__(self, client: Client, simulator: Simulator, rng: np.random.Generator) -> None:
        assert isinstance(simulator.arm, TableArm)
        assert isinstance(simulator.camera, TableCamera)
        self.result = DemoResult()
        self.arm = simulator.arm
        self._camera = simulator.camera
        self._client = client
        self._simulator = simulator
        low, high = self.arm.body.limits
        self._test_set = rng.uniform(low, high, (100, len(low)))

    async def measure(self) -> None:
        """Adds the marker's RMS error, over the whole joint range, to the curve."""
        with contextlib.suppress(Refusal):  # untrained, for the first few moves
            poses = await self._client.predict(self._test_set)
            true = self.arm.body.tips(self._test_set)[:, :3, 3]
            error = np.sqrt(np.mean(norm([pose.position for pose in poses] - true) ** 2))
            expected = np.sqrt(np.mean([(pose.sigma or 0) ** 2 for pose in poses]))
            self.result.curve.append((self.arm.moves, error, expected))

    async def learn(self) -> None:
        for _ in track(range(MOVES), "Learning"):
            await self._client.learn(moves=1)
            await self.measure()
        _, error, expected = self.result.curve[-1]
        print(
            f"After {MOVES} moves its true error is {error * 1000:.1f} mm. "
            f"It expects {expected * 1000:.1f} mm."
        )

    async def survey(self) -> None:
        await self._client.go("home")
        print("\nFrom their outlines in the one picture, it knows:")
        for each in await self._client.objects():
            error = min(norm(each.position - true.top) for true in self.arm.scene.things.values())
            kind = " ".join(filter(None, ["hollow" * each.hollow, each.colour, each.shape]))
            print(
                f"  {each.id}: a {kind}, {each.height * 1000:.0f} mm high. "
                f"Its true error is {error * 1000:.1f} mm"
            )

    async def transfer(self, name: str) -> None:
        thing, bowl = (self.arm.scene.things[each] for each in (name, "bowl"))
        await self._client.go("home")
        objects = await self._client.objects()
        ids = {each.colour: each.id for each in objects}
        print(f"\nPicking object {ids[thing.colour]}, to place it in object {ids[bowl.colour]}:")
        await self._client.pick(object=ids[thing.colour])
        picture = self._camera.picture()
        self.arm.carried.clear()
        await self._client.place(object=ids[bowl.colour])
        way = np.array([self._camera.pixel(point) for point in self.arm.carried])
        eye, bottle = self._camera.world_from_camera[:3, 3], self.arm.scene.things["bottle"]
        way[[bottle.penetration(np.linspace(at, eye, 200))[0] > 0 for at in self.arm.carried]] = (
            np.nan
        )
        in_bowl = bool(bowl.level_under(thing))
        print(
            f"  The {name} went past the bottle, and lies {'in' if in_bowl else 'beside'} the bowl."
        )
        self.result.transfers.append(Transfer(name, picture, objects, way, in_bowl))

    async def slip(self) -> None:
        print(f"\nThe elbow's horn slips by {SLIP_DEGREES}°, and nobody tells the agent.")
        await self._client.go("home")
        await self.measure()
        size = np.radians(SLIP_DEGREES)
        self._simulator.inject(InjectedFault(cause="joint_offset", joint="elbow_flex", size=size))
        self.result.slipped_at = self.arm.moves
        await self.measure()

    async def reach(self) -> None:
        """Ordinary goals, well above the table, in which the agent sees that its model is wrong."""
        for goal in GOALS:
            status = await self._client.reach(goal, tolerance=0.005)
            error = norm(self.arm.tip()[:3, 3] - goal)
            moves = f"{status.moves} move{'' if status.moves == 1 else 's'}"
            print(f"  Reached {goal} in {moves}, with a true error of {error * 1000:.1f} mm")

    async def report_recovery(self) -> None:
        """Prints what the agent says of its body, and measures after each sample."""
        samples = 0
        async for topic, fields in self._client.watch():
            if topic == "event" and fields["type"].startswith("body_"):
                print(f"  {fields['type']}: {fields['message']}")
                self.result.diagnosis = fields["message"]
            elif topic == "state" and fields["samples"] > samples:
                samples = fields["samples"]
                await self.measure()

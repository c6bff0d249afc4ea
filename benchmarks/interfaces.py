"""Times the features through each interface: python -m benchmarks.interfaces [small | large]

Times are by the wall clock, so run it on a quiet machine. It needs Linux.
"""

import asyncio
import contextlib
import itertools
import json
import multiprocessing
import sys
import tempfile
import time
from collections import defaultdict
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.owner import INTERFACES, Owner, python
from kinself.cli.common import log_to_stderr, run_until_signal
from kinself.cli.routine_file import text_of
from kinself.client import Client
from kinself.devices.sim.ground_truth import GroundTruthArm
from kinself.devices.sim.options import COLOURS, SimOptions, ThingSpec
from kinself.devices.sim.simulator import Simulator
from kinself.devices.sim.so101 import FOOT
from kinself.settings import Address
from kinself.store import database
from tests.support.live import Mosquitto
from tests.support.table import CAMERA

REPEATS = 3
MAX_RATIO = 3.0  # of `kinself stop` and `status`, to a Python that only imports paho
MOVES = 30  # whose samples are then copied
SPOTS = [0.17, 0.07], [0.18, 0.13]  # the thing that is picked goes to and fro
ABOVE = [0.14, 0.1, 0.15], [0.14, 0.2, 0.15]
PIXEL = [640, 400]
NOT_IN_MCP = "learn", "look_at", "move_joints"


@dataclass(frozen=True)
class Size:
    """How much there is of each input."""

    objects: int
    boxes: int
    steps: int  # of a routine
    samples: int
    points: int  # configurations of a `predict`; a path has half as many corners
    shown: int  # seconds for which the arm is taught


SIZES = {"small": Size(1, 1, 2, MOVES, 4, 1), "large": Size(40, 200, 2000, 100_000, 2000, 10)}


def things(count):
    """A cube with room around it, and small boxes and cylinders in rows."""
    rows = itertools.product(np.arange(-0.02, 0.3, 0.045), np.arange(-0.1, 0.42, 0.045))
    clear = [*SPOTS, FOOT[:2], (0.0, 0.0), (0.05, 0.12)]
    free = [at for at in rows if min(np.hypot(*np.subtract(clear, at).T)) > 0.07]
    places = [SPOTS[0], *sorted(free, key=lambda at: np.hypot(*(at - FOOT[:2])))]
    shapes = itertools.cycle(["box", "cylinder"])
    return [
        ThingSpec(name=str(n), shape=shape, colour=colour, at=at, size=[0.02 if n else 0.03] * 3)
        for n, at, shape, colour in zip(range(count), places, shapes, itertools.cycle(COLOURS))
    ]


def box(rng):
    """Within reach, behind the arm."""
    low = FOOT + rng.uniform([-0.35, -0.3, 0], [-0.2, 0.3, 0.4])
    return {"min": low.tolist(), "max": (low + 0.03).tolist()}


def simulate(broker, objects):
    log_to_stderr("error")
    options = SimOptions(**CAMERA, cubes=[], things=things(objects), delay=0.01, speedup=30)
    simulator = Simulator(Address(broker=broker), GroundTruthArm.load("so101"), options)
    run_until_signal(simulator.run)


def copy_samples(folder, count):
    columns = "time, outcome, commanded, measured, approach, tip, camera, markers, sightings"
    with contextlib.closing(database.connect(folder, write=True)) as store, store:
        while (missing := count - store.execute("SELECT count(*) FROM stops").fetchone()[0]) > 0:
            copy = f"INSERT INTO stops ({columns}) SELECT {columns} FROM stops LIMIT ?"
            store.execute(copy, (missing,))


def spaced(*lists):
    return " ".join(f"{value:.5f}" for values in lists for value in values)


def requests(size, folder, rng):
    """The verb and its fields, the shell's words, and MCP's tool."""
    steps = [{"kind": "reach", "position": at.tolist()} for at in np.linspace(*ABOVE, size.steps)]
    (file := folder / "long.toml").write_text(text_of(steps))
    target, corners = {"position": ABOVE[0]}, box(rng)
    words = f"keepout set 0 --min {spaced(corners['min'])} --max {spaced(corners['max'])}"
    pick = [{"kind": "pick", "position": [*SPOTS[0], 0.03]}]
    return [
        ("state", {}, "status", "status"),
        ("stop", {}, "stop", "stop"),
        ("predict", {"joints": rng.uniform(-1, 1, (size.points, 5)).tolist()}, None, None),
        ("solve", target, None, None),
        ("plan", target, None, None),
        ("preview", {"goals": [*pick, {"kind": "place", "position": [*SPOTS[1], 0]}]}, None, None),
        ("locate", {"pixel": PIXEL}, f"locate {spaced(PIXEL)}", "locate"),
        ("objects", {}, "objects", None),
        ("snapshot", {}, f"snapshot {folder}/picture.jpg", "look"),
        ("scene", {}, None, None),
        ("camera/list", {}, None, None),
        ("tool/list", {}, "tool list", None),
        ("body/list", {}, "body list", None),
        ("pose/save", {"name": "here"}, "pose save here", None),
        ("keepout/set", {"name": "0", **corners}, words, None),
        ("keepout/list", {}, "keepout list", None),
        ("routine/set", {"name": "long", "steps": steps}, f"routine load long {file}", None),
        ("routine/show", {"name": "long"}, "routine show long", None),
        ("export", {"format": "model"}, f"save {folder}/saved.model", None),
        ("export", {"format": "urdf"}, f"export {folder}/saved.model", None),
        ("learner/list", {}, "learner list", None),
        ("learner/use", {"name": "screw"}, "learner use screw", None),
    ]  # fmt: skip


def goals(size):
    """Rounds of goals that end as they began. Each is as a request above, with no tool."""
    path = np.linspace(*ABOVE, size.points // 2).tolist()
    looking, joints = {"position": [0.3, 0.1, 0], "tool": "fingertips"}, [0.3, 0, 0, 0, 0, 1]
    there, back = (
        [
            ("pick", {"position": [*start, 0.03]}, f"pick {spaced(start)} 0.03"),
            ("place", {"position": [*end, 0]}, f"place {spaced(end)} 0"),
            ("grip", {"opening": 1}, "grip 1"),
            ("learn", {"moves": 1}, "learn --moves 1"),
            ("go", {"pose": "home"}, "go home"),
            ("reach", {"position": ABOVE[0]}, f"reach {spaced(ABOVE[0])}"),
            ("follow", {"path": [{"position": at} for at in path]}, f"follow {spaced(*path)}"),
            ("look_at", looking, f"look-at {spaced(looking['position'])} --tool fingertips"),
            ("move_joints", {"joints": joints}, f"move-joints {spaced(joints)}"),
            ("go", {"pose": "home"}, "go home"),
        ]
        for start, end in (SPOTS, SPOTS[::-1])
    )
    return itertools.cycle([there, back])


async def seconds(call):
    began = time.perf_counter()
    await call()
    return time.perf_counter() - began


class Bench:
    """Fills `times`: for each row's title and each interface, a list of seconds."""

    def __init__(self, owner):
        self.owner = owner
        self.times = defaultdict(lambda: [[] for _ in INTERFACES])

    async def request(self, name, fields, *how):
        row = self.times[f"{name}: {fields['format']}" if name == "export" else name]
        for _ in range(REPEATS):
            for times, call in zip(row, self.owner.ways(name, fields, *how), strict=True):
                if call and sum(times) < 0.5:
                    await asyncio.sleep(0.5 * (name == "snapshot"))  # a camera gives two a second
                    times.append(await seconds(call))
                    if name == "stop":
                        await self.owner.client.resume()

    async def goal(self, interface, kind, fields, words):
        if call := self.owner.ways(kind, fields, words, kind not in NOT_IN_MCP and kind)[interface]:
            results, first = [], self.owner.expect("arm/command")
            self.owner.expect("arm/result", lambda _: results.append(time.perf_counter())).close()
            began = time.perf_counter()
            await call()
            self.times[f"{kind}: before"][interface].append((await first)[0] - began)
            self.times[f"{kind}: after"][interface].append(time.perf_counter() - results[-1])

    async def routine(self):
        """All its steps are checked before the first. It is then cancelled."""
        calls = self.owner.ways("run", {"name": "long"}, "routine run long", "run")
        for times, call in zip(self.times["run: before"], calls, strict=True):
            first, began = self.owner.expect("arm/command"), time.perf_counter()
            running = asyncio.create_task(call())
            times.append((await first)[0] - began)
            await self.owner.client.request("cancel")
            await asyncio.gather(running, return_exceptions=True)
            await self.owner.client.go("home")

    async def by_hand(self, kind, fields, shown=0):
        """Until the arm is limp, and from `teach/end` on. A hand swings it once a second."""
        words = " ".join([kind, *fields.values()])
        for interface, call in enumerate(
            self.owner.ways(kind, fields | {"held": True}, words, None)
        ):
            if call:
                limp = self.owner.expect("goal/status", lambda status: status.get("progress"))
                began, running = time.perf_counter(), asyncio.create_task(call())
                self.times[f"{kind}: before"][interface].append((await limp)[0] - began)
                for second in range(shown):
                    swing = {"joints": [0.3 * (-1) ** second, 0, 0, 0, 0, 1]}
                    self.owner.connection.send("sim/guide", json.dumps(swing).encode())
                await asyncio.sleep(shown)
                began = time.perf_counter()
                await asyncio.gather(self.owner.client.request("teach/end"), running)
                self.times[f"{kind}: after"][interface].append(time.perf_counter() - began)
                await self.owner.client.go("home")

    async def against_paho(self):
        """They take turns, so that a busy machine slows them alike."""
        calls = [partial(python, sys.executable, "-c", "import paho.mqtt.client")]
        calls += [partial(self.owner.by_shell, word) for word in ("stop", "status")]
        rounds = [[await seconds(call) for call in calls] for _ in range(15)]
        await self.owner.client.resume()
        bare, stop, status = np.median(rounds, axis=0)
        print(f"import paho: {1000 * bare:.0f} ms; stop: {stop / bare:.2f} times that;", end=" ")
        print(f"status: {status / bare:.2f} times")
        return max(stop, status) <= MAX_RATIO * bare


async def measure(broker, folder, size):
    rng = np.random.default_rng(0)
    (folder / "kinself.toml").write_text(f'broker = "{broker.url}"\nstate_dir = "arm"\n')
    spawning = multiprocessing.get_context("spawn")
    simulator = spawning.Process(target=simulate, args=(broker.url, size.objects))
    async with Owner(broker, folder, "arm") as owner:
        there = owner.expect("state", lambda state: state["arm_online"] and state["camera_online"])
        simulator.start()
        owner.callback(simulator.kill)
        await owner.start_agent()
        await there
        owner.client = client = await owner.enter_async_context(Client(broker.url))
        await client.learn(MOVES)
        await client.go("home")
        for number in range(size.boxes):
            await client.request("keepout/set", name=str(number), **box(rng))
        owner.process.terminate()
        await asyncio.to_thread(owner.process.wait)
        copy_samples(owner.folder, size.samples)

        bench = Bench(owner)
        bench.times["the agent's start"][0].append(await owner.start_agent())
        await owner.open_interfaces()
        print(f"{size}: {len(await client.objects())} objects are seen.")
        for request in requests(size, folder, rng):
            await bench.request(*request)
        for interface, its_goals in zip(range(len(INTERFACES)), goals(size), strict=False):
            for goal in its_goals:
                await bench.goal(interface, *goal)
        await bench.routine()
        await bench.by_hand("limp", {})
        await bench.by_hand("teach", {"name": "shown"}, size.shown)
        within = await bench.against_paho()
        for words in ["samples"], ["backup", folder / "backup"], ["restore", folder / "backup"]:
            bench.times[words[0]][0].append(await seconds(partial(owner.by_shell, *words)))
        return bench.times, within


def main(names=()):
    log_to_stderr("error")
    found = []
    for name in names or SIZES:
        with tempfile.TemporaryDirectory() as folder:
            broker = Mosquitto(Path(folder))
            broker.start()
            try:
                found.append(asyncio.run(measure(broker, Path(folder), SIZES[name])))
            finally:
                broker.kill()
    tables, within = zip(*found, strict=True)
    print(f"| median ms: {' / '.join(names or SIZES)} | {' | '.join(INTERFACES)} |")
    for title in tables[0]:
        cells = (
            " / ".join(f"{1000 * np.median(times):.0f}" for times in sizes if times)
            for sizes in zip(*(table[title] for table in tables), strict=True)
        )
        print(f"| {title} | {' | '.join(cells)} |")
    sys.exit(0 if all(within) else "A limit was exceeded.")


if __name__ == "__main__":
    main(sys.argv[1:])

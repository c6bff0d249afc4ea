"""The agent as a service, on Mosquitto: python -m benchmarks.service [PART ...]

Times are by the wall clock, so run it on a quiet machine. It needs Linux.
"""

import asyncio
import contextlib
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from kinself.cli.common import log_to_stderr
from kinself.mqtt.connection import Connection
from kinself.settings import Address
from tests.support.live import KINSELF, Mosquitto
from tests.support.processes import children, cpu_seconds, megabytes
from tests.support.stores import DESK, LAYOUT, fill

LARGE_STORE, ROBOTS = 100_000, 10
IDLE_SECONDS = 10

SPINNING = """
import time
from kinself.learning import Learner

class Spinning(Learner):
    trained = False

    def learn(self, samples): ...

    def predict(self, joints): ...

    def describe(self):
        end = time.monotonic() + 25
        while time.monotonic() < end:
            pass
        return {}
"""
FLOOD = """
import json, sys, time
from paho.mqtt.client import CallbackAPIVersion, Client
client = Client(CallbackAPIVersion.VERSION2)
client.connect("127.0.0.1", int(sys.argv[1]))
pose = {"position": [0.1, 0.2, 0.5], "orientation": {"x": 0.0, "y": 0.6, "z": 0.0, "w": 0.8}}
frame, due = json.dumps({"age": 0.03, "markers": [{"id": i, **pose} for i in "07"]}), time.time()
while True:
    client.publish("kinself/flooded/camera/flood/observation", frame)
    due += 1 / 1000
    time.sleep(max(0, due - time.time()))
"""
ECHO = """
import socket, sys
from paho.mqtt.client import CallbackAPIVersion, Client
client = Client(CallbackAPIVersion.VERSION2)
client.on_message = lambda client, _, message: client.publish("kinself/echo/pong", "{}", 1)
client.connect("127.0.0.1", int(sys.argv[1]))
client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
client.subscribe("kinself/echo/ping", 1)
client.publish("kinself/echo/status", '{"online": true}', 1)
client.loop_forever()
"""


class Robot(contextlib.AsyncExitStack):
    """One robot's processes, and the owner's connection."""

    TOPICS = "status", "state", "health", "goal/status", "response/#", "arm/command", "arm/halt"
    TOPICS += ("pong",)

    def __init__(self, broker, folder, name):
        super().__init__()
        self.broker, self.folder, self._name = broker, folder / name, name
        self._waiters = []
        self.connection = Connection(
            Address(broker=broker.url, robot=name), self.TOPICS, self._on_message
        )

    async def __aenter__(self):
        self.callback(asyncio.create_task(self.connection.run()).cancel)
        while not self.connection.connected:
            await asyncio.sleep(0.01)
        return self

    def _on_message(self, topic, payload, _retained):
        now = time.perf_counter()
        for wanted, holds, future in self._waiters:
            if wanted == topic and not future.done():
                fields = payload if topic.endswith("snapshot") else json.loads(payload)
                if holds(fields):
                    future.set_result((now, fields))
        self._waiters = [waiter for waiter in self._waiters if not waiter[2].done()]

    def expect(self, topic, holds=lambda _fields: True):
        """Awaiting it gives the time of arrival and the fields."""
        future = asyncio.get_running_loop().create_future()
        self._waiters.append((topic, holds, future))
        return asyncio.wait_for(future, 300)

    def spawn(self, *command):
        process = subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL)
        self.callback(process.wait)
        self.callback(process.kill)
        return process

    def kinself(self, *words):
        return self.spawn(*KINSELF, *words, "--broker", self.broker.url, "--robot", self._name)

    async def agent(self, *flags):
        """Returns the seconds until it is online."""
        online, began = self.expect("status", lambda status: status["online"]), time.perf_counter()
        frames = "--tip", 7, "--base", 0, "--settle", 0.01, "--no-table"
        self.process = self.kinself(
            "run", "--state-dir", self.folder, "--log-level", "error", *frames, *flags
        )
        return (await online)[0] - began

    async def with_simulator(self, fps):
        there = self.expect("state", lambda state: state["arm_online"] and state["camera_online"])
        self.kinself("sim", "--fps", fps, "--speedup", 100, "--delay", 0.01)
        await self.agent()
        await there

    @property
    def pids(self):
        return [self.process.pid, *children(self.process.pid)]

    async def timed(self, topic, message, answer):
        arrival, began = self.expect(answer), time.perf_counter()
        self.connection.send(topic, json.dumps(message).encode())
        return (await arrival)[0] - began

    async def goal(self, **goal):
        """Returns the seconds to its first command, once it has succeeded."""
        end = self.expect("goal/status", lambda status: "moves" in status)
        first = asyncio.create_task(self.timed("goal", goal, "arm/command"))
        if (status := (await end)[1])["state"] != "succeeded":
            raise RuntimeError(status)
        return await first


def report(what, found, target=None):
    print(f"{what:<62}{found}" + (f"  (target: {target})" if target else ""), flush=True)


def spread(seconds):
    median, high = np.percentile(seconds, [50, 99]) * 1000
    return f"median {median:.1f} ms, 99th percentile {high:.1f} ms, of {len(seconds)}"


def poses(count, seed=0):
    home = np.array(DESK.info.home)
    anywhere = np.random.default_rng(seed).uniform(LAYOUT.low, LAYOUT.high, (count, len(home)))
    return (home + anywhere) / 2


async def stop(broker, folder):
    async with Robot(broker, folder, "flooded") as robot:
        fill(robot.folder, 100)
        (robot.folder / "plugins").mkdir()
        (robot.folder / "plugins" / "spinning.py").write_text(SPINNING)
        robot.spawn(sys.executable, "-c", FLOOD, broker.port)
        await robot.agent("--learner", "spinning")
        robot.connection.send("request/learner/describe", b"{}")
        health = asyncio.ensure_future(robot.expect("health"))
        worker, delays, rng = robot.pids[1], [], np.random.default_rng(0)
        busy, began = cpu_seconds(worker), time.perf_counter()
        for _ in range(500):
            delays.append(await robot.timed("stop", {}, "arm/halt"))
            await robot.timed("request/resume", {}, "response/resume")  # after the stop's last halt
            await asyncio.sleep(rng.uniform(0.01, 0.03))
        busy = (cpu_seconds(worker) - busy) / (time.perf_counter() - began)
        load = f"{(await health)[1]['frames_per_second']:.0f} frames/s, learner at {busy:.0%} CPU"
        report(f"stop to arm/halt ({load})", spread(delays), "50 ms at the 99th")


async def start(broker, folder):
    fill(folder / "large", LARGE_STORE)
    for how in ("first start", "restart", "restart"):
        async with Robot(broker, folder, "large") as robot:
            seconds = await robot.agent()
            cpu = sum(map(cpu_seconds, robot.pids))
            peak = sum(megabytes(pid, "VmHWM") for pid in robot.pids)
            found = f"ready in {seconds:.2f} s ({cpu:.2f} s of CPU), at most {peak:.0f} MB"
            report(f"{LARGE_STORE:,} samples, {how}", found, "3 s, 300 MB")
            robot.process.terminate()
            await asyncio.to_thread(robot.process.wait)


async def idle(broker, folder):
    fill(folder / "idle", 100)
    async with Robot(broker, folder, "idle") as robot:
        await robot.with_simulator(fps=30)
        before = sum(map(cpu_seconds, pids := robot.pids))
        await asyncio.sleep(IDLE_SECONDS)
        share = (sum(map(cpu_seconds, pids)) - before) / IDLE_SECONDS
        report("idle at 30 frames/s, agent and worker", f"{share:.1%} of a core", "3%")


async def goals(broker, folder):
    async with Robot(broker, folder, "echo") as echo:
        there = echo.expect("status")
        echo.spawn(sys.executable, "-c", ECHO, broker.port)
        await there
        delays = [await echo.timed("ping", {}, "pong") for _ in range(200)]
        report("a bare QoS 1 round trip through a trivial client", spread(delays))
    fill(folder / "goals", 100)
    async with Robot(broker, folder, "goals") as robot:
        await robot.with_simulator(fps=100)
        for kind, field, values in (
            ("move_joints", "joints", poses(40)),
            ("reach", "position", DESK.tips(poses(40, 1))[:, :3, 3]),
        ):
            for pause, when in ((0.1, "after a pause"), (0, "back to back")):
                delays = []
                for value in values.tolist():
                    await asyncio.sleep(pause)
                    delays.append(await robot.goal(kind=kind, **{field: value}))
                report(f"{kind} to first command, {when}", spread(delays), "a median of 25 ms")


async def fleet(broker, folder):
    async with contextlib.AsyncExitStack() as stack:
        names = [f"robot{number}" for number in range(ROBOTS)]
        robots = [await stack.enter_async_context(Robot(broker, folder, name)) for name in names]
        await asyncio.gather(*(robot.with_simulator(fps=30) for robot in robots))

        async def work(number, robot):
            await robot.goal(kind="learn", moves=12)
            for tip in DESK.tips(poses(3, number))[:, :3, 3]:
                await robot.goal(kind="reach", position=tip.tolist())

        began = time.perf_counter()
        await asyncio.gather(*(work(number, robot) for number, robot in enumerate(robots)))
        seconds = time.perf_counter() - began
        memory = np.mean([sum(map(megabytes, robot.pids)) for robot in robots])
        found = f"all succeeded in {seconds:.1f} s, {memory:.0f} MB a robot"
        report(f"{ROBOTS} robots at once: learn 12 moves, then reach 3 targets", found)
        delays = [await robot.timed("stop", {}, "arm/halt") for robot in robots * 10]
        report(f"{ROBOTS} robots: stop to arm/halt", spread(delays))


PARTS = {part.__name__: part for part in (stop, start, idle, goals, fleet)}


def main(names=()):
    log_to_stderr("error")
    with tempfile.TemporaryDirectory() as folder:
        broker = Mosquitto(Path(folder))
        broker.start()
        try:
            for name in names or PARTS:
                asyncio.run(PARTS[name](broker, Path(folder)))
        finally:
            broker.kill()


if __name__ == "__main__":
    main(sys.argv[1:])

"""A real Mosquitto on loopback, with the agent and the simulator as the tests need them."""

import asyncio
import contextlib
import json
import os
import shutil
import socket
import subprocess
import sys
import time
import uuid

import pytest

from kinself.client import Client
from kinself.daemon.agent import serve
from kinself.devices.sim.ground_truth import GroundTruthArm
from kinself.devices.sim.options import SimOptions
from kinself.devices.sim.simulator import Simulator
from kinself.mqtt.connection import Connection
from kinself.settings import Address, Settings

KINSELF = [sys.executable, "-m", "kinself"]
FAST = {"delay": 0.01, "fps": 200, "speedup": 300}
PATIENCE = 90  # seconds; only a failing test waits that long


def missing(what):
    """Skips the test, except in CI, where a skip would hide that nothing was tested."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{what} is not installed")


def need_program(name):
    return shutil.which(name) or shutil.which(name, path="/usr/sbin") or missing(name)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Mosquitto:
    def __init__(self, folder, config="allow_anonymous true\n"):
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self._file = folder / "mosquitto.conf"
        self._file.write_text(f"listener {self.port} 127.0.0.1\nset_tcp_nodelay true\n{config}")

    def start(self):
        program = need_program("mosquitto")
        self._process = subprocess.Popen([program, "-c", self._file], stderr=subprocess.DEVNULL)
        while self._process.poll() is None:
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", self.port)) == 0:
                    return
            time.sleep(0.01)
        raise RuntimeError("Mosquitto did not start")

    def kill(self):
        self._process.kill()
        self._process.wait()


async def until(condition, seconds=PATIENCE):
    async with asyncio.timeout(seconds):
        while not (value := condition()):
            await asyncio.sleep(0.005)
    return value


class Tap:
    """Receives all of a robot's topics but the camera's, and publishes anything."""

    def __init__(self, address):
        self.received = []
        topics = ["status", "state", "event", "goal/status", "response/#", "arm/#"]
        self.connection = Connection(address, topics, self._on_message)

    def _on_message(self, topic, payload, _retained):
        with contextlib.suppress(ValueError):
            self.received.append((topic, json.loads(payload)))

    def send(self, topic, message, **options):
        payload = message if isinstance(message, bytes) else json.dumps(message).encode()
        self.connection.send(topic, payload, **options)

    def all(self, topic, since=0, /, **fields):
        return [
            message
            for name, message in self.received[since:]
            if name == topic and all(message.get(key) == value for key, value in fields.items())
        ]

    async def wait(self, topic, since=0, /, **fields):
        return (await until(lambda: self.all(topic, since, **fields)))[0]

    async def catch_up(self):
        """Waits for all that the broker has passed on so far, to whatever client."""
        self.send("response/tap", {"id": (name := uuid.uuid4().hex)})
        await self.wait("response/tap", id=name)

    async def insist(self, verb):
        """Repeats a request until it succeeds: a flood makes the broker or the agent drop some."""
        name, since = uuid.uuid4().hex, len(self.received)
        async with asyncio.timeout(PATIENCE):
            while True:
                self.send(f"request/{verb}", {"id": name})
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(0.5):
                        return await self.wait(f"response/{verb}", since, id=name, ok=True)

    def finals(self, goal_id, since=0):
        statuses = self.all("goal/status", since, id=goal_id)
        return [status for status in statuses if status["state"] not in ("accepted", "running")]

    async def final(self, goal_id, since=0):
        return (await until(lambda: self.finals(goal_id, since)))[0]


class Stage:
    """Starts the parts in any order, and ends them all."""

    def __init__(self, broker, folder):
        self.broker, self.folder = broker, folder
        self.address = Address(broker=broker.url)
        self.tap = Tap(self.address)
        self.client = Client(broker.url)
        self._services, self._processes = {}, []

    async def __aenter__(self):
        self._tapping = asyncio.create_task(self.tap.connection.run())
        await until(lambda: self.tap.connection.connected)
        await self.client.__aenter__()
        return self

    async def __aexit__(self, *_):
        for process in self._processes:
            process.kill()
            process.wait()
        for name in list(self._services):
            await self.end(name)
        await self.client.__aexit__()
        self._tapping.cancel()
        await asyncio.wait([self._tapping])

    def start(self, name, service):
        """`service(shutdown)` runs until `end(name)`."""
        shutdown = asyncio.Event()
        self._services[name] = shutdown, asyncio.create_task(service(shutdown))
        return self._services[name][1]

    async def end(self, name):
        shutdown, task = self._services.pop(name)
        shutdown.set()
        await task

    async def simulator(self, body="desk", **options):
        body = GroundTruthArm.load(body) if isinstance(body, str) else body
        since = len(self.tap.received)
        self.sim = Simulator(self.address, body, SimOptions(**FAST | options))
        self.start("sim", self.sim.run)
        await self.tap.wait("arm/status", since, online=True)
        await until(lambda: self.sim._requests.connected)
        return self.sim

    def settings(self, **changes):
        """With no table, since all simulated arms but `so101` stand in empty space."""
        usual = {"broker": self.broker.url, "state_dir": self.folder, "tip": "7", "base": "0"}
        return Settings(**usual | {"settle": 0.01, "table": False} | changes)

    async def agent(self, **settings):
        """In this process. With the usual base, the world is the simulated arm's own frame."""
        since = len(self.tap.received)
        task = self.start("agent", lambda shutdown: serve(self.settings(**settings), shutdown))
        await until(lambda: task.done() or self.tap.all("status", since, online=True))
        if task.done():
            await self.end("agent")

    async def agent_process(self, *flags, **popen):
        since = len(self.tap.received)
        usual = ["--broker", self.broker.url, "--state-dir", self.folder, "--settle", "0.01"]
        command = [*KINSELF, "run", *usual, "--tip", "7", "--base", "0", "--no-table", *flags]
        self._processes.append(subprocess.Popen(command, **popen))
        await self.tap.wait("status", since, online=True)
        return self._processes[-1]

    async def command(self, *words):
        """Runs `kinself …` against this broker: the exit code, the output and the errors."""
        return await asyncio.to_thread(run_kinself, *words, "--broker", self.broker.url)


def run_kinself(*words, **options):
    command = [*KINSELF, *map(str, words)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, **options)
    return done.returncode, done.stdout, done.stderr

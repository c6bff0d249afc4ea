"""Broker, agent, bridge and camera as processes on loopback, each of which can be killed."""

import asyncio
import contextlib
import os
import random
import signal
import sys
from pathlib import Path

import numpy as np

from kinself.mqtt.connection import Connection
from kinself.settings import Address
from tests.soak.relay import Relay
from tests.support.disk import Disk
from tests.support.live import KINSELF, Mosquitto, until
from tests.support.processes import children
from tests.support.stores import DESK

ROLES = "agent", "arm", "camera"
ROOT = Path(__file__).parents[2]


class Home(contextlib.AsyncExitStack):
    """One robot's processes, each behind a relay, and a small disk for its state."""

    def __init__(self, folder, ledger, seed):
        super().__init__()
        self._folder = folder
        self._ledger = ledger
        self._seed = seed
        self.processes = {}
        self.relays = {}
        self._readers = {}

    async def open(self):
        np.array(DESK.info.home).tofile(self._folder / "joints")
        self.disk = self.enter_context(Disk(self._folder / "state", 64))
        self._log = self.enter_context((self._folder / "log").open("w", buffering=1))
        self.broker = Mosquitto(self._folder)
        self.broker.start()
        self.callback(self.broker.kill)
        self.owner = Connection(Address(broker=self.broker.url), [], lambda *_: None)
        self.callback(asyncio.create_task(self.owner.run()).cancel)
        for role in ROLES:
            witness = self._ledger.witness if role == "agent" else None
            relay = Relay(self.broker.port, random.Random(f"{self._seed} {role}"), witness)
            self.relays[role] = await relay.start()
            self.callback(relay.close)
            await self.start(role)
            self.push_async_callback(self.kill, role)

    async def start(self, role):
        url = self.relays[role].url
        command = [sys.executable, "-m", "tests.soak.devices", role, url, self._folder]
        if role == "agent":
            self._ledger.new_life()
            command = [*KINSELF, "run", "--broker", url, "--state-dir", self.disk.folder]
            command += ["--tip", "7", "--base", "0", "--settle", "0.01", "--no-table"]
        outside = {name: value for name, value in os.environ.items() if "KINSELF_" not in name}
        self.processes[role] = process = await asyncio.create_subprocess_exec(
            *command,
            stdout=asyncio.subprocess.PIPE,
            stderr=asyncio.subprocess.STDOUT,
            env=outside | {"KINSELF_LOG_FORMAT": "json", "OPENBLAS_NUM_THREADS": "1"},
            cwd=ROOT,
        )
        self._readers[role] = asyncio.create_task(self._read(role, process))

    async def _read(self, role, process):
        async for line in process.stdout:
            self._log.write(f"{role}: {line.decode()}")
            self._ledger.printed(role, line.decode().strip())

    def note(self, text):
        self._log.write(f"soak: {text}\n")

    async def kill(self, role, how=signal.SIGKILL):
        if not (process := self.processes.pop(role, None)):
            return
        self._ledger.require(process.returncode is None, f"the {role} ended by itself")
        with contextlib.suppress(ProcessLookupError):
            os.kill(process.pid, how)
        async with asyncio.timeout(60):
            await self._readers.pop(role)  # a worker that outlived its agent would hold the pipe
            code = await process.wait()
        self._ledger.require(code in (0, -signal.SIGKILL), f"the {role} ended with {code}")

    @property
    def agent(self):
        return self.processes["agent"].pid

    @property
    def workers(self):
        return children(self.agent)

    async def ready(self):
        def all_there():
            state = self._ledger.state
            present = state.get("arm_online") and state.get("camera_online")
            return self._ledger.online and present and self.owner.connected

        await until(all_there)

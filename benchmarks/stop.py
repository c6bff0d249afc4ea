"""Stops a moving arm many times, on Mosquitto: python -m benchmarks.stop [STOPS [SEED]]

Broker, agent and bridge are processes. Some stops are sent behind a flood of goals, some while the
agent is frozen, and some both. The delay runs from publishing the stop to the driver's halt, by the
wall clock, so run it on a quiet machine. A stop is lost if the arm does not halt, moves again
before the resume, or the agent goes on taking goals.
"""

import asyncio
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import numpy as np

from kinself.cli.common import log_to_stderr, run_until_signal
from kinself.devices.bridge import ArmBridge
from kinself.protocol.devices import ArmInfo
from kinself.settings import Address
from tests.support.flood import Flood
from tests.support.live import PATIENCE, Mosquitto, Stage

FLOODS = 200, 1100, 5000, 20_000
FLOODED_EVERY = 25
FROZEN_SHARE = 0.1  # and every second flood of each size
LIMIT_SECONDS = 0.020
GOAL = {"kind": "move_joints", "joints": [0.5]}


class TimedDriver:
    """Moves until it is halted, and prints when it began and ended."""

    joint = {"name": "pan", "kind": "revolute", "min": -1, "max": 1, "max_velocity": 0.02}  # noqa: RUF012
    info = ArmInfo.model_validate({"joints": [joint], "home": [0]})
    joints = np.zeros(1)
    has_encoders = True
    temperatures = warning = tracking_error = gripping = None

    async def follow(self, _path, _times, halt):
        print("began", time.monotonic(), flush=True)
        await halt.wait()
        print("halted", time.monotonic(), flush=True)
        return "stopped", ""


def serve_bridge(broker):
    log_to_stderr("error")
    run_until_signal(ArmBridge(Address(broker=broker), TimedDriver()).run)


class Trial:
    """One agent and one bridge, stopped again and again."""

    def __init__(self, stage, agent, bridge):
        self._stage = stage
        self._tap = stage.tap
        self._agent = agent
        self._bridge = bridge

    async def _driver_says(self, what):
        async with asyncio.timeout(PATIENCE):
            said, when = (await self._bridge.stdout.readline()).decode().split()
        if said != what:
            raise RuntimeError(f"the driver {said}, where it should have {what}")
        return float(when)

    async def stop(self, name, goals, frozen):
        """Returns the delay. Raises if the stop is lost."""
        tap = self._tap
        tap.received.clear()
        flood = Flood(self._stage.broker, goals, GOAL) if goals else None
        tap.send("goal", GOAL)
        began = await self._driver_says("began")
        if frozen:
            self._agent.send_signal(signal.SIGSTOP)
        if flood:
            flood.begin()
        sent = time.monotonic()
        tap.send("stop", b"")
        halted = await self._driver_says("halted")
        if flood:
            await asyncio.to_thread(flood.finish)
        self._agent.send_signal(signal.SIGCONT)
        await tap.insist("pose/list")  # answered after every goal that came before
        tap.send("goal", {"id": name, **GOAL})
        refused = (await tap.final(name)).get("reason") == "stopped"
        if not (refused and began < sent < halted and len(tap.all("arm/command")) == 1):
            raise RuntimeError(f"stop {name} was lost")
        await tap.insist("resume")
        return halted - sent


async def measure(folder, broker, stops, seed):
    rng = random.Random(seed)
    delays = defaultdict(list)
    async with Stage(broker, folder) as stage:
        await stage.client.__aexit__()  # it would only compete for the processor
        command = sys.executable, "-m", "benchmarks.stop", "bridge", broker.url
        bridge = await asyncio.create_subprocess_exec(*command, stdout=subprocess.PIPE)
        try:
            trial = Trial(stage, await stage.agent_process("--log-level", "error"), bridge)
            await stage.tap.wait("state", arm_online=True)
            for number in range(stops):
                turn, rest = divmod(number, FLOODED_EVERY)
                goals = 0 if rest else FLOODS[turn // 2 % len(FLOODS)]
                frozen = turn % 2 == 1 if goals else rng.random() < FROZEN_SHARE
                delays[goals, frozen].append(await trial.stop(f"check-{number}", goals, frozen))
        finally:
            os.kill(bridge.pid, signal.SIGKILL)
            await bridge.wait()
    return delays


def main(stops=1000, seed=0):
    log_to_stderr("error")
    with tempfile.TemporaryDirectory() as folder:
        broker = Mosquitto(Path(folder))
        broker.start()
        try:
            delays = asyncio.run(measure(Path(folder, "state"), broker, stops, seed))
        finally:
            broker.kill()
    for (goals, frozen), found in sorted(delays.items()):
        case = f"behind {goals:,} goals, agent {'frozen' if frozen else 'running'}"
        median, longest = np.percentile(found, [50, 100]) * 1000
        print(f"{case:<40}{len(found):>4} stops, median {median:.1f} ms, at most {longest:.1f} ms")
    high = np.percentile(np.concatenate(list(delays.values())), 99)
    print(f"{stops} stops, none lost. 99th percentile: {high * 1000:.1f} ms (target: 20 ms)")
    sys.exit(int(high > LIMIT_SECONDS))


if __name__ == "__main__":
    if sys.argv[1:2] == ["bridge"]:
        serve_bridge(sys.argv[2])
    else:
        main(*map(int, sys.argv[1:]))

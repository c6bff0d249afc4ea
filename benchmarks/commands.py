"""The processor time of `kinself stop` and `status`, beside that of importing an MQTT client."""

import asyncio
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from kinself.cli.common import log_to_stderr
from tests.support.live import KINSELF, Mosquitto, Stage

REPEATS = 15
MAX_RATIO = 3.0


def seconds(command):
    environment = dict(os.environ)
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run(command, env=environment, stdout=subprocess.DEVNULL, check=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


async def measure(folder):
    """The commands take turns, so that a busy machine slows them alike."""
    broker = Mosquitto(folder)
    broker.start()
    commands = {"import paho": [sys.executable, "-c", "import paho.mqtt.client"]}
    commands |= {name: [*KINSELF, name, "--broker", broker.url] for name in ("stop", "status")}
    try:
        async with Stage(broker, folder / "state") as stage:
            await stage.simulator(fps=10)
            await stage.agent()
            runs = [
                [await asyncio.to_thread(seconds, command) for command in commands.values()]
                for _ in range(REPEATS)
            ]
    finally:
        broker.kill()
    return dict(zip(commands, np.median(runs, axis=0), strict=True))


def main():
    log_to_stderr("error")
    with tempfile.TemporaryDirectory() as folder:
        times = asyncio.run(measure(Path(folder)))
    bare = times["import paho"]
    for name, time in times.items():
        print(f"{name:12} {1000 * time:4.0f} ms, {time / bare:.1f} times")
    sys.exit(0 if max(times.values()) <= MAX_RATIO * bare else "A limit was exceeded.")


if __name__ == "__main__":
    main()

"""The bridge for real servos."""

from __future__ import annotations

import sys
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Option, Typer, confirm

from kinself import settings
from kinself.cli.common import (
    Broker,
    Config,
    RobotName,
    add,
    log_to_stderr,
    need_extra,
    run_until_signal,
)

Port = Annotated[str | None, Option(help="The arm's serial port.", show_default="the only one")]
Preset = Annotated[str | None, Option(help="so100, so101 or koch.")]
LeRobot = Annotated[Path | None, Option(help="LeRobot's calibration file for this arm.")]


def arm(
    port: Port = None,
    preset: Preset = None,
    lerobot: LeRobot = None,
    release: Annotated[
        bool, Option("--release", help="Only switch the torque off. The arm drops.")
    ] = False,
    broker: Broker = None,
    robot: RobotName = None,
    config: Config = None,
) -> None:
    """Run the bridge for an arm of Feetech STS or Dynamixel X servos."""
    need_extra("servos", "rustypot", "serial")
    from kinself.devices.servos import scan, service, torque
    from kinself.devices.servos.options import ServoOptions

    chosen = settings.load(config, broker=broker, robot=robot)
    lerobot = lerobot and lerobot.expanduser().absolute()
    options = settings.section(
        config, "servos", ServoOptions, port=port, preset=preset, lerobot=lerobot
    )
    if release:
        with scan.connect(options) as bus:
            if sys.stdin.isatty():
                confirm("The arm will drop. Are you holding it?", abort=True)
            torque.release(bus)
        print("The arm has let go.")
        return
    log_to_stderr(chosen.log_level, chosen.log_format)
    stop_file = chosen.folder / "arm-stopped"
    run_until_signal(partial(service.serve, chosen, options, stop_file=stop_file))


def register(app: Typer) -> None:
    add(app, "Run", arm)

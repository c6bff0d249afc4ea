"""The programs that keep running, and the protocol's schemas."""

from __future__ import annotations

import asyncio
import json
import os
import sys
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Option, confirm

from kinself import settings
from kinself.cli.common import log_to_stderr, need_extra, run_until_signal
from kinself.cli.flags import ADDRESS_FLAGS, FOLDER_FLAGS, Broker, Config, RobotName, with_settings
from kinself.errors import KinselfError, suggest
from kinself.settings import Settings

Port = Annotated[str | None, Option(help="The arm's serial port.", show_default="the only one")]
Preset = Annotated[str | None, Option(help="so100, so101 or koch.")]
LeRobot = Annotated[Path | None, Option(help="LeRobot's calibration file for this arm.")]


@with_settings(
    ADDRESS_FLAGS | FOLDER_FLAGS,
    tip="The marker on the hand, or 'camera'.",
    base="The marker that is the world, or 'camera'.",
    camera="Which of several cameras is the tip or the base.",
    settle="Seconds from the end of a move to its first frame.",
    speed="The share of each joint's top speed.",
    pause="Pause while somebody is within the arm's reach.",
    learner="The learner.",
    plugins="A folder of learners as .py files.",
    link_radius="Half the thickness of the arm, metres.",
    preset="A built-in description of the arm, such as so101.",
    table="The arm stands on a table, and the base marker lies on it.",
    hand_radius="How far the fingers reach from the hand's marker, metres.",
    urdf="The maker's model, to start from.",
    urdf_tip="The URDF's link that carries the tip.",
    urdf_shapes="Take the arm's shape from the URDF, which needs its meshes.",
    log_level="debug, info, warning or error.",
)
def run(chosen: Settings) -> None:
    """Run the agent."""
    from kinself.daemon.agent import serve

    log_to_stderr(chosen.log_level, chosen.log_format)
    run_until_signal(partial(serve, chosen))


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


@with_settings(ADDRESS_FLAGS, discovery_prefix="As set in Home Assistant.")
def home_assistant(chosen: Settings) -> None:
    """Show the robot in Home Assistant, by MQTT discovery."""
    from kinself.integrations.home_assistant.discovery import DiscoveryPublisher

    log_to_stderr(chosen.log_level, chosen.log_format)
    run_until_signal(DiscoveryPublisher(chosen).run)


@with_settings(ADDRESS_FLAGS)
def mcp(chosen: Settings) -> None:
    """Let a language model use the arm: an MCP server on standard input and output."""
    need_extra("mcp", "mcp", "PIL")
    from kinself.integrations.mcp.server import ArmServer

    async def serve(shutdown: asyncio.Event) -> None:
        server = ArmServer(chosen)
        serving = asyncio.create_task(server.serve_stdio())
        signalled = asyncio.create_task(shutdown.wait())
        await asyncio.wait([serving, signalled], return_when=asyncio.FIRST_COMPLETED)
        await server.close()
        if not serving.done():
            os._exit(0)  # the SDK reads the input in a thread that nothing can interrupt
        serving.result()

    run_until_signal(serve)


@with_settings(ADDRESS_FLAGS)
def view(
    chosen: Settings,
    port: Annotated[
        int,
        Option(min=0, max=65000, help="On this computer only; the next free one if it is taken."),
    ] = 8080,
    camera: Annotated[
        str | None, Option(help="Whose picture to show at first.", show_default="the fixed one")
    ] = None,
) -> None:
    """Watch and steer the arm in a browser, in 3-D or in the camera's picture."""
    need_extra("view", "websockets")
    from kinself.integrations.view.app import serve

    run_until_signal(partial(serve, chosen, port, camera=camera))


def schema(
    topic: Annotated[str | None, Argument(help="Only this topic, such as goal.")] = None,
) -> None:
    """Print the JSON Schemas of the protocol, by topic."""
    from kinself.protocol.schema import schemas

    known = schemas()
    if topic and topic not in known:
        raise KinselfError(f"There is no topic {topic!r}. {suggest(topic, known)}")
    print(json.dumps(known[topic] if topic else known, indent=2))

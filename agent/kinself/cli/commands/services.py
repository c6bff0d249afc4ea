"""The programs that keep running, and the protocol's schemas."""

from __future__ import annotations

import json
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

from kinself import settings
from kinself.cli.common import (
    Broker,
    Config,
    RobotName,
    StateDir,
    add,
    explaining,
    log_to_stderr,
    run_until_signal,
)
from kinself.errors import KinselfError, suggest


def run(
    tip: Annotated[str | None, Option(help="The marker on the hand, or 'camera'.")] = None,
    base: Annotated[
        str | None, Option(help="The marker that is the world, or 'camera'.", show_default="camera")
    ] = None,
    broker: Broker = None,
    robot: RobotName = None,
    state_dir: StateDir = None,
    camera: Annotated[
        str | None, Option(help="Which of several cameras is the tip or the base.")
    ] = None,
    settle: Annotated[
        float | None,
        Option(help="Seconds from the end of a move to its first frame.", show_default="0.3"),
    ] = None,
    speed: Annotated[
        float | None, Option(help="The share of each joint's top speed.", show_default="0.5")
    ] = None,
    learner: Annotated[str | None, Option(help="The learner.", show_default="screw")] = None,
    plugins: Annotated[
        Path | None,
        Option(help="A folder of learners as .py files.", show_default="STATE-DIR/plugins"),
    ] = None,
    link_radius: Annotated[
        float | None, Option(help="Half the thickness of the arm, metres.", show_default="0.02")
    ] = None,
    preset: Annotated[
        str | None, Option(help="A built-in description of the arm, such as so101.")
    ] = None,
    table: Annotated[
        bool | None,
        Option(
            "--table/--no-table",
            help="The arm stands on a table, and the base marker lies on it.",
            show_default="table",
        ),
    ] = None,
    hand_radius: Annotated[
        float | None,
        Option(
            help="How far the fingers reach from the hand's marker, metres.",
            show_default="0.085 on a table",
        ),
    ] = None,
    urdf: Annotated[Path | None, Option(help="The maker's model, to start from.")] = None,
    urdf_tip: Annotated[str | None, Option(help="The URDF's link that carries the tip.")] = None,
    urdf_shapes: Annotated[
        bool | None,
        Option(
            "--urdf-shapes/--no-urdf-shapes",
            help="Take the arm's shape from the URDF, which needs its meshes.",
            show_default="yes",
        ),
    ] = None,
    log_level: Annotated[str | None, Option(help="debug, info, warning or error.")] = None,
    config: Config = None,
) -> None:
    """Run the agent."""
    chosen = settings.load(**locals())
    from kinself.daemon.agent import serve

    log_to_stderr(chosen.log_level, chosen.log_format)
    run_until_signal(partial(serve, chosen))


def sim(
    arm: Annotated[
        str, Option(help="desk, so101 (on a table with cubes), six, scara, planar, or a TOML file.")
    ] = "desk",
    broker: Broker = None,
    robot: RobotName = None,
    tip: Annotated[str, Option(help="The id of the marker on the hand.")] = "7",
    base: Annotated[str, Option(help="The id of the marker that is the world.")] = "0",
    camera_on: Annotated[str, Option(help="table or hand.")] = "table",
    marker: Annotated[
        list[str] | None, Option(help="A further marker, as ID=X,Y,Z in the base marker's frame.")
    ] = None,
    link_markers: Annotated[bool, Option("--link-markers", help="A marker on every link.")] = False,
    obstacle: Annotated[
        list[str] | None,
        Option(help="A box that blocks the arm, as NAME=X,Y,Z,X,Y,Z: two corners."),
    ] = None,
    noise: Annotated[float, Option(help="Position noise along each axis, metres.")] = 0.001,
    turn_noise: Annotated[float, Option(help="Orientation noise, radians.")] = 0.01,
    points_only: Annotated[bool, Option("--points-only", help="Send no orientations.")] = False,
    delay: Annotated[float, Option(help="Seconds from exposure to publishing.")] = 0.05,
    fps: Annotated[float, Option(help="Frames a second.")] = 30,
    hidden: Annotated[float, Option(help="The share of samples with the marker hidden.")] = 0,
    view_angle: Annotated[
        float, Option(help="Degrees that the marker may face away and be seen.")
    ] = 180,
    encoders: Annotated[bool, Option(help="Report joints in results.")] = True,
    speedup: Annotated[float, Option(help="Move so many times faster than real time.")] = 1,
    seed: int = 0,
    config: Config = None,
) -> None:
    """Run a simulated arm and camera."""
    flags = dict(locals())
    from kinself.devices.sim.ground_truth import GroundTruthArm
    from kinself.devices.sim.options import SimOptions
    from kinself.devices.sim.simulator import Simulator

    chosen = settings.load(config, broker=broker, robot=robot)
    with explaining(SimOptions):
        given = {name: flags[name] for name in SimOptions.model_fields if name in flags}
        boxes = [(corners[:3], corners[3:]) for _, corners in map(_named_numbers, obstacle or [])]
        objects = dict(map(_named_numbers, marker or []))
        options = SimOptions(**given, objects=objects, obstacles=boxes)
    simulator = Simulator(chosen, GroundTruthArm.load(arm), options)
    log_to_stderr(chosen.log_level, chosen.log_format)
    frames = f"--tip camera --base {base}" if camera_on == "hand" else f"--tip {tip} --base {base}"
    if arm == "so101" and camera_on == "table":
        frames += " --preset so101"
    elif arm != "so101":  # only that one stands on a table
        frames += " --no-table"
    print(f"Simulating {arm!r}. Its agent: kinself run {frames}", flush=True)
    run_until_signal(simulator.run)


def _named_numbers(text: str) -> tuple[str, list[float]]:
    name, _, numbers = text.rpartition("=")
    try:
        return name, [float(number) for number in numbers.split(",")]
    except ValueError:
        raise KinselfError(f"Cannot read {text!r}. Write it like cup=0.2,0.1,0.") from None


def schema(
    topic: Annotated[str | None, Argument(help="Only this topic, such as goal.")] = None,
) -> None:
    """Print the JSON Schemas of the protocol, by topic."""
    from kinself.protocol.schema import schemas

    known = schemas()
    if topic and topic not in known:
        raise KinselfError(f"There is no topic {topic!r}. {suggest(topic, known)}")
    print(json.dumps(known[topic] if topic else known, indent=2))


def register(app: Typer) -> None:
    add(app, "Run", run, sim)
    add(app, "Work with files", schema)

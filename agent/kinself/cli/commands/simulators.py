"""The commands that run a simulated arm."""

from __future__ import annotations

import asyncio
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from kinself.cli.common import from_flags, log_to_stderr, need_extra, run_until_signal
from kinself.cli.flags import ADDRESS_FLAGS, with_settings
from kinself.errors import KinselfError
from kinself.settings import Settings


def demo(
    picture: Annotated[Path, Option(help="Where to save the picture.")] = Path("kinself-demo.png"),
    seed: Annotated[int, Option(min=0, help="Changes the camera's noise.")] = 0,
) -> None:
    """Watch a simulated arm learn itself and tidy a table. It needs no broker and no hardware."""
    need_extra("demo", "amqtt", "matplotlib", "PIL")
    from kinself.cli.demo.plot import draw_demo
    from kinself.cli.demo.scenario import run_demo

    draw_demo(asyncio.run(run_demo(seed)), picture)
    print(f"\nSaved a picture: {picture}")


@with_settings(ADDRESS_FLAGS)
def sim(
    chosen: Settings,
    arm: Annotated[
        str,
        Option(help="desk, so101 (on a table with things), six, scara, planar, or a TOML file."),
    ] = "desk",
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
    outlines: Annotated[bool, Option(help="Send the outlines of things on the table.")] = True,
    speedup: Annotated[float, Option(help="Move so many times faster than real time.")] = 1,
    seed: int = 0,
) -> None:
    """Run a simulated arm and camera."""
    flags = dict(locals())
    from kinself.devices.sim.ground_truth import GroundTruthArm
    from kinself.devices.sim.options import BOTTLE, BOWL, SimOptions
    from kinself.devices.sim.simulator import Simulator

    boxes = [(corners[:3], corners[3:]) for _, corners in map(_named_numbers, obstacle or [])]
    objects = dict(map(_named_numbers, marker or []))
    options = from_flags(
        SimOptions, **flags, objects=objects, obstacles=boxes, things=[BOWL, BOTTLE]
    )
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


@with_settings(ADDRESS_FLAGS)
def mujoco(
    chosen: Settings,
    model: Annotated[
        Path | None, Argument(help="An MJCF or URDF file.", show_default="a desk arm")
    ] = None,
    hand: Annotated[
        str | None,
        Option(help="The body that gets marker 7.", show_default="the end of the longest chain"),
    ] = None,
    marker_size: Annotated[
        float | None, Option(help="The side of an added marker 7, in metres.")
    ] = None,
    resolution: Annotated[str, Option(help="The camera's pixels.")] = "1280x720",
    fps: Annotated[float, Option(help="At most so many frames a second.")] = 15,
    noise: Annotated[float, Option(help="The camera's noise, in grey levels of 255.")] = 2,
    speedup: Annotated[float, Option(help="Move so many times faster than real time.")] = 1,
    seed: int = 0,
    snapshot: Annotated[
        Path | None, Option(help="Only save what the camera sees, as PNG or JPEG.")
    ] = None,
) -> None:
    """Run an arm in MuJoCo, with a camera that reads its markers from rendered pixels."""
    flags = dict(locals())
    need_extra("mujoco", "mujoco", "cv2", "yaml")
    from kinself.devices.camera.images import write_image
    from kinself.devices.mujoco.options import MujocoOptions
    from kinself.devices.mujoco.simulation import Simulation

    with closing(Simulation(from_flags(MujocoOptions, **flags))) as simulation:
        if snapshot:
            write_image(snapshot, simulation.snapshot())
            print(f"Wrote {snapshot}.")
            return
        log_to_stderr(chosen.log_level, chosen.log_format)
        joints = ", ".join(joint.name for joint in simulation.world.info.joints)
        tip = "camera" if simulation.world.camera_on_hand else "7"
        desk = "" if model else " --table --hand-radius 0.1"
        print(f"Simulating {joints}. Its agent: kinself run --tip {tip} --base 0{desk}", flush=True)
        run_until_signal(partial(simulation.run, chosen))

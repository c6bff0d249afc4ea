"""The commands that set a robot up: `init`, `doctor` and `up`."""

from __future__ import annotations

import json
import shutil
import textwrap
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Exit, Option, secho

from kinself import settings
from kinself.cli.commands.services import LeRobot, Port, Preset
from kinself.cli.common import FAILED, from_flags, need_extra, run_until_signal
from kinself.cli.flags import Broker, Config, Json, RobotName
from kinself.errors import KinselfError

MODULES = {"servos": ("rustypot", "serial"), "camera": ("cv2", "yaml")}
COLOURS = {"ok": "green", "warning": "yellow", "failed": "red", "skipped": None}


def _need(extra: str) -> None:
    need_extra(extra, *MODULES[extra])


def init(
    out: Annotated[Path, Option(help="The settings file to write.")] = settings.USUAL_FILE,
    port: Port = None,
    preset: Preset = None,
    lerobot: LeRobot = None,
    device: Annotated[
        list[str] | None,
        Option(
            help="A fixed camera, or a stream's URL. Repeat it for several.", show_default="found"
        ),
    ] = None,
    wrist: Annotated[
        str | None, Option(help="The camera on the wrist.", show_default="found")
    ] = None,
    calibration: Annotated[
        list[Path] | None, Option(help="If you have one for each camera; the wrist's last.")
    ] = None,
    dictionary: Annotated[str | None, Option(help="The markers' family.")] = None,
    marker_size: Annotated[float | None, Option(help="The black square's side, metres.")] = None,
    hand_radius: Annotated[
        float | None,
        Option(help="Without a preset: from the hand's marker to its furthest point, metres."),
    ] = None,
    table: Annotated[
        bool | None,
        Option("--table/--no-table", help="The arm stands on a table.", show_default="table"),
    ] = None,
    tip: Annotated[
        str | None,
        Option(
            help="The marker on the hand, or 'camera'.",
            show_default="7, or camera if the only one is on the wrist",
        ),
    ] = None,
    base: Annotated[str, Option(help="The marker on the table, or 'camera'.")] = "0",
    broker: Annotated[str | None, Option(help="A broker of your own.")] = None,
    robot: RobotName = None,
    yes: Annotated[
        bool, Option("--yes", "-y", help="Ask nothing. The limits are then LeRobot's.")
    ] = False,
    force: Annotated[bool, Option("--force", help="Replace the file, and keep a copy.")] = False,
) -> None:
    """Find the arm and the cameras, and write a settings file."""
    flags = dict(locals())
    _need("servos")
    from kinself.devices.camera.options import CameraOptions, names_a_path
    from kinself.setup import config_writer, wizard
    from kinself.setup.camera_finder import CameraHints
    from kinself.setup.prompts import Prompter

    config_writer.check_writable(out, force)

    def absolute(camera: str) -> str:
        camera = from_flags(CameraOptions, device=camera).device or camera
        return str(Path(camera).absolute()) if names_a_path(camera) else camera

    cameras = CameraHints(
        [absolute(each) for each in device or []],
        wrist and absolute(wrist),
        [lens.expanduser().absolute() for lens in calibration or []],
        from_flags(CameraOptions, dictionary=dictionary, marker_size=marker_size),
    )
    # Not `settings.load`: the file is to hold what was said here, and nothing from elsewhere.
    chosen = from_flags(settings.Settings, **flags | {"preset": None})  # the wizard decides that
    hints = wizard.ArmHints(port and str(Path(port).absolute()), preset, lerobot)
    wizard.set_up(out, chosen, hints, cameras, Prompter(interactive=not yes))


def doctor(
    broker: Broker = None, robot: RobotName = None, config: Config = None, as_json: Json = False
) -> None:
    """Check broker, arm, camera, marker, delay, disk, clock and shape. Nothing moves."""
    from kinself.setup.doctor import examine

    config = settings.file_named(config)
    findings = {}
    for name, finding in examine(settings.load(config, broker=broker, robot=robot), config, _need):
        findings[name] = finding
        if not as_json:
            secho(f"{finding.state:<8}", fg=COLOURS[finding.state], nl=False)
            width = max(shutil.get_terminal_size().columns - 16, 40)
            parts = finding.found, finding.remedy and f"-> {finding.remedy}"
            wrap = partial(textwrap.wrap, break_long_words=False, break_on_hyphens=False)
            lines = [line for part in parts for line in wrap(part, width)]
            print(f"{name:<8}" + f"\n{'':16}".join(lines), flush=True)
    if as_json:
        print(json.dumps({name: asdict(finding) for name, finding in findings.items()}))
    if any(finding.state == "failed" for finding in findings.values()):
        raise Exit(FAILED)


def up(
    config: Config = None,
    broker_port: Annotated[
        int, Option(min=1024, max=65535, help="For the broker that runs where none is named.")
    ] = 1883,
) -> None:
    """Run agent, arm and camera from a settings file."""
    from kinself.cli import main
    from kinself.setup import config_writer
    from kinself.setup.launcher import Launcher

    if (config := settings.file_named(config)) is None:
        raise KinselfError(
            f"There is no {settings.USUAL_FILE} here. Run `kinself init`, or give --config FILE."
        )
    chosen = settings.load(config)
    if not config_writer.names_a_broker(chosen):
        need_extra("servos", "amqtt")
    run_until_signal(Launcher(chosen, config, broker_port, main).serve)

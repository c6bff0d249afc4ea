"""Commands that hand the learned model to other programs."""

from __future__ import annotations

import contextlib
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from kinself import settings
from kinself.cli.flags import Plugins, plugin_folder
from kinself.cli.session import AgentSession, agent_command
from kinself.client import Client
from kinself.errors import KinselfError
from kinself.files import read_toml, write_text
from kinself.protocol.codec import Fields

if TYPE_CHECKING:
    from kinself.devices.servos.options import ServoOptions


@agent_command
def save(
    session: AgentSession,
    out: Annotated[Path, Argument(help="The file to write. Only a model file is overwritten.")],
    lerobot: Annotated[
        Path | None,
        Option(
            help="LeRobot's present calibration of this arm.", show_default="as in the settings"
        ),
    ] = None,
) -> None:
    """Save the agent's model, with its tools and lens, as a model file."""
    from kinself.lerobot.degrees import servo_zeros
    from kinself.model_file import ModelFile

    options = _servo_options(session.config)
    _require_replaceable(out)

    async def work(client: Client) -> Fields:
        answer = await client.request("export", format="model")
        file = ModelFile.model_validate_json(answer["text"])
        file.servos = servo_zeros(file.arm, options, lerobot)
        file.write(out)
        return {
            "file": str(out),
            "learner": file.learner,
            "samples": len(file.samples),
            "tools": sorted(file.tools),
            "lerobot": bool(file.servos),
            "warnings": [answer["message"]] if answer.get("message") else [],
        }

    session.run(work, _saved)


def _require_replaceable(out: Path) -> None:
    """A calibration or settings file is easily named here by mistake."""
    with contextlib.suppress(OSError):  # writing it will say what is wrong
        if out.is_file():
            with out.open("rb") as file:
                start = file.read(1000)
            if start and b"kinself model" not in start:
                raise KinselfError(f"{out} exists, and is no model file. Choose another name.")


def _servo_options(config: Path | None) -> ServoOptions | None:
    from kinself.devices.servos.options import ServoOptions

    path = settings.file_named(config)
    has_servos = path and "servos" in read_toml(path)
    return settings.section(config, "servos", ServoOptions) if has_servos else None


def _saved(fields: Fields) -> str:
    text = f"Wrote {fields['file']}: {fields['learner']}, {fields['samples']:,} samples"
    text += f", tools: {', '.join(fields['tools'])}." if fields["tools"] else "."
    if not fields["lerobot"]:
        text += "\nTo use it in LeRobot, save it again with --lerobot and this arm's calibration."
    return text


def calibrate_urdf(
    model: Annotated[Path, Argument(help="A file from `kinself save` or `kinself fit`.")],
    urdf: Annotated[Path, Argument(help="The maker's URDF.")],
    out: Annotated[Path, Option(help="The URDF to write: beside the maker's, for its meshes.")],
    lerobot: Annotated[
        Path | None,
        Option(help="Take LeRobot's zeros, by this calibration file.", show_default="kinself's"),
    ] = None,
    urdf_tip: Annotated[str | None, Option(help="The URDF's link that carries the marker.")] = None,
    plugins: Plugins = None,
) -> None:
    """Put the learned zeros and geometry into the maker's URDF."""
    from kinself import model_file
    from kinself.lerobot.chain_fit import calibrated_urdf

    if out.resolve() in {path.resolve() for path in (model, urdf, lerobot) if path}:
        raise KinselfError(f"{out} is read by this command, and would be lost. Write another file.")
    saved = model_file.read(model, plugin_folder(plugins))
    text, verdict = calibrated_urdf(saved, urdf, urdf_tip, lerobot)
    write_text(out, text)
    print(f"Wrote {out}. {verdict}")
    if "<mesh" in text and out.resolve().parent != urdf.resolve().parent:
        print(f"kinself: warning: its meshes are named as from {urdf.parent}.", file=sys.stderr)

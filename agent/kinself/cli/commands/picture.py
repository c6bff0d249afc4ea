"""Commands that get the camera's picture, and find places and objects in it."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from kinself.cli.session import AgentSession, agent_command, numbers
from kinself.client import Client
from kinself.errors import KinselfError
from kinself.files import write_bytes
from kinself.protocol.codec import Fields

Camera = Annotated[str | None, Option(help="Which camera.", show_default="the fixed one")]


@agent_command
def locate(
    session: AgentSession,
    pixel: Annotated[
        tuple[float, float], Argument(metavar="U V", help="From the picture's top left.")
    ],
    height: Annotated[float, Option(help="Of what it shows: metres above the table.")] = 0,
    camera: Camera = None,
) -> None:
    """Print the position that a pixel shows, as X Y Z."""
    session.request(
        "locate",
        lambda answer: numbers(answer["position"], decimals=4),
        pixel=pixel,
        height=height,
        camera=camera,
    )


@agent_command
def objects(session: AgentSession) -> None:
    """List the objects within the arm's reach, with the ids that `pick` and `place` take."""
    session.listing("objects", "objects", _object_line, "No objects are within the arm's reach.")


def _object_line(thing: Fields) -> str:
    """As in "3: red box, 30 x 30 mm and 25 high, at 0.17 0.07, on 2"."""
    length, width, height = (round(1000 * v) for v in (*thing["size"], thing["own_height"]))
    shape = {"unsure": "thing of unsure shape"}.get(thing["shape"], thing["shape"])
    words = [thing["hollow"] and "hollow", thing.get("colour"), shape]
    size = f"{width} mm wide" if shape == "cylinder" else f"{length} x {width} mm"
    parts = [
        thing.get("label") and repr(thing["label"]),
        " ".join(filter(None, words)),
        f"{size} and {height} high",
        f"at {numbers(thing['position'][:2])}",
        thing.get("on") and f"resting on {thing['on']}",
        thing["hidden"] and "hidden now",
    ]
    return f"{thing['id']}: {', '.join(filter(None, parts))}"


@agent_command
def snapshot(
    session: AgentSession,
    file: Annotated[Path, Argument(help="The JPEG file to write.")] = Path("snapshot.jpg"),
    camera: Camera = None,
) -> None:
    """Save the camera's picture."""
    if file.suffix.lower() not in (".jpg", ".jpeg"):
        raise KinselfError(f"A snapshot is a JPEG, so {file} must end in .jpg.")

    async def work(client: Client) -> Fields:
        write_bytes(file, await client.snapshot(camera), private=True)  # it shows a home
        return {"file": str(file)}

    session.run(work, lambda _: f"Wrote {file}.")

"""Commands that read or replace the state folder."""

from __future__ import annotations

import contextlib
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from kinself.cli.flags import FOLDER_FLAGS, with_settings
from kinself.errors import KinselfError
from kinself.files import write_text
from kinself.settings import Settings

if TYPE_CHECKING:
    from kinself.learning import Arm, Samples


@with_settings(FOLDER_FLAGS)
def backup(
    chosen: Settings,
    file: Annotated[Path, Argument(help="The file to write. Only a backup is overwritten.")],
) -> None:
    """Save samples, boxes, poses and routines to one file. The agent may be running."""
    from kinself.recording.poses import SHAPES
    from kinself.store.backup import back_up

    print(f"Backed {chosen.folder} up to {file} ({back_up(chosen.folder, file, SHAPES)}).")


@with_settings(FOLDER_FLAGS)
def restore(
    chosen: Settings,
    file: Annotated[Path, Argument(help="A file that `kinself backup` wrote.")],
) -> None:
    """Go back to a backup. A running agent ends its goals, and the arm is left stopped."""
    from kinself.recording.poses import SHAPES
    from kinself.store import backup

    contents, aside = backup.restore(chosen.folder, file, SHAPES)
    print(f"Restored {file} ({contents}).")
    print(f"The store from before is kept in {aside}")
    print("The arm is stopped. Check `kinself keepout list`, then: kinself resume")


@with_settings(FOLDER_FLAGS)
def samples(
    chosen: Settings,
    out: Annotated[Path | None, Option(help="The file to write.", show_default="printed")] = None,
) -> None:
    """Write the stored samples as a log. The agent may be running."""
    from kinself.offline.log_writer import format_log

    text = format_log(stored_samples(chosen.folder, markers=False)[1])
    if out:
        write_text(out, text)
    else:
        sys.stdout.write(text)


def stored_samples(folder: Path, *, markers: bool) -> tuple[Arm, Samples]:
    from kinself.description.joints import JointLayout
    from kinself.store.store import Store

    with contextlib.closing(Store(folder, write=False)) as store:
        if not (info := store.arm()):
            raise KinselfError(f"The store in {folder} has no samples yet. Run `kinself learn`.")
        layout = JointLayout(info)
        return layout.arm, store.samples(layout, markers=markers)

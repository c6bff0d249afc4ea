"""Why a device may not be opened."""

from __future__ import annotations

import os
import stat
from pathlib import Path


def why_denied(node: Path) -> str:
    """The cause and the one step that is still to be taken, or "" if it may be opened."""
    if os.access(node, os.R_OK | os.W_OK):
        return ""
    import grp  # not on Windows

    found = node.stat()
    names = {group.gr_gid: group for group in grp.getgrall()}
    group = names.get(found.st_gid)
    if not (group and found.st_gid and found.st_mode & stat.S_IWGRP):
        return "no permission, and no group has any. Give it to one with a udev rule."
    if found.st_gid in (os.getegid(), *os.getgroups()):
        return (
            "no permission in this service's sandbox. Run kinself's installer again, or add "
            f"`DeviceAllow={node.resolve()} rw` with `systemctl edit`."
        )
    if os.environ.get("USER") in group.gr_mem:
        return f"no permission yet. Log in again, so that the group `{group.gr_name}` counts."
    return f"no permission. Run `sudo usermod -aG {group.gr_name} $USER`, and log in again."

"""Whether another program has a serial port open.

pyserial takes no lock unless it is asked to, and LeRobot up to 0.6.1 does not ask. So a second
`open` succeeds, and both programs would drive the arm.
"""

from __future__ import annotations

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

UNKNOWN = "another program"
MARK = 12345, 54321  # a window's rows and columns


def other_holder(port: str) -> str | None:
    """Words for that program. Windows needs no check: it opens a port only once."""
    device = os.path.realpath(port)
    if sys.platform == "darwin":
        return _by_lsof(device)
    if sys.platform != "linux" or not Path(device).is_char_device():
        return None
    emulated = device.startswith("/dev/pts/")  # always held, by whatever plays the servos
    return _by_proc(device) or (UNKNOWN if not emulated and stays_open(device) else None)


def _by_proc(device: str) -> str | None:
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):  # it has ended, or is another user's
            files = list(_open_files(process))
            # The maker of a pseudo-terminal, such as socat, keeps its far end open too.
            own = device.startswith("/dev/pts/") and any(f.endswith("/ptmx") for f in files)
            if files.count(device) > own:
                name = (process / "comm").read_text(errors="replace").strip()
                return f"{UNKNOWN} ({name}, process {process.name})"
    return None


def _open_files(process: Path) -> Iterator[str]:
    for link in (process / "fd").iterdir():
        with contextlib.suppress(OSError):
            yield str(link.readlink())


def stays_open(device: str) -> bool:
    """For a holder that /proc does not show: another user, or one outside a service's sandbox.

    Linux forgets a terminal's window size at its last `close`, and a serial line has no use for
    one. So a size that outlasts our own `close` shows that somebody else has the port.
    """
    import termios

    sizes = []
    with contextlib.suppress(OSError, termios.error):  # opening it in earnest will say why
        for _ in range(2):
            line = os.open(device, os.O_RDWR | os.O_NOCTTY | os.O_NONBLOCK)
            try:
                sizes.append(termios.tcgetwinsize(line))
                termios.tcsetwinsize(line, MARK if len(sizes) == 1 else sizes[0])
            finally:
                os.close(line)
    return sizes[1:] == [MARK]


def _by_lsof(device: str) -> str | None:
    """macOS has two names for each port."""
    names = {device.replace("/cu.", "/tty."), device.replace("/tty.", "/cu.")}
    with contextlib.suppress(OSError, subprocess.SubprocessError):
        found = subprocess.run(["lsof", "-t", *names], capture_output=True, text=True, timeout=10)
        for process in found.stdout.split():
            return f"{UNKNOWN} (process {process})"
    return None

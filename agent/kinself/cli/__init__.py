"""The `kinself` command. Its modules import lazily, so that `kinself stop` starts fast."""

from __future__ import annotations

import atexit
import gc
import importlib
import os
import sys


def main(arguments: list[str] | None = None) -> None:
    """Runs one command, by default that of `sys.argv`, and exits."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # small matrices: threads only slow them
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "1")  # or it reads every package's metadata
    atexit.register(gc.freeze)  # Python's last collections would take a tenth of a second
    arguments = sys.argv[1:] if arguments is None else arguments
    gc.disable()  # imports leave next to no garbage
    from kinself.cli.app import app_for
    from kinself.cli.common import exit_code, log_to_stderr
    from kinself.errors import KinselfError

    if arguments[:1] not in (["stop"], ["status"]):  # they log nothing, and must be quick
        _import_structlog_without_rich()
        log_to_stderr("error")
    try:
        try:
            app = app_for(arguments)
        finally:
            gc.freeze()
            gc.enable()
        app(arguments, prog_name="kinself")
    except KinselfError as error:
        print(f"kinself: {error}", file=sys.stderr)
        sys.exit(exit_code(error))


def _import_structlog_without_rich() -> None:
    """structlog imports rich if it can, for tracebacks that we do not use, at 5 MB a process."""
    if "rich" not in sys.modules:
        sys.modules["rich"] = None  # type: ignore[assignment]  # makes its import fail
        try:
            importlib.import_module("structlog")
        finally:
            del sys.modules["rich"]

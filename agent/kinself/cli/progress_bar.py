"""A progress bar for commands that compute for seconds."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Iterator

from kinself.offline.fit import Progress, silent


@contextlib.contextmanager
def progress_bar(wanted: bool = True) -> Iterator[Progress]:
    """On standard error, unless either output is redirected. It is erased at the end."""
    if not (wanted and sys.stdout.isatty() and sys.stderr.isatty()):
        yield silent
        return
    from rich import progress
    from rich.console import Console
    from rich.table import Column

    bar = progress.Progress(
        progress.SpinnerColumn(),
        progress.TextColumn("{task.description}", table_column=Column(width=26, no_wrap=True)),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        refresh_per_second=5,
    )
    task = bar.add_task("Reading the log", total=1)
    with bar:
        yield lambda stage, done: bar.update(task, description=stage, completed=done, refresh=True)

"""The command for plugin authors."""

from __future__ import annotations

import json
import sys
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from kinself import settings
from kinself.cli.common import FAILED
from kinself.cli.flags import (
    Config,
    Json,
    Options,
    Plugins,
    RobotName,
    StateDir,
    learner_options,
    plugin_folder,
)
from kinself.files import read_text


def check_learner(
    learner: Annotated[str, Argument(help="A learner's name, or a .py file.")],
    option: Options = None,
    plugins: Plugins = None,
    timeout: Annotated[int, Option(min=1, max=86400, help="Seconds for each check.")] = 60,
    state_dir: StateDir = None,
    robot: RobotName = None,
    config: Config = None,
    as_json: Json = False,
) -> None:
    """Try a learner against the plugin contract, on a simulated arm."""
    from kinself.learning import discovery
    from kinself.learning.conformance import examine

    text: str | None
    if (path := Path(learner)).suffix == ".py":
        name = path.stem
        folder = path.parent
        text = read_text(path, 16)
        if name in discovery.available() or name.startswith(("_", ".")):
            print(
                f"The agent would pass over a file named {path.name}. Rename it.", file=sys.stderr
            )
    else:
        chosen = settings.load(
            config, state_dir=state_dir, robot=robot, plugins=plugin_folder(plugins)
        )
        name = learner
        folder = chosen.plugin_folder
        text = discovery.source(name, folder)
    findings = []
    for finding in examine(
        partial(discovery.load, name, folder, text), learner_options(option), timeout
    ):
        findings.append(finding)
        if not as_json:
            print(f"{finding.outcome:8}{finding.check:22}{finding.detail}".rstrip(), flush=True)
    kept = all(finding.outcome != "failed" for finding in findings)
    if as_json:
        print(json.dumps({"learner": name, "ok": kept, "checks": list(map(asdict, findings))}))
    else:
        print(f"\n{name} {'keeps' if kept else 'breaks'} the contract.")
    if not kept:
        raise Exit(FAILED)

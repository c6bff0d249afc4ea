"""The command that helps to choose a learner."""

from __future__ import annotations

import json
import math
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from kinself import settings
from kinself.cli.commands.state_folder import stored_samples
from kinself.cli.common import FAILED, need_extra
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
from kinself.cli.log_flags import LogFlags, with_log_flags
from kinself.errors import KinselfError

if TYPE_CHECKING:
    from kinself.learning import Arm, Samples
    from kinself.offline.compare import Entry

HEADINGS = "mean, mm", "median, mm", "95%, mm", "sigma, mm", "angle, °", "time, s"


@with_log_flags
def compare(
    flags: LogFlags,
    log: Annotated[
        Path | None, Argument(help="A log, as for `fit`.", show_default="the stored samples")
    ] = None,
    learner: Annotated[
        list[str] | None, Option(help="Only this one. May be repeated.", show_default="all")
    ] = None,
    option: Options = None,
    plot: Annotated[Path | None, Option(help="Draw the learning curves into this picture.")] = None,
    timeout: Annotated[int, Option(min=1, max=86400, help="Seconds for each fit.")] = 120,
    plugins: Plugins = None,
    state_dir: StateDir = None,
    robot: RobotName = None,
    config: Config = None,
    as_json: Json = False,
) -> None:
    """Try every learner on the stored samples or a log. The agent may be running."""
    from kinself.learning import discovery
    from kinself.offline.compare import Comparison

    chosen = settings.load(config, state_dir=state_dir, robot=robot, plugins=plugin_folder(plugins))
    names = list(dict.fromkeys(learner or discovery.available(chosen.plugin_folder)))
    for name in names:
        discovery.require(name, chosen.plugin_folder)
    options = learner_options(option)
    if options and len(names) != 1:
        raise KinselfError(
            "Each learner has options of its own. With --option, name one --learner."
        )
    if plot:
        need_extra("plot", "matplotlib")
        if log and plot.resolve() == log.resolve():
            raise KinselfError("The log and --plot must be different files, or the log is lost.")
    if log:
        arm, samples = _logged(log, flags)
    elif flags != LogFlags():
        raise KinselfError(
            "--sliding, the columns and the units describe a log. Name one, or leave them out."
        )
    else:
        arm, samples = stored_samples(chosen.folder, markers=True)
    comparison = Comparison(arm, samples)
    width = max(map(len, [*names, "learner"]))
    if not as_json:
        print(
            f"{len(samples)} samples of {len(arm.names)} joints. Each fit learns from "
            f"{comparison.trained}; the errors are those of {comparison.tested} held out in turn.\n"
        )
        print(f"{'learner':{width}}" + "".join(f"{heading:>12}" for heading in HEADINGS))
    entries = []
    curve = bool(plot or as_json)
    for name in names:
        entries.append(
            comparison.enter(name, chosen.plugin_folder, timeout, curve=curve, options=options)
        )
        if not as_json:
            print(f"{name:{width}}{_cells(entries[-1])}", flush=True)
    scores = {entry.learner: entry.score.mean for entry in entries if entry.score}
    best = min(scores, key=scores.__getitem__, default=None)
    if as_json:
        summary = {"samples": len(samples), "tested": comparison.tested, "best": best}
        print(json.dumps(summary | {"learners": list(map(asdict, entries))}))
    elif len(scores) > 1:
        print(f"\nThe least mean error is {best}'s.")
    if not scores:
        raise Exit(FAILED)
    if plot:
        from kinself.cli.plots import draw_curves

        draw_curves(entries, plot)


def _logged(path: Path, flags: LogFlags) -> tuple[Arm, Samples]:
    from kinself.offline import fit
    from kinself.offline.log_reader import read_log

    log = read_log(path, flags.units(), flags.column_map())
    log = log.inverse() if flags.eye_in_hand else log
    stated = flags.slides(log.values.shape[1])
    slides = fit.find_sliders(log) if stated is None else stated
    samples = log.samples(slides)
    return fit.arm_for(samples, slides), samples


def _cells(entry: Entry) -> str:
    if not (score := entry.score):
        return f"    {entry.failure}"
    lengths = score.mean, score.median, score.p95, score.sigma
    values = [None if metres is None else 1000 * metres for metres in lengths]
    values += [None if score.angle is None else math.degrees(score.angle), score.seconds]
    cells = ("-" if v is None else f"{v:.{2 if v < 10 else 1 if v < 100 else 0}f}" for v in values)
    later = f"    with fewer samples {entry.failure}" if entry.failure else ""
    return "".join(f"{cell:>12}" for cell in cells) + later

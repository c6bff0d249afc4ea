"""Commands that work on files."""

from __future__ import annotations

import json
import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from kinself.cli.common import need_extra
from kinself.cli.flags import Json, Options, Plugins, learner_options, plugin_folder
from kinself.cli.log_flags import (
    JointFlags,
    LogFlags,
    MarkerSize,
    Resolution,
    with_joint_flags,
    with_log_flags,
)
from kinself.errors import KinselfError

ModelFile = Annotated[Path, Argument(help="A file from `kinself fit`.")]


@with_log_flags
def fit(
    flags: LogFlags,
    log: Annotated[Path, Argument(help="A CSV file: q1…qn, x, y, z, optionally qx, qy, qz, qw.")],
    out: Annotated[Path, Option(help="The model file to write.")],
    learner: Annotated[
        str | None, Option(help="The learner.", show_default="screw, or another if clearly better")
    ] = None,
    option: Options = None,
    plugins: Plugins = None,
    urdf: Annotated[Path | None, Option(help="The maker's model, to start from.")] = None,
    urdf_tip: Annotated[str | None, Option(help="The URDF's link that carries the tip.")] = None,
    marker_size: MarkerSize = None,
    resolution: Resolution = None,
    lens_out: Annotated[
        Path | None, Option(help="For a log of corners: write the lens here, as ROS's camera_info.")
    ] = None,
    plot: Annotated[Path | None, Option(help="Draw the errors into this picture.")] = None,
    as_json: Json = False,
) -> None:
    """Learn an arm from a log, and report how well that went."""

    from kinself import model_file
    from kinself.cli.progress_bar import progress_bar
    from kinself.learning import discovery
    from kinself.learning.cross_validation import CHAIN_LEARNER, chain_learner
    from kinself.lerobot.degrees import logged_zeros
    from kinself.offline import report
    from kinself.offline.analysis import analyse
    from kinself.offline.fit import along_urdf
    from kinself.offline.log_reader import has_corners, read_corner_log, read_log

    if plot:
        need_extra("plot", "matplotlib")
    if lens_out:
        need_extra("camera", "yaml")
    files = [path.resolve() for path in (log, out, plot, urdf, flags.lerobot, lens_out) if path]
    if len(set(files)) < len(files):
        raise KinselfError("The log and the flags must all name different files, or one is lost.")
    if urdf_tip and not urdf:
        raise KinselfError("--urdf-tip names a link of a URDF. Give that file with --urdf.")
    options = learner_options(option)
    name = learner or CHAIN_LEARNER
    folder = plugin_folder(plugins)
    kind = discovery.load(learner, folder) if learner else chain_learner()
    make = discovery.with_options(kind, options)
    units = flags.units()
    columns = flags.column_map()
    with progress_bar(not as_json) as progress:
        corners = None
        if marker_size is not None or resolution or lens_out or has_corners(log, columns):
            rows, corners = read_corner_log(log, units, columns)
        else:
            rows = read_log(log, units, columns)
        slides = flags.slides(rows.values.shape[1])
        chain = None
        if urdf:
            rows, chain = along_urdf(rows, urdf, urdf_tip)
            slides = chain.slides if slides is None or chain.mimics else slides
        lens = None
        if corners is not None:
            from kinself.offline.corner_log import parse_resolution, poses_from_corners

            progress("Measuring the lens", 0.0)
            size = parse_resolution(resolution)
            rows, lens = poses_from_corners(
                rows, corners, marker_size, size, eye_in_hand=flags.eye_in_hand, slides=slides
            )
        rows = rows.inverse() if flags.eye_in_hand else rows
        choose = not (learner or options or chain)
        analysis = analyse(
            rows, name, make, slides=slides, urdf=chain, choose=choose, progress=progress
        )
    result = analysis.result
    blueprint = chain.blueprint if chain else None
    file = model_file.compose(analysis.learner, result.learner, result.samples, options, blueprint)
    file.servos = logged_zeros(result.log, flags.lerobot)
    file.mimics = chain.mimics if chain else {}
    file.write(out)
    summary = report.summarise(analysis)
    lines = [report.as_text(summary), f"Wrote {out}."]
    if lens:
        summary["lens"] = lens.summary()
        lines.insert(1, f"Lens: {lens}.")
    if lens and lens_out:
        from kinself.devices.camera.intrinsics_file import write_lens

        earlier = write_lens(lens_out, lens.lens, f"kinself fit: {lens}".replace("±", "+-"))
        lines.append(f"Wrote {lens_out}." + (f" The earlier one is {earlier}." if earlier else ""))
    print(json.dumps(summary) if as_json else "\n".join(lines))
    if plot:
        from kinself.cli.plots import draw_fit

        draw_fit(result, plot)


@with_joint_flags
def predict(
    flags: JointFlags,
    model: ModelFile,
    joints: Annotated[Path, Argument(help="A CSV file with the columns q1…qn.")],
    option: Options = None,
    plugins: Plugins = None,
) -> None:
    """Print the tip's pose for each row of joint values, as CSV."""
    from kinself import model_file
    from kinself.description.mimics import motors_of, with_mimics
    from kinself.offline.log_reader import read_joints
    from kinself.offline.log_writer import format_prediction

    units = flags.units()
    columns = flags.column_map()
    saved = model_file.read(model, plugin_folder(plugins), learner_options(option))
    arm = saved.learner.arm
    motors = motors_of(arm.names, saved.mimics)
    values = read_joints(joints, arm.slides[list(motors.values())], units, columns, list(motors))
    tips = saved.learner.predict(with_mimics(values, arm.names, saved.mimics))
    sys.stdout.write(format_prediction(tips, units))


def export(model: ModelFile, plugins: Plugins = None) -> None:
    """Print a model's rigid chain as a URDF, and say how much accuracy that leaves out."""
    from kinself import model_file
    from kinself.description import urdf

    saved = model_file.read(model, plugin_folder(plugins))
    text, _, verdict = urdf.export(saved.learner, saved.samples.joints, mimics=saved.mimics)
    sys.stdout.buffer.write(text.encode())
    print(verdict, file=sys.stderr)

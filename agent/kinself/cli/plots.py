"""The pictures that commands save. Needs the extra `plot`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogFormatter, LogLocator, NullFormatter

from kinself.errors import KinselfError
from kinself.geometry import Array
from kinself.offline.compare import Entry
from kinself.offline.fit import FitResult

BLUE = "#1f6fb2"
ORANGE = "#e08214"
GREY = "#8c8c8c"
RED = "#c0392b"


def save(figure: Figure, path: Path) -> None:
    try:
        figure.savefig(path, dpi=110, format=path.suffix[1:] or "png")
    except (OSError, ValueError) as error:
        raise KinselfError(f"Cannot write the picture {path}: {error}.") from None


def space(figure: Figure, position: int, points: Array) -> Any:
    """3-D axes in metres, true to shape, around the points."""
    axes: Any = figure.add_subplot(position, projection="3d")
    low = points.min(axis=0) - 0.03
    high = points.max(axis=0) + 0.03
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), zlim=(low[2], high[2]))
    axes.set(xlabel="x, m", ylabel="y, m", zlabel="z, m")
    axes.set_box_aspect(high - low, zoom=0.92)
    axes.locator_params(nbins=4)
    return axes


def log_millimetres(axes: Any) -> None:
    axes.set(yscale="log", ylabel="position error, mm")
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(2, 0.5)))
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)


def draw_fit(fit: FitResult, path: Path) -> None:
    figure = Figure(figsize=(11, 4.6), layout="constrained")
    errors = np.maximum(1000 * np.where(np.isnan(fit.errors), fit.residuals, fit.errors), 1e-6)
    distrusted = np.isin(np.arange(len(errors)), list(fit.distrusted))
    by_line = figure.add_subplot(121)
    by_line.scatter(
        fit.log.lines[~distrusted], errors[~distrusted], s=14, color=BLUE, label="trusted"
    )
    by_line.scatter(
        fit.log.lines[distrusted], errors[distrusted], marker="x", color=RED, label="distrusted"
    )
    by_line.set(xlabel="line of the log", title="Each row's error, held out where it was tested")
    log_millimetres(by_line)
    by_line.legend()
    positions = fit.samples.positions
    where = space(figure, 122, positions[~distrusted])
    dots = where.scatter(*positions[~distrusted].T, c=errors[~distrusted], s=14, depthshade=False)
    where.scatter(*positions[distrusted].T, marker="x", color=RED, s=40, depthshade=False)
    where.set_title("Where the errors lie")
    figure.colorbar(dots, label="mm", shrink=0.7, pad=0.1)
    save(figure, path)


def draw_curves(entries: list[Entry], path: Path) -> None:
    figure = Figure(figsize=(7, 4.4), layout="constrained")
    axes = figure.add_subplot()
    for entry in sorted(entries, key=lambda entry: entry.learner):
        if entry.curve:
            errors = [max(1000 * score.mean, 1e-6) for score in entry.curve]
            counts = [score.samples for score in entry.curve]
            axes.plot(counts, errors, marker="o", ms=4, label=entry.learner.replace("$", r"\$"))
    axes.set(xscale="log", xlabel="samples learned", title="Mean error on held-out samples")
    log_millimetres(axes)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axis.set_minor_formatter(NullFormatter())
    figure.legend(loc="outside right center", frameon=False)
    save(figure, path)

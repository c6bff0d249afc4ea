"""The demo's picture."""

from __future__ import annotations

import textwrap
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kinself.cli.demo.scenario import SLIP_DEGREES, DemoResult, Transfer
from kinself.cli.plots import BLUE, ORANGE, RED, log_millimetres, save

CROP = {"xlim": (370, 990), "ylim": (720, 100)}  # pixels


def draw_demo(result: DemoResult, path: Path) -> None:
    """The first pick, the model's error through the slip, and the second pick."""
    figure = Figure(figsize=(12, 4.1), layout="constrained")
    before, curve, after = figure.subplots(1, 3, width_ratios=(1, 1.25, 1))
    _draw_transfer(before, result.transfers[0], "It learns, and sees what is there")
    _draw_curve(curve, result)
    _draw_transfer(after, result.transfers[1], "It tidies on")
    save(figure, path)


def _draw_transfer(axes: Axes, transfer: Transfer, title: str) -> None:
    axes.imshow(transfer.picture)
    axes.plot(*transfer.way.T, "--", color="black", linewidth=1.5)
    tag = {"boxstyle": "round", "facecolor": "white", "linewidth": 0.5, "pad": 0.2}
    for each in transfer.objects:
        if each.pixel:
            offset = (-30, -8) if each.hollow else (9, 9)
            axes.annotate(str(each.id), each.pixel, offset, textcoords="offset points", bbox=tag)
    caption = f"The {transfer.name}'s way {'into' if transfer.in_bowl else 'towards'} the bowl"
    axes.set(title=title, xlabel=caption, xticks=[], yticks=[], **CROP)


def _draw_curve(axes: Axes, result: DemoResult) -> None:
    moves, true, expected = np.array(result.curve).T
    axes.plot(moves, 1000 * true, color=BLUE, linewidth=2, label="true")
    axes.plot(moves, 1000 * expected, "--", color=ORANGE, label="expected by the model")
    axes.axvline(result.slipped_at, color=RED, linestyle=":", label="the slip")
    axes.set(xlabel="moves", title=f"The elbow's horn slips by {SLIP_DEGREES}°", xlim=(0, None))
    log_millimetres(axes)
    axes.legend(loc=(0.16, 0.78), fontsize=9)
    said = textwrap.fill(f"“{result.diagnosis}”", 28)
    axes.text(0.18, 0.72, said, transform=axes.transAxes, va="top", fontsize=9, style="italic")

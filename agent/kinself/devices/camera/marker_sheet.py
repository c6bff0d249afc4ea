"""Markers and the calibration board, as a PDF that prints true to size. Lengths are millimetres."""

from __future__ import annotations

import io
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch, Rectangle
from matplotlib.path import Path as Outline

from kinself.devices.camera import charuco
from kinself.devices.camera.dictionaries import marker_cells
from kinself.devices.camera.images import Image
from kinself.devices.camera.options import CameraOptions
from kinself.errors import KinselfError, suggest
from kinself.files import write_bytes

PAPERS = {"a4": (210.0, 297.0), "letter": (215.9, 279.4)}
MM_PER_INCH = 25.4
EDGE = 12.0
HEADER = 42.0
CAPTION = 6.0
RULER = 100
MAX_IDS = 100


def write_sheet(path: Path, ids: list[int], options: CameraOptions, paper: str) -> int:
    """Returns the number of pages."""
    if path.suffix.lower() != ".pdf":
        raise KinselfError(f"Cannot write {path}: the sheet is a PDF, so end its name with .pdf.")
    figures = pages(ids, options, paper)
    data = io.BytesIO()
    with PdfPages(data, metadata={"Title": "kinself markers", "CreationDate": None}) as pdf:
        for figure in figures:
            pdf.savefig(figure, bbox_inches=figure.bbox_inches)  # whatever a matplotlibrc says
    write_bytes(path, data.getvalue())
    return len(figures)


def pages(ids: list[int], options: CameraOptions, paper: str) -> list[Figure]:
    """The markers in rows, on as many pages as they need, and then the board."""
    if paper.lower() not in PAPERS:
        raise KinselfError(f"There is no paper {paper[:40]!r}. {suggest(paper, PAPERS)}")
    if len(ids) > MAX_IDS:
        raise KinselfError(f"A sheet has at most {MAX_IDS} markers. Make several.")
    size = PAPERS[paper.lower()]
    width, height = size
    figures: list[Figure] = []
    x = width  # as if a page were full, so that the first marker starts one
    y = height
    row_height = 0.0
    for marker in dict.fromkeys(ids):
        cells = marker_cells(options.dictionary, marker)
        side = 1000 * options.size_of(marker)
        margin = side / len(cells)  # the white that a detector needs around the black
        tile = side + 2 * margin
        if tile > width - 2 * EDGE:
            largest = np.floor((width - 2 * EDGE) * side / tile) / 1000
            raise KinselfError(f"Marker {marker} does not fit the paper. The most is {largest} m.")
        column_width = max(tile, 36) + 4
        if x + column_width - 4 > width - EDGE:
            x = EDGE
            y += row_height
            row_height = 0.0
        if y + tile + CAPTION > height - EDGE:
            figure, axes = _page(size)
            _header(axes)
            figures.append(figure)
            x = EDGE
            y = HEADER
            row_height = 0.0
        _paint(axes, cells, x + margin, y + margin, margin)
        axes.add_patch(
            Rectangle((x, y), tile, tile + CAPTION, fill=False, ec="0.7", lw=0.4, ls=":")
        )
        caption = f"id {marker}   {side:g} mm   {options.dictionary}"
        axes.text(x + 1, y + tile + CAPTION - 2, caption, size=min(7, column_width / 7.5))
        x += column_width
        row_height = max(row_height, tile + CAPTION + 2)
    return [*figures, _board_page(size)]


def _page(size: tuple[float, float]) -> tuple[Figure, Axes]:
    figure = Figure((size[0] / MM_PER_INCH, size[1] / MM_PER_INCH), facecolor="white")
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, size[0]), ylim=(size[1], 0))
    axes.set_axis_off()
    return figure, axes


def _header(axes: Axes) -> None:
    axes.text(EDGE, 15, "Print at 100%, not “fit to page”. Then measure.", size=12, weight="bold")
    advice = (
        "This ruler must be 100 mm long, and each black square as wide as its label says. If not, "
        "set marker_size to what\nyou measure: no program can notice a wrong size. Cut along the "
        "dots, keep the white margin, and glue it to stiff card."
    )
    axes.text(EDGE, 18, advice, size=8, va="top", linespacing=1.5)
    ticks = np.arange(RULER + 1)
    heights = 1.5 + (ticks % 5 == 0) + 1.5 * (ticks % 10 == 0)
    axes.vlines(EDGE + ticks, 30, 30 + heights, color="black", lw=0.4, snap=False)
    axes.hlines(30, EDGE, EDGE + RULER, color="black", lw=0.4, snap=False)
    for tick in ticks[::10]:
        axes.text(EDGE + tick, 37.5, str(tick), size=7, ha="center")
    axes.text(EDGE + RULER + 4, 37.5, "mm", size=7)


def _board_page(size: tuple[float, float]) -> Figure:
    figure, axes = _page(size)
    cells = charuco.board_cells()
    cell = 1000 * charuco.SQUARE_METRES / charuco.CELLS
    left = (size[0] - cell * cells.shape[1]) / 2
    title = "For “kinself calibrate”. Glue this page to something flat. Its size does not matter."
    axes.text(left, 16, title, size=10)
    _paint(axes, cells, left, 26, cell)
    return figure


def _paint(axes: Axes, cells: Image, x: float, y: float, cell: float) -> None:
    """As one shape, or a printer may leave hairlines between the cells."""
    corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
    squares = (np.argwhere(cells < 128)[:, None, ::-1] + corners) * cell + (x, y)
    shape = Outline.make_compound_path_from_polys(squares)
    axes.add_artist(PathPatch(shape, facecolor="black", edgecolor="none", lw=0, snap=False))

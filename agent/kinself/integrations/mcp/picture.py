"""Draws a pixel grid, the markers and the objects' ids into a snapshot, for a model to name."""

from __future__ import annotations

import cmath
import io
import math
from collections.abc import Mapping, Sequence

from PIL import Image, ImageDraw, ImageFont

from kinself.errors import Refusal
from kinself.protocol.camera import Marker

MAX_GRID_LINES = 14  # along the longer side
MAX_LABEL = 12  # characters of a marker's id
JPEG_QUALITY = 85

_GRID_STEPS = 10, 20, 50, 100, 200, 500, 1000
_GRID_COLOURS = (0, 0, 0, 70), (255, 255, 255, 110)  # side by side, to show on any background
_MARKER_COLOUR = 255, 0, 255
_TAG_ANGLES = -90, -45, -135, 0, 180, 45, 135, 90  # the first is straight up
_TAG_COLOUR = 255, 235, 60


def annotate(
    jpeg: bytes, markers: Sequence[Marker], grid: bool, objects: Mapping[int, complex]
) -> tuple[bytes, tuple[int, int]]:
    """Returns a JPEG and its width and height, which stay those of the snapshot.

    `objects` has the pixel u + iv that each id points to.
    """
    try:
        image = Image.open(io.BytesIO(jpeg), formats=["JPEG"]).convert("RGB")
    except (OSError, Image.DecompressionBombError):
        raise Refusal("internal", "The camera's picture cannot be read. Look again.") from None
    draw = ImageDraw.Draw(image, "RGBA")
    font = ImageFont.load_default(max(12, max(image.size) // 64))

    def label(at: tuple[float, float], text: str, anchor: str) -> None:
        draw.text(at, text, "white", font, anchor, stroke_width=2, stroke_fill="black")

    width, height = image.size
    if grid:
        step = next((s for s in _GRID_STEPS if s * MAX_GRID_LINES >= max(image.size)), 2000)
        for shift, colour in enumerate(_GRID_COLOURS):
            for u in range(step, width, step):
                draw.line([(u + shift, 0), (u + shift, height)], colour)
            for v in range(step, height, step):
                draw.line([(0, v + shift), (width, v + shift)], colour)
        for u in range(step, width, step):
            label((u, 3), str(u), "mt")
            label((u, height - 3), str(u), "mb")
        for v in range(step, height, step):
            label((3, v), str(v), "lm")
            label((width - 3, v), str(v), "rm")
    for marker in markers:
        if marker.corners:
            draw.polygon(marker.corners, outline=_MARKER_COLOUR, width=2)
            u_right, v_right = max(marker.corners)
            name = " ".join(marker.id.split())[:MAX_LABEL]
            label((u_right + 4, v_right), f"marker {name}", "lm")
    _number(draw, objects, max(14, max(image.size) // 56))
    out = io.BytesIO()
    image.save(out, "JPEG", quality=JPEG_QUALITY)
    return out.getvalue(), image.size


def _number(draw: ImageDraw.ImageDraw, places: Mapping[int, complex], size: int) -> None:
    """Each tag stands off its object, which it would hide, and off the tags before it."""
    font = ImageFont.load_default(size)
    taken = list(places.values())
    for number, place in places.items():
        around = [place + cmath.rect(1.8 * size, math.radians(angle)) for angle in _TAG_ANGLES]
        tag = max(around, key=lambda at: min(1.7 * size, *(abs(at - other) for other in taken)))
        taken.append(tag)
        at = tag.real, tag.imag
        draw.line([(place.real, place.imag), at], "black", 2)
        draw.circle((place.real, place.imag), size / 6, _TAG_COLOUR, "black")
        left, top, right, bottom = draw.textbbox(at, str(number), font, "mm")
        draw.rounded_rectangle((left - 5, top - 4, right + 5, bottom + 4), 4, _TAG_COLOUR, "black")
        draw.text(at, str(number), "black", font, "mm")

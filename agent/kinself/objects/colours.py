"""Plain words for colours."""

from __future__ import annotations

import colorsys
import math

Rgb = tuple[int, int, int]
SHADE = 0.55  # the least that shading leaves of a colour
ALIKE = 0.15  # of a colour's length, besides
NOISE = 12  # levels of 255

# Each word holds up to this hue, in degrees.
_HUES = [
    *((15, "red"), (42, "orange"), (70, "yellow"), (165, "green"), (190, "turquoise")),
    *((255, "blue"), (300, "purple"), (340, "pink"), (361, "red")),
]
WORDS = {"black", "white", "grey", "brown", *(word for _, word in _HUES)}


def colour_word(rgb: Rgb) -> str:
    hue, saturation, value = colorsys.rgb_to_hsv(*(level / 255 for level in rgb))
    if value < 0.14 or (value < 0.22 and saturation < 0.5):
        return "black"
    if saturation < 0.2:
        return "white" if value > 0.72 else "grey"
    word = next(word for limit, word in _HUES if 360 * hue < limit)
    if word == "orange" and value < 0.65:
        return "brown"
    return "pink" if word == "red" and saturation < 0.45 and value > 0.7 else word


def is_vivid(rgb: Rgb | None) -> bool:
    return rgb is not None and max(rgb) > 2 * min(rgb) + NOISE


def is_alike(one: Rgb | None, other: Rgb | None) -> bool:
    """Whether both may be the same surface, lit differently."""
    if one is None or other is None:
        return False
    dark, bright = sorted((one, other), key=sum)
    scale = max(SHADE, sum(dark) / max(1, sum(bright)))
    return math.dist(dark, [scale * level for level in bright]) < NOISE + ALIKE * math.hypot(*dark)

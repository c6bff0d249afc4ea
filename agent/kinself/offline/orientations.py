"""The conventions in which a log may give an orientation."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np

from kinself.errors import KinselfError
from kinself.geometry import Array, rotation_from_quaternion, so3_exp

NONE = "none"
ROTATION_VECTOR = "rotvec"
MATRIX = "matrix"
SCALAR_LAST = "xyzw"
SCALAR_FIRST = "wxyz"
ROLL_PITCH_YAW = "xyz"
EULER_SEQUENCES = [*map("".join, permutations("xyz")), "ZYZ", "ZXZ"]
_EULER = re.compile(r"(?!.*(.)\1)([xyz]{3}|[XYZ]{3})")
_IN_WORDS = {
    NONE: "nothing",
    ROTATION_VECTOR: "a rotation vector",
    MATRIX: "a rotation matrix",
    SCALAR_LAST: "a quaternion with w last",
    SCALAR_FIRST: "a quaternion with w first",
    ROLL_PITCH_YAW: "roll, pitch and yaw",
}


def convention_named(text: str) -> str:
    """From `--orientation`."""
    if text.lower() == "rpy":
        return ROLL_PITCH_YAW
    if _EULER.fullmatch(text):
        return text
    if text.lower() in _IN_WORDS and text.lower() != ROLL_PITCH_YAW:
        return text.lower()
    raise KinselfError(
        "--orientation takes rotvec, rpy, an Euler sequence (xyz about fixed axes, ZYX or ZYZ "
        f"about moving ones), xyzw, wxyz or none, not {text[:40]!r}."
    )


def width_of(convention: str) -> int:
    """How many columns it takes."""
    return {NONE: 0, MATRIX: 9, SCALAR_LAST: 4, SCALAR_FIRST: 4}.get(convention, 3)


def in_words(convention: str) -> str:
    return _IN_WORDS.get(convention, f"Euler angles {convention}")


def rotation_from_euler(angles: Array, sequence: str) -> Array:
    """Lower case turns about fixed axes, upper case about moving ones.

    With three different axes, the angles (k, 3) are those about x, y and z, whatever the sequence.
    With a repeated axis they are in the order of the sequence.
    """
    from scipy.spatial.transform import Rotation  # slow to import, and few logs need it

    if len(set(sequence)) == 3:
        angles = angles[:, ["xyz".index(letter) for letter in sequence.lower()]]
    rotations = Rotation.from_euler(sequence, np.nan_to_num(angles)).as_matrix()
    rotations[np.isnan(angles).any(axis=1)] = np.nan
    return rotations


@dataclass(frozen=True, eq=False)
class Orientations:
    """A log's orientation columns, and the convention in which they are read."""

    values: Array  # (k, width), angles in radians; NaN in a row that has none
    convention: str
    assumed: bool  # neither the header nor a flag settles the convention

    @property
    def rotations(self) -> Array:
        if self.convention == NONE:
            return np.full((len(self.values), 3, 3), np.nan)
        if self.convention == MATRIX:
            return self.values.reshape(-1, 3, 3)
        if self.convention == ROTATION_VECTOR:
            return so3_exp(self.values)
        if self.convention == SCALAR_LAST:
            return rotation_from_quaternion(self.values)
        if self.convention == SCALAR_FIRST:
            return rotation_from_quaternion(np.roll(self.values, -1, axis=1))
        return rotation_from_euler(self.values, self.convention)

    def alternatives(self) -> list[Orientations]:
        """The same numbers in each other convention of as many columns."""
        known = [SCALAR_LAST, SCALAR_FIRST, ROTATION_VECTOR, *EULER_SEQUENCES]
        return [
            replace(self, convention=other)
            for other in known
            if other != self.convention and width_of(other) == width_of(self.convention)
        ]

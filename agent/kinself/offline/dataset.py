"""A log in memory: a row for each sample, with its joint values and the tip's pose."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from kinself.description.mimics import Mimic, motors_of, with_mimics
from kinself.errors import KinselfError
from kinself.geometry import Array, Indices, Mask, invert, transform
from kinself.learning import Samples
from kinself.offline import columns
from kinself.offline.orientations import Orientations
from kinself.offline.units import Units


@dataclass(frozen=True, eq=False)
class JointColumns:
    """The joints of a log, and what the header or LeRobot's calibration says of their units."""

    headings: list[str]
    names: list[str]
    scales: Array  # (n,): to radians or metres; NaN where the flags decide
    slides: Mask  # (n,): those in a unit of length

    def converted(self, values: Array, slides: Mask, units: Units) -> Array:
        return np.where(np.isnan(self.scales), units.joints(values, slides), values * self.scales)


@dataclass(frozen=True, eq=False)
class Dataset:
    """A log. Its rows are sorted by their values, so the order in the file makes no difference."""

    path: Path
    values: Array  # the joint columns as written: their units depend on which joints slide
    positions: Array
    rotations: Array
    lines: Indices
    unseen: int  # rows left out for having no position
    units: Units
    joints: JointColumns
    orientations: Orientations | None = None
    headings: dict[str, list[str]] = field(default_factory=dict)  # of position and orientation
    inverted: bool = False  # the poses are the inverses of those in the file
    wild: dict[int, str] = field(default_factory=dict)  # lines left out, with the wild column

    def samples(self, slides: Mask) -> Samples:
        joints = self.joints.converted(self.values, slides, self.units)
        return Samples(joints, self.positions, self.rotations)

    def reordered(self, order: Sequence[int]) -> Dataset:
        """With these joint columns, in this order."""
        old = self.joints
        headings = [old.headings[i] for i in order]
        names = [old.names[i] for i in order]
        joints = JointColumns(headings, names, old.scales[list(order)], old.slides[list(order)])
        return replace(self, values=self.values[:, list(order)], joints=joints)

    def in_order_of(self, names: Sequence[str]) -> Dataset:
        """Joints that the header calls by a URDF's names are put in that order."""
        ours = [columns.bare(heading) for heading in self.joints.headings]
        theirs = [columns.bare(name.lower()) for name in names]
        if len(set(ours)) < len(ours) or sorted(ours) != sorted(theirs) or "q1" in ours:
            return self
        return self.reordered([ours.index(name) for name in theirs])

    def with_mimics(self, names: Sequence[str], slides: Mask, mimics: dict[str, Mimic]) -> Dataset:
        """From a column for each motor to one for each of a chain's joints."""
        driven = self.samples(slides[list(motors_of(names, mimics).values())]).joints
        joints = JointColumns(list(names), list(names), np.ones(len(names)), slides)
        return replace(
            self, values=with_mimics(driven, names, mimics), joints=joints, units=Units()
        )

    def with_orientations(self, other: Orientations) -> Dataset:
        """With the file's orientation columns read in another convention."""
        log = self.inverse() if self.inverted else self
        log = replace(log, orientations=other, rotations=other.rotations)
        return log.inverse() if self.inverted else log

    def inverse(self) -> Dataset:
        """From a fixed marker's pose in a camera on the hand, the camera's pose; and back."""
        for line in self.lines[np.isnan(self.rotations[:, 0, 0])][:1]:
            raise KinselfError(
                f"{self.path}, line {line}: a pose without an orientation cannot be inverted. "
                "Remove such rows. If all are points, leave --tip out and list the joints from "
                "the hand to the base with --columns."
            )
        poses = invert(transform(self.positions, self.rotations))
        return replace(
            self, positions=poses[:, :3, 3], rotations=poses[:, :3, :3], inverted=not self.inverted
        )

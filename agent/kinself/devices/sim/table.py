"""Contacts of the arm with the table and its things, by geometric rules and without forces."""

from __future__ import annotations

import numpy as np

from kinself.devices.sim.shape import ArmShape, apply
from kinself.devices.sim.things import Thing, upright
from kinself.geometry import Array, invert, norm, normalize, transform
from kinself.scene.shapes import between_segments

# Lengths are in metres.
MIN_OVERLAP = 0.002  # of the fingers and a thing's face, for a grasp that holds
MAX_JAW_TILT = np.radians(20)  # of the closing direction, from level
RELEASE_GAP = 0.0005  # the fingers let go once they are so much wider than the thing
COMPLIANCE = 0.002  # how far a held thing can be pressed down before the arm is blocked
TALL = 0.08
MAX_CONTACT_DISTANCE = 0.1  # from the fingertips to a thing that can touch the hand


class TableScene:
    """The table, which is the plane z = 0, and its things by name.

    The hand pushes a thing that it meets from the side, and is blocked by one that it meets from
    above. Things do not push each other. The arm's other links are blocked by tall things, and pass
    through the rest.
    """

    def __init__(self, shape: ArmShape, things: dict[str, Thing]) -> None:
        self.things = things
        self.held: Thing | None = None
        self.held_width = 0.0  # between the jaws
        self._shape = shape
        self._fingertips_from_held = np.eye(4)
        self._settle()

    @property
    def cubes(self) -> dict[str, Thing]:
        """By colour."""
        return {each.colour: each for name, each in self.things.items() if name.endswith(" cube")}

    @property
    def _loose(self) -> list[Thing]:
        return [thing for thing in self.things.values() if thing is not self.held]

    def drop(self) -> None:
        """The held thing, if any, falls."""
        self.held = None
        self._settle()

    def carry(self, fingertips: Array) -> None:
        """Moves the held thing with the hand."""
        if self.held:
            self.held.pose = fingertips @ self._fingertips_from_held

    def sweep(self, link_poses: Array, gaps: Array) -> tuple[int, str | None]:
        """Takes the arm through k small steps, of which the first is where it stands.

        `gaps` are the commanded ones. Returns the last step reached, and what blocks the next.
        """
        fingertips = self._shape.fingertips(link_poses)
        lowest = self._shape.lowest(link_poses, gaps)
        struck = self._struck(link_poses)
        for step in range(1, len(gaps)):
            pair = slice(step - 1, step + 1)
            if lowest[step] < min(0, lowest[step - 1]) - 1e-9:
                return step - 1, "the table"
            if obstacle := struck.get(step) or self._step(fingertips[pair], gaps[pair]):
                self.carry(fingertips[step - 1])
                return step - 1, obstacle
        return len(gaps) - 1, None

    def _struck(self, link_poses: Array) -> dict[int, str]:
        """By step: the tall thing that a link goes deeper into."""
        tall = [thing for thing in self._loose if thing.extents[2] > TALL]
        struck: dict[int, str] = {}
        for thing in tall:
            ends = self._shape.segments(link_poses)
            radius = thing.size / 2
            axis = thing.underside, thing.top - (0, 0, radius)
            gaps = between_segments(ends[:, :, 0], ends[:, :, 1], *axis) - self._shape.radii
            depths = np.maximum(radius - gaps.min(axis=1), 0)
            struck |= {
                int(i) + 1: f"the {thing.name}" for i in np.flatnonzero(np.diff(depths) > 1e-9)
            }
        return struck

    def _step(self, fingertips: Array, gaps: Array) -> str | None:
        """One step between two poses (2, 4, 4) and gaps (2,). Returns what blocks it, or None."""
        before, pose = fingertips
        descending = pose[2, 3] < before[2, 3]
        if self.held and gaps[1] > self.held_width + RELEASE_GAP:
            self.drop()
        if self.held:
            self.carry(pose)
            if descending and self.held.points()[:, 2].min() < -COMPLIANCE:
                return "the table"
            if self.held.underside[2] > self.held.slips_at:
                self.drop()
        for thing in self._loose:
            if norm(thing.centre - pose[:3, 3]) > MAX_CONTACT_DISTANCE + norm(thing.extents) / 2:
                continue
            if not self.held and gaps[1] < gaps[0] and self._is_between(thing, pose, gaps[0]):
                self._squeeze(thing, pose, gaps[1])
            elif self._presses(thing, pose, gaps[1]) and descending:
                return f"the {thing.name}"
        return None

    def _is_between(self, thing: Thing, fingertips: Array, gap: float) -> bool:
        """Whether the fingers, if they closed, would meet two opposite faces of the thing."""
        offset = float((thing.centre - fingertips[:3, 3]) @ fingertips[:3, 0])
        level = abs(fingertips[2, 0]) < np.sin(MAX_JAW_TILT)
        root, tip = self._shape.gripper.finger[:, 2]
        finger = np.tile([offset, 0.0, 0.0], (20, 1))  # its centre line, moved into the thing
        finger[:, 2] = np.linspace(root, tip, len(finger))
        overlap, _ = thing.penetration(apply(fingertips, finger))
        width = thing.squared(np.arctan2(fingertips[1, 0], fingertips[0, 0]))[2]
        return bool(level and gap >= width and 0 < offset < gap and overlap > MIN_OVERLAP)

    def _squeeze(self, thing: Thing, fingertips: Array, gap: float) -> None:
        """The moving finger turns the thing square to itself, and slides it to the fixed one."""
        closing = fingertips[:3, 0]
        offset = float((thing.centre - fingertips[:3, 3]) @ closing)
        turn, span, width = thing.squared(np.arctan2(closing[1], closing[0]))
        if gap <= width or offset + span / 2 > gap:
            slide = min(offset, max(gap, width) - width / 2) - offset
            centre = thing.centre + slide * normalize(closing * (1, 1, 0))
            thing.pose = upright(centre, thing.yaw + turn)
        if gap <= width:
            self.held, self.held_width = thing, width
            self._fingertips_from_held = invert(fingertips) @ thing.pose

    def _presses(self, thing: Thing, fingertips: Array, gap: float) -> bool:
        """Whether the hand or its load presses on the thing's top. From the side, they push it."""
        gap = self.held_width if self.held else gap
        probes = [(apply(fingertips, self._shape.gripper.points(np.array([gap]))[0]), 0.0)]
        if self.held:
            probes.append((self.held.points(), COMPLIANCE))
        for points, allowed in probes:
            depth, normal = thing.penetration(points)
            if depth > allowed and normal[2] > 0.5:
                return True
            if depth > 0 and abs(normal[2]) < 0.5:
                thing.pose = transform(thing.centre - depth * normal, thing.pose[:3, :3])
                self._settle()
        return False

    def _settle(self) -> None:
        """Lets the loose things fall, the lowest first."""
        things = sorted(self._loose, key=lambda thing: (thing.underside[2], thing.shape != "bowl"))
        for count, thing in enumerate(things):
            thing.fall(things[:count])

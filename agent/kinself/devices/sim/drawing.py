"""A plain picture of the table scene, drawn from back to front (the painter's algorithm)."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
from PIL import Image, ImageDraw

from kinself.devices.sim.options import COLOURS, LINK, SKIN
from kinself.devices.sim.shape import CORNERS, apply
from kinself.devices.sim.table_arm import TableArm
from kinself.devices.sim.things import Thing
from kinself.geometry import Array, cross, invert, norm, normalize
from kinself.perception.square_pose import SQUARE

Colour = tuple[int, int, int]

# All nearly grey, so that a detector of colours finds the things alone.
WALL = 190, 194, 200
TABLE = 226, 220, 208
SHADOW = 190, 185, 175
HAND = 84, 87, 94
TABLE_TOP = np.array([[-0.2, -0.15, 0], [0.42, -0.15, 0], [0.42, 0.5, 0], [-0.2, 0.5, 0]])
NEAR_PLANE = 0.02  # metres from the camera: what comes nearer is left out
LIGHT_DIRECTION = normalize(np.array([0.3, -0.5, 1.0]))
# Indices into `CORNERS`, anticlockwise as seen from outside.
_FACES = [(0, 1, 3, 2), (4, 6, 7, 5), (0, 4, 5, 1), (2, 3, 7, 6), (0, 2, 6, 4), (1, 5, 7, 3)]


class Canvas:
    """Draws solids that are given in the world. `project` takes the camera's frame to pixels."""

    def __init__(
        self, world_from_camera: Array, project: Callable[[Array], Array], size: tuple[int, int]
    ) -> None:
        self.image = Image.new("RGB", size, WALL)
        self.eye = world_from_camera[:3, 3]
        self._camera_from_world = invert(world_from_camera)
        self._project = project
        self._pen = ImageDraw.Draw(self.image)

    def pixels(self, points: Array) -> Array:
        """Projects points (n, 3) of the world to pixels (n, 2)."""
        return self._project(apply(self._camera_from_world, points))

    def polygon(self, points: Array, colour: Colour) -> None:
        """Fills a polygon (n, 3), unless it crosses the near plane."""
        if self._in_front(points):
            self._pen.polygon(self.pixels(points).round().ravel().tolist(), fill=colour)

    def _in_front(self, points: Array) -> bool:
        return bool((apply(self._camera_from_world, points)[:, 2] > NEAR_PLANE).all())

    def box(self, pose: Array, box: Array, colour: Colour) -> None:
        """Draws the faces that are turned to the camera, with Lambertian shading.

        `box` (2, 3) is the lowest and the highest corner in the frame of `pose`.
        """
        corners = apply(pose, box[0] + CORNERS * (box[1] - box[0]))
        self.faces(corners[_FACES], colour)

    def faces(self, faces: Iterable[Array], colour: Colour) -> None:
        """Of those that are anticlockwise as the camera sees them."""
        for face in faces:
            normal = normalize(cross(face[1] - face[0], face[2] - face[1]))
            if normal @ (self.eye - face[0]) > 0:
                brightness = 0.75 + 0.25 * normal @ LIGHT_DIRECTION
                red, green, blue = (np.array(colour) * brightness).astype(int)
                self.polygon(face, (red, green, blue))

    def capsule(self, ends: Array, radius: float, fill: Colour = LINK) -> None:
        """Draws a capsule as an outlined line with round ends."""
        if not self._in_front(ends):
            return
        middle = ends.mean(axis=0)
        on_surface = middle + radius * self._camera_from_world[0, :3]
        pixels = self.pixels(np.vstack([ends, middle, on_surface]))
        pixel_radius = float(norm(pixels[3] - pixels[2]))
        for half_width, colour in (pixel_radius, HAND), (max(1, pixel_radius - 2), fill):
            self._pen.line(pixels[:2].ravel().tolist(), colour, round(2 * half_width))
            for end in pixels[:2]:
                self._pen.ellipse([*(end - half_width), *(end + half_width)], colour)

    def marker(self, pose: Array, side: float) -> None:
        """A black square in a white margin. It carries no code."""
        if pose[:3, 2] @ (self.eye - pose[:3, 3]) > 0:
            for scale, grey in (1.2, 250), (1.0, 25), (0.35, 250):
                self.polygon(apply(pose, scale * side * SQUARE), (grey, grey, grey))


def draw_scene(
    canvas: Canvas, arm: TableArm, markers: list[tuple[Array, float]], visitor: Array | None
) -> Image.Image:
    """Draws the table, the arm, the things and the markers, each of which is a pose and a side."""
    solids: list[tuple[Array, Callable[[], None]]] = []  # a point to sort by, and how to draw
    shape = arm.shape
    segments = shape.segments(arm.body.links(arm.joints[None]))[0]
    moving = shape.links > 0
    for ends, radius in zip(segments[moving], shape.radii[moving], strict=True):
        solids.append((ends.mean(axis=0), partial(canvas.capsule, ends, radius)))
    foot_points = segments[~moving].reshape(-1, 3)
    foot = np.array([foot_points.min(axis=0) * (1, 1, 0), foot_points.max(axis=0)])
    solids.append((foot[0], partial(canvas.box, np.eye(4), foot, HAND)))
    fingertips = arm.fingertips()
    for box in shape.gripper.boxes(arm.gap):
        centre = apply(fingertips, box).mean(axis=0)
        solids.append((centre, partial(canvas.box, fingertips, box, HAND)))
    for thing in arm.scene.things.values():
        solids += _parts(canvas, thing)
    for row in () if visitor is None else visitor:
        solids.append((row[:3], partial(canvas.capsule, row[:6].reshape(2, 3), row[6], SKIN)))
    for pose, side in markers:
        in_front = pose[:3, 3] + side / 2 * pose[:3, 2]  # of whatever carries it
        solids.append((in_front, partial(canvas.marker, pose, side)))
    canvas.polygon(TABLE_TOP, TABLE)
    for thing in arm.scene.things.values():
        canvas.polygon(thing.rim() * (1, 1, 0), SHADOW)
    for _, draw in sorted(solids, key=lambda solid: -norm(solid[0] - canvas.eye)):
        draw()
    return canvas.image


def _parts(canvas: Canvas, thing: Thing) -> list[tuple[Array, Callable[[], None]]]:
    """A bowl's inside is drawn before what lies in it, and its outside after that."""
    low, high = thing.rim(-0.5), thing.rim()
    sides = np.stack([low, np.roll(low, -1, axis=0), np.roll(high, -1, axis=0), high], axis=1)
    draw = partial(canvas.faces, colour=COLOURS[thing.colour])
    if thing.shape != "bowl":
        return [(thing.centre, partial(draw, [*sides, high, low[::-1]]))]
    towards = thing.size / 2 * normalize(canvas.eye - thing.centre)
    return [
        (thing.centre - towards, partial(draw, [*sides[:, ::-1], low])),
        (thing.centre + towards, partial(draw, sides)),
    ]

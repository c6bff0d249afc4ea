"""Colour photos of upright prisms on a table, with shadows, glare and flicker. Needs no OpenGL."""

from dataclasses import dataclass
from functools import cache

import cv2
import numpy as np
import shapely

from kinself.devices.camera.detector import MarkerDetector
from kinself.devices.camera.options import CameraOptions
from kinself.geometry import normalize, so3_exp, transform
from kinself.objects import messages
from kinself.perception.placed_camera import PlacedCamera
from tests.support import photos

LENS = photos.webcam(1280, 720, distortion=(0, 0, 0, 0, 0))
TABLES = "wood", "white", "dark", "mat", "cloth"
HALF = 0.5  # metres: the table is a square around (0.2, 0)
TEXELS = 1000


def camera_at(eye=(0.5, 0.35, 0.45), turn=(0, 0, 0), lens=LENS):
    forward = normalize(np.subtract((0.17, 0, 0.02), eye))
    right = normalize(np.cross(forward, [0, 0, 1]))
    axes = np.column_stack([right, np.cross(forward, right), forward])
    return PlacedCamera(lens, transform(np.array(eye), axes @ so3_exp(np.array(turn, float))))


CAMERA = camera_at()
BUMPED = camera_at((0.52, 0.34, 0.45), (0.02, -0.03, 0.02))


@dataclass(frozen=True)
class Thing:
    """A box, or with one width a cylinder. Colours are blue, green and red."""

    at: tuple
    colour: tuple
    size: tuple = (0.04, 0.03, 0.03)
    yaw: float = 0.3
    level: float = 0.0
    label: bool = False  # a white band around its middle

    def ring(self, share):
        """Its cross-section at that share of its height."""
        if len(self.size) == 2:
            points = self.size[0] / 2 * np.exp(2j * np.pi * np.arange(32) / 32)
        else:
            corner = complex(*self.size[:2]) / 2
            points = np.array([corner, -corner.conjugate(), -corner, corner.conjugate()])
        points = complex(*self.at) + points * np.exp(1j * self.yaw)
        height = np.full(len(points), self.level + share * self.size[-1])
        return np.column_stack([points.real, points.imag, height])

    def silhouette(self, camera):
        corners = camera.pixels(np.vstack([self.ring(0), self.ring(1)]))
        return cv2.convexHull(corners.astype(np.float32))[:, 0]


@dataclass(frozen=True)
class Light:
    lamp: tuple = (0.5, -0.5, 1.0)  # its direction
    softness: float = 4.0  # of shadows, in pixels
    gain: tuple = (1.0, 1.0, 1.0)
    glare: float = 0.0  # levels
    flicker: float = 0.0


DAY = Light()
HARD = Light(softness=0.5)
DUSK = Light((-0.6, 0.2, 1.0), gain=(0.45, 0.55, 0.7))
GLARING = Light(glare=45, flicker=0.08)


@cache
def texture(table):
    rng = np.random.default_rng(0)
    grain = sum(cv2.resize(rng.normal(0, 0.04, (n, 12)), (TEXELS, TEXELS)) for n in (60, 400))
    wood = (1 + grain[..., None]) * (85, 125, 165)
    rows, columns = np.indices((TEXELS, TEXELS))
    if table == "mat":
        lines = (rows % 10 == 0) | (columns % 10 == 0)
        inside = (abs(rows - 480) < 220) & (abs(columns - 540) < 150)
        wood[inside] = np.where(lines[inside, None], (150, 180, 140), (80, 110, 35))
    checks = np.array([(230, 230, 230), (215, 175, 140), (190, 110, 50)])
    others = {
        "white": np.full_like(wood, 215),
        "dark": 40 + 0.05 * wood,
        "cloth": checks[rows // 25 % 2 + columns // 25 % 2],
    }
    return others.get(table, wood).astype(np.uint8)


def _paste(canvas, picture, camera, centre, width):
    step = width / len(picture)
    offset = step * (len(picture) - 1) / 2
    plane = [[step, 0, centre[0] - offset], [0, -step, centre[1] + offset], [0, 0, 1]]
    warp = camera.intrinsics.matrix @ np.linalg.inv(camera.base_from_camera)[:3, [0, 1, 3]] @ plane
    size = camera.intrinsics.size
    cv2.warpPerspective(picture, warp, size, canvas, borderMode=cv2.BORDER_TRANSPARENT)


def _fill(canvas, pixels, colour):
    hull = cv2.convexHull((16 * pixels).round().astype(np.int32))
    cv2.fillConvexPoly(canvas, hull, np.minimum(colour, 255).tolist(), cv2.LINE_8, shift=4)


@cache
def _grain(size):
    return np.random.default_rng(1).normal(0, 2, (size[1] + 64, size[0], 3)).astype(np.int16)


def photograph(table, things=(), light=DAY, camera=CAMERA, marker=(0, 0), seed=0):
    width, height = size = camera.intrinsics.size
    canvas = np.full((height, width, 3), (60, 50, 55), np.uint8)
    _paste(canvas, texture(table), camera, (0.2, 0), 2 * HALF)
    card, metres = photos.marker(0)
    card = cv2.resize(cv2.merge([25 + card // 5 * 4] * 3), (90, 90), interpolation=cv2.INTER_AREA)
    _paste(canvas, card, camera, marker, metres)

    lamp = normalize(np.array(light.lamp))
    lit = np.full((height, width), 255, np.uint8)
    for thing in things:
        corners = np.vstack([thing.ring(0), thing.ring(1)])
        _fill(lit, camera.pixels(corners - corners[:, 2:] * lamp / lamp[2]), [160])
    canvas = cv2.multiply(
        canvas, cv2.merge([cv2.GaussianBlur(lit, (0, 0), light.softness)] * 3), scale=1 / 255
    )

    def shade(normal):
        return 0.55 + 0.45 * max(0, normal @ lamp) / lamp[2]

    for thing in sorted(things, key=lambda t: (t.level, -np.hypot(*(t.at - camera.eye[:2])))):
        bands = [(0, 1, thing.colour)] + [(0.3, 0.7, (235, 235, 235))] * thing.label
        for low, high, colour in bands:
            below, above = thing.ring(low), thing.ring(high)
            for n in range(len(below)):
                normal = normalize(np.cross(below[n] - below[n - 1], [0, 0, 1]))
                if normal @ (camera.eye - below[n]) > 0:
                    face = np.array([below[n - 1], below[n], above[n], above[n - 1]])
                    _fill(canvas, camera.pixels(face), shade(normal) * np.array(colour))
        _fill(canvas, camera.pixels(thing.ring(1)), np.array(thing.colour, float))

    if light.glare or light.flicker:
        y, x = np.ogrid[-1 : 1 : height * 1j, -1 : 1 : width * 1j]
        glare = light.glare * np.exp(-((x + 0.3) ** 2) / 0.04) * np.exp(-((y - 0.4) ** 2) / 0.1)
        bands = 1 + light.flicker * np.sin(15 * y + seed)
        canvas = cv2.convertScaleAbs(canvas * bands[..., None] + glare[..., None])
    canvas = cv2.transform(cv2.GaussianBlur(canvas, (5, 5), 0.8), np.diag(light.gain))
    noisy = cv2.add(canvas, _grain(size)[seed % 64 :][:height], dtype=cv2.CV_8U)
    return cv2.imdecode(cv2.imencode(".jpg", noisy, [cv2.IMWRITE_JPEG_QUALITY, 85])[1], 1)


def look_from(camera=CAMERA, hidden=()):
    look = messages.look(camera, None, np.array([0.1, 0]), 0.4)
    return look.model_copy(update={"hidden": [t.silhouette(camera).tolist() for t in hidden]})


class Desk:
    """Shows an `Outliner` one photo after another."""

    def __init__(self, outliner, table):
        self.outliner = outliner
        self.table = table
        self.count = 0

    def photo(self, *things, **options):
        self.count += 1
        return photograph(self.table, things, seed=7 * self.count, **options)

    def look(self, *things, hidden=(), believed=None, **options):
        """`believed` is the camera as the agent knows it."""
        image = self.photo(*things, **options)
        camera = options.get("camera", CAMERA)
        markers = MarkerDetector(camera.intrinsics, CameraOptions()).detect(image).markers
        return self.outliner.look(image, look_from(believed or camera, hidden), markers)


def overlaps(outlines, things, camera=CAMERA):
    """For each thing, the best intersection over union of an outline with its silhouette."""
    found = [shapely.Polygon(each.points).buffer(0) for each in outlines]
    true = [shapely.Polygon(thing.silhouette(camera)) for thing in things]
    return [max([(t & f).area / (t | f).area for f in found], default=0) for t in true]

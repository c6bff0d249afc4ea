"""Photos of flat sheets at known poses, through a lens that bends, blurs and adds noise."""

from functools import cache

import cv2
import numpy as np

from kinself.devices.camera.charuco import CELLS, SQUARE_METRES, board_cells
from kinself.devices.camera.dictionaries import dictionary_named
from kinself.geometry import so3_exp, transform
from kinself.perception.intrinsics import CameraIntrinsics

FINE = 3  # samples along each side of a pixel
BARREL = -0.2, 0.08, 0.001, -0.001, 0.0
FACING = np.diag([1.0, -1, -1])


def webcam(width=640, height=480, distortion=BARREL):
    focal = 0.85 * width
    matrix = np.array([[focal, 0, width / 2 + 4], [0, focal, height / 2 - 6], [0, 0, 1]])
    return CameraIntrinsics(matrix, np.array(distortion, dtype=float), (width, height))


def pose(position, turn=(0, 0, 0)):
    """Upright and facing the camera, then turned in its own frame."""
    return transform(np.array(position, float), FACING @ so3_exp(np.array(turn, float)))


def marker(marker_id, size=0.04, dictionary="5X5_50", margin=1.0, around=None):
    """A picture and its width in metres. `margin` is in cells, and `around` the level beyond it."""
    book = dictionary_named(dictionary)
    pixels = 40 * (book.markerSize + 2)
    picture = book.generateImageMarker(marker_id, pixels)
    picture = np.pad(picture, round(40 * margin), constant_values=255)
    if around is not None:
        picture = np.pad(picture, 80, constant_values=around)
    return picture, size * len(picture) / pixels


@cache
def _bending(lens):
    """For each pixel, where a perfect lens with a wider frame shows the same thing."""
    width, height = lens.size
    pixels = np.mgrid[:width, :height].T.reshape(-1, 1, 2).astype(np.float32)
    # OpenCV 4 takes the criteria in a function of another name.
    undistort = getattr(cv2, "undistortPointsIter", cv2.undistortPoints)
    until = cv2.TERM_CRITERIA_COUNT, 12, 0
    ideal = undistort(pixels, lens.matrix, lens.distortion, R=None, P=lens.matrix, criteria=until)
    return ideal.reshape(height, width, 2) + width // 10


def photograph(lens, sheets, rng=None, blur=0.7, noise=2.0, response=None):
    """`sheets` are ((picture, width), pose), each centred on its pose.

    `response` gives the levels for the blurred light, both from 0 to 1.
    """
    border = lens.size[0] // 10
    width, height = (side + 2 * border for side in lens.size)
    shift = FINE * border + (FINE - 1) / 2
    fine_from_ray = np.array([[FINE, 0, shift], [0, FINE, shift], [0, 0, 1]]) @ lens.matrix
    canvas = np.full((height * FINE, width * FINE), 150, np.uint8)
    for (picture, metres), placed in sheets:
        rows, columns = picture.shape
        step = metres / columns
        plane = [[step, 0, step * (1 - columns) / 2], [0, -step, step * (rows - 1) / 2], [0, 0, 1]]
        warp = fine_from_ray @ placed[:3, [0, 1, 3]] @ plane
        cv2.warpPerspective(
            picture, warp, canvas.shape[::-1], canvas, borderMode=cv2.BORDER_TRANSPARENT
        )
    ideal = cv2.resize(canvas, (width, height), interpolation=cv2.INTER_AREA)
    image = cv2.remap(ideal, _bending(lens), None, cv2.INTER_CUBIC, borderValue=150)
    image = 30 + 0.75 * cv2.GaussianBlur(image.astype(np.float32), (0, 0), blur)
    if response:
        image = 255 * np.clip(response((image - 25) / 200), 0, 1)
    return with_noise(image, rng, noise) if rng else image.round().astype(np.uint8)


def with_noise(image, rng, noise=2.0):
    grain = noise * rng.standard_normal(image.shape, np.float32)
    return np.clip(image + grain, 0, 255).round().astype(np.uint8)


def board_photos(lens, rng, count=14, tilt=0.5, spread=1.0, **options):
    """As an owner would take them: around the picture, tilted this way and that."""
    picture = np.pad(board_cells().repeat(10, 0).repeat(10, 1), 30, constant_values=255)
    printed = picture, picture.shape[1] * SQUARE_METRES / (10 * CELLS)
    half = np.array(lens.size) / 2 / lens.focal
    for index in range(count):
        around, leaning = 2 * np.pi * index / count, 2.4 * index
        aside = np.clip(np.array([np.cos(around), np.sin(around)]), -0.7, 0.7) * 0.8 * spread
        position = rng.uniform(0.33, 0.42) * np.array([*(aside * half), 1])
        placed = pose(position, (tilt * np.cos(leaning), tilt * np.sin(leaning), 0))
        placed[:3, :3] @= so3_exp(np.array([0, 0, np.pi / 2 + rng.normal(0, 0.2)]))
        yield photograph(lens, [(printed, placed)], rng, **options)


def write_video(path, images, fps=30):
    size = images[0].shape[1::-1]
    writer = cv2.VideoWriter(str(path), cv2.VideoWriter.fourcc(*"MJPG"), fps, size)
    for image in images:
        writer.write(cv2.cvtColor(image, cv2.COLOR_GRAY2BGR))
    writer.release()
    return path

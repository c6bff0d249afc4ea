"""The camera's speed on one core at 1280x720, and its accuracy on rendered photos."""

import asyncio
import contextlib
import io
import os
import tempfile
import time
from itertools import product
from pathlib import Path

import cv2
import numpy as np

from kinself.cli.common import log_to_stderr
from kinself.devices.camera.calibration_capture import from_photos
from kinself.devices.camera.detector import MarkerDetector
from kinself.devices.camera.dictionaries import aruco_detector, dictionary_named
from kinself.devices.camera.intrinsics_file import write_lens
from kinself.devices.camera.options import CameraOptions
from kinself.devices.camera.service import serve
from kinself.geometry import norm, rotation_error
from kinself.mqtt.connection import Connection
from kinself.perception.square_pose import SQUARE
from kinself.settings import Address
from tests.support.live import Mosquitto, until
from tests.support.photos import (
    board_photos,
    marker,
    photograph,
    pose,
    webcam,
    with_noise,
    write_video,
)

LENS = webcam(1280, 720)
OPTIONS = CameraOptions()
FPS = 30
FRAMES = 300
SPEED = 0.15  # m/s, of a moving marker


def random_poses(rng, count):
    """Of markers at 0.7 m, tilted by up to 60°."""
    poses = []
    for index in range(count):
        tilt = rng.uniform(0, np.pi / 3)
        azimuth = rng.uniform(0, 2 * np.pi)
        position = np.array([0.2 * (index % 3 - 1), 0.2 * (index // 3 - 0.5), 0.7])
        rotation = tilt * np.cos(azimuth), tilt * np.sin(azimuth), rng.normal(0, 0.3)
        poses.append(pose(position + rng.normal(0, 0.01, 3), rotation))
    return poses


def render(poses, rng=None, *, clutter=False):
    """Markers of 40 mm before a blank wall or a patchwork. Without `rng`, there is no noise."""
    sheets = [(marker(index), at) for index, at in enumerate(poses)]
    if clutter:
        patches = np.random.default_rng(0).integers(0, 256, (12, 20), np.uint8)
        sheets.insert(0, ((patches.repeat(50, 0).repeat(50, 1), 1.5), pose((0, 0, 1), (0, 0, 0.2))))
    return photograph(LENS, sheets, rng, blur=1.0)


def sequence(rng, count, *, clutter, moving):
    """Frames to be played in a loop. A `moving` marker goes round a circle; the others stay."""
    steps = 21
    poses = random_poses(rng, count)
    if not moving:
        clean = render(poses, clutter=clutter)
        return [with_noise(clean, rng) for _ in range(steps)]
    radius = SPEED / FPS * steps / (2 * np.pi)
    centre = poses[0][:2, 3].copy()
    frames = []
    for angle in np.linspace(0, 2 * np.pi, steps, endpoint=False):
        poses[0][:2, 3] = centre + radius * np.array([np.cos(angle), np.sin(angle)])
        frames.append(render(poses, rng, clutter=clutter))
    return frames


def frame_times(frames, count):
    """CPU ms for each colour frame (FRAMES, 2): OpenCV's detector, and ours to the payload.

    Also the largest distance, in pixels, of a corner from where a full search puts it.
    """
    np.ones(30 << 20, np.uint8)  # glibc now keeps freed buffers: page faults would slow OpenCV
    frames = [cv2.cvtColor(frame, cv2.COLOR_GRAY2BGR) for frame in frames]
    parameters = cv2.aruco.DetectorParameters()
    parameters.cornerRefinementMethod = cv2.aruco.CORNER_REFINE_SUBPIX
    opencv = cv2.aruco.ArucoDetector(dictionary_named(OPTIONS.dictionary), parameters)
    detector = MarkerDetector(LENS, OPTIONS)
    searched = [corners_of(MarkerDetector(LENS, OPTIONS).detect(frame)) for frame in frames]
    detector.detect(frames[-1], -1 / FPS)  # it sets itself up on its first frame
    times = []
    difference = 0.0
    for number in range(FRAMES):
        frame = frames[number % len(frames)]
        began = time.process_time()
        opencv.detectMarkers(frame)
        between = time.process_time()
        detections = detector.detect(frame, number / FPS)
        detections.payload(0.1)
        times.append([between - began, time.process_time() - between])
        assert len(detections.markers) == count
        distances = norm(corners_of(detections) - searched[number % len(frames)])
        difference = max(difference, distances.max())
    return 1000 * np.array(times), difference


def corners_of(detections):
    return np.array([each.corners for each in detections.markers])


def report_frame_times(rng):
    for count, clutter, moving in [*product([2], [False, True], [False, True]), (6, True, False)]:
        times, difference = frame_times(sequence(rng, count, clutter=clutter, moving=moving), count)
        opencv, ours = times.mean(axis=0)
        medians = np.median(times, axis=0)
        print(
            f"{count} markers, {'cluttered' if clutter else 'blank wall'}, "
            f"{'one moving' if moving else 'still'}: OpenCV {opencv:.2f} ms, kinself {ours:.2f} ms "
            f"({ours / opencv:.2f}; the medians' ratio is {medians[1] / medians[0]:.2f}), "
            f"corners within {difference:.3f} px of a full search"
        )


async def throughput(folder, image):
    """An MJPEG video of 30 frames a second, decoded, read, published and received."""
    write_lens(folder / "camera.yaml", LENS, "")
    video = write_video(folder / "film.avi", [image] * FRAMES)
    options = CameraOptions(device=str(video), calibration=folder / "camera.yaml")
    (broker := Mosquitto(folder)).start()
    try:
        address = Address(broker=broker.url)
        received = []
        connection = Connection(address, ["camera/#"], lambda *_: received.append(time.monotonic()))
        listening = asyncio.create_task(connection.run())
        await until(lambda: connection.connected)
        began = time.process_time()
        await serve(address, options, asyncio.Event())
        spent = time.process_time() - began
        listening.cancel()
        await asyncio.wait([listening])
    finally:
        broker.kill()
    return (
        len(received),
        (len(received) - 1) / (received[-1] - received[0]),
        1000 * spent / len(received),
    )


def accuracy(rng):
    """Millimetres and degrees: ours, and those of OpenCV's sub-pixel corners and `solvePnP`."""
    rows = []
    for _ in range(15):
        placed = random_poses(rng, 6)
        image = render(placed, rng)
        outlines, ids, _ = aruco_detector(OPTIONS.dictionary).detectMarkers(image)
        unrefined = dict(zip(np.ravel(ids).tolist(), outlines, strict=True))
        for seen in MarkerDetector(LENS, OPTIONS).detect(image).markers:
            _, turn, place = cv2.solvePnP(
                0.04 * SQUARE,
                unrefined[seen.id],
                LENS.matrix,
                LENS.distortion,
                flags=cv2.SOLVEPNP_IPPE_SQUARE,
            )
            true = placed[seen.id]
            positions = np.array([seen.position, place.ravel()])
            turns = rotation_error(np.array([seen.rotation, cv2.Rodrigues(turn)[0]]), true[:3, :3])
            rows.append([1000 * norm(positions - true[:3, 3]), np.degrees(norm(turns))])
    return len(rows), np.median(rows, axis=0).T


def edge_errors(rng):
    """The median error in millimetres, for pictures that shift a marker's outer edges."""
    pictures = {
        "a gamma of 2.2": (1.0, 1.0, lambda light: (0.8 * light) ** 0.45),
        "twice too bright": (1.0, 1.0, lambda light: 2 * light),
        "a blur of 2 pixels": (1.0, 2.0, None),
        "a margin of 1 mm on a black hand": (0.175, 1.0, None),
    }
    for name, (margin, blur, response) in pictures.items():
        errors = []
        for _ in range(5):
            placed = random_poses(rng, 6)
            sheets = [(marker(n, margin=margin, around=10), at) for n, at in enumerate(placed)]
            image = photograph(LENS, sheets, rng, blur, response=response)
            found = MarkerDetector(LENS, OPTIONS).detect(image).markers
            errors += [1000 * norm(seen.position - placed[seen.id][:3, 3]) for seen in found]
        print(f"{name}: median error of {len(errors)} of 30 markers {np.median(errors):.2f} mm")


def focal_error(folder, rng):
    for number, photo in enumerate(board_photos(LENS, rng, 16, blur=1.2, noise=4)):
        cv2.imwrite(str(folder / f"{number:02}.jpg"), photo)
    with contextlib.redirect_stderr(io.StringIO()):
        return abs(from_photos(folder).lens.focal / LENS.focal - 1)


def main():
    log_to_stderr("error")
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    cv2.setNumThreads(1)
    rng = np.random.default_rng(0)
    report_frame_times(rng)
    image = render(random_poses(rng, 6), rng, clutter=True)
    with tempfile.TemporaryDirectory() as folder:
        count, rate, spent = asyncio.run(throughput(Path(folder), image))
        print(f"{count} of {FRAMES} frames at {rate:.1f} a second, {spent:.1f} ms of CPU each")
        count, errors = accuracy(rng)
        for name, (distance, angle) in zip(("kinself", "OpenCV alone"), errors, strict=True):
            print(f"{name}: median error of {count} of 90 markers {distance:.2f} mm, {angle:.2f}°")
        worst = max(focal_error(Path(folder), rng) for _ in range(3))
        print(f"focal length, worst of 3 sets of 16 photos: {worst:.2%} off")
    edge_errors(np.random.default_rng(0))


if __name__ == "__main__":
    main()

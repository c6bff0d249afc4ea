"""Rendered pictures, through the camera's and the agent's code: who is noticed, and who is not."""

import argparse
import time
from collections import deque

import cv2
import numpy as np

from benchmarks.visited_desk import FINGERS, REACH, SHOULDER, SIZE, SMALL, VisitedDesk
from kinself.daemon.arm_sweep import DESCRIBED_MARGIN, TIMING_SECONDS
from kinself.daemon.pause import CLEAR_SECONDS
from kinself.devices.camera.outliner import Outliner
from kinself.geometry import norm, quaternion_from_rotation, so3_exp
from kinself.objects.silhouette import ray_clearance
from kinself.perception.intruders.tracker import IntruderTracker
from kinself.perception.intruders.view import ReachView
from kinself.protocol.camera import Look
from kinself.protocol.values import Orientation

FPS = 10
JOINT_STEP = 0.1  # radians in a frame
MODEL_ERROR = 0.003
ROUTE_FRAMES = 90
STILL_FRAMES = 50


class Light:
    """Daylight that drifts, lamps that switch, the bands of mains flicker, and noise."""

    def __init__(self, rng):
        self._rng = rng
        self._gain = self._target = np.ones(3)
        self._slope, self._flicker = np.zeros(2), 0.0
        self._y, self._x = np.mgrid[: SMALL[1], : SMALL[0]].astype(np.float32) / SMALL[0] - 0.4
        self._noise = rng.normal(0, 1, (SMALL[1] + 500, SMALL[0], 3)).astype(np.float32)

    def change(self):
        rng = self._rng
        self._target = rng.uniform(0.5, 1.2) * (1 + rng.uniform(-0.15, 0.15) * np.array([1, 0, -1]))
        if rng.random() < 0.5:
            self._gain, self._slope = self._target, rng.uniform(-0.25, 0.25, 2)
            self._flicker = rng.choice([0, 0.04])

    def on(self, picture):
        rng = self._rng
        if rng.random() < 1 / (10 * FPS):
            self.change()
        self._gain = self._gain + 0.05 * (self._target - self._gain)
        bands = self._flicker * np.sin(30 * self._y[:, :1] + rng.uniform(0, 2 * np.pi))
        field = 1 + self._slope[0] * self._x + self._slope[1] * self._y + bands
        gain = (field[..., None] * self._gain).astype(np.float32)
        if picture.shape != gain.shape:  # the whole picture, for a look
            return cv2.multiply(picture, cv2.resize(gain, SIZE), dtype=cv2.CV_8U)
        return cv2.convertScaleAbs(picture * gain + self._noise[rng.integers(500) :][: SMALL[1]])


class Watcher:
    """Both halves of watching, after the looks that a first `learn` gives."""

    def __init__(self, desk, rng, age):
        self.desk, self.light, self.outliner = desk, Light(rng), Outliner()
        self.view = ReachView(desk.camera, SIZE, np.zeros(2), REACH)
        self.tracker = IntruderTracker(self.view)
        self.seconds, self.unwatched, self._now = [], 0, 0.0
        self._error = np.array([*rng.normal(0, MODEL_ERROR, 3)] * 2 + [DESCRIBED_MARGIN])
        self._sweep = deque(maxlen=round(FPS * (age + 2 * TIMING_SECONDS)))
        for _ in range(6):
            self._standing = self._prepare_look(desk.pose(desk.random_joints()))
            self.new_goal()

    def _prepare_look(self, capsules):
        picture, pose = self.desk.picture(small=False), self.view.camera.base_from_camera
        arm = self.view.mask((capsules + self._error)[None]).region
        look = Look(
            lens=self.desk.lens.message,
            size=SIZE,
            position=pose[:3, 3].tolist(),
            orientation=Orientation.of(quaternion_from_rotation(pose[:3, :3])),
            reach=REACH,
            hidden=[list(part.exterior.coords) for part in getattr(arm, "geoms", [arm])],
        )
        grey = cv2.cvtColor(picture, cv2.COLOR_BGR2GRAY)
        return picture, look, self.desk.detector.detect(grey, self._now).markers

    def new_goal(self):
        picture, *asked = self._standing
        self.outliner.look(self.light.on(picture), *asked)
        self._now += 10
        self._sweep.clear()
        self.tracker.restart()

    def pauses(self, picture, capsules):
        lit = self.light.on(picture)
        self._now += 1 / FPS
        self._sweep.append(capsules + self._error)
        began = time.process_time()
        changes = self.outliner.changes(lit, SIZE)
        between = time.process_time()
        if changes is None:
            self.unwatched += 1
            return False
        outlines = [np.array(outline.points) for outline in changes]
        paused = self.tracker.update(outlines, self.view.mask(np.array(self._sweep)), self._now)
        self.seconds.append((between - began, time.process_time() - between))
        return paused


def route(desk):
    """A closed path through random configurations, one row for each frame."""
    corners = [desk.random_joints()]
    while np.abs(np.diff(corners, axis=0)).max(1, initial=0).sum() < JOINT_STEP * ROUTE_FRAMES:
        corners.append(desk.random_joints())
    legs = zip(corners, [*corners[1:], corners[0]], strict=True)
    return np.vstack(
        [np.linspace(a, b, 2 + int(np.abs(b - a).max() / JOINT_STEP)) for a, b in legs]
    )


def shot(desk, joints):
    capsules = desk.pose(joints)
    return desk.picture(), capsules


def entry(watcher, path, shots, rng):
    """Frames from the first with a fingertip in view and within reach to the pause, counting both.

    Also whether the pause then lasts, with the hand lying still, and ends once that has gone. And
    whether the hand is found if it comes back to that place between two goals.
    """
    desk = watcher.desk
    while True:
        bearing, speed = rng.uniform(0, 2 * np.pi), rng.uniform(0.2, 1.5)
        outwards = so3_exp(np.array([0, 0, bearing]))
        end = np.array([*rng.uniform([0.05, -0.2], [0.3, 0.2]), rng.uniform(0.02, 0.15)])
        steps = np.arange(rng.uniform(0.9, 1.05), 0, -speed / FPS)
        places = end + steps[:, None] * outwards[:, 0]
        tips = places[:, None] + FINGERS @ outwards.T
        pixels = desk.camera.pixels(tips)
        shown = ((pixels >= 0) & (pixels < SIZE)).all(axis=2)
        within = (shown & (norm(tips - SHOULDER) < REACH)).any(axis=1)
        if within[:-1].any():
            break
    begin, start = max(0, int(within.argmax()) - 3), rng.integers(len(path))
    for first in range(begin, len(places)):  # the arm itself may hide the fingers
        arm = shots[(start + first - begin) % len(path)][1]
        rays = desk.camera.ideal(tips[first])
        if within[first] and ray_clearance(desk.camera, arm, rays).max() > 0:
            break
    desk.dress()
    watcher.new_goal()
    for index in range(start - 3, start):
        watcher.pauses(*shots[index])
    noticed = None
    for frame in range(begin, len(places)):
        desk.put("visitor", places[frame], bearing)
        halted = (start + frame - begin) % len(path)
        if watcher.pauses(*(last := shot(desk, path[halted]))) and frame >= first:
            noticed = frame
            break
    for place in np.linspace(places[frame], end, 2 + int(norm(end - places[frame]) / 0.15))[1:]:
        desk.put("visitor", place, bearing)
        watcher.pauses(*(last := shot(desk, path[halted])))
    lasts = any([watcher.pauses(*last) for _ in range(STILL_FRAMES)][-round(CLEAR_SECONDS * FPS) :])
    desk.put("visitor")
    gone = shots[halted]
    ends = not any([watcher.pauses(*gone) for _ in range(2 * FPS)][FPS + 1 :])
    watcher.outliner.rest()
    watcher.tracker.restart()
    found = watcher.pauses(*last)
    for _ in range(FPS + 2):
        watcher.pauses(*gone)
    return np.inf if noticed is None else noticed - first + 1, lasts, ends, found


def count_pauses(watcher, shots, frames):
    """Each pass through the shots is one goal."""
    paused = []
    for first in range(0, frames, len(shots)):
        watcher.new_goal()
        paused += [watcher.pauses(*each) for each in shots[: frames - first]]
    return int(np.count_nonzero(np.diff([0, *paused]) > 0))


def passers_by(watcher, path, rng):
    """Somebody walks along the table's far edge, at 1 m/s. Returns whether that pauses the arm."""
    desk = watcher.desk
    away = -desk.camera.eye * [1, 1, 0] / norm(desk.camera.eye[:2])
    along = np.array([-away[1], away[0], 0])
    desk.dress()
    shots, distance = [], rng.uniform(0.9, 1.5)
    for step, joints in zip(np.arange(-1.5, 1.5, 1 / FPS), path, strict=False):
        desk.put("walker", distance * away + step * along, np.arctan2(along[1], along[0]))
        shots.append(shot(desk, joints))
    desk.put("walker")
    return count_pauses(watcher, shots, len(shots)) > 0


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--desks", type=int, default=10, help="20 entries and 6 minutes each")
    parser.add_argument("--minutes", type=float, default=6)
    parser.add_argument("--age", type=float, default=0.2, help="of a frame; 0.5 for a stream")
    parser.add_argument("--seed", type=int, default=0)
    flags = parser.parse_args()
    cv2.setNumThreads(1)
    entries, pauses, walkers, unwatched, seconds = [], 0, 0, 0, []
    for rng in np.random.default_rng(flags.seed).spawn(flags.desks):
        desk = VisitedDesk(rng)
        watcher, path = Watcher(desk, rng, flags.age), route(desk)
        shots = [shot(desk, joints) for joints in path]
        pauses += count_pauses(watcher, shots, round(flags.minutes * 60 * FPS))
        seconds += watcher.seconds
        unwatched += watcher.unwatched
        walkers += passers_by(watcher, path, rng)
        entries += [entry(watcher, path, shots, rng) for _ in range(20)]
        desk.close()
    frames, lasts, ends, found = np.transpose(entries)
    print(
        f"Of {len(frames)} entries, {np.sum(frames <= 2)} are noticed within two frames,", end=" "
    )
    print(f"{np.sum(frames <= 3)} within three, and {np.isinf(frames).sum()} never.")
    print(
        f"The pause lasts while the hand lies still in {lasts.sum():.0f}, ends in {ends.sum():.0f}."
    )
    print(f"A hand that already lies there when a goal starts is found in {found.sum():.0f}.")
    print(f"With nobody there: {pauses} pauses in {len(seconds):,} frames; {unwatched} unwatched.")
    print(f"Of {flags.desks} who walk by beyond its reach, {walkers} pause the arm.")
    camera, agent = 1000 * np.mean(seconds, axis=0)
    print(f"A frame takes {camera:.2f} ms in the camera, and {agent:.2f} ms in the agent.")
    print(f"This run took {time.process_time():.0f} s of one core.")


if __name__ == "__main__":
    main()

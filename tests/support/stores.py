"""Stores with samples of a simulated arm in them, and ways to damage one."""

import contextlib
import json

import numpy as np

from kinself.description.joints import JointLayout
from kinself.devices.sim.ground_truth import GroundTruthArm
from kinself.geometry import quaternion_from_rotation, so3_exp
from kinself.perception.frames import BaseFramePoses
from kinself.recording.poses import bind_frames
from kinself.recording.samples import Measurement
from kinself.store import database
from kinself.store.store import Store

DESK = GroundTruthArm.load("desk")
LAYOUT = JointLayout(DESK.info)
BOX = {"min": [1.0, 1.0, 1.0], "max": [1.1, 1.1, 1.1]}
PAGE = 4096
HERE = [0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0]


def opened(folder, **options):
    return contextlib.closing(Store(folder, **options))


def fill(folder, count, seed=0):
    """Rows as the agent writes them with the tip 7 and the base 0, but in one transaction."""
    rng = np.random.default_rng(seed)
    with opened(folder) as store:
        store.bind_arm(DESK.info)
        bind_frames(store, "7", "0", None)
    with contextlib.closing(database.connect(folder, write=True)) as connection, connection:
        for start in range(0, count, 5000):
            connection.executemany(
                "INSERT INTO stops (time, outcome, commanded, measured, approach, tip, camera,"
                " markers, sightings) VALUES (0, 'done', ?, ?, ?, ?, ?, '{}', ?)",
                _rows(min(5000, count - start), rng),
            )


def _rows(count, rng):
    joints = rng.uniform(LAYOUT.low, LAYOUT.high, (count, len(LAYOUT.low)))
    tips = DESK.tips(joints)
    rotations = tips[:, :3, :3] @ so3_exp(rng.normal(0, 0.01, (count, 3)))
    positions = tips[:, :3, 3] + rng.normal(0, 0.001, (count, 3))
    approaches = rng.choice([-0.5, 0.5], joints.shape)
    bases = HERE + rng.normal(0, 1e-12, (count, 7))  # as many digits as a camera sends
    poses = np.hstack([positions, quaternion_from_rotation(rotations)])
    for at, approach, pose, base in zip(joints, approaches, poses, bases, strict=True):
        detections = json.dumps({"sim": {"7": pose.tolist(), "0": base.tolist()}})
        yield *(part.tobytes() for part in (at, at, approach, pose, base)), detections


def sample_at(joints, frames=None, detections=None):
    joints = np.array(joints, float)
    tip = DESK.tips(joints[None])[0]
    detections = detections or {"sim": {"7": tip, "0": np.eye(4)}}
    view = frames.resolve(detections) if frames else BaseFramePoses(tip)
    return Measurement("done", joints, joints, np.zeros(len(joints)), detections, view)


def begin_goal(store, goal):
    """False if this id was seen before."""
    if is_new := store.goals.recall(goal) is None:
        store.goals.start(goal, None)
    return is_new


def root_page(folder, table):
    with contextlib.closing(database.open_file(folder / database.FILE, "rw")) as connection:
        query = "SELECT rootpage FROM sqlite_master WHERE name = ?"
        return connection.execute(query, (table,)).fetchone()[0]


def garble(path, offset, length=PAGE, seed=0):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(np.random.default_rng(seed).bytes(length))


def garble_middle(path):
    garble(path, path.stat().st_size // PAGE // 2 * PAGE)

"""`screw` on hobby arms: false alarms, and the least change that raises an alarm."""

import shutil
import tempfile
from pathlib import Path

import numpy as np

from kinself.description.joints import JointLayout
from tests.support.synthetic_arm import SyntheticArm, rms
from tests.support.training import info_of
from tests.support.worker_harness import WorkerHarness

ARMS = 5
SAMPLES = 2000
LEARNED = 80
TRIALS = 20
EXPLORED = 50  # moves
SLIP = 3.0  # degrees
SLIPS = 6  # on each arm
MAX_MOVES = 10
# At size 1, in the unit that is printed.
SIZES = {
    "tool": (60, "mm"),
    "joint_offset": (np.degrees(0.15), "°"),
    "link_bent": (np.degrees(0.2), "°"),
    "camera_moved": (30, "mm"),
}


def false_alarms(body, rng):
    """Through the worker's own code, from the first sample on."""
    with tempfile.TemporaryDirectory() as folder:
        worker = WorkerHarness(Path(folder), JointLayout(info_of(body.arm)), rng)
        seen = body.samples(SAMPLES, rng)
        for row in range(len(seen)):
            worker.add_seen(seen[row : row + 1])
            worker.sync()
        alarms = len(worker.store.history().spans) - 1
        worker.store.close()
    return alarms


def while_learning(body, rng):
    """Whether `learn` raises a false alarm, and the moves that it then takes to notice a slip."""
    with tempfile.TemporaryDirectory() as folder:
        worker = WorkerHarness(Path(folder), JointLayout(info_of(body.arm)), rng)
        worker.explore(body, EXPLORED)
        earlier = len(worker.changes())
        changed = slipped(body, rng)
        moves = 0
        while len(worker.changes()) == earlier and moves <= MAX_MOVES:
            worker.explore(changed, 1)
            moves += 1
        worker.store.close()
    return earlier > 0, moves


def learned(folder, body, rng):
    """Makes a state folder in which this arm has been learned."""
    worker = WorkerHarness(folder, JointLayout(info_of(body.arm)), rng)
    worker.add_seen(body.samples(LEARNED, rng))
    worker.restart()
    worker.store.close()
    return folder


def caught(state, body, rng):
    """Whether ten samples of the changed arm raise the alarm, in a copy of that state folder."""
    with tempfile.TemporaryDirectory() as folder:
        copy = shutil.copytree(state, Path(folder) / "state")
        worker = WorkerHarness(copy, JointLayout(info_of(body.arm)), rng)
        seen = body.samples(MAX_MOVES, rng)
        for row in range(len(seen)):
            worker.add_seen(seen[row : row + 1])
            worker.sync()
            if worker.events:
                break
        worker.store.close()
    return bool(worker.events)


def slipped(body, rng):
    return body.damaged("joint_offset", rng, size=SLIP / SIZES["joint_offset"][0])[0]


def least_changes(known, rng):
    """`known` has the state folder of each arm, and the arm."""
    print("| change | least caught within 10 samples, 9 times in 10 | the tip moves |")
    print("|---|---|---|")
    for cause, (full, unit) in SIZES.items():
        for size in 2.0 ** np.arange(-3, 1.1, 0.5):
            trials = [
                (state, body, body.damaged(cause, rng, size=size)[0]) for state, body in known
            ]
            if np.mean([caught(state, changed, rng) for state, _, changed in trials]) >= 0.9:
                joints = known[0][1].arm.spread(100, rng)
                shifts = [(c.tips(joints) - b.tips(joints))[:, :3, 3] for _, b, c in trials]
                moved = 1000 * np.median([rms(shift) * 3**0.5 for shift in shifts])
                print(f"| `{cause}` | {size * full:.1f} {unit} | {moved:.0f} mm |", flush=True)
                break
    stuck = sum(caught(state, body.damaged("joint_stuck", rng)[0], rng) for state, body in known)
    print(f"| `joint_stuck` | {stuck} of {TRIALS} caught | |", flush=True)
    slips = [caught(state, slipped(body, rng), rng) for state, body in known * SLIPS]
    print(f"\nSlips of {SLIP:g}° caught within {MAX_MOVES} samples: {sum(slips)} of {len(slips)}")


def main():
    rng = np.random.default_rng(0)
    bodies = [SyntheticArm.hobby(rng) for _ in range(TRIALS)]
    with tempfile.TemporaryDirectory() as folder:
        states = [learned(Path(folder) / str(i), body, rng) for i, body in enumerate(bodies)]
        least_changes(list(zip(states, bodies, strict=True)), rng)
    alarms = sum(false_alarms(body, rng) for body in bodies[:ARMS])
    print(f"False alarms in {ARMS * SAMPLES:,} samples: {alarms}")
    runs = [while_learning(SyntheticArm.hobby(rng), rng) for _ in range(5 * TRIALS)]
    alarmed, moves = np.transpose(runs)
    print(
        f"Of {len(runs)} arms that learn for {EXPLORED} moves, {alarmed.sum()} raise a false "
        f"alarm. {np.sum(moves <= MAX_MOVES)} then notice a slip of {SLIP:g}° within {MAX_MOVES} "
        f"moves, at a median of {np.median(moves):g}."
    )


if __name__ == "__main__":
    main()

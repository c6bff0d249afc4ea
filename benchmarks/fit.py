"""The processor time of `kinself fit`, as a user runs it: with start-up and cross-validation.

It fits simulated arms of 12 joints. With --log it fits a real log instead, and with --baseline
another release does so too, in turn with this one.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from kinself.geometry import norm
from kinself.offline.log_writer import format_log
from tests.support.synthetic_arm import SyntheticArm

THIS_RELEASE = Path(__file__).parents[1]
JOINTS = 12
ROWS = 500
MAX_SECONDS = 20.0
MAX_SHARE = 0.7  # of the time of the baseline, which is the last release


def kinself(source, *arguments):
    """Runs the command of a source tree. Returns its output, and the time of all its processes."""
    path = os.pathsep.join(str(source / folder) for folder in ("agent", "plugins"))
    environment = os.environ | {"PYTHONPATH": path, "OPENBLAS_NUM_THREADS": "1"}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    command = [sys.executable, "-m", "kinself", *map(str, arguments)]
    output = subprocess.check_output(command, env=environment, text=True)
    return output, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def positions(lines):
    table = np.genfromtxt(lines, delimiter=",", names=True)
    return np.column_stack([table[axis] for axis in "xyz"])


def fit(source, folder):
    """The seconds to fit the folder's train.csv, and the mean error on its test.csv in mm."""
    test = folder / "test.csv"
    with tempfile.TemporaryDirectory() as scratch:
        model = Path(scratch, "model")
        seconds = kinself(source, "fit", folder / "train.csv", "--out", model)[1]
        predicted = kinself(source, "predict", model, test)[0]
    return seconds, 1000 * norm(positions(predicted.splitlines()) - positions(test)).mean()


def real_log(folder, baseline, repeats):
    """The releases take turns, so that a busy machine slows them alike."""
    sources = {"this release": THIS_RELEASE} | ({"baseline": baseline} if baseline else {})
    runs = [[fit(source, folder) for source in sources.values()] for _ in range(1 + repeats)]
    seconds, errors = np.median(runs[1:], axis=0).round(3).T  # the first run writes the bytecode
    for name, time, error in zip(sources, seconds, errors, strict=True):
        print(f"{name:14} {time:5.2f} s, mean error {error:.3f} mm")
    if not baseline:
        return True
    print(f"Share of the baseline's time: {seconds[0] / seconds[1]:.2f}")
    return seconds[0] <= MAX_SHARE * seconds[1] and errors[0] <= errors[1]


def simulated(body, count, rng):
    """As `fit`. The test rows have no noise."""
    test = body.log(200, rng)
    test.positions[:] = body.tips(test.joints)[:, :3, 3]
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "train.csv").write_text(format_log(body.log(count, rng)))
        Path(scratch, "test.csv").write_text(format_log(test))
        return fit(THIS_RELEASE, Path(scratch))


def many_joints(seed):
    """A rigid arm and a hobby arm, each seen as poses and as positions alone."""
    print(f"| {JOINTS} joints | {ROWS} rows | {10 * ROWS:,} rows | ratio |\n|---|---|---|---|")
    within_limits = True
    for name, build in (("rigid", SyntheticArm.random), ("hobby", SyntheticArm.hobby)):
        for seen, options in (("poses", {}), ("positions", {"turn_noise": None})):
            rng = np.random.default_rng(seed)
            body = build(rng, JOINTS, **options)
            few = simulated(body, ROWS, rng)
            many = simulated(body, 10 * ROWS, rng)
            cells = [f"{seconds:.1f} s, {error:.2f} mm" for seconds, error in (few, many)]
            ratio = many[0] / few[0]
            print(f"| {name}, {seen} | {' | '.join(cells)} | {ratio:.1f} |", flush=True)
            within_limits &= few[0] < MAX_SECONDS and ratio <= 10
    return within_limits


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--log", type=Path, help="a folder with a train.csv and a test.csv")
    parser.add_argument("--baseline", type=Path, help="the source tree of another release")
    parser.add_argument("--repeats", type=int, default=5, help="of the real log; the median counts")
    parser.add_argument("--seed", type=int, default=0, help="of the simulated arms")
    given = parser.parse_args()
    if given.baseline and not given.log:
        parser.error("--baseline needs --log")
    if given.baseline and not (given.baseline / "agent" / "kinself").is_dir():
        parser.error(f"{given.baseline} has no agent/kinself")
    if given.log:
        within_limits = real_log(given.log, given.baseline, given.repeats)
    else:
        within_limits = many_joints(given.seed)
    sys.exit(0 if within_limits else "A limit was exceeded.")


if __name__ == "__main__":
    main()

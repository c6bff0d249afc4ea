"""One camera, two, and one on the wrist: the whole agent, with a simulated SO-101."""

import argparse
import asyncio
import tempfile
from pathlib import Path

import numpy as np

from kinself.cli.common import log_to_stderr
from kinself.errors import Refusal
from kinself.geometry import invert, norm, rotation_from_quaternion
from tests.support.cameras import (
    FINGERTIPS_FROM_CAMERA,
    FRONT,
    SIDEWAYS,
    FilmedTable,
    Webcam,
    wrist_camera,
)
from tests.support.live import Mosquitto, Stage

SET_UPS = {
    "front": ["front"],
    "side": ["side"],
    "front+side": ["front", "side"],
    "wrist": ["wrist"],
    "front+wrist": ["front", "wrist"],
}
FOOT = np.array([-0.02, 0.14])
DOWN = {"tool": "fingertips", "direction": (0, 0, -1)}
TARGETS = 8


def on_table(rng, reaches, bearings):
    bearing = rng.uniform(*bearings)
    return FOOT + rng.uniform(*reaches) * np.array([np.cos(bearing), np.sin(bearing)])


def cameras_of(names, calibrated):
    known = [Webcam("front", FRONT), Webcam("side", SIDEWAYS), wrist_camera()]
    for camera in known:
        camera.calibrated = calibrated
    return [camera for camera in known if camera.name in names]


async def fails(goal):
    try:
        await goal
    except Refusal as refusal:
        print(f"  {refusal.reason}: {refusal.message}")
        return True
    return False


async def model_error(table, camera_is_tip):
    """At the fingertips, given their true place on the hand, which no camera measures."""
    fingertips = table.arm.fingertips()
    tip = fingertips @ FINGERTIPS_FROM_CAMERA if camera_is_tip else table.arm.tip()
    [pose] = await table.client.predict([table.arm.joints.tolist()])
    rotation = rotation_from_quaternion(np.array(pose.orientation.xyzw))
    return norm(pose.position + rotation @ (invert(tip) @ fingertips)[:3, 3] - table.fingertips)


async def trial(stage, names, seed, flags):
    """True errors in metres, and whether each goal failed."""
    rng = np.random.default_rng(seed)
    base = on_table(rng, (0.16, 0.24), (-1.0, -0.5))
    cameras = cameras_of(names, not flags.uncalibrated)
    table = FilmedTable(stage, *cameras, base=base, seed=seed)
    await table.start(tip="camera" if names == ["wrist"] else "7", camera=names[0])
    client = stage.client
    found = {key: [] for key in ("model", "reach", "marker", "pixel", "failed", "unplugged")}
    await client.learn(flags.moves)
    for _ in range(TARGETS):
        target = np.append(on_table(rng, (0.17, 0.24), (-0.3, 0.6)) - base, 0.06)
        found["failed"].append(await fails(client.reach(target, tolerance=0.005, **DOWN)))
        found["reach"].append(norm(table.fingertips - target))
        found["model"].append(await model_error(table, camera_is_tip=names == ["wrist"]))
        spot = target * [1, 1, 0] + np.append(rng.uniform(-0.03, 0.03, 2), 0)
        seen = await client.locate(table.pixel(names[-1], spot), camera=names[-1])
        found["pixel"].append(norm(seen - spot))
        markers = {each["id"]: each for each in (await client.request("scene"))["markers"]}
        if "7" in markers:
            found["marker"].append(norm(markers["7"]["position"] - table.tip))
    for name in names if len(names) > 1 else ():
        target = np.append(on_table(rng, (0.17, 0.24), (-0.3, 0.6)) - base, 0.06)
        reaching = fails(client.reach(target, **DOWN))
        failed, _ = await asyncio.gather(reaching, table.unplug_at_next_move(name))
        found["unplugged"].append(failed or norm(table.fingertips - target) > 0.01)
        table.cameras[name].plugged_in = True
    for event in stage.tap.all("event"):
        if event["type"] in ("body_changed", "camera_moved", "marker_moved", "camera_mismatch"):
            print(f"  false alarm: {event['message']}")
    return found


async def measure(names, seed, flags):
    with tempfile.TemporaryDirectory() as folder:
        broker = Mosquitto(Path(folder))
        broker.start()
        try:
            async with Stage(broker, Path(folder, "state")) as stage:
                return await trial(stage, names, seed, flags)
        finally:
            broker.kill()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("set_ups", nargs="*", default=list(SET_UPS), help=", ".join(SET_UPS))
    parser.add_argument("--moves", type=int, default=40)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--uncalibrated", action="store_true")
    flags = parser.parse_args()
    log_to_stderr("error")
    for set_up in flags.set_ups:
        trials = [asyncio.run(measure(SET_UPS[set_up], s, flags)) for s in range(flags.seeds)]
        found = {key: np.concatenate([each[key] for each in trials]) for key in trials[0]}
        errors = ", ".join(
            f"{key} {1000 * np.sqrt(np.mean(found[key] ** 2)):.2f}"
            for key in ("model", "marker", "reach", "pixel")
            if len(found[key])
        )
        counts = ", ".join(
            f"{found[key].sum():.0f} of {len(found[key])} {what}"
            for key, what in (("failed", "failed"), ("unplugged", "failed when unplugged"))
        )
        print(f"{set_up}: RMS mm of {errors}; {counts}", flush=True)


if __name__ == "__main__":
    main()

"""What the servo tests share: options, a drive without a broker, and a camera."""

import asyncio
import contextlib
import json
from functools import partial

import numpy as np

from kinself.devices.servos.options import PRESET_JOINTS, ServoOptions
from kinself.devices.servos.scan import connect
from kinself.devices.servos.service import ServoArm, serve
from kinself.devices.sim.ground_truth import GroundTruthArm
from kinself.geometry import quaternion_from_rotation
from kinself.planning.trajectory import time_parameterise
from tests.devices.servos.emulator import TICK

PATIENT = 5.0  # seconds for a reply, where a busy machine must not look like a silent servo
BODY = GroundTruthArm.load("desk")


def options_for(chain, each=None, **changes):
    joints = [
        {"name": name, "id": i, "min": -1.2, "max": 1.2} | (each or {})
        for i, name in enumerate(PRESET_JOINTS, 1)
    ]
    joints[-1] |= {"kind": "gripper", "min": 0.0}
    usual = {"port": str(chain.port), "make": chain.make, "joint": joints, "timeout": PATIENT}
    return ServoOptions(**usual | changes)


@contextlib.contextmanager
def driving(chain, options=None, **changes):
    options = options or options_for(chain, **changes)
    with connect(options) as bus, ServoArm(bus, options, chain) as arm:
        yield arm


async def move(arm, seconds=1.0, halt=None, **targets):
    await arm.poll()
    end = [targets.get(name, at) for name, at in zip(PRESET_JOINTS, arm.joints, strict=True)]
    path, times = np.array([arm.joints, end]), np.array([0, seconds])
    return await arm.follow(path, times, halt or asyncio.Event())


async def go(arm, joints, speed=0.75, rough=False, onward=False):
    """As the agent would command it."""
    await arm.poll()
    path = np.array([arm.joints, joints])
    waypoints, times = time_parameterise(path, np.full(6, speed), np.full(6, 4 * speed))
    follow = partial(arm.follow_briefly, rough=rough, onward=onward)
    return await follow(np.vstack([path[0], waypoints]), np.array([0, *times]), asyncio.Event())


async def warm_up(arm):
    """Gets the slow first move over with."""
    assert await move(arm, 0.2, wrist_roll=0.2) == ("done", "")


async def start_bridge(stage, chain, **changes):
    since, options = len(stage.tap.received), options_for(chain, **changes)
    stage.start("arm", lambda shutdown: serve(stage.address, options, shutdown, chain))
    await stage.tap.wait("arm/status", since, online=True)


def true_tip(chain):
    return BODY.tips((np.array([chain.links]) - 2048) * TICK)[0]


def start_camera(stage, chain):
    """A tracker with 0.5 mm of noise, whose frame is the arm's own."""

    async def film(shutdown):
        rng = np.random.default_rng(0)
        while not shutdown.is_set():
            tip = true_tip(chain)
            turn = dict(zip("xyzw", quaternion_from_rotation(tip[:3, :3]).tolist(), strict=True))
            place = (tip[:3, 3] + rng.normal(0, 0.0005, 3)).tolist()
            frame = {"age": 0, "markers": [{"id": "7", "position": place, "orientation": turn}]}
            stage.tap.send("camera/top/observation", json.dumps(frame).encode(), qos=0)
            await asyncio.sleep(0.02)

    stage.start("camera", film)


async def reach_errors(stage, chain, rng, count):
    errors = []
    for target in BODY.tips(rng.uniform(-0.6, 0.6, (count, 6)))[:, :3, 3]:
        await stage.client.reach(target, tolerance=0.004)
        errors.append(np.linalg.norm(true_tip(chain)[:3, 3] - target))
    return errors

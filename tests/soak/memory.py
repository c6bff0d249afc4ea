"""Memory over a long life: python -m tests.soak.memory [GOALS [SEED [GOALS_PER_READING]]]

One agent and one worker, with the so101 preset and a camera that sends corners, serve all the
goals. Nothing is restarted. Afterwards it checks that the bounds on memory have cost nothing: the
first goal's id is still known, every sample is stored, and a slipped joint is found.
It needs Linux.
"""

import asyncio
import contextlib
import json
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np

from kinself.cli.common import log_to_stderr
from kinself.description.joints import JointLayout
from kinself.devices.bridge import ArmBridge
from kinself.devices.sim.arm import SimArm
from kinself.devices.sim.faults import InjectedFault
from kinself.devices.sim.ground_truth import GroundTruthArm
from kinself.devices.sim.options import SimOptions
from kinself.devices.sim.table_arm import TableArm
from kinself.devices.sim.table_camera import CAMERA_POSITION, TableCamera
from kinself.geometry import normalize
from kinself.mqtt.connection import Connection
from kinself.settings import Address
from kinself.store.store import Store
from kinself.worker.__main__ import IDLE_SECONDS
from tests.soak.ledger import FINAL
from tests.support.live import KINSELF, Mosquitto, until
from tests.support.processes import children, cpu_seconds, megabytes

SO101 = GroundTruthArm.load("so101")
LAYOUT = JointLayout(SO101.info)
OPTIONS = SimOptions(speedup=10_000, cubes=[], outlines=False, noise=0.0003, turn_noise=0.003)
FRAMES_PER_SAMPLE = 5
IDLE_FRAME_SECONDS = 0.5
GOAL_SECONDS = 300
FIRST_GOAL = {"id": "first", "kind": "learn", "moves": 12}
WARM_UP_GOALS = 2000
MAX_GROWTH = {"agent": 2.0, "worker": 4.0}  # MB, from the warm-up's end to the highest reading


class ContactlessArm(TableArm):
    """Tests for no contact on its way, which would cost more than the agent does."""

    _play = SimArm._play


class CameraBridge(ArmBridge):
    """Sends a sample's frames as soon as a move has ended, and few in between."""

    def __init__(self, address):
        self.arm = ContactlessArm(SO101, SO101.shape, OPTIONS)
        self.moves = 0
        super().__init__(address, self.arm)
        self._camera = TableCamera(self.arm, OPTIONS)

    def send_frames(self, count):
        frame = self._camera._observation()
        for _ in range(count):
            self.connection.send("camera/sim/observation", frame, qos=0)

    async def _move(self, *command):
        await super()._move(*command)
        self.moves += 1
        self.send_frames(FRAMES_PER_SAMPLE)

    async def send_idle_frames(self):
        while True:
            self.send_frames(1)
            await asyncio.sleep(IDLE_FRAME_SECONDS)


class Owner:
    """Sends one goal at a time, and counts the outcomes and the events."""

    def __init__(self, address):
        self.connection = Connection(address, ["state", "event", "goal/status"], self._on_message)
        self.state = {}
        self.outcomes = Counter()
        self.events = Counter()
        self.longest_goal = 0.0  # seconds
        self._finals = asyncio.Queue()

    def _on_message(self, topic, payload, _retained):
        fields = json.loads(payload)
        if topic == "state":
            self.state = fields
        elif topic == "event":
            self.events[fields["type"]] += 1
        elif fields["state"] in FINAL:
            self._finals.put_nowait(fields)

    async def run_goal(self, goal):
        self.connection.send("goal", json.dumps(goal).encode())
        began = time.monotonic()
        final = await asyncio.wait_for(self._finals.get(), GOAL_SECONDS)
        self.longest_goal = max(self.longest_goal, time.monotonic() - began)
        self.outcomes[f"{goal['kind']} {final.get('reason', final['state'])}"] += 1


def random_configuration(rng):
    """Mostly one at which the marker faces the camera: the agent waits 0.4 s for a hidden one."""
    home = np.array(SO101.info.home)
    while True:
        joints = home + 0.35 * LAYOUT.learned * (rng.uniform(LAYOUT.low, LAYOUT.high) - home)
        tip = SO101.tips(joints[None])[0]
        if tip[:3, 2] @ normalize(CAMERA_POSITION - tip[:3, 3]) > 0.4 or rng.random() < 0.05:
            return joints


def random_goal(rng):
    joints = random_configuration(rng)
    position = SO101.tips(joints[None])[0, :3, 3]
    shares, goals = zip(
        (0.65, {"kind": "move_joints", "joints": joints.tolist()}),
        (0.20, {"kind": "reach", "position": position.tolist()}),
        (0.07, {"kind": "grip", "opening": rng.random()}),
        (0.06, {"kind": "go", "pose": "home"}),
        (0.02, {"kind": "learn", "moves": 2}),
        strict=True,
    )
    return goals[rng.choice(len(goals), p=shares)]


async def until_at_rest(worker):
    """A fit may outlast its goal, and its temporary arrays are no part of what the worker keeps."""
    before = None
    while (now := cpu_seconds(worker)) != before:
        before = now
        await asyncio.sleep(1.5 * IDLE_SECONDS)


async def measure(owner, agent, goals, seed, every):
    """The resident MB of each process at rest, by the number of goals that it has served."""
    rng = np.random.default_rng(seed)
    await until(lambda: owner.state.get("arm_online") and owner.state.get("camera_online"))
    await owner.run_goal(FIRST_GOAL)
    (worker,) = children(agent)
    pids = {"agent": agent, "worker": worker}
    readings = {}
    began = time.monotonic()
    for served in range(goals + 1):
        if served % every == 0:
            await until_at_rest(worker)
            assert children(agent) == [worker], "the worker was restarted"
            readings[served] = {role: megabytes(pid) for role, pid in pids.items()}
            columns = [f"{served:6} goals", f"{owner.state['samples']:6} samples"]
            columns += [
                f"{role} {megabytes(pid):5.1f} MB ({megabytes(pid, 'RssAnon'):.1f} anonymous), "
                f"{cpu_seconds(pid):4.0f} s"
                for role, pid in pids.items()
            ]
            columns.append(f"expected error {1000 * owner.state['expected_error']:.2f} mm")
            columns.append(f"longest goal {owner.longest_goal:.1f} s")
            owner.longest_goal = 0.0
            print(*columns, f"after {time.monotonic() - began:.0f} s", sep=" | ", flush=True)
        if served < goals:
            await owner.run_goal(random_goal(rng))
    return readings


async def check_aftermath(owner, bridge, folder):
    assert not owner.events["body_changed"], "a false alarm"
    moves = bridge.moves
    await owner.run_goal(FIRST_GOAL)
    assert (owner.events["duplicate_goal"], bridge.moves) == (1, moves), "an old goal ran again"
    with contextlib.closing(Store(folder, write=False)) as store:
        print(f"{store.count()} samples are stored, after {moves} moves.")
        assert store.count() == store.last_sample() == owner.state["samples"]
    arm = bridge.arm
    arm.body = InjectedFault(cause="joint_offset").of_body(arm.body, arm.joints)
    await owner.run_goal({"kind": "learn", "moves": 6})
    assert owner.events["body_changed"], "a slipped joint went unnoticed"


async def soak(broker, folder, goals, seed, every=500):
    """Returns the readings, and the owner with its counts."""
    address = Address(broker=broker.url)
    bridge = CameraBridge(address)
    owner = Owner(address)
    flags = ["--broker", broker.url, "--state-dir", folder, "--log-level", "error"]
    flags += ["--tip", "7", "--base", "0", "--preset", "so101", "--table", "--settle", "0"]
    agent = await asyncio.create_subprocess_exec(*KINSELF, "run", *flags)
    services = bridge.run(asyncio.Event()), bridge.send_idle_frames(), owner.connection.run()
    tasks = [asyncio.create_task(service) for service in services]
    try:
        readings = await measure(owner, agent.pid, goals, seed, every)
        print(f"The worker's peak: {megabytes(*children(agent.pid), 'VmHWM'):.0f} MB.")
        await check_aftermath(owner, bridge, folder)
        return readings, owner
    finally:
        agent.terminate()
        await agent.wait()
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)


def growth(readings):
    """MB by process, from the end of the warm-up to the highest later reading."""
    later = [reading for served, reading in readings.items() if served >= WARM_UP_GOALS]
    return {role: max(r[role] for r in later) - later[0][role] for role in MAX_GROWTH if later}


def main(goals=20_000, seed=0, every=500):
    log_to_stderr("error")
    with tempfile.TemporaryDirectory() as folder:
        broker = Mosquitto(Path(folder))
        broker.start()
        try:
            readings, owner = asyncio.run(soak(broker, Path(folder, "state"), goals, seed, every))
        finally:
            broker.kill()
    print("Outcomes:", dict(owner.outcomes.most_common()))
    print("Events:", dict(owner.events.most_common()))
    grown = growth(readings)
    for role, amount in grown.items():
        print(f"The {role} grew by {amount:.1f} MB (limit {MAX_GROWTH[role]:g}).")
    if any(amount > MAX_GROWTH[role] for role, amount in grown.items()):
        sys.exit(1)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

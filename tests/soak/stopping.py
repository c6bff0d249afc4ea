"""A stateful property test of the stop: python -m tests.soak.stopping [STEPS [SEED]]

Random steps send goals, floods, stops and resumes, and freeze or kill agent, bridge and broker. No
command may be carried out between a stop and its resume, and no counted sample may be lost.

Some goals have the arm go limp. No command may be carried out while it is, and its torque may go
off only once for each such goal that was sent since the last stop.
"""

import asyncio
import random
import signal
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

from kinself.cli.common import log_to_stderr
from kinself.devices.bridge import ArmBridge
from kinself.devices.sim.arm import SimArm
from kinself.devices.sim.camera import SimCamera
from kinself.devices.sim.options import SimOptions
from tests.support.flood import Flood
from tests.support.live import FAST, PATIENCE, Mosquitto, Stage, until
from tests.support.stores import DESK, opened

WEIGHTS = {
    "goal": 6,
    "limp": 2,
    "surely_limp": 2,
    "end_limp": 1,
    "stop": 4,
    "resume": 3,
    "settle": 2,
    "flood": 1,
    "freeze_agent": 1,
    "kill_agent": 1,
    "kill_bridge": 1,
    "kill_broker": 1,
}


class WatchedArm(SimArm):
    """Notes each time that it is moved while limp, or goes limp unasked."""

    def __init__(self, *given):
        super().__init__(*given)
        self.asked = self.limp_spells = 0
        self.faults = []

    async def follow(self, path, times, halt):
        self.faults += ["a command was carried out while limp"] * self.is_limp
        return await super().follow(path, times, halt)

    async def go_limp(self, halt):
        self.faults += ["the torque went off unasked"] * (self.asked < 1 or self.moving)
        self.asked -= 1
        self.limp_spells += 1
        return await super().go_limp(halt)


class StopMachine:
    """The system, and a model of what it must do.

    A stop that the agent has not yet saved lives in the broker and in the bridge. A step that would
    kill the last of them is left out, because nothing could keep the stop then.
    """

    def __init__(self, stage, seed):
        self._stage = stage
        self._tap = stage.tap
        self._rng = random.Random(seed)
        options = SimOptions(**FAST | {"speedup": 20, "fps": 100})
        self._arm = WatchedArm(DESK, options)
        self._camera = SimCamera(self._arm, options)
        self._agent = None
        self._frozen = False
        self._has_session = False  # the broker knows the agent, and queues stops for it
        self._holders = set()
        self._stop_id = None
        self._moves_at_stop = None  # None while no stop is in force
        self._sent = 0
        self.steps = []
        self.counts = Counter()

    async def run(self, steps):
        await self._start_bridge()
        try:
            await self.settle()
            deck = []
            while len(self.steps) < steps:
                deck = deck or self._rng.sample(
                    list(WEIGHTS), sum(WEIGHTS.values()), counts=WEIGHTS.values()
                )
                self.steps.append(deck.pop())
                await getattr(self, self.steps[-1])()
                await asyncio.sleep(self._rng.choice([0, 0, 0.01, 0.1]))  # varies the interleaving
                self._check_rest()
            await self.settle()
            await self.resume()
            await self.settle()
            self._check_samples()
        finally:
            await self._end_bridge()
        self.counts["moves"] = self._arm.moves
        self.counts["limp spells"] = self._arm.limp_spells

    def _check_rest(self):
        assert not self._arm.faults, f"{self._arm.faults} after {self.steps}"
        if self._moves_at_stop is not None:
            assert self._arm.moves == self._moves_at_stop, f"a move despite a stop: {self.steps}"

    def _check_samples(self):
        counted = [state["samples"] for state in self._tap.all("state")]
        assert counted == sorted(counted), f"the count of samples fell: {self.steps}"
        with opened(self._stage.folder, write=False) as store:
            assert store.count() >= counted[-1] > 0
        self.counts["samples"] = counted[-1]

    def _name(self):
        self._sent += 1
        return str(self._sent)

    def _some_goal(self):
        joints = [self._rng.uniform(-0.5, 0.5) for _ in range(5)]
        return {"kind": "move_joints", "joints": [*joints, 0]}

    async def _publish(self, topic, fields):
        self._tap.send(topic, fields, held=True)
        assert await self._tap.connection.flush(PATIENCE)

    async def goal(self):
        await self._publish("goal", {"id": self._name(), **self._some_goal()})

    async def limp(self):
        """Without `held` it must be refused, since this arm has no rest."""
        held = self._rng.random() < 0.8
        self._arm.asked += held
        await self._publish("goal", {"id": self._name(), "kind": "limp", "held": held})

    async def surely_limp(self):
        """So that the next steps meet a limp arm. The bridge itself must reject a command."""
        await self.resume()
        await self.settle()
        self._arm.asked += 1
        await self._publish("goal", {"id": self._name(), "kind": "limp", "held": True})
        await until(lambda: self._arm.is_limp)
        command = {"id": self._name(), "waypoints": [[0.0] * 6], "times": [9]}
        await self._publish("arm/command", command)
        assert (await self._tap.wait("arm/result", id=command["id"]))["outcome"] == "rejected"

    async def end_limp(self):
        await self._publish("request/teach/end", {})

    async def flood(self):
        flood = Flood(self._stage.broker, self._rng.choice([50, 1100]), self._some_goal())
        await asyncio.to_thread(lambda: flood.begin().finish())

    async def stop(self):
        self._stop_id = self._name()
        await self._publish("stop", {"id": self._stop_id})
        await self._bridge._channel.catch_up()
        self._holders = {"bridge", "broker"} if self._has_session else {"bridge"}
        if self._moves_at_stop is None:
            self._moves_at_stop = self._arm.moves
        self._arm.asked = 0
        await until(lambda: not self._arm.is_limp)

    async def resume(self):
        self._check_rest()
        self._moves_at_stop = None
        await self._publish("request/resume", {})

    async def freeze_agent(self):
        if self._agent:
            self._agent.send_signal(signal.SIGSTOP)
            self._frozen = True

    async def kill_agent(self):
        if self._agent:
            self._agent.kill()
            self._agent.wait()
            self._agent = None
            self._frozen = False

    def _may_kill(self, part):
        saved = self._tap.all("response/stop", id=self._stop_id)
        if self._moves_at_stop is not None and not saved and self._holders == {part}:
            self.counts["kills left out"] += 1
            return False
        self._holders.discard(part)
        return True

    async def kill_bridge(self):
        if self._may_kill("bridge"):
            await self._end_bridge()
            await self._start_bridge()

    async def kill_broker(self):
        if self._may_kill("broker"):
            self._stage.broker.kill()
            self._has_session = False
            await until(
                lambda: not (self._tap.connection.connected or self._bridge.connection.connected)
            )
            self._stage.broker.start()
            await until(lambda: self._tap.connection.connected and self._bridge._channel.connected)

    async def _start_bridge(self):
        self._bridge = ArmBridge(self._stage.address, self._arm)
        loops = self._bridge.run(asyncio.Event()), self._camera.run(self._bridge.connection)
        self._device_tasks = [asyncio.create_task(loop) for loop in loops]
        await until(lambda: self._bridge._channel.connected)

    async def _end_bridge(self):
        self._bridge._channel.direct.drop()
        self._bridge.connection.drop()
        for task in self._device_tasks:
            task.cancel()
        await asyncio.wait(self._device_tasks)

    async def settle(self):
        """Brings the agent back, and checks that a goal is refused or runs as the model says."""
        if self._frozen:
            self._agent.send_signal(signal.SIGCONT)
            self._frozen = False
        if not self._agent:
            self._agent = await self._stage.agent_process(stderr=subprocess.DEVNULL)
        await self._tap.insist("pose/list")
        self._has_session = True
        if self._moves_at_stop is None:  # that resume may have gone to an agent that was away
            await self._tap.insist("resume")
        await self._tap.insist("cancel")  # no goal preempts one that has the arm limp
        name = self._name()
        await self._publish("goal", {"id": name, "preempt": True, **self._some_goal()})
        final = await self._tap.final(name)
        expected = None if self._moves_at_stop is None else "stopped"
        assert final.get("reason") == expected, f"{final} after {self.steps}"
        self.counts[f"goals {expected or 'run'} at a check"] += 1


async def main(steps=200, seed=0):
    log_to_stderr("error")
    with tempfile.TemporaryDirectory() as folder:
        broker = Mosquitto(Path(folder))
        broker.start()
        try:
            async with Stage(broker, Path(folder, "state")) as stage:
                machine = StopMachine(stage, seed)
                await machine.run(steps)
        finally:
            broker.kill()
    print(dict(Counter(machine.steps)), dict(machine.counts), sep="\n")


if __name__ == "__main__":
    asyncio.run(main(*map(int, sys.argv[1:])))

"""An agent that gives canned answers, for tests of clients."""

import asyncio
import json

from kinself.mqtt.connection import Connection
from tests.support.live import until

STATE = {"activity": "idle", "learner": "screw", "samples": 9, "expected_error": None}


def announce(stage):
    stage.tap.send("state", STATE, retain=True)
    stage.tap.send("status", {"online": True}, retain=True)


class CannedAgent:
    """Answers with `answers["goal"]` or `answers[verb]`, and notes all that it `received`."""

    def __init__(self, stage, **answers):
        self._stage = stage
        self.answers = answers
        self.received = {}  # the last message of each verb, and the last "goal"

    async def start(self):
        connection = Connection(self._stage.address, ["goal", "request/#"], self._on_message)

        async def serve(shutdown):
            task = asyncio.create_task(connection.run())
            await shutdown.wait()
            task.cancel()
            await asyncio.wait([task])

        self._stage.start("canned", serve)
        await until(lambda: connection.connected)
        announce(self._stage)
        return self

    def _on_message(self, topic, payload, _retained):
        verb = topic.removeprefix("request/")
        self.received[verb] = json.loads(payload)
        answer = {"id": self.received[verb].get("id"), "ok": True, **self.answers.get(verb, {})}
        self._stage.tap.send("goal/status" if topic == "goal" else f"response/{verb}", answer)

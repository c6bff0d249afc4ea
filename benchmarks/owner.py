"""Calls a running agent through the shell, `Client`, bare MQTT, MCP and the page's websocket."""

import asyncio
import contextlib
import json
import os
import subprocess
import sys
import uuid

import mcp
from websockets.asyncio.client import connect

from benchmarks.service import Robot
from kinself.protocol.requests import VERBS
from tests.support.live import KINSELF, free_port

INTERFACES = "shell", "Client", "MQTT", "MCP", "page"


def python(*words, **options):
    environment = dict(os.environ)
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    command = list(map(str, words))
    options |= {"env": environment, "stdout": subprocess.DEVNULL, "check": True}
    return asyncio.to_thread(subprocess.run, command, **options)


class Owner(Robot):
    """Calls a feature through any interface. A `name` is a request's verb or a goal's kind."""

    TOPICS = (*Robot.TOPICS, "arm/result", "camera/+/snapshot")

    async def start_agent(self):
        return await self.agent("--preset", "so101", "--table")

    async def open_interfaces(self):
        self.kinself("view", "--port", port := free_port())
        words = [*KINSELF[1:], "mcp", "--broker", self.broker.url]
        server = mcp.StdioServerParameters(command=sys.executable, args=words, env=dict(os.environ))
        self.host = await self.enter_async_context(mcp.Client(server))
        options = {"origin": f"http://127.0.0.1:{port}", "max_size": None, "max_queue": None}
        while True:
            with contextlib.suppress(ConnectionRefusedError):
                socket = connect(f"ws://127.0.0.1:{port}/", proxy=None, **options)
                self.socket = await self.enter_async_context(socket)
                return
            await asyncio.sleep(0.05)

    async def by_shell(self, *words):
        """Beside kinself.toml. Enter is pressed once, for a command that has the arm go limp."""
        reading, writing = os.pipe()
        with os.fdopen(reading, "rb") as stdin, os.fdopen(writing, "wb", 0) as keyboard:
            keyboard.write(b"\n")
            await python(*KINSELF, *words, stdin=stdin, cwd=self.folder.parent)

    async def by_client(self, name, fields):
        if name in ("state", "stop", "snapshot"):
            return await getattr(self.client, name)()
        return await (self.client.request if name in VERBS else self.client.goal)(name, **fields)

    async def by_mqtt(self, name, fields):
        fields = {"id": uuid.uuid4().hex, **fields}
        if name == "snapshot":
            await self.timed("camera/sim/snapshot/get", {}, "camera/sim/snapshot")
            return
        topic, answers = "goal", "goal/status"
        if name in VERBS or name == "stop":
            topic, answers = "stop" if name == "stop" else f"request/{name}", f"response/{name}"
        else:
            fields["kind"] = name
        answer = self.expect(
            answers, lambda said: said["id"] == fields["id"] and ("ok" in said or "moves" in said)
        )
        self.connection.send(topic, json.dumps(fields).encode())
        assert "reason" not in (said := (await answer)[1]), said

    async def by_mcp(self, name, fields):
        result = await self.host.call_tool(name, fields)
        assert not result.is_error, result

    async def by_page(self, name, fields):
        call = {"call": "goals", "goals": [{"kind": name, **fields}]}
        if name in VERBS:
            call = {"call": "request", "verb": name, "fields": fields}
        elif name in ("stop", "snapshot"):
            call = {"call": name, "camera": "sim"}
        await self.socket.send(json.dumps(call | {"id": 1}))
        while "part" in (said := json.loads(await self.socket.recv())):
            pass
        assert "refusal" not in said, said

    def ways(self, name, fields, words, tool):
        """A call for each interface, or None where it lacks the feature."""
        asked = name != "state"  # the page and MQTT are sent the state without asking
        return [
            words and (lambda: self.by_shell(*words.split())),
            lambda: self.by_client(name, fields),
            asked and (lambda: self.by_mqtt(name, fields)),
            tool and (lambda: self.by_mcp(tool, fields)),
            asked and (lambda: self.by_page(name, fields)),
        ]

"""Sends a stop, and finds out who obeyed it."""

from __future__ import annotations

import uuid
from dataclasses import dataclass

from kinself.condition import Condition
from kinself.errors import Refusal
from kinself.mqtt.connection import Connection
from kinself.mqtt.threaded_connection import on_selector_loop
from kinself.protocol import codec
from kinself.protocol.stop import Stop
from kinself.settings import Address

BROKER_SECONDS = 3.0
CONFIRM_SECONDS = 2.0
CUT_POWER = "Cut the arm's power if need be."
_TOPICS = "stop", "status", "state", "response/stop", "arm/status", "arm/state"


@dataclass(frozen=True)
class StopReceipt:
    """Who confirmed a stop."""

    agent: bool = False  # it refuses goals until a resume
    bridge: bool = False  # it refuses commands until a resume
    moving: bool | None = None  # the arm's last report after the stop, if it made one
    undelivered: str | None = None  # why the broker did not pass the stop on

    @property
    def confirmed_by(self) -> list[str]:
        """Of "agent" and "arm". A bridge that only halts confirms by reporting the arm at rest."""
        arm = self.bridge or self.moving is False
        return [name for name, did in (("agent", self.agent), ("arm", arm)) if did]

    @property
    def confirmed(self) -> bool:
        """Whether somebody confirmed it, and the arm does not say otherwise."""
        return bool(self.confirmed_by) and not self.moving

    @property
    def message(self) -> str:
        if self.undelivered:
            return self.undelivered
        if self.moving:
            return f"The stop was sent, but the arm still reports that it moves. {CUT_POWER}"
        if not self.confirmed:
            return (
                "The stop was sent, but neither the agent nor the arm confirmed it. "
                f"{CUT_POWER} Check --robot. An agent that starts later will be stopped."
            )
        if "arm" in self.confirmed_by:
            arm = "the arm's bridge" if self.bridge else "the arm, which is at rest"
            if self.agent:
                return f"Stopped: confirmed by the agent and by {arm}."
            return (
                f"Stopped: confirmed by {arm}. "
                "The agent did not answer, and will be stopped when it is back."
            )
        return "Stopped: confirmed by the agent. The arm did not answer."


class _Confirmations:
    """Follows the robot's messages. Only those that the broker orders after the stop confirm it."""

    def __init__(self, stop_id: str) -> None:
        self._stop_id = stop_id
        self._retained: dict[str, dict[str, object]] = {}
        self._agent = False
        self._bridge = False
        self._moving: bool | None = None
        self.delivered = False
        self.refusal: str | None = None
        self.changed = Condition()

    def on_message(self, topic: str, payload: bytes, retained: bool) -> None:
        try:
            fields = codec.read_object(payload)
        except Refusal:
            return
        if topic in ("status", "state", "arm/status"):
            self._retained[topic] = fields
        if topic == "stop":
            self.delivered |= fields.get("id") == self._stop_id
        elif topic == "response/stop":
            self._agent |= fields.get("id") == self._stop_id
        elif self.delivered and not retained:
            if topic == "arm/status":
                self._bridge |= bool(fields.get("stopped"))
            elif topic == "arm/state":
                self._moving = bool(fields.get("moving"))
        self.changed.notify()

    def refused(self, why: str) -> None:
        self.refusal = why
        self.changed.notify()

    def all_answered(self) -> bool:
        """Whether nobody who is online has more to say."""
        arm = self._retained.get("arm/status", {})
        agent_pending = self._retained.get("status", {}).get("online") and not self._agent
        bridge_pending = arm.get("latches") and not self._bridge
        arm_pending = arm.get("online") and self._moving is not False
        return not (agent_pending or bridge_pending or arm_pending)

    @property
    def agent_is_stopped(self) -> bool:
        return self._agent or self._retained.get("state", {}).get("activity") == "stopped"

    @property
    def receipt(self) -> StopReceipt:
        return StopReceipt(self._agent, self._bridge, self._moving)


@on_selector_loop
async def send_stop(address: Address) -> StopReceipt:
    """Stops the arm through a new connection, so that the stop waits behind nothing.

    If the agent does not confirm, the stop is left on the broker as a retained message. A refused
    login raises `Refusal`.
    """
    stop = Stop(id=uuid.uuid4().hex)
    confirmations = _Confirmations(str(stop.id))

    def publish(connected: bool) -> None:
        if connected:  # and subscribed, so no answer is missed
            connection.send("stop", stop)

    connection = Connection(
        address,
        _TOPICS,
        confirmations.on_message,
        changed=publish,
        refused=confirmations.refused,
        quiet=True,
    )
    async with connection.running():
        await confirmations.changed.until(
            lambda: confirmations.delivered or confirmations.refusal, BROKER_SECONDS
        )
        if not confirmations.delivered:
            if confirmations.refusal:
                raise Refusal(
                    "not_admitted", f"{confirmations.refusal} No stop was sent. {CUT_POWER}"
                )
            return StopReceipt(undelivered=_why_undelivered(connection, address))
        await confirmations.changed.until(confirmations.all_answered, CONFIRM_SECONDS)
        if not confirmations.agent_is_stopped:
            connection.send("stop", Stop(id=stop.id, until_saved=True), retain=True, held=True)
            await connection.flush()
        return confirmations.receipt


def _why_undelivered(connection: Connection, address: Address) -> str:
    if connection.connected:  # a broker drops what its access list forbids, and says nothing
        return (
            f"The broker did not pass the stop on. {CUT_POWER} Check that this user may read and "
            f"write kinself/{address.robot}/stop."
        )
    why = connection.failure or "it does not answer"
    return f"No broker at {address.broker}: {why}. No stop was sent. {CUT_POWER}"

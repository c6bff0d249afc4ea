"""Builds the agent, and starts and ends it in the right order."""

from __future__ import annotations

import asyncio
import contextlib
import time
from functools import partial
from pathlib import Path

import structlog

from kinself.daemon import requests, systemd
from kinself.daemon.components import Components
from kinself.daemon.dispatcher import Dispatcher
from kinself.daemon.health import report_health
from kinself.daemon.stop_controller import StopController
from kinself.description.presets import load_preset
from kinself.description.urdf.geometry import check_shapes
from kinself.description.urdf.parser import MAX_MIB
from kinself.errors import KinselfError, Refusal
from kinself.files import read_text
from kinself.goals import plausibility
from kinself.mqtt.presence import AgentProbe
from kinself.mqtt.stop_channel import StopChannel
from kinself.mqtt.stop_latch import StopLatch
from kinself.protocol.agent import Status
from kinself.protocol.devices import ArmInfo
from kinself.recording.poses import SHAPES
from kinself.settings import Settings
from kinself.store import replacement
from kinself.store.store import ArmMismatch, Store

log = structlog.get_logger()

TOPICS = (
    *("goal", "request/#", "camera/+/observation", "camera/+/motion"),
    *("arm/info", "arm/status", "arm/state", "arm/result"),
)
DEVICE_CHECK_SECONDS = 0.25
SHUTDOWN_SECONDS = 4.0
ANSWER_SECONDS = 1.0  # of those, for requests that wait for the worker
PROBE_VALID_SECONDS = 1.0  # so that the two connections share one probe for another agent


async def serve(settings: Settings, shutdown: asyncio.Event) -> None:
    """Runs the agent until `shutdown` is set."""
    if settings.tip is None:
        raise KinselfError(
            "Name the marker on the hand with --tip ID, or use --tip camera --base ID."
        )
    watchdog = asyncio.create_task(systemd.feed_watchdog())
    try:
        await asyncio.to_thread(_check_description, settings)
        while not shutdown.is_set():  # it repeats after a restore or a salvage
            store, restore_error = await asyncio.to_thread(_open, settings.folder)
            with contextlib.closing(store):
                await Agent(settings, store, shutdown).run(restore_error)
    finally:
        watchdog.cancel()


def _check_description(settings: Settings) -> None:
    """Refuses a bad one now, rather than when an arm appears."""
    if settings.urdf and settings.urdf_shapes and not settings.preset:
        check_shapes(settings.urdf)
    elif settings.urdf:
        read_text(settings.urdf, MAX_MIB, any_code_page=True)
    if settings.preset:
        load_preset(settings.preset)


def _open(folder: Path) -> tuple[Store, str | None]:
    """Also returns why a restore failed, if one did."""
    store = Store(folder, shapes=SHAPES)
    try:
        store.take_staged()
    except replacement.RestoreFailed as error:
        return store, str(error)
    except BaseException:
        store.close()
        raise
    return store, None


class Agent:
    """One run of the agent, from opening its store to closing it."""

    def __init__(self, settings: Settings, store: Store, shutdown: asyncio.Event) -> None:
        self._settings = settings
        self._shutdown = shutdown
        self._exit_reason: asyncio.Future[str] = asyncio.get_running_loop().create_future()
        self._fatal: KinselfError | None = None
        self._unsaved_arm: ArmInfo | None = None
        self._probe = AgentProbe(settings, _not_admitted)
        self._probing = asyncio.Lock()
        self._probe_valid_until = 0.0
        latch = StopLatch(stopped=store.stopped())
        self._channel = StopChannel(
            settings,
            TOPICS,
            self._on_message,
            role="agent",
            will=("status", Status(online=False)),
            changed=self._on_connection_change,
            latch=latch,
            on_stop=lambda payload, retained: self._stops.on_stop(payload, retained),
            before=self._require_no_other_agent,
            saved=lambda: self._stops.saved(),
        )
        self._connection = self._channel.main
        components = Components(settings, store, self._channel, latch, self._on_arm_info)
        self._components = components
        self._stops: StopController = StopController(
            latch,
            self._channel,
            components.gate,
            components.arm,
            components.executor,
            components.storage,
            components.publisher,
            components.background,
        )
        self._dispatcher = Dispatcher(
            self._connection,
            components.executor,
            self._stops,
            requests.handlers(components),
            lambda request: plausibility.check(request, components.worker.workspace),
            components.background,
        )

    async def run(self, restore_error: str | None = None) -> None:
        """Returns at a shutdown, or when the store must be opened anew."""
        components = self._components
        if restore_error:
            components.publisher.emit("restore_failed", restore_error)
        components.gate.halt()  # a move of the agent's previous run may still be running
        systemd.status(f"Waiting for the broker at {self._settings.broker}.")
        try:
            await components.executor.close_old_goals()
            async with asyncio.TaskGroup() as group:
                loops = [
                    self._channel.run(),
                    self._stops.run(),
                    self._dispatcher.run(),
                    components.executor.run(),
                    self._publish_online(),
                    self._watch_devices(),
                    self._watch_store(),
                    self._await_shutdown(),
                    report_health(
                        self._connection,
                        self._settings.folder,
                        components.worker,
                        components.cameras,
                    ),
                ]
                tasks = [group.create_task(loop) for loop in loops]
                await self._shut_down(await self._exit_reason)
                for task in tasks:
                    task.cancel()
        finally:
            await components.background.close()
            await components.worker.close()
            components.storage.close()
        if self._fatal:
            raise self._fatal

    def _on_message(self, topic: str, payload: bytes, retained: bool) -> None:
        if topic.startswith("camera/") and topic.endswith("/motion"):
            self._components.jaw_watch.on_motion(payload)
        elif topic.startswith("camera/"):
            self._components.cameras.on_observation(topic.split("/")[1], payload, retained)
        elif topic.startswith("arm/"):
            self._components.arm.on_message(topic, payload, retained)
            if topic == "arm/status":
                self._stops.on_bridge_status()
        elif retained:
            message = f"Ignored an old, retained message on {topic}. Publish without retain."
            self._components.publisher.warn("retained_order", message)
        elif topic == "goal":
            self._dispatcher.on_goal(payload)
        elif topic.startswith("request/"):
            self._dispatcher.on_request(topic.removeprefix("request/"), payload)

    def _request_exit(self, why: str) -> None:
        if not self._exit_reason.done():
            self._exit_reason.set_result(why)

    def _fail(self, error: KinselfError) -> None:
        self._fatal = error
        systemd.status(str(error))
        self._shutdown.set()

    async def _await_shutdown(self) -> None:
        await self._shutdown.wait()
        systemd.stopping()
        self._request_exit("The agent is shutting down.")

    async def _require_no_other_agent(self) -> None:
        """Before each connection, because the broker would hand it that of the agent in charge."""
        async with self._probing:
            if time.monotonic() < self._probe_valid_until:
                return
            if await self._probe.answers():
                self._fail(
                    KinselfError(
                        f"Another agent is in charge of the robot {self._settings.robot!r} at "
                        f"{self._settings.broker}, so this one has moved nothing. End the other "
                        "first, or give this robot its own name with --robot."
                    )
                )
                await asyncio.Event().wait()  # until the shutdown cancels it
            self._probe_valid_until = time.monotonic() + PROBE_VALID_SECONDS

    async def _publish_online(self) -> None:
        with contextlib.suppress(Refusal):
            await self._components.worker.status()
        await self._connection.until_connected()
        if not self._exit_reason.done():
            self._connection.send("status", Status(online=True), retain=True)
            systemd.ready()
            log.info("ready", samples=self._components.publisher.state.samples)

    async def _watch_devices(self) -> None:
        components = self._components
        while True:
            components.publisher.update_state(
                arm_online=components.arm.ready, camera_online=components.cameras.live
            )
            components.objects.show_state()
            await components.robot.mover.gripper.watch()
            await asyncio.sleep(DEVICE_CHECK_SECONDS)

    async def _watch_store(self) -> None:
        def save_the_arm() -> None:
            if self._unsaved_arm:
                self._on_arm_info(self._unsaved_arm)

        self._request_exit(await self._components.storage.watch(writable_again=save_the_arm))

    async def _shut_down(self, why: str) -> None:
        log.info("ending", why=why)
        self._components.gate.halt()
        self._dispatcher.close(why)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(SHUTDOWN_SECONDS):
                await self._dispatcher.idle()
                await self._components.executor.idle(SHUTDOWN_SECONDS)
                await self._dispatcher.answered(ANSWER_SECONDS)
        self._connection.send("status", Status(online=False), retain=True)
        await self._connection.flush()
        with contextlib.suppress(TimeoutError):  # a stop or a goal may have come meanwhile
            async with asyncio.timeout(1):
                await self._dispatcher.idle()
                await self._stops.saved()
                await self._connection.flush()

    def _on_connection_change(self, connected: bool) -> None:
        if connected:
            log.info("connected")
            systemd.status(f"Connected to {self._settings.broker}.")
            return
        systemd.status(f"Waiting for the broker at {self._settings.broker}.")
        self._probe_valid_until = 0.0
        self._stops.on_disconnect()
        self._components.arm.set_offline()
        message = "The broker was lost, and no stop could have arrived. Send the goal again."
        self._dispatcher.end_goals(Refusal("arm_offline", message))

    def _on_arm_info(self, info: ArmInfo) -> None:
        self._dispatcher.in_order(partial(self._bind_arm, info))

    async def _bind_arm(self, info: ArmInfo) -> None:
        components = self._components
        self._unsaved_arm = None
        try:
            await components.storage.do(Store.bind_arm, info)
        except Refusal:
            self._unsaved_arm = info
        except ArmMismatch as error:
            components.publisher.problem("other_arm", str(error))
            self._fail(error)
            return
        if components.arm.bind(info):
            components.background.start(components.worker.status())


def _not_admitted(why: str) -> None:
    log.error("not admitted", why=why)
    systemd.status(why)

"""Builds the agent's components."""

from __future__ import annotations

from collections.abc import Callable

from kinself.daemon.arm_cameras import ArmCameras
from kinself.daemon.arm_proxy import ArmProxy
from kinself.daemon.arm_sweep import ArmSweep
from kinself.daemon.async_store import AsyncStore
from kinself.daemon.background_tasks import BackgroundTasks
from kinself.daemon.base_watch import BaseWatch
from kinself.daemon.camera_calibrations import CameraCalibrations
from kinself.daemon.goal_executor import GoalExecutor
from kinself.daemon.goal_history import GoalHistory
from kinself.daemon.intruder_watch import IntruderWatch
from kinself.daemon.jaw_watch import LiveJawWatch
from kinself.daemon.limp import LimpMode
from kinself.daemon.misplaced_boxes import MisplacedBoxes
from kinself.daemon.mover import Mover
from kinself.daemon.object_tracker import ObjectTracker
from kinself.daemon.observations import ObservationBuffer
from kinself.daemon.pause import Pause
from kinself.daemon.planning_scene import PlanningScene
from kinself.daemon.recorder import SampleRecorder
from kinself.daemon.robot import LiveRobot
from kinself.daemon.routines import Routines
from kinself.daemon.safety_gate import SafetyGate
from kinself.daemon.status_publisher import StatusPublisher
from kinself.daemon.worker_supervisor import WorkerSupervisor, first_choice
from kinself.mqtt.stop_channel import StopChannel
from kinself.mqtt.stop_latch import StopLatch
from kinself.perception.base_frame import BaseFrame, BaseFrameState
from kinself.protocol.agent import State
from kinself.protocol.devices import ArmInfo
from kinself.recording.poses import bind_frames
from kinself.settings import Settings
from kinself.store.store import Store


class Components:
    """The agent's components, each given those that it uses.

    It reads the store directly, which only a start may: afterwards that belongs to `storage`.
    """

    def __init__(
        self,
        settings: Settings,
        store: Store,
        channel: StopChannel,
        latch: StopLatch,
        on_arm_info: Callable[[ArmInfo], None],
    ) -> None:
        assert settings.tip
        choice = first_choice(settings, store)
        frames = bind_frames(store, settings.tip, settings.base, settings.camera)
        activity = "stopped" if latch.stopped else "idle"
        state = State(
            activity=activity, learner=choice.name, samples=store.count(), expected_error=None
        )
        connection = channel.main
        self.settings = settings
        self.background = BackgroundTasks()
        self.publisher = StatusPublisher(connection, state)
        self.storage = AsyncStore(store, self.publisher)
        self.arm = ArmProxy(self.publisher, on_arm_info, store.arm())
        saved = store.fact("base_frame")
        base = BaseFrame(frames, saved and BaseFrameState.model_validate(saved))
        self.cameras = ObservationBuffer(frames, self.publisher, base)
        self.scene = PlanningScene(store, self.storage, self.publisher)
        calibrations = CameraCalibrations(frames, self.storage, self.publisher)
        self.worker = WorkerSupervisor(
            settings,
            choice,
            self.storage,
            self.publisher,
            self.background,
            self.scene,
            self.arm,
            calibrations,
        )
        misplaced = MisplacedBoxes(store, self.scene, self.storage, self.publisher, self.background)
        history = self.cameras.history
        self.cameras.locator.arm_cameras = ArmCameras(frames, history, self.arm, self.worker)
        if not self.cameras.base.active:
            self.publisher.listeners.append(misplaced.on_event)
        self.base_watch = BaseWatch(
            self.cameras,
            self.arm,
            self.worker,
            self.scene,
            self.storage,
            self.publisher,
            misplaced,
            settings.settle,
        )
        self.cameras.check_base = self.base_watch.check
        self.background.start(self.base_watch.run())
        self.gate = SafetyGate(
            channel, latch, self.arm, self.scene, settings.speed, self.base_watch.need
        )
        recorder = SampleRecorder(
            self.cameras,
            frames,
            calibrations,
            self.base_watch,
            self.storage,
            self.worker,
            self.publisher,
            self.background,
            settings.settle,
        )
        self.pause = Pause(self.publisher)
        self.objects = ObjectTracker(
            settings,
            connection,
            self.cameras,
            self.arm,
            self.worker,
            self.scene,
            self.storage,
            self.publisher,
            self.pause,
            store.fact("objects"),
        )
        self.cameras.listeners.append(self.objects.on_frame)
        self.intruders = IntruderWatch(
            self.pause,
            self.arm,
            ArmSweep(self.arm, self.worker, self.background),
            frames,
            self.cameras.locator,
            self.objects,
            self.storage,
            self.publisher,
            store.fact("accepted_regions") or {},
        )
        self.pause.watch = self.intruders
        self.pause.looks += [self.intruders.look, self.objects.look]
        if settings.pause:
            self.cameras.listeners.append(self.intruders.on_frame)
            self.arm.on_command = self.intruders.on_command
            self.background.start(self.intruders.run())
        mover = Mover(
            self.arm, self.gate, self.worker, recorder, self.scene, self.publisher, self.pause
        )
        self.jaw_watch = LiveJawWatch(
            connection,
            self.cameras.locator,
            frames,
            self.worker,
            self.storage,
            self.publisher,
            lambda name: self.arm.settled_for(settings.settle) + max(self.cameras.lead(name), 0.0),
        )
        routines = Routines(store, self.storage, self.publisher, self.background)
        misplaced.on_base_moved = routines.on_base_moved
        limp = LimpMode(self.arm, self.gate, self.publisher)
        self.robot = LiveRobot(
            self.arm,
            mover,
            self.cameras,
            self.worker,
            self.scene,
            self.objects,
            frames.base,
            store.named("pose"),
            routines,
            limp,
            self.jaw_watch,
        )
        self.executor = GoalExecutor(
            connection,
            latch,
            self.robot,
            self.gate,
            self.worker,
            GoalHistory(self.storage),
            self.publisher,
            self.background,
        )

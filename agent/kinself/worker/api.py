"""What the daemon can ask of the worker, besides the planner's queries."""

from __future__ import annotations

from typing import Any, Protocol

from kinself.geometry import Array
from kinself.perception.corners import CalibrationUpdate
from kinself.planning.api import PlanningClient, remote
from kinself.planning.results import ModelStatus, ModelView, MotionPlan
from kinself.scene.scene import Scene
from kinself.store.bodies import BodyHistory


class StartupApi(Protocol):
    """What a worker can do before it has a learner."""

    def import_learner(self, name: str, plugin_folder: str) -> None:
        """Only finds out whether the learner's code can be imported."""

    def open(self, config: str) -> None:
        """Opens the store and loads the learner's code, as this `WorkerConfig` in JSON says."""


class WorkerApi(Protocol):
    """What an opened worker can do. `sync` comes first, and the rest answer for that state."""

    def sync(self, scene: Scene | None, reframed: float) -> ModelStatus:
        """Takes in the scene, and the samples and bodies that were stored since the last call.

        `reframed` is how far calibrations have moved the stored samples so far, in metres.
        """

    def unsaved_bodies(self) -> BodyHistory | None:
        """The bodies as the trainer has them, for as long as the store has others."""

    def self_test(self) -> None:
        """Calls what a goal would, so that a broken learner fails before it is in charge."""

    def calibrate_cameras(self) -> list[CalibrationUpdate]:
        """What the daemon is to save before the next `sync`."""

    def hides_tip(self, whole: Array) -> bool:
        """Whether no camera can see the tip at this whole joint list, by a model that holds."""

    def roll_is_due(self, verify: bool) -> bool:
        """Whether the last joint's zero is unknown, and the hand is located well enough to look.

        With `verify`, one that was taken on trust is due too.
        """

    def plan_jaw_view(
        self, camera: dict[str, Any], tried: Array, opening: float, present: Array
    ) -> MotionPlan:
        """To where this `KnownCamera` sees the jaw go to `opening`, away from the views `tried`."""

    def fit_roll(self, motions: list[dict[str, Any]]) -> dict[str, Any] | None:
        """The `Roll` for the daemon to save, if these `JawMotion`s show it."""

    def describe(self) -> dict[str, Any]:
        """What the learner has found, as JSON values."""

    def export(self, tool: Array | None) -> tuple[str, float, str]:
        """A URDF, the RMS error in metres that it adds to the model's, and that as a sentence."""

    def model_file(self, cameras: list[dict[str, Any]]) -> tuple[str, str | None]:
        """The text of a model file with these `KnownCamera`s, and what it leaves out."""

    def view(self, present: Array) -> ModelView:
        """What the live view draws, with the arm at this configuration."""


class WorkerClient(PlanningClient):
    """`StartupApi`, `WorkerApi` and `PlanningApi`, awaitable."""

    import_learner = remote(StartupApi.import_learner)
    open = remote(StartupApi.open)
    sync = remote(WorkerApi.sync)
    unsaved_bodies = remote(WorkerApi.unsaved_bodies)
    self_test = remote(WorkerApi.self_test)
    calibrate_cameras = remote(WorkerApi.calibrate_cameras)
    hides_tip = remote(WorkerApi.hides_tip)
    roll_is_due = remote(WorkerApi.roll_is_due)
    plan_jaw_view = remote(WorkerApi.plan_jaw_view)
    fit_roll = remote(WorkerApi.fit_roll)
    describe = remote(WorkerApi.describe)
    export = remote(WorkerApi.export)
    model_file = remote(WorkerApi.model_file)
    view = remote(WorkerApi.view)

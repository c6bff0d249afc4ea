"""Wires the trainer to the planner, inside the worker process."""

from __future__ import annotations

from collections import deque
from typing import Any

import numpy as np

from kinself.description import urdf
from kinself.description.arm import ArmDescription
from kinself.description.joints import JointLayout
from kinself.errors import KinselfError, Refusal
from kinself.geometry import Array, norm
from kinself.learning import Blueprint, Notice, Prediction
from kinself.learning.validation import ContractViolation
from kinself.perception.corners import CalibrationUpdate
from kinself.planning.arm_model import ArmModel
from kinself.planning.collision.contacts import TraversedPaths
from kinself.planning.exploration.explorer import Explorer
from kinself.planning.ik import IkSolver
from kinself.planning.motion_planner import MotionPlanner
from kinself.planning.path.planner import PathPlanner
from kinself.planning.path.roadmap import Roadmap
from kinself.planning.queries import PlanningQueries
from kinself.planning.results import ModelStatus, Picture, Workspace
from kinself.planning.scene import Scene
from kinself.store.bodies import BodyHistory
from kinself.store.measurements import SampleBatch
from kinself.store.store import Store
from kinself.worker.camera_calibration import CameraCalibrator
from kinself.worker.config import WorkerConfig
from kinself.worker.model_export import model_text
from kinself.worker.model_loader import ModelLoader, fits_a_chain
from kinself.worker.picture import picture
from kinself.worker.placement import DescriptionPlacement
from kinself.worker.poor_fit import PoorFitMonitor
from kinself.worker.tools import checked_tools
from kinself.worker.trainer import OnlineTrainer, State

# A learner with more samples starts again from the loader's bounded choice. A chain has some tens
# of parameters, and gains nothing from more; the other learners do.
MAX_SAMPLES = 20_000
MAX_CHAIN_SAMPLES = 1500
RECENT_SAMPLES = 300
RECOVERY_MARGIN = 0.01  # metres of extra clearance, until a changed body is learned again
FALLBACK_HAND_RADIUS = 0.085  # metres around the marker, where a description has turned out wrong


class WorkerService:
    """Implements `WorkerApi`. Its `planning` implements `PlanningApi`, as of the last `sync`."""

    planning: PlanningQueries

    def __init__(
        self,
        config: WorkerConfig,
        store: Store,
        loader: ModelLoader,
        description: ArmDescription | None,
        blueprint: Blueprint | None = None,
    ) -> None:
        self._blueprint = blueprint
        self.description = description
        self._config = config
        self._store = store
        self._loader = loader
        layout = JointLayout(config.arm)
        self._layout = layout
        # Configurations over which the expected error and the workspace are taken.
        self._probes = layout.arm.spread(200, np.random.default_rng(0))
        self._traversed = TraversedPaths()
        self._scene = Scene()
        self._past_notices: deque[tuple[str, str]] = deque(maxlen=20)
        self._rebuilt = False
        self._trainer: OnlineTrainer | None = None
        self._cameras = CameraCalibrator(store, layout, description, config.table)
        self._poor_fit = PoorFitMonitor(
            lambda ids: loader.read(ids).with_tip().samples, loader.make
        )
        self._reset_sample_state()

    def _reset_sample_state(self) -> None:
        config = self._config
        layout = self._layout
        speeds = config.speed * layout.speeds[layout.learned] if config.table else None
        self._explorer = Explorer(self._loader.make(), one_sided=config.table, speeds=speeds)
        self._explorer.weights = self._cameras.lens_weights
        self._roadmap = Roadmap(layout.arm)
        self._paths = PathPlanner(self._roadmap, visited_only=config.roadmap == "samples")
        self._recent: SampleBatch | None = None
        self._count = 0
        self._solver: IkSolver | None = None  # kept until the model changes
        self.placement: DescriptionPlacement | None = None
        if self.description and self.description.suits(layout.arm):
            self.placement = DescriptionPlacement(self.description, self._loader, config.table)

    def _on_samples(self, batch: SampleBatch) -> None:
        seen = batch.with_tip().samples
        self._explorer.observe(seen, batch.samples.joints[~batch.shows_tip])
        self._roadmap.extend(seen)
        joined = batch if self._recent is None else SampleBatch.join(self._recent, batch)
        self._recent = joined[-RECENT_SAMPLES:]
        self._count += len(seen)

    def calibrate_cameras(self) -> list[CalibrationUpdate]:
        trainer = self._trainer
        learner = trainer.learner if trainer else None
        return self._cameras.update(learner, calm=not trainer or trainer.calm)

    def sync(self, scene: Scene | None = None) -> ModelStatus:
        stored = self._store.history()
        trainer = self._trainer_for(stored)
        self._trainer = trainer
        last_id = trainer.last_id
        notices = trainer.update()
        if trainer.last_id != last_id:
            self._solver = None
        if self.placement:
            self.placement.update(trainer.history, trainer.last_id, trainer.acting_learner)
        self._take_scene(scene or self._scene)
        self._rebuild_planning(trainer)
        if trainer.acting_learner.trained and self._solver is None:
            self.planning.planner.prepare()  # now, so that no goal waits for it
            self._solver = self.planning.planner.solver
        notices = list(filter(self._is_new, notices))
        if not trainer.recovering:
            notices += self._poor_fit.check(trainer.learner, trainer.model.sample_ids)
        return self._status(trainer, notices, stored)

    def _trainer_for(self, stored: BodyHistory) -> OnlineTrainer:
        """The present trainer, or a new one if that is out of date or holds too many samples."""
        trainer = self._trainer
        reframed = self._cameras.samples_have_moved()
        if trainer is None or stored.supersedes(trainer.history):
            self._reset_sample_state()
            return OnlineTrainer(self._loader, stored, self._store.last_sample(), self._on_samples)
        # While a change is suspected, a new learner would lose the evidence for it.
        early = trainer.calm and fits_a_chain(self._loader.kind)
        full = len(trainer.model.sample_ids) > (MAX_CHAIN_SAMPLES if early else MAX_SAMPLES)
        if not (reframed or full):
            return trainer
        self._reset_sample_state()
        self._rebuilt = True
        return OnlineTrainer(
            self._loader,
            trainer.history,
            trainer.last_id,
            self._on_samples,
            use_cache=not full,
        )

    def _take_scene(self, scene: Scene) -> None:
        if [c.time for c in scene.contacts] != [c.time for c in self._scene.contacts]:
            self._traversed.clear()
        self._scene = scene

    def _rebuild_planning(self, trainer: OnlineTrainer) -> None:
        assert self._recent is not None
        config = self._config
        layout = self._layout
        registration = self.placement.registration if self.placement else None
        mismatched = self.description is not None and registration is None
        model = ArmModel(
            learner=trainer.acting_learner,
            link_radius=config.link_radius,
            hand_radius=config.hand_radius or (FALLBACK_HAND_RADIUS if mismatched else 0.0),
            on_table=config.table,
            unplaced_table=config.unplaced_table,
            description=self.description if registration else None,
            registration=registration,
            gripper_travel=float((layout.high - layout.low)[~layout.learned].max(initial=0)),
        )
        self._explorer.learner = trainer.learner
        self._explorer.change_suspected = trainer.state is State.SUSPICIOUS
        self._explorer.described = registration is not None
        margin = self._cameras.margin + (RECOVERY_MARGIN if trainer.recovering else 0.0)
        rest = layout.info.rest
        planner = MotionPlanner(
            model, self._scene, self._paths, self._traversed, margin=margin, solver=self._solver
        )
        own_tools = checked_tools(self._scene.tools, trainer.history, layout.arm.names)
        self.planning = PlanningQueries(
            planner=planner,
            explorer=self._explorer,
            traversed=self._traversed,
            tools=model.described_tools() | own_tools,
            recent=self._recent.samples,
            recent_ids=self._recent.ids,
            count=self._count,
            rest=None if rest is None else layout.clip(np.array(rest))[layout.learned],
        )

    def _status(
        self, trainer: OnlineTrainer, notices: list[Notice], stored: BodyHistory
    ) -> ModelStatus:
        planner = self.planning.planner
        description = planner.model.description
        expected = None
        workspace = None
        protected = None
        change = None
        if trainer.acting_learner.trained:
            tips = trainer.acting_learner.predict(self._probes)
            expected = None if tips.sigmas is None else float(np.sqrt(np.mean(tips.sigmas**2)))
            centre = (tips.positions.min(axis=0) + tips.positions.max(axis=0)) / 2
            workspace = Workspace(centre, float(norm(tips.positions - centre).max()))
        if planner.model.has_shape:
            protected = "arm" if planner.checkers.model.whole else "tip"
        if trainer.recovering:
            change = trainer.history.current.message or "The body changed."
        return ModelStatus(
            samples=self._count,
            last_sample=trainer.last_id,
            trained=trainer.acting_learner.trained,
            expected_error=expected,
            protected=protected,
            flipped=trainer.flipped,
            change=change,
            notices=notices,
            history=None if trainer.history == stored else trainer.history.model_dump_json(),
            workspace=workspace,
            tools=self.planning.tools,
            pending_tools=list(description.tools) if description else [],
            mismatch=self._mismatch(),
        )

    def _mismatch(self) -> str | None:
        if self.placement:
            return self.placement.mismatch
        if not self.description:
            return None
        return (
            f"The description {self.description.name!r} has other joints than this arm, which has "
            f"{', '.join(self._layout.arm.names)}. It is not used. Remove the setting `preset`."
        )

    def _is_new(self, notice: Notice) -> bool:
        """A learner that is rebuilt from corrected samples would give its advice again."""
        key = notice.type, notice.message
        repeated = self._rebuilt and key in self._past_notices
        if not notice.type.startswith("body_"):
            self._past_notices.append(key)
        return not repeated

    def self_test(self) -> None:
        learner = self.planning.planner.learner
        if learner.trained:
            learner.motion(self._probes[:3])
            learner.outline(self._probes[:3])
            self._explorer.propose(np.random.default_rng(0))

    def predict(self, joints: Array, tool: Array | None = None) -> Prediction:
        return self.planning.predict(joints, tool)

    def picture(self, present: Array) -> Picture:
        assert self._recent is not None
        first = self._store.history().spans[-1][0]
        samples = self._recent[self._recent.ids >= first].with_tip().samples
        return picture(self.planning.planner, samples, self.planning.tools, present)

    def describe(self) -> dict[str, Any]:
        return self.planning.planner.learner.describe()

    def export(self, tool: Array | None = None) -> tuple[str, float, str]:
        self.predict(self._probes[:1], tool)
        try:
            return urdf.export(self.planning.planner.learner, self.planning.recent.joints, tool)
        except ContractViolation:
            raise
        except KinselfError as error:
            raise Refusal("invalid", str(error)) from None

    def model_file(self, cameras: list[dict[str, Any]]) -> tuple[str, str | None]:
        assert self._trainer
        self.predict(self._probes[:1])
        choice = self._config.choice
        tools = self.planning.tools
        return model_text(choice, self._trainer, self._loader, self._blueprint, tools, cameras)

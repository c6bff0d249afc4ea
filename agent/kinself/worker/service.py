"""Wires training to the planner, inside the worker process."""

from __future__ import annotations

import hashlib
import json
from importlib.metadata import version
from typing import Any

import numpy as np

from kinself.description import urdf
from kinself.description.arm import ArmDescription
from kinself.description.joints import JointLayout
from kinself.description.presets import load_preset
from kinself.description.urdf.geometry import read_description
from kinself.description.zeros import with_swept_zeros
from kinself.errors import KinselfError, Refusal
from kinself.geometry import Array, norm, transform
from kinself.learning import Arm, Blueprint, discovery
from kinself.learning.validation import ContractViolation, ValidatedLearner
from kinself.perception.corners import CalibrationUpdate
from kinself.planning.queries import HARDLY_SEEN, PlanningQueries
from kinself.planning.results import ModelStatus, ModelView, MotionPlan, Workspace
from kinself.protocol.camera import KnownCamera
from kinself.scene.scene import Scene
from kinself.store.bodies import BodyHistory
from kinself.store.store import Store
from kinself.worker.camera_calibration import CameraCalibrator
from kinself.worker.config import WorkerConfig
from kinself.worker.model_export import model_text
from kinself.worker.model_loader import ModelLoader
from kinself.worker.planner_builder import PlannerBuilder
from kinself.worker.recovery import failed_joints
from kinself.worker.roll import JawMotion, RollFinder, is_on_trust
from kinself.worker.trainer import State
from kinself.worker.training import TrainedModel, Training


class WorkerService:
    """Implements `WorkerApi`. Its `planning` implements `PlanningApi`, as of the last `sync`."""

    planning: PlanningQueries

    def __init__(self, config: WorkerConfig) -> None:
        layout = JointLayout(config.arm)
        choice = self._choice = config.choice
        kind = discovery.load(choice.name, config.plugins, choice.source)
        plugin = discovery.with_options(kind, choice.options)
        description, blueprint = _described(config, layout.arm)

        def make() -> ValidatedLearner:
            learner = ValidatedLearner(plugin(layout.arm))
            if blueprint:
                learner.start_from(blueprint)
            return learner

        self._learned = layout.learned
        self._description = description
        self._blueprint = blueprint
        store = self._store = Store(config.folder, write=False)
        loader = self._loader = ModelLoader(store, layout, make, _identity(config, blueprint))
        self._cameras = CameraCalibrator(store, layout, description, config.table)
        self._training = Training(store, loader, description, config.table)
        self._planners = PlannerBuilder(config, description, self._cameras)
        # Configurations over which the expected error and the workspace are taken.
        self._probes = loader.arm.spread(200, np.random.default_rng(0))
        self._model: TrainedModel | None = None

    def calibrate_cameras(self) -> list[CalibrationUpdate]:
        model = self._model
        learner = model.learner if model else None
        return self._cameras.update(learner, calm=not model or model.state.calm)

    def sync(self, scene: Scene | None = None, reframed: float = 0.0) -> ModelStatus:
        model = self._model = self._training.update(reframed)
        self.planning = self._planners.build(model, scene, self._store.fact("roll"))
        planner = self.planning.planner
        description = planner.model.description
        expected = None
        workspace = None
        protected = None
        change = None
        if model.acting_learner.trained:
            tips = model.acting_learner.predict(self._probes)
            expected = None if tips.sigmas is None else float(np.sqrt(np.mean(tips.sigmas**2)))
            centre = (tips.positions.min(axis=0) + tips.positions.max(axis=0)) / 2
            workspace = Workspace(centre, float(norm(tips.positions - centre).max()))
        if planner.model.has_shape:
            protected = "arm" if planner.checkers.model.whole else "tip"
        if model.state is State.RECOVERING:
            change = model.history.current.message or "The body changed."
        return ModelStatus(
            samples=self.planning.count,
            last_sample=model.last_id,
            trained=model.acting_learner.trained,
            expected_error=expected,
            protected=protected,
            flipped=model.flipped,
            change=change,
            notices=model.notices,
            workspace=workspace,
            hand=planner.model.hand,
            tools=self.planning.tools,
            pending_tools=list(description.tools) if description else [],
            described=description is not None,
            mismatch=model.mismatch,
            failed_joints=failed_joints(model.history),
        )

    def unsaved_bodies(self) -> BodyHistory | None:
        assert self._model
        return None if self._model.history == self._store.history() else self._model.history

    def self_test(self) -> None:
        learner = self.planning.planner.learner
        if learner.trained:
            learner.motion(self._probes[:3])
            learner.outline(self._probes[:3])
            self.planning.explorer.propose(np.random.default_rng(0))

    def view(self, present: Array) -> ModelView:
        planning = self.planning
        first_id = self._store.history().spans[-1][0]
        planner = planning.planner
        seen = np.isfinite(planning.recent.positions[:, 0])
        samples = planning.recent[seen & (planning.recent_ids >= first_id)]
        learner = planner.learner
        if not learner.trained:
            return ModelView(
                samples.positions, None, None, np.empty((0, 3)), np.empty((0, 7)), [], {}
            )
        marker = learner.predict(present[None])
        rotation = np.full((3, 3), np.nan) if marker.rotations is None else marker.rotations[0]
        tip = transform(marker.positions[0], rotation)
        shape = planner.checkers.model
        axes = shape.segments(present[None])
        placed = {} if marker.rotations is None else planning.tools
        return ModelView(
            positions=samples.positions,
            residuals=norm(learner.predict(samples.joints).positions - samples.positions),
            tip=tip,
            outline=shape.skeleton(present[None])[0] if shape.whole else marker.positions,
            capsules=np.column_stack([axes.starts[0, 0], axes.ends[0, 0], shape.radii]),
            parts=shape.parts,
            tools={name: tip @ tool.marker_from_tool for name, tool in placed.items()},
        )

    def hides_tip(self, whole: Array) -> bool:
        explorer = self.planning.explorer
        if not (explorer.learner.trained and explorer.calm):
            return False
        return bool(explorer.visibility().probability(whole[None, self._learned])[0] < HARDLY_SEEN)

    def roll_is_due(self, verify: bool) -> bool:
        model = self.planning.planner.model
        if not (self._description and model.description and model.hand):
            return False
        on_trust = self._description.roll_unknown and is_on_trust(self._store.fact("roll"))
        return model.description.roll_unknown or (verify and on_trust)

    def _roll_finder(self) -> RollFinder:
        planner = self.planning.planner
        if not (self._description and planner.model.registration):
            raise Refusal("unseen", "The arm does not move as described.")
        return RollFinder(planner, self._description, planner.model.registration)

    def plan_jaw_view(
        self, camera: dict[str, Any], tried: Array, opening: float, present: Array
    ) -> MotionPlan:
        known = KnownCamera.model_validate(camera)
        path = self._roll_finder().plan_view(known, tried, opening, present)
        return MotionPlan(path, self.planning.planner.scene.revision, rough=True)

    def fit_roll(self, motions: list[dict[str, Any]]) -> dict[str, Any] | None:
        assert self._model
        seen = [JawMotion.model_validate(motion) for motion in motions]
        roll = self._roll_finder().fit(seen, self._model.history.current.id)
        return roll.model_dump(mode="json") if roll else None

    def describe(self) -> dict[str, Any]:
        return self.planning.planner.learner.describe()

    def export(self, tool: Array | None = None) -> tuple[str, float, str]:
        self.planning.predict(self._probes[:1], tool)
        try:
            return urdf.export(self.planning.planner.learner, self.planning.recent.joints, tool)
        except ContractViolation:
            raise
        except KinselfError as error:
            raise Refusal("invalid", str(error)) from None

    def model_file(self, cameras: list[dict[str, Any]]) -> tuple[str, str | None]:
        assert self._model
        self.planning.predict(self._probes[:1])
        tools = self.planning.tools
        return model_text(self._choice, self._model, self._loader, self._blueprint, tools, cameras)


def _described(config: WorkerConfig, arm: Arm) -> tuple[ArmDescription | None, Blueprint | None]:
    """The arm's shape and its chain, as far as a preset or a URDF gives them."""
    description = load_preset(config.preset) if config.preset else None
    description = description and with_swept_zeros(description, config.arm)
    if not config.urdf:
        return description, description.chain if description and description.suits(arm) else None
    chain = urdf.read_urdf(config.urdf, config.urdf_tip, len(arm.names))
    blueprint = chain.blueprint_for(arm)
    if config.urdf_shapes and not description:
        description = read_description(config.urdf, chain)
        description = description and with_swept_zeros(description, config.arm)
    return description, blueprint


def _identity(config: WorkerConfig, blueprint: Blueprint | None) -> str:
    """A fingerprint of what a cached fit depends on, besides its samples."""
    inputs = config.model_dump(mode="json", include={"arm", "choice", "urdf_tip"})
    value = [version("kinself"), inputs, blueprint and blueprint.origins.tolist()]
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]

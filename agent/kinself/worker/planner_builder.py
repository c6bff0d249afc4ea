"""Makes the planner for each new model and scene."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kinself.description.arm import ArmDescription
from kinself.description.joints import JointLayout
from kinself.description.zeros import UNKNOWN_ROLL
from kinself.planning.arm_model import ArmModel
from kinself.planning.collision.contacts import TraversedPaths
from kinself.planning.exploration.explorer import Explorer
from kinself.planning.ik import IkSolver
from kinself.planning.motion_planner import MotionPlanner
from kinself.planning.path.planner import PathPlanner
from kinself.planning.path.roadmap import Roadmap
from kinself.planning.queries import PlanningQueries
from kinself.scene.scene import Scene
from kinself.store.measurements import SampleBatch
from kinself.worker.camera_calibration import CameraCalibrator
from kinself.worker.camera_records import CameraRecords
from kinself.worker.config import WorkerConfig
from kinself.worker.roll import with_roll
from kinself.worker.tools import checked_tools
from kinself.worker.trainer import State
from kinself.worker.training import TrainedModel

RECENT_SAMPLES = 300
RECOVERY_MARGIN = 0.01  # metres of extra clearance, until a changed body is learned again
FALLBACK_HAND_RADIUS = 0.085  # metres around the marker, where a description has turned out wrong


class PlannerBuilder:
    """Keeps what outlasts one planner: the explorer, the roadmap and the paths found free."""

    def __init__(
        self, config: WorkerConfig, description: ArmDescription | None, cameras: CameraCalibrator
    ) -> None:
        self._config = config
        self._description = description
        self._cameras = cameras
        self._records = CameraRecords(cameras)
        self._layout = JointLayout(config.arm)
        self._traversed = TraversedPaths()
        self._scene = Scene()
        self._solver: IkSolver | None = None  # kept until the model changes

    def _take_samples(self, trained: TrainedModel) -> None:
        config = self._config
        layout = self._layout
        batch = trained.new_samples
        if trained.restarted:
            speeds = config.speed * layout.speeds[layout.learned] if config.table else None
            self._explorer = Explorer(trained.learner, one_sided=config.table, speeds=speeds)
            self._explorer.weights = self._cameras.lens_weights
            self._roadmap = Roadmap(layout.arm)
            self._paths = PathPlanner(self._roadmap, visited_only=config.roadmap == "samples")
            self._recent = batch[:0]
            self._count = 0
        if trained.restarted or len(batch.ids):
            self._solver = None
        seen = batch.with_tip().samples
        self._explorer.observe(seen, batch.samples.joints[~batch.shows_tip])
        self._explorer.learner = trained.learner
        self._explorer.change_suspected = trained.state is State.SUSPICIOUS
        self._explorer.described = trained.registration is not None
        self._roadmap.extend(seen)
        self._recent = SampleBatch.join(self._recent, batch)[-RECENT_SAMPLES:]
        self._count += len(seen)
        self._explorer.calm = trained.state.calm
        self._explorer.unseen = int(np.cumprod(~self._recent.shows_tip[::-1]).sum())
        self._explorer.cameras = self._records.of(self._recent)
        self._explorer.picture = self._records.picture()

    def build(self, trained: TrainedModel, scene: Scene | None, roll: object) -> PlanningQueries:
        """Call it with each model and the saved `roll`. Without a `scene`, the last one holds."""
        self._take_samples(trained)
        scene = scene or self._scene
        if [c.time for c in scene.contacts] != [c.time for c in self._scene.contacts]:
            self._traversed.clear()
        self._scene = scene
        config = self._config
        layout = self._layout
        description = None
        if self._description and trained.registration:
            description = with_roll(self._description, trained.registration, roll, trained.history)
        self._explorer.roll_unknown = bool(description and description.roll_unknown)
        model = ArmModel(
            learner=trained.acting_learner,
            link_radius=config.link_radius,
            hand_radius=config.hand_radius or (FALLBACK_HAND_RADIUS if trained.mismatch else 0.0),
            on_table=config.table,
            unplaced_table=config.unplaced_table,
            description=description,
            registration=trained.registration,
            gripper_travel=float((layout.high - layout.low)[~layout.learned].max(initial=0)),
            cameras=self._records.mounts(),
        )
        tools = checked_tools(scene.tools, trained.history, layout.arm.names, model.hand)
        scene = replace(scene, tools=tools, held=scene.held and scene.held.on(model.hand))
        margin = self._cameras.margin + RECOVERY_MARGIN * (trained.state is State.RECOVERING)
        planner = MotionPlanner(
            model, scene, self._paths, self._traversed, margin=margin, solver=self._solver
        )
        if trained.acting_learner.trained and self._solver is None:
            planner.prepare()  # now, so that no goal waits for it
            self._solver = planner.solver
        rest = layout.info.rest
        described = model.described_tools()
        if description and description.roll_unknown:
            problem = UNKNOWN_ROLL.format(layout.arm.names[-1])
            described = {name: replace(tool, problem=problem) for name, tool in described.items()}
        return PlanningQueries(
            planner=planner,
            explorer=self._explorer,
            traversed=self._traversed,
            tools=described | scene.tools,
            recent=self._recent.samples,
            recent_ids=self._recent.ids,
            count=self._count,
            rest=None if rest is None else layout.clip(np.array(rest))[layout.learned],
        )

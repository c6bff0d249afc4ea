"""The `gp` learner: adapts the body schema to the learner contract."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from kinself.geometry import Array
from kinself.learning import Arm, Blueprint, Learner, Motion, Notice, Outline, Prediction, Samples
from kinself_plugins import encoders
from kinself_plugins.arrays import in_batches
from kinself_plugins.gp import forward
from kinself_plugins.gp.body_schema import BodySchema
from kinself_plugins.gp.change_detection import EdgeMonitor
from kinself_plugins.gp.observations import MAX_SAMPLES, ROOT, TIP, MarkerObservations

MIN_LEARNING_BATCH = 20  # samples
PREDICTION_BATCH = 1000  # configurations
ADVICE_AFTER = 15  # samples, before more markers are suggested


class GpLearner(Learner):
    """A tree of Gaussian processes between the markers, monitored and repaired edge by edge."""

    uses_markers = True
    watches_itself = True

    def __init__(
        self,
        arm: Arm,
        *,
        noise: Annotated[float, Field(gt=0, le=1)] | None = None,
        angle_noise: Annotated[float, Field(gt=0, le=1)] | None = None,
        commands_only: bool = False,
    ) -> None:
        """`noise` and `angle_noise` are a marker's RMS error in metres and radians.

        They are estimated if None. `commands_only` ignores the encoders, as the paper does.
        """
        super().__init__(arm)
        self._body_schema = BodySchema(arm, np.array([noise, angle_noise], dtype=float))
        self._commands_only = commands_only
        self._advised = False
        self._readings = np.full(len(arm.names), np.nan)  # of the latest sample

    @property
    def trained(self) -> bool:
        return bool(self._body_schema.tree)

    def start_from(self, blueprint: Blueprint) -> bool:
        self._body_schema.blueprint = blueprint
        return True

    def learn(self, samples: Samples) -> None:
        body_schema = self._body_schema
        # A jammed joint's encoder is still right. The jam shows only against the commands.
        jammed = encoders.jammed(self.arm, samples, self._readings)
        corrected = encoders.as_commanded(samples, jammed)
        self._readings = samples.joints[-1] if len(samples) else self._readings
        new = MarkerObservations.of(corrected, body_schema.count, self._commands_only)
        stored = not body_schema.count and len(new) > 1
        if stored and samples.commanded is None:  # a log: one body, its rows in any order
            body_schema.observe(new)
            return
        while len(new):  # in order, so that earlier changes of the body are found again
            size = int(np.clip(body_schema.count, MIN_LEARNING_BATCH, MAX_SAMPLES))
            body_schema.observe(new[:size])
            new = new[size:]
        if stored:
            body_schema.notices.clear()  # those changes were reported when they happened

    def predict(self, joints: Array) -> Prediction:
        poses, sigmas = in_batches(self._markers, joints, PREDICTION_BATCH)
        rotations = poses[:, -1, :3, :3] if self._body_schema.tree[TIP].model.oriented else None
        return Prediction(poses[:, -1, :3, 3], rotations, sigmas[:, -1])

    def _markers(self, joints: Array) -> tuple[Array, Array]:
        """The poses (k, m, 4, 4) and sigmas (k, m) of the markers on the path to the tip."""
        path = self._body_schema.path()
        models = [monitor.model for monitor in path]
        extra_variances = np.array([monitor.extra_variance for monitor in path])
        poses = forward.poses(models, joints)
        sigmas = forward.sigmas(models, extra_variances, joints, poses[..., :3, 3])
        return poses.swapaxes(0, 1), sigmas.T

    def motion(self, joints: Array) -> Motion:
        return forward.motion([monitor.model for monitor in self._body_schema.path()], joints)

    def outline(self, joints: Array) -> Outline | None:
        if len(self._body_schema.path()) < 2:
            return None
        poses, sigmas = self._markers(joints)
        return Outline(poses[..., :3, 3], sigmas)

    def distrusted(self) -> Mapping[int, str]:
        return self._body_schema.tree[TIP].distrusted if self.trained else {}

    def notices(self) -> list[Notice]:
        body_schema = self._body_schema
        notices = [self._with_since(notice) for notice in body_schema.notices]
        body_schema.notices = []
        path = body_schema.path()
        tip_only = len(path) == 1 and len(path[0].edge.joints) > 1
        if tip_only and body_schema.count >= ADVICE_AFTER and not self._advised:
            self._advised = True
            message = (
                f"gp has to learn the tip from {len(path[0].edge.joints)} joints at once. More "
                "markers would help: with one on each link, seen with its orientation, it needs "
                "far fewer samples and can tell which link has changed."
            )
            notices.append(Notice("more_markers", message))
        return notices

    def _with_since(self, notice: Notice) -> Notice:
        """Replaces `first`, the id at which a change began, by the number of samples `since`."""
        fields = dict(notice.fields)
        if "first" in fields:
            fields["since"] = self._body_schema.count - fields.pop("first")
        return replace(notice, fields=fields)

    def describe(self) -> dict[str, Any]:
        body_schema = self._body_schema
        path = body_schema.path()
        off_path = [monitor for monitor in body_schema.tree.values() if monitor not in path]
        return {
            "root": ROOT,
            "tree": [
                self._describe_edge(monitor) | {"to_tip": monitor in path}
                for monitor in path + off_path
            ],
            "unexplained": sorted(set(body_schema.observations.markers) - set(body_schema.tree)),
            "history": [self._describe_edge(monitor) for monitor in body_schema.history],
            "noise": _finite_or_none(body_schema.sigmas[0]),
            "angle_noise": _finite_or_none(body_schema.sigmas[1]),
        }

    def _describe_edge(self, monitor: EdgeMonitor) -> dict[str, Any]:
        model = monitor.model
        return {
            "parent": model.edge.parent,
            "child": model.edge.child,
            "joints": [self.arm.names[j] for j in model.edge.joints],
            "samples": model.count,
            "error": _finite_or_none(model.errors[0]),
            "angle_error": _finite_or_none(model.errors[1]),
            "engineered": model.prior_mean is not None,
            "broken": monitor.repair is not None,
        }

    def save(self) -> dict[str, Any]:
        """Saves only what the samples do not hold. `restore` fits the model again from them."""
        blueprint = self._body_schema.blueprint
        return {
            "noise": [_finite_or_none(value) for value in self._body_schema.noise],
            "blueprint": blueprint and {k: part.tolist() for k, part in vars(blueprint).items()},
        }

    def restore(self, saved: Mapping[str, Any], samples: Samples) -> None:
        self._body_schema.noise = np.array(saved["noise"], dtype=float).reshape(2)
        if parts := saved["blueprint"]:
            self.start_from(Blueprint(**{k: np.array(part, float) for k, part in parts.items()}))
        self.learn(samples)


def _finite_or_none(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None

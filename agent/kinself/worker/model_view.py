"""What the live view draws of the model."""

from __future__ import annotations

import numpy as np

from kinself.geometry import Array, norm, transform
from kinself.planning.queries import PlanningQueries
from kinself.planning.results import ModelView


def model_view(planning: PlanningQueries, first_id: int, present: Array) -> ModelView:
    """The samples from an id on with their residuals, and the arm and its tools at `present`."""
    planner = planning.planner
    seen = np.isfinite(planning.recent.positions[:, 0])
    samples = planning.recent[seen & (planning.recent_ids >= first_id)]
    learner = planner.learner
    if not learner.trained:
        return ModelView(samples.positions, None, None, np.empty((0, 3)), np.empty((0, 7)), [], {})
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

"""Steps of a learner that finds its way by moving, in place of inverse kinematics."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from kinself.errors import Refusal
from kinself.geometry import Array, norm
from kinself.learning import Learner, Samples
from kinself.planning.collision.checker import FREE, CollisionChecker
from kinself.planning.tasks import PoseTask, Task

ALTERNATIVES = 60  # configurations drawn in place of a step that collides
MIN_SPREAD = 0.1  # radians, of those configurations
MAX_DISTANCE = 2.5  # from the visited tips to a target, in multiples of the arm's size


def steered_step(
    learner: Learner, task: Task, present: Array, tried: Samples, tips: Array
) -> Array | None:
    """The learner's own next configuration, or None if it has none to offer.

    `tried` are the samples of this goal so far, and `tips` (k, 3) all visited positions.
    """
    if (step := learner.steer(task, present, tried)) is None:
        return None
    step = np.clip(step, learner.arm.low, learner.arm.high)
    if isinstance(task, PoseTask) and not len(tried) and _too_far(learner, task.position, tips):
        return None
    seen = tried[np.isfinite(tried.positions[:, 0])]
    if len(seen) and np.abs(step - tried.joints[-1]).max() < 1e-9:
        distances, _ = task.errors(seen.positions, seen.rotations)
        raise Refusal(
            "unreachable",
            "The learner finds no step that leads any closer. Choose a nearer target.",
            closest=seen.positions[distances.argmin()],
            error=distances.min(),
        )
    return step


def _too_far(learner: Learner, position: Array, tips: Array) -> bool:
    """The learner cannot know its reach, but the Jacobian and the samples' extent bound it."""
    radius = norm(learner.motion(learner.arm.home[None]).jacobians[0, :3].T).max()
    size = max(radius, np.ptp(tips, axis=0).max())
    return bool(norm(tips - position).min() > MAX_DISTANCE * size)


def step_and_alternatives(
    learner: Learner,
    checker: CollisionChecker,
    task: Task,
    present: Array,
    step: Array,
    rng: np.random.Generator,
) -> Iterator[Array]:
    """The learner knows no obstacles. So after its own step, the best free ones around it."""
    yield step
    arm = learner.arm
    spread = np.maximum(np.abs(step - present).max() / np.where(arm.slides, 3, 1), MIN_SPREAD)
    offsets = spread * rng.normal(size=(ALTERNATIVES, len(step))) / np.sqrt(len(step))
    for centre in (step, present):  # from nearby it at least learns more
        ends = np.clip(centre + offsets, arm.low, arm.high)
        yield from _best(learner, task, ends[checker.free(ends)])
    # Where sigma is large and uneven, the free configurations can be cut off from each other.
    ends = np.clip(present + offsets * rng.uniform(size=(ALTERNATIVES, 1)), arm.low, arm.high)
    ends = ends[checker.free(ends)]
    hit = checker.obstacles(present, ends, checker.floor_from(present))
    yield from _best(learner, task, ends[hit == FREE])


def _best(learner: Learner, task: Task, ends: Array) -> Array:
    """The two configurations that the model takes to be nearest to the target."""
    if not len(ends):
        return ends
    errors = norm(task.linearise(learner.motion(ends))[0])
    return np.asarray(ends[np.argsort(errors)[:2]])

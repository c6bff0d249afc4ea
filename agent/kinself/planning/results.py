"""What the planner and the worker answer with."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from kinself.description.hand import Hand
from kinself.description.tool import Tool
from kinself.geometry import Array
from kinself.learning import Notice
from kinself.scene.scene import HeldObject

LIFT = 0.045  # metres that the hand rises from a grasp


@dataclass(frozen=True, eq=False)
class Workspace:
    """A ball in the base frame that holds every position of the hand's marker."""

    centre: Array
    radius: float


@dataclass(frozen=True)
class ModelStatus:
    """The state of the kinematic model, with every stored sample in it."""

    samples: int  # in which the tip was seen, as far as they were loaded
    last_sample: int
    trained: bool
    expected_error: float | None  # the RMS of sigma over the whole joint range
    protected: str | None  # what is kept out of boxes: "arm" or "tip"
    flipped: bool  # the newest sample's orientation is not to be believed
    change: str | None  # the diagnosis, while the model recovers from a change of the body
    notices: list[Notice]
    workspace: Workspace | None = None
    hand: Hand | None = None
    tools: dict[str, Tool] = field(default_factory=dict)  # the description's and the owner's
    pending_tools: list[str] = field(default_factory=list)  # described, but not yet located
    described: bool = False  # a preset or a URDF gives the arm's shape
    mismatch: str | None = None  # why the description is not used
    failed_joints: str | None = None  # the diagnoses of those that the model does without


@dataclass(frozen=True, eq=False)
class IkSolution:
    """A configuration, and how nearly the model says that it meets its task."""

    joints: Array
    position: Array
    error: float
    angle_error: float
    sigma: float | None


@dataclass(frozen=True, eq=False)
class MotionPlan:
    """A collision-free path in configuration space. The gate adds the timing."""

    path: Array  # (k, n), from the present configuration on
    revision: int | None  # of the scene that it was checked against; None if it needs no check
    nominal_end: Array | None = None  # its end without backlash compensation
    steered: bool = False  # one step of a learner that finds its way by moving
    tip_seconds: Array | None = None  # the least time by which each waypoint may be reached
    holds_lag: bool = False  # a short move, along which the servos lag as they do at its start
    pace: float = 1.0  # a factor on its speed, which no joint's limit gives way to
    for_sample: bool = False  # its only purpose is the sample at its end
    rough: bool = False  # it need not end exactly there
    onward: bool = False  # no sample is taken at its end, so the arm need not stand still yet
    after_jaws: bool = False  # the arm sets out after a third of the jaws' time, and not with them


@dataclass(frozen=True, eq=False)
class Grasp:
    """A way to take or set down an object: the hand goes to `above`, and then straight down."""

    above: Array  # (n,), a configuration
    base_from_marker: Array  # at the lower end
    rise: float  # metres between the two
    opening: float  # of the gripper while it is beside the object, from 0 to 1
    squeeze: float  # an opening that is narrower than the object, if it is as wide as expected
    held: HeldObject  # as it is expected to sit in the hand
    level: float = 0.0  # at which the object rests
    target: int | None = None  # its id, if it is among the scene's objects
    supports: list[int] = field(default_factory=list)  # those that it rests on, or in
    push: float = 0.0  # metres by which the closing jaws move the object, to the fixed one
    # The hand's rotation for each metre that it is above the lower end.
    lean: Array = field(default_factory=lambda: np.zeros(3))

    @property
    def closing(self) -> Array:
        """The direction from the fixed jaw to the moving one, in the base frame."""
        return np.asarray(self.base_from_marker[:3, :3] @ self.held.closing)


@dataclass(frozen=True, eq=False)
class ModelView:
    """The arm and its recent samples as the model has them, in the base frame."""

    positions: Array  # (k, 3), of the samples
    residuals: Array | None  # (k,)
    tip: Array | None
    outline: Array  # (m, 3)
    capsules: Array  # (c, 7): start, end, radius
    parts: list[str]  # for each capsule: "link", "hand" or "held"
    tools: dict[str, Array]

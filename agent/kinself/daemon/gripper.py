"""The one owner of the gripper: it sets the jaws in every command, and says what they hold."""

from __future__ import annotations

import contextlib
from dataclasses import replace

from kinself.daemon.arm_proxy import ArmProxy
from kinself.daemon.planning_scene import PlanningScene
from kinself.daemon.status_publisher import StatusPublisher
from kinself.errors import Refusal
from kinself.geometry import Array
from kinself.goals.grip_state import GripState, Phase
from kinself.scene.scene import DROP_MESSAGE, HeldObject

READING_NOISE = 0.004  # of the range: a smaller change of the jaws is not worth a write


class Gripper:
    """Runs `GripState` on the arm's readings. Each `begin` is followed by an `end`."""

    def __init__(self, arm: ArmProxy, scene: PlanningScene, publisher: StatusPublisher) -> None:
        self._arm = arm
        self._scene = scene
        self._publisher = publisher
        self._commanded = False
        self.dropped = False  # since the running goal began

    @property
    def state(self) -> GripState:
        return self._scene.grip

    @property
    def opening(self) -> float:
        layout = self._arm.known_layout
        return layout.opening_of(self._arm.whole[~layout.learned])

    async def begin(self, wanted: Array | None, expected: HeldObject | None) -> Array:
        """The grippers' values for the next command, for a goal that may have `wanted` some."""
        layout = self._arm.known_layout
        readings: Array = self._arm.whole[~layout.learned]
        if not len(readings):
            return readings
        await self.end()  # of a command that the gate did not send
        self.require_no_drop()
        self._commanded = True
        opening = self.opening
        wish = None if wanted is None else layout.opening_of(wanted)
        await self._enter(state := self.state.commanded(opening, wish, expected))
        if wanted is not None and state.phase is not Phase.HOLDING:
            return wanted
        if state.setpoint is None:
            return readings
        return readings + layout.grippers_at(state.setpoint) - layout.grippers_at(opening)

    async def end(self, *, completed: bool = False) -> None:
        self._commanded = False
        await self.watch(completed=completed)

    async def watch(self, *, completed: bool = False) -> None:
        """Takes in the jaws' reading, if the arm is at rest."""
        arm = self._arm
        if self._commanded or arm.moving or not arm.ready:
            return
        if arm.layout is None or arm.layout.learned.all():
            return
        self._scene.set_opening(self.opening)
        old = self.state
        new = old.measured(self.opening, arm.gripping, completed=completed)
        if old.phase is Phase.HOLDING and new.phase is Phase.EMPTY:
            self.dropped = True
            self._publisher.emit("dropped", DROP_MESSAGE)
        unmoved = abs((new.contact or 0.0) - (old.contact or 0.0)) < READING_NOISE
        if not (unmoved and replace(new, contact=old.contact) == old):
            await self._enter(new)

    def require_no_drop(self) -> None:
        """Refuses once for each drop, so that a pick can try again."""
        if self.dropped:
            self.dropped = False
            raise Refusal("dropped", DROP_MESSAGE)

    async def set_load(self, load: HeldObject) -> None:
        if self.state.holding:
            await self._enter(replace(self.state, load=load))

    async def _enter(self, state: GripState) -> None:
        if state != self.state:
            with contextlib.suppress(Refusal):  # a full disk is reported where it is met
                await self._scene.set_grip(state)

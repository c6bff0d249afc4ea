"""What the jaws hold, as a state machine that ends each move by what is measured.

| phase   | when                                                   | next phase |
|---------|--------------------------------------------------------|------------|
| EMPTY   | a goal closes the jaws                                 | CLOSING    |
| either  | a goal opens them                                      | OPENING    |
| HOLDING | any other command: they go on squeezing                | HOLDING    |
| any     | the arm is at rest, and the jaws press on something    | HOLDING    |
| any     | the arm is at rest, and they do not                    | EMPTY      |

The bridge may report whether they press. If it does not, that is told from their position.
Positions are openings, from 0 (closed) to 1.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import StrEnum, auto

from kinself.planning.jaws import NEARLY_CLOSED
from kinself.scene.scene import HeldObject

SQUEEZE = 0.09  # how far the setpoint lies inside a picked object, at least
MAX_SQUEEZE = 0.13  # and at most: an object that was grasped askew needs that to settle
GENTLE_SQUEEZE = 0.06  # for a light one, which tapered jaws would otherwise wedge out
AJAR = 0.008  # a setpoint of 0 asks for full effort
MIN_LAG = 0.025  # jaws that rest so far short of their setpoint press on something
MIN_RELEASE = 0.02  # a goal that opens full jaws by less is not meant to let go
CONTACT_MARGIN = 0.005  # jaws so near an object's width touch it


class Phase(StrEnum):
    """The phases of the table above."""

    EMPTY = auto()
    CLOSING = auto()
    HOLDING = auto()
    OPENING = auto()


@dataclass(frozen=True)
class GripState:
    """One state of the gripper. It is saved before each command, so that it outlasts a kill."""

    phase: Phase = Phase.EMPTY
    setpoint: float | None = None  # None: the jaws are to stay where they are measured
    contact: float | None = None  # where they meet the object: measured, or expected while closing
    load: HeldObject | None = None  # the object's shape, which only a pick knows

    @property
    def holding(self) -> bool:
        """An object that is being let go counts until the jaws are measured again."""
        return self.phase in (Phase.HOLDING, Phase.OPENING) and self.contact is not None

    def commanded(
        self, opening: float, wanted: float | None, expected: HeldObject | None = None
    ) -> GripState:
        """For a command. `wanted` is the goal's wish, if it has one, and `expected` a pick's."""
        if self.phase is Phase.HOLDING and (wanted is None or wanted < opening + MIN_RELEASE):
            setpoint = min(value for value in (self.setpoint, wanted) if value is not None)
            if self.load and self.load.light:
                setpoint = max(AJAR, opening - GENTLE_SQUEEZE)
            elif self.load:
                setpoint = max(0.0, opening - MAX_SQUEEZE, min(setpoint, opening - SQUEEZE))
            return replace(self, setpoint=setpoint)
        if wanted is None:
            return self
        if wanted >= opening:
            return replace(self, phase=Phase.OPENING, setpoint=wanted)
        return GripState(Phase.CLOSING, wanted, expected.opening if expected else None, expected)

    def measured(self, opening: float, gripping: bool | None, *, completed: bool) -> GripState:
        """With the arm at rest. `completed`: its last command is known to have run to its end."""
        setpoint = self.setpoint
        if self.phase in (Phase.CLOSING, Phase.OPENING) and not completed:
            setpoint = None
        if gripping is None:
            gripping = self._presses(opening, setpoint)
        if not gripping or (self.load is None and opening < NEARLY_CLOSED):
            arrived = setpoint is not None and abs(opening - setpoint) <= MIN_LAG
            return GripState(setpoint=setpoint if arrived else None)
        if setpoint is None or setpoint >= opening:
            setpoint = max(0.0, opening - SQUEEZE)
        return GripState(Phase.HOLDING, setpoint, opening, self.load)

    def _presses(self, opening: float, setpoint: float | None) -> bool:
        if self.phase is Phase.EMPTY:
            return False
        if setpoint is not None and self.phase is not Phase.OPENING:
            return opening - setpoint > MIN_LAG
        if self.phase is Phase.CLOSING and opening - (self.setpoint or 0.0) <= MIN_LAG:
            return False
        return self.contact is not None and opening <= self.contact + CONTACT_MARGIN

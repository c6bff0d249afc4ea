"""Where the arm may have been while a frame was exposed, without asking the worker each time."""

from __future__ import annotations

import contextlib
import time
from collections import deque
from dataclasses import dataclass

import numpy as np

from kinself.daemon.arm_proxy import ActiveCommand, ArmProxy
from kinself.daemon.background_tasks import BackgroundTasks
from kinself.daemon.worker_supervisor import WorkerSupervisor
from kinself.errors import Refusal
from kinself.geometry import Array, Indices
from kinself.planning.collision.model import MAX_SIGMA

STEP = 0.12  # radians or metres, of any joint, between two configurations of a sweep
MAX_CONFIGURATIONS = 500
TIMING_SECONDS = 0.1  # by which a reading's time or a frame's may be wrong
REMEMBERED_MOVES = 8
# Metres around the capsules, for cables, the marker's card and the servos' lag.
DESCRIBED_MARGIN = 0.02
GUESSED_MARGIN = 0.05


@dataclass(eq=False)
class _Move:
    """The capsules (k, c, 7) at some `rows` of a command's path, or of the standing arm."""

    command: ActiveCommand | None
    rows: Indices
    began: float
    pace: float = 1.0  # a simulator, or a bridge that ignores `times`, may be faster than planned
    capsules: Array | None = None  # None: not known, or not yet

    def since(self, exposed: float, now: float) -> Array | None:
        if self.command is None or self.capsules is None:
            return self.capsules
        readings, times = self.command.readings, self.command.times
        earlier = (row for time, row in reversed(readings) if time <= exposed - TIMING_SECONDS)
        first = next(earlier, 0)
        read_at, last = readings[-1] if readings else (self.began, 0)
        if self.command.result is None:
            ahead = self.pace * (now - read_at + TIMING_SECONDS)
            last = int(np.searchsorted(times, times[last] + ahead))
        start = np.searchsorted(self.rows, first, side="right") - 1
        return self.capsules[start : np.searchsorted(self.rows, last) + 1]


class ArmSweep:
    """Keeps the arm's shape along its latest moves."""

    def __init__(
        self, arm: ArmProxy, worker: WorkerSupervisor, background: BackgroundTasks
    ) -> None:
        self._arm = arm
        self._worker = worker
        self._background = background
        self._moves: deque[_Move] = deque(maxlen=REMEMBERED_MOVES)

    async def note_standing(self) -> None:
        move = _Move(None, np.zeros(1, np.intp), time.monotonic())
        await self._find_shape(move, self._arm.whole[None])
        self._moves.append(move)

    def note_command(self, command: ActiveCommand) -> None:
        path = command.path[:, self._arm.known_layout.learned]
        travel = np.cumsum([0, *np.abs(np.diff(path, axis=0)).max(axis=1)])
        steps = np.arange(0, travel[-1], max(STEP, travel[-1] / MAX_CONFIGURATIONS))
        rows = np.unique([0, *np.searchsorted(travel, steps), len(path) - 1])
        self._moves.append(move := _Move(command, rows, time.monotonic(), self._pace()))
        self._background.start(self._find_shape(move, command.path[rows]))

    def _pace(self) -> float:
        paces = [
            command.times[command.passed] / max(command.result_time - move.began, 1e-3)
            for move in self._moves
            if (command := move.command) and command.result
        ]
        return float(max([1.0, *paces]))

    async def _find_shape(self, move: _Move, joints: Array) -> None:
        """A model that is unsure, or known to be wrong, gives none."""
        with contextlib.suppress(Refusal):
            shape = await self._worker.api.arm_shape(joints[:, self._arm.known_layout.learned])
            model = self._worker.latest
            if shape and shape.whole and shape.sigmas.max() <= MAX_SIGMA and model:
                margin = DESCRIBED_MARGIN if shape.described else GUESSED_MARGIN
                move.capsules = None if model.change else shape.padded(margin)

    def since(self, exposed: float) -> list[Array] | None:
        """The capsules (k, c, 7) of each move from that time until now. None: they are unknown."""
        now = time.monotonic()
        sweeps = []
        for move in reversed(self._moves):
            if (capsules := move.since(exposed, now)) is not None:
                sweeps.append(capsules)
            elif now - move.began > TIMING_SECONDS:  # until then the arm has hardly moved
                return None
            if move.began < exposed - TIMING_SECONDS:
                break
        return sweeps or None

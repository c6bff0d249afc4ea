"""What lets a goal run as a routine's step just as it runs alone."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class StepContext:
    """A step's share of the whole goal's progress, its pace, and the moves that came before it."""

    start: float = 0.0
    end: float = 1.0
    pace: float = 1.0
    earlier_moves: int = 0

    def overall(self, progress: float) -> float:
        return self.start + min(progress, 1.0) * (self.end - self.start)

    def part(self, index: int, count: int, pace: float, moves: int) -> StepContext:
        """That of one of `count` equal parts, which begins after so many `moves` of this step."""
        start, end = self.overall(index / count), self.overall((index + 1) / count)
        return StepContext(start, end, self.pace * pace, self.earlier_moves + moves)

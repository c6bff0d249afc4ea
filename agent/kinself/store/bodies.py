"""Which body the arm had at each sample. Kept as the fact `bodies`."""

from __future__ import annotations

import time
from typing import Self, cast

from pydantic import BaseModel, model_validator

from kinself.learning import Diagnosis
from kinself.learning.types import Cause

END = 2**62  # beyond any sample id
MAX_ANCESTORS = 4  # that a young body's model is derived from


class BodyRecord(BaseModel):
    """One state of the arm's hardware, and how it differs from the one before."""

    id: int
    parent: int | None = None  # the body that it was a change of
    since: float | None = None  # Unix time
    cause: str | None = None
    joint: str | None = None
    message: str | None = None
    settled: bool = True
    settled_at: int | None = None  # the id of the sample that ended its diagnosis
    first_sample: int = 0  # its samples before this one precede the last of several changes

    @property
    def diagnosis(self) -> Diagnosis:
        cause = cast(Cause, self.cause or "unknown")
        return Diagnosis(cause, self.joint, self.message or "", self.settled)

    @property
    def has_failed_joint(self) -> bool:
        """A joint got stuck, or failed in a way that has no cause's name, as by a dead encoder."""
        return self.joint is not None and self.cause in ("joint_stuck", "unknown")

    def is_revised_by(self, diagnosis: Diagnosis) -> bool:
        """Whether it names a cause or a joint, and not the recorded ones."""
        named = diagnosis.cause != "unknown" or bool(diagnosis.joint)
        return named and (diagnosis.cause, diagnosis.joint) != (self.cause, self.joint)

    def explain(self, diagnosis: Diagnosis) -> None:
        self.cause = diagnosis.cause
        self.joint = diagnosis.joint
        self.message = diagnosis.message


class BodyHistory(BaseModel):
    """All bodies, and the ranges of samples that belong to each."""

    revision: int = 0
    bodies: list[BodyRecord] = [BodyRecord(id=1)]
    spans: list[tuple[int, int]] = [(0, 1)]  # from this sample on, the arm had this body
    forgotten_before: int = 0  # bodies with a lower id are never recalled

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        known = range(1, len(self.bodies) + 1)
        if not self.spans or any(body_id not in known for _, body_id in self.spans):
            raise ValueError("a span names no body")
        return self

    @property
    def current(self) -> BodyRecord:
        return self.body(self.spans[-1][1])

    def supersedes(self, other: BodyHistory) -> bool:
        """Whether it differs from `other`, and not by being an earlier revision."""
        return self != other and self.revision >= other.revision

    def body(self, body_id: int) -> BodyRecord:
        return self.bodies[body_id - 1]

    def lineage(self, body_id: int | None) -> set[int]:
        """The ids of a body and of all that it descends from. Empty for an unknown one."""
        if body_id is None or not 0 < body_id <= len(self.bodies):
            return set()
        return {body_id} | self.lineage(self.body(body_id).parent)

    def ranges(self, body_id: int) -> list[tuple[int, int]]:
        """The ids of a body's samples, each range without its end."""
        ends = [first for first, _ in self.spans[1:]] + [END]
        spans = zip(self.spans, ends, strict=True)
        least = self.body(body_id).first_sample
        return [(max(first, least), end) for (first, b), end in spans if b == body_id]

    def earlier(self) -> list[BodyRecord]:
        """Those that could return, the most recent first."""
        recent = dict.fromkeys(body_id for _, body_id in reversed(self.spans))
        bodies = [self.body(body_id) for body_id in recent][1:]
        return [body for body in bodies if body.settled and body.id >= self.forgotten_before]

    def begin(self, first_sample: int, parent: int | None) -> BodyRecord:
        body = BodyRecord(
            id=len(self.bodies) + 1, parent=parent, since=time.time(), settled=not parent
        )
        self.bodies.append(body)
        self.return_to(first_sample, body.id)
        return body

    def return_to(self, first_sample: int, body_id: int) -> None:
        self.spans.append((max(first_sample, self.spans[-1][0]), body_id))
        self.revision += 1

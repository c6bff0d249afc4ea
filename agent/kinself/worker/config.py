"""Everything that a worker is made from."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import BaseModel, ConfigDict

from kinself.protocol.devices import ArmInfo

if TYPE_CHECKING:
    from kinself.settings import Settings


class LearnerSpec(BaseModel):
    """Which learner, with which options."""

    model_config = ConfigDict(frozen=True)

    name: str
    options: dict[str, Any] = {}
    source: str | None = None  # of a learner that is a file: it may be edited while this one runs


class WorkerConfig(BaseModel):
    """The arm, the learner, and the settings that concern the worker."""

    folder: Path
    plugins: Path
    arm: ArmInfo
    choice: LearnerSpec
    link_radius: float
    urdf: Path | None = None
    urdf_tip: str | None = None
    urdf_shapes: bool = True
    preset: str | None = None
    table: bool = False  # the base frame's plane z = 0 is a table, on which the arm stands
    unplaced_table: bool = False  # the arm stands on a table, but no marker shows where that is
    hand_radius: float = 0.0
    speed: float = 0.5
    roadmap: str = "free"

    @classmethod
    def of(cls, settings: Settings, arm: ArmInfo, choice: LearnerSpec) -> WorkerConfig:
        shared = settings.model_dump(include=cls.model_fields.keys() - {"plugins"})
        places = {"folder": settings.folder, "plugins": settings.plugin_folder}
        protection = {
            "table": settings.base_on_table,
            "unplaced_table": settings.table and not settings.base_on_table,
            "hand_radius": settings.hand_size,
        }
        return cls.model_validate(shared | places | protection | {"arm": arm, "choice": choice})

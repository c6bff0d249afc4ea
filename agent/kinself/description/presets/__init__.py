"""Descriptions of arms that ship with kinself, each a TOML file beside this one."""

from __future__ import annotations

import tomllib
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from kinself.description.arm import ArmDescription, Capsules, Gripper
from kinself.errors import KinselfError, suggest
from kinself.geometry import Array, so3_exp, transform
from kinself.learning import Blueprint

_FOLDER = Path(__file__).parent


def available() -> list[str]:
    return sorted(file.stem for file in _FOLDER.glob("*.toml"))


@cache
def load_preset(given: str) -> ArmDescription:
    name = given.strip().lower().replace("-", "").replace("_", "")
    if name not in available():
        raise KinselfError(
            f"The preset {given[:40]!r} has no description. {suggest(name, available())} "
            "For another arm, leave `preset` out, and set `hand_radius` or `urdf`."
        )
    data = tomllib.loads((_FOLDER / f"{name}.toml").read_text(encoding="utf-8"))
    links = data["link"]
    moving = links[1:]
    axes = np.tile([0.0, 0.0, 1.0], (len(moving), 1))
    jaw = data["gripper"]
    return ArmDescription(
        name=name,
        slides=np.zeros(len(moving), bool),
        chain=Blueprint(np.array([_pose(link) for link in moving]), axes, np.eye(4)),
        capsules=Capsules.join(*(Capsules.of(i, link["capsules"]) for i, link in enumerate(links))),
        masses=np.array([link["mass"] for link in links]),
        mass_centres=np.array([link["mass_centre"] for link in links]),
        table_height=data["table_height"],
        travel=np.array([link["travel"] for link in moving]),
        gripper=Gripper(
            _pose(jaw),
            Capsules.of(len(moving), jaw["capsules"]),
            np.array(jaw["closing"]),
            np.array(jaw["travels"]),
            np.array(jaw["gaps"]),
        ),
        tools={tool: _pose(pose) for tool, pose in data["tool"].items()},
    )


def _pose(table: dict[str, Any]) -> Array:
    return transform(np.array(table["position"]), so3_exp(np.array(table["rotation"])))

"""Joints without a motor of their own, as in a parallelogram that keeps the hand level."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from kinself.geometry import Array


@dataclass(frozen=True)
class Mimic:
    """A joint's value is multiplier · leader + offset. The leader mimics no other."""

    leader: str
    multiplier: float = 1.0
    offset: float = 0.0


def motors_of(names: Sequence[str], mimics: Mapping[str, Mimic]) -> dict[str, int]:
    """The driven joints of a chain, each with its index; one beside it has its follower's."""
    motors: dict[str, int] = {}
    for index, name in enumerate(names):
        if name not in mimics:
            motors[name] = index
        elif mimics[name].leader not in names:
            motors.setdefault(mimics[name].leader, index)
    return motors


def with_mimics(values: Array, names: Sequence[str], mimics: Mapping[str, Mimic]) -> Array:
    """The values of all joints (k, n), from those of `motors_of` (k, m)."""
    columns = dict(zip(motors_of(names, mimics), values.T, strict=True))
    rules = [mimics.get(name, Mimic(name)) for name in names]
    return np.column_stack([rule.multiplier * columns[rule.leader] + rule.offset for rule in rules])

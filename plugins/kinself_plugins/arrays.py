"""Bookkeeping on arrays that several learners need."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Self, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from kinself.geometry import Array, Indices, Mask

Result = TypeVar("Result", bound=Array | tuple[Array, ...])


class Rows:
    """For a dataclass of arrays that each have one row for each item."""

    def _arrays(self: Any) -> list[Array]:
        return [getattr(self, name) for name in self.__dataclass_fields__]

    def __len__(self) -> int:
        return len(self._arrays()[0])

    def __getitem__(self, rows: int | slice | NDArray[Any] | None) -> Self:
        return type(self)(*(array[rows] for array in self._arrays()))

    def __add__(self, later: Self) -> Self:
        return type(self)(*map(np.concatenate, zip(self._arrays(), later._arrays(), strict=True)))


def in_batches(function: Callable[[Array], Result], rows: Array, size: int) -> Result:
    """`function(rows)`, computed for `size` rows at a time, which bounds the memory."""
    if len(rows) <= size:
        return function(rows)
    parts = [function(rows[start : start + size]) for start in range(0, len(rows), size)]
    if isinstance(parts[0], tuple):
        return cast(Result, tuple(map(np.concatenate, zip(*parts, strict=True))))
    return cast(Result, np.concatenate(parts))


def outer_products(a: Array, b: Array) -> Array:
    """The outer product of each row of `a` with that of `b`, flattened."""
    return (a[:, :, None] * b[:, None]).reshape(len(a), a.shape[1] * b.shape[1])


def name_outliers(ids: Indices, outlying: Mask) -> dict[int, str]:
    """The answer of `Learner.distrusted`, from flags (k, 2) for position and orientation."""
    orientations = dict.fromkeys(ids[outlying[:, 1]].tolist(), "orientation")
    return orientations | dict.fromkeys(ids[outlying[:, 0]].tolist(), "position")

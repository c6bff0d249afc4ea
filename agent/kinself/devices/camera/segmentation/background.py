"""The camera's memory of the bare table and its surroundings."""

from __future__ import annotations

import io
import zipfile
import zlib
from dataclasses import dataclass, replace
from pathlib import Path

import cv2
import numpy as np

from kinself.devices.camera.images import Image
from kinself.devices.camera.segmentation.alignment import realignment, warped, warped_mask
from kinself.devices.camera.segmentation.arrays import Box, Floats, Mask, size_of
from kinself.devices.camera.segmentation.table_view import TableView
from kinself.errors import KinselfError
from kinself.files import read_bytes, write_bytes
from kinself.protocol.camera import Look
from kinself.protocol.codec import decode, encode


@dataclass(eq=False)
class Background:
    """A picture without things, in the light of the first look and from the place of the last."""

    picture: Floats
    known: Mask  # the other pixels were never seen bare, and hold a guess
    rough: Mask  # of the known ones, those that were seen only in a shadow
    extent: Mask  # the table's top
    standing: Mask  # of the unknown pixels, those that have shown a thing
    things: Image  # how that looked
    view: TableView
    spread: tuple[float, float] = (0.0, 0.0)  # of the last guess, in tint and in brightness
    shadow_brightness: float | None = None  # of the last hard shadows

    @classmethod
    def unknown(cls, picture: Floats, view: TableView) -> Background:
        known, rough, extent, standing = np.zeros((4, *picture.shape[:2]), bool)
        things = np.zeros(picture.shape, np.uint8)
        return cls(picture.copy(), known, rough, extent, standing, things, view)

    def part(self, box: Box) -> Background:
        """It shares its pixels, and so what it learns. Its `view` is still of the whole."""
        arrays = "picture", "known", "rough", "extent", "standing", "things"
        return replace(self, **{name: getattr(self, name)[box] for name in arrays})

    def follow(self, picture: Floats, view: TableView) -> None:
        """Moves the memory with the table's plane, if the camera has moved."""
        places = realignment(self.picture, self.known, self.view, picture, view)
        if places is not None:
            self.picture = warped(self.picture, places)
            self.known = warped_mask(self.known, places) & view.patch  # the rest is not flat
            self.rough = warped_mask(self.rough, places) & self.known
            self.standing = np.zeros_like(self.known)
            self.extent = warped_mask(self.extent, places)
        self.view = view

    def learn(
        self, picture: Floats, where: Mask, rate: float = 1.0, *, rough: bool = False
    ) -> None:
        cv2.accumulateWeighted(picture, self.picture, rate, where.view(np.uint8))
        self.known |= where
        self.rough[:] = self.rough | where if rough else self.rough & ~where

    def save(self, path: Path) -> None:
        """Only the table within reach, and only for this user: the rest shows a home."""
        kept = self.known & ~self.rough & self.extent & self.view.patch
        look = encode(self.view.look.model_copy(update={"hidden": ()}))
        file = io.BytesIO()
        np.savez(
            file,
            picture=(self.picture * kept[..., None]).astype(np.float16),
            known=kept,
            look=np.frombuffer(look, np.uint8),
        )
        write_bytes(path, file.getvalue(), private=True)

    @classmethod
    def load(cls, path: Path) -> Background:
        try:
            with np.load(io.BytesIO(read_bytes(path, limit_mib=16))) as saved:
                picture, known = saved["picture"].astype(np.float32), saved["known"].astype(bool)
                look = decode(Look, saved["look"].tobytes())
            if picture.shape != (*known.shape, 3) or known.ndim != 2:
                raise ValueError
        except (ValueError, TypeError, KeyError, EOFError, zipfile.BadZipFile, zlib.error):
            raise KinselfError(f"{path} is damaged.") from None
        background = cls.unknown(picture, TableView(look, size_of(known)))
        background.known[:] = background.extent[:] = known
        return background

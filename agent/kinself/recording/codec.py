"""Detections and poses, to and from the columns of a sample's row.

A camera's detections are keyed by marker id. Its size, lens and corner pixels, if it sent any, are
under the empty key, which no marker can have.
"""

from __future__ import annotations

import json
from typing import Any

import numpy as np

from kinself.geometry import Array, quaternion_from_rotation
from kinself.perception.corners import ImageCorners
from kinself.perception.frames import BaseFramePoses, Detections, Images, oriented
from kinself.protocol.camera import Lens
from kinself.store.measurements import PoseColumns, poses_from, to_blob

_PIXELS = ""


def _pose_numbers(pose: Array) -> Array:
    return np.concatenate([pose[:3, 3], quaternion_from_rotation(pose[:3, :3])])


def _as_json(poses: dict[str, Array]) -> dict[str, list[float]]:
    return {
        key: _pose_numbers(pose)[: 7 if oriented(pose) else 3].tolist()
        for key, pose in poses.items()
    }


def _from_json(poses: dict[str, list[float]]) -> dict[str, Array]:
    return {key: poses_from(np.array([*pose, *[np.nan] * 4][:7])) for key, pose in poses.items()}


def base_frame_columns(view: BaseFramePoses) -> PoseColumns:
    tip = None if view.tip is None else _pose_numbers(view.tip)
    camera = None if view.camera is None else _pose_numbers(view.camera)
    return to_blob(tip), to_blob(camera), json.dumps(_as_json(view.markers))


def encode_detections(detections: Detections, images: Images) -> str:
    cameras: dict[str, dict[str, Any]] = {name: _as_json(seen) for name, seen in detections.items()}
    for name, image in images.items():
        cameras[name][_PIXELS] = {
            "size": image.size,
            "lens": image.lens and image.lens.model_dump(exclude_defaults=True),
            "corners": {key: pixels.round(3).tolist() for key, pixels in image.corners.items()},
            "sides": image.sides,
        }
    return json.dumps(cameras)


def decode_detections(text: str) -> tuple[Detections, Images]:
    detections: Detections = {}
    images: Images = {}
    for name, seen in json.loads(text).items():
        if pixels := seen.pop(_PIXELS, None):
            width, height = pixels["size"]
            images[name] = ImageCorners(
                (int(width), int(height)),
                pixels["lens"] and Lens.model_validate(pixels["lens"]),
                {key: np.array(c, float).reshape(4, 2) for key, c in pixels["corners"].items()},
                {key: float(pixels["sides"][key]) for key in pixels["corners"]},
            )
        detections[name] = _from_json(seen)
    return detections, images


def marker_ids(text: str) -> dict[str, set[str]]:
    """What each camera saw, which is much quicker to read than where."""
    return {name: seen.keys() - {_PIXELS} for name, seen in json.loads(text).items()}

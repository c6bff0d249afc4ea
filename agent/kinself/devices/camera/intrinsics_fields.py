"""Finds a lens among a calibration file's fields, however a tool has named and nested them.

No part of a lens is passed over: a field that looks like one and is not understood is an error,
and what has to be assumed is said.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from kinself.geometry import Array
from kinself.perception.intrinsics import CameraIntrinsics

MAX_FIELDS = 20_000
MAX_DEPTH = 6
MAX_NUMBERS = 14

# Patterns for keys, which are in lower case and have only letters and digits.
_MATRIX = r"(cam(era)?|intrinsics?|calibration)(mat(rix)?|mtx)|k|mtx|(camera)?intrinsics?"
_DISTORTION = (
    r"(cam(era)?|lens)?(dist(ortion)?s?(coeff?s?|coefficients?|param(eter)?s|mat(rix)?|vec(tor)?)?|d)"
    r"|coeffs"
)
_PINHOLE_TERMS = "k1 k2 p1 p2 k3 k4 k5 k6 s1 s2 s3 s4 taux tauy".split()  # noqa: SIM905
_PART_OF_A_LENS = r"dist(?!ance)|coef|^[kps]\d$|^(xi|kc|alphac|bf?\d)$|skew|radial|tangential"
_HOLDS_A_LENS = r"dist(?!ance)|coef|cameramatrix"
_BESIDE_THE_LENS = (
    r"board|pattern|marker|target|square|^rect|^projectionmatrix|^new|optimal|undist"
    r"|std|sigma|err|^fix|flag|^header$"
)
# And for the names of models.
_FISHEYE = r"fisheye|equidist|equi$|kannala|kb4"
_PINHOLE = (
    r"|none|pinhole|opencv|plumbbob|rational(polynomial)?|radtan|radialtangential"
    # RealSense applies all three forwards, as OpenCV does, but for a tiny share of p1 and p2.
    r"|(inverse|modified)?brown(conrady)?"
)
_UNSUPPORTED = r"omni.*|mei|ds|doublesphere|e?ucm|fov|ftheta|scaramuzza|division|.*thinprismfisheye"


@dataclass(eq=False)
class _Field:
    """One value of the file, with the keys that lead to it."""

    path: tuple[str, ...]  # as written
    value: Any
    used: bool = False

    @property
    def key(self) -> str:
        key = _plain(re.sub(r"(?i)^camera\d?\.", "", self.path[-1]))
        is_word = isinstance(self.value, str) and re.fullmatch(r"[A-Za-z][\w. -]+", self.value)
        return "distortionmodel" if key == "distortion" and is_word else key

    @property
    def name(self) -> str:
        return ".".join(self.path)[-60:]

    def numbers(self) -> Array:
        """From a list, rows, or text with spaces, commas or an x between the numbers."""
        rows = (
            re.findall(r"[^\s,x\[\]()]+", self.value) if isinstance(self.value, str) else self.value
        )
        if isinstance(rows, list) and len(rows) <= MAX_NUMBERS:
            words = [word for row in rows for word in (row if isinstance(row, list) else [row])]
            if all(isinstance(word, str) and re.fullmatch(r"[-+.\deE]+", word) for word in words):
                numbers = np.array([float(word) for word in words])
                if (np.abs(numbers) < 1e6).all():
                    return numbers
        raise ValueError(f"{self.name} must be a short list of finite numbers")


def lens_from_fields(tree: Any) -> tuple[CameraIntrinsics, list[str]]:
    """The lens, and what was assumed, each as the rest of a sentence. Raises `ValueError`."""
    fields = _Fields(tree)
    matrix = _matrix(fields)
    fisheye = _is_fisheye(fields)
    distortion = _distortion(fields, fisheye)
    size = _size(fields)
    fields.require_all_used(has_distortion=distortion is not None)
    assumed = []
    if distortion is None:
        assumed.append("has no distortion coefficients, so the lens is taken to have none.")
        distortion = np.zeros(4)
    elif fisheye is None and len(distortion) == 4 and distortion.any():
        unclear = "has four distortion coefficients, which a fisheye and an ordinary lens both may"
        remedy = "Add distortion_model: fisheye or distortion_model: plumb_bob"
        if fields.find("dim"):  # as scripts around cv2.fisheye call the size
            raise ValueError(f"it {unclear}. {remedy}")
        assumed.append(f"{unclear}. They are taken as an ordinary one's k1, k2, p1, p2. {remedy}.")
    return CameraIntrinsics(matrix, distortion, size, bool(fisheye)), assumed


class _Fields:
    """A file's values, looked up by a pattern for their key at any depth."""

    def __init__(self, tree: Any) -> None:
        walked = list(islice(_walk(tree, (), 0), MAX_FIELDS + 1))
        if len(walked) > MAX_FIELDS:
            raise ValueError(f"it has over {MAX_FIELDS:,} fields")
        self._all = [field for field in walked if field]

    def find(self, pattern: str) -> list[_Field]:
        return [field for field in self._all if re.fullmatch(pattern, field.key)]

    def numbers(self, pattern: str) -> Array | None:
        found = self.find(pattern)
        for field in found:
            field.used = True
            first = found[0].numbers()
            other = field.numbers()
            if first.shape != other.shape or not np.allclose(first, other):
                raise ValueError(
                    f"{found[0].name} and {field.name} differ, as for two cameras. "
                    "Keep only what belongs to this one"
                )
        return found[0].numbers() if found else None

    def number(self, pattern: str) -> float | None:
        numbers = self.numbers(pattern)
        if numbers is not None and len(numbers) != 1:
            raise ValueError(f"{self.find(pattern)[0].name} must be one number")
        return None if numbers is None else float(numbers[0])

    def require_all_used(self, *, has_distortion: bool) -> None:
        for field in self._all:
            inside = any(re.search(_HOLDS_A_LENS, _plain(key)) for key in field.path[:-1])
            suspect = inside or bool(re.search(_PART_OF_A_LENS, field.key))
            suspect = suspect or (not has_distortion and _could_be_distortion(field))
            if suspect and not field.used and re.search(r"[1-9]|None", _excerpt(field.value)):
                raise ValueError(
                    f"{field.name!r} is not understood. If it is OpenCV's distortion, rename it "
                    "to distortion_coefficients; if it is no part of the lens, remove it"
                )


def _could_be_distortion(field: _Field) -> bool:
    """By its numbers alone. Four of length 1 are a quaternion."""
    try:
        numbers = field.numbers()
    except ValueError:
        return False
    plausible = len(numbers) in (4, 5, 8, 14) and np.abs(numbers).max() < 50
    return bool(plausible and abs(np.linalg.norm(numbers) - 1) > 1e-3)


def _excerpt(value: Any, depth: int = 0) -> str:
    if isinstance(value, list):
        return " ".join(_excerpt(each, depth + 1) for each in value[:MAX_NUMBERS] if depth < 2)
    return "" if isinstance(value, dict) else str(value)[:1000]


def _plain(text: str) -> str:
    return re.sub(r"[^a-z0-9]", "", text.lower())


def _walk(node: Any, path: tuple[str, ...], depth: int) -> Iterator[_Field | None]:
    """Yields at every node, so that the caller can bound the work on YAML's aliases."""
    yield None
    if depth > MAX_DEPTH or (path and re.search(_BESIDE_THE_LENS, _plain(path[-1]))):
        return
    if isinstance(node, dict) and path and "data" in node and not isinstance(node["data"], dict):
        yield _Field(path, node["data"])
    elif isinstance(node, dict):
        for key, value in node.items():
            if _plain(key) == "roi":  # ROS's crop, whose width is not the picture's
                yield _Field((*path, key), value)
            else:
                yield from _walk(value, (*path, key), depth + 1)
    elif isinstance(node, list) and any(isinstance(each, dict) for each in node):
        for each in node:
            yield from _walk(each, path, depth + 1)
    elif path:
        yield _Field(path, node)


def _matrix(fields: _Fields) -> Array:
    values = fields.numbers(_MATRIX)
    named = _named_matrix(fields) if values is None or fields.find("fx") else None
    if values is not None and len(values) == 4:  # as Kalibr has it
        values = np.array([values[0], 0, values[2], 0, values[1], values[3], 0, 0, 1])
    values = named if values is None else values
    if values is None:
        raise ValueError("it has no camera_matrix, nor fx, fy, cx and cy")
    if (
        len(values) != 9
        or min(values[0], values[4]) <= 0
        or list(values[[3, 6, 7, 8]]) != [0, 0, 0, 1]
    ):
        raise ValueError("camera_matrix must be fx 0 cx, 0 fy cy, 0 0 1, with fx and fy above 0")
    if named is not None and np.abs(values - named)[[0, 2, 4, 5]].max() > 1:
        raise ValueError("its camera_matrix and its fx, fy, cx, cy differ. Keep one of them")
    if min(values[0], values[4]) < 10:
        raise ValueError("its focal length is below 10. Give it in pixels")
    values[1] = values[1] or fields.number("skew") or 0.0
    return values.reshape(3, 3)


def _named_matrix(fields: _Fields) -> Array | None:
    patterns = {
        "fx": "fx|fu|flx|focal(length)?x",
        "fy": "fy|fv|fly|focal(length)?y",
        "cx": "cx|ppx|u0|principalpointx",
        "cy": "cy|ppy|v0|principalpointy",
    }
    found = {name: fields.number(pattern) for name, pattern in patterns.items()}
    missing = [name for name, value in found.items() if value is None]
    if len(missing) == len(found):
        return None
    if missing:
        raise ValueError(f"it has no camera_matrix, and of fx, fy, cx, cy it lacks {missing[0]}")
    return np.array([found["fx"], 0, found["cx"], 0, found["fy"], found["cy"], 0, 0, 1], float)


def _is_fisheye(fields: _Fields) -> bool | None:
    """None: the file does not name its distortion model."""
    votes = []
    for field in fields.find(r".*(model|type|fisheye|lens|projection|method)(name)?"):
        if not isinstance(field.value, str):
            continue
        field.used = True
        value = _plain(field.value)
        of_distortion = field.key.startswith("dist") or "dist" in _plain("".join(field.path[-2:-1]))
        if "fisheye" in field.key:
            votes.append(value not in ("0", "false", "no", ""))
        elif re.fullmatch(_UNSUPPORTED, value):
            raise _unknown_model(field)
        elif re.search(_FISHEYE, value):
            votes.append(True)
        elif re.fullmatch(f"(rs2?)?(distortion)?({_PINHOLE})", value):
            votes += [False] * (value not in ("", "opencv") or of_distortion)
        elif of_distortion:
            raise _unknown_model(field)
    return any(votes) if votes else None


def _unknown_model(field: _Field) -> ValueError:
    return ValueError(
        f"{field.name} is {field.value[:40]!r}, and kinself knows plumb_bob, rational_polynomial "
        "and equidistant (fisheye)"
    )


def _distortion(fields: _Fields, fisheye: bool | None) -> Array | None:
    values = fields.numbers(_DISTORTION)
    named = _named_distortion(fields, fisheye)
    if values is not None and named is not None:
        whole = [np.append(each, np.zeros(MAX_NUMBERS))[:MAX_NUMBERS] for each in (values, named)]
        if not np.allclose(whole[0], whole[1], atol=1e-3):
            raise ValueError(
                "its list of distortion coefficients and its k1, k2, … differ. Keep one"
            )
    values = named if values is None else values
    if values is None or not len(values):
        return None if values is None else np.zeros(4)
    if fisheye and len(values) >= 4 and not values[4:].any():
        return values[:4]
    if fisheye or len(values) not in (4, 5, 8, 12, 14):
        allowed = "a fisheye's 4" if fisheye else "4, 5, 8, 12 or 14"
        raise ValueError(f"it has {len(values)} distortion coefficients, not {allowed}")
    return values


def _named_distortion(fields: _Fields, fisheye: bool | None) -> Array | None:
    terms = ["k1", "k2", "k3", "k4"] if fisheye else _PINHOLE_TERMS
    found = {term: value for term in terms if (value := fields.number(term)) is not None}
    if not found:
        return None
    if fisheye is None and found.keys() == {"k1", "k2", "k3", "k4"}:
        raise ValueError(
            "it has k1 to k4, as a fisheye does. If it is one, add distortion_model: fisheye"
        )
    last = max(map(terms.index, found))
    count = 4 if fisheye else next(n for n in (5, 8, 12, 14) if n > last)
    return np.array([found.get(term, 0.0) for term in terms[:count]])


def _size(fields: _Fields) -> tuple[int, int] | None:
    cropped = any(
        re.search("[1-9]", _excerpt(crop.value.get(key, "")))
        for crop in fields.find("roi")
        if isinstance(crop.value, dict)
        for key in ("x_offset", "y_offset")
    )
    if cropped or max(fields.number("binningx") or 0, fields.number("binningy") or 0) > 1:
        raise ValueError("its roi or binning says that the pictures are not the calibrated ones")
    size = _sides(fields, "(image|img|frame)")
    if size is None:
        size = fields.numbers(r"(camera|image)?resolution|(image|img|frame)size|dim")
    if size is None and (shape := fields.numbers(r"(image|img|frame)shape")) is not None:
        size = shape[1::-1]  # numpy's order is rows, columns
    if size is None:
        size = _sides(fields, "")
    if size is None:
        return None
    if len(size) != 2 or not 1 <= size.min() <= size.max() <= 100_000:
        raise ValueError("image_width and image_height must be above 0, in pixels")
    return int(size[0]), int(size[1])


def _sides(fields: _Fields, prefix: str) -> Array | None:
    width = fields.number(f"{prefix}w(idth)?")
    height = fields.number(f"{prefix}h(eight)?")
    if (width is None) != (height is None):
        raise ValueError("it has only one of image_width and image_height")
    return None if width is None else np.array([width, height])

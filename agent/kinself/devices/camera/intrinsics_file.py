"""Calibration files: reads YAML, JSON, XML and numpy's NPZ; writes ROS's `camera_info`."""

from __future__ import annotations

import contextlib
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
import structlog
import yaml
from defusedxml import ElementTree

from kinself.devices.camera.intrinsics_fields import lens_from_fields
from kinself.errors import KinselfError
from kinself.files import read_text, write_text
from kinself.geometry import Array
from kinself.perception.intrinsics import CameraIntrinsics

MAX_ARRAY_BYTES = 2000  # in an NPZ file: a larger array is no part of the lens
MAX_ARRAYS = 1000


def read_lens(path: Path | None, warn: Callable[[str], object] | None = None) -> CameraIntrinsics:
    """`warn` is told what the file leaves open and had to be assumed. By default, the log is."""
    if path is None:
        raise KinselfError(
            "This needs a calibration. Make one with `kinself calibrate`, and name it "
            "with --calibration FILE or in the settings' [webcam] table."
        )
    if path.suffix.lower() in (".npy", ".pkl", ".pickle", ".p"):
        raise KinselfError(
            f"{path} is not a text file, and is not opened. In Python, save its numbers with "
            'numpy.savez("camera.npz", camera_matrix=..., dist_coeffs=..., image_size=...).'
        )
    try:
        lens, assumptions = lens_from_fields(_fields(path))
    except (ValueError, SyntaxError, yaml.YAMLError, RecursionError) as error:
        why = " ".join(str(error).split())[:300].rstrip(".")
        raise KinselfError(
            f"{path} is not a camera calibration that can be used: {why}. Give OpenCV's YAML or "
            "XML or ROS's camera_info, or make one with `kinself calibrate`."
        ) from None
    for assumption in assumptions:
        (warn or structlog.get_logger().warning)(f"{path} {assumption}")
    return lens


def read_focus(path: Path) -> int | None:
    """The focus at which `kinself calibrate` made the file, which `read_lens` has accepted."""
    match _fields(path):
        case [{"kinself_focus": str(focus)}] if focus.isdecimal() and len(focus) <= 4:
            return int(focus)
    return None


def write_lens(
    path: Path, lens: CameraIntrinsics, comment: str, focus: int | None = None
) -> Path | None:
    """Returns where the file that was there before has been kept."""
    assert lens.size

    def matrix(values: Array) -> dict[str, Any]:
        rows, cols = np.atleast_2d(values).shape
        return {"rows": rows, "cols": cols, "data": values.round(8).ravel().tolist()}

    pinhole = "plumb_bob" if len(lens.distortion) <= 5 else "rational_polynomial"
    fields = {
        "image_width": lens.size[0],
        "image_height": lens.size[1],
        "camera_name": "camera",
        "camera_matrix": matrix(lens.matrix),
        "distortion_model": "equidistant" if lens.fisheye else pinhole,
        "distortion_coefficients": matrix(lens.distortion),
        "rectification_matrix": matrix(np.eye(3)),
        "projection_matrix": matrix(lens.matrix @ np.eye(3, 4)),
    }
    if focus is not None:
        fields["kinself_focus"] = focus
    table = yaml.safe_dump(fields, sort_keys=False, default_flow_style=None)
    earlier = path.with_name(f"{path.name}.old") if path.is_file() else None
    if earlier:
        write_text(earlier, read_text(path, limit_mib=1, any_code_page=True))
    write_text(path, f"# {comment}\n{table}")
    return earlier


def _fields(path: Path) -> Any:
    """Nested tables and lists, with every value as text."""
    if path.suffix.lower() == ".npz":
        return _npz_fields(path)
    text = read_text(path, limit_mib=1, any_code_page=True)
    text = re.sub(r"[^\x00-\x7f]", " ", text).strip()  # only ASCII carries meaning
    if text.startswith("<"):
        return _xml_fields(ElementTree.fromstring(text))
    text = re.sub(r"^%YAML.*$", "", text, flags=re.MULTILINE).expandtabs(4)  # OpenCV's is not YAML
    text = re.sub(r":(?=[\[{])", ": ", text)  # OpenCV writes {a:[1]}
    events = yaml.parse(text, getattr(yaml, "CBaseLoader", yaml.BaseLoader))
    return list(_yaml_values(events, {}))


def _yaml_values(events: Iterator[Any], anchors: dict[str | None, Any]) -> Iterator[Any]:
    """The values up to the end of a list, a table or the file, without OpenCV's tags.

    PyYAML's own loader takes seconds over a long list, and lets a repeated key hide the first.
    """
    for event in events:
        if isinstance(event, yaml.CollectionEndEvent):
            return
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in anchors:
                raise ValueError("it has an alias, *name, without its &name")
            yield anchors[event.anchor]
        elif isinstance(event, yaml.NodeEvent):
            value: Any = (
                event.value
                if isinstance(event, yaml.ScalarEvent)
                else list(_yaml_values(events, anchors))
            )
            value = _table(value) if isinstance(event, yaml.MappingStartEvent) else value
            anchors[event.anchor] = value
            yield value


def _table(keys_and_values: list[Any]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in zip(keys_and_values[::2], keys_and_values[1::2], strict=True):
        if not isinstance(key, str):
            raise ValueError("one of its keys is no name")
        if key in table:
            raise ValueError(f"it has {key[:40]!r} twice. Keep one")
        table[key] = value
    return table


def _xml_fields(node: Element) -> Any:
    if not len(node):
        return (node.text or "").strip(' \t\n"')
    tags = [child.tag for child in node]
    if len(set(tags)) < len(tags):
        return [{child.tag: _xml_fields(child)} for child in node]
    return {child.tag: _xml_fields(child) for child in node}


def _npz_fields(path: Path) -> dict[str, Any]:
    """An array that is large or pickled is not opened, and stands as None."""
    fields: dict[str, Any] = {}
    try:
        with zipfile.ZipFile(path) as archive:
            for member in archive.infolist()[:MAX_ARRAYS]:
                name = member.filename.removesuffix(".npy")
                fields[name] = None
                if member.file_size <= MAX_ARRAY_BYTES:
                    with archive.open(member) as file, contextlib.suppress(ValueError, MemoryError):
                        array = np.lib.format.read_array(file, allow_pickle=False)
                        fields[name] = array.squeeze().astype(str).tolist()
    except OSError as error:
        raise KinselfError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError):
        raise ValueError("it is not an archive of numpy.savez") from None
    return fields

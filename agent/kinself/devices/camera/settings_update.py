"""Names a new calibration in the settings file, and leaves the rest of that file as it is."""

from __future__ import annotations

import os
from pathlib import Path

import tomlkit

from kinself.errors import KinselfError
from kinself.files import read_text, write_text


def name_calibration(settings: Path, calibration: Path) -> bool:
    """False if the file cannot be written."""
    try:
        document = tomlkit.parse(read_text(settings, limit_mib=1))
        webcam = document.setdefault("webcam", tomlkit.table())
        webcam["calibration"] = os.path.relpath(calibration, settings.parent)
        write_text(settings, document.as_string())
    except (KinselfError, ValueError):
        return False
    return True

"""An arm in the MuJoCo physics engine, watched through rendered pixels.

MuJoCo's OpenGL backend is fixed when MuJoCo is first imported, so it is chosen here.
"""

from __future__ import annotations

import importlib
import os
import sys
from ctypes.util import find_library
from pathlib import Path

from kinself.errors import KinselfError


def cannot_draw(cause: Exception) -> KinselfError:
    """The error for a backend that has failed, with the remedy."""
    return KinselfError(
        f"MuJoCo cannot draw: {str(cause)[:120]}. "
        "Install a renderer that needs no screen (on Debian or Ubuntu: apt install libosmesa6), "
        "or set MUJOCO_GL to egl or glfw."
    )


def choose_renderer() -> None:
    """Imports MuJoCo, preferring a backend that needs no screen unless MUJOCO_GL names one."""
    if "MUJOCO_GL" not in os.environ and sys.platform == "linux":
        if find_library("OSMesa"):
            os.environ["MUJOCO_GL"] = "osmesa"
        elif find_library("EGL") and any(Path("/dev/dri").glob("render*")):
            os.environ["MUJOCO_GL"] = "egl"
    try:
        importlib.import_module("mujoco")
    except (RuntimeError, AttributeError, OSError) as error:
        raise cannot_draw(error) from None


choose_renderer()

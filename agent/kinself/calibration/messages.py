"""What the owner is told when the arm's moves contradict the camera's settings."""

from __future__ import annotations

import numpy as np

from kinself.calibration.self_calibration import CameraFit
from kinself.perception.corners import CameraCalibration
from kinself.perception.intrinsics import CameraIntrinsics

# Less than this is put right without a word.
MIN_ZOOM = 0.01
WRONG_SCALE = 0.02
WRONG_FOCAL = 0.02
WRONG_PIXELS = 0.004  # of the picture's width, RMS
REMEDY = "Run `kinself calibrate`, or remove `calibration` from [webcam]: it is not needed."


def contradiction(fit: CameraFit, calibration: CameraCalibration) -> str | None:
    found = [
        _wrong_lens(fit, calibration) if "lens" in fit.rejected else None,
        _wrong_size(fit) if "scale" in fit.rejected else None,
    ]
    return " ".join(filter(None, found)) or None


def zoom_message(calibration: CameraCalibration, fit: CameraFit) -> str | None:
    """Only while the lens differs from its calibration file. Without one, it is simply measured."""
    if calibration.reported is None:
        return None
    given = CameraIntrinsics.from_message(calibration.reported, calibration.size)
    ratio = fit.lens.focal / given.focal
    if abs(ratio - 1) < max(MIN_ZOOM, 3 * fit.focal_sigma):
        return None
    return (
        f"The focus or zoom of the camera {calibration.camera!r} has changed: its focal length "
        f"is {_longer(ratio)} than in its calibration file. The lens was measured again. "
        f"Turn autofocus off. {REMEDY}"
    )


def _wrong_lens(fit: CameraFit, calibration: CameraCalibration) -> str | None:
    given = CameraIntrinsics.from_message(calibration.reported, calibration.size)
    ratio = fit.lens.focal / given.focal
    corners = fit.samples.corners.reshape(-1, 2)
    shifts = given.pixels(fit.lens.rays(corners)) - corners
    pixels = float(np.sqrt(np.nanvar(shifts, axis=0).sum()))  # a common shift is only a rotation
    if abs(ratio - 1) > WRONG_FOCAL:
        how = f"the arm's moves show a focal length {_longer(ratio)} ({fit.lens.focal:.0f} pixels)"
    elif pixels > WRONG_PIXELS * calibration.size[0]:
        how = f"its distortion or centre is about {pixels:.0f} pixels off"
    else:
        return None
    return (
        f"The calibration file does not fit the camera {calibration.camera!r}: {how}. It may be "
        f"another camera's, or the focus or zoom has changed. {REMEDY}"
    )


def _wrong_size(fit: CameraFit) -> str | None:
    if abs(fit.marker_scale - 1) < WRONG_SCALE:
        return None
    stated = fit.samples.side
    return (
        f"The markers seem printed at the wrong size: by the arm's link lengths, the one set as "
        f"{stated * 1000:g} mm is {stated * fit.marker_scale * 1000:.1f} mm wide. Measure its "
        "black square, and set `marker_size` in [webcam] to that, or print at 100%."
    )


def _longer(ratio: float) -> str:
    return f"{abs(ratio - 1):.1%} {'longer' if ratio > 1 else 'shorter'}"

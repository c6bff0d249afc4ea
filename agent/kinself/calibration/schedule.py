"""Which fits a camera is due for, after a new sample.

| the lens is                | the model is | it is fitted                                   |
|----------------------------|--------------|------------------------------------------------|
| given                      | calm         | whenever the samples have grown by half        |
| not given                  | calm         | whenever they have grown by three tenths       |
| not given, and still rough | suspicious   | at each sample: the fault is likely the lens's |
| any other                  | suspicious   | never: it would absorb a change of the arm     |

With a calm model, it is also fitted whenever the mount of a camera on the arm has been.

The camera's place alone is fitted at the 1st, 3rd, 9th and 27th sample from a new place,
if twelve earlier samples show the arm as it is now. Else that fit would absorb a change of the arm.
"""

from __future__ import annotations

from kinself.calibration.samples import MAX_FITTED, MarkerSample
from kinself.perception.corners import CameraCalibration

FIRST_FIT = 4  # samples, with a description; without one, as soon as a learner has a chain
UNKNOWN_LENS_GROWTH = 1.3
GIVEN_LENS_GROWTH = 1.5
MIN_TO_RELOCATE = 12
RELOCATED_AT = 1, 3, 9, 27
MAX_REFRAMED = 3000  # stored samples: beyond it the lens is left alone, as all would be rewritten


def place_is_due(old: CameraCalibration, rows: list[MarkerSample], body_since: int) -> bool:
    """`body_since` is the first sample since the arm last changed."""
    place = rows[-1].place
    if sum(body_since <= row.id < place.first_sample for row in rows) < MIN_TO_RELOCATE:
        return False
    here = sum(row.place is place for row in rows)
    anchor = None if place.corners is None else old.anchor_at(place.corners)
    outdated = old.samples > 0 and (anchor is None or anchor.samples < here)
    return outdated and here in RELOCATED_AT


def lens_is_due(
    old: CameraCalibration, rows: list[MarkerSample], *, calm: bool, remounted: bool = False
) -> bool:
    if rows[-1].id - old.since > MAX_REFRAMED:
        return False
    if not calm:
        return old.reported is None and old.samples < min(len(rows), MAX_FITTED / 2)
    growth = UNKNOWN_LENS_GROWTH if old.reported is None else GIVEN_LENS_GROWTH
    return (remounted and old.applied) or len(rows) >= max(growth * old.samples, old.samples + 2)

"""Puts a diagnosis into words for the arm's owner."""

from __future__ import annotations

import numpy as np

from kinself.geometry import norm, rotation_error
from kinself.learning import Arm, Diagnosis, Notice
from kinself_plugins.encoders import radian_of
from kinself_plugins.screw.diagnosis.hypotheses import FaultHypothesis
from kinself_plugins.screw.diagnosis.partial_refit import USUAL
from kinself_plugins.screw.model import KinematicModel

WORTH_NAMING = 0.05  # the probability from which another hypothesis is mentioned
UNKNOWN = "The arm has changed in a way that no single fault explains. Check it all over."
OUTVOTED = Notice(
    "urdf_outvoted",
    "The samples contradict the URDF, so the arm is learned without it. "
    "Check that it is this arm's, and that each joint turns the way that it says.",
)
POINTS_ONLY = Notice(
    "orientations_ignored",
    "The tip does not turn as it would on a chain of these joints, as when a linkage keeps the "
    "hand level. Only positions are learned.",
)


def _travel(arm: Arm, joint: int, amount: float) -> str:
    return f"{amount * 1000:.1f} mm" if arm.slides[joint] else f"{np.degrees(amount):.1f}°"


def _in_short(arm: Arm, hypothesis: FaultHypothesis) -> str:
    name = repr(arm.names[hypothesis.joint or 0])
    return {
        "tool": "a new tool",
        "camera_moved": "a moved camera",
        "joint_offset": f"a moved zero of {name}",
        "joint_stuck": f"{name} being stuck",
        "link_bent": f"a bend in the link after {name}",
        "unknown": "several changes at once",
        "nothing": "a few misread frames",
    }[hypothesis.cause]


def _in_full(arm: Arm, before: KinematicModel, hypothesis: FaultHypothesis, oriented: bool) -> str:
    joint = hypothesis.joint or 0
    fit = hypothesis.fit
    name = repr(arm.names[joint])
    was = before.chain.tip
    now = fit.moved.chain.tip
    distance = f"{norm(now[:3, 3] - was[:3, 3]) * 1000:.0f} mm"
    angle = f"{np.degrees(norm(rotation_error(was[:3, :3], now[:3, :3]))):.1f}°"
    travel = fit.amounts[:1].sum() * USUAL["zero"][1] * radian_of(arm.slides)[joint]
    match hypothesis.cause:
        case "tool":
            turned = f" and turned by {angle}" if oriented else ""
            return (
                f"The tip moved by {distance}{turned} on the last link, as with a new tool. "
                "If the tool is the same, check how it and its marker are fixed."
            )
        case "camera_moved":
            return (
                f"The whole arm is seen {distance} from where it was, and turned by {angle}: the "
                "camera, the base marker or the arm's foot has moved. Check how they are fixed."
            )
        case "joint_offset":
            part = "belt or coupling" if arm.slides[joint] else "horn screw"
            amount = _travel(arm, joint, abs(travel))
            text = f"The zero of {name} moved by {amount}: check its {part}."
            if joint == 0:
                text += " A camera or a foot that moved the same way looks exactly alike."
            if joint == len(arm.names) - 1:
                text += " A tool or a marker that moved the same way looks exactly alike."
            return text
        case "joint_stuck":
            where = _travel(arm, joint, fit.moved.joint_errors.stuck_at[joint] + travel)
            return (
                f"The joint {name} is stuck at {where}: check its motor, cable and gears. "
                "The other joints reach what they can."
            )
        case "link_bent":
            return (
                f"The link between {name} and {arm.names[joint + 1]!r} is bent or has come loose, "
                f"by {angle}, which moves the tip by about {distance}. Check it and its screws."
            )
        case "nothing":
            return "The arm seems to be as it was. Check the light and the camera's view."
    return UNKNOWN


def still_open(arm: Arm, hypotheses: list[FaultHypothesis]) -> Diagnosis:
    """Names no cause, and lists the likely ones as such."""
    likely = [_in_short(arm, each) for each in hypotheses[:3] if each.probability > WORTH_NAMING]
    message = "The tip is no longer where the model expects it, and the cause is still open."
    if len(likely) > 1:
        message += f" It may be {' or '.join(likely)}."
    return Diagnosis("unknown", None, f"{message} A few more moves will tell.", False)


def diagnose(
    arm: Arm,
    before: KinematicModel,
    hypotheses: list[FaultHypothesis],
    oriented: bool,
    settled: bool,
) -> Diagnosis:
    best, *others = hypotheses
    message = _in_full(arm, before, best, oriented)
    if alternatives := [
        _in_short(arm, other) for other in others[:3] if other.probability > WORTH_NAMING
    ]:
        opening = "The samples cannot tell this from" if settled else "It may yet turn out to be"
        message += f" {opening} {' or '.join(alternatives)}."
    joint = None if best.joint is None else arm.names[best.joint]
    return Diagnosis("unknown" if best.cause == "nothing" else best.cause, joint, message, settled)


def dead_encoder(name: str, settled: bool) -> Diagnosis:
    message = (
        f"The encoder of {name!r} stays at one value while the joint moves as commanded: check "
        "its cable and its magnet. The commanded values are used in its place."
    )
    return Diagnosis("unknown", name, message, settled)


def straying(name: str, settled: bool) -> Diagnosis:
    message = (
        f"The joint {name!r} no longer gets to where it is sent, as its encoder shows: check its "
        "power, its load and its gears."
    )
    return Diagnosis("joint_stuck", name, message, settled)


def silent(name: str) -> Notice:
    message = (
        f"The encoder of {name!r} keeps one value whatever is commanded, so that joint "
        "cannot be learned. Check its motor and its encoder, then start afresh."
    )
    return Notice("joint_silent", message, {"joint": name})

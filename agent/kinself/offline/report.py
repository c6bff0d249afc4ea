"""What `fit` tells its user."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np

from kinself.learning.cross_validation import CHAIN_LEARNER
from kinself.offline import orientations
from kinself.offline.analysis import Analysis
from kinself.offline.columns import POSITION, QUATERNION, joint_names
from kinself.offline.dataset import Dataset

LISTED_ROWS = 20


def summarise(analysis: Analysis) -> dict[str, Any]:
    """Lengths in metres."""
    fit = analysis.result
    arm = fit.learner.arm
    errors = fit.trusted_errors
    distrusted = sorted(fit.distrusted.items(), key=lambda item: fit.log.lines[item[0]])
    validated = None
    if len(errors):
        validated = {"mean": float(errors.mean()), "median": float(np.median(errors))}
        validated |= {
            "p95": float(np.quantile(errors, 0.95)),
            "folds": fit.folds,
            "rows": len(errors),
        }
    return {
        "rows": len(fit.samples),
        "rows_without_position": fit.log.unseen,
        "joints": len(arm.names),
        "sliding": [name for name, slides in zip(arm.names, arm.slides, strict=True) if slides],
        "never_moved": fit.still_joints,
        "cross_validated_error": validated,
        "distrusted": [
            {"line": int(fit.log.lines[row]), "part": part, "miss": float(fit.residuals[row])}
            for row, part in distrusted
        ],
        "poor_fit": fit.poor,
        "notices": [notice.message for notice in fit.notices],
        "found": fit.learner.describe(),
        "columns": _columns(fit.log),
        "learner": analysis.learner,
        "learners_tried": analysis.tried,
        "findings": [asdict(finding) for finding in analysis.findings],
    }


def _columns(log: Dataset) -> dict[str, Any]:
    read = log.orientations
    return {
        "joints": log.joints.headings,
        "position": log.headings.get("position", []),
        "orientation": log.headings["orientation"] if read else [],
        "convention": read.convention if read else orientations.NONE,
    }


def _how_read(columns: dict[str, Any]) -> list[str]:
    """Nothing for the plain header."""
    parts = []
    if columns["joints"] != joint_names(len(columns["joints"])):
        parts.append(f"{', '.join(columns['joints'])} as the joints")
    if columns["position"] not in ([], POSITION):
        parts.append(f"{', '.join(columns['position'])} as the position")
    if columns["orientation"] not in ([], QUATERNION):
        form = orientations.in_words(columns["convention"])
        parts.append(f"{', '.join(columns['orientation'])} as {form}")
    return [f"Read {'; '.join(parts)}."] if parts else []


def _choice(kept: str, tried: dict[str, float]) -> list[str]:
    if kept == CHAIN_LEARNER or not tried:
        return []
    errors = ", ".join(
        f"{name} {_mm(tried[name])}" for name in sorted(tried, key=tried.__getitem__)
    )
    return [
        f"A serial chain explains this log poorly, so the other learners were tried: {errors}.",
        f"Kept {kept}. It holds only within the range of the log, and has no URDF to export.",
    ]


def as_text(summary: dict[str, Any]) -> str:
    sliding = ", ".join(summary["sliding"]) or "none"
    lines = [f"{summary['rows']} rows, {summary['joints']} joints. Sliding: {sliding}."]
    lines += _how_read(summary["columns"])
    lines += _choice(summary["learner"], summary["learners_tried"])
    if unseen := summary["rows_without_position"]:
        lines.append(f"Left out for having no position: {unseen}.")
    if errors := summary["cross_validated_error"]:
        lines.append(
            f"Cross-validated error (on {errors['rows']} trusted rows): "
            f"mean {_mm(errors['mean'])}, median {_mm(errors['median'])}, "
            f"95% within {_mm(errors['p95'])}."
        )
    else:
        lines.append("Too few rows to cross-validate, so the error is unknown. Record more.")
    if errors_found := _joint_errors(summary["found"]):
        lines.append(f"Beyond a rigid chain: {errors_found}.")
    distrusted = summary["distrusted"]
    lines.append(f"Distrusted rows: {len(distrusted) or 'none'}.")
    for row in distrusted[:LISTED_ROWS]:
        how = f"is {_mm(row['miss'])} off" if row["part"] == "position" else "is an outlier"
        lines.append(f"  line {row['line']}: its {row['part']} {how}")
    if len(distrusted) > LISTED_ROWS:
        lines.append("  … and more: --json lists all.")
    if still := summary["never_moved"]:
        lines.append(
            f"Warning: {', '.join(still)} never moved. What that does is unknown, "
            "and sigma grows at any other value."
        )
    findings = summary["findings"]
    lines += [("Warning: " if found["warning"] else "") + found["message"] for found in findings]
    if summary["poor_fit"] and any(found["warning"] for found in findings):
        lines.append("Warning: as it was read, the model explains little of this log.")
    elif summary["poor_fit"]:
        lines.append(
            "Warning: the model explains little of this log. Check the units of its joints and "
            "positions, and that q1 is the joint at the base."
        )
    return "\n".join(lines + [f"Warning: {notice}" for notice in summary["notices"]])


def _joint_errors(found: dict[str, Any]) -> str:
    """As `screw` describes them. Another learner may mean anything by that key."""
    try:
        return ", ".join(f"{kind} {_mm(term['effect'])}" for kind, term in found["flaws"].items())
    except (KeyError, TypeError, AttributeError):
        return ""


def _mm(metres: float) -> str:
    return f"{metres * 1000:.3g} mm" if metres < 0.1 else f"{metres * 1000:.0f} mm"

"""Says how near a goal came, for the command line, the page and language models."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any


def accuracy(status: Mapping[str, Any]) -> str:
    """How near a goal came, for its final status. Only a `verified` error was measured."""
    error, verified = status.get("error"), status.get("verified")
    distance = f"{error * 1000:.1f} mm from the target" if isinstance(error, float) else None
    what = "object" if "position" in status else "tip"
    if verified and distance:
        return f"The {what} is {distance}, as the camera sees it."
    if verified is False:
        predicted = f" The model predicts that it is {distance}." if distance else ""
        return f"The camera did not see where the {what} ended.{predicted}"
    return ""

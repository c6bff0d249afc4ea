"""Errors meant for a person: each names the cause and the remedy."""

from __future__ import annotations

from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any


class KinselfError(Exception):
    """Something that the user can put right."""


class BadOption(KinselfError):
    """An option that its learner does not take."""


class Refusal(KinselfError):
    """A goal or request that did not succeed, with its `reason` code from the protocol."""

    def __init__(self, reason: str, message: str, **details: Any) -> None:
        super().__init__(message)
        self.reason = reason
        self.message = message
        self.details = details


def suggest(wrong: str, known: Iterable[str]) -> str:
    """The sentence that follows an unknown name."""
    names = sorted(known)
    if close := get_close_matches(wrong[:100].lower(), names, n=1):
        return f"Did you mean {close[0]!r}?"
    return f"Known: {', '.join(names[:30])}." if names else "There are none."

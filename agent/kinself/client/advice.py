"""Puts the agent's advice into the words of the command line or the page that shows it."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

_USERS_TEXT = r"""(?<!\w)'(?:[^'\\]|\\.)*'"""  # the agent quotes names with repr()


def rephrase(message: str, words: Mapping[str, str]) -> str:
    """Replaces each key of `words` by its value, except within a name that a user chose.

    A key that is also an English word, such as `height`, counts only where it is written as a
    field: in double quotes, or ahead of a colon at the start of a sentence.
    """
    patterns = [_USERS_TEXT]
    for key in sorted(words, key=len, reverse=True):
        name = re.escape(key)
        patterns.append(f'["`]{name}["`]')
        if key.isalpha():
            patterns.append(rf"(?:^|(?<=[.?] )){name}(?=(?:\[\d+\]|\.\w+)*:)")
        else:
            patterns.append(rf"(?<![\w/-])(?:request/)?{name}(?![\w/])")

    def replacement(found: re.Match[str]) -> str:
        return words.get(found[0].strip('"`').removeprefix("request/"), found[0])

    return re.sub("|".join(patterns), replacement, message)


def accuracy(status: Mapping[str, Any]) -> str:
    """How near a goal came, for its final status. Only a `verified` error was measured."""
    error, verified = status.get("error"), status.get("verified")
    distance = f"{error * 1000:.1f} mm from the target" if isinstance(error, float) else None
    if verified and distance:
        return f"The tip is {distance}, as the camera sees it."
    if verified is False:
        predicted = f" The model predicts that it is {distance}." if distance else ""
        return f"The camera did not see where the tip ended.{predicted}"
    return ""

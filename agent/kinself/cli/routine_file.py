"""A routine as a TOML file: a `[[step]]` table for each step, with the protocol's fields."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from kinself.errors import KinselfError, Refusal
from kinself.files import parse_toml, read_text
from kinself.protocol.codec import Fields
from kinself.protocol.steps import read_steps

MAX_MIB = 2
_HEADER = re.compile(r"""\s*\[\[\s*["']?step["']?\s*(\.\s*["']?steps["']?\s*)?\]\]""")
_FIELD = re.compile(r"Step [\d.]+(?: \(\w+\))?: '?(\w+)(?:\[(\d+)\])?")


def text_of(steps: list[Fields]) -> str:
    """Each step is numbered in a comment, and each point of a path has a line to itself."""
    return "\n".join(_tables(steps, "step", ""))


def _tables(steps: list[Fields], header: str, loop: str) -> Iterator[str]:
    for count, step in enumerate(steps, 1):
        fields = {key: value for key, value in step.items() if value is not None}
        inner = fields.pop("steps", [])
        lines = [f"{key} = {_value(value, spread=True)}\n" for key, value in fields.items()]
        yield f"[[{header}]]  # {loop}{count}\n{''.join(lines)}"
        yield from _tables(inner, "step.steps", f"{count}.")


def _value(value: Any, *, spread: bool = False) -> str:
    """tomlkit would take many seconds over a long path."""
    if isinstance(value, dict):
        pairs = (f"{key} = {_value(part)}" for key, part in value.items() if part is not None)
        return f"{{{', '.join(pairs)}}}"
    if isinstance(value, list) and spread and any(isinstance(part, dict) for part in value):
        return "[\n" + "".join(f"    {_value(part)},\n" for part in value) + "]"
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


class RoutineFile:
    """A file whose `steps` are well formed."""

    def __init__(self, path: Path) -> None:
        self._path = path
        text = read_text(path, MAX_MIB)
        self._lines = text.split("\n")
        tables = parse_toml(text, path)
        self.steps: list[Any] = tables.pop("step", [])
        for key in tables:
            where = self._where(self._find(rf"\s*\[*\s*[\"']?{re.escape(key)}\b", 0))
            raise KinselfError(f"{where}: {key[:40]!r} is in no step. Begin each with [[step]].")
        if not (self.steps and isinstance(self.steps, list)):
            raise KinselfError(f"{path} has no steps. Begin each with [[step]], in two brackets.")
        with self.naming_lines():
            read_steps(self.steps)

    @contextmanager
    def naming_lines(self) -> Iterator[None]:
        """Puts the file and the line before the refusal of a step."""
        try:
            yield
        except Refusal as refusal:
            if not (number := refusal.details.get("step")):
                raise
            where = self._where(self._line_of(number, refusal.message))
            raise Refusal(refusal.reason, f"{where}: {refusal}", **refusal.details) from None

    def _where(self, line: int | None) -> str:
        return f"{self._path}" if line is None else f"{self._path}, line {line + 1}"

    def _find(self, pattern: str, start: int, end: int | None = None, skip: int = 0) -> int | None:
        lines = enumerate(self._lines[start:end], start)
        found = [index for index, line in lines if re.match(pattern, line)]
        return found[skip] if skip < len(found) else None

    def _line_of(self, number: str, message: str) -> int | None:
        """That of the field which the message begins with, or else of the step's header."""
        headers = {}
        outer = inner = 0
        for index, text in enumerate(self._lines):
            if header := _HEADER.match(text):
                outer, inner = (outer, inner + 1) if header[1] else (outer + 1, 0)
                headers[f"{outer}.{inner}" if inner else f"{outer}"] = index
        top, _, within = number.partition(".")
        if number not in headers:  # it is written inline, in a list
            key = "steps" if top in headers else "step"
            opening = self._find(rf"\s*{key}\s*=", headers.get(top, 0)) or 0
            position = int(within if top in headers else top) - 1
            return self._find(r"\s*\{", opening, skip=position) or opening
        start = headers[number]
        end = min((index for index in headers.values() if index > start), default=None)
        named = _FIELD.match(message)
        line = self._find(rf"\s*{named[1].lower()}\s*[=.]", start, end) if named else None
        if named and named[2] and line:
            line = self._find(r"\s*\{", line, end, skip=int(named[2])) or line
        return line or start

"""Reads the files that people save and type, whatever their editor made of them."""

from __future__ import annotations

import contextlib
import json
import os
import re
import tempfile
import tomllib
from pathlib import Path
from typing import Any

from kinself.errors import KinselfError

_LONG_KEY = re.compile(r"""(\.[ \t]*[\w"'-]+[ \t]*){50}""")  # tomllib's memory is quadratic in it


def read_bytes(path: Path, limit_mib: int) -> bytes:
    limit = limit_mib << 20
    try:
        with path.open("rb") as file:
            too_big = os.fstat(file.fileno()).st_size > limit
            data = b"" if too_big else file.read(limit + 1)
    except OSError as error:
        raise KinselfError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except ValueError:  # a null character, as from "\u0000" in the settings
        raise KinselfError(f"{str(path)!r} is no file's name. Check the path.") from None
    if too_big or len(data) > limit:
        raise KinselfError(
            f"{path} is larger than the limit of {limit_mib} MiB. Use a smaller one."
        )
    return data


def read_text(path: Path, limit_mib: int, *, any_code_page: bool = False) -> str:
    """`any_code_page` is for files in which only ASCII carries meaning."""
    data = read_bytes(path, limit_mib)
    try:
        text = data.decode(json.detect_encoding(data))  # UTF-8, 16 or 32, marked or not
    except UnicodeDecodeError as error:
        if not any_code_page:
            line = data[: error.start].count(b"\n") + 1
            raise KinselfError(
                f"{path}, line {line}: this is not UTF-8. Save it as UTF-8."
            ) from None
        text = data.decode("latin-1")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def read_toml(path: Path) -> dict[str, Any]:
    return parse_toml(read_text(path, limit_mib=1), path)


def parse_toml(text: str, path: Path) -> dict[str, Any]:
    try:
        if _LONG_KEY.search(text):
            raise ValueError("a key has over 50 parts")
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise KinselfError(
            f'{path} is not valid TOML: {error}. Write lines such as name = "text" or speed = 0.5.'
        ) from None


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode())


def write_bytes(path: Path, data: bytes, *, private: bool = False) -> None:
    """Replaces the file whole or not at all, and keeps its permissions unless it is `private`."""
    try:
        if path.exists() and not path.is_file():  # a pipe or a device must not be replaced
            path.write_bytes(data)
            return
        target = path.resolve()
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=".kinself-") as folder:
            draft = Path(folder, "draft")
            with draft.open("wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            with contextlib.suppress(OSError):  # a new file, or a disk without permissions
                draft.chmod(0o600 if private else target.stat().st_mode)
            draft.replace(target)
    except OSError as error:
        raise KinselfError(
            f"Cannot write {path}: {error.strerror}. Choose another place."
        ) from None

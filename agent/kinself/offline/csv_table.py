"""Finds the table in a CSV file and reads its numbers, however the file was saved."""

from __future__ import annotations

import csv
import io
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kinself.errors import KinselfError
from kinself.files import read_text
from kinself.geometry import Array
from kinself.offline.units import unit_named

MAX_MIB = 64
MAX_ROWS = 200_000
MAX_COLUMNS = 2000  # that have a heading
MAX_CELLS = 10_000_000
MAX_LINE = 1_000_000  # characters
MAX_LIST = 32  # numbers in one cell
HEADER_WITHIN = 200  # lines
DELIMITERS = ",;\t| "
EMPTY = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-"}
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))
_MINUS = dict.fromkeys(map(ord, "\u2212\u2013\u2010\u2011"), "-")
_SPACE_BEFORE_UNIT = re.compile(r"(?<=\w) (?=[(\[][a-z°]+[)\]])")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '\u2019])\d{3}(\1\d{3})*([.,]\d*)?")


@dataclass(frozen=True)
class Table:
    """The cells of a CSV file, as text."""

    path: Path
    header: list[str]  # in lower case
    rows: list[list[str]]
    lines: list[int]  # of each row in the file

    def numbers(self, names: list[str]) -> Array:
        """The named columns, with NaN for an empty cell."""
        for name in names:
            if self.header.count(name) != 1:
                how = "no" if name not in self.header else "more than one"
                found = ", ".join(filter(None, self.header[:30]))
                raise KinselfError(
                    f"{self.path} has {how} column {name!r}. Its header: {found}. "
                    "Rename the columns, or say which is which with --columns."
                )
        columns = [self.header.index(name) for name in names]
        cells = [[row[column] for column in columns] for row in self.rows]
        decimal = _decimal_mark(cell for row in cells for cell in row)
        values = np.empty((len(cells), len(names)))
        for i, row in enumerate(cells):
            for j, cell in enumerate(row):
                try:
                    values[i, j] = _number(cell, decimal)
                except ValueError:
                    raise KinselfError(
                        f"{self.path}, line {self.lines[i]}: {names[j]} is {cell[:40]!r}. Write a "
                        f"plain number, with the decimal mark of the other rows: 0{decimal}25"
                    ) from None
        return values


def read_table(
    path: Path, recognised: Callable[[list[str]], int], header: Sequence[str] = ()
) -> Table:
    """The header is the line in which most headings are `recognised`.

    A `header` that is given takes the place of the file's own, which may then be missing.
    """
    text = read_text(path, MAX_MIB, any_code_page=True)
    if text.count("\n") > 2 * MAX_ROWS + HEADER_WITHIN:
        raise _too_long(path)
    if text.startswith(("PK\x03\x04", "\xd0\xcf\x11\xe0", "PAR1")):
        raise KinselfError(
            f"{path} is a spreadsheet, a Parquet file or an archive. Save it as CSV."
        )
    lines = text.split("\n")
    if max(map(len, lines)) > MAX_LINE:
        raise KinselfError(f"{path} has a line of over {MAX_LINE:,} characters. Give a CSV log.")
    if header:
        start, delimiter = _find_first_row(path, lines[:HEADER_WITHIN], len(header))
    else:
        start, delimiter = _find_header(path, lines[:HEADER_WITHIN], recognised)
    lines = lines[start:]
    if delimiter == " ":
        lines = [_SPACE_BEFORE_UNIT.sub("", line.strip()) for line in lines]
    reader = csv.reader(io.StringIO("\n".join(lines)), delimiter=delimiter, skipinitialspace=True)
    rows: list[list[str]] = []
    numbers = []
    try:
        names = list(header) or _names(next(reader))
        longest = max(names, key=len)
        # A spreadsheet may save thousands of empty columns after the last one.
        width = max((i + 1 for i, name in enumerate(names) if name), default=0)
        if width > MAX_COLUMNS:
            raise _too_wide(path, f"{MAX_COLUMNS:,} columns")
        for row in reader:
            cells = [cell.strip() for cell in row]
            if not any(cells) or (cells[0].startswith(("#", "```")) and not any(cells[1:])):
                continue
            if longest in "".join(cells).lower() and _names(cells) == names:
                continue  # two logs were joined
            if any(cells[len(names) :]):
                raise KinselfError(
                    f"{path}, line {start + reader.line_num}: {len(cells)} cells under a header of "
                    f"{len(names)}. With decimal commas, separate the cells by semicolons."
                )
            if len(rows) * width >= MAX_CELLS:
                raise _too_wide(path, f"{MAX_CELLS:,} cells")
            rows.append(cells[:width] + [""] * (width - len(cells)))
            numbers.append(start + reader.line_num)
    except csv.Error as error:
        raise KinselfError(
            f"{path}, line {start + reader.line_num}: {error}. Check its quotes."
        ) from None
    if len(rows) > MAX_ROWS:
        raise _too_long(path)
    return _with_lists_spread(_with_units_row_joined(Table(path, names[:width], rows, numbers)))


def _with_units_row_joined(table: Table) -> Table:
    """Instruments often write the units in a row below the header."""
    units = _names(table.rows[0]) if table.rows else []
    if sum(bool(unit_named(unit)) for unit in units) < 2:
        return table
    pairs = zip(table.header, units, strict=True)
    header = [f"{name} ({unit_named(unit)})" if unit_named(unit) else name for name, unit in pairs]
    return Table(table.path, header, table.rows[1:], table.lines[1:])


def _with_lists_spread(table: Table) -> Table:
    """A column `state` of arrays such as `[1, 2]` becomes state_0, state_1."""

    def items(cell: str) -> list[str]:
        return re.findall(r"[^\s,\[\]]+", cell) if cell.startswith("[") else []

    columns = zip(*table.rows[:HEADER_WITHIN], strict=True)
    widths = [min(max(len(items(cell)) for cell in cells), MAX_LIST) for cells in columns]
    if not 0 < sum(widths) <= 4 * MAX_LIST:
        return table
    header = []
    for name, width in zip(table.header, widths, strict=True):
        header += [f"{name}_{i}" for i in range(width)] or [name]
    rows = [
        [
            item
            for cell, width in zip(row, widths, strict=True)
            for item in ((items(cell) + [""] * width)[:width] if width else [cell])
        ]
        for row in table.rows
    ]
    return Table(table.path, header, rows, table.lines)


def _too_long(path: Path) -> KinselfError:
    return KinselfError(f"{path} has more than the limit of {MAX_ROWS:,} rows. Use a part of it.")


def _too_wide(path: Path, limit: str) -> KinselfError:
    return KinselfError(
        f"{path} has more than the limit of {limit}. Keep only the joints' and the tip's columns."
    )


def _plain(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).translate(_INVISIBLE | _MINUS).strip()


def _names(cells: list[str]) -> list[str]:
    return [_plain(cell).strip("#'\" ").lower() for cell in cells]


def _cells(line: str, delimiter: str) -> list[str]:
    line = line[:10_000]
    return _names(line.split() if delimiter == " " else line.split(delimiter))


def _find_header(
    path: Path, lines: list[str], recognised: Callable[[list[str]], int]
) -> tuple[int, str]:
    candidates = []
    for index, line in enumerate(lines):
        for rank, delimiter in enumerate(DELIMITERS):
            # A title may mention a column too, but a header has more of its kind.
            if (delimiter in line or not rank) and (count := recognised(_cells(line, delimiter))):
                candidates.append((-count, delimiter == " ", index, rank))
    if candidates:
        _, _, index, rank = min(candidates)
        return index, DELIMITERS[rank]
    first = next((line for line in lines if line.strip()), "")
    found = f"It starts with {first[:80]!r}" if first else "It is empty"
    raise KinselfError(
        f"{path} has no header with a column 'q1'. {found}. Name the columns q1, q2, … for the "
        "joints, x, y, z and optionally qx, qy, qz, qw. Or say which is which: "
        "--columns q1=pan,q2=lift,x=px,… by heading, or --columns q1,q2,-,x,y,z in order."
    )


def _find_first_row(path: Path, lines: list[str], width: int) -> tuple[int, str]:
    """The first line of so many cells, most of them numbers or empty."""
    for index, line in enumerate(lines):
        for delimiter in ";\t|, ":  # a comma may be the decimal mark
            cells = _cells(line, delimiter)
            numeric = [cell for cell in cells if re.fullmatch(r"[-+.,\de]*\d", cell)]
            gaps = [cell for cell in cells if cell in EMPTY]
            if len(cells) == width and numeric and 2 * len(numeric + gaps) > width:
                return index, delimiter
    raise KinselfError(
        f"--columns lists {width} columns, and {path} has no row of as many numbers. "
        "List every column, with - for one to leave out."
    )


def _decimal_mark(cells: Iterable[str]) -> str:
    """By majority of the last mark in each cell, so that one stray cell is the one reported."""
    balance = sum(
        (cell.rfind(",") > cell.rfind(".")) - (cell.rfind(".") > cell.rfind(",")) for cell in cells
    )
    return "," if balance > 0 else "."


def _number(cell: str, decimal: str) -> float:
    text = cell if cell.isascii() else _plain(cell)
    text = text.strip("'")
    if text.lower() in EMPTY:
        return math.nan
    grouped = _GROUPED.fullmatch(text)
    # A lone 1,234 among decimal points could be either, so grouping needs more evidence.
    if grouped and grouped[1] != decimal and (grouped[3] or grouped[2] or grouped[1] not in ".,"):
        text = text.replace(grouped[1], "")
    if "_" in text or (decimal == "," and "." in text):
        raise ValueError(text)
    value = float(text.replace(decimal, "."))
    if not abs(value) < 1e9:
        raise ValueError(text)
    return value

"""Text files as people and spreadsheets save them: encodings, delimiters and number formats."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Protocol

import numpy as np

from relaxopf.model.arrays import Bools, Floats
from relaxopf.model.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 60  # records
_MISSING = {"", "-", "--", "–", "—", "na", "n/a", "#n/a", "n/e", "nan", "null", "none"}
_SPACE_GROUP = re.compile(r"(?<=\d)[ \xa0\u202f\u2009'’](?=\d{3}(?!\d))")
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_PLAIN = {m: re.compile(rf"[+-]?(\d+[{m}]?\d*|[{m}]\d+)([eE][+-]?\d+)?", re.ASCII) for m in ".,"}
_ONLY_PLAIN = {m: re.compile(rf"[0-9eE+\-{m}]*") for m in ".,"}
_COMMENT = re.compile(r"#(?![\dA-Z])")
_GROUPED = {
    m: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{g}]\d{{3}})+([{m}]\d*)?", re.ASCII) for m, g in (".,", ",.")
}


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        raise InputError("no such file", path, mend="Check the path") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"it cannot be read ({reason})", path, mend="Give a readable file") from None


def read_text(
    path: str | Path, *, encoding: str | None = None, notes: list[str] | None = None, raw: bytes | None = None
) -> str:
    """A file's text, or that of a part ``raw`` of it, with ``\\n`` line ends.

    A byte-order mark decides the encoding; then ``encoding``; then UTF-16 or UTF-8 by the bytes. A
    legacy code page cannot be told from another, so such a file is refused, unless there are
    ``notes``: then it is read as Windows-1252 and a note says so.
    """
    raw = raw or read_bytes(Path(path))
    known = next((name for mark, name in _MARKS if raw.startswith(mark)), encoding) or _wide_encoding(raw)
    if not known and b"\0" in raw:
        raise InputError("this is not a text file", path, mend="Save it as plain text (from Excel, as CSV)")
    try:
        text = raw.decode(known or "utf-8")
    except LookupError:
        raise InputError(f"{encoding!r} is not an encoding", path, mend="Name one such as cp1252") from None
    except UnicodeDecodeError as error:
        place = f"line {len(raw[: error.start + 1].splitlines())}"
        if known or notes is None:
            cause = f"byte 0x{raw[error.start]:02x} is not {known or 'UTF-8'} text"
            raise InputError(cause, path, place, "Save the file as UTF-8") from None
        notes.append(f"{Path(path).name} is not UTF-8 ({place}); it was read as Windows-1252")
        text = raw.decode("cp1252", errors="replace")
    del raw  # each step below may copy the text
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _wide_encoding(raw: bytes) -> str | None:
    """UTF-16 without a mark shows as a zero in most second bytes."""
    head = raw[:2000]
    for name, high, low in (("utf-16-le", head[1::2], head[::2]), ("utf-16-be", head[::2], head[1::2])):
        if high.count(0) > 0.6 * len(high) and low.count(0) < 0.1 * len(low):
            return name
    return None


class Columns(Protocol):
    """A table of text, as far as reading its numbers needs it."""

    @property
    def file(self) -> str | Path: ...
    @property
    def delimiter(self) -> str: ...
    def column(self, index: int) -> list[str]: ...
    def place(self, row: int, column: int) -> str: ...


@dataclass(frozen=True, eq=False)
class TextTable:
    """Trimmed cells under a header. Every row is as long as the header."""

    file: str | Path
    delimiter: str
    header: list[str]
    header_line: int
    rows: list[list[str]]
    lines: list[int]  # of each row in the file, from 1

    def column(self, index: int) -> list[str]:
        return [row[index] for row in self.rows]

    def place(self, row: int, column: int) -> str:
        return f"line {self.lines[row]}, column {self.header[column]!r}"


def split_table(
    text: str, file: str | Path, is_header: Callable[[list[str]], bool], wanted: str
) -> TextTable:
    """Split delimited text at the first line for which ``is_header(cells)`` holds.

    Title lines above it, empty rows, ``#`` comment lines, repeats of the header and empty trailing
    columns are left out. ``wanted`` describes the header, for the message when there is none.
    """
    header_line, delimiter, header = find_header(text, file, is_header, wanted)
    below = list(rows_below(text, file, delimiter, header, header_line))
    rows, lines = [cells for _, cells in below], [line for line, _ in below]
    return TextTable(file, delimiter, header, header_line, rows, lines)


def find_header(
    text: str, file: str | Path, is_header: Callable[[list[str]], bool], wanted: str
) -> tuple[int, str, list[str]]:
    """The header's line, its delimiter and its cells."""
    found = []
    for delimiter in _DELIMITERS:
        head = islice(_records(text[:200_000], delimiter, None), _HEADER_WITHIN)
        first = next(((line, cells) for line, cells in head if is_header(cells)), None)
        if first:
            found.append((first[0], -len(first[1]), delimiter, first[1]))
    if not found:
        cause = f"no header line with {wanted}" if text.strip() else "the file is empty"
        raise InputError(cause, file, mend="Name the columns, with commas, semicolons or tabs between them")
    header_line, _, delimiter, header = min(found)
    return header_line, delimiter, header


def find_delimiter(text: str, width: int) -> str | None:
    """For text without a header: what splits most lines into ``width`` or more. A comma may be decimal."""
    for delimiter in reversed(_DELIMITERS):
        widths = [len(cells) for _, cells in islice(_records(text[:200_000], delimiter, None), 500)]
        if 2 * sum(each >= width for each in widths) > len(widths):
            return delimiter
    return None


def widest(text: str, file: str | Path, delimiter: str) -> int:
    return max((len(cells) for _, cells in _records(text, delimiter, file)), default=0)


def rows_below(
    text: str, file: str | Path, delimiter: str, header: list[str], header_line: int
) -> Iterator[tuple[int, list[str]]]:
    """Each row's line, and its cells, as many as the header has. Line 0 is a header that the text lacks."""
    for line, cells in _records(text, delimiter, file):
        if line <= header_line or (header_line and cells == header) or _COMMENT.match(cells[0]):
            continue
        if len(cells) > len(header):
            cause = f"{len(cells)} values under {len(header)} column names"
            mend = "Name every column, and put quotes round a value that holds the delimiter"
            raise InputError(cause, file, f"line {line}", mend)
        yield line, cells + [""] * (len(header) - len(cells))


def _lines(text: str) -> Iterator[str]:
    """In parts, because a ``StringIO`` takes four bytes a character."""
    start = 0
    while start < len(text):
        stop = text.find("\n", start + 1_000_000) + 1 or len(text)
        yield from io.StringIO(text[start:stop])
        start = stop


def _records(text: str, delimiter: str, file: str | Path | None) -> Iterator[tuple[int, list[str]]]:
    """Records that hold something, with their first line. Without ``file``, a broken one ends them."""
    reader = csv.reader(_lines(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for record in reader:
            cells = [cell.strip() for cell in record]
            if file and reader.line_num > line and any("\n" in c and c.count(delimiter) > 2 for c in cells):
                raise csv.Error
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        if file:
            raise InputError("a quotation mark is never closed", file, f"line {line}", "Close it") from None


def parse_number(cell: str, decimal: str = ".") -> float | None:
    """The number in a cell, NaN if it is empty or says "n/a", and None if it is anything else."""
    if _PLAIN[decimal].fullmatch(cell):
        return float(cell.replace(",", "."))
    cell = _tidy(cell)
    if cell.lower() in _MISSING:
        return np.nan
    if cell.lower().lstrip("+") in ("inf", "infinity"):
        return np.inf
    if _PLAIN[decimal].fullmatch(cell) or _GROUPED[decimal].fullmatch(cell):
        return float(cell.replace("," if decimal == "." else ".", "").replace(",", "."))
    return None


def _tidy(cell: str) -> str:
    return _SPACE_GROUP.sub("", cell.strip().replace("\u2212", "-"))


def read_numbers(table: Columns, columns: Sequence[int], *, decimal: str | None = None) -> Floats:
    """These columns as numbers (rows x columns), with NaN for a missing value.

    The decimal mark is ``decimal``, or else the one that the columns show. ``1,234`` and ``1.234``
    are refused where nothing shows what they mean.
    """
    decimal = decimal or decimal_mark(table, columns)
    values = []
    for column in columns:
        numbers, bad = parse_numbers(table.column(column), decimal)
        if bad.any():
            raise not_a_number(table, int(bad.argmax()), column, decimal)
        values.append(numbers)
    return np.stack(values, axis=1) if values else np.empty((len(table.column(0)), 0))


def parse_numbers(cells: list[str], decimal: str) -> tuple[Floats, Bools]:
    """The cells' numbers with NaN where there is none, and which cells are neither numbers nor missing."""
    if _ONLY_PLAIN[decimal].fullmatch("".join(cells)):
        with suppress(ValueError):
            plain = [float(cell.replace(",", ".") or "nan") for cell in cells]
            return np.array(plain), np.zeros(len(cells), bool)
    parsed = {cell: parse_number(cell, decimal) for cell in set(cells)}
    numbers = [parsed[cell] for cell in cells]
    return np.array(numbers, float), np.array([number is None for number in numbers], bool)


def uncomputed(table: Columns, row: int, column: int) -> InputError:
    cause = f"{table.column(column)[row][:40]!r} is a formula that was never computed"
    mend = "Have Excel or LibreOffice recalculate and save the file, or write the value"
    return InputError(cause, table.file, table.place(row, column), mend)


def not_a_number(table: Columns, row: int, column: int, decimal: str) -> InputError:
    if table.column(column)[row].startswith("="):
        return uncomputed(table, row, column)
    cause = f"{table.column(column)[row][:40]!r} is not a number"
    mend = f"Write a plain number, with {decimal!r} as the decimal mark throughout"
    return InputError(cause, table.file, table.place(row, column), mend)


def _marked_cells(table: Columns, columns: Iterable[int]) -> Iterator[tuple[int, int, str]]:
    for column in columns:
        for row, cell in enumerate(table.column(column)):
            if "." in cell or "," in cell:
                yield row, column, cell


def decimal_mark(table: Columns, columns: Sequence[int]) -> str:
    unsure = (cell for _, _, cell in _marked_cells(table, columns) if not _AMBIGUOUS.fullmatch(_tidy(cell)))
    readings = ([mark for mark in ".," if parse_number(cell, mark) is not None] for cell in unsure)
    shown = next((marks[0] for marks in readings if len(marks) == 1), None)
    decimal = shown or ("," if table.delimiter == ";" else ".")
    group = "," if decimal == "." else "."
    columns = [column for column in columns if group in "".join(table.column(column))]
    marked = ((r, c, _tidy(cell)) for r, c, cell in _marked_cells(table, columns) if group in cell)
    grouped = [(r, c, cell) for r, c, cell in marked if parse_number(cell, decimal) is not None]
    if not all(_AMBIGUOUS.fullmatch(cell) for _, _, cell in grouped) or not grouped:
        return decimal
    if shown == "." and table.delimiter == ",":  # only a thousands separator needs quotes in such a file
        return decimal
    row, column, cell = grouped[0]
    cause = f"{cell!r} could be {cell.replace(group, '')} or {float(cell.replace(',', '.')):g}"
    mend = "Save the numbers without thousands separators and with one decimal mark"
    raise InputError(cause, table.file, table.place(row, column), mend)

"""A series file as a table, whose columns and lines a study names."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import replace
from itertools import starmap
from pathlib import Path

from relaxopf.model.caps import Caps
from relaxopf.readers.cells.numbers import parse_number
from relaxopf.readers.cells.split import HeaderTest, split_table
from relaxopf.readers.cells.table import ColumnTest, Table
from relaxopf.readers.size import ends, is_large
from relaxopf.readers.text import read_text
from relaxopf.readers.workbook import is_workbook, only_sheet_with, sheet_text
from relaxopf.study.messages import listed
from relaxopf.study.series_keys import Layout

FIRST_COLUMNS = 32  # kept though unused, since they may tell why a time is repeated
_WIDE_FILE_MB = 500


def heading_key(heading: str) -> str:
    """A heading without its letter case, spaces and joining marks."""
    return re.sub(r"^#|[\s_\-/()\[\]'\u200b]", "", unicodedata.normalize("NFKC", heading).casefold())


def read_series_table(
    path: Path,
    layout: Layout,
    headings: list[str | int],
    is_kept: ColumnTest,
    caps: Caps,
    notes: list[str],
    *,
    preview: bool,
) -> Table:
    """``headings`` are those that the study asks of the file; they tell its header from its title lines.

    A column reads as empty unless it ``is_kept``. A ``preview`` has the ends of a large file.
    """
    named = {heading_key(heading) for heading in headings if isinstance(heading, str)}
    width = max([2, *(heading for heading in headings if isinstance(heading, int))])

    def with_at_least(count: int, width: int) -> HeaderTest:
        return lambda cells: len(cells) >= width and len(named & set(map(heading_key, cells))) >= count

    if is_workbook(path):
        if sheet := only_sheet_with(path, lambda cell: heading_key(cell) in named, caps=caps):
            notes.append(f"sheet {sheet!r} was read, as no other has any of the headings")
        source = f"{path}#{sheet}" if sheet else path
        text = sheet_text(source, caps=caps, decimal=layout.decimal or ".", notes=notes)
    else:
        part = ends(path) if is_large(path) else b""
        is_wide = max(map(part.count, b",;\t|")) > 2 * FIRST_COLUMNS * max(map(part.count, b"\r\n"))
        if is_wide and Caps.file_mb <= caps.file_mb < _WIDE_FILE_MB:  # little of it is kept
            caps = replace(caps, file_mb=_WIDE_FILE_MB)
        caps.check_file(path)
        text = read_text(path, encoding=layout.encoding, notes=notes, raw=part if preview else None)
    if not layout.header:
        return split_table(text, path, "a time and plain numbers", is_kept=is_kept)
    # Failing the line with the wanted headings, the likeliest serves to say what it lacks.
    tests = starmap(with_at_least, ((3, width), (2, width), (1, width), (0, width), (1, 2), (0, 2)))
    return split_table(text, path, "the names of two or more columns", *tests, is_kept=is_kept)


def find_column(table: Table, heading: str | int, taken: list[str | int]) -> int | None:
    """By number, by heading, or by a like heading that is not one of ``taken``."""
    if isinstance(heading, int):
        return heading - 1 if heading <= len(table.header) else None
    cells, key = list(enumerate(table.header)), heading_key(heading)
    found = [at for at, cell in cells if cell == heading.strip()]
    found = found or [at for at, cell in cells if heading_key(cell) == key and cell not in taken]
    if len(found) > 1:
        cause = f"columns {listed(at + 1 for at in found)} are all called {heading!r}"
        raise table.error(cause, "Rename the others, or give the number of the one you mean in the study")
    return found[0] if found else None


def rows_with(table: Table, column: int, value: str | int | float) -> Table:
    """The rows that hold ``value``. Failing that very text, letter case does not matter."""
    texts = table.column_array(column)
    found = texts == str(value).strip()
    if not found.any() or not isinstance(value, str):
        known = dict.fromkeys(texts.tolist())
        for text in (text for text in known if _means(text, value)):
            found |= texts == text
        if known and not found.any():
            cause = f"no line has {value!r} in column {table.header[column]!r}"
            raise table.error(cause, f"In the study's `where`, choose from {listed(map(repr, known))}")
    return table.take(found)


def _means(text: str, value: str | int | float) -> bool:
    if isinstance(value, str):
        return text.casefold().split() == value.casefold().split()
    return parse_number(text) == value

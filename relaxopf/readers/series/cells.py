"""A series file as columns of text under their headings."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import numpy as np

from relaxopf.model.arrays import Ints
from relaxopf.model.caps import Caps
from relaxopf.model.errors import InputError
from relaxopf.readers.preview import ends, is_large
from relaxopf.readers.text import find_delimiter, find_header, parse_number, read_text, rows_below, widest
from relaxopf.readers.workbook import is_workbook, only_sheet_with, sheet_text
from relaxopf.study.messages import listed
from relaxopf.study.series_keys import Layout

_CELLS_AT_ONCE = 50_000
FIRST_COLUMNS = 32  # kept though unused, since they may tell why a time is repeated
_WIDE_FILE_MB = 500


@dataclass(frozen=True, eq=False)
class Cells:
    """Some rows of a file. Its text is held in arrays, which take a quarter of the memory of lists."""

    file: Path
    delimiter: str
    header: list[str]
    header_line: int  # 0 where the file has no header; the headings are then "1", "2" and so on
    texts: np.ndarray  # all the file's rows x the columns that are kept; an empty one stands for any others
    places: Ints  # of each column in ``texts``
    all_lines: Ints
    chosen: Ints

    @property
    def lines(self) -> Ints:
        return self.all_lines[self.chosen]

    def column(self, index: int) -> list[str]:
        return list(self.texts[self.chosen, self.places[index]].tolist())

    def row(self, row: int) -> list[str]:
        return list(self.texts[self.chosen[row], self.places].tolist())

    def place(self, row: int, column: int) -> str:
        heading = repr(self.header[column]) if self.header_line else column + 1
        return f"line {self.all_lines[self.chosen[row]]}, column {heading}"

    def take(self, index: Ints | slice) -> Cells:
        return replace(self, chosen=self.chosen[index])

    def error(self, cause: str, mend: str) -> InputError:
        return InputError(cause, self.file, f"line {self.header_line}" if self.header_line else "", mend)

    def find(self, heading: str | int, taken: list[str | int]) -> int | None:
        """By number, by heading, or by a like heading that is not one of ``taken``."""
        if isinstance(heading, int):
            return heading - 1 if heading <= len(self.header) else None
        cells = list(enumerate(self.header))
        found = [at for at, cell in cells if cell == heading.strip()]
        found = found or [at for at, cell in cells if loose(cell) == loose(heading) and cell not in taken]
        if len(found) > 1:
            cause = f"columns {listed(at + 1 for at in found)} are all called {heading!r}"
            raise self.error(cause, "Rename the others, or give the number of the one you mean in the study")
        return found[0] if found else None

    def picked(self, column: int, value: str | int | float) -> Cells:
        """The rows that hold ``value``. Failing that very text, letter case does not matter."""
        texts = self.texts[self.chosen, self.places[column]]
        found = texts == str(value).strip()
        if not found.any() or not isinstance(value, str):
            known = dict.fromkeys(texts.tolist())
            for text in (text for text in known if _means(text, value)):
                found |= texts == text
            if known and not found.any():
                cause = f"no line has {value!r} in column {self.header[column]!r}"
                raise self.error(cause, f"In the study's `where`, choose from {listed(map(repr, known))}")
        return self.take(np.flatnonzero(found))


def _means(text: str, value: str | int | float) -> bool:
    if isinstance(value, str):
        return text.casefold().split() == value.casefold().split()
    return parse_number(text) == value


def loose(heading: str) -> str:
    """A heading without its letter case, spaces and joining marks."""
    return re.sub(r"^#|[\s_\-/()\[\]'\u200b]", "", unicodedata.normalize("NFKC", heading).casefold())


def read_cells(
    path: Path,
    layout: Layout,
    headings: list[str | int],
    is_kept: Callable[[int, str], bool],
    caps: Caps,
    notes: list[str],
    *,
    preview: bool,
) -> Cells:
    """``headings`` are those that the study asks of the file; they tell its header from its title lines.

    A column reads as empty unless ``is_kept(index, heading)``. A ``preview`` has the ends of a large file.
    """
    if is_workbook(path):
        named = {loose(heading) for heading in headings if isinstance(heading, str)}
        sheet = only_sheet_with(path, lambda cell: loose(cell) in named, caps=caps)
        if sheet:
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
    if layout.header:
        header_line, delimiter, header = _header(text, path, headings)
    else:
        header_line, delimiter = 0, "," if is_workbook(path) else find_delimiter(text, 2) or ""
        if not delimiter:
            text, delimiter = re.sub(r"(?<=\S) +", "\t", text), "\t"
        header = [str(number + 1) for number in range(widest(text, path, delimiter))]
        if not header:
            raise InputError("the file is empty", path, mend="Add lines with a time and plain numbers")
    kept = [at for at, heading in enumerate(header) if is_kept(at, heading)]
    rows, places = rows_below(text, path, delimiter, header, header_line), np.full(len(header), -1)
    places[kept] = np.arange(len(kept))
    if is_cut := len(kept) < len(header):
        rows = ((line, [*(cells[at] for at in kept), ""]) for line, cells in rows)
    texts, lines = _arrays(rows, len(kept) + is_cut)
    return Cells(path, delimiter, header, header_line, texts, places, lines, np.arange(len(lines)))


def _arrays(rows: Iterator[tuple[int, list[str]]], width: int) -> tuple[np.ndarray, Ints]:
    texts: np.ndarray = np.empty((0, width), np.dtypes.StringDType())
    parts, lines = [texts], []
    while part := list(islice(rows, _CELLS_AT_ONCE // width + 1)):
        parts.append(np.array([cells for _, cells in part], np.dtypes.StringDType()))
        lines += [line for line, _ in part]
    return np.concatenate(parts), np.array(lines, int)


def _header(text: str, path: Path, headings: list[str | int]) -> tuple[int, str, list[str]]:
    """The line with the wanted headings; failing that, the likeliest, to say what it lacks."""
    named = {loose(heading) for heading in headings if isinstance(heading, str)}
    width = max([2, *(heading for heading in headings if isinstance(heading, int))])

    def with_at_least(count: int, width: int) -> Callable[[list[str]], bool]:
        return lambda cells: len(cells) >= width and len(named & set(map(loose, cells))) >= count

    for count, least in ((3, width), (2, width), (1, width), (0, width), (1, 2)):
        with suppress(InputError):
            return find_header(text, path, with_at_least(count, least), "")
    return find_header(text, path, with_at_least(0, 2), "the names of two or more columns")

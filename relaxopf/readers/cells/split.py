"""Text split into cells. The delimiter shows in the header or, where there may be none, in the data."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path

from relaxopf.model.errors import InputError
from relaxopf.readers.cells.numbers import is_number
from relaxopf.readers.cells.table import ColumnTest, HeaderError, Record, Table, table_of
from relaxopf.readers.workbook import is_workbook

HeaderTest = Callable[[list[str]], bool]

SPACES = " "  # as a delimiter: any run of white space
HEADER_WITHIN = 60  # records
_DELIMITERS = ",;\t|"
_SAMPLED_CHARACTERS = 200_000
_SAMPLED_LINES = 200
_COMMENT = re.compile(r"#(?![\dA-Z])")
_LOOSE_COMMENT = re.compile(rf"%|//|!|{_COMMENT.pattern}")
_END_COMMENT = re.compile(r"(?<=[\d;])\s+(%|#|//|!)\s*\w[^,;\t]*$")
_RULE_OR_HINT = re.compile(r"[-=_+|:\s]*[-=_]{3}[-=_+|:\s]*|sep=.")
_MATRIX_MARKS = re.compile(r"^\s*\[(?=\s*(-?[\d.]|$))|((?<=\d)|^)[\s;]*\][\s;]*$|;\s*$")
_WORD = re.compile(r'"[^"]*"|\S+(?:\s+[(\[][^\d\s)\]]+[)\]])?')  # "R (ohm)" is one


def split_table(
    text: str, file: str | Path, wanted: str, *tests: HeaderTest, is_kept: ColumnTest | None = None
) -> Table:
    """A file's or a sheet's text below the header that ``find_header`` finds. Without tests it has none."""
    if tests:
        delimiter, header = find_header(text, file, wanted, *tests)
    else:
        delimiter = "," if is_workbook(file) else _common_delimiter(text) or ""
        if not delimiter:
            text, delimiter = re.sub(r"(?<=\S) +", "\t", text), "\t"
        width = max((len(cells) for _, cells in _records(text, delimiter, file)), default=0)
        if not width:
            raise InputError("the file is empty", file, mend=f"Add lines with {wanted}")
        header = 0, [str(number + 1) for number in range(width)]
    return table_of(file, delimiter, header, _records_below(text, file, delimiter, header), is_kept)


def find_header(text: str, file: str | Path, wanted: str, *tests: HeaderTest) -> tuple[str, Record]:
    """The delimiter and the first record that passes a test. A test counts if none before it is passed.

    ``wanted`` describes the header, for the message when there is none.
    """
    tops = {delimiter: _top(text, delimiter, HEADER_WITHIN) for delimiter in _DELIMITERS}
    for is_header in tests:
        found: list[tuple[int, int, str, list[str]]] = []
        for delimiter, records in tops.items():
            passing = ((line, -len(cells), delimiter, cells) for line, cells in records if is_header(cells))
            found += islice(passing, 1)
        if found:
            line, _, delimiter, cells = min(found)
            return delimiter, (line, cells)
    mend = "Name the columns, with commas, semicolons or tabs between them"
    if not text.strip():
        raise InputError("the file is empty", file, mend=mend)
    raise HeaderError(f"no header line with {wanted}", file, mend=mend)


def _common_delimiter(text: str) -> str | None:
    """What splits most lines. A comma comes last, since it may be a decimal mark."""
    for delimiter in reversed(_DELIMITERS):
        is_split = [len(cells) > 1 for _, cells in _top(text, delimiter, 500)]
        if 2 * sum(is_split) > len(is_split):
            return delimiter
    return None


def _records_below(text: str, file: str | Path, delimiter: str, header: Record) -> Iterator[Record]:
    """Without ``#`` comment lines and repeats of the header."""
    header_line, headings = header
    for line, cells in _records(text, delimiter, file):
        if line <= header_line or (header_line and cells == headings) or _COMMENT.match(cells[0]):
            continue
        if len(cells) > len(headings):
            cause = f"{len(cells)} values under {len(headings)} column names"
            mend = "Name every column, and put quotes round a value that holds the delimiter"
            raise InputError(cause, file, f"line {line}", mend)
        yield line, cells


def _records(text: str, delimiter: str, file: str | Path | None) -> Iterator[Record]:
    """Records that hold something, with their first line. Without ``file``, a broken one ends them."""
    reader = csv.reader(_lines(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for fields in reader:
            cells = _trimmed(fields)
            if file and reader.line_num > line and any("\n" in c and c.count(delimiter) > 2 for c in cells):
                raise csv.Error
            if cells:
                yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        if file:
            raise InputError("a quotation mark is never closed", file, f"line {line}", "Close it") from None


def _top(text: str, delimiter: str, count: int) -> list[Record]:
    return list(islice(_records(text[:_SAMPLED_CHARACTERS], delimiter, None), count))


def _lines(text: str) -> Iterator[str]:
    """In parts, because a ``StringIO`` takes four bytes a character."""
    start = 0
    while start < len(text):
        stop = text.find("\n", start + 1_000_000) + 1 or len(text)
        yield from io.StringIO(text[start:stop])
        start = stop


def _trimmed(fields: Iterable[str]) -> list[str]:
    cells = [field.strip() for field in fields]
    while cells and not cells[-1]:
        cells.pop()
    return cells


@dataclass(frozen=True, eq=False)
class LooseText:
    """A network's table before its header is known. It may have none."""

    source: str
    delimiter: str
    records: list[Record]

    @cached_property
    def rows(self) -> list[list[str]]:
        return [cells for _, cells in self.records]


def split_loose(text: str, file: str, delimiter: str | None = None) -> LooseText:
    """A record a line, of text that may be copied from a paper or a MATLAB script."""
    lines = {
        number: _END_COMMENT.sub("", line)
        for number, line in enumerate(text.split("\n"), 1)
        if not (_LOOSE_COMMENT.match(line.lstrip(' \t"')) or _RULE_OR_HINT.fullmatch(line))
    }
    delimiter = delimiter or _delimiter_of_numbers(list(lines.values())[:_SAMPLED_LINES])
    try:
        records = [(number, cells) for number, line in lines.items() if (cells := _cut(line, delimiter))]
    except csv.Error as error:
        raise InputError(f"this is not a table ({error})", file, mend="Save it as CSV") from None
    return LooseText(file, delimiter, records)


def _cut(line: str, delimiter: str) -> list[str]:
    if delimiter != ";":
        line = _MATRIX_MARKS.sub("", line)
    if delimiter == SPACES:
        return [word.strip('"') for word in _WORD.findall(line)]
    line = line.strip().strip("|") if delimiter == "|" else line
    return _trimmed(next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), []))


def _delimiter_of_numbers(lines: list[str]) -> str:
    """The first mark that splits most lines of numbers cleanly, and leaves none run together."""
    clean, spoilt = {}, {}
    for delimiter in (";", "\t", "|", ",", SPACES):
        rows = [_cut(line[:2000], delimiter) for line in lines if re.search(r"\d", line)]
        mashed = [any(map(_is_mashed, row)) for row in rows if len(row) > 1 and any(map(is_number, row))]
        clean[delimiter], spoilt[delimiter] = mashed.count(False), any(mashed)
    best = max(clean, key=lambda delimiter: clean[delimiter])
    if not clean[best]:  # a header alone
        return next((mark for mark in ";\t|," if any(mark in line for line in lines)), SPACES)
    if clean[SPACES] > clean["\t"]:
        spoilt["\t"] |= any(_is_mashed(cell) for line in lines for cell in _cut(line[:2000], "\t"))
    return next((mark for mark in clean if not spoilt[mark] and 2 * clean[mark] >= clean[best]), best)


def _is_mashed(cell: str) -> bool:
    """Several numbers in one cell."""
    return not is_number(cell) and bool(re.fullmatch(r"[-+\d.eE]*\d[\s,;|]+[-+\d.eE\s,;|]+", cell[:200]))

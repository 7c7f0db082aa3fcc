"""The cells of a table that may have no header: from text, a MATLAB matrix or a sheet."""

from __future__ import annotations

import csv
import re
from dataclasses import dataclass
from pathlib import Path

from relaxopf.model.caps import Caps
from relaxopf.model.errors import InputError
from relaxopf.readers.counts import check_rows, count_rows
from relaxopf.readers.matpower.tokens import count_matrix_rows
from relaxopf.readers.tables.complex_cells import complex_parts
from relaxopf.readers.tables.matrices import read_matrix, spelt
from relaxopf.readers.text import parse_number, read_text
from relaxopf.readers.workbook import count_sheet_rows, is_workbook, sheet_text, split_sheet

SPACES = " "
_WITH_MATRIX = re.compile(r"(.*\.m(?:at)?)#(\w[\w.]*)", re.IGNORECASE | re.DOTALL)
_ASSIGNMENT = re.compile(r"^[^%#\n]*=", re.MULTILINE)
_COMMENT = re.compile(r"%|//|!|#(?![\dA-Z])")
_RULE = re.compile(r"[-=_+|:\s]*[-=_]{3}[-=_+|:\s]*")
_WORD = re.compile(r'"[^"]*"|\S+(?:\s+[(\[][^\d\s)\]]+[)\]])?')  # "R (ohm)" is one
_SAMPLED_LINES = 200


@dataclass(frozen=True, eq=False)
class Cells:
    """Trimmed cells of the lines that hold something, without empty ones at the end."""

    source: str
    delimiter: str
    rows: list[list[str]]
    lines: list[int]


def split_source(source: str) -> tuple[Path, str | None]:
    """The file, and the sheet or matrix that follows ``#``."""
    named = _WITH_MATRIX.fullmatch(source)
    return (Path(named[1]), named[2]) if named else split_sheet(source)


def is_number(cell: str) -> bool:
    return any(character.isdigit() for character in cell) and (
        any(parse_number(cell, mark) is not None for mark in ".,") or complex_parts(cell) is not None
    )


def read_cells(source: str, of_buses: bool, caps: Caps, notes: list[str]) -> Cells:
    path, part = split_source(source)
    caps.check_file(path)

    def check(rows: int) -> None:
        check_rows(rows, of_buses, caps, source)

    def matrix(text: str | None) -> Cells:
        values, lines = read_matrix(path, part, text, notes)
        check(len(values))
        return Cells(source, ",", [[spelt(value) for value in row] for row in values.tolist()], lines)

    if is_workbook(source):
        check(count_sheet_rows(source, caps))
        return _split(source, _lines(sheet_text(source, caps=caps, notes=notes)), ",")
    if path.suffix.lower() == ".mat":
        return matrix(None)
    if path.suffix.lower() in (".xls", ".ods"):
        raise InputError("this kind of file is not read as a table", path, mend="Save it as .xlsx or as CSV")
    text = read_text(path, notes=notes)
    if path.suffix.lower() == ".m":
        if part or _ASSIGNMENT.search(text):
            check(count_matrix_rows(text, re.escape(part) if part else r"[\w.]+"))
            return matrix(text)
        text = re.sub(r"(?ms)^\s*%\{\s*$.*?^\s*%\}\s*$", lambda block: "\n" * block[0].count("\n"), text)
    check(count_rows(text))
    lines = _lines(text)
    return _split(source, lines, _delimiter([line for _, line in lines[:_SAMPLED_LINES]]))


def _lines(text: str) -> list[tuple[int, str]]:
    """Without comments and ruled lines."""
    kept = []
    for number, line in enumerate(text.split("\n"), 1):
        if not (_COMMENT.match(line.lstrip(' \t"')) or _RULE.fullmatch(line) or re.fullmatch("sep=.", line)):
            kept.append((number, re.sub(r"(?<=[\d;])\s+(%|#|//|!)\s*\w[^,;\t]*$", "", line)))
    return kept


def _cut(line: str, delimiter: str) -> list[str]:
    if delimiter != ";":  # a row of a MATLAB matrix, with or without its brackets
        line = re.sub(r"^\s*\[(?=\s*(-?[\d.]|$))|((?<=\d)|^)[\s;]*\][\s;]*$|;\s*$", "", line)
    if delimiter == SPACES:
        return [word.strip('"') for word in _WORD.findall(line)]
    line = line.strip().strip("|") if delimiter == "|" else line
    cells = [
        cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    ]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _split(source: str, lines: list[tuple[int, str]], delimiter: str) -> Cells:
    try:
        cut = [(number, cells) for number, line in lines if (cells := _cut(line, delimiter))]
    except csv.Error as error:
        raise InputError(f"this is not a table ({error})", source, mend="Save it as CSV") from None
    return Cells(source, delimiter, [cells for _, cells in cut], [number for number, _ in cut])


def _delimiter(lines: list[str]) -> str:
    """The first mark that splits most lines of numbers cleanly, and leaves none run together."""
    clean, spoilt = {}, {}
    for delimiter in (";", "\t", "|", ",", SPACES):
        rows = [_cut(line[:2000], delimiter) for line in lines if re.search(r"\d", line)]
        mashed = [any(_is_mashed(cell) for cell in row) for row in rows]
        good = [len(row) > 1 and any(map(is_number, row)) for row in rows]
        clean[delimiter] = sum(is_good and not is_bad for is_good, is_bad in zip(good, mashed, strict=True))
        spoilt[delimiter] = any(is_good and is_bad for is_good, is_bad in zip(good, mashed, strict=True))
    best = max(clean, key=lambda delimiter: clean[delimiter])
    if not clean[best]:  # a header alone
        return next((mark for mark in ";\t|," if any(mark in line for line in lines)), SPACES)
    spaced = clean[SPACES] > clean["\t"] and any(
        _is_mashed(c) for line in lines for c in _cut(line[:2000], "\t")
    )
    usable = (mark for mark in clean if not spoilt[mark] and not (mark == "\t" and spaced))
    return next((mark for mark in usable if 2 * clean[mark] >= clean[best]), best)


def _is_mashed(cell: str) -> bool:
    """Several numbers in one cell."""
    return not is_number(cell) and bool(re.fullmatch(r"[-+\d.eE]*\d[\s,;|]+[-+\d.eE\s,;|]+", cell[:200]))

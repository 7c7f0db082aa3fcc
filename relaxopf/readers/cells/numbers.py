"""Numbers as people and spreadsheets write them: decimal marks, thousands and missing values."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

import numpy as np

from relaxopf.model.arrays import Bools, Floats
from relaxopf.model.errors import InputError
from relaxopf.readers.cells.table import Table

_MISSING = {"", "-", "--", "–", "—", "na", "n/a", "#n/a", "n/e", "nan", "null", "none"}
_SPACE_GROUP = re.compile(r"(?<=\d)[ \xa0\u202f\u2009'’](?=\d{3}(?!\d))")
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_PLAIN = {m: re.compile(rf"[+-]?(\d+[{m}]?\d*|[{m}]\d+)([eE][+-]?\d+)?", re.ASCII) for m in ".,"}
_ONLY_PLAIN = {m: re.compile(rf"[0-9eE+\-{m}]*") for m in ".,"}
_GROUPED = {
    m: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{g}]\d{{3}})+([{m}]\d*)?", re.ASCII) for m, g in (".,", ",.")
}
_DIGITS = r"(?:\d++(?:[.,]\d*+)?|[.,]\d++)(?:e[-+]?\d++)?"
_COMPLEX = re.compile(
    rf"\(?(?:(?P<real>[-+]?{_DIGITS})\s*(?=[-+]))?(?P<sign>[-+]?)\s*"
    rf"(?:[ij]\s?\*?\s?(?P<after>{_DIGITS})|(?P<before>{_DIGITS})\s?\*?\s?[ij])\)?"
)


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


def complex_parts(cell: str) -> tuple[str, str] | None:
    """The real and the imaginary part of ``0.45+0.32i``, ``0.45 + j0.32`` or ``0.32j``, as text."""
    found = _COMPLEX.fullmatch(cell.replace("E", "e").replace("\u2212", "-"))
    return (found["real"] or "0", found["sign"] + (found["after"] or found["before"])) if found else None


def is_number(cell: str) -> bool:
    return any(character.isdigit() for character in cell) and (
        any(parse_number(cell, mark) is not None for mark in ".,") or complex_parts(cell) is not None
    )


def read_numbers(table: Table, columns: Sequence[int], *, decimal: str | None = None) -> Floats:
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
    return np.stack(values, axis=1) if values else np.empty((table.size, 0))


def parse_numbers(cells: list[str], decimal: str) -> tuple[Floats, Bools]:
    """The cells' numbers with NaN where there is none, and which cells are neither numbers nor missing."""
    if _ONLY_PLAIN[decimal].fullmatch("".join(cells)):
        with suppress(ValueError):
            plain = [float(cell.replace(",", ".") or "nan") for cell in cells]
            return np.array(plain), np.zeros(len(cells), bool)
    parsed = {cell: parse_number(cell, decimal) for cell in set(cells)}
    numbers = [parsed[cell] for cell in cells]
    return np.array(numbers, float), np.array([number is None for number in numbers], bool)


def uncomputed(table: Table, row: int, column: int) -> InputError:
    cause = f"{table.column(column)[row][:40]!r} is a formula that was never computed"
    mend = "Have Excel or LibreOffice recalculate and save the file, or write the value"
    return table.cell_error(row, column, cause, mend)


def not_a_number(table: Table, row: int, column: int, decimal: str) -> InputError:
    if table.column(column)[row].startswith("="):
        return uncomputed(table, row, column)
    cause = f"{table.column(column)[row][:40]!r} is not a number"
    mend = f"Write a plain number, with {decimal!r} as the decimal mark throughout"
    return table.cell_error(row, column, cause, mend)


def _marked_cells(table: Table, columns: Iterable[int]) -> Iterator[tuple[int, int, str]]:
    for column in columns:
        for row, cell in enumerate(table.column(column)):
            if "." in cell or "," in cell:
                yield row, column, cell


def decimal_mark(table: Table, columns: Sequence[int]) -> str:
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
    raise table.cell_error(row, column, cause, mend)

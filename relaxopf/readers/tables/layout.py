"""Which lines of a loose table are titles and headings, and which are its data."""

from __future__ import annotations

import re
from dataclasses import replace
from itertools import compress

import numpy as np

from relaxopf.model.errors import InputError
from relaxopf.readers.assemble import some
from relaxopf.readers.tables.cells import SPACES, Cells, is_number
from relaxopf.readers.tables.columns import (
    Columns,
    HeadingError,
    is_header,
    is_unit_row,
    read_columns,
    with_unit_row,
)
from relaxopf.readers.tables.quantities import BUS, POWERS, Quantity, meaning
from relaxopf.readers.text import TextTable, parse_number

SKIP_ROW = "Delete a row that is no data, or list its line under skip_rows in a study's [network]"
_HEADER_WITHIN = 60  # lines
_IDS = ("bus", "from", "to")
_WHOLE = re.compile(r"\d+([.,]0+)?")
_TOTAL = re.compile(r"(grand |sub-?)?(totals?|sum|summe|gesamt|σ|∑|合计|总计)\b\D*", re.IGNORECASE)


def header_row(cells: Cells, quantities: tuple[Quantity, ...]) -> int | None:
    """The last line that names the first quantity, above the first line of numbers."""
    found = None
    for at, row in enumerate(cells.rows[:_HEADER_WITHIN]):
        numbers = sum(map(is_number, row))
        if is_header(row, quantities) and not numbers:
            found = at if found is None or len(row) >= len(cells.rows[found]) else found
        elif numbers and (found is not None or 2 * numbers > len(row) > 1):
            break
    return found


def headed_table(cells: Cells, quantities: tuple[Quantity, ...]) -> TextTable:
    """A table whose own header names the columns."""
    at = header_row(cells, quantities)
    if at is None:
        cause = f"no header line with a column {quantities[0].name!r}" if cells.rows else "the file is empty"
        raise HeadingError(cause, cells.source)
    table = _table(cells, cells.rows[at], at + 1, quantities, "the header")
    return with_unit_row(replace(table, header_line=cells.lines[at]), quantities)


def named_table(
    cells: Cells, names: list[str], key: str, quantities: tuple[Quantity, ...], notes: list[str]
) -> TextTable:
    """A table whose columns the study names. Its own titles, header and units are passed over."""
    known = [meaning(name, quantities)[0] for name in names]
    start = next((at for at, row in enumerate(cells.rows) if _is_data(row, known)), len(cells.rows))
    header = header_row(cells, quantities)
    if header is not None and len(cells.rows[header]) == len(names):
        own = with_unit_row(_head(cells, header), quantities)
        notes += _disagreements(own, names, key, quantities)
        if len(own.rows) == 1 and not _is_subheading(own.rows[0]):
            start = header + 1
    table = _table(cells, [name or "#" for name in names], start, quantities, key)
    widest = max(map(len, cells.rows[start if header is None else header :]), default=len(names))
    if widest < len(names) and table.rows:
        cause = f"it has {widest} columns, and {key} names {len(names)}"
        raise InputError(cause, cells.source, mend="Name each of its columns, in their order")
    counting = ([str(number + first) for number in range(len(names))] for first in (0, 1))
    if table.rows and table.rows[0] in counting:
        notes.append(
            f"{cells.source}, line {table.lines[0]} is read as data; start a line of column numbers with #"
        )
    return table


def data_columns(
    table: TextTable, quantities: tuple[Quantity, ...], notes: list[str], branch: Columns | None = None
) -> Columns:
    """Without legends, which name no bus and give no value, and totals, at which no ``branch`` ends."""
    known = [(at, meaning(heading, quantities)[0]) for at, heading in enumerate(table.header)]
    ids = [at for at, quantity in known if quantity and quantity.name in _IDS]
    values = [at for at, quantity in known if quantity and quantity.units]
    buses = {end.casefold() for end in (*branch.text("from"), *branch.text("to"))} if branch else set()

    def is_data(row: list[str]) -> bool:
        if not ids or any(
            row[at] and (not _TOTAL.fullmatch(row[at]) or row[at].casefold() in buses) for at in ids
        ):
            return True
        has_value = any(is_number(row[at]) and row[at].strip("0.,") for at in values)
        return has_value and not any(map(_TOTAL.fullmatch, row))

    kept = [is_data(row) for row in table.rows]
    if ids and sum(kept) > 2 and kept[-1]:
        labels = [table.rows[-1][at].casefold() for at in ids]
        is_bus = all(labels) and (quantities is not BUS or labels[0] in buses or re.search(r"\d", labels[0]))
        kept[-1] = bool(is_bus) or not _ends_in_sums(list(compress(table.rows, kept)), values)
    if others := [line for line, stays in zip(table.lines, kept, strict=True) if not stays]:
        notes.append(f"{table.file}: left out, as a legend or a total: line {some(others)}")
    rows, lines = list(compress(table.rows, kept)), list(compress(table.lines, kept))
    return read_columns(replace(table, rows=rows, lines=lines), quantities)


def _ends_in_sums(rows: list[list[str]], columns: list[int]) -> bool:
    """Whether each number of the last row is the sum of its column."""
    numbers = np.array([[parse_number(row[at].replace(",", ".")) for at in columns] for row in rows], float)
    given = ~np.isnan(numbers[-1])
    return bool(numbers[-1, given].any()) and np.allclose(
        np.nansum(numbers[:-1], 0)[given], numbers[-1, given]
    )


def _head(cells: Cells, at: int) -> TextTable:
    """The header and the line below it."""
    header = cells.rows[at]
    below = [(row + [""] * len(header))[: len(header)] for row in cells.rows[at + 1 : at + 2]]
    if cells.delimiter == SPACES and below and "" in below[0]:  # nothing shows to which columns these belong
        below = []
    return TextTable(
        cells.source, cells.delimiter, header, cells.lines[at], below, cells.lines[at + 1 : at + 2]
    )


def _is_subheading(row: list[str]) -> bool:
    return sum(map(bool, row)) > 1 and not any(character.isdigit() for character in "".join(row))


def _is_data(row: list[str], known: list[Quantity | None]) -> bool:
    pairs = [(cell, quantity) for cell, quantity in zip(row, known, strict=False) if quantity]
    ids = [cell for cell, quantity in pairs if quantity.name in _IDS]
    values = [cell for cell, quantity in pairs if quantity.units]
    numbered = bool(ids) and all(_WHOLE.fullmatch(cell) for cell in ids)
    if any(map(is_number, values)):
        return numbered or all(map(is_number, filter(None, values))) or len(row) == len(known)
    return numbered and not re.fullmatch(r"\D*[^\W\d]\D*", "".join(values))  # not words alone


def _disagreements(own: TextTable, names: list[str], key: str, quantities: tuple[Quantity, ...]) -> list[str]:
    notes = []
    for heading, name in zip(own.header, names, strict=True):
        (said, unit), (named, named_unit) = meaning(heading, quantities), meaning(name, quantities)
        if said and named and (said is not named or unit not in (None, "", named_unit)):
            notes.append(f"{own.file}: the column headed {heading!r} is read as {name}, as {key} says")
    return notes


def _table(
    cells: Cells, header: list[str], start: int, quantities: tuple[Quantity, ...], by: str
) -> TextTable:
    """The lines from ``start``. Where spaces split them, a short line does not show which value it lacks."""
    known = [meaning(name, quantities)[0] for name in header]
    unloaded = len(header)  # a tie line leaves out the loads at the end
    while unloaded and (last := known[unloaded - 1]) and last.name in (*POWERS, "pf"):
        unloaded -= 1
    rows: list[list[str]] = []
    lines = []
    for row, line in zip(cells.rows[start:], cells.lines[start:], strict=True):
        if row in cells.rows[:start] and not any(map(is_number, row)):  # a header that is repeated
            continue
        if cells.delimiter == SPACES and not rows and len(row) < len(header) and is_unit_row(row, quantities):
            raise HeadingError(
                "nothing shows to which columns these units belong", cells.source, f"line {line}"
            )
        if cells.delimiter == "\t" and len(row) > len(header) == sum(map(bool, row)):  # aligned with tabs
            row = [cell for cell in row if cell]
        short = cells.delimiter == SPACES and len(row) not in (len(header), unloaded)
        if len(row) > len(header) or short:
            cause = f"it has {len(row)} values, and {by} names {len(header)} columns"
            mend = f'Name every column, or skip it with "". {SKIP_ROW}'
            raise InputError(cause, cells.source, f"line {line}", mend)
        rows.append(row + [""] * (len(header) - len(row)))
        lines.append(line)
    return TextTable(cells.source, cells.delimiter, header, lines[0] if lines else 1, rows, lines)

"""Which lines of a loose table are titles and headings, and which are its data."""

from __future__ import annotations

import re

import numpy as np

from relaxopf.model.errors import InputError
from relaxopf.readers.assemble import some
from relaxopf.readers.cells.numbers import is_number, parse_number
from relaxopf.readers.cells.split import HEADER_WITHIN, SPACES, LooseText
from relaxopf.readers.cells.table import HeaderError, Record, Table, table_of
from relaxopf.readers.tables.columns import Columns, is_header, is_unit_row, read_columns, with_unit_row
from relaxopf.readers.tables.quantities import BUS, POWERS, Quantity, meaning

SKIP_ROW = "Delete a row that is no data, or list its line under skip_rows in a study's [network]"
_IDS = ("bus", "from", "to")
_WHOLE = re.compile(r"\d+([.,]0+)?")
_TOTAL = re.compile(r"(grand |sub-?)?(totals?|sum|summe|gesamt|σ|∑|合计|总计)\b\D*", re.IGNORECASE)


def header_row(text: LooseText, quantities: tuple[Quantity, ...]) -> int | None:
    """The last row that names the first quantity, above the first row of numbers."""
    found = None
    for at, row in enumerate(text.rows[:HEADER_WITHIN]):
        numbers = sum(map(is_number, row))
        if is_header(row, quantities) and not numbers:
            found = at if found is None or len(row) >= len(text.rows[found]) else found
        elif numbers and (found is not None or 2 * numbers > len(row) > 1):
            break
    return found


def headed_table(text: LooseText, quantities: tuple[Quantity, ...]) -> Table:
    """A table whose header names the columns."""
    at = header_row(text, quantities)
    if at is None:
        cause = f"no header line with a column {quantities[0].name!r}" if text.rows else "the file is empty"
        raise HeaderError(cause, text.source)
    records = _aligned(text, text.rows[at], at + 1, quantities, "the header")
    return with_unit_row(table_of(text.source, text.delimiter, text.records[at], records), quantities)


def named_table(
    text: LooseText, names: list[str], key: str, quantities: tuple[Quantity, ...], notes: list[str]
) -> Table:
    """A table whose columns the study names. The file's titles, header and units are passed over."""
    known = [meaning(name, quantities)[0] for name in names]
    start = next((at for at, row in enumerate(text.rows) if _is_data(row, known)), len(text.rows))
    header = header_row(text, quantities)
    if header is not None and len(text.rows[header]) == len(names):
        head = with_unit_row(_head(text, header), quantities)
        notes += _disagreements(head, names, key, quantities)
        if head.size == 1 and not _is_subheading(head.row(0)):
            start = header + 1
    headings = [name or "#" for name in names]
    records = _aligned(text, headings, start, quantities, key)
    widest = max(map(len, text.rows[start if header is None else header :]), default=len(names))
    if widest < len(names) and records:
        cause = f"it has {widest} columns, and {key} names {len(names)}"
        raise InputError(cause, text.source, mend="Name each of its columns, in their order")
    first_line, first_row = records[0] if records else (1, [])
    if first_row in ([str(number + first) for number in range(len(names))] for first in (0, 1)):
        notes.append(
            f"{text.source}, line {first_line} is read as data; start a line of column numbers with #"
        )
    return table_of(text.source, text.delimiter, (first_line, headings), records)


def data_columns(
    table: Table, quantities: tuple[Quantity, ...], notes: list[str], branch: Columns | None = None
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

    kept = np.array([is_data(row) for row in table.rows()], bool)
    if ids and kept.sum() > 2 and kept[-1]:
        labels = [table.row(-1)[at].casefold() for at in ids]
        is_bus = all(labels) and (quantities is not BUS or labels[0] in buses or re.search(r"\d", labels[0]))
        kept[-1] = bool(is_bus) or not _ends_in_sums(table.take(kept).rows(), values)
    if not kept.all():
        notes.append(f"{table.file}: left out, as a legend or a total: line {some(table.lines[~kept])}")
    return read_columns(table.take(kept), quantities)


def _ends_in_sums(rows: list[list[str]], columns: list[int]) -> bool:
    """Whether each number of the last row is the sum of its column."""
    numbers = np.array([[parse_number(row[at].replace(",", ".")) for at in columns] for row in rows], float)
    given = ~np.isnan(numbers[-1])
    return bool(numbers[-1, given].any()) and np.allclose(
        np.nansum(numbers[:-1], 0)[given], numbers[-1, given]
    )


def _head(text: LooseText, at: int) -> Table:
    """The header and the row below it."""
    width = len(text.rows[at])
    below = [(line, row[:width]) for line, row in text.records[at + 1 : at + 2]]
    head = table_of(text.source, text.delimiter, text.records[at], below)
    is_unaligned = text.delimiter == SPACES and below and "" in head.row(0)  # which cell does it lack?
    return head.take(slice(0)) if is_unaligned else head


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


def _disagreements(head: Table, names: list[str], key: str, quantities: tuple[Quantity, ...]) -> list[str]:
    notes = []
    for heading, name in zip(head.header, names, strict=True):
        (said, unit), (named, named_unit) = meaning(heading, quantities), meaning(name, quantities)
        if said and named and (said is not named or unit not in (None, "", named_unit)):
            notes.append(f"{head.file}: the column headed {heading!r} is read as {name}, as {key} says")
    return notes


def _aligned(
    text: LooseText, header: list[str], start: int, quantities: tuple[Quantity, ...], by: str
) -> list[Record]:
    """The records from ``start``. Where spaces split them, a short one does not show what it lacks."""
    known = [meaning(name, quantities)[0] for name in header]
    unloaded = len(header)  # a tie line leaves out the loads at the end
    while unloaded and (last := known[unloaded - 1]) and last.name in (*POWERS, "pf"):
        unloaded -= 1
    records, is_spaced = list[Record](), text.delimiter == SPACES
    for line, row in text.records[start:]:
        if row in text.rows[:start] and not any(map(is_number, row)):  # a header that is repeated
            continue
        if is_spaced and not records and len(row) < len(header) and is_unit_row(row, quantities):
            cause = "nothing shows to which columns these units belong"
            raise HeaderError(cause, text.source, f"line {line}")
        if text.delimiter == "\t" and len(row) > len(header) == sum(map(bool, row)):  # aligned with tabs
            row = [cell for cell in row if cell]
        short = is_spaced and len(row) not in (len(header), unloaded)
        if len(row) > len(header) or short:
            cause = f"it has {len(row)} values, and {by} names {len(header)} columns"
            mend = f'Name every column, or skip it with "". {SKIP_ROW}'
            raise InputError(cause, text.source, f"line {line}", mend)
        records.append((line, row))
    return records

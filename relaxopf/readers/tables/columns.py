"""A table whose headers name a quantity and its unit, as in ``R (ohm)`` or ``p_kw``."""

from __future__ import annotations

import difflib
import re
from dataclasses import dataclass, replace

import numpy as np

from relaxopf.model.arrays import Bools, Floats
from relaxopf.model.errors import InputError
from relaxopf.readers.cells.numbers import complex_parts, read_numbers, uncomputed
from relaxopf.readers.cells.table import HeaderError, Table
from relaxopf.readers.tables.quantities import Quantity, is_remark, meaning, squeezed

_BLANK = ("", "-", "--", "–", "—")


@dataclass(frozen=True, eq=False)
class Columns:
    """The known columns of a table, by the first name of their quantity."""

    table: Table
    index: dict[str, int]
    unit: dict[str, str]
    values: dict[str, Floats]  # times the unit's factor; NaN where the cell is blank

    def __contains__(self, name: str) -> bool:
        return name in self.index

    def text(self, name: str) -> list[str]:
        return self.table.column(self.index[name]) if name in self else [""] * self.table.size

    def numbers(self, name: str, blank: float = np.nan) -> Floats:
        values = self.values.get(name, np.full(self.table.size, np.nan))
        return np.where(np.isnan(values), blank, values)

    def refuse(self, wrong: Bools | list[bool], name: str, cause: str, mend: str = "Correct it") -> None:
        if np.any(wrong):
            row = int(np.argmax(wrong))
            shown = repr(self.text(name)[row][:40]) if self.text(name)[row] else "an empty cell"
            raise self.table.cell_error(row, self.index[name], f"{shown} {cause}", mend)

    def require(self, name: str, example: str, why: str = "") -> None:
        if name not in self:
            raise self.table.error(f"no column gives {name}{why}", f"Add one such as {example}", HeaderError)


def is_header(cells: list[str], quantities: tuple[Quantity, ...]) -> bool:
    """Whether these cells name, among others, the first of ``quantities``."""
    return len(cells) > 1 and any(meaning(cell, quantities[:1])[1] is not None for cell in cells)


def read_columns(table: Table, quantities: tuple[Quantity, ...]) -> Columns:
    """Any unknown column is refused."""
    table = _with_real_columns(table, quantities)
    index: dict[str, int] = {}
    units, factors = {}, {}
    for at, heading in enumerate(table.header):
        if is_remark(heading) or (not heading and (at == 0 or not any(table.column(at)))):
            continue
        quantity, unit = meaning(heading, quantities)
        if quantity is None or unit is None:
            cause, mend = unknown_heading(heading, quantities)
            mend += "" if quantity else ". Start a remark's header with #"
            raise HeaderError(cause, table.file, f"line {table.header_line}, column {at + 1}", mend)
        if quantity.name in index:
            cause = f"{table.header[index[quantity.name]]!r} and {heading!r} give the same quantity"
            raise table.error(cause, "Keep one of them", HeaderError)
        for row, cell in enumerate(table.column(at)):
            if cell.startswith("="):
                raise uncomputed(table, row, at)
        index[quantity.name], units[quantity.name] = at, unit
        if quantity.units:
            factors[quantity.name] = quantity.units[unit]
    numbers = read_numbers(table, [index[name] for name in factors]) * list(factors.values())
    columns = Columns(table, index, units, dict(zip(factors, numbers.T, strict=True)))
    for name, values in columns.values.items():
        usable = (np.abs(values) < 1e30) | ((values == np.inf) & (name == "rating"))
        columns.refuse(~usable & ~np.isin(columns.text(name), _BLANK), name, "is not a finite number")
    return columns


def _with_real_columns(table: Table, quantities: tuple[Quantity, ...]) -> Table:
    """``z`` becomes ``r`` and ``x``, a complex ``s`` becomes ``p`` and ``q``, and ``x`` loses its i."""
    for at, heading in enumerate(table.header):
        quantity, unit = meaning(heading, quantities)
        if quantity is None or unit is None or quantity.name not in ("z", "s", "x", "q", "b"):
            continue
        pairs = [(complex_parts(cell), cell) for cell in table.column(at)]
        if quantity.name in ("x", "q", "b"):
            cells = [parts[1] if parts and not parts[0].strip("-+0.,") else cell for parts, cell in pairs]
            table = table.with_column(heading, cells, at)
        elif any(parts for parts, _ in pairs):
            powers = f"p_{unit.replace('va', 'w')}", f"q_{unit.replace('va', 'var')}"
            first, second = (f"r_{unit}", f"x_{unit}") if quantity.name == "z" else powers
            split = [parts or (cell, cell and "0") for parts, cell in pairs]
            table = table.with_column(first, [real for real, _ in split], at)
            table = table.with_column(second, [imaginary for _, imaginary in split])
        elif quantity.name == "z" and table.size:
            mend = 'Write r + xi, such as 0.45+0.32i, or give r and x and skip this column with ""'
            raise InputError(f"the column {heading!r} holds no complex impedance", table.file, mend=mend)
    return table


def is_unit_row(cells: list[str], quantities: tuple[Quantity, ...]) -> bool:
    units = {squeezed(unit) for quantity in quantities for unit in quantity.units if len(unit) > 1}
    return bool(units & set(map(squeezed, cells))) and not re.search(r"\d", "".join(cells))


def with_unit_row(table: Table, quantities: tuple[Quantity, ...]) -> Table:
    """Move a row of units below the header into it."""
    if not table.size or not is_unit_row(table.row(0), quantities):
        return table
    pairs = zip(table.header, map(squeezed, table.row(0)), strict=True)
    header = [name if squeezed(name).endswith(unit) else f"{name} ({unit})" for name, unit in pairs]
    return replace(table.take(slice(1, None)), header=header)


def unknown_heading(heading: str, quantities: tuple[Quantity, ...]) -> tuple[str, str]:
    """The cause and the mend."""
    quantity, _ = meaning(heading.removesuffix("?"), quantities)
    if quantity:
        return f"{heading!r} has no known unit", f"Write {' or '.join(quantity.headings)}"
    known = [choice for quantity in quantities for choice in quantity.headings]
    near = difflib.get_close_matches(heading.lower(), known, 1)
    mend = f"Did you mean {near[0]}?" if near else f"Use {', '.join(q.headings[0] for q in quantities)}"
    return f"{heading[:40]!r} is not a known column", mend

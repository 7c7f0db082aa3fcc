"""Complex numbers in a table: an impedance or a load in one column, and a reactance written as ``0.32i``."""

from __future__ import annotations

import re
from dataclasses import replace

from relaxopf.model.errors import InputError
from relaxopf.readers.tables.quantities import Quantity, meaning
from relaxopf.readers.text import TextTable

_DIGITS = r"(?:\d++(?:[.,]\d*+)?|[.,]\d++)(?:e[-+]?\d++)?"
_COMPLEX = re.compile(
    rf"\(?(?:(?P<real>[-+]?{_DIGITS})\s*(?=[-+]))?(?P<sign>[-+]?)\s*"
    rf"(?:[ij]\s?\*?\s?(?P<after>{_DIGITS})|(?P<before>{_DIGITS})\s?\*?\s?[ij])\)?"
)


def complex_parts(cell: str) -> tuple[str, str] | None:
    """The real and the imaginary part of ``0.45+0.32i``, ``0.45 + j0.32`` or ``0.32j``, as text."""
    found = _COMPLEX.fullmatch(cell.replace("E", "e").replace("\u2212", "-"))
    return (found["real"] or "0", found["sign"] + (found["after"] or found["before"])) if found else None


def with_real_columns(table: TextTable, quantities: tuple[Quantity, ...]) -> TextTable:
    """``z`` becomes ``r`` and ``x``, a complex ``s`` becomes ``p`` and ``q``, and ``x`` loses its i."""
    header, columns = list(table.header), [table.column(at) for at in range(len(table.header))]
    for at, heading in enumerate(table.header):
        quantity, unit = meaning(heading, quantities)
        if quantity is None or unit is None or quantity.name not in ("z", "s", "x", "q", "b"):
            continue
        parts = [complex_parts(cell) for cell in columns[at]]
        if quantity.name in ("x", "q", "b"):
            pairs = zip(parts, columns[at], strict=True)
            columns[at] = [part[1] if part and not part[0].strip("-+0.,") else cell for part, cell in pairs]
        elif any(parts):
            powers = f"p_{unit.replace('va', 'w')}", f"q_{unit.replace('va', 'var')}"
            header[at], second = (f"r_{unit}", f"x_{unit}") if quantity.name == "z" else powers
            split = [part or (cell, cell and "0") for part, cell in zip(parts, columns[at], strict=True)]
            header.append(second)
            columns[at] = [real for real, _ in split]
            columns.append([imaginary for _, imaginary in split])
        elif quantity.name == "z" and table.rows:
            mend = 'Write r + xi, such as 0.45+0.32i, or give r and x and skip this column with ""'
            raise InputError(f"the column {heading!r} holds no complex impedance", table.file, mend=mend)
    return replace(table, header=header, rows=[list(row) for row in zip(*columns, strict=True)])

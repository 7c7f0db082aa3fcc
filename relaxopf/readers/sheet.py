"""What a worksheet shows where its stored values differ: merged cells, uncomputed formulas and per cent."""

from __future__ import annotations

import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any
from xml.etree.ElementTree import iterparse

from relaxopf.readers.assemble import some

Row = list[Any]

_FORMULA_OR_MERGE = re.compile(rb"[<:](?:f[\s/>]|mergeCell\s)|\0")  # zeros are those of UTF-16
_LITERAL = re.compile(r'"[^"]*"|[\\_*].|\[[^\]]*\]')  # in a number format
_STARTS_AS_NUMBER = re.compile(r"\s*[-+.]?\d")


@dataclass
class Area:
    """A rectangle of cells. Rows count from 1 and columns from 0."""

    name: str
    rows: range
    columns: range
    value: Any = None


@dataclass
class Markup:
    merged: list[Area] = field(default_factory=list)
    uncomputed: list[Area] = field(default_factory=list)  # each with its formula


def read_markup(xml: bytes, recalculates: bool) -> Markup:
    """A workbook that ``recalculates`` on opening may hold 0 or nothing in place of each result."""
    from openpyxl.utils import get_column_letter

    markup, row = Markup(), 0
    if not _FORMULA_OR_MERGE.search(xml):
        return markup
    for _, element in iterparse(io.BytesIO(xml)):
        if element.tag.endswith("}mergeCell"):
            markup.merged.append(_area(element.attrib["ref"]))
        elif element.tag.endswith("}row"):
            row, space = int(float(element.get("r", row + 1))), element.tag.removesuffix("row")
            for column, cell in enumerate(element, 1):
                if (formula := cell.find(space + "f")) is None:
                    continue
                result = cell.findtext(space + "v", cell.findtext(f"{space}is/{space}t"))
                is_text = cell.get("t") in ("str", "inlineStr") and result is not None
                stored = (result or "").strip()
                if stored in ("", "0", "0.0") if recalculates else not (stored or is_text):
                    coordinate = cell.get("r") or f"{get_column_letter(column)}{row}"
                    name = formula.get("ref", coordinate) if formula.get("t") == "array" else coordinate
                    markup.uncomputed.append(_area(name, f"={(formula.text or '').strip()}"))
            element.clear()
    return markup


def _area(name: str, value: Any = None) -> Area:
    from openpyxl.utils import range_boundaries

    left, top, right, bottom = range_boundaries(name)
    return Area(name, range(top, bottom + 1), range(left - 1, right), value)


def _with_areas(rows: Iterable[Row], areas: list[Area]) -> Iterator[tuple[int, Row, list[Area]]]:
    """Each row with its number and the areas that cross it, and long enough to hold them."""
    waiting = sorted(areas, key=lambda area: -area.rows.start)
    crossing: list[Area] = []
    for number, row in enumerate(rows, 1):
        while waiting and waiting[-1].rows.start <= number:
            crossing.append(waiting.pop())
        if crossing := [area for area in crossing if number in area.rows]:
            row += [None] * (max(area.columns.stop for area in crossing) - len(row))
        yield number, row, crossing


def with_formulas(rows: Iterable[Row], uncomputed: list[Area]) -> Iterator[Row]:
    """A formula's text stands for its missing result, so that only a column that is read is refused."""
    for _, row, areas in _with_areas(rows, uncomputed):
        for area in areas:
            row[area.columns.start : area.columns.stop] = [area.value] * len(area.columns)
        yield row


def with_merged(rows: Iterable[Row], merged: list[Area], notes: list[str]) -> Iterator[Row]:
    """A merged value holds for each of its cells in a row of data. A title or heading stays in its first."""
    spread: dict[str, None] = {}
    for number, row, areas in _with_areas(rows, merged):
        for area in areas:
            first = number == area.rows.start
            area.value = row[area.columns.start] if first else area.value
            for column in area.columns[first:]:
                row[column] = None
        filled = [(column, value) for column, value in enumerate(row) if value is not None] if areas else []
        for area in areas:
            beside = [value for column, value in filled if column not in area.columns]
            if area.value is not None and beside and any(map(_is_datum, [area.value, *beside])):
                row[area.columns.start : area.columns.stop] = [area.value] * len(area.columns)
                spread[area.name] = None
        yield row
    if spread:
        notes.append(f"each of the merged cells {some(spread)} is read as holding the whole value")


def _is_datum(value: Any) -> bool:
    return value is not None and (not isinstance(value, str) or bool(_STARTS_AS_NUMBER.match(value)))


def with_per_cent(rows: Iterable[tuple[Any, ...]], mark: str, notes: list[str]) -> Iterator[Row]:
    """The values of openpyxl's cells. One shown as 95% is 95 below a heading with ``mark``, else 0.95."""
    headed: set[int] = set()
    examples: dict[int, str] = {}
    for cells in rows:
        row = [cell.value for cell in cells]
        if not any(map(_is_datum, row)):
            texts = {column: value for column, value in enumerate(row) if value}
            is_title = len(texts) == 1 and len(*texts.values()) > len("(in %)")
            headed |= {column for column, text in texts.items() if mark in text and not is_title}
        for column, cell in enumerate(cells):
            if type(cell.value) in (int, float) and "%" in _LITERAL.sub("", cell.number_format):
                shown = float(Decimal(repr(cell.value)) * 100)
                row[column] = shown if column in headed else cell.value
                if column not in examples:
                    examples[column] = f"{shown:g}% in {cell.coordinate} as {row[column]:g}"
        yield row
    if examples:
        notes.append(f"cells shown as per cent are read like {some(examples.values())}")

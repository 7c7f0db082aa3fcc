"""A series file's columns: which is which, and their cells as stamps and numbers."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from difflib import get_close_matches
from pathlib import Path

import numpy as np

from relaxopf.model.arrays import Bools, Floats, Ints
from relaxopf.model.errors import InputError
from relaxopf.readers.series.cells import FIRST_COLUMNS, Cells, loose
from relaxopf.readers.series.parts import part_columns, part_named
from relaxopf.readers.series.sources import TIME_SPELLING, Source, Wanted, or_persistence
from relaxopf.readers.text import decimal_mark, not_a_number, parse_number, parse_numbers
from relaxopf.study.load import Study
from relaxopf.study.messages import listed, suggest
from relaxopf.study.series_keys import OPTIONAL_COLUMNS, Layout

_TIME_HEADINGS = ("time", "timestamp", "datetime", "date", "date and time")
_PERIOD_HEADINGS = ("period", "periode", "settlementperiod", "tradingperiod")
_TIME_WITH_UNIT = re.compile(r"time[\s_(\[]+(s|min|h)[)\]]?", re.IGNORECASE)
_LIKE_A_TIME = re.compile(r"\d+([-/.: ]\w+[-/.: ]\d.*|:\d\d|[\d.,]*|(?<=\d{8})[ :_T-]\d+)")
_DAMAGED = re.compile(r"\d|^#(?!N/A)")  # a cell that was meant as a number


@dataclass(frozen=True)
class Found:
    """A column in its file."""

    wanted: Wanted
    index: int
    labels: tuple[str, ...]  # its heading, and what stands between that and the data, such as a unit


@dataclass(frozen=True, eq=False)
class Rows:
    """The lines of a source that hold a time or a value."""

    cells: Cells
    layout: Layout
    columns: list[Found]
    time_columns: list[int]
    period_column: int | None
    decimal: str
    lines: Ints
    stamps: list[str]
    values: Floats  # lines x columns, as written; NaN where missing or bad
    bad: Bools  # cells that are neither a number nor a mark of a missing one

    @property
    def file(self) -> Path:
        return self.cells.file

    @property
    def blank(self) -> Bools:
        return np.asarray((np.isnan(self.values) & ~self.bad).all(axis=1))

    @property
    def time_unit(self) -> str | None:
        named = _TIME_WITH_UNIT.fullmatch(self.cells.header[self.time_columns[0]])
        return self.layout.time_unit or (named[1].lower() if named else None)

    def when(self, row: int) -> str:
        if self.period_column is None:
            return self.stamps[row]
        return f"{self.stamps[row]} period {self.cells.row(row)[self.period_column]}"

    def error(self, row: int, cause: str, mend: str) -> InputError:
        return InputError(cause, self.file, f"line {self.lines[row]}", mend)

    def bad_cell(self, row: int, at: int) -> InputError:
        error = not_a_number(self.cells, row, self.columns[at].index, self.decimal)
        mend = f"{error.mend}. If it marks a missing value, list it in series.missing in the study"
        return InputError(error.cause, error.file, error.place, mend)

    def take(self, index: Ints) -> Rows:
        stamps = [self.stamps[row] for row in index.tolist()]
        arrays = {"lines": self.lines[index], "values": self.values[index], "bad": self.bad[index]}
        return replace(self, cells=self.cells.take(index), stamps=stamps, **arrays)  # type: ignore[arg-type]


def headings_of(source: Source) -> list[str | int]:
    """All that the source asks of its file. Only the numbers of its values say how wide that must be."""
    times = _as_list(source.layout.time) or list(_TIME_HEADINGS)
    named = [*times, *_as_list(source.layout.period), *source.where]
    keep_numbers = not source.own_file or "time" in source.own_keys
    return [
        *(each for each in named if keep_numbers or isinstance(each, str)),
        *(c.heading for c in source.columns),
    ]


def columns_to_keep(sources: list[Source]) -> Callable[[int, str], bool]:
    """Tells by its index and heading whether these sources may read a column of their file."""
    named = set(map(loose, _TIME_HEADINGS))
    for source in sources:
        times = (*_as_list(source.layout.time), *_as_list(source.layout.period))
        named |= {loose(str(each)) for each in (*headings_of(source), *times)}
    return lambda at, heading: bool(
        at < FIRST_COLUMNS
        or {loose(heading), str(at + 1)} & named
        or part_named(heading)
        or _TIME_WITH_UNIT.fullmatch(heading)
    )


def read_rows(cells: Cells, source: Source, study: Study, notes: list[str]) -> Rows | None:
    """None if the source has only optional columns, and the file none of them."""
    _check_header(cells, source)
    taken = headings_of(source)
    optional = {c.name: _optional(cells, c, taken) for c in source.columns if not c.required}
    present = [wanted for wanted in source.columns if wanted.required or optional[wanted.name] is not None]
    if not present:
        return None
    layout = _own_layout(cells, source)
    time_columns, period = _time_columns(cells, layout, taken, notes)
    indices = [
        _require(cells, c.heading, taken, f"series.columns.{c.name}", or_persistence(c, study))
        for c in present
    ]
    for heading, value in source.where.items():
        cells = cells.picked(_where_column(cells, heading, source), value)

    first, stop = _data_rows(cells, time_columns[0], indices, notes)
    above = [cells.row(row) for row in range(min(first, 3))]
    columns = [
        Found(wanted, at, (cells.header[at], *(row[at] for row in above)))
        for wanted, at in zip(present, indices, strict=True)
    ]
    cells = cells.take(slice(first, stop))
    stamps = [" ".join(row) for row in zip(*time_cells(cells, time_columns, layout), strict=True)]
    decimal = layout.decimal or _decimal_mark(cells, indices)
    values, bad = _numbers(cells, indices, layout, decimal)
    rows = Rows(cells, layout, columns, time_columns, period, decimal, cells.lines, stamps, values, bad)
    kept = ~rows.blank | [bool(stamp.strip()) for stamp in stamps]
    return rows if kept.all() else rows.take(np.flatnonzero(kept))


def unused_notes(cells: Cells, sources: list[Source], all_rows: list[Rows], read: set[str]) -> list[str]:
    """Of one file. ``read`` are the names of the columns that were found, in any file."""
    used = {at for rows in all_rows for at in (*rows.time_columns, rows.period_column)}
    used |= {column.index for rows in all_rows for column in rows.columns}
    used |= {_where_column(cells, heading, source) for source in sources for heading in source.where}
    unused = [cell for at, cell in enumerate(cells.header) if cell and at not in used]
    notes = [f"columns that are not used: {listed(map(repr, unused))}"] if unused else []
    absent = [name for name in OPTIONAL_COLUMNS if name not in read]
    for cell in (cell for cell in unused if cell not in absent):  # a column of the very name is empty
        for name in get_close_matches(cell.lower(), absent, 1, 0.75):
            notes.append(f"if column {cell!r} means {name}, give it as series.columns.{name} in the study")
    return notes


def _as_list(headings: str | int | list[str | int] | None) -> list[str | int]:
    return headings if isinstance(headings, list) else [headings] if headings else []


def _check_header(cells: Cells, source: Source) -> None:
    """A first line of data must not be lost as a header."""
    time = (_as_list(source.layout.time) or [1])[0]
    cell = cells.header[time - 1] if isinstance(time, int) and time <= len(cells.header) else ""
    named = any(
        isinstance(each, str) and loose(each) in map(loose, cells.header) for each in headings_of(source)
    )
    if cells.header_line and not named and _LIKE_A_TIME.fullmatch(cell):
        mend = "Set series.header = false in the study, and give each column by its number"
        raise cells.error("this line holds values, not headings", mend)


def _own_layout(cells: Cells, source: Source) -> Layout:
    """A column's own file need not have the time columns that ``[series]`` names."""
    layout = source.layout
    if not source.own_file:
        return layout
    for key, dropped in (("time", ("time", *TIME_SPELLING)), ("period", ("period", "period_s"))):
        lacking = any(cells.find(heading, []) is None for heading in _as_list(getattr(layout, key)))
        if lacking and key not in source.own_keys:
            layout = layout.model_copy(update=dict.fromkeys(set(dropped) - source.own_keys))
    return layout


def _optional(cells: Cells, wanted: Wanted, taken: list[str | int]) -> int | None:
    column = cells.find(wanted.heading, taken)
    return column if column is not None and any(cells.column(column)) else None


def _require(cells: Cells, heading: str | int, taken: list[str | int], key: str, advice: str = "") -> int:
    column = cells.find(heading, taken)
    if column is not None:
        return column
    if isinstance(heading, int) or not cells.header_line:
        mend = f"Give a number from 1 to {len(cells.header)} as {key} in the study{advice}"
        raise cells.error(f"there is no column {heading!r}", mend)
    others = [repr(cell) for cell in cells.header if cell and cell not in taken]
    hint = f"Other columns: {listed(others)}" if others else ""
    if not key.endswith(f".{heading}"):
        hint = suggest(heading, filter(None, cells.header))
    mend = f"Give its heading or number as {key} in the study{advice}. {hint}".strip()
    raise cells.error(f"there is no column {heading!r}", mend)


def _where_column(cells: Cells, heading: str, source: Source) -> int:
    by_number = re.fullmatch(r"[1-9][0-9]{0,5}", heading) and heading not in cells.header
    key = f"a key of series.columns.{source.columns[0].name}.where"
    return _require(cells, int(heading) if by_number else heading, [], key)


def _time_columns(
    cells: Cells, layout: Layout, taken: list[str | int], notes: list[str]
) -> tuple[list[int], int | None]:
    """The columns of the time, and the one that counts periods."""
    period = _require(cells, layout.period, taken, "series.period") if layout.period else None
    columns = [_require(cells, heading, taken, "series.time") for heading in _as_list(layout.time)]
    columns = columns or _usual_time_columns(cells, period is not None)
    if period is None and len(columns) > 1 and not layout.time_format:
        heading, counts = cells.header[columns[-1]], set(cells.column(columns[-1]))
        if loose(heading) in _PERIOD_HEADINGS and "1" in counts and "0" not in counts:
            period = columns[-1]
            notes.append(f"column {heading!r} was taken to count the steps of a day from 1")
    if columns == [period]:
        raise cells.error("the time and the period are one column", "Give the date's column as series.time")
    return [column for column in columns if column != period], period


def _usual_time_columns(cells: Cells, with_period: bool) -> list[int]:
    """The column of stamps, with the column of dates before it if it holds only the time of day."""
    if not cells.header_line:
        return [0]
    found = {name: at for name in _TIME_HEADINGS if (at := cells.find(name, [])) is not None}
    others = [at for at, cell in enumerate(cells.header) if _TIME_WITH_UNIT.fullmatch(cell)]
    parts = part_columns(cells.header)
    if with_period and ("date" in found or parts):
        of_date = [at for at in parts if part_named(cells.header[at]) in ("year", "month", "day")]
        return [found["date"]] if "date" in found else of_date
    index_is_time = not cells.header[0] and not "".join(cells.take(slice(5)).column(0)).isdigit()
    if parts and not (found or others or index_is_time):
        return parts
    if not cells.header[0]:  # as pandas writes an index without a name
        others.append(0)
    first = [*found.values(), *others][0] if found or others else _require(cells, "time", [], "series.time")
    clocks = any(re.match(r"\d+:", cell) for cell in cells.take(slice(5)).column(first))
    return [found["date"], first] if found.get("date", first) != first and clocks else [first]


def _data_rows(cells: Cells, time: int, columns: list[int], notes: list[str]) -> tuple[int, int]:
    """Without what stands above and below the data: units, totals, a source, empty future rows."""

    def holds_data(row: list[str]) -> bool:
        labelled = row[time] and not re.search(r"\d", row[time])
        numbers = (parse_number(row[column], mark) for column in columns for mark in ".,")
        if _LIKE_A_TIME.fullmatch(row[time]) and any(_DAMAGED.search(row[column]) for column in columns):
            return True
        return not labelled and any(number is not None and not np.isnan(number) for number in numbers)

    count = len(cells.chosen)
    first = next((row for row in range(count) if holds_data(cells.row(row))), None)
    if first is None:
        mend = "Add lines with a time and plain numbers, without units, or check series.time in the study"
        raise cells.error(f"no line {'below the header ' * bool(cells.header_line)}holds data", mend)
    stop = 1 + next(row for row in reversed(range(count)) if holds_data(cells.row(row)))
    for lines, side in ((cells.lines[:first], "above"), (cells.lines[stop:], "below")):
        if len(lines):
            which = f"lines {lines[0]} to {lines[-1]}" if len(lines) > 1 else f"line {lines[0]}"
            notes.append(f"left out, as text or empty rows {side} the data: {which}")
    return first, stop


def time_cells(cells: Cells, columns: list[int], layout: Layout) -> list[list[str]]:
    parts = [cells.column(column) for column in columns]
    if len(parts) > 1 and not layout.time_format:  # a year or an hour may be written as 2024.0
        whole = {cell: re.sub(r"^(\d+)[.,]0$", r"\1", cell) for part in parts for cell in set(part)}
        parts = [[whole[cell] for cell in part] for part in parts]
    return parts


def _decimal_mark(cells: Cells, columns: list[int]) -> str:
    try:
        return decimal_mark(cells, list(dict.fromkeys(columns)))
    except InputError as error:
        mend = 'Set series.decimal in the study to "." or ","'
        raise InputError(error.cause, error.file, error.place, mend) from None


def _numbers(cells: Cells, columns: list[int], layout: Layout, decimal: str) -> tuple[Floats, Bools]:
    words = {mark.strip().lower() for mark in layout.missing if isinstance(mark, str)}
    parsed = {}
    for column in set(columns):
        texts = cells.column(column)
        parsed[column] = parse_numbers(
            ["" if t.lower() in words else t for t in texts] if words else texts, decimal
        )
    values, bad = (np.stack([parsed[column][part] for column in columns], axis=1) for part in (0, 1))
    values[np.isin(values, [mark for mark in layout.missing if not isinstance(mark, str)])] = np.nan
    return values, bad

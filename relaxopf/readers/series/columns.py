"""A series file's columns: which is which, and their cells as stamps and numbers."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from difflib import get_close_matches
from pathlib import Path

import numpy as np

from relaxopf.model.arrays import Bools, Floats, Ints
from relaxopf.model.errors import InputError
from relaxopf.readers.cells.numbers import decimal_mark, not_a_number, parse_number, parse_numbers
from relaxopf.readers.cells.table import ColumnTest, HeaderError, Table
from relaxopf.readers.series.parts import part_columns, part_named
from relaxopf.readers.series.sources import TIME_SPELLING, Source, Wanted, or_persistence
from relaxopf.readers.series.table import FIRST_COLUMNS, find_column, heading_key, rows_with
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

    table: Table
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
        return Path(self.table.file)

    @property
    def blank(self) -> Bools:
        return np.asarray((np.isnan(self.values) & ~self.bad).all(axis=1))

    @property
    def time_unit(self) -> str | None:
        named = _TIME_WITH_UNIT.fullmatch(self.table.header[self.time_columns[0]])
        return self.layout.time_unit or (named[1].lower() if named else None)

    def when(self, row: int) -> str:
        if self.period_column is None:
            return self.stamps[row]
        return f"{self.stamps[row]} period {self.table.row(row)[self.period_column]}"

    def error(self, row: int, cause: str, mend: str) -> InputError:
        return InputError(cause, self.file, f"line {self.lines[row]}", mend)

    def bad_cell(self, row: int, at: int) -> InputError:
        error = not_a_number(self.table, row, self.columns[at].index, self.decimal)
        mend = f"{error.mend}. If it marks a missing value, list it in series.missing in the study"
        return InputError(error.cause, error.file, error.place, mend)

    def take(self, index: Ints) -> Rows:
        stamps = [self.stamps[row] for row in index.tolist()]
        arrays = {"lines": self.lines[index], "values": self.values[index], "bad": self.bad[index]}
        return replace(self, table=self.table.take(index), stamps=stamps, **arrays)  # type: ignore[arg-type]


def headings_of(source: Source) -> list[str | int]:
    """All that the source asks of its file. Only the numbers of its values say how wide that must be."""
    times = _as_list(source.layout.time) or list(_TIME_HEADINGS)
    named = [*times, *_as_list(source.layout.period), *source.where]
    keep_numbers = not source.own_file or "time" in source.own_keys
    return [
        *(each for each in named if keep_numbers or isinstance(each, str)),
        *(c.heading for c in source.columns),
    ]


def columns_to_keep(sources: list[Source]) -> ColumnTest:
    """Tells by its index and heading whether these sources may read a column of their file."""
    named = set(map(heading_key, _TIME_HEADINGS))
    for source in sources:
        times = (*_as_list(source.layout.time), *_as_list(source.layout.period))
        named |= {heading_key(str(each)) for each in (*headings_of(source), *times)}
    return lambda at, heading: bool(
        at < FIRST_COLUMNS
        or {heading_key(heading), str(at + 1)} & named
        or part_named(heading)
        or _TIME_WITH_UNIT.fullmatch(heading)
    )


def read_rows(table: Table, source: Source, study: Study, notes: list[str]) -> Rows | None:
    """None if the source has only optional columns, and the file none of them."""
    _check_header(table, source)
    taken = headings_of(source)
    present = [wanted for wanted in source.columns if wanted.required or _is_filled(table, wanted, taken)]
    if not present:
        return None
    layout = _file_layout(table, source)
    time_columns, period = _time_columns(table, layout, taken, notes)
    indices = [
        _require(table, c.heading, taken, f"series.columns.{c.name}", or_persistence(c, study))
        for c in present
    ]
    for heading, value in source.where.items():
        table = rows_with(table, _where_column(table, heading, source), value)

    first, stop = _data_rows(table, time_columns[0], indices, notes)
    above = [table.row(row) for row in range(min(first, 3))]
    columns = [
        Found(wanted, at, (table.header[at], *(row[at] for row in above)))
        for wanted, at in zip(present, indices, strict=True)
    ]
    table = table.take(slice(first, stop))
    stamps = [" ".join(row) for row in zip(*time_cells(table, time_columns, layout), strict=True)]
    decimal = layout.decimal or _decimal_mark(table, indices)
    values, bad = _numbers(table, indices, layout, decimal)
    rows = Rows(table, layout, columns, time_columns, period, decimal, table.lines, stamps, values, bad)
    kept = ~rows.blank | [bool(stamp.strip()) for stamp in stamps]
    return rows if kept.all() else rows.take(np.flatnonzero(kept))


def unused_notes(table: Table, sources: list[Source], all_rows: list[Rows], read: set[str]) -> list[str]:
    """Of one file. ``read`` are the names of the columns that were found, in any file."""
    used = {at for rows in all_rows for at in (*rows.time_columns, rows.period_column)}
    used |= {column.index for rows in all_rows for column in rows.columns}
    used |= {_where_column(table, heading, source) for source in sources for heading in source.where}
    unused = [cell for at, cell in enumerate(table.header) if cell and at not in used]
    notes = [f"columns that are not used: {listed(map(repr, unused))}"] if unused else []
    absent = [name for name in OPTIONAL_COLUMNS if name not in read]
    for cell in (cell for cell in unused if cell not in absent):  # a column of the very name is empty
        for name in get_close_matches(cell.lower(), absent, 1, 0.75):
            notes.append(f"if column {cell!r} means {name}, give it as series.columns.{name} in the study")
    return notes


def _as_list(headings: str | int | list[str | int] | None) -> list[str | int]:
    return headings if isinstance(headings, list) else [headings] if headings else []


def _check_header(table: Table, source: Source) -> None:
    """A first line of data must not be lost as a header."""
    time = (_as_list(source.layout.time) or [1])[0]
    cell = table.header[time - 1] if isinstance(time, int) and time <= len(table.header) else ""
    named = any(
        isinstance(each, str) and heading_key(each) in map(heading_key, table.header)
        for each in headings_of(source)
    )
    if table.header_line and not named and _LIKE_A_TIME.fullmatch(cell):
        mend = "Set series.header = false in the study, and give each column by its number"
        raise table.error("this line holds values, not headings", mend)


def _file_layout(table: Table, source: Source) -> Layout:
    """A column's own file need not have the time columns that ``[series]`` names."""
    layout = source.layout
    if not source.own_file:
        return layout
    for key, dropped in (("time", ("time", *TIME_SPELLING)), ("period", ("period", "period_s"))):
        lacking = any(find_column(table, heading, []) is None for heading in _as_list(getattr(layout, key)))
        if lacking and key not in source.own_keys:
            layout = layout.model_copy(update=dict.fromkeys(set(dropped) - source.own_keys))
    return layout


def _is_filled(table: Table, wanted: Wanted, taken: list[str | int]) -> bool:
    column = find_column(table, wanted.heading, taken)
    return column is not None and any(table.column(column))


def _require(table: Table, heading: str | int, taken: list[str | int], key: str, advice: str = "") -> int:
    column = find_column(table, heading, taken)
    if column is not None:
        return column
    if isinstance(heading, int) or not table.header_line:
        mend = f"Give a number from 1 to {len(table.header)} as {key} in the study{advice}"
        raise table.error(f"there is no column {heading!r}", mend, HeaderError)
    others = [repr(cell) for cell in table.header if cell and cell not in taken]
    hint = f"Other columns: {listed(others)}" if others else ""
    if not key.endswith(f".{heading}"):
        hint = suggest(heading, filter(None, table.header))
    mend = f"Give its heading or number as {key} in the study{advice}. {hint}".strip()
    raise table.error(f"there is no column {heading!r}", mend, HeaderError)


def _where_column(table: Table, heading: str, source: Source) -> int:
    by_number = re.fullmatch(r"[1-9][0-9]{0,5}", heading) and heading not in table.header
    key = f"a key of series.columns.{source.columns[0].name}.where"
    return _require(table, int(heading) if by_number else heading, [], key)


def _time_columns(
    table: Table, layout: Layout, taken: list[str | int], notes: list[str]
) -> tuple[list[int], int | None]:
    """The columns of the time, and the one that counts periods."""
    period = _require(table, layout.period, taken, "series.period") if layout.period else None
    columns = [_require(table, heading, taken, "series.time") for heading in _as_list(layout.time)]
    columns = columns or _usual_time_columns(table, period is not None)
    if period is None and len(columns) > 1 and not layout.time_format:
        heading, counts = table.header[columns[-1]], set(table.column(columns[-1]))
        if heading_key(heading) in _PERIOD_HEADINGS and "1" in counts and "0" not in counts:
            period = columns[-1]
            notes.append(f"column {heading!r} was taken to count the steps of a day from 1")
    if columns == [period]:
        raise table.error("the time and the period are one column", "Give the date's column as series.time")
    return [column for column in columns if column != period], period


def _usual_time_columns(table: Table, with_period: bool) -> list[int]:
    """The column of stamps, with the column of dates before it if it holds only the time of day."""
    if not table.header_line:
        return [0]
    found = {name: at for name in _TIME_HEADINGS if (at := find_column(table, name, [])) is not None}
    others = [at for at, cell in enumerate(table.header) if _TIME_WITH_UNIT.fullmatch(cell)]
    parts = part_columns(table.header)
    if with_period and ("date" in found or parts):
        of_date = [at for at in parts if part_named(table.header[at]) in ("year", "month", "day")]
        return [found["date"]] if "date" in found else of_date
    index_is_time = not table.header[0] and not "".join(table.take(slice(5)).column(0)).isdigit()
    if parts and not (found or others or index_is_time):
        return parts
    if not table.header[0]:  # as pandas writes an index without a name
        others.append(0)
    first = [*found.values(), *others][0] if found or others else _require(table, "time", [], "series.time")
    clocks = any(re.match(r"\d+:", cell) for cell in table.take(slice(5)).column(first))
    return [found["date"], first] if found.get("date", first) != first and clocks else [first]


def _data_rows(table: Table, time: int, columns: list[int], notes: list[str]) -> tuple[int, int]:
    """Without what stands above and below the data: units, totals, a source, empty future rows."""

    def holds_data(row: list[str]) -> bool:
        labelled = row[time] and not re.search(r"\d", row[time])
        numbers = (parse_number(row[column], mark) for column in columns for mark in ".,")
        if _LIKE_A_TIME.fullmatch(row[time]) and any(_DAMAGED.search(row[column]) for column in columns):
            return True
        return not labelled and any(number is not None and not np.isnan(number) for number in numbers)

    count = table.size
    first = next((row for row in range(count) if holds_data(table.row(row))), None)
    if first is None:
        mend = "Add lines with a time and plain numbers, without units, or check series.time in the study"
        raise table.error(f"no line {'below the header ' * bool(table.header_line)}holds data", mend)
    stop = 1 + next(row for row in reversed(range(count)) if holds_data(table.row(row)))
    for lines, side in ((table.lines[:first], "above"), (table.lines[stop:], "below")):
        if len(lines):
            which = f"lines {lines[0]} to {lines[-1]}" if len(lines) > 1 else f"line {lines[0]}"
            notes.append(f"left out, as text or empty rows {side} the data: {which}")
    return first, stop


def time_cells(table: Table, columns: list[int], layout: Layout) -> list[list[str]]:
    parts = [table.column(column) for column in columns]
    if len(parts) > 1 and not layout.time_format:  # a year or an hour may be written as 2024.0
        whole = {cell: re.sub(r"^(\d+)[.,]0$", r"\1", cell) for part in parts for cell in set(part)}
        parts = [[whole[cell] for cell in part] for part in parts]
    return parts


def _decimal_mark(table: Table, columns: list[int]) -> str:
    try:
        return decimal_mark(table, list(dict.fromkeys(columns)))
    except InputError as error:
        mend = 'Set series.decimal in the study to "." or ","'
        raise InputError(error.cause, error.file, error.place, mend) from None


def _numbers(table: Table, columns: list[int], layout: Layout, decimal: str) -> tuple[Floats, Bools]:
    words = {mark.strip().lower() for mark in layout.missing if isinstance(mark, str)}
    parsed = {}
    for column in set(columns):
        texts = table.column(column)
        parsed[column] = parse_numbers(
            ["" if t.lower() in words else t for t in texts] if words else texts, decimal
        )
    values, bad = (np.stack([parsed[column][part] for column in columns], axis=1) for part in (0, 1))
    values[np.isin(values, [mark for mark in layout.missing if not isinstance(mark, str)])] = np.nan
    return values, bad

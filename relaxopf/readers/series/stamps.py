"""A column of time stamps. A date's order is decided once for the whole file, never line by line."""

from __future__ import annotations

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from relaxopf.model.arrays import Ints
from relaxopf.model.errors import InputError
from relaxopf.readers.cells.numbers import parse_number
from relaxopf.readers.series.columns import Rows, time_cells
from relaxopf.readers.series.parts import part_named, spelling_of
from relaxopf.readers.series.spelling import (
    DAY_MS,
    EPOCH,
    HOUR_MS,
    ORDERS,
    date_and_clock,
    date_readings,
    read_clock,
)

_MS = timedelta(milliseconds=1)
_QUARTER_MS = HOUR_MS // 4  # clocks change on a quarter of an hour
_UNIT_MS = {"s": 1000, "min": 60_000, "h": HOUR_MS, "unix": 1000, "excel": DAY_MS}
_SECONDS_STEPS = {300, 600, 900, 1800, 3600}  # usual in seconds, and in no other unit
_EXCEL_EPOCH = 25_569  # a spreadsheet's number for 1970-01-01
_COMMON_YEAR, _LEAP_YEAR = 1900, 1904  # for times without one
_COMPACT = re.compile(r"((?:19|20)\d\d[01]\d[0-3]\d) ?([0-2]\d(?:[0-5]\d){0,2}|)")


@dataclass(frozen=True, eq=False)
class Stamps:
    wall_ms: Ints  # what the clock showed, from 1970 if the stamps are dated
    offset_ms: Ints | None  # of that clock from UTC, if known
    dated: bool

    @property
    def elapsed_ms(self) -> Ints:
        return self.wall_ms if self.offset_ms is None else self.wall_ms - self.offset_ms

    def take(self, index: Ints) -> Stamps:
        return Stamps(
            self.wall_ms[index], None if self.offset_ms is None else self.offset_ms[index], self.dated
        )


class _Unreadable(Exception):
    def __init__(self, rows: list[int]) -> None:
        self.rows = rows


def parse_stamps(
    rows: Rows, steps_s: set[float], need_dates: bool, year: int | None, notes: list[str]
) -> tuple[Rows, Stamps, dict[int, InputError]]:
    """The rows whose time can be read, their stamps, and by line the error of each of the few others.

    ``steps_s`` are the steps at which plain numbers can be taken for seconds. ``year`` is that of times
    which have a month and a day but no year; without it they are undated.
    """
    flaws: dict[int, InputError] = {}
    most = min(max(1, len(rows.lines) // 10), len(rows.lines) - 2)
    while True:
        found: list[str] = []
        try:
            stamps = (
                _in_year(rows, year, found) if lacks_year(rows) else _parsed(rows, steps_s, need_dates, found)
            )
        except _Unreadable as unreadable:
            good = np.setdiff1d(np.arange(len(rows.lines)), unreadable.rows)
            like = rows.stamps[good[0]] if len(good) > len(unreadable.rows) else None
            if len(flaws) + len(unreadable.rows) > most:
                is_split = len(rows.time_columns) > 2 and not _spelling(rows)  # the rest fit by chance
                raise _unreadable(rows, unreadable.rows[0], None if is_split else like) from None
            flaws |= {int(rows.lines[row]): _unreadable(rows, row, like) for row in unreadable.rows}
            rows = rows.take(good)
        else:
            notes += found
            return rows, stamps, flaws


def lacks_year(rows: Rows) -> bool:
    """Whether the times have a month and a day but no year, as those of a typical year do."""
    if spelling := rows.layout.time_format:
        return bool(re.search("%[mbBj]", spelling)) and not re.search("%[YyGcx]", spelling)
    return "{year}" in (_spelling(rows) or "")


def zone_offsets(times_ms: Ints, zone: ZoneInfo, fold: int | None) -> Ints:
    """For times on the zone's clock, in the first or second pass; with ``fold`` None, for times in UTC."""
    quarters, inverse = np.unique(times_ms // _QUARTER_MS, return_inverse=True)
    moments = (moment(quarter * _QUARTER_MS) for quarter in quarters.tolist())
    if fold is None:
        local = [each.replace(tzinfo=UTC).astimezone(zone) for each in moments]
    else:
        local = [each.replace(tzinfo=zone, fold=fold) for each in moments]
    return np.array([(each.utcoffset() or timedelta()) // _MS for each in local])[inverse]


def moment(time_ms: int) -> datetime:
    return EPOCH + timedelta(milliseconds=int(time_ms))


def _spelling(rows: Rows) -> str | None:
    header, first = rows.table.header, rows.table.row(0)
    return spelling_of([(header[column], first[column]) for column in rows.time_columns])


def _in_year(rows: Rows, year: int | None, notes: list[str]) -> Stamps:
    if year:
        stamps = _parsed(rows, set(), True, notes, year)
        notes.append(f"the times have no year, and were taken to be of {year}")
        return stamps
    notes.append("the times have no year; --date picks a day in any year that you give")
    with suppress(_Unreadable):
        return replace(_parsed(rows, set(), True, notes, _COMMON_YEAR), dated=False)
    return replace(_parsed(rows, set(), True, notes, _LEAP_YEAR), dated=False)


def _joined(rows: Rows, spelling: str, year: int | None) -> list[str]:
    """The times, from the columns of their parts."""
    parts = time_cells(rows.table, rows.time_columns, rows.layout)
    for column, cells in zip(rows.time_columns, parts, strict=True):
        heading = rows.table.header[column]
        from_one = part_named(heading) == "hour" and "24" in cells and not {"0", "00"} & set(cells)
        if from_one and rows.layout.stamps != "end":
            mend = f'If hour 1 ends at 01:00, set series.period = "{heading}" in the study'
            raise rows.error(cells.index("24"), f"column {heading!r} counts the hours from 1 to 24", mend)
    return [spelling.format(*row, year=year) if all(row) else "" for row in zip(*parts, strict=True)]


def _parsed(
    rows: Rows, steps_s: set[float], need_dates: bool, notes: list[str], year: int | None = None
) -> Stamps:
    layout, spelling = rows.layout, _spelling(rows)
    if layout.time_format:
        return _by_format(rows, layout.time_format, year)
    order = "ymd" if spelling and "}-{" in spelling else layout.date_order
    texts = [
        stamp.lower().lstrip("'").strip()
        for stamp in (_joined(rows, spelling, year) if spelling else rows.stamps)
    ]
    if not rows.time_unit and all(map(_COMPACT.fullmatch, texts)):
        texts = [_COMPACT.sub(r"\1t\2", text).ljust(13, "0") for text in texts]
    if layout.time_unit or _number(texts[0]) is not None:
        return _by_number(rows, rows.time_unit, steps_s, notes)

    known: dict[str, str] = {}  # one copy of each date and each time of day, in place of one a line
    dates, clocks = [], []
    for day, clock in map(date_and_clock, texts):
        dates.append(known.setdefault(day, day))
        clocks.append(known.setdefault(clock, clock))
    readings = {clock: read_clock(clock) for clock in set(clocks)}
    parsed = [readings[clock] for clock in clocks]
    dated = 2 * dates.count("") < len(dates)
    _check(len(texts), lambda row: parsed[row] is None or not texts[row] or bool(dates[row]) != dated)
    wall = np.array([clock[0] for clock in parsed if clock])
    if dated:
        days, dated = _days(rows, dates, order, need_dates, notes)
    else:
        days = np.cumsum(np.diff(wall, prepend=0) < -DAY_MS / 2)
    wall = wall + days * DAY_MS
    return Stamps(wall, _offsets(rows, wall, [clock[1] for clock in parsed if clock]), dated)


def _check(count: int, unreadable: Callable[[int], bool]) -> None:
    if found := list(filter(unreadable, range(count))):
        raise _Unreadable(found)


def _unreadable(rows: Rows, row: int, like: str | None) -> InputError:
    """``like`` is a time that could be read, if most could."""
    stamp, spelling = rows.stamps[row], rows.layout.time_format
    if not stamp.strip():
        return rows.error(row, "there are values but no time", "Add the time")
    cause = f"{stamp[:60]!r} " + (
        f"does not fit the format {spelling!r}" if spelling else "cannot be read as a time"
    )
    if (like is None or row < 100 or spelling) and (counter := _counter(rows)):
        mend = (
            f"Column {counter} seems to count the steps of a day: set series.period = {counter} in the study"
        )
        mend += ", without series.time_format" * bool(spelling)
    elif like:
        mend = f"Write it like the others, such as {like!r}: even series.time_format has to fit every line"
    elif rows.layout.time_unit:
        mend = "It is not a number, so leave series.time_unit out of the study"
    elif spelling:
        mend = "Correct it, or series.time_format in the study"
    elif len(rows.time_columns) > 2:
        mend = 'Say what each column holds with series.time_format in the study, such as "%Y %m %d %H"'
    elif len(re.findall(r"\d+", stamp)) < 2:
        mend = "Give the column or columns of the time as series.time in the study"
    else:
        mend = "Write it like 2024-05-21 13:20:00, or give series.time_format in the study"
    return rows.error(row, cause, mend)


def _counter(rows: Rows) -> str | None:
    """The last of several time columns, as the study would name it, if it runs from 1 to beyond 23."""
    last = rows.time_columns[-1]
    counts = set(rows.table.take(slice(2000)).column(last)) if len(rows.time_columns) > 1 else set()
    if rows.period_column is not None or not {"1", "24"} <= counts or "0" in counts:
        return None
    if len(rows.time_columns) == 3 and len(counts) <= 31:  # the days of a month
        return None
    return f'"{rows.table.header[last]}"' if rows.table.header_line else str(last + 1)


def _offsets(rows: Rows, wall_ms: Ints, offsets: list[int | None]) -> Ints | None:
    """Some exports name the zone only around a clock change. The study's zone then stands for all lines."""
    stated = [row for row, offset in enumerate(offsets) if offset is not None]
    if len(stated) in (0, len(offsets)):
        return np.array(offsets) if stated else None
    if rows.layout.timezone:
        zone, given = ZoneInfo(rows.layout.timezone), np.array([offsets[row] for row in stated])
        other = np.all([zone_offsets(wall_ms[stated], zone, fold) != given for fold in (0, 1)], axis=0)
        if not other.any():
            return None
        row = stated[int(other.argmax())]
        cause = f"the offset of {rows.stamps[row]!r} is not that of {zone.key}, and other times have none"
        raise rows.error(row, cause, "Give every time an offset, or correct series.timezone in the study")
    row = stated[0] or offsets.index(None)
    cause = f"only one of {rows.stamps[0]!r} and {rows.stamps[row]!r} has an offset from UTC"
    raise rows.error(
        row, cause, "Give every time an offset, or set series.timezone in the study to their zone"
    )


def _by_format(rows: Rows, spelling: str, year: int | None) -> Stamps:
    wall, offsets, misfits = [], [], []
    lead, spelling = (f"{year:04} ", f"%Y {spelling}") if year else ("", spelling)
    for row, stamp in enumerate(rows.stamps):
        try:
            read = datetime.strptime(lead + stamp, spelling)
        except (ValueError, re.error):
            misfits.append(row)
            continue
        offset = read.utcoffset()
        wall.append((read.replace(tzinfo=None) - EPOCH) // _MS)
        offsets.append(None if offset is None else offset // _MS)
    if misfits:
        raise _Unreadable(misfits)
    wall_ms = np.array(wall)
    return Stamps(wall_ms, _offsets(rows, wall_ms, offsets), bool(re.search("%[YyGcx]", spelling)))


def _number(text: str) -> float | None:
    number = parse_number(text.replace(",", "."))
    return number if number is not None and abs(number) < 1e13 else None


def _by_number(rows: Rows, unit: str | None, steps_s: set[float], notes: list[str]) -> Stamps:
    parsed = [_number(stamp) for stamp in rows.stamps]
    _check(len(parsed), lambda row: parsed[row] is None)
    numbers = np.array(parsed)
    if unit is None:
        step = round(float(np.median(np.abs(np.diff(numbers)))), 9)
        if 3e11 < numbers[0] < 5e12:
            numbers = numbers / 1000  # Unix time in milliseconds
        if 3e8 < numbers[0] < 5e9:
            unit, reading = "unix", "Unix times"
        elif 3e4 < numbers[0] < 7e4 and step < 0.25:
            unit, reading = "excel", "a spreadsheet's day numbers"
        elif step in steps_s | _SECONDS_STEPS:
            unit, reading = "s", "seconds"
        else:
            mend = 'Set series.time_unit in the study to "s", "min", "h", "unix" or "excel"'
            raise rows.error(0, f"the time {rows.stamps[0]!r} is a number without a unit", mend)
        notes.append(f"the times were read as {reading}; set series.time_unit if they are not")
    wall = (numbers - _EXCEL_EPOCH * (unit == "excel")) * _UNIT_MS[unit]
    if (beyond := np.abs(wall) > 200 * 365 * DAY_MS).all():
        cause = f"the time {rows.stamps[0]!r}, in the unit {unit!r}, is more than 200 years"
        raise rows.error(0, cause, "Correct series.time_unit in the study")
    _check(len(wall), beyond.__getitem__)
    wall = np.round(wall, -3 if unit in ("excel", "h", "min") else 0).astype(np.int64)
    return Stamps(wall, None if unit == "excel" else np.zeros_like(wall), unit in ("unix", "excel"))


def _days(
    rows: Rows, dates: list[str], order: str | None, need_dates: bool, notes: list[str]
) -> tuple[Ints, bool]:
    """Each row's day from 1970, and whether the calendar date is certain."""
    readings = {text: date_readings(text) for text in dict.fromkeys(dates)}
    orders = [order] if order else list(ORDERS)
    if not all(readings.values()):
        _check(len(dates), lambda row: not readings[dates[row]])
    for text, reading in readings.items():
        if not set(orders) & set(reading):
            cause = f"{text!r} is not a date in the order {' or '.join(orders)}"
            mend = "Correct it, or series.date_order in the study" if order else "Write all dates alike"
            raise rows.error(dates.index(text), cause, mend)
        orders = [each for each in orders if each in reading]
    if len(orders) > 1 and "dmy" in orders and re.match(r"\d+(\.|[ -]?[^\W\d])", dates[0]):
        orders = ["dmy"]  # as 01.02.24 and 1-Feb-24 are always meant

    calendars = {tuple(reading[each] for reading in readings.values()): each for each in reversed(orders)}
    unbroken = [days for days in calendars if (np.abs(np.diff(days)) <= 1).all()]
    chosen, sure = (unbroken or list(calendars))[0], len(calendars) == 1 or len(unbroken) == 1
    options = " or ".join(f'"{each}"' for each in orders)
    if not sure:
        guesses = " or ".join(str((EPOCH + timedelta(days[0])).date()) for days in calendars)
        cause, mend = f"{dates[0]!r} could be {guesses}", f"Set series.date_order in the study to {options}"
        if need_dates or len(set(chosen)) > 1:
            raise rows.error(0, cause, mend)
        notes.append(f"{cause}, so the replay is undated; its results are the same. {mend}")
    elif len(calendars) > 1:
        notes.append(
            f"dates were read as {ORDERS[calendars[chosen]]}, the only order in which the days follow "
            "each other; set series.date_order if that is wrong"
        )
    day_of = dict(zip(readings, chosen, strict=True))
    return np.array([day_of[text] for text in dates]), sure

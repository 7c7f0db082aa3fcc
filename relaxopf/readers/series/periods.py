"""Times given as a date and the number of a period within that day."""

from __future__ import annotations

from collections import Counter
from zoneinfo import ZoneInfo

import numpy as np

from relaxopf.model.arrays import Ints
from relaxopf.readers.cells.numbers import parse_numbers
from relaxopf.readers.series.columns import Rows
from relaxopf.readers.series.spelling import DAY_MS
from relaxopf.readers.series.stamps import Stamps, lacks_year, zone_offsets

_USUAL_MS = {60_000 * minutes for minutes in (1, 5, 10, 15, 30, 60)}


def with_periods(rows: Rows, dates: Stamps, column: int, notes: list[str]) -> tuple[Stamps, int]:
    """Each period's start, and their length. Periods count elapsed time, so a day may have more or fewer."""
    numbers = _numbers(rows, column)
    timed = dates.wall_ms % DAY_MS != 0
    if timed.any() or not (dates.dated or lacks_year(rows)):
        row = int(timed.argmax())
        mend = "Give the column of dates as series.time in the study, or leave series.period out"
        raise rows.error(row, f"a period needs a plain date, not {rows.stamps[row]!r}", mend)
    zone = ZoneInfo(rows.layout.timezone) if rows.layout.timezone and dates.dated else None
    midnights = dates.wall_ms, dates.wall_ms + DAY_MS
    begin, end = (day - zone_offsets(day, zone, 0) if zone else day for day in midnights)
    if rows.layout.period_s:
        step = round(rows.layout.period_s * 1000)
    else:
        step = _step_ms(rows, numbers, begin, end)
        notes.append(
            f"a day has {DAY_MS / step:g} periods of {step / 60_000:g} min; set series.period_s if not"
        )
    start = begin + (numbers - 1) * step
    if (start >= end).any():
        row = int((start >= end).argmax())
        cause = f"{rows.stamps[row]} has no period {numbers[row]}, if each lasts {step / 60_000:g} min"
        mend = "Set series.period_s in the study, or series.timezone if the clocks went back on that day"
        raise rows.error(row, cause, mend)
    offset = zone_offsets(start, zone, None) if zone else None
    return Stamps(start if offset is None else start + offset, offset, dates.dated), step


def _numbers(rows: Rows, column: int) -> Ints:
    texts = rows.table.column(column)
    numbers = parse_numbers(texts, rows.decimal)[0]
    wrong = ~((numbers >= 1) & (numbers <= 1e5) & (numbers == np.round(numbers)))
    if wrong.any():
        row = int(wrong.argmax())
        cause = f"the period {texts[row][:40]!r} is not a whole number from 1"
        mend = "Correct it. Hours from 0 and times of day belong in series.time, after the date"
        raise rows.error(row, cause, mend)
    return numbers.astype(np.int64)


def _step_ms(rows: Rows, numbers: Ints, begin: Ints, end: Ints) -> int:
    """The length that fills most days. The last day may be cut short, so it counts only with a usual one."""
    days, first, inverse = np.unique(begin, return_index=True, return_inverse=True)
    last = np.zeros(len(days), np.int64)
    np.maximum.at(last, inverse, numbers)
    steps = ((end - begin)[first] / last).tolist()
    votes = Counter(
        int(s) for at, s in enumerate(steps, 1) if s in _USUAL_MS or (at < len(steps) and not s % 1000)
    )
    if not votes:
        cause = f"no day is whole, so the length of a period is unknown (they run up to {last.max()})"
        raise rows.error(0, cause, "Set series.period_s in the study, such as 1800 for half hours")
    return min(votes, key=lambda step: (-votes[step], step))

"""From what a file's clock showed to elapsed time. The order is checked for the whole file."""

from __future__ import annotations

from dataclasses import dataclass, replace
from zoneinfo import ZoneInfo

import numpy as np

from relaxopf.model.arrays import Bools, Ints
from relaxopf.model.errors import InputError
from relaxopf.readers.series.columns import Rows
from relaxopf.readers.series.disorder import out_of_order
from relaxopf.readers.series.periods import with_periods
from relaxopf.readers.series.spelling import DAY_MS, HOUR_MS
from relaxopf.readers.series.stamps import Stamps, parse_stamps, zone_offsets

_CHANGE_MONTHS = (3, 4, 9, 10, 11)
_CHANGE_HOURS = (23, 0, 1, 2, 3, 4)


@dataclass(frozen=True, eq=False)
class Clock:
    """Rows in rising time, but for what may be a clock change in a zone that is not known."""

    rows: Rows
    stamps: Stamps  # of the start of each step
    step_ms: int
    changes: Ints  # the rows that follow such a change
    flaws: dict[int, InputError]  # by line: times that cannot be read
    has_offsets: bool  # in the file itself

    def change_error(self, row: int) -> InputError:
        before, after = self.rows.when(row - 1), self.rows.when(row)
        cause = f"{after!r} follows {before!r}: either the clocks changed, or an hour is missing or doubled"
        mend = 'Set series.timezone in the study, such as "Europe/Berlin"'
        forward = self.stamps.wall_ms[row] > self.stamps.wall_ms[row - 1]
        return self.rows.error(row, cause, mend + '; "UTC" if the clock never changes' * bool(forward))


def read_clock(
    rows: Rows, steps_s: set[float], need_dates: bool, year: int | None, notes: list[str]
) -> Clock:
    """The arguments are those of ``parse_stamps``."""
    layout, step = rows.layout, None
    if len(rows.lines) < 2:
        raise InputError("a series needs two or more lines of values", rows.file, mend="Add lines")
    need_dates = need_dates or bool(layout.timezone) or rows.period_column is not None
    rows, stamps, flaws = parse_stamps(rows, steps_s, need_dates, year, notes)
    has_offsets = stamps.offset_ms is not None
    if rows.period_column is not None:
        stamps, step = with_periods(rows, stamps, rows.period_column, notes)
    at_end = layout.stamps == "end" and step is None
    if np.sign(np.diff(stamps.wall_ms)).sum() < 0:
        notes.append("the file runs from newest to oldest, and was read from its end")
        rows, stamps = _take(rows, stamps, np.arange(len(rows.lines))[::-1])
    if layout.timezone:
        zone = ZoneInfo(layout.timezone)
        rows, stamps = _without_placeholders(rows, stamps, zone)
        stamps = _in_zone(rows, stamps, zone, at_end)
    step = step or _step_ms(rows, stamps)
    rows, stamps = _without_copies(rows, stamps, step, notes)

    changes = _clock_changes(stamps, step)
    faults = (np.diff(stamps.elapsed_ms) <= 0) & ~changes
    if faults.any():
        row = 1 + int(faults.argmax())
        raise out_of_order(rows, row, bool(stamps.elapsed_ms[row] == stamps.elapsed_ms[row - 1]))
    stamps = replace(stamps, wall_ms=stamps.wall_ms - step * at_end)
    return Clock(rows, stamps, step, 1 + np.flatnonzero(changes), flaws, has_offsets)


def _take(rows: Rows, stamps: Stamps, index: Ints) -> tuple[Rows, Stamps]:
    return rows.take(index), stamps.take(index)


def _step_ms(rows: Rows, stamps: Stamps) -> int:
    steps = np.diff(stamps.elapsed_ms)
    if not len(steps):
        raise InputError("a series needs two or more lines of values", rows.file, mend="Add lines")
    if not (steps > 0).any():
        raise out_of_order(rows, 1, not steps[0])
    return int(np.quantile(steps[steps > 0], 0.5, method="lower"))


def _without_copies(rows: Rows, stamps: Stamps, step: int, notes: list[str]) -> tuple[Rows, Stamps]:
    same_time = 1 + np.flatnonzero((np.diff(stamps.elapsed_ms) == 0) & ~_clock_changes(stamps, step))
    this, before = rows.values[same_time], rows.values[same_time - 1]
    equal = (this == before) | (np.isnan(this) & np.isnan(before))
    copies = same_time[(equal & (rows.bad[same_time] == rows.bad[same_time - 1])).all(axis=1)]
    if not len(copies):
        return rows, stamps
    first = rows.lines[copies[0]]
    notes.append(f"left out, as copies of the line before: {len(copies):,} lines, first line {first}")
    return _take(rows, stamps, np.delete(np.arange(len(rows.lines)), copies))


def _without_placeholders(rows: Rows, stamps: Stamps, zone: ZoneInfo) -> tuple[Rows, Stamps]:
    """Some exports keep the hour that the clocks skip, as lines without values."""
    if not stamps.dated or stamps.offset_ms is not None or not rows.blank.any():
        return rows, stamps
    early, late = (zone_offsets(stamps.wall_ms, zone, fold) for fold in (0, 1))
    return _take(rows, stamps, np.flatnonzero(~(rows.blank & (early < late))))


def _in_zone(rows: Rows, stamps: Stamps, zone: ZoneInfo, at_end: bool) -> Stamps:
    """Stamps on the zone's clock. Of a repeated hour, the second pass starts where the time goes back."""
    wall = stamps.wall_ms
    if not stamps.dated:
        return replace(stamps, offset_ms=wall - stamps.elapsed_ms)
    if stamps.offset_ms is not None:
        offset = zone_offsets(stamps.elapsed_ms, zone, None)
        return Stamps(stamps.elapsed_ms + offset, offset, True)
    back = np.r_[False, np.diff(wall) <= 0]
    for lead in (0, 1) if at_end else (0,):  # an interval may end on 02:00 though the clock shows 03:00
        early, late = (zone_offsets(wall - lead, zone, fold) for fold in (0, 1))
        twice, turns = early > late, np.cumsum(back)
        second_pass = twice & (turns > np.maximum.accumulate(np.where(twice, 0, turns)))
        offset, never = np.where(second_pass, late, early), early < late
        if not never.any() and (np.diff(wall - offset) > 0).all():
            break
    if never.any():
        row = int(never.argmax())
        mend = 'Correct series.timezone in the study; for a clock that never changes, give "UTC"'
        raise rows.error(row, f"clocks in {zone.key} skipped {rows.stamps[row]!r}", mend)
    return Stamps(wall, offset, True)


def _like_clock_change(stamps: Stamps, step: int) -> Bools:
    """Steps that are an hour too long or short, at a night when some country changes its clocks."""
    wall = stamps.wall_ms
    month = wall[1:].astype("datetime64[ms]").astype("datetime64[M]").astype(int) % 12 + 1
    season = np.isin(month, _CHANGE_MONTHS) | (not stamps.dated)
    night = np.isin(wall[1:] % DAY_MS // HOUR_MS, _CHANGE_HOURS)
    jump = np.abs(np.abs(np.diff(wall) - step) - HOUR_MS) <= min(step, HOUR_MS) // 10
    return jump & season & night & (stamps.offset_ms is None)


def _clock_changes(stamps: Stamps, step: int) -> Bools:
    """Clocks go back at a weekend and once a year. Any other hour that is doubled is a fault of the file."""
    wall = stamps.wall_ms
    back = np.flatnonzero(np.diff(wall) <= 0)
    alone = np.diff(wall[back], prepend=-np.inf, append=np.inf) > 100 * DAY_MS
    weekend = np.isin((wall[back + 1] // DAY_MS + 3) % 7, (5, 6))  # 1970 began on a Thursday
    changes = _like_clock_change(stamps, step)
    changes[back] &= alone[:-1] & alone[1:] & weekend & stamps.dated
    return changes

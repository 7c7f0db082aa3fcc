"""The time that is replayed, and each source's rows around it."""

from __future__ import annotations

import re
from dataclasses import dataclass
from datetime import date, timedelta, timezone

import numpy as np

from relaxopf.model.arrays import Floats
from relaxopf.model.errors import InputError
from relaxopf.readers.series.clock import Clock
from relaxopf.readers.series.columns import Rows
from relaxopf.readers.series.spelling import DAY_MS, EPOCH
from relaxopf.readers.series.stamps import moment

SAME_TIME_S = 1e-6
_ZONE_LABEL = re.compile(r"(?<![a-z])(utc|gmt|[wce]et|mez|[ecmp]st|local)(?![a-z])", re.IGNORECASE)


@dataclass(frozen=True)
class Span:
    """In elapsed time, on the scale that the sources share."""

    start_ms: int
    length_s: float
    start: str | None  # ISO 8601


@dataclass(frozen=True, eq=False)
class Stretch:
    """A source's rows in rising time around the replay."""

    rows: Rows
    time_s: Floats  # from the start; negative before it
    offset_s: Floats  # of the clock from UTC; zero where unknown
    step_s: float

    @property
    def length_s(self) -> float:
        return float(self.time_s[-1]) + self.step_s


def find_span(
    clocks: list[Clock], day: date | None, horizons: int | None, horizon_s: float, notes: list[str]
) -> Span:
    """Whole horizons of the time that all sources cover. ``day`` is on the first source's clock."""
    _check_comparable(clocks, notes)
    lead, elapsed = clocks[0], clocks[0].stamps.elapsed_ms
    first, last = _rows_of(lead, day) if day else (0, len(elapsed) - 1)
    starts = [int(elapsed[first]), *(int(clock.stamps.elapsed_ms[0]) for clock in clocks[1:])]
    ends = [int(clock.stamps.elapsed_ms[-1]) + clock.step_ms for clock in clocks]
    wanted_ends = [int(elapsed[last]) + lead.step_ms, *ends[1:]]
    start, end = max(starts), min(wanted_ends)
    late, early = clocks[starts.index(start)], clocks[wanted_ends.index(end)]
    if start >= end:
        if late is early and len(late.changes):
            raise late.change_error(late.changes[0])
        raise _no_common_time(lead, late if late is not lead else early, day)
    if start > starts[0] or (not day and start > min(starts)):
        notes.append(f"the replay starts with {_named(late)}, which has nothing before {late.rows.when(0)}")
    if not horizons and (end < wanted_ends[0] or (not day and end < max(ends))):
        notes.append(f"the replay ends with {_named(early)}, which has nothing after {early.rows.when(-1)}")

    needed_s, held_s = horizons * horizon_s if horizons else (end - start) / 1000, (min(ends) - start) / 1000
    if needed_s > held_s + SAME_TIME_S:
        cause = (
            f"the series holds {int(held_s / horizon_s + 1e-9):,} horizons of {horizon_s:g} s, not {horizons}"
        )
        raise InputError(
            cause, clocks[ends.index(min(ends))].rows.file, mend="Lower --horizons, or leave it out"
        )
    count = horizons or int(needed_s / horizon_s + 1e-9)
    if not count:
        cause = f"the series covers {duration(needed_s)}, less than one horizon"
        raise InputError(cause, early.rows.file, mend="Add lines, or shorten day.horizon_s in the study")
    if needed_s - count * horizon_s > SAME_TIME_S:
        notes.append(f"left out, as less than a horizon: the last {duration(needed_s - count * horizon_s)}")
    return Span(start, count * horizon_s, _iso(lead, start))


def find_stretch(clock: Clock, span: Span, notes: list[str]) -> Stretch:
    """The rows between the clock changes on either side. The replay must stay clear of those."""
    rows, stamps, changes = clock.rows, clock.stamps, clock.changes
    time_s, step_s = (stamps.elapsed_ms - span.start_ms) / 1000, clock.step_ms / 1000
    first = _row_at(clock, span.start_ms)
    begin, stop = changes[changes <= first].max(initial=0), changes[changes > first].min(initial=len(time_s))
    for row in changes:
        doubt_from, doubt_to = sorted((time_s[row - 1] + step_s, time_s[row]))  # the hour lost or doubled
        if doubt_from < span.length_s - SAME_TIME_S and doubt_to > SAME_TIME_S:
            raise clock.change_error(row)
    if len(changes):
        error = clock.change_error(changes[0])
        notes.append(f"outside the replay, at {error.place}, {error.cause}")
    notes += _flaw_notes(
        clock, first, begin + int(time_s[begin:stop].searchsorted(span.length_s - SAME_TIME_S))
    )
    offset_s = (stamps.wall_ms - stamps.elapsed_ms) / 1000
    rows = rows.take(np.arange(begin, stop)) if len(changes) else rows
    return Stretch(rows, time_s[begin:stop], offset_s[begin:stop], step_s)


def duration(seconds: float) -> str:
    unit, size = ("h", 3600) if seconds >= 3600 else ("min", 60) if seconds >= 60 else ("s", 1)
    return f"{seconds / size:,.5g} {unit}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _flaw_notes(clock: Clock, first: int, after: int) -> list[str]:
    """A line without a readable time is far from the replay if a good line stands between them."""
    if not clock.flaws:
        return []
    lines = clock.rows.lines
    edge = np.inf if lines[-1] > lines[0] else -np.inf
    low, high = sorted(np.r_[-edge, lines, edge][[first, after + 1]])
    for line in sorted(clock.flaws):
        if low < line < high:
            raise clock.flaws[line]
    error = clock.flaws[min(clock.flaws)]
    return [
        f"outside the replay, {counted(len(clock.flaws), 'bad time')}, first at {error.place}: {error.cause}"
    ]


def _check_comparable(clocks: list[Clock], notes: list[str]) -> None:
    """Times of different files are compared only where both or neither have dates, and likewise zones."""
    lead = clocks[0]
    for other in clocks[1:]:
        if lead.stamps.dated != other.stamps.dated:
            bare, full = (other, lead) if lead.stamps.dated else (lead, other)
            cause = f"the time {bare.rows.when(0)!r} has no date, but those of {_named(full)} have"
            raise bare.rows.error(0, cause, "Give dates in all files of the series, or in none")
        if lead.stamps.dated and (lead.stamps.offset_ms is None) != (other.stamps.offset_ms is None):
            bare, full = (lead, other) if lead.stamps.offset_ms is None else (other, lead)
            cause = (
                f"the zone of its times is not known, so they cannot be set beside those of {_named(full)}"
            )
            mend = f'Set {_zone_key(bare)} in the study, such as "Europe/Berlin" or "UTC"'
            raise bare.rows.error(0, cause, mend)
        zones = [_label(clock) for clock in (lead, other)]
        alike = lead.rows.layout.timezone == other.rows.layout.timezone
        if all(zones) and zones[0] != zones[1] and alike and not (lead.has_offsets or other.has_offsets):
            cause = f"its times are marked {zones[1]}, and those of {_named(lead)} {zones[0]}"
            mend = f"Give each file's columns their own zone in the study, as {_zone_key(other)}"
            raise other.rows.table.error(cause, mend)
    if lead.stamps.offset_ms is None and len({clock.rows.file for clock in clocks}) > 1:
        notes.append("the files name no time zone, and were taken to share one clock")


def _label(clock: Clock) -> str | None:
    """The zone that the heading of the times names, or the end of an interval."""
    rows = clock.rows
    found = _ZONE_LABEL.search(f"{rows.table.header[rows.time_columns[0]]} {rows.stamps[0]}")
    return found[1].upper().replace("GMT", "UTC").replace("MEZ", "CET") if found else None


def _zone_key(clock: Clock) -> str:
    return f"series.columns.{clock.rows.columns[0].wanted.name}.timezone"


def _named(clock: Clock) -> str:
    return f"{clock.rows.columns[0].wanted.name} in {clock.rows.file.name}"


def _no_common_time(lead: Clock, other: Clock, day: date | None) -> InputError:
    runs = [f"from {clock.rows.when(0)} to {clock.rows.when(-1)}" for clock in (other, lead)]
    cause = (
        f"it runs {runs[0]}, and shares no time{f' on {day}' if day else ''} with {_named(lead)}, {runs[1]}"
    )
    return InputError(cause, other.rows.file, mend="Give files that cover the time to be replayed")


def _row_at(clock: Clock, time_ms: int) -> int:
    later = clock.stamps.elapsed_ms > time_ms
    return max(int(later.argmax()) - 1, 0) if later.any() else len(later) - 1


def _rows_of(clock: Clock, day: date) -> tuple[int, int]:
    rows, stamps = clock.rows, clock.stamps
    if not stamps.dated:
        raise rows.error(0, f"the time {rows.stamps[0]!r} has no date", "Leave out --date")
    found = np.flatnonzero(stamps.wall_ms // DAY_MS == (day - EPOCH.date()).days)
    if not len(found):
        first, last = (moment(end).date() for end in (stamps.wall_ms.min(), stamps.wall_ms.max()))
        raise InputError(
            f"there is no data on {day}", rows.file, mend=f"Give a --date from {first} to {last}"
        )
    return int(found[0]), int(found[-1])


def _iso(clock: Clock, time_ms: int) -> str | None:
    stamps = clock.stamps
    if not stamps.dated:
        return None
    if stamps.offset_ms is None:
        return moment(time_ms).isoformat()
    offset = int(stamps.offset_ms[_row_at(clock, time_ms)])
    return moment(time_ms + offset).replace(tzinfo=timezone(timedelta(milliseconds=offset))).isoformat()

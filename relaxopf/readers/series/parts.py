"""A time whose year, month, day, hour or minute has a column of its own, under a heading that says so."""

from __future__ import annotations

from itertools import takewhile

from relaxopf.readers.series.table import heading_key

_HEADINGS = {
    "year": ("yr", "yyyy", "jahr"),
    "month": ("mo", "mon", "monat"),
    "day": ("dy", "dd", "dayofmonth", "tag"),
    "hour": ("hr", "hh", "hourofday", "stunde"),
    "minute": ("min",),
    "second": ("sec", "sekunde"),
}
_PART_OF = {heading: part for part, others in _HEADINGS.items() for heading in (part, *others)}


def part_named(heading: str) -> str | None:
    return _PART_OF.get(heading_key(heading))


def part_columns(header: list[str]) -> list[int]:
    """The columns of the parts, if they make a date. ``Min`` is a minute only beside the hour."""
    parts = [part_named(heading) for heading in header]
    columns = [
        at
        for at, part in enumerate(parts)
        if part and (heading_key(header[at]) != "min" or parts[at - 1] == "hour")
    ]
    found = [parts[at] for at in columns]
    return columns if {"month", "day"} <= set(found) and len(set(found)) == len(found) else []


def spelling_of(columns: list[tuple[str, str]]) -> str | None:
    """A format string that joins columns into one time, from the heading and the first cell of each.

    ``{year}`` stands for a year that they lack.
    """
    parts = [part_named(heading) for heading, _ in columns]
    if any(not part and len(cell) < 4 for part, (_, cell) in zip(parts, columns, strict=True)):
        return None  # it could count anything
    field = {part: f"{{{at}:0>2}}" for at, part in enumerate(parts) if part}
    others = [f"{{{at}}}" for at, part in enumerate(parts) if not part]  # a whole date, or a time of day
    date = clock = ""
    if {"month", "day"} <= set(field):
        date = f"{field.pop('year', '{year}')}-{field.pop('month')}-{field.pop('day')}"
    if "hour" in field and (date or "minute" in field):
        clock = ":".join(map(field.pop, takewhile(field.__contains__, ("hour", "minute", "second"))))
    if field or not (date or clock) or len(others) + bool(date) + bool(clock) > 2:
        return None
    return " ".join(filter(None, [date, *others, clock]))

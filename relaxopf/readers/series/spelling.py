"""The ways in which one date or one time of day is spelt."""

from __future__ import annotations

import re
from contextlib import suppress
from datetime import date, datetime

HOUR_MS = 3_600_000
DAY_MS = 24 * HOUR_MS
EPOCH = datetime(1970, 1, 1)

ORDERS = {"dmy": "day, month, year", "mdy": "month, day, year", "ymd": "year, month, day"}
_MONTH_NAMES = (  # how they start in English, German, French and Spanish
    "jan|jän|ene", "feb|fév", "mar|mär|mrz", "apr|avr|abr", "may|mai", "jun|juin",
    "jul|juil", "aug|aoû|ago", "sep", "oct|okt", "nov", "dec|dez|déc|dic",
)  # fmt: skip
_ZONE_HOURS = {
    "z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2,
    "eet": 2, "eest": 3, "aest": 10, "aedt": 11,
    "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7,
}  # fmt: skip
_CLOCK_STARTS = re.compile(
    r"(?<![\d:])\d{1,2}:\d\d|(?<=\d{8}t)\d{4}|(?<=\s)\d{1,2}(?:\.\d\d){0,2}\s?[ap]\.?m\b"
)
_COMPACT_GAP = re.compile(r"(?<=^\d{8})[ :_-](?=\d{4})")  # as in 20190701:0910
_CLOCK_ENDS = re.compile(r"(?<=\s)\d{1,2}(?:[.h]\d\d){1,2}$|(?:(?<=\d{4}\s)|(?<=[-/.]\d\d\s))\d{1,2}$")
_CLOCK = re.compile(
    r"(?P<h>\d{1,2})(?:[:.h]?(?P<m>[0-5]\d)(?:[:.]?(?P<s>[0-5]\d(?:[.,]\d+)?))?)?\s*(?:(?P<half>[ap])\.?m\.?|uhr)?"
    rf"\s*\(?(?P<zone>{'|'.join(_ZONE_HOURS)})?\)?\s*(?:(?P<sign>[+-])(?P<oh>[01]?\d)(?::?(?P<om>[0-5]\d))?)?"
)
_FILLERS = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(?:st|nd|rd|th)\b|(?<=\d)t$|\bat\b")


def date_and_clock(text: str) -> tuple[str, str]:
    start, _, end = text.replace("–", "-").replace("\u2212", "-").partition(" - ")
    text = start if ":" in start and ":" in end else text  # of an interval, the start
    text = _COMPACT_GAP.sub("t", text)
    match = _CLOCK_STARTS.search(text) or _CLOCK_ENDS.search(text)
    return (text[: match.start()].strip(), text[match.start() :]) if match else (text, "0")


def read_clock(text: str) -> tuple[int, int | None] | None:
    """Milliseconds since midnight, and the offset from UTC if there is one."""
    match = _CLOCK.fullmatch(text)
    if not match or (match["half"] and int(match["h"]) > 12):
        return None
    hour = int(match["h"]) % 12 + 12 * (match["half"] == "p") if match["half"] else int(match["h"])
    second = float((match["s"] or "0").replace(",", "."))
    clock = hour * HOUR_MS + int(match["m"] or 0) * 60_000 + round(second * 1000)
    offset = _ZONE_HOURS[match["zone"]] * HOUR_MS if match["zone"] else None
    if match["sign"]:
        offset = int(match["sign"] + "1") * (int(match["oh"]) * HOUR_MS + int(match["om"] or 0) * 60_000)
    return (clock, offset) if hour <= 24 else None


def date_readings(text: str) -> dict[str, int]:
    """For each order in which ``text`` is a date, its day from 1970."""
    parts = re.findall(
        r"\d+|[^\W\d_]+", _FILLERS.sub(" ", text).replace("年", " ").replace("月", " ").rstrip("日")
    )
    if len(parts) == 1 and len(parts[0]) == 8:
        parts = [parts[0][:4], parts[0][4:6], parts[0][6:]]
    readings = {}
    for order in ORDERS if len(parts) == 3 else ():
        year, month, day = (parts[order.index(letter)] for letter in "ymd")
        named = [str(number) for number, start in enumerate(_MONTH_NAMES, 1) if re.match(start, month)]
        with suppress(ValueError, OverflowError):
            full_year = int(year) if len(year) != 2 else (int(year) + 30) % 100 + 1970
            if 1800 < full_year < 2200 and len(day) <= 2:
                readings[order] = (date(full_year, int((named or [month])[0]), int(day)) - EPOCH.date()).days
    evident = len(set(readings.values())) == 1 and re.search(r"[^\W\d_]{3}|^\d{4}", text)
    return dict.fromkeys(ORDERS, next(iter(readings.values()))) if evident else readings

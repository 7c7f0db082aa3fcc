"""A user's time series as a timeline. Every value keeps its own time, so a gap shifts nothing."""

from __future__ import annotations

import datetime
import math
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from relaxopf.model.arrays import Floats
from relaxopf.model.caps import Caps
from relaxopf.model.errors import InputError
from relaxopf.readers.series.clock import Clock, read_clock
from relaxopf.readers.series.columns import Rows, columns_to_keep, headings_of, read_rows, unused_notes
from relaxopf.readers.series.sources import Source, find_sources, lowest_forecast_mw
from relaxopf.readers.series.span import SAME_TIME_S, Span, Stretch, duration, find_span, find_stretch
from relaxopf.readers.series.table import read_series_table
from relaxopf.readers.series.tracks import Track, read_track, timing_notes
from relaxopf.readers.size import check_count, is_large, previewing
from relaxopf.readers.workbook import split_sheet
from relaxopf.study.load import Study, file_sha256
from relaxopf.study.messages import listed
from relaxopf.study.timeline import DAY_S, SHORTEST_DAY_PERIOD_S, Horizon, Timeline, check_horizons

_DEFAULT_CAPS = Caps()


def read_series(
    path: str | Path | None,
    study: Study,
    *,
    horizons: int | None = None,
    date: str | datetime.date | None = None,
    caps: Caps = _DEFAULT_CAPS,
) -> Timeline:
    """The whole series, or the day ``date``; with ``horizons``, that many from the start of either.

    ``path`` holds the columns for which the study names no file.
    """
    check_horizons(horizons)

    def span_of(clocks: list[Clock], day: datetime.date | None, notes: list[str]) -> tuple[Span, float]:
        return find_span(clocks, day, horizons, study.horizon_s, notes), study.horizon_s

    timeline, length_s = _read(path, study, _day(date), caps, span_of, measured=True)
    if not (date or horizons) and timeline.start and timeline.count * length_s > 1.5 * DAY_S:
        note = f"all {timeline.count * length_s / DAY_S:.0f} days are replayed; --date picks one"
        return replace(timeline, notes=(*timeline.notes, note))
    return timeline


def read_periods(
    path: str | Path | None,
    study: Study,
    *,
    periods: int | None = None,
    date: str | datetime.date | None = None,
    caps: Caps = _DEFAULT_CAPS,
    under_day_s: float | None = None,
) -> tuple[Timeline, float]:
    """A schedule's periods as horizons, each with the mean of its forecasts; and their length.

    For a day that replays ``under_day_s`` seconds, it covers the whole days that those touch, if it can.
    """

    def span_of(clocks: list[Clock], day: datetime.date | None, notes: list[str]) -> tuple[Span, float]:
        step_s, count = min(clock.step_ms for clock in clocks) / 1000, periods
        steps = math.ceil(SHORTEST_DAY_PERIOD_S / step_s) if under_day_s else 1
        period_s = study.spec.schedule.period_s or steps * step_s
        if under_day_s:
            held_s = find_span(clocks, day, None, min(step_s, period_s), []).length_s
            wanted_s = held_s if day else math.ceil(round(under_day_s / DAY_S, 6)) * DAY_S
            period_s = min(period_s, held_s)
            count = max(int(max(min(held_s, wanted_s), under_day_s) / period_s + 1e-9), 1)
        return find_span(clocks, day, count, period_s, notes), period_s

    try:
        timeline, period_s = _read(path, study, _day(date), caps, span_of, measured=False)
    except InputError as error:
        raise InputError(_of_periods(error.cause), error.file, error.place, _of_periods(error.mend)) from None
    return replace(timeline, notes=tuple(map(_of_periods, timeline.notes))), period_s


def _of_periods(text: str) -> str:
    """A message about a day, in the words of a schedule."""
    for old, new in (
        ("day.horizon_s", "schedule.period_s"),
        ("horizon", "period"),
        ("the replay", "the schedule"),
    ):
        text = re.sub(rf"\b{re.escape(old)}(?=s?\b)", new, text)
    return text


def _read(
    path: str | Path | None,
    study: Study,
    day: datetime.date | None,
    caps: Caps,
    span_of: Callable[[list[Clock], datetime.date | None, list[str]], tuple[Span, float]],
    *,
    measured: bool,
) -> tuple[Timeline, float]:
    """``span_of`` gives the time to be read, and the length of its horizons."""
    sources = find_sources(None if path is None else Path(path), study, measured=measured)
    if not sources:
        raise InputError("the study's series has no forecast", study.name, mend="Give one with --series")
    notes = _Notes(len({os.path.abspath(source.path) for source in sources}) > 1, [])
    samples = study.samples_per_horizon if measured else 1

    def read_times(notes: _Notes, preview: bool) -> tuple[dict[Source, Clock], Span, float, int]:
        clocks = _read_clocks(_read_files(sources, study, caps, notes, preview), study, day, notes)
        span, length_s = span_of(list(clocks.values()), day, notes.lines)
        return clocks, span, length_s, round(span.length_s / length_s)

    if any(is_large(source.path) for source in sources):
        with previewing():
            *_, count = read_times(replace(notes, lines=[]), preview=True)
            check_count(caps, "samples", count * samples, sources[0].path)
    clocks, span, length_s, count = read_times(notes, preview=False)
    caps.check("samples", count * samples, sources[0].path)
    study = study if measured else replace(study, horizon_s=length_s, sample_s=length_s)
    tracks: dict[str, Track] = {}
    for source, clock in clocks.items():
        with notes.of(source) as found:
            stretch = find_stretch(clock, span, found)
            found += [] if tracks else [_span_note(stretch, span.length_s)]
            found += timing_notes(stretch, study.sample_s if measured else None, span.length_s)
            for at, column in enumerate(stretch.rows.columns):
                tracks[column.wanted.name] = read_track(stretch, at, study, span.length_s, found)
            found += _perfect_forecast_notes(stretch.rows, study)
    if study.spec.series.forecast:
        tracks |= _persistence(tracks, study, notes.lines)
    notes.lines.extend(_load_notes(tracks, study))

    identity, hashes = _identity(list(dict.fromkeys(source.path for source in clocks)), day)
    said = tuple(dict.fromkeys(notes.lines))
    ratings = {f"{station.name}_actual_mw": station.rated_mw for station in study.spec.stations}
    above = any((tracks[name].values > mw).any() for name, mw in ratings.items() if name in tracks)
    replay = partial(_horizon, study, tracks, not measured)
    return Timeline(count, replay, identity, hashes, said, span.start, above_rating=above), length_s


@dataclass(frozen=True)
class _Notes:
    several_files: bool
    lines: list[str]

    @contextmanager
    def of(self, source: Source) -> Iterator[list[str]]:
        """Collect the notes on one source, and have its errors name the keys that apply to it."""
        found: list[str] = []
        with source.naming_its_keys():
            yield found
        self.lines.extend(f"{source.path.name}: {note}" if self.several_files else note for note in found)


def _read_clocks(
    all_rows: dict[Source, Rows], study: Study, day: datetime.date | None, notes: _Notes
) -> dict[Source, Clock]:
    steps_s, clocks = {study.sample_s, study.horizon_s}, {}
    need_dates = bool(day) or len({source.path for source in all_rows}) > 1
    for source, rows in all_rows.items():
        with notes.of(source) as found:
            clocks[source] = read_clock(rows, steps_s, need_dates, day.year if day else None, found)
    return clocks


def _read_files(
    sources: list[Source], study: Study, caps: Caps, notes: _Notes, preview: bool
) -> dict[Source, Rows]:
    """Each file is split once, however many sources it holds."""
    by_file: dict[tuple[Any, ...], list[Source]] = {}
    for source in sources:
        layout = source.layout
        key = os.path.abspath(source.path), layout.encoding, layout.header, layout.decimal
        by_file.setdefault(key, []).append(source)
    read: dict[Source, Rows] = {}
    for group in by_file.values():
        with notes.of(group[0]) as found:
            headings = [heading for source in group for heading in headings_of(source)]
            path, layout, is_kept = group[0].path, group[0].layout, columns_to_keep(group)
            table = read_series_table(path, layout, headings, is_kept, caps, found, preview=preview)
        for source in group:
            with notes.of(source) as found:
                if rows := read_rows(table, source, study, found):
                    read[source] = rows
        with notes.of(group[0]) as found:
            names = {column.wanted.name for rows in read.values() for column in rows.columns}
            if used := [read[source] for source in group if source in read]:
                found += unused_notes(table, group, used, names | set(study.spec.series.columns))
            elif not any(os.path.abspath(each.path) == os.path.abspath(table.file) for each in read):
                found.append("nothing is taken from this file, as the study names a file for each column")
    if not read:
        mend = f"Give it one of the columns {listed(c.name for source in sources for c in source.columns)}"
        raise InputError("the series has no column that this study uses", sources[0].path, mend=mend)
    return {source: read[source] for source in sources if source in read}


def _horizon(study: Study, tracks: dict[str, Track], means: bool, index: int) -> Horizon:
    """A forecast is its column's value at the start, or with ``means`` over the whole horizon."""
    base = study.problem.plain
    time_s = index * study.horizon_s + study.sample_s * np.arange(study.samples_per_horizon)

    def forecast(name: str, default: float) -> float:
        if name not in tracks:
            return default
        track = tracks[name]
        return (
            track.mean(time_s[0], time_s[0] + study.horizon_s)
            if means
            else float(track.filled(time_s[:1])[0])
        )

    def measured(name: str, default: float) -> Floats:
        return tracks[name].measured(time_s) if name in tracks else np.full(len(time_s), default)

    load = forecast("load_scale", 1.0)
    own = {name: forecast(name, 1.0) for each in study.spec.loads for name in each.columns if name in tracks}
    load_p_mw, load_q_mvar = study.scaled_loads(load, own)
    problem = replace(
        base,
        load_p_mw=load_p_mw,
        load_q_mvar=load_q_mvar,
        active_per_mwh=forecast("active_per_mwh", base.active_per_mwh),
        reactive_per_mvarh=forecast("reactive_per_mvarh", base.reactive_per_mvarh),
    )
    stations = study.spec.stations
    forecasts = [forecast(f"{station.name}_forecast_mw", station.forecast_mw) for station in stations]
    mean_mw = np.clip(forecasts, lowest_forecast_mw(study), base.feeder.rated_mw)
    actual = [
        measured(f"{station.name}_actual_mw", mw) for station, mw in zip(stations, mean_mw, strict=True)
    ]
    horizon = Horizon(
        index, problem, replace(study.forecast, mean_mw=mean_mw), time_s, np.stack(actual, axis=1)
    )
    if "actual_load_scale" not in tracks:
        return horizon
    loads = np.nan_to_num(measured("actual_load_scale", load), nan=load)[:, None]
    actual_p_mw, actual_q_mvar = study.scaled_loads(loads, own)
    return replace(horizon, actual_load_p_mw=actual_p_mw, actual_load_q_mvar=actual_q_mvar)


def _day(date: str | datetime.date | None) -> datetime.date | None:
    try:
        return None if date is None else datetime.date.fromisoformat(str(date).removesuffix(" 00:00:00"))
    except ValueError:
        raise InputError(
            f"{str(date)!r} is not a date", place="--date", mend="Write it like 2024-05-21"
        ) from None


def _forecast_pairs(study: Study) -> Iterator[tuple[str, str, float | None]]:
    """The column of each forecast, that of its measurement, and the rating if it is a station's."""
    for station in study.spec.stations:
        yield f"{station.name}_forecast_mw", f"{station.name}_actual_mw", station.rated_mw
    yield "load_scale", "actual_load_scale", None


def _persistence(tracks: dict[str, Track], study: Study, notes: list[str]) -> dict[str, Track]:
    """A forecast for each measured column that has none."""
    made = {
        name: tracks[actual].persistence(rated_mw)
        for name, actual, rated_mw in _forecast_pairs(study)
        if actual in tracks and name not in tracks
    }
    if not made:
        notes.append("series.forecast changes nothing, as each forecast has its column in series.columns")
        return made
    note = f"persistence: {listed(made)} is the last measurement before each horizon"
    unknown = any(track.time_s[0] > 0 for track in made.values())
    notes.append(note + "; where there is none yet, the first" * unknown)
    return made


def _span_note(stretch: Stretch, length_s: float) -> str:
    rows = stretch.rows
    first, last = np.maximum(stretch.time_s.searchsorted([SAME_TIME_S, length_s - SAME_TIME_S]) - 1, 0)
    return (
        f"the replay covers {duration(length_s)}, from {rows.when(first)} (line {rows.lines[first]}) "
        f"to {rows.when(last)} (line {rows.lines[last]})"
    )


def _perfect_forecast_notes(rows: Rows, study: Study) -> list[str]:
    at = {column.wanted.name: column.index for column in rows.columns}
    same = [name for name, actual, _ in _forecast_pairs(study) if name in at and at[name] == at.get(actual)]
    if not same:
        return []
    return [
        f"one column is both forecast and actual, so the forecast is perfect: {listed(same)}. For one that "
        'could be had in service, leave these out of series.columns and set series.forecast = "persistence"'
    ]


def _load_notes(tracks: dict[str, Track], study: Study) -> list[str]:
    notes, names = [], [name for name in ("load_scale", "actual_load_scale") if name in tracks]
    if study.spec.load_scale != 1:
        notes += [
            f"the column {name} multiplies the study's load_scale of {study.spec.load_scale:g}"
            for name in names
        ]
    if names == ["actual_load_scale"]:
        notes.append(
            "the series has actual_load_scale but no load_scale, so the study's loads are the forecast"
        )
    return notes


def _identity(paths: list[Path], day: datetime.date | None) -> tuple[dict[str, Any], dict[str, str]]:
    """What tells this series from another, and the SHA-256 of its files by name."""
    files, sheets = zip(*map(split_sheet, paths), strict=True)
    digests = {file: file_sha256(file) for file in dict.fromkeys(files)}
    identity: dict[str, Any] = {
        "source": "series",
        "sha256": digests[files[0]],
        "date": day and day.isoformat(),
    }
    if len(paths) > 1 or sheets[0]:
        identity["files"] = [[digests[file], sheet] for file, sheet in zip(files, sheets, strict=True)]
    hashes: dict[str, str] = {}
    for file, digest in digests.items():
        clash = hashes.get(file.name, digest) != digest
        hashes[f"{file.name} ({len(hashes) + 1})" if clash else file.name] = digest
    return identity, hashes

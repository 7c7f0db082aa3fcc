"""Tables in service: a replayed day and the live loop."""

from __future__ import annotations

import datetime
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from relaxopf.api.inputs import checked_settings, day_numbers, has_series, require_model
from relaxopf.api.loading import CAPS, PathName, StudySource, any_rows, load_study, log_notes
from relaxopf.api.scheduling import period_timeline
from relaxopf.model.caps import Caps
from relaxopf.results.lookup import LookupTable
from relaxopf.results.table import Settings
from relaxopf.workers.work import Progress, Work

if TYPE_CHECKING:
    from relaxopf.live.loop import LiveLoop
    from relaxopf.validation.day.own import Policies
    from relaxopf.validation.day.result import DayResult


def run_day(
    study: StudySource,
    *,
    out: PathName,
    series: PathName | None = None,
    date: str | datetime.date | None = None,
    horizons: int | None = None,
    seed: int = 0,
    policies: Policies = None,
    audit: int = 0,
    hold_devices: bool = False,
    safe: bool = False,
    method: str = "auto",
    model: str | None = None,
    gap: float = Settings.gap,
    time_limit_s: float = Settings.time_limit_s,
    workers: int = 1,
    scheduler: str | None = None,
    caps: Caps = CAPS,
    progress: Progress = None,
) -> DayResult:
    """Build every table of a day and replay it. Call again to resume.

    The day is synthetic, unless ``series`` or the study's ``series.columns`` names a file. ``policies``
    holds the names of the built-in ones to run (default: all), and functions of your own (docs/day.md).
    With ``hold_devices``, capacitors and regulators keep the positions of the day's schedule.
    """
    from relaxopf.readers.series.read import read_series
    from relaxopf.validation.day import run, synthetic
    from relaxopf.validation.day.own import sorted_policies

    settings = checked_settings(method, gap, time_limit_s, workers, safe, model)
    horizons, seed = day_numbers(horizons, seed)
    built_in, custom = sorted_policies(policies)
    study = load_study(study, caps=day_caps(caps, built_in))
    require_model(settings, study.problem.feeder)
    if has_series(study, series, date):
        path = None if series is None else Path(series)
        timeline = read_series(path, study, horizons=horizons, date=date, caps=caps)
    else:
        timeline = synthetic.synthetic_timeline(study, horizons=horizons, seed=seed, caps=caps)
    log_notes(timeline.notes)
    work = Work(workers, scheduler, progress)
    length_s, follows = timeline.count * study.horizon_s, study.problem.feeder.stores or hold_devices
    periods = period_timeline(study, series, date, None, seed, caps, length_s) if follows else None
    return run.run_day(
        study,
        timeline,
        out,
        settings,
        work,
        policies=[*built_in, custom],
        audit=audit,
        audit_seed=seed,
        periods=periods,
        hold_devices=bool(hold_devices),
    )


def day_caps(caps: Caps, policies: Sequence[str]) -> Caps:
    """Policies that build no table may have a study whose table would be too large."""
    from relaxopf.validation.day.policies import needs_table

    return caps if needs_table(policies) else any_rows(caps)


def live_loop(
    study: StudySource,
    *,
    policy: str = "factor",
    table: PathName | LookupTable | None = None,
    wait: bool = False,
    safe: bool = False,
    method: str = "auto",
    gap: float = Settings.gap,
    time_limit_s: float = Settings.time_limit_s,
    workers: int = 1,
    caps: Caps = CAPS,
    notify: Callable[[dict[str, Any]], object] | None = None,
) -> LiveLoop:
    """Start the loop of ``relaxopf run``, for use in a ``with`` block. It returns once it can answer."""
    from relaxopf.live.loop import LiveLoop

    settings = checked_settings(method, gap, time_limit_s, workers, safe)
    study = load_study(study, caps=day_caps(caps, [policy]))
    first = table if table is None or isinstance(table, LookupTable) else LookupTable.load(table)
    return LiveLoop(study, settings, policy=policy, workers=workers, table=first, wait=wait, notify=notify)

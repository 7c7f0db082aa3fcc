"""From a study and its forecasts to a schedule in its folder, for ``schedule`` and for a day."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from relaxopf.exact.schedule.solve import solve_schedule
from relaxopf.model.errors import InputError
from relaxopf.results.folder import discard_report, remove_files, write_files
from relaxopf.results.manifest import SCHEDULE_FILES, open_output
from relaxopf.results.schedule import EXACT, Schedule, schedule_columns, schedule_files, schedule_summary
from relaxopf.results.table import Settings
from relaxopf.study.load import Study
from relaxopf.study.timeline import Timeline, as_periods
from relaxopf.workers.work import Work

MOST_PERIODS = 10_000
DAY_GAP = 1e-3
"""Of the schedule that a day follows. Its forecasts are far less certain than this gap."""


@dataclass(frozen=True, eq=False)
class Scheduled:
    schedule: Schedule
    columns: dict[str, Any]  # of schedule.csv
    summary: dict[str, Any]  # result.json
    exact: Scheduled | None = None  # beside a relaxed one


def run_schedule(
    study: Study, timeline: Timeline, period_s: float, settings: Settings, work: Work, folder: Path | None
) -> Scheduled:
    """The horizons of ``timeline`` are the periods."""
    if timeline.count > MOST_PERIODS:
        cause = f"a schedule of {timeline.count:,} periods is above the limit of {MOST_PERIODS:,}"
        raise InputError(cause, study.name, mend="Pick a day with --date, or raise schedule.period_s")
    if folder is not None:
        extra: dict[str, Any] = {
            "timeline": timeline.identity,
            "start": timeline.start,
            "periods": timeline.count,
        }
        extra |= {"period_s": period_s, "relaxed": settings.method == "relaxed"}
        hashes, feeder = study.input_hashes | timeline.input_hashes, study.problem.feeder
        open_output(
            folder, "schedule", feeder, study.resolved, hashes, seed=timeline.seed, extra=extra, resume=True
        )
    exact = None
    if settings.method == "relaxed":
        from relaxopf.exact.schedule.relaxed import relaxed_schedule  # only it waits for CVXPY

        exact = run_schedule(
            study, timeline, period_s, replace(settings, method="auto"), work, folder and folder / EXACT
        )
        schedule = relaxed_schedule(exact.schedule, settings)
    else:
        schedule = solve_schedule(as_periods(timeline, period_s), settings, work)
    columns = schedule_columns(schedule)
    summary = schedule_summary(schedule, columns) | schedule.account
    if folder is not None:
        files = schedule_files(schedule, columns, summary)
        discard_report(folder)
        write_files(folder, files)
        remove_files(folder, set(SCHEDULE_FILES) - set(files))
    return Scheduled(schedule, columns, summary, exact)

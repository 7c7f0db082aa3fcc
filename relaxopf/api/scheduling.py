"""The best use of stores, curtailment and taps over several periods."""

from __future__ import annotations

import datetime
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from relaxopf.api.inputs import at_least, checked_settings, has_series
from relaxopf.api.loading import CAPS, PathName, StudySource, any_rows, load_study, log_notes
from relaxopf.findings.schedule import schedule_findings, schedule_problems
from relaxopf.model.caps import Caps
from relaxopf.model.errors import InputError
from relaxopf.results.display import result_html
from relaxopf.workers.work import Work

if TYPE_CHECKING:
    import pandas as pd

    from relaxopf.study.load import Study
    from relaxopf.study.timeline import Timeline
    from relaxopf.validation.scheduling import Scheduled

GAP = 1e-4
TIME_LIMIT_S = 300.0


@dataclass(frozen=True, eq=False)
class ScheduleResult:
    """NaN stands for a figure that does not exist."""

    status: str  # optimal, feasible, infeasible, unknown or relaxed
    proof: str  # checked or none
    total: float
    bound: float
    gap: float
    periods: pd.DataFrame = field(repr=False)  # schedule.csv
    summary: dict[str, Any] = field(repr=False)  # result.json
    exact: ScheduleResult | None = field(repr=False)  # beside a relaxed schedule
    folder: Path | None = field(repr=False)

    @property
    def problems(self) -> tuple[str, ...]:
        return tuple(schedule_problems(self.summary, self.exact.summary if self.exact else None))

    @property
    def ok(self) -> bool:
        return not self.problems

    def _repr_html_(self) -> str:
        headline, *rest = (
            each.text for each in schedule_findings(self.summary, self.exact.summary if self.exact else None)
        )
        return result_html(headline, rest, self.periods)


def schedule(
    study: StudySource,
    *,
    out: PathName | None = None,
    series: PathName | None = None,
    date: str | datetime.date | None = None,
    periods: int | None = None,
    seed: int = 0,
    method: str = "auto",
    gap: float = GAP,
    time_limit_s: float = TIME_LIMIT_S,
    workers: int = 1,
    caps: Caps = CAPS,
) -> ScheduleResult:
    """The schedule that earns most over a series or the synthetic day, and a checked bound on its total.

    ``time_limit_s`` is for the whole search (docs/schedule.md).
    """
    from relaxopf.validation.scheduling import run_schedule

    if method == "cold":
        cause = "the method cold proves nothing, and a schedule's bound rests on proved periods"
        raise InputError(cause, place="method", mend="Use auto, exact or relaxed")
    settings = checked_settings(method, gap, time_limit_s, workers)
    count, seed = None if periods is None else at_least(1, periods, "periods"), at_least(0, seed, "seed")
    study = load_study(study, caps=any_rows(caps))
    timeline, period_s = period_timeline(study, series, date, count, seed, caps)
    log_notes(timeline.notes)
    folder = None if out is None else Path(out)
    return _result(run_schedule(study, timeline, period_s, settings, Work(workers), folder), folder)


def period_timeline(
    study: Study,
    series: PathName | None,
    date: str | datetime.date | None,
    periods: int | None,
    seed: int,
    caps: Caps,
    under_day_s: float | None = None,
) -> tuple[Timeline, float]:
    """A schedule's periods as horizons, and their length; for a day of ``under_day_s``, its schedule's."""
    from relaxopf.readers.series.read import read_periods
    from relaxopf.validation.day.synthetic import synthetic_periods

    if has_series(study, series, date):
        path = None if series is None else Path(series)
        return read_periods(path, study, periods=periods, date=date, caps=caps, under_day_s=under_day_s)
    return synthetic_periods(study, periods=periods, seed=seed, caps=caps, under_day_s=under_day_s)


def _result(found: Scheduled, folder: Path | None) -> ScheduleResult:
    from relaxopf.results.schedule import EXACT
    from relaxopf.results.table import as_frame

    summary, exact = found.summary, _result(found.exact, folder and folder / EXACT) if found.exact else None
    total, bound, gap = (
        float("nan" if summary[key] is None else summary[key]) for key in ("total", "bound", "gap")
    )
    frame = as_frame(found.columns)
    return ScheduleResult(
        summary["status"], summary["proof"], total, bound, gap, frame, summary, exact, folder
    )

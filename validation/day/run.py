"""A day: build every horizon's table, replay every sample under each policy, and keep it all on disk."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from relaxopf import __version__
from relaxopf.model.errors import InputError
from relaxopf.model.scenarios import table_shape, wind_levels
from relaxopf.results.files import csv_text, json_text
from relaxopf.results.folder import discard_report, locked, remove_files
from relaxopf.results.manifest import WITHIN_RATING, open_output, read_manifest
from relaxopf.results.schedule import RESULT, read_schedule
from relaxopf.results.table import Settings
from relaxopf.results.taps import tap_wears
from relaxopf.study.load import Study
from relaxopf.study.timeline import Timeline
from relaxopf.validation.day.audit import audit_day
from relaxopf.validation.day.folder import (
    AUDIT,
    SUMMARY,
    discard_totals,
    holds,
    horizon_folder,
    join_files,
    land,
    write_file,
)
from relaxopf.validation.day.horizon import Batch, Plan, batch_size, run_batch
from relaxopf.validation.day.own import Policies, sorted_policies
from relaxopf.validation.day.plan import HOLD_DEVICES, SCHEDULE_FOLDER, DayPlan, day_plan
from relaxopf.validation.day.policies import needs_table
from relaxopf.validation.day.reached_taps import ReachedTaps
from relaxopf.validation.day.result import DayResult, read_day
from relaxopf.validation.day.sequence import replay_in_order
from relaxopf.validation.day.summary import summarise
from relaxopf.workers.local import TaskFailed
from relaxopf.workers.process import one_blas_thread
from relaxopf.workers.work import HERE, Work

__all__ = ["DayResult", "read_day", "run_day"]


def run_day(
    study: Study,
    timeline: Timeline,
    out: str | PathLike[str],
    settings: Settings,
    work: Work = HERE,
    *,
    policies: Policies = None,
    audit: int = 0,
    audit_seed: int = 0,
    periods: tuple[Timeline, float] | None = None,
    hold_devices: bool = False,
) -> DayResult:
    """Compute the horizons that ``out`` does not hold yet, then write the day's files.

    ``work`` is told the horizons done and planned, and afterwards the same of a second pass, if there is
    one, and of the audited rows. Stores and held devices need the ``periods`` of their schedule, with
    their length.
    """
    (built_in, own), feeder = sorted_policies(policies), study.problem.feeder
    if hold_devices and not feeder.controls.devices:
        raise InputError("the study has no capacitor or regulator", place="hold devices", mend="Leave it out")
    if audit < 0:
        raise InputError(f"{audit} is out of range", place="audit", mend="Give a number of rows, or 0")
    if (audit or settings.safe) and not needs_table(built_in):
        cause, place = "it is about tables, and these policies need none", "audit" if audit else "safe"
        raise InputError(cause, place=place, mend="Add the policy factor or cap, or leave it out")
    rows = (
        needs_table(built_in) * math.prod(table_shape(feeder, wind_levels(feeder, study.forecast)))
        + study.samples_per_horizon
    )
    size, in_order = batch_size(feeder, rows + 1, settings), bool(own or feeder.stores) or tap_wears(feeder)
    folder, plan = Path(out), Plan(settings, built_in, study.horizon_s, in_order, size)
    with locked(folder), one_blas_thread():
        names: dict[str, Any] = {"policies": [*built_in, *own], "own_policies": list(own)}
        names |= {HOLD_DEVICES: True} if hold_devices else {}
        _open(
            folder,
            study,
            timeline,
            settings,
            names | ({"scheduled_periods": periods[0].count} if periods else {}),
        )
        if periods is not None:
            followed = _day_plan(
                folder / SCHEDULE_FOLDER, study, periods, settings, work, hold_devices
            ).followed
            make = timeline.make
            timeline = replace(timeline, make=lambda index: followed(make(index)))
        finished = {index for index in range(timeline.count) if _is_finished(folder, index, plan)}
        reach = ReachedTaps(folder, feeder, tap_wears(feeder) and needs_table(built_in))
        reach.learn(finished)
        finished -= reach.outdated()
        if len(finished) < timeline.count or audit or own:
            discard_report(folder)
        if len(finished) < timeline.count:  # they describe fewer horizons than there will be
            discard_totals(folder)
            _finish(folder, timeline, plan, finished, reach, work)
        else:
            work.tell(len(finished), timeline.count)

        done = sorted(finished)
        if plan.in_order:
            remove_files(folder, [SUMMARY])
            replay_in_order(folder, study, timeline, done, built_in, own, work)
        join_files(folder, done)
        write_file(folder, SUMMARY, csv_text(summarise(folder, feeder, study.sample_s, done, timeline.count)))
        if audit:
            columns = audit_day(folder, audit, audit_seed, settings, work)
            write_file(folder, AUDIT, csv_text(columns))
    return read_day(folder)


def _day_plan(
    folder: Path,
    study: Study,
    periods: tuple[Timeline, float],
    settings: Settings,
    work: Work,
    hold_devices: bool,
) -> DayPlan:
    """A day that resumes follows the schedule that it began with."""
    from relaxopf.validation.scheduling import DAY_GAP, run_schedule  # a day without stores needs no HiGHS

    if not (folder / RESULT).is_file():
        asked = Settings("auto", DAY_GAP, max(settings.time_limit_s, Settings.time_limit_s))
        run_schedule(study, *periods, asked, replace(work, progress=None), folder)
    schedule, _, summary = read_schedule(folder, study.problem.feeder)
    if not schedule.exists:
        without = " and ".join(
            ["the stores rest"] * bool(study.problem.feeder.stores) + ["the devices are free"] * hold_devices
        )
        note = f"{without} all day, since their schedule is {summary.get('status')}: {summary.get('note')}"
        logging.getLogger("relaxopf").warning(note)
    elif summary.get("note"):
        logging.getLogger("relaxopf").warning(f"the day's schedule may not be the best: {summary['note']}")
    return day_plan(schedule, study.horizon_s, hold_devices=hold_devices)


def _is_finished(folder: Path, index: int, plan: Plan) -> bool:
    """Whether the horizon has its files. A power cut can leave a renamed file empty."""
    place = horizon_folder(folder, index)
    sizes = {
        path.relative_to(place).as_posix(): path.stat().st_size for path in place.rglob("*") if path.is_file()
    }
    return sizes.keys() >= plan.files and all(sizes.values())


def _finish(
    folder: Path, timeline: Timeline, plan: Plan, finished: set[int], reach: ReachedTaps, work: Work
) -> None:
    """Compute and store the horizons that are not in ``finished``, and add them to it."""

    def keep(index: int, files: dict[str, bytes]) -> None:
        if index in finished and holds(folder, index, files):  # it only completed its batch
            return
        land(folder, index, files)
        finished.add(index)
        reach.learn([index])
        work.tell(len(finished), timeline.count)

    def compute(indices: set[int]) -> TaskFailed | None:
        """A horizon that kills workers takes its batch with it, so what is left goes again one by one."""
        batches = dict.fromkeys(plan.batch_of(index, timeline.count) for index in sorted(indices))
        failure = _compute(timeline, plan, list(batches), reach, work, keep)
        if left := indices - finished:
            failure = _compute(timeline, plan, [[index] for index in sorted(left)], reach, work, keep)
        return failure

    work.tell(len(finished), timeline.count)
    failure = compute(set(range(timeline.count)) - finished)
    if outdated := reach.outdated():
        finished -= outdated
        failure = compute(outdated)
    if failure and not finished:
        mend = "Look for a lack of memory, or try --workers 1"
        raise InputError(f"no horizon could be computed: {failure.reason}", folder, mend=mend)


def _open(folder: Path, study: Study, timeline: Timeline, settings: Settings, names: dict[str, Any]) -> None:
    """Start the folder, or accept it if it holds this day or a shorter one with the same inputs."""
    planned = timeline.count
    if (folder / "manifest.json").is_file():
        stored = read_manifest(folder)["extra"]
        planned = stored.get("horizons", planned)
        asked = settings.stored() | {"policies": names["policies"], HOLD_DEVICES: HOLD_DEVICES in names}
        for name, value in asked.items() if "timeline" in stored else ():
            if (before := ({HOLD_DEVICES: False} | stored["settings"] | stored).get(name, value)) != value:
                mend = "Resume with the same options, or give another folder with --out"
                raise InputError(f"it holds a day with {name} {before}, not {value}", folder, mend=mend)
    extra = {"horizons": planned, "settings": settings.stored(), "timeline": timeline.identity, **names}
    extra |= {"start": timeline.start, "version": __version__}  # one day never mixes two releases
    if timeline.above_rating and "forecast" in names["policies"]:
        extra[WITHIN_RATING] = True
    hashes = study.input_hashes | timeline.input_hashes
    feeder = study.problem.feeder
    open_output(folder, "day", feeder, study.resolved, hashes, seed=timeline.seed, extra=extra, resume=True)
    if planned > timeline.count:
        mend = f"Give --horizons {planned} or more, or another folder with --out"
        raise InputError(f"it holds a day of {planned} horizons, not {timeline.count}", folder, mend=mend)
    if planned < timeline.count:
        remove_files(folder, [SUMMARY])
        manifest = read_manifest(folder)
        manifest["extra"]["horizons"] = timeline.count
        write_file(folder, "manifest.json", json_text(manifest))


def _compute(
    timeline: Timeline,
    plan: Plan,
    todo: Sequence[Sequence[int]],
    reach: ReachedTaps,
    work: Work,
    keep: Callable[[int, dict[str, bytes]], None],
) -> TaskFailed | None:
    """Hand each finished horizon to ``keep``. Returns the last failure, if there was one."""
    failure = None

    def batches() -> Iterator[Batch]:
        for indices in todo:
            yield Batch(plan, tuple(map(timeline.horizon, indices)), reach.before(indices[0]))

    with closing(work.run(run_batch, batches())) as results:
        for _, outcome in results:
            if isinstance(outcome, TaskFailed):
                failure = outcome
                continue
            for index, files in outcome.items():
                keep(index, files)
    return failure

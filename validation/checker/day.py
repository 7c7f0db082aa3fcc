"""A day's folder: every horizon in order, and then the files that sum them up."""

from __future__ import annotations

import math
import os
from collections import defaultdict
from dataclasses import replace

from relaxopf.model.errors import InputError
from relaxopf.model.problem import Feeder
from relaxopf.results.files import reading
from relaxopf.results.manifest import WITHIN_RATING
from relaxopf.results.table import Settings, Table
from relaxopf.validation.checker.columns import check_sheet, same_cell
from relaxopf.validation.checker.horizon import OF_THE_RUN, Day, check_horizons
from relaxopf.validation.checker.joined import check_joined
from relaxopf.validation.checker.samples import Policies
from relaxopf.validation.checker.schedule import check_inner_schedule
from relaxopf.validation.checker.stored import TOP_FILES, account_for_files, read_sheet, stored_feeder
from relaxopf.validation.checker.study import (
    Facts,
    check_manifest,
    feeder_facts,
    problem_facts,
    settings_facts,
)
from relaxopf.validation.checker.verification import Request, Verification
from relaxopf.validation.day.folder import AUDIT, JOINED, SUMMARY, horizon_folder, horizon_name
from relaxopf.validation.day.inputs import DEMAND
from relaxopf.validation.day.plan import HOLD_DEVICES, SCHEDULE_FOLDER, day_plan
from relaxopf.validation.day.policies import POLICIES, needs_table
from relaxopf.validation.day.summary import Totals

_FIRST_POLICIES = ["factor", "cap", "forecast", "perfect"]  # those of format version 1
_LAST_FIRST_COLUMN = "missing_horizons"  # of summary.csv in that version
_MOST_FALSE_HORIZONS = 20
_BATCH_HORIZONS = 16
_BATCH_ROWS = 10_000
_BATCH_ENTRIES = 60_000  # samples times buses
_FROM_THE_TABLE = ("status", "objective", "bound")  # in audit.csv
_INPUTS = "a day's inputs are taken as they are stored"


def check_day(request: Request, result: Verification) -> None:
    feeder = stored_feeder(request, result)
    day, planned = _read_plan(request, feeder)
    held = HOLD_DEVICES in request.manifest["extra"]
    follows = held or bool(feeder.stores)
    names = *TOP_FILES, "horizons", *JOINED, SUMMARY, AUDIT, *[SCHEDULE_FOLDER] * follows
    account_for_files(request.folder, request.place, names, result)
    if follows:
        if (schedule := check_inner_schedule(request, SCHEDULE_FOLDER, result)) is None:
            return
        day = replace(day, plan=day_plan(schedule, day.horizon_s, hold_devices=held))
    present = _present_horizons(request, planned, result)
    facts = _check_present(request, day, present, result)
    check_manifest(request, facts | _plan_facts(day, planned), result)
    if request.problem and request.problem.feeder != feeder and not needs_table(day.policies.names):
        result.fail("the stored feeder is not the study's", request.place)
    if result.ok:  # sums of false or missing parts would only fail again
        _check_sums(request, day, present, result)
    _name_the_rest(request, day, result)


def _read_plan(request: Request, feeder: Feeder) -> tuple[Day, int]:
    extra, path = request.manifest["extra"], request.folder / "manifest.json"
    planned, names = extra.get("horizons"), extra.get("policies", _FIRST_POLICIES)
    if type(planned) is not int or not 0 < planned < 10**7:
        raise InputError("does not say how many horizons the day has", path)
    with reading(path):
        horizon_s, sample_s = (
            float(request.manifest["study"]["day"][key]) for key in ("horizon_s", "sample_s")
        )
        if not (0 < sample_s <= horizon_s < math.inf and abs(math.remainder(horizon_s / sample_s, 1)) < 1e-4):
            raise ValueError("its samples do not fill its horizons")
        if not (isinstance(names, list) and 0 < len(set(map(str.strip, names))) == len(names)):
            raise ValueError("its policies are not a list of distinct names")
        settings = Settings(**extra["settings"])
    policies = Policies(names, feeder, sample_s, WITHIN_RATING in extra)
    return Day(feeder, settings, horizon_s, sample_s, policies, Totals(feeder, sample_s)), planned


def _present_horizons(request: Request, planned: int, result: Verification) -> list[int]:
    """Their indices, from 0. Those that are missing make one failure."""
    inner = request.folder / "horizons"
    names = {
        name for name in (os.listdir(inner) if inner.is_dir() else ()) if name.isascii() and name.isdigit()
    }
    present = sorted(
        int(name) - 1 for name in names if name == f"{int(name):05d}" and 0 < int(name) <= planned
    )
    if len(present) < len(names):
        result.fail(f"it has a horizon that is not among the {planned:,} of its manifest", request.place)
    if missing := planned - len(present):
        first = next((at for at, index in enumerate(present) if at != index), len(present))
        result.rows += missing
        result.fail(
            f"is missing: the day lacks {missing:,} of its {planned:,} horizons", _place(request, first)
        )
    if names:
        account_for_files(inner, request.within("horizons"), names, result)
    return present


def _check_present(request: Request, day: Day, present: list[int], result: Verification) -> Facts:
    """Returns what they show of the study. A synthetic day opens with the study's own problem."""
    audit, facts, false = _audited_rows(request, day.feeder, result), feeder_facts(day.feeder), 0
    timeline = request.manifest["extra"].get("timeline")
    synthetic = isinstance(timeline, dict) and timeline.get("source") == "synthetic"
    entries = day.samples * len(day.policies.names) * day.feeder.network.size
    size, done = min(max(_BATCH_ENTRIES // entries, 1), _BATCH_HORIZONS), 0
    fitting = 1  # as many tables as have room in the memory together
    while indices := present[done : done + min(size, fitting, _MOST_FALSE_HORIZONS - false)]:
        before = result.rows
        opened, failed = check_horizons(request, day, indices, result)
        fitting = max(_BATCH_ROWS * len(indices) // max(result.rows - before, 1), 1)
        done, false = done + len(indices), false + failed
        for each in opened:
            if synthetic and not each.horizon.index:
                facts = problem_facts(each.horizon.problem, each.horizon.forecast, at_midnight=True)
            if each.table and (reason := _false_audit(each.table, audit.pop(each.horizon.index + 1, []))):
                result.fail(reason, request.place)
        if false == _MOST_FALSE_HORIZONS and done < len(present):
            place = _place(request, indices[-1])
            result.fail(f"the check stopped here, after {false} horizons had failed", place)
        elif request.progress:
            request.progress(done, len(present))
    if audit and result.ok:
        result.fail(f"{AUDIT} names horizon {min(audit)}, which has no table", request.place)
    return facts


def _place(request: Request, index: int) -> str:
    return request.within(horizon_name(index))


def _audited_rows(request: Request, feeder: Feeder, result: Verification) -> dict[int, list[list]]:
    """For each horizon in audit.csv, its lines: the row, and what they repeat of the table."""
    path, found = request.folder / AUDIT, defaultdict(list)
    if not os.path.lexists(path):
        return {}
    sheet = read_sheet(path, request.caps, request.caps.samples, feeder)
    with reading(path):
        keys = [
            (int(horizon), int(row))
            for horizon, row in zip(sheet.words("horizon"), sheet.words("row"), strict=True)
        ]
        if len(set(keys)) < len(keys) or not keys:
            raise ValueError("it must name some rows, and each once")
        for line, (horizon, row) in enumerate(keys):
            found[horizon].append([row, *(sheet.columns[name][line] for name in _FROM_THE_TABLE)])
    others = [name for name in sheet.columns if name not in _FROM_THE_TABLE]
    result.leave(AUDIT, others, "which rows were drawn, and SCIP's second opinion of them")
    return dict(found)


def _false_audit(table: Table, lines: list[list]) -> str:
    for row, *cells in lines:
        if not 1 <= row <= len(table.rows.status):
            return f"{AUDIT} names row {row}, which its table does not have"
        for name, cell in zip(_FROM_THE_TABLE, cells, strict=True):
            if not same_cell(cell, getattr(table.rows, name)[row - 1]):
                return f"{AUDIT} gives row {row} a {name} that is not its table's"
    return ""


def _plan_facts(day: Day, planned: int) -> Facts:
    return settings_facts(day.settings) | {
        "extra.horizons": planned,
        "extra.policies": day.policies.names,
        "extra.own_policies": [name for name in day.policies.names if name not in POLICIES],
        f"extra.{WITHIN_RATING}": True,
        f"extra.{HOLD_DEVICES}": True,
        "study.day.horizon_s": day.horizon_s,
        "study.day.sample_s": day.sample_s,
    }


def _check_sums(request: Request, day: Day, present: list[int], result: Verification) -> None:
    places = [horizon_folder(request.folder, index) for index in present]
    for name in JOINED:
        check_joined(request.folder / name, [place / name for place in places])
    true = day.totals.columns(0)
    summary = read_sheet(request.folder / SUMMARY, request.caps, len(day.policies.names), day.feeder)
    later = list(true)[list(true).index(_LAST_FIRST_COLUMN) + 1 :]
    optional = [name for name in later if request.manifest["format_version"] == 1 and not true[name].any()]
    check_sheet(SUMMARY, summary, true, result, request.place, optional=optional)


def _name_the_rest(request: Request, day: Day, result: Verification) -> None:
    names = day.policies.names
    prices = ("active_per_mwh", "reactive_per_mvarh")
    result.leave("problem.json", ("load_p_mw", "load_q_mvar", *prices, "forecast"), _INPUTS)
    result.leave("samples.csv", ["measured_<name>_mw"], _INPUTS)
    if os.path.exists(horizon_folder(request.folder, 0) / DEMAND):
        result.leave(DEMAND, (), _INPUTS)
    result.leave("horizons.csv", OF_THE_RUN, "how the solves went")
    if solving := [name for name in names if name in POLICIES and not needs_table([name])]:
        reason = f"under {' and '.join(solving)}: the controls are replayed, but not proved to be the best"
        result.leave("samples.csv", ["status", *["flags"] * bool(day.feeder.stores)], reason)
    if own := [name for name in names if name not in POLICIES]:
        reason = f"under {' and '.join(own)}: the controls are replayed, but the function is not run"
        result.leave("samples.csv", ["status", "flags", "note"], reason)

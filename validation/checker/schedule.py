"""Check the folder of a schedule: each period's control, the stores' account, the total and the bound."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any

import numpy as np

from relaxopf.model.errors import InputError
from relaxopf.proof.schedule import schedule_bound
from relaxopf.proof.schedule_file import read_schedule_proof
from relaxopf.results.files import RESTORE, read_bytes
from relaxopf.results.manifest import SCHEDULE_FILES
from relaxopf.results.schedule import (
    EXACT,
    PERIODS,
    PROOF,
    RESULT,
    ROWS,
    SCHEDULE,
    Schedule,
    broken_limits,
    read_schedule,
    schedule_columns,
    schedule_summary,
)
from relaxopf.results.status import Proof, Status
from relaxopf.validation.checker.columns import agree, check_sheet
from relaxopf.validation.checker.faults import in_box
from relaxopf.validation.checker.stored import (
    TOP_FILES,
    account_for_files,
    stored_feeder,
    stored_manifest,
    within_size,
)
from relaxopf.validation.checker.study import check_manifest, feeder_facts
from relaxopf.validation.checker.verification import Request, Verification


def check_schedule(request: Request, result: Verification) -> Schedule:
    """Its periods count as rows, which pass or fail together."""
    folder, feeder = request.folder, stored_feeder(request, result)
    for name in SCHEDULE_FILES:
        within_size(folder / name, request.caps)
    schedule, sheet, claims = read_schedule(folder, feeder)
    periods, result.rows = schedule.periods, len(schedule.periods)
    own_files = (PERIODS, SCHEDULE, RESULT, EXACT) if schedule.relaxed else SCHEDULE_FILES
    account_for_files(folder, request.place, (*TOP_FILES, *own_files), result)
    facts = {
        "extra.periods": len(periods),
        "extra.period_s": periods.period_s,
        "extra.relaxed": schedule.relaxed,
    }
    check_manifest(request, feeder_facts(feeder) | facts, result)
    if request.problem and request.problem.feeder != feeder:
        result.fail("the stored feeder is not the study's", request.place)

    for period, reason in _false_controls(schedule):
        result.fail(f"period {period + 1}: {reason}", request.place)
    if schedule.relaxed:
        exact = check_inner_schedule(request, EXACT, result)
        if exact and (exact.relaxed or exact.periods.digest != periods.digest):
            result.fail("it is not the exact schedule of the same periods", request.within(EXACT))
        if exact and exact.bound == -np.inf and not schedule.exists:
            schedule = replace(schedule, bound=-np.inf)
    elif claims.get("proof") == Proof.CHECKED or os.path.lexists(folder / PROOF):
        schedule = _with_bound(request, schedule, claims, result)
    if result.ok and check_sheet(
        SCHEDULE, sheet, columns := schedule_columns(schedule), result, request.place
    ):
        true = schedule_summary(schedule, columns)
        for key in (key for key in true if not _same(claims.get(key, ""), true[key])):
            stated = f"{str(claims.get(key))[:60]}, and should be {str(true[key])[:60]}"
            result.fail(f"{RESULT}: its {key} is {stated}", request.place)
        result.leave_some(
            RESULT, sorted(claims.keys() - {*true, "format_version"}), "the solvers' own account"
        )
        _count(schedule, true, result)
    result.leave(PERIODS, ("load_p_mw", "load_q_mvar", "wind_mw", "prices"), "the inputs are taken as stored")
    result.leave(RESULT, ("settings.method", "settings.time_limit_s"), "how the schedule was found")
    whose = "the relaxation's own numbers, and the total that follows" if schedule.relaxed else "the search's"
    result.leave_some(SCHEDULE, schedule.own_columns, whose)
    return schedule


def check_inner_schedule(request: Request, name: str, result: Verification) -> Schedule | None:
    """The schedule in a folder below. Its failures count, and its periods do not."""
    folder, inner, schedule = request.folder / name, Verification(), None
    try:
        manifest = stored_manifest(folder, request.caps)
        if (manifest.get("kind"), manifest.get("feeder_sha256")) != ("schedule", result.digest):
            raise InputError("is not a schedule of this feeder", folder, mend=RESTORE)
        if request.manifest.get("kind") == "schedule" and os.path.lexists(folder / EXACT):
            raise InputError("is not an exact schedule", folder, mend=RESTORE)
        schedule = check_schedule(
            replace(request, folder=folder, manifest=manifest, place=request.within(name)), inner
        )
    except InputError as error:
        inner.fail(str(error), request.within(name))
    result.failures += inner.failures
    for left in inner.not_checked:
        result.leave(f"{name}/{left.file}", left.items, left.reason)
    return schedule if inner.ok else None


def _false_controls(schedule: Schedule) -> list[tuple[int, str]]:
    if not schedule.exists:
        return []
    inside = in_box(schedule.periods.batch, schedule.periods.wind_mw, schedule.control)
    if len(outside := np.flatnonzero(~inside)):
        return [(int(outside[0]), "its control is outside what the wind and the stations allow")]
    broken = [] if schedule.relaxed else broken_limits(schedule)
    return [
        (period, f"its control is not feasible: {limit}") for period, limit in enumerate(broken) if limit
    ][:5]


def _with_bound(
    request: Request, schedule: Schedule, claims: dict[str, Any], result: Verification
) -> Schedule:
    """With the bound that result.json claims, which the proof must reach."""
    data, of_rows = read_bytes(request.folder / PROOF), read_bytes(request.folder / ROWS)
    try:
        proof = read_schedule_proof(data, of_rows, schedule.periods)
    except ValueError as error:
        raise InputError(f"its proof cannot be read: {error}", request.folder, mend=RESTORE) from None
    claim = -np.inf if claims.get("status") == Status.INFEASIBLE else claims.get("bound")
    proved = schedule_bound(schedule.periods, proof)
    if not isinstance(claim, float) or np.isnan(claim):
        result.fail("it cites a proof but has no bound", request.place)
        return schedule
    if not proved <= claim:
        given = f"its bound is {claim:.10g}, but its proof gives only {proved:.10g}"
        result.fail(
            given if claim > -np.inf else "its proof does not show that no schedule is feasible",
            request.place,
        )
    if schedule.exists:  # a control may use the limits' tolerance, but that earns next to nothing
        total = schedule.periods.total(schedule.control, schedule_columns(schedule)["objective"])
        if total > proved + max(schedule.settings.gap, 1e-6) * schedule.periods.gap_scale(total):
            result.fail(f"its total, {total:.10g}, beats what its proof allows", request.place)
    return replace(schedule, bound=claim, proof=proof)


def _same(stated: Any, true: Any) -> bool:
    if isinstance(true, dict):
        same_keys = isinstance(stated, dict) and stated.keys() == true.keys()
        return same_keys and all(_same(stated[key], true[key]) for key in true)
    if isinstance(true, float) and type(stated) in (int, float) and abs(stated) < 1e300:
        return bool(agree(np.array(float(stated)), np.array(true)))
    return type(stated) is type(true) and stated == true


def _count(schedule: Schedule, summary: dict[str, Any], result: Verification) -> None:
    if result.ok:
        proved = summary["proof"] == Proof.CHECKED
        result.checked, result.unchecked = result.rows * proved, result.rows * (not proved)
        result.count_statuses(np.full(result.rows, summary["status"], object))
        result.gap = schedule.settings.gap
        result.saw_gaps([summary["gap"]] * (summary["gap"] is not None))

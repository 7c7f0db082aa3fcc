"""One table: its files are read, each row is held to every check, and the rest is named as not checked."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from relaxopf.model.arrays import Bools, Texts
from relaxopf.model.errors import InputError
from relaxopf.model.problem import Feeder
from relaxopf.results.duals import DUALS
from relaxopf.results.files import Sheet
from relaxopf.results.manifest import TABLE_FILES, held_name
from relaxopf.results.status import CellVerdict, Proof, Status
from relaxopf.results.store import read_held_taps
from relaxopf.results.table import Table
from relaxopf.results.taps import tap_wears
from relaxopf.validation.checker import cells
from relaxopf.validation.checker.bounds import check_bounds, cites_tree, proved_gaps
from relaxopf.validation.checker.columns import UNKNOWN_COLUMN, false_cells, unknown_columns
from relaxopf.validation.checker.faults import Faults, among, each
from relaxopf.validation.checker.lookup import check_levels, check_open_cells, open_cells
from relaxopf.validation.checker.models import check_model_table
from relaxopf.validation.checker.reading import Stored, read_ahead, read_stored
from relaxopf.validation.checker.rows import check_controls, check_words
from relaxopf.validation.checker.stored import (
    TOP_FILES,
    account_for_files,
    stored_feeder,
)
from relaxopf.validation.checker.study import check_manifest, problem_facts, settings_facts
from relaxopf.validation.checker.verification import Request, Verification

_DERIVED = ("contradiction", "tap_position", "safety_cost", "safe_error_factor", "safe_error_cap")
_UNCHECKED = {
    **dict.fromkeys(("limit", "limit_place", "limit_excess", "limit_unit", "note"), "explanations"),
    **dict.fromkeys(("warm_start", "scip_bound", "scip_nodes", "contradiction"), "the solvers' own account"),
    **dict.fromkeys(("unrestricted_objective", "safety_cost"), "the optimum without the cell is not stored"),
    **cells.UNCHECKED,
}


def check_lone_table(request: Request, result: Verification, beside: Collection[str] = ()) -> Table | None:
    """The folder of ``solve`` or ``table``, or one table of a day. The caller checks the files ``beside``."""
    table = check_table(request, ".", stored_feeder(request, result), result, (*TOP_FILES, *beside))
    if table is None:
        return None
    result.digest = table.problem.digest
    check_manifest(
        request, problem_facts(table.problem, table.forecast) | settings_facts(table.settings), result
    )
    if table.problem.fixed_tap is not None:
        result.leave(
            "problem.json", ["held_tap"], "the bounds are for this tap, and say nothing of the others"
        )
    if table.problem.fixed_devices is not None:
        result.leave("problem.json", ["held_devices"], "the bounds are for these positions of the devices")
    if table.problem.override is not None:
        result.leave("problem.json", ["stores"], "the bounds are for these ranges and costs of the stores")
    if request.manifest and (flaw := _not_of_its_kind(table, request.manifest["kind"])):
        result.fail(flaw, request.place)
    return table


def _not_of_its_kind(table: Table, kind: str) -> str:
    if (kind == "solve") != (table.levels_mw is None):
        return f"problem.json is not that of `{kind}`, which the manifest names"
    if table.problem.fixed_tap is not None:
        return f"problem.json holds a tap, which `{kind}` never does"
    if table.problem.fixed_devices is not None:
        return f"problem.json holds the devices, which `{kind}` never does"
    if kind == "compare" and table.settings.method == "relaxed":
        return "the exact table of a comparison is a relaxed one"
    if kind != "solve" and table.settings.method != "relaxed" and table.safety is None:
        return "table.csv lacks the verdicts on its cells"
    return ""


def check_table(
    request: Request,
    name: str,
    feeder: Feeder,
    result: Verification,
    beside: Collection[str] = (),
    ahead: dict[str, Stored] | None = None,
) -> Table | None:
    """The table in the inner folder ``name``, with those of its fixed taps. None if it cannot be read."""
    ahead = read_ahead(request, [name], feeder) if ahead is None or name not in ahead else ahead
    table = _check_one(request, name, feeder, result, ahead)
    if table is None:
        return None
    held, folder, place = {}, request.folder / name, request.within(name)
    if tap_wears(feeder) and table.problem.fixed_tap is None:
        result.leave("problem.json", ["held_taps"], "that every tap which could serve has a table")
    for tap in read_held_taps(folder, feeder) if feeder.tap_cost else ():
        inner = f"{name}/{held_name(tap)}"
        if (fixed := _check_one(request, inner, feeder, result, ahead)) is None:
            continue
        held[held_name(tap)] = fixed
        if not same_question(fixed, replace(table, problem=replace(table.problem, fixed_tap=tap))):
            result.fail("it is not the table above it, with this tap fixed", request.within(inner))
        if table.safety is not None and fixed.safety is None:
            result.fail("table.csv lacks the verdicts on its cells", request.within(inner))
        account_for_files(request.folder / inner, request.within(inner), TABLE_FILES, result)
    beside = (*beside, DUALS) if _has_duals(folder, table) else beside
    account_for_files(folder, place, (*TABLE_FILES, *held, *beside), result)
    return replace(table, held=tuple(held.values()))


def same_question(first: Table, second: Table) -> bool:
    """Whether two tables have one problem, forecast and settings."""

    def question(table: Table) -> tuple[Any, ...]:
        forecast = table.forecast and [np.asarray(value).tolist() for value in vars(table.forecast).values()]
        return table.problem.digest, table.settings, forecast or table.rows.wind_mw.tolist()

    return question(first) == question(second)


def _check_one(
    request: Request, name: str, feeder: Feeder, result: Verification, ahead: dict[str, Stored]
) -> Table | None:
    """Hold each row to every check, and count the rows."""
    folder, place = request.folder / name, request.within(name)
    try:
        stored = ahead.pop(name, None) or read_stored(request, folder, feeder)
    except InputError as error:
        result.rows += 1
        result.fail(str(error), place)
        return None
    table, sheet = stored.table, stored.sheet
    known = table.columns()
    faults = [
        *_check_rows_are_those_asked(stored.question, table, stored.numbers),
        *_check_study(request, table, whole=name == "."),
        *(() if stored.passed else check_words(table)),
        *_check_claims(request, folder, stored),
        *check_levels(table),
        *false_cells(sheet, {column: known[column] for column in _derived(feeder) if column in known}),
    ]
    reasons = dict(reversed(faults))  # the first reason of each row
    for row in sorted(reasons):
        result.fail(reasons[row], place, int(row) + 1)
    count = len(table.rows.status)
    result.rows += count + sum(not 0 <= row < count for row in reasons)
    count_rows(table, np.array([row not in reasons for row in range(count)], bool), result)
    result.leave_some("table.csv", unknown_columns(sheet, known), UNKNOWN_COLUMN)
    _name_the_rest(table, sheet, _has_duals(folder, table), result)
    return table


def _derived(feeder: Feeder) -> list[str]:
    """The columns that follow from others."""
    of_ratios = (f"{cap}position_{each.name}" for each in feeder.regulators for cap in ("", "cap_"))
    return [*_DERIVED, *of_ratios]


def _check_rows_are_those_asked(question: Table, table: Table, numbers: list[int]) -> Faults:
    if numbers != list(range(1, (count := len(question.rows.status)) + 1)):
        times = Counter(numbers)
        yield from ((row - 1, "is not a row of the problem") for row in times if not 1 <= row <= count)
        yield from ((row, "is missing from table.csv") for row in range(count) if not times[row + 1])
        yield from ((row, "stands twice in table.csv") for row in range(count) if times[row + 1] > 1)
    yield from each(
        (table.rows.wind_mw != question.rows.wind_mw).any(axis=1), "its wind is not the problem's"
    )


def _check_study(request: Request, table: Table, whole: bool) -> Faults:
    """Loads and prices change in the course of a day, so there only the feeder is the study's."""
    expected, stored = request.problem, table.problem
    if expected and (expected.feeder != stored.feeder or (whole and expected.digest != stored.digest)):
        yield from each(np.ones(len(table.rows.status), bool), "the stored problem is not the study's")


def _check_claims(request: Request, folder: Path, stored: Stored) -> Faults:
    """Controls, bounds and cells. A certificate that no row cites must still be this problem's."""
    table, certificate = stored.table, stored.certificate
    cites = cites_tree(table.rows) | (_cell_verdicts(table) == CellVerdict.SAFE).any(axis=0)
    trouble = (
        stored.trouble
        if stored.trouble and (cites.any() or os.path.lexists(folder / "certificate.npz"))
        else ""
    )
    if not stored.passed:
        yield from check_controls(table, certificate)
    if certificate is not None and certificate.problem_sha256 != table.problem.digest:
        trouble = "the certificate was made for another problem: a load, a limit or a tap differs"
    elif certificate is not None and not stored.passed:
        yield from check_bounds(table, certificate)
    if trouble:
        yield from each(cites | ~cites.any(), trouble)
    yield from cells.check_cells(table, None if trouble else certificate)
    yield from check_open_cells(table)
    if _has_duals(folder, table):
        yield from check_model_table(request, folder, table)


def _has_duals(folder: Path, table: Table) -> bool:
    return table.settings.model is not None and os.path.lexists(folder / DUALS)


def _cell_verdicts(table: Table) -> Texts:
    """Policies x rows."""
    if table.safety is None:
        return np.full((0, len(table.rows.status)), "")
    return np.array([table.safety.factor.verdict, table.safety.cap.verdict])


def count_rows(table: Table, sound: Bools, result: Verification) -> None:
    rows, proved = table.rows, (table.rows.proof == Proof.CHECKED) & ~open_cells(table)
    result.checked += int((sound & proved).sum())
    result.unchecked += int((sound & ~proved).sum())
    result.cells_checked += sum(
        int((sound & among(verdict, CellVerdict.SAFE, CellVerdict.UNSAFE)).sum())
        for verdict in _cell_verdicts(table)
    )
    result.count_statuses(rows.status[sound])
    gaps = proved_gaps(table)[sound]
    result.saw_gaps(gaps[np.isfinite(gaps)].tolist())
    result.gap, result.safe = max(result.gap, table.settings.gap), result.safe or bool(table.settings.safe)


def name_unchecked_columns(file: str, sheet: Sheet, result: Verification) -> None:
    for reason, columns in groupby(filter(sheet.__contains__, _UNCHECKED), _UNCHECKED.__getitem__):
        result.leave(file, columns, reason)


def _name_the_rest(table: Table, sheet: Sheet, has_duals: bool, result: Verification) -> None:
    name_unchecked_columns("table.csv", sheet, result)
    if Status.RELAXED in table.rows.status.tolist():
        but = ", but for `bound` and `gap`" * has_duals
        result.leave("table.csv", (), f"in rows of the status `relaxed`: the relaxation's own numbers{but}")
    if (table.rows.proof != Proof.CHECKED).any():
        claims = ("status", "proof") if has_duals else ("status", "proof", "bound", "gap")
        result.leave("table.csv", claims, "in rows without a certificate")
    if open_cells(table).any():
        result.leave(
            "table.csv", ("cell_factor", "cell_cap"), "`unknown` cells of a safe table may be unsafe"
        )
    result.leave("problem.json", ("settings.method", "settings.time_limit_s"), "how the answers were found")
    result.leave_some(
        "problem.json", ["settings.model"] * bool(table.settings.model), "how the answers were found"
    )

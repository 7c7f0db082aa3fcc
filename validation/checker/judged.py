"""The folder of ``judge``: the optimum of each wind, and every line of judged.csv worked out again."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from relaxopf.model.arrays import Floats
from relaxopf.readers.configurations import OPEN, read_configurations
from relaxopf.readers.controls import control_columns
from relaxopf.results.files import Sheet, read_csv_columns, reading
from relaxopf.results.reconfiguration import Reconfiguration
from relaxopf.results.status import Proof
from relaxopf.validation.checker.columns import check_sheet
from relaxopf.validation.checker.reconfiguration import check_reconfiguration
from relaxopf.validation.checker.stored import (
    TOP_FILES,
    account_for_files,
    stored_feeder,
    stored_manifest,
    within_size,
)
from relaxopf.validation.checker.study import check_manifest, problem_facts
from relaxopf.validation.checker.table import check_lone_table
from relaxopf.validation.checker.verification import Request, Verification
from relaxopf.validation.judge.configurations import WINDS, best_table, wind_name
from relaxopf.validation.judge.verdicts import JUDGED, Switched, distinct_winds, judged_columns

_AS_THEY_STAND = "the user's winds and controls, which are judged as they stand here"


def check_judgement(
    request: Request, result: Verification, expected: Mapping[str, Floats] | None = None
) -> None:
    """``expected`` holds the winds and controls that must have been judged, where they are known."""
    extra = dict(request.manifest["extra"])
    count = extra.pop("lines", None)
    as_solve = replace(request, manifest=request.manifest | {"kind": "solve", "extra": extra})
    if WINDS in extra:
        found = _reconfigurations(as_solve, extra.pop(WINDS), result)
        best = best_table(found) if found else None
    else:
        found, best = [], check_lone_table(as_solve, result, beside=(JUDGED,))
    if best is None:
        return
    if best.settings.safe or best.settings.method == "relaxed" or best.problem.fixed_tap is not None:
        result.fail("table.csv is not the optimum over all controls", request.place)
        return

    path, feeder = request.folder / JUDGED, best.problem.feeder
    sheet = Sheet(read_csv_columns(within_size(path, request.caps)))
    request.caps.check("samples", len(sheet), path)
    with reading(path):
        numbers = expected or {name: sheet.numbers(name) for name in control_columns(feeder) if name in sheet}
    if type(count) is not int or count != len(sheet):
        result.fail(f"{JUDGED} has {len(sheet):,} lines of values, which the manifest denies", request.place)
        return
    if not numbers or distinct_winds(feeder, numbers).tolist() != best.rows.wind_mw.tolist():
        result.fail(f"the winds of {JUDGED} are not those of table.csv", request.place)
        return

    switched = None
    if found:
        with reading(path):
            switching, cells = found[0].switching, sheet.words(OPEN).tolist()
        switched = Switched(switching, cells, read_configurations(cells, switching, str(path)))
        result.leave(JUDGED, [OPEN], _AS_THEY_STAND)
    true = judged_columns(best, numbers, switched)
    others = [name for name in sheet.columns if name not in true]
    if check_sheet(JUDGED, sheet, true, result, request.place, named=others):
        result.controls_checked += len(sheet)
    result.leave_some(JUDGED, others, "the user's own columns, passed through")
    if expected is None:
        result.leave(JUDGED, numbers, _AS_THEY_STAND)
    if (best.rows.proof != Proof.CHECKED).any():
        claims = ("verdict", "bound", "gap", "best_status")
        result.leave(JUDGED, claims, "in lines whose proof is `solver` or `none`")


def _reconfigurations(request: Request, winds: object, result: Verification) -> list[Reconfiguration]:
    """Each wind's, from its inner folder. There are none if one of them fails."""
    feeder, found = stored_feeder(request, result), list[Reconfiguration]()
    if type(winds) is not int or winds < 1:
        result.fail("the manifest does not say how many winds there are", request.place)
        return []
    for name in map(wind_name, range(winds)):
        folder = request.folder / name
        inner = replace(
            request, folder=folder, manifest=stored_manifest(folder, request.caps), place=request.within(name)
        )
        found.append(last := check_reconfiguration(inner, result))
        if last.switching.feeder != feeder or (last.switching.digest, last.settings) != (
            found[0].switching.digest,
            found[0].settings,
        ):
            result.fail("it is not about the same problem as the others", inner.place)
        if not result.ok:
            return []
    account_for_files(
        request.folder, request.place, (*TOP_FILES, JUDGED, *map(wind_name, range(winds))), result
    )
    check_manifest(request, problem_facts(found[0].switching.problem), result)
    return found

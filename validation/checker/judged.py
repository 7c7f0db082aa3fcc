"""The folder of ``judge``: the optimum of each wind, and every line of judged.csv worked out again."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from relaxopf.model.arrays import Floats
from relaxopf.readers.controls import control_columns
from relaxopf.results.files import Sheet, read_csv_columns, reading
from relaxopf.results.status import Proof
from relaxopf.validation.checker.columns import check_sheet
from relaxopf.validation.checker.stored import within_size
from relaxopf.validation.checker.table import check_lone_table
from relaxopf.validation.checker.verification import Request, Verification
from relaxopf.validation.judge.verdicts import JUDGED, distinct_winds, judged_columns


def check_judgement(
    request: Request, result: Verification, expected: Mapping[str, Floats] | None = None
) -> None:
    """``expected`` holds the winds and controls that must have been judged, where they are known."""
    extra = dict(request.manifest["extra"])
    count = extra.pop("lines", None)
    as_solve = replace(request, manifest=request.manifest | {"kind": "solve", "extra": extra})
    if (best := check_lone_table(as_solve, result, beside=(JUDGED,))) is None:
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

    true = judged_columns(best, numbers)
    others = [name for name in sheet.columns if name not in true]
    if check_sheet(JUDGED, sheet, true, result, request.place, named=others):
        result.controls_checked += len(sheet)
    result.leave_some(JUDGED, others, "the user's own columns, passed through")
    if expected is None:
        result.leave(JUDGED, numbers, "the user's winds and controls, which are judged as they stand here")
    if (best.rows.proof != Proof.CHECKED).any():
        claims = ("verdict", "bound", "gap", "best_status")
        result.leave(JUDGED, claims, "in lines whose proof is `solver` or `none`")

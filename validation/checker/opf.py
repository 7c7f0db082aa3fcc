"""Check the folder of an optimal power flow: its dispatch, its bound, and all that is said of them."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import numpy as np

from relaxopf.dispatch.checked import stored
from relaxopf.dispatch.checked.verdict import Columns, Options, decide, faults, tables
from relaxopf.model.errors import InputError
from relaxopf.results.files import Sheet, read_csv_columns, reading
from relaxopf.results.manifest import read_versioned
from relaxopf.results.status import Proof, Status
from relaxopf.validation.checker.stored import account_for_files, within_size
from relaxopf.validation.checker.study import check_manifest
from relaxopf.validation.checker.verification import Request, Verification

_AGREEMENT = 1e-9  # between a stored figure and the same one on a machine that rounds otherwise
_FLOW_AGREEMENT_PU = 1e-8  # a flow is a difference of voltages, over an impedance as small as 1e-6
_ACCOUNT = ("note", "warm_start", "scip_nodes")


def check_opf(request: Request, result: Verification) -> None:
    folder = request.folder
    if request.problem is not None:
        raise InputError("holds an optimal power flow, which has no study", folder, mend="Leave out --study")
    files = (stored.CASE, stored.CERTIFICATE, stored.RESULT, *stored.SHEETS)
    for name in files:
        within_size(folder / name, request.caps)
    account_for_files(folder, request.place, ("manifest.json", *files), result)
    case = stored.read_stored_case(folder)
    request.caps.check("buses", case.network.size, folder / stored.CASE)
    evidence, claims = stored.read_evidence(folder, case), read_versioned(folder / stored.RESULT)
    with reading(folder / stored.RESULT):
        options = Options(*(claims[key] for key in ("relaxation", "method", "target_gap", "time_limit_s")))
    result.digest, result.rows = stored.case_digest(case), 1

    found = faults(case, evidence)
    if request.manifest["study"].get("case_sha256") != result.digest:
        found.append(f"manifest.json is not about {stored.CASE}")
    if request.manifest.get("feeder_sha256") is not None:
        found.append("manifest.json names a feeder, which this folder does not have")
    check_manifest(request, {"study.case_sha256": result.digest}, result)
    if evidence.relaxation not in ("soc", options.relaxation):
        found.append(f"the bound is from {evidence.relaxation}, not from {options.relaxation}")
    if options.method != "exact" and not np.isnan(evidence.scip_bound):
        found.append("it has a bound from SCIP, which only the method exact asks")
    verdict = decide(case, evidence, options.gap)
    if verdict.contradiction:
        found.append("a bound is above the cost of the dispatch")
    if not found:
        found += _wrong_keys(claims, stored.result_document(case, options, evidence, verdict))
        sheets = {} if evidence.point is None else tables(case, evidence.point, evidence.price)
        for name in stored.SHEETS:
            found += _wrong_cells(folder / name, sheets.get(Path(name).stem), case.network.base_mva)

    for reason in found:
        result.fail(reason)
    if not found:
        result.checked, result.unchecked = (1, 0) if verdict.proof == Proof.CHECKED else (0, 1)
        result.gap = options.gap if verdict.status == Status.OPTIMAL else 0.0
        result.count_statuses(np.array([verdict.status]))
        result.saw_gaps(
            [verdict.gap] if verdict.proof == Proof.CHECKED and math.isfinite(verdict.gap) else []
        )
    _leave(
        result, verdict.proof, has_dispatch=evidence.point is not None, asked_scip=options.method == "exact"
    )


def _wrong_keys(claims: dict[str, Any], expected: dict[str, Any]) -> list[str]:
    def agrees(key: str, claim: Any, value: Any) -> bool:
        if not isinstance(value, float) or type(claim) not in (int, float):
            return type(claim) is type(value) and claim == value
        floor = {"gap": _AGREEMENT / 1000, "residual_pu": _FLOW_AGREEMENT_PU}.get(key, 0.0)
        return abs(claim) < 1e300 and math.isclose(claim, value, rel_tol=_AGREEMENT / 1000, abs_tol=floor)

    wrong = [
        key for key, value in expected.items() if key not in claims or not agrees(key, claims[key], value)
    ]
    found = [f"{stored.RESULT}: {key} is {str(claims.get(key))[:40]}, not {expected[key]}" for key in wrong]
    unknown = sorted(set(claims) - {*expected, *_ACCOUNT, "format_version"})
    return found + [f"{stored.RESULT}: {key[:40]} is not one of its keys" for key in unknown[:3]]


def _wrong_cells(path: Path, columns: Columns | None, base_mva: float) -> list[str]:
    if columns is None:
        return [f"{path.name} is there, but the certificate has no dispatch"] if path.exists() else []
    sheet, found = Sheet(read_csv_columns(path)), []
    if set(sheet.columns) != set(columns) or len(sheet) != len(next(iter(columns.values()))):
        return [f"{path.name} does not have the columns and lines of this case"]
    with reading(path):
        for name, values in columns.items():
            if values.dtype == object:
                same = sheet.words(name) == values
            else:
                is_flow = path.stem == "branches" and name.endswith(("_mw", "_mvar", "_percent"))
                floor = _FLOW_AGREEMENT_PU * (1e3 if name.endswith("_percent") else base_mva) * is_flow
                same = np.isclose(sheet.numbers(name), values, _AGREEMENT, floor + 1e-12, equal_nan=True)
            if not same.all():
                line = int(np.argmin(same))
                found.append(f"{path.name}, line {line + 2}: {name} should be {values[line]}")
    return found


def _leave(result: Verification, proof: str, has_dispatch: bool, asked_scip: bool) -> None:
    result.leave(
        stored.RESULT, (*_ACCOUNT, "relaxation", "method", "time_limit_s"), "they tell how the run went"
    )
    if has_dispatch:
        result.leave("buses.csv", ("price_per_mwh", "price_per_mvarh"), "they are Ipopt's multipliers")
    if asked_scip:
        resting = ("status", "bound", "gap") if proof == Proof.SOLVER else ()
        result.leave(stored.RESULT, ("scip_bound", *resting), "they rest on SCIP's word")

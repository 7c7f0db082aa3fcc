"""The folder of ``compare``: the exact table, the bounds of models.csv, and what a power flow can check."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any

import numpy as np

from relaxopf.model.arrays import texts
from relaxopf.model.errors import InputError
from relaxopf.model.limits import violations
from relaxopf.model.operation import operate
from relaxopf.proof.programs.bound import PROGRAMS
from relaxopf.results.duals import DUALS
from relaxopf.results.files import RESTORE, Sheet, reading
from relaxopf.results.status import Proof, Status
from relaxopf.results.table import MODELS, Rows, Table, blank_rows, control_names
from relaxopf.validation.checker.columns import check_sheet, same_cell
from relaxopf.validation.checker.faults import Faults, each
from relaxopf.validation.checker.models import check_model_bounds
from relaxopf.validation.checker.stored import read_sheet
from relaxopf.validation.checker.table import check_lone_table, check_table, same_question
from relaxopf.validation.checker.verification import Request, Verification
from relaxopf.validation.differences import in_the_network, side_by_side
from relaxopf.validation.model_lines import (
    MODELS_FILE,
    MOST_MODELS,
    model_columns,
    row_by_row,
)

_INVENTED = ("invented_loss_mw", "invented_loss_branch", "invented_loss_on_branch_mw")


def check_comparison(request: Request, result: Verification) -> None:
    models = (MODELS_FILE, DUALS) if os.path.lexists(request.folder / MODELS_FILE) else ()
    exact = check_lone_table(request, result, beside=("compare.csv", "relaxed", *models))
    if exact is not None and models:
        _check_models(request, exact, result)
    if exact is None or (relaxed := _relaxed_table(request, exact, result)) is None:
        return
    sheet = read_sheet(
        request.folder / "compare.csv", request.caps, len(exact.rows.status), exact.problem.feeder
    )
    real, worst_pu = in_the_network(relaxed)
    _settle_ties(relaxed, real, sheet.columns.get("broken_limit_place", []))
    true = side_by_side(relaxed, exact, worst_pu) | real
    reactive = [name for name in true if name.endswith("_mvar")]
    check_sheet("compare.csv", sheet, true, result, request.place, optional=reactive, named=_INVENTED)
    result.leave("compare.csv", _INVENTED, "they need the relaxation's own flows")
    claims = ("relaxed_status", "relaxed_objective", "relaxed_loss_mw")
    result.leave("compare.csv", claims, "they equal relaxed/table.csv, which only a solver could confirm")


def _check_models(request: Request, exact: Table, result: Verification) -> None:
    """Each model's own answers are read from models.csv, and its other columns must follow from them."""
    path, count = request.folder / MODELS_FILE, len(exact.rows.status)
    sheet, true = read_sheet(path, request.caps, MOST_MODELS * count, exact.problem.feeder), []
    names = list(dict.fromkeys(sheet.columns.get("model", [])))
    if not 0 < len(names) <= MOST_MODELS or sheet.columns["model"] != names * count:
        raise InputError("does not hold each of its models once for each row, in order", path, mend=RESTORE)
    for place, name in enumerate(names):
        of_model = Sheet({column: cells[place :: len(names)] for column, cells in sheet.columns.items()})
        with reading(path):
            rows, seconds = _stated_rows(of_model, exact), of_model.numbers("seconds")
        for row, reason in sorted(dict(reversed([*_false_claims(request, exact, name, rows)])).items()):
            result.fail(f"{MODELS_FILE}: {reason}", request.place, row + 1)
        true.append(model_columns(name, rows, seconds, exact))
        _settle_ties(replace(exact, rows=rows), true[-1], of_model.columns.get("broken_limit_place", []))
        if Proof.NOT_CHECKED in rows.proof:
            result.leave(MODELS_FILE, ["bound"], f"of the model {name[:40]}, which rests on a user's cuts")
    check_sheet(MODELS_FILE, sheet, row_by_row(true), result, request.place)
    said = ("objective", "status", "seconds", "note")
    result.leave(MODELS_FILE, said, "only a solver could confirm them, or that a control is its model's")


def _stated_rows(sheet: Sheet, exact: Table) -> Rows:
    """A control that the problem forbids is moved to one that it allows, and so differs from its line."""
    feeder, wind_mw = exact.problem.feeder, exact.rows.wind_mw
    numbers = {name: sheet.numbers(name) for name in ("objective", "bound")}
    words = {name: sheet.words(name) for name in ("status", "proof", "note")}
    rows = replace(blank_rows(feeder.controls, wind_mw), **numbers, **words)
    solved = rows.status == Status.RELAXED
    stated = sheet.block(control_names(feeder))[solved]
    powers, settings = np.hsplit(np.nan_to_num(stated), [feeder.controls.powers])
    control = np.hstack([powers, feeder.controls.positions_at(settings).round()])
    rows.set_control(feeder.controls, solved, feeder.controls.clip(control, wind_mw[solved]))
    return rows


def _false_claims(request: Request, exact: Table, model: str, rows: Rows) -> Faults:
    solved, infeasible = rows.status == Status.RELAXED, rows.status == Status.INFEASIBLE
    backed = rows.proof != Proof.NONE
    backing = Proof.CHECKED if model in PROGRAMS else Proof.NONE if model in MODELS else Proof.NOT_CHECKED
    proofs = Proof.NONE, backing
    wrong = {
        "status is not a known one": ~(solved | infeasible | (rows.status == Status.UNKNOWN)),
        "proof is not one that it can have": ~np.isin(rows.proof, proofs) | (backed & ~solved & ~infeasible),
        "objective does not fit its status": np.where(
            solved, ~np.isfinite(rows.objective), ~np.isnan(rows.objective)
        ),
        "bound does not fit its proof and objective": np.where(
            solved & backed, ~(rows.objective <= rows.bound), ~np.isnan(rows.bound)
        ),
    }
    for flaw, where in wrong.items():
        yield from each(where, f"for the model {model[:40]}, its {flaw}")
    if model in PROGRAMS:
        claims = np.where(infeasible & backed, -np.inf, rows.bound)
        yield from check_model_bounds(request, request.folder, exact, model, claims)


def _relaxed_table(request: Request, exact: Table, result: Verification) -> Table | None:
    """It must answer the exact table's question. Its rows prove nothing, and are not counted."""
    inner, place = Verification(), request.within("relaxed")
    relaxed = check_table(request, "relaxed", exact.problem.feeder, inner)
    result.failures += inner.failures
    result.not_checked += [
        entry for entry in inner.not_checked if entry.file not in ("table.csv", "problem.json")
    ]
    if relaxed is None:
        return None
    result.leave("relaxed/table.csv", (), "the relaxation's own answers; compare.csv tries their controls")
    if not same_question(
        relaxed, replace(exact, settings=replace(exact.settings, method="relaxed", safe=False))
    ):
        result.fail("the relaxed table answers another question than the exact one", place)
        return None
    return relaxed


def _settle_ties(relaxed: Table, real: dict[str, Any], stated: list[str]) -> None:
    """Buses with no current between them break a limit equally, and rounding picks the worst. Any will do."""
    if len(stated) != len(real["broken_limits"]):
        return
    for row in np.flatnonzero((real["broken_limit_place"] != texts(stated)) & (real["broken_limits"] > 1)):
        state = operate(relaxed.problem, relaxed.control[[row]])
        worst, *others = violations(relaxed.problem.feeder, state.excess_pu[0])
        equals = [
            other.place
            for other in others
            if other.kind == worst.kind and same_cell(str(other.excess), worst.excess)
        ]
        if stated[row] in (worst.place, *equals):
            real["broken_limit_place"][row] = stated[row]

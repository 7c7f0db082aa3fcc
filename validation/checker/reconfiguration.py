"""Check the folder of a reconfiguration: its configuration, its control, and its bound on all the others."""

from __future__ import annotations

import os

import numpy as np

from relaxopf.model.errors import InputError
from relaxopf.proof.switching.bound import switching_bound
from relaxopf.proof.switching.file import read_switching_proof
from relaxopf.results.files import RESTORE, read_bytes
from relaxopf.results.manifest import RECONFIGURE_FILES
from relaxopf.results.reconfiguration import (
    CONTROLS,
    NETWORK,
    PROOF,
    QUESTION,
    STUDY,
    SWITCHES,
    Reconfiguration,
    read_reconfiguration,
)
from relaxopf.results.status import Proof, Status
from relaxopf.validation.checker.bounds import cites_tree, claimed_bounds, shortfall
from relaxopf.validation.checker.columns import check_sheet
from relaxopf.validation.checker.rows import check_controls, check_words
from relaxopf.validation.checker.stored import TOP_FILES, account_for_files, stored_feeder, within_size
from relaxopf.validation.checker.study import check_manifest, problem_facts
from relaxopf.validation.checker.table import count_rows, name_unchecked_columns
from relaxopf.validation.checker.verification import Request, Verification


def check_reconfiguration(request: Request, result: Verification) -> Reconfiguration:
    """It counts as one row."""
    folder, feeder, place = request.folder, stored_feeder(request, result), request.place
    for name in RECONFIGURE_FILES:
        within_size(folder / name, request.caps)
    found, sheets = read_reconfiguration(folder, feeder)
    result.rows, result.digest = result.rows + 1, found.switching.digest
    account_for_files(folder, place, (*TOP_FILES, *RECONFIGURE_FILES, NETWORK), result)
    check_manifest(request, problem_facts(found.switching.problem), result)
    if request.problem and (request.switching is None or request.switching.digest != result.digest):
        result.fail("the stored problem or its switches are not the study's", place)

    for table, whose in ((found.chosen, "the answer"), (found.before, "the study's own configuration")):
        for _, reason in [*check_words(table), *check_controls(table, None)][:1]:
            result.fail(f"{whose}: {reason}", place)
    before = found.row_before
    if (
        before.status[0] not in (Status.FEASIBLE, Status.UNKNOWN)
        or before.proof[0] != Proof.NONE
        or not np.isnan([before.bound, before.checked_bound]).all()
    ):
        result.fail("the study's own configuration claims a bound, which nothing proves", place)
    if result.ok:
        for name, true in ((SWITCHES, found.switch_columns()), (CONTROLS, found.control_columns())):
            check_sheet(name, sheets[name], true, result, place)
    if result.ok and (cites_tree(found.row)[0] or os.path.lexists(folder / PROOF)):
        _check_bound(request, found, result)
    count_rows(found.chosen, np.array([result.ok]), result)

    name_unchecked_columns(CONTROLS, sheets[CONTROLS], result)
    if found.row.proof[0] != Proof.CHECKED:
        own = "the relaxation's own numbers" if found.real else "there is no certificate of them"
        result.leave(CONTROLS, () if found.real else ("status", "proof", "bound", "gap"), own)
    result.leave(QUESTION, ("settings.method", "settings.time_limit_s"), "how the answer was found")
    result.leave(SWITCHES, ("from_bus", "to_bus"), "what the network's file calls each switch's buses")
    result.leave_some(QUESTION, ["couplers"] * bool(found.switching.couplers), "the bound keeps them closed")
    for name in (STUDY, NETWORK):
        if os.path.lexists(folder / name):
            result.leave(name, (), "an input for other commands")
    return found


def _check_bound(request: Request, found: Reconfiguration, result: Verification) -> None:
    data, claim = read_bytes(request.folder / PROOF), float(claimed_bounds(found.row)[0])
    try:
        proof = read_switching_proof(data, found.switching)
        if proof.problem_sha256 != found.switching.digest:
            raise ValueError("it was made for another problem: a load, a limit or a switch differs")
        proved = switching_bound(found.switching, found.wind_mw, proof, claim)
    except ValueError as error:
        raise InputError(str(error), request.folder / PROOF, mend=RESTORE) from None
    if np.isnan(proved):
        result.fail("the leaves of its proof do not cover every configuration", request.place)
    elif not proved <= claim < np.inf:
        result.fail(shortfall(claim, proved), request.place)

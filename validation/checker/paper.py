"""The folder of ``reproduce``: four tables and four days, and the files that set them beside the paper's."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from relaxopf.model.problem import Problem
from relaxopf.results.files import Sheet, read_csv_columns, reading
from relaxopf.validation.checker.columns import check_sheet
from relaxopf.validation.checker.day import check_day
from relaxopf.validation.checker.judged import check_judgement
from relaxopf.validation.checker.stored import (
    TOP_FILES,
    account_for_files,
    stored_feeder,
    stored_manifest,
    within_size,
)
from relaxopf.validation.checker.study import Facts, check_manifest
from relaxopf.validation.checker.table import check_lone_table
from relaxopf.validation.checker.verification import Request, Verification

_PARTS: dict[str, Callable[[Request, Verification], object]] = {"table": check_lone_table, "day": check_day}


def check_reproduction(request: Request, result: Verification) -> None:
    from relaxopf.data import STUDIES
    from relaxopf.study.load import load_study
    from relaxopf.validation.reproduction import CASES, read_reproduction

    if request.problem is not None:
        result.fail("a reproduction has four studies, which are always compared: leave --study out")
    facts: Facts = {}
    for case, name in zip(CASES, STUDIES, strict=True):
        account_for_files(request.folder / f"case{case}", f"case{case}", (*_PARTS, "judge"), result)
        _check_published(request, case, load_study(name).problem, result)
        for kind, check in _PARTS.items():
            place = f"case{case}/{kind}"
            manifest = stored_manifest(request.folder / place, request.caps)
            if manifest.get("kind") != kind:
                result.fail(f"its manifest is not that of a {kind}", place)
            check(
                Request(
                    request.folder / place, manifest, load_study(name).problem, None, request.caps, place
                ),
                result,
            )
            facts |= _shared_facts(name, manifest)
        if request.progress:
            request.progress(case, len(CASES))
    stored_feeder(request, result)
    check_manifest(request, facts, result)
    if not result.ok:
        return

    with reading(request.folder):
        files = read_reproduction(request.folder).files()
    for name, true in files.items():
        sheet = Sheet(read_csv_columns(within_size(request.folder / name, request.caps, 0)))
        check_sheet(name, sheet, true, result, ".")
    account_for_files(request.folder, ".", (*TOP_FILES, *files, *(f"case{case}" for case in CASES)), result)


def _check_published(request: Request, case: int, problem: Problem, result: Verification) -> None:
    """The verdicts on the paper's own controls. A folder of release 0.1.0 has none."""
    from relaxopf.validation.judge.paper import published_controls

    place = f"case{case}/judge"
    if os.path.lexists(folder := request.folder / place):
        manifest = stored_manifest(folder, request.caps)
        if manifest.get("kind") != "judge":
            result.fail("its manifest is not that of `judge`", place)
        inner_request = replace(
            request, folder=folder, manifest=manifest, problem=problem, progress=None, place=place
        )
        check_judgement(inner_request, result, published_controls(case, problem.feeder))


def _shared_facts(name: str, manifest: dict[str, Any]) -> Facts:
    """What the top manifest repeats of a part's."""
    settings = manifest["extra"].get("settings")
    if manifest.get("kind") == "table":
        return {f"study.{name}": manifest["study"], "extra.settings": settings}
    return {
        "seed": manifest.get("seed"),
        "extra.day_method": isinstance(settings, dict) and settings.get("method"),
    }

"""Check a result folder without a solver. It trusts nothing in it but the problem (docs/verify.md).

One rule holds for every kind of folder: each number or claim is recomputed, or named as not checked.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from os import PathLike
from pathlib import Path

import numpy as np

from relaxopf.model.caps import Caps
from relaxopf.model.errors import InputError
from relaxopf.model.problem import Problem
from relaxopf.model.switching import Switching
from relaxopf.validation.checker.comparison import check_comparison
from relaxopf.validation.checker.day import check_day
from relaxopf.validation.checker.judged import check_judgement
from relaxopf.validation.checker.opf import check_opf
from relaxopf.validation.checker.paper import check_reproduction
from relaxopf.validation.checker.reconfiguration import check_reconfiguration
from relaxopf.validation.checker.schedule import check_schedule
from relaxopf.validation.checker.stored import stored_manifest
from relaxopf.validation.checker.table import check_lone_table
from relaxopf.validation.checker.verification import Request, Verification
from relaxopf.workers.work import Progress

KINDS: dict[str, Callable[[Request, Verification], object]] = {
    "solve": check_lone_table,
    "table": check_lone_table,
    "compare": check_comparison,
    "day": check_day,
    "schedule": check_schedule,
    "reconfigure": check_reconfiguration,
    "judge": check_judgement,
    "opf": check_opf,
    "reproduce": check_reproduction,
}
"""The check of each ``kind`` of manifest. It may raise InputError for a file that it cannot read."""

_CAPS = Caps()


def verify(
    folder: str | PathLike[str],
    *,
    problem: Problem | None = None,
    progress: Progress = None,
    caps: Caps = _CAPS,
    switching: Switching | None = None,
) -> Verification:
    """Check every claim of a folder; with ``problem`` and ``switching``, also that they are about them."""
    folder, path = Path(folder), Path(folder, "manifest.json")
    if os.path.exists(folder / "problem.json") and not os.path.lexists(path):
        manifest, kind = {}, "table"  # one of a day's or of a comparison's
    else:
        manifest = stored_manifest(folder, caps)
        kind = str(manifest.get("kind"))[:40]
    if kind not in KINDS:
        mend = f"Name a folder that one of these commands wrote: {', '.join(KINDS)}"
        raise InputError(f"holds the results of `{kind}`, which have no certificate", folder, mend=mend)

    result = Verification(kind=kind)
    try:
        with np.errstate(all="ignore"):  # stored numbers may overflow; NaN then fails every test
            KINDS[kind](Request(folder, manifest, problem, progress, caps, switching=switching), result)
    except InputError as error:
        result.fail(str(error))
    except OSError as error:
        result.fail(f"{error.filename} cannot be read ({error.strerror})")
    if result.failures and not result.failed:  # the fault is the folder's, so none of its rows passes
        result.rows, result.worst_gap = max(result.rows, 1), None
        result.checked = result.unchecked = result.optimal = result.feasible = result.infeasible = 0
    return result

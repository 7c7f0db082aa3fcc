"""Judge a user's own controls."""

from __future__ import annotations

from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from relaxopf.api.inputs import checked_settings
from relaxopf.api.loading import CAPS, PathName, StudySource, any_rows, load_study, log_notes
from relaxopf.api.reconfiguring import require_switches
from relaxopf.api.results import TableResult, table_result
from relaxopf.findings.judge import judge_findings
from relaxopf.model.caps import Caps
from relaxopf.model.errors import InputError
from relaxopf.results.display import result_html
from relaxopf.results.table import Settings
from relaxopf.workers.work import Progress, Work


@dataclass(frozen=True, eq=False)
class Judgement:
    """``rows`` has the columns of judged.csv, and ``best`` the optimum of each distinct wind."""

    rows: pd.DataFrame
    best: TableResult = field(repr=False)
    findings: tuple[str, ...] = field(repr=False)  # the verdict in words
    folder: Path | None
    problems: tuple[str, ...]  # faults of relaxopf's own answers; a bad control is a result

    @property
    def ok(self) -> bool:
        return not self.problems

    def _repr_html_(self) -> str:
        shown = ["line", "verdict", "objective", "best_objective", "gap", "proof", "broken_limit", "flags"]
        return result_html(self.findings[0], [*self.problems, *self.findings[1:]], self.rows[shown])


def judge(
    study: StudySource,
    controls: Any,
    *,
    out: PathName | None = None,
    method: str = "auto",
    gap: float = Settings.gap,
    time_limit_s: float = Settings.time_limit_s,
    workers: int = 1,
    scheduler: str | None = None,
    caps: Caps = CAPS,
    progress: Progress = None,
) -> Judgement:
    """Each control's feasibility, objective and proved distance from the optimum. Give a file or a frame."""
    from relaxopf.readers.controls import read_controls
    from relaxopf.readers.size import check_count, is_large, previewing
    from relaxopf.validation.judge.run import run_judge
    from relaxopf.validation.judge.verdicts import distinct_winds

    settings = checked_settings(method, gap, time_limit_s, workers)
    if method == "relaxed":
        raise InputError(
            "the relaxation finds no optimum to judge by", place="method", mend="Use auto or exact"
        )
    study = load_study(study, caps=any_rows(caps))
    file = str(controls) if isinstance(controls, str | PathLike) else None
    source = controls.rows if isinstance(controls, TableResult) else controls
    switches = study.switching is not None
    if file and is_large(file):
        with previewing():
            part = read_controls(
                file, study.problem.feeder, study.forecast.mean_mw, caps, preview=True, switches=switches
            )
            check_count(caps, "rows", len(distinct_winds(study.problem.feeder, part.numbers)), file)
    given = read_controls(source, study.problem.feeder, study.forecast.mean_mw, caps, switches=switches)
    if given.open is not None:
        require_switches(study, settings)
        if scheduler is not None:
            raise InputError(
                "configurations are not judged on a cluster", place="scheduler", mend="Leave it out"
            )
    elif switches:
        log_notes(["the controls have no column open, so they are judged in the study's own configuration"])
    if not (count := len(distinct_winds(study.problem.feeder, given.numbers))):
        mend = "Give each station's wind in MW, from zero to its rating"
        raise InputError("no line has a wind that the study allows", file or "controls", mend=mend)
    caps.check("rows", count, file)
    log_notes(given.notes)

    folder, name = None if out is None else Path(out), Path(file).name if file else "a frame"
    table, columns = run_judge(study, given, name, settings, folder, Work(workers, scheduler, progress))
    best, rows = table_result(table, folder), pd.DataFrame(columns)
    problems = [f"The optimum: {problem}" for problem in best.problems]
    for line in np.flatnonzero(rows["flags"].str.contains("contradiction")):
        problems.append(f"Line {line + 1}: contradiction: its control beats the bound; please report it.")
    findings = tuple(finding.text for finding in judge_findings(columns, table))
    rows = rows.astype({"feasible": bool, "best_row": "Int64"})
    return Judgement(rows, best, findings, folder, tuple(problems))

"""Solve a user's winds, judge the controls, and keep both in a folder."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

from relaxopf.exact.table import solve_rows
from relaxopf.readers.configurations import read_configurations
from relaxopf.readers.controls import Given, control_columns
from relaxopf.results.files import csv_text
from relaxopf.results.folder import JOURNAL, discard_report, remove_files, start_journal, write_files
from relaxopf.results.manifest import open_output
from relaxopf.results.store import table_files
from relaxopf.results.table import Settings, Table
from relaxopf.study.load import Study
from relaxopf.validation.judge.configurations import WINDS, best_table, wind_name
from relaxopf.validation.judge.verdicts import JUDGED, Switched, distinct_winds, judged_columns
from relaxopf.validation.reconfiguring import run_reconfiguration
from relaxopf.workers.work import Work


def run_judge(
    study: Study, given: Given, source: str, settings: Settings, folder: Path | None, work: Work
) -> tuple[Table, dict[str, Any]]:
    """The optimum of each distinct wind, and the columns of judged.csv. ``source`` names the controls."""
    feeder, switched = study.problem.feeder, None
    winds = distinct_winds(feeder, given.numbers)
    extra = {"controls": source, "lines": len(next(iter(given.numbers.values())))}
    if study.switching is not None and given.open is not None:
        switched = Switched(
            study.switching, given.open, read_configurations(given.open, study.switching, source)
        )
        feeder, extra = study.switching.feeder, extra | {WINDS: len(winds)}
    if folder is not None:
        open_output(
            folder, "judge", feeder, study.resolved, study.input_hashes, extra=extra, writes=[JUDGED, JOURNAL]
        )
        start_journal(folder)
    if switched:
        found = []
        for row, wind in enumerate(winds):
            work.tell(row, len(winds))
            found.append(
                run_reconfiguration(study, wind, settings, work.workers, folder and folder / wind_name(row))
            )
        best = best_table(found)
    else:
        best = solve_rows(study.problem, winds, settings, replace(work, journal=folder and folder / JOURNAL))
    columns = judged_columns(best, given.numbers, switched)
    taken = {*columns, *control_columns(feeder)}
    for heading, values in given.others:
        name = heading or "unnamed"
        while name in taken:
            name = f"given_{name}"
        taken.add(name)
        columns[name] = values
    if folder is not None:
        discard_report(folder)
        write_files(folder, ({} if switched else table_files(best)) | {JUDGED: csv_text(columns).encode()})
        remove_files(folder, [JOURNAL])
    return best, columns

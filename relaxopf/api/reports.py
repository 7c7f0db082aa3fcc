"""Reports, and the paper reproduced."""

from __future__ import annotations

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from relaxopf.api.inputs import checked_settings, day_numbers
from relaxopf.api.loading import PathName
from relaxopf.model.errors import InputError
from relaxopf.results.folder import exported_files, writing
from relaxopf.results.table import Settings
from relaxopf.workers.work import Progress, Work

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from relaxopf.validation.reproduction import Reproduction


def write_report(folder: PathName, *, exports: bool = True) -> Path:
    """Write report.html into a result folder; with ``exports``, or if it has some, also those."""
    from relaxopf.report import page  # matplotlib is slow to import

    with writing(Path(folder)):
        return page.write_report(Path(folder), exports=exports or bool(exported_files(Path(folder))))


def figures(result: Any) -> dict[str, Figure]:
    """The figures of a result's report as matplotlib figures, by name. Give the result or its folder."""
    from relaxopf.api.results import TableResult
    from relaxopf.report.page import report_figures

    if isinstance(result, TableResult) and result.folder is None:
        return report_figures(result.table)
    folder = result if isinstance(result, str | PathLike) else getattr(result, "folder", None)
    if folder is None:
        mend = "Give a result folder, or a result that was made with out="
        raise InputError(f"this {type(result).__name__} has no folder to draw from", mend=mend)
    return report_figures(Path(folder))


def reproduce(
    *,
    out: PathName,
    horizons: int | None = None,
    seed: int = 0,
    method: str | None = None,
    gap: float = Settings.gap,
    time_limit_s: float = Settings.time_limit_s,
    workers: int = 1,
    scheduler: str | None = None,
    progress: Progress = None,
) -> Reproduction:
    """The paper's results beside ours, with a report. Without ``method``, tables are exact and days auto."""
    from relaxopf.validation.paper import run_paper

    settings, folder = checked_settings(method or "exact", gap, time_limit_s, workers), Path(out)
    horizons, seed = day_numbers(horizons, seed)
    day_method, work = method or "auto", Work(workers, scheduler, progress)
    with writing(folder):
        result = run_paper(folder, settings, day_method=day_method, horizons=horizons, seed=seed, work=work)
    write_report(folder)
    return result

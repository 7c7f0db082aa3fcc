"""A second opinion on a day: some of its rows, as they stand on disk, solved again by SCIP alone."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from relaxopf.exact.table import solve_rows
from relaxopf.model.arrays import Floats, take
from relaxopf.model.problem import Problem
from relaxopf.results.files import read_csv_columns
from relaxopf.results.status import AuditVerdict, Status
from relaxopf.results.store import read_table
from relaxopf.results.table import Rows, Settings, Table, blank_rows
from relaxopf.validation.day.folder import horizon_folder
from relaxopf.workers.local import TaskFailed
from relaxopf.workers.work import HERE, Work

_STREAM = 0xA0D17  # keeps the draw apart from the day's own, which has the same seed


def audit_day(
    folder: Path,
    count: int,
    seed: int,
    settings: Settings,
    work: Work = HERE,
) -> dict[str, Any]:
    """The columns of audit.csv for ``count`` rows drawn from all of the day's, without repetition."""
    chosen = _draw(folder, count, seed)
    cold = replace(settings, method="cold", safe=False, model=None)
    running: dict[int, Table] = {}

    def tasks() -> Iterator[tuple[Problem, Floats, Settings]]:
        for position, (horizon, row) in enumerate(chosen):
            table = running[position] = read_table(horizon_folder(folder, horizon - 1))
            yield table.problem, table.rows.wind_mw[[row - 1]], cold

    lines = {}
    with closing(work.run(_solve, tasks())) as results:
        for position, result in results:
            table, (horizon, row) = running.pop(position), chosen[position]
            lines[position] = {"horizon": horizon, "row": row} | judge(table, row - 1, result)
            work.tell(len(lines), len(chosen))
    return {name: np.array([lines[i][name] for i in range(len(lines))]) for name in lines[0]}


def judge(table: Table, row: int, second: Rows | TaskFailed) -> dict[str, Any]:
    """Hold a row (from 0) against a cold solve. Each one's objective must respect the other's bound."""
    ours = take(table.rows, row)
    cold = take(
        blank_rows(table.problem.feeder.controls, table.rows.wind_mw)
        if isinstance(second, TaskFailed)
        else second,
        0,
    )
    scale = table.problem.gap_scale(np.nan_to_num(np.fmax(abs(ours.objective), abs(cold.objective))))
    slack = table.settings.gap * scale

    # A safe row answers a narrower problem. What it says of SCIP's is its unrestricted objective,
    # which is solved to the same gap.
    unrestricted = None if table.safety is None else table.safety.unrestricted_objective
    if unrestricted is None:
        best, ceiling, impossible = ours.objective, ours.bound, ours.status == Status.INFEASIBLE
    else:
        best = np.fmax(ours.objective, unrestricted[row])
        ceiling = unrestricted[row] + np.where(
            ours.status in (Status.OPTIMAL, Status.INFEASIBLE), slack, np.nan
        )
        impossible = ours.status == Status.INFEASIBLE and np.isnan(best)

    verdict, reason = AuditVerdict.DISAGREE, ""
    if impossible and cold.has_control:
        reason = "SCIP found a control for a row called infeasible"
    elif cold.status == Status.INFEASIBLE and np.isfinite(best):
        reason = "SCIP calls the row infeasible"
    elif cold.objective > ceiling + slack:
        reason = f"SCIP's objective is {cold.objective - ceiling:.6g} above the row's bound"
    elif best > cold.bound + slack:
        reason = f"the row's objective is {best - cold.bound:.6g} above SCIP's bound"
    elif isinstance(second, TaskFailed):
        verdict, reason = AuditVerdict.UNDECIDED, second.reason
    elif cold.status not in (Status.OPTIMAL, Status.INFEASIBLE):
        verdict = AuditVerdict.TIMED_OUT
        reason = f"SCIP alone did not close its gap in {table.settings.time_limit_s:g} s"
    elif ours.status == Status.UNKNOWN:
        verdict, reason = AuditVerdict.UNDECIDED, "the row has no answer to compare"
    else:
        verdict = AuditVerdict.AGREE
    return {
        **{name: getattr(ours, name) for name in ("status", "objective", "bound")},
        **{f"cold_{name}": getattr(cold, name) for name in ("status", "objective", "bound")},
        "verdict": verdict.value,
        "reason": reason,
    }


def _draw(folder: Path, count: int, seed: int) -> list[tuple[int, int]]:
    """Horizons and rows, both from 1."""
    horizons = read_csv_columns(folder / "horizons.csv")
    starts = np.cumsum([0, *map(int, horizons["rows"])])
    drawn = np.random.default_rng([_STREAM, seed]).choice(starts[-1], min(count, starts[-1]), replace=False)
    drawn.sort()
    lines = np.searchsorted(starts, drawn, side="right") - 1
    return [(int(horizons["horizon"][i]), int(n - starts[i]) + 1) for i, n in zip(lines, drawn, strict=True)]


def _solve(task: tuple[Problem, Floats, Settings]) -> Rows:
    return solve_rows(*task).rows

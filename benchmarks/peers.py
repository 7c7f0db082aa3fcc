"""The paper's tables by each solver, on one core, horizon by horizon in turn."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter

import numpy as np

from benchmarks.bonmin import Bonmin
from benchmarks.floor import Floor
from benchmarks.meshed import case33
from relaxopf import load_study
from relaxopf.exact.table import build_table
from relaxopf.model.operation import operate
from relaxopf.results.store import table_files
from relaxopf.results.table import Settings
from relaxopf.validation.day.synthetic import synthetic_timeline

AUTO = "auto, with its files"


def peers(horizons: int, scip_horizons: int) -> Iterator[dict[str, str]]:
    """Horizons are spread evenly over the day. SCIP is slow, so it gets only the first few of them."""
    study = load_study("paper-case4")
    timeline, feeder = synthetic_timeline(study), study.problem.feeder
    bonmin, floor = Bonmin(feeder), Floor(feeder)
    seconds: dict[str, list[float]] = defaultdict(list)
    ahead: dict[str, list[float]] = defaultdict(list)

    @contextmanager
    def timed(name: str) -> Iterator[None]:
        began = perf_counter()
        yield
        seconds[name].append(perf_counter() - began)

    for method in ("auto", "exact"):  # like BONMIN's model, ours is built before the clock starts
        build_table(study.problem, study.forecast, Settings(method))
    for count, index in enumerate(np.linspace(0, timeline.count - 1, horizons).astype(int)):
        horizon = timeline.horizon(int(index))
        problem = horizon.problem
        with timed(AUTO):
            table = build_table(problem, horizon.forecast, Settings("auto"), judge_cells=False)
            table_files(table)
        rows, scale = table.rows, problem.gap_scale(table.rows.objective)
        if {*rows.status, *rows.proof} != {"optimal", "checked"}:
            raise SystemExit(f"horizon {index + 1} has a row that is not proved optimal")

        with timed("BONMIN"):
            controls = bonmin.solve(problem, rows.wind_mw)
        ahead["BONMIN"].extend((operate(problem, controls).objective - rows.objective) / scale)
        for name, method in (("exact", "exact"), ("SCIP alone (cold)", "cold")):
            if method == "exact" or count < scip_horizons:
                with timed(name):
                    other = build_table(problem, horizon.forecast, Settings(method), judge_cells=False)
                ahead[name].extend((other.rows.objective - rows.objective) / scale)
        with timed("power-grid-model, bare power flows"):
            lowest = floor.lowest_voltages(table)
        ours = operate(problem, table.control).voltage_pu
        if np.abs(lowest - np.abs(ours).min(axis=1)).max() > 1e-6:
            raise SystemExit(f"power-grid-model finds other voltages in horizon {index + 1}")

    for name, times in seconds.items():
        yield {
            "solver": name,
            "tables": str(len(times)),
            "ms a table": f"{1e3 * np.mean(times):,.1f}",
            "time over auto's": f"{sum(times) / sum(seconds[AUTO][: len(times)]):.3g}",
            "objective over auto's, least to most": f"{min(ahead[name]):.1e} to {max(ahead[name]):.1e}"
            if ahead[name]
            else "",
        }


def harder() -> Iterator[dict[str, str]]:
    """Tables on which the relaxation is not tight. BONMIN is short where it misses the proved optimum by
    more than the gap, and its control is infeasible where the power flow breaks a limit by over 1e-5."""
    studies = {
        "voltage rise": case33(),
        "with a power factor of 0.95": case33(power_factor=0.95),
        "with its five ties closed": case33(closed=True),
    }
    for name, study in studies.items():
        problem, bonmin = study.problem, Bonmin(study.problem.feeder)
        for _ in range(2):  # the first builds the model
            began = perf_counter()
            table = build_table(problem, study.forecast, Settings("auto"), judge_cells=False)
            table_files(table)
        rows, between = table.rows, perf_counter()
        controls = bonmin.solve(problem, rows.wind_mw)
        ours, theirs, state = between - began, perf_counter() - between, operate(problem, controls)
        short = (rows.objective - state.objective) / problem.gap_scale(rows.objective)
        yield {
            "33 buses": name,
            "rows proved": str(((rows.status == "optimal") & (rows.proof == "checked")).sum()),
            "auto, s": f"{ours:.3f}",
            "BONMIN, s": f"{theirs:.2f}",
            "ratio": f"{theirs / ours:.0f}",
            "BONMIN short": str((short > Settings.gap).sum()),
            "at most by": f"{short.max():.1e}",
            "BONMIN infeasible": str((state.worst_pu > 1e-5).sum()),
        }

"""What a finer table earns: yield against the number of levels, beside perfect foresight."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from relaxopf.exact.table import build_table, solve_rows
from relaxopf.model.arrays import Floats
from relaxopf.model.errors import InputError
from relaxopf.model.operation import operate
from relaxopf.model.problem import Problem
from relaxopf.model.scenarios import Forecast
from relaxopf.results.lookup import LOOKUP_POLICIES, LookupTable, applied
from relaxopf.results.table import Settings
from relaxopf.validation.day.synthetic import drawn_winds
from relaxopf.workers.work import HERE, Work


def level_study(
    problem: Problem,
    forecast: Forecast,
    settings: Settings,
    counts: Sequence[int],
    *,
    samples: int = 1000,
    seed: int = 0,
    work: Work = HERE,
) -> pd.DataFrame:
    """One line for each number of levels and policy, all on the same winds drawn from the forecast.

    The means leave out winds that have no feasible control at all.
    """
    if samples < 1 or not counts or min(counts) < 2:
        raise InputError("a study of levels needs a sample, and at least 2 levels a table")
    controls, quiet = problem.feeder.controls, replace(work, progress=None)
    wind = drawn_winds(problem.feeder, forecast, np.random.default_rng(seed), samples)
    perfect = solve_rows(problem, wind, settings, quiet).rows
    served = perfect.has_control
    if not served.any():
        raise InputError(
            "none of the drawn winds has a feasible control", mend="`relaxopf table` names the limit"
        )
    wind, best = wind[served], perfect.objective[served].mean()

    def line(levels: int | None, rows: int | None, policy: str, control: Floats) -> dict:
        state = operate(problem, control)
        earned = float(np.nanmean(state.objective))
        return {
            "levels": levels,
            "rows": rows,
            "policy": policy,
            "samples": len(wind),
            "infeasible_samples": int((~state.feasible).sum()),
            "mean_injection_mw": control[:, : controls.stations].sum(axis=1).mean(),
            "mean_objective": earned,
            "shortfall": (best - earned) / problem.gap_scale(best),
        }

    lines = []
    for done, count in enumerate(counts, 1):
        table = build_table(problem, replace(forecast, levels=count), settings, quiet, judge_cells=False)
        for policy in LOOKUP_POLICIES:
            chosen = LookupTable(table).select_many(wind, policy)
            control = applied(controls, chosen, policy, wind)
            lines.append(line(count, len(table.rows.status), policy, control))
        work.tell(done, len(counts))
    lines.append(line(None, None, "perfect", perfect.control(controls)[served]))
    return pd.DataFrame(lines).astype({"levels": "Int64", "rows": "Int64"})

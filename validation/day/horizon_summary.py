"""The columns of horizons.csv that follow from a horizon's inputs and its table. It needs no solver."""

from __future__ import annotations

from typing import Any

import numpy as np

from relaxopf.results.status import Proof, Status
from relaxopf.results.table import Table, blank_rows
from relaxopf.results.taps import chosen_taps, tap_wears
from relaxopf.study.timeline import Horizon

_HAND_OVERS_S = 4 * 2.0


def deadline_s(horizon_s: float) -> float:
    """The horizon less the paper's four hand-overs, which may take no more than half of a short one."""
    return max(horizon_s - _HAND_OVERS_S, horizon_s / 2)


def horizon_summary(horizon: Horizon, table: Table | None) -> dict[str, Any]:
    problem, feeder = horizon.problem, horizon.problem.feeder
    rows = blank_rows(feeder.controls, horizon.actual_mw[:0]) if table is None else table.rows
    held = [] if table is None else [fixed.rows for fixed in table.held]
    forecasts = zip(feeder.station_names, horizon.forecast.mean_mw, strict=True)
    statuses = rows.status.tolist()
    facts = {
        "horizon": horizon.index + 1,
        "time_s": horizon.time_s[0],
        **{f"forecast_{name}_mw": value for name, value in forecasts},
        "demand_p_mw": problem.load_p_mw.sum(),
        "demand_q_mvar": problem.load_q_mvar.sum(),
        "active_per_mwh": problem.active_per_mwh,
        "reactive_per_mvarh": problem.reactive_per_mvarh,
        "rows": len(rows.status),
        **{f"rows_{status}": statuses.count(status) for status in Status},
        "rows_checked": np.count_nonzero(rows.proof == Proof.CHECKED),
        "rows_contradicted": sum(np.count_nonzero(each.contradiction) for each in (rows, *held)),
        "worst_gap": np.fmax.reduce(rows.gap, initial=np.nan),
    }
    if table is not None and tap_wears(feeder):
        chosen = feeder.taps_pu[chosen_taps(table)].tolist() or [np.nan]
        facts["lowest_tap_pu"], facts["highest_tap_pu"] = chosen[0], chosen[-1]
        facts["held_tables"], facts["held_rows"] = len(held), sum(len(each.status) for each in held)
        facts["held_rows_checked"] = sum(np.count_nonzero(each.proof == Proof.CHECKED) for each in held)
        facts["held_rows_unknown"] = sum(np.count_nonzero(each.status == Status.UNKNOWN) for each in held)
    if table is not None and table.settings.safe and feeder.demand_error and (safety := table.safety):
        cost = safety.margin_cost
        facts["margin_cost"] = np.nan if cost is None else np.nansum(safety.probability * cost)
    return facts

"""The columns of compare.csv that need no solver: two tables side by side, and one in the real network."""

from __future__ import annotations

from typing import Any

import numpy as np

from relaxopf.model.arrays import Floats, texts
from relaxopf.model.limits import violations
from relaxopf.model.operation import operate
from relaxopf.proof.bounds import batches
from relaxopf.results.status import MISLEADING, ModelVerdict, Status
from relaxopf.results.table import Table

NOISE_PU = 1e-5  # Clarabel's own accuracy: a smaller excess says nothing about the relaxation


def side_by_side(relaxed: Table, exact: Table, worst_pu: Floats) -> dict[str, Any]:
    """A difference is relaxed less exact. ``worst_pu`` is each relaxed control's largest excess."""
    loose, true, feeder = relaxed.rows, exact.rows, exact.problem.feeder
    names, difference = feeder.station_names, loose.objective - true.objective
    relaxation_gap = difference / exact.problem.gap_scale(true.objective)
    cases = {
        ModelVerdict.BOTH_INFEASIBLE: (true.status == Status.INFEASIBLE)
        & (loose.status == Status.INFEASIBLE),
        ModelVerdict.FALSELY_FEASIBLE: (true.status == Status.INFEASIBLE) & loose.has_control,
        ModelVerdict.BREAKS_LIMITS: worst_pu > NOISE_PU,
        ModelVerdict.OVERSTATES: relaxation_gap > 2 * np.fmax(true.gap, exact.settings.gap),
        ModelVerdict.TIGHT: (true.status == Status.OPTIMAL) & loose.has_control,
    }
    verdict = np.select(list(cases.values()), list(cases), ModelVerdict.UNKNOWN)

    columns: dict[str, Any] = {"row": np.arange(1, len(verdict) + 1)}
    columns |= {f"wind_{name}_mw": true.wind_mw[:, i] for i, name in enumerate(names)}
    columns["verdict"] = verdict
    columns["misleads"] = np.isin(verdict, MISLEADING)
    for name in ("status", "objective", "slack_voltage_pu", "loss_mw"):
        columns |= {f"exact_{name}": getattr(true, name), f"relaxed_{name}": getattr(loose, name)}
    for i, name in enumerate(names):
        columns |= {f"exact_beta_{name}": true.beta[:, i], f"relaxed_beta_{name}": loose.beta[:, i]}
    for unit, station in enumerate(np.flatnonzero(feeder.controls.firm)):
        columns[f"exact_injected_{names[station]}_mw"] = true.firm_mw[:, unit]
        columns[f"relaxed_injected_{names[station]}_mw"] = loose.firm_mw[:, unit]
    for axis, station in enumerate(feeder.controls.q_station):
        columns[f"exact_q_{names[station]}_mvar"] = true.q_mvar[:, axis]
        columns[f"relaxed_q_{names[station]}_mvar"] = loose.q_mvar[:, axis]
    columns |= {"objective_difference": difference, "relaxation_gap": relaxation_gap}
    apart_mw = relaxed.control - exact.control
    columns |= {f"injection_difference_{name}_mw": apart_mw[:, i] for i, name in enumerate(names)}
    columns["slack_voltage_difference_pu"] = np.round(loose.slack_voltage_pu - true.slack_voltage_pu, 12)
    return columns


def in_the_network(table: Table) -> tuple[dict[str, Any], Floats]:
    """What each row's control really does, as columns; and its largest excess over a limit."""
    feeder, rows, control = table.problem.feeder, table.rows, table.control
    objective, loss_mw, excess, worst_pu = np.full((4, len(control)), np.nan)
    count, (kind, place, unit) = np.zeros(len(control), int), (texts([""] * len(control)) for _ in range(3))
    for index in batches(feeder, np.flatnonzero(rows.has_control)):
        state = operate(table.problem, control[index], rows.slack_voltage_pu[index])
        objective[index], loss_mw[index], worst_pu[index] = state.objective, state.loss_mw, state.worst_pu
        for at in np.flatnonzero(~state.feasible):
            row, broken = index[at], violations(feeder, state.excess_pu[at])
            count[row], worst = len(broken), broken[0]
            kind[row], place[row], excess[row], unit[row] = worst.kind, worst.place, worst.excess, worst.unit
    columns = {"real_objective": objective, "real_loss_mw": loss_mw, "broken_limits": count}
    columns |= {"broken_limit": kind, "broken_limit_place": place}
    return columns | {"broken_limit_excess": excess, "broken_limit_unit": unit}, worst_pu

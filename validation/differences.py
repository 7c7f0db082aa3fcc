"""The columns of compare.csv that need no solver: two tables side by side, and one in the real network."""

from __future__ import annotations

from collections.abc import Container
from typing import Any

import numpy as np

from relaxopf.model.arrays import Floats, Texts, texts
from relaxopf.model.limits import violations
from relaxopf.model.operation import operate
from relaxopf.proof.bounds import batches
from relaxopf.results.status import MISLEADING, ONLY_IN_MODELS_CSV, ModelVerdict, Status
from relaxopf.results.table import Rows, Table

NOISE_PU = 1e-5  # Clarabel's own accuracy: a smaller excess says nothing about the relaxation
_NOISE = 2e-5  # on the scale of the gap. The exact objective is earned, so a shortfall needs no other margin.


def model_verdicts(
    rows: Rows, exact: Table, worst_pu: Floats, real_objective: Floats, without: Container[str] = ()
) -> Texts:
    """For each of a convex model's rows, the first verdict that holds."""
    true, target = exact.rows, 2 * exact.settings.gap

    def above_exact(objective: Floats) -> Floats:
        return (objective - true.objective) / exact.problem.gap_scale(true.objective)

    cases = {
        ModelVerdict.BOTH_INFEASIBLE: (true.status == Status.INFEASIBLE) & (rows.status == Status.INFEASIBLE),
        ModelVerdict.FALSELY_FEASIBLE: (true.status == Status.INFEASIBLE) & rows.has_control,
        ModelVerdict.FALSELY_INFEASIBLE: true.has_control & (rows.status == Status.INFEASIBLE),
        ModelVerdict.FALSE_BOUND: above_exact(rows.bound) < -_NOISE,
        ModelVerdict.BREAKS_LIMITS: worst_pu > NOISE_PU,
        ModelVerdict.OVERSTATES: above_exact(rows.objective) > np.fmax(2 * true.gap, target),
        ModelVerdict.CONSERVATIVE: above_exact(np.fmin(rows.objective, real_objective)) < -_NOISE,
        ModelVerdict.TIGHT: (true.status == Status.OPTIMAL) & rows.has_control,
    }
    cases = {verdict: holds for verdict, holds in cases.items() if verdict not in without}
    return np.select(list(cases.values()), list(cases), ModelVerdict.UNKNOWN).astype(object)


def side_by_side(relaxed: Table, exact: Table, worst_pu: Floats) -> dict[str, Any]:
    """A difference is relaxed less exact. ``worst_pu`` is each relaxed control's largest excess."""
    loose, true, feeder = relaxed.rows, exact.rows, exact.problem.feeder
    names, difference = feeder.station_names, loose.objective - true.objective
    relaxation_gap = difference / exact.problem.gap_scale(true.objective)
    verdict = model_verdicts(loose, exact, worst_pu, loose.objective, without=ONLY_IN_MODELS_CSV)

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
    for at, device in enumerate(feeder.controls.devices):
        columns[f"exact_{device.column}"] = true.device_settings[:, at]
        columns[f"relaxed_{device.column}"] = loose.device_settings[:, at]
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
        state = operate(table.problem, control[index])
        objective[index], loss_mw[index], worst_pu[index] = state.objective, state.loss_mw, state.worst_pu
        for at in np.flatnonzero(~state.feasible):
            row, broken = index[at], violations(feeder, state.excess_pu[at])
            count[row], worst = len(broken), broken[0]
            kind[row], place[row], excess[row], unit[row] = worst.kind, worst.place, worst.excess, worst.unit
    columns = {"real_objective": objective, "real_loss_mw": loss_mw, "broken_limits": count}
    columns |= {"broken_limit": kind, "broken_limit_place": place}
    return columns | {"broken_limit_excess": excess, "broken_limit_unit": unit}, worst_pu

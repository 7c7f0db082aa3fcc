"""The method ``relaxed`` for a schedule: the multi-period cone model's answer, at whole taps."""

from __future__ import annotations

import numpy as np

from relaxopf.model.arrays import Floats
from relaxopf.model.branchflow import branch_flow, control_of, objective
from relaxopf.model.deadline import Deadline
from relaxopf.model.periods import Periods
from relaxopf.relaxations.multiperiod import Multiperiod, MultiperiodAnswer
from relaxopf.results.schedule import Schedule, own_names
from relaxopf.results.table import Settings


def relaxed_schedule(exact: Schedule, settings: Settings) -> Schedule:
    """The better of two: at the positions nearest the model's free ones, and at the exact schedule's."""
    periods, feeder, deadline = exact.periods, exact.periods.feeder, Deadline.after(settings.time_limit_s)
    model, found, note = (
        Multiperiod(periods),
        list[Schedule](),
        "Clarabel found no solution of the relaxation",
    )
    controls = feeder.controls
    choices = [exact.control[:, controls.powers :]] * exact.exists
    if not controls.last_position.any():
        choices = [np.zeros((len(periods), len(controls.settings)))]
    elif free := model.solve(deadline):
        choices.append(np.vstack([control_of(feeder, x) for x in free.x])[:, controls.powers :].round())
        note += " at whole taps"
    for taps in np.unique(choices, axis=0) if choices else ():
        if answer := model.solve(deadline, taps):
            found.append(_schedule(periods, settings, answer, taps))
    if found:
        return max(found, key=lambda each: periods.total(each.control, each.own_columns["objective"]))
    if exact.bound == -np.inf:  # never on Clarabel's word
        return Schedule(periods, settings, exact.control, -np.inf, account={"note": exact.account["note"]})
    return Schedule(periods, settings, exact.control * np.nan, account={"note": note})


def _schedule(periods: Periods, settings: Settings, answer: MultiperiodAnswer, taps: Floats) -> Schedule:
    feeder, model, x = periods.feeder, branch_flow(periods.feeder), answer.x
    base, at = feeder.network.base_mva, model.at
    control = feeder.controls.clip(np.column_stack([base * x[:, at.u], taps]), periods.wind_mw)
    of_stores = np.hstack([answer.price, answer.charge_mw, answer.discharge_mw, answer.energy_mwh])
    state = base * x[:, at.p0], base * x[:, at.q0], base * x @ model.loss
    earned = (objective(model, periods.batch) * x).sum(axis=1)
    own = dict(zip(own_names(feeder, relaxed=True), [*of_stores.T, *state, earned], strict=True))
    return Schedule(periods, settings, control, own_columns=own, account={"note": ""})

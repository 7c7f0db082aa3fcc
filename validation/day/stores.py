"""Stores in a day: the powers that its schedule asks for, and each policy's energy account."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from relaxopf.model.arrays import Floats, take
from relaxopf.model.holding import following
from relaxopf.model.operation import operate
from relaxopf.model.problem import Feeder
from relaxopf.results.schedule import Schedule
from relaxopf.results.status import Status
from relaxopf.study.timeline import Horizon
from relaxopf.validation.day.inputs import actual_load_mva
from relaxopf.validation.day.samples import Actions, Settled

SCHEDULE_FOLDER = "schedule"
LIMITED = "store_limited"

_ROUNDING = 1e-6  # of a store's power: a schedule that just empties it may ask for so much more
_SHARES = np.linspace(1, 0, 41)  # of the stations' injections; a fallback takes the highest that holds


@dataclass(frozen=True, eq=False)
class StorePlan:
    """The energy that the stores should hold, which changes evenly within a period."""

    time_s: Floats
    energy_mwh: Floats  # stores x times
    horizon_s: float

    def followed(self, horizon: Horizon) -> Horizon:
        """Its problem holds each store at the power that moves the planned energy."""
        feeder, stores = horizon.problem.feeder, horizon.problem.feeder.stores
        ends_s = self.horizon_s * np.array([horizon.index, horizon.index + 1])
        before, after = np.array([np.interp(ends_s, self.time_s, energy) for energy in self.energy_mwh]).T
        mw = stores.injection_mw((before - after) * 3600 / self.horizon_s)
        lo, hi = (end[0, stores.station] for end in feeder.controls.box(horizon.forecast.mean_mw[None]))
        return replace(horizon, problem=following(horizon.problem, np.clip(mw, lo, hi)))


def store_plan(schedule: Schedule, horizon_s: float) -> StorePlan:
    """Without a feasible schedule, and after its end, the stores rest."""
    periods, stores = schedule.periods, schedule.periods.feeder.stores
    energy = stores.energy_after(np.nan_to_num(schedule.control[:, stores.station]), periods.hours)
    time_s = periods.period_s * np.arange(len(periods) + 1)
    return StorePlan(time_s, np.vstack([stores.initial_mwh, energy]).T, horizon_s)


class Account:
    """One policy's stored energy. It is handed the samples in order."""

    def __init__(self, feeder: Feeder, sample_s: float) -> None:
        self._feeder, self._hours = feeder, sample_s / 3600
        self.energy_mwh = feeder.stores.initial_mwh

    def spend(self, control: Floats) -> bool:
        """Hold one control, in place, to the energy and the room that there is. Says if that changed it."""
        stores, asked = self._feeder.stores, control[self._feeder.stores.station]
        control[stores.station] = mw = np.clip(asked, *stores.reach_mw(self.energy_mwh, self._hours)) + 0.0
        energy = self.energy_mwh - self._hours * stores.drain_mw(mw)
        self.energy_mwh = np.clip(energy, stores.min_mwh, stores.energy_mwh)
        return bool((np.abs(asked - mw) > _ROUNDING * stores.power_mw).any())

    def settled(self, horizon: Horizon, actions: Actions, *, hindsight: bool = False) -> Settled:
        """The actions as the account allows them. Where that breaks a limit, the stations give way."""
        actions, energy = take(actions, np.arange(len(actions.flags))), []
        problem = horizon.problem.with_loads(actual_load_mva(horizon) if hindsight else None)
        for sample, control in enumerate(actions.control):
            if self.spend(control):
                share = np.where(self._feeder.controls.firm, 1, _SHARES[:, None])
                trials = control * self._feeder.controls.factors(share)
                first = operate(problem[sample], trials).feasible.argmax()
                control[:], actions.beta[sample] = trials[first], actions.beta[sample] * share[first]
                actions.flags[sample] = f"{actions.flags[sample]} {LIMITED}".strip()
                if actions.status[sample] == Status.OPTIMAL:  # but not for what is left of its control
                    actions.status[sample] = Status.FEASIBLE.value
            energy.append(self.energy_mwh)
        return Settled(**vars(actions), energy_mwh=np.array(energy))

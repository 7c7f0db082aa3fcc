"""Stores in a day: each policy's energy account."""

from __future__ import annotations

import numpy as np

from relaxopf.model.arrays import Floats, take
from relaxopf.model.operation import operate
from relaxopf.model.problem import Feeder
from relaxopf.results.status import Status
from relaxopf.study.timeline import Horizon
from relaxopf.validation.day.inputs import actual_load_mva
from relaxopf.validation.day.samples import Actions, Settled

LIMITED = "store_limited"

_ROUNDING = 1e-6  # of a store's power: a schedule that just empties it may ask for so much more
_SHARES = np.linspace(1, 0, 41)  # of the stations' injections; a fallback takes the highest that holds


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

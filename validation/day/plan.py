"""What a day takes from its schedule: the stores' powers and, if it holds them, the devices' positions."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from relaxopf.model.arrays import Floats, Ints
from relaxopf.model.holding import following
from relaxopf.results.schedule import Schedule
from relaxopf.study.timeline import Horizon

SCHEDULE_FOLDER = "schedule"
HOLD_DEVICES = "hold_devices"
"""In the manifest of a day that does."""


@dataclass(frozen=True, eq=False)
class DayPlan:
    time_s: Floats  # of the periods' edges
    energy_mwh: Floats  # stores x times; it changes evenly within a period
    positions: Ints | None  # periods x devices
    horizon_s: float

    def followed(self, horizon: Horizon) -> Horizon:
        """Its problem holds each store at the power that moves the planned energy, and each device at the
        position of the period that has the horizon's middle."""
        problem, feeder, stores = horizon.problem, horizon.problem.feeder, horizon.problem.feeder.stores
        ends_s = self.horizon_s * np.array([horizon.index, horizon.index + 1])
        if stores:
            before, after = np.array([np.interp(ends_s, self.time_s, energy) for energy in self.energy_mwh]).T
            mw = stores.injection_mw((before - after) * 3600 / self.horizon_s)
            lo, hi = (end[0, stores.station] for end in feeder.controls.box(horizon.forecast.mean_mw[None]))
            problem = following(problem, np.clip(mw, lo, hi))
        period = self.time_s[1:-1].searchsorted(ends_s.mean(), "right")
        held = None if self.positions is None else self.positions[period]
        return replace(horizon, problem=replace(problem, fixed_devices=held))


def day_plan(schedule: Schedule, horizon_s: float, *, hold_devices: bool) -> DayPlan:
    """Without a feasible schedule the stores rest and the devices are free. After its end nothing moves."""
    periods, feeder = schedule.periods, schedule.periods.feeder
    energy = feeder.stores.energy_after(
        np.nan_to_num(schedule.control[:, feeder.stores.station]), periods.hours
    )
    time_s, positions = periods.period_s * np.arange(len(periods) + 1), None
    if hold_devices and schedule.exists:
        positions = schedule.control[:, feeder.controls.device_axes].astype(int)
    return DayPlan(time_s, np.vstack([feeder.stores.initial_mwh, energy]).T, positions, horizon_s)

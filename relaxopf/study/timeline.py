"""The inputs of a day, horizon by horizon, whether they are synthetic or read from a series."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from relaxopf.model.arrays import Floats
from relaxopf.model.errors import InputError
from relaxopf.model.periods import Periods
from relaxopf.model.problem import Problem
from relaxopf.model.scenarios import Forecast

DAY_S = 86_400
SHORTEST_DAY_PERIOD_S = 900
"""Of the schedule that a day follows, unless the study gives ``schedule.period_s``."""


@dataclass(frozen=True, eq=False)
class Horizon:
    """What is known before one horizon, and the wind and demand that occur during it."""

    index: int  # from 0
    problem: Problem
    forecast: Forecast
    time_s: Floats  # of each sample, elapsed since the timeline's start
    actual_mw: Floats  # samples x stations; a measurement may be NaN, negative or above the rating
    # The demand that occurs, samples x buses. Both are None where it is as forecast in ``problem``.
    actual_load_p_mw: Floats | None = None
    actual_load_q_mvar: Floats | None = None


@dataclass(frozen=True, eq=False)
class Timeline:
    """Horizons made on demand. Horizon ``i`` is the same however many are asked for."""

    count: int
    make: Callable[[int], Horizon]
    identity: dict[str, Any]  # with the study, it fixes every horizon; it leaves out ``count``
    input_hashes: dict[str, str]
    notes: tuple[str, ...] = ()
    start: str | None = None  # ISO 8601
    seed: int | None = None
    above_rating: bool = False  # whether some reading is, also beyond ``count``

    def horizon(self, index: int) -> Horizon:
        if not 0 <= index < self.count:
            raise IndexError(f"horizon {index} of a timeline of {self.count}")
        return self.make(index)


def as_periods(timeline: Timeline, period_s: float) -> Periods:
    """The schedule's problem, from a timeline whose horizons are its periods."""
    horizons = [timeline.horizon(index) for index in range(timeline.count)]
    wind_mw = np.array([horizon.forecast.mean_mw for horizon in horizons], float)
    return Periods(tuple(horizon.problem for horizon in horizons), wind_mw, period_s)


def check_horizons(horizons: int | None) -> None:
    if horizons is not None and horizons < 1:
        raise InputError(f"a day cannot have {horizons} horizons", mend="Give --horizons 1 or more")

"""Feasible controls of single periods, which a schedule is mixed from; and the local search for more."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from relaxopf.exact.local.derivatives import ACCURACY
from relaxopf.exact.local.expansion import derivatives_of
from relaxopf.exact.local.points import Points
from relaxopf.exact.local.problem import at_wind
from relaxopf.exact.local.taps import at_own_taps, local_optima, with_tap
from relaxopf.exact.tuning import TUNING
from relaxopf.model.arrays import Bools, Floats, Ints, join, take
from relaxopf.model.deadline import Deadline
from relaxopf.model.operation import operate
from relaxopf.model.periods import Periods
from relaxopf.proof.schedule import PeriodCuts, cut_problem, to_go
from relaxopf.proof.trees import Region


@dataclass(frozen=True, eq=False)
class Prices:
    """Of stored energy, a line a period. With a ``weight`` of 0 only feasibility counts."""

    price: Floats
    weight: float


@dataclass(frozen=True, eq=False)
class Columns:
    period: Ints
    control: Floats
    tied: Floats  # its tied axes
    drain_mw: Floats
    objective: Floats
    slope: Floats  # what a further MW of each store earned there, the limits' prices included

    @property
    def tap(self) -> Ints:
        return self.tied[:, -1].astype(int)

    def value(self, prices: Prices) -> Floats:
        return prices.weight * self.objective - (prices.price[self.period] * self.drain_mw).sum(axis=1)

    def inside(self, region: Region) -> Bools:
        """``region`` has a line a period."""
        return np.all((region.lo[self.period] <= self.tied) & (self.tied <= region.hi[self.period]), axis=1)


def open_cuts(
    period: Ints, tap: Ints, least: Floats, most: Floats, slope: Floats, weight: float
) -> PeriodCuts:
    """Cuts that are still to be solved."""
    return PeriodCuts(period, tap, least, most, slope, np.full(len(tap), weight), np.full(len(tap), np.inf))


def best_by_tap(periods: Periods, columns: Columns, value: Floats) -> tuple[Floats, Ints]:
    """Periods x taps: the highest value, and its column; ``-inf`` and -1 for none."""
    shape, order = (len(periods), len(periods.feeder.taps_pu)), np.argsort(value, kind="stable")
    best = np.full(shape, -1)
    np.maximum.at(best, (columns.period[order], columns.tap[order]), np.arange(len(order)))
    return np.append(value[order], -np.inf)[best], np.append(order, -1)[best]


def ceilings(periods: Periods, value: Floats, weight: float) -> Floats:
    """Periods x taps: how high all the values could be at once, with the best path of taps no better."""
    empty = value.max(axis=1, keepdims=True) == -np.inf
    ahead = to_go(periods.hours * np.where(empty, 0, value), weight * periods.feeder.tap_cost)
    return np.where(empty, -np.inf, (ahead[:-1] - ahead[1:]) / periods.hours)


class Pool:
    """Every column that has been found. The power flow has confirmed each."""

    def __init__(self, periods: Periods, deadline: Deadline) -> None:
        self.periods, self.deadline, self._stores = periods, deadline, periods.feeder.stores
        axes, stores = periods.feeder.controls.axes, len(self._stores)
        control, tied, drain, slope = (np.zeros((0, width)) for width in (axes, stores + 1, stores, stores))
        self.columns = Columns(np.zeros(0, int), control, tied, drain, np.zeros(0), slope)
        self._priced: set[bytes] = set()

    def within(self, region: Region) -> Columns:
        return take(self.columns, self.columns.inside(region))

    def add(self, columns: Columns) -> None:
        self.columns = join([self.columns, columns])

    def add_idle(self) -> None:
        """Each period's best control with the stores at rest, which most often makes a first schedule."""
        periods, zeros = self.periods, np.zeros((len(self.periods), len(self._stores)))
        cuts = open_cuts(np.arange(len(periods)), np.full(len(periods), -1), zeros, zeros, zeros, 1.0)
        local = at_wind(cut_problem(periods, cuts), periods.wind_mw)
        start = np.clip(periods.feeder.controls.start(periods.wind_mw), local.lo, local.hi)
        deadline = max(self.deadline, Deadline.after(TUNING.first_control_s))
        self.add(self.confirmed(cuts, local_optima(local, start, deadline)))

    def held(self, period: Ints, tap: Ints, injection_mw: Floats, start: Floats) -> Columns:
        """The best controls with these taps and these injections of the stores, where there are any."""
        cuts = open_cuts(period, tap, injection_mw, injection_mw, 0 * injection_mw, 1.0)
        return self.confirmed(cuts, self._optima(cuts, start))

    def improve(self, region: Region, prices: Prices, *, every_tap: bool) -> bool:
        """Seek columns that earn more at these prices, at the most promising taps. Says if there were any."""
        periods, known = self.periods, self.within(region)
        value, best = best_by_tap(periods, known, known.value(prices))
        period, tap = np.nonzero(self._promising(region, prices, value, every_tap))
        if not len(period) or self.deadline.passed:
            return False
        nearest = np.where(best >= 0, best, best[np.arange(len(best)), value.argmax(axis=1), None])[
            period, tap
        ]
        start = periods.feeder.controls.start(periods.wind_mw[period])
        start[nearest >= 0] = known.control[nearest[nearest >= 0]]

        # The drain has a kink at zero, so a search keeps each store on one side: the start's, or the other.
        side = start[:, self._stores.station] > 0
        both = np.tile(np.arange(len(period)), 1 + bool(len(self._stores)))
        found = self._by_sides(
            region, prices, period[both], tap[both], start[both], np.r_[side, ~side][: len(both)]
        )
        gain = found.value(prices) - value[found.period, found.tap]
        top = best_by_tap(periods, found, gain if np.isfinite(gain).all() else found.value(prices))[1]
        new = top[top >= 0][gain[top[top >= 0]] > TUNING.column_gain * periods.gap_scale(0) / len(periods)]
        self.add(take(found, new))
        return bool(len(new))

    def _promising(self, region: Region, prices: Prices, value: Floats, every_tap: bool) -> Bools:
        """Periods x taps. A period is not searched twice at the same prices."""
        taps = np.arange(value.shape[1])
        chosen = (region.lo[:, -1:] <= taps) & (taps <= region.hi[:, -1:])
        if not every_tap or self.periods.feeder.controls.powers > TUNING.few_powers:
            with np.errstate(invalid="ignore"):
                regret = np.nan_to_num(_regret(self.periods, value, prices.weight), nan=np.inf)
            distance = np.abs(taps - value.argmax(axis=1, keepdims=True))
            rank = np.lexsort((distance, regret, ~chosen)).argsort(axis=1)
            chosen &= (rank < TUNING.priced_taps) | (value.max(axis=1, keepdims=True) == -np.inf)
        for period, line in enumerate(np.hstack([region.lo, region.hi, prices.price.round(9), chosen])):
            key = np.r_[period, prices.weight, line].tobytes()
            chosen[period] &= key not in self._priced
            self._priced.add(key)
        return chosen

    def _by_sides(
        self, region: Region, prices: Prices, period: Ints, tap: Ints, start: Floats, discharging: Bools
    ) -> Columns:
        """A store that stops at zero, and would gain by going on, changes its side."""
        stores, found = self._stores, []
        for turns_left in reversed(range(TUNING.side_turns if len(stores) > 1 else 1)):
            lo, hi, price = region.lo[period, :-1], region.hi[period, :-1], prices.price[period]
            discharging, zero = (discharging & (hi > 0)) | (lo >= 0), np.clip(0, lo, hi)
            ends = np.where(discharging, zero, lo), np.where(discharging, hi, zero)
            cuts = open_cuts(period, tap, *ends, price * stores.drain_per_mw(discharging), prices.weight)
            points = self._optima(cuts, start)
            found.append(self.confirmed(cuts, points))
            if not turns_left or self.deadline.passed:
                break
            beyond = self._slopes(cuts, points) - price * stores.drain_per_mw(~discharging)
            turns = (points.control[:, stores.station] == 0) & (np.where(discharging, -beyond, beyond) > 0)
            if not (again := (turns & (lo < 0) & (hi > 0)).any(axis=1)).any():
                break
            period, tap, start = period[again], tap[again], points.control[again]
            discharging = (discharging ^ turns)[again]
        return join(found)

    def _optima(self, cuts: PeriodCuts, start: Floats) -> Points:
        local = at_wind(cut_problem(self.periods, cuts), self.periods.wind_mw[cuts.period])
        points = at_own_taps(local, with_tap(self.periods.feeder, start, cuts.tap), deadline=self.deadline)
        control, stores = np.clip(points.control, local.lo, local.hi), self._stores.station
        size = self.periods.feeder.axis_size[stores]
        rests = (np.abs(control[:, stores]) < 1e-12 * size) & (cuts.least_mw <= 0) & (cuts.most_mw >= 0)
        control[:, stores] = np.where(rests, 0.0, control[:, stores])
        return replace(points, control=control)

    def _slopes(self, cuts: PeriodCuts, points: Points) -> Floats:
        local = at_wind(cut_problem(self.periods, cuts), self.periods.wind_mw[cuts.period])
        with np.errstate(all="ignore"):
            flow = derivatives_of(local, local.operate(points.control), points.control, ACCURACY)
            gradient = flow.gradient(np.ones(len(cuts.tap)), points.multipliers)
        return np.nan_to_num(gradient[:, self._stores.station]) + cuts.slope

    def confirmed(self, cuts: PeriodCuts, points: Points) -> Columns:
        """The points of these cuts' problems that are feasible."""
        periods = self.periods
        if not len(at := np.flatnonzero(points.feasible)):
            return take(self.columns, slice(0))
        cuts, points = take(cuts, at), take(points, at)
        state = operate(periods.batch[cuts.period], points.control, newton=False)
        tied = points.control[:, periods.tied]
        drain, slope = self._stores.drain_mw(tied[:, :-1]), self._slopes(cuts, points)
        return take(Columns(cuts.period, points.control, tied, drain, state.objective, slope), state.feasible)


def _regret(periods: Periods, value: Floats, weight: float) -> Floats:
    """Periods x taps: what the best path through each tap earns less than the best of all."""
    money, step_cost = periods.hours * value, weight * periods.feeder.tap_cost
    money = np.where(money.max(axis=1, keepdims=True) == -np.inf, 0, money)
    through = to_go(money[::-1], step_cost)[:0:-1] + money + to_go(money, step_cost)[1:]
    return through.max(axis=1, keepdims=True) - through

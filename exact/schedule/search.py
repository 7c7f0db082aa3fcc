"""Branch-and-price. Local searches find the prices and the schedules; only what closes a leaf is proved."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from relaxopf.exact.schedule.columns import Columns, Pool, Prices, best_by_tap
from relaxopf.exact.schedule.cover import Cover, Prover
from relaxopf.exact.schedule.master import Mix, best_mix
from relaxopf.exact.schedule.rounding import Rounded, branch_of, dived, rounded
from relaxopf.exact.tuning import TUNING
from relaxopf.model.deadline import Deadline
from relaxopf.model.periods import Periods
from relaxopf.proof.schedule import integer_axes, lagrangian
from relaxopf.proof.trees import Region
from relaxopf.search.best_first import BestFirst, Leaf
from relaxopf.search.log import PhaseLog
from relaxopf.workers.work import Work


@dataclass(frozen=True, eq=False)
class Relaxation:
    """The best mix in a region, and the prices whose bound looks lowest."""

    mix: Mix | None
    prices: Prices
    estimate: float  # of that bound on ``weight * total``, from the known columns


class ScheduleSearch:
    def __init__(self, periods: Periods, gap: float, deadline: Deadline, work: Work) -> None:
        self.periods, self._gap, self._deadline = periods, gap, deadline
        self.pool = Pool(periods, deadline.share(TUNING.local_share))
        self.prover, self.covers = Prover(self.pool, work), list[Cover]()
        self.tree = BestFirst[Leaf](np.tile(integer_axes(periods), len(periods)), self._cutoff)
        self.best: Columns | None = None  # the best schedule, a column a period,
        self.total, self.price = -np.inf, np.zeros((len(periods), len(periods.feeder.stores)))
        self.root: Relaxation | None = None
        self._log = PhaseLog("schedule")

    def run(self) -> None:
        """The root gets its proof, however late."""
        whole = Region(*self.periods.tied_box)
        self.pool.add_idle()
        if len(slopes := self.pool.columns.slope):  # a first price: what a MW is worth on average
            self.price = self.price + slopes.mean(axis=0)
        root = Leaf(Region(whole.lo.reshape(1, -1), whole.hi.reshape(1, -1)))
        self.tree.run([root], self._process, self._goes_on)
        self._tell()

    @property
    def timed_out(self) -> bool:
        return self.pool.deadline.passed

    def _goes_on(self) -> bool:
        if self._log.due:
            self._tell()
        return not self.pool.deadline.passed and self.tree.processed < TUNING.schedule_nodes

    def _tell(self) -> None:
        gap = (self.tree.bound - self.total) / self._scale if self.best else np.inf
        self._log.line(self.tree.processed, self.total, self.tree.bound, gap)

    @property
    def _scale(self) -> float:
        return self.periods.gap_scale(self.total if self.best else 0)

    def _cutoff(self) -> float:
        return self.total + TUNING.stored_gap_share * self._gap * self._scale

    def _process(self, leaf: Leaf) -> list[Leaf]:
        region = Region(*(end.reshape(len(self.periods), -1) for end in (leaf.region.lo, leaf.region.hi)))
        found: Rounded | None = None
        for _ in range(TUNING.cover_turns):  # a proof may find columns that the local search missed
            relaxed = self._relax(region, self._cutoff())
            found = self._round(relaxed)
            if not leaf.depth:
                self.root = relaxed
                self._dive(region, found)
            if (slack := self._slack(relaxed, leaf)) is None:
                break
            if not self.covers and relaxed.prices.weight and 20 * slack < TUNING.rough_gap * self._scale:
                leaf = self._covered(leaf, region, relaxed.prices, TUNING.rough_gap * self._scale)
            leaf = self._covered(leaf, region, relaxed.prices, slack)
            risen = self._estimate(region, relaxed.prices) > relaxed.estimate + slack / 10
            if leaf.bound <= self._cutoff() or self._deadline.passed or not risen:
                break
        if leaf.bound <= self._cutoff():
            return [leaf]
        if found is None or (branch := branch_of(self.periods, found)) is None:
            return [replace(leaf, final=True)]
        return [*self.tree.split(leaf, *branch)]

    def _covered(self, leaf: Leaf, region: Region, prices: Prices, slack: float) -> Leaf:
        cover = self.prover.cover(region, prices, slack, self._deadline)
        if self.covers and not cover.bound < leaf.bound:
            return leaf
        self.covers.append(cover)
        return replace(leaf, dual=len(self.covers) - 1, bound=cover.bound)

    def _slack(self, relaxed: Relaxation, leaf: Leaf) -> float | None:
        """What a proof may lose. None for one that is not worth its time, as the leaf must be split."""
        least = TUNING.cover_share * self._gap * self._scale
        if not relaxed.prices.weight:
            return -relaxed.estimate / 2 if -np.inf < relaxed.estimate < 0 else 1e-6
        if np.isfinite(room := self._cutoff() - relaxed.estimate) and room > least / 2:
            return TUNING.gap_share * room
        worth = not leaf.depth % TUNING.proved_depths or relaxed.mix is None
        return least if worth else None

    def _estimate(self, region: Region, prices: Prices) -> float:
        known = self.pool.within(region)
        value = best_by_tap(self.periods, known, known.value(prices))[0]
        return lagrangian(self.periods, value, prices.price, prices.weight)

    def _relax(self, region: Region, cutoff: float) -> Relaxation:
        """Column generation, which ends sooner where the bound looks well below ``cutoff``."""
        best, mix, deadline = Prices(self.price, 1.0), None, self._deadline.share(TUNING.pricing_share)
        self.pool.improve(region, best, every_tap=not self.covers)
        for turn in range(TUNING.pricing_turns):
            if (mix := best_mix(self.periods, self.pool.within(region))) is None:
                prices = Prices(self.price, 1.0)
                if turn or not self.pool.improve(region, prices, every_tap=True):
                    return Relaxation(None, prices, self._estimate(region, prices))
                continue
            best = best if best.weight == mix.prices.weight else mix.prices
            between = replace(best, price=(best.price + mix.prices.price) / 2)
            if self.periods.feeder.controls.powers > TUNING.few_powers:  # a turn costs more than a rounding
                self._round(Relaxation(mix, best, np.inf))
                cutoff, tolerance = max(cutoff, self._cutoff()), self._gap * self._scale
                if best.weight and self._estimate(region, best) <= cutoff - TUNING.cover_share * tolerance:
                    break
            improved = False
            for prices in (between, mix.prices):  # the first damps the prices' swings
                before = self._estimate(region, mix.prices)
                self.pool.improve(region, prices, every_tap=turn < 2 and not self.covers)
                if not self.timed_out:  # else they were not searched in full, and only look good
                    best = min(best, prices, key=lambda tried: self._estimate(region, tried))
                if improved := self._estimate(region, mix.prices) > before:
                    break
            estimate, tolerance = self._estimate(region, best), self._gap * self._scale
            if best.weight:
                closes = estimate <= cutoff - TUNING.closing_room * tolerance
                settled = closes or estimate - mix.value <= TUNING.pricing_gap_share * tolerance
            else:
                settled = estimate <= mix.value * 0.99
            if settled or not improved or (deadline.passed and best.weight):
                break
        return Relaxation(mix, best, self._estimate(region, best))

    def _round(self, relaxed: Relaxation) -> Rounded | None:
        if relaxed.mix is None or not relaxed.prices.weight:
            return None
        found = rounded(self.pool, relaxed.mix)
        if found.schedule is not None:
            total = self.periods.total(found.schedule.control, found.schedule.objective)
            if total > self.total:
                self.best, self.total, self.price = found.schedule, total, relaxed.prices.price
        return found

    def _dive(self, region: Region, found: Rounded | None) -> None:
        """Settle all mixed periods at once, and again, for a good schedule before any branch."""
        tolerance = self._gap * self._scale
        for _ in range(TUNING.dives):
            if found is None or (self.best and self.timed_out):
                break
            if found.mix.value - self.total <= TUNING.pricing_gap_share * tolerance:
                break
            if (narrower := dived(self.periods, region, found, tolerance)) is None:
                break
            region = narrower
            found = self._round(self._relax(region, self.total))

    def at_rest(self) -> float:
        """The total of the best schedule that the local search finds with the stores idle; NaN for none."""
        lo, hi = (end.copy() for end in self.periods.tied_box)
        lo[:, :-1] = hi[:, :-1] = 0
        region, prices = Region(lo, hi), Prices(0 * self.price, 1.0)
        feeder = self.periods.feeder
        for _ in range(2 if feeder.tap_cost or feeder.controls.powers <= TUNING.few_powers else 0):
            self.pool.improve(region, prices, every_tap=True)
        total = self._estimate(region, prices)
        return total if np.isfinite(total) else np.nan

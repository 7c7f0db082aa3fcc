"""From prices to a proved bound: each period's region is split into pieces, and each piece gets a cut."""

from __future__ import annotations

import time
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from relaxopf.exact.local.points import Points
from relaxopf.exact.local.problem import at_wind
from relaxopf.exact.local.sqp import optimise
from relaxopf.exact.publish import published_rows
from relaxopf.exact.rows import find_solution
from relaxopf.exact.schedule.columns import Columns, Pool, Prices, best_by_tap, ceilings, open_cuts
from relaxopf.exact.solution import pruned
from relaxopf.exact.tuning import TUNING
from relaxopf.model.arrays import Floats, Ints, join, take
from relaxopf.model.deadline import Deadline
from relaxopf.model.problem import Problem
from relaxopf.proof.certificate import Evidence
from relaxopf.proof.schedule import (
    PeriodCuts,
    Pricings,
    cut_problem,
    integer_axes,
    lagrangian,
    piece_bounds,
    pricing_bound,
    serves,
)
from relaxopf.proof.trees import LEAF, Nodes, Region
from relaxopf.results.table import Settings
from relaxopf.search.forest import Forest
from relaxopf.workers.tasks import TaskFailed
from relaxopf.workers.work import HERE, Work


@dataclass(frozen=True, eq=False)
class Cover:
    pricing: Pricings  # one line of it
    pieces: Nodes
    bound: float


@dataclass(frozen=True, eq=False)
class Proved:
    """A task's cuts."""

    bound: Floats
    points: Points
    evidence: Evidence
    tree: Ints
    contradiction: bool


class Prover:
    """Keeps every cut, as one that was proved for a region serves all its parts."""

    def __init__(self, pool: Pool, work: Work) -> None:
        self.pool, self.periods, self._work = pool, pool.periods, replace(work, progress=None)
        none = np.zeros((0, len(self.periods.feeder.stores)))
        self.cuts = open_cuts(np.zeros(0, int), np.zeros(0, int), none, none, none, 1.0)
        self.proofs: list[Proved] = []

    def cover(self, region: Region, prices: Prices, slack: float, deadline: Deadline) -> Cover:
        """Its bound exceeds what the known columns give by about ``slack`` at most, if the time allows."""
        periods, count = self.periods, len(self.periods)
        forest, room = Forest(count, integer_axes(periods)), slack / (periods.hours * count)
        node, period, piece, tried = np.arange(count), np.arange(count), region, np.zeros(count, int)
        pricing = Pricings(region.lo, region.hi, np.array(prices.weight), prices.price, np.arange(count))
        while len(node):
            known = self.pool.within(region)
            best = best_by_tap(periods, known, known.value(prices))[0]
            ceiling, plans = ceilings(periods, best, prices.weight), []
            for at in range(len(node)):
                one, (first, last) = take(piece, [at]), (int(end[at, -1]) for end in (piece.lo, piece.hi))
                cut, bound = self._best_cut(int(period[at]), one, prices)
                allowed = ceiling[period[at], first : last + 1].min() + room
                forest.close(node[at], LEAF, cut)
                if not (bound <= allowed or (deadline.passed and cut >= 0)):
                    plans.append((at, *self._plan(known, int(period[at]), one, prices, allowed)))
            wanted = lagrangian(periods, best, prices.price, prices.weight) + slack
            if pricing_bound(periods, pricing, forest.nodes, self.cuts) <= wanted:
                break  # some periods have left room for the others
            splits = [(at, *split) for at, _, split in plans if split]
            asked = {at: cut for at, cut, split in plans if not split and not tried[at]}
            if asked:
                self._prove(join(list(asked.values())), room, deadline)
            stay = np.array(list(asked), int)
            parent, axis, value = (np.array([split[part] for split in splits]) for part in range(3))
            parent = parent.astype(int)
            children, parts = forest.branch(node[parent], take(piece, parent), axis.astype(int), value)
            node, period = np.r_[node[stay], children], period[np.r_[stay, parent, parent]]
            piece, tried = join([take(piece, stay), parts]), np.r_[tried[stay] + 1, 0 * children]
        return Cover(pricing, forest.nodes, pricing_bound(periods, pricing, forest.nodes, self.cuts))

    def _best_cut(self, period: int, piece: Region, prices: Prices) -> tuple[int, float]:
        """-1 and ``inf`` for none."""
        own = np.flatnonzero(self.cuts.period == period)
        if not len(own := own[serves(take(self.cuts, own), np.array(period), piece, prices.weight)]):
            return -1, np.inf
        cuts, each = take(self.cuts, own), take(piece, 0 * own)
        bounds = piece_bounds(self.periods.feeder.stores, cuts, each, prices.price[period])
        return int(own[bounds.argmin()]), float(bounds.min())

    def _plan(
        self, known: Columns, period: int, piece: Region, prices: Prices, allowed: float
    ) -> tuple[PeriodCuts, tuple[int, float] | None]:
        """The cut that touches the piece's best column; and a split, if the columns show that it won't do."""
        stores, price = self.periods.feeder.stores, prices.price[period]
        (*lo, first), (*hi, last) = piece.lo[0], piece.hi[0]
        least, most, own = np.array(lo), np.array(hi), take(known, np.flatnonzero(known.period == period))
        own = take(own, ((piece.lo <= own.tied) & (own.tied <= piece.hi)).all(axis=1))
        value, both = own.value(prices), (least < 0) & (most > 0)
        sides = price * stores.drain_per_mw(np.array([[False], [True]]))
        slope = np.where(most > 0, sides[1], sides[0])
        if len(value):
            best = take(own, value.argmax())
            at_rest = np.clip(best.slope, sides.min(axis=0), sides.max(axis=0))
            touching = np.select([best.tied[:-1] > 0, best.tied[:-1] < 0], [sides[1], sides[0]], at_rest)
            slope = np.where(both, touching, slope)
        tap = np.array([int(first) if first == last else -1])
        cut = open_cuts(np.array([period]), tap, least[None], most[None], slope[None], prices.weight)

        halves = len(stores), (first + last) // 2
        if first < last and (last - first + 1 < len(self.periods.feeder.taps_pu) or (value > allowed).any()):
            return cut, halves
        corners = np.array([least, most, np.clip(0, least, most)])
        highest = (slope * corners - price * stores.drain_mw(corners)).max(axis=0)
        lost = both * (highest - slope * own.tied[:, :-1] + price * own.drain_mw)
        if both.any() and (value + lost.sum(axis=1) > allowed).any():
            worst = lost[at := (value + lost.sum(axis=1)).argmax()]
            if np.count_nonzero(worst > 0) > TUNING.split_stores and own.tap[at] != own.tap[value.argmax()]:
                return cut, halves
            return cut, (int(worst.argmax()), 0.0) if worst.max() > 0 else None
        return cut, None

    def _prove(self, cuts: PeriodCuts, room: float, deadline: Deadline) -> None:
        """The tasks are fixed by the cuts alone. Workers are started only if the first task was slow."""
        periods, count = self.periods, len(cuts.period)
        problem, known = cut_problem(periods, cuts), self.pool.columns
        size = cuts.weight[0] * np.abs(known.objective).max(initial=periods.gap_scale(0) / len(periods))
        size += np.abs(cuts.slope * np.maximum(-cuts.least_mw, cuts.most_mw)).sum(axis=1).max()
        gap = float(np.clip(TUNING.cut_room * room / max(size, 1.0), 1e-9, 1e-2))
        seconds = max(min(deadline.seconds_left / count, Settings.time_limit_s), TUNING.least_cut_s)
        parts = np.array_split(np.arange(count), -(-count // TUNING.cuts_a_task))
        start = self._starts(cuts)
        tasks = [(problem[part], periods.wind_mw[cuts.period[part]], start[part]) for part in parts]
        task, began = partial(prove_rows, Settings("auto", gap, seconds)), time.monotonic()
        done = {0: task(tasks[0])}
        slow = (time.monotonic() - began) * (len(tasks) - 1) > TUNING.worth_workers_s
        for at, proved in (self._work if slow else HERE).run(task, tasks[1:]):
            done[at + 1] = task(tasks[at + 1]) if isinstance(proved, TaskFailed) else proved
        proofs = [done[at] for at in range(len(tasks))]
        self.proofs += proofs
        self.cuts = join([self.cuts, replace(cuts, bound=np.concatenate([each.bound for each in proofs]))])
        self.pool.add(self.pool.confirmed(cuts, join([each.points for each in proofs])))

    def _starts(self, cuts: PeriodCuts) -> Floats:
        """For each cut, the known control of its period that looks best at its slope."""
        known, start = (
            self.pool.columns,
            self.periods.feeder.controls.start(self.periods.wind_mw[cuts.period]),
        )
        for at, period in enumerate(cuts.period):
            if len(own := np.flatnonzero(known.period == period)):
                value = cuts.weight[at] * known.objective[own] - known.tied[own, :-1] @ cuts.slope[at]
                start[at] = known.control[own[value.argmax()]]
        return start


def prove_rows(settings: Settings, task: tuple[Problem, Floats, Floats]) -> Proved:
    (problem, wind_mw, start), incumbent = task, None
    if problem.feeder.controls.powers > TUNING.few_powers:  # a search from nothing would take longest
        local = at_wind(problem, wind_mw)
        incumbent = optimise(local, np.clip(start, local.lo, local.hi))
    solution = find_solution(problem, wind_mw, settings, HERE, incumbent)
    rows, tree = published_rows(problem, settings, solution, Deadline.after(0), np.zeros(len(wind_mw), bool))
    bound = np.where(np.isnan(rows.checked_bound), np.inf, rows.checked_bound)
    evidence, tree = pruned(problem, solution.evidence, tree)
    return Proved(bound, solution.incumbent, evidence, tree, bool(rows.contradiction.any()))

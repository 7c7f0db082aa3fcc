"""One row's tree where halving the controls is too slow: many stations, or a flat optimum.

Each box is bounded by its cone program and then narrowed, round by round. Only where that stalls is it cut
in two. The box with the highest bound comes first, so that the row's bound falls for as long as time lasts.
"""

from __future__ import annotations

import heapq
import time
from dataclasses import replace

import numpy as np

from relaxopf.exact.local.newton import Points, better, optimise
from relaxopf.exact.solution import TREE_SHARE, Evidence, Proof, RowScenarios, goal
from relaxopf.exact.tree.forest import halve, tap_cut
from relaxopf.exact.tree.leaves import Leaf, Tree, as_stored
from relaxopf.exact.tree.relaxation import Relaxation
from relaxopf.exact.tree.scenarios import cited, closing_scenario
from relaxopf.exact.tree.trim import Round, prices
from relaxopf.model.arrays import Floats
from relaxopf.model.deadline import Deadline
from relaxopf.model.problem import Problem
from relaxopf.proof.bounds import batch_size
from relaxopf.proof.certificate import Trees
from relaxopf.proof.duality import upper_bound
from relaxopf.proof.intervals import Interval
from relaxopf.proof.trees import EMPTY, LEAF, MAX_DEPTH

_ROW = np.zeros(1, int)
_MAX_SIZE = 100_000  # nodes; well within what a certificate may hold
_STALLED = 0.8  # a round that leaves more than this share, both of the gap and of the squared ranges


def narrow(
    problem: Problem,
    wind_mw: Floats,
    best: Points,
    gap: float,
    deadline: Deadline,
    scenarios: RowScenarios | None,
    max_solves: int,
) -> tuple[Proof, Points]:
    """Prove one row's ``best`` within ``gap``, or get as near as leaves time to check it by ``deadline``."""
    search = _Search(Tree(problem, wind_mw), best, gap, scenarios, deadline, max_solves)
    search.work_on(search.tree.root)
    while search.waiting and search.may_solve():
        search.work_on(heapq.heappop(search.waiting)[2])

    nodes, duals = search.tree.finish()
    trees = Trees(_ROW, wind_mw, np.ones_like(wind_mw) if scenarios is None else scenarios.shrink)
    left = [*search.given_up, *(leaf for _, _, leaf in search.waiting)]
    closed = np.array([all(leaf.bound <= search.goal for leaf in left)])
    own = np.zeros(len(duals), int)  # no vector is a scenario's
    evidence = Evidence(trees, nodes, duals, cited(problem.feeder, scenarios, nodes, own), own)
    return Proof(evidence, closed, search.timed_out), search.best


class _Search:
    def __init__(
        self,
        tree: Tree,
        best: Points,
        gap: float,
        scenarios: RowScenarios | None,
        deadline: Deadline,
        solves: int,
    ) -> None:
        self.tree, self.problem, self.best, self.gap, self.scenarios = (
            tree,
            tree.problem,
            best,
            gap,
            scenarios,
        )
        self.deadline, self.solves_left, self.timed_out = deadline, solves, False
        self.waiting: list[tuple[float, int, Leaf]] = []
        self.given_up: list[Leaf] = []
        self.doubts = 0  # times that a better control seemed possible
        self.checking_s, self.confirmed = 0.0, 0  # spent on bounding so many leaves as the checker will

    @property
    def goal(self) -> float:
        return float(goal(self.problem, self.best.value, TREE_SHARE * self.gap)[0])

    def may_solve(self) -> bool:
        """Whether one more cone program fits the limits; it is counted."""
        self.solves_left -= 1
        reserve = self.tree.size * (self.checking_s + 0.01) / (self.confirmed + 10)  # twice the final check
        self.timed_out |= reserve >= self.deadline.seconds_left
        return self.solves_left >= 0 and self.tree.size < _MAX_SIZE and not self.timed_out

    def work_on(self, leaf: Leaf) -> None:
        """Bound a leaf anew; if it stays open, narrow it or cut it in two."""
        if leaf.bound <= self.goal:
            return
        box, empty = self.tree.boxes([leaf])
        scenario = (
            0 if empty[0] else closing_scenario(self.problem, self.scenarios, self.best, _ROW, leaf.region)[0]
        )
        if empty[0] or scenario:
            self.tree.close(leaf, EMPTY, scenario)
            return
        leaf, x = self._bounded(leaf, box)
        stalled = leaf.before < np.inf and leaf.bound - self.goal > _STALLED * (leaf.before - self.goal)
        stalled = stalled and not leaf.shrank
        if leaf.bound > self.goal and leaf.one_tap and x is not None and (stalled or not leaf.below_cut):
            self.doubts += 1
            if self.doubts.bit_count() == 1 or not self.best.feasible[0]:  # ever more rarely
                self._climb_from(leaf, x)

        if leaf.bound <= self.goal:
            self._queue(leaf)
        elif leaf.depth > MAX_DEPTH // 2:
            self._give_up(leaf)
        elif leaf.one_tap and x is not None and self.best.feasible[0] and not stalled:
            narrowing = Round(self.tree, leaf, self.goal)
            narrowing.run(box, x, self.may_solve)
            self._queue(replace(narrowing.leaf, before=leaf.bound, shrank=narrowing.error_left < _STALLED))
            self._confirm(narrowing.cut_off)
        else:
            self._cut_in_two(leaf, box, x)

    def _queue(self, leaf: Leaf) -> None:
        self.tree.close(leaf, LEAF, leaf.dual)
        if leaf.bound > self.goal:
            heapq.heappush(self.waiting, (-leaf.bound, leaf.node, leaf))

    def _give_up(self, leaf: Leaf) -> None:
        self.tree.close(leaf, LEAF, leaf.dual)
        self.given_up.append(leaf)

    def _bounded(self, leaf: Leaf, box: Interval) -> tuple[Leaf, Floats | None]:
        """The leaf with the best vector for its box, and the relaxation's point."""
        leaf = replace(leaf, bound=upper_bound(self.problem, box, self.tree.vectors([leaf]))[0])
        if leaf.bound <= self.goal:
            return leaf, None
        scale = self.problem.gap_scale(np.nan_to_num(self.best.value, neginf=0))[0]
        answer = Relaxation(self.problem, box, leaf.held).best(self.gap * scale / 100)
        if answer is None:
            return leaf, None
        dual = as_stored(answer.dual)
        if (bound := upper_bound(self.problem, box, dual)[0]) < leaf.bound:
            leaf = replace(leaf, dual=self.tree.store(dual), bound=bound)
        return leaf, answer.x

    def _climb_from(self, leaf: Leaf, x: Floats) -> None:
        """Look for a better control, from the relaxation's."""
        problem, whole = self.problem, self.tree.root.region
        start = x[None, self.tree.model.at.u] * problem.feeder.network.base_mva
        held = {} if self.scenarios is None else self.scenarios.for_local(problem)
        found = optimise(
            problem, whole.lo, whole.hi, start, leaf.region.first_tap, deadline=self.deadline, **held
        )
        self.best = better(self.best, _ROW, found)[0]

    def _confirm(self, cut_off: list[Leaf]) -> None:
        """The checker's box of a leaf is not quite the one that was trimmed, so bound each on that box."""
        began, size = time.monotonic(), batch_size(self.problem.feeder)
        for kind in (False, True):
            leaves = [leaf for leaf in cut_off if leaf.below_cut == kind]
            for part in (leaves[first : first + size] for first in range(0, len(leaves), size)):
                box, empty = self.tree.boxes(part)
                bounds = np.where(empty, -np.inf, upper_bound(self.problem, box, self.tree.vectors(part)))
                for leaf, bound in zip(part, bounds, strict=True):
                    self._queue(replace(leaf, bound=bound))
        self.checking_s, self.confirmed = (
            self.checking_s + time.monotonic() - began,
            self.confirmed + len(cut_off),
        )

    def _cut_in_two(self, leaf: Leaf, box: Interval, x: Floats | None) -> None:
        """The taps first; then the flow that the relaxation gains most from, or else the widest control."""
        tree, feeder, region = self.tree, self.problem.feeder, leaf.region
        lo, hi = box.lo[:, 0], box.hi[:, 0]
        gain = np.zeros(1) if x is None else prices(feeder, tree.vectors([leaf])[:, 0]) * (hi - x) * (x - lo)
        if not leaf.one_tap:
            children = tree.split(leaf, feeder.controls.axes, tap_cut(region, self.best.tap)[0])
        elif x is not None and gain.sum() > self._negligible(leaf):
            flow = int(gain.argmax())
            children = tree.split_x(leaf, flow, (2 * x + lo + hi)[flow] / 4, hold=True)
        elif (region.hi - region.lo > 1e-10 * feeder.axis_size).any():
            axis, cut = halve(feeder, region)
            children = tree.split(leaf, axis[0], cut[0])
        else:
            self._give_up(leaf)
            return
        for child in children:
            self._queue(child)

    def _negligible(self, leaf: Leaf) -> float:
        """Narrower flows are not the way to close a leaf if they can lower its bound by no more than this."""
        if self.best.feasible[0]:
            return 0.1 * (leaf.bound - self.goal)
        return 1e-3 * float(self.problem.gap_scale(np.array(leaf.bound)))

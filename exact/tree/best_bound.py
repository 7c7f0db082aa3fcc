"""One row's tree where branching on the controls is too slow: many stations, or a flat optimum.

Each leaf is bounded by its cone program and then tightened by rounds of OBBT. Only where those stall is it
branched on. The highest bound comes first, so that the row's bound falls for as long as time lasts.
"""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np

from relaxopf.exact.local.points import better
from relaxopf.exact.local.positions import rounded_optima
from relaxopf.exact.local.sqp import optimise
from relaxopf.exact.solution import RowsToProve, Trial
from relaxopf.exact.tree.branching import divisible, has_choice, integer_split, power_split
from relaxopf.exact.tree.device_splits import coarsest_split
from relaxopf.exact.tree.flow_tree import FlowLeaf, FlowTree, as_stored
from relaxopf.exact.tree.node_program import NodeProgram
from relaxopf.exact.tree.obbt import Round, width_prices
from relaxopf.exact.tree.scenarios import closing_scenario, evidence_of
from relaxopf.exact.tuning import TUNING
from relaxopf.model.arrays import Floats
from relaxopf.model.branchflow import control_of
from relaxopf.model.deadline import Deadline
from relaxopf.proof.bounds import batches
from relaxopf.proof.duality import upper_bound
from relaxopf.proof.intervals import Interval
from relaxopf.proof.trees import MAX_DEPTH
from relaxopf.search.log import PhaseLog

_ROW = np.zeros(1, int)


def best_bound_search(row: RowsToProve, max_solves: int, deadline: Deadline) -> Trial:
    """Prove one row's incumbent, or get as near as leaves time to check the tree by the deadline."""
    search = _Search(row, max_solves, deadline)
    tree = search.tree
    tree.run([tree.root], search.process, search.may_solve)
    search.tell()
    cited = tree.forest.cited_vectors()
    evidence = evidence_of(row, tree.forest.nodes, tree.duals[cited].T.astype(np.float32)[:, None], 0 * cited)
    return Trial(
        evidence, search.incumbent, np.array([tree.bound <= search.cutoff()]), np.array([search.timed_out])
    )


class _Search:
    def __init__(self, row: RowsToProve, solves: int, deadline: Deadline) -> None:
        self.row = row
        self.problem = row.problem
        self.feeder = row.problem.feeder
        self.incumbent = row.incumbent
        self.tree, self.log = FlowTree(row.problem, row.wind_mw, self.cutoff), PhaseLog("OBBT")
        self.deadline, self.solves_left, self.timed_out = deadline, solves, False
        self.doubts = 0  # times that a better control seemed possible
        self.checking_s, self.confirmed = 0.0, 0  # spent on bounding so many leaves as the checker will
        self.in_hand = -np.inf  # the bound of the leaf that is being processed

    def cutoff(self) -> float:
        return float(self.problem.cutoff(self.incumbent.value, TUNING.gap_share * self.row.gap)[0])

    def may_solve(self) -> bool:
        """Whether one more cone program fits the limits; it is counted."""
        size, self.solves_left = len(self.tree.forest.nodes.axis), self.solves_left - 1
        reserve_s = size * (self.checking_s + 0.01) / (self.confirmed + 10)  # twice the final check
        self.timed_out |= reserve_s >= self.deadline.seconds_left
        if self.log.due:
            self.tell()
        return self.solves_left >= 0 and size < TUNING.most_tree_nodes and not self.timed_out

    def tell(self) -> None:
        bound = np.array([max(self.tree.bound, self.in_hand)])
        self.log.rows(self.problem, self.row.wind_mw, self.tree.processed, self.incumbent.value, bound)

    def process(self, leaf: FlowLeaf) -> list[FlowLeaf]:
        """Bound a leaf anew; if it stays open, tighten it or branch on it."""
        box, empty = self.tree.boxes([leaf])
        scenario = 0 if empty[0] else closing_scenario(self.row, self.incumbent, _ROW, leaf.region)[0]
        if empty[0] or scenario:
            self.tree.close_empty(leaf, scenario)
            return []
        leaf, x = self._bounded(leaf, box)
        excess, before = (float(bound) - self.cutoff() for bound in (leaf.bound, leaf.before))
        stalled = leaf.before < np.inf and excess > TUNING.stalled * before and not leaf.shrank
        # Tighter flows serve all the many combinations of devices. The few taps are split at once.
        positions_first = not self.feeder.controls.devices or self.row.scenarios is not None
        point = None if has_choice(self.feeder, leaf.region)[0] and positions_first else x
        if leaf.bound > self.cutoff() and point is not None and (stalled or not leaf.below_split):
            self._seek_incumbent(leaf, point)

        if leaf.bound <= self.cutoff() or leaf.depth > MAX_DEPTH // 2:
            return [replace(leaf, final=True)]
        if point is not None and self.incumbent.feasible[0] and not stalled:
            return self._tightened(leaf, box, point)
        return self._branched(leaf, box, x)

    def _bounded(self, leaf: FlowLeaf, box: Interval) -> tuple[FlowLeaf, Floats | None]:
        """The leaf with the best vector for its box, and the relaxation's point."""
        leaf = replace(leaf, bound=upper_bound(self.problem, box, self.tree.duals[[leaf.dual]])[0])
        if leaf.bound <= self.cutoff():
            return leaf, None
        scale = self.problem.gap_scale(np.nan_to_num(self.incumbent.value, neginf=0))[0]
        answer = NodeProgram(self.problem, box, leaf.branched).best(self.row.gap * scale / 100)
        if answer is None:
            return leaf, None
        dual = as_stored(answer.dual)
        if (bound := upper_bound(self.problem, box, dual)[0]) < leaf.bound:
            leaf = replace(leaf, dual=self.tree.duals.add(dual)[0], bound=bound)
        return leaf, answer.x

    def _seek_incumbent(self, leaf: FlowLeaf, x: Floats) -> None:
        """From the relaxation's control; ever more rarely, once there is one."""
        self.doubts += 1
        if self.doubts.bit_count() == 1 or not self.incumbent.feasible[0]:
            start, integer = control_of(self.feeder, x), self.feeder.controls.integer
            start = np.where(integer, np.clip(start, leaf.region.lo, leaf.region.hi), start)
            local = self.row.local(_ROW, self.tree.root.region)
            steps = (
                TUNING.seeking_steps
                if local.has_many_slopes and self.incumbent.feasible[0]
                else TUNING.sqp_steps
            )
            search = rounded_optima if has_choice(self.feeder, leaf.region)[0] else optimise
            found = search(local, start, steps, self.deadline)
            self.incumbent = better(self.incumbent, _ROW, found)[0]

    def _tightened(self, leaf: FlowLeaf, box: Interval, x: Floats) -> list[FlowLeaf]:
        """What a round of OBBT leaves open, and the parts that it splits off."""
        obbt, self.in_hand = Round(self.tree, leaf, self.cutoff()), leaf.bound
        obbt.run(box, x, self.may_solve)
        self.in_hand, shrank = -np.inf, obbt.error_left < TUNING.stalled
        return [replace(obbt.leaf, before=leaf.bound, shrank=shrank), *self._confirmed(obbt.split_off)]

    def _confirmed(self, split_off: list[FlowLeaf]) -> list[FlowLeaf]:
        """The checker's box of a leaf is not quite the one that was tightened, so bound each on that box."""
        began, confirmed = time.monotonic(), []
        below_split = np.array([leaf.below_split for leaf in split_off], bool)
        for alike in (~below_split, below_split):
            for part in batches(self.feeder, np.flatnonzero(alike)):
                leaves = [split_off[at] for at in part]
                box, empty = self.tree.boxes(leaves)
                bounds = upper_bound(self.problem, box, self.tree.duals[[leaf.dual for leaf in leaves]])
                bounds[empty] = -np.inf
                confirmed += [replace(leaf, bound=bound) for leaf, bound in zip(leaves, bounds, strict=True)]
        self.checking_s += time.monotonic() - began
        self.confirmed += len(confirmed)
        return confirmed

    def _branched(self, leaf: FlowLeaf, box: Interval, x: Floats | None) -> list[FlowLeaf]:
        """The integer axes first; then the flow that the relaxation gains most from, or else a power."""
        tree, region, lo, hi = self.tree, leaf.region, box.lo[:, 0], box.hi[:, 0]
        if has_choice(self.feeder, region)[0]:
            if self.feeder.controls.devices:
                near = self.incumbent.control if x is None else control_of(self.feeder, x)
                (axis,), (value,) = coarsest_split(self.feeder, region, near)
            else:
                (axis,), (value,) = integer_split(self.feeder, region, self.incumbent.control)
            return [*tree.split(leaf, axis, value)]
        if x is not None:
            gain = width_prices(self.feeder, tree.duals[[leaf.dual]][:, 0]) * (hi - x) * (x - lo)
            if gain.sum() > self._negligible(leaf):
                flow = int(gain.argmax())
                return [*tree.split_x(leaf, flow, (2 * x + lo + hi)[flow] / 4, both_open=True)]
        if not divisible(self.feeder, region)[0]:
            return [replace(leaf, final=True)]
        (axis,), (value,) = power_split(self.feeder, region)
        return [*tree.split(leaf, axis, value)]

    def _negligible(self, leaf: FlowLeaf) -> float:
        """Tighter flows are not the way to close a leaf if they can lower its bound by no more than this."""
        if self.incumbent.feasible[0]:
            return TUNING.worth_a_flow_split * (leaf.bound - self.cutoff())
        return 1e-3 * float(self.problem.gap_scale(np.array(leaf.bound)))

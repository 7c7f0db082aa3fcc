"""Spatial branch-and-bound over the controls, for all rows at once (docs/certificates.md).

A node is closed by an empty box or by a dual vector; otherwise it is split. New dual vectors come from local
optima inside the node, so the search also finds any point that beats the row's incumbent.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from relaxopf.exact.local.points import Points, better
from relaxopf.exact.local.sqp import optimise_in_scenarios
from relaxopf.exact.local.taps import priced_out
from relaxopf.exact.solution import RowsToProve, Trial
from relaxopf.exact.tree.adjoint import dual_vectors
from relaxopf.exact.tree.branching import divisible, has_choice, integer_split, power_split
from relaxopf.exact.tree.scenarios import closing_scenario, evidence_of, scenario_cuts, scenario_vectors
from relaxopf.exact.tuning import TUNING
from relaxopf.model.arrays import Bools, Floats, Ints, join, take
from relaxopf.model.branchflow import branch_flow
from relaxopf.model.deadline import Deadline
from relaxopf.model.problem import Feeder
from relaxopf.proof.bounds import batch_size
from relaxopf.proof.duality import dual_layout, upper_bound
from relaxopf.proof.intervals import Interval
from relaxopf.proof.sweep import first_box, swept_box
from relaxopf.proof.trees import EMPTY, LEAF, Region
from relaxopf.search.forest import DualStore, Forest
from relaxopf.search.log import PhaseLog


@dataclass(frozen=True, eq=False)
class _Nodes:
    """Open nodes, one line each."""

    row: Ints
    node: Ints
    dual: Ints  # the best vector so far, at first the parent's,
    bound: Floats  # and what that gave
    start: Floats  # of the next local search
    lo: Floats
    hi: Floats

    @property
    def region(self) -> Region:
        return Region(self.lo, self.hi)


def branch_and_bound(rows: RowsToProve, max_nodes: int, deadline: Deadline) -> Trial:
    """Prove each incumbent optimal within the gap, or find and prove a better point.

    A tree stops growing once ``max_nodes`` of its boxes have been swept, unless it is about to close.
    """
    search, feeder, count = _Search(rows, deadline), rows.problem.feeder, len(rows.wind_mw)
    gap, log, size = TUNING.gap_share * rows.gap, PhaseLog("branch-and-bound"), batch_size(feeder)
    left = search.open_at_the_root()
    left = take(left, search.is_open(left, gap))
    waiting, given_up = search.zoom(left) if max_nodes and len(left.node) else left, []
    swept, patient = np.zeros(count, int), rows.scenarios is None or max_nodes >= TUNING.max_nodes
    while len(waiting.node) and not deadline.passed:
        batch, waiting = take(waiting, slice(size)), take(waiting, slice(size, None))
        search.quick = swept[batch.row].max() < TUNING.quick_nodes
        left = search.bound(batch, gap, at_root=False)[0]
        swept += np.bincount(batch.row, minlength=count)
        few_open = (
            np.bincount(np.append(left.row, waiting.row), minlength=count) < TUNING.closing_share * max_nodes
        )
        budget = np.where(few_open & patient, TUNING.patience * max_nodes, max_nodes)
        worth = (swept < budget)[left.row] & divisible(feeder, left.region)
        given_up.append(take(left, ~worth))
        waiting = join([waiting, search.zoom(take(left, worth))])
        if log.due:
            search.tell(log, join([waiting, *given_up]), int(swept.sum()))
    left = join([waiting, *given_up])
    search.tell(log, left, int(swept.sum()))
    return search.finish(left, timed_out=np.bincount(waiting.row, minlength=count) > 0)


class _Search:
    """The trees of some rows, with their incumbents. In a robust row a vector has a block a scenario."""

    def __init__(self, rows: RowsToProve, deadline: Deadline) -> None:
        self.rows = rows
        self.problem = rows.problem
        self.feeder = rows.problem.feeder
        self.deadline = deadline
        self.incumbent, each = rows.incumbent, np.arange(len(rows.wind_mw))
        self.forest = Forest(len(each), self.feeder.controls.integer)
        self.block = dual_layout(branch_flow(self.feeder)).loops.stop
        self.duals, self.row_of_dual = DualStore(self._incumbent_vectors(each)), each
        self.incumbent_dual = each.copy()
        self.quick = True  # few sweeps, which leave a width that does not shrink with the box

    def open_at_the_root(self) -> _Nodes:
        """Where the relaxation is tight, unswept boxes close a row once its tap is split off."""
        fresh, settled = self._roots(), list[_Nodes]()
        while True:
            left, improved = self.bound(fresh, TUNING.root_gap_share * self.rows.gap, at_root=True)
            again = (left.row[:, None] == improved).any(axis=1) & has_choice(self.feeder, left.region)
            if not again.any() or self.deadline.passed:
                return join([*settled, left])
            settled.append(take(left, ~again))
            fresh = self._branch(take(left, again))

    def _roots(self) -> _Nodes:
        """The incumbent's dual vector bounds the taps on one side of it: split the others off."""
        each, tap = np.arange(len(self.rows.wind_mw)), self.feeder.controls.tap
        lo, hi = self.problem.box(self.rows.wind_mw)
        roots = _Nodes(each, each, each, np.full(len(each), np.inf), self.incumbent.control, lo, hi)
        rises = _by_tap(self.feeder) @ self.duals[each][dual_layout(branch_flow(self.feeder)).y] < 0
        last = self.incumbent.control[:, tap] - ~rises
        inner = (last >= lo[:, tap]) & (last < hi[:, tap])
        return join(
            [take(roots, ~inner), self._split(take(roots, inner), np.full(inner.sum(), tap), last[inner])]
        )

    def is_open(self, nodes: _Nodes, gap: float) -> Bools:
        return nodes.bound > self.problem.cutoff(self.incumbent.value, gap)[nodes.row]

    def bound(self, nodes: _Nodes, gap: float, *, at_root: bool) -> tuple[_Nodes, Ints]:
        """Close what can be closed. Returns the rest, and the rows whose incumbent improved.

        Each step tries dearer vectors on the nodes that are still open.
        """
        nodes, box = self._boxes(nodes, at_root)
        if not len(nodes.node):
            return nodes, nodes.row
        inherited, each = nodes.dual, np.arange(len(nodes.node))
        nodes = replace(nodes, dual=self.incumbent_dual[nodes.row], bound=np.full(len(each), np.inf))
        nodes = by_incumbent = self._offered(nodes, box, each, nodes.dual)
        at = np.flatnonzero(self.is_open(nodes, gap) & (inherited != nodes.dual))
        nodes = self._offered(nodes, box, at, inherited[at])
        if at_root:
            nodes = self._by_probes(nodes, box, gap)
        steps = TUNING.quick_steps if self.quick and not at_root else TUNING.node_steps
        nodes, improved = self._by_local_optima(nodes, box, gap, by_incumbent.bound, steps)
        self.forest.close(nodes.node, LEAF, nodes.dual)
        return take(nodes, self.is_open(nodes, gap)), improved

    def _boxes(self, nodes: _Nodes, at_root: bool) -> tuple[_Nodes, Interval]:
        """The nodes that are not empty, with their boxes."""
        problem, scenarios = self.problem[nodes.row], self.rows.scenarios
        if at_root and scenarios is None and branch_flow(self.feeder).radial:
            return nodes, first_box(problem, nodes.region)  # only loops and scenarios need sweeps there
        box, empty = swept_box(problem, nodes.region, quick=self.quick)
        scenario = np.zeros(len(empty), int)
        if scenarios is not None:
            rest = take(nodes, ~empty)
            scenario[~empty] = closing_scenario(
                self.rows, self.incumbent, rest.row, rest.region, quick=self.quick
            )
        empty |= scenario > 0
        self.forest.close(nodes.node[empty], EMPTY, scenario[empty])
        return take(nodes, ~empty), _columns(box, np.flatnonzero(~empty))

    def _offered(self, nodes: _Nodes, box: Interval, at: Ints, dual: Ints) -> _Nodes:
        """The nodes, where each of ``at`` has taken its vector ``dual`` if that lowers its bound."""
        if not len(at):
            return nodes
        row, vectors, cuts = nodes.row[at], self.duals[dual], []
        if self.rows.scenarios is not None and vectors[self.block :].any():
            blocks = vectors[self.block :].reshape(-1, self.block, len(at))
            cuts = scenario_cuts(self.rows, row, take(nodes.region, at), blocks, quick=self.quick)
        value = upper_bound(self.problem[row], _columns(box, at), vectors[: self.block], cuts)
        lower = value < nodes.bound[at]
        nodes = replace(nodes, dual=nodes.dual.copy(), bound=nodes.bound.copy())
        nodes.bound[at[lower]], nodes.dual[at[lower]] = value[lower], dual[lower]
        return nodes

    def _nearest(self, nodes: _Nodes, control: Floats) -> Floats:
        """The powers of ``control``, at each node's integer positions that are nearest to the incumbent's."""
        positions = np.clip(self.incumbent.control[nodes.row], nodes.lo, nodes.hi)
        return np.where(self.feeder.controls.integer, positions, control)

    def _by_probes(self, nodes: _Nodes, box: Interval, gap: float) -> _Nodes:
        """Try the incumbent's powers at a node's nearest positions."""
        control = self.incumbent.control[nodes.row]
        probe = self._nearest(nodes, control)
        at = np.flatnonzero(
            self.is_open(nodes, gap) & self.incumbent.feasible[nodes.row] & (probe != control).any(axis=1)
        )
        if not len(at):
            return nodes
        row = nodes.row[at]
        points = priced_out(self.problem[row], take(self.incumbent, row), probe[at])
        return self._offered(nodes, box, at, self._stored(self._vectors(row, points, np.ones(len(at))), row))

    def _by_local_optima(
        self, nodes: _Nodes, box: Interval, gap: float, by_incumbent: Floats, steps: int
    ) -> tuple[_Nodes, Ints]:
        """Search each open node that does not hold the incumbent, and try the vector of what is found."""
        control = self.incumbent.control[nodes.row]
        holds = np.all((nodes.lo <= control) & (control <= nodes.hi), axis=1)
        at = np.flatnonzero(self.is_open(nodes, gap) & ~(holds & self.incumbent.feasible[nodes.row]))
        start, row = np.where(holds[:, None], control, nodes.start), nodes.row[at]
        if not len(at):
            return replace(nodes, start=start), row
        part, before, known = take(nodes, at), take(self.incumbent, row), self.duals[self.incumbent_dual[row]]
        found, blocks = self._optima(row, part.region, self._nearest(part, part.start), steps)
        start[at], improved = found.control, self._improve(row, found)
        fresh = self._vectors(row, found, self.incumbent.feasible[row] * 1.0, blocks)

        # Large multipliers make the cuts loose. Mixing in the incumbent's vector keeps them as small as
        # closing the node allows: the bound is convex in the dual vector.
        with np.errstate(all="ignore"):
            over, under = by_incumbent[at] - before.objective, before.objective - found.lagrangian
            share = np.where(
                before.feasible & (under > 0), np.fmin(TUNING.mixing * over / (over + under), 1), 1
            )
        mixed = known + share * (fresh - known)
        mixed[0], nodes = fresh[0], replace(nodes, start=start)
        for vectors in (mixed, fresh):
            need = self.is_open(nodes, gap)[at]
            nodes = self._offered(nodes, box, at[need], self._stored(vectors[:, need], row[need]))
        return nodes, improved

    def _improve(self, row: Ints, found: Points) -> Ints:
        """Take the points that beat their row's incumbent. Returns the rows that have a new feasible one."""
        self.incumbent, changed = better(self.incumbent, row, found)
        if len(improved := changed[self.incumbent.feasible[changed]]):
            self.incumbent_dual[improved] = self._stored(self._incumbent_vectors(improved), improved)
        return improved

    def _optima(self, row: Ints, region: Region, start: Floats, steps: int) -> tuple[Points, Floats | None]:
        """Local optima in these regions, and the scenarios' blocks of their dual vectors."""
        local = self.rows.local(row, region)
        found, multipliers = optimise_in_scenarios(local, start, steps, self.deadline)
        return found, None if self.rows.scenarios is None else scenario_vectors(local, found, multipliers)

    def _vectors(self, row: Ints, points: Points, weight: Floats, blocks: Floats | None = None) -> Floats:
        vectors = dual_vectors(self.problem[row], points, weight)
        if self.rows.scenarios is None:
            return vectors
        others = self.block * (self.rows.scenarios.share.shape[1] - 1)
        return np.vstack([vectors, np.zeros((others, len(row))) if blocks is None else blocks])

    def _incumbent_vectors(self, row: Ints) -> Floats:
        """A point does not keep its scenarios' multipliers apart, so a few steps find them again."""
        points = take(self.incumbent, row)
        vectors = self._vectors(row, points, points.feasible * 1.0)
        if len(at := np.flatnonzero(points.held_back)):
            region = Region(*self.problem[row[at]].box(self.rows.wind_mw[row[at]]))
            found, blocks = self._optima(row[at], region, points.control[at], TUNING.node_steps)
            vectors[:, at] = self._vectors(row[at], found, points.feasible[at] * 1.0, blocks)
        return vectors

    def _stored(self, vectors: Floats, row: Ints) -> Ints:
        self.row_of_dual = np.append(self.row_of_dual, row)
        return self.duals.add(vectors)

    def zoom(self, nodes: _Nodes) -> _Nodes:
        """Split each node, and go on with the part that holds its local optimum, which is the hard one."""
        parts = []
        for _ in range(int(np.clip(TUNING.round_nodes // max(len(nodes.node), 1), 1, TUNING.zoom_splits))):
            wide = divisible(self.feeder, nodes.region)
            if not wide.any():
                break
            if not wide.all():
                parts.append(take(nodes, ~wide))
                nodes = take(nodes, wide)
            optimum, children = np.minimum(self._nearest(nodes, nodes.start), nodes.hi), self._branch(nodes)
            in_lower = (optimum <= children.hi[: len(optimum)]).all(axis=1)
            parts.append(take(children, np.concatenate([~in_lower, in_lower])))
            nodes = take(children, np.concatenate([in_lower, ~in_lower]))
        return join([*parts, nodes])

    def _branch(self, nodes: _Nodes) -> _Nodes:
        """The integer axes first. Near an end of a power's range, the local optimum gets less than half."""
        axis, value = power_split(self.feeder, nodes.region)
        lo, hi, start = (array[np.arange(len(axis)), axis] for array in (nodes.lo, nodes.hi, nodes.start))
        start, part = np.clip(start, lo, hi), (hi - lo) * TUNING.least_part
        value = np.clip(
            value, np.minimum(start - part, hi - 2 * part), np.maximum(start + part, lo + 2 * part)
        )
        if (choice := has_choice(self.feeder, nodes.region)).any():
            on_integer, position = integer_split(self.feeder, nodes.region, self.incumbent.control[nodes.row])
            axis, value = np.where(choice, on_integer, axis), np.where(choice, position, value)
        return self._split(nodes, axis, value)

    def _split(self, nodes: _Nodes, axis: Ints, value: Floats) -> _Nodes:
        child, region = self.forest.branch(nodes.node, nodes.region, axis, value)
        row, dual, bound, start = (
            np.concatenate([array, array]) for array in (nodes.row, nodes.dual, nodes.bound, nodes.start)
        )
        self.forest.close(child, LEAF, dual)
        return _Nodes(row, child, dual, bound, start, region.lo, region.hi)

    def tell(self, log: PhaseLog, left: _Nodes, swept: int) -> None:
        if log.wanted:  # a closed node's bound is at most the cutoff
            bound = self.problem.cutoff(self.incumbent.value, TUNING.gap_share * self.rows.gap)
            np.maximum.at(bound, left.row, left.bound)
            log.rows(self.problem, self.rows.wind_mw, len(bound) + swept, self.incumbent.value, bound)

    def finish(self, left: _Nodes, timed_out: Bools) -> Trial:
        cited = self.forest.cited_vectors()
        vectors = self.duals[cited].T.reshape(len(cited), len(self.duals[[0]]) // self.block, self.block)
        evidence = evidence_of(self.rows, self.forest.nodes, vectors, self.row_of_dual[cited])
        closed = np.bincount(left.row, minlength=len(timed_out)) == 0
        return Trial(evidence, self.incumbent, closed, timed_out)


@lru_cache(maxsize=8)
def _by_tap(feeder: Feeder) -> Floats:
    """How the slack's squared voltage enters each equation."""
    model = branch_flow(feeder)
    return model.equations[:, [model.at.v0]].toarray()[:, 0]


def _columns(box: Interval, index: Ints) -> Interval:
    """As ``box[:, index]``, but laid out by lines like the arrays that it meets, which is faster."""
    if len(index) == box.lo.shape[1]:
        return box
    return Interval(box.lo.take(index, axis=1), box.hi.take(index, axis=1))

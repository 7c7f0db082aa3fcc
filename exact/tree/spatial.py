"""Spatial branch-and-bound over the controls, for all rows at once (docs/certificates.md).

A node is closed by an empty box or by a dual vector; otherwise it is split. New dual vectors come from local
optima inside the node, so the search also finds any point that beats the row's incumbent.
"""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache

import numpy as np

from relaxopf.exact.local.points import Points, better
from relaxopf.exact.local.positions import whole_points
from relaxopf.exact.local.sqp import optimise, optimise_in_scenarios
from relaxopf.exact.local.taps import priced_out
from relaxopf.exact.solution import RowsToProve, Trial
from relaxopf.exact.tree.adjoint import dual_vectors
from relaxopf.exact.tree.branching import (
    divisible,
    has_choice,
    secant_curvature,
)
from relaxopf.exact.tree.device_splits import device_curvature
from relaxopf.exact.tree.open_nodes import OpenNodes, branch, nearest, split, zoom
from relaxopf.exact.tree.scenarios import closing_scenario, evidence_of, scenario_cuts, scenario_vectors
from relaxopf.exact.tuning import TUNING
from relaxopf.model.arrays import Bools, Floats, Ints, join, labels, take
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


def branch_and_bound(rows: RowsToProve, max_nodes: int, deadline: Deadline) -> Trial:
    """Prove each incumbent optimal within the gap, or find and prove a better point.

    A tree stops growing once ``max_nodes`` of its boxes have been swept, unless it is about to close.
    """
    search, feeder, count = _Search(rows, deadline), rows.problem.feeder, len(rows.wind_mw)
    gap, log = TUNING.gap_share * rows.gap, PhaseLog("branch-and-bound")
    size = TUNING.round_batches * batch_size(feeder)
    left = search.open_at_the_root()
    left = take(left, search.is_open(left, gap))
    waiting, given_up = search.zoom(left) if max_nodes and len(left.node) else left, []
    swept, patient = np.zeros(count, int), rows.scenarios is None or max_nodes >= TUNING.max_nodes
    while len(waiting.node) and not deadline.passed:
        small = swept[waiting.row] < TUNING.quick_nodes
        search.quick = bool(small.any())
        now = small & (small.cumsum() <= size) if search.quick else np.arange(len(small)) < size
        batch, waiting = take(waiting, np.flatnonzero(now)), take(waiting, np.flatnonzero(~now))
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
        self.devices = bool(self.feeder.controls.devices)  # then a node's search goes between positions
        self.sweeps_roots = self.devices or rows.scenarios is not None or not branch_flow(self.feeder).radial
        self.quick = True  # few sweeps, which leave a width that does not shrink with the box

    def open_at_the_root(self) -> OpenNodes:
        """Where the relaxation is tight, unswept boxes close a row once its tap is split off."""
        fresh, settled, gap = self._roots(), list[OpenNodes](), TUNING.root_gap_share * self.rows.gap
        while True:
            left, improved = self.bound(fresh, gap, at_root=True)
            again = np.isin(left.row, improved) & has_choice(self.feeder, left.region)
            if not again.any() or self.devices or self.deadline.passed:
                left = join([*settled, left])
                return left if self.sweeps_roots else replace(left, shrink=left.shrink * TUNING.unswept_slack)
            settled.append(take(left, ~again))
            fresh = branch(self.feeder, self.forest, take(left, again), self.incumbent.control)

    def _roots(self) -> OpenNodes:
        """The incumbent's dual vector bounds the taps on one side of it: split the others off."""
        each, tap = np.arange(len(self.rows.wind_mw)), self.feeder.controls.tap
        lo, hi = self.problem.box(self.rows.wind_mw)
        unbounded = np.full(len(each), np.inf), np.zeros(len(each), bool), np.zeros(len(each))
        roots = OpenNodes(each, each, each, *unbounded, self.incumbent.control, lo, hi)
        if self.devices:
            return roots
        rises = _by_tap(self.feeder) @ self.duals[each][dual_layout(branch_flow(self.feeder)).y] < 0
        last = self.incumbent.control[:, tap] - ~rises
        inner = (last >= lo[:, tap]) & (last < hi[:, tap])
        return join(
            [
                take(roots, ~inner),
                split(self.forest, take(roots, inner), np.full(inner.sum(), tap), last[inner]),
            ]
        )

    def is_open(self, nodes: OpenNodes, gap: float) -> Bools:
        return nodes.bound > self.problem.cutoff(self.incumbent.value, gap)[nodes.row]

    def bound(self, nodes: OpenNodes, gap: float, *, at_root: bool) -> tuple[OpenNodes, Ints]:
        """Close what can be closed. Returns the rest, and the rows whose incumbent improved.

        Each step tries dearer vectors on the nodes that are still open.
        """
        nodes, box = self._boxes(nodes, at_root)
        probing = at_root and not self.devices
        for price in TUNING.shared_prices if probing else ():
            nodes, box = self._beyond_shared_probes(nodes, box, gap, price)
        if not len(nodes.node):
            return nodes, nodes.row
        inherited, each = nodes.dual, np.arange(len(nodes.node))
        unbounded = {"bound": np.full(len(each), np.inf), "shrink": np.zeros(len(each))}
        nodes = replace(nodes, dual=self.incumbent_dual[nodes.row], **unbounded)
        nodes = by_incumbent = self._offered(nodes, box, each, nodes.dual, self.incumbent.value[nodes.row])
        at = np.flatnonzero(self.is_open(nodes, gap) & (inherited != nodes.dual))
        nodes = self._offered(nodes, box, at, inherited[at])
        if probing:
            nodes = self._by_probes(nodes, box, gap)
        steps = TUNING.quick_steps if self.quick and not (at_root or self.devices) else TUNING.node_steps
        nodes, improved = self._by_local_optima(nodes, box, gap, by_incumbent.bound, steps)
        self.forest.close(nodes.node, LEAF, nodes.dual)
        return take(nodes, self.is_open(nodes, gap)), improved

    def _boxes(self, nodes: OpenNodes, at_root: bool) -> tuple[OpenNodes, Interval]:
        """The nodes that are not empty, with their boxes."""
        problem, scenarios = self.problem[nodes.row], self.rows.scenarios
        if at_root and not self.sweeps_roots:
            return nodes, first_box(problem, nodes.region)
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

    def _offered(
        self, nodes: OpenNodes, box: Interval, at: Ints, dual: Ints, tight: Floats | float = np.nan
    ) -> OpenNodes:
        """The nodes, where each of ``at`` has taken its vector ``dual`` if that lowers its bound.

        ``tight`` is the bound that each vector would give without any slack, where that is known.
        """
        if not len(at):
            return nodes
        row, vectors, cuts = nodes.row[at], self.duals[dual], []
        if self.rows.scenarios is not None and vectors[self.block :].any():
            blocks = vectors[self.block :].reshape(-1, self.block, len(at))
            cuts = scenario_cuts(self.rows, row, take(nodes.region, at), blocks, quick=self.quick)
        value = upper_bound(self.problem[row], _columns(box, at), vectors[: self.block], cuts)
        lower = value < nodes.bound[at]
        nodes = replace(nodes, dual=nodes.dual.copy(), bound=nodes.bound.copy(), shrink=nodes.shrink.copy())
        with np.errstate(all="ignore"):
            room = self.problem.cutoff(self.incumbent.value, TUNING.gap_share * self.rows.gap)[row] - tight
            nodes.shrink[at] = np.fmax(nodes.shrink[at], room / (value - tight))
        nodes.bound[at[lower]], nodes.dual[at[lower]] = value[lower], dual[lower]
        return nodes

    def _nearest(self, nodes: OpenNodes, control: Floats) -> Floats:
        return nearest(self.feeder, nodes, control, self.incumbent.control)

    def _beyond_shared_probes(
        self, nodes: OpenNodes, box: Interval, gap: float, price: float
    ) -> tuple[OpenNodes, Interval]:
        """The nodes that stay open when those of one problem and position try the probe of one of them."""
        probe, probed = self._probes(nodes)
        if len(at := np.flatnonzero(probed)) < TUNING.worth_sharing:
            return nodes, box
        row, source = nodes.row[at], self.problem.sources(len(self.rows.wind_mw))
        group = labels(source[row], *probe[at, self.feeder.controls.powers :].T)
        count = np.bincount(group)
        middle = np.argsort(group, kind="stable")[count.cumsum() - count + count // 2]
        dual = self._probe_vectors(row[middle], probe[at[middle]], price)[group]
        value = upper_bound(self.problem[row], _columns(box, at), self.duals[dual][: self.block])
        closed = value <= self.problem.cutoff(self.incumbent.value, gap)[row]
        self.forest.close(nodes.node[at[closed]], LEAF, dual[closed])
        left = np.delete(np.arange(len(nodes.node)), at[closed])
        return take(nodes, left), _columns(box, left)

    def _probes(self, nodes: OpenNodes) -> tuple[Floats, Bools]:
        """The incumbent's powers at each node's nearest positions; and where that is another control."""
        control = self.incumbent.control[nodes.row]
        probe = self._nearest(nodes, control)
        return probe, self.incumbent.feasible[nodes.row] & (probe != control).any(axis=1)

    def _probe_vectors(self, row: Ints, probe: Floats, price: float) -> Ints:
        points = priced_out(self.problem[row], take(self.incumbent, row), probe, price)
        return self._stored(self._vectors(row, points, np.ones(len(row))), row)

    def _by_probes(self, nodes: OpenNodes, box: Interval, gap: float) -> OpenNodes:
        probe, probed = self._probes(nodes)
        if not len(at := np.flatnonzero(self.is_open(nodes, gap) & probed)):
            return nodes
        return self._offered(nodes, box, at, self._probe_vectors(nodes.row[at], probe[at], TUNING.own_price))

    def _by_local_optima(
        self, nodes: OpenNodes, box: Interval, gap: float, by_incumbent: Floats, steps: int
    ) -> tuple[OpenNodes, Ints]:
        """Search each open node that does not hold the incumbent, and try the vector of what is found."""
        control = self.incumbent.control[nodes.row]
        holds = np.all((nodes.lo <= control) & (control <= nodes.hi), axis=1)
        holds &= ~(self.devices & has_choice(self.feeder, nodes.region))
        at = np.flatnonzero(self.is_open(nodes, gap) & ~(holds & self.incumbent.feasible[nodes.row]))
        start, row = np.where(holds[:, None], control, nodes.start), nodes.row[at]
        between = np.zeros(len(start), bool)
        if not len(at):
            return replace(nodes, start=start, between=between), row
        part, before, known = take(nodes, at), take(self.incumbent, row), self.duals[self.incumbent_dual[row]]
        first = part.start if self.devices else self._nearest(part, part.start)
        found, blocks = self._optima(row, part.region, first, steps, relaxed=self.devices)
        whole = whole_points(found, self.feeder.controls.powers)
        start[at], improved = (
            found.control,
            self._improve(row, whole, polish=self.devices or steps == TUNING.quick_steps),
        )
        beats = found.lagrangian > self.problem.cutoff(self.incumbent.value, gap / 2)[row]
        between[at] = beats & (found.control[:, self.feeder.controls.powers :] % 1).any(axis=1)
        fresh = self._vectors(row, found, self.incumbent.feasible[row] * 1.0, blocks)

        # Large multipliers make the cuts loose. Mixing in the incumbent's vector keeps them as small as
        # closing the node allows: the bound is convex in the dual vector.
        with np.errstate(all="ignore"):
            over, under = by_incumbent[at] - before.objective, before.objective - found.lagrangian
            share = np.where(
                before.feasible & (under > 0), np.fmin(TUNING.mixing * over / (over + under), 1), 1
            )
        mixed = known + share * (fresh - known)
        mixed[0], nodes = fresh[0], replace(nodes, start=start, between=between)
        for vectors, tight in ((mixed, before.objective - share * under), (fresh, found.lagrangian)):
            need = self.is_open(nodes, gap)[at]
            nodes = self._offered(
                nodes, box, at[need], self._stored(vectors[:, need], row[need]), tight[need]
            )
        return nodes, improved

    def _improve(self, row: Ints, found: Points, *, polish: bool) -> Ints:
        """Take the points that beat their row's incumbent. Returns the rows that have a new feasible one.

        With ``polish``, each row's most promising point is first led to a local optimum of its whole box.
        """
        cutoff = self.problem.cutoff(self.incumbent.value, TUNING.root_gap_share * self.rows.gap)[row]
        surely = found.lagrangian - np.abs(found.objective - found.lagrangian)  # its prices are rough too
        if polish and len(at := np.flatnonzero((found.worst_pu < TUNING.rough_pu) & (surely > cutoff))):
            at = at[np.argsort(-found.lagrangian[at], kind="stable")]
            rows, first = np.unique(row[at], return_index=True)
            whole = Region(*self.problem[rows].box(self.rows.wind_mw[rows]))
            local, start = self.rows.local(rows, whole), found.control[at[first]]
            row, found = np.r_[row, rows], join([found, optimise(local, start, deadline=self.deadline)])
        self.incumbent, changed = better(self.incumbent, row, found)
        if len(improved := changed[self.incumbent.feasible[changed]]):
            self.incumbent_dual[improved] = self._stored(self._incumbent_vectors(improved), improved)
        return improved

    def _optima(
        self, row: Ints, region: Region, start: Floats, steps: int, *, relaxed: bool = False
    ) -> tuple[Points, Floats | None]:
        """Local optima in these regions, and the scenarios' blocks of their dual vectors."""
        local = replace(self.rows.local(row, region), relaxed=relaxed)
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

    def zoom(self, nodes: OpenNodes) -> OpenNodes:
        given = self.problem[nodes.row], self.duals[nodes.dual]
        curvature = device_curvature(*given) if self.devices else secant_curvature(*given)
        positions_first = not self.devices or self.rows.scenarios is not None
        return zoom(
            self.feeder,
            self.forest,
            nodes,
            self.incumbent.control,
            curvature,
            positions_first=positions_first,
        )

    def tell(self, log: PhaseLog, left: OpenNodes, swept: int) -> None:
        if log.wanted:  # a closed node's bound is at most the cutoff
            bound = self.problem.cutoff(self.incumbent.value, TUNING.gap_share * self.rows.gap)
            np.maximum.at(bound, left.row, left.bound)
            log.rows(self.problem, self.rows.wind_mw, len(bound) + swept, self.incumbent.value, bound)

    def finish(self, left: OpenNodes, timed_out: Bools) -> Trial:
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

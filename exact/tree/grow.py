"""Grow the trees that prove each row's bound, for all rows at once (docs/certificates.md, "The tree").

A node is closed by an empty box or by a dual vector; otherwise it is cut in two. New dual vectors come
from local optima inside the node, so the search also finds any point that beats the row's best.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from relaxopf.exact.local.newton import Points, better, optimise, optimise_in_scenarios, priced_out
from relaxopf.exact.solution import TREE_SHARE, Evidence, Proof, RowScenarios, goal
from relaxopf.exact.tree.adjoint import dual_vectors
from relaxopf.exact.tree.forest import Forest, halve, tap_cut
from relaxopf.exact.tree.scenarios import cited, closing_scenario, scenario_cuts, scenario_vectors
from relaxopf.model.arrays import Bools, Floats, Ints, join, take
from relaxopf.model.branchflow import branch_flow
from relaxopf.model.deadline import Deadline
from relaxopf.model.problem import Feeder, Problem
from relaxopf.proof.bounds import batch_size, whole_region
from relaxopf.proof.certificate import Trees
from relaxopf.proof.duality import dual_layout, upper_bound
from relaxopf.proof.intervals import Interval
from relaxopf.proof.sweep import Region, first_box, swept_box
from relaxopf.proof.trees import EMPTY, LEAF

_ROUND_NODES = 200  # up to about this many, a round's time is numpy's overhead
_ZOOM_CUTS = 6
_QUICK_NODES = 30  # of a tree
_PATIENCE = 8  # times its budget of nodes, for a tree that is about to close
_STEPS = 4  # of the local search in a box; the bound loses only the square of what they leave
_QUICK_STEPS = 1  # at one tap, while a tree is small


@dataclass(frozen=True, eq=False)
class _Open:
    tree: Ints
    node: Ints
    dual: Ints  # the best one so far, from the parent
    bound: Floats  # that it gave
    start: Floats
    lo: Floats
    hi: Floats
    first_tap: Ints
    last_tap: Ints

    @property
    def region(self) -> Region:
        return Region(self.lo, self.hi, self.first_tap, self.last_tap)


def prove(
    problem: Problem,
    wind_mw: Floats,
    best: Points,
    gap: float,
    deadline: Deadline,
    scenarios: RowScenarios | None,
    max_nodes: int,
    patient: bool = True,
) -> tuple[Proof, Points]:
    """Prove ``best`` optimal within ``gap``, or find and prove a better point.

    A tree stops growing once ``max_nodes`` of its boxes have been swept. A ``patient`` one goes on
    for a while if few boxes are left open, as it is then about to close.
    """
    search = _Search(problem, wind_mw, best, scenarios, deadline)

    # Where the relaxation is tight, first boxes do. The strict gap makes the best tap win a near tie.
    fresh, queue = search.roots(), []
    while True:
        left, improved = search.settle(fresh, gap / 100, swept=False)
        again = np.isin(left.tree, improved) & (left.first_tap < left.last_tap) & (not deadline.passed)
        queue.append(take(left, ~again))
        if not again.any():
            break
        fresh = search.branch(take(left, again))

    left = join(queue)
    left = take(left, left.bound > goal(problem, search.best.value[left.tree], TREE_SHARE * gap))
    waiting, dropped = search.zoom(left) if max_nodes and len(left.node) else left, []
    size, grown = batch_size(problem.feeder), np.zeros(len(wind_mw), int)
    while len(waiting.node) and not deadline.passed:
        batch = take(waiting, slice(size))
        search.quick = grown[batch.tree].max() < _QUICK_NODES
        left = search.settle(batch, TREE_SHARE * gap, swept=True)[0]
        grown += np.bincount(batch.tree, minlength=len(grown))
        still_open = np.bincount(np.append(left.tree, waiting.tree[size:]), minlength=len(grown))
        closing = (4 * still_open < max_nodes) & (grown < _PATIENCE * max_nodes) & patient
        worth = ((grown < max_nodes) | closing)[left.tree] & search.divisible(left)
        dropped.append(take(left, ~worth))
        waiting = join([take(waiting, slice(size, None)), search.zoom(take(left, worth))])
    return search.finish(join([waiting, *dropped]), timed_out=len(waiting.node) > 0), search.best


class _Search:
    def __init__(
        self,
        problem: Problem,
        wind_mw: Floats,
        best: Points,
        scenarios: RowScenarios | None,
        deadline: Deadline,
    ) -> None:
        self.problem, self.wind_mw, self.best, self.scenarios = problem, wind_mw, best, scenarios
        self.deadline, self.forest = deadline, Forest(len(wind_mw))
        self.length = dual_layout(branch_flow(problem.feeder)).loops.stop  # of a scenario's block
        self.tree_of = np.arange(len(wind_mw))  # of each dual vector
        self.duals = self._own_vectors(self.tree_of)  # one a column, with room for more
        self.quick = True  # few sweeps leave a width that does not shrink with the box
        self.stored = len(wind_mw)
        self.own_dual = np.arange(len(wind_mw))  # that of each row's best point

    def roots(self) -> _Open:
        """The best point's dual vector bounds the taps on one side of it: cut the others off."""
        feeder, best, each = self.problem.feeder, self.best, np.arange(len(self.wind_mw))
        roots = _Open(
            each,
            each,
            each,
            np.full(len(each), np.inf),
            best.control,
            **vars(whole_region(self.problem, self.wind_mw)),
        )
        model = branch_flow(feeder)
        rises = _by_tap(feeder) @ self.duals[dual_layout(model).y, : len(each)] < 0
        cut = np.where(rises, best.tap, best.tap - 1)
        inner = (cut >= roots.first_tap) & (cut < roots.last_tap)
        axis = np.full(inner.sum(), feeder.controls.axes)
        return join([take(roots, ~inner), self._cut(take(roots, inner), axis, cut[inner])])

    def settle(self, nodes: _Open, gap: float, *, swept: bool) -> tuple[_Open, Ints]:
        """Close what can be closed; returns the rest, and the trees whose best point improved."""
        # The loops' cuts need a narrow box, and a scenario rules out whole taps.
        if swept or self.scenarios is not None or not branch_flow(self.problem.feeder).radial:
            nodes, box = self._drop_empty(nodes)
        else:
            box = first_box(self.problem, nodes.region)
        if not len(nodes.node):
            return nodes, nodes.tree
        bound, dual = np.full(len(nodes.node), np.inf), self.own_dual[nodes.tree]
        start, improved = nodes.start.copy(), nodes.tree[:0]

        def still_open() -> Bools:
            return bound > goal(self.problem, self.best.value[nodes.tree], gap)

        def offer(at: Ints, index: Ints) -> None:
            if len(at):
                value = self._bound(nodes, at, _columns(box, at), self._vectors(index))
                lower = value < bound[at]
                bound[at[lower]], dual[at[lower]] = value[lower], index[lower]

        # From cheap to dear: the row's own dual vector, the parent's, a probe of the next tap, a solve.
        offer(np.arange(len(bound)), dual.copy())
        own_bound, best = bound.copy(), take(self.best, nodes.tree)
        at = np.flatnonzero(still_open() & (nodes.dual != dual))
        offer(at, nodes.dual[at])
        tap = np.clip(best.tap, nodes.first_tap, nodes.last_tap)
        at = np.flatnonzero(still_open() & best.feasible & (tap != best.tap) & (not swept))
        if len(at):
            probes = priced_out(self.problem, take(best, at), tap[at])
            offer(at, self._store(self._stacked(probes, np.ones(len(at))), nodes.tree[at]))
        holds_best = ((nodes.lo <= best.control) & (best.control <= nodes.hi)).all(axis=1) & (tap == best.tap)
        at = np.flatnonzero(still_open() & ~(holds_best & best.feasible))  # there a solve would find it again
        start[holds_best] = best.control[holds_best]
        if len(at):
            steps = _QUICK_STEPS if swept and self.quick else _STEPS
            start[at], candidates, improved = self._solve(take(nodes, at), tap[at], own_bound[at], steps)
            for vectors in candidates:
                need = still_open()[at]
                offer(at[need], self._store(vectors[:, need], nodes.tree[at[need]]))

        self.forest.close(nodes.node, LEAF, dual)
        return take(replace(nodes, dual=dual, bound=bound, start=start), still_open()), improved

    def _bound(self, nodes: _Open, at: Ints, box: Interval, vectors: Floats) -> Floats:
        cuts, blocks = [], vectors[self.length :].reshape(-1, self.length, len(at))
        if self.scenarios is not None and blocks.any():
            scenarios, region = take(self.scenarios, nodes.tree[at]), take(nodes.region, at)
            cuts = scenario_cuts(self.problem, scenarios, region, blocks, quick=self.quick)
        return upper_bound(self.problem, box, vectors[: self.length], cuts)

    def _stacked(self, points: Points, weight: Floats) -> Floats:
        """Dual vectors, with the scenarios' blocks left at zero."""
        vectors = dual_vectors(self.problem, points, weight)
        if self.scenarios is None:
            return vectors
        return np.vstack(
            [vectors, np.zeros((self.length * (self.scenarios.share.shape[1] - 1), len(weight)))]
        )

    def _optima(
        self, tree: Ints, region: Region, start: Floats, tap: Ints, steps: int
    ) -> tuple[Points, Floats]:
        """Local optima in these regions, and the scenarios' blocks of their dual vectors."""
        if self.scenarios is None:
            found = optimise(
                self.problem, region.lo, region.hi, start, tap, steps=steps, deadline=self.deadline
            )
            return found, np.zeros((0, len(tap)))
        scenarios = take(self.scenarios, tree)
        task = scenarios.task(self.problem, region.lo, region.hi)
        found, multipliers = optimise_in_scenarios(self.problem, task, start, tap, steps, self.deadline)
        return found, scenario_vectors(self.problem, scenarios, found, multipliers)

    def _own_vectors(self, tree: Ints) -> Floats:
        """Those of these trees' best points. A point does not keep its scenarios' multipliers apart."""
        best = take(self.best, tree)
        vectors = self._stacked(best, best.feasible * 1.0)
        if len(at := np.flatnonzero(best.elsewhere.any(axis=1))):
            region = whole_region(self.problem, self.wind_mw[tree[at]])
            found, blocks = self._optima(tree[at], region, best.control[at], best.tap[at], _STEPS)
            vectors[:, at] = np.vstack([dual_vectors(self.problem, found, best.feasible[at] * 1.0), blocks])
        return vectors

    def _drop_empty(self, nodes: _Open) -> tuple[_Open, Interval]:
        box, empty = swept_box(self.problem, nodes.region, quick=self.quick)
        scenario = np.zeros(len(empty), int)
        if self.scenarios is not None:
            rest = take(nodes, ~empty)
            scenario[~empty] = closing_scenario(
                self.problem, self.scenarios, self.best, rest.tree, rest.region, quick=self.quick
            )
        empty |= scenario > 0
        self.forest.close(nodes.node[empty], EMPTY, scenario[empty])
        return take(nodes, ~empty), _columns(box, np.flatnonzero(~empty))

    def _solve(
        self, nodes: _Open, tap: Ints, own_bound: Floats, steps: int
    ) -> tuple[Floats, list[Floats], Ints]:
        """Each node's local optimum, candidates for its dual vector, and the trees that improved."""
        tree, before = nodes.tree, take(self.best, nodes.tree)
        own = self._vectors(self.own_dual[tree])
        found, blocks = self._optima(tree, nodes.region, nodes.start, tap, steps)
        self.best, changed = better(self.best, tree, found)
        improved = changed[self.best.feasible[changed]]
        if len(improved):
            self.own_dual[improved] = self._store(self._own_vectors(improved), improved)
        local = np.vstack([dual_vectors(self.problem, found, self.best.feasible[tree] * 1.0), blocks])

        # Large multipliers make the cuts loose. Mixing in the row's own vector keeps them as small as
        # closing the node allows: the bound is convex in the dual vector.
        with np.errstate(all="ignore"):
            over, under = own_bound - before.objective, before.objective - found.lagrangian
            share = np.where(before.feasible & (under > 0), np.fmin(3 * over / (over + under), 1), 1)
        mixed = own + share * (local - own)
        mixed[0] = local[0]
        return found.control, [mixed, local], improved

    def zoom(self, nodes: _Open) -> _Open:
        """Cut each node, and go on cutting the part that holds its local optimum, which is the hard one."""
        parts = []
        for _ in range(int(np.clip(_ROUND_NODES // max(len(nodes.node), 1), 1, _ZOOM_CUTS))):
            wide = self.divisible(nodes)
            if not wide.any():
                break
            if not wide.all():
                parts.append(take(nodes, ~wide))
                nodes = take(nodes, wide)
            nodes, count = self.branch(nodes), len(nodes.node)
            tap = np.minimum(self.best.tap[nodes.tree[:count]], nodes.last_tap[count:])
            start = np.minimum(nodes.start[:count], nodes.hi[count:])
            inside = (start <= nodes.hi[:count]).all(axis=1) & (tap <= nodes.last_tap[:count])
            parts.append(take(nodes, np.concatenate([~inside, inside])))
            nodes = take(nodes, np.concatenate([inside, ~inside]))
        return join([*parts, nodes])

    def divisible(self, nodes: _Open) -> Bools:
        wide = (nodes.hi - nodes.lo > 1e-10 * self.problem.feeder.axis_size).any(axis=1)
        return wide | (nodes.first_tap < nodes.last_tap)

    def branch(self, nodes: _Open) -> _Open:
        """Cut the taps first, isolating the best one; then the injections."""
        axis, cut = halve(self.problem.feeder, nodes.region)
        lo, hi, start = (own[np.arange(len(axis)), axis] for own in (nodes.lo, nodes.hi, nodes.start))
        # Near an end of the range, the local optimum is cut off with less than half of it.
        start, eighth = np.clip(start, lo, hi), (hi - lo) / 8
        cut = np.clip(
            cut, np.minimum(start - eighth, hi - 2 * eighth), np.maximum(start + eighth, lo + 2 * eighth)
        )
        if (on_taps := nodes.first_tap < nodes.last_tap).any():
            between = tap_cut(nodes.region, self.best.tap[nodes.tree])
            axis, cut = np.where(on_taps, nodes.lo.shape[1], axis), np.where(on_taps, between, cut)
        return self._cut(nodes, axis, cut)

    def _cut(self, nodes: _Open, axis: Ints, cut: Floats) -> _Open:
        child, region = self.forest.branch(nodes.node, nodes.region, axis, cut)
        tree, dual, bound, start = (
            np.concatenate([own, own]) for own in (nodes.tree, nodes.dual, nodes.bound, nodes.start)
        )
        self.forest.close(child, LEAF, dual)
        return _Open(tree, child, dual, bound, start, **vars(region))

    def finish(self, left: _Open, *, timed_out: bool) -> Proof:
        nodes, count, blocks = self.forest.nodes, len(self.wind_mw), len(self.duals) // self.length
        priced = nodes.axis == LEAF
        used, cites = np.unique(nodes.link[priced], return_inverse=True)
        vectors = self._vectors(used).T.reshape(len(used), blocks, self.length)
        vector, block = np.nonzero(vectors.any(axis=2) | (np.arange(blocks) == 0))
        nodes.link[priced] = np.flatnonzero(block == 0)[cites]
        dual_scenario = np.where(block > 0, self.tree_of[used[vector]] * blocks + block, 0)
        scenarios = cited(self.problem.feeder, self.scenarios, nodes, dual_scenario)
        shrink = np.ones_like(self.wind_mw) if self.scenarios is None else self.scenarios.shrink
        trees = Trees(np.arange(count), self.wind_mw, shrink)
        evidence = Evidence(trees, nodes, vectors[vector, block], scenarios, dual_scenario)
        return Proof(evidence, ~np.isin(trees.root, left.tree), timed_out)

    def _vectors(self, index: Ints) -> Floats:
        return self.duals.take(index, axis=1)

    def _store(self, vectors: Floats, tree: Ints) -> Ints:
        self.tree_of = np.append(self.tree_of, tree)
        first, self.stored = self.stored, self.stored + vectors.shape[1]
        if self.stored > self.duals.shape[1]:
            self.duals = np.hstack([self.duals, np.empty((len(vectors), self.stored))])
        self.duals[:, first : self.stored] = vectors
        return np.arange(first, self.stored)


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

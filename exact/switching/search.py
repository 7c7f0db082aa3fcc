"""Branch-and-bound over the arcs (docs/reconfiguration.md, "The search")."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np

from relaxopf.exact.switching.branching import PseudoCosts, score
from relaxopf.exact.switching.configurations import Configurations
from relaxopf.exact.switching.exchange import Exchange, rounded, spanning_tree
from relaxopf.exact.switching.regions import Point, Relaxed, relax
from relaxopf.model.arrays import Bools, take
from relaxopf.model.deadline import Deadline
from relaxopf.proof.switching.bound import SwitchingProof, Vector
from relaxopf.proof.switching.file import MOST_ENTRIES
from relaxopf.proof.switching.reach import Scope
from relaxopf.proof.switching.topology import all_arcs
from relaxopf.proof.trees import LEAF, Region, split
from relaxopf.search.best_first import BestFirst, Leaf
from relaxopf.search.log import PhaseLog

_MOST_BYTES = 150e6  # of the proof
_LEAF_SHARE = 0.25  # of the time that is left, for one configuration's own tree


@dataclass(frozen=True, eq=False)
class _Leaf(Leaf):
    relaxed: Relaxed | None = None


class Search:
    """It can be stopped after any node, with a proof of its ``tree.bound``."""

    def __init__(self, scope: Scope, known: Configurations, deadline: Deadline) -> None:
        self.scope, self.switching, self.known, self.deadline = scope, scope.switching, known, deadline
        arcs = len(self.switching.arcs.z)
        self.tree = BestFirst[_Leaf](np.ones(arcs, bool), lambda: known.cutoff)
        self.costs, self.log = PseudoCosts(arcs), PhaseLog("switches")
        self.cited: dict[int, Vector] = {}  # by each leaf
        self.solves, self.too_large = 0, False
        self._map: Callable[..., Iterable[Relaxed | None]] = map
        self._least_loss = np.inf

    def run(self, threads: int) -> None:
        switching, region = self.switching, all_arcs(self.switching)
        closed_before = ~np.isin(np.arange(len(switching.arcs.z) // 2), switching.edge[switching.before])
        self._try(spanning_tree(switching, closed_before * 1.0))
        root = self._child(_Leaf(region), relax(self.scope, region, self.known.cutoff))
        with ThreadPoolExecutor(threads) as pool:  # Clarabel lets go of Python's lock
            self._map = pool.map if threads > 1 else map
            self.tree.run(root, self._process, self._go_on)
        self._tell()

    def proof(self) -> SwitchingProof:
        numbers = {vector: number for number, vector in enumerate(dict.fromkeys(self.cited.values()))}
        for node, vector in self.cited.items():
            self.tree.forest.close(node, LEAF, numbers[vector])
        return SwitchingProof(
            self.switching.digest, self.tree.forest.nodes, tuple(numbers), tuple(self.known.settled)
        )

    def _go_on(self) -> bool:
        if self.log.due:
            self._tell()
        if self.tree.processed % 50 == 0:
            size = sum(vector.dual.nbytes for vector in self.cited.values())
            size += sum(len(each.certificate) for each in self.known.settled)
            entries = len(self.tree.forest.nodes.axis) * len(self.switching.arcs.z)
            self.too_large = size > _MOST_BYTES or entries > MOST_ENTRIES
        return not (self.deadline.passed or self.too_large)

    def _tell(self) -> None:
        value, bound = self.known.best.value, self.tree.bound
        gap = (
            max(bound - value, 0) / float(self.switching.problem.gap_scale(np.array(value)))
            if np.isfinite(value)
            else np.nan
        )
        self.log.line(self.tree.processed, value, bound, gap)

    def _process(self, leaf: _Leaf) -> list[_Leaf]:
        relaxed = leaf.relaxed
        assert relaxed is not None
        if not relaxed.free.any():
            bound = self.known.bound(
                self.switching.configuration(relaxed.usable), self.deadline.share(_LEAF_SHARE)
            )
            return [replace(leaf, bound=min(leaf.bound, bound), final=True)]
        if relaxed.point is not None:
            self._round(relaxed.point)
        if leaf.bound <= self.known.cutoff:
            return [leaf]
        arc, parts = self._best_split(leaf, relaxed)
        children = self.tree.split(leaf, arc, 0)
        if (vector := self.cited.pop(leaf.node, None)) is not None:
            self.cited |= {child.node: vector for child in children}
        return [
            each for child, part in zip(children, parts, strict=True) for each in self._child(child, part)
        ]

    def _child(self, leaf: _Leaf, relaxed: Relaxed | None) -> list[_Leaf]:
        """It keeps its parent's vector unless its own is better."""
        if relaxed is None:
            self.cited.pop(leaf.node, None)
            self.tree.close_empty(leaf)
            return []
        if relaxed.vector is not None and relaxed.bound < leaf.bound:
            self.cited[leaf.node] = relaxed.vector
        return [replace(leaf, bound=min(leaf.bound, relaxed.bound), relaxed=replace(relaxed, vector=None))]

    def _best_split(self, leaf: _Leaf, relaxed: Relaxed) -> tuple[int, list[Relaxed | None]]:
        trials, cutoff = [], self.known.cutoff

        def solve(region: Region) -> Relaxed | None:
            return relax(self.scope, region, cutoff, self.deadline)

        for arc in self.costs.candidates(relaxed):
            halves = split(leaf.region, np.array([arc]), np.zeros(1), integer=True)
            parts = list(self._map(solve, [take(halves, [side]) for side in (0, 1)]))
            bounds = np.array([-np.inf if part is None else min(part.bound, leaf.bound) for part in parts])
            self.solves += 2
            with np.errstate(invalid="ignore"):
                falls = np.nan_to_num(leaf.bound - np.maximum(bounds, cutoff), posinf=abs(leaf.bound) + 1)
            self.costs.learn(relaxed, arc, falls)
            trials.append((float(score(falls)), arc, parts))
            if bounds.min() <= cutoff or self.deadline.passed:
                break
        return max(trials, key=lambda trial: trial[0])[1:]

    def _round(self, point: Point) -> None:
        """Try the point's spanning tree; and where losses cost, what branch exchange makes of it."""
        problem, closed = self.switching.problem, rounded(self.switching, point)
        whole = (np.minimum(point.used, 1 - point.used) < 1e-3).all()
        if whole or self.tree.processed % 4 == 1:
            self._try(closed)
        weights = problem.feeder.weights
        if problem.active_per_mwh * (weights.loss + weights.slack_p) > 0 and not closed.all():
            exchange = Exchange(self.switching, closed, point.current).descend()
            if exchange.loss < 1.01 * self._least_loss:
                self._least_loss = min(self._least_loss, exchange.loss)
                self._try(exchange.closed)

    def _try(self, closed: Bools) -> None:
        self.known.value(~closed[self.switching.edge], max(self.deadline, Deadline.after(1)))

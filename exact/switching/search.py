"""Branch-and-bound over the arcs (docs/reconfiguration.md, "The search")."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np

from relaxopf.exact.switching.branching import PseudoCosts, score
from relaxopf.exact.switching.configurations import Configurations
from relaxopf.exact.switching.guesses import Guesses
from relaxopf.exact.switching.regions import Relaxed, relax
from relaxopf.exact.tuning import TUNING
from relaxopf.model.arrays import Bools, take
from relaxopf.model.deadline import Deadline
from relaxopf.proof.switching.bound import SwitchingProof, Vector, switching_bound
from relaxopf.proof.switching.file import MOST_ENTRIES
from relaxopf.proof.switching.reach import Scope
from relaxopf.proof.switching.topology import all_arcs
from relaxopf.proof.trees import LEAF, Region, split
from relaxopf.search.best_first import BestFirst, Leaf
from relaxopf.search.log import PhaseLog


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
        self.too_large = False
        self._map: Callable[..., Iterable[Relaxed | None]] = map
        self._put_off: list[_Leaf] = []  # configurations whose own trees ran out of their time
        self._last_turns = 0  # of those, which share all the time that is left
        self._guesses = Guesses(known, deadline)

    def run(self, threads: int) -> None:
        region = all_arcs(self.switching)
        self._guesses.first()
        root = self._child(_Leaf(region), relax(self.scope, region, self.known.cutoff))
        with ThreadPoolExecutor(threads) as pool:  # Clarabel lets go of Python's lock
            self._map = pool.map if threads > 1 else map
            self.tree.run(root, self._process, self._go_on)
        put_off, self._put_off, self._last_turns = self._put_off, [], len(self._put_off)
        self.tree.run(put_off, self._process, self._go_on)
        self._tell()

    def checked(self) -> tuple[SwitchingProof, float]:
        """The proof, and the bound that the checker finds in it."""
        numbers = {vector: number for number, vector in enumerate(dict.fromkeys(self.cited.values()))}
        for node, vector in self.cited.items():
            self.tree.forest.close(node, LEAF, numbers[vector])
        settled = tuple(each for _, each in self.known.settled.values())
        proof = SwitchingProof(self.switching.digest, self.tree.forest.nodes, tuple(numbers), settled)
        bound = switching_bound(self.switching, self.known.wind_mw, proof, self.tree.bound)
        return proof, np.inf if np.isnan(bound) else max(bound, self.tree.bound)

    def _go_on(self) -> bool:
        if self.log.due:
            self._tell()
        if self.tree.processed % 50 == 0:
            size = sum(vector.dual.nbytes for vector in self.cited.values())
            size += sum(len(each.certificate) for _, each in self.known.settled.values())
            entries = len(self.tree.forest.nodes.axis) * len(self.switching.arcs.z)
            self.too_large = size > TUNING.proof_bytes or entries > MOST_ENTRIES
        return not (self.deadline.passed or self.too_large)

    def _tell(self) -> None:
        value, gap = self.known.best.value, np.nan
        bound = max([self.tree.bound, *(leaf.bound for leaf in self._put_off)])
        if np.isfinite(value):
            gap = max(bound - value, 0) / float(self.switching.problem.gap_scale(np.array(value)))
        self.log.line(self.tree.processed, value, bound, gap)

    def _settle(self, leaf: _Leaf, is_open: Bools) -> list[_Leaf]:
        last, self._last_turns = self._last_turns, max(self._last_turns - 1, 0)
        deadline = self.deadline.share(1 / last if last else TUNING.configuration_share)
        began = time.monotonic()
        leaf = replace(leaf, bound=min(leaf.bound, self.known.bound(is_open, deadline)))
        ran_out = time.monotonic() - began > deadline.seconds_left  # its search keeps some time in reserve
        if leaf.bound > self.known.cutoff and ran_out and not last:
            self._put_off.append(leaf)
            return []
        return [replace(leaf, final=True)]

    def _process(self, leaf: _Leaf) -> list[_Leaf]:
        relaxed = leaf.relaxed
        assert relaxed is not None
        if not relaxed.free.any():
            return self._settle(leaf, self.switching.configuration(relaxed.usable))
        if relaxed.point is not None:
            self._guesses.at_node(relaxed.point, self.tree.processed)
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
            with np.errstate(invalid="ignore"):
                falls = np.nan_to_num(leaf.bound - np.maximum(bounds, cutoff), posinf=abs(leaf.bound) + 1)
            self.costs.learn(relaxed, arc, falls)
            trials.append((float(score(falls)), arc, parts))
            if bounds.min() <= cutoff or self.deadline.passed:
                break
        return max(trials, key=lambda trial: trial[0])[1:]

"""A convex model's optimum over the discrete taps, by branch-and-bound (docs/relaxations.md, "Taps")."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from relaxopf.model.arrays import Floats
from relaxopf.model.branchflow import branch_flow
from relaxopf.model.deadline import Deadline
from relaxopf.model.problem import Problem
from relaxopf.proof.bounds import whole_region
from relaxopf.proof.programs.bound import tap_regions
from relaxopf.proof.trees import Region
from relaxopf.search.best_first import BestFirst, Leaf

TIE = 1e-7
"""On the scale of the gap: a tap that gains less is no better."""

_ON_TAP = 1e-8  # in the squared voltage


@dataclass(frozen=True, eq=False)
class Optimum:
    """A model's, on Clarabel's word. ``objective`` is ``-inf`` for none, and NaN if Clarabel failed."""

    objective: float
    x: Floats  # the branch-flow variables; empty without an optimum
    control: Floats  # with the tap that is nearest to its slack voltage


def optimum(problem: Problem, region: Region, objective: float, x: Floats) -> Optimum:
    feeder, at, tap = problem.feeder, branch_flow(problem.feeder).at, problem.feeder.controls.tap
    if not np.isfinite(objective):
        return Optimum(objective, x[:0], x[:0])
    nearest = np.clip(np.abs(feeder.taps_pu**2 - x[at.v0]).argmin(), region.lo[0, tap], region.hi[0, tap])
    return Optimum(objective, x[: at.size], np.append(x[at.u] * feeder.network.base_mva, nearest))


@dataclass(eq=False)
class TapSearch:
    """``solve`` gives the optimum with the slack's voltage free between a region's taps. Every model is
    convex in the squared voltage, so a range is split beside that optimum."""

    problem: Problem
    wind_mw: Floats
    solve: Callable[[Region], Optimum]
    deadline: Deadline
    tie: float = TIE
    known_bound: Callable[[Region], float] | None = None  # from the solves so far; it often spares one
    alone: bool = False  # the model is tighter for a single tap, so only its optimum for one counts

    best: Optimum | None = None
    undecided: int = 0  # the taps at which Clarabel failed

    def run(self, guess: int | None = None) -> Region:
        """Returns ranges that cover all taps. Raises ``OutOfTime``, as the best of some taps is no answer."""
        controls, root = self.problem.feeder.controls, Leaf(whole_region(self.problem, self.wind_mw[None]))
        self._tree = BestFirst[Leaf](controls.integer, self._cutoff)
        self._tree.run([root] if guess is None else self._parts(root, guess, 0), self._process)
        nodes, (first, last) = self._tree.forest.nodes, self.problem.tap_range
        ends = np.sort(nodes.value[nodes.axis == controls.tap]).astype(int)
        return tap_regions(self.problem, self.wind_mw, np.append(first, ends + 1), np.append(ends, last))

    def _cutoff(self) -> float:
        return (
            -np.inf
            if self.best is None
            else float(self.problem.cutoff(np.array(self.best.objective), self.tie))
        )

    def _process(self, leaf: Leaf) -> list[Leaf]:
        feeder, tap = self.problem.feeder, self.problem.feeder.controls.tap
        first, last = int(leaf.region.lo[0, tap]), int(leaf.region.hi[0, tap])
        if self.known_bound and self.best and (bound := self.known_bound(leaf.region)) <= self._cutoff():
            return [replace(leaf, bound=bound)]
        self.deadline.check()
        found = self.solve(leaf.region)
        if np.isnan(found.objective):
            self.undecided += first == last
            return [*self._tree.split(leaf, tap, (first + last) // 2)] if first < last else []
        leaf = replace(leaf, bound=found.objective)
        if leaf.bound <= self._cutoff():
            return [leaf]
        near = int(found.control[tap])
        offset = found.x[branch_flow(feeder).at.v0] - feeder.taps_pu[near] ** 2
        if first == last or (abs(offset) <= _ON_TAP and not self.alone):
            self.best = found
            return [leaf]
        return self._parts(leaf, near, 0 if abs(offset) <= _ON_TAP or self.known_bound else offset)

    def _parts(self, leaf: Leaf, near: int, offset: float) -> list[Leaf]:
        """Split at the optimum, which lies ``offset`` above the tap ``near``; for 0, on both sides of that
        tap. Its part comes first."""
        tap, others = self.problem.feeder.controls.tap, []
        below, above = leaf.region.lo[0, tap] < near, near < leaf.region.hi[0, tap]
        if below and not (offset > 0 and above):
            lower, leaf = self._tree.split(leaf, tap, near - 1)
            others.append(lower)
        if above and not (offset < 0 and below):
            leaf, upper = self._tree.split(leaf, tap, near)
            others.append(upper)
        return [leaf, *others]

"""A convex model's optimum over the integer axes, by branch-and-bound (docs/relaxations.md, "Taps")."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from relaxopf.model.arrays import Floats
from relaxopf.model.branchflow import branch_flow, control_of
from relaxopf.model.deadline import Deadline
from relaxopf.model.problem import Problem
from relaxopf.proof.bounds import whole_region
from relaxopf.proof.trees import Region, walk
from relaxopf.search.best_first import BestFirst, Leaf

TIE = 1e-7
"""On the scale of the gap: a tap that gains less is no better."""

_ON_TAP = 1e-8  # in the squared voltage, or in a bank's power per unit


@dataclass(frozen=True, eq=False)
class Optimum:
    """A model's, on Clarabel's word. ``objective`` is ``-inf`` for none, and NaN if Clarabel failed."""

    objective: float
    x: Floats  # the branch-flow variables; empty without an optimum
    control: Floats  # at the nearest positions


def optimum(problem: Problem, region: Region, objective: float, x: Floats) -> Optimum:
    feeder, at = problem.feeder, branch_flow(problem.feeder).at
    if not np.isfinite(objective):
        return Optimum(objective, x[:0], x[:0])
    control = control_of(feeder, x)
    nearest = np.clip(control.round(), region.lo, region.hi)
    return Optimum(objective, x[: at.size], np.where(feeder.controls.integer, nearest, control)[0])


def _offsets(problem: Problem, found: Optimum) -> Floats:
    """For each integer axis, how far the optimum lies above its nearest position."""
    feeder, model = problem.feeder, branch_flow(problem.feeder)
    at, devices, settings = model.at, model.devices, feeder.controls.settings_at(found.control[None])
    beyond = found.x[at.effect] - devices.gains(settings[:, 1:])[0] * found.x[at.v][devices.bus]
    per_effect = np.r_[np.abs(devices.admittance), np.where(devices.forward, 1, -1)]
    return np.r_[found.x[at.v0] - settings[0, 0] ** 2, beyond * per_effect]


@dataclass(eq=False)
class TapSearch:
    """``solve`` gives the optimum with each integer axis free between a region's ends. Every model is
    convex there, so a range is split beside that optimum."""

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
        self._tree.run([root] if guess is None else self._parts(root, controls.tap, guess, 0), self._process)
        return walk(self._tree.forest.nodes, np.zeros(1, int), root.region, controls.integer).region

    def _cutoff(self) -> float:
        return (
            -np.inf
            if self.best is None
            else float(self.problem.cutoff(np.array(self.best.objective), self.tie))
        )

    def _process(self, leaf: Leaf) -> list[Leaf]:
        controls, region = self.problem.feeder.controls, leaf.region
        width = (region.hi - region.lo)[0, controls.powers :]
        if self.known_bound and self.best and (bound := self.known_bound(region)) <= self._cutoff():
            return [replace(leaf, bound=bound)]
        self.deadline.check()
        found = self.solve(region)
        if np.isnan(found.objective):
            self.undecided += not width.any()
            axis = controls.powers + int(width.argmax())
            return (
                [*self._tree.split(leaf, axis, (region.lo + region.hi)[0, axis] // 2)] if width.any() else []
            )
        leaf = replace(leaf, bound=found.objective)
        if leaf.bound <= self._cutoff():
            return [leaf]
        offsets = _offsets(self.problem, found)
        distance = np.where(width > 0, np.abs(offsets), -1)
        on_position = distance.max() <= _ON_TAP
        if not width.any() or (on_position and not self.alone):
            self.best = found
            return [leaf]
        if controls.devices and self.best is None:
            self._try_nearest(region, found)
        axis, alone = int(distance.argmax()), on_position or (self.known_bound and not controls.devices)
        near = int(found.control[controls.powers + axis])
        return self._parts(leaf, controls.powers + axis, near, 0 if alone else offsets[axis])

    def _try_nearest(self, region: Region, found: Optimum) -> None:
        """Without a first answer, no leaf would close among the many that tie."""
        integer = self.problem.feeder.controls.integer
        there = self.solve(Region(*(np.where(integer, found.control, end) for end in (region.lo, region.hi))))
        self.best = there if np.isfinite(there.objective) else None

    def _parts(self, leaf: Leaf, axis: int, near: int, offset: float) -> list[Leaf]:
        """Split at the optimum, which lies ``offset`` above the position ``near``; for 0, on both sides of
        that position. Its part comes first."""
        below, above, others = leaf.region.lo[0, axis] < near, near < leaf.region.hi[0, axis], []
        if below and not (offset > 0 and above):
            lower, leaf = self._tree.split(leaf, axis, near - 1)
            others.append(lower)
        if above and not (offset < 0 and below):
            leaf, upper = self._tree.split(leaf, axis, near)
            others.append(upper)
        return [leaf, *others]

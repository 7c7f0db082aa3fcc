"""What CVXPY's relaxation gives SCIP: a control, repaired by the power flow, and a bound."""

from __future__ import annotations

import time

import numpy as np

from relaxopf.exact.local.newton import better, local_optima, optimise
from relaxopf.exact.scip.referee import Start
from relaxopf.exact.solution import goal
from relaxopf.model.arrays import Floats, Ints, take
from relaxopf.model.branchflow import branch_flow
from relaxopf.model.deadline import Deadline
from relaxopf.model.problem import Problem
from relaxopf.proof.bounds import whole_region
from relaxopf.proof.duality import upper_bound
from relaxopf.proof.intervals import Interval
from relaxopf.proof.sweep import Region, first_box
from relaxopf.relaxations.soc import Relaxed, relax

_KEPT_DUALS = 8
_TAPS_TRIED = 3  # one by one, before the slack voltage is set free


def relaxed_starts(problem: Problem, gap: float, task: tuple[Floats, float]) -> list[Start]:
    """For some rows' winds, within the seconds that they have together.

    Where the relaxation has no optimum, the repair begins from the wind itself.
    """
    (wind_mw, seconds), feeder, began = task, problem.feeder, time.monotonic()
    controls, count, deadline = feeder.controls, len(wind_mw), Deadline.after(seconds)
    control = controls.start(wind_mw)
    taps = local_optima(problem, wind_mw, control, deadline=deadline).tap  # only where each walk begins
    bounds, duals = np.full(count, np.inf), list[Floats]()
    for row in range(count):
        walk = _Walk(problem, wind_mw[[row]], duals[-_KEPT_DUALS:], deadline)
        tap = walk.best_tap(int(taps[row]), gap)
        bounds[row], duals = walk.by_tap.max(), walk.duals
        if tap is not None:
            control[row] = walk.solved[tap].x[branch_flow(feeder).at.u] * feeder.network.base_mva
            taps[row] = tap

    control = controls.clip(control, wind_mw)
    points = optimise(problem, *controls.box(wind_mw), control, taps, deadline=deadline)
    loose = np.flatnonzero(bounds > goal(problem, points.value, gap))
    if len(loose) and len(set(problem.tap_range)) > 1:  # then the relaxation's tap may be the wrong one
        points = better(
            points, loose, local_optima(problem, wind_mw[loose], control[loose], deadline=deadline)
        )[0]
    spent = (time.monotonic() - began) / count
    return [Start(take(points, [row]), float(bounds[row]), spent) for row in range(count)]


class _Walk:
    """One row's relaxation over the taps. A dual vector bounds every tap of every row, so with those of the
    rows before, one solve is often enough. Clarabel's objective is no bound: it can lie a little low."""

    def __init__(self, problem: Problem, wind_mw: Floats, duals: list[Floats], deadline: Deadline) -> None:
        self.problem, self.wind_mw, self.deadline = problem, wind_mw[0], deadline
        self.taps = np.arange(problem.tap_range[0], problem.tap_range[1] + 1)
        whole = take(whole_region(problem, wind_mw), 0 * self.taps)
        self.box = first_box(problem, Region(whole.lo, whole.hi, self.taps, self.taps))
        self.by_tap, self.duals, self.inherited = np.full(len(self.taps), np.inf), duals, list(duals)
        self.solved: dict[int, Relaxed] = {}

    def best_tap(self, guess: int, gap: float) -> int | None:
        """The value is concave in the slack's voltage, so the taps beside the best one decide."""
        for _ in range(_TAPS_TRIED):
            if self._solve(guess, guess) is None:
                break
            best = self._best()
            highest = goal(self.problem, np.array([self.solved[best].objective]), gap / 10)
            self._lower(np.flatnonzero(self.by_tap > highest), self.inherited)
            self.inherited = []
            doubtful = set(self.taps[self.by_tap > highest].tolist()) - self.solved.keys()
            if not doubtful:
                return best
            guess = min(sorted(doubtful), key=lambda tap: abs(tap - best))
        if free := self._solve(*self.problem.tap_range):
            feeder = self.problem.feeder
            above = np.searchsorted(feeder.taps_pu**2, free.x[branch_flow(feeder).at.v0])
            for tap in np.clip([above - 1, above], *self.problem.tap_range).tolist():
                self._solve(tap, tap)
        return self._best() if self.solved else None

    def _best(self) -> int:
        return max(self.solved, key=lambda tap: self.solved[tap].objective)

    def _solve(self, first: int, last: int) -> Relaxed | None:
        if first == last and first in self.solved:
            return self.solved[first]
        found = None if self.deadline.passed else relax(self.problem, self.wind_mw, first, last)
        if found is None:
            return None
        if first == last:
            self.solved[first] = found
        self.duals.append(found.dual)
        self._lower(np.arange(len(self.taps)), [found.dual])
        return found

    def _lower(self, taps: Ints, duals: list[Floats]) -> None:
        """Bound these taps, counted from the first allowed one, by each dual vector."""
        if len(taps) and duals:
            columns = np.tile(taps, len(duals))
            box = Interval(self.box.lo[:, columns], self.box.hi[:, columns])
            bounds = upper_bound(self.problem, box, np.repeat(np.column_stack(duals), len(taps), axis=1))
            self.by_tap[taps] = np.fmin(self.by_tap[taps], bounds.reshape(len(duals), -1).min(axis=0))

"""Optimisation-based bound tightening (OBBT) of one leaf (docs/certificates.md, "How trees are found").

The relaxation errs by the square of each flow's range. For a flow that matters, a dual vector shows how far
it can go before the objective falls below the cutoff, and the rest is split off as a closed leaf.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from relaxopf.exact.tree.flow_tree import FlowLeaf, FlowTree, as_stored
from relaxopf.exact.tree.node_program import NodeProgram
from relaxopf.exact.tuning import TUNING
from relaxopf.model.arrays import Floats
from relaxopf.model.branchflow import branch_flow
from relaxopf.model.lines import loops_of
from relaxopf.model.problem import Feeder
from relaxopf.proof.duality import dual_layout, slopes, upper_bound
from relaxopf.proof.intervals import Interval


def width_prices(feeder: Feeder, dual: Floats) -> Floats:
    """For each variable, about what this vector's bound loses by the square of its range."""
    model = branch_flow(feeder)
    layout, price = dual_layout(model), np.zeros(model.at.size)
    pay = dual[layout.lines].reshape(5, -1)[3:].sum(axis=0)
    if not model.radial:
        loops = loops_of(feeder)
        on_loop = loops.weight * np.abs(dual[layout.loops])
        if not on_loop.all():  # the box is too wide for these loops' cuts, which would be worth much
            on_loop[on_loop == 0] = max(on_loop.max(), pay.max() / np.abs(model.lines.z).max() ** 2)
        on_angle = abs(loops.signs).T @ on_loop
        pay = pay + on_angle * np.abs(model.lines.z) ** 2
        controls = feeder.controls
        if controls.powers <= TUNING.few_powers and len(set(feeder.station_buses)) == controls.stations:
            price[model.at.u] = pay.sum() / controls.powers  # the voltages' enclosure follows these alone
    price[model.at.p] = price[model.at.q] = pay
    return price


class Round:
    """One round on a leaf. ``leaf`` is then what remains open, and ``split_off`` should be closed."""

    def __init__(self, tree: FlowTree, leaf: FlowLeaf, cutoff: float) -> None:
        self.tree, self.leaf, self.cutoff = tree, leaf, cutoff
        self.price = width_prices(tree.problem.feeder, tree.duals[[leaf.dual]][:, 0])
        self.split_off: list[FlowLeaf] = []
        self.error_left = 1.0  # as a share

    def run(self, box: Interval, x: Floats, may_solve: Callable[[], bool]) -> None:
        """``x`` is the relaxation's optimum on the leaf's ``box``."""
        tree, error = self.tree, self.price @ (box.hi - box.lo)[:, 0] ** 2
        self._by_reduced_costs(box, tree.duals[[self.leaf.dual]], stored=self.leaf.dual)
        seen = np.array([-x, x])  # how far the relaxation's points reach either way: no range shrinks past it
        for turn in range(len(x)):
            if fresh := turn % TUNING.solves_a_box == 0:
                box, empty = tree.boxes([self.leaf])
                if empty[0]:
                    return
            lo, hi = box.lo[:, 0], box.hi[:, 0]
            self.error_left = self.price @ (hi - lo) ** 2 / (error or 1)
            gain = self.price * (hi - lo) * np.maximum([-lo, hi] - seen, 0)
            upper, variable = divmod(int(gain.argmax()), len(x))
            if not (gain[upper, variable] > TUNING.worth_a_solve * error and may_solve()):
                return
            if fresh:
                program = NodeProgram(tree.problem, box, self.leaf.branched, self.cutoff)
            answer, seen[upper, variable] = program.furthest(variable, 1 if upper else -1), np.inf
            if answer is None:
                continue
            if answer.x is None:  # nothing reaches the cutoff, as the leaf's next bound will show
                return
            seen = np.maximum(seen, [-answer.x, answer.x])
            self._by_reduced_costs(box, as_stored(answer.dual), flow=variable)

    def _by_reduced_costs(
        self, box: Interval, dual: Floats, stored: int | None = None, flow: int | None = None
    ) -> None:
        """Split off the end of ``flow``, and of any power, that this vector bounds below the cutoff."""
        tree, problem, lo, hi = self.tree, self.tree.problem, box.lo[:, 0], box.hi[:, 0]
        over, slope = upper_bound(problem, box, dual)[0] - self.cutoff, slopes(problem, box, dual)[:, 0]
        with np.errstate(all="ignore"):
            kept = max(over, 0) / np.abs(slope) * (1 + 1e-4) + 1e-5 * (hi - lo)
            end = np.where(slope > 0, hi - kept, lo + kept)
            now = box.meet(self.leaf.within)[:, 0]
            base = problem.feeder.network.base_mva
            powers = problem.feeder.controls.powers
            region = self.leaf.region
            now[tree.model.at.u] = Interval(region.lo[0, :powers] / base, region.hi[0, :powers] / base)
            width, taken = now.hi - now.lo, np.where(slope > 0, end - now.lo, now.hi - end)
            mean_flow = np.sqrt(self.price @ width**2 / self.price.sum())
        least = np.fmax(TUNING.of_control * width, TUNING.of_mean_flow * mean_flow)
        least[: tree.model.at.u.start] = least[tree.model.at.u.stop :] = np.inf
        if flow is not None:
            least[flow] = TUNING.of_flow * width[flow]
        for variable in np.flatnonzero((least < taken) & (taken < width)).tolist():
            stored = tree.duals.add(dual)[0] if stored is None else stored
            lower, upper = tree.split_x(self.leaf, variable, end[variable])
            off, self.leaf = (lower, upper) if slope[variable] > 0 else (upper, lower)
            self.split_off.append(replace(off, dual=stored))

"""Boxes below splits on flows: one line's range tightens its neighbours' (docs/certificates.md, "Boxes")."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse

from relaxopf.model.arrays import Bools, Ints
from relaxopf.model.branchflow import branch_flow, right_side
from relaxopf.model.problem import Feeder, Problem
from relaxopf.proof.intervals import Interval
from relaxopf.proof.linear import IntervalMatrix, linear_map
from relaxopf.proof.sweep import demand_flows, first_box, sweep, tightened
from relaxopf.proof.trees import Region


@dataclass(frozen=True, eq=False)
class _Step:
    """Some buses' balances, each solved for one flow: ``flows = solved @ (x, b)[known]``."""

    flows: Ints
    known: Ints
    solved: IntervalMatrix


@lru_cache(maxsize=8)
def _steps(feeder: Feeder) -> list[_Step]:
    """Each line's flows from the balance at its far end, leaves first; then from its near end, root first."""
    model, buses = branch_flow(feeder), feeder.network.size
    lines, at = model.lines, model.at
    depth = np.zeros(buses, int)
    for line in range(buses - 1):
        depth[lines.down[line]] = depth[lines.up[line]] + 1
    levels = [np.flatnonzero(depth[lines.down[: buses - 1]] == level + 1) for level in range(depth.max())]
    balances = sparse.hstack([model.equations, -sparse.eye_array(model.equations.shape[0])], format="csr")

    def step(level: Ints, bus: Ints) -> _Step:
        flows = np.concatenate([at.p.start + level, at.q.start + level])
        rows = balances[np.concatenate([bus[level], buses + bus[level]])].toarray()
        each = np.arange(len(flows))
        rows *= -rows[each, flows][:, None]  # a flow enters a balance with the factor 1 or -1
        rows[each, flows] = 0
        known = np.flatnonzero(rows.any(axis=0))
        return _Step(flows, known, linear_map(sparse.csr_array(rows[:, known])))

    return [step(level, lines.down) for level in levels[::-1]] + [step(level, lines.up) for level in levels]


def box_within(problem: Problem, region: Region, within: Interval) -> tuple[Interval, Bools]:
    """Encloses every feasible ``x`` of each region that lies ``within``; and which regions have none."""
    feeder, size = problem.feeder, len(within.lo)
    box, empty = tightened(problem, first_box(problem, region).meet(within))
    b = (right_side(branch_flow(feeder), problem) + np.zeros((len(empty), 1))).T
    both, demand = Interval(np.vstack([box.lo, b]), np.vstack([box.hi, b])), demand_flows(problem)
    with np.errstate(all="ignore"):  # an empty box stays empty, whatever is computed from it
        for step in _steps(feeder):
            both[step.flows] = both[step.flows].meet(step.solved @ both[step.known])
        box = both[:size]
        for _ in range(2):
            box = sweep(feeder, demand, box, shrink=True)
    return box, empty | (box.lo > box.hi).any(axis=0)

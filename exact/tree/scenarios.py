"""What a robust row's scenarios add to its tree: leaves in which no control holds, and cuts on the others.

While a tree grows, a scenario is numbered through all rows, and a dual vector has a block for each scenario.
"""

from __future__ import annotations

import numpy as np

from relaxopf.exact.local.points import Points, points_at
from relaxopf.exact.local.problem import LocalProblem
from relaxopf.exact.solution import RowsToProve
from relaxopf.exact.tree.adjoint import dual_vectors
from relaxopf.exact.tuning import TUNING
from relaxopf.model.arrays import Floats, Ints, take
from relaxopf.model.branchflow import branch_flow
from relaxopf.model.operation import operate
from relaxopf.proof.bounds import empty_in, scenario_cut, wind_factors
from relaxopf.proof.certificate import Evidence, Scenarios, Trees, no_scenarios, padded
from relaxopf.proof.duality import Cut, dual_layout
from relaxopf.proof.trees import EMPTY, LEAF, Nodes, Region


def closing_scenario(
    rows: RowsToProve, incumbent: Points, row: Ints, region: Region, *, quick: bool = True
) -> Ints:
    """For each region a scenario of its row in which it is empty; 0 for none.

    ``quick`` allows few sweeps, which miss a limit that is only just broken however small the region.
    """
    found, scenarios = np.zeros(len(row), int), rows.scenarios
    if scenarios is None:
        return found
    # At the incumbent's positions, a scenario is unlikely to rule out a box unless one holds that point back.
    restricted, control = (~incumbent.feasible | incumbent.held_back)[row], incumbent.control[row]
    elsewhere = ((region.lo != control) | (region.hi != control)) & rows.problem.feeder.controls.integer
    holds = ((region.lo <= control) & (control <= region.hi)).all(axis=1) & incumbent.feasible[row]
    worth, count = (restricted | elsewhere.any(axis=1)) & ~holds, scenarios.share.shape[1]
    differs = np.asarray((scenarios.share < 1).any(axis=2) | scenarios.load.any(axis=2))[row] & worth[:, None]
    together = max(TUNING.scenario_boxes // max(len(row), 1), 1)  # of many regions, few are left for the last
    for first in range(1, count, together):
        at, number = np.nonzero(differs[:, first : first + together] & (found == 0)[:, None])
        if len(at):
            place = row[at], first + number
            factors = wind_factors(scenarios.shrink[row[at]], scenarios.share[place])
            few = quick and not restricted[at].any()  # beside the optimum, only a tight box decides
            gone = empty_in(
                rows.problem[row[at]], take(region, at), factors, scenarios.load[place], quick=few
            )
            at, earliest = np.unique(at[gone], return_index=True)
            found[at] = row[at] * count + place[1][gone][earliest]
    return found


def scenario_vectors(local: LocalProblem, points: Points, multipliers: Floats) -> Floats:
    """The blocks of all scenarios but the first, from their ``multipliers`` at each point."""
    assert local.factors is not None
    length = dual_layout(branch_flow(local.problem.feeder)).loops.stop
    blocks = np.zeros((local.scenarios - 1, length, len(points.control)))
    point, block = np.nonzero(multipliers[:, 1:].any(axis=2))
    if len(point):
        there = local.cases[point * local.scenarios + block + 1]
        control = points.control[point] * local.factors[point, block + 1]
        priced = points_at(
            control, operate(there, control, newton=False), multipliers[point, block + 1, None]
        )
        blocks[block, :, point] = dual_vectors(there, priced, np.zeros(len(point))).T
    return blocks.reshape(-1, len(points.control))


def scenario_cuts(rows: RowsToProve, row: Ints, region: Region, blocks: Floats, *, quick: bool) -> list[Cut]:
    """The cuts of those ``blocks`` (scenarios but the first x entries x regions)."""
    assert rows.scenarios is not None
    cuts, scenarios = [], take(rows.scenarios, row)
    for number, block in enumerate(blocks, 1):
        if len(at := np.flatnonzero(block.any(axis=0))):
            factors = wind_factors(scenarios.shrink[at], scenarios.share[at, number])
            load = scenarios.load[at, number]
            cuts.append(scenario_cut(rows.problem[row], region, at, factors, load, block[:, at], quick=quick))
    return cuts


def evidence_of(rows: RowsToProve, nodes: Nodes, vectors: Floats, row: Ints) -> Evidence:
    """Finished trees as a certificate holds them. ``vectors`` (cited x blocks x entries) belong to the rows
    ``row``. Blocks of zeros are left out, and only the distinct scenarios that are named get a number."""
    blocks, priced, empty = vectors.shape[1], nodes.axis == LEAF, (nodes.axis == EMPTY) & (nodes.link > 0)
    vector, block = np.nonzero(vectors.any(axis=2) | (np.arange(blocks) == 0))
    nodes.link[priced] = np.flatnonzero(block == 0)[nodes.link[priced]]
    dual_scenario = np.where(block > 0, row[vector] * blocks + block, 0)
    scenarios = no_scenarios(rows.problem.feeder)
    named = np.r_[nodes.link[empty], dual_scenario[block > 0]]
    if rows.scenarios is not None and len(named):
        place = np.divmod(named, rows.scenarios.share.shape[1])
        share, load = rows.scenarios.share[place], padded(rows.scenarios.load[place], scenarios.load.shape[1])
        _, first, number = np.unique(
            np.hstack([share, load.real, load.imag]), axis=0, return_index=True, return_inverse=True
        )
        nodes.link[empty], dual_scenario[block > 0] = np.split(number.ravel() + 1, [empty.sum()])
        scenarios = Scenarios(share[first], load[first])
    shrink = np.ones_like(rows.wind_mw) if rows.scenarios is None else rows.scenarios.shrink
    trees = Trees(np.arange(len(shrink)), rows.wind_mw, shrink)
    return Evidence(trees, nodes, vectors[vector, block], scenarios, dual_scenario)

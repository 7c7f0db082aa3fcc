"""What a safe row's scenarios add to its tree: leaves in which no control holds, and cuts on the others.

While a tree grows, a scenario is numbered through all rows, and a dual vector has a block for each scenario.
"""

from __future__ import annotations

import numpy as np

from relaxopf.exact.local.newton import Points, points_at
from relaxopf.exact.solution import RowScenarios, padded
from relaxopf.exact.tree.adjoint import dual_vectors
from relaxopf.model.arrays import Floats, Ints, take
from relaxopf.model.branchflow import branch_flow
from relaxopf.model.operation import operate
from relaxopf.model.problem import Feeder, Problem
from relaxopf.proof.bounds import empty_in, scenario_cut, scenario_loads, wind_factors
from relaxopf.proof.certificate import Scenarios, no_scenarios
from relaxopf.proof.duality import Cut, dual_layout
from relaxopf.proof.sweep import Region
from relaxopf.proof.trees import EMPTY, Nodes


def closing_scenario(
    problem: Problem,
    scenarios: RowScenarios | None,
    best: Points,
    row: Ints,
    region: Region,
    *,
    quick: bool = True,
) -> Ints:
    """For each region a scenario of its row in which it is empty, numbered through all rows; 0 for none.

    ``quick`` allows few sweeps, which miss a limit that is only just broken however small the region.
    """
    found = np.zeros(len(row), int)
    if scenarios is None:
        return found
    # At the best point's tap, a scenario is unlikely to rule out a box unless one holds that point back.
    restricted = ~best.feasible | best.elsewhere.reshape(len(best.tap), -1).any(axis=1)
    worth = restricted[row] | (region.first_tap != best.tap[row]) | (region.last_tap != best.tap[row])
    count = scenarios.share.shape[1]
    for number in range(1, count):
        share, load = scenarios.share[row, number], scenarios.load[row, number]
        if len(rest := np.flatnonzero(worth & (found == 0) & ((share < 1).any(axis=1) | load.any(axis=1)))):
            factors = wind_factors(scenarios.shrink[row[rest]], share[rest])
            few = quick and not restricted[row[rest]].any()  # beside the optimum, only a tight box decides
            gone = rest[empty_in(problem, take(region, rest), factors, load[rest], quick=few)]
            found[gone] = row[gone] * count + number
    return found


def scenario_vectors(
    problem: Problem, scenarios: RowScenarios, points: Points, multipliers: Floats
) -> Floats:
    """The blocks of all scenarios but the first, from their ``multipliers`` at each point."""
    feeder, count = problem.feeder, len(points.tap)
    blocks = np.zeros((multipliers.shape[1] - 1, dual_layout(branch_flow(feeder)).loops.stop, count))
    point, block = np.nonzero(multipliers[:, 1:].any(axis=2))
    if len(point):
        factors = wind_factors(scenarios.shrink[point], scenarios.share[point, block + 1])
        load, tap = scenarios.load[point, block + 1], points.tap[point]
        there = problem.with_loads(scenario_loads(problem, load)) if load.any() else problem
        control = points.control[point] * feeder.controls.factors(factors)
        state = operate(there, control, feeder.taps_pu[tap], newton=False)
        priced = points_at(control, tap, state, multipliers[point, block + 1, None])
        blocks[block, :, point] = dual_vectors(there, priced, np.zeros(len(point))).T
    return blocks.reshape(-1, count)


def scenario_cuts(
    problem: Problem, scenarios: RowScenarios, region: Region, blocks: Floats, *, quick: bool
) -> list[Cut]:
    """The cuts of those ``blocks`` (scenarios but the first x entries x regions)."""
    cuts = []
    for number, block in enumerate(blocks, 1):
        if len(at := np.flatnonzero(block.any(axis=0))):
            factors = wind_factors(scenarios.shrink[at], scenarios.share[at, number])
            load = scenarios.load[at, number]
            cuts.append(scenario_cut(problem, region, at, factors, load, block[:, at], quick=quick))
    return cuts


def cited(feeder: Feeder, scenarios: RowScenarios | None, nodes: Nodes, dual_scenario: Ints) -> Scenarios:
    """The distinct scenarios that the empty leaves and the vectors name. Both get numbers among those."""
    none, empty = no_scenarios(feeder), (nodes.axis == EMPTY) & (nodes.link > 0)
    named = np.r_[nodes.link[empty], dual_scenario[dual_scenario > 0]]
    if scenarios is None or not len(named):
        return none
    place = np.divmod(named, scenarios.share.shape[1])
    share, load = scenarios.share[place], padded(scenarios.load[place], none.load.shape[1])
    lines = np.hstack([share, load.real, load.imag])
    _, first, position = np.unique(lines, axis=0, return_index=True, return_inverse=True)
    nodes.link[empty], dual_scenario[dual_scenario > 0] = np.split(position.ravel() + 1, [empty.sum()])
    return Scenarios(share[first], load[first])

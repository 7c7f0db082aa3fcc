"""What a certificate's trees prove. The solver and the checker both call this."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from relaxopf.model.arrays import Bools, Complexes, Floats, Ints, take
from relaxopf.model.branchflow import branch_flow
from relaxopf.model.problem import Feeder, Problem
from relaxopf.proof.certificate import MAX_CUTS, Scenarios, Trees
from relaxopf.proof.duality import Cut, feasibility_cut, upper_bound
from relaxopf.proof.flows import box_within
from relaxopf.proof.intervals import Interval, outward
from relaxopf.proof.sweep import Region, first_box, swept_box
from relaxopf.proof.trees import EMPTY, LEAF, Nodes, walk

_BATCH_ENTRIES = 60_000  # keeps the arrays of a batch in the processor's cache


def batch_size(feeder: Feeder) -> int:
    return max(_BATCH_ENTRIES // branch_flow(feeder).at.size, 32)


def batches(feeder: Feeder, index: Ints) -> Iterator[Ints]:
    size = batch_size(feeder)
    return (index[start : start + size] for start in range(0, len(index), size))


def whole_region(problem: Problem, wind_mw: Floats) -> Region:
    """Every control that the wind allows, and every tap that the problem does."""
    first, last = (np.full(len(wind_mw), tap) for tap in problem.tap_range)
    return Region(*problem.feeder.controls.box(wind_mw), first, last)


def wind_factors(shrink: Floats, share: Floats) -> Floats:
    """What multiplies each station's wind in a scenario: from ``shrink`` to 1, whatever the rounding."""
    return np.where(share >= 1, 1.0, np.clip(shrink + share * (1 - shrink), shrink, 1))


def scenario_loads(problem: Problem, load: Complexes) -> Complexes:
    """Each bus's load in MVA, for errors from -1 to 1. It stays inside the demand's box when rounded."""
    error = problem.feeder.demand_error * (1 - 1e-9)
    return problem.load_p_mw * (1 + error * load.real) + 1j * problem.load_q_mvar * (1 + error * load.imag)


def in_scenario(problem: Problem, region: Region, factors: Floats, load: Complexes) -> tuple[Problem, Region]:
    """What each region's controls become in its scenario, given by its winds' factors and its load."""
    factor = problem.feeder.controls.factors(factors)
    scaled, same = outward(region.lo * factor, region.hi * factor), factor == 1
    region = replace(region, lo=np.where(same, region.lo, scaled.lo), hi=np.where(same, region.hi, scaled.hi))
    return problem.with_loads(scenario_loads(problem, load)) if load.any() else problem, region


def empty_in(problem: Problem, region: Region, factors: Floats, load: Complexes, *, quick: bool) -> Bools:
    """Which regions hold no control that is feasible in their scenario."""
    return swept_box(*in_scenario(problem, region, factors, load), quick=quick)[1]


def scenario_cut(
    problem: Problem, region: Region, at: Ints, factors: Floats, load: Complexes, dual: Floats, *, quick: bool
) -> Cut:
    """For the regions ``at``, a cut that holds for each control that is feasible in the scenario; for the
    others, ``0 >= 0``. ``factors``, ``load`` and ``dual`` have a line or column for each of ``at``."""
    there, scaled = in_scenario(problem, take(region, at), factors, load)
    box, factor = swept_box(there, scaled, quick=quick)[0], problem.feeder.controls.factors(factors).T
    own, cut = (
        feasibility_cut(there, box, dual, factor),
        Cut(np.zeros(region.lo.T.shape), np.zeros(len(region.lo))),
    )
    cut.slope[:, at], cut.constant[at] = own.slope, own.constant
    return cut


def cut_variables(feeder: Feeder) -> int:
    """A tree may cut the flows, voltages and currents: all of ``x`` before the control."""
    return branch_flow(feeder).at.u.start


def tree_bounds(
    problem: Problem,
    trees: Trees,
    nodes: Nodes,
    duals: Floats,
    goal: Floats,
    scenarios: Scenarios | None = None,
    dual_scenario: Ints | None = None,
) -> Floats:
    """Each tree's bound: ``-inf`` if it proves infeasibility, NaN if it is malformed.

    A leaf's box is tightened only while its bound is above the tree's ``goal``. With ``scenarios``
    the bound is a safe table's: it covers only the controls that hold in them too. A leaf's vector
    is then followed by its scenarios' vectors, whose numbers are in ``dual_scenario``.
    """
    feeder, scenarios = problem.feeder, scenarios if scenarios is not None and _in_range(scenarios) else None
    leaves = walk(nodes, trees.root, whole_region(problem, trees.wind_mw), cut_variables(feeder))
    kind, link, below_cut = nodes.axis[leaves.node], nodes.link[leaves.node], leaves.last_side >= 0
    priced, own = (kind == LEAF) & (link >= 0) & (link < len(duals)), (kind == EMPTY) & (link == 0)
    bound = np.full(len(link), np.inf)

    def still_open(among: Bools) -> Iterator[Ints]:
        return batches(feeder, np.flatnonzero(among & ~(bound <= goal[leaves.tree])))

    def vectors(index: Ints) -> Floats:
        return duals[index].T.astype(float, order="C")

    def cuts(part: Ints, quick: bool) -> Iterator[Cut]:
        if scenarios is None or dual_scenario is None:
            return
        at, region = np.arange(len(part)), take(leaves.region, part)
        for step in range(1, MAX_CUTS + 1):
            at = at[link[part[at]] + step < len(duals)]
            number = dual_scenario[link[part[at]] + step]
            at, number = (own[(number > 0) & (number <= len(scenarios.share))] for own in (at, number))
            if not len(at):
                return
            named, dual = take(scenarios, number - 1), vectors(link[part[at]] + step)
            factors = wind_factors(trees.shrink[leaves.tree[part[at]]], named.share)
            yield scenario_cut(problem, region, at, factors, named.load, dual, quick=quick)

    def lower(part: Ints, box: Interval, empty: Bools, quick: bool | None = None) -> None:
        """Without ``quick``, the scenarios' vectors are left out."""
        if len(at := np.flatnonzero(priced[part])):
            box, added = (
                box if len(at) == len(part) else box[:, at],
                [] if quick is None else [*cuts(part[at], quick)],
            )
            value = upper_bound(problem, box, vectors(link[part[at]]), added)
            bound[part[at]] = np.minimum(bound[part[at]], value)
        bound[part[empty]] = -np.inf

    # From cheap boxes to tight ones. Each holds every feasible point of its leaf.
    for part in batches(feeder, np.flatnonzero(priced & ~below_cut)):
        lower(part, first_box(problem, take(leaves.region, part)), np.zeros(len(part), bool))
    efforts = (True, False) if branch_flow(feeder).radial else (False,)
    for quick in efforts:
        for part in still_open((priced | own) & ~below_cut):
            lower(part, *swept_box(problem, take(leaves.region, part), quick=quick), quick)
    for part in still_open((priced | own) & below_cut):
        within = leaves.sides.limits(leaves.last_side[part], branch_flow(feeder).at.size)
        lower(part, *box_within(problem, take(leaves.region, part), within))

    # A cut on a variable speaks of the row's own state, so it says nothing of a scenario's.
    if scenarios is not None:
        for quick in efforts:
            for part in still_open((kind == EMPTY) & (link > 0) & (link <= len(scenarios.share))):
                named, region = take(scenarios, link[part] - 1), take(leaves.region, part)
                factors = wind_factors(trees.shrink[leaves.tree[part]], named.share)
                bound[part[empty_in(problem, region, factors, named.load, quick=quick)]] = -np.inf

    result = np.full(len(trees.root), -np.inf)
    np.maximum.at(result, leaves.tree, bound)
    sound = (trees.wind_mw >= 0) & (trees.wind_mw < np.inf) & (trees.shrink >= 0) & (trees.shrink <= 1)
    return np.where(leaves.whole & sound.all(axis=1), result, np.nan)


def _in_range(scenarios: Scenarios) -> bool:
    parts = (2 * scenarios.share - 1, scenarios.load.real, scenarios.load.imag)
    return all((np.abs(part) <= 1).all() for part in parts)

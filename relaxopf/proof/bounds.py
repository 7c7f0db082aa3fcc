"""What a certificate's trees prove of a feeder's rows. The solver and the checker both call this."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from relaxopf.model.arrays import Bools, Complexes, Floats, Ints, take
from relaxopf.model.branchflow import branch_flow
from relaxopf.model.problem import Feeder, Problem
from relaxopf.proof.certificate import MAX_CUTS, Evidence, Scenarios
from relaxopf.proof.duality import Cut, feasibility_cut, upper_bound
from relaxopf.proof.flows import box_within
from relaxopf.proof.intervals import Interval, outward
from relaxopf.proof.sweep import first_box, swept_box
from relaxopf.proof.trees import EMPTY, LEAF, Region, tree_bounds, walk

_BATCH_ENTRIES = 60_000  # keeps the arrays of a batch in the processor's cache


def batch_size(feeder: Feeder) -> int:
    return max(_BATCH_ENTRIES // branch_flow(feeder).at.size, 32)


def batches(feeder: Feeder, index: Ints) -> Iterator[Ints]:
    size = batch_size(feeder)
    return (index[start : start + size] for start in range(0, len(index), size))


def whole_region(problem: Problem, wind_mw: Floats) -> Region:
    """Every control that the wind and the problem allow."""
    return Region(*problem.box(wind_mw))


def wind_factors(shrink: Floats, share: Floats) -> Floats:
    """What multiplies each station's wind in a scenario: from ``shrink`` to 1, whatever the rounding."""
    return np.where(share >= 1, 1.0, np.clip(shrink + share * (1 - shrink), shrink, 1))


def scenario_loads(problem: Problem, load: Complexes) -> Complexes | None:
    """Each bus's load in MVA, for errors from -1 to 1; None if all are 0. It stays inside the demand's box
    when rounded."""
    if not load.any():
        return None
    error = problem.feeder.demand_error * (1 - 1e-9)
    return problem.load_p_mw * (1 + error * load.real) + 1j * problem.load_q_mvar * (1 + error * load.imag)


def in_scenario(problem: Problem, region: Region, factors: Floats, load: Complexes) -> tuple[Problem, Region]:
    """What each region's controls become in its scenario, given by its winds' factors and its load."""
    factor = problem.feeder.controls.factors(factors)
    scaled, same = outward(region.lo * factor, region.hi * factor), factor == 1
    region = Region(np.where(same, region.lo, scaled.lo), np.where(same, region.hi, scaled.hi))
    return problem.with_loads(scenario_loads(problem, load)), region


def empty_in(problem: Problem, region: Region, factors: Floats, load: Complexes, *, quick: bool) -> Bools:
    """Which regions hold no control that is feasible in their scenario."""
    return swept_box(*in_scenario(problem, region, factors, load), quick=quick)[1]


def scenario_cut(
    problem: Problem, region: Region, at: Ints, factors: Floats, load: Complexes, dual: Floats, *, quick: bool
) -> Cut:
    """For the regions ``at``, a cut that holds for each control that is feasible in the scenario; for the
    others, ``0 >= 0``. ``factors``, ``load`` and ``dual`` have a line or column for each of ``at``."""
    controls = problem.feeder.controls
    there, scaled = in_scenario(problem[at], take(region, at), factors, load)
    box, factor = swept_box(there, scaled, quick=quick)[0], controls.factors(factors).T[: controls.powers]
    found = feasibility_cut(there, box, dual, factor)
    cut = Cut(np.zeros((controls.powers, len(region.lo))), np.zeros(len(region.lo)))
    cut.slope[:, at], cut.constant[at] = found.slope, found.constant
    return cut


def split_variables(feeder: Feeder) -> int:
    """A tree may split the flows, voltages and currents: all of ``x`` before the control."""
    return branch_flow(feeder).at.u.start


def proved_bounds(problem: Problem, evidence: Evidence, cutoff: Floats, *, robust: bool = False) -> Floats:
    """Each tree's bound: ``-inf`` if it proves infeasibility, NaN if it is malformed.

    A leaf's box is tightened only while its bound is above the tree's ``cutoff``. A ``robust`` bound is a
    safe table's: it covers only the controls that hold in the evidence's scenarios too. In a batch, each
    tree is a case.
    """
    check, trees = _Check(problem, evidence, cutoff, robust and _in_range(evidence.scenarios)), evidence.trees
    below_split = check.leaves.last_side >= 0
    bounded = check.priced | ((check.kind == EMPTY) & (check.link == 0))
    efforts = (True, False) if branch_flow(problem.feeder).radial else (False,)

    # From cheap boxes to tight ones. Each holds every feasible point of its leaf. Where a power had to be
    # split, the first box is seldom enough, so it comes last there.
    for part in batches(problem.feeder, np.flatnonzero(check.priced & ~below_split & ~check.narrowed)):
        check.by_vectors(part, first_box(*check.case(part)))
    for quick in efforts:
        for part in check.still_open(bounded & ~below_split):
            check.on_box(part, *swept_box(*check.case(part), quick=quick), check.cuts(part, quick))
    for part in check.still_open(check.priced & ~below_split & check.narrowed):
        check.by_vectors(part, first_box(*check.case(part)))
    for part in check.still_open(bounded & below_split):
        within = check.leaves.sides.limits(check.leaves.last_side[part], branch_flow(problem.feeder).at.size)
        check.on_box(part, *box_within(*check.case(part), within))

    # A split on a variable speaks of the row's own state, so it says nothing of a scenario's.
    for quick in efforts:
        for part in check.still_open((check.kind == EMPTY) & check.names_scenario(check.link)):
            empty = empty_in(*check.case(part), *check.scenario(part, check.link[part]), quick=quick)
            check.bound[part[empty]] = -np.inf

    sound = (trees.wind_mw >= 0) & (trees.wind_mw < np.inf) & (trees.shrink >= 0) & (trees.shrink <= 1)
    return np.where(sound.all(axis=1), tree_bounds(check.leaves, check.bound), np.nan)


class _Check:
    """The leaves of some trees, and the lowest bound that has been proved for each. A ``part`` lists some."""

    def __init__(self, problem: Problem, evidence: Evidence, cutoff: Floats, robust: bool) -> None:
        self.problem, self.evidence, self.cutoff, self.robust = problem, evidence, cutoff, robust
        feeder, trees, nodes = problem.feeder, evidence.trees, evidence.nodes
        region = whole_region(problem, trees.wind_mw)
        self.leaves = walk(nodes, trees.root, region, feeder.controls.integer, split_variables(feeder))
        self.kind, self.link = nodes.axis[self.leaves.node], nodes.link[self.leaves.node]
        self.priced = (self.kind == LEAF) & (self.link >= 0) & (self.link < len(evidence.duals))
        self.bound, whole = np.full(len(self.link), np.inf), take(region, self.leaves.tree)
        differs = (self.leaves.region.lo != whole.lo) | (self.leaves.region.hi != whole.hi)
        self.narrowed = differs[:, : feeder.controls.powers].any(axis=1)

    def still_open(self, among: Bools) -> Iterator[Ints]:
        is_open = ~(self.bound <= self.cutoff[self.leaves.tree])
        return batches(self.problem.feeder, np.flatnonzero(among & is_open))

    def case(self, part: Ints) -> tuple[Problem, Region]:
        return self.problem[self.leaves.tree[part]], take(self.leaves.region, part)

    def names_scenario(self, number: Ints) -> Bools:
        return (number > 0) & (number <= len(self.evidence.scenarios.share)) & self.robust

    def scenario(self, part: Ints, number: Ints) -> tuple[Floats, Complexes]:
        """The winds' factors and the load of one scenario a leaf."""
        named = take(self.evidence.scenarios, number - 1)
        return wind_factors(self.evidence.trees.shrink[self.leaves.tree[part]], named.share), named.load

    def on_box(self, part: Ints, box: Interval, empty: Bools, cuts: Sequence[Cut] = ()) -> None:
        self.by_vectors(part, box, cuts)
        self.bound[part[empty]] = -np.inf

    def by_vectors(self, part: Ints, box: Interval, cuts: Sequence[Cut] = ()) -> None:
        """``box`` is for the whole part, and ``cuts`` for those of it that cite a vector."""
        priced = part[self.priced[part]]
        if len(priced):
            box = box if len(priced) == len(part) else box[:, self.priced[part]]
            problem, vectors = self.problem[self.leaves.tree[priced]], self._vectors(self.link[priced])
            self.bound[priced] = np.minimum(self.bound[priced], upper_bound(problem, box, vectors, cuts))

    def cuts(self, part: Ints, quick: bool) -> list[Cut]:
        """Those of the scenarios' vectors that follow each leaf's own."""
        part, numbers, cuts = part[self.priced[part]], self.evidence.dual_scenario, []
        at = np.arange(len(part) if self.robust else 0)
        for step in range(1, MAX_CUTS + 1):
            at = at[self.link[part[at]] + step < len(numbers)]
            at = at[self.names_scenario(numbers[self.link[part[at]] + step])]
            if not len(at):
                break
            index = self.link[part[at]] + step
            factors, load = self.scenario(part[at], numbers[index])
            cuts.append(scenario_cut(*self.case(part), at, factors, load, self._vectors(index), quick=quick))
        return cuts

    def _vectors(self, index: Ints) -> Floats:
        return self.evidence.duals[index].T.astype(float, order="C")


def _in_range(scenarios: Scenarios) -> bool:
    parts = (2 * scenarios.share - 1, scenarios.load.real, scenarios.load.imag)
    return all((np.abs(part) <= 1).all() for part in parts)

"""What is known of each row while a table is solved, before it is published."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from relaxopf.exact.local.points import Points
from relaxopf.exact.local.problem import LocalProblem
from relaxopf.exact.tuning import TUNING
from relaxopf.model.arrays import Bools, Complexes, Floats, Ints, Texts, join, put, take, texts
from relaxopf.model.branchflow import branch_flow
from relaxopf.model.problem import Problem
from relaxopf.proof.bounds import proved_bounds, scenario_loads, wind_factors
from relaxopf.proof.certificate import Evidence, Trees, join_evidence, no_scenarios
from relaxopf.proof.duality import dual_layout, dual_size
from relaxopf.proof.trees import EMPTY, LEAF, Region, no_nodes
from relaxopf.search.log import PhaseLog


@dataclass(frozen=True, eq=False)
class RowScenarios:
    """Winds and demands at which a robust control must hold; the first is the row itself."""

    shrink: Floats  # rows x stations: the lowest wind of the cell over the row's
    share: Floats  # rows x scenarios x stations, as in ``Scenarios``
    load: Complexes  # rows x scenarios x buses; without a demand error, no columns

    def added_to(self, local: LocalProblem) -> LocalProblem:
        problem, factors = local.problem, wind_factors(self.shrink[:, None], self.share)
        loads = scenario_loads(problem, self.load.transpose(1, 0, 2))
        loads = None if loads is None else loads.transpose(1, 0, 2)
        return replace(local, factors=problem.feeder.controls.factors(factors), loads=loads)


@dataclass(frozen=True, eq=False)
class RowsToProve:
    """What a search for trees is given, one line a row."""

    problem: Problem
    wind_mw: Floats
    incumbent: Points
    gap: float
    scenarios: RowScenarios | None = None

    def single(self, row: int) -> RowsToProve:
        scenarios = self.scenarios and take(self.scenarios, [row])
        return RowsToProve(
            self.problem[row], self.wind_mw[[row]], take(self.incumbent, [row]), self.gap, scenarios
        )

    def local(self, row: Ints, region: Region) -> LocalProblem:
        """The search for a control of each of these rows, within its line of ``region``."""
        local = LocalProblem(self.problem[row], region.lo, region.hi)
        return local if self.scenarios is None else take(self.scenarios, row).added_to(local)


@dataclass(frozen=True, eq=False)
class Trial:
    """What it returns: one tree a row."""

    evidence: Evidence
    incumbent: Points
    closed: Bools  # whether it meets the gap
    timed_out: Bools


@dataclass(frozen=True, eq=False)
class Bounds:
    """One line a row. ``inf`` is no bound; ``-inf`` is infeasibility."""

    tree: Ints  # -1 for none
    proved: Floats  # by that tree
    claimed: Floats  # by SCIP
    warm_start: Texts
    note: Texts
    nodes: Floats  # of SCIP's search; NaN if it was not asked
    contradiction: Bools
    timed_out: Bools  # the time limit ended a search


@dataclass(frozen=True, eq=False)
class Solution:
    wind_mw: Floats
    incumbent: Points
    bounds: Bounds
    evidence: Evidence

    def part(self, rows: Ints | slice) -> Solution:
        return Solution(
            self.wind_mw[rows], take(self.incumbent, rows), take(self.bounds, rows), self.evidence
        )


def unproved(problem: Problem, wind_mw: Floats, incumbent: Points) -> Solution:
    count = len(wind_mw)
    bounds = Bounds(
        np.full(count, -1),
        np.full(count, np.inf),
        np.full(count, np.inf),
        texts([""] * count),
        texts([""] * count),
        np.full(count, np.nan),
        np.zeros(count, bool),
        np.zeros(count, bool),
    )
    trees = Trees(np.zeros(0, int), wind_mw[:0], wind_mw[:0])
    evidence = Evidence(
        trees,
        no_nodes(),
        np.zeros((0, dual_size(branch_flow(problem.feeder))), np.float32),
        no_scenarios(problem.feeder),
        np.zeros(0, int),
    )
    return Solution(wind_mw, incumbent, bounds, evidence)


def is_open(problem: Problem, solution: Solution, gap: float) -> Bools:
    """Rows that no tree closes yet."""
    return ~(
        solution.bounds.proved <= problem.cutoff(solution.incumbent.value, TUNING.closed_gap_share * gap)
    )


def out_of_time(solution: Solution, rows: Ints) -> Solution:
    """Mark the rows whose search the time limit ended."""
    timed_out = solution.bounds.timed_out.copy()
    timed_out[rows] = True
    return replace(solution, bounds=replace(solution.bounds, timed_out=timed_out))


def checked(rows: RowsToProve, trial: Trial) -> tuple[Trial, Floats]:
    """The bounds as the checker will find them; dual vectors go to single precision if that loses nothing."""
    log, duals = PhaseLog("check"), trial.evidence.duals
    cutoff = rows.problem.cutoff(trial.incumbent.value, TUNING.stored_gap_share * rows.gap)
    with np.errstate(over="ignore"):
        candidates = [duals] if duals.dtype == np.float32 else [duals.astype(np.float32), duals]
    for duals in candidates:
        evidence = replace(trial.evidence, duals=duals)
        bounds = proved_bounds(rows.problem, evidence, cutoff, robust=True)
        if (bounds <= cutoff)[trial.closed].all():
            break
    bounds = np.where(np.isnan(bounds), np.inf, bounds)
    log.rows(rows.problem, rows.wind_mw, len(evidence.nodes.axis), trial.incumbent.value, bounds)
    return replace(trial, evidence=evidence), bounds


def join_trials(trials: list[Trial]) -> Trial:
    evidence, incumbent, closed, timed_out = zip(*(vars(trial).values() for trial in trials), strict=True)
    return Trial(
        join_evidence(list(evidence)), join(incumbent), np.concatenate(closed), np.concatenate(timed_out)
    )


def adopt(solution: Solution, evidence: Evidence, proved: Floats, rows: Ints, tree: Ints) -> Solution:
    """Add checked trees; each of ``rows`` takes its ``tree`` among them if that lowers its bound."""
    lower = proved[tree] < solution.bounds.proved[rows]
    offer = replace(
        take(solution.bounds, rows), tree=tree + len(solution.evidence.trees.root), proved=proved[tree]
    )
    bounds = put(solution.bounds, rows[lower], take(offer, lower))
    return replace(solution, bounds=bounds, evidence=join_evidence([solution.evidence, evidence]))


def concatenate(parts: list[Solution]) -> Solution:
    bounds, trees = [], 0
    for part in parts:
        bounds.append(replace(part.bounds, tree=np.where(part.bounds.tree < 0, -1, part.bounds.tree + trees)))
        trees += len(part.evidence.trees.root)
    wind_mw = np.concatenate([part.wind_mw for part in parts])
    incumbent = join([part.incumbent for part in parts])
    return Solution(wind_mw, incumbent, join(bounds), join_evidence([part.evidence for part in parts]))


def pruned(problem: Problem, evidence: Evidence, row_tree: Ints) -> tuple[Evidence, Ints]:
    """Without the trees that no row cites, nor their nodes, dual vectors and scenarios."""
    cited = np.unique(row_tree[row_tree >= 0])
    if len(cited) == len(evidence.trees.root):
        return evidence, row_tree
    trees, kept = take(evidence.trees, cited), np.zeros(len(evidence.nodes.axis), bool)
    level = trees.root
    while len(level):
        kept[level] = True
        lower = evidence.nodes.link[level[evidence.nodes.axis[level] >= 0]]
        level = np.concatenate([lower, lower + 1])
    nodes, number = take(evidence.nodes, kept), np.cumsum(kept) - 1
    link, priced, named = nodes.link, nodes.axis == LEAF, (nodes.axis == EMPTY) & (nodes.link > 0)
    link[nodes.axis >= 0] = number[link[nodes.axis >= 0]]
    leaf_of = np.cumsum(evidence.dual_scenario == 0)  # alike for a row's vector and its scenarios'
    vectors = np.flatnonzero(np.bincount(leaf_of[link[priced]], minlength=len(leaf_of) + 1)[leaf_of])
    link[priced], dual_scenario = np.searchsorted(vectors, link[priced]), evidence.dual_scenario[vectors]
    scenarios = np.unique(np.r_[0, link[named], dual_scenario])
    link[named], dual_scenario = (
        np.searchsorted(scenarios, numbers) for numbers in (link[named], dual_scenario)
    )

    duals, lengths = evidence.duals[vectors], dual_layout(branch_flow(problem.feeder)).lengths
    length = next(length for length in lengths if not duals[:, length:].any())
    trees = replace(trees, root=number[trees.root])
    named_scenarios = take(evidence.scenarios, scenarios[1:] - 1)
    evidence = Evidence(trees, nodes, duals[:, :length], named_scenarios, dual_scenario)
    return evidence, np.where(row_tree < 0, -1, np.searchsorted(cited, row_tree))

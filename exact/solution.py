"""What is known of each row while a table is solved, before it is published."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from relaxopf.exact.local.newton import Points
from relaxopf.exact.local.step import Task
from relaxopf.model.arrays import Bools, Complexes, Floats, Ints, Texts, join, put, take, texts
from relaxopf.model.branchflow import branch_flow
from relaxopf.model.problem import Problem
from relaxopf.proof.bounds import scenario_loads, tree_bounds, wind_factors
from relaxopf.proof.certificate import Scenarios, Trees, no_scenarios
from relaxopf.proof.duality import dual_layout, dual_size
from relaxopf.proof.trees import EMPTY, LEAF, Nodes, append_nodes, no_nodes

TREE_SHARE = 0.9
"""A box is closed within this share of the gap. The rest leaves room for storing and checking the proof."""


@dataclass(frozen=True, eq=False)
class Evidence:
    trees: Trees
    nodes: Nodes
    duals: Floats
    scenarios: Scenarios
    dual_scenario: Ints


@dataclass(frozen=True, eq=False)
class Proof:
    """What a search returns: one tree a row."""

    evidence: Evidence
    closed: Bools  # whether it meets the gap
    timed_out: bool


@dataclass(frozen=True, eq=False)
class RowScenarios:
    """Winds and demands at which the control of a safe table must hold; the first is the row itself."""

    shrink: Floats  # rows x stations: the lowest wind of the cell over the row's
    share: Floats  # rows x scenarios x stations, as in ``Scenarios``
    load: Complexes  # rows x scenarios x buses; without a demand error, no columns

    def task(self, problem: Problem, lo: Floats, hi: Floats) -> Task:
        local = self.for_local(problem)
        return Task(lo, hi, local["scenarios"], None, local.get("loads"), None)

    def for_local(self, problem: Problem) -> dict[str, Any]:
        """As keywords of the local search."""
        factors = problem.feeder.controls.factors(wind_factors(self.shrink[:, None], self.share))
        return {"scenarios": factors} | (
            {"loads": scenario_loads(problem, self.load)} if self.load.any() else {}
        )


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
    best: Points
    bounds: Bounds
    evidence: Evidence


def unproved(problem: Problem, wind_mw: Floats, best: Points) -> Solution:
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
    return Solution(wind_mw, best, bounds, evidence)


def goal(problem: Problem, value: Floats, gap: float) -> Floats:
    """The highest bound that meets ``gap`` for a point of this value (``-inf`` for no point)."""
    return value + gap * problem.gap_scale(np.where(np.isfinite(value), value, 0))


def is_open(problem: Problem, solution: Solution, gap: float) -> Bools:
    """Rows that no tree closes yet."""
    return ~(solution.bounds.proved <= goal(problem, solution.best.value, 0.99 * gap))


def out_of_time(solution: Solution, rows: Ints) -> Solution:
    """Mark the rows whose search the time limit ended."""
    timed_out = solution.bounds.timed_out.copy()
    timed_out[rows] = True
    return replace(solution, bounds=replace(solution.bounds, timed_out=timed_out))


def checked(problem: Problem, proof: Proof, best: Points, gap: float) -> tuple[Evidence, Floats]:
    """The bounds as the checker will find them; dual vectors go to single precision if that loses nothing."""
    evidence, goals = proof.evidence, goal(problem, best.value, 0.98 * gap)
    with np.errstate(over="ignore"):
        candidates = [evidence.duals.astype(np.float32, copy=False)]
    if evidence.duals.dtype != np.float32:
        candidates.append(evidence.duals)
    for duals in candidates:
        bounds = tree_bounds(
            problem, evidence.trees, evidence.nodes, duals, goals, evidence.scenarios, evidence.dual_scenario
        )
        if (bounds <= goals)[proof.closed].all():
            break
    return replace(evidence, duals=duals), np.where(np.isnan(bounds), np.inf, bounds)


def adopt(solution: Solution, offers: list[tuple[Evidence, Floats]], rows: Ints, tree: Ints) -> Solution:
    """Add checked trees; each of ``rows`` takes its ``tree`` among them if that lowers its bound."""
    proved = np.concatenate([bounds for _, bounds in offers])[tree]
    lower = proved < solution.bounds.proved[rows]
    offer = replace(take(solution.bounds, rows), tree=tree + len(solution.evidence.trees.root), proved=proved)
    bounds = put(solution.bounds, rows[lower], take(offer, lower))
    return replace(
        solution, bounds=bounds, evidence=_together([solution.evidence, *(own for own, _ in offers)])
    )


def concatenate(parts: list[Solution]) -> Solution:
    bounds, trees = [], 0
    for part in parts:
        bounds.append(replace(part.bounds, tree=np.where(part.bounds.tree < 0, -1, part.bounds.tree + trees)))
        trees += len(part.evidence.trees.root)
    wind_mw, best = np.concatenate([part.wind_mw for part in parts]), join([part.best for part in parts])
    return Solution(wind_mw, best, join(bounds), _together([part.evidence for part in parts]))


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
    vectors = np.flatnonzero(np.isin(leaf_of, leaf_of[link[priced]]))
    link[priced], dual_scenario = np.searchsorted(vectors, link[priced]), evidence.dual_scenario[vectors]
    scenarios = np.unique(np.r_[0, link[named], dual_scenario])
    link[named], dual_scenario = (np.searchsorted(scenarios, own) for own in (link[named], dual_scenario))

    duals, lengths = evidence.duals[vectors], dual_layout(branch_flow(problem.feeder)).lengths
    length = next(length for length in lengths if not duals[:, length:].any())
    trees, named_scenarios = (
        replace(trees, root=number[trees.root]),
        take(evidence.scenarios, scenarios[1:] - 1),
    )
    evidence = Evidence(trees, nodes, duals[:, :length], named_scenarios, dual_scenario)
    return evidence, np.where(row_tree < 0, -1, np.searchsorted(cited, row_tree))


def _together(parts: list[Evidence]) -> Evidence:
    parts = [part for part in parts if len(part.trees.root)] or parts[:1]
    if len(parts) == 1:
        return parts[0]
    trees, numbers, nodes, duals, scenarios = [], [], no_nodes(), 0, 0
    for part in parts:
        trees.append(replace(part.trees, root=part.trees.root + len(nodes.axis)))
        nodes = append_nodes(nodes, part.nodes, duals, scenarios)
        numbers.append(np.where(part.dual_scenario > 0, part.dual_scenario + scenarios, 0))
        duals, scenarios = duals + len(part.duals), scenarios + len(part.scenarios.share)
    length = max(part.duals.shape[1] for part in parts)
    vectors = np.concatenate([padded(part.duals, length) for part in parts])
    return Evidence(
        join(trees), nodes, vectors, join([part.scenarios for part in parts]), np.concatenate(numbers)
    )


def padded(duals: Floats, length: int) -> Floats:
    """Dual vectors (one a line) with zeros up to this length."""
    return np.pad(duals, ((0, 0), (0, length - duals.shape[1]))) if duals.shape[1] < length else duals

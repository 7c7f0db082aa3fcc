"""Search each cell for a proof that it is safe, or for winds and demands that break a limit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from relaxopf.model.arrays import Floats, Ints, Texts, join, take, texts
from relaxopf.model.deadline import NEVER, Deadline
from relaxopf.model.limits import TOLERANCE_PU
from relaxopf.model.operation import Operation, operate
from relaxopf.model.problem import Feeder, Problem
from relaxopf.proof.cells import CellControls, cell_boxes, loads_at
from relaxopf.proof.fixedpoint import fixed_point_of
from relaxopf.proof.safety import MAX_WORK, Suspects, examine
from relaxopf.proof.trees import Nodes
from relaxopf.results.status import CellVerdict
from relaxopf.search.forest import Forest

BROKEN_PU = 1.001 * TOLERANCE_PU  # so that another machine finds the limit broken too
INSIDE = 1e-6  # of a cell's width: its lower edge selects the next row

_BATCH_ENTRIES = 40_000  # of power flows


@dataclass(frozen=True, eq=False)
class Cases:
    """Winds and demands, one line each, in the cells ``cell``."""

    cell: Ints
    wind_mw: Floats
    deviation: Floats  # of the loads; no columns without a demand error
    worst_pu: Floats  # NaN until the power flow has run


@dataclass(frozen=True, eq=False)
class CellSearch:
    verdict: Texts
    nodes: Nodes  # trees rooted at nodes 0, 1, ..., whose leaves prove the safe cells
    breaches: Cases  # some for each unsafe cell
    doubts: Suspects  # of the unknown cells; ``box`` is the cell


def search_cells(
    problem: Problem,
    policy: str,
    in_cells: CellControls,
    error: float,
    budget: int = MAX_WORK,
    deadline: Deadline = NEVER,
) -> CellSearch:
    """Try a few corners. Then prove each box, or halve it and try the points at which its proof fails.

    After the deadline only corners are tried, but more of them.
    """
    count = len(in_cells.control)
    verdict, forest, used = texts([CellVerdict.SAFE.value] * count), Forest(count), np.zeros(count, int)
    breaches = [
        broken(problem, policy, in_cells, corner_cases(problem, in_cells, error, mixed=deadline.passed))
    ]
    verdict[breaches[0].cell] = CellVerdict.UNSAFE.value
    cell = node = np.flatnonzero(verdict == CellVerdict.SAFE)
    boxes, doubts = take(cell_boxes(problem, policy, in_cells, error), cell), []
    budget = 0 if deadline.passed or fixed_point_of(problem.feeder) is None else budget
    while True:
        outcome, suspects = examine(problem, boxes, deadline)
        blind = np.setdiff1d(np.flatnonzero(~outcome.holds), suspects.box)  # no solution was enclosed
        blind = blind[:0] if deadline.passed else blind
        likely = take(suspects, suspects.excess > 0)
        points = np.vstack([likely.point, (boxes.lo[blind] + boxes.hi[blind]) / 2])
        cases = cases_at(policy, in_cells, cell[np.r_[likely.box, blind]], points, error)
        breaches.append(broken(problem, policy, in_cells, cases))
        verdict[breaches[-1].cell] = CellVerdict.UNSAFE.value

        np.add.at(used, cell, 2 * outcome.work * ~outcome.holds)  # that of the halves still to come
        ends = np.pad([boxes.lo, boxes.hi], ((0, 0), (0, 0), (0, 1)))  # a cell may have no parameter
        lo, hi = ends[:, np.arange(len(cell)), outcome.axis]
        stuck = (
            ~outcome.holds
            & (verdict[cell] == CellVerdict.SAFE)
            & ((used[cell] > budget) | (lo == hi) | deadline.passed)
        )
        verdict[cell[stuck]] = CellVerdict.UNKNOWN.value
        doubts.append(
            take(
                replace(suspects, box=cell[suspects.box]), verdict[cell[suspects.box]] == CellVerdict.UNKNOWN
            )
        )
        left = np.flatnonzero(~outcome.holds & (verdict[cell] == CellVerdict.SAFE))
        if not len(left):
            return CellSearch(verdict, forest.nodes, join(breaches), join(doubts))
        node, region = forest.branch(
            node[left], take(boxes.region, left), outcome.axis[left], (lo + hi)[left] / 2
        )
        boxes, cell = boxes.part(np.tile(left, 2), region), np.tile(cell[left], 2)


@lru_cache(maxsize=8)
def corner_shares(feeder: Feeder) -> Floats:
    """Corners x stations, 1 at a cell's top and 0 at its floor: all groups at one end, or all but one."""
    group = feeder.controls.group
    moving = np.unique(group[~feeder.controls.firm])
    alone = np.vstack([np.zeros(len(group)), group == moving[:, None]])
    return np.unique(np.where(feeder.controls.firm, 1, np.vstack([1 - alone, alone])), axis=0)[::-1]


def corner_cases(problem: Problem, in_cells: CellControls, error: float, *, mixed: bool = True) -> Cases:
    """Those corners of each cell, or only its top and floor; each with all loads low and with all high."""
    share, deviation = corner_shares(problem.feeder), np.zeros((1, 0))
    if not mixed:
        share = share[[0, -1] if error else [-1]]  # at the forecast demand, the top is the row itself
    if error:
        deviation = np.outer([-error, error], np.r_[problem.load_p_mw, problem.load_q_mvar] != 0)
    cell, corner, demand = np.indices((len(in_cells.control), len(share), len(deviation))).reshape(3, -1)
    wind_mw = np.where(share[corner], in_cells.wind_mw[cell], _lowest(in_cells)[cell])
    return Cases(cell, wind_mw, deviation[demand], np.full(len(cell), np.nan))


def cases_at(policy: str, in_cells: CellControls, cell: Ints, points: Floats, error: float) -> Cases:
    """The winds that give these parameters, with each load at the nearest of low, forecast and high."""
    wind_mw, deviation = np.hsplit(points, [in_cells.wind_mw.shape[1]])
    top, beta = in_cells.wind_mw[cell], in_cells.beta[cell]
    at_top = ~(wind_mw < beta * top)
    if policy == "factor":
        wind_mw = wind_mw / np.where(at_top, 1, np.maximum(beta, 1e-300))
    wind_mw = np.where(at_top, top, np.clip(wind_mw, _lowest(in_cells)[cell], top))
    deviation = error * np.round(deviation / (error or 1))
    return Cases(cell, wind_mw, deviation, np.full(len(cell), np.nan))


def run(problem: Problem, policy: str, in_cells: CellControls, cases: Cases) -> Operation:
    control = take(in_cells, cases.cell).at(problem.feeder, policy, cases.wind_mw)
    return operate(problem.with_loads(loads_at(problem, cases.deviation)), control)


def measured(problem: Problem, policy: str, in_cells: CellControls, cases: Cases) -> Cases:
    """The cases with their worst excess."""
    size, worst_pu = max(_BATCH_ENTRIES // problem.feeder.network.size, 16), np.empty(len(cases.cell))
    for start in range(0, len(worst_pu), size):
        part = slice(start, start + size)
        worst_pu[part] = run(problem, policy, in_cells, take(cases, part)).worst_pu
    return replace(cases, worst_pu=worst_pu)


def broken(problem: Problem, policy: str, in_cells: CellControls, cases: Cases) -> Cases:
    """The cases that break a limit, the worst first."""
    cases = measured(problem, policy, in_cells, cases)
    order = np.argsort(-cases.worst_pu, kind="stable")
    return take(cases, order[cases.worst_pu[order] > BROKEN_PU])


def worst_of(cases: Cases) -> Cases:
    """The worst case of each cell."""
    order = np.argsort(-cases.worst_pu, kind="stable")
    return take(cases, order[np.unique(cases.cell[order], return_index=True)[1]])


def _lowest(in_cells: CellControls) -> Floats:
    return in_cells.floor_mw + INSIDE * (in_cells.wind_mw - in_cells.floor_mw)

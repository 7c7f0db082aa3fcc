"""Move controls until they hold on their whole cells (docs/safe-tables.md, "The search").

Each wind and demand at which a control fails becomes a scenario of its row, and the row is solved again.
"""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from relaxopf.exact.local.newton import Points, local_optima, optimise
from relaxopf.exact.publish import within_own_limits
from relaxopf.exact.safe.search import (
    INSIDE,
    Cases,
    Findings,
    broken,
    cases_at,
    corner_cases,
    run,
    search_cells,
)
from relaxopf.exact.solution import RowScenarios
from relaxopf.model.arrays import Bools, Floats, Ints, put, take
from relaxopf.model.controls import factor_for
from relaxopf.model.deadline import Deadline
from relaxopf.model.limits import TOLERANCE_PU, limits_of
from relaxopf.model.operation import operate
from relaxopf.model.problem import Problem
from relaxopf.proof.cells import Served
from relaxopf.proof.safety import MAX_WORK, Suspects
from relaxopf.proof.trees import append_nodes, no_nodes
from relaxopf.results.table import blank_rows

_ROUNDS, _EXACT_ROUNDS = 14, 3
_LAST_RESORT = (0.99, 0.97, 0.93, 0.85, 0.7, 0.4, 0.0)
_NEW_SCENARIOS = 4  # a row and round
_BUDGET = 300  # of a proof; a margin is cheaper than more halving
_FEW_STATIONS, _MANY_SCENARIOS = 4, 10
_CHUNK_ROWS = 256
_ROUNDS_SHARE = 0.7  # of the time; the rest is for curtailing what the rounds leave unproved


class Guard:
    """For cells from ``floor_mw`` to ``wind_mw``, under the policy ``factor``: what has been learnt of them,
    and the proofs of the controls that ``prove`` has passed."""

    def __init__(
        self, problem: Problem, wind_mw: Floats, floor_mw: Floats, error: float, deadline: Deadline
    ) -> None:
        self.problem, self.wind_mw, self.floor_mw, self.error = problem, wind_mw, floor_mw, error
        self.deadline, self.hurried = deadline, False  # whether time cut a search for controls short
        self.learnt: dict[int, dict[bytes, Floats]] = {}  # row -> scenarios: shares, then the loads' signs
        self.margin: dict[int, Floats] = defaultdict(lambda: np.zeros(len(limits_of(problem.feeder).kind)))
        self.root, self.nodes = np.full(len(wind_mw), -1), no_nodes()

    def hold(self, best: Points, rows: Ints, *, mixed: bool = True) -> Points:
        """``best`` with controls for ``rows`` that hold at the ``corner_cases``, as far as time allows."""
        for _ in range(_ROUNDS):
            rows = rows[best.feasible[rows]]
            served = self.served(best, rows)
            cases = broken(
                self.problem, "factor", served, corner_cases(self.problem, served, self.error, mixed=mixed)
            )
            rows = self._learn(rows, cases)
            if not len(rows) or self.deadline.passed:
                break
            best = put(best, rows, self._solved(take(best, rows), rows, self.deadline))
        return best

    def prove(self, best: Points, rows: Ints) -> Points:
        """``best`` with controls for ``rows`` that are proved safe, and have their ``root``.

        Where no proof is had, the last control that nothing was seen to break stays, without a root.
        """
        kept, last, wanted = _without_control(best, rows), best, rows
        self.root[rows], patience = -1, self.deadline.share(_ROUNDS_SHARE)
        for turn in range(_ROUNDS):
            kept = _closest(kept, best, rows[~best.feasible[rows]])
            rows = rows[best.feasible[rows]]
            if not len(rows):
                break
            served, found = self._search(best, rows, _BUDGET, patience)
            unbroken = rows[found.verdict != "unsafe"]
            kept, last = put(kept, unbroken, take(best, unbroken)), put(last, rows, take(best, rows))
            if turn == _ROUNDS - 1 or patience.passed:
                self.hurried |= patience.passed
                kept = self._curtailed(kept, last, wanted[(self.root[wanted] < 0) & last.feasible[wanted]])
                break
            if turn >= _EXACT_ROUNDS:
                self._overshoot(rows, served, found.breaches)
            rows = np.union1d(self._learn(rows, found.breaches), self._back_off(rows, served, found.doubts))
            if len(rows):
                best = put(best, rows, self._solved(take(best, rows), rows, patience))
        if len(rows := wanted[(self.root[wanted] < 0) & kept.feasible[wanted]]):
            unsafe = rows[self._search(kept, rows, MAX_WORK, self.deadline)[1].verdict == "unsafe"]
            kept = self._curtailed(_without_control(kept, unsafe), kept, unsafe)
        return kept

    def _search(self, best: Points, rows: Ints, budget: int, deadline: Deadline) -> tuple[Served, Findings]:
        served = self.served(best, rows)
        found = search_cells(self.problem, "factor", served, self.error, budget, deadline)
        safe = np.flatnonzero(found.verdict == "safe")
        self.root[rows[safe]], self.nodes = len(self.nodes.axis) + safe, append_nodes(self.nodes, found.nodes)
        return served, found

    def _curtailed(self, kept: Points, last: Points, rows: Ints) -> Points:
        """Out of rounds or time: the ``last`` controls, with all stations curtailed until one is proved.

        After the deadline, a row that has no control takes the first that holds at its cell's corners.
        """
        controls = self.problem.feeder.controls
        for share in _LAST_RESORT:
            if not len(rows):
                break
            control = last.control[rows] * controls.factors(np.full(controls.stations, share))
            tried = put(
                last, rows, optimise(self.problem, control, control, control, last.tap[rows], steps=0)
            )
            if len(hopeful := rows[tried.feasible[rows]]):
                verdict = self._search(tried, hopeful, _BUDGET, self.deadline)[1].verdict
                in_need = ~kept.feasible[hopeful] & self.deadline.passed
                taken = hopeful[(verdict == "safe") | ((verdict == "unknown") & in_need)]
                kept, rows = put(kept, taken, take(tried, taken)), np.setdiff1d(rows, taken)
            rows = rows[~(kept.feasible[rows] & self.deadline.passed)]
        return kept

    def served(self, best: Points, rows: Ints) -> Served:
        """The controls to the last digit as a table publishes them."""
        controls, wind_mw = self.problem.feeder.controls, self.wind_mw[rows]
        lines = blank_rows(controls, wind_mw)
        lines.set_control(controls, slice(None), within_own_limits(self.problem, take(best, rows), wind_mw))
        return Served(lines.control(controls), lines.beta, best.tap[rows], self.floor_mw[rows], wind_mw)

    def counts(self, rows: Ints) -> Ints:
        """How many scenarios each of these rows has."""
        return np.array([len(self.learnt[row]) for row in rows.tolist()], int)

    def backed_off(self, rows: Ints) -> Bools:
        """Which of these rows have a limit tightened by a margin."""
        return np.array([row in self.margin and self.margin[row].any() for row in rows.tolist()], bool)

    def scenarios(self, rows: Ints) -> RowScenarios:
        """Those of ``rows``, after each row's own; shorter lists are filled up with that."""
        lists, stations = [list(self.learnt[row].values()) for row in rows.tolist()], self.wind_mw.shape[1]
        table = np.tile(lists[0][0], (len(rows), max(map(len, lists)), 1))
        for line, scenarios in zip(table, lists, strict=True):
            line[: len(scenarios)] = scenarios
        of_p, of_q = np.split(table[..., stations:], 2, axis=2)
        shrink = np.minimum(factor_for(self.floor_mw[rows], self.wind_mw[rows]) + 1e-14, 1)
        shrink[:, self.problem.feeder.controls.firm] = 1
        return RowScenarios(shrink, table[..., :stations], of_p + 1j * of_q)

    def _learn(self, rows: Ints, cases: Cases) -> Ints:
        """Add the first few cases of each cell that are new to its row; returns the rows that got any."""
        row, added = rows[cases.cell], np.zeros(len(self.wind_mw), int)
        width = self.wind_mw[row] - self.floor_mw[row]
        share = np.divide(
            cases.wind_mw - self.floor_mw[row], width, out=np.ones(width.shape), where=width > 0
        )
        scenarios = self._scenarios(np.where(share < 2 * INSIDE, 0, share), np.sign(cases.deviation))
        for own, scenario in zip(row.tolist(), scenarios, strict=True):
            if own not in self.learnt:  # these and the worst case mostly do
                self.learnt[own] = {first.tobytes(): first for first in (*self._first(own), scenario)}
                added[own] = _NEW_SCENARIOS
            if added[own] < _NEW_SCENARIOS and scenario.tobytes() not in self.learnt[own]:
                self.learnt[own][scenario.tobytes()] = scenario
                added[own] += 1
        return np.flatnonzero(added)

    def _first(self, row: int) -> Floats:
        """The row itself, its wind with low loads, and its floor with high ones."""
        problem, top = self.problem, np.ones(self.wind_mw.shape[1])
        loaded = np.r_[problem.load_p_mw, problem.load_q_mvar] != 0 if self.error else np.zeros(0)
        share = np.array([top, top, self.floor_mw[row] >= self.wind_mw[row]])
        return self._scenarios(share, np.outer([0, -1, 1], loaded))

    def _scenarios(self, share: Floats, sign: Floats) -> Floats:
        feeder = self.problem.feeder
        if not self.error:
            sign = np.zeros((len(share), 2 * feeder.network.size * bool(feeder.demand_error)))
        return np.hstack([share, sign]) + 0.0  # no negative zero, so that equal means equal bytes

    def _overshoot(self, rows: Ints, served: Served, breaches: Cases) -> None:
        """With many stations, each corner that is mended has a neighbour that is broken a little less.
        Keeping the limits away by the breach too ends that."""
        if len(breaches.cell) and self.wind_mw.shape[1] > _FEW_STATIONS:
            excess_pu = np.nan_to_num(run(self.problem, "factor", served, breaches).excess_pu)
            for cell in np.unique(breaches.cell).tolist():
                self.margin[rows[cell]] += 0.5 * excess_pu[breaches.cell == cell].max(axis=0, initial=0)

    def _back_off(self, rows: Ints, served: Served, doubts: Suspects) -> Ints:
        """Keep each limit that a proof could not settle away by what the proof lacked."""
        doubts = take(doubts, np.isfinite(doubts.doubt))
        doubts, limits = (
            take(doubts, np.argsort(-doubts.excess - doubts.doubt)),
            limits_of(self.problem.feeder),
        )
        self._learn(rows, cases_at("factor", served, doubts.box, doubts.point, self.error))
        squared = ~np.isin(limits.kind, ("reverse_p", "reverse_q"))  # as the proof states them
        lacked_pu = doubts.doubt / np.where(squared, 2 * limits.size_pu + 1e-6, 1)[doubts.limit]
        for row in np.unique(rows[doubts.box]).tolist():
            own, lacks = rows[doubts.box] == row, np.zeros(len(limits.kind))
            np.maximum.at(lacks, doubts.limit[own], 1.2 * lacked_pu[own] + TOLERANCE_PU)
            self.margin[row] = np.maximum(self.margin[row] * np.where(lacks > 0, 2, 1), lacks)
        return np.unique(rows[doubts.box])

    def _forget(self, row: int, control: Floats, tap: int) -> None:
        """Drop the later scenarios in which no limit of the network is met: each one slows every step."""
        feeder, local = self.problem.feeder, self.scenarios(np.array([row])).for_local(self.problem)
        cases, loads = control * local["scenarios"][0], local["loads"][0] if "loads" in local else None
        state = operate(self.problem, cases, np.full(len(cases), feeder.taps_pu[tap]), load_mva=loads)
        excess_pu = (state.excess_pu + self.margin.get(row, 0))[:, ~limits_of(feeder).of_station]
        for key, idle in list(zip(self.learnt[row], excess_pu.max(axis=1) < -1e-6, strict=True))[3:]:
            if idle:
                del self.learnt[row][key]

    def _solved(self, start: Points, rows: Ints, deadline: Deadline) -> Points:
        for at in np.flatnonzero(self.counts(rows) > _MANY_SCENARIOS):
            self._forget(int(rows[at]), start.control[at], start.tap[at])
        for part in np.array_split(np.arange(len(rows)), -(-len(rows) // _CHUNK_ROWS)):
            if deadline.passed:
                break
            own = rows[part].tolist()
            margin = np.array([self.margin[row] for row in own]) if self.margin.keys() & own else None
            scenarios = self.scenarios(rows[part]).for_local(self.problem)
            found = local_optima(
                self.problem,
                self.wind_mw[own],
                start.control[part],
                margin=margin,
                deadline=deadline,
                **scenarios,
            )
            start = put(start, part, found)
        return start


def _without_control(best: Points, rows: Ints) -> Points:
    lines = take(best, rows)
    lines.worst_pu[:] = np.inf
    return put(best, rows, lines)


def _closest(kept: Points, best: Points, rows: Ints) -> Points:
    """Rows without any control keep the point that came closest."""
    rows = rows[~kept.feasible[rows]]
    return put(kept, rows, take(best, rows)) if len(rows) else kept

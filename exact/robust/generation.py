"""Scenario generation: move controls until they hold on their cells (docs/safe-tables.md, "The search").

Each wind and demand at which a control fails becomes a scenario of its row, and the row is solved again.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

import numpy as np

from relaxopf.exact.local.points import Points
from relaxopf.exact.local.problem import LocalProblem, at_wind
from relaxopf.exact.local.sqp import optimise
from relaxopf.exact.local.taps import local_optima
from relaxopf.exact.publish import within_own_limits
from relaxopf.exact.robust.cells import (
    INSIDE,
    Cases,
    CellSearch,
    broken,
    cases_at,
    corner_cases,
    run,
    search_cells,
)
from relaxopf.exact.solution import RowScenarios
from relaxopf.exact.tuning import TUNING
from relaxopf.model.arrays import Bools, Floats, Ints, put, take
from relaxopf.model.controls import factor_for
from relaxopf.model.deadline import Deadline
from relaxopf.model.limits import TOLERANCE_PU, limits_of, order_of
from relaxopf.model.problem import Problem
from relaxopf.proof.cells import CellControls
from relaxopf.proof.safety import MAX_WORK, Suspects
from relaxopf.proof.trees import append_nodes, no_nodes
from relaxopf.results.status import CellVerdict
from relaxopf.results.table import blank_rows


class ScenarioGeneration:
    """For cells from ``floor_mw`` to ``wind_mw``, under the policy ``factor``: what has been learnt of them,
    and the proofs of the controls that ``prove`` has passed."""

    def __init__(
        self,
        problem: Problem,
        wind_mw: Floats,
        floor_mw: Floats,
        error: float,
        deadline: Deadline,
        gap: float = 0,
    ) -> None:
        self.gap = gap  # a part of it may go into margins, which spare rounds
        self.problem, self.wind_mw, self.floor_mw, self.error = problem, wind_mw, floor_mw, error
        self.deadline, self.hurried = deadline, False  # whether time cut a search for controls short
        self.learnt: dict[int, dict[bytes, Floats]] = {}  # row -> scenarios: shares, then the loads' signs
        self.margin: dict[int, Floats] = defaultdict(lambda: np.zeros(len(limits_of(problem.feeder).kind)))
        self.root, self.nodes = np.full(len(wind_mw), -1), no_nodes()

    def at_corners(self, incumbent: Points, rows: Ints, *, mixed: bool = True) -> Points:
        """``incumbent`` with controls for ``rows`` that hold at the ``corner_cases``, if time allows."""
        for _ in range(TUNING.generation_rounds):
            rows = rows[incumbent.feasible[rows]]
            in_cells = self.cell_controls(incumbent, rows)
            cases = broken(
                self.problem,
                "factor",
                in_cells,
                corner_cases(self.problem, in_cells, self.error, mixed=mixed),
            )
            rows = self._learn(rows, cases)
            if not len(rows) or self.deadline.passed:
                break
            incumbent = put(incumbent, rows, self._solved(take(incumbent, rows), rows, self.deadline))
        return incumbent

    def prove(self, incumbent: Points, rows: Ints) -> Points:
        """``incumbent`` with controls for ``rows`` that are proved safe, and have their ``root``.

        Where no proof is had, the last control that nothing was seen to break stays, without a root.
        """
        kept, last, wanted = _without_control(incumbent, rows), incumbent, rows
        self.root[rows], patience = -1, self.deadline.share(TUNING.generation_share)
        for turn in range(TUNING.generation_rounds):
            kept = _closest(kept, incumbent, rows[~incumbent.feasible[rows]])
            rows = rows[incumbent.feasible[rows]]
            if not len(rows):
                break
            in_cells, found = self._search(incumbent, rows, TUNING.cell_work, patience)
            unbroken = rows[found.verdict != CellVerdict.UNSAFE]
            kept = put(kept, unbroken, take(incumbent, unbroken))
            last = put(last, rows, take(incumbent, rows))
            if turn == TUNING.generation_rounds - 1 or patience.passed:
                self.hurried |= patience.passed
                kept = self._curtailed(kept, last, wanted[(self.root[wanted] < 0) & last.feasible[wanted]])
                break
            if turn >= TUNING.exact_rounds:
                self._overshoot(rows, take(incumbent, rows), in_cells, found.breaches)
            rows = np.union1d(self._learn(rows, found.breaches), self._back_off(rows, in_cells, found.doubts))
            if len(rows):
                incumbent = put(incumbent, rows, self._solved(take(incumbent, rows), rows, patience))
        if len(rows := wanted[(self.root[wanted] < 0) & kept.feasible[wanted]]):
            unsafe = rows[self._search(kept, rows, MAX_WORK, self.deadline)[1].verdict == CellVerdict.UNSAFE]
            kept = self._curtailed(_without_control(kept, unsafe), kept, unsafe)
        return kept

    def _search(
        self, incumbent: Points, rows: Ints, budget: int, deadline: Deadline
    ) -> tuple[CellControls, CellSearch]:
        in_cells = self.cell_controls(incumbent, rows)
        found = search_cells(self.problem, "factor", in_cells, self.error, budget, deadline)
        safe = np.flatnonzero(found.verdict == CellVerdict.SAFE)
        self.root[rows[safe]], self.nodes = len(self.nodes.axis) + safe, append_nodes(self.nodes, found.nodes)
        return in_cells, found

    def _curtailed(self, kept: Points, last: Points, rows: Ints) -> Points:
        """Out of rounds or time: the ``last`` controls, with all stations curtailed until one is proved.

        After the deadline, a row that has no control takes the first that holds in its scenarios and corners.
        """
        controls = self.problem.feeder.controls
        for share in TUNING.last_resort:
            if not len(rows):
                break
            control = last.control[rows] * controls.factors(np.full(controls.stations, share))
            local = self.scenarios(rows).added_to(LocalProblem(self.problem, control, control))
            tried = put(last, rows, optimise(local, control, steps=0))
            if len(hopeful := rows[tried.feasible[rows]]):
                verdict = self._search(tried, hopeful, TUNING.cell_work, self.deadline)[1].verdict
                in_need = ~kept.feasible[hopeful] & self.deadline.passed
                taken = hopeful[(verdict == CellVerdict.SAFE) | ((verdict == CellVerdict.UNKNOWN) & in_need)]
                kept, rows = put(kept, taken, take(tried, taken)), np.setdiff1d(rows, taken)
            rows = rows[~(kept.feasible[rows] & self.deadline.passed)]
        return kept

    def cell_controls(self, incumbent: Points, rows: Ints) -> CellControls:
        """The controls to the last digit as a table publishes them."""
        controls, wind_mw = self.problem.feeder.controls, self.wind_mw[rows]
        lines = blank_rows(controls, wind_mw)
        lines.set_control(
            controls, slice(None), within_own_limits(self.problem, take(incumbent, rows), wind_mw)
        )
        return CellControls(lines.control(controls), lines.beta, self.floor_mw[rows], wind_mw)

    def counts(self, rows: Ints) -> Ints:
        """How many scenarios each of these rows has."""
        return np.array([len(self.learnt[row]) for row in rows.tolist()], int)

    def backed_off(self, rows: Ints) -> Bools:
        """Which of these rows have a limit tightened by a margin."""
        return np.array([row in self.margin and self.margin[row].any() for row in rows.tolist()], bool)

    def scenarios(self, rows: Ints) -> RowScenarios:
        """Those of ``rows``, after each row's own; shorter lists are filled up with that."""
        lists = [
            list(self.learnt[row].values()) if row in self.learnt else self._first(row)
            for row in rows.tolist()
        ]
        stations = self.wind_mw.shape[1]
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
        for at, scenario in zip(row.tolist(), scenarios, strict=True):
            if at not in self.learnt:  # these and the worst case mostly do
                self.learnt[at] = {first.tobytes(): first for first in (*self._first(at), scenario)}
                added[at] = TUNING.new_scenarios
            if added[at] < TUNING.new_scenarios and scenario.tobytes() not in self.learnt[at]:
                self.learnt[at][scenario.tobytes()] = scenario
                added[at] += 1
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

    def _overshoot(self, rows: Ints, points: Points, in_cells: CellControls, breaches: Cases) -> None:
        """With many stations, each corner that is mended has a neighbour that is broken a little less.
        Tightening the limits by part of the breach too ends that, and sooner still if all limits of that kind
        get what margin a small part of the gap pays for."""
        if not len(breaches.cell) or self.wind_mw.shape[1] <= TUNING.few_stations:
            return
        excess_pu = np.nan_to_num(run(self.problem, "factor", in_cells, breaches).excess_pu)
        kind, prices = limits_of(self.problem.feeder).kind, points.multipliers + points.scenario_multipliers
        allowed = TUNING.margin_share * self.gap * self.problem.gap_scale(points.objective)
        for cell in np.unique(breaches.cell).tolist():
            breach = excess_pu[breaches.cell == cell].max(axis=0, initial=0)
            margin, alike = self.margin[rows[cell]], kind == kind[breach.argmax()]
            margin += TUNING.overshoot * breach
            if (price := prices[cell, alike].sum()) > 0:
                margin[alike] = np.maximum(margin[alike], allowed[cell] / price)

    def _back_off(self, rows: Ints, in_cells: CellControls, doubts: Suspects) -> Ints:
        """Tighten each limit that a proof could not settle, by the margin that the proof was short of."""
        doubts = take(doubts, np.isfinite(doubts.doubt))
        doubts = take(doubts, np.argsort(-doubts.excess - doubts.doubt))
        limits = limits_of(self.problem.feeder)
        self._learn(rows, cases_at("factor", in_cells, doubts.box, doubts.point, self.error))
        squared = ~np.isin(limits.kind, ("reverse_p", "reverse_q"))  # as the proof states them
        lacked_pu = doubts.doubt / np.where(squared, 2 * limits.size_pu + 1e-6, 1)[doubts.limit]
        for row in np.unique(rows[doubts.box]).tolist():
            of_row, lacks = rows[doubts.box] == row, np.zeros(len(limits.kind))
            np.maximum.at(lacks, doubts.limit[of_row], TUNING.back_off * lacked_pu[of_row] + TOLERANCE_PU)
            self.margin[row] = np.maximum(self.margin[row] * np.where(lacks > 0, 2, 1), lacks)
        return np.unique(rows[doubts.box])

    def _forget(self, row: int, control: Floats) -> None:
        """Drop the later scenarios in which no limit of the network is met: each one slows every step."""
        excess_pu = (
            self._local(np.array([row]))
            .operate(control)
            .excess_pu[:, : order_of(self.problem.feeder).stations.start]
        )
        for key, idle in list(zip(self.learnt[row], excess_pu.max(axis=1) < -1e-6, strict=True))[3:]:
            if idle:
                del self.learnt[row][key]

    def _solved(self, start: Points, rows: Ints, deadline: Deadline) -> Points:
        for at in np.flatnonzero(self.counts(rows) > TUNING.many_scenarios):
            self._forget(int(rows[at]), start.control[[at]])
        for part in np.array_split(np.arange(len(rows)), -(-len(rows) // TUNING.generation_rows)):
            if deadline.passed:
                break
            start = put(start, part, local_optima(self._local(rows[part]), start.control[part], deadline))
        return start

    def _local(self, rows: Ints) -> LocalProblem:
        """These rows in their scenarios, with their margins."""
        listed, local = rows.tolist(), at_wind(self.problem, self.wind_mw[rows])
        margin = np.array([self.margin[row] for row in listed]) if self.margin.keys() & listed else None
        return replace(self.scenarios(rows).added_to(local), margin=margin)


def _without_control(incumbent: Points, rows: Ints) -> Points:
    lines = take(incumbent, rows)
    lines.worst_pu[:] = np.inf
    return put(incumbent, rows, lines)


def _closest(kept: Points, incumbent: Points, rows: Ints) -> Points:
    """Rows without any control keep the point that came closest."""
    rows = rows[~kept.feasible[rows]]
    return put(kept, rows, take(incumbent, rows)) if len(rows) else kept

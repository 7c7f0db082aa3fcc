"""The verdict on each row's cell: a proof that it is safe, or a wind and a demand that break a limit."""

from __future__ import annotations

import numpy as np

from relaxopf.exact.robust.cells import (
    BROKEN_PU,
    INSIDE,
    Cases,
    broken,
    corner_cases,
    measured,
    run,
    search_cells,
    worst_of,
)
from relaxopf.model.arrays import Floats, Ints, join, put, take, texts
from relaxopf.model.deadline import Deadline
from relaxopf.model.problem import Problem
from relaxopf.proof.cells import CellControls
from relaxopf.proof.trees import Nodes, append_nodes
from relaxopf.results.status import CellVerdict
from relaxopf.results.table import Cells
from relaxopf.results.witness import demand_text, selects_row, violation_text


def cell_verdicts(
    problem: Problem,
    policy: str,
    in_cells: CellControls,
    below_mw: Floats,
    rows: Ints,
    root: Ints,
    nodes: Nodes,
    deadline: Deadline,
) -> tuple[Cells, Ints, Nodes]:
    """Verdicts on the cells ``rows``, and the roots of the safe ones' proofs among the nodes.

    Rows that have a ``root`` in ``nodes`` are proved already. ``below_mw`` is each row's next level down.
    """
    count, root = len(root), root.copy()
    verdict = texts(np.where(root >= 0, CellVerdict.SAFE.value, "").tolist())
    cells = Cells(verdict, np.full(in_cells.wind_mw.shape, np.nan), texts([""] * count))
    rows = rows[root[rows] < 0]
    if not len(rows):
        return cells, root, nodes
    in_cells = take(in_cells, rows)
    found = search_cells(problem, policy, in_cells, problem.feeder.demand_error, deadline=deadline)
    verdict[rows], safe = found.verdict, np.flatnonzero(found.verdict == CellVerdict.SAFE)
    root[rows[safe]] = len(nodes.axis) + safe
    if len(found.breaches.cell):
        corners = corner_cases(problem, in_cells, problem.feeder.demand_error)
        corners = broken(
            problem, policy, in_cells, take(corners, found.verdict[corners.cell] == CellVerdict.UNSAFE)
        )
        witness = _selecting(
            problem, policy, in_cells, below_mw[rows], worst_of(join([corners, found.breaches]))
        )
        unsafe, excess_pu = rows[witness.cell], run(problem, policy, in_cells, witness).excess_pu
        selects = selects_row(
            problem.feeder, witness.wind_mw, below_mw[unsafe], in_cells.wind_mw[witness.cell]
        )
        cells.witness_mw[unsafe] = witness.wind_mw
        cells.witness_demand[unsafe] = [demand_text(deviation) for deviation in witness.deviation]
        cells.violation[unsafe] = [
            violation_text(problem.feeder, *case) for case in zip(excess_pu, selects, strict=True)
        ]
    return cells, root, append_nodes(nodes, found.nodes)


def _selecting(
    problem: Problem, policy: str, in_cells: CellControls, below_mw: Floats, witness: Cases
) -> Cases:
    """Witnesses that select their rows, where such a one is found.

    A group's cell reaches down to zero, but its row is selected only if some station is above the next level
    down. Group by group, the station is raised there that leaves the worst breach.
    """
    group = problem.feeder.controls.group
    top_mw = in_cells.wind_mw[witness.cell]
    below_mw = below_mw[witness.cell]
    raised, lifted = below_mw + INSIDE * (top_mw - below_mw), witness
    for members in (np.flatnonzero(group == number) for number in np.flatnonzero(np.bincount(group) > 1)):
        low = np.flatnonzero((lifted.wind_mw < raised)[:, members].all(axis=1))
        if len(low):
            line, station = low.repeat(len(members)), np.tile(members, len(low))
            tried = take(lifted, line)
            tried.wind_mw[np.arange(len(line)), station] = raised[line, station]
            lifted = put(lifted, low, worst_of(measured(problem, policy, in_cells, tried)))
    still = lifted.worst_pu > BROKEN_PU
    return put(witness, still, take(lifted, still))

"""Each cell's verdict, against its proof or its witness; a safe table's caps; the safe demand error."""

from __future__ import annotations

import re

import numpy as np

from relaxopf.model.arrays import Bools, Floats, Ints, take
from relaxopf.model.operation import operate
from relaxopf.model.scenarios import cell_floors, cell_probabilities, next_levels_down
from relaxopf.proof.cells import POLICIES, CellControls, cell_boxes, loads_at
from relaxopf.proof.certificate import Certificate, Trees
from relaxopf.proof.safety import MAX_WORK, holds_throughout
from relaxopf.proof.trees import walk
from relaxopf.results.cell_controls import cell_controls
from relaxopf.results.status import CellVerdict, Status
from relaxopf.results.table import CapControls, Cells, Table
from relaxopf.results.witness import read_demand, selects_row, violation_text
from relaxopf.validation.checker.faults import Faults, allowed, differs, each, well_formed

UNCHECKED = {
    "margin_cost": "it comes from a local search at the forecast demand",
    **{
        f"safe_error_{policy}": "all cells are proved safe up to it, but it is not proved to be the largest"
        for policy in POLICIES
    },
}

_MAX_LEAVES = 2 * MAX_WORK  # a cell: more than any search makes
_SPARE_WORK = 1_000  # for halving leaves further, which another release or machine could prove as they are
_EXCESS = re.compile(r"(?<= is missed by )\S+")


def covers(table: Table, index: Ints, trees: Trees) -> Bools:
    """Whether each of the rows ``index`` may cite its tree: it spans the row's controls and asks no more."""
    wind = table.rows.wind_mw[index]
    spans, own_wind = (trees.wind_mw >= wind).all(axis=1), trees.shrink == 1
    if not (table.settings.safe and table.levels_mw):
        return spans & own_wind.all(axis=1)
    floor = cell_floors(table.problem.feeder, table.levels_mw)[index]
    in_cell = (own_wind | (trees.shrink * wind * (1 - 1e-15) > floor)).all(axis=1)
    # Where the cell's lowest wind has no feasible control, no control holds on the cell.
    infeasible = table.rows.status[index] == Status.INFEASIBLE
    at_floor = (own_wind & (trees.wind_mw >= floor)).all(axis=1) & infeasible
    at_floor &= ~np.isfinite(table.rows.checked_bound[index])  # a finite bound there says nothing of the row
    return (spans & in_cell) | at_floor


def check_cells(table: Table, certificate: Certificate | None) -> Faults:
    """A safe cell needs a proof on every leaf, an unsafe one a witness in the cell that breaks a limit."""
    every, safety = np.ones(len(table.rows.status), bool), table.safety
    if safety is None:
        yield from each(every & table.settings.safe, "a safe table needs its verdicts")
        return
    if table.levels_mw is None or table.forecast is None:
        yield from each(every, "it has a verdict but no cell")
        return
    chance = cell_probabilities(table.problem.feeder, table.levels_mw, table.forecast)
    yield from each(differs(safety.probability, chance, 1.0), "its probability is not the forecast's")
    formed = well_formed(table)
    usable = {"factor": formed, "cap": formed | _sound_caps(table, safety.caps)}
    if safety.caps is not None:
        stated = ~np.isnan(np.column_stack(list(vars(safety.caps).values()))).all(axis=1)
        yield from each(
            stated & (formed | ~usable["cap"]), "its cap is not one that it can have, or earns otherwise"
        )

    proved = ~every
    for column, policy in enumerate(POLICIES):
        cells, in_cells = getattr(safety, policy), cell_controls(table, policy, safety.caps)[0]
        safe, unsafe = (
            usable[policy] & (cells.verdict == verdict) for verdict in (CellVerdict.SAFE, CellVerdict.UNSAFE)
        )
        known = np.where(
            usable[policy], safe | unsafe | (cells.verdict == CellVerdict.UNKNOWN), cells.verdict == ""
        )
        yield from each(~known, f"its verdict under {policy} is not one that it can have")
        yield from each(table.settings.safe & unsafe, "it is unsafe, in a safe table")
        if certificate is not None:  # a cap's box lies in its factor's, so what is proved stays so
            index = np.flatnonzero(safe & ~proved)
            proved[index] = _by_tree(
                table, policy, take(in_cells, index), certificate, certificate.cell_root[index, column]
            )
            yield from each(safe & ~proved, f"its cell is not proved safe under {policy}")
        yield from _check_witnesses(table, policy, cells, in_cells, unsafe)
        if safety.safe_error is not None:
            yield from _check_demand_margin(
                table, policy, in_cells, usable[policy], proved, safety.safe_error[column]
            )


def _sound_caps(table: Table, caps: CapControls | None) -> Bools:
    """Rows of a safe table with no control but a cap that the problem allows, and its true objective."""
    problem, rows = table.problem, table.rows
    if caps is None or not table.settings.safe:
        return np.zeros(len(rows.status), bool)
    sound = ~rows.has_control & allowed(table, caps.control)
    if sound.any():
        state = operate(problem, caps.control[sound])
        agrees = ~differs(caps.objective[sound], state.objective, problem.gap_scale(state.objective))
        sound[sound] = state.feasible & agrees
    return sound


def _check_witnesses(
    table: Table, policy: str, cells: Cells, in_cells: CellControls, unsafe: Bools
) -> Faults:
    assert table.levels_mw is not None
    problem, feeder, wind = table.problem, table.problem.feeder, cells.witness_mw
    stated = ~np.isnan(wind).all(axis=1) | (cells.violation != "") | (cells.witness_demand != "")
    yield from each(stated & ~unsafe, f"it has a witness under {policy}, but is not unsafe")
    inside = unsafe & (
        ((wind > in_cells.floor_mw) & (wind < in_cells.wind_mw)) | (wind == in_cells.wind_mw)
    ).all(axis=1)
    demands = {row: read_demand(feeder, cells.witness_demand[row]) for row in np.flatnonzero(inside).tolist()}
    deviations = {row: deviation for row, deviation in demands.items() if deviation is not None}
    index, breaks = np.array(list(deviations), int), np.zeros(len(unsafe), bool)
    if len(index):
        chosen, loads = take(in_cells, index), loads_at(problem, np.array(list(deviations.values())))
        state = operate(problem.with_loads(loads), chosen.at(feeder, policy, wind[index]))
        selects = selects_row(
            feeder, wind[index], next_levels_down(feeder, table.levels_mw)[index], chosen.wind_mw
        )
        breaks[index] = ~state.feasible
        for at in np.flatnonzero(~state.feasible):
            if not _states_a_breach(table, cells.violation[index[at]], state.excess_pu[at], selects[at]):
                yield index[at], f"its violation under {policy} is not what its witness breaks"
    yield from each(unsafe & ~breaks, f"its witness under {policy} is outside its cell or breaks nothing")


def _states_a_breach(table: Table, stated: str, excess_pu: Floats, selects: bool) -> bool:
    """The worst broken limit, or one that ties with it, with its excess to the digits that are printed."""
    ties = np.flatnonzero(excess_pu >= excess_pu.max() - 1e-10)
    for only in [excess_pu, *(np.where(np.arange(len(excess_pu)) == tie, excess_pu, 0) for tie in ties)]:
        true = violation_text(table.problem.feeder, only, selects)
        if _EXCESS.sub("", true) == _EXCESS.sub("", stated):
            try:
                said, found = ([float(size) for size in _EXCESS.findall(text)] for text in (stated, true))
                return len(said) == len(found) and bool(np.allclose(said, found, rtol=2e-3, atol=0))
            except ValueError:
                return False
    return False


def _by_tree(
    table: Table, policy: str, in_cells: CellControls, certificate: Certificate, roots: Ints
) -> Bools:
    """Whether each cell's tree is whole, and each of its leaves is proved."""
    problem = table.problem
    boxes = cell_boxes(problem, policy, in_cells, problem.feeder.demand_error)
    leaves = walk(certificate.nodes, roots, boxes.region)
    proved = leaves.whole & (np.bincount(leaves.tree, minlength=len(roots)) <= _MAX_LEAVES)
    kept = proved[leaves.tree]
    boxes = boxes.part(leaves.tree[kept], take(leaves.region, kept))
    return proved & holds_throughout(problem, boxes, leaves.tree[kept], len(roots), _SPARE_WORK)


def _check_demand_margin(
    table: Table, policy: str, in_cells: CellControls, usable: Bools, proved: Bools, error: float
) -> Faults:
    """Every cell with a control must be safe at this demand error. NaN claims nothing."""
    if np.isnan(error):
        return
    if not 0 <= error <= 1:
        yield from each(np.ones(len(usable), bool), f"safe_error_{policy} is not from 0 to 1")
        return
    index = np.flatnonzero(usable & ~(proved & (error <= table.problem.feeder.demand_error)))
    boxes = cell_boxes(table.problem, policy, take(in_cells, index), error)
    holds = holds_throughout(table.problem, boxes, np.arange(len(index)), len(index), 2 * MAX_WORK)
    yield from (
        (row, f"its cell is not proved safe under {policy} at a demand error of {error:g}")
        for row in index[~holds]
    )
